//! One shard's part of every volume.
//!
//! A write is compressed into a buffer and acknowledged from there, as by a drive with a volatile cache. Its blocks
//! enter the buffer at one moment and are mapped by one log record, so it is all or nothing, to readers and across
//! crashes. Blocks of zeros are unmapped.

mod buffer;
mod order;
mod stripes;

use std::rc::Rc;

pub use buffer::Buffer;
use order::{Order, Turn};
pub use stripes::{Piece, Stripes};

use crate::error::Result;
use crate::format::{ObjectId, PageId, PageKind, PageRange, SLOT_BYTES, Shape};
use crate::store::{Copies, Sealed, Store};

pub struct Blocks {
    pub buffer: Buffer,
    store: Rc<Store>,
    order: Order,
}

/// A write that lacks only the pool's consent.
pub struct Prepared<'a> {
    /// By how much it would raise the pool's charge.
    pub growth: u64,
    blocks: Vec<(PageId, Option<Sealed>)>,
    _turn: Turn<'a>,
}

/// The blocks that hold these bytes of the shard's part of a volume.
fn blocks_of(volume: ObjectId, offset: u64, len: u64) -> PageRange {
    let first = offset / SLOT_BYTES as u64;
    PageRange {
        first: PageId::new(PageKind::Block, volume, first),
        count: (offset + len).div_ceil(SLOT_BYTES as u64) - first,
    }
}

impl Blocks {
    pub fn new(store: Rc<Store>) -> Self {
        Self { buffer: Buffer::new(store.clone()), store, order: Order::default() }
    }

    /// Bytes of one stripe, as they were at one moment.
    pub async fn read(&self, volume: ObjectId, offset: u64, len: usize) -> Result<Vec<u8>> {
        let blocks = blocks_of(volume, offset, len as u64);
        self.store.map.relieved.until(|| self.store.map.has_room()).await;
        let _pins = self.store.pin([blocks.first, PageId(blocks.end().0 - 1)]).await?;
        let mut bytes = vec![0; blocks.count as usize * SLOT_BYTES];
        let mut stored = Vec::new();
        for ((place, id), block) in blocks.ids().enumerate().zip(bytes.chunks_mut(SLOT_BYTES)) {
            match self.buffer.get(id) {
                Some(buffered) => buffered.into_iter().for_each(|page| self.store.unseal(&page, block)),
                None => stored.extend(self.store.entry(id).map(|entry| (place, id, entry))),
            }
        }
        self.store.read_into(&stored, &mut bytes).await?;
        bytes.drain(..offset as usize % SLOT_BYTES);
        bytes.truncate(len);
        Ok(bytes)
    }

    /// Gets a write to one stripe ready. Writes and trims that overlap take effect in the order of their calls.
    pub async fn prepare(&self, volume: ObjectId, offset: u64, mut data: Vec<u8>) -> Result<Prepared<'_>> {
        let range = blocks_of(volume, offset, data.len() as u64);
        let turn = self.order.wait_for(range).await;
        self.buffer.wait_for_room().await;

        let end = offset + data.len() as u64;
        let (before, after) = (offset % SLOT_BYTES as u64, end.next_multiple_of(SLOT_BYTES as u64) - end);
        if before > 0 {
            data.splice(..0, Box::pin(self.read(volume, offset - before, before as usize)).await?);
        }
        if after > 0 {
            data.extend(Box::pin(self.read(volume, end, after as usize)).await?);
        }

        let _pins = self.store.pin([range.first, PageId(range.end().0 - 1)]).await?;
        let (mut blocks, mut growth) = (Vec::with_capacity(range.count as usize), 0);
        for (id, block) in range.ids().zip(data.chunks(SLOT_BYTES)) {
            let new = (*block != [0; SLOT_BYTES]).then(|| self.store.seal(id, block, Copies::One));
            let old = match self.buffer.get(id) {
                Some(buffered) => buffered.map(|page| page.charge()),
                None => self.store.entry(id).map(|entry| entry.location.charge()),
            };
            growth += new.as_ref().map_or(0, Sealed::charge).cast_signed() - old.unwrap_or(0).cast_signed();
            if new.is_some() || old.is_some() {
                blocks.push((id, new));
            }
        }
        Ok(Prepared { growth: growth.max(0).cast_unsigned(), blocks, _turn: turn })
    }

    pub fn commit(&self, write: Prepared) {
        self.buffer.add(write.blocks, write.growth);
    }

    /// Unmaps whole blocks.
    pub async fn trim(&self, volume: ObjectId, offset: u64, len: u64) -> Result<()> {
        let range = blocks_of(volume, offset, len);
        let _turn = self.order.wait_for(range).await;
        // A crash must not keep the trim and lose an earlier write to the same aligned 64 KiB.
        let atomic = u64::from(Shape::ATOMIC_BLOCKS);
        if self.buffer.has_any(PageId(range.first.0 / atomic * atomic)..PageId(range.end().0.next_multiple_of(atomic)))
        {
            self.buffer.drain().await;
        }
        self.store.unmap(range).await
    }

    /// Makes every write and trim that has finished durable.
    pub async fn flush(&self) {
        self.buffer.drain().await;
        self.store.log.sync().await;
    }

    /// How many blocks of the volume are mapped.
    pub fn mapped(&self, volume: ObjectId) -> u64 {
        self.store.ledger().spaces.get(&PageId::new(PageKind::Block, volume, 0)).map_or(0, |usage| usage.pages)
    }
}
