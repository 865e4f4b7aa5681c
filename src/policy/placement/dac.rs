//! Dynamic data clustering, by Chiang, Lee and Chang: a page gets one class hotter when it is written, and one colder
//! when it is moved. A page's temperature is the lane that it lies in, so no state is kept for the page.

use super::{Now, Page, Place};

const CLASSES: u8 = 6;

pub struct Dac {
    coldest: u8,
}

impl Dac {
    pub fn new(lanes: u8) -> Self {
        Self { coldest: lanes.min(CLASSES) - 1 }
    }
}

impl Place for Dac {
    fn lane(&mut self, page: &Page, _: Now) -> u8 {
        match page.origin {
            _ if page.frozen => self.coldest,
            None => self.coldest - 1,
            Some(lane) if page.moved => (lane + 1).min(self.coldest),
            Some(lane) => lane.min(self.coldest).saturating_sub(1),
        }
    }
}
