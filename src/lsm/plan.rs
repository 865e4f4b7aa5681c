//! The compaction policy: what is merged next. Nothing here does I/O.
//!
//! The bottom level has most of the table, and each level above may have a set fraction of the level below it. A level
//! is added on top when the highest would otherwise dwarf the memtables that are merged into it.

use std::rc::Rc;

use super::tiers::{FRESH, Tiers};
use super::{Lsm, Table};
use crate::format::lsm::{Counts, Run};

/// The most flushed memtables that are merged at once.
pub const FRESH_AT_ONCE: usize = 16;
/// Tombstones are driven to the bottom once there is one for this many rows of the largest tier.
const ROWS_PER_TOMBSTONE: u64 = 4;

/// What a job empties into the level below it.
#[derive(Clone)]
pub enum Upper {
    /// The flushed memtables up to the tier `newest`.
    Fresh { newest: u64 },
    /// The run of `level` that ends with the key `last`.
    Run { level: u64, last: Vec<u8> },
}

/// One compaction, which may take many steps. A job needs no log record: each of its steps leaves the table whole.
#[derive(Clone)]
pub struct Job {
    pub upper: Upper,
    pub has_begun: bool,
}

impl From<Upper> for Job {
    fn from(upper: Upper) -> Self {
        Self { upper, has_begun: false }
    }
}

/// Whether a table has so many tombstones, with those of its memtables, that they are worth a compaction of their own.
/// A table whose keys are all deleted always has, as each row of a tier then has a tombstone above it.
pub fn has_many_tombstones(tiers: &Tiers, in_memory: Counts) -> bool {
    let tombstones = tiers.counts(1..).tombstones + in_memory.tombstones;
    let rows = tiers.all.values().map(|tier| tier.counts.items - tier.counts.tombstones).max().unwrap_or(0);
    tombstones > 0 && tombstones * ROWS_PER_TOMBSTONE >= rows
}

impl Lsm {
    pub(super) fn is_small(&self, run: &Run) -> bool {
        run.counts.weight() < self.sizes.run / 4
    }

    /// The weight that each level is meant to have, from the bottom level to the highest that the table should have.
    fn targets(&self, tiers: &Tiers) -> Vec<u64> {
        // Beyond this weight, merging the memtables into the top level costs more than passing them through one more
        // level.
        let largest_top = self.merge_after as u64 * self.sizes.memtable * self.level_ratio / 8 * 5;
        let above = |below: &u64| (*below > largest_top).then_some(below / self.level_ratio);
        std::iter::successors(Some(tiers.counts(..1).weight()), above).take(FRESH as usize).collect()
    }

    /// The level into which flushed memtables go.
    pub(super) fn top(&self, tiers: &Tiers) -> u64 {
        tiers.highest_level().max(self.targets(tiers).len() as u64 - 1)
    }

    /// The first runs of what is left of `upper`, newest first; the level that they go to; and the highest tier in
    /// `upper`.
    pub(super) fn inputs_of(&self, table: &Table, upper: &Upper) -> (Vec<Rc<Run>>, u64, u64) {
        let tiers = table.tiers.borrow();
        match *upper {
            Upper::Fresh { newest } => {
                let runs = tiers.all.range(FRESH..=newest).rev().map(|(_, tier)| tier.runs[0].clone());
                (runs.collect(), self.top(&tiers), newest)
            }
            Upper::Run { level, ref last } => {
                (tiers.run_from(level, last).filter(|run| run.last == *last).into_iter().collect(), level - 1, level)
            }
        }
    }

    /// The next compaction's urgency and source tier, and whether only the tier's runs with tombstones are wanted. The
    /// urgency is 1 or more if the tier is too large, and below 1 if the compaction is only to free room.
    pub(super) fn next_tier(&self, table: &Table, squeezes: bool) -> Option<(f64, u64, bool)> {
        let tiers = table.tiers.borrow();
        let holds_back = table.outgrows_input.get() && self.is_overfull();
        let (targets, fresh) = (self.targets(&tiers), tiers.fresh().count());
        let levels = tiers.all.range(1..FRESH).filter(|_| !holds_back);
        let excess = levels.clone().map(|(&level, tier)| match targets.get(level as usize) {
            Some(&target) => (tier.counts.weight() as f64 / target as f64, level, false),
            None => (1.0, level, false),
        });
        let fullest =
            excess.chain([(fresh as f64 / self.merge_after as f64, FRESH, false)]).max_by(|a, b| a.0.total_cmp(&b.0));
        let oversized = fullest.filter(|(excess, ..)| *excess >= 1.0);

        // The lowest tombstones free room soonest.
        let with_tombstones = tiers.all.range(1..).find(|(_, tier)| tier.counts.tombstones > 0);
        let with_tombstones = with_tombstones.map(|(&tier, _)| (0.5, tier.min(FRESH), true));
        if squeezes {
            // Deletes in an overfull pool wait for the flushed memtables.
            let lowest = levels.map(|(&level, _)| (0.25, level, false)).next();
            return with_tombstones.or(oversized).or((fresh > 0).then_some((0.5, FRESH, false))).or(lowest);
        }
        oversized.or(with_tombstones.filter(|_| has_many_tombstones(&tiers, Counts::default())))
    }

    /// The next job for `tier`. A level gives up its runs in turn, or with `only_tombstones` those that have
    /// tombstones.
    pub(super) fn job_for(&self, table: &Table, tier: u64, only_tombstones: bool) -> Job {
        let tiers = table.tiers.borrow();
        if tier == FRESH {
            return Upper::Fresh {
                newest: tiers.fresh().take(FRESH_AT_ONCE).last().expect("a due tier has a memtable"),
            }
            .into();
        }
        let (level, mut cursors) = (&tiers.all[&tier], table.cursors.borrow_mut());
        let cursor = cursors.entry(tier).or_default();
        let (passed, ahead) = level.runs.split_at(level.runs.partition_point(|run| run.last <= *cursor));
        let run = ahead.iter().chain(passed).find(|run| !only_tombstones || run.counts.tombstones > 0);
        cursor.clone_from(&run.expect("a due level has a wanted run").last);
        Upper::Run { level: tier, last: cursor.clone() }.into()
    }

    /// For how many of the shard's page writes the blocks of a new run are expected to stay live. A tier is written
    /// anew in the time that it takes to flush as much as the tier above it holds, except for the blocks that are
    /// remapped.
    pub(super) fn lifetime(&self, table: &Table, tier: u64) -> Option<u32> {
        let (work, fresh) = (table.work.borrow(), self.merge_after as u64 * self.sizes.memtable);
        let flushed = match tier {
            FRESH.. => fresh / 2,
            level => {
                self.targets(&table.tiers.borrow()).get(level as usize + 1).map_or(fresh, |&above| above.max(fresh))
            }
        };
        Some((flushed as f64 * work.writes_per_flushed_byte()? / work.rewritten_share(tier).max(0.05)) as u32)
    }
}
