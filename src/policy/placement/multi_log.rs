//! After Stoica and Ailamaki: one log for each power of a page's last interval between writes, and a survivor sinks to
//! the next colder log. The paper opens logs without limit and uses powers of two; with few streams, powers of three
//! reach further.

use super::{Now, Page, Place};

const BASE: f32 = 3.0;

pub struct MultiLog {
    pub lanes: u8,
}

impl Place for MultiLog {
    fn lane(&mut self, page: &Page, now: Now) -> u8 {
        let coldest = self.lanes - 1;
        match (page.origin, page.age) {
            (Some(lane), _) if page.moved => (lane + 1).min(coldest),
            // A page of average frequency stands two thirds of the way to the coldest log.
            (_, Some(age)) => {
                ((f32::from(coldest) * 2.0 / 3.0 + (age / now.pages).log(BASE)).round() as u8).min(coldest)
            }
            (_, None) => coldest,
        }
    }
}
