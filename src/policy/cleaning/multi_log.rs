//! After Stoica and Ailamaki: each stream is a log that is cleaned in order of age, and the logs share the
//! over-provisioning so that more of it would save each log the same.
//!
//! The paper moves room between neighbouring logs step by step. Here the saving is worked out from each log's rate of
//! updates, which the log's victims tell.

use rustc_hash::FxHashMap;

use super::{Clean, Unit};

/// The weight of the newest victim in its log's smoothed rate of updates.
const WEIGHT: f32 = 1.0 / 16.0;

#[derive(Default)]
pub struct MultiLog {
    rates: FxHashMap<u8, f32>,
}

fn own_rate(unit: &Unit) -> f32 {
    -unit.live.clamp(1e-3, 0.999).ln() / unit.age
}

impl Clean for MultiLog {
    fn worth(&self, unit: &Unit) -> f32 {
        let rate = self.rates.get(&unit.stream).copied().unwrap_or_else(|| own_rate(unit));
        let lifetimes = (rate * unit.age).min(30.0);
        (lifetimes.exp_m1() - lifetimes).max(1e-9) / rate
    }

    fn chosen(&mut self, unit: &Unit) {
        let rate = self.rates.entry(unit.stream).or_insert(own_rate(unit));
        *rate += WEIGHT * (own_rate(unit) - *rate);
    }
}
