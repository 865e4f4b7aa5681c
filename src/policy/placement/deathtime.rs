//! Grouping by deathtime, from *How to Write to SSDs*: a page is expected to die one mean interval of its last four
//! writes from now, and goes to the open zone whose pages' mean deathtime is nearest.
//!
//! If no open zone is within a factor of two and a lane is between zones, the page opens a new zone. First writes get
//! their table's deathtime, and survivors of cleaning that were never rewritten get the latest of all. Pages without a
//! node's history use the interval in their map entry.

use super::first_writes::FirstWrites;
use super::{LaneSetup, Now, Page, Place};

/// An open zone, as far as counting pages tells.
#[derive(Clone, Copy, Default)]
struct Open {
    pages: u32,
    /// The mean deathtime of the zone's pages, counted from `Deathtime::time`.
    remaining: f32,
}

pub struct Deathtime {
    /// The open zone of each lane but the last.
    zones: Vec<Open>,
    zone_pages: u32,
    time: u32,
    first_writes: FirstWrites,
}

impl Deathtime {
    pub fn new(setting: LaneSetup) -> Self {
        let zones = vec![Open::default(); usize::from(setting.lanes - 1)];
        Self { zones, zone_pages: setting.zone_slots, time: 0, first_writes: FirstWrites::default() }
    }
}

impl Place for Deathtime {
    fn lane(&mut self, page: &Page, now: Now) -> u8 {
        let passed = now.time.wrapping_sub(std::mem::replace(&mut self.time, now.time)) as f32;
        self.zones.iter_mut().for_each(|zone| zone.remaining = (zone.remaining - passed).max(1.0));

        let of_table = self.first_writes.note(page, now);
        let interval = page.lifetime.or_else(|| page.history?.interval(4)).or(page.interval);
        let remaining = match (interval, page.age.filter(|_| page.moved)) {
            (None, Some(_)) => return self.zones.len() as u8,
            (None, None) => of_table,
            (Some(interval), None) => interval,
            // A page that has outlived its deathtime is expected to live as long again.
            (Some(interval), Some(age)) => {
                if age < interval {
                    interval - age
                } else {
                    age
                }
            }
        };

        let distance = |zone: &Open| (zone.remaining / remaining).max(remaining / zone.remaining);
        let lanes = 0..self.zones.len();
        let in_use = lanes.clone().filter(|&lane| self.zones[lane].pages > 0);
        let nearest = in_use.min_by(|&a, &b| distance(&self.zones[a]).total_cmp(&distance(&self.zones[b])));
        let unused = lanes.into_iter().find(|&lane| self.zones[lane].pages == 0);
        let matching = nearest.filter(|&lane| distance(&self.zones[lane]) < 2.0);
        let lane = matching.or(unused).or(nearest).expect("there is a lane");

        let zone = &mut self.zones[lane];
        zone.remaining += (remaining - zone.remaining) / (zone.pages + 1) as f32;
        zone.pages = (zone.pages + 1) % self.zone_pages;
        lane as u8
    }
}
