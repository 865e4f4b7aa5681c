//! Ways for the tasks of one reactor to wait for each other.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// A condition variable: wakes every waiting task, each of which then looks at its own condition again.
#[derive(Default)]
pub struct Signal {
    waiting: RefCell<Vec<Waker>>,
    round: Cell<u64>,
}

impl Signal {
    pub fn notify(&self) {
        self.round.set(self.round.get() + 1);
        self.waiting.borrow_mut().drain(..).for_each(Waker::wake);
    }

    /// Waits for the next notification.
    pub async fn wait(&self) {
        let mut waiting_in = None;
        poll_fn(|context| match waiting_in {
            Some(round) if round == self.round.get() => Poll::Pending,
            Some(_) => Poll::Ready(()),
            None => {
                waiting_in = Some(self.round.get());
                let mut waiting = self.waiting.borrow_mut();
                // A task that keeps timing out and waiting again must not pile up wakers.
                if !waiting.iter().rev().take(8).any(|waker| waker.will_wake(context.waker())) {
                    waiting.push(context.waker().clone());
                }
                Poll::Pending
            }
        })
        .await;
    }

    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        while !condition() {
            self.wait().await;
        }
    }
}

/// A count of permits, given out in the order in which they were asked for.
pub struct Semaphore {
    available: Cell<usize>,
    next_turn: Cell<u64>,
    queue: RefCell<VecDeque<(u64, Waker)>>,
}

/// Permits of a [`Semaphore`], which are returned when this value is dropped.
pub struct Permit<'a> {
    semaphore: &'a Semaphore,
    count: usize,
    /// The place in the queue, while the permits are still being waited for.
    turn: Option<u64>,
}

impl Semaphore {
    pub fn new(permits: usize) -> Self {
        Self { available: Cell::new(permits), next_turn: Cell::new(0), queue: RefCell::default() }
    }

    pub async fn acquire(&self, count: usize) -> Permit<'_> {
        let mut permit = Permit { semaphore: self, count: 0, turn: None };
        poll_fn(|context| {
            let mut queue = self.queue.borrow_mut();
            if queue.front().map(|(turn, _)| *turn) == permit.turn && self.available.get() >= count {
                if permit.turn.take().is_some() {
                    queue.pop_front();
                }
                self.available.set(self.available.get() - count);
                permit.count = count;
                return Poll::Ready(());
            }
            if permit.turn.is_none() {
                let turn = self.next_turn.replace(self.next_turn.get() + 1);
                permit.turn = Some(turn);
                queue.push_back((turn, context.waker().clone()));
            }
            Poll::Pending
        })
        .await;
        if self.available.get() > 0 {
            self.wake_next();
        }
        permit
    }

    fn wake_next(&self) {
        if let Some((_, waker)) = self.queue.borrow().front() {
            waker.wake_by_ref();
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let semaphore = self.semaphore;
        if let Some(mine) = self.turn {
            semaphore.queue.borrow_mut().retain(|(turn, _)| *turn != mine);
        }
        semaphore.available.set(semaphore.available.get() + self.count);
        semaphore.wake_next();
    }
}
