//! A piece of a zone's reverse map: the pages that were written to it, in the order of writing.
//!
//! Each id and number is stored as its difference from the one before, so that runs compress to almost nothing.

use std::num::NonZeroU32;

use super::{Lie, Location, PageId, SLOT_BYTES};
use crate::base::bytes::{Decoded, Reader, Writer};

pub const ITEM_BYTES: usize = 12;

/// The most items in one page.
pub const CAPACITY: usize = SLOT_BYTES / ITEM_BYTES;

/// Where a page lies in its zone: its slot, and one of two points in the slot that it covers. No two pages have the same
/// spot, and a small page may have none. The slot stands above the lowest byte, which is 1 or 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spot(NonZeroU32);

impl Spot {
    /// The first page of a slot covers its start, and the second of two nearly always covers the other point.
    const POINTS: [usize; 2] = [0, SLOT_BYTES / 4 * 3];
    /// Packed pages start anywhere, so their points are evenly spaced, and go on in the next slot. In a slot they
    /// follow all other pages. So one of those that covers the second point leaves none for a packed page.
    const PACKED_POINTS: [usize; 3] = [0, SLOT_BYTES / 2, SLOT_BYTES];

    /// The spot of a page whose slot lies at `offset` in its zone.
    pub fn of(location: Location, offset: u32) -> Option<Self> {
        let points: &[_] = if location.lie() == Lie::Packed { &Self::PACKED_POINTS } else { &Self::POINTS };
        let point = points.iter().position(|point| location.within().contains(point))? as u32;
        NonZeroU32::new((offset + point / 2) << 8 | (point % 2 + 1)).map(Self)
    }

    pub fn slot(self) -> u32 {
        self.0.get() >> 8
    }

    /// Which of the slot's points the page covers, counted from 0.
    pub fn point(self) -> usize {
        usize::from(self.0.get() as u8) - 1
    }
}

/// A page that was mapped into a zone.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Content {
    pub id: PageId,
    /// The time of the page's stamp, whose lowest byte is 0. A summary page stores the spot instead, if it is known.
    pub time: u32,
    /// The page's spot, if it is known. A checkpoint does not keep it.
    pub spot: Option<Spot>,
}

/// Spots are left out, so that a ledger equals what a checkpoint has of it.
impl PartialEq for Content {
    fn eq(&self, other: &Self) -> bool {
        (self.id, self.time) == (other.id, other.time)
    }
}

fn encode_items(items: impl Iterator<Item = (PageId, u32)>, out: &mut Vec<u8>) {
    let mut last = (PageId(0), 0);
    for (id, number) in items {
        out.u64(id.0.wrapping_sub(last.0.0)).u32(number.wrapping_sub(last.1));
        last = (id, number);
    }
}

/// Encodes a summary page.
pub fn encode(contents: &[Content], out: &mut Vec<u8>) {
    encode_items(
        contents.iter().map(|content| (content.id, content.spot.map_or(content.time, |spot| spot.0.get()))),
        out,
    );
}

pub fn decode(bytes: &[u8]) -> Decoded<Vec<Content>> {
    let mut last = (PageId(0), 0u32);
    let next = |item| {
        let mut from = Reader(item);
        last = (PageId::checked(last.0.0.wrapping_add(from.u64()?))?, last.1.wrapping_add(from.u32()?));
        let spot = NonZeroU32::new(last.1).filter(|bits| matches!(bits.get() as u8, 1 | 2)).map(Spot);
        Ok(Content { id: last.0, time: if spot.is_some() { 0 } else { last.1 }, spot })
    };
    bytes.chunks(ITEM_BYTES).map(next).collect()
}

/// Encodes the contents that a ledger has.
pub(super) fn encode_counted(contents: &[Content], out: &mut Vec<u8>) {
    out.count(contents.len() * ITEM_BYTES);
    encode_items(contents.iter().map(|content| (content.id, content.time)), out);
}

pub(super) fn decode_counted(from: &mut Reader) -> Decoded<Vec<Content>> {
    let len = from.u32()?;
    decode(from.bytes(len as usize)?)
}
