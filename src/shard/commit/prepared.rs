//! The participant's side of a commit: a shard's parts of transactions that another shard decides, from their vote to
//! their end.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::base::error::Result;
use crate::btree::{ReadPurpose, Shrunk, Staged, Update};
use crate::format::{Intended, Intent, Lsn, ObjectId, PartId, Record, ShardId, Vote};
use crate::shard::Shard;

/// The most unsettled parts of a shard, which bounds what deciding shards must remember for it.
const MOST_UNSETTLED: usize = 4096;
/// How often the nodes of a committed part are read in vain before they count as lost, and how far apart the tries are.
const TRIES: u32 = 8;
const BETWEEN_TRIES: Duration = Duration::from_millis(250);

impl Shard {
    /// Logs a record of the commit protocol, and enters it in the journal.
    pub(super) fn journal(&self, record: &Record) {
        self.commits.journal.borrow_mut().note(self.store.log.append(record), record);
    }

    /// Logs anew what recovery needs of commits and would not find from `redo` on.
    pub(in crate::shard) fn carry_commits(&self, redo: Lsn) {
        let records = self.commits.journal.borrow().records_before(redo);
        #[cfg(test)]
        if matches!(records.first(), Some(Record::Prepared { .. })) {
            crate::base::marks::Mark::Carried.hit();
        }
        records.iter().for_each(|record| self.journal(record));
    }

    /// The oldest part that a crash could leave prepared.
    fn settled(&self) -> PartId {
        let (mut unsettled, durable) = (self.commits.unsettled.borrow_mut(), self.store.log.durable());
        while unsettled.first_key_value().is_some_and(|(_, end)| end.is_some_and(|end| end <= durable)) {
            unsettled.pop_first();
        }
        unsettled.keys().next().copied().unwrap_or(self.commits.next_part.get())
    }

    pub(super) async fn wait_to_prepare(&self) {
        let unsettled = &self.commits.unsettled;
        while unsettled.borrow().len() >= MOST_UNSETTLED {
            let oldest_has_ended = || unsettled.borrow().values().next().is_none_or(Option::is_some);
            self.commits.finished.until(oldest_has_ended).await;
            self.store.log.sync().await;
            self.settled();
        }
    }

    /// Promises to apply `staged` if asked, even after a crash. The vote counts once the log is durable.
    pub(super) fn prepare(&self, staged: &[Staged]) -> Vote {
        let (commits, settled) = (&self.commits, self.settled());
        let part = commits.next_part.get();
        commits.next_part.set(PartId { number: part.number + 1, ..part });
        commits.unsettled.borrow_mut().insert(part, None);
        self.journal(&Record::Prepared { part, intents: staged.iter().flat_map(Staged::intents).collect() });
        #[cfg(test)]
        crate::base::marks::Mark::Prepared.hit();
        Vote { shard: commits.shard, part, settled }
    }

    /// Ends a part by applying `staged`, which is empty if the part has not committed. Fails only if the pool has
    /// failed.
    pub(super) async fn finish<'a>(&self, part: PartId, staged: &[Staged<'a>]) -> Result<Shrunk<'a>> {
        #[cfg(test)]
        if !staged.is_empty() {
            crate::base::marks::Mark::Finishing.hit();
        }
        let mut tries = 0;
        let loaded = loop {
            tries += 1;
            // The other shards have their parts, so there is no going back: keys in a node that stays unreadable are
            // lost with it, and their old values must never be seen again.
            let loaded = match tries > TRIES {
                true => self.trees.load_or_give_up(staged).await,
                false => self.trees.load_for(staged).await,
            };
            match loaded {
                Err(error) if error.is_media_error() && tries <= TRIES => {
                    self.reactor.sleep(BETWEEN_TRIES).await;
                    self.store.drive().expect_readable().await?;
                }
                loaded => break loaded?,
            }
        };
        let shrunk = self.apply(staged, loaded);
        self.journal(&Record::Finished(part));
        self.commits.unsettled.borrow_mut().entry(part).and_modify(|end| *end = Some(self.store.log.head()));
        self.commits.finished.notify();
        Ok(shrunk)
    }

    /// The parts of other shards that this one has decided to commit. A pool that has started has forgotten the old
    /// ones.
    pub fn decided(&self) -> Vec<(ShardId, PartId)> {
        self.commits.journal.borrow().committed().collect()
    }

    /// How many keys a table of a pool that was opened read-only would gain from the `decided` parts that are still
    /// prepared here. A key that cannot be read counts for nothing.
    pub async fn keys_in_doubt(&self, table: ObjectId, decided: &BTreeSet<(ShardId, PartId)>) -> i64 {
        let mut parts = self.commits.journal.borrow().prepared();
        parts.retain(|(part, _)| decided.contains(&(self.commits.shard, *part)));
        let intents = parts.iter().flat_map(|(_, intents)| intents.iter()).filter(|intent| intent.table == table);
        let after: BTreeMap<_, _> = intents.map(|it| (&it.key, !matches!(it.value, Intended::Absent))).collect();
        let mut gain = 0;
        for (key, is_there) in after {
            let before = self.look_up(table, key, ReadPurpose::Plain).await;
            gain += before.map_or(0, |value| i64::from(is_there) - i64::from(value.is_some()));
        }
        gain
    }

    /// Ends the parts that recovery has found prepared: those in `committed` are applied, and the others dropped. The
    /// long values of the committed parts are guarded from the reaper before `start` runs, which sets the shard going.
    pub(in crate::shard) async fn settle_in_doubt(
        &self,
        committed: &BTreeSet<PartId>,
        start: impl Future<Output = ()>,
    ) -> Result<()> {
        let in_doubt = self.commits.journal.borrow().prepared();
        let by_table = |intents: &[Intent]| {
            let update = |Intent { key, value, .. }: &Intent| {
                let (value, long) = match value {
                    Intended::Absent => (None, None),
                    Intended::Short(bytes) => (Some(bytes.clone()), None),
                    Intended::Long(overflow) => (Some(Vec::new()), Some(*overflow)),
                };
                (Update { key: key.clone(), value }, long)
            };
            let tables = intents.chunk_by(|a, b| a.table == b.table);
            tables.map(|intents| ((intents[0].table, intents[0].engine), intents.iter().map(update).unzip())).collect()
        };
        let parts: Vec<Vec<(_, (Vec<_>, Vec<_>))>> = in_doubt
            .iter()
            .map(|(part, intents)| by_table(if committed.contains(part) { intents } else { &[] }))
            .collect();
        let staged: Vec<Vec<_>> = parts
            .iter()
            .map(|tables| {
                tables
                    .iter()
                    .map(|((table, engine), (updates, long))| self.trees.restage(*table, *engine, updates, long))
                    .collect()
            })
            .collect();
        start.await;
        for ((part, _), staged) in in_doubt.iter().zip(&staged) {
            #[cfg(test)]
            match staged.is_empty() {
                true => crate::base::marks::Mark::InDoubtDropped.hit(),
                false => crate::base::marks::Mark::InDoubtApplied.hit(),
            }
            self.trees.merge(self.finish(*part, staged).await?).await?;
        }
        self.store.log.sync().await;
        Ok(())
    }
}
