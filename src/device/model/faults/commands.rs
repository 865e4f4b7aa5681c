//! Commands between submission and completion: when they take effect, and how they fail.
//!
//! A command takes effect at most once, and never after its completion or after the death of its queue.

use super::cache::tear;
use super::{Health, Injector};
use crate::device::model::storage::{Effect, Storage, split};
use crate::device::{Command, Fault};
use crate::format::{SLOT_BYTES, Slot};

/// The polls after which a command on a hung drive times out.
pub const TIMEOUT_POLLS: u32 = 1000;

type Outcome = Result<Option<Slot>, Fault>;

#[derive(Clone)]
pub struct InFlight {
    id: u64,
    queue: u64,
    command: Command,
    /// What is to be written, or what was read.
    data: Vec<u8>,
    polls: u32,
    takes_effect_at: u32,
    completes_at: u32,
    polls_hung: u32,
    /// The command's outcome, once it has taken effect.
    outcome: Option<Outcome>,
}

pub struct Finished {
    pub id: u64,
    pub data: Vec<u8>,
    pub result: Outcome,
}

impl Injector {
    /// Submits a command, and returns its number.
    pub(super) fn submit(&mut self, queue: u64, command: Command, data: Vec<u8>) -> u64 {
        let id = self.next_id();
        if queue > self.last_dead {
            let completes_at = if self.strikes(self.faults.delay) { self.rng.u32(..=self.faults.max_delay) } else { 0 };
            let takes_effect_at = self.rng.u32(..=completes_at);
            let (polls, polls_hung, outcome) = (0, 0, None);
            let entry =
                InFlight { id, queue, command, data, polls, takes_effect_at, completes_at, polls_hung, outcome };
            self.in_flight.push(entry);
        }
        id
    }

    pub(super) fn poll(&mut self, drive: &mut Storage, queue: u64) -> Vec<Finished> {
        let mut finished = Vec::new();
        for mut entry in self.take(|owner| owner == queue) {
            if let Some(result) = self.advance(drive, &mut entry) {
                self.completed += 1;
                self.cache.complete(entry.id, self.last_id);
                finished.push(Finished { id: entry.id, data: entry.data, result });
            } else {
                self.in_flight.push(entry);
            }
        }
        finished
    }

    /// Ends the commands of some queues with no completion. Commands that have yet to take effect do so with the given
    /// chance.
    pub(super) fn abandon(&mut self, drive: &mut Storage, queues: impl Fn(u64) -> bool, chance: f64) {
        for mut entry in self.take(queues) {
            if entry.outcome.is_none() && self.health == Health::Working && self.strikes(chance) {
                // Nobody is left to hear of a failure.
                self.execute(drive, &mut entry).ok();
            }
            self.cache.complete(entry.id, self.last_id);
        }
    }

    fn take(&mut self, queues: impl Fn(u64) -> bool) -> Vec<InFlight> {
        let mut taken: Vec<_> = self.in_flight.extract_if(.., |entry| queues(entry.queue)).collect();
        if self.faults.delay > 0.0 {
            self.rng.shuffle(&mut taken);
        }
        taken
    }

    /// Moves a command on by one poll. Returns its outcome if it completes.
    fn advance(&mut self, drive: &mut Storage, entry: &mut InFlight) -> Option<Outcome> {
        match self.health {
            Health::Vanished => Some(Err(Fault::Other("the drive is gone".into()))),
            Health::Hung => {
                entry.polls_hung += 1;
                (entry.polls_hung >= TIMEOUT_POLLS).then(|| Err(Fault::Other("the command timed out".into())))
            }
            Health::Working => {
                if entry.polls == entry.takes_effect_at {
                    entry.outcome = Some(self.execute(drive, entry));
                }
                entry.polls += 1;
                entry.outcome.take_if(|_| entry.polls > entry.completes_at)
            }
        }
    }

    fn execute(&mut self, drive: &mut Storage, entry: &mut InFlight) -> Outcome {
        match entry.command {
            Command::Read { slots, .. } => self.read(drive, entry, slots),
            Command::Flush if self.strikes(self.faults.flush_error) => Err(Fault::Other("injected flush error".into())),
            Command::Flush => {
                self.cache.flush(entry.id);
                Ok(None)
            }
            mut command if self.strikes(self.faults.write_error) => {
                if let Command::Write { slots, .. } | Command::Append { slots, .. } = &mut command {
                    *slots = self.rng.u32(..=*slots);
                }
                if self.rng.bool() {
                    let torn = self.rng.bool();
                    // The injected error is the one to report, even if the drive refuses the rest as well.
                    self.change(drive, entry, command, torn).ok();
                }
                Err(Fault::Other("injected write error".into()))
            }
            command => self.change(drive, entry, command, false),
        }
    }

    fn read(&mut self, drive: &mut Storage, entry: &mut InFlight, slots: u32) -> Outcome {
        let (Effect::Read(range), _) = drive.admit(entry.command)? else { unreachable!("a read reads") };
        if self.strikes(self.faults.read_error) {
            return Err(Fault::Media("injected read error".into()));
        }
        entry.data = vec![0; slots as usize * SLOT_BYTES];
        drive.transfer(Effect::Read(range.clone()), &mut entry.data);
        self.surface.distort(drive, range, &mut entry.data)?;
        if self.strikes(self.faults.read_flip) {
            let bit = self.rng.usize(..entry.data.len() * 8);
            entry.data[bit / 8] ^= 1 << (bit % 8);
        }
        Ok(None)
    }

    /// Carries out a write, append, discard, reset or finish, by way of the cache.
    fn change(&mut self, drive: &mut Storage, entry: &mut InFlight, command: Command, torn: bool) -> Outcome {
        let (effect, landed) = drive.admit(command)?;
        self.cache.record(drive, &self.surface, entry.id, command, &effect);
        match effect.clone() {
            Effect::Write(range) if drive.keeps_data() => {
                for (slot, bytes) in split(range, &mut entry.data) {
                    if torn {
                        tear(bytes, &self.surface.contents(drive, slot)[..], &mut self.rng);
                    }
                    self.surface.overwrite(drive, slot);
                }
            }
            Effect::Erase(range) if drive.keeps_data() => {
                let leaves_residue = self.strikes(self.faults.residue);
                self.surface.erase(drive, range, leaves_residue.then_some(&mut self.rng));
            }
            _ => {}
        }
        drive.transfer(effect, &mut entry.data);
        Ok(landed)
    }
}
