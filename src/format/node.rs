//! A node of a B-tree, and the changes to it that the log records.
//!
//! A node is a header, the prefix that all its keys share, and its cells in key order with nothing between them.
//! No offsets are stored: they would not compress, and finding them at load also proves the node sound.

use super::{History, ObjectId, PageId, PageKind, PageRange, SLOT_BYTES};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};

/// A node's header has its level, a zero byte, cell count, prefix length, two zero bytes, first child, and history.
pub const HEADER_BYTES: usize = 16 + History::BYTES;
/// A cell's header has the key's length without the prefix, and the value's length, whose top bit is set if the value
/// points to overflow pages.
pub const CELL_HEADER_BYTES: usize = 4;
pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_VALUE_BYTES: usize = 16 << 20;
/// A cell takes at most half a node, so that a full node and one more cell can always be split in two.
pub const MAX_CELL_BYTES: usize = (SLOT_BYTES - HEADER_BYTES) / 2;
/// The most bytes of cells that may be buffered for one leaf.
pub const MAX_BUFFERED_BYTES: usize = SLOT_BYTES / 2;

const OVERFLOWS: u16 = 1 << 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The node's height in its tree, which is 0 for a leaf.
    pub level: u8,
    /// In an inner node, the child for the keys below its first cell. Each cell's value is the child from its key on.
    pub first_child: u64,
    /// The history is no part of the node's contents: changes to it are not logged.
    pub history: History,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    pub bytes: &'a [u8],
    /// Whether `bytes` are an [`Overflow`] and not the value itself.
    pub overflows: bool,
}

/// Where a long value lies: in the table's overflow pages from index `first` on, 4 KiB in each but the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow {
    pub first: u64,
    pub len: u32,
}

impl Overflow {
    pub fn pages(self) -> u64 {
        u64::from(self.len).div_ceil(SLOT_BYTES as u64)
    }

    pub fn range(self, table: ObjectId) -> PageRange {
        PageRange { first: PageId::new(PageKind::Overflow, table, self.first), count: self.pages() }
    }

    pub fn encode(self) -> Vec<u8> {
        let mut out = Vec::new();
        out.u64(self.first).u32(self.len);
        out
    }

    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        let mut from = Reader(bytes);
        let overflow = Self { first: from.u64()?, len: from.u32()? };
        let sound = (1..=MAX_VALUE_BYTES).contains(&(overflow.len as usize))
            && overflow.first <= PageId::INDEXES - overflow.pages();
        ensure(sound, "a long value is out of range").and(from.finish()).map(|()| overflow)
    }
}

pub fn decode_child(bytes: &[u8]) -> Decoded<u64> {
    let mut from = Reader(bytes);
    let child = from.u64()?;
    ensure((1..PageId::INDEXES).contains(&child), "a child is out of range").and(from.finish()).map(|()| child)
}

/// Starts a node. `cells` calls of [`encode_cell`] must follow.
pub fn encode_header(header: Header, prefix: &[u8], cells: usize, out: &mut Vec<u8>) {
    out.u8(header.level).u8(0).u16(cells as u16).u16(prefix.len() as u16).u16(0).u64(header.first_child);
    header.history.encode(out);
    out.bytes(prefix);
}

/// How many cells a node has if it is sound, and never more than its bytes could hold.
pub fn most_cells(node: &[u8]) -> usize {
    let claimed = Reader(node.get(2..).unwrap_or_default()).u16().unwrap_or(0);
    usize::from(claimed).min(node.len() / CELL_HEADER_BYTES)
}

/// Decodes a node's history, without a look at the rest of the node.
pub fn history(node: &[u8]) -> Decoded<History> {
    let mut from = Reader(node);
    from.bytes(HEADER_BYTES - History::BYTES)?;
    History::decode(&mut from)
}

/// Appends a cell. The key is given in two pieces, without the node's prefix.
pub fn encode_cell(key: [&[u8]; 2], value: Value, out: &mut Vec<u8>) {
    out.u16((key[0].len() + key[1].len()) as u16);
    out.u16(value.bytes.len() as u16 | if value.overflows { OVERFLOWS } else { 0 });
    out.bytes(key[0]).bytes(key[1]).bytes(value.bytes);
}

/// Takes one cell from the front of `bytes`.
pub fn decode_cell<'a>(bytes: &mut &'a [u8]) -> Decoded<(&'a [u8], Value<'a>)> {
    let mut from = Reader(bytes);
    let (key_len, value_len) = (from.u16()?, from.u16()?);
    let key = from.bytes(key_len.into())?;
    let value = Value { bytes: from.bytes((value_len & !OVERFLOWS).into())?, overflows: value_len & OVERFLOWS != 0 };
    *bytes = from.0;
    Ok((key, value))
}

/// Checks that a cell whose whole key has `key_len` bytes may stand in a node of this level.
pub fn check_cell(level: u8, key_len: usize, value: Value) -> Decoded<()> {
    let fits = key_len <= MAX_KEY_BYTES && CELL_HEADER_BYTES + key_len + value.bytes.len() <= MAX_CELL_BYTES;
    ensure(fits, "a cell is too long")?;
    match (level, value.overflows) {
        (0, false) => Ok(()),
        (0, true) => Overflow::decode(value.bytes).map(drop),
        (_, false) => decode_child(value.bytes).map(drop),
        (_, true) => Err(Malformed("an inner node holds a value")),
    }
}

/// Checks the cells of a leaf's buffered puts.
pub fn check_buffered(mut cells: &[u8]) -> Decoded<()> {
    while !cells.is_empty() {
        let (key, value) = decode_cell(&mut cells)?;
        ensure(!value.overflows, "a long value is buffered").and(check_cell(0, key.len(), value))?;
    }
    Ok(())
}

/// Checks a whole node, calling `cell` with the offset, key and value of each cell. Returns the header and the prefix's
/// length.
pub fn decode<'a>(node: &'a [u8], mut cell: impl FnMut(usize, &'a [u8], Value<'a>)) -> Decoded<(Header, usize)> {
    ensure(node.len() <= SLOT_BYTES, "a node is longer than a page")?;
    let mut from = Reader(node);
    let (level, _, cells, prefix_len, _) = (from.u8()?, from.u8()?, from.u16()?, from.u16()?, from.u16()?);
    let header = Header { level, first_child: from.u64()?, history: History::decode(&mut from)? };
    if level > 0 {
        decode_child(&header.first_child.to_le_bytes())?;
    }
    from.bytes(prefix_len.into())?;
    let mut last = None;
    for _ in 0..cells {
        let offset = node.len() - from.0.len();
        let (key, value) = decode_cell(&mut from.0)?;
        check_cell(level, usize::from(prefix_len) + key.len(), value)?;
        ensure(last.replace(key).is_none_or(|last| last < key), "its keys are out of order")?;
        cell(offset, key, value);
    }
    from.finish().map(|()| (header, prefix_len.into()))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Put(&'a [u8], Value<'a>),
    Remove(&'a [u8]),
    /// Removes this key and all above it.
    Truncate(&'a [u8]),
    /// Replaces the whole node, whatever it was.
    Image(&'a [u8]),
}

impl<'a> Change<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Put(key, value) => encode_cell([key, &[]], value, out.u8(1)),
            Self::Remove(key) => _ = out.u8(2).bytes(key),
            Self::Truncate(key) => _ = out.u8(3).bytes(key),
            Self::Image(node) => _ = out.u8(4).bytes(node),
        }
    }

    pub fn decode(bytes: &'a [u8]) -> Decoded<Self> {
        let mut from = Reader(bytes);
        match from.u8()? {
            1 => {
                let (key, value) = decode_cell(&mut from.0)?;
                from.finish().map(|()| Self::Put(key, value))
            }
            2 => Ok(Self::Remove(from.0)),
            3 => Ok(Self::Truncate(from.0)),
            4 => Ok(Self::Image(from.0)),
            _ => Err(Malformed("a change is of no known kind")),
        }
    }
}
