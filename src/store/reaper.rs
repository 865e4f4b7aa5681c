//! Unmaps pages that belong to nothing any more, a little at a time.
//!
//! The doomed ranges are in the ledger, so a crash leaks none. A long value is doomed while it is being written, and
//! spared by the commit that points to it.

use super::{Placed, Store};
use crate::error::Result;
use crate::format::{PageId, PageRange, Record};
use crate::reactor::yield_now;

/// Keeps a range mapped, doomed or not, for as long as it exists.
pub struct Kept<'a> {
    store: &'a Store,
    pub range: PageRange,
}

impl Drop for Kept<'_> {
    fn drop(&mut self) {
        let mut kept = self.store.kept.borrow_mut();
        let users = kept.get_mut(&self.range.first).expect("this is one of them");
        *users -= 1;
        if *users == 0 {
            kept.remove(&self.range.first);
            if self.store.ledger().doomed.contains_key(&self.range.first) {
                self.store.wake_reaper.notify();
            }
        }
    }
}

impl Store {
    pub fn keep(&self, range: PageRange) -> Kept<'_> {
        *self.kept.borrow_mut().entry(range.first).or_default() += 1;
        Kept { store: self, range }
    }

    /// Has these pages unmapped soon, even if a crash comes first.
    pub fn doom(&self, range: PageRange) {
        self.record(&Record::Doomed(range));
        self.wake_reaper.notify();
    }

    /// Takes back the doom of a range that has been kept since.
    pub fn spare(&self, kept: &Kept) {
        self.record(&Record::Settled(kept.range.first));
    }

    /// A doomed range that nobody keeps.
    pub fn next_doomed(&self) -> Option<PageRange> {
        let (ledger, kept) = (self.ledger(), self.kept.borrow());
        ledger
            .doomed
            .iter()
            .find(|(first, _)| !kept.contains_key(first))
            .map(|(&first, &count)| PageRange { first, count })
    }

    /// Unmaps a range. The pages of one map page go together, but a crash may leave the range partly mapped.
    pub async fn unmap(&self, range: PageRange) -> Result<()> {
        let mut from = range.first;
        loop {
            self.log.progress.until(|| self.log.has_room()).await;
            self.wait_for_memory().await;
            let (ids, _pins) = self.next_mapped(from, range.end()).await?;
            let Some(last) = ids.last() else { return Ok(()) };
            from = PageId(last.0 + 1);
            self.publish(&Placed::default(), None, ids.into_iter().map(|id| (id, None)));
            yield_now().await;
        }
    }

    /// Returns only if the pool stops.
    pub async fn reap(&self) -> Result<()> {
        loop {
            self.wake_reaper.until(|| self.next_doomed().is_some()).await;
            let range = self.next_doomed().expect("it was waited for");
            match self.unmap(range).await {
                Err(error) if error.is_media_error() => tracing::warn!("some dead pages keep their room: {error}"),
                result => result?,
            }
            self.record(&Record::Settled(range.first));
        }
    }
}
