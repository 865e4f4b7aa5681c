//! Calls from any thread to state that one reactor owns.
//!
//! A call that has been queued runs to its end even if the caller stops waiting, so the owner's futures are never
//! cancelled half-way, except when the inbox is dropped.

use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_queue::ArrayQueue;
use futures_channel::oneshot;

use super::{Activity, Poller, Reactor, Tasks, yield_now};
use crate::error::{Error, Result};

/// Calls that may wait in one mailbox. Further callers wait their turn.
const CAPACITY: usize = 1024;

/// Calls that may run at once. This bounds the owner's tasks.
const RUNNING: usize = 1024;

type Call<T> = Box<dyn FnOnce(&Reactor, &Tasks, Rc<T>) + Send>;

struct Shared<T> {
    calls: ArrayQueue<Call<T>>,
    closed: AtomicBool,
}

impl<T> Shared<T> {
    fn drop_calls(&self) {
        while self.calls.pop().is_some() {}
    }
}

/// The sending end, for any thread.
pub struct Mailbox<T>(Arc<Shared<T>>);

/// The receiving end. Dropping it closes the mailbox and cancels the calls that are running.
pub struct Inbox<T> {
    shared: Arc<Shared<T>>,
    reactor: Weak<Reactor>,
    owner: Weak<T>,
    running: Tasks,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self(Arc::new(Shared { calls: ArrayQueue::new(CAPACITY), closed: AtomicBool::new(false) }))
    }
}

impl<T: 'static> Mailbox<T> {
    /// Starts running the calls on `reactor`, where `owner` lives. Until then they wait.
    pub fn open(&self, reactor: &Rc<Reactor>, owner: &Rc<T>) -> Rc<Inbox<T>> {
        let inbox = Rc::new(Inbox {
            shared: self.0.clone(),
            reactor: Rc::downgrade(reactor),
            owner: Rc::downgrade(owner),
            running: Tasks::default(),
        });
        reactor.add_poller(Rc::<Inbox<T>>::downgrade(&inbox));
        inbox
    }

    /// Runs `work` as a task of the owner's reactor and returns its result, or [`Error::Closed`].
    pub async fn call<R, F>(&self, work: impl FnOnce(Rc<T>) -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let (reply, result) = oneshot::channel();
        let mut call: Call<T> = Box::new(move |reactor, running, owner| {
            running.spawn(reactor, async move {
                // The caller may have stopped waiting.
                let _ = reply.send(work(owner).await);
            });
        });
        while let Err(refused) = self.0.calls.push(call) {
            call = refused;
            yield_now().await;
        }
        // Pairs with the fence in the inbox's drop: either it sees this call, or this sees it closed.
        fence(Ordering::SeqCst);
        if self.0.closed.load(Ordering::Relaxed) {
            self.0.drop_calls();
        }
        result.await.unwrap_or(Err(Error::Closed))
    }
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Poller for Inbox<T> {
    fn poll(&self) -> Activity {
        if self.shared.calls.is_empty() {
            return Activity::Idle;
        }
        let (Some(reactor), Some(owner)) = (self.reactor.upgrade(), self.owner.upgrade()) else {
            self.shared.drop_calls();
            return Activity::Busy;
        };
        let mut activity = Activity::Idle;
        while self.running.len() < RUNNING {
            let Some(call) = self.shared.calls.pop() else { break };
            call(&reactor, &self.running, owner.clone());
            activity = Activity::Busy;
        }
        activity
    }
}

impl<T> Drop for Inbox<T> {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.shared.drop_calls();
    }
}
