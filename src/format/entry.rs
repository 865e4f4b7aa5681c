//! A map entry: where a page lies, and what its bytes must be.
//!
//! The checksum stands in the entry and not beside the page. So a page that fills its slot needs no header, and a
//! stale or misplaced slot fails just as a damaged one does.

use std::num::NonZeroU64;
use std::ops::Range;

use super::{PageId, SLOT_BYTES, ShardId, Slot};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};
use crate::base::options::Compression;

/// A place on the shard's data drive. From bit 0: slot (36), offset in units of 8 bytes (9), length less one (12),
/// codec (2), mirrored (1), packed (1), a zero bit, and the kind of entry (2), which is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location(NonZeroU64);

/// How a page lies in its slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    /// Within one slot.
    Plain,
    /// Within one slot, of which the next slot is a copy.
    Mirrored,
    /// End to end with its neighbours, so that it may reach into the next slot.
    Packed,
}

impl Lie {
    pub fn copies(self) -> usize {
        if self == Self::Mirrored { 2 } else { 1 }
    }

    /// The *charge* of a page of `len` stored bytes: the room that the page is counted as. Laying pages of like size
    /// together needs no more than their charge, and a small page also pays for its entries in map, log and summary. So
    /// a zone whose pages are charged less than it holds can always be cleaned at a profit.
    pub fn charge(self, len: usize) -> u64 {
        let share = match self {
            Self::Packed => len + len / Location::RUN_SLOTS + 32,
            _ => SLOT_BYTES / (SLOT_BYTES / len.next_multiple_of(Location::ALIGNMENT)),
        };
        let with_bookkeeping = (len + len / 4 + 96).min(SLOT_BYTES / 4);
        (share.max(with_bookkeeping) * self.copies()) as u64
    }
}

impl Location {
    /// Pages start at multiples of this within their slot.
    pub const ALIGNMENT: usize = 8;
    /// The most slots on a drive: 256 TiB.
    pub const MAX_SLOTS: u64 = 1 << 36;
    /// Packed pages are laid end to end in runs of so many slots, each of which is written with one command.
    pub const RUN_SLOTS: usize = 32;
    const DIRECT: u64 = 0b010;

    pub fn new(slot: Slot, within: Range<usize>, codec: Compression, lie: Lie) -> Self {
        assert!(slot.0 < Self::MAX_SLOTS && within.start.is_multiple_of(Self::ALIGNMENT));
        assert!(within.start < SLOT_BYTES && (1..=SLOT_BYTES).contains(&within.len()));
        assert!(within.end <= SLOT_BYTES || lie == Lie::Packed, "only a packed page may leave its slot");
        let codec: u64 = match codec {
            Compression::None => 0,
            Compression::Lz4 => 1,
            Compression::Zstd => 2,
        };
        let place = slot.0 | ((within.start / Self::ALIGNMENT) as u64) << 36 | (within.len() as u64 - 1) << 45;
        let bits = place | codec << 57 | (lie as u64) << 59 | Self::DIRECT << 61;
        Self(NonZeroU64::new(bits).expect("the kind is not zero"))
    }

    #[inline]
    fn field(self, shift: u32, bits: u32) -> u64 {
        self.0.get() >> shift & ((1 << bits) - 1)
    }

    pub fn slot(self) -> Slot {
        Slot(self.field(0, 36))
    }

    /// The same place in a slot that lies so many further on.
    pub fn shifted(self, by: Slot) -> Self {
        Self::new(Slot(self.slot().0 + by.0), self.within(), self.codec(), self.lie())
    }

    /// How many slots one copy of the page touches.
    pub fn span(self) -> u32 {
        1 + u32::from(self.within().end > SLOT_BYTES)
    }

    /// How many slots all copies of the page touch.
    pub fn slots(self) -> u32 {
        self.span() * self.copies()
    }

    /// The page's bytes, counted from the start of its slot.
    #[inline]
    pub fn within(self) -> Range<usize> {
        let start = self.field(36, 9) as usize * Self::ALIGNMENT;
        start..start + self.field(45, 12) as usize + 1
    }

    pub fn codec(self) -> Compression {
        match self.field(57, 2) {
            0 => Compression::None,
            1 => Compression::Lz4,
            _ => Compression::Zstd,
        }
    }

    pub fn lie(self) -> Lie {
        match self.field(59, 2) {
            0 => Lie::Plain,
            1 => Lie::Mirrored,
            _ => Lie::Packed,
        }
    }

    pub fn copies(self) -> u32 {
        self.lie().copies() as u32
    }

    pub fn stored_bytes(self) -> u64 {
        self.within().len() as u64 * u64::from(self.copies())
    }

    pub fn charge(self) -> u64 {
        self.lie().charge(self.within().len())
    }

    pub(super) fn encode(location: Option<Self>, out: &mut Vec<u8>) {
        out.u64(location.map_or(0, |location| location.0.get()));
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Option<Self>> {
        Self::from_bits(from.u64()?)
    }

    #[inline]
    fn from_bits(bits: u64) -> Decoded<Option<Self>> {
        let Some(location) = NonZeroU64::new(bits).map(Self) else { return Ok(None) };
        ensure(location.field(61, 3) == Self::DIRECT && location.field(59, 2) < 3, "a map entry is of no known kind")?;
        ensure(location.field(57, 2) < 3, "a page has no known codec")?;
        ensure(location.span() == 1 || location.lie() == Lie::Packed, "a page crosses its slot")?;
        Ok(Some(location))
    }
}

/// What identifies one version of a page, wherever it is moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    /// When the version was written, and how often its page is written: see [`super::stamp`]. The checksum covers only
    /// the time.
    pub stamp: u32,
    pub checksum: u32,
}

impl Seal {
    /// Seals a version. `stored` is the page after compression.
    pub fn new(secret: u64, shard: ShardId, id: PageId, stamp: u32, stored: &[u8]) -> Self {
        Self { stamp, checksum: crc32fast::hash(stored) ^ Self::identity(secret, shard, id, stamp) }
    }

    /// The seal of the same bytes under another id. Renaming needs no read, and a damaged page still fails its
    /// checksum.
    pub fn renamed(self, secret: u64, shard: ShardId, from: PageId, to: PageId) -> Self {
        let [from, to] = [from, to].map(|id| Self::identity(secret, shard, id, self.stamp));
        Self { checksum: self.checksum ^ from ^ to, ..self }
    }

    fn identity(secret: u64, shard: ShardId, id: PageId, stamp: u32) -> u32 {
        let mut identity = [0; 22];
        identity[..8].copy_from_slice(&secret.to_le_bytes());
        identity[8..10].copy_from_slice(&shard.0.to_le_bytes());
        identity[10..18].copy_from_slice(&id.0.to_le_bytes());
        identity[18..].copy_from_slice(&super::stamp::time(stamp).to_le_bytes());
        crc32fast::hash(&identity)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub location: Location,
    pub seal: Seal,
}

const _: () = assert!(size_of::<Option<Entry>>() == Entry::BYTES);

impl Entry {
    pub const BYTES: usize = 16;

    pub(super) fn encode(entry: Option<Self>, out: &mut Vec<u8>) {
        out.bytes(&entry.map_or([0; Self::BYTES], Self::to_bytes));
    }

    pub(super) fn to_bytes(self) -> [u8; Self::BYTES] {
        let Self { location: Location(location), seal: Seal { stamp, checksum } } = self;
        (u128::from(location.get()) | u128::from(stamp) << 64 | u128::from(checksum) << 96).to_le_bytes()
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Option<Self>> {
        Self::from_bytes(from.array()?)
    }

    #[inline]
    pub(super) fn from_bytes(bytes: [u8; Self::BYTES]) -> Decoded<Option<Self>> {
        let bits = u128::from_le_bytes(bytes);
        match (Location::from_bits(bits as u64)?, Seal { stamp: (bits >> 64) as u32, checksum: (bits >> 96) as u32 }) {
            (Some(location), seal) => Ok(Some(Self { location, seal })),
            (None, Seal { stamp: 0, checksum: 0 }) => Ok(None),
            (None, _) => Err(Malformed("an empty map entry has a checksum")),
        }
    }
}
