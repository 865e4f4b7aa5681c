//! Cleans the oldest unit first, as in a circular log.

use super::{Clean, Unit};

pub struct Age;

impl Clean for Age {
    fn worth(&self, unit: &Unit) -> f32 {
        unit.age
    }
}
