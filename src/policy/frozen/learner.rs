//! Trains the model while the pool runs, and says whether to trust it.
//!
//! A sample of the pages that the model is asked about is watched until as many pages have been written as the shard
//! holds. The sampled pages that are still live then count as frozen. Every sample waits that long before it is learned
//! from, as the model would otherwise meet the deaths first. Each sample is also a test of the verdict that the model
//! gave it beforehand.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::{Features, Model};
use crate::format::PageId;
use crate::policy::Now;

/// The most pages that are watched at once. Their samples take about 200 KiB.
const WATCHED: usize = 2048;
/// The weight of the newest test in the smoothed precision.
const WEIGHT: f32 = 1.0 / 256.0;
/// The model is trusted while at least this share of the pages that it calls frozen turn out to be frozen.
const TRUSTED: f32 = 0.75;
/// The weights are worth storing again after this many samples.
const STORE_AFTER: u32 = 256;

struct Sample {
    id: PageId,
    features: Features,
    since: u32,
    called_frozen: bool,
}

#[derive(Default)]
pub struct Learner {
    model: Model,
    /// The share of the pages called frozen that turned out frozen. The share starts at 0, so trust has to be earned.
    precision: f32,
    samples: VecDeque<Sample>,
    /// For the page of each sample, whether it has died since.
    died: FxHashMap<PageId, bool>,
    unsampled: u32,
    unstored: u32,
    tests: [u64; 2],
}

impl Learner {
    /// Goes on from `weights`, or starts anew if they are not what [`Self::weights`] gives.
    pub fn new(weights: &[u32]) -> Self {
        let numbers: Vec<_> = weights.iter().map(|&bits| f32::from_bits(bits)).collect();
        let sound = numbers.split_first().filter(|_| numbers.iter().all(|number| number.abs() < 1e12));
        match sound.and_then(|(&precision, rest)| Some((precision, Model::from_numbers(rest.try_into().ok()?)))) {
            Some((precision, model)) => Self { model, precision, ..Self::default() },
            None => Self::default(),
        }
    }

    /// The precision and the model's numbers, for storing, if enough has been learned since they were last given out.
    pub fn weights(&mut self) -> Option<Vec<u32>> {
        (self.unstored >= STORE_AFTER).then(|| {
            self.unstored = 0;
            [self.precision].into_iter().chain(self.model.numbers()).map(f32::to_bits).collect()
        })
    }

    /// Whether the model's verdicts are used. A model that is not trusted goes on learning, but has no effect.
    pub fn is_trusted(&self) -> bool {
        self.precision >= TRUSTED
    }

    /// How many of the model's verdicts have turned out wrong, and how many right.
    pub fn tests(&self) -> [u64; 2] {
        self.tests
    }

    pub fn is_frozen(&mut self, id: PageId, features: Features, now: Now) -> bool {
        let called_frozen = self.model.is_frozen(&features);
        self.unsampled = self.unsampled.saturating_add(1);
        let is_due = self.unsampled as f32 * WATCHED as f32 >= now.pages && self.samples.len() < WATCHED;
        if is_due && !self.died.contains_key(&id) {
            self.unsampled = 0;
            self.died.insert(id, false);
            self.samples.push_back(Sample { id, features, since: now.time, called_frozen });
        }
        called_frozen && self.is_trusted()
    }

    pub fn note_death(&mut self, id: PageId) {
        if let Some(died) = self.died.get_mut(&id) {
            *died = true;
        }
    }

    /// Learns from the samples that have been watched for long enough.
    pub fn learn(&mut self, now: Now) {
        while self.samples.front().is_some_and(|sample| now.time.wrapping_sub(sample.since) as f32 >= now.pages) {
            let sample = self.samples.pop_front().expect("the loop has just seen a sample");
            let frozen = self.died.remove(&sample.id) == Some(false);
            if sample.called_frozen {
                self.precision += WEIGHT * (f32::from(frozen) - self.precision);
            }
            self.tests[usize::from(sample.called_frozen == frozen)] += 1;
            self.model.train(&sample.features, frozen);
            self.unstored += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{History, Hotness};
    use crate::policy::frozen::features;

    fn of_length(valid_bytes: u16) -> Features {
        let mut history = History::default();
        history.note(1, Hotness { valid_bytes, ..Hotness::default() });
        features(1e3, None, Some(&history))
    }

    /// Shows the learner pages of random lengths. The pages whose lengths `dies` picks die.
    fn teach(learner: &mut Learner, times: std::ops::Range<u32>, mut dies: impl FnMut(u16) -> bool) {
        let mut random = fastrand::Rng::with_seed(1);
        for time in times {
            let (id, now, length) = (PageId(time.into()), Now { time, pages: 1e3 }, random.u16(..4096));
            learner.learn(now);
            learner.is_frozen(id, of_length(length), now);
            if dies(length) {
                learner.note_death(id);
            }
        }
    }

    fn verdicts(learner: &mut Learner) -> [bool; 2] {
        [1000, 4000].map(|length| learner.is_frozen(PageId(u64::MAX), of_length(length), Now { time: 0, pages: 1e9 }))
    }

    #[test]
    fn it_learns_that_full_pages_freeze_and_stands_aside_once_that_is_no_longer_so() {
        let mut learner = Learner::new(&[]);
        assert_eq!(verdicts(&mut learner), [false, false]);
        teach(&mut learner, 0..6000, |length| length < 3000);
        assert_eq!(verdicts(&mut learner), [false, true]);
        assert_eq!(verdicts(&mut Learner::new(&learner.weights().unwrap())), [false, true]);
        assert_eq!(learner.weights(), None);

        let mut random = fastrand::Rng::with_seed(2);
        teach(&mut learner, 6000..12_000, |_| random.u8(..10) < 4);
        assert!((0..4096).any(|length| learner.model.is_frozen(&of_length(length))) && !learner.is_trusted());
        assert_eq!(verdicts(&mut learner), [false, false]);
    }

    #[test]
    fn weights_that_make_no_sense_are_dropped() {
        let one = 1f32.to_bits();
        assert!(Learner::new(&[one; 1 + Model::NUMBERS]).is_trusted());
        assert!(!Learner::new(&[one; Model::NUMBERS]).is_trusted());
        assert!(!Learner::new(&[[one].as_slice(), &[f32::NAN.to_bits(); Model::NUMBERS]].concat()).is_trusted());
    }
}
