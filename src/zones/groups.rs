//! NoWA: keeps a drive from ever having to move data, by letting what it wrote together die together.
//!
//! The zones that share a cleaning unit of the drive form a group. Victims are whole groups, and a dead zone is not
//! used again until its group is dead, so our zones never pin more of the drive's units than the drive has room for.
//! One shard of each device runs this, without I/O. A large drive has a million zones, so a pass over them yields.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Space;
use super::bursts::Bursts;
use super::space::Event;
use crate::base::options::Nowa;
use crate::format::{Group, SLOT_BYTES, ZoneId};
use crate::policy::{Clean, Decay, Unit};
use crate::reactor::yield_now;

/// A group that is fuller than this gains too little to pay for its own cleaning.
const WORTHWHILE: f32 = 0.96;
/// A group is hot if its pages die at more than this many times the average page's rate.
const HOT_RATE: f32 = 1.5;
/// A burst prefers by this much to go on with groups as hot or cold as its last, so that their survivors stay apart.
const LIKE_PREFERENCE: f32 = 6.0;

/// How many zones are looked at without yielding.
const STEP_ZONES: usize = 8192;

/// Counts the zones that a pass has looked at.
#[derive(Default)]
struct Effort(usize);

impl Effort {
    async fn spend(&mut self, zones: usize) {
        self.0 += zones;
        if self.0 >= STEP_ZONES {
            self.0 = 0;
            yield_now().await;
        }
    }
}

struct Members {
    alive: Vec<ZoneId>,
    dead: Vec<ZoneId>,
    /// When the group was opened, and once it is complete, the middle of its writing. The time is on the device's
    /// clock.
    written: u64,
    /// How fast the group's pages die, once the group is complete.
    decay: Option<Decay>,
}

impl Members {
    fn zones(&self) -> u32 {
        (self.alive.len() + self.dead.len()) as u32
    }

    fn live_slots(&self, space: &Space) -> u64 {
        self.alive.iter().map(|zone| u64::from(space.live_slots[zone.0 as usize].load(Relaxed))).sum()
    }

    /// The mean lead of the group's live slots.
    fn lead(&self, space: &Space) -> f32 {
        let of_zone = |&ZoneId(zone): &ZoneId| {
            f32::from_bits(space.leads[zone as usize].load(Relaxed))
                * space.live_slots[zone as usize].load(Relaxed) as f32
        };
        self.alive.iter().map(of_zone).sum::<f32>() / self.live_slots(space).max(1) as f32
    }
}

struct Victim {
    key: (u8, Group),
    live_at_first: u64,
}

pub struct Groups {
    space: Arc<Space>,
    groups: BTreeMap<(u8, Group), Members>,
    /// The groups that are not complete, or have had an event since the last step.
    changing: BTreeSet<(u8, Group)>,
    policy: Box<dyn Clean>,
    victim: Option<Victim>,
    /// The group that was being written when the last victim was chosen, and whether that victim was hot.
    last: Option<(Group, bool)>,
    bursts: Option<Bursts>,
}

impl Groups {
    pub fn new(space: Arc<Space>, policy: Box<dyn Clean>) -> Self {
        let bursts = matches!(space.nowa, Nowa::Auto | Nowa::Bursts).then(Bursts::default);
        Self { space, groups: BTreeMap::new(), changing: BTreeSet::new(), policy, victim: None, last: None, bursts }
    }

    /// Frees the groups that have died, and chooses the next to be cleaned. To be called often.
    pub async fn step(&mut self) {
        self.take_events().await;
        let space = self.space.clone();
        let mut suspended = space.groups_suspended.load(Relaxed);

        let mut effort = Effort::default();
        for key in std::mem::take(&mut self.changing) {
            let members = self.groups.get_mut(&key).expect("a group stops changing when it goes");
            let (is_complete, zones) = (is_complete(&space, key), members.zones() as usize);
            if is_complete && members.decay.is_none() {
                members.written = members.written.midpoint(space.clock());
                members.decay = Some(Decay::new(space.clock(), members.live_slots(&space) as f32));
            }
            if suspended || (members.alive.is_empty() && is_complete) {
                members.dead.drain(..).for_each(|zone| space.add_free(zone));
            }
            if members.zones() == 0 {
                self.groups.remove(&key);
            } else if !is_complete {
                self.changing.insert(key);
            }
            effort.spend(zones).await;
        }
        self.victim.take_if(|victim| suspended || !self.groups.contains_key(&victim.key));
        self.publish();

        if let Some(bursts) = &mut self.bursts {
            bursts.step(&space);
        }
        if !space.is_low_on_room() {
            suspended = false;
            if space.needs_cleaning() && self.victim.is_none() {
                self.victim = self.choose().await;
                self.bursts.iter().filter(|_| self.victim.is_none()).for_each(|bursts| bursts.call_off(&space));
            }
        } else if space.is_short() {
            suspended = true;
        } else if self.victim.is_none() && !suspended {
            self.victim = self.choose().await;
            suspended = self.victim.is_none();
        }
        self.publish();
        if !space.groups_suspended.swap(suspended, Relaxed) && suspended {
            self.changing.extend(self.groups.keys());
        }
    }

    async fn take_events(&mut self) {
        let mut effort = Effort::default();
        while let Some(event) = self.space.events.pop() {
            let (Event::Opened(zone) | Event::Died(zone) | Event::Left(zone)) = event;
            let new = || Members { alive: Vec::new(), dead: Vec::new(), written: self.space.clock(), decay: None };
            let members = self.groups.entry((zone.handle, zone.group)).or_insert_with(new);
            self.changing.insert((zone.handle, zone.group));
            match event {
                Event::Opened(_) => members.alive.push(zone.id),
                Event::Died(_) | Event::Left(_) => members.alive.retain(|&alive| alive != zone.id),
            }
            if let Event::Died(_) = event {
                members.dead.push(zone.id);
            }
            // A zone that goes is sought among the group's, which costs far less for each than a look at it does.
            effort.spend(if let Event::Opened(_) = event { 2 } else { 2 + members.alive.len() / 16 }).await;
        }
    }

    async fn choose(&mut self) -> Option<Victim> {
        let (space, now) = (&*self.space, self.space.clock());
        // Survivors take more zones than they fill, as every group ends with some partly written.
        let spread = space.slots_in(space.budget.group_zones) as f32 / space.layout.unit_slots as f32;
        let (group, in_burst) = (space.position(0).group, space.gate.is_bursting());
        let is_hot = |unit: &Unit| unit.death_rate * (space.stored() / SLOT_BYTES as i64) as f32 > HOT_RATE;
        let (mut units, mut effort) = (Vec::new(), Effort::default());
        for (&key, members) in &mut self.groups {
            effort.spend(members.alive.len()).await;
            let slots = members.live_slots(space);
            let Some(death_rate) = members.decay.as_mut().map(|decay| decay.rate(now, slots as f32)) else { continue };
            let unit = Unit {
                live: slots as f32 / space.slots_in(members.zones()) as f32 * (1.0 + spread) / 2.0,
                pages: slots as f32,
                age: (now - members.written).max(1) as f32,
                lead: members.lead(space),
                death_rate,
                stream: key.0,
            };
            let factor = if in_burst && self.last == Some((group, is_hot(&unit))) { LIKE_PREFERENCE } else { 1.0 };
            if unit.live < WORTHWHILE {
                units.push((factor * self.policy.rank(&unit), unit, Victim { key, live_at_first: slots }));
            }
        }
        let (_, unit, victim) = units.into_iter().min_by(|a, b| b.0.total_cmp(&a.0))?;
        self.policy.chosen(&unit);
        self.last = Some((group, is_hot(&unit)));
        Some(victim)
    }

    /// Names the victim, and credits its zones in step with the work done on it.
    fn publish(&self) {
        let credit = self.victim.as_ref().map_or(0, |victim| {
            let members = &self.groups[&victim.key];
            let done = victim.live_at_first.saturating_sub(members.live_slots(&self.space));
            let zones = members.zones().min(self.space.budget.group_zones);
            (self.space.slots_in(zones) as f64 * done as f64 / victim.live_at_first.max(1) as f64) as u64
        });
        self.space.victim_credit.store(credit, Relaxed);
        // Between bursts, a victim that has been begun waits.
        let is_due = !self.space.gate.is_on() || self.space.needs_cleaning();
        self.space.set_victim(self.victim.as_ref().filter(|_| is_due).map(|victim| victim.key));
    }
}

fn is_complete(space: &Space, (handle, group): (u8, Group)) -> bool {
    space.has_begun(handle, Group(group.0 + 1))
}
