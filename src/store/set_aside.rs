//! Zones that cleaning has failed to empty. They leave their groups and wait, so that no other zone waits for them.
//!
//! A zone with a page that cannot be read is tried again later. For a zone whose summary is incomplete, a task of its
//! own searches the map, once for all such zones, and cleaning then moves what it has found.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Candidate, Store};
use crate::base::error::Result;
use crate::format::{PageId, ZoneId};
use crate::reactor::Time;

/// How long a zone is set aside for a page that cannot be read, and for pages that the map has lost.
const RETRY_UNREADABLE: Duration = Duration::from_secs(10);
const RETRY_UNMAPPED: Duration = Duration::from_secs(3600);
/// A search takes no further zone once this many pages are sought, or found and not yet moved. That bounds their memory.
const MOST_SOUGHT: u64 = 1 << 17;

#[derive(Default)]
pub struct SetAside {
    /// When cleaning is to try again. Until the map has been searched, there is no such time.
    until: Option<Time>,
    was_unreadable: bool,
    /// The zone's pages, if the map has been searched for them.
    found: Option<Vec<PageId>>,
}

impl Store {
    /// Sets aside a zone that a round of cleaning has left pages in. `is_unreadable` if it could not read one.
    pub(super) fn set_aside(&self, zone: ZoneId, is_unreadable: bool) {
        let (mut all, now) = (self.set_aside.borrow_mut(), self.reactor.now());
        let aside = all.entry(zone).or_default();
        aside.was_unreadable |= is_unreadable;
        aside.until = match is_unreadable {
            true => Some(now + RETRY_UNREADABLE),
            false => aside.found.take().map(|_| now + RETRY_UNMAPPED),
        };
        self.adopted.borrow()[&zone].zone.leave_group();
        self.victims.borrow_mut().set_aside(zone);
        self.wake_searcher.notify();
    }

    /// A zone that has been set aside for long enough.
    pub(super) fn overdue(&self) -> Option<Candidate> {
        let (all, now) = (self.set_aside.borrow(), self.reactor.now());
        let (&zone, _) = all.iter().find(|(_, aside)| aside.until.is_some_and(|until| until <= now))?;
        Some(self.victims.borrow().candidate(zone))
    }

    /// Whether an earlier round has failed to read a page of this zone.
    pub(super) fn was_unreadable(&self, zone: ZoneId) -> bool {
        self.set_aside.borrow().get(&zone).is_some_and(|aside| aside.was_unreadable)
    }

    /// The pages that a search of the map has found in this zone.
    pub(super) fn found_in(&self, zone: ZoneId) -> Vec<PageId> {
        self.set_aside.borrow().get(&zone).and_then(|aside| aside.found.clone()).unwrap_or_default()
    }

    /// The zones that the next search is for, with no pages found yet.
    fn sought(&self) -> BTreeMap<ZoneId, Vec<PageId>> {
        let all = self.set_aside.borrow();
        let mut pages: u64 = all.values().flat_map(|aside| &aside.found).map(|found| found.len() as u64).sum();
        let has_room = |zone: &ZoneId| {
            let had_room = pages < MOST_SOUGHT;
            pages += self.ledger().zones[zone].live.pages;
            had_room
        };
        let unsearched = all.iter().filter(|(_, aside)| aside.until.is_none()).map(|(zone, _)| *zone);
        unsearched.take_while(has_room).map(|zone| (zone, Vec::new())).collect()
    }

    /// Searches the map for the pages that zones' summaries have lost, until the pool stops.
    pub async fn search_for_unlisted(&self) -> Result<()> {
        loop {
            self.wake_searcher.until(|| !self.sought().is_empty()).await;
            #[cfg(test)]
            crate::base::marks::Mark::Search.hit();
            let mut found = self.sought();
            tracing::warn!("the summaries of {} zone(s) are incomplete, so the whole map is searched", found.len());
            let since: Vec<_> = found.keys().map(|zone| self.adopted.borrow()[zone].since).collect();
            let note = async |ids: Result<Vec<PageId>, _>| {
                for (id, entry) in ids.into_iter().flatten().filter_map(|id| Some((id, self.entry(id)?))) {
                    found.entry(self.layout().locate(entry.location.slot()).0).and_modify(|found| found.push(id));
                }
                Ok(())
            };
            self.map.cache.without_uses(self.walk(note)).await?;
            for ((zone, found), since) in found.into_iter().zip(since) {
                // The zone may have emptied, and been used again meanwhile.
                if self.adopted.borrow().get(&zone).is_some_and(|adopted| adopted.since == since) {
                    let mut all = self.set_aside.borrow_mut();
                    let aside = all.get_mut(&zone).expect("a zone stays set aside until it is released");
                    (aside.until, aside.found) = (Some(self.reactor.now()), Some(found));
                }
            }
            self.wake_cleaner.notify();
        }
    }
}
