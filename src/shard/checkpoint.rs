//! Writes dirty nodes: those that are due to leave memory, and those that keep the log long.
//!
//! Checkpoints are fuzzy. A checkpoint writes only the pages that have been dirty since before some position, while all
//! else goes on, and then cuts the log there. [`Deferral`] says where, and the log's budget overrules it: when the
//! budget is nearly spent, the log's oldest eighth is cut off.

use std::borrow::Cow;
use std::time::Duration;

use super::deferral::Deferral;
use super::{PageWrites, Shard};
use crate::base::error::Result;
use crate::format::{Lsn, PageId, Record, ZoneId};
use crate::reactor::yield_now;
use crate::store::BATCH_PAGES;
use crate::zones::{Cause, Class};

/// The shares of the log's budget at which a checkpoint starts, and to which it cuts the log.
const START_AT: f64 = 7.0 / 8.0;
const CUT_TO: f64 = 6.0 / 8.0;
/// A ledger that is no longer than so many slices is logged whole, which needs no feature bit.
const SLICES_LOGGED_WHOLE: usize = 4;
/// So many slices of the ledger are logged, one in each round, before they are written.
const SLICES_IN_BATCH: u32 = 3;
/// How often conditions that other shards bring about are looked at.
const TICK: Duration = Duration::from_millis(10);

impl Shard {
    /// Writes the dirty nodes that are due to leave memory, until the pool stops.
    pub(super) async fn evict_nodes(&self) -> Result<()> {
        let nodes = &self.trees.cache;
        nodes.has_writer.set(true);
        loop {
            let due = nodes.wants_writing();
            let frames = match due {
                true => nodes.take_leaving(BATCH_PAGES),
                false if self.is_too_dirty() => nodes.take_oldest(Lsn(u64::MAX), BATCH_PAGES),
                false => Vec::new(),
            };
            if due || !frames.is_empty() {
                self.count_writes(frames.len(), 0);
                self.store.wait_for_memory().await;
                self.trees.pager.write_back(nodes, frames, Class::User, Cause::User).await?;
                yield_now().await;
            } else {
                self.reactor.timeout(TICK, nodes.needs_writing.wait()).await;
            }
        }
    }

    /// Runs a checkpoint whenever one is due, until the pool stops.
    pub(super) async fn checkpoint_continuously(&self) -> Result<()> {
        let log = &self.store.log;
        let mut deferral = Deferral::new(self.checkpointing, log.size());
        // Checkpoints that are only wished for wait until as much has been logged as the last one's own record took.
        // Without that wait, a ledger that outgrows the budget would have them follow each other for ever.
        let mut not_before = Lsn(0);
        loop {
            let budget = if log.head() < not_before { 1.0 } else { deferral.budget };
            let by_length = log.is_beyond(START_AT * budget).then(|| log.start_for(CUT_TO * budget));
            let by_count = (log.head() >= not_before)
                .then(|| deferral.begin_round(log.slots_written(), log.head(), self.page_writes.get()))
                .flatten();
            // Buffered puts are logged anew only if the log must be cut. Until then there is no use in a shorter log.
            let buffered_since = self.trees.put_buffer.borrow().oldest().map(|(since, _)| since);
            let by_count = by_count.map(|target| buffered_since.map_or(target, |since| since.min(target)));
            match by_length.max(by_count.filter(|&target| target > log.redo())).max(log.wanted_start()) {
                Some(target) => {
                    let own_bytes = self.checkpoint(target).await?;
                    not_before = Lsn(log.head().0 + own_bytes);
                }
                None => _ = self.reactor.timeout(TICK, log.progress.wait()).await,
            }
        }
    }

    /// Writes every page that has been dirty since before `target`, and cuts the log. Returns the bytes that the
    /// checkpoint itself has logged.
    async fn checkpoint(&self, target: Lsn) -> Result<u64> {
        #[cfg(test)]
        crate::base::marks::Mark::Checkpoint.hit();
        let store = &self.store;
        self.write_older(target).await?;
        self.count_writes(0, self.lsm.flush_older(target).await);
        self.count_writes(0, store.flush_map_older(target).await?);

        // Buffered puts go last, so that crashes before the cut do not have the same rows logged again and again.
        let before = store.log.head();
        self.carry_buffered(target).await;
        // A leaf that has absorbed older puts meanwhile needs the log from the oldest of them on, so nodes go once
        // more.
        self.write_older(target).await?;

        // Nothing waits from here until the checkpoint is in the log, so the record and the redo position agree.
        let redo = self.dirty_since().unwrap_or(store.log.head());
        assert!(redo >= target, "a checkpoint has left a change behind that is older than its target");
        self.carry_commits(redo);
        self.blocks.carry_frontier();
        let at = self.log_ledger(redo).await;
        let own_bytes = store.log.head().0 - before.0;
        store.log.cut(redo, at).await;
        assert!(self.dirty_since().is_none_or(|since| since >= redo), "the log has let go of an unwritten change");
        Ok(own_bytes)
    }

    /// Logs a checkpoint, without waiting, and returns its position. With many zones their accounts follow in slices,
    /// each as it stands by then, as encoding all at once would hold the reactor up.
    async fn log_ledger(&self, redo: Lsn) -> Lsn {
        let (store, log) = (&self.store, &self.store.log);
        let slice_bytes = self.checkpointing.slice_bytes;
        if store.ledger().accounts_fit(SLICES_LOGGED_WHOLE * slice_bytes) {
            return log.append(&Record::Checkpoint { redo, ledger: Cow::Borrowed(&store.ledger()) });
        }
        let at = log.append(&Record::Checkpoint { redo, ledger: Cow::Owned(store.ledger().without_zones()) });
        let mut from = ZoneId(0);
        for count in 1.. {
            #[cfg(test)]
            crate::base::marks::Mark::LedgerSlice.hit();
            let slice = store.ledger().slice(from, slice_bytes);
            let next = (!slice.is_last()).then_some(slice.range.end);
            log.append(&Record::Accounts(slice));
            let Some(next) = next else { break };
            if count % SLICES_IN_BATCH == 0 {
                log.sync().await;
            }
            yield_now().await;
            from = next;
        }
        at
    }

    /// The oldest change that only the log has.
    pub(super) fn dirty_since(&self) -> Option<Lsn> {
        [self.trees.dirty_since(), self.lsm.dirty_since(), self.store.map.dirty_since()].into_iter().flatten().min()
    }

    /// Writes the nodes that have been dirty since before `target`.
    async fn write_older(&self, target: Lsn) -> Result<()> {
        let (cache, class) = (&self.trees.cache, || self.store.checkpoint_class());
        while cache.dirty_since().is_some_and(|since| since < target) {
            self.store.wait_for_memory().await;
            let space = self.store.space();
            self.store.zones.wait_until(|| class().may_write(space)).await?;
            let frames = cache.take_oldest(target, BATCH_PAGES);
            if frames.is_empty() {
                // Another task is writing those frames.
                self.reactor.timeout(TICK, cache.room_freed.wait()).await;
            } else {
                self.count_writes(0, frames.len());
                self.trees.pager.write_back(cache, frames, class(), Cause::User).await?;
            }
        }
        Ok(())
    }

    fn count_writes(&self, evicted: usize, checkpointed: usize) {
        let so_far = self.page_writes.get();
        let (evicted, checkpointed) = (so_far.evicted + evicted as u64, so_far.checkpointed + checkpointed as u64);
        self.page_writes.set(PageWrites { evicted, checkpointed });
    }

    /// Has everything that is in memory now written and checkpointed, so that no older record is needed.
    pub async fn checkpoint_all(&self) {
        self.blocks.buffer.drain().await;
        if let Err(error) = self.absorb_everything().await {
            self.fail(error);
        }
        let (log, target) = (&self.store.log, self.store.log.head());
        log.ask_for_checkpoint(target);
        log.progress.until(|| log.redo() >= target).await;
    }

    /// Finishes the writes that have begun, refuses others, and leaves as little as it can for recovery to do.
    pub async fn close(&self) {
        self.admission.close().await;
        self.blocks.close().await;
        self.lsm.close();
        // Writing a map page changes its parent, so the map settles one level at a time, after its delta pages.
        for _ in 0..=PageId::ROOT_LEVEL + 1 {
            self.checkpoint_all().await;
            if self.store.map.dirty_since().is_none() {
                break;
            }
        }
        for zones in [&self.store.zones].into_iter().chain(&self.log_zones) {
            zones.stop_erasing().await;
        }
    }
}
