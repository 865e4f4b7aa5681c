//! What the shards of one device share: its free zones, its append points and a few gauges. Nothing here locks.
//!
//! None of it is stored. A zone belongs to the shard whose ledger or log head names it, and all others are free.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};

use crossbeam_queue::ArrayQueue;

use super::bursts::Gate;
use super::{Budget, Streams};
use crate::base::options::Nowa;
use crate::format::{AppendPosition, Group, Layout, SLOT_BYTES, ZoneId, ZoneLabel};

/// Why bytes were sent to a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    User,
    Cleaning,
    /// Cleaning of a zone that is fuller than the average, because its group must die whole.
    Compensation,
    Log,
    Metadata,
    /// The unused part of slots that hold pages.
    Padding,
}

impl Cause {
    pub const ALL: [Self; 6] =
        [Self::User, Self::Cleaning, Self::Compensation, Self::Log, Self::Metadata, Self::Padding];
}

/// Where a drive puts the next write that it gets through one handle, as far as we can tell.
#[derive(Default)]
struct AppendPoint {
    /// Slots promised to writes, counted from the start of group 0.
    claimed: AtomicU64,
    /// Slots whose writes have finished.
    completed: AtomicU64,
}

/// What one shard tells the others. Each gauge has a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Gauge {
    /// Slots in open zones, and slots that cleaning has won but not yet freed.
    slack: AtomicU64,
    /// The bits of what cleaning the shard's best zone is worth, and of the skew of its writes.
    best_worth: AtomicU32,
    skew: AtomicU32,
}

pub(super) enum Event {
    Opened(ZoneLabel),
    Died(ZoneLabel),
    /// The zone is worn out, or cannot be emptied for now, and its group is not to wait for it.
    Left(ZoneLabel),
}

pub struct Space {
    pub layout: Layout,
    pub budget: Budget,
    pub nowa: Nowa,
    pub(super) free: ArrayQueue<ZoneId>,
    points: Box<[AppendPoint]>,
    gauges: Box<[Gauge]>,
    /// For each zone, the slots that cleaning it would have to deal with.
    pub(super) live_slots: Box<[AtomicU32]>,
    /// For each zone, the mean lead of its pages, as the bits of an `f32`.
    pub(super) leads: Box<[AtomicU32]>,
    clock: AtomicU64,
    /// What has happened to zones, from the shards to [`super::Groups`]. A zone has at most three events here at once.
    pub(super) events: ArrayQueue<Event>,
    /// The group that is being cleaned, as its handle and number plus one, or 0.
    victim: AtomicU64,
    pub(super) victim_credit: AtomicU64,
    /// Whether zones are cleaned singly just now, because cleaning by groups cannot make room.
    pub(super) groups_suspended: AtomicBool,
    pub(super) gate: Gate,
    /// The charge of all mapped pages, and what pages in memory may add to it.
    stored: AtomicI64,
    promised: AtomicI64,
    /// How often writers have found no room.
    shortages: AtomicU64,
    retired_zones: AtomicU32,
    /// For each zone, whether it has been written and emptied again.
    recycled: Box<[AtomicBool]>,
    recycled_zones: AtomicU32,
    /// How many zones nobody owns that are still to be emptied after the start.
    unerased: AtomicU32,
    written: [AtomicU64; 6],
}

impl Space {
    /// A space with no free zones yet.
    pub fn new(layout: Layout, budget: Budget, nowa: Nowa) -> Self {
        let zones = layout.zones as usize;
        let nowa = match nowa {
            _ if layout.unit_slots == 0 => Nowa::Off,
            Nowa::Auto | Nowa::Bursts if budget.group_streams.only_handle(&layout).is_none() => Nowa::Groups,
            nowa => nowa,
        };
        Self {
            layout,
            budget,
            nowa,
            free: ArrayQueue::new(zones),
            points: (0..layout.handles).map(|_| AppendPoint::default()).collect(),
            gauges: (0..budget.shards).map(|_| Gauge::default()).collect(),
            live_slots: (0..zones).map(|_| AtomicU32::new(0)).collect(),
            leads: (0..zones).map(|_| AtomicU32::new(0)).collect(),
            clock: AtomicU64::new(0),
            events: ArrayQueue::new(if nowa == Nowa::Off { 1 } else { 3 * zones }),
            victim: AtomicU64::new(0),
            victim_credit: AtomicU64::new(0),
            groups_suspended: AtomicBool::new(false),
            gate: Gate::default(),
            stored: AtomicI64::new(0),
            promised: AtomicI64::new(0),
            shortages: AtomicU64::new(0),
            retired_zones: AtomicU32::new(0),
            recycled: (0..zones).map(|_| AtomicBool::new(false)).collect(),
            recycled_zones: AtomicU32::new(0),
            unerased: AtomicU32::new(0),
            written: Default::default(),
        }
    }

    pub fn is_grouped(&self) -> bool {
        self.nowa != Nowa::Off
    }

    /// Whether victims are whole groups just now, rather than single zones.
    pub fn cleans_groups(&self) -> bool {
        self.is_grouped() && !self.groups_suspended.load(Relaxed)
    }

    /// What each shard's streams are for just now.
    pub fn streams(&self) -> Streams {
        if self.cleans_groups() { self.budget.group_streams } else { self.budget.streams }
    }

    /// What placement has to work with.
    pub fn placing(&self) -> crate::policy::LaneSetup {
        let streams = if self.is_grouped() { self.budget.group_streams } else { self.budget.streams };
        crate::policy::LaneSetup {
            lanes: streams.lanes,
            zone_slots: self.layout.zone_slots,
            shards: self.budget.shards,
        }
    }

    /// Adds an empty zone that nobody owns.
    pub fn add_free(&self, zone: ZoneId) {
        self.free.push(zone).expect("a zone is freed only by its one owner");
    }

    pub fn free_zones(&self) -> u32 {
        self.free.len() as u32
    }

    pub(super) fn set_unerased(&self, zones: u32) {
        self.unerased.store(zones, Relaxed);
    }

    /// The zones that are free, and those that only wait to be emptied after the start.
    pub fn unused_zones(&self) -> u32 {
        self.free_zones() + self.unerased.load(Relaxed)
    }

    /// Counts a zone that can never be written again, which lowers the capacity.
    pub fn count_retired(&self) {
        self.retired_zones.fetch_add(1, Relaxed);
    }

    pub fn retired_zones(&self) -> u32 {
        self.retired_zones.load(Relaxed)
    }

    pub(super) fn note_recycled(&self, zone: ZoneId) {
        let is_first_time = !self.recycled[zone.0 as usize].swap(true, Relaxed);
        self.recycled_zones.fetch_add(is_first_time.into(), Relaxed);
    }

    /// How many different zones have been written and emptied again.
    pub fn recycled_zones(&self) -> u32 {
        self.recycled_zones.load(Relaxed)
    }

    pub(super) fn report(&self, event: Event) {
        assert!(self.events.push(event).is_ok(), "a zone is not freed before its events are taken");
    }

    // Append points.

    fn unit(&self) -> u64 {
        if self.layout.unit_slots == 0 { u64::MAX } else { self.layout.unit_slots }
    }

    pub fn position(&self, handle: u8) -> AppendPosition {
        let claimed = self.points[usize::from(handle)].claimed.load(Acquire);
        AppendPosition { group: Group((claimed / self.unit()) as u32), slots: claimed % self.unit() }
    }

    /// Says where an append point stands. To be called only before the first write.
    pub fn set_position(&self, handle: u8, position: AppendPosition) {
        let point = &self.points[usize::from(handle)];
        let slots = u64::from(position.group.0) * self.layout.unit_slots + position.slots.min(self.layout.unit_slots);
        point.claimed.store(slots, Release);
        point.completed.store(slots, Release);
    }

    /// Takes up to `slots` at an append point, all within one group. Fails if that would not be the group `within`.
    pub(super) fn claim(&self, handle: u8, within: Option<Group>, slots: u32) -> Option<(Group, u32)> {
        let mut granted = None;
        let advance = |claimed: u64| {
            let group = Group((claimed / self.unit()) as u32);
            let left = if self.is_grouped() { self.unit() - claimed % self.unit() } else { u64::MAX };
            let slots = left.min(slots.into());
            granted =
                (!self.is_grouped() || within.is_none_or(|within| within == group)).then_some((group, slots as u32));
            granted.map(|_| claimed + slots)
        };
        self.points[usize::from(handle)].claimed.fetch_update(AcqRel, Acquire, advance).ok().and(granted)
    }

    pub(super) fn complete(&self, handle: u8, slots: u32) {
        self.points[usize::from(handle)].completed.fetch_add(slots.into(), Release);
    }

    /// Counts a write outside the zones, to the anchor, which moves the first append point all the same.
    pub fn pass(&self, slots: u32) {
        self.points[0].claimed.fetch_add(slots.into(), AcqRel);
        self.complete(0, slots);
    }

    /// Whether all writes of the groups before this one have finished, so that none can end up among its own.
    pub(super) fn has_begun(&self, handle: u8, group: Group) -> bool {
        !self.is_grouped()
            || self.points[usize::from(handle)].completed.load(Acquire) >= u64::from(group.0) * self.layout.unit_slots
    }

    // Pacing.

    pub(super) fn set_slack(&self, shard: usize, slots: u64) {
        self.gauges[shard].slack.store(slots, Relaxed);
    }

    /// The slots that could be written once the cleaning done so far has been cashed in. The room rises and falls slot
    /// by slot, where the count of free zones jumps, so writers that wait for it are slowed down smoothly.
    pub(super) fn room(&self) -> u64 {
        let slack: u64 = self.gauges.iter().map(|gauge| gauge.slack.load(Relaxed)).sum();
        self.slots_in(self.unused_zones()) + slack + self.victim_credit.load(Relaxed)
    }

    pub(super) fn slots_in(&self, zones: u32) -> u64 {
        u64::from(zones) * u64::from(self.layout.zone_slots)
    }

    /// Whether only the zones are left that cleaning needs to go on.
    pub fn is_short(&self) -> bool {
        self.free_zones() <= self.budget.untouchable()
    }

    /// Whether zones would be short once each shard took another.
    pub fn is_nearly_short(&self) -> bool {
        self.free_zones() <= self.budget.untouchable() + self.budget.shards
    }

    pub fn users_may_write(&self) -> bool {
        !self.is_short()
            && self.room() > self.slots_in(self.budget.users_wait(self.is_grouped()))
            && self.gate.lets_users_through()
    }

    pub fn needs_cleaning(&self) -> bool {
        self.gate.is_bursting() || self.is_low_on_room()
    }

    pub(super) fn is_low_on_room(&self) -> bool {
        self.is_short() || self.room() <= self.slots_in(self.cleaning_starts())
    }

    /// The room, in zones, below which cleaning runs. Bursts win room ahead of need, and so want less of a lead.
    pub(super) fn cleaning_starts(&self) -> u32 {
        if self.gate.is_on() {
            self.budget.users_wait(true) + self.budget.round_zones
        } else {
            self.budget.cleaning_starts(self.is_grouped())
        }
    }

    // Choosing victims.

    /// The new versions of pages that all shards of the device have written since the pool was opened.
    pub fn clock(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    pub fn tick(&self, pages: u64) {
        self.clock.fetch_add(pages, Relaxed);
    }

    /// Tells the other shards what this one's best zone is worth, and returns the most that any is.
    pub fn compare_worth(&self, shard: usize, worth: f32) -> f32 {
        self.gauges[shard].best_worth.store(worth.to_bits(), Relaxed);
        self.gauges.iter().map(|gauge| f32::from_bits(gauge.best_worth.load(Relaxed))).fold(0.0, f32::max)
    }

    pub fn set_skew(&self, shard: usize, skew: f32) {
        self.gauges[shard].skew.store(skew.to_bits(), Relaxed);
    }

    /// The mean skew of the shards' writes.
    pub(super) fn skew(&self) -> f32 {
        self.gauges.iter().map(|gauge| f32::from_bits(gauge.skew.load(Relaxed))).sum::<f32>() / self.gauges.len() as f32
    }

    pub(super) fn set_victim(&self, victim: Option<(u8, Group)>) {
        self.victim
            .store(victim.map_or(0, |(handle, group)| (u64::from(handle) << 32 | u64::from(group.0)) + 1), Release);
    }

    /// The handle and number of the group that is being cleaned.
    pub fn victim(&self) -> Option<(u8, Group)> {
        self.victim.load(Acquire).checked_sub(1).map(|bits| ((bits >> 32) as u8, Group(bits as u32)))
    }

    pub fn has_victim(&self) -> bool {
        self.victim().is_some()
    }

    /// Whether this zone is in the group that is being cleaned.
    pub fn is_victim(&self, zone: &ZoneLabel) -> bool {
        self.victim() == Some((zone.handle, zone.group))
    }

    // Admission.

    pub fn capacity(&self) -> u64 {
        self.budget.capacity.saturating_sub(self.slots_in(self.retired_zones()) * SLOT_BYTES as u64)
    }

    pub fn stored(&self) -> i64 {
        self.stored.load(Relaxed)
    }

    pub fn promised(&self) -> i64 {
        self.promised.load(Relaxed)
    }

    pub fn add_usage(&self, stored: i64, promised: i64) {
        self.stored.fetch_add(stored, Relaxed);
        self.promised.fetch_add(promised, Relaxed);
    }

    pub fn note_shortage(&self) {
        self.shortages.fetch_add(1, Relaxed);
    }

    /// A count that changes whenever a writer finds no room.
    pub fn shortages(&self) -> u64 {
        self.shortages.load(Relaxed)
    }

    // Counting.

    /// Counts bytes by their cause. To be called where the write is issued.
    pub fn count(&self, cause: Cause, bytes: u64) {
        self.written[cause as usize].fetch_add(bytes, Relaxed);
    }

    pub fn written(&self, cause: Cause) -> u64 {
        self.written[cause as usize].load(Relaxed)
    }
}
