//! Trailers, by which an append of volume blocks names its own contents, and the frontier, which says where to look for
//! them.
//!
//! A trailer ends one slot of its append. It gives places relative to that append, as a ZNS drive tells only afterwards
//! where an append has landed.

use std::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Entry, Epoch, Lie, Location, Lsn, PageId, PageKind, SLOT_BYTES, ShardId, ZoneId};
use crate::base::bytes::{Decoded, Reader, Writer, ensure};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Footer {
    batch: U64,
    confirmed: U64,
    needs: U64,
    flushed: U64,
    epoch: U32,
    shard: U16,
    part: U16,
    parts: U16,
    blocks: u8,
    slot: u8,
    /// The pool's secret. No host knows it, so no host's data can pass for a trailer.
    secret: U64,
    /// The CRC-32 of the trailer up to here.
    checksum: U32,
}

const BLOCK_BYTES: usize = size_of::<u64>() + Entry::BYTES;
const _: () = assert!(size_of::<Footer>() == 56);

/// What all trailers of one batch of blocks say alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchId {
    pub epoch: Epoch,
    /// Batches are numbered from 0 in each epoch, those without trailers too.
    pub number: u64,
    /// How many batches were durable and mapped when this one was closed. One of those that is missing is damage,
    /// and no torn write.
    pub confirmed: u64,
    /// The trailer says nothing unless the log reaches this position.
    pub needs: Lsn,
    /// How far the log was durable when the batch was closed. A log that ends sooner is damaged.
    pub flushed: Lsn,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trailer {
    pub batch: BatchId,
    /// Which of the batch's appends this is, and how many there are.
    pub part: u16,
    pub parts: u16,
    /// The slot of the append that the trailer ends.
    pub slot: u8,
    /// Each block's new entry, whose slot counts from the start of the append, or none for zeros.
    pub blocks: Vec<(PageId, Option<Entry>)>,
}

impl Trailer {
    pub const MOST_BLOCKS: usize = (SLOT_BYTES - size_of::<Footer>()) / BLOCK_BYTES;

    pub fn bytes_for(blocks: usize) -> usize {
        blocks * BLOCK_BYTES + size_of::<Footer>()
    }

    /// How many slots the append has.
    pub fn slots(&self) -> u32 {
        let locations = self.blocks.iter().filter_map(|(_, entry)| Some(entry.as_ref()?.location));
        locations.map(|location| location.slot().0 as u32 + location.span()).fold(u32::from(self.slot) + 1, u32::max)
    }

    pub fn encode(&self, secret: u64, shard: ShardId) -> Vec<u8> {
        assert!(self.blocks.len() <= Self::MOST_BLOCKS, "a trailer must fit one slot");
        let mut out = Vec::with_capacity(Self::bytes_for(self.blocks.len()));
        self.blocks.iter().for_each(|(id, entry)| Entry::encode(*entry, out.u64(id.0)));
        let footer = Footer {
            batch: self.batch.number.into(),
            confirmed: self.batch.confirmed.into(),
            needs: self.batch.needs.0.into(),
            flushed: self.batch.flushed.0.into(),
            epoch: self.batch.epoch.0.into(),
            shard: shard.0.into(),
            part: self.part.into(),
            parts: self.parts.into(),
            blocks: self.blocks.len() as u8,
            slot: self.slot,
            secret: secret.into(),
            checksum: 0.into(),
        };
        out.bytes(&footer.as_bytes()[..size_of::<Footer>() - 4]);
        let checksum = crc32fast::hash(&out);
        out.u32(checksum);
        out
    }

    /// Decodes the end of a slot. Returns `None` for anything but an intact trailer of this pool and shard.
    pub fn decode(slot: &[u8], secret: u64, shard: ShardId) -> Option<Self> {
        let (_, footer) = Footer::ref_from_suffix(slot).ok()?;
        if (footer.secret.get(), footer.shard.get()) != (secret, shard.0) {
            return None;
        }
        let covered = &slot[slot.len().checked_sub(Self::bytes_for(footer.blocks.into()))?..slot.len() - 4];
        let (number, confirmed) = (footer.batch.get(), footer.confirmed.get());
        let is_sound = footer.checksum.get() == crc32fast::hash(covered)
            && confirmed <= number
            && footer.part.get() < footer.parts.get()
            && usize::from(footer.slot) < Location::RUN_SLOTS;
        let (needs, flushed) = (Lsn(footer.needs.get()), Lsn(footer.flushed.get()));
        let mut from = Reader(Some(covered).filter(|_| is_sound)?);
        Some(Self {
            batch: BatchId { epoch: Epoch(footer.epoch.get()), number, confirmed, needs, flushed },
            part: footer.part.get(),
            parts: footer.parts.get(),
            slot: footer.slot,
            blocks: (0..footer.blocks).map(|_| decode_block(&mut from)).collect::<Decoded<_>>().ok()?,
        })
    }
}

fn decode_block(from: &mut Reader) -> Decoded<(PageId, Option<Entry>)> {
    let (id, entry) = (PageId::decode(from)?, Entry::decode(from)?);
    let is_inside =
        |Entry { location, .. }| location.lie() != Lie::Mirrored && location.slot().0 < Location::RUN_SLOTS as u64;
    ensure(id.kind() == PageKind::Block && entry.is_none_or(is_inside), "a trailer names what no append has")?;
    Ok((id, entry))
}

/// Some slots of a zone, by their offsets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Window {
    pub zone: ZoneId,
    pub offsets: Range<u32>,
}

impl Window {
    pub const MOST_SLOTS: u32 = 1024;

    pub fn contains(&self, other: &Self) -> bool {
        self.zone == other.zone && self.offsets.start <= other.offsets.start && other.offsets.end <= self.offsets.end
    }
}

/// How far the log has the batches of an epoch, and where recovery looks for the trailers of later ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frontier {
    pub epoch: Epoch,
    /// The first batch that earlier records do not map.
    pub next: u64,
    pub windows: Vec<Window>,
}

impl Frontier {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.u32(self.epoch.0).u64(self.next).count(self.windows.len());
        for Window { zone, offsets } in &self.windows {
            out.u32(zone.0).u32(offsets.start).u32(offsets.end);
        }
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        let window = |from: &mut Reader| {
            let (zone, offsets) = (ZoneId(from.u32()?), from.u32()?..from.u32()?);
            ensure(offsets.len() <= Window::MOST_SLOTS as usize, "a window is too long")?;
            Ok(Window { zone, offsets })
        };
        Ok(Self { epoch: Epoch(from.u32()?), next: from.u64()?, windows: from.list(window)? })
    }
}
