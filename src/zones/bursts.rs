//! Separates hot pages from cold in time, where the drive has one append point for both.
//!
//! A group is either the users', and cleaning rests, or a burst of survivors, in which users get a small share. Bursts
//! start while there is still a group's worth of room to spare. If room runs short all the same, the ordinary pacing of
//! [`Space`] takes over, so bursts change what cleaning costs and never whether it keeps up. Nothing here does I/O.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

use super::{Cause, Class, Space};
use crate::base::options::Nowa;
use crate::format::Group;

/// The survivors that a burst writes for each slot of the users'.
const SURVIVORS_PER_USER: i64 = 9;
/// A burst ends early once it has won this many groups, as room that lies idle makes the other groups fuller.
const MOST_GAIN: f32 = 4.0;
/// A group is the users' if this much of it can be written before cleaning must start.
const LEAST_ROOM: f32 = 0.9;
/// The [skew](crate::policy::Placer::skew) from which bursts pay. Bursts stop again at four fifths of it.
const PAYING_SKEW: f32 = 0.7;
/// After this many steps without a survivor, users stop waiting: cleaning may itself be waiting for a checkpoint.
const PATIENCE: u32 = 8;

/// What the shards see of bursts.
#[derive(Default)]
pub(super) struct Gate {
    /// Whether bursts pay just now.
    on: AtomicBool,
    bursting: AtomicBool,
    paced: AtomicBool,
    /// Survivors that users have not yet used up their share of.
    earned: AtomicI64,
}

impl Gate {
    pub fn is_on(&self) -> bool {
        self.on.load(Relaxed)
    }

    pub fn is_bursting(&self) -> bool {
        self.bursting.load(Relaxed)
    }

    pub fn lets_users_through(&self) -> bool {
        !self.paced.load(Relaxed) || self.earned.load(Relaxed) > 0
    }

    pub fn count(&self, class: Class, slots: u32) {
        let rate = match class {
            Class::User if self.paced.load(Relaxed) => -SURVIVORS_PER_USER,
            Class::Survivor if self.is_bursting() => 1,
            _ => return,
        };
        self.earned.fetch_add(rate * i64::from(slots), Relaxed);
    }
}

/// Decides what each group is for.
#[derive(Default)]
pub(super) struct Bursts {
    group: Option<Group>,
    moved: u64,
    idle_steps: u32,
}

impl Bursts {
    pub fn step(&mut self, space: &Space) {
        let (gate, budget) = (&space.gate, &space.budget);
        let room_for = |groups: f32| {
            space.room() > space.slots_in(space.cleaning_starts() + (groups * budget.group_zones as f32) as u32)
        };
        let handle = budget.group_streams.only_handle(&space.layout).expect("there are no bursts otherwise");
        let group = space.position(handle).group;
        if self.group.replace(group) != Some(group) {
            let pays = space.nowa == Nowa::Bursts || space.skew() > PAYING_SKEW * if gate.is_on() { 0.8 } else { 1.0 };
            gate.on.store(pays, Relaxed);
            gate.bursting.store(pays && !room_for(LEAST_ROOM), Relaxed);
            gate.earned.fetch_min(0, Relaxed);
            self.idle_steps = 0;
        } else if room_for(1.0 + MOST_GAIN) {
            gate.bursting.store(false, Relaxed);
        }

        let moved = space.written(Cause::Cleaning) + space.written(Cause::Compensation);
        let is_idle = std::mem::replace(&mut self.moved, moved) == moved;
        self.idle_steps = if is_idle { self.idle_steps.saturating_add(1) } else { 0 };
        gate.paced.store(gate.is_bursting() && self.idle_steps < PATIENCE, Relaxed);
    }

    /// Gives the rest of the group to the users, as nothing is worth cleaning.
    pub fn call_off(&self, space: &Space) {
        space.gate.bursting.store(false, Relaxed);
        space.gate.paced.store(false, Relaxed);
    }
}
