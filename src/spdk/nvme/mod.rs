//! SPDK's NVMe driver: a [`Controller`] for threads that may block, and a [`QueuePair`] for each reactor.
//!
//! A buffer that was submitted is given back only when the drive can no longer touch it: after its command has
//! completed, or after the controller has been cut off. If neither happens, the buffer is leaked.

mod controller;
mod pair;

use std::cell::RefCell;
use std::ffi::c_void;
use std::net::SocketAddr;

pub use controller::Controller;
pub use pair::{Outcome, QueuePair};

use super::sys;
use crate::wire::{DO_NOT_RETRY, Status};

/// Where a controller is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A PCIe function, spelled as in `/sys/bus/pci/devices`.
    Pcie(String),
    /// A subsystem of an NVMe/TCP target.
    Tcp {
        /// Where the target listens.
        socket: SocketAddr,
        /// The subsystem's name.
        nqn: String,
    },
}

/// A completion queue entry.
#[derive(Clone, Copy)]
pub struct Reply([u32; 4]);

impl Reply {
    pub fn status(&self) -> Status {
        Status::of(&self.0)
    }

    /// The first two dwords, whose meaning depends on the command.
    pub fn value(&self) -> u64 {
        u64::from(self.0[0]) | u64::from(self.0[1]) << 32
    }

    pub fn may_retry(&self) -> bool {
        self.0[3] & DO_NOT_RETRY == 0
    }

    /// Whether the driver has made this reply up, as it does for the commands of a broken connection.
    fn means_loss(&self) -> bool {
        self.status() == Status::QUEUE_DELETED || self.status().kind == Status::PATH
    }
}

thread_local! {
    static REPLIES: RefCell<Vec<(usize, Reply)>> = const { RefCell::new(Vec::new()) };
}

/// Runs `call`, and adds the commands that the driver completed during it to `replies`, each with its key.
fn collecting<T>(replies: &mut Vec<(usize, Reply)>, call: impl FnOnce() -> T) -> T {
    // Any reply that is left over belongs to commands that were given up.
    REPLIES.with_borrow_mut(Vec::clear);
    let result = call();
    REPLIES.with_borrow_mut(|new| replies.append(new));
    result
}

/// The callback of every command. The callback's argument is a key and not a pointer, so a late call can do no harm.
unsafe extern "C" fn completed(key: *mut c_void, entry: *const sys::spdk_nvme_cpl) {
    // SAFETY: the driver passes a completion queue entry, which has 16 bytes.
    let reply = Reply(unsafe { entry.cast::<[u32; 4]>().read_unaligned() });
    REPLIES.with_borrow_mut(|replies| replies.push((key.addr(), reply)));
}
