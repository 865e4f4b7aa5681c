//! Marks on a zone's dead pages, so that cleaning need not ask a map that is not in memory about them.
//!
//! The marks are kept in memory only, and only while the map is paged and has room for them. A page without a mark is
//! looked up, so a mark that is missing costs a read and nothing else.

use super::Store;
use crate::format::summary::Spot;
use crate::format::{Location, Mapping, ZoneId};

/// What the allocator adds to each zone's marks.
const ALLOCATION_BYTES: usize = 16;

/// One bit for each [`Spot`] of a zone: first for the starts of all slots, and then for their other point. The second
/// half is added when it is first needed.
#[derive(Default)]
pub struct Marks(Box<[u64]>);

impl Marks {
    fn locate(spot: Spot, zone_slots: u32) -> (usize, u64) {
        let words = zone_slots.div_ceil(u64::BITS) as usize;
        (spot.point() * words + (spot.slot() / u64::BITS) as usize, 1 << (spot.slot() % u64::BITS))
    }

    fn weight_of(words: usize) -> usize {
        if words == 0 { 0 } else { words * size_of::<u64>() + ALLOCATION_BYTES }
    }

    pub fn weight(&self) -> usize {
        Self::weight_of(self.0.len())
    }
}

impl Store {
    /// Marks the pages that these mappings leave dead. A page that they only rename stays unmarked.
    pub(super) fn mark_dead(&self, mappings: &[Mapping]) {
        if self.map.has_marks() {
            mappings.iter().filter_map(|mapping| mapping.old).for_each(|old| self.mark(old, true));
            mappings.iter().filter_map(|mapping| mapping.new).for_each(|new| self.mark(new.location, false));
        }
    }

    fn mark(&self, location: Location, is_dead: bool) {
        let ((zone, offset), zone_slots) = (self.layout().locate(location.slot()), self.layout().zone_slots);
        let Some(spot) = Spot::of(location, offset) else { return };
        let mut adopted = self.adopted.borrow_mut();
        let marks = &mut adopted.get_mut(&zone).expect("a mapped page's zone is adopted").dead;
        let (word, bit) = Marks::locate(spot, zone_slots);
        if is_dead && word >= marks.0.len() {
            let words = (spot.point() + 1) * zone_slots.div_ceil(u64::BITS) as usize;
            if self.map.take_for_marks(Marks::weight_of(words) - marks.weight()) {
                marks.0 = marks.0.iter().copied().chain(std::iter::repeat_n(0, words - marks.0.len())).collect();
            }
        }
        if let Some(word) = marks.0.get_mut(word) {
            *word = if is_dead { *word | bit } else { *word & !bit };
        }
    }

    /// Whether the page at this spot of a zone is known to be dead.
    pub(super) fn is_marked_dead(&self, zone: ZoneId, spot: Spot) -> bool {
        let (word, bit) = Marks::locate(spot, self.layout().zone_slots);
        spot.slot() < self.layout().zone_slots
            && self.adopted.borrow()[&zone].dead.0.get(word).is_some_and(|word| word & bit != 0)
    }
}
