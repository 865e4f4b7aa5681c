//! Addresses, ids and sequence numbers.

use std::fmt;

use crate::base::bytes::{Decoded, Reader, Writer, ensure};

/// The address of a slot on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u64);

impl Slot {
    pub fn plus(self, slots: u32) -> Self {
        Self(self.0 + u64::from(slots))
    }
}

/// A zone of one device. Zones 0 and 1 hold the anchor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ZoneId(pub u32);

/// Counts the cleaning units that one append point of a drive has filled. Zones written together share a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group(pub u32);

/// What a zone was opened as. The label stays valid until the zone is reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZoneLabel {
    pub id: ZoneId,
    pub stream: u8,
    /// The drive's append point: an FDP placement handle, and otherwise 0.
    pub handle: u8,
    pub group: Group,
}

impl ZoneLabel {
    pub(super) const BYTES: usize = 10;

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.u32(self.id.0).u8(self.stream).u8(self.handle).u32(self.group.0);
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        Ok(Self { id: ZoneId(from.u32()?), stream: from.u8()?, handle: from.u8()?, group: Group(from.u32()?) })
    }
}

/// A log sequence number: a position in a shard's log, as the uncompressed bytes of all records before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(pub u64);

/// Counts the times that the pool has been opened for writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub u16);

/// A table or volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub u16);

impl ObjectId {
    /// The table that names all others.
    pub const CATALOG: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PageKind {
    /// A node of a B-tree. Index 0 is the root.
    Node = 0,
    /// A piece of a value that is too long for its leaf.
    Overflow = 1,
    /// 4 KiB of a volume.
    Block = 2,
    /// A piece of a zone's reverse map.
    Summary = 3,
    /// A block of an LSM table's items.
    Items = 4,
    /// The bounds and filters of some blocks of an LSM table.
    Index = 6,
    /// A piece of an LSM table's list of runs.
    Manifest = 7,
    /// A page with several names, or the count of those names.
    Shared = 8,
    /// The name that a page's owner keeps for a remote reference. The referrer's shard stands in place of the object.
    Granted = 9,
    /// The id of a remote reference to another shard's page. Such an id is only ever scheduled to be freed, and never
    /// mapped.
    RemoteRef = 10,
    /// Updates that stand over some pages of the map.
    Delta = 11,
    /// A page of the map itself.
    Map = 15,
}

impl PageKind {
    /// The kinds of page that tables are made of.
    pub const OF_TABLES: [Self; 5] = [Self::Node, Self::Overflow, Self::Items, Self::Index, Self::Manifest];

    /// Whether pages of this kind belong to one table, volume or snapshot.
    pub fn is_of_objects(self) -> bool {
        self == Self::Block || Self::OF_TABLES.contains(&self)
    }

    /// Whether pages of this kind are the store's own bookkeeping.
    pub fn is_metadata(self) -> bool {
        matches!(self, Self::Map | Self::Delta | Self::Summary)
    }

    /// The most bytes that a page of this kind has before compression. After compression, no page has more than a slot.
    pub fn max_bytes(self) -> usize {
        if self == Self::Items { super::lsm::Block::MAX_BYTES } else { super::SLOT_BYTES }
    }
}

/// Names a page within one shard: 4 bits of kind, 16 of object and 44 of index. The map is a radix tree over these
/// 64 bits, and its own pages are named by their level and the bits that lead to them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(pub u64);

impl PageId {
    const INDEX_BITS: u32 = 44;
    const KIND_SHIFT: u32 = 60;
    const LEVEL_SHIFT: u32 = 56;
    const SUMMARY_PIECE_BITS: u32 = 20;

    /// One more than the highest index.
    pub const INDEXES: u64 = 1 << Self::INDEX_BITS;
    /// The most zones on a device, as a summary's index holds the zone.
    pub const MAX_ZONES: u32 = 1 << (Self::INDEX_BITS - Self::SUMMARY_PIECE_BITS);
    /// The most summary pages of a zone.
    pub const MAX_PIECES: u32 = (1 << Self::SUMMARY_PIECE_BITS) - 1;
    pub const ROOT_LEVEL: u32 = 8;
    pub const MAP_ROOT: Self = Self::map(Self::ROOT_LEVEL, 0);
    /// The first id of a delta page.
    pub const DELTAS: Self = Self((PageKind::Delta as u64) << Self::KIND_SHIFT);
    /// The highest id that is not of a page of the map.
    pub const LAST: Self = Self(((PageKind::Map as u64) << Self::KIND_SHIFT) - 1);

    pub fn new(kind: PageKind, object: ObjectId, index: u64) -> Self {
        assert!(index < Self::INDEXES && kind != PageKind::Map);
        Self((kind as u64) << Self::KIND_SHIFT | u64::from(object.0) << Self::INDEX_BITS | index)
    }

    pub fn summary(zone: ZoneId, piece: u32) -> Self {
        assert!(piece < 1 << Self::SUMMARY_PIECE_BITS);
        Self::new(PageKind::Summary, ObjectId(0), u64::from(zone.0) << Self::SUMMARY_PIECE_BITS | u64::from(piece))
    }

    pub fn remote_ref(number: u64) -> Self {
        Self::new(PageKind::RemoteRef, ObjectId(0), number)
    }

    const fn map(level: u32, path: u64) -> Self {
        Self((PageKind::Map as u64) << Self::KIND_SHIFT | (level as u64) << Self::LEVEL_SHIFT | path)
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        Self::checked(from.u64()?)
    }

    pub(super) fn checked(bits: u64) -> Decoded<Self> {
        let id = Self(bits);
        let valid = match bits >> Self::KIND_SHIFT {
            0..=4 | 6..=11 => true,
            15 => (1..=Self::ROOT_LEVEL).contains(&id.level()) && id.path() >> (64 - 8 * id.level()) == 0,
            _ => false,
        };
        ensure(valid, "a page id is of no known kind").map(|()| id)
    }

    pub fn kind(self) -> PageKind {
        match self.0 >> Self::KIND_SHIFT {
            0 => PageKind::Node,
            1 => PageKind::Overflow,
            2 => PageKind::Block,
            3 => PageKind::Summary,
            4 => PageKind::Items,
            6 => PageKind::Index,
            7 => PageKind::Manifest,
            8 => PageKind::Shared,
            9 => PageKind::Granted,
            10 => PageKind::RemoteRef,
            11 => PageKind::Delta,
            _ => PageKind::Map,
        }
    }

    pub fn object(self) -> ObjectId {
        ObjectId((self.0 >> Self::INDEX_BITS) as u16)
    }

    /// Whether the page belongs to `object`, which is a table, volume or snapshot other than the catalog.
    pub fn is_of(self, object: ObjectId) -> bool {
        self.object() == object && self.kind() < PageKind::Shared
    }

    /// The id with the same kind and index in another object.
    pub fn in_object(self, object: ObjectId) -> Self {
        Self::new(self.kind(), object, self.index())
    }

    pub fn index(self) -> u64 {
        self.0 & (Self::INDEXES - 1)
    }

    /// The id's *space*: the first id of the same kind and object, which stands for them all. The space of map pages is
    /// the root, and all delta pages are one space.
    pub fn space(self) -> Self {
        match self.kind() {
            PageKind::Map => Self::MAP_ROOT,
            PageKind::Delta => Self::DELTAS,
            _ => Self(self.0 - self.index()),
        }
    }

    /// The page's height in the map: 0 for pages that are not part of the map.
    pub fn level(self) -> u32 {
        if self.kind() == PageKind::Map { (self.0 >> Self::LEVEL_SHIFT) as u32 & 0xf } else { 0 }
    }

    fn path(self) -> u64 {
        if self.level() == 0 { self.0 } else { self.0 & ((1 << Self::LEVEL_SHIFT) - 1) }
    }

    /// The map page that holds this page's entry, and the entry's place in it.
    pub fn parent(self) -> Option<(Self, u8)> {
        (self != Self::MAP_ROOT).then(|| (Self::map(self.level() + 1, self.path() >> 8), self.path() as u8))
    }

    /// The page whose entry stands at `place` in this map page.
    pub fn child(self, place: u8) -> Self {
        let path = self.path() << 8 | u64::from(place);
        if self.level() == 1 { Self(path) } else { Self::map(self.level() - 1, path) }
    }

    /// Whether this page is of `kind`, or a page of `kind` may lie beneath it in the map.
    pub fn may_span(self, kind: PageKind) -> bool {
        let (first, last) = self.span();
        (first.0 >> Self::KIND_SHIFT..=last.0 >> Self::KIND_SHIFT).contains(&(kind as u64))
    }

    /// Whether this is a summary page, or a page of the map with only such pages beneath it.
    pub fn is_of_summaries(self) -> bool {
        self.span().0.kind() == PageKind::Summary && self.span().1.kind() == PageKind::Summary
    }

    /// The lowest and highest id at level 0 that lie beneath this page.
    pub fn span(self) -> (Self, Self) {
        let bits = 8 * self.level();
        let first = self.path().unbounded_shl(bits);
        (Self(first), Self(first | !u64::MAX.unbounded_shl(bits)))
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (object, index) = (self.object().0, self.index());
        match self.kind() {
            PageKind::Node => write!(f, "node {index} of table {object}"),
            PageKind::Overflow => write!(f, "overflow page {index} of table {object}"),
            PageKind::Block => write!(f, "block {index} of volume {object}"),
            PageKind::Summary => write!(f, "the summary of zone {}", index >> Self::SUMMARY_PIECE_BITS),
            PageKind::Items => write!(f, "block {index} of table {object}"),
            PageKind::Index => write!(f, "index page {index} of table {object}"),
            PageKind::Manifest => write!(f, "manifest page {index} of table {object}"),
            PageKind::Shared => write!(f, "shared block {}", index / 2),
            PageKind::Granted => write!(f, "reference {index} granted to shard {object}"),
            PageKind::RemoteRef => write!(f, "remote reference {index}"),
            PageKind::Delta => write!(f, "delta page {:#x} of the map", self.0 - Self::DELTAS.0),
            PageKind::Map => write!(f, "map page {:#x} of level {}", self.path(), self.level()),
        }
    }
}

/// Consecutive pages of one kind and object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRange {
    pub first: PageId,
    pub count: u64,
}

impl PageRange {
    pub fn end(self) -> PageId {
        PageId(self.first.0 + self.count)
    }

    pub fn ids(self) -> impl Iterator<Item = PageId> + Clone {
        (self.first.0..self.end().0).map(PageId)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.u64(self.first.0).u64(self.count);
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        let range = Self { first: PageId::decode(from)?, count: from.u64()? };
        let inside = range.first.level() == 0 && range.count <= PageId::INDEXES - range.first.index();
        ensure(inside, "a range of pages leaves its object").map(|()| range)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_lies_beneath_each_of_its_ancestors() {
        let page = PageId::new(PageKind::Block, ObjectId(513), 0x234_5678_9abc);
        let (mut child, mut levels) = (page, 0);
        while let Some((parent, place)) = child.parent() {
            assert_eq!(parent.child(place), child);
            assert_eq!(PageId::checked(parent.0), Ok(parent));
            assert!(parent.span().0 <= page && page <= parent.span().1);
            (child, levels) = (parent, levels + 1);
        }
        assert_eq!((child, levels), (PageId::MAP_ROOT, PageId::ROOT_LEVEL));
        assert_eq!(child.span(), (PageId(0), PageId(u64::MAX)));
    }
}
