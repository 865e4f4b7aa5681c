//! Which zones a shard cleans next. It does no I/O.

use crate::device::{Allocator, Cause, Space};
use crate::format::{SLOT_BYTES, ZoneId, ZoneLabel};

/// A zone that no stream appends to.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub label: ZoneLabel,
    /// What its pages are charged.
    pub live_slots: u32,
    /// Whether the log needs it too, so that cleaning alone will not free it.
    pub holds_log: bool,
}

impl Candidate {
    /// What moving its pages counts as.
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

/// One round's victims, emptiest first. Where groups are cleaned, they are the shard's zones in the chosen group.
/// Otherwise they are its emptiest zones, unless another shard has far better ones.
pub fn choose_victims(allocator: &Allocator, candidates: impl Iterator<Item = Candidate>) -> Vec<Candidate> {
    let space = &allocator.space;
    let zone_slots = space.layout.zone_slots;
    // With few zones left to clean into, each victim must be freed before the next is begun.
    let round = if space.is_short() { 1 } else { space.budget.round_zones as usize };
    let by_groups = space.cleans_groups();
    let eligible = |zone: &Candidate| {
        if by_groups { space.is_victim(&zone.label) } else { !zone.holds_log && zone.live_slots < zone_slots }
    };
    let mut victims: Vec<_> = candidates.filter(eligible).collect();
    if victims.len() > round + 1 {
        victims.select_nth_unstable_by_key(round, |zone| (zone.live_slots, zone.label.id));
        victims.truncate(round + 1);
    }
    victims.sort_unstable_by_key(|zone| (zone.live_slots, zone.label.id));
    if by_groups {
        victims.truncate(round);
        return victims;
    }

    let gain = |zone: Option<&Candidate>| zone.map_or(0, |zone| zone_slots - zone.live_slots);
    let best = space.compare_gain(allocator.shard, gain(victims.first()));
    let chosen = victims.iter().take(round).take_while(|zone| 8 * gain(Some(zone)) >= 7 * best).count();
    // The others compare themselves with what this shard will have left.
    space.compare_gain(allocator.shard, gain(victims.get(chosen)));
    victims.truncate(chosen);
    victims
}
