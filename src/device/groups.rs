//! NoWA: keeps a drive from ever having to move data, by letting what it wrote together die together.
//!
//! The zones that share a cleaning unit of the drive form a group. Victims are whole groups, and a dead zone is not
//! used again until its group is dead, so our zones never pin more of the drive's units than the drive has room for.
//! One shard of each device runs this. It does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::bursts::Bursts;
use super::space::Event;
use super::{Nowa, Space};
use crate::format::{Group, ZoneId};

/// A group that is fuller than this gains too little to pay for its own cleaning.
const WORTHWHILE: f64 = 0.96;

#[derive(Default)]
struct Members {
    alive: Vec<ZoneId>,
    dead: Vec<ZoneId>,
}

impl Members {
    fn zones(&self) -> u32 {
        (self.alive.len() + self.dead.len()) as u32
    }
}

struct Victim {
    key: (u8, Group),
    live_at_first: u64,
}

pub struct Groups {
    space: Arc<Space>,
    groups: BTreeMap<(u8, Group), Members>,
    victim: Option<Victim>,
    bursts: Option<Bursts>,
}

impl Groups {
    pub fn new(space: Arc<Space>) -> Self {
        let bursts = (space.nowa == Nowa::Bursts).then(Bursts::default);
        Self { space, groups: BTreeMap::new(), victim: None, bursts }
    }

    /// Frees the groups that have died, and chooses the next to be cleaned. To be called often.
    pub fn step(&mut self) {
        self.take_events();
        let space = self.space.clone();
        let mut suspended = space.groups_suspended.load(Relaxed);

        self.groups.retain(|&key, members| {
            if suspended || (members.alive.is_empty() && is_complete(&space, key)) {
                members.dead.drain(..).for_each(|zone| space.add_free(zone));
            }
            members.zones() > 0
        });
        self.victim.take_if(|victim| suspended || !self.groups.contains_key(&victim.key));
        self.publish();

        if let Some(bursts) = &mut self.bursts {
            bursts.step(&space);
        }
        if !space.is_low_on_room() {
            suspended = false;
            if space.needs_cleaning() && self.victim.is_none() {
                self.victim = self.emptiest();
                self.bursts.iter().filter(|_| self.victim.is_none()).for_each(|bursts| bursts.call_off(&space));
            }
        } else if space.is_short() {
            suspended = true;
        } else if self.victim.is_none() && !suspended {
            self.victim = self.emptiest();
            suspended = self.victim.is_none();
        }
        self.publish();
        space.groups_suspended.store(suspended, Relaxed);
    }

    fn take_events(&mut self) {
        while let Some(event) = self.space.events.pop() {
            let (Event::Opened(zone) | Event::Died(zone) | Event::Left(zone)) = event;
            let members = self.groups.entry((zone.handle, zone.group)).or_default();
            match event {
                Event::Opened(_) => members.alive.push(zone.id),
                Event::Died(_) | Event::Left(_) => members.alive.retain(|&alive| alive != zone.id),
            }
            if let Event::Died(_) = event {
                members.dead.push(zone.id);
            }
        }
    }

    fn live_slots(&self, members: &Members) -> u64 {
        members.alive.iter().map(|zone| u64::from(self.space.live_slots[zone.0 as usize].load(Relaxed))).sum()
    }

    fn emptiest(&self) -> Option<Victim> {
        let layout = &self.space.layout;
        // Survivors take more zones than they fill, as every group ends with some partly written.
        let spread = self.space.slots_in(self.space.budget.group_zones) as f64 / layout.unit_slots as f64;
        let complete = self.groups.iter().filter(|(key, _)| is_complete(&self.space, **key));
        let fills = complete.map(|(&key, members)| {
            let live = self.live_slots(members);
            (live as f64 / self.space.slots_in(members.zones()) as f64, Victim { key, live_at_first: live })
        });
        let (fill, victim) = fills.min_by(|a, b| a.0.total_cmp(&b.0))?;
        (fill * (1.0 + spread) / 2.0 < WORTHWHILE).then_some(victim)
    }

    /// Names the victim, and credits its zones in step with the work done on it.
    fn publish(&self) {
        let credit = self.victim.as_ref().map_or(0, |victim| {
            let members = &self.groups[&victim.key];
            let done = victim.live_at_first.saturating_sub(self.live_slots(members));
            let zones = members.zones().min(self.space.budget.group_zones);
            (self.space.slots_in(zones) as f64 * done as f64 / victim.live_at_first.max(1) as f64) as u64
        });
        self.space.victim_credit.store(credit, Relaxed);
        // Between bursts, a victim that has been begun waits.
        let is_due = self.bursts.is_none() || self.space.needs_cleaning();
        self.space.set_victim(self.victim.as_ref().filter(|_| is_due).map(|victim| victim.key));
    }
}

fn is_complete(space: &Space, (handle, group): (u8, Group)) -> bool {
    space.has_begun(handle, Group(group.0 + 1))
}
