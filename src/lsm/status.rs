//! What an LSM table holds, and what flushes and compactions have done for it since the pool was opened.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Lsm;
use super::tiers::FRESH;
use crate::format::ObjectId;

/// The weight of the newest flush in the table's pace.
const SMOOTHING: f64 = 0.25;

#[derive(Default)]
pub struct Work {
    /// The counters of all steps, by the tier that the steps wrote to. All flushes are under [`FRESH`].
    done: BTreeMap<u64, LevelStatus>,
    /// The store's clock at the last flush.
    flushed_at: Option<u32>,
    /// The shard's page writes between two flushes, and the weight of a flush, both smoothed.
    pace: (f64, f64),
}

impl Work {
    pub fn note_merge(&mut self, level: u64, done: LevelStatus) {
        self.done.entry(level).or_default().add(&done);
    }

    pub fn note_flush(&mut self, done: LevelStatus, weight: u64, clock: u32) {
        self.note_merge(FRESH, done);
        if let Some(before) = self.flushed_at.replace(clock) {
            let smooth = |old: f64, new: f64| old + SMOOTHING * (new - old);
            self.pace = (smooth(self.pace.0, clock.wrapping_sub(before).into()), smooth(self.pace.1, weight as f64));
        }
    }

    pub fn writes_per_flushed_byte(&self) -> Option<f64> {
        (self.pace.1 > 0.0).then(|| self.pace.0 / self.pace.1)
    }

    /// The share of the blocks that merges have put into `tier` which was written and not remapped.
    pub fn rewritten_share(&self, tier: u64) -> f64 {
        self.done.get(&tier).map_or(1.0, |done| {
            (done.written_blocks + 1) as f64 / (done.written_blocks + done.remapped_blocks + 1) as f64
        })
    }
}

/// An LSM table's figures, over all shards.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LsmStatus {
    /// The memory that the table's memtables take.
    pub memtable_bytes: u64,
    /// Whether a flush or a compaction is due or under way.
    pub busy: bool,
    /// Level 0, which has the flushed memtables, and then each level down to the bottom one.
    pub levels: Vec<LevelStatus>,
}

/// One level of an LSM table, and what has been put into it since the pool was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LevelStatus {
    /// How many runs the level has.
    pub runs: u64,
    /// How many blocks the level's runs have.
    pub blocks: u64,
    /// How many items the level has, with tombstones and with versions that newer ones hide.
    pub items: u64,
    /// How many of the level's items are tombstones.
    pub tombstones: u64,
    /// The bytes of the level's keys and values, before compression.
    pub bytes: u64,
    /// How many blocks have been written into the level.
    pub written_blocks: u64,
    /// The bytes of the written blocks, after compression.
    pub written_bytes: u64,
    /// How many unchanged blocks have been remapped into the level.
    pub remapped_blocks: u64,
    /// How many of the remapped blocks were not even read.
    pub unread_blocks: u64,
    /// How many blocks compactions into the level have read.
    pub read_blocks: u64,
    /// The bytes of long values that compactions into the level have copied. Only [`Remap::Off`](crate::Remap::Off)
    /// copies any.
    pub copied_bytes: u64,
}

impl LsmStatus {
    /// Adds another shard's figures. The levels of the two shards are matched from the bottom up.
    pub(crate) fn plus(mut self, other: Self) -> Self {
        self.memtable_bytes += other.memtable_bytes;
        self.busy |= other.busy;
        while self.levels.len() < other.levels.len() {
            self.levels.insert(self.levels.len().min(1), LevelStatus::default());
        }
        let missing = self.levels.len() - other.levels.len();
        for (number, level) in other.levels.iter().enumerate() {
            self.levels[if number == 0 { 0 } else { number + missing }].add(level);
        }
        self
    }
}

impl LevelStatus {
    pub(crate) fn add(&mut self, other: &Self) {
        self.runs += other.runs;
        self.blocks += other.blocks;
        self.items += other.items;
        self.tombstones += other.tombstones;
        self.bytes += other.bytes;
        self.written_blocks += other.written_blocks;
        self.written_bytes += other.written_bytes;
        self.remapped_blocks += other.remapped_blocks;
        self.unread_blocks += other.unread_blocks;
        self.read_blocks += other.read_blocks;
        self.copied_bytes += other.copied_bytes;
    }
}

impl Lsm {
    pub fn status(&self) -> BTreeMap<ObjectId, LsmStatus> {
        let of_table = |table: &super::Table| {
            let (tiers, work) = (table.tiers.borrow(), table.work.borrow());
            let top = self.top(&tiers).max(work.done.range(..FRESH).next_back().map_or(0, |(level, _)| *level));
            let level = |tier: u64| {
                let range = tier..=if tier == FRESH { u64::MAX } else { tier };
                let runs = tiers.all.range(range.clone()).flat_map(|(_, tier)| &tier.runs);
                let (counts, done) = (tiers.counts(range), work.done.get(&tier).copied().unwrap_or_default());
                LevelStatus {
                    runs: runs.clone().count() as u64,
                    blocks: runs.map(|run| run.blocks).sum(),
                    items: counts.items,
                    tombstones: counts.tombstones,
                    bytes: counts.bytes,
                    ..done
                }
            };
            let levels = [FRESH].into_iter().chain((0..=top).rev()).map(level).collect();
            LsmStatus { memtable_bytes: table.memtables.borrow().memory(), busy: self.is_busy(table), levels }
        };
        self.tables.borrow().iter().map(|(id, table)| (*id, of_table(table))).collect()
    }
}
