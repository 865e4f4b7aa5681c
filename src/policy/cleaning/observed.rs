//! Minimum declining cost, with each unit's rate of updates measured on the unit itself.
//!
//! A unit holds hundreds of pages or more, so its own deaths tell its rate better than the pages' histories do. A page
//! that was placed wrongly, a workload that has changed and a restart all correct themselves.

use super::{Clean, Unit};

pub struct Observed;

impl Clean for Observed {
    fn worth(&self, unit: &Unit) -> f32 {
        (unit.emptiness() / unit.live + unit.live.ln()).max(1e-6) / unit.death_rate
    }
}
