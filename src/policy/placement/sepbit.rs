//! SepBIT, by Wang and others: two classes for new versions, by how long the last one lived, and four for survivors,
//! by where they come from and how old they are. The yardstick is how long zones of the hottest class last.

use super::{Now, Page, Place};

/// The yardstick is the mean lifespan of this many zones.
const ZONES: u32 = 16;

pub struct SepBit {
    /// The lane of each class.
    lanes: [u8; 6],
    threshold: f32,
    lifespans: (f32, u32),
}

impl SepBit {
    pub fn new(lanes: u8) -> Self {
        let lanes = match lanes {
            2 => [0, 1, 1, 1, 1, 1],
            3 => [0, 1, 1, 2, 2, 2],
            4 => [0, 1, 2, 2, 3, 3],
            5 => [0, 1, 2, 3, 4, 4],
            _ => [0, 1, 2, 3, 4, 5],
        };
        Self { lanes, threshold: f32::INFINITY, lifespans: (0.0, 0) }
    }
}

impl Place for SepBit {
    fn lane(&mut self, page: &Page, _: Now) -> u8 {
        let is_within = |times: f32| page.age.is_some_and(|age| age < times * self.threshold);
        let class = match page.moved {
            false if is_within(1.0) => 0,
            false => 1,
            true if page.frozen => 5,
            true if page.origin == Some(0) => 2,
            true if is_within(4.0) => 3,
            true if is_within(16.0) => 4,
            true => 5,
        };
        self.lanes[class]
    }

    fn reclaimed(&mut self, lane: u8, lifespan: f32) {
        if lane == 0 {
            self.lifespans = (self.lifespans.0 + lifespan, self.lifespans.1 + 1);
        }
        if self.lifespans.1 == ZONES {
            self.threshold = std::mem::take(&mut self.lifespans).0 / ZONES as f32;
        }
    }
}
