//! What can go wrong with a drive, for the simulation: late and failed commands, crashes and damaged media.
//!
//! Every choice is drawn from one seeded generator, and every collection is walked in a fixed order. So the same
//! calls from one thread give the same results.

mod cache;
mod commands;
mod damage;
mod queue;
mod tests;

use std::sync::{Arc, Mutex};

use fastrand::Rng;

use self::cache::Cache;
use self::commands::InFlight;
use self::damage::Surface;
pub use self::queue::FaultyQueue;
use super::storage::Storage;
use super::{Model, ModelOptions, State};
use crate::base::error::{Error, Result};

/// The chance of each fault, from 0 to 1 for each command that it can strike. The default is no faults.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// A command takes up to `max_delay` more polls of its queue, and takes effect in any one of them. Above 0, the
    /// commands of one poll also run in any order.
    pub delay: f64,
    pub max_delay: u32,
    /// A read fails with a media error, this one time.
    pub read_error: f64,
    /// A read succeeds with one bit flipped, this one time.
    pub read_flip: f64,
    /// A write, append, discard, reset or finish fails. None, some or all of the command has taken effect.
    pub write_error: f64,
    /// A flush fails and makes nothing durable.
    pub flush_error: f64,
    /// A discard or reset leaves its slots reading as their old data or as noise, in place of zeros.
    pub residue: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Working,
    Hung,
    Vanished,
}

#[derive(Clone)]
pub struct Injector {
    faults: Faults,
    rng: Rng,
    health: Health,
    cache: Cache,
    surface: Surface,
    /// The commands of all queues. The commands of one queue are in the order of submission unless delays are on.
    in_flight: Vec<InFlight>,
    /// The last number given to a queue or a command.
    last_id: u64,
    /// Queues numbered up to this died in a crash.
    last_dead: u64,
    completed: u64,
}

impl Injector {
    pub fn new(drive: &Storage) -> Self {
        Self {
            faults: Faults::default(),
            rng: Rng::with_seed(0),
            health: Health::Working,
            cache: Cache::new(drive),
            surface: Surface::default(),
            in_flight: Vec::new(),
            last_id: 0,
            last_dead: 0,
            completed: 0,
        }
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn strikes(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.f64() < chance
    }
}

impl Model {
    /// Sets the rates from now on, and restarts all random choices, those of crashes too, from `seed`.
    pub fn set_faults(&self, seed: u64, faults: Faults) {
        let injector = &mut self.lock().injector;
        injector.rng = Rng::with_seed(seed);
        injector.faults = faults;
    }

    /// Kills every queue. Each command in flight may have taken effect. The cache stays, and stays volatile.
    pub fn process_crash(&self) {
        let State { drive, injector } = &mut *self.lock();
        injector.abandon(drive, |_| true, 0.5);
        injector.last_dead = injector.last_id;
    }

    /// Kills every queue. Whatever no flush has covered is lost, torn or kept.
    pub fn power_loss(&self) {
        self.process_crash();
        let State { drive, injector } = &mut *self.lock();
        injector.cache.lose_power(drive, &mut injector.surface, &mut injector.rng);
    }

    /// Until [`Model::restore`], commands make no progress, and time out after many polls.
    pub fn hang(&self) {
        self.lock().injector.health = Health::Hung;
    }

    /// Until [`Model::restore`], commands fail at their next poll.
    pub fn vanish(&self) {
        self.lock().injector.health = Health::Vanished;
    }

    /// Brings the drive back with its cache and queues. Commands that have not yet failed go on.
    pub fn restore(&self) {
        self.lock().injector.health = Health::Working;
    }

    /// The completions that live queues have delivered, failures included.
    pub fn commands_completed(&self) -> u64 {
        self.lock().injector.completed
    }

    /// The bytes that the flash has programmed, even on a drive that hides its counters.
    pub fn programmed_bytes(&self) -> u64 {
        self.lock().drive.flash.wear().flash_bytes
    }

    /// An independent drive in this one's state, with its faults, damage and volatile cache, but with no queues.
    pub fn snapshot(&self) -> Self {
        let state = self.lock();
        let (mut drive, mut injector) = (state.drive.clone(), state.injector.clone());
        injector.abandon(&mut drive, |_| true, 0.0);
        Self { options: self.options.clone(), state: Arc::new(Mutex::new(State { drive, injector })) }
    }

    /// The same drive, behind a transport whose longest write has so many slots.
    pub fn with_max_write(&self, max_write: u32) -> Self {
        Self {
            options: Arc::new(ModelOptions { max_write, ..ModelOptions::clone(&self.options) }),
            state: self.state.clone(),
        }
    }

    pub(super) fn check_answers(&self) -> Result<()> {
        if self.lock().injector.health == Health::Working {
            return Ok(());
        }
        let cause = "the drive does not answer".into();
        Err(Error::Device { device: self.options.name.clone(), operation: "admin command", cause })
    }
}
