//! Writes the map's buffered updates, a batch of regions at a time.
//!
//! A flush writes from the bottom up: first the map pages, then the delta pages, and only then are the buffered updates
//! dropped. Whatever a crash leaves of that, the newer updates still stand over it. Updates whose pages cannot be read
//! are logged anew and stay in memory, so damage holds up no checkpoint, and a page that can be read again is whole.

use std::borrow::Cow;
use std::mem::ManuallyDrop;
use std::time::Duration;

use futures_util::future::join_all;

use super::memory::Pressure;
use super::sinking::merge;
use crate::base::error::Result;
use crate::format::delta::{self, PAGE_BITS, Region, Update};
use crate::format::{Lsn, PageId, Record, SLOT_BYTES};
use crate::reactor::{Permit, yield_now};
use crate::store::{BATCH_PAGES, Copies, Page, Store};
use crate::zones::{Cause, Class};

/// How many pages are compressed, or give up their changes, without yielding.
const STEP_PAGES: usize = 16;
/// Fewer pages give up their changes in one step if these come to so many.
const STEP_CHANGES: usize = 1024;
/// How long flushing rests when it could write nothing.
const AFTER_DAMAGE: Duration = Duration::from_millis(10);

impl Store {
    /// Flushes updates whenever they take too much memory, until the pool stops.
    pub async fn flush_map_continuously(&self) -> Result<()> {
        let (map, space) = (&self.map, self.space());
        map.has_writer.set(true);
        let mut of_users = space.written(Cause::User);
        loop {
            map.needs_flushing.until(|| map.pressure().is_some()).await;
            let turn = map.flushing.acquire(1).await;
            let regions = match map.pressure() {
                Some(Pressure::Memory) => map.updates.borrow_mut().choose(self.log.head()),
                Some(Pressure::Recovery) => map.updates.borrow().oldest(Lsn(u64::MAX)),
                None => continue,
            };
            let (pages, _turn) = self.flush_in_turn(turn, &regions).await?;
            match pages {
                0 => self.reactor.sleep(AFTER_DAMAGE).await,
                pages => map.note_written_for_memory(pages),
            }
            let have_waited = std::mem::replace(&mut of_users, space.written(Cause::User)) == of_users;
            map.note_starvation(have_waited && space.is_nearly_short());
        }
    }

    /// Flushes every update that is older than `target`. Returns how many pages that took.
    pub async fn flush_map_older(&self, target: Lsn) -> Result<usize> {
        let mut pages = 0;
        while self.map.dirty_since().is_some_and(|since| since < target) {
            let turn = self.map.flushing.acquire(1).await;
            let regions = self.map.updates.borrow().oldest(target);
            pages += self.flush_in_turn(turn, &regions).await?.0;
            if !self.space().is_nearly_short() {
                self.map.note_starvation(false);
            }
        }
        Ok(pages)
    }

    /// A flush that fails stops the pool, and never gives its turn back. Its updates are still taken, and another flush
    /// before the stop would drop them as if they had been written.
    async fn flush_in_turn<'a>(&self, turn: Permit<'a>, regions: &[Region]) -> Result<(usize, Permit<'a>)> {
        let turn = ManuallyDrop::new(turn);
        self.flush_regions(regions).await.map(|pages| (pages, ManuallyDrop::into_inner(turn)))
    }

    async fn flush_regions(&self, regions: &[Region]) -> Result<usize> {
        self.log.progress.until(|| self.log.has_buffer_room()).await;
        self.zones.wait_until(|| Class::Metadata.may_write(self.space())).await?;
        let as_of = self.take_regions(regions).await;
        let taken = |region, indexes| self.map.updates.borrow().taken(region, indexes).collect::<Vec<_>>();
        let plans = regions.iter().map(|&region| self.plan_flush(region));
        let plans = self.map.cache.without_uses(join_all(plans)).await;

        let (mut planned, mut unwritten) = (Vec::new(), Vec::new());
        for (&region, plan) in regions.iter().zip(plans) {
            match plan {
                Err(error) if error.is_media_error() => unwritten.push((region, taken(region, 0..=u16::MAX))),
                plan => planned.push((region, plan?)),
            }
        }
        let of_lost_deltas = planned.iter().filter(|(_, plan)| !plan.unwritten.is_empty());
        unwritten.extend(of_lost_deltas.map(|(region, plan)| (*region, plan.unwritten.clone())));
        // While an old delta page stands over a new map page, recovery still needs the buffered updates. So with delta
        // pages only the last record says that the regions are flushed, and otherwise each map page's says so.
        let has_deltas = planned.iter().any(|(_, plan)| plan.has_deltas);
        let pages: Vec<_> = planned.iter().flat_map(|(_, plan)| &plan.pages).copied().collect();
        for pages in pages.chunks(BATCH_PAGES) {
            for page in self.write_map_pages(pages, (!has_deltas).then_some(as_of)).await? {
                let (region, index) = Region::of(page.child(0));
                let (_, plan) = planned.iter().find(|(other, _)| *other == region).expect("the page is of a plan");
                let indexes = delta::neighbours(index, PAGE_BITS);
                unwritten
                    .push((region, merge(delta::within(&plan.from_deltas, indexes.clone()), &taken(region, indexes))));
            }
        }
        if !unwritten.is_empty() {
            self.drive().expect_readable().await?;
        }

        let deltas = planned.iter().flat_map(|(_, plan)| &plan.deltas);
        let images: Vec<_> = deltas.map(|(id, updates)| (*id, delta::encode(updates).to_vec())).collect();
        self.write_images(&images, None).await?;
        // Nothing waits from here on, so a delta page loses no update that is not carried in the same batch of the log.
        if has_deltas {
            #[cfg(test)]
            crate::base::marks::Mark::DeltasWritten.hit();
            self.record(&Record::MapFlushed { as_of, regions: Cow::Borrowed(regions) });
        }
        self.carry(unwritten);
        self.map.updates.borrow_mut().flushed();
        self.map.fit_cache();
        yield_now().await;
        Ok(pages.len() + images.len())
    }

    /// Begins to flush regions. Returns the position before which they have all changes.
    async fn take_regions(&self, regions: &[Region]) -> Lsn {
        #[cfg(test)]
        crate::base::marks::Mark::MapFlush.hit();
        let (cache, updates) = (&self.map.cache, &self.map.updates);
        let changed = || regions.iter().flat_map(|&region| updates.borrow().changed_pages(region)).collect::<Vec<_>>();
        let spill = |page| cache.peek(page).map(|frame| frame.annotate(|page| page.spill()));
        let (mut pages, mut changes) = (0, 0);
        for spilled in changed().into_iter().filter_map(spill) {
            (pages, changes) = (pages + 1, changes + spilled);
            if pages == STEP_PAGES || changes >= STEP_CHANGES {
                (pages, changes) = (0, 0);
                yield_now().await;
            }
        }
        // Pages may have changed again meanwhile.
        changed().into_iter().for_each(|page| _ = spill(page));
        regions.iter().for_each(|&region| updates.borrow_mut().take(region));
        self.log.head()
    }

    /// Writes map pages as they are now, and returns those that cannot be read.
    async fn write_map_pages(&self, pages: &[PageId], as_of: Option<Lsn>) -> Result<Vec<PageId>> {
        let (reachable, _pins) = self.pin_reachable(pages.to_vec()).await?;
        let image = async |id: PageId| {
            let mut bytes = Vec::with_capacity(SLOT_BYTES);
            self.map_page(id).await?.page().encode(id, &mut bytes);
            Ok((id, bytes))
        };
        let mut images = Vec::new();
        for image in self.map.cache.without_uses(join_all(reachable.into_iter().map(image))).await {
            match image as Result<_> {
                Err(error) if error.is_media_error() => {}
                image => images.push(image?),
            }
        }
        self.write_images(&images, as_of).await?;
        Ok(pages.iter().copied().filter(|&page| images.iter().all(|(id, _)| *id != page)).collect())
    }

    /// Stores pages whose entries are pinned, and unmaps those that have no bytes. Nothing waits after their record.
    async fn write_images(&self, images: &[(PageId, Vec<u8>)], as_of: Option<Lsn>) -> Result<()> {
        let (mut sealed, mut emptied) = (Vec::new(), Vec::new());
        for ((id, bytes), count) in images.iter().zip(1usize..) {
            if bytes.is_empty() {
                emptied.push((*id, None))
            } else {
                sealed.push(self.seal(*id, bytes, Copies::Two))
            }
            if count.is_multiple_of(STEP_PAGES) {
                yield_now().await;
            }
        }
        let placed = self.place(Class::Metadata, Cause::Metadata, &sealed).await?;
        self.map.count(0, placed.bytes());
        let stored = sealed.iter().zip(&placed.entries).map(|(page, entry)| (page.id, Some(*entry)));
        self.publish(&placed, as_of, stored.chain(emptied));
        Ok(())
    }

    /// Logs anew the updates that a flush could not write, each as it stands by now.
    fn carry(&self, mut unwritten: Vec<(Region, Vec<Update>)>) {
        unwritten.sort_by_key(|(region, _)| *region);
        for unwritten in unwritten.chunk_by(|a, b| a.0 == b.0) {
            #[cfg(test)]
            crate::base::marks::Mark::UpdatesCarried.hit();
            let region = unwritten[0].0;
            let current = |update: &Update| {
                self.map.peek(region.id(update.index())).map_or(*update, |target| Update::new(update.index(), target))
            };
            let mut updates: Vec<_> = unwritten.iter().flat_map(|(_, updates)| updates).map(current).collect();
            updates.sort_unstable_by_key(Update::index);
            let at = self.record(&Record::MapCarried { region, updates: &updates });
            updates.iter().for_each(|update| self.map.set(region.id(update.index()), update.target(), at));
            self.map.updates.borrow_mut().note_carried(region, updates.len());
        }
    }
}
