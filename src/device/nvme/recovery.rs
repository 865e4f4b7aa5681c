//! The control thread: keeps the controller alive, and brings it back when it is lost.
//!
//! To the queues a recovery is only a pause. Before the queues go on, the namespace has been identified as the same
//! one, and every write that the drive's cache may have dropped has been made again and flushed. If any of that cannot
//! be done in time, the drive has failed, and so does every command from then on. The drive has also failed if a change
//! that was in flight may still run in a remote target, where it could land on top of newer data.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use super::commands::length;
use super::identify::Namespace;
use super::unflushed::Unflushed;
use crate::base::error::Error;
use crate::device::Command;
use crate::spdk::Failure;
use crate::spdk::nvme::Controller;
use crate::wire::Status;

const POLL_EVERY: Duration = Duration::from_millis(20);
const RETRY_EVERY: Duration = Duration::from_millis(200);

const STRAY_CHANGE: &str = "the target stopped answering with a change in flight, which may yet land on newer data; \
    restart the target, then open the pool again";

/// What the queues and the control thread share.
pub struct Attachment {
    pub name: String,
    pub controller: Controller,
    pub namespace: Namespace,
    /// The number of the last change that completed.
    pub changed: AtomicU64,
    /// The number of the last change that a flush has covered.
    pub flushed: AtomicU64,
    /// Why a flush has failed. The drive may have dropped any queue's writes, so no later flush succeeds.
    pub failed_flush: OnceLock<String>,
    /// Why the drive is of no further use. The reason is set only once the drive has been cut off.
    pub failure: OnceLock<String>,
    /// Each queue's unflushed changes. A queue works only while it holds its own lock, so holding all pauses the drive.
    queues: Mutex<Vec<Arc<Mutex<Unflushed>>>>,
    reconnect_timeout: Duration,
}

enum RestoreError {
    Transient(String),
    Permanent(String),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic under this lock is a bug that ends the process")
}

impl Attachment {
    pub fn new(name: &str, controller: Controller, namespace: Namespace, reconnect_timeout: Duration) -> Self {
        let (changed, flushed, failed_flush, failure, queues) = Default::default();
        Self {
            name: name.into(),
            controller,
            namespace,
            changed,
            flushed,
            failed_flush,
            failure,
            queues,
            reconnect_timeout,
        }
    }

    pub fn error(&self, operation: &'static str, cause: impl ToString) -> Error {
        let cause = self.failure.get().cloned().unwrap_or_else(|| cause.to_string());
        Error::Device { device: self.name.clone(), operation, cause }
    }

    /// Makes the record of a new queue's unflushed changes. The record outlives the queue, since another queue's flush
    /// still answers for these writes.
    pub fn add_queue(&self) -> Arc<Mutex<Unflushed>> {
        let unflushed = Arc::<Mutex<Unflushed>>::default();
        lock(&self.queues).push(unflushed.clone());
        unflushed
    }

    /// Runs until the drive has failed or the other end of `stop` is dropped.
    pub fn watch(&self, stop: &Receiver<()>) {
        while pause(stop, POLL_EVERY) {
            self.controller.poll_admin();
            if self.controller.is_lost() && !self.recover(stop) {
                return;
            }
        }
        // Nobody will time out the commands of a queue that outlives its device.
        let queues = lock(&self.queues);
        if queues.iter().any(|queue| Arc::strong_count(queue) > 1) {
            self.fail("the device has been closed".into());
        }
    }

    fn fail(&self, why: String) {
        self.controller.cut_off();
        self.failure.get_or_init(|| why);
    }

    fn recover(&self, stop: &Receiver<()>) -> bool {
        tracing::warn!("{}: lost the controller; reconnecting for up to {:?}", self.name, self.reconnect_timeout);
        let started = Instant::now();
        let queues = lock(&self.queues);
        let mut paused: Vec<_> = queues.iter().map(|queue| lock(queue)).collect();
        let has_strays = paused.iter().any(|queue| queue.in_flight > 0) && self.controller.may_still_be_working();
        let why = loop {
            if has_strays {
                break STRAY_CHANGE.into();
            }
            match self.restore(&mut paused) {
                Ok(()) => {
                    tracing::warn!("{}: the controller is back after {:.1?}", self.name, started.elapsed());
                    return true;
                }
                Err(RestoreError::Transient(_))
                    if started.elapsed() < self.reconnect_timeout && pause(stop, RETRY_EVERY) => {}
                Err(RestoreError::Transient(why)) => {
                    break format!("the drive stayed away for {:.0?}: {why}", started.elapsed());
                }
                Err(RestoreError::Permanent(why)) => break why,
            }
        };
        tracing::error!("{}: {why}", self.name);
        self.fail(why);
        false
    }

    fn restore(&self, queues: &mut [MutexGuard<'_, Unflushed>]) -> Result<(), RestoreError> {
        let flushed = self.flushed.load(Ordering::Acquire);
        queues.iter_mut().for_each(|queue| queue.release(flushed));
        if !queues.iter().all(|queue| queue.can_be_repeated()) {
            return Err(RestoreError::Permanent(
                "the controller was lost with appends in its volatile cache; open the pool again to recover".into(),
            ));
        }
        if self.controller.is_given_up() {
            return Err(RestoreError::Permanent(
                "the drive hung while making a queue; open the pool again to reset it".into(),
            ));
        }
        self.controller.reconnect().map_err(|failure| RestoreError::Transient(failure.to_string()))?;
        // A target that is starting may accept connections before it has its namespaces.
        if Namespace::identify(&self.controller, self.namespace.nsid).map_err(RestoreError::Transient)?
            != self.namespace
        {
            return Err(RestoreError::Permanent("the drive came back with another serial number, NGUID or geometry; a target must keep these across restarts".into()));
        }

        let mut writes: Vec<_> = queues.iter_mut().flat_map(|queue| queue.writes()).collect();
        writes.sort_by_key(|(number, ..)| *number);
        if let Some(&(last, ..)) = writes.last() {
            let commands = writes.iter().map(|&(_, command, data)| (command, data));
            self.repeat(commands.chain([(Command::Flush, &[][..])]))?;
            self.flushed.fetch_max(last, Ordering::AcqRel);
        }
        Ok(())
    }

    fn repeat<'a>(&self, commands: impl Iterator<Item = (Command, &'a [u8])>) -> Result<(), RestoreError> {
        let mut pair = self.controller.queue_pair().map_err(|failure| RestoreError::Transient(failure.to_string()))?;
        let unanswered = |failure: Failure| match self.controller.may_still_be_working() {
            true => RestoreError::Permanent(STRAY_CHANGE.into()),
            false => RestoreError::Transient(failure.to_string()),
        };
        for (command, data) in commands {
            let mut done = 0;
            loop {
                let step = self.namespace.step(command, done, &mut []);
                let reply = self.controller.run(&mut pair, step.command, &mut data[step.bytes].to_vec());
                let status = reply.map_err(unanswered)?.status();
                if status != Status::SUCCESS {
                    return Err(RestoreError::Transient(format!(
                        "it refuses the writes that its cache held: {status}"
                    )));
                }
                done = step.done;
                if done == length(command) {
                    break;
                }
            }
        }
        Ok(())
    }
}

/// Sleeps for `duration`, and returns whether the control thread is to go on.
fn pause(stop: &Receiver<()>, duration: Duration) -> bool {
    stop.recv_timeout(duration) == Err(RecvTimeoutError::Timeout)
}
