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
/// codec (2), mirrored (1), two zero bits, and the kind of entry (2), which is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location(NonZeroU64);

impl Location {
    /// Pages start at multiples of this within their slot.
    pub const ALIGNMENT: usize = 8;
    /// The most slots on a drive: 256 TiB.
    pub const MAX_SLOTS: u64 = 1 << 36;
    const DIRECT: u64 = 0b0100;

    pub fn new(slot: Slot, within: Range<usize>, codec: Compression, mirrored: bool) -> Self {
        assert!(slot.0 < Self::MAX_SLOTS && within.start.is_multiple_of(Self::ALIGNMENT));
        assert!(!within.is_empty() && within.end <= SLOT_BYTES);
        let codec: u64 = match codec {
            Compression::None => 0,
            Compression::Lz4 => 1,
            Compression::Zstd => 2,
        };
        let place = slot.0 | ((within.start / Self::ALIGNMENT) as u64) << 36 | (within.len() as u64 - 1) << 45;
        let bits = place | codec << 57 | u64::from(mirrored) << 59 | Self::DIRECT << 60;
        Self(NonZeroU64::new(bits).expect("the kind is not zero"))
    }

    #[inline]
    fn field(self, shift: u32, bits: u32) -> u64 {
        self.0.get() >> shift & ((1 << bits) - 1)
    }

    pub fn slot(self) -> Slot {
        Slot(self.field(0, 36))
    }

    /// The page's bytes within its slot.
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

    /// Whether the next slot is a copy of this one.
    pub fn mirrored(self) -> bool {
        self.field(59, 1) == 1
    }

    pub fn copies(self) -> u32 {
        1 + u32::from(self.mirrored())
    }

    pub fn stored_bytes(self) -> u64 {
        self.within().len() as u64 * u64::from(self.copies())
    }

    pub fn charge(self) -> u64 {
        Self::charge_for(self.within().len(), self.mirrored())
    }

    /// The *charge* of a page of `len` stored bytes: the room that the page is counted as. Packing pages of like size
    /// together needs no more than their charge, and a small page also pays for its entries in map, log and summary. So
    /// a zone whose pages are charged less than it holds can always be cleaned at a profit.
    pub fn charge_for(len: usize, mirrored: bool) -> u64 {
        let share = SLOT_BYTES / (SLOT_BYTES / len.next_multiple_of(Self::ALIGNMENT));
        let with_bookkeeping = (len + len / 4 + 96).min(SLOT_BYTES / 4);
        (share.max(with_bookkeeping) as u64) << u32::from(mirrored)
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
        ensure(location.field(60, 4) == Self::DIRECT, "a map entry is of no known kind")?;
        ensure(location.field(57, 2) < 3, "a page has no known codec")?;
        ensure(location.within().end <= SLOT_BYTES, "a page crosses its slot")?;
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
