//! Lasting damage to the media, and a view of it for a checker. All of it needs a model that keeps its data.
//!
//! Damage goes around the translation layer, so it adds no wear and moves no write pointer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::device::model::flash::Layout;
use crate::device::model::storage::{Block, Storage, split};
use crate::device::model::{Model, State};
use crate::device::{Fault, ZoneReport};
use crate::format::{SLOT_BYTES, Slot};

/// What the media holds beside the live data.
#[derive(Clone, Default)]
pub struct Surface {
    unreadable: BTreeSet<u64>,
    /// The data that each slot last lost to a write or an erase.
    previous: BTreeMap<u64, Block>,
    /// What a slot reads as while it holds no data, if not zeros. NVMe wants the same answer each time.
    residue: BTreeMap<u64, Block>,
}

/// The part of a slot's state that a power loss can take back.
#[derive(Clone)]
pub struct Cell {
    pub data: Option<Block>,
    pub unreadable: bool,
}

impl Surface {
    pub fn cell(&self, drive: &Storage, slot: u64) -> Cell {
        Cell { data: drive.blocks[slot].clone(), unreadable: self.unreadable.contains(&slot) }
    }

    pub fn replace(&mut self, drive: &mut Storage, slot: u64, cell: Cell) -> Cell {
        let unreadable = if cell.unreadable { !self.unreadable.insert(slot) } else { self.unreadable.remove(&slot) };
        Cell { data: std::mem::replace(&mut drive.blocks[slot], cell.data), unreadable }
    }

    pub fn contents(&self, drive: &Storage, slot: u64) -> Block {
        let block = drive.blocks[slot].as_ref().or_else(|| self.residue.get(&slot));
        block.cloned().unwrap_or_else(|| Arc::new([0; SLOT_BYTES]))
    }

    /// Turns what a sound drive would have read into what this one does.
    pub fn distort(&self, drive: &Storage, slots: Range<u64>, buffer: &mut [u8]) -> Result<(), Fault> {
        if let Some(slot) = self.unreadable.range(slots.clone()).next() {
            return Err(Fault::Media(format!("slot {slot} is unreadable")));
        }
        for (slot, bytes) in split(slots, buffer) {
            if let Some(residue) = self.residue.get(&slot).filter(|_| drive.blocks[slot].is_none()) {
                bytes.copy_from_slice(&residue[..]);
            }
        }
        Ok(())
    }

    /// Empties a slot for a write or an erase, which also mends it.
    pub fn overwrite(&mut self, drive: &mut Storage, slot: u64) {
        self.unreadable.remove(&slot);
        if let Some(block) = drive.blocks[slot].take() {
            self.previous.insert(slot, block);
        }
    }

    /// Empties slots. Given a generator, the erase leaves old data or noise in them.
    pub fn erase(&mut self, drive: &mut Storage, slots: Range<u64>, residue: Option<&mut Rng>) {
        let leftover = residue.map(|rng| rng.bool().then(|| noise(rng)));
        for slot in slots {
            if let Some(old) = &drive.blocks[slot] {
                match &leftover {
                    Some(noise) => self.residue.insert(slot, noise.as_ref().unwrap_or(old).clone()),
                    None => self.residue.remove(&slot),
                };
            }
            self.overwrite(drive, slot);
        }
    }
}

pub fn noise(rng: &mut Rng) -> Block {
    let mut bytes = [0; SLOT_BYTES];
    rng.fill(&mut bytes);
    Arc::new(bytes)
}

impl Model {
    /// The slots that hold data, durable or not, in address order.
    pub fn written_slots(&self) -> Vec<Slot> {
        let blocks = &self.lock().drive.blocks;
        (0..self.options.flash.slots).filter(|&slot| blocks[slot].is_some()).map(Slot).collect()
    }

    /// What a read of the slot would give if it did not fail.
    pub fn peek(&self, Slot(slot): Slot) -> Vec<u8> {
        let state = self.lock();
        state.injector.surface.contents(&state.drive, slot).to_vec()
    }

    /// Flips one bit. `bit` counts from the lowest bit of the slot's first byte.
    pub fn flip_bit(&self, slot: Slot, bit: usize) {
        let mut bytes = self.peek(slot);
        bytes[bit / 8] ^= 1 << (bit % 8);
        self.plant(slot, &bytes);
    }

    /// Copies one slot over another, as a write that went astray does.
    pub fn misdirect(&self, from: Slot, to: Slot) {
        self.plant(to, &self.peek(from));
    }

    /// Puts back the data that the slot last lost to a write, discard or reset, or zeros if there was none.
    pub fn revert(&self, slot: Slot) {
        let previous = self.lock().injector.surface.previous.get(&slot.0).cloned();
        self.plant(slot, previous.as_deref().unwrap_or(&[0; SLOT_BYTES]));
    }

    /// Reads of the slot fail with a media error until it is written, discarded or reset.
    pub fn make_unreadable(&self, Slot(slot): Slot) {
        self.lock().injector.surface.unreadable.insert(slot);
    }

    /// Makes the ZNS zone that starts here read-only for good, with all that it holds now.
    pub fn wear_out(&self, zone: Slot) {
        let State { drive, injector } = &mut *self.lock();
        let Layout::Zoned(zones) = &mut drive.flash.layout else { panic!("the drive has no zones") };
        assert_eq!(zone.0 % zones.stride, 0, "no zone starts here");
        injector.cache.write_back(zone.0..zone.0 + zones.stride);
        zones.set(zone, ZoneReport::Worn);
    }

    fn plant(&self, Slot(slot): Slot, bytes: &[u8]) {
        self.lock().drive.blocks[slot] = Some(Arc::new(bytes.try_into().expect("a whole slot")));
    }
}
