//! The storage of exchanges: each request that has partly arrived, and each answer that is not yet wholly fetched.
//!
//! A controller has a bounded number of messages, and the long messages of all hosts share a bounded amount of memory.
//! The commands that use the messages are in `kv/exchange.rs`.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustc_hash::FxHashMap;

use crate::reactor::Task;
use crate::wire::Status;

/// An exchange beyond this number ends its controller's oldest exchange.
const EXCHANGES_PER_CONTROLLER: usize = 4;
/// A message of up to this size is always admitted.
const SHORT_MESSAGE_BYTES: usize = 256 << 10;
/// The memory that all longer messages of all hosts share.
const LONG_MESSAGES_BYTES: usize = 64 << 20;

/// Counts the bytes of the long messages that are being kept, on all cores.
#[derive(Default)]
pub struct MessageMemory(AtomicUsize);

/// One message's bytes in [`MessageMemory`], which are given back when the permit is dropped.
pub struct MemoryPermit {
    memory: Arc<MessageMemory>,
    bytes: usize,
}

impl MessageMemory {
    /// Admits a message of this length, or applies backpressure with a status that tells the host to try again.
    pub fn admit(self: &Arc<Self>, bytes: usize) -> Result<MemoryPermit, Status> {
        let bytes = if bytes > SHORT_MESSAGE_BYTES { bytes } else { 0 };
        let add = |taken: usize| Some(taken + bytes).filter(|&sum| sum <= LONG_MESSAGES_BYTES);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).map_err(|_| Status::INTERRUPTED)?;
        Ok(MemoryPermit { memory: self.clone(), bytes })
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        self.memory.0.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// An exchange is known by its controller, its table's UUID and the host's tag, so no other host can reach it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ExchangeId {
    pub controller: u16,
    pub table: [u8; 16],
    pub tag: u32,
}

pub struct Message {
    pub bytes: Vec<u8>,
    /// The length that a request will have once it is whole. An answer has `None`.
    pub awaited: Option<usize>,
    pub _permit: MemoryPermit,
}

/// A kept message, with the task that removes it once it has been idle for too long.
type Entry = (ExchangeId, Message, Task<()>);

/// One core's messages, by controller, oldest first.
#[derive(Default)]
pub struct Messages(RefCell<FxHashMap<u16, Vec<Entry>>>);

impl Messages {
    pub fn take(&self, id: ExchangeId) -> Option<Message> {
        let mut all = self.0.borrow_mut();
        let own = all.get_mut(&id.controller)?;
        Some(own.remove(own.iter().position(|(other, ..)| *other == id)?).1)
    }

    /// Keeps a message in place of any other of its exchange. The task `expiry` is dropped when the message is removed.
    pub fn insert(&self, id: ExchangeId, message: Message, expiry: Task<()>) {
        self.take(id);
        let mut all = self.0.borrow_mut();
        let own = all.entry(id.controller).or_default();
        own.drain(..own.len().saturating_sub(EXCHANGES_PER_CONTROLLER - 1));
        own.push((id, message, expiry));
    }

    pub fn remove_controller(&self, controller: u16) {
        self.0.borrow_mut().remove(&controller);
    }
}
