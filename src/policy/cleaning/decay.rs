//! How fast the pages of a zone or group die, from looking at it now and then.

/// Two earlier samples of a unit's live size, each with its time. The rate is taken since the older sample, which lies
/// back about half of the time for which the unit has been watched.
#[derive(Clone, Copy, Debug)]
pub struct Decay {
    began: u64,
    older: (u64, f32),
    newer: (u64, f32),
}

impl Decay {
    pub fn new(now: u64, live: f32) -> Self {
        Self { began: now, older: (now, live), newer: (now, live) }
    }

    /// The unit's death rate, given that `live` is left of it at `now`. One death more is assumed than was seen. So a
    /// unit that has hardly been watched counts as dying fast, and after a restart, when that goes for all units, the
    /// emptiest are cleaned first.
    pub fn rate(&mut self, now: u64, live: f32) -> f32 {
        if live > self.newer.1 {
            *self = Self::new(now, live);
        } else if now - self.newer.0 > self.newer.0 - self.began {
            self.older = std::mem::replace(&mut self.newer, (now, live));
        }
        ((self.older.1 - live + 1.0) / live.max(1.0)).ln_1p() / (now - self.older.0 + 1) as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_forgets_hot_pages_that_died_early() {
        let live = |time: f32| 5e4 * (-time / 1e3).exp() + 5e4 * (-time / 1e6).exp();
        let mut decay = Decay::new(0, live(0.0));
        let rates: Vec<_> = (1..=1000).map(|step| decay.rate(step * 100, live(step as f32 * 100.0))).collect();
        assert!(rates[0] > 4e-4 && (rates[999] / 1e-6 - 1.0).abs() < 0.01, "{} {}", rates[0], rates[999]);
    }
}
