//! No separation: every page goes to the same lane.

use super::{Now, Page, Place};

pub struct Single;

impl Place for Single {
    fn lane(&mut self, _: &Page, _: Now) -> u8 {
        0
    }
}
