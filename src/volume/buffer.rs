//! Volume blocks on their way to the store, gathered in batches so that they pack well and share their appends.
//!
//! Batches are written side by side, but mapped strictly in order. A block is read from the buffer until then.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Layers;
use crate::base::error::Result;
use crate::format::{PageId, Target};
use crate::reactor::{Signal, Time};
use crate::store::{Edit, Pins, Sealed, Store};
use crate::zones::{Cause, Class};

const BATCH_BYTES: usize = 256 << 10;
const BATCH_BLOCKS: usize = 512;
/// How long a batch that nobody waits for stays open.
const PATIENCE: Duration = Duration::from_millis(400);

#[derive(Default)]
struct Batch {
    ids: Vec<PageId>,
    bytes: usize,
    growth: u64,
    /// The pins on the entries that mapping the batch will need.
    pins: Pins,
    /// When [`Buffer::tick`] first saw the batch in use.
    seen: Option<Time>,
}

impl Batch {
    fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES || self.ids.len() >= BATCH_BLOCKS
    }
}

/// A block's newest contents, or none for zeros, and the number of the batch that has them.
type Buffered = (u64, Option<Rc<Sealed>>);

pub struct Buffer {
    store: Rc<Store>,
    blocks: RefCell<FxHashMap<PageId, Buffered>>,
    open: RefCell<Batch>,
    /// How many batches have been closed, which is the open one's number; how many mapped; and how many are awaited.
    closed: Cell<u64>,
    mapped: Cell<u64>,
    wanted: Cell<u64>,
    growth: Cell<u64>,
    wake_writers: Signal,
    room: Signal,
    progress: Signal,
}

impl Buffer {
    /// How many tasks should run [`Self::write_out`].
    pub const WRITERS: usize = 4;

    pub(super) fn new(store: Rc<Store>) -> Self {
        Self {
            store,
            blocks: RefCell::default(),
            open: RefCell::default(),
            closed: Cell::new(0),
            mapped: Cell::new(0),
            wanted: Cell::new(0),
            growth: Cell::new(0),
            wake_writers: Signal::default(),
            room: Signal::default(),
            progress: Signal::default(),
        }
    }

    /// A block's buffered contents. `Some(None)` is a block of zeros.
    pub(super) fn get(&self, id: PageId) -> Option<Option<Rc<Sealed>>> {
        self.blocks.borrow().get(&id).map(|(_, page)| page.clone())
    }

    pub(super) fn has_any(&self, range: Range<PageId>) -> bool {
        self.blocks.borrow().keys().any(|id| range.contains(id))
    }

    /// What the buffered blocks will add to the pool's charge.
    pub fn growth(&self) -> u64 {
        self.growth.get()
    }

    pub(super) async fn wait_for_room(&self) {
        self.room.until(|| !self.open.borrow().is_full()).await;
    }

    pub(super) fn add(&self, blocks: Vec<(PageId, Option<Sealed>)>, growth: u64, pins: Pins) {
        let (mut open, number) = (self.open.borrow_mut(), self.closed.get());
        // Zeros over blocks that are not mapped join no batch, so nothing would ever drop their pins.
        if blocks.is_empty() {
            return;
        }
        for (id, page) in blocks {
            open.bytes += page.as_ref().map_or(0, |page| page.bytes.len());
            match self.blocks.borrow_mut().insert(id, (number, page.map(Rc::new))) {
                Some((batch, old)) if batch == number => open.bytes -= old.map_or(0, |old| old.bytes.len()),
                _ => open.ids.push(id),
            }
        }
        open.pins.append(pins);
        open.growth += growth;
        self.growth.set(self.growth.get() + growth);
        if open.is_full() {
            self.wake_writers.notify();
        }
    }

    /// Has all buffered blocks written soon. Returns how many batches will have been mapped by then.
    pub fn hurry(&self) -> u64 {
        self.wanted.set(self.closed.get() + u64::from(!self.open.borrow().ids.is_empty()));
        self.wake_writers.notify();
        self.wanted.get()
    }

    /// Waits until all blocks that are buffered now are mapped.
    pub async fn drain(&self) {
        let wanted = self.hurry();
        self.progress.until(|| self.mapped.get() >= wanted).await;
    }

    /// Has the open batch written once it has waited long enough. To be called every few milliseconds.
    pub fn tick(&self, now: Time) {
        let is_old = |open: &mut Batch| !open.ids.is_empty() && now - *open.seen.get_or_insert(now) >= PATIENCE;
        if is_old(&mut self.open.borrow_mut()) {
            self.hurry();
        }
    }

    /// Writes and maps batches, until the pool stops.
    pub async fn write_out(&self, layers: &Layers) -> Result<()> {
        // A batch that is not full waits for those before it, so that flushes which come together share one.
        let is_due =
            || self.open.borrow().is_full() || (self.wanted.get() > self.closed.get() && self.mapped == self.closed);
        loop {
            self.wake_writers.until(is_due).await;
            let (batch, number) = (self.open.take(), self.closed.replace(self.closed.get() + 1));
            let blocks: Vec<_> = batch.ids.iter().map(|id| (*id, self.blocks.borrow()[id].1.clone())).collect();
            self.room.notify();

            let pages: Vec<_> = blocks.iter().filter_map(|(_, page)| page.as_deref()).collect();
            let placed = self.store.place(Class::User, Cause::User, &pages).await?;
            self.progress.until(|| self.mapped.get() == number).await;
            self.store.wait_for_memory().await;

            let map_all = |edit: &mut Edit| {
                let mut entries = placed.entries.iter().copied().map(Target::Page);
                for (id, page) in &blocks {
                    layers.replace(
                        edit,
                        *id,
                        page.as_ref().map(|_| entries.next().expect("every page has been placed")),
                    );
                }
            };
            self.store.edit(&placed, map_all).await?;
            self.blocks.borrow_mut().retain(|_, (batch, _)| *batch != number);
            self.growth.set(self.growth.get() - batch.growth);
            assert_eq!(self.mapped.replace(number + 1), number, "batches must be mapped in order");
            self.progress.notify();
            self.wake_writers.notify();
        }
    }
}
