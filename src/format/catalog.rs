//! The catalog's value for a table, a volume or a snapshot. The catalog is table 0, kept on shard 0.

use super::lsm::Block;
use super::node::{CELL_HEADER_BYTES, MAX_CELL_BYTES};
use super::{ObjectId, PageId, SLOT_BYTES};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};
use crate::base::options::Engine;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CatalogEntry {
    pub id: ObjectId,
    /// Where shard 0's log stood when the object was made. No two objects have the same position.
    pub born: u64,
    pub uuid: [u8; 16],
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A table. A key's shard follows from its first `shard_prefix` bytes, or from the whole key if `shard_prefix` is
    /// 0.
    Tree { shard_prefix: u16, engine: Engine },
    /// A volume. Stripes of `stripe_blocks` blocks of 4 KiB go to the shards in turn. Hosts address the volume in
    /// sectors of `sector_bytes`.
    Volume { blocks: u64, sector_bytes: u32, stripe_blocks: u32 },
    /// A snapshot: a layer of a volume that then had `blocks` blocks. `taken` is in seconds since 1970 began.
    Snapshot { volume: ObjectId, blocks: u64, taken: u64 },
}

impl Engine {
    /// A value goes to overflow pages if it has more bytes than this together with its key.
    pub(crate) fn max_inline_bytes(self) -> usize {
        match self {
            Self::BTree => MAX_CELL_BYTES - CELL_HEADER_BYTES,
            Self::Lsm => Block::MAX_ITEM_BYTES,
        }
    }
}

impl Shape {
    /// Stripes are multiples of this many blocks, so that an aligned 64 KiB lies in one shard.
    pub const ATOMIC_BLOCKS: u32 = 16;

    /// The shard of a key: its CRC-32, mixed, and scaled to the number of shards.
    pub fn shard_of(key: &[u8], shard_prefix: u16, shards: usize) -> usize {
        let hashed = if shard_prefix == 0 { key } else { &key[..key.len().min(shard_prefix.into())] };
        let mixed = crc32fast::hash(hashed).wrapping_mul(0x9e37_79b1);
        ((u64::from(mixed) * shards as u64) >> 32) as usize
    }
}

impl CatalogEntry {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.u16(self.id.0).u64(self.born).bytes(&self.uuid);
        match self.shape {
            Shape::Tree { shard_prefix, engine: Engine::BTree } => out.u8(1).u16(shard_prefix),
            Shape::Tree { shard_prefix, engine: Engine::Lsm } => out.u8(3).u16(shard_prefix),
            Shape::Volume { blocks, sector_bytes, stripe_blocks } => {
                out.u8(2).u64(blocks).u32(sector_bytes).u32(stripe_blocks)
            }
            Shape::Snapshot { volume, blocks, taken } => out.u8(4).u16(volume.0).u64(blocks).u64(taken),
        };
        out
    }

    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        let mut from = Reader(bytes);
        let (id, born, uuid) = (ObjectId(from.u16()?), from.u64()?, from.array()?);
        let shape = match from.u8()? {
            1 => Shape::Tree { shard_prefix: from.u16()?, engine: Engine::BTree },
            3 => Shape::Tree { shard_prefix: from.u16()?, engine: Engine::Lsm },
            2 => {
                let (blocks, sector_bytes, stripe_blocks) = (from.u64()?, from.u32()?, from.u32()?);
                let sound = blocks < PageId::INDEXES
                    && [512, SLOT_BYTES as u32].contains(&sector_bytes)
                    && (1..=256).contains(&stripe_blocks)
                    && stripe_blocks.is_multiple_of(Shape::ATOMIC_BLOCKS);
                ensure(sound, "a volume's shape is impossible")?;
                Shape::Volume { blocks, sector_bytes, stripe_blocks }
            }
            4 => {
                let (volume, blocks, taken) = (ObjectId(from.u16()?), from.u64()?, from.u64()?);
                ensure(blocks < PageId::INDEXES, "a snapshot's shape is impossible")?;
                Shape::Snapshot { volume, blocks, taken }
            }
            _ => return Err(Malformed("an object is of no known kind")),
        };
        from.finish().map(|()| Self { id, born, uuid, shape })
    }
}
