//! One shard with page ids in place of pages: its map, its log's zones, and its writes in flight.
//!
//! It follows the store step by step, and leaves every choice to the same [`Allocator`] and [`choose_victims`]. A page
//! fills one slot. The map and the summaries cost nothing, and a checkpoint is over at once.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use crate::device::{Allocator, Cause, Claim, Class, Drive, Space, Zone};
use crate::format::{SLOT_BYTES, ZoneId, ZoneLabel};
use crate::store::{Candidate, choose_victims, credit_progress};

const UNMAPPED: Home = Home { zone: ZoneId(u32::MAX), offset: 0 };
/// How many of its turns a cleaner that has found no victim lets pass.
const REST: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Home {
    zone: ZoneId,
    offset: u32,
}

/// A zone that pages have been mapped to.
struct Account {
    zone: Rc<Zone>,
    /// Each page written, with its offset.
    contents: Vec<(u32, u32)>,
    live: u32,
}

/// A write that has its slots.
pub struct Flight {
    pub claim: Claim,
    pub class: Class,
    pub cause: Cause,
    /// For survivors, each with the home that it must still have when it arrives.
    pages: Vec<(u32, Option<Home>)>,
}

pub struct Shard {
    pub allocator: Allocator,
    pub flights: Vec<Flight>,
    homes: Vec<Home>,
    accounts: BTreeMap<ZoneId, Account>,
    /// Zones whose last page has gone since they were last looked at.
    emptied: Vec<ZoneId>,
    /// This round's victims, and the pages that are still to be moved.
    victims: Vec<Candidate>,
    survivors: VecDeque<(u32, Home, Cause)>,
    resting: u32,
    /// Oldest first, each with the offset after its last slot of log.
    log: VecDeque<(Rc<Zone>, u32)>,
}

impl Shard {
    pub fn new(allocator: Allocator, pages: u32) -> Self {
        Self {
            allocator,
            flights: Vec::new(),
            homes: vec![UNMAPPED; pages as usize],
            accounts: BTreeMap::new(),
            emptied: Vec::new(),
            victims: Vec::new(),
            survivors: VecDeque::new(),
            resting: 0,
            log: VecDeque::new(),
        }
    }

    fn in_flight(&self, class: Class) -> usize {
        self.flights.iter().filter(|flight| flight.class == class).count()
    }

    /// Starts a write of up to `most` pages from `next`, unless users must wait. Returns how many.
    pub fn write_pages(&mut self, most: u32, mut next: impl FnMut() -> u32) -> u32 {
        // A batch of the store's is two transfers.
        let may_write = most > 0 && self.in_flight(Class::User) < 2;
        let claim = may_write.then(|| self.allocator.claim(Class::User, most.min(Drive::MAX_TRANSFER))).flatten();
        let Some(claim) = claim else { return 0 };
        let (slots, pages) = (claim.slots, (0..claim.slots).map(|_| (next(), None)).collect());
        self.flights.push(Flight { claim, class: Class::User, cause: Cause::User, pages });
        slots
    }

    /// Starts a write of up to `most` slots of log, unless the last is still in flight. Returns how many.
    pub fn write_log(&mut self, most: u32) -> u32 {
        let may_write = most > 0 && self.in_flight(Class::Log) == 0;
        let claim = may_write.then(|| self.allocator.claim(Class::Log, most.min(Drive::MAX_TRANSFER))).flatten();
        let Some(claim) = claim else { return 0 };
        let slots = claim.slots;
        self.flights.push(Flight { claim, class: Class::Log, cause: Cause::Log, pages: Vec::new() });
        slots
    }

    /// Cuts the log to its length and past the group that is being cleaned. Returns whether the anchor must say so.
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
        let space = self.allocator.space.clone();
        if let Some(&(.., cause)) = self.survivors.front() {
            return self.move_survivors(cause);
        }
        if self.in_flight(Class::Survivor) > 0 {
            return;
        }
        self.release_empty();
        if !std::mem::take(&mut self.victims).is_empty() {
            return self.allocator.set_credit(0);
        }
        self.allocator.close_where(|zone| space.is_victim(zone));
        self.resting = self.resting.saturating_sub(1);
        if self.resting > 0 || !(space.needs_cleaning() || space.has_victim()) {
            return;
        }

        let closed = self.accounts.values().filter(|account| !account.zone.is_open());
        let candidates = closed.map(|Account { zone, live, .. }| Candidate {
            label: zone.label,
            live_slots: *live,
            holds_log: zone.log_slots() > 0,
        });
        self.victims = choose_victims(&self.allocator, candidates);
        self.resting = if self.victims.is_empty() { REST } else { 0 };
        for victim in &self.victims {
            let (zone, cause) = (victim.label.id, victim.cause(&space));
            let contents = self.accounts[&zone].contents.iter();
            let written = contents.map(|&(page, offset)| (page, Home { zone, offset }, cause));
            self.survivors.extend(written.filter(|(page, home, _)| self.homes[*page as usize] == *home));
        }
    }

    fn move_survivors(&mut self, cause: Cause) {
        // The store writes its survivors four transfers at a time.
        if self.in_flight(Class::Survivor) == 4 {
            return;
        }
        let alike = self.survivors.iter().take(Drive::MAX_TRANSFER as usize).take_while(|page| page.2 == cause).count();
        if let Some(claim) = self.allocator.claim(Class::Survivor, alike as u32) {
            let pages =
                self.survivors.drain(..claim.slots as usize).map(|(page, home, _)| (page, Some(home))).collect();
            self.flights.push(Flight { claim, class: Class::Survivor, cause, pages });
        }
    }

    fn release_empty(&mut self) {
        let accounts = &mut self.accounts;
        self.emptied.retain(|zone| match accounts.get(zone).filter(|account| account.live == 0) {
            Some(account) if account.zone.is_open() => true,
            Some(_) => accounts.remove(zone).is_none(),
            None => false,
        });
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
        let zone = claim.zone.label.id;
        let account = self.accounts.entry(zone).or_insert(Account { zone: claim.zone, contents: Vec::new(), live: 0 });
        let mut left = Vec::with_capacity(pages.len());
        for ((page, expected), offset) in pages.into_iter().zip(claim.offset..) {
            let home = &mut self.homes[page as usize];
            if expected.is_none_or(|expected| expected == *home) {
                left.push(std::mem::replace(home, Home { zone, offset }).zone);
                account.contents.push((page, offset));
            }
        }
        self.add_live(zone, left.len() as i32);
        let new = left.iter().filter(|&&zone| zone == UNMAPPED.zone).count();
        self.allocator.space.add_usage((new * SLOT_BYTES) as i64, 0);
        for run in left.chunk_by(|a, b| a == b).filter(|run| run[0] != UNMAPPED.zone) {
            self.add_live(run[0], -(run.len() as i32));
        }
        let live = |zone| self.accounts.get(&zone).map_or(0, |account| account.live);
        credit_progress(&self.allocator, &self.victims, live);
    }

    fn add_live(&mut self, zone: ZoneId, pages: i32) {
        let account = self.accounts.get_mut(&zone).expect("a zone with pages has an account");
        account.live = account.live.checked_add_signed(pages).expect("only its own pages leave a zone");
        account.zone.set_page_slots(account.live);
        self.emptied.extend((account.live == 0).then_some(zone));
    }

    /// What a recovery would find: each zone that is needed, with the offset after its last slot that is.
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

    /// Forgets all work in progress, and takes its zones into a new `space`. It goes on appending to those `resumed`.
    pub fn restart(&mut self, space: Arc<Space>, resumed: impl Iterator<Item = (ZoneId, u32)>) {
        self.allocator = Allocator::new(space, self.allocator.shard);
        self.flights.clear();
        self.victims.clear();
        self.survivors.clear();
        let held: BTreeMap<_, _> =
            self.owned().into_iter().map(|(id, (label, _))| (id, self.allocator.hold(label))).collect();
        for (id, account) in &mut self.accounts {
            account.zone = held[id].clone();
            account.zone.set_page_slots(account.live);
        }
        for (zone, _) in &mut self.log {
            let slots = zone.log_slots();
            *zone = held[&zone.label.id].clone();
            zone.set_log_slots(slots);
        }
        resumed.for_each(|(id, offset)| self.allocator.open(&held[&id], offset));
    }
}
