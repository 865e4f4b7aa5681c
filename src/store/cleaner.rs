//! Wins back the room of dead pages: moves the live ones out of a zone, and lets the zone go.
//!
//! A zone is released only when the ledger counts no page in it, and is held until the log has that on record beyond
//! the reach of one damaged slot. A page that cannot be read is moved too, and stays as damaged as it was.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::{Adopted, Candidate, Page, Placed, Sealed, Store, choose_victims, credit_progress};
use crate::cache::{Cache, Taken};
use crate::device::{Cause, Class};
use crate::error::Result;
use crate::format::{Entry, PageId, PageKind, Record, SLOT_BYTES, ZoneId};
use crate::reactor::yield_now;

/// Survivors are written when they come to this many bytes, so that they pack well.
const BATCH_BYTES: usize = 512 << 10;
/// How often an idle cleaner looks whether other shards have used up the room, and how often once they have.
const RESTING_TICK: Duration = Duration::from_millis(10);
const ALERT_TICK: Duration = Duration::from_millis(1);
/// How often zones that have emptied by themselves are released when there is no need.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// How long a page that cannot be read gets to recover, before it is moved as it is.
const SECOND_CHANCE: Duration = Duration::from_millis(50);

/// One round of cleaning.
struct Round<'a, N> {
    store: &'a Store,
    nodes: &'a Cache<N>,
    victims: Vec<Candidate>,
    cause: Cause,
    /// Pages in hand, each with the entry that it must still have when it is published.
    survivors: Vec<(Sealed, Entry)>,
    /// Their ids. A page that was written to a zone twice stands in its summary twice, and must be moved once.
    in_hand: FxHashSet<PageId>,
    /// Survivors that are dirty in the cache. Writing the new version saves moving the old.
    dirty: Vec<Taken<N>>,
}

impl Store {
    /// Returns only if the pool stops. `nodes` is the cache that spares it reads.
    pub async fn clean<N: Page>(&self, nodes: &Cache<N>) -> Result<()> {
        let (space, allocator) = (self.zones.space(), &self.zones.allocator);
        let mut last_sweep = self.reactor.now();
        loop {
            allocator.close_where(|zone| space.is_victim(zone));
            let alert = space.needs_cleaning() || space.has_victim();
            let mut victims = Vec::new();
            if alert {
                victims = choose_victims(allocator, self.candidates().into_iter());
            }
            let resting = victims.is_empty();
            if !resting {
                Round::new(self, nodes, victims).run().await?;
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

    fn candidates(&self) -> Vec<Candidate> {
        let (ledger, adopted) = (self.ledger(), self.adopted.borrow());
        let zones = ledger.zones.iter().map(|(id, account)| (account, &adopted[id]));
        zones
            .filter(|(account, adopted)| !adopted.zone.is_open() && (!adopted.stuck || account.live.pages == 0))
            .map(|(account, Adopted { zone, .. })| Candidate {
                label: account.label,
                live_slots: account.live.slots(),
                holds_log: zone.log_slots() > 0,
            })
            .collect()
    }

    async fn release_empty(&self) -> Result<()> {
        let summaries =
            |zone: ZoneId| (0..self.ledger().zones[&zone].summaries).map(move |piece| PageId::summary(zone, piece));
        let mut held = Vec::new();
        for zone in self.candidates().into_iter().filter(|zone| zone.live_slots == 0).map(|zone| zone.label.id) {
            let pieces: Vec<_> = summaries(zone).collect();
            let _pins = self.pin(pieces.iter().copied()).await?;
            // A write that was under way may have been published meanwhile.
            if self.live_slots(zone) == 0 && summaries(zone).len() == pieces.len() {
                self.publish(&Placed::default(), None, pieces.into_iter().map(|id| (id, None)));
                self.record(&Record::Released(zone));
                held.extend(self.adopted.borrow_mut().remove(&zone));
            }
        }
        if !held.is_empty() {
            self.log.protect().await;
        }
        Ok(())
    }

    /// Writes these pages anew, from whichever copy is intact.
    pub async fn rewrite<N: Page>(&self, nodes: &Cache<N>, ids: Vec<PageId>) -> Result<()> {
        let mut round = Round::new(self, nodes, Vec::new());
        round.gather(ids, |_| true).await?;
        round.write().await
    }
}

impl<'a, N: Page> Round<'a, N> {
    fn new(store: &'a Store, nodes: &'a Cache<N>, victims: Vec<Candidate>) -> Self {
        let (survivors, in_hand, dirty) = Default::default();
        Self { store, nodes, victims, cause: Cause::Cleaning, survivors, in_hand, dirty }
    }

    async fn run(mut self) -> Result<()> {
        let store = self.store;
        let space = store.zones.space();
        let victims = self.victims.clone();
        // The second pass finds the pages of writes that were still under way when the first began.
        for _ in 0..2 {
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
            tracing::warn!("the summary of zone {} is incomplete, so the whole map is searched", zone.0);
            store.walk(async |ids| self.gather_from(zone, ids.unwrap_or_default()).await).await?;
            self.write().await?;
            store.adopted.borrow_mut().get_mut(&zone).expect("only cleaning releases it").stuck =
                store.live_slots(zone) > 0;
        }
        Ok(())
    }

    /// Whether free zones are about to run out, and another zone would give one sooner than going on. That happens
    /// when moving pages has pushed much of the map out of memory.
    fn has_a_better_choice(&self) -> bool {
        let space = self.store.zones.space();
        if !space.is_short() {
            return false;
        }
        let left: u32 = self.victims.iter().map(|victim| self.store.live_slots(victim.label.id)).sum();
        !space.cleans_groups()
            && self.store.candidates().iter().any(|zone| !zone.holds_log && 2 * zone.live_slots < left)
    }

    /// While zones are short, map pages are not written, and so may exceed their memory until one has been freed.
    async fn wait_for_memory(&self) {
        let store = self.store;
        while !store.map.has_room() && !store.zones.space().is_short() {
            store.reactor.timeout(ALERT_TICK, store.map.relieved.wait()).await;
        }
        store.log.progress.until(|| store.log.has_buffer_room()).await;
    }

    async fn gather_from(&mut self, zone: ZoneId, ids: Vec<PageId>) -> Result<()> {
        let layout = *self.store.layout();
        self.gather(ids, |entry| layout.locate(entry.location.slot()).0 == zone).await?;
        if self.survivors.iter().map(|(page, _)| page.bytes.len()).sum::<usize>() + self.dirty.len() * SLOT_BYTES
            >= BATCH_BYTES.min(layout.zone_bytes() as usize)
        {
            self.write().await?;
        }
        yield_now().await;
        Ok(())
    }

    /// Takes in hand those of `ids` whose entries are `wanted`.
    async fn gather(&mut self, mut ids: Vec<PageId>, wanted: impl Fn(&Entry) -> bool) -> Result<()> {
        let store = self.store;
        self.wait_for_memory().await;
        let mut pins = Vec::new();
        match store.pin(ids.iter().copied()).await {
            Err(error) if error.is_media_error() => {
                // Pages whose entries are lost can be neither read nor moved, but must not hold up the others.
                for id in std::mem::take(&mut ids) {
                    if let Ok(pin) = store.pin([id]).await {
                        pins.extend(pin);
                        ids.push(id);
                    }
                }
            }
            result => pins.extend(result?),
        }

        let (mut to_read, mut bytes) = (Vec::new(), Vec::new());
        for (id, entry) in ids.into_iter().filter_map(|id| Some((id, store.entry(id).filter(&wanted)?))) {
            if !self.in_hand.insert(id) {
                continue;
            }
            match self.nodes.peek(id) {
                Some(frame) if !frame.is_dirty() => {
                    bytes.clear();
                    let copies = frame.page().encode(id, &mut bytes);
                    self.survivors.push((store.codec.seal(id, entry.seal.stamp, &bytes, copies), entry));
                }
                frame => match frame.as_ref().and_then(Taken::new) {
                    Some(taken) => self.dirty.push(taken),
                    None => to_read.push((id, entry)),
                },
            }
        }

        for last_try in [false, true] {
            let keep = |index: usize, stored: &[u8]| {
                let (id, entry) = to_read[index];
                self.survivors.push((Sealed::moved(id, entry, stored), entry));
            };
            let failures = store.fetch(&to_read, keep).await?;
            if !last_try && !failures.is_empty() {
                store.reactor.sleep(SECOND_CHANCE).await;
            }
            let failures = failures.into_iter().map(|(index, error)| (to_read[index], error));
            let failures: Vec<_> = failures.filter(|((id, entry), _)| store.entry(*id) == Some(*entry)).collect();
            to_read = failures.iter().map(|(page, _)| *page).collect();
            for ((id, entry), error) in failures.into_iter().filter(|_| last_try) {
                tracing::warn!("{error}");
                if id.kind() == PageKind::Summary {
                    // Cleaning can do without it.
                    store.publish(
                        &Placed::default(),
                        None,
                        [(id, None)].into_iter().filter(|_| store.entry(id) == Some(entry)),
                    );
                    continue;
                }
                let slot = store.zones.drive.read(entry.location.slot(), 1).await;
                let stored = &slot.as_deref().unwrap_or(&[0; SLOT_BYTES])[entry.location.within()];
                self.survivors.push((Sealed::moved(id, entry, stored), entry));
            }
        }
        store.zones.drive.health.check()
    }

    async fn write(&mut self) -> Result<()> {
        let store = self.store;
        if !self.dirty.is_empty() {
            store.write_back(self.nodes, std::mem::take(&mut self.dirty), Class::Survivor, self.cause).await?;
        }
        self.in_hand.clear();
        let is_ours = |(page, _): &(Sealed, Entry)| matches!(page.id.kind(), PageKind::Map | PageKind::Summary);
        let (ours, users): (Vec<_>, Vec<_>) = self.survivors.drain(..).partition(is_ours);
        for (class, survivors) in [(Class::MovedMetadata, ours), (Class::Survivor, users)] {
            let (pages, old): (Vec<_>, Vec<_>) = survivors.into_iter().unzip();
            let placed = store.place(class, self.cause, &pages).await?;
            // A few at a time, as each may need a map page of its own.
            let moves: Vec<_> = pages.iter().map(|page| page.id).zip(old).zip(&placed.entries).collect();
            for moves in moves.chunks(256) {
                self.wait_for_memory().await;
                let _pins = store.pin(moves.iter().map(|((id, _), _)| *id)).await?;
                let current = moves.iter().filter(|((id, old), _)| store.entry(*id) == Some(*old));
                store.publish(&placed, None, current.map(|((id, _), new)| (*id, Some(**new))));
            }
        }

        credit_progress(&store.zones.allocator, &self.victims, |zone| store.live_slots(zone));
        Ok(())
    }
}
