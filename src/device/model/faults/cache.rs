//! The volatile write cache, as a list of the changes that are not yet durable.
//!
//! The drive always holds the newest data, and each change keeps what it replaced. A power loss undoes them all, then
//! redoes each in whole, in part or not at all.
//!
//! Invariants:
//! - No cached change is older than a durable one that overlaps it, so undoing never touches durable data.
//! - `pointers` holds each zone's write pointer as the durable changes alone leave it.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::damage::{Cell, Surface, noise};
use crate::device::model::flash::Layout;
use crate::device::model::storage::{Effect, Storage};
use crate::device::model::zones::Zones;
use crate::device::{Command, ZoneReport};
use crate::format::Slot;

/// The size of the cache, 32 MiB. Beyond this size the oldest changes become durable unasked.
pub const CACHE_SLOTS: usize = 8192;

const SECTOR_BYTES: usize = 512;

#[derive(Clone)]
pub struct Cache {
    /// The changes, in the order in which they took effect.
    changes: VecDeque<Change>,
    /// The sum of the changes' weights.
    used: usize,
    /// The durable write pointers, or `None` unless the drive is zoned.
    pointers: Option<Pointers>,
}

#[derive(Clone)]
struct Change {
    command: u64,
    /// The number of the last command that was submitted before this one completed.
    completed_after: Option<u64>,
    action: Action,
    slots: Range<u64>,
    /// What the change replaced. While the change is undone, the cells are what it wrote.
    cells: Vec<(u64, Cell)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Write,
    Discard,
    Reset,
    Finish,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Lost,
    Torn,
    Kept,
}

#[derive(Clone)]
struct Pointers {
    stride: u64,
    capacity: u64,
    /// The slots written in each zone.
    written: Vec<u64>,
}

impl Cache {
    pub fn new(drive: &Storage) -> Self {
        let pointers = drive.flash.zones().map(|zones| Pointers {
            stride: zones.stride,
            capacity: zones.capacity,
            written: vec![0; zones.report().len()],
        });
        Self { changes: VecDeque::new(), used: 0, pointers }
    }

    /// Notes a command that has been admitted and whose data is about to change.
    pub fn record(&mut self, drive: &Storage, surface: &Surface, id: u64, command: Command, effect: &Effect) {
        let (action, slots) = match (command, effect.clone(), &self.pointers) {
            (_, Effect::Write(slots), _) => (Action::Write, slots),
            (_, Effect::Erase(slots), None) => (Action::Discard, slots),
            (_, Effect::Erase(slots), Some(_)) => (Action::Reset, slots),
            (Command::Finish { zone }, _, Some(pointers)) => (Action::Finish, zone.0..zone.0 + pointers.stride),
            _ => return,
        };
        let mut cells = Vec::new();
        if drive.keeps_data() && action != Action::Finish {
            let all = slots.clone().map(|slot| (slot, surface.cell(drive, slot)));
            cells.extend(all.filter(|(_, cell)| action == Action::Write || cell.data.is_some() || cell.unreadable));
        }
        let change = Change { command: id, completed_after: None, action, slots, cells };
        self.used += change.weight();
        self.changes.push_back(change);
        while self.used > CACHE_SLOTS {
            let oldest = self.changes.pop_front().expect("the weight is that of the changes");
            self.settle(&oldest);
        }
    }

    pub fn complete(&mut self, command: u64, last_submitted: u64) {
        if let Some(change) = self.changes.iter_mut().rfind(|change| change.command == command) {
            change.completed_after = Some(last_submitted);
        }
    }

    /// Makes durable what had completed when the flush with this number was submitted.
    pub fn flush(&mut self, flush: u64) {
        self.harden(|change| change.completed_after.is_some_and(|last| last < flush));
    }

    /// Makes durable all that has been done to these slots.
    pub fn write_back(&mut self, slots: Range<u64>) {
        self.harden(|change| change.overlaps(&slots));
    }

    /// Makes the chosen changes durable, and with them the older ones that they overlap.
    fn harden(&mut self, chosen: impl Fn(&Change) -> bool) {
        let mut durable: Vec<Change> = Vec::new();
        for change in std::mem::take(&mut self.changes).into_iter().rev() {
            if chosen(&change) || durable.iter().any(|newer| newer.overlaps(&change.slots)) {
                durable.push(change);
            } else {
                self.changes.push_front(change);
            }
        }
        durable.iter().rev().for_each(|change| self.settle(change));
    }

    fn settle(&mut self, change: &Change) {
        self.used -= change.weight();
        if let Some(pointers) = &mut self.pointers {
            pointers.apply(change);
        }
    }

    pub fn lose_power(&mut self, drive: &mut Storage, surface: &mut Surface, rng: &mut Rng) {
        let mut changes = std::mem::take(&mut self.changes);
        self.used = 0;
        for (slot, cell) in changes.iter_mut().rev().flat_map(|change| &mut change.cells) {
            *cell = surface.replace(drive, *slot, cell.clone());
        }
        // With fixed odds a long list would never come out nearly all kept, or nearly all lost.
        let odds = [0.0, 1.0, rng.f64(), rng.f64(), rng.f64(), rng.f64()];
        let (keep, tear) = (odds[rng.usize(..odds.len())], rng.f64());
        // Nothing can have been written to a zone after a reset that never happened.
        let mut never_reset = BTreeSet::new();
        for mut change in changes {
            let zone = self.pointers.as_ref().map(|pointers| change.slots.start / pointers.stride);
            let fate = match change.action {
                _ if never_reset.contains(&zone) => Fate::Lost,
                _ if rng.f64() < keep => Fate::Kept,
                Action::Write | Action::Discard if rng.f64() < tear => Fate::Torn,
                _ => Fate::Lost,
            };
            if fate == Fate::Lost {
                if change.action == Action::Reset {
                    never_reset.insert(zone);
                }
                continue;
            }
            if fate == Fate::Torn && zone.is_some() {
                change.slots.end = rng.u64(change.slots.start + 1..=change.slots.end);
            }
            change.redo(fate, drive, surface, rng);
            if let Some(pointers) = &mut self.pointers {
                let hole = pointers.position(change.slots.start)..change.slots.start;
                if change.action == Action::Write && drive.keeps_data() && rng.bool() {
                    hole.for_each(|slot| drive.blocks[slot] = Some(noise(rng)));
                }
                pointers.apply(&change);
            }
        }
        if let (Some(pointers), Layout::Zoned(zones)) = (&mut self.pointers, &mut drive.flash.layout) {
            pointers.restore(zones);
        }
    }
}

impl Change {
    fn weight(&self) -> usize {
        if self.action == Action::Write { (self.slots.end - self.slots.start) as usize } else { 1 }
    }

    fn overlaps(&self, slots: &Range<u64>) -> bool {
        self.slots.start < slots.end && slots.start < self.slots.end
    }

    fn redo(&mut self, fate: Fate, drive: &mut Storage, surface: &mut Surface, rng: &mut Rng) {
        if self.action == Action::Reset && drive.keeps_data() {
            // Holes that this power loss has filled with noise are not among the cells.
            drive.blocks.clear(self.slots.clone(), drop);
        }
        for (slot, mut cell) in self.cells.drain(..).filter(|(slot, _)| self.slots.contains(slot)) {
            let fate = if fate == Fate::Torn { [Fate::Lost, Fate::Torn, Fate::Kept][rng.usize(..3)] } else { fate };
            if let (Fate::Torn, Some(block)) = (fate, &mut cell.data) {
                tear(&mut Arc::make_mut(block)[..], &surface.contents(drive, slot)[..], rng);
            }
            if fate != Fate::Lost {
                surface.replace(drive, slot, cell);
            }
        }
    }
}

impl Pointers {
    /// The address of the write pointer of the zone that holds `slot`.
    fn position(&self, slot: u64) -> u64 {
        slot - slot % self.stride + self.written[(slot / self.stride) as usize]
    }

    fn apply(&mut self, change: &Change) {
        let zone = change.slots.start / self.stride;
        let written = &mut self.written[zone as usize];
        *written = match change.action {
            Action::Write => (*written).max(change.slots.end - zone * self.stride),
            Action::Finish => self.capacity,
            Action::Reset | Action::Discard => 0,
        };
    }

    /// Sets the zones to these pointers. Lost changes can make more zones active than the drive allows; it then
    /// finishes some of those that were not active when the power failed.
    fn restore(&mut self, zones: &mut Zones) {
        let before = zones.report();
        let is_active = |written: u64| 0 < written && written < self.capacity;
        let usable = self.written.iter().zip(&before).filter(|(_, state)| **state != ZoneReport::Worn);
        let mut active = usable.filter(|(written, _)| is_active(**written)).count();
        for (zone, (written, before)) in self.written.iter_mut().zip(before).enumerate() {
            if before == ZoneReport::Worn {
                continue;
            }
            if active > zones.max_active && is_active(*written) && !matches!(before, ZoneReport::Active(_)) {
                *written = self.capacity;
                active -= 1;
            }
            zones.set(Slot(zone as u64 * self.stride), zones.state_at(*written));
        }
    }
}

/// Puts the old contents back in some sectors of a slot.
pub fn tear(new: &mut [u8], old: &[u8], rng: &mut Rng) {
    for (new, old) in new.chunks_exact_mut(SECTOR_BYTES).zip(old.chunks_exact(SECTOR_BYTES)) {
        if rng.bool() {
            new.copy_from_slice(old);
        }
    }
}
