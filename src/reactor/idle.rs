//! Lets a reactor with nothing to do give its core away, and lets any thread end its nap.

use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::{Activity, Reactor};

/// How long a reactor keeps polling after its last work.
const BUSY_POLL: Duration = Duration::from_millis(2);

/// The longest nap. A call ends a nap at once, and a command from the network waits for its end.
const LONGEST_NAP: Duration = Duration::from_millis(2);

/// A reactor's thread, for whoever has queued work for it.
///
/// No work is slept over: the reactor says that it is drowsy and then polls once more, and a sender queues its work and
/// then looks. With a fence between the two steps on each side, one of them sees the other.
pub struct Alarm {
    thread: Thread,
    is_drowsy: AtomicBool,
}

impl Default for Alarm {
    /// The alarm of the calling thread.
    fn default() -> Self {
        Self { thread: thread::current(), is_drowsy: AtomicBool::new(false) }
    }
}

impl Alarm {
    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.is_drowsy.load(Ordering::Relaxed) {
            self.thread.unpark();
        }
    }
}

pub struct Idler {
    nap: bool,
    idle_since: Option<Instant>,
}

impl Idler {
    /// Without `nap` the idler never does anything, and the reactor makes no system call of its own.
    pub fn new(nap: bool) -> Self {
        Self { nap, idle_since: None }
    }

    /// Must be called after each round of polling. Naps grow with the time spent idle.
    pub fn after(&mut self, reactor: &Reactor, activity: Activity) {
        let is_drowsy = &reactor.ready.address.alarm().is_drowsy;
        if !self.nap || activity == Activity::Busy {
            if self.idle_since.take().is_some() && is_drowsy.load(Ordering::Relaxed) {
                is_drowsy.store(false, Ordering::Relaxed);
            }
            return;
        }
        let idle = self.idle_since.get_or_insert_with(Instant::now).elapsed();
        if activity == Activity::Waiting || idle < BUSY_POLL {
            // The kernel's I/O workers, or a client, may be waiting for this very core.
            thread::yield_now();
        } else if is_drowsy.load(Ordering::Relaxed) {
            thread::park_timeout((idle / 16).min(LONGEST_NAP));
        } else {
            is_drowsy.store(true, Ordering::Relaxed);
            fence(Ordering::SeqCst);
        }
    }
}
