//! How long commands take, in a histogram that one core writes and any thread reads.
//!
//! Each doubling of the time has 16 buckets, so a percentile is at most a sixteenth too high.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const STEP_BITS: u32 = 4;
/// The longest time that is told apart, in microseconds: over two minutes. Longer times count as this one.
const LONGEST: u64 = (1 << 27) - 1;
const BUCKETS: usize = bucket(LONGEST) + 1;

const fn bucket(micros: u64) -> usize {
    let shift = (micros | 1 << STEP_BITS).ilog2() - STEP_BITS;
    ((shift as usize) << STEP_BITS) + (micros >> shift) as usize
}

/// The longest time that falls into a bucket.
fn ceiling(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    ((bucket - (shift << STEP_BITS) + 1) << shift) as u64 - 1
}

/// Adds to a counter that has only one writer, and so needs no locked instruction.
pub fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed) + amount, Relaxed);
}

pub struct Histogram {
    nanoseconds: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

impl Default for Histogram {
    fn default() -> Self {
        Self { nanoseconds: AtomicU64::new(0), buckets: std::array::from_fn(|_| AtomicU64::new(0)) }
    }
}

impl Histogram {
    pub fn record(&self, time: Duration) {
        let nanoseconds = time.as_nanos() as u64;
        add(&self.nanoseconds, nanoseconds);
        add(&self.buckets[bucket(nanoseconds.div_ceil(1000).min(LONGEST))], 1);
    }
}

/// The sum of some histograms at one moment.
#[derive(Clone, Default)]
pub struct Reading {
    seconds: f64,
    buckets: Vec<u64>,
}

/// The latency of one kind of command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Latency {
    /// The number of commands since the server started.
    pub count: u64,
    pub seconds: f64,
    /// The recent percentiles, absent if there has been no such command lately.
    pub recent: Option<Percentiles>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Percentiles {
    pub count: u64,
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
    pub max_us: u64,
}

impl Reading {
    pub fn of<'a>(histograms: impl Iterator<Item = &'a Histogram>) -> Self {
        let mut reading = Self { seconds: 0.0, buckets: vec![0; BUCKETS] };
        for histogram in histograms {
            reading.seconds += histogram.nanoseconds.load(Relaxed) as f64 / 1e9;
            reading.buckets.iter_mut().zip(&histogram.buckets).for_each(|(sum, count)| *sum += count.load(Relaxed));
        }
        reading
    }

    /// The totals, with the percentiles of the commands that have come since an `earlier` reading.
    pub fn latency(&self, earlier: &Self) -> Latency {
        let mut buckets = self.buckets.clone();
        buckets.iter_mut().zip(&earlier.buckets).for_each(|(now, then)| *now -= then);
        let count: u64 = buckets.iter().sum();
        let at = |per_mille: u64| {
            let (rank, mut below) = ((count * per_mille).div_ceil(1000), 0);
            let reaches = |count: &u64| {
                below += count;
                below >= rank
            };
            ceiling(buckets.iter().position(reaches).expect("no rank is above the count"))
        };
        let recent = Percentiles { count, p50_us: at(500), p99_us: at(990), p999_us: at(999), max_us: at(1000) };
        Latency { count: self.buckets.iter().sum(), seconds: self.seconds, recent: (count > 0).then_some(recent) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_overstates_by_at_most_a_sixteenth() {
        for micros in (0..5000).chain((0..LONGEST).step_by(9973)).chain([LONGEST]) {
            assert!((micros..=micros + micros / 16).contains(&ceiling(bucket(micros))), "{micros}");
        }
    }

    #[test]
    fn percentiles_cover_all_cores_and_forget_what_is_old() {
        let cores: [Histogram; 2] = Default::default();
        cores[0].record(Duration::from_secs(1000));
        let earlier = Reading::of(cores.iter());
        assert_eq!(earlier.latency(&Reading::default()).recent.unwrap().p50_us, LONGEST);
        assert_eq!(earlier.latency(&earlier).recent, None);
        for (core, micros, times) in [(0, 7, 500), (1, 15, 490), (0, 31, 9), (1, 1023, 1)] {
            (0..times).for_each(|_| cores[core].record(Duration::from_micros(micros)));
        }
        let latency = Reading::of(cores.iter()).latency(&earlier);
        assert_eq!(latency.count, 1001);
        assert_eq!(latency.recent, Some(Percentiles { count: 1000, p50_us: 7, p99_us: 15, p999_us: 31, max_us: 1023 }));
    }
}
