//! Updates to the map that its pages do not have yet, as they stand in delta pages, in the log and in memory.
//!
//! A *region* is 65,536 neighbouring ids, whose entries fill 256 pages of the map. A region of users' pages may have an
//! upper delta page, and a lower one for each sixteenth of it. An entry is the first that is found in the upper delta
//! page, the lower one and the map page.

use std::ops::RangeInclusive;

use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Entry, PageId, PageKind, SLOT_BYTES, Target};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};

/// The most updates in a delta page.
pub const CAPACITY: usize = SLOT_BYTES / Update::BYTES;
/// The bits of an update's index that lie within one map page, and within one lower delta page.
pub const PAGE_BITS: u32 = 8;
pub const LOWER_BITS: u32 = 12;

/// A region, named by its first id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Region(u64);

impl Region {
    /// The region of an id, and the id's index in it.
    pub fn of(id: PageId) -> (Self, u16) {
        (Self(id.0 & !0xffff), id.0 as u16)
    }

    /// The region whose entries a map page has, and which of its pages that is.
    pub fn of_holder(page: PageId) -> (Self, u8) {
        let (region, index) = Self::of(page.child(0));
        (region, (index >> PAGE_BITS) as u8)
    }

    pub fn id(self, index: u16) -> PageId {
        PageId(self.0 | u64::from(index))
    }

    /// The map page that has the entry of this index.
    pub fn holder(self, index: u16) -> PageId {
        self.id(index).parent().expect("the map's root is in no region").0
    }

    /// Whether the region may have delta pages. Those of the map's own pages and of delta pages do not.
    pub fn takes_deltas(self) -> bool {
        self.id(0).kind() < PageKind::Delta
    }

    pub fn upper_delta(self) -> PageId {
        PageId(PageId::DELTAS.0 | 1 << 56 | self.0 >> 16)
    }

    pub fn lower_delta(self, index: u16) -> PageId {
        PageId(PageId::DELTAS.0 | self.id(index).0 >> LOWER_BITS)
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.u64(self.0);
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        let first = PageId::decode(from)?;
        let (region, index) = Self::of(first);
        ensure(index == 0 && first != PageId::MAP_ROOT, "a region of the map is out of range").map(|()| region)
    }
}

/// What the map is to have for one id of a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Update {
    index: U16,
    target: [u8; Entry::BYTES],
}

const _: () = assert!(size_of::<Update>() == Update::BYTES);

impl Update {
    pub const BYTES: usize = 18;

    pub fn new(index: u16, target: Option<Target>) -> Self {
        Self { index: index.into(), target: target.map_or([0; Entry::BYTES], |target| target.to_bytes(index as u8)) }
    }

    #[inline]
    pub fn index(&self) -> u16 {
        self.index.get()
    }

    pub fn target(&self) -> Option<Target> {
        Target::decode(&self.target, self.index() as u8).expect("an update is checked when it is decoded")
    }
}

/// The indexes that share all but their lowest `bits` with this one.
pub fn neighbours(index: u16, bits: u32) -> RangeInclusive<u16> {
    let within = ((1u32 << bits) - 1) as u16;
    index & !within..=index | within
}

/// The part of `updates`, which are in order, that lies within `indexes`.
pub fn within(updates: &[Update], indexes: RangeInclusive<u16>) -> &[Update] {
    let from = &updates[updates.partition_point(|update| update.index() < *indexes.start())..];
    &from[..from.partition_point(|update| update.index() <= *indexes.end())]
}

/// Encodes updates, which are in the order of their indexes.
pub fn encode(updates: &[Update]) -> &[u8] {
    assert!(updates.is_sorted_by(|a, b| a.index() < b.index()), "the decoder would refuse these updates");
    updates.as_bytes()
}

/// The updates in bytes that [`encode`] has given, and that have not left memory.
pub fn view(bytes: &[u8]) -> &[Update] {
    <[Update]>::ref_from_bytes(bytes).expect("the bytes are whole updates")
}

/// Decodes the updates that lie within `indexes`.
pub fn decode(bytes: &[u8], indexes: RangeInclusive<u16>) -> Decoded<&[Update]> {
    let all = <[Update]>::ref_from_bytes(bytes).map_err(|_| Malformed("it is no whole list of updates"))?;
    ensure(all.is_sorted_by(|a, b| a.index() < b.index()), "its updates are out of order")?;
    let wanted = within(all, indexes);
    wanted.iter().try_for_each(|update| Target::decode(&update.target, update.index() as u8).map(drop))?;
    Ok(wanted)
}

/// Decodes a record's updates of this region.
pub(super) fn decode_counted<'a>(region: Region, from: &mut Reader<'a>) -> Decoded<&'a [Update]> {
    let len = from.u32()?;
    let updates = decode(from.bytes(len as usize)?, 0..=u16::MAX)?;
    updates.iter().try_for_each(|update| PageId::checked(region.id(update.index()).0).map(drop))?;
    let has_link = updates.iter().any(|update| update.target().and_then(Target::link).is_some());
    ensure(region.id(0).level() == 0 || !has_link, "a link stands where none can").map(|()| updates)
}
