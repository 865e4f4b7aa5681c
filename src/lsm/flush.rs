//! Flushes: the step that turns the front of a frozen memtable into a run.

use super::output::Output;
use super::tiers::FRESH;
use super::{Lsm, Table};
use crate::base::error::Result;
use crate::btree::KeyRange;
use crate::format::lsm::Value;
use crate::format::{Lsn, ObjectId, PageKind, PageRange, Record, SLOT_BYTES};

impl Lsm {
    /// Does one step of a flush, which reads nothing but the map. If a map page is lost, the flush goes on with ids
    /// that lie beneath another map page.
    pub(super) async fn flush_past_damage(&self, table: &Table) -> Result<()> {
        for level in 1..=3 {
            match self.flush_step(table).await {
                Err(error) if error.is_media_error() => self.store.drive().expect_readable().await?,
                result => return result,
            }
            for kind in [PageKind::Items, PageKind::Index] {
                let last = self.store.next_index(kind, table.id) | ((1 << (8 * level)) - 1);
                self.store.schedule_free(PageRange { first: table.page(kind, last), count: 1 });
            }
        }
        self.flush_step(table).await
    }

    async fn flush_step(&self, table: &Table) -> Result<()> {
        #[cfg(test)]
        crate::base::marks::Mark::Flush.hit();
        let tier = FRESH + table.memtables.borrow().frozen.since.0;
        let (mut output, mut rest, mut through) = (Output::new(self, table, tier), KeyRange::default(), Vec::new());
        loop {
            let is_over = {
                let (memtables, tiers) = (table.memtables.borrow(), table.tiers.borrow());
                let mut items = memtables.frozen.range(&rest);
                loop {
                    let Some((key, value)) = items.next().filter(|_| !output.is_full()) else { break true };
                    if value != Value::Deleted || table.lacks_runs.get() || !tiers.is_floor(tier, key) {
                        output.push(key, value);
                    }
                    key.clone_into(&mut through);
                    if output.needs_pause() {
                        break false;
                    }
                }
            };
            if is_over {
                break;
            }
            rest.pass(&through, false);
            output.pause().await?;
        }
        let (change, done) = output.finish().await?;
        self.commit(table, change).await?;
        self.store.record(&Record::Flushed { table: table.id, through: &through });
        let weight = self.change_memtables(table, |pair| {
            let before = pair.frozen.counts.weight();
            pair.drop_flushed(&through);
            before - pair.frozen.counts.weight()
        });
        table.work.borrow_mut().note_flush(done, weight, self.store.clock());
        Ok(())
    }

    /// Waits until every update before `target` is in a run. Returns how many pages' worth of memory were flushed early
    /// for that.
    pub async fn flush_older(&self, target: Lsn) -> usize {
        let is_due = |table: &Table| table.memtables.borrow().since().is_some_and(|since| since < target);
        let due = |table: &Table| Some(table.memtables.borrow().active.memory()).filter(|_| is_due(table));
        let bytes: u64 = self.tables.borrow().values().filter_map(|table| due(table)).sum();
        self.flush_before.set(self.flush_before.get().max(target));
        self.wake_worker.notify();
        self.progress.until(|| !self.tables.borrow().values().any(|table| is_due(table))).await;
        (bytes as usize).div_ceil(SLOT_BYTES)
    }

    /// Like [`Self::flush_older`], for all the updates that one table has now.
    pub(super) async fn flush(&self, table: ObjectId) {
        let (table, target) = (self.table(table), self.store.log.head());
        let is_flushed = || {
            let is_due = table.memtables.borrow().since().is_some_and(|since| since < target);
            if is_due {
                self.freeze(&table);
            }
            !is_due
        };
        self.progress.until(is_flushed).await;
    }
}
