//! When checkpoints run, and which pages they pass over. Nothing here does I/O.
//!
//! A round begins with each interval of log. A dirty page's count is the number of rounds that have passed it over, and
//! it is written once that has reached the limit, or when it would keep the log beyond its budget. Counts are not
//! stored: pages stand in the order of their oldest unwritten change, so the rounds' positions give each page's count.
//! Eviction never asks.

use std::collections::VecDeque;

use crate::format::{Lsn, SLOT_BYTES};

/// The rounds to a budget, unless the interval is set.
const ROUNDS: u64 = 16;
/// The shares of all page writes below which checkpoints are made more eager, and above which less. What backing off
/// can cost is thus under 1% of them.
const NEGLIGIBLE: f64 = 1.0 / 256.0;
const NOTICEABLE: f64 = 1.0 / 128.0;
/// What is kept of the tally of writes from one round to the next.
const MEMORY: f64 = 7.0 / 8.0;

/// What the operator has set. Sizes are each shard's, in bytes of log.
#[derive(Clone, Copy, Debug)]
pub struct Checkpointing {
    pub log_budget: Option<u64>,
    pub interval: Option<u64>,
    /// How many rounds may pass over a dirty page. If this is not set, the limit adapts.
    pub max_count: Option<u8>,
    /// Whether the log's size is left to the pool. A large drive then has a log to match, and the budget follows memory.
    pub sizes_log: bool,
    /// How much of the zones' accounts is logged at once. Only the simulation changes it.
    pub slice_bytes: usize,
}

impl Default for Checkpointing {
    fn default() -> Self {
        Self { log_budget: None, interval: None, max_count: None, sizes_log: true, slice_bytes: 64 << 10 }
    }
}

/// How many cached pages a shard has written.
#[derive(Clone, Copy, Debug, Default)]
pub struct PageWrites {
    /// The pages that were written for want of memory or room.
    pub evicted: u64,
    pub checkpointed: u64,
}

pub struct Deferral {
    /// The share of its size that the log is kept within.
    pub budget: f64,
    interval_slots: u64,
    next_round: u64,
    /// Where the log stood when the latest rounds began, newest first.
    rounds: VecDeque<Lsn>,
    limit: usize,
    /// The limit at which only the budget counts, if the limit adapts.
    ceiling: Option<usize>,
    seen: PageWrites,
    /// The recent page writes of checkpoints, and the recent page writes of all causes.
    recent: (f64, f64),
}

impl Deferral {
    pub fn new(settings: Checkpointing, log_slots: u32) -> Self {
        let slots = |bytes: u64| bytes / SLOT_BYTES as u64;
        let budget_slots = settings.log_budget.map_or(u64::MAX, slots).min(log_slots.into());
        let interval_slots = settings.interval.map_or(budget_slots / ROUNDS, slots).max(1);
        let ceiling = budget_slots.div_ceil(interval_slots).min(u8::MAX.into()) as usize;
        Self {
            budget: budget_slots as f64 / f64::from(log_slots),
            interval_slots,
            next_round: interval_slots,
            rounds: VecDeque::new(),
            limit: settings.max_count.map_or(ceiling, usize::from),
            ceiling: settings.max_count.is_none().then_some(ceiling),
            seen: PageWrites::default(),
            recent: (0.0, 0.0),
        }
    }

    /// Begins a round if one is due, now that `slots` of log have been written since the opening and it stands at
    /// `head`. Returns the position before which a page must have been dirty for this round to write it.
    pub fn begin_round(&mut self, slots: u64, head: Lsn, writes: PageWrites) -> Option<Lsn> {
        if slots < self.next_round {
            return None;
        }
        self.next_round = slots + self.interval_slots;
        self.rounds.truncate(self.ceiling.unwrap_or(self.limit));
        self.rounds.push_front(head);
        if let Some(ceiling) = self.ceiling {
            self.adapt(writes, ceiling);
        }
        self.rounds.get(self.limit).copied().filter(|_| Some(self.limit) != self.ceiling)
    }

    /// Adapts the limit. Where eviction writes nearly every page before a checkpoint would, deferring wins nothing and
    /// only makes recovery longer.
    fn adapt(&mut self, writes: PageWrites, ceiling: usize) {
        let before = std::mem::replace(&mut self.seen, writes);
        let (evicted, checkpointed) = (writes.evicted - before.evicted, writes.checkpointed - before.checkpointed);
        let (own, all) = &mut self.recent;
        (*own, *all) = (*own * MEMORY + checkpointed as f64, *all * MEMORY + (checkpointed + evicted) as f64);
        if *own < *all * NEGLIGIBLE {
            self.limit = self.limit.saturating_sub(1);
        } else if *own >= *all * NOTICEABLE {
            self.limit = ceiling.min(2 * self.limit + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many rounds old the pages are that each of 60 rounds writes.
    fn ages(max_count: Option<u8>, writes: impl Fn(u64) -> PageWrites) -> Vec<Option<u64>> {
        let mut deferral = Deferral::new(Checkpointing { max_count, ..Checkpointing::default() }, 1600);
        let age = |round| {
            assert_eq!(deferral.begin_round(100 * round - 1, Lsn(0), writes(round)), None, "it is not due");
            deferral.begin_round(100 * round, Lsn(round), writes(round)).map(|before| round - before.0)
        };
        (1..=60).map(age).collect()
    }

    #[test]
    fn a_page_is_passed_over_as_often_as_is_set() {
        assert_eq!(ages(Some(0), |_| PageWrites::default())[..2], [Some(0); 2]);
        assert_eq!(ages(Some(3), |_| PageWrites::default())[..5], [None, None, None, Some(3), Some(3)]);
    }

    #[test]
    fn by_default_only_the_budget_counts_until_eviction_dominates() {
        assert_eq!(ages(None, |_| PageWrites::default()), [None; 60]);
        assert_eq!(ages(None, |round| PageWrites { evicted: 1000 * round, checkpointed: 20 * round }), [None; 60]);
        let shifting =
            ages(None, |round| PageWrites { evicted: 1000 * round, checkpointed: 500 * round.saturating_sub(40) });
        assert_eq!((shifting[39], shifting[45]), (Some(0), None));
    }
}
