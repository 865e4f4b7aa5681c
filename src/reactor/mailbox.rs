//! Calls from any thread to state that one reactor owns.
//!
//! A call that has been queued runs to its end even if the caller stops waiting, so the owner's futures are never
//! cancelled half-way, except by the reactor shutting down.

use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_queue::ArrayQueue;
use futures_channel::oneshot;

use super::{Activity, Poller, Reactor, yield_now};
use crate::error::{Error, Result};

/// Calls that may wait in one mailbox. Further callers wait their turn.
const CAPACITY: usize = 1024;

/// Calls that may run at once. This bounds the owner's tasks.
const RUNNING: usize = 1024;

type Call<T> = Box<dyn FnOnce(&Rc<Reactor>, Rc<T>, Rc<()>) + Send>;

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

/// The receiving end. The mailbox closes when this is dropped.
pub struct Inbox<T> {
    shared: Arc<Shared<T>>,
    reactor: Weak<Reactor>,
    owner: Weak<T>,
    /// Each running call holds a clone.
    running: Rc<()>,
}

/// Opens a mailbox through which other threads reach `owner`, which lives on `reactor`.
pub fn mailbox<T: 'static>(reactor: &Rc<Reactor>, owner: &Rc<T>) -> (Mailbox<T>, Rc<Inbox<T>>) {
    let shared = Arc::new(Shared { calls: ArrayQueue::new(CAPACITY), closed: AtomicBool::new(false) });
    let inbox = Rc::new(Inbox {
        shared: shared.clone(),
        reactor: Rc::downgrade(reactor),
        owner: Rc::downgrade(owner),
        running: Rc::new(()),
    });
    reactor.add_poller(Rc::<Inbox<T>>::downgrade(&inbox));
    (Mailbox(shared), inbox)
}

impl<T: 'static> Mailbox<T> {
    /// Runs `work` as a task of the owner's reactor and returns its result, or [`Error::Closed`].
    pub async fn call<R, F>(&self, work: impl FnOnce(Rc<T>) -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let (reply, result) = oneshot::channel();
        let mut call: Call<T> = Box::new(move |reactor, owner, running| {
            reactor.detach(async move {
                // The caller may have stopped waiting.
                let _ = reply.send(work(owner).await);
                drop(running);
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
        while Rc::strong_count(&self.running) <= RUNNING {
            let Some(call) = self.shared.calls.pop() else { break };
            call(&reactor, owner.clone(), self.running.clone());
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
