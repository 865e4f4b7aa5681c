//! The default: each page's remaining lifetime is estimated, and the lanes are fitted to the estimates.

use super::first_writes::FirstWrites;
use super::fitted::Fitted;
use super::{Now, Page, Place};

/// A frozen page is expected to outlast this many writes of all pages.
const FROZEN_TURNOVERS: f32 = 16.0;

pub struct Lifetimes {
    lanes: Fitted,
    first_writes: FirstWrites,
}

impl Lifetimes {
    pub fn new(lanes: u8) -> Self {
        Self { lanes: Fitted::new(lanes), first_writes: FirstWrites::default() }
    }
}

impl Place for Lifetimes {
    fn lane(&mut self, page: &Page, now: Now) -> u8 {
        let of_table = self.first_writes.note(page, now);
        let usual = page.interval.unwrap_or(of_table);
        let estimate = match page.age.filter(|_| page.moved) {
            // The longer a page sits unwritten, the less its past counts.
            Some(age) => 2.0 * (usual + age / 4.0).max(age),
            None => usual,
        };
        let least = if page.frozen { FROZEN_TURNOVERS * now.pages } else { 0.0 };
        self.lanes.lane(page.lifetime.unwrap_or(estimate.max(least)), now)
    }
}
