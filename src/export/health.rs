//! The SMART log: the pool's health as a host sees a drive's.
//!
//! The pool's status blocks while it asks the drives, so a thread of its own takes it, and only when a host asks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_lite::future::block_on;

use super::identify::put;
use crate::error::{Error, Result};
use crate::pool::{Pool, Status};
use crate::reactor::Reactor;

pub const LOG_BYTES: usize = 512;

/// A status serves this long before it is taken anew.
const FRESH: Duration = Duration::from_secs(1);
/// Well below the time in which hosts give a controller up.
const PATIENCE: Duration = Duration::from_secs(10);
/// More than there can be admin commands in flight from a few dozen hosts.
const MOST_WAITING: usize = 1024;

/// Where a status is to go. Without one, the thread ends.
type Question = Option<oneshot::Sender<Arc<Status>>>;

/// The thread, which ends when this is dropped.
pub struct Gauge(SyncSender<Question>, Option<JoinHandle<()>>);

pub struct Reader(SyncSender<Question>);

impl Gauge {
    pub fn start(pool: Arc<Pool>) -> Result<(Self, Reader)> {
        let (ask, questions) = mpsc::sync_channel::<Question>(MOST_WAITING);
        let answer = move || {
            let mut last: Option<(Arc<Status>, Instant)> = None;
            while let Ok(Some(reply)) = questions.recv() {
                last.take_if(|(_, taken)| taken.elapsed() > FRESH);
                let (status, _) = last.get_or_insert_with(|| (Arc::new(block_on(pool.status())), Instant::now()));
                // The reader may have given up.
                let _ = reply.send(status.clone());
            }
        };
        let thread = thread::Builder::new().name("health".into()).spawn(answer);
        let thread = thread.map_err(|cause| Error::Setup(format!("cannot make a thread: {cause}")))?;
        Ok((Self(ask.clone(), Some(thread)), Reader(ask)))
    }
}

impl Drop for Gauge {
    fn drop(&mut self) {
        if self.0.send(None).is_ok() {
            self.1.take().map(JoinHandle::join);
        }
    }
}

impl Reader {
    /// Gives nothing if the pool does not answer in time.
    pub async fn read(&self, reactor: &Reactor) -> Option<Arc<Status>> {
        let (reply, status) = oneshot::channel();
        self.0.try_send(Some(reply)).ok()?;
        reactor.timeout(PATIENCE, status).await?.ok()
    }
}

/// What one core has done for the hosts of one subsystem. Only that core writes it, and it has cache lines to itself.
#[derive(Default)]
#[repr(align(128))]
pub struct Traffic {
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
    reads: AtomicU64,
    writes: AtomicU64,
    media_errors: AtomicU64,
}

fn add(counter: &AtomicU64, amount: usize) {
    counter.store(counter.load(Relaxed) + amount as u64, Relaxed);
}

impl Traffic {
    pub fn read(&self, bytes: usize) {
        add(&self.reads, 1);
        add(&self.bytes_read, bytes);
    }

    pub fn wrote(&self, bytes: usize) {
        add(&self.writes, 1);
        add(&self.bytes_written, bytes);
    }

    pub fn failed(&self, error: &Error) {
        add(&self.media_errors, error.is_media_error().into());
    }
}

pub fn log<'a>(status: &Status, cores: impl Iterator<Item = &'a Traffic> + Clone) -> [u8; LOG_BYTES] {
    const SPARE_IS_LOW: u8 = 1 << 0;
    const IS_UNRELIABLE: u8 = 1 << 2;
    const SPARE_THRESHOLD: u8 = 10;
    const DATA_UNIT: u64 = 512_000;
    let mut log = [0; LOG_BYTES];
    let sum = |counter: fn(&Traffic) -> &AtomicU64| cores.clone().map(|core| counter(core).load(Relaxed)).sum::<u64>();
    let space = status.space;
    let spare = (space.capacity.saturating_sub(space.used) * 100 / space.capacity.max(1)) as u8;
    let is_unreliable = status.failure.is_some() || status.last_scrub.as_ref().is_some_and(|scrub| !scrub.is_sound());
    log[0] = if spare < SPARE_THRESHOLD { SPARE_IS_LOW } else { 0 } | if is_unreliable { IS_UNRELIABLE } else { 0 };
    (log[3], log[4]) = (spare, SPARE_THRESHOLD);
    for (at, count) in [
        (32, sum(|core| &core.bytes_read).div_ceil(DATA_UNIT)),
        (48, sum(|core| &core.bytes_written).div_ceil(DATA_UNIT)),
        (64, sum(|core| &core.reads)),
        (80, sum(|core| &core.writes)),
        (160, sum(|core| &core.media_errors)),
    ] {
        put(&mut log, at, &count.to_le_bytes());
    }
    log
}
