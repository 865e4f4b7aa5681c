//! A table's runs and scars, arranged for finding keys.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::rc::Rc;

use crate::format::PageId;
use crate::format::lsm::{Counts, Listed, Run, Scar};

/// Tiers below this number are levels. A flushed memtable's tier is this number plus the log position of its first
/// update.
pub const FRESH: u64 = 16;

#[derive(Default)]
pub struct Tier {
    /// The tier's runs, in key order. A tier always has at least one.
    pub runs: Vec<Rc<Run>>,
    pub counts: Counts,
}

impl Tier {
    /// How many of the tier's runs lie wholly below `key`.
    pub fn place(&self, key: &[u8]) -> usize {
        self.runs.partition_point(|run| *run.last < *key)
    }

    fn covering(&self, key: &[u8]) -> Option<&Rc<Run>> {
        self.runs.get(self.place(key)).filter(|run| *run.first <= *key)
    }
}

#[derive(Default)]
pub struct Tiers {
    pub all: BTreeMap<u64, Tier>,
    pub scars: Vec<Rc<Scar>>,
}

impl Tiers {
    pub fn insert(&mut self, listed: &Listed) {
        match listed {
            Listed::Scar(scar) => self.scars.push(scar.clone()),
            Listed::Run(run) => {
                let tier = self.all.entry(run.tier).or_default();
                tier.runs.insert(tier.place(&run.last), run.clone());
                tier.counts += run.counts;
            }
        }
    }

    pub fn remove(&mut self, listed: &Listed) {
        match listed {
            Listed::Scar(gone) => self.scars.retain(|scar| scar != gone),
            Listed::Run(run) => {
                let tier = self.all.get_mut(&run.tier).expect("a listed run's tier exists");
                assert!(Rc::ptr_eq(&tier.runs.remove(tier.place(&run.last)), run), "the runs of a tier overlap");
                tier.counts -= run.counts;
                if tier.runs.is_empty() {
                    self.all.remove(&run.tier);
                }
            }
        }
    }

    /// The runs of these tiers whose bounds include `key`, newest first.
    pub fn covering(&self, key: &[u8], tiers: impl RangeBounds<u64>) -> impl Iterator<Item = &Rc<Run>> {
        self.all.range(tiers).rev().filter_map(move |(_, tier)| tier.covering(key))
    }

    /// The first run of a tier that does not lie wholly below `key`.
    pub fn run_from(&self, tier: u64, key: &[u8]) -> Option<Rc<Run>> {
        self.all.get(&tier).and_then(|tier| tier.runs.get(tier.place(key))).cloned()
    }

    /// The last run of a tier that has keys below `end`.
    pub fn run_before(&self, tier: u64, end: Option<&[u8]>) -> Option<Rc<Run>> {
        let runs = &self.all.get(&tier)?.runs;
        runs[..runs.partition_point(|run| end.is_none_or(|end| *run.first < *end))].last().cloned()
    }

    /// Whether a tombstone for `key` in `tier` would hide nothing.
    pub fn is_floor(&self, tier: u64, key: &[u8]) -> bool {
        self.covering(key, ..tier).next().is_none() && !self.scars.iter().any(|scar| scar.covers(key))
    }

    /// Whether `page` has been given up, and has left a scar.
    pub fn is_lost(&self, page: PageId) -> bool {
        self.scars.iter().any(|scar| scar.page == page)
    }

    pub fn counts(&self, tiers: impl RangeBounds<u64>) -> Counts {
        let mut counts = Counts::default();
        self.all.range(tiers).for_each(|(_, tier)| counts += tier.counts);
        counts
    }

    /// The tiers of the flushed memtables that are not merged yet, oldest first.
    pub fn fresh(&self) -> impl Iterator<Item = u64> {
        self.all.range(FRESH..).map(|(tier, _)| *tier)
    }

    /// The highest level that has a run or a scar.
    pub fn highest_level(&self) -> u64 {
        let tiers = self.all.keys().copied().chain(self.scars.iter().map(|scar| scar.tier));
        tiers.filter(|&tier| tier < FRESH).max().unwrap_or(0)
    }
}
