//! Lets a reactor with nothing to do give its core away.

use std::time::{Duration, Instant};

use super::Activity;

/// How long a reactor keeps polling after its last work.
const BUSY_POLL: Duration = Duration::from_millis(2);

/// The longest nap, and so the most that napping adds to the latency of a request to an idle pool.
const LONGEST_NAP: Duration = Duration::from_millis(2);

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
    pub fn after(&mut self, activity: Activity) {
        if !self.nap || activity == Activity::Busy {
            self.idle_since = None;
            return;
        }
        let idle = self.idle_since.get_or_insert_with(Instant::now).elapsed();
        if activity == Activity::Waiting || idle < BUSY_POLL {
            // The kernel's I/O workers, or a client, may be waiting for this very core.
            std::thread::yield_now();
        } else {
            std::thread::sleep((idle / 16).min(LONGEST_NAP));
        }
    }
}
