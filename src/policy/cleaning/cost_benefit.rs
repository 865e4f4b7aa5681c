//! The rule of Rosenblum and Ousterhout's log-structured file system: room won, times age, over bytes read and written.

use super::{Clean, Unit};

pub struct CostBenefit;

impl Clean for CostBenefit {
    fn worth(&self, unit: &Unit) -> f32 {
        unit.emptiness() * unit.age / (1.0 + unit.live)
    }
}
