//! Garbage collection, which we call cleaning: moves the live pages out of a zone, and lets the zone go.
//!
//! A zone is released only when the ledger counts no page in it, and stays pinned until the log has that on record
//! beyond the reach of one damaged slot. A zone that cannot be emptied is [set aside](super::set_aside), and cleaning
//! goes on elsewhere. Only if a page still cannot be read later, when the drive reads others, is it moved as the damage
//! that it is.

use std::time::Duration;

use futures_lite::future::zip;

use super::mover::Mover;
use super::write::OVERGROWN;
use super::{Candidate, Page, Placed, Store, credit_progress};
use crate::base::error::Result;
use crate::cache::Cache;
use crate::format::summary::{self, Content};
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
/// The most zones that are released with one write of the log, and without yielding.
const RELEASED_AT_ONCE: usize = 256;
const RELEASED_IN_A_STEP: usize = 16;

/// One round of cleaning.
struct Round<'a, N> {
    store: &'a Store,
    nodes: &'a Cache<N>,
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
            allocator.set_log_overgrown(self.log.is_beyond(OVERGROWN));
            let alert = space.needs_cleaning() || space.has_victim();
            let mut victims = Vec::new();
            // With the last free zones, a zone that has failed before is tried only if there is no other.
            if alert && !space.is_short() {
                victims.extend(self.overdue());
            }
            if alert && victims.is_empty() {
                victims = self.victims.borrow_mut().choose(allocator);
            }
            if alert && victims.is_empty() {
                victims.extend(self.overdue());
            }
            let resting = victims.is_empty();
            if !resting {
                let mover = Mover::new(self, nodes);
                Round { store: self, nodes, mover, victims, cause: Cause::Cleaning, doubtful: Vec::new() }
                    .run()
                    .await?;
            }
            if !resting || self.reactor.now() - last_sweep >= SWEEP_INTERVAL {
                // A deleted volume may leave many zones empty at once.
                while self.release_empty().await? == RELEASED_AT_ONCE {}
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

    /// Releases some of the zones that are empty, and returns how many.
    async fn release_empty(&self) -> Result<usize> {
        let summaries =
            |zone: ZoneId| (0..self.ledger().zones[&zone].summaries).map(move |piece| PageId::summary(zone, piece));
        let mut pinned = Vec::new();
        let emptied: Vec<_> = self.victims.borrow().emptied().take(RELEASED_AT_ONCE).collect();
        for (zone, count) in emptied.into_iter().zip(1usize..) {
            if count.is_multiple_of(RELEASED_IN_A_STEP) {
                yield_now().await;
            }
            let pieces: Vec<_> = summaries(zone).collect();
            let (reachable, _pins) = self.pin_reachable(pieces.clone()).await?;
            // A write that was under way may have been published meanwhile.
            if self.live_slots(zone) == 0 && summaries(zone).len() == pieces.len() {
                self.publish(&Placed::default(), None, reachable.into_iter().map(|id| (id, None)));
                self.record(&Record::Released(zone));
                let adopted = self.adopted.borrow_mut().remove(&zone).expect("the ledger's zones are adopted");
                assert!(!adopted.zone.is_open(), "a stream still appends to a released zone");
                self.map.return_from_marks(adopted.dead.weight());
                if self.set_aside.borrow_mut().remove(&zone).is_some() {
                    self.wake_searcher.notify();
                }
                pinned.push(adopted.zone);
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
        Ok(pinned.len())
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
                if !self.gather_zone(victim.label.id).await? {
                    return self.write().await;
                }
            }
            self.write().await?;
        }

        for zone in victims.iter().map(|victim| victim.label.id).filter(|&zone| store.live_slots(zone) > 0) {
            store.set_aside(zone, self.doubtful.contains(&zone));
        }
        Ok(())
    }

    /// Gathers a zone's live pages, and writes them as they come to a batch. False if the round should be given up.
    async fn gather_zone(&mut self, zone: ZoneId) -> Result<bool> {
        let store = self.store;
        for ids in store.found_in(zone).chunks(summary::CAPACITY) {
            self.gather(zone, ids.to_vec()).await?;
        }
        let mut contents = store.contents(zone);
        while store.live_slots(zone) > 0
            && let Some(pieces) = store.next_contents(&mut contents).await?
        {
            for piece in pieces.chunks(summary::CAPACITY) {
                let may_live = |content: &&Content| !content.spot.is_some_and(|spot| store.is_marked_dead(zone, spot));
                self.gather(zone, piece.iter().filter(may_live).map(|content| content.id).collect()).await?;
                if self.has_a_better_choice() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Whether free zones are about to run out, and another zone would give one sooner than going on. That happens
    /// when moving pages has had much of the map written.
    fn has_a_better_choice(&self) -> bool {
        let space = self.store.space();
        if !space.is_short() {
            return false;
        }
        let left: u32 = self.victims.iter().map(|victim| self.store.live_slots(victim.label.id)).sum();
        !space.cleans_groups()
            && self.store.victims.borrow_mut().best(space).is_some_and(|zone| 2 * zone.live_slots < left)
    }

    /// Gathers those of `ids` that lie in the zone. A batch that is full is written meanwhile, so that the drive always
    /// has both reads and writes to work on.
    async fn gather(&mut self, zone: ZoneId, ids: Vec<PageId>) -> Result<()> {
        let (store, layout, cause) = (self.store, self.store.layout(), self.cause);
        let is_full = self.mover.bytes() >= BATCH_BYTES.min(layout.zone_bytes() as usize);
        let full = is_full.then(|| std::mem::replace(&mut self.mover, Mover::new(store, self.nodes)));
        let write = async {
            let Some(mut full) = full else { return Ok(()) };
            full.write(cause).await.map(|()| credit(store, &self.victims))
        };
        let gather = self.mover.gather(ids, |entry| layout.locate(entry.location.slot()).0 == zone);
        let (written, unreadable) = zip(write, gather).await;
        let unreadable = written.and(unreadable)?;
        if !unreadable.is_empty() {
            if store.was_unreadable(zone) {
                self.mover.give_up(unreadable).await?;
            } else if !self.doubtful.contains(&zone) {
                tracing::warn!("{}; its zone is set aside for now", unreadable[0].2);
                self.doubtful.push(zone);
            }
        }
        yield_now().await;
        Ok(())
    }

    async fn write(&mut self) -> Result<()> {
        self.mover.write(self.cause).await.map(|()| credit(self.store, &self.victims))
    }
}

fn credit(store: &Store, victims: &[Candidate]) {
    credit_progress(&store.zones.allocator, victims, |zone| store.live_slots(zone));
}
