//! Which zones a shard cleans next. It does no I/O.

use crate::device::Allocator;
use crate::format::ZoneLabel;

/// A zone that no stream appends to.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub label: ZoneLabel,
    /// What its pages are charged.
    pub live_slots: u32,
    /// Whether the log needs it too, so that cleaning alone will not free it.
    pub holds_log: bool,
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
