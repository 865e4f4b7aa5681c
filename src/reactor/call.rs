//! One call through a mailbox, from its caller to the mailbox's owner and back.
//!
//! A call begins as a task that is run on the spot, and most end in that first run. Such a result goes back in the
//! call's own box, so that the caller's core alone wakes the caller and frees the box.

use std::any::Any;
use std::marker::PhantomData;
use std::rc::Rc;

use futures_channel::oneshot;
use futures_util::FutureExt;

use super::{Reactor, Task, Tasks};
use crate::base::error::Result;

pub type Calls = Vec<Box<dyn Call>>;

pub trait Call: Any + Send {
    fn begin(&mut self, owner: Rc<dyn Any>, starter: &Starter);
}

/// Many small requests of one kind in one call. The requests keep no order with other calls, and the bulk is dropped on
/// the reactor that gathered them.
pub trait Bulk<T>: Default + Send + 'static {
    fn is_full(&self) -> bool;

    fn begin(&mut self, owner: &Rc<T>, starter: &Starter);
}

/// Starts the tasks of one inbox's calls.
pub struct Starter<'a> {
    pub(super) reactor: &'a Reactor,
    pub(super) running: &'a Tasks,
}

impl Starter<'_> {
    pub fn start<R: 'static>(&self, work: impl Future<Output = R> + 'static, reply: oneshot::Sender<R>) {
        // The caller may have stopped waiting.
        self.running.spawn(self.reactor, work.map(|result| _ = reply.send(result)));
    }

    /// Runs a task until it first waits. Returns the task's result, or else the task, for [`Self::start`] to see
    /// through.
    pub(super) fn run_first<R: 'static>(&self, work: impl Future<Output = R> + 'static) -> Result<R, Task<R>> {
        let (runnable, task) = self.reactor.ready.prepare(work);
        let depth = self.reactor.depth.replace(self.reactor.depth.get() + 1);
        runnable.run();
        self.reactor.depth.set(depth);
        if task.is_finished() { Ok(task.now_or_never().expect("the task has finished")) } else { Err(task) }
    }
}

pub struct Gathered<T, B>(pub B, PhantomData<fn(T)>);

impl<T, B: Default> Gathered<T, B> {
    pub fn new() -> Box<Self> {
        Box::new(Self(B::default(), PhantomData))
    }
}

impl<T: 'static, B: Bulk<T>> Call for Gathered<T, B> {
    fn begin(&mut self, owner: Rc<dyn Any>, starter: &Starter) {
        self.0.begin(&owner.downcast().expect("a mailbox has one kind of owner"), starter);
    }
}

pub struct SingleCall<T, W, R> {
    work: Option<W>,
    result: Option<Result<R>>,
    reply: Option<oneshot::Sender<Result<R>>>,
    owner: PhantomData<fn(T)>,
}

impl<T, W, R> SingleCall<T, W, R> {
    pub fn new(work: W, reply: oneshot::Sender<Result<R>>) -> Box<Self> {
        Box::new(Self { work: Some(work), result: None, reply: Some(reply), owner: PhantomData })
    }
}

impl<T: 'static, W, R, F> Call for SingleCall<T, W, R>
where
    W: FnOnce(Rc<T>) -> F + Send + 'static,
    R: Send + 'static,
    F: Future<Output = Result<R>> + 'static,
{
    fn begin(&mut self, owner: Rc<dyn Any>, starter: &Starter) {
        let work = self.work.take().expect("a call begins once");
        match starter.run_first(work(owner.downcast().expect("a mailbox has one kind of owner"))) {
            Ok(result) => self.result = Some(result),
            Err(task) => starter.start(task, self.reply.take().expect("a call begins once")),
        }
    }
}

impl<T, W, R> Drop for SingleCall<T, W, R> {
    fn drop(&mut self) {
        if let (Some(result), Some(reply)) = (self.result.take(), self.reply.take()) {
            // The caller may have stopped waiting.
            let _ = reply.send(result);
        }
    }
}
