//! Tasks, timers and mailboxes on one core.
//!
//! A [`Reactor`] does nothing by itself: its host calls [`Reactor::poll`] over and over. The host is an SPDK reactor,
//! a plain thread or the simulation. No task may block or loop without yielding.

mod allocator;
mod call;
mod clock;
mod idle;
mod mailbox;
mod outbox;
mod ready;
mod signal;
mod tasks;
#[cfg(test)]
mod tests;
mod threads;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

pub use allocator::{Allocator, THREAD_CACHE_BYTES, ThreadCacheGuard};
pub use call::{Bulk, Starter};
pub use clock::{Clock, Time};
pub use futures_lite::future::yield_now;
pub use idle::Idler;
pub use mailbox::{Inbox, Mailbox};
use outbox::Outbox;
use ready::Ready;
pub use ready::Task;
use rustc_hash::FxHashMap;
pub use signal::{Permit, Semaphore, Signal};
pub use tasks::Tasks;
pub use threads::Threads;

/// How many tasks run, or calls begin, before devices and mailboxes are polled again.
const TURNS_PER_POLL: usize = 256;
/// How deep calls may nest. The limit bounds the stack that a chain of calls takes, as through a commit's shards.
const DEEPEST_CALL: usize = 4;
const QUIET_ROUND: Duration = Duration::from_micros(100);

thread_local! {
    static POLLED: RefCell<Option<Rc<Reactor>>> = const { RefCell::new(None) };
}

/// A way to run futures on another core's reactor.
pub type Core = Mailbox<Reactor>;

/// Runs `work` with `flag` set to `value` whenever it is polled, and so for no other task.
pub async fn with_flag<R>(flag: &Cell<bool>, value: bool, work: impl Future<Output = R>) -> R {
    let mut work = std::pin::pin!(work);
    poll_fn(|context| {
        let before = flag.replace(value);
        let polled = work.as_mut().poll(context);
        flag.set(before);
        polled
    })
    .await
}

/// Whatever polls a pool's reactors.
pub trait Host: Send + Sync {
    /// One entry for each configured core, in the config's order.
    fn cores(&self) -> &[Core];

    /// Ends every task, calling [`Reactor::shut_down`] on each core, and returns when the cores have stopped.
    fn stop(&self);
}

/// What a look at a source of events found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    /// Nothing happened and nothing is on its way.
    Idle,
    /// Nothing came in, but a device has commands in flight, or tasks have run by their own timers.
    Waiting,
    /// A call or a completion came in.
    Busy,
}

/// A source of events that the reactor polls for as long as it exists.
pub trait Poller {
    fn poll(&self) -> Activity;
}

/// One core's executor.
pub struct Reactor {
    clock: Clock,
    ready: Ready,
    outbox: Outbox,
    /// The turns that are left in this round, and whether a call has taken one.
    turns: Cell<usize>,
    was_called: Cell<bool>,
    /// How many calls are in their first run, one within another.
    depth: Cell<usize>,
    detached: Tasks,
    timers: RefCell<BTreeMap<(Time, u64), Waker>>,
    next_timer: Cell<u64>,
    pollers: RefCell<Vec<Weak<dyn Poller>>>,
    /// The inboxes of all owners on this core, by the address of their mailbox.
    inboxes: RefCell<FxHashMap<usize, Weak<Inbox>>>,
    inbox: RefCell<Option<Rc<Inbox>>>,
}

impl Reactor {
    /// Makes a reactor for the calling thread, and the handle by which other threads reach it.
    pub fn new(clock: Clock) -> (Rc<Self>, Core) {
        let reactor = Rc::new(Self {
            clock,
            ready: Ready::default(),
            outbox: Outbox::default(),
            turns: Cell::new(0),
            was_called: Cell::new(false),
            depth: Cell::new(0),
            detached: Tasks::default(),
            timers: RefCell::default(),
            next_timer: Cell::new(0),
            pollers: RefCell::default(),
            inboxes: RefCell::default(),
            inbox: RefCell::default(),
        });
        let core = Core::default();
        reactor.inbox.replace(Some(core.open(&reactor, &reactor)));
        (reactor, core)
    }

    /// The reactor whose round this thread is in, if any.
    fn polled() -> Option<Rc<Self>> {
        // A waker may be dropped as the thread ends.
        POLLED.try_with(|polled| polled.borrow().clone()).ok()?
    }

    fn take_turn(&self) -> bool {
        self.turns.replace(self.turns.get().saturating_sub(1)) > 0
    }

    fn take_turn_for_call(&self) -> bool {
        self.was_called.set(true);
        self.depth.get() < DEEPEST_CALL && self.take_turn()
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Starts a task, which is cancelled when its handle is dropped.
    pub fn spawn<T: 'static>(&self, future: impl Future<Output = T> + 'static) -> Task<T> {
        let (runnable, task) = self.ready.prepare(future);
        self.ready.push(runnable);
        task
    }

    /// Starts a task that runs until it ends or the reactor shuts down.
    pub fn detach(&self, future: impl Future<Output = ()> + 'static) {
        self.detached.spawn(self, future);
    }

    pub fn add_poller(&self, poller: Weak<dyn Poller>) {
        self.pollers.borrow_mut().push(poller);
    }

    pub async fn sleep(&self, duration: Duration) {
        struct Timer<'a>(&'a Reactor, (Time, u64));
        impl Drop for Timer<'_> {
            fn drop(&mut self) {
                self.0.timers.borrow_mut().remove(&self.1);
            }
        }

        let deadline = self.now() + duration;
        let timer = Timer(self, (deadline, self.next_timer.replace(self.next_timer.get() + 1)));
        poll_fn(|context| {
            if self.now() >= deadline {
                return Poll::Ready(());
            }
            self.timers.borrow_mut().insert(timer.1, context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Yields in a long piece of work, which would otherwise delay the odd request. Returns false if the reactor had
    /// much else to do: the work should then go on to its end, or it would fall behind.
    pub async fn yield_if_quiet(&self) -> bool {
        let began = self.now();
        yield_now().await;
        self.now() - began < QUIET_ROUND
    }

    /// Gives up on `future` after `duration`.
    pub async fn timeout<T>(&self, duration: Duration, future: impl Future<Output = T>) -> Option<T> {
        let expiry = async {
            self.sleep(duration).await;
            None
        };
        futures_lite::future::or(async { Some(future.await) }, expiry).await
    }

    /// When the next timer is due.
    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.borrow().first_key_value().map(|((deadline, _), _)| *deadline)
    }

    /// Does one bounded round of work: timers, ready tasks, then devices and mailboxes.
    pub fn poll(self: &Rc<Self>) -> Activity {
        POLLED.set(Some(self.clone()));
        if let Some(deadline) = self.next_deadline() {
            let now = self.now();
            if deadline <= now {
                let mut timers = self.timers.borrow_mut();
                while let Some(timer) = timers.first_entry().filter(|timer| timer.key().0 <= now) {
                    timer.remove().wake();
                }
            }
        }

        let mut activity = self.ready.collect();
        self.turns.set(TURNS_PER_POLL);
        for runnable in (0..self.ready.len()).map_while(|_| self.take_turn().then(|| self.ready.pop())?) {
            runnable.run();
            activity = activity.max(Activity::Waiting);
        }
        self.turns.set(0);
        self.outbox.flush(&self.ready.address);

        self.pollers.borrow_mut().retain(|poller| poller.strong_count() > 0);
        // The pollers are visited by index, as a poller may add another.
        for index in 0.. {
            let Some(poller) = self.pollers.borrow().get(index).map(Weak::upgrade) else { break };
            activity = activity.max(poller.map_or(Activity::Idle, |poller| poller.poll()));
        }
        if !self.outbox.is_empty() {
            self.outbox.flush(&self.ready.address);
            activity = activity.max(Activity::Waiting);
        }
        POLLED.set(None);
        if self.was_called.take() { Activity::Busy } else { activity }
    }

    /// Drops every task where it stands, as a crash would. Callers of the reactor's mailboxes get an error.
    pub fn shut_down(&self) {
        self.inbox.take();
        loop {
            // Cancelling a task schedules it once more, so that its future is dropped on this thread.
            self.detached.cancel();
            self.outbox.clear();
            self.ready.collect();
            if self.ready.pop().is_none() && self.ready.address.is_empty() {
                break;
            }
        }
    }
}
