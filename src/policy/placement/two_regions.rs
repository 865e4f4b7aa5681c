//! 2R, by Kang and others: whatever has survived cleaning counts as cold.

use super::{Now, Page, Place};

pub struct TwoRegions {
    pub lanes: u8,
}

impl Place for TwoRegions {
    fn lane(&mut self, page: &Page, _: Now) -> u8 {
        if page.moved { self.lanes - 1 } else { 0 }
    }
}
