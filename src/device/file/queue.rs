//! One shard's io_uring.
//!
//! The kernel may use a buffer from the push of its entry until the completion is reaped. For all that time the buffer
//! stays in `flights`, untouched; if the completion never comes, the buffer is leaked.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, opcode, squeue};
use rustix::io::{Errno, ReadWriteFlags};
use slab::Slab;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Handle;
use crate::base::error::{Error, Result};
use crate::device::{Buffer, Command, Completion, Fault, QUEUE_DEPTH, Queue, Request};
use crate::format::SLOT_BYTES;

/// How long a command may take. The limit is longer than the kernel's own time-outs and retries, which give a better
/// reason where they apply.
const TIMEOUT: Duration = Duration::from_secs(180);

/// `BLOCK_URING_CMD_DISCARD`, since Linux 6.12.
const DISCARD: u32 = 0x1200;

pub struct FileQueue {
    ring: IoUring,
    handle: Arc<Handle>,
    flights: Slab<Flight>,
    /// The flights that have yet to be pushed to the ring, for the first time or again.
    unsent: VecDeque<usize>,
    /// Commands that ended without the kernel.
    finished: Vec<Completion>,
    discards: bool,
    /// The time of the last search for overdue flights.
    swept: Instant,
}

struct Flight {
    request: Request,
    fua: bool,
    /// The buffer's length, noted beforehand, as the buffer may not be looked at while the kernel has it.
    buffer_slots: Option<usize>,
    /// The bytes that have been transferred so far.
    moved: usize,
    /// When a sweep first saw the flight, if one has.
    since: Option<Instant>,
    /// Whether the caller has been told that the command failed, so that only the kernel still knows of it.
    abandoned: bool,
}

impl FileQueue {
    pub(super) fn new(handle: Arc<Handle>) -> io::Result<Self> {
        let entries = QUEUE_DEPTH as u32;
        // Since Linux 5.19, completions can wait for our next poll instead of interrupting the reactor.
        let cooperative = IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(entries);
        Ok(Self {
            ring: cooperative.or_else(|_| IoUring::new(entries))?,
            discards: handle.is_block_device(),
            handle,
            flights: Slab::with_capacity(QUEUE_DEPTH),
            unsent: VecDeque::with_capacity(QUEUE_DEPTH),
            finished: Vec::new(),
            swept: Instant::now(),
        })
    }

    fn add(&mut self, request: Request, fua: bool) {
        let buffer_slots = request.buffer.as_ref().map(|buffer| buffer.len() / SLOT_BYTES);
        let key = self.flights.insert(Flight { request, fua, buffer_slots, moved: 0, since: None, abandoned: false });
        self.unsent.push_back(key);
    }

    /// Enters the kernel only if it has entries to take or completions to post.
    fn send(&mut self) -> io::Result<()> {
        let mut ring = self.ring.submission();
        while !ring.is_full()
            && let Some(key) = self.unsent.pop_front()
        {
            let entry = self.flights[key].entry(Fd(self.handle.file.as_raw_fd())).user_data(key as u64);
            // SAFETY: The entry points only into the flight's buffer, within bounds. That memory does not move, and
            // is neither used nor freed before the completion is reaped (see `Drop`). `handle` keeps the file open.
            unsafe { ring.push(&entry) }.expect("the ring has room");
        }
        let enter = !ring.is_empty() || ring.taskrun() || ring.cq_overflow();
        drop(ring);
        match if enter { self.ring.submit() } else { Ok(0) } {
            // The entries stay in the ring for the next poll.
            Err(cause) if matches!(Errno::from_io_error(&cause), Some(Errno::INTR | Errno::AGAIN | Errno::BUSY)) => {
                Ok(())
            }
            other => other.map(drop),
        }
    }

    fn reap(&mut self, done: &mut Vec<Completion>) {
        for completion in self.ring.completion() {
            let key = completion.user_data() as usize;
            let flight = &mut self.flights[key];
            if flight.abandoned {
                self.flights.remove(key);
                continue;
            }
            let outcome = match usize::try_from(completion.result()) {
                Ok(bytes) => flight.advance(bytes),
                Err(_) => match (Errno::from_raw_os_error(-completion.result()), flight.request.command) {
                    (Errno::INTR | Errno::AGAIN, _) => None,
                    (Errno::OPNOTSUPP | Errno::INVAL, Command::Discard { .. }) => {
                        self.discards = false;
                        Some(Ok(()))
                    }
                    // The block layer reports a bad sector as ENODATA and a failed integrity check as EILSEQ.
                    (cause @ (Errno::IO | Errno::NODATA | Errno::ILSEQ), Command::Read { .. }) => {
                        Some(Err(Fault::Media(cause.to_string())))
                    }
                    (cause, _) => Some(Err(Fault::Other(cause.to_string()))),
                },
            };
            match outcome {
                Some(result) => done.push(complete(self.flights.remove(key).request, result)),
                None => self.unsent.push_back(key),
            }
        }
    }

    /// Fails the flights that `is_lost` picks. The kernel keeps their buffers, so callers get new ones.
    fn abandon(&mut self, done: &mut Vec<Completion>, why: &str, is_lost: impl Fn(&mut Flight) -> bool) {
        for (key, flight) in &mut self.flights {
            if !flight.abandoned && is_lost(flight) {
                flight.abandoned = true;
                self.unsent.retain(|&unsent| unsent != key);
                let buffer = flight.buffer_slots.and_then(|slots| new_buffer(slots).ok());
                done.push(Completion { tag: flight.request.tag, buffer, result: Err(Fault::Other(why.to_owned())) });
            }
        }
    }
}

impl Queue for FileQueue {
    fn allocate(&mut self, slots: u32) -> Result<Buffer> {
        new_buffer(slots as usize)
    }

    fn submit(&mut self, request: Request) {
        match request.command {
            Command::Discard { .. } if !self.discards => self.finished.push(complete(request, Ok(()))),
            Command::Append { .. } | Command::Reset { .. } | Command::Finish { .. } => {
                panic!("a file has no zones, but was given {:?}", request.command)
            }
            _ => self.add(request, false),
        }
    }

    /// The kernel then flushes as soon as the write has ended, without waiting for the reactor's next poll.
    fn has_fua(&self) -> bool {
        true
    }

    fn submit_with_fua(&mut self, request: Request) {
        self.add(request, true);
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        done.append(&mut self.finished);
        let sent = self.send();
        self.reap(done);
        if let Err(cause) = sent {
            self.abandon(done, &format!("io_uring refused the command: {cause}"), |_| true);
        }
        let now = Instant::now();
        if now - self.swept > Duration::from_secs(10) {
            self.swept = now;
            self.abandon(done, "no answer in time", |flight| now - *flight.since.get_or_insert(now) > TIMEOUT);
        }
    }
}

impl Drop for FileQueue {
    fn drop(&mut self) {
        let mut done = Vec::new();
        while self.flights.iter().any(|(_, flight)| !flight.abandoned) {
            self.poll(&mut done);
            std::thread::sleep(Duration::from_micros(100));
        }
        self.flights.drain().for_each(std::mem::forget);
    }
}

impl Flight {
    /// The bytes to transfer in all.
    fn length(&self) -> usize {
        match self.request.command {
            Command::Read { slots, .. } | Command::Write { slots, .. } => slots as usize * SLOT_BYTES,
            _ => 0,
        }
    }

    /// The entry for what remains to be done.
    fn entry(&mut self, file: Fd) -> squeue::Entry {
        let bytes = |slots: u64| slots * SLOT_BYTES as u64;
        let (command, rest) = (self.request.command, self.moved..self.length());
        match command {
            Command::Read { at, .. } | Command::Write { at, .. } => {
                let offset = bytes(at.0) + rest.start as u64;
                let memory = &mut self.request.buffer.as_mut().expect("a transfer has a buffer")[rest];
                let (start, length) = (memory.as_mut_ptr(), memory.len() as u32);
                match command {
                    Command::Read { .. } => opcode::Read::new(file, start, length).offset(offset).build(),
                    _ => {
                        let flags = if self.fua { ReadWriteFlags::DSYNC } else { ReadWriteFlags::empty() };
                        opcode::Write::new(file, start, length).offset(offset).rw_flags(flags.bits() as _).build()
                    }
                }
            }
            Command::Flush => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
            Command::Discard { at, slots } => {
                let arguments = zerocopy::transmute!([bytes(slots), 0]);
                opcode::UringCmd16::new(file, DISCARD).addr(Some(bytes(at.0))).cmd(arguments).build()
            }
            _ => unreachable!("`submit` lets no zone command through"),
        }
    }

    /// Counts a successful step. `None` means that more remains.
    fn advance(&mut self, bytes: usize) -> Option<Result<(), Fault>> {
        self.moved += bytes;
        if self.moved >= self.length() {
            Some(Ok(()))
        } else {
            (bytes == 0).then(|| Err(Fault::Other("the file ends early; it has been truncated".to_owned())))
        }
    }
}

fn complete(request: Request, result: Result<(), Fault>) -> Completion {
    Completion { tag: request.tag, buffer: request.buffer, result: result.map(|()| None) }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C, align(4096))]
struct AlignedSlot([u8; SLOT_BYTES]);

struct Aligned(Vec<AlignedSlot>);

fn new_buffer(slots: usize) -> Result<Buffer> {
    let memory = AlignedSlot::new_vec_zeroed(slots);
    Ok(Box::new(Aligned(memory.map_err(|_| Error::Setup("there is no memory left for I/O; lower `memory`".into()))?)))
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_mut_bytes()
    }
}
