//! What the blocking peers have in common: a thread for each client, and one that syncs the log.

use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;

use super::Store;
use super::driver::{Job, Session};
use crate::Result;
use crate::peers::tally::{Causes, Tally};

const TICK: Duration = Duration::from_millis(50);
/// A pool flushes relaxed commits within a second, so the peers do too.
const TICKS_PER_SYNC: u32 = 20;

pub trait Peer: Send + Sync + 'static {
    fn session(&self, durable: bool) -> Result<impl Session>;

    fn sync_log(&self) -> Result<()>;

    /// Called many times a second.
    fn balance_memory(&self) {}

    fn settle(&self) -> Result<()>;

    fn causes(&self) -> Result<Causes>;
}

pub struct Threaded<P>(Arc<P>);

impl<P: Peer> Threaded<P> {
    /// The peer stays open until the process ends.
    pub fn start(peer: P) -> Self {
        let peer = Arc::new(peer);
        let tended = peer.clone();
        thread::spawn(move || {
            loop {
                for _ in 0..TICKS_PER_SYNC {
                    tended.balance_memory();
                    thread::sleep(TICK);
                }
                if let Err(error) = tended.sync_log() {
                    eprintln!("cannot sync the log: {error}");
                    std::process::exit(1);
                }
            }
        });
        Self(peer)
    }
}

impl<P: Peer> Store for Threaded<P> {
    fn run(&self, job: &Arc<Job>, clients: usize, durable: bool) -> Result<Vec<Tally>> {
        let ready = Barrier::new(clients);
        let client = |index| {
            let session = self.0.session(durable);
            ready.wait();
            block_on(job.client(index, session?))
        };
        thread::scope(|scope| {
            let threads: Vec<_> = (0..clients).map(|index| scope.spawn(move || client(index))).collect();
            threads.into_iter().map(|thread| thread.join().map_err(|_| "a client panicked")?).collect()
        })
    }

    fn settle(&self) -> Result<()> {
        self.0.settle()
    }

    fn causes(&self) -> Result<Causes> {
        self.0.causes()
    }
}

pub fn sleep_until(due: Option<Instant>) {
    if let Some(wait) = due.and_then(|due| due.checked_duration_since(Instant::now())) {
        thread::sleep(wait);
    }
}
