//! Volume blocks on their way to the store, gathered in batches so that they pack well and share their appends.
//!
//! Batches are written side by side, but mapped strictly in order. A block is read from the buffer until then.
//!
//! A batch that a flush waits for carries its own mapping, in trailers, and is durable before it is mapped. That
//! takes one round to the drive, and its record goes to the log later, with many others.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Layers;
use super::watch::Watch;
use crate::base::error::Result;
use crate::format::{BatchId, PageId, Target, Trailer, Window};
use crate::reactor::{Signal, Time};
use crate::store::{Edit, Pins, Placed, Sealed, Store};
use crate::zones::{Cause, Class};

const BATCH_BYTES: usize = 256 << 10;
const BATCH_BLOCKS: usize = 512;
/// A batch that is awaited and has this much is written while those before it still are.
const WORTH_A_WRITE: usize = 64 << 10;
/// A batch with more blocks of zeros leaves its mapping to the log.
const MOST_ZEROS: usize = Trailer::MOST_BLOCKS / 2;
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
    /// How many look-ups are still to end before the batch is closed. They are counted when it first has its turn.
    awaited_look_ups: Option<usize>,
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
    /// Whether a batch of any size may start beside those in flight.
    is_eager: bool,
    blocks: RefCell<FxHashMap<PageId, Buffered>>,
    open: RefCell<Batch>,
    /// How many batches have been closed, which is the open one's number; how many mapped; and how many are awaited.
    closed: Cell<u64>,
    mapped: Cell<u64>,
    wanted: Cell<u64>,
    /// How many batches a flush waits for.
    wanted_durable: Cell<u64>,
    /// Whether a flush waited for the last batch when that was closed.
    was_flushed: Cell<bool>,
    /// How many writes are looking their blocks up in the map.
    look_ups: Cell<usize>,
    pub(super) watch: Watch,
    growth: Cell<u64>,
    wake_writers: Signal,
    room: Signal,
    progress: Signal,
}

/// Stands for a write that is on its way to the buffer, and waits for nothing but reads of the map.
pub struct LookUp<'a>(&'a Buffer);

impl Drop for LookUp<'_> {
    fn drop(&mut self) {
        let Buffer { look_ups, open, wake_writers, .. } = self.0;
        look_ups.set(look_ups.get() - 1);
        let mut open = open.borrow_mut();
        open.awaited_look_ups = open.awaited_look_ups.map(|count| count.saturating_sub(1));
        if open.awaited_look_ups == Some(0) {
            wake_writers.notify();
        }
    }
}

impl Buffer {
    /// How many tasks should run [`Self::write_out`].
    pub const WRITERS: usize = 4;

    pub(super) fn new(store: Rc<Store>, is_eager: bool) -> Self {
        Self {
            watch: Watch::new(store.clone()),
            store,
            is_eager,
            blocks: RefCell::default(),
            open: RefCell::default(),
            closed: Cell::new(0),
            mapped: Cell::new(0),
            wanted: Cell::new(0),
            wanted_durable: Cell::new(0),
            was_flushed: Cell::new(true),
            look_ups: Cell::new(0),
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

    pub fn begin_look_up(&self) -> LookUp<'_> {
        self.look_ups.set(self.look_ups.get() + 1);
        LookUp(self)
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

    /// Waits until all blocks that are buffered now are durable, with every change to blocks that has been mapped.
    pub(super) async fn flush(&self) {
        self.wanted_durable.set(self.hurry());
        self.drain().await;
        self.store.log.sync_to(self.watch.needs()).await;
    }

    /// The number of the first batch that is not mapped.
    pub(super) fn next_to_map(&self) -> u64 {
        self.mapped.get()
    }

    /// Has the open batch written once it has waited long enough. To be called every few milliseconds.
    pub fn tick(&self, now: Time) {
        let is_old = |open: &mut Batch| !open.ids.is_empty() && now - *open.seen.get_or_insert(now) >= PATIENCE;
        if is_old(&mut self.open.borrow_mut()) {
            self.hurry();
        }
        // A drive may take seconds over a bad slot of the map, which must hold up no other write.
        if let Some(count) = &mut self.open.borrow_mut().awaited_look_ups {
            *count = 0;
            self.wake_writers.notify();
        }
    }

    /// Writes and maps batches, until the pool stops.
    pub async fn write_out(&self, layers: &Layers) -> Result<()> {
        // A small batch waits for those before it, so that flushes which come together share one.
        let has_turn = || self.mapped == self.closed || self.open.borrow().bytes >= WORTH_A_WRITE || self.is_eager;
        // Writes that came together end their reads of a paged map one by one, and would pay for a trailer each.
        let has_gathered = || *self.open.borrow_mut().awaited_look_ups.get_or_insert(self.look_ups.get()) == 0;
        let is_awaited = || self.wanted.get() > self.closed.get();
        let is_due = || self.open.borrow().is_full() || (is_awaited() && has_turn() && has_gathered());
        loop {
            self.wake_writers.until(is_due).await;
            let (batch, number) = (self.open.take(), self.closed.replace(self.closed.get() + 1));
            let blocks: Vec<_> = batch.ids.iter().map(|id| (*id, self.blocks.borrow()[id].1.clone())).collect();
            self.room.notify();

            let (placed, appends) = self.place(number, &batch, &blocks).await?;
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
            self.watch.note_mapped(number + 1, appends.as_deref(), layers);
            self.blocks.borrow_mut().retain(|_, (batch, _)| *batch != number);
            self.growth.set(self.growth.get() - batch.growth);
            assert_eq!(self.mapped.replace(number + 1), number, "batches must be mapped in order");
            self.progress.notify();
            self.wake_writers.notify();
        }
    }

    /// Places a batch that has just been closed. If it has trailers, it is made durable, and its appends are returned.
    async fn place(
        &self,
        number: u64,
        batch: &Batch,
        blocks: &[(PageId, Option<Rc<Sealed>>)],
    ) -> Result<(Placed, Option<Vec<Window>>)> {
        let pages: Vec<_> = blocks.iter().filter_map(|(_, page)| page.as_deref()).collect();
        let zeros: Vec<_> = blocks.iter().filter(|(_, page)| page.is_none()).map(|(id, _)| *id).collect();
        let (log, drive, needs) = (&self.store.log, self.store.drive(), self.watch.needs());
        let is_flushed = number < self.wanted_durable.get();
        // A flush that also covers an earlier batch without trailers waits for the log anyway.
        let needs_log = !self.was_flushed.replace(is_flushed) && (self.mapped.get() < number || needs > log.durable());
        // A full batch's record is about a slot of the log, which costs less than its several trailers could.
        if !is_flushed || needs_log || batch.is_full() || pages.is_empty() || zeros.len() > MOST_ZEROS {
            return Ok((self.store.place(Class::User, Cause::User, &pages).await?, None));
        }
        #[cfg(test)]
        {
            use crate::base::marks::Mark;
            Mark::Trailers.hit();
            if self.mapped.get() < number {
                Mark::TrailersOverlap.hit();
            }
        }
        let id = BatchId { epoch: log.epoch(), number, confirmed: self.mapped.get(), needs, flushed: log.durable() };
        self.watch.hurry_log();
        let placed = self.store.place_with_trailers(id, pages, &zeros).await?;
        if drive.has_fua() { Ok(placed) } else { drive.flush().await.map(|()| placed) }
    }
}
