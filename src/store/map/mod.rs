//! The map from page ids to entries: a radix tree whose own pages are stored and cleaned like any others.
//!
//! A change goes to the log, and to the cached page if there is one. Otherwise, or when that page leaves the cache, it
//! joins the buffered [`updates`]. A [`flush`] writes the updates of whole regions: to their map pages where these have
//! gathered enough, and otherwise to delta pages. So no change needs a write of its own.
//!
//! # Invariants
//!
//! 1. An id's entry is the first that is found in its cached page, the buffered updates, the upper delta page, the lower
//!    one and the stored map page. A pinned entry always equals it.
//! 2. An update leaves the buffer or a delta page only in the same batch of the log as, or after, the record of the page
//!    that takes it over, or the record that carries it.
//! 3. Each change that no stored page has belongs to a region that knows since when, even if a cached page keeps it.
//! 4. A page that has never been stored has no updates in delta pages. So the tree and the buffered updates together
//!    lead to everything that is mapped.

mod flush;
mod load;
mod memory;
mod page;
mod pending;
mod pins;
mod replay;
mod sinking;
mod updates;
mod walk;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use memory::Shares;
pub use memory::whole_map_bytes;
pub use page::MapPage;
use pins::PinnedEntries;
pub use pins::Pins;
pub use replay::MapReplay;
use updates::Updates;

use super::Store;
use crate::cache::Cache;
use crate::format::{Entry, Location, Lsn, PageId, Target};
use crate::reactor::{Semaphore, Signal};

/// How the map is paged. The simulation changes it, so that its small maps go every way that large ones do.
#[derive(Clone, Copy, Debug)]
pub struct MapTuning {
    /// The most memory that the map takes, whatever the shard has.
    pub most_bytes: usize,
    /// A map page is worth writing when it has an update for every so many of its stored bytes.
    pub bytes_per_update: usize,
    /// A delta page is written only if that saves writing this many pages.
    pub least_saved: usize,
}

impl Default for MapTuning {
    fn default() -> Self {
        Self { most_bytes: usize::MAX, bytes_per_update: 170, least_saved: 3 }
    }
}

/// What the map has cost since the pool was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct MapCosts {
    /// The map pages and delta pages that were read, other than by walks.
    pub reads: u64,
    /// The bytes of the slots that flushes have written.
    pub written: u64,
}

pub struct Map {
    /// The field comes before the cache, so that the pages of a map that is dropped have nowhere to leave their changes.
    updates: Rc<RefCell<Updates>>,
    pub(super) cache: Cache<MapPage>,
    pinned: Rc<PinnedEntries>,
    shares: Shares,
    tuning: MapTuning,
    flushing: Semaphore,
    /// Whether any task flushes. In recovery and in a check none does.
    has_writer: Cell<bool>,
    pub costs: Cell<MapCosts>,
    /// Whether a walk over the whole map is being polled, whose reads are no cost of paging.
    is_walking: Cell<bool>,
    /// Notified when updates have been flushed, or the map's memory has changed.
    pub room_freed: Signal,
    needs_flushing: Signal,
}

impl Map {
    /// The map as recovery has found it. It has no memory until it is given some.
    pub(super) fn new(replay: MapReplay, tuning: MapTuning) -> Self {
        Self {
            updates: Rc::new(RefCell::new(replay.finish())),
            cache: Cache::new(0),
            pinned: Rc::default(),
            shares: Shares::default(),
            tuning,
            flushing: Semaphore::new(1),
            has_writer: Cell::new(false),
            costs: Cell::default(),
            is_walking: Cell::new(false),
            room_freed: Signal::default(),
            needs_flushing: Signal::default(),
        }
    }

    /// Whether this page of the map is in memory.
    pub fn contains(&self, id: PageId) -> bool {
        self.cache.contains(id)
    }

    /// The position of the oldest change that no stored page has.
    pub fn dirty_since(&self) -> Option<Lsn> {
        self.updates.borrow().dirty_since()
    }

    /// What the map has for an id other than the root's, if that is known without a read.
    pub(super) fn peek(&self, id: PageId) -> Option<Option<Target>> {
        let (holder, place) = id.parent()?;
        match self.cache.peek(holder) {
            Some(frame) => Some(frame.page().get(place)),
            None => self.peek_uncached(id),
        }
    }

    /// Like [`Self::peek`], for an id whose map page is not cached.
    pub(super) fn peek_uncached(&self, id: PageId) -> Option<Option<Target>> {
        self.pinned.get(id).or_else(|| self.updates.borrow().get(id))
    }

    /// Makes the change that the record at `at` has.
    fn set(&self, id: PageId, target: Option<Target>, at: Lsn) {
        let (holder, place) = id.parent().expect("the root's entry is the ledger's to keep");
        self.pinned.update(id, target);
        let Some(frame) = self.cache.peek(holder) else { return self.updates.borrow_mut().set(id, target, at) };
        let (is_first, is_new) = self.cache.amend(&frame, |page| page.change(place, target));
        let mut updates = self.updates.borrow_mut();
        updates.in_cache += usize::from(is_new);
        if is_first {
            updates.note_changed(holder, at);
        }
    }

    fn count(&self, reads: u64, written: u64) {
        let (costs, reads) = (self.costs.get(), if self.is_walking.get() { 0 } else { reads });
        self.costs.set(MapCosts { reads: costs.reads + reads, written: costs.written + written });
    }
}

impl Store {
    /// The entry of a page that is pinned.
    pub fn entry(&self, id: PageId) -> Option<Entry> {
        self.target(id)?.page()
    }

    /// The entry or link of an id that is pinned.
    pub fn target(&self, id: PageId) -> Option<Target> {
        match id {
            PageId::MAP_ROOT => self.ledger().map_root.map(Target::Page),
            _ => self.map.peek(id).expect("an entry is used only while it is pinned"),
        }
    }

    /// The entry of a page, if it happens to be in memory.
    pub(super) fn cached_entry(&self, id: PageId) -> Option<Entry> {
        self.map.peek(id)??.page()
    }

    /// The entry of a page, if its map page is in memory. The look-up counts as a use of the map page.
    pub fn entry_for_user(&self, id: PageId) -> Option<Entry> {
        let (holder, place) = id.parent()?;
        self.map.cache.get(holder)?.page().get(place)?.page()
    }

    /// Changes an entry by the record at `at`, and returns the old location. The root's entry is the ledger's to keep.
    pub(super) fn set_entry(&self, id: PageId, new: Option<Entry>, at: Lsn) -> Option<Location> {
        let old = self.set_target(id, new.map(Target::Page), at)?;
        Some(old.page().expect("only an edit replaces a link").location)
    }

    pub(super) fn set_target(&self, id: PageId, new: Option<Target>, at: Lsn) -> Option<Target> {
        let old = self.target(id);
        if id != PageId::MAP_ROOT && (old.is_some() || new.is_some()) {
            self.map.set(id, new, at);
        }
        old
    }

    /// Waits until the map and the log can take more.
    pub async fn wait_for_memory(&self) {
        while !(self.map.has_room() && self.log.has_buffer_room()) {
            self.map.room_freed.until(|| self.map.has_room()).await;
            self.log.progress.until(|| self.log.has_buffer_room()).await;
        }
    }
}
