//! One shard with page ids in place of pages: its map, its log's zones, and its writes in flight.
//!
//! The shard follows the store step by step, and leaves every choice to the same [`Placer`], [`Victims`] and
//! [`Allocator`]. A page fills one slot. The map and the summaries cost nothing, and a checkpoint is over at once.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::options::Options;
use super::source::{Foresight, Source};
use crate::device::Drive;
use crate::format::{History, SLOT_BYTES, ZoneId, ZoneLabel, stamp};
use crate::policy::{Now, Placer, Write};
use crate::store::{BATCH_PAGES, Candidate, Victims, credit_progress};
use crate::zones::{Allocator, Cause, Claim, Class, Space, Zone};

const UNMAPPED: Home = Home { zone: ZoneId(u32::MAX), offset: 0, stamp: 0 };
/// How many of its turns a cleaner that has found no victim lets pass.
const REST: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Home {
    zone: ZoneId,
    offset: u32,
    stamp: u32,
}

/// A zone that pages have been mapped to.
struct Account {
    zone: Rc<Zone>,
    /// Each page written to the zone, with its offset.
    contents: Vec<(u32, u32)>,
    live: u32,
}

/// A page that has been given its lane.
#[derive(Clone, Copy)]
struct Placed {
    page: u32,
    stamp: u32,
    lane: u8,
    lead: f32,
    /// For a survivor, the home that the page must still have when it arrives.
    from: Option<Home>,
}

/// A write that has its slots.
pub struct Flight {
    pub claim: Claim,
    pub class: Class,
    pub cause: Cause,
    pages: Vec<Placed>,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub policy_nanos: u64,
    pub frozen_moves: u64,
    /// How many of the learner's verdicts were wrong and right. `trusted` says whether any shard heeds them.
    pub wrong: u64,
    pub right: u64,
    pub trusted: bool,
}

pub struct Shard {
    pub allocator: Allocator,
    pub flights: Vec<Flight>,
    pub source: Source,
    foresight: Foresight,
    placer: Placer,
    weights: Vec<u32>,
    zones: Victims,
    homes: Vec<Home>,
    /// Each page's history. The list is empty unless the policy reads histories.
    histories: Vec<History>,
    clock: u32,
    mapped: u32,
    accounts: FxHashMap<ZoneId, Account>,
    /// This round's victims, and the pages that are still to be moved.
    victims: Vec<Candidate>,
    survivors: VecDeque<(u32, Home, Cause)>,
    /// Users' pages and survivors that have been placed and have no slots yet, lane by lane, with their cause.
    waiting: [(VecDeque<Placed>, Cause); 2],
    resting: u32,
    /// The log's zones, oldest first, each with the offset after its last slot of log.
    log: VecDeque<(Rc<Zone>, u32)>,
    tally: Tally,
}

impl Shard {
    pub fn new(allocator: Allocator, source: Source, options: &Options) -> Self {
        let (placer, pages) =
            (Placer::new(options.placement.value, allocator.space.placing(), &[]), source.pages() as usize);
        Self {
            allocator,
            flights: Vec::new(),
            source,
            foresight: options.foresight(),
            weights: Vec::new(),
            zones: Victims::new(options.cleaning_policy()),
            homes: vec![UNMAPPED; pages],
            histories: vec![History::default(); if placer.reads_history() { pages } else { 0 }],
            placer,
            clock: 0,
            mapped: 0,
            accounts: FxHashMap::default(),
            victims: Vec::new(),
            survivors: VecDeque::new(),
            waiting: [Cause::User, Cause::Cleaning].map(|cause| (VecDeque::new(), cause)),
            resting: 0,
            log: VecDeque::new(),
            tally: Tally::default(),
        }
    }

    pub fn add_to(&self, sum: &mut Tally) {
        let [wrong, right] = self.placer.learner.as_ref().map_or([0; 2], |learner| learner.tests());
        (sum.wrong, sum.right) = (sum.wrong + self.tally.wrong + wrong, sum.right + self.tally.right + right);
        sum.trusted |= self.placer.learner.as_ref().is_some_and(|learner| learner.is_trusted());
        sum.policy_nanos += self.tally.policy_nanos;
        sum.frozen_moves += self.tally.frozen_moves;
    }

    fn timed<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let began = Instant::now();
        let result = work(self);
        self.tally.policy_nanos += began.elapsed().as_nanos() as u64;
        result
    }

    fn in_flight(&self, class: Class) -> u32 {
        self.flights.iter().filter(|flight| flight.class == class).map(|flight| flight.claim.slots).sum()
    }

    /// Gives these pages their lanes, and queues them.
    fn place(&mut self, pages: &[(u32, Home)], moved: bool) {
        let lifetime = |page| self.source.lifetime(page, self.foresight);
        let history = |page: u32| self.histories.get(page as usize).copied();
        let describe = |&(page, _): &(u32, Home)| Write {
            id: self.source.id(page),
            moved,
            before: None,
            lifetime: lifetime(page),
            history: history(page),
        };
        let mut writes: Vec<_> = pages.iter().map(describe).collect();
        let now = Now { time: self.clock, pages: self.mapped.max(1) as f32 };
        let choices = self.timed(|shard| {
            let space = &shard.allocator.space;
            for (write, (_, home)) in writes.iter_mut().zip(pages).filter(|(_, (_, home))| *home != UNMAPPED) {
                write.before = Some(shard.zones.before(home.zone, home.stamp, space));
            }
            let choices = shard.placer.place(&writes, now);
            space.tick(if moved { 0 } else { pages.len() as u64 });
            space.set_skew(shard.allocator.shard, shard.placer.skew());
            choices
        });
        if let Some(weights) = self.placer.learner.as_mut().and_then(|learner| learner.weights()) {
            self.weights = weights;
        }
        let queue = &mut self.waiting[usize::from(moved)].0;
        queue.extend(pages.iter().zip(choices).map(|(&(page, home), choice)| {
            let stamp = if moved { home.stamp } else { stamp::new(now.time, choice.interval) };
            Placed { page, stamp, lane: choice.lane, lead: choice.lead, from: moved.then_some(home) }
        }));
        queue.make_contiguous().sort_by_key(|placed| placed.lane);
    }

    /// Starts the writes of the pages that wait, as far as their class may. Returns how many slots that is.
    fn send(&mut self, class: Class) -> u32 {
        let ((queue, cause), mut sent) = (&mut self.waiting[usize::from(class == Class::Survivor)], 0);
        while let Some(&Placed { lane, .. }) = queue.front() {
            let alike = queue.iter().take(Drive::MAX_TRANSFER as usize).take_while(|page| page.lane == lane).count();
            let Some(claim) = self.allocator.claim(class, lane, alike as u32) else { break };
            sent += claim.slots;
            self.flights.push(Flight {
                pages: queue.drain(..claim.slots as usize).collect(),
                claim,
                class,
                cause: *cause,
            });
        }
        sent
    }

    /// Starts writing the next batch, unless users must wait. Returns how many pages.
    pub fn write_pages(&mut self, random: &mut Rng) -> u32 {
        let (mut pages, mut unmapped) = (Vec::new(), Vec::new());
        let is_due = self.waiting[0].0.is_empty() && self.in_flight(Class::User) == 0;
        for _ in 0..if is_due { BATCH_PAGES } else { 0 } {
            let Some(event) = self.source.next(random) else { break };
            let Some(hotness) = event.hotness else {
                pages.retain(|&page| page != event.page);
                unmapped.push(event.page);
                continue;
            };
            self.clock = self.clock.wrapping_add(1);
            pages.push(event.page);
            if let Some(history) = self.histories.get_mut(event.page as usize) {
                history.note(self.clock, hotness);
            }
        }
        for page in unmapped {
            self.placer.note_death(self.source.id(page));
            let left = std::mem::replace(&mut self.homes[page as usize], UNMAPPED).zone;
            self.count(None, vec![left]);
        }
        if !pages.is_empty() {
            self.place(&pages.into_iter().map(|page| (page, self.homes[page as usize])).collect::<Vec<_>>(), false);
        }
        self.send(Class::User)
    }

    /// Starts a write of up to `most` slots of log, unless the last is still in flight. Returns how many.
    pub fn write_log(&mut self, most: u32) -> u32 {
        let may_write = most > 0 && self.in_flight(Class::Log) == 0;
        let claim = may_write.then(|| self.allocator.claim(Class::Log, 0, most.min(Drive::MAX_TRANSFER))).flatten();
        let Some(claim) = claim else { return 0 };
        let slots = claim.slots;
        self.flights.push(Flight { claim, class: Class::Log, cause: Cause::Log, pages: Vec::new() });
        slots
    }

    /// Cuts the log to its length and past the group that is being cleaned. Returns whether the anchor must record the
    /// cut.
    pub fn cut_log(&mut self) -> bool {
        let space = &self.allocator.space;
        let longest = space.budget.log_zones as usize;
        let by_length = if self.log.len() > longest * 7 / 8 { self.log.len() - longest * 6 / 8 } else { 0 };
        let by_victims = self.log.iter().rposition(|(zone, _)| space.is_victim(&zone.label)).map_or(0, |last| last + 1);
        let cut = by_length.max(by_victims);
        self.log.drain(..cut).for_each(|(zone, _)| zone.set_log_slots(0));
        cut > 0
    }

    /// Takes one step of a round of cleaning, or starts the next.
    pub fn clean(&mut self) {
        if self.in_flight(Class::Survivor) > 0 {
            return;
        }
        if !self.survivors.is_empty() || !self.waiting[1].0.is_empty() {
            return self.move_survivors();
        }
        let space = self.allocator.space.clone();
        self.release_empty();
        if !std::mem::take(&mut self.victims).is_empty() {
            return self.allocator.set_credit(0);
        }
        self.allocator.close_where(|zone| space.is_victim(zone));
        self.resting = self.resting.saturating_sub(1);
        if self.resting > 0 || !(space.needs_cleaning() || space.has_victim()) {
            return;
        }

        self.victims = self.timed(|shard| shard.zones.choose(&shard.allocator));
        self.resting = if self.victims.is_empty() { REST } else { 0 };
        for victim in &self.victims {
            let (zone, cause) = (victim.label.id, victim.cause(&space));
            let contents = self.accounts[&zone].contents.iter();
            let written = contents.map(|&(page, offset)| (page, self.homes[page as usize], offset));
            let live = written.filter(|(_, home, offset)| (home.zone, home.offset) == (zone, *offset));
            self.survivors.extend(live.map(|(page, home, _)| (page, home, cause)));
        }
    }

    fn move_survivors(&mut self) {
        if let Some(&(.., cause)) = self.survivors.front().filter(|_| self.waiting[1].0.is_empty()) {
            // The store writes its survivors two batches at a time.
            let alike = self.survivors.iter().take(2 * BATCH_PAGES).take_while(|page| page.2 == cause).count();
            let pages = self.survivors.drain(..alike).map(|(page, home, _)| (page, home));
            let pages: Vec<_> = pages.filter(|(page, home)| self.homes[*page as usize] == *home).collect();
            self.tally.frozen_moves += pages.iter().filter(|(page, _)| self.source.is_frozen(*page)).count() as u64;
            self.waiting[1].1 = cause;
            self.place(&pages, true);
        }
        self.send(Class::Survivor);
    }

    fn release_empty(&mut self) {
        for zone in self.zones.emptied().collect::<Vec<_>>() {
            self.accounts.remove(&zone);
            if let Some((lane, lifespan)) = self.zones.release(zone, &self.allocator.space) {
                self.placer.reclaimed(lane, lifespan);
            }
        }
    }

    /// Notes a write of the log that has finished. Returns whether its zone is new, which the anchor must say.
    pub fn extend_log(&mut self, Claim { zone, offset, slots }: Claim) -> bool {
        zone.set_log_slots(zone.log_slots() + slots);
        let is_new = self.log.back().is_none_or(|(last, _)| !Rc::ptr_eq(last, &zone));
        self.log.truncate(self.log.len() - usize::from(!is_new));
        self.log.push_back((zone, offset + slots));
        is_new
    }

    /// Maps the pages of a write that has finished.
    pub fn publish(&mut self, Flight { claim, pages, .. }: Flight) {
        let (zone, space) = (claim.zone.label.id, &self.allocator.space);
        let account = self.accounts.entry(zone).or_insert_with(|| {
            self.zones.adopt(claim.zone.clone(), space);
            Account { zone: claim.zone, contents: Vec::new(), live: 0 }
        });
        let lead = pages.iter().map(|page| page.lead).sum::<f32>() / pages.len() as f32;
        self.zones.note_written(zone, claim.slots, lead, space);
        let mut left = Vec::with_capacity(pages.len());
        for (Placed { page, stamp, from, .. }, offset) in pages.into_iter().zip(claim.offset..) {
            let home = &mut self.homes[page as usize];
            if from.is_none_or(|from| from == *home) {
                left.push(std::mem::replace(home, Home { zone, offset, stamp }).zone);
                account.contents.push((page, offset));
            }
        }
        self.count(Some(zone), left);
    }

    /// Counts pages that have `left` these zones for another, or for none.
    fn count(&mut self, entered: Option<ZoneId>, left: Vec<ZoneId>) {
        let arrivals = entered.map(|zone| (zone, left.len() as i32));
        let departures = left.chunk_by(|a, b| a == b).filter(|run| run[0] != UNMAPPED.zone);
        let (mapped_before, mut lives) = (self.mapped, Vec::with_capacity(left.len() + 1));
        for (zone, pages) in arrivals.into_iter().chain(departures.map(|run| (run[0], -(run.len() as i32)))) {
            let account = self.accounts.get_mut(&zone).expect("a zone with pages has an account");
            account.live = account.live.checked_add_signed(pages).expect("only a zone's own pages leave it");
            self.mapped = self.mapped.wrapping_add_signed(pages);
            lives.push((zone, account.live));
        }
        self.timed(|shard| {
            lives.iter().for_each(|&(zone, live)| shard.zones.set_live(zone, live, live, &shard.allocator.space))
        });
        self.allocator.space.add_usage((i64::from(self.mapped) - i64::from(mapped_before)) * SLOT_BYTES as i64, 0);
        let live = |zone| self.accounts.get(&zone).map_or(0, |account| account.live);
        credit_progress(&self.allocator, &self.victims, live);
    }

    /// What a recovery would find: each zone that is needed, with the offset after its last needed slot.
    pub fn owned(&self) -> BTreeMap<ZoneId, (ZoneLabel, u32)> {
        let end = |account: &Account| account.contents.iter().map(|(_, offset)| offset + 1).max().unwrap_or(0);
        let of_pages = self.accounts.values().map(|account| (account.zone.label, end(account)));
        let mut owned = BTreeMap::new();
        for (label, end) in of_pages.chain(self.log.iter().map(|(zone, end)| (zone.label, *end))) {
            let (_, known) = owned.entry(label.id).or_insert((label, 0));
            *known = end.max(*known);
        }
        owned
    }

    /// Forgets all that is not stored, and takes the shard's zones into a new `space`. The shard goes on appending to
    /// the `resumed` zones.
    pub fn restart(&mut self, space: Arc<Space>, resumed: impl Iterator<Item = (ZoneId, u32)>, options: &Options) {
        let mut tally = Tally::default();
        self.add_to(&mut tally);
        self.tally = tally;
        self.placer = Placer::new(options.placement.value, space.placing(), &self.weights);
        self.zones = Victims::new(options.cleaning_policy());
        self.allocator = Allocator::new(space, self.allocator.shard);
        self.flights.clear();
        self.victims.clear();
        self.survivors.clear();
        self.waiting.iter_mut().for_each(|(queue, _)| queue.clear());
        let pinned: BTreeMap<_, _> =
            self.owned().into_iter().map(|(id, (label, _))| (id, self.allocator.pin(label))).collect();
        for (id, account) in &mut self.accounts {
            account.zone = pinned[id].clone();
            self.zones.adopt(account.zone.clone(), &self.allocator.space);
            self.zones.set_live(*id, account.live, account.live, &self.allocator.space);
        }
        for (zone, _) in &mut self.log {
            let slots = zone.log_slots();
            *zone = pinned[&zone.label.id].clone();
            zone.set_log_slots(slots);
        }
        resumed.for_each(|(id, offset)| self.allocator.open(&pinned[&id], offset));
    }
}
