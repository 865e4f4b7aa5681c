//! A piece of a zone's reverse map: the content ids of pages that were written to it, in the order of writing.
//!
//! Each id and stamp is stored as its difference from the one before, so that runs compress to almost nothing.

use super::{PageId, SLOT_BYTES};
use crate::base::bytes::{Decoded, Reader, Writer};

const ITEM_BYTES: usize = 12;

/// The most content ids in one page.
pub const CAPACITY: usize = SLOT_BYTES / ITEM_BYTES;

/// The id that a page was first written under, and its stamp.
pub type ContentId = (PageId, u32);

pub fn encode(contents: &[ContentId], out: &mut Vec<u8>) {
    let mut last = (PageId(0), 0);
    for &(id, stamp) in contents {
        out.u64(id.0.wrapping_sub(last.0.0)).u32(stamp.wrapping_sub(last.1));
        last = (id, stamp);
    }
}

pub fn decode(bytes: &[u8]) -> Decoded<Vec<ContentId>> {
    let mut last = (PageId(0), 0u32);
    let next = |item| {
        let mut from = Reader(item);
        last = (PageId::checked(last.0.0.wrapping_add(from.u64()?))?, last.1.wrapping_add(from.u32()?));
        Ok(last)
    };
    bytes.chunks(ITEM_BYTES).map(next).collect()
}

pub(super) fn encode_counted(contents: &[ContentId], out: &mut Vec<u8>) {
    out.count(contents.len() * ITEM_BYTES);
    encode(contents, out);
}

pub(super) fn decode_counted(from: &mut Reader) -> Decoded<Vec<ContentId>> {
    let len = from.u32()?;
    decode(from.bytes(len as usize)?)
}
