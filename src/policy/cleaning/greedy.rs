//! Cleans the emptiest unit first. No order frees room sooner, so every pool falls back on this one when free zones run
//! out.

use super::{Clean, Unit};

pub struct Greedy;

impl Clean for Greedy {
    fn worth(&self, unit: &Unit) -> f32 {
        unit.emptiness()
    }
}
