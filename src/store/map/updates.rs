//! The buffered updates of the map: changes that are in the log, and that no stored page has yet. Nothing here does
//! I/O.
//!
//! An update takes 18 bytes where its page would take 4 KiB, so a little memory lets many share one write of the page.
//! Updates are kept and flushed by [`Region`]. A cached page keeps its own changes until it is dropped or flushed, and
//! its region only knows that it has some.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::page::Places;
use super::pending::Pending;
use crate::base::arena::Arena;
use crate::format::delta::{self, PAGE_BITS, Region, Update};
use crate::format::{Lsn, PageId, Target};

/// How many regions are looked at for one choice: in turn, and from the oldest on.
const SWEEP: usize = 256;
const OLDEST: usize = 8;
/// A batch of regions ends when it has this many regions, pages or updates.
const BATCH_REGIONS: usize = 64;
const BATCH_PAGES: usize = 256;
const BATCH_UPDATES: usize = 2048;
/// The map pages of summaries are small, and about this many of them share a slot.
const SMALL_PAGES: f32 = 16.0;

/// How much flushing a region is worth, now that the log stands at `head`. A region that gathers updates fast is best
/// left to gather more of them than a slow one, so the score is memory times age, for each page that would be written.
fn score(region: Region, pending: &Pending, head: Lsn) -> f32 {
    let pages = pending.pages.len() as f32 / if region.id(0).is_of_summaries() { SMALL_PAGES } else { 1.0 };
    let freed = (pending.own_weight() + pending.len() * Update::BYTES).saturating_sub(pending.carried_weight() / 2);
    freed as f32 * (head.0 - pending.since.0 + 1) as f32 / pages
}

#[derive(Default)]
pub struct Updates {
    regions: BTreeMap<Region, Pending>,
    /// The updates that are being flushed, which are older than those in `regions`.
    taken: BTreeMap<Region, Pending>,
    /// The regions that are not being flushed, by their `since`.
    by_age: BTreeSet<(Lsn, Region)>,
    cursor: Region,
    arena: Arena,
    /// The sums of the regions' [`Pending::own_weight`] and [`Pending::carried_weight`].
    own_weight: usize,
    carried_weight: usize,
    /// How many changes the cached pages keep.
    pub in_cache: usize,
}

impl Updates {
    /// Changes a region's updates, and keeps the totals right. A new region has its updates from `at` on.
    fn change(&mut self, region: Region, at: Option<Lsn>, change: impl FnOnce(&mut Pending, &mut Arena)) {
        let pending = self.regions.entry(region).or_insert_with(|| {
            let new = Pending::new(at.expect("a cached page's first change is noted in its region"), &mut self.arena);
            self.by_age.insert((new.since, region));
            self.own_weight += new.own_weight();
            new
        });
        let before = (pending.own_weight(), pending.carried_weight());
        change(pending, &mut self.arena);
        self.own_weight = self.own_weight + pending.own_weight() - before.0;
        self.carried_weight = self.carried_weight + pending.carried_weight() - before.1;
    }

    fn forget(&mut self, pending: Pending) {
        self.own_weight -= pending.own_weight();
        self.carried_weight -= pending.carried_weight();
        pending.free(&mut self.arena);
    }

    /// Buffers the change that the record at `at` makes to an id whose map page is not cached.
    pub fn set(&mut self, id: PageId, target: Option<Target>, at: Lsn) {
        let (region, index) = Region::of(id);
        self.change(region, Some(at), |pending, arena| pending.set(Update::new(index, target), arena));
    }

    /// Notes that the record at `at` makes the first change to a cached page.
    pub fn note_changed(&mut self, page: PageId, at: Lsn) {
        let (region, page) = Region::of_holder(page);
        self.change(region, Some(at), |pending, _| _ = pending.pages.insert(page));
    }

    /// Takes over the changes that a cached page has kept.
    pub fn take_over(&mut self, page: PageId, changes: impl Iterator<Item = (u8, Option<Target>)>) {
        let ((region, page), mut count) = (Region::of_holder(page), 0);
        self.change(region, None, |pending, arena| {
            for (place, target) in changes {
                pending.set(Update::new(u16::from_be_bytes([page, place]), target), arena);
                count += 1;
            }
        });
        self.in_cache -= count;
    }

    /// Notes how many of a region's updates a flush has failed to write.
    pub fn note_carried(&mut self, region: Region, count: usize) {
        self.change(region, None, |pending, _| pending.carried = count);
    }

    /// A region's updates, the newer first.
    fn layers(&self, region: Region) -> impl DoubleEndedIterator<Item = &Pending> {
        self.regions.get(&region).into_iter().chain(self.taken.get(&region))
    }

    /// What is buffered for an id. A cached page may have a newer change.
    pub fn get(&self, id: PageId) -> Option<Option<Target>> {
        let (region, index) = Region::of(id);
        self.layers(region).find_map(|pending| pending.within(index..=index, &self.arena).next()).map(Update::target)
    }

    /// What is buffered for a map page, the older first.
    pub fn of_page(&self, page: PageId) -> impl Iterator<Item = &Update> {
        let (region, index) = Region::of(page.child(0));
        self.layers(region)
            .rev()
            .flat_map(move |pending| pending.within(delta::neighbours(index, PAGE_BITS), &self.arena))
    }

    /// The places of an inner page beneath which there are unwritten changes. The pages there may never have been
    /// stored.
    pub fn beneath(&self, page: PageId) -> Places {
        let (mut places, mut first, mut last) = (Places::default(), page.child(0), page.child(u8::MAX));
        for depth in 1..page.level() {
            (first, last) = (first.child(0), last.child(u8::MAX));
            // The last of the root's children would seem to span the map's own pages.
            let last = if depth + 1 == page.level() { last.min(PageId::LAST) } else { last };
            for regions in [&self.regions, &self.taken] {
                let mut from = Region::of(first).0;
                while let Some((&region, pending)) = regions.range(from..).next().filter(|(next, _)| next.id(0) <= last)
                {
                    if depth == 1 {
                        places = places.with(pending.pages);
                        break;
                    }
                    let place = (region.id(0).0 - first.0) >> (8 * depth);
                    places.insert(place as u8);
                    from = Region::of(PageId(first.0 + ((place + 1) << (8 * depth)))).0;
                }
            }
        }
        places
    }

    /// The position of the oldest change that no stored page has.
    pub fn dirty_since(&self) -> Option<Lsn> {
        self.by_age
            .first()
            .map(|(since, _)| *since)
            .into_iter()
            .chain(self.taken.values().map(|taken| taken.since))
            .min()
    }

    pub fn weight(&self) -> usize {
        self.own_weight + self.arena.weight()
    }

    /// The weight without the updates that a flush has failed to write.
    pub fn movable_weight(&self) -> usize {
        self.weight().saturating_sub(self.carried_weight)
    }

    /// A batch of the regions that have had updates since before `before`, oldest first.
    pub fn oldest(&self, before: Lsn) -> Vec<Region> {
        self.batch(self.by_age.range(..(before, Region::default())).map(|(_, region)| *region))
    }

    /// A batch of the regions that should be flushed next to free memory, now that the log stands at `head`.
    pub fn choose(&mut self, head: Lsn) -> Vec<Region> {
        let in_turn = self.regions.range(self.cursor..).chain(self.regions.range(..self.cursor));
        let mut seen: Vec<_> = in_turn.take(SWEEP).map(|(region, _)| *region).collect();
        self.cursor = seen.last().copied().unwrap_or_default();
        seen.extend(self.by_age.iter().take(OLDEST).map(|(_, region)| *region));
        let mut scored: Vec<_> =
            seen.into_iter().map(|region| (score(region, &self.regions[&region], head), region)).collect();
        scored.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        scored.dedup();
        let least = scored.first().map_or(0.0, |(best, _)| best * 0.75);
        self.batch(scored.into_iter().take_while(|(score, _)| *score > least).map(|(_, region)| region))
    }

    fn batch(&self, regions: impl Iterator<Item = Region>) -> Vec<Region> {
        let (mut pages, mut updates) = (0, 0);
        let has_room = |region: &Region| {
            let (pending, had_room) = (&self.regions[region], pages < BATCH_PAGES && updates < BATCH_UPDATES);
            (pages, updates) = (pages + pending.pages.len(), updates + pending.len());
            had_room
        };
        regions.take(BATCH_REGIONS).take_while(has_room).collect()
    }

    /// The map pages of a region that have changes: those that are being flushed, if it is.
    pub fn changed_pages(&self, region: Region) -> impl Iterator<Item = PageId> + use<> {
        let oldest = self.layers(region).next_back().expect("the region has updates");
        oldest.pages.iter().map(move |page| region.holder(u16::from(page) << PAGE_BITS))
    }

    /// Begins to flush a region whose cached pages keep no changes.
    pub fn take(&mut self, region: Region) {
        let pending = self.regions.remove(&region).expect("a region is flushed for its updates");
        self.by_age.remove(&(pending.since, region));
        assert!(self.taken.insert(region, pending).is_none(), "two flushes run at once");
    }

    /// The updates within `indexes` of a region that is being flushed, in order.
    pub fn taken(&self, region: Region, indexes: RangeInclusive<u16>) -> impl Iterator<Item = Update> {
        self.taken[&region].within(indexes, &self.arena).copied()
    }

    /// Drops the updates that were taken, now that stored pages have them.
    pub fn flushed(&mut self) {
        std::mem::take(&mut self.taken).into_values().for_each(|pending| self.forget(pending));
    }

    /// For recovery: drops a map page's updates.
    pub fn remove_page(&mut self, page: PageId) {
        let (region, page) = Region::of_holder(page);
        if self.regions.contains_key(&region) {
            self.change(region, None, |pending, arena| pending.remove_page(page, arena));
            if self.regions[&region].pages.is_empty() {
                self.remove_region(region);
            }
        }
    }

    /// For recovery: drops a region's updates.
    pub fn remove_region(&mut self, region: Region) {
        if let Some(pending) = self.regions.remove(&region) {
            self.by_age.remove(&(pending.since, region));
            self.forget(pending);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Link, ObjectId, PageKind};

    fn block(index: u64) -> PageId {
        PageId::new(PageKind::Block, ObjectId(3), index)
    }

    #[test]
    fn the_newest_update_is_found_through_splits_and_flushes_and_takes_about_its_bytes() {
        let (mut updates, mut expected, mut rng) = (Updates::default(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for at in 1..=60_000 {
            let (id, target) = (block(rng.u64(..3 << 16)), rng.bool().then(|| Link::Shared(at).into()));
            updates.set(id, target, Lsn(at));
            expected.insert(id, target);
            if at == 50_000 {
                assert!(updates.weight() < expected.len() * 22, "{} for {}", updates.weight(), expected.len());
                updates.take(Region::of(block(0)).0);
            }
        }
        assert!((0..3 << 16).map(block).all(|id| updates.get(id) == expected.get(&id).copied()));
        assert_eq!(updates.dirty_since(), Some(Lsn(1)));
        updates.flushed();
        updates.remove_page(block(1 << 16 | 300).parent().unwrap().0);
        let is_left = |index: &u64| !(256..512).contains(&(index % (1 << 16)));
        assert!(
            (1 << 16..2 << 16)
                .all(|index| updates.get(block(index))
                    == expected.get(&block(index)).copied().filter(|_| is_left(&index)))
        );
        (0..3).for_each(|region| updates.remove_region(Region::of(block(region << 16)).0));
        assert_eq!((updates.weight(), updates.movable_weight(), updates.dirty_since()), (0, 0, None));
    }

    #[test]
    fn every_ancestor_of_a_change_knows_the_way_to_it_and_no_other() {
        let leaf = block(0x123_4567_89ab).parent().unwrap().0;
        for id in [block(0x123_4567_89ab), leaf, leaf.parent().unwrap().0, Region::of(block(0)).0.upper_delta()] {
            let mut updates = Updates::default();
            updates.set(id, None, Lsn(1));
            let mut page = id.parent().unwrap().0;
            assert!(updates.beneath(page).is_empty());
            while let Some((parent, place)) = page.parent() {
                assert_eq!(updates.beneath(parent).iter().collect::<Vec<_>>(), [place], "{parent} above {id}");
                page = parent;
            }
        }
    }
}
