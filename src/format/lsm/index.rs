//! An index page: all that must be known of some neighbouring blocks to pass over them unread.

use super::{Block, Counts, decode_key, encode_key, filter};
use crate::base::bytes::{Decoded, Reader, Writer, ensure};
use crate::format::node::MAX_KEY_BYTES;
use crate::format::{PageId, SLOT_BYTES};

/// The memory that the allocator takes for a fence beside its bytes.
const ALLOCATION_BYTES: usize = 16;

/// One block's number, its lowest and highest key, counts and filter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fence {
    bytes: Box<[u8]>,
    /// Where the highest key and the filter begin in `bytes`.
    starts: [u16; 2],
    pub block: u64,
    pub counts: Counts,
    /// How full the block is, in 255ths.
    pub fill: u8,
}

impl Fence {
    /// The fence for the first `items` items of `block`, which are stored as block `number`.
    pub fn of(number: u64, block: &Block, items: usize, fill: u8) -> Self {
        let filter = filter::build((0..items).map(|index| block.key(index)));
        Self::new(number, [block.key(0), block.key(items - 1), &filter], block.counts(0..items), fill)
    }

    fn new(block: u64, parts @ [first, last, _]: [&[u8]; 3], counts: Counts, fill: u8) -> Self {
        Self {
            bytes: parts.concat().into(),
            starts: [first.len() as u16, (first.len() + last.len()) as u16],
            block,
            counts,
            fill,
        }
    }

    pub fn first(&self) -> &[u8] {
        &self.bytes[..self.starts[0].into()]
    }

    pub fn last(&self) -> &[u8] {
        &self.bytes[self.starts[0].into()..self.starts[1].into()]
    }

    pub fn filter(&self) -> &[u8] {
        &self.bytes[self.starts[1].into()..]
    }

    fn heap_bytes(&self) -> usize {
        size_of::<Self>() + ALLOCATION_BYTES + self.bytes.len()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Index {
    fences: Vec<Fence>,
    heap_bytes: usize,
}

impl Index {
    /// Keys share their prefixes on the media only, so a page needs a limit in memory too.
    const MAX_HEAP_BYTES: usize = 4 * SLOT_BYTES;

    fn last_block(&self) -> u64 {
        self.fences.last().map_or(0, |fence| fence.block)
    }

    pub fn fences(&self) -> &[Fence] {
        &self.fences
    }

    /// The index page's highest key, or the empty key while the page has no fence.
    pub fn last(&self) -> &[u8] {
        self.fences.last().map_or(&[], Fence::last)
    }

    /// How many of the page's blocks lie wholly below `key`.
    pub fn place(&self, key: &[u8]) -> usize {
        self.fences.partition_point(|fence| fence.last() < key)
    }

    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes + (self.fences.capacity() - self.fences.len()) * size_of::<Fence>()
    }

    /// Adds a fence to the index and its encoding, or gives the fence back if the page is full. The first fence always
    /// fits.
    pub fn push(&mut self, fence: Fence, encoded: &mut Vec<u8>) -> Result<(), Fence> {
        let before = encoded.len();
        let step = fence.block.wrapping_sub(self.last_block()).cast_signed();
        encoded.varint((step << 1 ^ step >> 63).cast_unsigned());
        encode_key(fence.first(), fence.last(), encode_key(self.last(), fence.first(), encoded));
        fence.counts.encode(encoded).u8(fence.fill).varint(fence.filter().len() as u64).bytes(fence.filter());
        if encoded.len() > SLOT_BYTES || self.heap_bytes + fence.heap_bytes() > Self::MAX_HEAP_BYTES {
            encoded.truncate(before);
            return Err(fence);
        }
        self.heap_bytes += fence.heap_bytes();
        self.fences.push(fence);
        Ok(())
    }

    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        let (mut from, mut key) = (Reader(bytes), Vec::new());
        let mut index = Self::default();
        while index.fences.is_empty() || !from.0.is_empty() {
            let step = from.varint()?;
            let block = index.last_block().wrapping_add(step >> 1 ^ (step & 1).wrapping_neg());
            ensure(block < PageId::INDEXES, "a block is out of range")?;
            let follows = decode_key(&mut key, MAX_KEY_BYTES, &mut from)?.is_gt() || index.fences.is_empty();
            let first = key.clone();
            ensure(decode_key(&mut key, MAX_KEY_BYTES, &mut from)?.is_ge() && follows, "its keys are out of order")?;
            let (counts, fill, filter) = (Counts::decode(&mut from)?, from.u8()?, from.string(filter::MAX_BYTES)?);
            let fence = Fence::new(block, [&first, &key, filter], counts, fill);
            index.heap_bytes += fence.heap_bytes();
            ensure(index.heap_bytes <= Self::MAX_HEAP_BYTES && counts.items > 0, "a fence is impossible")?;
            index.fences.push(fence);
        }
        index.fences.shrink_to_fit();
        Ok(index)
    }
}
