//! The part of the log that recovery needs: which zones hold it, and how long it is.
//!
//! The tail's length is limited three ways. Slots bound what recovery reads, uncompressed bytes what it redoes, and
//! zones the room that the log takes from the data.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::format::{LogHead, Lsn, SLOT_BYTES};
use crate::zones::Zone;

/// How many times its size the log may hold before compression.
const MOST_COMPRESSION: f64 = 4.0;

struct LogZone {
    zone: Rc<Zone>,
    /// The zone is needed while recovery starts before this position, if only to rebuild other zones' slots from
    /// parity.
    until: Lsn,
    /// One more than the number of the zone's last slot of this epoch.
    numbers_end: u64,
}

pub struct Tail {
    pub redo: Lsn,
    pub checkpoint: Lsn,
    end: Lsn,
    zones: VecDeque<LogZone>,
    /// For each batch, its end and how many slots had been written before it.
    batches: VecDeque<(Lsn, u64)>,
    pub written: u64,
    slot_limit: u32,
    zone_limit: u32,
}

impl Tail {
    pub fn new(head: &LogHead, zones: Vec<Rc<Zone>>, slot_limit: u32, zone_limit: u32) -> Self {
        Self {
            redo: head.redo,
            checkpoint: head.checkpoint,
            end: head.flushed,
            written: zones.iter().map(|zone| u64::from(zone.log_slots())).sum(),
            zones: zones.into_iter().map(|zone| LogZone { zone, until: head.flushed, numbers_end: 0 }).collect(),
            batches: [(head.flushed, 0)].into(),
            slot_limit,
            zone_limit,
        }
    }

    /// Notes slots written to `zone`, the last of which had a number below `numbers_end`. True if the zone is new.
    pub fn add_slots(&mut self, zone: &Rc<Zone>, slots: u32, numbers_end: u64) -> bool {
        zone.set_log_slots(zone.log_slots() + slots);
        match self.zones.iter_mut().rev().find(|needed| Rc::ptr_eq(&needed.zone, zone)) {
            Some(needed) => needed.numbers_end = needed.numbers_end.max(numbers_end),
            None => {
                self.zones.push_back(LogZone { zone: zone.clone(), until: self.end, numbers_end });
                return true;
            }
        }
        false
    }

    /// Notes a batch that ends at `end` and took `slots`, in a stripe that began with the slot numbered `stripe`.
    pub fn add_batch(&mut self, end: Lsn, slots: u64, stripe: u64) {
        self.zones.iter_mut().filter(|needed| needed.numbers_end > stripe).for_each(|needed| needed.until = end);
        self.batches.push_back((end, self.written));
        self.written += slots;
        self.end = end;
    }

    /// What the anchor should say, with this new start if one is given.
    pub fn head(&self, cut: Option<(Lsn, Lsn)>) -> LogHead {
        let (redo, checkpoint) = cut.unwrap_or((self.redo, self.checkpoint));
        let zones = self.zones.iter().filter(|needed| needed.until > redo).map(|needed| needed.zone.label).collect();
        LogHead { redo, checkpoint, flushed: self.end, zones }
    }

    /// Lets go of what `head`, now durable, no longer needs.
    pub fn cut(&mut self, head: &LogHead) {
        (self.redo, self.checkpoint) = (head.redo, head.checkpoint);
        self.zones.retain(|needed| {
            if needed.until <= head.redo {
                needed.zone.set_log_slots(0);
            }
            needed.until > head.redo
        });
        while self.batches.front().is_some_and(|(end, _)| *end <= head.redo) {
            self.batches.pop_front();
        }
    }

    pub fn slots(&self) -> u64 {
        self.batches.front().map_or(0, |(_, before)| self.written - before)
    }

    pub fn is_beyond(&self, share: f64) -> bool {
        self.start_for(share) > self.redo
    }

    pub fn start_for(&self, share: f64) -> Lsn {
        let slots = f64::from(self.slot_limit) * share;
        let too_old = self.batches.partition_point(|(_, before)| (self.written - before) as f64 > slots);
        let by_slots = too_old.checked_sub(1).map(|last| self.batches[last].0);
        let by_bytes = Lsn(self.end.0.saturating_sub((slots * MOST_COMPRESSION) as u64 * SLOT_BYTES as u64));
        let surplus = self.zones.len().saturating_sub(((f64::from(self.zone_limit) * share) as usize).max(3));
        let by_zones = self.zones.iter().take(surplus).map(|needed| needed.until).max();
        by_slots.max(by_zones).map_or(by_bytes, |start| start.max(by_bytes))
    }

    /// Each zone, with the position that recovery must start at for the zone to be let go.
    pub fn zones(&self) -> impl Iterator<Item = (&Zone, Lsn)> {
        self.zones.iter().map(|needed| (&*needed.zone, needed.until))
    }
}
