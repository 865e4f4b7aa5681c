//! How the map's memory is shared among its cached pages, its buffered updates and the marks on dead pages. Nothing here
//! does I/O.

use std::cell::Cell;

use super::Map;
use crate::format::delta::Update;
use crate::format::{Entry, Ledger, PageId};

/// Cache and buffered updates share the memory that the marks leave, in so many parts. Each side keeps a few.
const PARTS: usize = 32;
const LEAST_PARTS: usize = 4;
/// The marks on dead pages take at most one part in so many of the memory.
const MARKS_PART: usize = 4;
/// Updates take no more from the cache than this part of the whole map's size. A page then gathers about a hundred.
const ENOUGH_PART: usize = 4;
/// What a cached page takes besides its entries.
const FRAME_BYTES: u64 = 352;
/// The write of a map page and its mirror, counted in reads. Only writes wear the flash.
const WRITE_COST: u64 = 64;
/// After so many flushes that have found users starved, the overdraft grows. Any other flush pays a part of it back.
const STARVED_FLUSHES: u32 = 8;
const REPAID_PART: usize = 16;

/// The memory that a shard's whole map would take.
pub fn whole_map_bytes(ledger: &Ledger) -> u64 {
    let entries = ledger.total.pages + ledger.total_links;
    entries * Entry::BYTES as u64 + ledger.spaces.get(&PageId::MAP_ROOT).map_or(0, |usage| usage.pages) * FRAME_BYTES
}

pub struct Shares {
    capacity: Cell<usize>,
    whole: Cell<usize>,
    marks: Cell<usize>,
    /// The parts from which on updates are flushed.
    update_parts: Cell<usize>,
    /// The pages that have been written for want of memory since the parts were last weighed.
    written: Cell<u64>,
    /// The cache's count of returns when the parts were last weighed.
    returns_then: Cell<u64>,
    /// What the updates may take beyond the map's memory, so that cleaning can make room.
    overdraft: Cell<usize>,
    /// How many flushes in a row have found users starved of zones.
    starved: Cell<u32>,
}

impl Default for Shares {
    fn default() -> Self {
        let (capacity, whole, marks, written, returns_then, overdraft, starved) = Default::default();
        let update_parts = Cell::new(PARTS - LEAST_PARTS);
        Self { capacity, whole, marks, update_parts, written, returns_then, overdraft, starved }
    }
}

impl Shares {
    /// The memory for cache and updates.
    fn shared(&self) -> usize {
        self.capacity.get().saturating_sub(self.marks.get()).max(self.capacity.get() / 2)
    }

    fn update_limit(&self) -> usize {
        let (shared, whole) = (self.shared(), self.whole.get());
        let own = (shared / PARTS * self.update_parts.get()).min(whole / ENOUGH_PART).max(shared / PARTS * LEAST_PARTS);
        own.max(shared.saturating_sub(whole)).min(self.most_buffered())
    }

    /// The most that the updates take before they are flushed.
    fn most_buffered(&self) -> usize {
        self.shared() / PARTS * (PARTS - LEAST_PARTS)
    }

    /// The limit of the overdraft. With that much a page gathers enough updates, so more would win no room.
    fn most_overdraft(&self) -> usize {
        (self.whole.get() / ENOUGH_PART).max(self.capacity.get())
    }

    /// Moves a part to whichever side would save more with it. With twice its memory the buffer would halve the
    /// map's writes, and the cache would have kept the pages that were read again soon after their eviction.
    fn weigh(&self, returns: u64) {
        let (written, new_returns) = (self.written.get(), returns - self.returns_then.get());
        if written + new_returns >= (self.capacity.get() as u64 >> 13).max(1024) {
            let parts = self.update_parts.get();
            let wins = WRITE_COST * written / 2 * (PARTS - parts) as u64 > new_returns * parts as u64;
            self.update_parts.set(if wins { parts + 1 } else { parts - 1 }.clamp(LEAST_PARTS, PARTS - LEAST_PARTS));
            self.written.set(0);
            self.returns_then.set(returns);
        }
    }
}

/// Why updates should be flushed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pressure {
    /// The buffered updates have outgrown their share.
    Memory,
    /// With the changes in cached pages they would not fit in recovery.
    Recovery,
}

impl Map {
    /// Gives the map its memory. `whole` is [`whole_map_bytes`]. To be called every few milliseconds.
    pub fn set_capacity(&self, capacity: usize, whole: u64) {
        self.shares.capacity.set(capacity.min(self.tuning.most_bytes));
        self.shares.whole.set(whole as usize);
        self.shares.weigh(self.cache.returns());
        self.fit_cache();
    }

    pub fn capacity(&self) -> usize {
        self.shares.capacity.get()
    }

    /// Gives the cache what the updates leave.
    pub(super) fn fit_cache(&self) {
        let shared = self.shares.shared();
        let left = (shared - shared / 64).saturating_sub(self.updates.borrow().weight());
        self.cache.set_capacity(left.max(shared / 16));
        self.room_freed.notify();
        if self.pressure().is_some() {
            self.needs_flushing.notify();
        }
    }

    /// Whether the map is too large for its memory, or about to be.
    pub fn is_paged(&self) -> bool {
        self.shares.whole.get() > self.capacity() / 8 * 7
    }

    pub(super) fn pressure(&self) -> Option<Pressure> {
        let updates = self.updates.borrow();
        let weight = updates.movable_weight().saturating_sub(self.shares.overdraft.get());
        if weight > self.shares.update_limit() {
            return Some(Pressure::Memory);
        }
        let unwritten = weight + updates.in_cache * Update::BYTES;
        (unwritten > self.shares.shared() && updates.in_cache > 0).then_some(Pressure::Recovery)
    }

    /// Whether new work may start. False means that the updates have all the memory, and are being flushed.
    pub fn has_room(&self) -> bool {
        if self.pressure().is_none() || !self.has_writer.get() {
            return true;
        }
        self.needs_flushing.notify();
        self.updates.borrow().movable_weight() <= self.shares.shared() / 16 * 15 + self.shares.overdraft.get()
    }

    pub(super) fn note_written_for_memory(&self, pages: usize) {
        self.shares.written.set(self.shares.written.get() + pages as u64);
    }

    /// Notes whether zones were so short since the last flush that no user's page was written.
    ///
    /// With few updates to a page, flushing what cleaning has moved can take all the room that moving it has won. The
    /// pool would then clean for ever, and fill up with its log. So updates exceed their memory until users get through.
    pub(super) fn note_starvation(&self, is_starved: bool) {
        let Shares { overdraft, starved, .. } = &self.shares;
        starved.set(if is_starved { starved.get() + 1 } else { 0 });
        if !is_starved {
            overdraft.set(overdraft.get() - overdraft.get().div_ceil(REPAID_PART));
        } else if starved.get() == STARVED_FLUSHES {
            #[cfg(test)]
            crate::base::marks::Mark::Overdraft.hit();
            if overdraft.get() == 0 {
                tracing::warn!("cleaning makes no room with so little memory, so the map takes more; raise `memory`");
            }
            starved.set(0);
            let wanted = self.updates.borrow().movable_weight().max(overdraft.get()) + self.capacity() / 2;
            overdraft.set(wanted.min(self.shares.most_overdraft()));
            self.room_freed.notify();
        }
    }

    /// Takes memory for marks on dead pages, if they are of use and their share has room.
    pub(in crate::store) fn take_for_marks(&self, bytes: usize) -> bool {
        let marks = self.shares.marks.get() + bytes;
        let fits = self.is_paged() && marks <= self.capacity() / MARKS_PART;
        if fits {
            self.shares.marks.set(marks);
        }
        fits
    }

    pub(in crate::store) fn return_from_marks(&self, bytes: usize) {
        self.shares.marks.set(self.shares.marks.get() - bytes);
    }

    /// Whether any page may be marked as dead.
    pub(in crate::store) fn has_marks(&self) -> bool {
        self.is_paged() || self.shares.marks.get() > 0
    }

    pub fn weight(&self) -> usize {
        self.cache.weight() + self.updates.borrow().weight() + self.shares.marks.get()
    }

    /// The memory of the changes that no stored page has.
    pub fn dirty_weight(&self) -> usize {
        let updates = self.updates.borrow();
        updates.weight() + updates.in_cache * Entry::BYTES
    }
}
