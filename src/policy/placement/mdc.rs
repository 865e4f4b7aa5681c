//! Lomet and Luo's separation: new versions, and apart from them survivors, are sorted by the update times that their
//! zones carry forward, and cut into zones in that order.
//!
//! The paper buffers 16 zones of pages to sort them. A pool cannot delay what must be durable, so this policy sorts a
//! sample of the last 16 zones' pages, and divides the next pages among its lanes where that sample would be cut.

use std::ops::Range;

use super::{LaneSetup, Now, Page, Place};

const ZONES: u32 = 16;
const SAMPLE: u32 = 512;

struct Sorter {
    lanes: Range<u8>,
    stride: u32,
    seen: u32,
    sample: Vec<f32>,
    cuts: Vec<f32>,
}

impl Sorter {
    fn lane(&mut self, lead: f32) -> u8 {
        self.seen = (self.seen + 1) % self.stride;
        self.sample.extend((self.seen == 0).then_some(lead));
        if self.sample.len() == SAMPLE as usize {
            self.sample.sort_unstable_by(f32::total_cmp);
            let parts = self.lanes.len();
            self.cuts = (1..parts).map(|part| self.sample[part * self.sample.len() / parts]).collect();
            self.sample.clear();
        }
        self.lanes.start + self.cuts.partition_point(|&cut| cut < lead) as u8
    }
}

/// One sorter for new versions, and one for survivors of cleaning.
pub struct Mdc([Sorter; 2]);

impl Mdc {
    pub fn new(LaneSetup { lanes, zone_slots, .. }: LaneSetup) -> Self {
        let (stride, middle) = (ZONES * zone_slots / SAMPLE, (2 * lanes).div_ceil(3).min(lanes - 1));
        let sorter = |lanes| Sorter { lanes, stride, seen: 0, sample: Vec::new(), cuts: Vec::new() };
        Self([0..middle, middle..lanes].map(sorter))
    }
}

impl Place for Mdc {
    fn lane(&mut self, page: &Page, _: Now) -> u8 {
        self.0[usize::from(page.moved)].lane(page.lead)
    }
}
