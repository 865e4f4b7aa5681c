//! A reactor's run queue. The tasks of one reactor wake each other without an atomic queue.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_queue::SegQueue;

use super::call::Calls;
use super::idle::Alarm;
use super::{Activity, Reactor};

pub type Task<T> = async_task::Task<T, Address>;
pub type Runnable = async_task::Runnable<Address>;

enum Arrival {
    Woken(Runnable),
    /// Calls that this reactor sent, and that have come back. Dropping them hands out their results.
    Answered(Calls),
}

/// The queue by which any thread reaches a reactor. A task or a call is in the queue at most once, so the queue is
/// bounded as tasks and calls are.
#[derive(Clone, Default)]
pub struct Address(Arc<Arrivals>);

#[derive(Default)]
struct Arrivals {
    queue: SegQueue<Arrival>,
    alarm: Alarm,
}

impl Address {
    pub fn is_empty(&self) -> bool {
        self.0.queue.is_empty()
    }

    pub fn alarm(&self) -> &Alarm {
        &self.0.alarm
    }

    fn deliver(&self, arrival: Arrival) {
        self.0.queue.push(arrival);
        self.0.alarm.ring();
    }

    pub fn send_back(&self, calls: Calls) {
        self.deliver(Arrival::Answered(calls));
    }
}

#[derive(Default)]
pub struct Ready {
    pub address: Address,
    tasks: RefCell<VecDeque<Runnable>>,
}

impl Ready {
    /// Makes a task, and leaves its first run to the caller.
    pub fn prepare<T: 'static>(&self, future: impl Future<Output = T> + 'static) -> (Runnable, Task<T>) {
        async_task::Builder::new().metadata(self.address.clone()).spawn_local(|_| future, wake)
    }

    pub fn push(&self, task: Runnable) {
        self.tasks.borrow_mut().push_back(task);
    }

    pub fn pop(&self) -> Option<Runnable> {
        self.tasks.borrow_mut().pop_front()
    }

    pub fn len(&self) -> usize {
        self.tasks.borrow().len()
    }

    /// Takes in what other threads have sent so far.
    pub fn collect(&self) -> Activity {
        let (arrivals, mut activity) = (&self.address.0.queue, Activity::Idle);
        for arrival in (0..arrivals.len()).map_while(|_| arrivals.pop()) {
            match arrival {
                Arrival::Woken(task) => self.push(task),
                Arrival::Answered(calls) => {
                    drop(calls);
                    activity = Activity::Busy;
                }
            }
        }
        activity
    }
}

fn wake(task: Runnable) {
    match Reactor::polled().filter(|reactor| Arc::ptr_eq(&reactor.ready.address.0, &task.metadata().0)) {
        Some(reactor) => reactor.ready.push(task),
        None => task.metadata().clone().deliver(Arrival::Woken(task)),
    }
}
