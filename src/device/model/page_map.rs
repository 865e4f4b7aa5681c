//! Page-mapped flash with greedy garbage collection (cleaning), as in a conventional or an FDP drive.
//!
//! Flash is programmed a page (one slot) at a time and erased an erase unit at a time. Each append point of the host
//! fills an erase unit of its own, and so does the cleaner.
//!
//! Invariants:
//! - `page_of` and `slot_of` are each other's inverse, and `valid` counts the mapped pages of each erase unit.
//! - The host never takes the last free erase unit, so the cleaner always has room for a victim's survivors.
//! - When the cleaner runs, the full erase units have more pages than the drive has slots, so it always gains room.

use std::num::NonZeroU64;
use std::ops::Range;

use super::FlashOptions;
use super::table::Table;
use crate::format::Location;

/// A page or a slot, or none.
#[derive(Clone, Copy, Default)]
struct Place(Option<NonZeroU64>);

impl Place {
    fn of(number: u64) -> Self {
        Self(NonZeroU64::new(number + 1))
    }

    fn get(self) -> Option<u64> {
        self.0.map(|number| number.get() - 1)
    }
}

const MOST_UNITS: u64 = 1 << 24;

#[derive(Clone)]
pub struct PageMap {
    unit: u64,
    page_of: Table<Place>,
    slot_of: Table<Place>,
    valid: Vec<u64>,
    free: Vec<u64>,
    /// The full erase units, oldest first, which breaks the cleaner's ties.
    full: Vec<u64>,
    /// The pages left in the open erase unit of each append point. The last is the cleaner's.
    open: Vec<Range<u64>>,
    programmed: u64,
}

impl PageMap {
    pub fn new(options: &FlashOptions, host_points: usize) -> Result<Self, String> {
        let &FlashOptions { slots, unit, spare, out_of_step, .. } = options;
        if out_of_step >= unit {
            return Err(format!("its erase unit of {unit} slots must exceed the {out_of_step} that it is out of step"));
        }
        // Rounded first, so that a product such as 1000 x 1.18 does not fall just short of a whole erase unit.
        let units = (slots as f64 * (1.0 + spare)).round() as u64 / unit;
        let needed = slots / unit + host_points as u64 + 2;
        if units < needed {
            return Err(format!(
                "it has {units} erase units of {unit} slots and needs {needed} to clean; \
                 give it more over-provisioning (`spare`) or a smaller erase unit"
            ));
        }
        if slots > Location::MAX_SLOTS || units > MOST_UNITS {
            return Err(format!("it may have at most 256 TiB, in at most {MOST_UNITS} erase units"));
        }
        let mut map = Self {
            unit,
            page_of: Table::default(),
            slot_of: Table::default(),
            valid: vec![0; units as usize],
            free: (0..units).rev().collect(),
            full: Vec::new(),
            open: vec![0..0; host_points + 1],
            programmed: 0,
        };
        for point in 0..host_points {
            map.open_unit(point);
            map.open[point].start += out_of_step;
        }
        Ok(map)
    }

    pub fn write(&mut self, slots: Range<u64>, point: usize) {
        for slot in slots {
            let old = std::mem::take(&mut self.page_of[slot]);
            invalidate(old, self.unit, &mut self.slot_of, &mut self.valid);
            while self.open[point].is_empty() && self.free.len() <= 1 {
                self.clean();
            }
            self.program(slot, point);
        }
    }

    pub fn trim(&mut self, slots: Range<u64>) {
        self.page_of.clear(slots, |page| invalidate(page, self.unit, &mut self.slot_of, &mut self.valid));
    }

    /// Pages programmed so far, for the host and by the cleaner.
    pub fn programmed(&self) -> u64 {
        self.programmed
    }

    /// What each of the host's append points can take before it moves to another erase unit.
    pub fn room(&self) -> Vec<u64> {
        let host = &self.open[..self.open.len() - 1];
        host.iter().map(|pages| if pages.is_empty() { self.unit } else { pages.end - pages.start }).collect()
    }

    fn program(&mut self, slot: u64, point: usize) {
        if self.open[point].is_empty() {
            self.open_unit(point);
        }
        let open = &mut self.open[point];
        let (page, erase_unit) = (open.start, open.start / self.unit);
        open.start += 1;
        if open.start == open.end {
            self.full.push(erase_unit);
        }
        self.page_of[slot] = Place::of(page);
        self.slot_of[page] = Place::of(slot);
        self.valid[erase_unit as usize] += 1;
        self.programmed += 1;
    }

    fn open_unit(&mut self, point: usize) {
        let first = self.free.pop().expect("an erase unit is kept free") * self.unit;
        self.open[point] = first..first + self.unit;
    }

    /// Erases the full erase unit that has the fewest valid pages, after moving them.
    fn clean(&mut self) {
        let emptiest = (0..self.full.len()).min_by_key(|&index| self.valid[self.full[index] as usize]);
        let victim = self.full.remove(emptiest.expect("most erase units are full"));
        let survivors = std::mem::take(&mut self.valid[victim as usize]);
        assert!(survivors < self.unit, "cleaning gains no room");
        if survivors > 0 {
            let cleaner = self.open.len() - 1;
            for page in victim * self.unit..(victim + 1) * self.unit {
                if let Some(slot) = self.slot_of[page].get() {
                    self.program(slot, cleaner);
                }
            }
        }
        self.slot_of.clear(victim * self.unit..(victim + 1) * self.unit, drop);
        self.free.push(victim);
    }
}

/// Notes that no slot is mapped to this page any more.
fn invalidate(page: Place, unit: u64, slot_of: &mut Table<Place>, valid: &mut [u64]) {
    if let Some(page) = page.get() {
        slot_of[page] = Place::default();
        valid[(page / unit) as usize] -= 1;
    }
}
