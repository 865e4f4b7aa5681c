//! Victim selection for garbage collection, which the project calls *cleaning*: what cleaning a zone, or a group of
//! zones, is worth. Time is counted in the page writes of all shards of the device.

mod age;
mod cost_benefit;
mod decay;
mod greedy;
mod mdc;
mod multi_log;
mod observed;

pub use decay::Decay;
pub use greedy::Greedy;

use crate::base::options::Cleaning;

/// A candidate for cleaning: a zone or a group that is neither full nor empty.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    /// The share of the unit that is live, between 0 and 1.
    pub live: f32,
    /// How many live pages the unit has.
    pub pages: f32,
    /// The mean time since the unit's pages were written. At least 1.
    pub age: f32,
    /// The mean [`super::Choice::lead`] of the unit's pages.
    pub lead: f32,
    /// The share of the unit's live pages that has lately died for each page written.
    pub death_rate: f32,
    /// A zone's stream, or a group's handle.
    pub stream: u8,
}

impl Unit {
    /// Cleaning a unit that is fuller than this leaves writers next to nothing while it lasts.
    pub const FULLEST: f32 = 31.0 / 32.0;

    pub fn emptiness(&self) -> f32 {
        1.0 - self.live
    }
}

#[doc(alias("garbage collection", "victim selection"))]
pub trait Clean {
    /// What cleaning `unit` is worth: a positive number, higher for a unit that should be cleaned sooner.
    fn worth(&self, unit: &Unit) -> f32;

    /// Tells the policy of a unit that has been chosen as a victim.
    fn chosen(&mut self, _unit: &Unit) {}

    /// [`Self::worth`], except that an empty unit comes before all others, and nearly full ones after them.
    fn rank(&self, unit: &Unit) -> f32 {
        match unit.live {
            ..=0.0 => f32::MAX,
            ..=Unit::FULLEST => self.worth(unit),
            _ => unit.emptiness() * 1e-20,
        }
    }
}

impl Cleaning {
    pub(crate) fn policy(self) -> Box<dyn Clean> {
        match self {
            Self::Auto => Box::new(observed::Observed),
            Self::Age => Box::new(age::Age),
            Self::Greedy => Box::new(Greedy),
            Self::CostBenefit => Box::new(cost_benefit::CostBenefit),
            Self::MultiLog => Box::new(multi_log::MultiLog::default()),
            Self::Mdc => Box::new(mdc::Mdc),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOT: Unit = Unit { live: 0.5, pages: 128.0, age: 1e3, lead: 1e3, death_rate: 7e-4, stream: 0 };
    const COLD: Unit = Unit { live: 0.8, pages: 205.0, age: 1e6, lead: 4e6, death_rate: 2e-7, stream: 1 };

    #[test]
    fn only_greedy_cleans_a_zone_that_is_emptying_fast_before_one_that_has_settled() {
        for (name, cleaning) in Cleaning::NAMES {
            let policy = cleaning.policy();
            assert_eq!(policy.rank(&HOT) > policy.rank(&COLD), cleaning == Cleaning::Greedy, "{name}");
            assert!(policy.rank(&Unit { live: 0.0, ..HOT }) > policy.rank(&COLD), "{name}");
            assert!(policy.rank(&Unit { live: 0.99, age: 1e12, ..COLD }) < policy.rank(&HOT), "{name}");
        }
    }

    #[test]
    fn mdc_waits_for_the_zone_whose_pages_are_larger() {
        let policy = Cleaning::Mdc.policy();
        assert_eq!(policy.rank(&Unit { pages: 256.0, ..HOT }), 2.0 * policy.rank(&HOT));
    }
}
