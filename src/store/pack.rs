//! Lays compressed pages into slots.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::format::{Lie, Location, SLOT_BYTES};

/// For pages of these lengths, the byte at which each starts, and how many slots they take.
///
/// Of those that must stay within a slot the larger go first, each into the fullest slot that has room, and those that
/// fill a slot keep their order. The packed ones follow in their order, end to end within each run of `run_slots`.
pub fn pack(pages: &[(usize, Lie)], run_slots: usize) -> (Vec<usize>, usize) {
    let run = run_slots * SLOT_BYTES;
    assert!(pages.iter().all(|(len, _)| (1..=SLOT_BYTES).contains(len)), "a page must fit one slot");
    let room_for = |page: usize| pages[page].0.next_multiple_of(Location::ALIGNMENT);
    let (packed, mut others): (Vec<_>, Vec<_>) = (0..pages.len()).partition(|&page| pages[page].1 == Lie::Packed);
    others.sort_by_key(|&page| Reverse(pages[page].0));
    let (mut starts, mut rooms, mut end) = (vec![0; pages.len()], BTreeSet::new(), 0usize);
    for page in others {
        let len = room_for(page);
        let fitting = rooms.range((len, 0)..).next().copied();
        let (room, slot) =
            fitting.and_then(|fitting| rooms.take(&fitting)).unwrap_or((SLOT_BYTES, end.div_ceil(SLOT_BYTES)));
        starts[page] = (slot + 1) * SLOT_BYTES - room;
        end = end.max(starts[page] + len);
        if room > len {
            rooms.insert((room - len, slot));
        }
    }
    for page in packed {
        let len = room_for(page);
        starts[page] = if end % run + len > run { end.next_multiple_of(run) } else { end };
        end = starts[page] + len;
    }
    (starts, end.div_ceil(SLOT_BYTES))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::options::Compression;
    use crate::format::Slot;
    use crate::format::summary::Spot;

    const RUN: usize = Location::RUN_SLOTS;

    fn any_pages() -> impl Strategy<Value = Vec<(usize, Lie)>> {
        prop::collection::vec((1..=SLOT_BYTES, prop::sample::select(&[Lie::Plain, Lie::Packed])), 0..300)
    }

    #[test]
    fn small_pages_fill_the_gaps_that_large_ones_leave() {
        let pages = [1000, 3000, 2048, 4096, 2048].map(|len| (len, Lie::Plain));
        assert_eq!(pack(&pages, RUN), (vec![4096 + 3000, 4096, 8192, 0, 8192 + 2048], 3));
    }

    #[test]
    fn four_packed_pages_of_three_quarters_take_three_slots() {
        assert_eq!(pack(&[(3072, Lie::Packed); 4], RUN), (vec![0, 3072, 6144, 9216], 3));
    }

    proptest! {
        #[test]
        fn pages_never_overlap_and_take_no_more_than_their_charge(pages in any_pages()) {
            let (starts, slots) = pack(&pages, RUN);
            let mut ranges: Vec<_> = starts.iter().zip(&pages).map(|(&at, &(len, lie))| (at, at + len, lie)).collect();
            ranges.sort_by_key(|range| range.0);
            for &(start, end, lie) in &ranges {
                let within = if lie == Lie::Packed { RUN * SLOT_BYTES } else { SLOT_BYTES };
                prop_assert!(start / within == (end - 1) / within && end <= slots * SLOT_BYTES);
            }
            prop_assert!(ranges.windows(2).all(|pair| pair[0].1 <= pair[1].0));
            let charge: u64 = pages.iter().map(|&(len, lie)| lie.charge(len)).sum();
            prop_assert!(slots as u64 <= charge.div_ceil(SLOT_BYTES as u64) + 1);
        }

        #[test]
        fn no_two_pages_have_the_same_spot(pages in any_pages()) {
            let spot = |(start, &(len, lie)): (usize, &(usize, Lie))| {
                let (slot, at) = (start / SLOT_BYTES, start % SLOT_BYTES);
                Spot::of(Location::new(Slot(slot as u64), at..at + len, Compression::None, lie), slot as u32)
            };
            let spots: Vec<_> = pack(&pages, RUN).0.into_iter().zip(&pages).filter_map(spot).collect();
            let distinct: BTreeSet<_> = spots.iter().map(|spot| (spot.slot(), spot.point())).collect();
            prop_assert_eq!(distinct.len(), spots.len());
        }
    }
}
