//! A block: items in key order. Any whole number of items from its front is a block too.

use std::ops::Range;

use super::{Counts, decode_key, encode_key};
use crate::base::bytes::{Decoded, Reader, Writer, ensure};
use crate::format::node::{MAX_KEY_BYTES, Overflow};
use crate::format::{Intended, SLOT_BYTES};

const DELETED: u16 = 0;
const LONG: u16 = 1;
/// The tag of a short value is this plus the value's length.
const SHORT: u16 = 2;
/// The most bytes that an item's three numbers take: the key's shared and remaining lengths, and the tag.
const ITEM_HEADER_BYTES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Deleted,
    Short(&'a [u8]),
    Long(Overflow),
}

impl Value<'_> {
    pub(super) fn len(self) -> u64 {
        match self {
            Self::Deleted => 0,
            Self::Short(bytes) => bytes.len() as u64,
            Self::Long(overflow) => overflow.len.into(),
        }
    }

    pub fn overflow(self) -> Option<Overflow> {
        if let Self::Long(overflow) = self { Some(overflow) } else { None }
    }
}

impl<'a> From<&'a Intended> for Value<'a> {
    fn from(value: &'a Intended) -> Self {
        match value {
            Intended::Absent => Self::Deleted,
            Intended::Short(bytes) => Self::Short(bytes),
            Intended::Long(overflow) => Self::Long(*overflow),
        }
    }
}

/// A block in memory, where keys are whole and share no prefixes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Block {
    bytes: Vec<u8>,
    items: Vec<Item>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Item {
    key: u16,
    value: u16,
    end: u16,
    tag: u16,
}

impl Block {
    /// The largest block, before compression and with whole keys.
    pub const MAX_BYTES: usize = 4 * SLOT_BYTES;
    pub const MAX_ITEMS: usize = 1024;
    /// A key and value of up to this many bytes fit a slot even if they do not compress.
    pub const MAX_ITEM_BYTES: usize = SLOT_BYTES - ITEM_HEADER_BYTES;

    /// An empty block, with room for `items` items that are stored in about `bytes` bytes.
    pub fn with_capacity(bytes: usize, items: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes.min(Self::MAX_BYTES) * 9 / 8), items: Vec::with_capacity(items) }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn key(&self, index: usize) -> &[u8] {
        self.key_of(&self.items[index])
    }

    fn key_of(&self, item: &Item) -> &[u8] {
        &self.bytes[item.key.into()..item.value.into()]
    }

    fn stored_value(&self, index: usize) -> &[u8] {
        &self.bytes[self.items[index].value.into()..self.items[index].end.into()]
    }

    pub fn value(&self, index: usize) -> Value<'_> {
        match self.items[index].tag {
            DELETED => Value::Deleted,
            LONG => Value::Long(
                Overflow::decode(self.stored_value(index)).expect("an item is checked when it enters a block"),
            ),
            _ => Value::Short(self.stored_value(index)),
        }
    }

    pub fn counts(&self, items: Range<usize>) -> Counts {
        let mut counts = Counts::default();
        items.for_each(|index| counts += Counts::of(self.key(index), self.value(index)));
        counts
    }

    /// How many of the block's keys are below `key`.
    pub fn place(&self, key: &[u8]) -> usize {
        self.items.partition_point(|item| self.key_of(item) < key)
    }

    /// How near the block's first `items` items come to the limits of a block, which are at 1.
    pub fn load(&self, items: usize) -> f64 {
        let bytes = usize::from(self.items[items - 1].end) + items * ITEM_HEADER_BYTES;
        (bytes as f64 / Self::MAX_BYTES as f64).max(items as f64 / Self::MAX_ITEMS as f64)
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.items.capacity() * size_of::<Item>()
    }

    /// Adds an item whose key is above all others. The block must be within its limits before the call.
    pub fn push(&mut self, key: &[u8], value: Value) {
        let start = self.bytes.len() as u16;
        self.bytes.bytes(key);
        let (tag, _) = match value {
            Value::Deleted => (DELETED, &mut self.bytes),
            Value::Short(bytes) => (SHORT + bytes.len() as u16, self.bytes.bytes(bytes)),
            Value::Long(overflow) => (LONG, self.bytes.bytes(&overflow.encode())),
        };
        self.items.push(Item { key: start, value: start + key.len() as u16, end: self.bytes.len() as u16, tag });
    }

    /// Appends the item at `index` to `out`, which has the encoding of the items before it.
    pub fn encode_item(&self, index: usize, out: &mut Vec<u8>) {
        let before = index.checked_sub(1).map_or(&[][..], |index| self.key(index));
        encode_key(before, self.key(index), out).varint(self.items[index].tag.into()).bytes(self.stored_value(index));
    }

    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        let mut block = Self::with_capacity(bytes.len(), 32);
        let (mut from, mut key) = (Reader(bytes), Vec::new());
        while block.is_empty() || !from.0.is_empty() {
            let order = decode_key(&mut key, MAX_KEY_BYTES, &mut from)?;
            ensure(order.is_gt() || block.is_empty(), "its keys are out of order")?;
            let tag = from.varint()?;
            ensure(tag <= u64::from(SHORT) + (Self::MAX_ITEM_BYTES - key.len()) as u64, "an item is too long")?;
            let value = match tag as u16 {
                DELETED => Value::Deleted,
                LONG => Value::Long(Overflow::decode(from.bytes(12)?)?),
                tag => Value::Short(from.bytes((tag - SHORT).into())?),
            };
            block.push(&key, value);
            ensure(block.load(block.len()) <= 1.0, "a block is too long")?;
        }
        Ok(block)
    }
}
