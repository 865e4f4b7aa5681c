//! A page of the map: 256 entries in a row, of which those after the last one in use are left out.

use super::bytes::{Decoded, Reader, ensure};
use super::{Entry, SLOT_BYTES};

/// `entries` come in the order of their places.
pub fn encode(entries: impl Iterator<Item = (u8, Entry)>, out: &mut Vec<u8>) {
    out.clear();
    for (place, entry) in entries {
        out.resize(usize::from(place) * Entry::BYTES, 0);
        Entry::encode(Some(entry), out);
    }
}

pub fn decode(bytes: &[u8], mut found: impl FnMut(u8, Entry)) -> Decoded<()> {
    ensure(bytes.len() <= SLOT_BYTES && bytes.len().is_multiple_of(Entry::BYTES), "it is no whole list of entries")?;
    for (bytes, place) in bytes.chunks(Entry::BYTES).zip(0..=u8::MAX) {
        if let Some(entry) = Entry::decode(&mut Reader(bytes))? {
            found(place, entry);
        }
    }
    Ok(())
}
