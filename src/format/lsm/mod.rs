//! The pages of LSM tables: blocks of items, the index pages of a run, and the manifest that lists the runs.

mod block;
pub mod filter;
mod index;
mod manifest;

use std::ops::{AddAssign, SubAssign};

pub use block::{Block, Value};
pub use index::{Fence, Index};
pub use manifest::{Listed, Run, Scar};

use super::PageId;
use crate::base::bytes::{Decoded, Reader, Writer, ensure};

/// The totals of a set of items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub items: u64,
    pub tombstones: u64,
    /// The bytes of keys and values, including long values.
    pub bytes: u64,
}

impl Counts {
    /// The memory that an item takes in a memtable beside its bytes.
    pub const ITEM_BYTES: u64 = 112;

    pub fn of(key: &[u8], value: Value) -> Self {
        Self { items: 1, tombstones: (value == Value::Deleted).into(), bytes: key.len() as u64 + value.len() }
    }

    /// The items' *weight*: their bytes and their overhead in a memtable. Memtables, runs and levels are all sized by
    /// weight.
    pub fn weight(self) -> u64 {
        self.bytes + self.items * Self::ITEM_BYTES
    }

    fn encode(self, out: &mut Vec<u8>) -> &mut Vec<u8> {
        out.varint(self.items).varint(self.tombstones).varint(self.bytes)
    }

    fn decode(from: &mut Reader) -> Decoded<Self> {
        let counts = Self { items: from.varint()?, tombstones: from.varint()?, bytes: from.varint()? };
        let sound = counts.tombstones <= counts.items && counts.items < 1 << 32 && counts.bytes < PageId::INDEXES;
        ensure(sound, "its counts are impossible").map(|()| counts)
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.items += other.items;
        self.tombstones += other.tombstones;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Counts {
    fn sub_assign(&mut self, other: Self) {
        self.items -= other.items;
        self.tombstones -= other.tombstones;
        self.bytes -= other.bytes;
    }
}

pub fn shared_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// Encodes `key` as the length of the prefix that it shares with `before`, and its remaining bytes.
fn encode_key<'a>(before: &[u8], key: &[u8], out: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
    let shared = shared_prefix(before, key);
    out.varint(shared as u64).varint((key.len() - shared) as u64).bytes(&key[shared..])
}

/// Decodes the next key, of at most `most` bytes, over the previous one in `key`. Returns how the new key compares to
/// the previous one.
fn decode_key(key: &mut Vec<u8>, most: usize, from: &mut Reader) -> Decoded<std::cmp::Ordering> {
    let (shared, rest) = (from.varint()?, from.varint()?);
    ensure(shared <= key.len() as u64 && shared.saturating_add(rest) <= most as u64, "a key is too long")?;
    let (shared, rest) = (shared as usize, from.bytes(rest as usize)?);
    let order = rest.cmp(&key[shared..]);
    key.truncate(shared);
    key.extend_from_slice(rest);
    Ok(order)
}
