//! Divides pages into loads, each of which goes to one lane in one append. Nothing here does I/O.

use std::ops::Range;

use super::pack::pack;
use crate::format::{Lie, SLOT_BYTES, Trailer};

/// A lane gets appends with trailers of its own only for this much. With less, it would mostly add padding.
const LEAST_LANE_BYTES: usize = 16 * SLOT_BYTES;

/// What dividing needs to know of a page.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub lane: u8,
    pub lie: Lie,
    pub len: usize,
}

pub(super) struct Load {
    pub lane: u8,
    /// How often each slot is written.
    pub copies: usize,
    /// Each page's index and its bytes within the load, in the order in which they lie.
    pub pages: Vec<(usize, Range<usize>)>,
    pub slots: usize,
    /// The slot that has room for a trailer at its end, if the load is to have one.
    pub trailer_slot: Option<usize>,
}

impl Load {
    /// Lays out some of `pages`, which are all mirrored or all not.
    fn new(lane: u8, members: &[usize], pages: &[Shape], run_slots: usize) -> Self {
        let (starts, slots) =
            pack(&members.iter().map(|&page| (pages[page].len, pages[page].lie)).collect::<Vec<_>>(), run_slots);
        let mut placed: Vec<_> =
            members.iter().zip(starts).map(|(&page, at)| (page, at..at + pages[page].len)).collect();
        placed.sort_unstable_by_key(|(_, bytes)| bytes.start);
        Self { lane, copies: pages[members[0]].lie.copies(), pages: placed, slots, trailer_slot: None }
    }

    /// The pages that have bytes in a slot.
    pub fn pages_in(&self, slot: usize) -> &[(usize, Range<usize>)] {
        let from = &self.pages[self.pages.partition_point(|(_, bytes)| bytes.end <= slot * SLOT_BYTES)..];
        &from[..from.partition_point(|(_, bytes)| bytes.start < (slot + 1) * SLOT_BYTES)]
    }

    /// Finds room for a trailer of so many blocks, if need be in a further slot.
    fn with_trailer(self, blocks: usize) -> Self {
        let end = |slot: usize| self.pages_in(slot).last().map_or(0, |(_, bytes)| bytes.end);
        let has_room = |&slot: &usize| end(slot) + Trailer::bytes_for(blocks) <= (slot + 1) * SLOT_BYTES;
        let slot = (0..self.slots).rfind(has_room).unwrap_or(self.slots);
        Self { slots: self.slots.max(slot + 1), trailer_slot: Some(slot), ..self }
    }

    /// Takes the last slot's pages out, if they lie within its first half.
    fn take_sparse_end(&mut self) -> Vec<usize> {
        let (last, start) = (self.pages_in(self.slots - 1), (self.slots - 1) * SLOT_BYTES);
        if !last.iter().all(|(_, bytes)| bytes.start >= start && bytes.end <= start + SLOT_BYTES / 2) {
            return Vec::new();
        }
        let kept = self.pages.len() - last.len();
        self.slots -= 1;
        self.pages.drain(kept..).map(|(page, _)| page).collect()
    }
}

/// Makes a load of each lane's pages. A slot that is no more than half full goes along with the next colder lane, so
/// that more lanes mean little more padding. Each run of `run_slots` is written with one command.
pub(super) fn loads(pages: &[Shape], run_slots: usize) -> Vec<Load> {
    let mut order: Vec<_> = (0..pages.len()).collect();
    let key = |&page: &usize| (pages[page].lie.copies(), pages[page].lane);
    order.sort_by_key(key);
    let (mut loads, mut members) = (Vec::new(), Vec::new());
    let mut runs = order.chunk_by(|a, b| key(a) == key(b)).peekable();
    while let Some(run) = runs.next() {
        members.extend(run);
        let mut load = Load::new(pages[run[0]].lane, &members, pages, run_slots);
        let has_colder = runs.peek().is_some_and(|next| key(&next[0]).0 == load.copies);
        members = if has_colder { load.take_sparse_end() } else { Vec::new() };
        loads.extend((load.slots > 0).then_some(load));
    }
    loads
}

/// Makes loads of at most `most_slots`, each with room for a trailer that names its pages. The first trailer also names
/// `zeros` further blocks. Lanes with few pages go together, to the lane of the middle one.
pub(super) fn loads_with_trailers(pages: &[Shape], mut zeros: usize, most_slots: usize) -> Vec<Load> {
    assert!(zeros < Trailer::MOST_BLOCKS && most_slots >= 2, "a page and its trailer must fit");
    let mut order: Vec<_> = (0..pages.len()).collect();
    order.sort_by_key(|&page| pages[page].lane);
    let is_enough = |some: &[usize]| some.iter().map(|&page| pages[page].len).sum::<usize>() >= LEAST_LANE_BYTES;
    let (mut loads, mut rest) = (Vec::new(), &order[..]);
    while !rest.is_empty() {
        let is_cut = |&at: &usize| {
            pages[rest[at - 1]].lane != pages[rest[at]].lane && is_enough(&rest[..at]) && is_enough(&rest[at..])
        };
        let mut together;
        (together, rest) = rest.split_at((1..rest.len()).find(is_cut).unwrap_or(rest.len()));
        let lane = pages[together[together.len() / 2]].lane;
        while !together.is_empty() {
            let ends = together.iter().scan(0, |end, &page| {
                *end += pages[page].len;
                Some(*end)
            });
            let most =
                ends.take(Trailer::MOST_BLOCKS - zeros).take_while(|&end| end <= most_slots * SLOT_BYTES).count();
            let mut tries = (1..=most)
                .rev()
                .map(|count| Load::new(lane, &together[..count], pages, most_slots).with_trailer(count + zeros));
            let load = tries.find(|load| load.slots <= most_slots).expect("one page and a trailer take two slots");
            (together, zeros) = (&together[load.pages.len()..], 0);
            loads.push(load);
        }
    }
    loads
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn any_pages(lies: &'static [Lie]) -> impl Strategy<Value = Vec<Shape>> {
        let page = (0..4u8, prop::sample::select(lies), 1..=SLOT_BYTES);
        prop::collection::vec(page.prop_map(|(lane, lie, len)| Shape { lane, lie, len }), 0..100)
    }

    #[test]
    fn lanes_add_no_padding_to_pages_that_pair_up() {
        let pages = [0, 0, 0, 1, 1, 2, 4, 4].map(|lane| Shape { lane, lie: Lie::Plain, len: 1700 });
        let loads: Vec<_> = loads(&pages, 32).iter().map(|load| (load.lane, load.slots)).collect();
        assert_eq!(loads, [(0, 1), (1, 1), (2, 1), (4, 1)]);
    }

    proptest! {
        #[test]
        fn each_trailer_fits_its_load_and_each_load_one_write(
            pages in any_pages(&[Lie::Plain, Lie::Packed]),
            mut zeros in 0..Trailer::MOST_BLOCKS,
            most_slots in 2..=32usize,
        ) {
            let mut seen = Vec::new();
            for load in loads_with_trailers(&pages, zeros, most_slots) {
                let end = (load.trailer_slot.unwrap() + 1) * SLOT_BYTES;
                let bytes = Trailer::bytes_for(load.pages.len() + std::mem::take(&mut zeros));
                prop_assert!(bytes <= SLOT_BYTES && end <= load.slots * SLOT_BYTES && load.slots <= most_slots);
                prop_assert!(load.pages.iter().all(|(_, page)| page.end <= end - bytes || page.start >= end));
                seen.extend(load.pages.iter().map(|(page, _)| *page));
            }
            seen.sort_unstable();
            prop_assert!(seen.into_iter().eq(0..pages.len()));
        }

        #[test]
        fn each_page_is_loaded_once_and_never_hotter(pages in any_pages(&[Lie::Plain, Lie::Mirrored, Lie::Packed])) {
            let mut seen = Vec::new();
            for load in loads(&pages, 32) {
                for (page, bytes) in load.pages {
                    prop_assert!(bytes.end <= load.slots * SLOT_BYTES);
                    prop_assert!(pages[page].lane <= load.lane && pages[page].lie.copies() == load.copies);
                    seen.push(page);
                }
            }
            seen.sort_unstable();
            prop_assert!(seen.into_iter().eq(0..pages.len()));
        }
    }
}
