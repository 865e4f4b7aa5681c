//! Garbage collection, which we call cleaning: moves the live pages out of a zone, and lets the zone go.
//!
//! A zone is released only when the ledger counts no page in it, and stays pinned until the log has that on record
//! beyond the reach of one damaged slot. A zone with a page that cannot be read is set aside, and cleaning goes on
//! elsewhere. Only if the page still cannot be read later, when the drive reads others, is it moved as the damage that
//! it is.

use std::time::Duration;

use super::mover::Mover;
use super::{Candidate, Page, Placed, Store, credit_progress};
use crate::base::error::Result;
use crate::cache::Cache;
use crate::format::{PageId, Record, ZoneId};
use crate::reactor::yield_now;
use crate::zones::Cause;

/// Survivors are written when they come to this many bytes, so that they pack well.
const BATCH_BYTES: usize = 512 << 10;
/// How often an idle cleaner looks whether other shards have used up the room, and how often once they have.
const RESTING_TICK: Duration = Duration::from_millis(10);
const ALERT_TICK: Duration = Duration::from_millis(1);
/// How often zones that have emptied by themselves are released when there is no need.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// How long a zone is set aside for a page that cannot be read, and for pages that the map has lost.
const RETRY_UNREADABLE: Duration = Duration::from_secs(10);
const RETRY_UNMAPPED: Duration = Duration::from_secs(3600);

/// One round of cleaning.
struct Round<'a, N> {
    store: &'a Store,
    mover: Mover<'a, N>,
    victims: Vec<Candidate>,
    cause: Cause,
    /// Victims with pages that could not be read.
    doubtful: Vec<ZoneId>,
}

impl Store {
    /// Cleans zones whenever room runs low, until the pool stops. Pages that are in the cache `nodes` need no read.
    #[doc(alias = "garbage collection", alias = "GC")]
    pub async fn clean<N: Page>(&self, nodes: &Cache<N>) -> Result<()> {
        let (space, allocator) = (self.space(), &self.zones.allocator);
        let mut last_sweep = self.reactor.now();
        loop {
            allocator.close_where(|zone| space.is_victim(zone));
            self.log.vacate_victim();
            let alert = space.needs_cleaning() || space.has_victim();
            let mut victims = Vec::new();
            if alert {
                victims.extend(self.overdue());
            }
            if alert && victims.is_empty() {
                victims = self.victims.borrow_mut().choose(allocator);
            }
            let resting = victims.is_empty();
            if !resting {
                let mover = Mover::new(self, nodes);
                Round { store: self, mover, victims, cause: Cause::Cleaning, doubtful: Vec::new() }.run().await?;
            }
            if !resting || self.reactor.now() - last_sweep >= SWEEP_INTERVAL {
                self.release_empty().await?;
                allocator.set_credit(0);
                last_sweep = self.reactor.now();
            }
            if resting && alert {
                self.reactor.sleep(ALERT_TICK).await;
            } else if resting {
                self.reactor.timeout(RESTING_TICK, self.wake_cleaner.wait()).await;
            }
        }
    }

    /// A zone that has been set aside for long enough.
    fn overdue(&self) -> Option<Candidate> {
        let (adopted, now) = (self.adopted.borrow(), self.reactor.now());
        let is_due = |zone: &Candidate| adopted[&zone.label.id].set_aside_until.is_some_and(|until| until <= now);
        self.victims.borrow().all_set_aside().find(is_due)
    }

    fn set_aside(&self, zone: ZoneId, time: Duration) {
        let mut adopted = self.adopted.borrow_mut();
        let adopted = adopted.get_mut(&zone).expect("only the cleaner releases a zone");
        adopted.set_aside_until = Some(self.reactor.now() + time);
        adopted.zone.leave_group();
        self.victims.borrow_mut().set_aside(zone);
    }

    async fn release_empty(&self) -> Result<()> {
        let summaries =
            |zone: ZoneId| (0..self.ledger().zones[&zone].summaries).map(move |piece| PageId::summary(zone, piece));
        let mut pinned = Vec::new();
        let emptied: Vec<_> = self.victims.borrow().emptied().collect();
        for zone in emptied {
            let pieces: Vec<_> = summaries(zone).collect();
            let (reachable, _pins) = self.pin_reachable(pieces.clone()).await?;
            // A write that was under way may have been published meanwhile.
            if self.live_slots(zone) == 0 && summaries(zone).len() == pieces.len() {
                self.publish(&Placed::default(), None, reachable.into_iter().map(|id| (id, None)));
                self.record(&Record::Released(zone));
                let adopted = self.adopted.borrow_mut().remove(&zone).expect("the ledger's zones are adopted");
                assert!(!adopted.zone.is_open(), "a stream still appends to a released zone");
                pinned.push(adopted);
                if let Some((lane, lifespan)) = self.victims.borrow_mut().release(zone, self.space()) {
                    self.placer.borrow_mut().reclaimed(lane, lifespan);
                }
            }
        }
        if !pinned.is_empty() {
            let released = self.log.head();
            self.log.protect().await;
            assert!(self.log.protected() >= released, "zones are unpinned before their release is safe");
        }
        Ok(())
    }
}

impl<N: Page> Round<'_, N> {
    async fn run(mut self) -> Result<()> {
        #[cfg(test)]
        crate::base::marks::Mark::Cleaning.hit();
        let store = self.store;
        let space = store.space();
        let victims = self.victims.clone();
        // Later passes find the pages of writes that were still under way when the first began, and those that have
        // been renamed since.
        let mut listed = None;
        for pass in 0.. {
            let now = Some(victims.iter().map(|victim| store.summary_length(victim.label.id)).collect::<Vec<_>>());
            if std::mem::replace(&mut listed, now) == listed && pass >= 2 {
                break;
            }
            for victim in victims.iter().filter(|victim| store.live_slots(victim.label.id) > 0) {
                let cause = victim.cause(space);
                if cause != self.cause {
                    self.write().await?;
                    self.cause = cause;
                }
                let mut contents = store.contents(victim.label.id);
                while let Some(piece) = store.next_contents(&mut contents).await? {
                    self.gather_from(victim.label.id, piece.into_iter().map(|(id, _)| id).collect()).await?;
                    if self.has_a_better_choice() {
                        return self.write().await;
                    }
                }
            }
            self.write().await?;
        }

        for zone in victims.iter().map(|victim| victim.label.id).filter(|&zone| store.live_slots(zone) > 0) {
            if !self.doubtful.contains(&zone) {
                tracing::warn!("the summary of zone {} is incomplete, so the whole map is searched", zone.0);
                store.walk(async |ids| self.gather_from(zone, ids.unwrap_or_default()).await).await?;
                self.write().await?;
            }
            if store.live_slots(zone) > 0 {
                store.set_aside(zone, if self.doubtful.contains(&zone) { RETRY_UNREADABLE } else { RETRY_UNMAPPED });
            }
        }
        Ok(())
    }

    /// Whether free zones are about to run out, and another zone would give one sooner than going on. That happens
    /// when moving pages has pushed much of the map out of memory.
    fn has_a_better_choice(&self) -> bool {
        let space = self.store.space();
        if !space.is_short() {
            return false;
        }
        let left: u32 = self.victims.iter().map(|victim| self.store.live_slots(victim.label.id)).sum();
        !space.cleans_groups()
            && self.store.victims.borrow_mut().best(space).is_some_and(|zone| 2 * zone.live_slots < left)
    }

    async fn gather_from(&mut self, zone: ZoneId, ids: Vec<PageId>) -> Result<()> {
        let (store, layout) = (self.store, self.store.layout());
        let unreadable = self.mover.gather(ids, |entry| layout.locate(entry.location.slot()).0 == zone).await?;
        if !unreadable.is_empty() {
            if store.adopted.borrow()[&zone].set_aside_until.is_some() {
                self.mover.give_up(unreadable).await?;
            } else if !self.doubtful.contains(&zone) {
                tracing::warn!("{}; its zone is set aside for now", unreadable[0].2);
                self.doubtful.push(zone);
            }
        }
        if self.mover.bytes() >= BATCH_BYTES.min(layout.zone_bytes() as usize) {
            self.write().await?;
        }
        yield_now().await;
        Ok(())
    }

    async fn write(&mut self) -> Result<()> {
        let store = self.store;
        self.mover.write(self.cause).await?;
        credit_progress(&store.zones.allocator, &self.victims, |zone| store.live_slots(zone));
        Ok(())
    }
}
