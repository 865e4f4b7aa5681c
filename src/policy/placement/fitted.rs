//! Cuts the range of lifetimes into as many classes as there are lanes, where that saves the most cleaning.
//!
//! When cleaning shares the over-provisioning well, a class that gets `w` of the writes and holds `n` of the pages
//! costs in proportion to the root of `w n` (Lomet and Luo, section 3.2). The pages that a class holds are its writes
//! times their lifetimes. So the best cuts follow from a histogram of lifetimes.

use super::Now;
use crate::format::Rough;

/// The histogram has two buckets for each doubling of the lifetime.
const BUCKETS: usize = 64;
const STEPS: u8 = 4;
/// The cuts are fitted again after a quarter of the shard's pages have been placed, within these bounds.
const PERIOD: (f32, f32) = (4096.0, 1_048_576.0);

pub struct Fitted {
    lanes: usize,
    counts: [u32; BUCKETS],
    lane_of: [u8; BUCKETS],
    left_of_period: u32,
    /// How many pages are placed between fits. The period starts short and grows, so that the lanes fit soon after a
    /// start.
    period: f32,
}

impl Fitted {
    pub fn new(lanes: u8) -> Self {
        Self { lanes: lanes.into(), counts: [0; BUCKETS], lane_of: [0; BUCKETS], left_of_period: 256, period: 256.0 }
    }

    pub fn lane(&mut self, lifetime: f32, now: Now) -> u8 {
        let bucket = usize::from(Rough::of(lifetime).0 / STEPS);
        self.counts[bucket] += 1;
        self.left_of_period -= 1;
        if self.left_of_period == 0 {
            self.fit();
            self.counts.iter_mut().for_each(|count| *count -= count.div_ceil(4));
            self.period = (2.0 * self.period).min((now.pages / 4.0).clamp(PERIOD.0, PERIOD.1));
            self.left_of_period = self.period as u32;
        }
        self.lane_of[bucket]
    }

    fn fit(&mut self) {
        let used: Vec<_> = (0..BUCKETS).filter(|&bucket| self.counts[bucket] > 0).collect();
        // Running sums of the buckets' writes, and of the pages that those writes keep live.
        let mut sums = vec![(0.0, 0.0)];
        for (index, &bucket) in used.iter().enumerate() {
            let lifetime = Rough(bucket as u8 * STEPS + STEPS / 2).get().expect("a bucket's middle is not zero");
            let count = f64::from(self.counts[bucket]);
            sums.push((sums[index].0 + count, sums[index].1 + count * f64::from(lifetime)));
        }
        let cost = |from: usize, to: usize| ((sums[to].0 - sums[from].0) * (sums[to].1 - sums[from].1)).sqrt();

        // For each number of classes and of buckets: the least cost, and where the last class then starts.
        let mut best = vec![(0..=used.len()).map(|to| (cost(0, to), 0)).collect::<Vec<_>>()];
        for classes in 1..self.lanes {
            let last_class = |to: usize| {
                let starts = (0..=to).map(|from| (best[classes - 1][from].0 + cost(from, to), from));
                starts.min_by(|a, b| a.0.total_cmp(&b.0)).expect("the range is not empty")
            };
            let row = (0..=used.len()).map(last_class).collect();
            best.push(row);
        }
        let (mut to, mut end) = (used.len(), BUCKETS);
        for (lane, row) in best.iter().enumerate().rev() {
            to = row[to].1;
            let start =
                if to == 0 { 0 } else { used.get(to).map_or(end, |&bucket| (used[to - 1] + bucket).div_ceil(2)) };
            self.lane_of[start..end].fill(lane as u8);
            end = start;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cuts_fall_into_the_widest_gaps() {
        let now = Now { time: 0, pages: 1e4 };
        let lifetimes = [1e2, 2e2, 1e4, 2e4, 1e7];
        for (lanes, expected) in [(2, [0, 0, 0, 0, 1]), (3, [0, 0, 1, 1, 2]), (5, [0, 1, 2, 3, 4])] {
            let mut fitted = Fitted::new(lanes);
            lifetimes.iter().cycle().take(10_000).for_each(|&lifetime| _ = fitted.lane(lifetime, now));
            assert_eq!(lifetimes.map(|lifetime| fitted.lane(lifetime, now)), expected);
        }
    }
}
