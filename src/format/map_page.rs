//! A page of the map: 256 entries in a row, of which those after the last one in use are left out.

use super::{Entry, SLOT_BYTES, Target};
use crate::base::bytes::{Decoded, ensure};

/// Encodes a map page. `entries` must come in the order of their places.
pub fn encode(entries: impl Iterator<Item = (u8, Target)>, out: &mut Vec<u8>) {
    out.clear();
    for (place, target) in entries {
        out.resize(usize::from(place) * Entry::BYTES, 0);
        out.extend(target.to_bytes(place));
    }
}

pub fn decode(bytes: &[u8], mut found: impl FnMut(u8, Target)) -> Decoded<()> {
    let (entries, rest) = bytes.as_chunks();
    ensure(bytes.len() <= SLOT_BYTES && rest.is_empty(), "it is no whole list of entries")?;
    for (bytes, place) in entries.iter().zip(0..=u8::MAX) {
        if let Some(target) = Target::decode(bytes, place)? {
            found(place, target);
        }
    }
    Ok(())
}
