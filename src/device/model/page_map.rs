//! Page-mapped flash with greedy garbage collection (cleaning), as in a conventional or an FDP drive.
//!
//! Flash is programmed a page (one slot) at a time and erased an erase unit at a time. Each append point of the host
//! fills an erase unit of its own, and so does the cleaner.
//!
//! Invariants:
//! - `page_of` and `slot_of` are each other's inverse, and `valid` counts the mapped pages of each erase unit.
//! - The host never takes the last free erase unit, so the cleaner always has room for a victim's survivors.
//! - When the cleaner runs, the full erase units have more pages than the drive has slots, so it always gains room.

use std::ops::Range;

use super::FlashOptions;

const UNMAPPED: u32 = u32::MAX;

#[derive(Clone)]
pub struct PageMap {
    unit: u32,
    page_of: Vec<u32>,
    slot_of: Vec<u32>,
    valid: Vec<u32>,
    free: Vec<u32>,
    /// The full erase units, oldest first, which breaks the cleaner's ties.
    full: Vec<u32>,
    /// The pages left in the open erase unit of each append point. The last is the cleaner's.
    open: Vec<Range<u32>>,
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
        let pages = units * unit;
        if pages >= u64::from(UNMAPPED) {
            return Err("it must have less than 16 TiB of flash".into());
        }
        let mut map = Self {
            unit: unit as u32,
            page_of: vec![UNMAPPED; slots as usize],
            slot_of: vec![UNMAPPED; pages as usize],
            valid: vec![0; units as usize],
            free: (0..units as u32).rev().collect(),
            full: Vec::new(),
            open: vec![0..0; host_points + 1],
            programmed: 0,
        };
        for point in 0..host_points {
            map.open_unit(point);
            map.open[point].start += out_of_step as u32;
        }
        Ok(map)
    }

    pub fn write(&mut self, slots: Range<u64>, point: usize) {
        for slot in slots {
            self.unmap(slot as usize);
            while self.open[point].is_empty() && self.free.len() <= 1 {
                self.clean();
            }
            self.program(slot as u32, point);
        }
    }

    pub fn trim(&mut self, slots: Range<u64>) {
        slots.for_each(|slot| self.unmap(slot as usize));
    }

    /// Pages programmed so far, for the host and by the cleaner.
    pub fn programmed(&self) -> u64 {
        self.programmed
    }

    /// What each of the host's append points can take before it moves to another erase unit.
    pub fn room(&self) -> Vec<u64> {
        let host = &self.open[..self.open.len() - 1];
        host.iter().map(|pages| if pages.is_empty() { self.unit.into() } else { pages.len() as u64 }).collect()
    }

    fn unmap(&mut self, slot: usize) {
        let page = std::mem::replace(&mut self.page_of[slot], UNMAPPED);
        if page != UNMAPPED {
            self.slot_of[page as usize] = UNMAPPED;
            self.valid[(page / self.unit) as usize] -= 1;
        }
    }

    fn program(&mut self, slot: u32, point: usize) {
        if self.open[point].is_empty() {
            self.open_unit(point);
        }
        let open = &mut self.open[point];
        let (page, erase_unit) = (open.start, open.start / self.unit);
        open.start += 1;
        if open.start == open.end {
            self.full.push(erase_unit);
        }
        self.page_of[slot as usize] = page;
        self.slot_of[page as usize] = slot;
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
                let slot = std::mem::replace(&mut self.slot_of[page as usize], UNMAPPED);
                if slot != UNMAPPED {
                    self.program(slot, cleaner);
                }
            }
        }
        self.free.push(victim);
    }
}
