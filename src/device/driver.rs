//! What a kind of device must provide. Addresses and lengths are in 4 KiB slots, whatever the drive's sector size.

use std::ops::DerefMut;

use super::Smart;
use crate::base::error::Result;
use crate::format::Slot;

/// The most commands that a [`Queue`] is given at once.
pub const QUEUE_DEPTH: usize = 256;
/// The most commands without a buffer that a [`Queue`] is given at once.
pub const BARE_COMMANDS: usize = 32;

/// Memory that the device can transfer to and from, aligned to a slot. The memory does not move while it exists.
pub type Buffer = Box<dyn DerefMut<Target = [u8]>>;

/// A drive or file, shared by all shards. A device's methods may block: apart from [`Device::queue`], they are never
/// called on a reactor.
pub trait Device: Send + Sync {
    /// The path or address, for messages.
    fn name(&self) -> &str;

    fn geometry(&self) -> Geometry;

    /// Makes a queue for one shard. Called at start-up, on the reactor that will poll it.
    fn queue(&self) -> Result<Box<dyn Queue>>;

    /// The state of each zone of a [`Kind::Zns`] drive, in address order.
    fn report_zones(&self) -> Result<Vec<ZoneReport>> {
        Ok(Vec::new())
    }

    /// The slots left in the reclaim unit of each handle of a [`Kind::Fdp`] drive.
    fn unit_room(&self) -> Result<Vec<u64>> {
        Ok(Vec::new())
    }

    /// The drive's own counters, if it has any.
    fn wear(&self) -> Result<Option<Wear>> {
        Ok(None)
    }

    /// The drive's SMART log, if it has one.
    fn smart(&self) -> Result<Option<Smart>> {
        Ok(None)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub slots: u64,
    /// The longest write or append that stays one command, at least 1.
    pub max_write: u32,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file. The file's blocks are allocated once and never discarded.
    File,
    /// A drive with one append point of its own.
    Conventional,
    /// A zoned namespace. `max_active` is the lower of its limits on open and on active zones.
    Zns { zone_stride: u64, zone_capacity: u64, max_active: Option<u32> },
    /// A drive with flexible data placement: `handles` append points, which fill reclaim units of `unit` slots.
    Fdp { unit: u64, handles: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneReport {
    Empty,
    /// The zone is open or closed, with this many slots written. It counts against the limit on active zones.
    Active(u64),
    /// The zone is active, but a power loss has left its write pointer inside the slot that follows this many. The zone
    /// can be read, finished and reset, but not appended to.
    Torn(u64),
    Full,
    /// The zone is read-only or offline, and can never be written again.
    Worn,
}

/// The bytes that a drive has been sent and has programmed over its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wear {
    pub host_bytes: u64,
    pub flash_bytes: u64,
    /// Where the figures come from, such as `OCP log`.
    pub source: &'static str,
}

/// A command to a device. Transfers use the first `slots` slots of the request's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read {
        at: Slot,
        slots: u32,
    },
    /// Writes at `at`. `handle` counts from 0 among an FDP drive's placement handles. Other drives ignore it.
    Write {
        at: Slot,
        slots: u32,
        handle: u16,
    },
    /// ZNS only: writes wherever the write pointer of the zone that starts at `zone` stands.
    Append {
        zone: Slot,
        slots: u32,
    },
    /// Makes every command that has completed, on any queue, durable.
    Flush,
    /// Says that the range is no longer needed. A device that has no use for that just succeeds.
    Discard {
        at: Slot,
        slots: u64,
    },
    /// ZNS only: empties the zone that starts at `zone`.
    Reset {
        zone: Slot,
    },
    /// ZNS only: makes the zone full, so that it is no longer active.
    Finish {
        zone: Slot,
    },
}

pub struct Request {
    pub tag: usize,
    pub command: Command,
    /// The buffer of a transfer, which comes back in the completion.
    pub buffer: Option<Buffer>,
}

pub struct Completion {
    pub tag: usize,
    pub buffer: Option<Buffer>,
    /// For an append that succeeded, where the data landed.
    pub result: Result<Option<Slot>, Fault>,
}

/// Why a command failed, in the words of the drive or the kernel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// These blocks, or this zone, are bad. The rest of the drive works.
    Media(String),
    /// Anything else.
    Other(String),
}

/// One shard's path to a device. No method blocks. Commands may finish in any order, and every one finishes: a drive
/// that hangs must time out. Dropping a queue waits for the transfers in flight, or leaks their buffers.
pub trait Queue {
    fn allocate(&mut self, slots: u32) -> Result<Buffer>;

    /// Whether [`Queue::allocate`] may block after all, so that it is for start-up only.
    fn allocation_blocks(&self) -> bool {
        false
    }

    /// Submits a command. The queue may keep it until the next [`Queue::poll`], to submit it with others.
    fn submit(&mut self, request: Request);

    /// Whether the queue has [`Queue::submit_with_fua`].
    fn has_fua(&self) -> bool {
        false
    }

    /// Submits a write that is durable when it completes, and that makes no other durable.
    fn submit_with_fua(&mut self, _: Request) {
        unreachable!("the queue has no FUA");
    }

    /// Adds the commands that have finished to `done`. Called only while commands are in flight.
    fn poll(&mut self, done: &mut Vec<Completion>);
}
