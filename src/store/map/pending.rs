//! One region's buffered updates: a sorted list in short parts, which lie in the arena that all regions share.

use std::ops::RangeInclusive;

use super::page::Places;
use crate::base::arena::{Arena, Handle};
use crate::format::Lsn;
use crate::format::delta::{self, PAGE_BITS, Update};

/// A part is cut in two when it has this many updates. Short parts are cheap to insert into, and fill the arena's blocks.
const PART_UPDATES: usize = 50;
/// The memory that a region takes besides its parts, with its places in the buffer's tables.
const REGION_BYTES: usize = 208;
/// The memory that a part takes outside the arena.
const PART_BYTES: usize = 12;

pub(super) struct Pending {
    /// The position from which the log has all the region's updates.
    pub since: Lsn,
    /// The pages that have updates, here or in the cache.
    pub pages: Places,
    /// Each part, with the lowest index that belongs in it. The first part's is 0.
    parts: Vec<(u16, Handle)>,
    len: usize,
    /// How many of the updates could not be written at the last flush.
    pub carried: usize,
}

impl Pending {
    pub fn new(since: Lsn, arena: &mut Arena) -> Self {
        Self { since, pages: Places::default(), parts: vec![(0, arena.insert(&[]))], len: 0, carried: 0 }
    }

    /// Gives the region's memory in the arena back.
    pub fn free(self, arena: &mut Arena) {
        self.parts.into_iter().for_each(|(_, part)| arena.remove(part));
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that the region takes outside the arena.
    pub fn own_weight(&self) -> usize {
        REGION_BYTES + self.parts.len() * PART_BYTES
    }

    /// About how much of the region's memory is for updates that its last flush could not write.
    pub fn carried_weight(&self) -> usize {
        if self.carried == 0 { 0 } else { 2 * (REGION_BYTES + self.carried * Update::BYTES) }
    }

    fn part_of(&self, index: u16) -> usize {
        self.parts.partition_point(|(lowest, _)| *lowest <= index) - 1
    }

    /// The updates within `indexes`, in order.
    pub fn within<'a>(&'a self, indexes: RangeInclusive<u16>, arena: &'a Arena) -> impl Iterator<Item = &'a Update> {
        let parts = &self.parts[self.part_of(*indexes.start())..=self.part_of(*indexes.end())];
        parts.iter().flat_map(move |(_, part)| delta::within(delta::view(arena.get(*part)), indexes.clone()))
    }

    pub fn set(&mut self, update: Update, arena: &mut Arena) {
        let number = self.part_of(update.index());
        let part = self.parts[number].1;
        let found = delta::view(arena.get(part)).binary_search_by_key(&update.index(), Update::index);
        let (start, end) = found.map_or_else(|place| (place, place), |place| (place, place + 1));
        arena.splice(part, start * Update::BYTES..end * Update::BYTES, delta::encode(&[update]));
        self.pages.insert((update.index() >> PAGE_BITS) as u8);
        self.len += usize::from(found.is_err());

        if let updates = delta::view(arena.get(part))
            && updates.len() == PART_UPDATES
        {
            let upper = updates[PART_UPDATES / 2..].to_vec();
            arena.splice(part, PART_UPDATES / 2 * Update::BYTES..PART_UPDATES * Update::BYTES, &[]);
            self.parts.insert(number + 1, (upper[0].index(), arena.insert(delta::encode(&upper))));
        }
    }

    pub fn remove_page(&mut self, page: u8, arena: &mut Arena) {
        let (first, last) = delta::neighbours(u16::from(page) << PAGE_BITS, PAGE_BITS).into_inner();
        for number in (self.part_of(first)..=self.part_of(last)).rev() {
            let (part, updates) = (self.parts[number].1, delta::view(arena.get(self.parts[number].1)));
            let start = updates.partition_point(|update| update.index() < first);
            let end = updates.partition_point(|update| update.index() <= last);
            self.len -= end - start;
            if end - start == updates.len() && number > 0 {
                arena.remove(self.parts.remove(number).1);
            } else {
                arena.splice(part, start * Update::BYTES..end * Update::BYTES, &[]);
            }
        }
        self.pages.remove(page);
    }
}
