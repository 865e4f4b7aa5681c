//! Builds the one run that a step of a flush or compaction writes. The run's blocks are written as they fill, under ids
//! that stay scheduled to be freed until the step commits.

use std::rc::Rc;

use super::commit::Change;
use super::status::LevelStatus;
use super::{Lsm, Table};
use crate::base::error::{Result, check_limit};
use crate::format::lsm::{Block, Counts, Fence, Index, Listed, Run, Value, shared_prefix};
use crate::format::{PageId, PageKind, PageRange, SLOT_BYTES};
use crate::reactor::yield_now;
use crate::store::{BATCH_PAGES, Copies, Sealed};
use crate::zones::Cause;

/// The size that a block is aimed at after compression. Aiming at a slot's very edge would miss every second time.
const AIM_BYTES: usize = SLOT_BYTES - 32;
/// How many items and bytes are worked on without yielding.
const ITEMS_PER_YIELD: u64 = 512;
const BYTES_PER_YIELD: u64 = 32 << 10;
/// The index pages that are kept back for the items that a full run is still given.
const RESERVED_INDEXES: usize = 32;

pub struct Output<'a> {
    lsm: &'a Lsm,
    table: &'a Table,
    tier: u64,
    lifetime: Option<u32>,
    /// The items that are in no block yet. `encoded` is their encoding, and `ends` says where each item ends in it.
    open: Block,
    encoded: Vec<u8>,
    ends: Vec<usize>,
    next_block: u64,
    /// The run's blocks below this number have been scheduled to be freed, and are guarded.
    claimed: u64,
    unwritten: Vec<Sealed>,
    indexes: Vec<(Index, Vec<u8>)>,
    counts: Counts,
    /// How many items and bytes have been worked on since the last yield.
    effort: (u64, u64),
    pub change: Change<'a>,
    /// What the step has written, remapped and read.
    pub done: LevelStatus,
}

impl<'a> Output<'a> {
    pub fn new(lsm: &'a Lsm, table: &'a Table, tier: u64) -> Self {
        let first_block = lsm.store.next_index(PageKind::Items, table.id);
        Self {
            lsm,
            table,
            tier,
            lifetime: lsm.lifetime(table, tier),
            open: Block::default(),
            encoded: Vec::new(),
            ends: Vec::new(),
            next_block: first_block,
            claimed: first_block,
            unwritten: Vec::new(),
            indexes: Vec::new(),
            counts: Counts::default(),
            effort: (0, 0),
            change: Change::default(),
            done: LevelStatus::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.counts.weight() >= self.lsm.sizes.run || self.indexes.len() + RESERVED_INDEXES >= Run::MAX_INDEXES
    }

    /// How much of a block the open items fill.
    pub fn open_fill(&self) -> f64 {
        let by_size = self.encoded.len() as f64 / self.table.block_bytes.get() as f64;
        if self.open.is_empty() { 0.0 } else { by_size.max(self.open.load(self.open.len())) }
    }

    pub fn push(&mut self, key: &[u8], value: Value) {
        self.counts += Counts::of(key, value);
        self.add_open(key, value);
        while self.open_fill() > 1.0 {
            self.cut();
        }
    }

    fn add_open(&mut self, key: &[u8], value: Value) {
        self.open.push(key, value);
        self.open.encode_item(self.open.len() - 1, &mut self.encoded);
        self.ends.push(self.encoded.len());
    }

    /// Makes a stored block the run's next block, without changing or moving it.
    pub fn remap(&mut self, fence: Fence) {
        self.close_block();
        self.counts += fence.counts;
        self.done.remapped_blocks += 1;
        self.add_fence(fence);
    }

    fn close_block(&mut self) {
        while !self.open.is_empty() {
            let (items, sealed) = self.fit(self.fitting());
            self.emit(items, sealed);
        }
    }

    /// How many of the open items are expected to fill a block.
    fn fitting(&self) -> usize {
        let by_size = self.ends.partition_point(|&end| end <= self.table.block_bytes.get());
        (1..=by_size).rev().find(|&items| self.open.load(items) <= 1.0).unwrap_or(1)
    }

    /// Compresses the first `items` open items, or fewer until they fit a slot. Updates the table's estimate of how
    /// well its items compress.
    fn fit(&mut self, mut items: usize) -> (usize, Sealed) {
        loop {
            let raw = &self.encoded[..self.ends[items - 1]];
            let sealed = self.lsm.store.seal(self.table.page(PageKind::Items, self.next_block), raw, Copies::One);
            self.effort.1 += raw.len() as u64;
            if raw.len() >= SLOT_BYTES / 2 {
                let expected = raw.len() * AIM_BYTES / sealed.bytes.len();
                self.table.block_bytes.set(expected.clamp(SLOT_BYTES, Block::MAX_BYTES));
            }
            if sealed.bytes.len() <= SLOT_BYTES {
                return (items, sealed);
            }
            items = self.fitting().min(items - 1);
        }
    }

    /// Makes a block of the first open items, unless they compress so well that the block should wait for more.
    fn cut(&mut self) {
        let tried = self.fitting();
        let (items, sealed) = self.fit(tried);
        if items < tried || self.open_fill() > 1.0 || sealed.bytes.len() >= SLOT_BYTES / 32 * 31 {
            self.emit(items, sealed);
        }
    }

    fn emit(&mut self, items: usize, mut sealed: Sealed) {
        let fill = (sealed.bytes.len() as f64 / SLOT_BYTES as f64).max(self.open.load(items));
        self.add_fence(Fence::of(self.next_block, &self.open, items, (fill * f64::from(u8::MAX)) as u8));
        self.next_block += 1;
        self.done.written_blocks += 1;
        self.done.written_bytes += sealed.bytes.len() as u64;
        sealed.lifetime = self.lifetime;
        self.unwritten.push(sealed);

        let next = Block::with_capacity(self.table.block_bytes.get(), 2 * items);
        let all = std::mem::replace(&mut self.open, next);
        self.encoded.clear();
        self.ends.clear();
        (items..all.len()).for_each(|item| self.add_open(all.key(item), all.value(item)));
    }

    fn add_fence(&mut self, mut fence: Fence) {
        loop {
            if let Some((index, encoded)) = self.indexes.last_mut() {
                let Err(refused) = index.push(fence, encoded) else { break };
                fence = refused;
            }
            self.indexes.push(Default::default());
        }
    }

    /// Counts an item or block that has been dealt with. Returns true if it is time for [`Self::pause`].
    pub fn needs_pause(&mut self) -> bool {
        self.effort.0 += 1;
        self.effort.0 >= ITEMS_PER_YIELD || self.effort.1 >= BYTES_PER_YIELD || self.unwritten.len() >= BATCH_PAGES
    }

    /// Lets the reactor's other tasks run, and writes the blocks if they make a batch.
    pub async fn pause(&mut self) -> Result<()> {
        self.effort = (0, 0);
        if self.unwritten.len() >= BATCH_PAGES {
            self.write().await?;
        }
        yield_now().await;
        Ok(())
    }

    fn claim(&mut self, kind: PageKind, first: u64, count: u64) -> Result<()> {
        // The limit is so far below the last id that no step can run past that id.
        check_limit("the number of pages that the table has had in one shard", first + count, PageId::INDEXES / 2)?;
        if count > 0 {
            let guard = self.lsm.store.guard(PageRange { first: self.table.page(kind, first), count });
            self.lsm.store.schedule_free(guard.range);
            self.change.guards.push(guard);
        }
        Ok(())
    }

    async fn write(&mut self) -> Result<()> {
        let first = std::mem::replace(&mut self.claimed, self.next_block);
        self.claim(PageKind::Items, first, self.next_block - first)?;
        let (store, pages) = (&self.lsm.store, std::mem::take(&mut self.unwritten));
        if pages.is_empty() {
            return Ok(());
        }
        let placed = self.lsm.place(Cause::User, &pages).await?;
        store.publish_sealed(&placed, &pages).await
    }

    /// Writes the last blocks. Returns the change that is left to commit, and the step's counters.
    pub async fn finish(mut self) -> Result<(Change<'a>, LevelStatus)> {
        self.close_block();
        self.write().await?;
        let first_index = self.lsm.store.next_index(PageKind::Index, self.table.id);
        self.claim(PageKind::Index, first_index, self.indexes.len() as u64)?;
        let (Some((lowest, _)), Some((highest, _))) = (self.indexes.first(), self.indexes.last()) else {
            return Ok((self.change, self.done));
        };

        assert!(self.indexes.len() <= Run::MAX_INDEXES, "a full run has been given too much");
        let (first, last) = (lowest.fences()[0].first().to_vec(), highest.last().to_vec());
        let (prefix, blocks) = (shared_prefix(&first, &last), self.done.written_blocks + self.done.remapped_blocks);
        let mut run =
            Run { tier: self.tier, first, last, counts: self.counts, blocks, first_index, prefix, hints: Vec::new() };
        run.hints = self.indexes.iter().map(|(index, _)| run.hint(index.last())).collect();
        for ((index, encoded), number) in self.indexes.into_iter().zip(first_index..) {
            let mut sealed = self.lsm.store.seal(self.table.page(PageKind::Index, number), &encoded, Copies::Two);
            sealed.lifetime = self.lifetime;
            self.change.indexes.push((sealed, Rc::new(index)));
        }
        self.change.new.push(Listed::Run(Rc::new(run)));
        Ok((self.change, self.done))
    }
}
