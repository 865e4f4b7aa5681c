//! How a volume's bytes are dealt out to the shards.

use std::ops::Range;

use crate::format::SLOT_BYTES;

/// Stripes go to the shards in turn. Each shard's stripes, end to end, are its part of the volume.
#[derive(Clone, Copy, Debug)]
pub struct Stripes {
    bytes: u64,
    shards: u64,
}

/// Bytes that lie together in one shard's part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub shard: usize,
    pub offset: u64,
    pub len: u64,
}

impl Stripes {
    /// What new volumes get: 256 KiB.
    pub const DEFAULT_BLOCKS: u32 = 64;

    pub fn new(stripe_blocks: u32, shards: usize) -> Self {
        Self { bytes: u64::from(stripe_blocks) * SLOT_BYTES as u64, shards: shards as u64 }
    }

    /// One piece for each stripe that `range` touches, in order.
    pub fn pieces(self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let end = if range.is_empty() { 0 } else { range.end.div_ceil(self.bytes) };
        (range.start / self.bytes..end).map(move |stripe| {
            let (start, end) = (range.start.max(stripe * self.bytes), range.end.min((stripe + 1) * self.bytes));
            let shard = (stripe % self.shards) as usize;
            Piece { shard, offset: self.before(start, shard), len: end - start }
        })
    }

    /// One piece for each shard that `range` touches.
    pub fn shares(self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let share = move |shard| {
            let offset = self.before(range.start, shard);
            Piece { shard, offset, len: self.before(range.end, shard) - offset }
        };
        (0..self.shards as usize).map(share).filter(|piece| piece.len > 0)
    }

    /// How many of the volume's bytes before `offset` are this shard's.
    fn before(self, offset: u64, shard: usize) -> u64 {
        let round = self.bytes * self.shards;
        offset / round * self.bytes + (offset % round).saturating_sub(shard as u64 * self.bytes).min(self.bytes)
    }

    /// The shard that has a byte of the volume, and its place in that shard's part.
    pub fn locate(self, offset: u64) -> (usize, u64) {
        let shard = (offset / self.bytes % self.shards) as usize;
        (shard, self.before(offset, shard))
    }

    /// The place in the volume of a byte of one shard's part.
    pub fn place(self, shard: usize, offset: u64) -> u64 {
        (offset / self.bytes * self.shards + shard as u64) * self.bytes + offset % self.bytes
    }
}
