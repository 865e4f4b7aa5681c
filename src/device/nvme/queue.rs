//! One shard's queue pair.
//!
//! A command that a reset swallowed is submitted again, unless it is an append, which may have landed. On a drive with
//! a volatile cache each change is recorded in [`Unflushed`] before it is reported, under the same lock.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use super::commands::{is_change, length};
use super::recovery::Attachment;
use super::unflushed::{FLUSH_AT_BYTES, Unflushed};
use crate::base::error::Result;
use crate::device::{BARE_COMMANDS, Buffer, Command, Completion, Fault, Kind, Queue, Request};
use crate::format::{SLOT_BYTES, Slot};
use crate::spdk::nvme::{Outcome, QueuePair};
use crate::wire::Status;

/// The most times that a command is submitted, so that a command which itself hangs the drive ends in a fault.
const ATTEMPTS: u8 = 4;

/// A request on its way.
struct Job {
    tag: usize,
    command: Command,
    /// The slots that are done so far, and that will be done once the step in flight has succeeded.
    done: u64,
    done_after_step: u64,
    attempts: u8,
    /// For a flush, the last change that it covers.
    covers: u64,
    /// Whether the request was a write that has succeeded, and that the queue has turned into a flush in order to
    /// release its copies of unflushed writes.
    is_own_flush: bool,
}

pub struct NvmeQueue {
    pair: QueuePair<Job>,
    drive: Arc<Attachment>,
    unflushed: Arc<Mutex<Unflushed>>,
    waiting: VecDeque<(Job, Option<Buffer>)>,
    ended: Vec<(Job, Option<Buffer>, Outcome)>,
    /// The number of jobs for which `is_own_flush` is true.
    own_flushes: usize,
    /// A pool of free buffers for the ranges of discards.
    range_buffers: Vec<Buffer>,
}

impl NvmeQueue {
    pub fn new(drive: Arc<Attachment>) -> Result<Self> {
        let pair = drive.controller.queue_pair().map_err(|failure| drive.error("making a queue", failure))?;
        let unflushed = drive.add_queue();
        let mut queue = Self {
            pair,
            drive,
            unflushed,
            waiting: VecDeque::new(),
            ended: Vec::new(),
            own_flushes: 0,
            range_buffers: Vec::new(),
        };
        if queue.allocation_blocks() && queue.drive.namespace.max_discard > 0 {
            queue.range_buffers = (0..BARE_COMMANDS).map(|_| queue.allocate(1)).collect::<Result<_>>()?;
        }
        Ok(queue)
    }

    fn start_waiting(&mut self, unflushed: &mut Unflushed, done: &mut Vec<Completion>) {
        while let Some((mut job, mut buffer)) = self.waiting.pop_front() {
            if let Some(why) = self.drive.failure.get().cloned() {
                self.complete(job, buffer, Err(Fault::Other(why)), done);
                continue;
            }
            let namespace = &self.drive.namespace;
            let needless = match job.command {
                Command::Flush => !namespace.volatile_cache,
                Command::Discard { slots, .. } => slots == 0 || namespace.max_discard == 0,
                _ => false,
            };
            if needless {
                self.complete(job, buffer, Ok(None), done);
                continue;
            }
            if matches!(job.command, Command::Discard { .. }) && buffer.is_none() {
                match self.range_buffers.pop().map_or_else(|| self.allocate(1), Ok) {
                    Ok(range) => buffer = Some(range),
                    Err(error) => {
                        self.complete(job, None, Err(Fault::Other(error.to_string())), done);
                        continue;
                    }
                }
            }
            let bytes = buffer.as_mut().map_or(&mut [][..], |buffer| &mut buffer[..]);
            let step = self.drive.namespace.step(job.command, job.done, bytes);
            job.done_after_step = step.done;
            if job.command == Command::Flush {
                job.covers = self.drive.changed.load(Ordering::Acquire);
            }
            let changes = is_change(job.command);
            if let Err(refused) = self.pair.submit(step.command, job, buffer, step.bytes) {
                self.waiting.push_front(refused);
                return;
            }
            unflushed.in_flight += usize::from(changes);
        }
    }

    /// Returns the job's result, or `None` if it has more to do.
    fn advance(
        &mut self,
        job: &mut Job,
        buffer: Option<&Buffer>,
        outcome: Outcome,
        unflushed: &mut Unflushed,
    ) -> Option<Result<Option<Slot>, Fault>> {
        let is_append = matches!(job.command, Command::Append { .. });
        unflushed.in_flight -= usize::from(is_change(job.command));
        if let (Command::Flush, Some(why)) = (job.command, self.drive.failed_flush.get()) {
            return Some(Err(Fault::Other(format!("an earlier flush failed: {why}"))));
        }
        let (fault, may_retry) = match outcome {
            Outcome::Replied(reply) if reply.status() == Status::SUCCESS => {
                job.done = job.done_after_step;
                let finished = job.done == length(job.command) && self.record(job, buffer, unflushed);
                return finished.then(|| match job.command {
                    Command::Append { zone, slots } => {
                        self.drive.namespace.landing(zone, slots, reply.value()).map(Some).map_err(Fault::Other)
                    }
                    _ => Ok(None),
                });
            }
            Outcome::Replied(reply) => (fault(reply.status()), reply.may_retry()),
            Outcome::Lost => {
                let why =
                    self.drive.failure.get().map_or("the controller was reset before it answered", String::as_str);
                (Fault::Other(why.into()), true)
            }
        };
        job.attempts += 1;
        // A flush that the drive has failed may have dropped data, whatever a second one says.
        let is_failed_flush = job.command == Command::Flush && matches!(outcome, Outcome::Replied(_));
        (!may_retry || is_append || is_failed_flush || job.attempts == ATTEMPTS).then_some(Err(fault))
    }

    /// Accounts for a command that has succeeded. Returns false if the job must flush before it is reported: that way
    /// no flush is ever in flight on a queue that is not being polled.
    fn record(&mut self, job: &mut Job, buffer: Option<&Buffer>, unflushed: &mut Unflushed) -> bool {
        let drive = &self.drive;
        if !drive.namespace.volatile_cache {
            return true;
        }
        let next_number = || drive.changed.fetch_add(1, Ordering::AcqRel) + 1;
        match job.command {
            Command::Read { .. } | Command::Discard { .. } => {}
            Command::Flush => unflushed.release(drive.flushed.fetch_max(job.covers, Ordering::AcqRel).max(job.covers)),
            Command::Write { .. } if !matches!(drive.namespace.geometry.kind, Kind::Zns { .. }) => {
                unflushed.release(drive.flushed.load(Ordering::Acquire));
                unflushed.keep_write(next_number(), job.command, buffer.expect("a write has a buffer"));
                if unflushed.bytes() >= if self.own_flushes == 0 { FLUSH_AT_BYTES } else { 2 * FLUSH_AT_BYTES } {
                    self.own_flushes += 1;
                    *job = Job { is_own_flush: true, ..Job::new(job.tag, Command::Flush) };
                    return false;
                }
            }
            _ => unflushed.note_zone_change(next_number()),
        }
        true
    }

    fn complete(
        &mut self,
        job: Job,
        mut buffer: Option<Buffer>,
        result: Result<Option<Slot>, Fault>,
        done: &mut Vec<Completion>,
    ) {
        if matches!(job.command, Command::Discard { .. }) {
            self.range_buffers.extend(buffer.take());
        }
        self.own_flushes -= usize::from(job.is_own_flush);
        let result = match result {
            // A failed flush says nothing of which blocks are bad.
            Err(Fault::Media(why) | Fault::Other(why)) if job.command == Command::Flush => {
                self.drive.failed_flush.get_or_init(|| why.clone());
                Err(Fault::Other(why))
            }
            result => result,
        };
        done.push(Completion { tag: job.tag, buffer, result });
    }
}

impl Job {
    fn new(tag: usize, command: Command) -> Self {
        Self { tag, command, done: 0, done_after_step: 0, attempts: 0, covers: 0, is_own_flush: false }
    }
}

fn fault(status: Status) -> Fault {
    let is_media = status.kind == Status::MEDIA || [Status::ZONE_READ_ONLY, Status::ZONE_OFFLINE].contains(&status);
    if is_media { Fault::Media(status.to_string()) } else { Fault::Other(status.to_string()) }
}

impl Queue for NvmeQueue {
    fn allocate(&mut self, slots: u32) -> Result<Buffer> {
        let memory = self.drive.controller.allocate(slots as usize * SLOT_BYTES);
        Ok(Box::new(memory.map_err(|failure| self.drive.error("allocating", failure))?))
    }

    fn allocation_blocks(&self) -> bool {
        self.drive.controller.pins_memory()
    }

    fn submit(&mut self, request: Request) {
        self.waiting.push_back((Job::new(request.tag, request.command), request.buffer));
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        // The control thread is about to take the lock, and holds it until the recovery is over.
        if self.drive.controller.is_lost() && self.drive.failure.get().is_none() {
            return;
        }
        let unflushed = self.unflushed.clone();
        let Ok(mut unflushed) = unflushed.try_lock() else { return };
        self.start_waiting(&mut unflushed, done);
        let mut ended = std::mem::take(&mut self.ended);
        self.pair.poll(|job, buffer, outcome| ended.push((job, buffer, outcome)));
        for (mut job, buffer, outcome) in ended.drain(..) {
            match self.advance(&mut job, buffer.as_ref(), outcome, &mut unflushed) {
                Some(result) => self.complete(job, buffer, result, done),
                None => self.waiting.push_back((job, buffer)),
            }
        }
        self.ended = ended;
    }
}
