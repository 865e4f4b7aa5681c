//! The shard's one task that runs flushes and compactions, a step at a time. Flushes go first, and never wait for room
//! in the log, as a checkpoint may be waiting for them.

use std::rc::Rc;
use std::time::Duration;

use super::plan::{FRESH_AT_ONCE, Job, Upper, has_many_tombstones};
use super::tiers::FRESH;
use super::{Lsm, Table};
use crate::base::error::Result;
use crate::btree::KeyRange;
use crate::format::ObjectId;
use crate::reactor::yield_now;

/// How often the worker polls conditions that other tasks bring about: at rest, and while a compaction is waiting for
/// them.
const RESTING_TICK: Duration = Duration::from_millis(25);
const ALERT_TICK: Duration = Duration::from_millis(1);
/// A memtable with many tombstones is flushed when its table has not been written for this long.
const IDLE: Duration = Duration::from_secs(2);

impl Table {
    fn may_be_merged(&self) -> bool {
        self.is_served.get() && self.failure.borrow().is_none()
    }
}

impl Lsm {
    /// Runs the worker. Returns only if the pool stops.
    pub async fn work(&self) -> Result<()> {
        loop {
            self.wake_worker.until(|| !self.tables.borrow().is_empty()).await;
            let turn = self.turn.acquire(1).await;
            let rest = self.step().await?;
            drop(turn);
            match rest {
                Some(tick) => _ = self.reactor.timeout(tick, self.wake_worker.wait()).await,
                None => yield_now().await,
            }
        }
    }

    /// Keeps the worker from doing any more steps of compaction.
    pub fn close(&self) {
        self.is_closing.set(true);
    }

    /// Does one step. If there is nothing to do, returns how long to wait before the next try.
    async fn step(&self) -> Result<Option<Duration>> {
        let (wants_room, squeezes) = self.need_for_room();
        if let Some(table) = self.next_to_flush(wants_room) {
            return self.flush_past_damage(&table).await.map(|()| None);
        }
        let Some(table) = self.next_to_merge(squeezes) else {
            let has_upper_tiers = |table: &Table| table.may_be_merged() && self.next_tier(table, true).is_some();
            self.may_free_room.set(self.tables.borrow().values().any(|table| has_upper_tiers(table)));
            return Ok(Some(RESTING_TICK));
        };
        self.may_free_room.set(true);
        if !self.may_merge() {
            return Ok(Some(ALERT_TICK));
        }
        let mut job = table.job.borrow().clone().expect("the table has been given a job");
        match self.merge_step(&table, &mut job).await {
            Ok(_) if self.inputs_of(&table, &job.upper).0.is_empty() => _ = table.job.take(),
            Ok(_) => _ = table.job.replace(Some(job)),
            Err(error) if error.is_media_error() => {
                tracing::warn!("{error}; the table takes no writes until the pool is opened again");
                table.failure.replace(Some(error));
            }
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    fn may_merge(&self) -> bool {
        self.store.log.has_room() && self.store.may_schedule_free()
    }

    /// Freezes the memtables that are due, and returns the table with the oldest frozen memtable.
    fn next_to_flush(&self, wants_room: bool) -> Option<Rc<Table>> {
        let (tables, now) = (self.tables.borrow(), self.reactor.now());
        for table in tables.values() {
            let (counts, since) = {
                let active = &table.memtables.borrow().active;
                (active.counts, active.since)
            };
            let is_idle = table.pacer.idle_for(now) >= IDLE;
            let is_stale = counts.tombstones > 0 && is_idle && has_many_tombstones(&table.tiers.borrow(), counts);
            if wants_room || is_stale || since < self.flush_before.get() || self.is_ripe(table) {
                self.freeze(table);
            }
        }
        let active = |table: &Table| table.memtables.borrow().active.memory();
        if tables.values().map(|table| active(table)).sum::<u64>() >= self.sizes.memory / 2 {
            tables.values().max_by_key(|table| active(table)).into_iter().for_each(|table| self.freeze(table));
        }
        let frozen = tables.values().filter(|table| !table.memtables.borrow().frozen.is_empty());
        frozen.min_by_key(|table| table.memtables.borrow().frozen.since).cloned()
    }

    /// The table that needs compaction most. The table is given a job if it has none.
    fn next_to_merge(&self, squeezes: bool) -> Option<Rc<Table>> {
        let tables = self.tables.borrow();
        let needs =
            tables.values().filter(|table| table.may_be_merged() && !self.is_closing.get()).filter_map(|table| {
                let unfinished = table.job.borrow().is_some().then_some((1.0, FRESH, false));
                Some((self.next_tier(table, squeezes).or(unfinished)?, table))
            });
        let ((_, tier, only_tombstones), table) = needs.max_by(|a, b| a.0.0.total_cmp(&b.0.0))?;
        table.job.borrow_mut().get_or_insert_with(|| self.job_for(table, tier, only_tombstones));
        Some(table.clone())
    }

    /// Whether a flush or a compaction of the table is due or under way.
    pub(super) fn is_busy(&self, table: &Table) -> bool {
        let merges = table.may_be_merged() && (table.job.borrow().is_some() || self.next_tier(table, false).is_some());
        merges || self.is_ripe(table) || !table.memtables.borrow().frozen.is_empty()
    }

    /// A full compaction: merges all that the table has now into its bottom level, taking turns with the worker.
    pub async fn compact(&self, id: ObjectId) -> Result<()> {
        self.flush(id).await;
        let table = self.table(id);
        let fresh: Vec<_> = table.tiers.borrow().fresh().collect();
        for tiers in fresh.chunks(FRESH_AT_ONCE) {
            self.finish(&table, Upper::Fresh { newest: tiers[tiers.len() - 1] }.into()).await?;
        }
        for level in (1..FRESH).rev() {
            let mut from = Vec::new();
            let next_run = |from: &[u8]| table.tiers.borrow().run_from(level, from);
            while let Some(run) = next_run(&from) {
                let whole = Upper::Run { level, last: run.last.clone() };
                // If the worker has turned the run into another meanwhile, that other run is next.
                if self.finish(&table, whole.into()).await? {
                    from = KeyRange::after(&run.last);
                }
            }
        }
        let scheduled_frees: Vec<_> =
            self.store.ledger().scheduled_frees.keys().copied().filter(|first| first.is_of(id)).collect();
        self.store
            .reaped
            .until(|| scheduled_frees.iter().all(|first| !self.store.ledger().scheduled_frees.contains_key(first)))
            .await;
        Ok(())
    }

    /// Runs `job` to its end. Returns false if the job's last upper run was gone before a step of this call could merge
    /// it.
    async fn finish(&self, table: &Table, mut job: Job) -> Result<bool> {
        loop {
            let turn = self.turn.acquire(1).await;
            table.expect_sound()?;
            if !self.may_merge() {
                drop(turn);
                self.reactor.sleep(ALERT_TICK).await;
            } else if !self.merge_step(table, &mut job).await? {
                return Ok(false);
            } else if self.inputs_of(table, &job.upper).0.is_empty() {
                return Ok(true);
            }
        }
    }
}
