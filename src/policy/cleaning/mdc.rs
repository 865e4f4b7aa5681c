//! Lomet and Luo's minimum declining cost, for pages of any size: clean what would gain least from waiting.
//!
//! A unit's worth is the inverse of the paper's decline in cost. The unit's age and lead together reach back to the
//! mean time of its pages' last updates but one.

use super::{Clean, Unit};

pub struct Mdc;

impl Clean for Mdc {
    fn worth(&self, unit: &Unit) -> f32 {
        (unit.emptiness() / unit.live).powi(2) * unit.pages * (unit.age + unit.lead)
    }
}
