//! Backpressure: slows writers down as flushes and compactions fall behind, and tells when a full pool needs flushes
//! and compactions to make room.

use std::cell::Cell;
use std::time::Duration;

use super::tiers::FRESH;
use super::{Lsm, Table};
use crate::base::error::Result;
use crate::btree::Update;
use crate::format::ObjectId;
use crate::format::lsm::Counts;
use crate::reactor::{Semaphore, Time};

/// The delay for each byte doubles this often between no pressure and a write stall, from a nanosecond on. So writers
/// find the pace of any drive well before they must stop.
const DOUBLINGS: f64 = 12.0;
/// By how many memtables compaction may be overdue before writers are slowed, and before they stop.
const OVERDUE: (f64, f64) = (4.0, 12.0);
/// The bounds of one sleep of a writer.
const SHORTEST_SLEEP: Duration = Duration::from_micros(50);
const LONGEST_SLEEP: Duration = Duration::from_millis(2);
/// For how long a shortage counts after a writer has found no room.
const SHORTAGE_LASTS: Duration = Duration::from_millis(100);
/// After a shortage, compaction goes on squeezing the tables until one part in this many of the pool is free.
const HEADROOM: i64 = 32;

#[doc(alias("backpressure", "write stall"))]
pub struct Pacer {
    /// Writers queue here while there is pressure.
    turnstile: Semaphore,
    /// When the writers that have passed the turnstile will have served their delays.
    paid_until: Cell<Time>,
    last_write: Cell<Time>,
}

impl Pacer {
    pub fn new(now: Time) -> Self {
        Self { turnstile: Semaphore::new(1), paid_until: Cell::new(now), last_write: Cell::new(now) }
    }

    pub fn note_write(&self, now: Time) {
        self.last_write.set(now);
    }

    pub fn idle_for(&self, now: Time) -> Duration {
        now - self.last_write.get()
    }
}

/// What this shard knows of writers, in any shard of its device, that have found no room.
#[derive(Default)]
pub struct Shortage {
    seen: Cell<u64>,
    last: Cell<Option<Time>>,
    squeezes: Cell<bool>,
}

impl Lsm {
    /// Waits until a table can take `updates`.
    pub async fn pace(&self, table: ObjectId, updates: &[Update]) -> Result<()> {
        let table = self.table(table);
        table.expect_sound()?;
        if self.pressure(&table) <= 0.0 {
            return Ok(());
        }
        let bytes = |update: &Update| update.key.len() + update.value.as_ref().map_or(0, Vec::len);
        let weight = updates.iter().map(|update| bytes(update) as u64 + Counts::ITEM_BYTES).sum::<u64>();
        Box::pin(self.pay(&table, weight as f64)).await
    }

    async fn pay(&self, table: &Table, mut owed: f64) -> Result<()> {
        let (pacer, _turn) = (&table.pacer, table.pacer.turnstile.acquire(1).await);
        loop {
            table.expect_sound()?;
            self.wake_worker.notify();
            let (pressure, now) = (self.pressure(table), self.reactor.now());
            if pressure >= 1.0 {
                self.reactor.timeout(LONGEST_SLEEP, self.progress.wait()).await;
                continue;
            }
            if pressure <= 0.0 || owed <= 0.0 {
                return Ok(());
            }
            let nanos_per_byte = (DOUBLINGS * pressure).exp2();
            let paid = owed.min(LONGEST_SLEEP.as_nanos() as f64 / nanos_per_byte);
            pacer
                .paid_until
                .set(pacer.paid_until.get().max(now) + Duration::from_nanos((paid * nanos_per_byte) as u64));
            owed -= paid;
            if pacer.paid_until.get() - now >= SHORTEST_SLEEP {
                self.reactor.sleep(pacer.paid_until.get() - now).await;
            }
        }
    }

    /// How far the table's flushes and compactions are behind. Writers are slowed above 0, and stop at 1.
    fn pressure(&self, table: &Table) -> f64 {
        let (tiers, sizes) = (table.tiers.borrow(), &self.sizes);
        let (in_memory, fresh) = (table.memtables.borrow().counts().weight(), tiers.fresh().count());
        // Only deletes come here in an overfull pool, and their tombstones must not pile up.
        if self.is_overfull() && (in_memory >= sizes.run / 8 || fresh > 0) {
            return 1.0;
        }
        let between = |value: f64, low: f64, high: f64| (value - low) / (high - low);
        let memory = self.memtable_memory.get() as f64 / sizes.memory as f64;
        let own = in_memory as f64 / (2 * sizes.memtable) as f64;
        let backlog = (tiers.counts(FRESH..).weight() + in_memory) as f64 / sizes.memtable as f64;
        // One large batch may weigh as much as many memtables, and must not stall writers until others join it.
        let surplus = fresh as f64 - self.merge_after as f64;
        let overdue =
            (backlog - self.merge_after as f64).max(surplus - OVERDUE.0).min(2.0 * (surplus + 1.0) + OVERDUE.0);
        between(memory.max(own), 0.75, 1.0).max(between(overdue, OVERDUE.0, OVERDUE.1))
    }

    /// The bytes that the device could still admit. Deletes can take the figure below 0.
    pub(super) fn free_room(&self) -> i64 {
        let space = self.store.space();
        space.capacity().cast_signed() - space.stored() - space.promised()
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.free_room() < 0
    }

    pub(super) fn is_tight(&self) -> bool {
        self.free_room() < self.store.space().capacity().cast_signed() / HEADROOM
    }

    /// Whether room is wanted just now, and whether to *squeeze*: to merge everything that could free room.
    pub(super) fn need_for_room(&self) -> (bool, bool) {
        let (space, Shortage { seen, last, squeezes }) = (self.store.space(), &self.shortage);
        if seen.replace(space.shortages()) != seen.get() {
            last.set(Some(self.reactor.now()));
        }
        let is_wanted = self.is_overfull() || last.get().is_some_and(|last| self.reactor.now() - last < SHORTAGE_LASTS);
        squeezes.set(is_wanted || (squeezes.get() && self.is_tight()));
        (is_wanted, squeezes.get())
    }

    /// Notes that a writer has found no room. Returns true if flushes or compactions in this shard may yet make some.
    pub fn make_room(&self) -> bool {
        self.store.space().note_shortage();
        self.wake_worker.notify();
        self.unsettled_bytes() > 0
    }
}
