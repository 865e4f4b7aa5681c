//! Decides how far a region's updates sink when they are flushed: into its upper delta page, a lower one, or their own
//! map pages.
//!
//! A map page costs two slots however few updates it takes. A delta page costs as much, and takes the updates of 16 or
//! 256 map pages. So updates stay in a delta page until enough have gathered for a page beneath it, or until it is
//! full: then the largest groups sink first. Each delta page costs look-ups a further read, so a map that fits in memory
//! makes none.

use futures_util::future::join_all;

use super::{MapTuning, Pins};
use crate::base::error::Result;
use crate::format::delta::{self, LOWER_BITS, PAGE_BITS, Region, Update};
use crate::format::{PageId, SLOT_BYTES};
use crate::reactor::yield_now;
use crate::store::Store;

/// Planning yields after a group of this many updates.
const LARGE_GROUP: usize = 1024;

/// Where one region's updates go.
#[derive(Default)]
pub(super) struct Plan {
    /// The map pages that are to be written.
    pub pages: Vec<PageId>,
    /// What the old delta pages had for the groups that sink, in order.
    pub from_deltas: Vec<Update>,
    /// The delta pages that change, with all that they are to have.
    pub deltas: Vec<(PageId, Vec<Update>)>,
    /// The updates that belong in a lower delta page which cannot be read.
    pub unwritten: Vec<Update>,
    /// Whether the region has or gets any delta page, even one that does not change.
    pub has_deltas: bool,
    /// The pins on the delta pages' entries.
    pub _pins: Pins,
}

/// Cuts updates, which are in order, into the groups whose indexes differ only in their lowest `bits`.
fn groups(updates: &[Update], bits: u32) -> impl Iterator<Item = &[Update]> {
    updates.chunk_by(move |a, b| a.index() >> bits == b.index() >> bits)
}

/// Lays newer updates over older ones. All are in order.
pub(super) fn merge(older: &[Update], newer: &[Update]) -> Vec<Update> {
    let mut all = [newer, older].concat();
    all.sort_by_key(Update::index);
    all.dedup_by_key(|update| update.index());
    all
}

/// Splits updates into those that stay in a delta page, and those that sink. Each group goes one way as a whole.
fn split(all: &[Update], bits: u32, least_saved: usize, is_ripe: impl Fn(&[Update]) -> bool) -> [Vec<Update>; 2] {
    let mut staying: Vec<_> = groups(all, bits).filter(|group| !is_ripe(group)).collect();
    staying.sort_by_key(|group| group.len());
    let mut len = 0;
    staying.retain(|group| {
        len += group.len();
        len <= delta::CAPACITY
    });
    let stays = |update: &Update| {
        staying.len() >= least_saved && staying.iter().any(|group| group[0].index() >> bits == update.index() >> bits)
    };
    let mut ways = [Vec::new(), Vec::new()];
    groups(all, bits).for_each(|group| ways[usize::from(!stays(&group[0]))].extend(group));
    ways
}

impl Store {
    /// Plans the flush of a region whose updates have been taken, and reads the delta pages that it changes.
    pub(super) async fn plan_flush(&self, region: Region) -> Result<Plan> {
        let (is_paged, updates) = (self.map.is_paged(), &self.map.updates);
        if !region.takes_deltas() || !(is_paged || self.has_deltas()) {
            return Ok(Plan { pages: updates.borrow().changed_pages(region).collect(), ..Plan::default() });
        }
        let starts = (0..=u16::MAX).step_by(1 << LOWER_BITS);
        let ids: Vec<_> = starts.clone().map(|index| region.lower_delta(index)).chain([region.upper_delta()]).collect();
        let mut plan = Plan { _pins: self.pin(ids.iter().copied()).await?, ..Plan::default() };
        let parent = self.map_page(region.holder(0).parent().expect("a leaf of the map has a parent").0).await?;
        let read = async |id| self.read_delta(self.entry(id).map(|entry| (id, entry)), 0..=u16::MAX).await;

        let MapTuning { bytes_per_update, least_saved, .. } = self.map.tuning;
        let least_saved = if is_paged { least_saved } else { usize::MAX };
        // A page that has never been stored has no bytes, and so is always worth writing.
        let is_page_ripe = |updates: &[Update]| {
            let stored = parent.page().get((updates[0].index() >> PAGE_BITS) as u8).and_then(|target| target.page());
            updates.len() * bytes_per_update >= stored.map_or(0, |entry| entry.location.within().len())
        };
        let ripe = SLOT_BYTES.div_ceil(bytes_per_update);
        let is_lower_ripe = |updates: &[Update]| updates.len() >= ripe || groups(updates, PAGE_BITS).any(is_page_ripe);
        let lower = |index| delta::neighbours(index, LOWER_BITS);
        let taken = |index, most| updates.borrow().taken(region, lower(index)).take(most).collect::<Vec<_>>();

        // That a group is ripe shows in its first updates, so the others are not looked at yet.
        let upper = read(region.upper_delta()).await?;
        let first_updates: Vec<_> = starts.flat_map(|start| taken(start, ripe)).collect();
        let [staying, sinking] = split(&merge(&upper, &first_updates), LOWER_BITS, least_saved, is_lower_ripe);
        plan.deltas.extend((staying != upper).then_some((region.upper_delta(), staying)));
        let sinking: Vec<_> = groups(&sinking, LOWER_BITS).map(|group| group[0].index()).collect();
        let olds = join_all(sinking.iter().map(|&index| read(region.lower_delta(index)))).await;
        for (index, old) in sinking.into_iter().zip(olds) {
            let (from_upper, buffered) = (delta::within(&upper, lower(index)), taken(index, usize::MAX));
            let old = match old {
                Err(error) if error.is_media_error() => {
                    plan.unwritten.extend(merge(from_upper, &buffered));
                    continue;
                }
                old => old?,
            };
            let from_deltas = merge(&old, from_upper);
            let [staying, sinking] = split(&merge(&from_deltas, &buffered), PAGE_BITS, least_saved, is_page_ripe);
            plan.deltas.extend((staying != old).then_some((region.lower_delta(index), staying)));
            plan.pages.extend(groups(&sinking, PAGE_BITS).map(|group| region.holder(group[0].index())));
            plan.from_deltas.extend(from_deltas);
            if buffered.len() >= LARGE_GROUP {
                yield_now().await;
            }
        }
        plan.has_deltas = !plan.deltas.is_empty() || ids.iter().any(|&id| self.entry(id).is_some());
        Ok(plan)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each page, that many updates.
    fn updates(counts: &[u16]) -> Vec<Update> {
        let of_page = |(&count, page): (&u16, u16)| (0..count).map(move |place| Update::new(page << 8 | place, None));
        counts.iter().zip(0..).flat_map(of_page).collect()
    }

    #[test]
    fn the_largest_groups_sink_when_a_delta_page_is_full_and_all_when_it_would_save_little() {
        let lens =
            |counts: &[u16]| split(&updates(counts), PAGE_BITS, 3, |group| group.len() >= 100).map(|way| way.len());
        assert_eq!(lens(&[5, 100, 6, 7]), [18, 100]);
        assert_eq!(lens(&[5, 100, 6]), [0, 111]);
        assert_eq!(lens(&[60, 90, 70, 80]), [210, 90]);
    }
}
