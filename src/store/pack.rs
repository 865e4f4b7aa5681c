//! Best-fit packing of compressed pages into slots, so that none crosses a slot's edge.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::format::{Location, SLOT_BYTES};

/// For pages of these lengths, each one's slot and offset, and how many slots they take. Larger pages go first, each
/// into the fullest slot that has room. Pages that fill a slot keep their order.
pub fn pack(lens: &[usize]) -> (Vec<(usize, usize)>, usize) {
    let mut order: Vec<_> = (0..lens.len()).collect();
    order.sort_by_key(|&page| Reverse(lens[page]));
    let mut places = vec![(0, 0); lens.len()];
    let mut rooms = BTreeSet::new();
    let mut slots = 0;
    for page in order {
        assert!((1..=SLOT_BYTES).contains(&lens[page]), "a page must fit one slot");
        let len = lens[page].next_multiple_of(Location::ALIGNMENT);
        let fitting = rooms.range((len, 0)..).next().copied();
        let (room, slot) = fitting.and_then(|fitting| rooms.take(&fitting)).unwrap_or_else(|| {
            slots += 1;
            (SLOT_BYTES, slots - 1)
        });
        places[page] = (slot, SLOT_BYTES - room);
        if room > len {
            rooms.insert((room - len, slot));
        }
    }
    (places, slots)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn small_pages_fill_the_gaps_that_large_ones_leave() {
        let (places, slots) = pack(&[1000, 3000, 2048, 4096, 2048]);
        assert_eq!((places, slots), (vec![(1, 3000), (1, 0), (2, 0), (0, 0), (2, 2048)], 3));
    }

    proptest! {
        #[test]
        fn pages_never_overlap_and_take_no_more_than_their_charge(lens in prop::collection::vec(1..=SLOT_BYTES, 0..300)) {
            let (places, slots) = pack(&lens);
            let mut ranges: Vec<_> = places.iter().zip(&lens).map(|(&(slot, at), len)| (slot, at, at + len)).collect();
            ranges.sort();
            prop_assert!(ranges.iter().all(|&(slot, _, end)| slot < slots && end <= SLOT_BYTES));
            prop_assert!(ranges.windows(2).all(|pair| pair[0].0 < pair[1].0 || pair[0].2 <= pair[1].1));
            let charge: u64 = lens.iter().map(|&len| Location::charge_for(len, false)).sum();
            prop_assert!(slots as u64 <= charge.div_ceil(SLOT_BYTES as u64) + 1);
        }
    }
}
