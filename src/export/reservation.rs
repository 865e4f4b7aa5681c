//! A volume's persistent reservation, by the rules of the NVMe base specification. All of a host's controllers
//! share its registration.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_lite::future::block_on;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::base::error::{Error, Result};
use crate::pool::Pool;
use crate::spdk::target::Identity;
use crate::wire::Status;

pub const MAX_REGISTRANTS: usize = 128;

/// A digest of a host's Host Identifier and NQN. So two machines that were cloned with one identifier, or have none,
/// can still fence each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostId([u8; 16]);

impl HostId {
    pub fn of(host: &Identity) -> Self {
        let digest = Sha256::new().chain_update(host.id).chain_update(&host.nqn).finalize();
        Self(*digest.first_chunk().expect("a digest has 32 bytes"))
    }
}

/// A type of reservation, by its number (RTYPE). Odd types keep others from writing, and even ones from reading too.
/// Types 3 and 4 let all registrants in, and with types 5 and 6 all registrants are holders as well.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kind(pub u8);

impl Kind {
    fn check(self) -> Result<Self, Status> {
        if (1..=6).contains(&self.0) { Ok(self) } else { Err(Status::INVALID_FIELD) }
    }

    fn lets_registrants_in(self) -> bool {
        self.0 >= 3
    }

    fn is_held_by_all(self) -> bool {
        self.0 >= 5
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registrant {
    pub host: HostId,
    pub host_identifier: [u8; 16],
    pub nqn: String,
    pub key: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservation {
    /// The volume's UUID. What a volume of another identity has left behind counts for nothing.
    volume: [u8; 16],
    pub generation: u32,
    /// Whether a host has asked that all this end with the server.
    pub is_volatile: bool,
    pub registrants: Vec<Registrant>,
    /// The reservation's type, and the host that has acquired it.
    pub held: Option<(Kind, HostId)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Register { new_key: u64 },
    Unregister,
    Replace { new_key: u64 },
    Acquire(Kind),
    Preempt { kind: Kind, victim_key: u64 },
    Release(Kind),
    Clear,
}

/// What a registrant is told, by its number in the Reservation Notification log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    RegistrationPreempted = 1,
    ReservationReleased = 2,
    ReservationPreempted = 3,
}

/// What a host may do to a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rights {
    None,
    Read,
    Write,
}

impl Reservation {
    fn key_of(&self, host: HostId) -> Option<u64> {
        self.registrants.iter().find(|registrant| registrant.host == host).map(|registrant| registrant.key)
    }

    pub fn is_holder(&self, host: HostId) -> bool {
        self.held.is_some_and(
            |(kind, holder)| if kind.is_held_by_all() { self.key_of(host).is_some() } else { holder == host },
        )
    }

    pub fn rights(&self, host: HostId) -> Rights {
        match self.held {
            None => Rights::Write,
            Some((kind, _)) if self.is_holder(host) || kind.lets_registrants_in() && self.key_of(host).is_some() => {
                Rights::Write
            }
            Some((kind, _)) if kind.0 % 2 == 1 => Rights::Read,
            Some(_) => Rights::None,
        }
    }

    /// Carries out a command of a host, which has given `key` as its own, or `None` to have that ignored. Returns who
    /// must be told what. A command that fails changes nothing.
    pub fn apply(
        &mut self,
        from: &Identity,
        key: Option<u64>,
        action: Action,
    ) -> Result<Vec<(HostId, Notice)>, Status> {
        let host = HostId::of(from);
        let (own_key, before) = (self.key_of(host), self.clone());
        let action = match action {
            Action::Replace { new_key } if key.is_none() && own_key.is_none() => Action::Register { new_key },
            action => action,
        };
        let is_known = match action {
            Action::Register { new_key } => own_key.is_none_or(|own| own == new_key),
            _ => own_key.is_some() && key.is_none_or(|key| Some(key) == own_key),
        };
        if !is_known {
            return Err(Status::RESERVATION_CONFLICT);
        }
        match action {
            Action::Register { .. } if own_key.is_some() => {}
            Action::Register { .. } if self.registrants.len() >= MAX_REGISTRANTS => {
                return Err(Status::CAPACITY_EXCEEDED);
            }
            Action::Register { new_key } => {
                self.registrants.push(Registrant {
                    host,
                    host_identifier: from.id,
                    nqn: from.nqn.clone(),
                    key: new_key,
                });
            }
            Action::Unregister => self.unregister(|registrant| registrant.host == host),
            Action::Replace { new_key } => {
                self.registrants.iter_mut().filter(|it| it.host == host).for_each(|own| own.key = new_key);
            }
            Action::Acquire(kind) => match (kind.check()?, self.held) {
                (_, None) => self.held = Some((kind, host)),
                (_, Some((held, _))) if held == kind && self.is_holder(host) => {}
                _ => return Err(Status::RESERVATION_CONFLICT),
            },
            Action::Preempt { kind, victim_key } => self.preempt(host, kind, victim_key)?,
            Action::Release(kind) => match self.held.filter(|_| self.is_holder(host)) {
                Some((held, _)) if held != kind => return Err(Status::INVALID_FIELD),
                Some(_) => self.held = None,
                None => {}
            },
            Action::Clear => self.unregister(|_| true),
        }
        if !matches!(action, Action::Acquire(_) | Action::Release(_)) {
            self.generation = self.generation.wrapping_add(1);
        }
        let (old, new) = (before.held.map(|(kind, _)| kind), self.held.map(|(kind, _)| kind));
        let is_released = old.is_some_and(|old| new.map_or(old.lets_registrants_in(), |new| new != old));
        let notice = |other: HostId| match action {
            Action::Clear => Some(Notice::ReservationPreempted),
            _ if self.key_of(other).is_none() => Some(Notice::RegistrationPreempted),
            _ => is_released.then_some(Notice::ReservationReleased),
        };
        let others = before.registrants.iter().map(|registrant| registrant.host).filter(|&other| other != host);
        Ok(others.filter_map(|other| Some((other, notice(other)?))).collect())
    }

    /// A reservation ends with the registration of its last holder.
    fn unregister(&mut self, goes: impl Fn(&Registrant) -> bool) {
        self.registrants.retain(|registrant| !goes(registrant));
        if !self.registrants.iter().any(|registrant| self.is_holder(registrant.host)) {
            self.held = None;
        }
    }

    fn preempt(&mut self, host: HostId, kind: Kind, victim_key: u64) -> Result<(), Status> {
        let is_of_all = self.held.is_some_and(|(held, _)| held.is_held_by_all());
        let takes_over = match self.held {
            Some(_) if is_of_all => victim_key == 0,
            held => held.is_some_and(|(_, holder)| self.key_of(holder) == Some(victim_key)),
        };
        if takes_over {
            self.held = Some((kind.check()?, host));
            self.unregister(|other| other.host != host && (is_of_all || other.key == victim_key));
        } else if self.held.is_some() && victim_key == 0 {
            return Err(Status::INVALID_FIELD);
        } else if is_of_all && self.registrants.iter().all(|other| other.key != victim_key) {
            return Err(Status::RESERVATION_CONFLICT);
        } else {
            self.unregister(|other| other.key == victim_key);
        }
        Ok(())
    }

    /// The setting that keeps the reservation of the volume with this namespace id.
    pub fn setting(nsid: u32) -> String {
        format!("export/reservation/{nsid}")
    }

    /// What an earlier server has left of a volume's reservation. The call blocks.
    pub fn load(pool: &Pool, nsid: u32, volume: [u8; 16]) -> Result<Self> {
        let (key, none) = (Self::setting(nsid), Self { volume, ..Self::default() });
        let Some(bytes) = block_on(pool.setting(&key))? else { return Ok(none) };
        let stored: Self =
            serde_json::from_slice(&bytes).map_err(|why| Error::damaged(format!("the setting {key:?}"), why))?;
        Ok(match stored {
            Self { volume: other, .. } if other != volume => none,
            Self { is_volatile: true, .. } => Self { is_volatile: true, ..none },
            stored => stored,
        })
    }
}

/// A reservation as all cores see it.
pub struct Reservations {
    state: Mutex<Reservation>,
    /// Counts the changes, so that a connection knows without the lock whether its host's rights still stand.
    version: AtomicU64,
    /// Changes take turns.
    pub turn: futures_util::lock::Mutex<()>,
}

impl Reservations {
    pub fn new(state: Reservation) -> Self {
        Self { state: state.into(), version: 0.into(), turn: ().into() }
    }

    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn look<T>(&self, look: impl FnOnce(&Reservation) -> T) -> T {
        look(&self.state.lock().expect("nothing panics under the reservation's lock"))
    }

    pub fn publish(&self, state: Reservation) {
        *self.state.lock().expect("nothing panics under the reservation's lock") = state;
        self.version.fetch_add(1, Ordering::AcqRel);
    }
}

#[cfg(test)]
mod tests {
    use Notice::*;

    use super::*;

    const CONFLICT: Result<Vec<(u8, Notice)>, Status> = Err(Status::RESERVATION_CONFLICT);

    /// All hosts have one Host Identifier.
    fn named(host: u8) -> Identity {
        Identity { nqn: host.to_string(), id: [0; 16], peer: String::new(), local: String::new() }
    }

    fn id(host: u8) -> HostId {
        HostId::of(&named(host))
    }

    /// Host `n` has the key `10 * n`.
    fn run(state: &mut Reservation, host: u8, action: Action) -> Result<Vec<(u8, Notice)>, Status> {
        let before = state.clone();
        let told = state.apply(&named(host), Some(10 * u64::from(host)), action);
        assert!(told.is_ok() || *state == before);
        Ok(told?
            .into_iter()
            .map(|(host, notice)| ((1..).find(|&number| id(number) == host).unwrap(), notice))
            .collect())
    }

    /// Hosts 1 to 3 have registered, and host 1 has acquired a reservation.
    fn held(kind: u8) -> Reservation {
        let mut state = Reservation::default();
        (1..=3).for_each(|host| _ = run(&mut state, host, Action::Register { new_key: 10 * u64::from(host) }).unwrap());
        run(&mut state, 1, Action::Acquire(Kind(kind))).unwrap();
        state
    }

    #[test]
    fn only_a_registrant_with_its_key_is_heard() {
        let mut state = held(1);
        assert_eq!(run(&mut state, 4, Action::Clear), CONFLICT);
        assert_eq!(run(&mut state, 2, Action::Register { new_key: 7 }), CONFLICT);
        assert_eq!(run(&mut state, 2, Action::Acquire(Kind(1))), CONFLICT);
        assert_eq!(run(&mut state, 1, Action::Acquire(Kind(2))), CONFLICT);
        assert_eq!(run(&mut state, 1, Action::Release(Kind(2))), Err(Status::INVALID_FIELD));
        assert_eq!((run(&mut state, 2, Action::Release(Kind(1))), state.is_holder(id(1))), (Ok(vec![]), true));
        run(&mut state, 2, Action::Replace { new_key: 7 }).unwrap();
        assert_eq!(run(&mut state, 2, Action::Unregister), CONFLICT);
        assert!(state.apply(&named(2), None, Action::Unregister).is_ok());
        assert_eq!((state.generation, state.registrants.len()), (5, 2));
        assert!(state.apply(&named(4), None, Action::Replace { new_key: 40 }).is_ok());
        assert_eq!(state.key_of(id(4)), Some(40));
    }

    #[test]
    fn a_reservation_ends_with_its_last_holder() {
        for kind in 1..=6 {
            let released = if kind >= 3 { vec![(2, ReservationReleased), (3, ReservationReleased)] } else { vec![] };
            assert_eq!(run(&mut held(kind), 1, Action::Release(Kind(kind))), Ok(released.clone()));
            let mut state = held(kind);
            assert_eq!(run(&mut state, 1, Action::Unregister), Ok(if kind <= 4 { released } else { vec![] }));
            assert_eq!(state.held.is_some(), kind >= 5);
            assert_eq!(state.rights(id(1)) == Rights::Write, kind <= 4);
            assert_eq!(run(&mut state, 2, Action::Clear), Ok(vec![(3, ReservationPreempted)]));
            assert_eq!((state.held, state.registrants.len()), (None, 0));
        }
    }

    #[test]
    fn preempting_takes_the_reservation_only_from_its_holders() {
        let preempt = |kind, victim_key| Action::Preempt { kind: Kind(kind), victim_key };
        let mut state = held(3);
        assert_eq!(run(&mut state, 2, preempt(3, 0)), Err(Status::INVALID_FIELD));
        assert_eq!(run(&mut state, 2, preempt(7, 10)), Err(Status::INVALID_FIELD));
        assert_eq!(run(&mut state.clone(), 2, preempt(2, 30)), Ok(vec![(3, RegistrationPreempted)]));
        assert_eq!(run(&mut state.clone(), 2, preempt(3, 10)), Ok(vec![(1, RegistrationPreempted)]));
        assert_eq!(run(&mut state, 2, preempt(2, 10)), Ok(vec![(1, RegistrationPreempted), (3, ReservationReleased)]));
        assert_eq!(state.held, Some((Kind(2), id(2))));

        let mut state = held(5);
        assert_eq!(run(&mut state, 2, preempt(5, 99)), CONFLICT);
        assert_eq!(run(&mut state, 2, preempt(1, 10)), Ok(vec![(1, RegistrationPreempted)]));
        assert!(state.is_holder(id(3)));
        assert_eq!(run(&mut state, 2, preempt(1, 0)), Ok(vec![(3, RegistrationPreempted)]));
        assert_eq!(state.held, Some((Kind(1), id(2))));
    }
}
