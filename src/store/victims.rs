//! Chooses the zones that a shard cleans next. The choice does no I/O, and its work for each victim does not grow with
//! the number of zones.
//!
//! What a zone is worth changes with time, so no order of the zones would keep. Instead a cursor goes round them, a few
//! for each choice, and the best that it has met stay on a shortlist. A shard with few zones looks at all of them.

use std::collections::BTreeSet;
use std::rc::Rc;

use crate::base::split_map::SplitMap;
use crate::format::{Group, SLOT_BYTES, ZoneId, ZoneLabel};
use crate::policy::{Before, Clean, Decay, Greedy, Unit};
use crate::zones::{Allocator, Cause, Space, Zone};

/// How many zones the cursor passes for each round, which cleans 1,024 slots or one zone, whichever is more.
const SWEEP: usize = 256;
const SHORTLIST: usize = 64;
/// A shard leaves zones alone that are worth less than this share of the device's best.
const LEAST_WORTH: f32 = 0.75;

/// A zone that no stream appends to.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub label: ZoneLabel,
    /// The charge of the zone's pages.
    pub live_slots: u32,
}

impl Candidate {
    /// The cause under which moving the zone's pages is counted.
    pub fn cause(&self, space: &Space) -> Cause {
        let fuller_than_average = u64::from(self.live_slots) * SLOT_BYTES as u64
            > space.stored().unsigned_abs() / u64::from(space.layout.zones);
        if space.cleans_groups() && fuller_than_average { Cause::Compensation } else { Cause::Cleaning }
    }
}

/// Lets writers have the room of single `victims` in step with the work done on them. Groups keep their own account.
pub fn credit_progress(allocator: &Allocator, victims: &[Candidate], live_slots: impl Fn(ZoneId) -> u32) {
    if !allocator.space.cleans_groups() {
        let zone_slots = u64::from(allocator.space.layout.zone_slots);
        let won = |victim: &Candidate| {
            let left = live_slots(victim.label.id).min(victim.live_slots);
            zone_slots - zone_slots * u64::from(left) / u64::from(victim.live_slots.max(1))
        };
        allocator.set_credit(victims.iter().map(won).sum());
    }
}

/// What is known of one zone, in memory only. Times are on the device's clock, which begins again with each start.
struct Watched {
    zone: Rc<Zone>,
    /// A copy of the label's stream, which saves a miss of the processor's cache.
    stream: u8,
    pages: u32,
    opened: u64,
    /// The slots that the zone has been sent since `opened`, and the means over those slots of the time after `opened`
    /// and of the lead.
    written: f32,
    delay: f32,
    lead: f32,
    decay: Decay,
}

impl Watched {
    fn age(&self, now: u64) -> f32 {
        ((now - self.opened) as f32 - self.delay).max(1.0)
    }

    fn unit(&mut self, now: u64, zone_slots: u32) -> Unit {
        let slots = self.zone.page_slots() as f32;
        Unit {
            live: slots / zone_slots as f32,
            pages: self.pages as f32,
            age: self.age(now),
            lead: self.lead,
            death_rate: self.decay.rate(now, slots),
            stream: self.stream,
        }
    }

    fn candidate(&self) -> Candidate {
        Candidate { label: self.zone.label, live_slots: self.zone.page_slots() }
    }
}

/// The zones that hold a shard's pages.
pub struct Victims {
    policy: Box<dyn Clean>,
    zones: Vec<Watched>,
    /// For each zone, its index in `zones`.
    places: SplitMap<ZoneId, u32>,
    by_group: BTreeSet<(u8, Group, ZoneId)>,
    empty: BTreeSet<ZoneId>,
    set_aside: BTreeSet<ZoneId>,
    shortlist: Vec<ZoneId>,
    cursor: usize,
    /// How many zones the cursor has passed since it last knew of one that is not nearly full.
    fruitless: usize,
}

impl Victims {
    pub fn new(policy: Box<dyn Clean>) -> Self {
        let (zones, places, by_group, empty, set_aside, shortlist) = Default::default();
        Self { policy, zones, places, by_group, empty, set_aside, shortlist, cursor: 0, fruitless: 0 }
    }

    fn place_of(&self, zone: ZoneId) -> Option<usize> {
        self.places.get(&zone).map(|&place| place as usize)
    }

    fn get(&self, zone: ZoneId) -> &Watched {
        &self.zones[self.place_of(zone).expect("the zone was adopted")]
    }

    fn get_mut(&mut self, zone: ZoneId) -> &mut Watched {
        let place = self.place_of(zone).expect("the zone was adopted");
        &mut self.zones[place]
    }

    /// Starts watching a zone, and pins it until it is released.
    pub fn adopt(&mut self, zone: Rc<Zone>, space: &Space) {
        let (ZoneLabel { id, stream, handle, group }, opened) = (zone.label, space.clock());
        self.places.insert(id, self.zones.len() as u32);
        self.by_group.extend(space.is_grouped().then_some((handle, group, id)));
        self.empty.insert(id);
        let decay = Decay::new(opened, 0.0);
        self.zones.push(Watched { zone, stream, pages: 0, opened, written: 0.0, delay: 0.0, lead: 0.0, decay });
    }

    /// Stops watching a zone. Returns the zone's lane and the time since its adoption, unless it was for the log or
    /// metadata.
    pub fn release(&mut self, zone: ZoneId, space: &Space) -> Option<(u8, u64)> {
        let place = self.places.remove(&zone).expect("the zone was adopted");
        let gone = self.zones.swap_remove(place as usize);
        if let Some(last) = self.zones.get(place as usize) {
            self.places.insert(last.zone.label.id, place);
        }
        let label = gone.zone.label;
        self.by_group.remove(&(label.handle, label.group, zone));
        self.empty.remove(&zone);
        self.set_aside.remove(&zone);
        space.streams().lane_of(label.stream).map(|lane| (lane, space.clock() - gone.opened))
    }

    /// Notes that a zone has been sent pages with this mean lead.
    pub fn note_written(&mut self, zone: ZoneId, slots: u32, lead: f32, space: &Space) {
        let watched = self.get_mut(zone);
        watched.written += slots as f32;
        let weight = slots as f32 / watched.written;
        watched.delay += weight * ((space.clock() - watched.opened) as f32 - watched.delay);
        watched.lead += weight * (lead - watched.lead);
        watched.zone.set_lead(watched.lead);
    }

    pub fn set_live(&mut self, zone: ZoneId, slots: u32, pages: u32, space: &Space) {
        let watched = self.get_mut(zone);
        if slots > watched.zone.page_slots() {
            watched.decay = Decay::new(space.clock(), slots as f32);
        }
        watched.zone.set_page_slots(slots);
        match (std::mem::replace(&mut watched.pages, pages), pages) {
            (0, 1..) => _ = self.empty.remove(&zone),
            (1.., 0) => _ = self.empty.insert(zone),
            _ => {}
        }
    }

    /// What placement is told of a stored version. A page that cleaning has gathered may have died since, and its zone
    /// be gone.
    pub fn before(&self, zone: ZoneId, stamp: u32, space: &Space) -> Before {
        let watched = self.place_of(zone).map(|place| &self.zones[place]);
        let lane = watched.and_then(|watched| space.streams().lane_of(watched.stream));
        let staleness = watched.map_or(0.0, |watched| watched.age(space.clock()) + watched.lead);
        Before { stamp, lane: lane.unwrap_or(0), staleness }
    }

    /// Keeps a zone from being chosen again, unless it empties.
    pub fn set_aside(&mut self, zone: ZoneId) {
        self.set_aside.insert(zone);
    }

    pub fn candidate(&self, zone: ZoneId) -> Candidate {
        self.get(zone).candidate()
    }

    /// The zones that are empty and closed, and so can be released.
    pub fn emptied(&self) -> impl Iterator<Item = ZoneId> {
        self.empty.iter().copied().filter(|&zone| !self.get(zone).zone.is_open())
    }

    fn may_choose(&self, watched: &Watched) -> bool {
        !watched.zone.is_open() && (watched.pages == 0 || !self.set_aside.contains(&watched.zone.label.id))
    }

    /// One round's victims, best first. Where groups are cleaned, they are the shard's zones in the chosen group.
    /// Otherwise they are the best zones that this shard knows of, unless another shard has far better ones.
    pub fn choose(&mut self, allocator: &Allocator) -> Vec<Candidate> {
        let space = &allocator.space;
        // With few zones left to clean into, each victim must be freed before the next is begun.
        let round = if space.is_short() { 1 } else { space.budget.round_zones as usize };
        if space.cleans_groups() {
            let Some((handle, group)) = space.victim() else { return Vec::new() };
            let members = self.by_group.range((handle, group, ZoneId(0))..=(handle, group, ZoneId(u32::MAX)));
            let members = members.map(|&(.., zone)| self.get(zone)).filter(|watched| self.may_choose(watched));
            let mut victims: Vec<_> = members.map(Watched::candidate).collect();
            victims.sort_unstable_by_key(|zone| (zone.live_slots, zone.label.id));
            victims.truncate(round);
            return victims;
        }

        let ranked = self.rank(round, space);
        // Cold zones lie in long runs. None is moved for next to nothing until a whole lap has found no better.
        let is_poor = ranked.first().is_none_or(|(.., unit)| unit.live > Unit::FULLEST);
        self.fruitless = if is_poor { self.fruitless.saturating_add(SWEEP) } else { 0 };
        if is_poor && self.fruitless < self.zones.len() {
            space.compare_worth(allocator.shard, 0.0);
            return Vec::new();
        }
        let worth = |place: usize| ranked.get(place).map_or(0.0, |&(worth, ..)| worth);
        let least = LEAST_WORTH * space.compare_worth(allocator.shard, worth(0));
        let chosen = ranked.iter().take(round).take_while(|(worth, ..)| *worth >= least).count();
        // The other shards compare themselves with what this shard will have left.
        space.compare_worth(allocator.shard, worth(chosen));
        ranked[..chosen].iter().for_each(|(.., unit)| self.policy.chosen(unit));
        ranked[..chosen].iter().map(|&(_, zone, _)| self.get(zone).candidate()).collect()
    }

    /// The best single zone that this shard knows of.
    pub fn best(&mut self, space: &Space) -> Option<Candidate> {
        self.rank(1, space).first().map(|&(_, zone, _)| self.get(zone).candidate())
    }

    /// Moves the cursor on, and returns the new shortlist, best first.
    fn rank(&mut self, round: usize, space: &Space) -> Vec<(f32, ZoneId, Unit)> {
        let (count, start) = (self.zones.len(), self.cursor % self.zones.len().max(1));
        let swept = SWEEP.min(count);
        self.cursor = start + swept;
        let kept = self.shortlist.iter().copied().chain(self.emptied().take(round));
        let mut places: Vec<_> = kept.filter_map(|zone| self.place_of(zone)).collect();
        places.retain(|place| (place + count - start) % count >= swept);
        places.sort_unstable();
        places.dedup();
        places.extend((start..count).chain(0..start).take(swept));

        let (now, zone_slots, is_short) = (space.clock(), space.layout.zone_slots, space.is_short());
        let mut ranked = Vec::with_capacity(places.len());
        for place in places {
            // Cleaning alone does not free a zone that the log needs too.
            let watched = &self.zones[place];
            if self.may_choose(watched) && watched.zone.log_slots() == 0 && watched.zone.page_slots() < zone_slots {
                let (id, unit) = (watched.zone.label.id, self.zones[place].unit(now, zone_slots));
                ranked.push((if is_short { Greedy.rank(&unit) } else { self.policy.rank(&unit) }, id, unit));
            }
        }
        let best_first = |a: &(f32, ZoneId, Unit), b: &(f32, ZoneId, Unit)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
        if ranked.len() > SHORTLIST + round {
            ranked.select_nth_unstable_by(SHORTLIST + round, best_first);
            ranked.truncate(SHORTLIST + round);
        }
        ranked.sort_unstable_by(best_first);
        self.shortlist = ranked.iter().map(|&(_, zone, _)| zone).collect();
        ranked
    }
}
