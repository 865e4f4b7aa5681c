//! Calls from any thread to state that one reactor owns.
//!
//! One thread's calls begin in the order in which they were made. A call that has been queued runs to its end even if
//! the caller stops waiting, so the owner's futures are never cancelled half-way, except when the inbox is dropped.

use std::any::Any;
use std::marker::PhantomData;
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, OnceLock};

use crossbeam_queue::ArrayQueue;
use futures_channel::oneshot;

use super::call::{Bulk, Call, Calls, SingleCall, Starter};
use super::ready::Address;
use super::{Activity, Poller, Reactor, TURNS_PER_POLL, Tasks, yield_now};
use crate::base::error::{Error, Result};

/// How many parcels may wait in one mailbox. Further callers wait their turn.
const CAPACITY: usize = 1024;

/// While this many calls are running, no further parcel is opened. The limit bounds the owner's tasks.
const RUNNING: usize = 1024;

pub struct Parcel {
    pub calls: Calls,
    /// The caller's reactor, or `None` if the caller is on no reactor.
    pub from: Option<Address>,
}

/// The queue that a [`Mailbox`] and its [`Inbox`] share.
pub struct Queue {
    parcels: ArrayQueue<Parcel>,
    closed: AtomicBool,
    /// The owner's reactor, once the mailbox is open.
    reactor: OnceLock<Address>,
}

impl Queue {
    /// Queues a parcel, or gives it back if the mailbox is full.
    pub fn post(&self, parcel: Parcel) -> Result<(), Parcel> {
        self.parcels.push(parcel)?;
        // This fence pairs with the one in the inbox's drop: either the drop sees this parcel, or this call sees the
        // mailbox closed.
        fence(Ordering::SeqCst);
        if self.closed.load(Ordering::Relaxed) {
            self.drop_parcels();
        }
        self.reactor.get().into_iter().for_each(|reactor| reactor.alarm().ring());
        Ok(())
    }

    fn drop_parcels(&self) {
        while self.parcels.pop().is_some() {}
    }
}

/// The sending end, for any thread.
pub struct Mailbox<T>(Arc<Queue>, PhantomData<fn(T)>);

/// The receiving end. Dropping the inbox closes the mailbox and cancels the calls that are running.
pub struct Inbox {
    queue: Arc<Queue>,
    owner: Weak<dyn Any>,
    running: Tasks,
}

enum Begun<W, R> {
    Finished(Result<R>),
    Running(oneshot::Receiver<Result<R>>),
    Not(W),
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        let (closed, reactor) = Default::default();
        Self(Arc::new(Queue { parcels: ArrayQueue::new(CAPACITY), closed, reactor }), PhantomData)
    }
}

impl<T: 'static> Mailbox<T> {
    /// Starts running the calls on `reactor`, where `owner` lives. Calls that are made earlier wait until then.
    pub fn open(&self, reactor: &Reactor, owner: &Rc<T>) -> Rc<Inbox> {
        self.0.reactor.get_or_init(|| reactor.ready.address.clone());
        let owner = Rc::<T>::downgrade(owner);
        let inbox = Rc::new(Inbox { queue: self.0.clone(), owner, running: Tasks::default() });
        reactor.add_poller(Rc::<Inbox>::downgrade(&inbox));
        let mut inboxes = reactor.inboxes.borrow_mut();
        inboxes.retain(|_, inbox| inbox.strong_count() > 0);
        inboxes.insert(Arc::as_ptr(&self.0).addr(), Rc::downgrade(&inbox));
        inbox
    }

    /// Runs `work` as a task of the owner's reactor and returns its result, or [`Error::Closed`].
    pub async fn call<R, F>(&self, work: impl FnOnce(Rc<T>) -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let result = match self.begin_here(work) {
            Begun::Finished(result) => return result,
            Begun::Running(result) => result,
            Begun::Not(work) => {
                let (reply, result) = oneshot::channel();
                let mut call: Box<dyn Call> = SingleCall::new(work, reply);
                while let Err(refused) = self.send(call) {
                    call = refused;
                    yield_now().await;
                }
                result
            }
        };
        result.await.unwrap_or(Err(Error::Closed))
    }

    /// Adds to the bulk that this round sends. Returns `None` if the caller is on no reactor, or the mailbox is full.
    pub fn gather<B: Bulk<T>, R>(&self, add: impl FnOnce(&mut B) -> R) -> Option<R> {
        let reactor = Reactor::polled()?;
        reactor.outbox.gather(&self.0, &reactor.ready.address, add)
    }

    /// Begins a call at once if the caller is on the owner's own reactor and no other call is queued. The call spends a
    /// turn of the round, so that a loop of calls which never wait still lets the reactor's other work run.
    fn begin_here<W, R, F>(&self, work: W) -> Begun<W, R>
    where
        W: FnOnce(Rc<T>) -> F,
        R: 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let find = || {
            let reactor = Reactor::polled()?;
            let inbox = reactor.inboxes.borrow().get(&Arc::as_ptr(&self.0).addr())?.upgrade()?;
            let owner = inbox.owner.upgrade()?.downcast().ok()?;
            let is_first = self.0.parcels.is_empty() && !reactor.outbox.has_calls_for(&self.0);
            (is_first && inbox.running.len() < RUNNING && reactor.take_turn_for_call())
                .then_some((reactor, inbox, owner))
        };
        let Some((reactor, inbox, owner)) = find() else { return Begun::Not(work) };
        let starter = Starter { reactor: &reactor, running: &inbox.running };
        match starter.run_first(work(owner)) {
            Ok(result) => Begun::Finished(result),
            Err(task) => {
                let (reply, result) = oneshot::channel();
                starter.start(task, reply);
                Begun::Running(result)
            }
        }
    }

    fn send(&self, call: Box<dyn Call>) -> Result<(), Box<dyn Call>> {
        match Reactor::polled() {
            Some(reactor) => reactor.outbox.add(&self.0, call, &reactor.ready.address),
            None => self.0.post(Parcel { calls: vec![call], from: None }).map_err(|mut parcel| parcel.calls.remove(0)),
        }
    }
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl Poller for Inbox {
    fn poll(&self) -> Activity {
        if self.queue.parcels.is_empty() {
            return Activity::Idle;
        }
        let (Some(reactor), Some(owner)) = (Reactor::polled(), self.owner.upgrade()) else {
            self.queue.drop_parcels();
            return Activity::Busy;
        };
        let (starter, mut begun) = (Starter { reactor: &reactor, running: &self.running }, 0);
        while begun < TURNS_PER_POLL && self.running.len() < RUNNING {
            let Some(Parcel { mut calls, from }) = self.queue.parcels.pop() else { break };
            calls.iter_mut().for_each(|call| call.begin(owner.clone(), &starter));
            begun += calls.len();
            if let Some(from) = from {
                from.send_back(calls);
            }
        }
        if begun > 0 { Activity::Busy } else { Activity::Idle }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.queue.closed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.queue.drop_parcels();
    }
}
