//! What a shard must remember of transactions that write in several shards: the parts that it has prepared, and the
//! votes of others on which it has decided to commit.
//!
//! The journal changes only by the log's records, while serving and in recovery alike. A checkpoint logs the journal
//! anew, so a commit that waits for another shard never keeps this shard's log from being truncated.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::format::{Intent, Lsn, PartId, Record, ShardId, Vote};

#[derive(Default)]
pub struct Journal {
    /// The prepared parts, each with the log position of its newest record.
    prepared: BTreeMap<PartId, (Lsn, Rc<[Intent]>)>,
    committed: BTreeMap<ShardId, BTreeSet<PartId>>,
}

impl Journal {
    pub fn note(&mut self, at: Lsn, record: &Record) {
        match record {
            Record::Prepared { part, intents } => _ = self.prepared.insert(*part, (at, Rc::from(&**intents))),
            Record::Finished(part) => _ = self.prepared.remove(part),
            Record::Decided(votes) => {
                for vote in votes.iter() {
                    let parts = self.committed.entry(vote.shard).or_default();
                    while parts.first().is_some_and(|first| *first < vote.settled) {
                        parts.pop_first();
                    }
                    parts.insert(vote.part);
                }
            }
            _ => {}
        }
    }

    pub fn prepared(&self) -> Vec<(PartId, Rc<[Intent]>)> {
        self.prepared.iter().map(|(part, (_, intents))| (*part, intents.clone())).collect()
    }

    /// The parts of other shards that this shard knows to be committed.
    pub fn committed(&self) -> impl Iterator<Item = (ShardId, PartId)> {
        self.committed.iter().flat_map(|(shard, parts)| parts.iter().map(|part| (*shard, *part)))
    }

    /// Forgets the decisions to commit. Allowed only once every shard has durably finished all its parts.
    pub fn forget_committed(&mut self) {
        self.committed.clear();
    }

    /// The journal's records that a log which starts at `redo` would lack.
    pub fn records_before(&self, redo: Lsn) -> Vec<Record<'static>> {
        let older = self.prepared.iter().filter(|(_, (at, _))| *at < redo);
        let prepared = older.map(|(&part, (_, intents))| Record::Prepared { part, intents: intents.to_vec().into() });
        let votes: Vec<_> =
            self.committed().map(|(shard, part)| Vote { shard, part, settled: PartId::default() }).collect();
        prepared.chain((!votes.is_empty()).then_some(Record::Decided(Cow::Owned(votes)))).collect()
    }
}
