//! Logistic regression on a page's last two hotness records, trained by stochastic gradient descent.

use crate::format::{History, Rough};

const FEATURES: usize = 12;
const LEARNING_RATE: f32 = 0.03;
/// Means and variances cover about this many samples.
const MEMORY: f32 = 4096.0;
/// A feature counts as at most this many deviations from its mean, so that no odd page upsets the weights.
const OUTLIER: f32 = 4.0;

pub type Features = [f32; FEATURES];

/// The features of a page. The two write times are given as the version's `age` and the interval before it, which do
/// not drift as times do. All features but the lengths are logarithms. A page without a history has only its age and
/// its `usual` interval.
pub fn features(age: f32, usual: Option<f32>, history: Option<&History>) -> Features {
    let log = |number: f32| f32::from(Rough::of(number).0);
    let history = history.copied().unwrap_or_default();
    let mut features = [0.0; FEATURES];
    (features[0], features[1]) = (log(age), history.interval(2).or(usual).map_or(0.0, log));
    for (record, features) in history.records.iter().zip(features[2..].chunks_mut(5)) {
        let (accesses, changes) = (log(f32::from(record.accesses) + 1.0), log(f32::from(record.changes) + 1.0));
        let (access_interval, change_interval) = (record.access_interval.0.into(), record.change_interval.0.into());
        features.copy_from_slice(&[record.valid_bytes.into(), access_interval, change_interval, accesses, changes]);
    }
    features
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    samples: f32,
    bias: f32,
    weights: Features,
    means: Features,
    variances: Features,
    /// The inverse of each feature's standard deviation.
    scales: Features,
}

impl Model {
    /// How many numbers [`Self::numbers`] gives.
    pub(super) const NUMBERS: usize = 2 + 3 * FEATURES;

    fn standardised(&self, features: &Features) -> Features {
        std::array::from_fn(|at| ((features[at] - self.means[at]) * self.scales[at]).clamp(-OUTLIER, OUTLIER))
    }

    fn logit(&self, standardised: &Features) -> f32 {
        self.bias + standardised.iter().zip(&self.weights).map(|(feature, weight)| feature * weight).sum::<f32>()
    }

    /// Whether a page with these features is more likely frozen than not.
    pub fn is_frozen(&self, features: &Features) -> bool {
        self.logit(&self.standardised(features)) > 0.0
    }

    pub fn train(&mut self, features: &Features, frozen: bool) {
        self.samples = (self.samples + 1.0).min(MEMORY);
        for ((feature, mean), variance) in features.iter().zip(&mut self.means).zip(&mut self.variances) {
            let before = feature - *mean;
            *mean += before / self.samples;
            *variance += (before * (feature - *mean) - *variance) / self.samples;
        }
        self.rescale();
        let standardised = self.standardised(features);
        let step = LEARNING_RATE * (f32::from(frozen) - 1.0 / (1.0 + (-self.logit(&standardised)).exp()));
        self.bias += step;
        self.weights.iter_mut().zip(standardised).for_each(|(weight, feature)| *weight += step * feature);
    }

    fn rescale(&mut self) {
        self.scales = self.variances.map(|variance| variance.max(1.0).sqrt().recip());
    }

    pub(super) fn numbers(&self) -> impl Iterator<Item = f32> {
        [self.samples, self.bias].into_iter().chain(self.weights).chain(self.means).chain(self.variances)
    }

    pub(super) fn from_numbers(numbers: &[f32; Self::NUMBERS]) -> Self {
        let part = |part: usize| std::array::from_fn(|at| numbers[2 + part * FEATURES + at]);
        let (samples, bias) = (numbers[0].clamp(0.0, MEMORY), numbers[1]);
        let mut model = Self { samples, bias, weights: part(0), means: part(1), variances: part(2), ..Self::default() };
        model.rescale();
        model
    }
}
