//! The rules of a zoned namespace. The drive never moves data, so it programs only what the host writes and what
//! finishing a zone pads.
//!
//! Invariant: `active` counts the zones that report [`ZoneReport::Active`], and is at most `max_active`.

use std::ops::Range;

use crate::device::{Fault, ZoneReport};
use crate::format::Slot;

const MOST_ZONES: u64 = 1 << 24;

#[derive(Clone)]
pub struct Zones {
    pub stride: u64,
    pub capacity: u64,
    pub max_active: usize,
    states: Vec<ZoneReport>,
    active: usize,
    programmed: u64,
}

impl Zones {
    pub fn new(slots: u64, stride: u64, capacity: u64, max_active: Option<u32>) -> Result<Self, String> {
        if capacity == 0 || capacity > stride {
            return Err(format!("its zone capacity of {capacity} slots must be from 1 to the zone size, {stride}"));
        }
        if !slots.is_multiple_of(stride) {
            return Err(format!("its {slots} slots must be a whole number of zones of {stride}"));
        }
        if slots / stride > MOST_ZONES {
            return Err(format!("it may have at most {MOST_ZONES} zones; give it larger ones"));
        }
        let max_active = max_active.map_or(usize::MAX, |limit| limit as usize);
        let states = vec![ZoneReport::Empty; (slots / stride) as usize];
        Ok(Self { stride, capacity, max_active, states, active: 0, programmed: 0 })
    }

    pub fn check_read(&self, slots: Range<u64>) -> Result<(), Fault> {
        if slots.start / self.stride != (slots.end - 1) / self.stride {
            return Err(Fault::Other(format!("the read of slots {slots:?} crosses a zone boundary")));
        }
        Ok(())
    }

    pub fn write(&mut self, Slot(at): Slot, slots: u64) -> Result<(), Fault> {
        let zone = Slot(at - at % self.stride);
        let pointer = zone.0 + self.written(zone)?;
        if at != pointer {
            return Err(Fault::Other(format!("the write at slot {at} misses the write pointer at {pointer}")));
        }
        self.append(zone, slots).map(drop)
    }

    pub fn append(&mut self, zone: Slot, slots: u64) -> Result<Slot, Fault> {
        let written = self.written(zone)?;
        let room = self.capacity - written;
        if slots > room {
            return Err(Fault::Other(format!("the zone at slot {} has room for {room} slots, not {slots}", zone.0)));
        }
        if written == 0 && self.active >= self.max_active {
            return Err(Fault::Other(format!("too many active zones: the limit is {}", self.max_active)));
        }
        self.programmed += slots;
        self.set(zone, self.state_at(written + slots));
        Ok(Slot(zone.0 + written))
    }

    pub fn reset(&mut self, zone: Slot) -> Result<(), Fault> {
        self.written(zone)?;
        self.set(zone, ZoneReport::Empty);
        Ok(())
    }

    /// Finishes a zone. Drives differ in how much they pad, and the model assumes the worst: all that is left of the
    /// zone.
    pub fn finish(&mut self, zone: Slot) -> Result<(), Fault> {
        self.programmed += self.capacity - self.written(zone)?;
        self.set(zone, ZoneReport::Full);
        Ok(())
    }

    pub fn programmed(&self) -> u64 {
        self.programmed
    }

    pub fn report(&self) -> Vec<ZoneReport> {
        self.states.clone()
    }

    /// The state of a zone whose write pointer is this far in.
    pub fn state_at(&self, written: u64) -> ZoneReport {
        match written {
            0 => ZoneReport::Empty,
            _ if written == self.capacity => ZoneReport::Full,
            _ => ZoneReport::Active(written),
        }
    }

    pub fn set(&mut self, zone: Slot, state: ZoneReport) {
        let before = std::mem::replace(&mut self.states[(zone.0 / self.stride) as usize], state);
        self.active += usize::from(matches!(state, ZoneReport::Active(_)));
        self.active -= usize::from(matches!(before, ZoneReport::Active(_)));
    }

    /// How far in the write pointer is, provided that a zone starts here and can still be changed.
    fn written(&self, Slot(start): Slot) -> Result<u64, Fault> {
        if start % self.stride != 0 {
            return Err(Fault::Other(format!("no zone starts at slot {start}")));
        }
        match self.states[(start / self.stride) as usize] {
            ZoneReport::Empty => Ok(0),
            ZoneReport::Active(written) => Ok(written),
            ZoneReport::Full => Ok(self.capacity),
            ZoneReport::Torn(_) => unreachable!("the model's blocks are whole slots"),
            ZoneReport::Worn => Err(Fault::Media(format!("the zone at slot {start} is read-only"))),
        }
    }
}
