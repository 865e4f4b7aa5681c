//! Decides where one shard's next slots go. Nothing here does I/O.
//!
//! A zone stays the shard's for as long as anything pins its [`Zone`]: its stream while it is open, a write or read in
//! flight, the log, or the store. When the last pin is dropped, the zone is reset. So log and store drop their pins
//! only once it is durable that they need the zone no more.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Space;
use super::space::Event;
use crate::device::Command;
use crate::format::{Layout, Media, Slot, ZoneLabel};
use crate::reactor::Signal;

/// What is being written. Classes that die at different rates get streams of their own, as far as there are any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Log,
    /// New pages of the map and of summaries, which wait while zones are short.
    Metadata,
    /// Pages of the map and of summaries that cleaning moves.
    MovedMetadata,
    /// New versions of the users' pages, which are paced by cleaning.
    User,
    /// The users' pages that cleaning moves.
    Survivor,
}

impl Class {
    /// Whether the class need not wait for cleaning just now.
    pub fn may_write(self, space: &Space) -> bool {
        match self {
            Self::User => space.users_may_write(),
            Self::Metadata => !space.is_short(),
            Self::Log | Self::MovedMetadata | Self::Survivor => true,
        }
    }
}

/// Zones that nothing pins any more, waiting to be reset.
#[derive(Default)]
struct Dead {
    zones: RefCell<Vec<ZoneLabel>>,
    /// The number of dead zones, including those that are being reset.
    count: Cell<u32>,
    arrived: Signal,
}

pub struct Zone {
    pub label: ZoneLabel,
    claimed: Cell<u32>,
    open: Cell<bool>,
    bad: Cell<bool>,
    left_group: Cell<bool>,
    /// What the store and the log have live here, in slots.
    live: Cell<(u32, u32)>,
    /// How many slots the zone's stream had claimed before it opened the zone.
    stream_start: Cell<u64>,
    space: Arc<Space>,
    dead: Rc<Dead>,
}

impl Zone {
    pub fn is_open(&self) -> bool {
        self.open.get()
    }

    pub(super) fn is_bad(&self) -> bool {
        self.bad.get()
    }

    /// Notes that a write to the zone failed. Returns whether one had before.
    pub(super) fn mark_bad(&self) -> bool {
        self.bad.replace(true)
    }

    /// Lets the zone's group die without waiting for this zone.
    pub fn leave_group(&self) {
        if self.space.is_grouped() && !self.left_group.replace(true) {
            self.space.report(Event::Left(self.label));
        }
    }

    pub fn page_slots(&self) -> u32 {
        self.live.get().0
    }

    pub fn set_page_slots(&self, slots: u32) {
        self.set_live((slots, self.live.get().1));
    }

    pub fn log_slots(&self) -> u32 {
        self.live.get().1
    }

    pub fn set_log_slots(&self, slots: u32) {
        self.set_live((self.live.get().0, slots));
    }

    /// Tells the device's groups the mean lead of the zone's pages.
    pub fn set_lead(&self, lead: f32) {
        self.space.leads[self.label.id.0 as usize].store(lead.to_bits(), Relaxed);
    }

    fn set_live(&self, live: (u32, u32)) {
        self.live.set(live);
        self.space.live_slots[self.label.id.0 as usize].store(live.0 + live.1, Relaxed);
    }
}

impl Drop for Zone {
    fn drop(&mut self) {
        self.set_live((0, 0));
        self.set_lead(0.0);
        self.dead.zones.borrow_mut().push(self.label);
        self.dead.count.set(self.dead.count.get() + 1);
        self.dead.arrived.notify();
    }
}

/// Slots that are promised to one write. A claim must be handed to [`Allocator::complete`] whatever becomes of the
/// write.
pub struct Claim {
    pub zone: Rc<Zone>,
    pub offset: u32,
    pub slots: u32,
}

impl Claim {
    /// The command that writes the claim, and where its slots land unless the drive says otherwise.
    pub fn command(&self, layout: &Layout) -> (Command, Slot) {
        let (label, slots) = (self.zone.label, self.slots);
        let (zone, at) = (layout.start(label.id), layout.start(label.id).plus(self.offset));
        match layout.media {
            Media::Zns => (Command::Append { zone, slots }, at),
            Media::Plain | Media::Fdp => (Command::Write { at, slots, handle: label.handle.into() }, at),
        }
    }
}

#[derive(Default)]
struct Stream {
    open: RefCell<Option<Rc<Zone>>>,
    claimed: Cell<u64>,
    completed: Cell<u64>,
}

pub struct Allocator {
    pub space: Arc<Space>,
    /// The shard's place among those of the device.
    pub shard: usize,
    streams: Box<[Stream]>,
    dead: Rc<Dead>,
    credit: Cell<u64>,
    /// Whether the shard's log has grown far past its size, as the cleaner last saw it.
    is_log_overgrown: Cell<bool>,
}

impl Allocator {
    pub fn new(space: Arc<Space>, shard: usize) -> Self {
        let streams = (0..space.layout.streams).map(|_| Stream::default()).collect();
        Self { is_log_overgrown: Cell::new(false), space, shard, streams, dead: Rc::default(), credit: Cell::new(0) }
    }

    /// The first pin on a zone that is not free: one just taken, or one that the shard had before it restarted.
    pub fn pin(&self, label: ZoneLabel) -> Rc<Zone> {
        if self.space.is_grouped() {
            self.space.report(Event::Opened(label));
        }
        Rc::new(Zone {
            label,
            claimed: Cell::new(0),
            open: Cell::new(false),
            bad: Cell::new(false),
            left_group: Cell::new(false),
            live: Cell::new((0, 0)),
            stream_start: Cell::new(0),
            space: self.space.clone(),
            dead: self.dead.clone(),
        })
    }

    /// Makes `zone` the one that its stream appends to, from `offset` on.
    pub fn open(&self, zone: &Rc<Zone>, offset: u32) {
        let stream = &self.streams[usize::from(zone.label.stream)];
        zone.claimed.set(offset);
        zone.open.set(true);
        zone.stream_start.set(stream.claimed.get());
        assert!(stream.open.replace(Some(zone.clone())).is_none());
        self.publish_slack();
    }

    /// Closes each open zone for which `condition` is true.
    pub fn close_where(&self, condition: impl Fn(&ZoneLabel) -> bool) {
        for stream in &self.streams {
            if let Some(zone) = stream.open.borrow_mut().take_if(|zone| condition(&zone.label)) {
                zone.open.set(false);
            }
        }
        self.publish_slack();
    }

    pub fn set_log_overgrown(&self, is_overgrown: bool) {
        self.is_log_overgrown.set(is_overgrown);
    }

    /// Whether an append may go on. Users' pages that a checkpoint may be waiting for go ahead once the log is
    /// overgrown: cleaning feeds the log, which could otherwise take all the room that cleaning wins for them.
    pub(super) fn may_write(&self, class: Class) -> bool {
        class.may_write(&self.space) || self.is_log_overgrown.get() && !self.space.is_short()
    }

    /// Claims between one and `slots` slots, or nothing if the class must wait for cleaning. The log has no `lane`.
    pub fn claim(&self, class: Class, lane: u8, slots: u32) -> Option<Claim> {
        let (space, layout) = (&self.space, &self.space.layout);
        if !self.may_write(class) {
            return None;
        }
        let streams = space.streams();
        let number = streams.number(class, lane);
        let handle = layout.handle_of(number);

        let continue_in = |number: u8| {
            let zone = self.streams[usize::from(number)].open.borrow().clone()?;
            let slots = slots.min(layout.zone_slots - zone.claimed.get());
            space.claim(zone.label.handle, Some(zone.label.group), slots).map(|(_, slots)| (zone, slots))
        };
        // The last free zones are enough for one lane, so survivors fill whichever is open before they take one.
        let others = (0..streams.lanes).rev().take_while(|_| class == Class::Survivor && space.is_short());
        let continued = [lane].into_iter().chain(others).find_map(|lane| continue_in(streams.number(class, lane)));
        let (zone, slots) = match continued {
            Some(continued) => continued,
            None => {
                self.close_where(|zone| zone.stream == number);
                let id = space.free.pop()?;
                let (group, slots) =
                    space.claim(handle, None, slots.min(layout.zone_slots)).expect("any group will do");
                let zone = self.pin(ZoneLabel { id, stream: number, handle, group });
                self.open(&zone, 0);
                (zone, slots)
            }
        };
        space.gate.count(class, slots);
        let stream = &self.streams[usize::from(zone.label.stream)];
        let offset = zone.claimed.replace(zone.claimed.get() + slots);
        stream.claimed.set(stream.claimed.get() + u64::from(slots));
        self.close_where(|open| open.id == zone.label.id && offset + slots == layout.zone_slots);
        Some(Claim { zone, offset, slots })
    }

    /// Whether the write may be sent. A write must not overtake an earlier group's, nor on ZNS make its zone active
    /// while the stream's last zone still is.
    pub fn may_start(&self, claim: &Claim) -> bool {
        let label = claim.zone.label;
        let stream = &self.streams[usize::from(label.stream)];
        let zoned = self.space.layout.media == Media::Zns;
        self.space.has_begun(label.handle, label.group)
            && (!zoned || stream.completed.get() >= claim.zone.stream_start.get())
    }

    pub fn complete(&self, claim: &Claim) {
        let stream = &self.streams[usize::from(claim.zone.label.stream)];
        stream.completed.set(stream.completed.get() + u64::from(claim.slots));
        self.space.complete(claim.zone.label.handle, claim.slots);
    }

    /// Whether every write that has claimed slots has ended.
    pub fn is_idle(&self) -> bool {
        self.streams.iter().all(|stream| stream.completed.get() == stream.claimed.get())
    }

    /// Says how many slots the cleaning of single zones has won that are not yet free.
    pub fn set_credit(&self, slots: u64) {
        self.credit.set(slots);
        self.publish_slack();
    }

    /// Zones that are to be reset, and then given to [`Self::recycle`].
    pub fn take_dead(&self) -> Vec<ZoneLabel> {
        self.dead.zones.take()
    }

    pub async fn wait_for_dead(&self) {
        self.dead.arrived.until(|| !self.dead.zones.borrow().is_empty()).await;
    }

    /// Gives a dead zone back to the device. One that is not `usable` is never handed out again.
    pub fn recycle(&self, zone: ZoneLabel, usable: bool) {
        match (self.space.is_grouped(), usable) {
            (true, true) => self.space.report(Event::Died(zone)),
            (true, false) => self.space.report(Event::Left(zone)),
            (false, true) => self.space.add_free(zone.id),
            (false, false) => {}
        }
        if usable {
            self.space.note_recycled(zone.id);
        } else {
            self.space.count_retired();
        }
        self.dead.count.set(self.dead.count.get() - 1);
        self.publish_slack();
    }

    fn publish_slack(&self) {
        let zone_slots = self.space.layout.zone_slots;
        let left = |stream: &Stream| stream.open.borrow().as_ref().map_or(0, |zone| zone_slots - zone.claimed.get());
        let open: u64 = self.streams.iter().map(|stream| u64::from(left(stream))).sum();
        let orphans =
            if self.space.is_grouped() { 0 } else { self.dead.count.get().min(self.space.budget.round_zones) };
        self.space.set_slack(self.shard, open + self.credit.get().max(self.space.slots_in(orphans)));
    }
}
