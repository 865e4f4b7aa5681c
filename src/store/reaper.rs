//! Scheduled frees: unmaps pages that belong to nothing any more, a little at a time.
//!
//! The ranges that are scheduled to be freed are in the ledger, so a crash leaks none. A long value is scheduled to be
//! freed while it is being written, and the commit that points to it cancels the free. The ids of remote references are
//! scheduled in the same way, and `volume` releases those.

use super::{Edit, Placed, Store};
use crate::base::error::Result;
use crate::format::{PageId, PageKind, PageRange, Record};
use crate::reactor::yield_now;

/// Writers wait while this many ranges are scheduled to be freed, as every checkpoint lists them all.
const MOST_SCHEDULED: usize = 4096;
/// Work that drops remote references waits while this many ranges of them await their release.
const MOST_REF_RANGES: usize = 1024;
/// Ranges of up to this many pages are unmapped several at a time, and up to this many of them.
const SHORT_RANGE: u64 = 16;
const SHORT_RANGES: usize = 64;

/// Keeps a range mapped, scheduled to be freed or not, for as long as the guard exists.
pub struct FreeGuard<'a> {
    store: &'a Store,
    pub range: PageRange,
}

impl Drop for FreeGuard<'_> {
    fn drop(&mut self) {
        let mut guards = self.store.guards.borrow_mut();
        let users = guards.get_mut(&self.range.first).expect("each guard is counted");
        *users -= 1;
        if *users == 0 {
            guards.remove(&self.range.first);
            if self.store.ledger().scheduled_frees.contains_key(&self.range.first) {
                self.store.wake_reaper.notify();
            }
        }
    }
}

impl Store {
    pub fn guard(&self, range: PageRange) -> FreeGuard<'_> {
        *self.guards.borrow_mut().entry(range.first).or_default() += 1;
        FreeGuard { store: self, range }
    }

    /// Has these pages unmapped soon, even if a crash comes first.
    pub fn schedule_free(&self, range: PageRange) {
        self.record(&Record::FreeScheduled(range));
        self.wake_reaper.notify();
    }

    /// Cancels the free of a range that has been guarded ever since the free was scheduled.
    pub fn cancel_free(&self, guard: &FreeGuard) {
        self.settle_free(guard.range.first);
    }

    /// Ends the scheduled free of the range that starts at `first`.
    pub fn settle_free(&self, first: PageId) {
        self.record(&Record::FreeSettled(first));
        self.reaped.notify();
    }

    /// Whether the reaper is keeping up.
    pub fn may_schedule_free(&self) -> bool {
        self.ledger().scheduled_frees.len() < MOST_SCHEDULED
    }

    pub fn may_release_refs(&self) -> bool {
        self.ledger().scheduled_frees.range(PageId::remote_ref(0)..).nth(MOST_REF_RANGES).is_none()
    }

    /// Up to `count` unguarded ranges of pages that are scheduled to be freed.
    fn next_to_free(&self, count: usize) -> Vec<PageRange> {
        self.unguarded(..PageId::remote_ref(0), count)
    }

    /// Up to `count` unguarded ranges of remote references that await their release. The caller settles their frees.
    pub fn refs_to_release(&self, count: usize) -> Vec<PageRange> {
        self.unguarded(PageId::remote_ref(0).., count)
    }

    fn unguarded(&self, ids: impl std::ops::RangeBounds<PageId>, count: usize) -> Vec<PageRange> {
        let (ledger, guards) = (self.ledger(), self.guards.borrow());
        let free = ledger.scheduled_frees.range(ids).filter(|(first, _)| !guards.contains_key(first));
        free.map(|(&first, &count)| PageRange { first, count }).take(count).collect()
    }

    /// Waits until log and memory can take a step of long work.
    pub async fn wait_for_log(&self) {
        self.log.progress.until(|| self.log.has_room()).await;
        self.wait_for_memory().await;
    }

    /// Like [`Self::wait_for_log`], for a step that may drop remote references.
    pub async fn wait_for_room(&self) {
        self.reaped.until(|| self.may_release_refs()).await;
        self.wait_for_log().await;
    }

    /// Unmaps a range. The pages of one map page go together, but a crash may leave the range partly mapped.
    pub async fn unmap(&self, range: PageRange) -> Result<()> {
        self.edit_mapped(range, |edit, id| edit.set(id, None)).await
    }

    /// Has `plan` edit each id in a range that has a page or a link, those of one map page together. A lost map page is
    /// passed over, and reported only at the end.
    pub async fn edit_mapped(&self, range: PageRange, plan: impl Fn(&mut Edit, PageId)) -> Result<()> {
        let (mut from, mut outcome) = (range.first, Ok(()));
        while from < range.end() {
            // Only blocks hold remote references. Revoking a grant must not wait for this shard's own releases.
            if from.kind() == PageKind::Block {
                self.wait_for_room().await
            } else {
                self.wait_for_log().await
            }
            let step = async {
                let (ids, _pins) = self.pass_mapped(&mut from, range.end()).await?;
                self.remap(|edit| ids.iter().for_each(|&id| plan(edit, id))).await
            };
            match step.await {
                Err(error) if error.is_media_error() => outcome = outcome.and(Err(error)),
                result => result?,
            }
            yield_now().await;
        }
        outcome
    }

    /// Like [`Self::unmap`], but a lost page of the map is no error.
    pub async fn unmap_what_can_be(&self, range: PageRange) -> Result<()> {
        match self.unmap(range).await {
            Err(error) if error.is_media_error() => self.drive().expect_readable().await?,
            result => return result,
        }
        match self.unmap(range).await {
            Err(error) if error.is_media_error() => tracing::warn!("some dead pages keep their room: {error}"),
            result => return result,
        }
        Ok(())
    }

    /// Carries out scheduled frees, until the pool stops.
    pub async fn reap(&self) -> Result<()> {
        loop {
            self.wake_reaper.until(|| !self.next_to_free(1).is_empty()).await;
            self.wait_for_log().await;
            let (short, long): (Vec<_>, Vec<_>) =
                self.next_to_free(SHORT_RANGES).into_iter().partition(|range| range.count <= SHORT_RANGE);

            let (ids, pins) = self.pin_reachable(short.iter().flat_map(|range| range.ids()).collect()).await?;
            let is_guarded = |range: &PageRange| self.guards.borrow().contains_key(&range.first);
            debug_assert!(!short.iter().chain(&long).any(is_guarded), "a range was guarded after its last user left");
            self.publish(&Placed::default(), None, ids.into_iter().map(|id| (id, None)));
            short.iter().for_each(|range| _ = self.record(&Record::FreeSettled(range.first)));
            drop(pins);
            for range in long {
                self.unmap_what_can_be(range).await?;
                self.record(&Record::FreeSettled(range.first));
            }
            self.reaped.notify();
            yield_now().await;
        }
    }
}
