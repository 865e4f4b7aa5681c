//! Admin and fabrics commands: those that we answer in SPDK's place, and our changes to its answers to the rest.

use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::controller::{Controller, NOTICE_BYTES};
use super::reservation::Reservation;
use super::state::{CoreState, WriteCache};
use super::{health, identify, order, reserve};
use crate::spdk::Command;
use crate::spdk::target::{Answer, CommandSet, Connection, MAX_NAMESPACES, NamespaceId, Pending};
use crate::wire::Status;
use crate::wire::nvme::admin::{GET_FEATURES, GET_LOG_PAGE, IDENTIFY, SET_FEATURES};
use crate::wire::nvme::property::{CAP, CAP_IO_COMMAND_SETS, CC, CSTS};
use crate::wire::nvme::{ALL_NAMESPACES, IDENTIFY_BYTES, SMART_LOG_BYTES, cns, csi, fabrics, fid, lid, put_in_log};

/// The bit of Set Features that asks for the value to be saved. SPDK refuses a command with this bit, as it should.
const SAVE: u32 = 1 << 31;

/// The field of CAP that says which command sets the controller may have (CSS).
const CAP_COMMAND_SETS: u64 = 0xff << 37;

/// Fields of CSTS: Controller Fatal Status, and Shutdown Status with two of its values.
const FATAL: u64 = 1 << 1;
const SHUTDOWN: u64 = 3 << 2;
const SHUTDOWN_RUNNING: u64 = 1 << 2;
const SHUTDOWN_COMPLETE: u64 = 2 << 2;

/// An admin command that we answer in SPDK's place.
pub enum AdminRequest {
    SetWriteCache,
    Health(CommandSet),
    IdentifyTable,
    ListTables,
    /// Get or Set Features of the Key Value Configuration, which says whether deleting a missing key is an error.
    StrictDelete,
    /// Get or Set Features of the Reservation Notification Mask, or of Reservation Persistence.
    ReservationFeature,
    Refuse(Status),
}

impl AdminRequest {
    pub fn of(admin: Connection, command: &Command) -> Option<Self> {
        let set = admin.set?;
        let (for_tables, asks_of_tables) = (set == CommandSet::KeyValue, (command.0[11] >> 24) as u8 == csi::KEY_VALUE);
        Some(match (command.opcode(), command.0[10] as u8) {
            (SET_FEATURES, _) if command.0[10] & SAVE != 0 => return None,
            (GET_LOG_PAGE, lid::SMART) => Self::Health(set),
            (SET_FEATURES, fid::VOLATILE_WRITE_CACHE) if !for_tables => Self::SetWriteCache,
            (SET_FEATURES | GET_FEATURES, fid::RESERVATION_NOTIFICATION_MASK | fid::RESERVATION_PERSISTENCE) => {
                if for_tables {
                    Self::Refuse(Status::INVALID_FIELD)
                } else {
                    Self::ReservationFeature
                }
            }
            _ if !for_tables => return None,
            (GET_LOG_PAGE, lid::RESERVATION_NOTIFICATION) => Self::Refuse(Status::INVALID_FIELD),
            (SET_FEATURES | GET_FEATURES, fid::VOLATILE_WRITE_CACHE) => Self::Refuse(Status::INVALID_FIELD),
            (SET_FEATURES | GET_FEATURES, fid::KEY_VALUE_CONFIGURATION) => Self::StrictDelete,
            (IDENTIFY, cns::NAMESPACE_OF_SET) if asks_of_tables => Self::IdentifyTable,
            (IDENTIFY, cns::NAMESPACE_OF_SET) => Self::Refuse(Status::INVALID_FIELD),
            (IDENTIFY, cns::ACTIVE_NAMESPACES_OF_SET) if asks_of_tables => Self::ListTables,
            (IDENTIFY, cns::ACTIVE_NAMESPACES_OF_SET) => Self::Refuse(Status::INVALID_FIELD),
            _ => return None,
        })
    }
}

pub fn administer(state: &Rc<CoreState>, admin: Connection, command: Command, pending: Pending) {
    let (this, nsid) = (state.clone(), command.nsid());
    let Some(host) = state.shared.controller(admin) else { return pending.complete(Status::SEQUENCE_ERROR) };
    let table = state.seen_by(&host, nsid).filter(|_| pending.sees(nsid));
    match (AdminRequest::of(admin, &command).expect("`Service::takes` has accepted this command"), table) {
        (AdminRequest::Refuse(status), _) => pending.complete(status),
        (AdminRequest::SetWriteCache | AdminRequest::ReservationFeature, _)
            if state.shared.is_awaited.load(Ordering::Acquire) =>
        {
            pending.complete(Status::INTERRUPTED)
        }
        (AdminRequest::SetWriteCache, _) => set_write_cache(state, &host, command.0[11] & 1 != 0, pending),
        (AdminRequest::ReservationFeature, _) => reservation_feature(state, &host, &command, pending),
        (AdminRequest::Health(set), _) => {
            let (offset, dwords) = (command.log_offset(), u64::from(command.0[10] >> 16 | command.0[11] << 16) + 1);
            if ![0, ALL_NAMESPACES].contains(&nsid) || offset % 4 != 0 || offset >= SMART_LOG_BYTES as u64 {
                return pending.complete(Status::INVALID_FIELD);
            }
            state.detach(async move {
                let report = this.report().await;
                let log = health::log(&report, set);
                let rest = &log[offset as usize..];
                pending.reply(0, &rest[..rest.len().min(4 * dwords as usize)]);
            });
        }
        (AdminRequest::IdentifyTable, Some(table)) => state.detach(async move {
            let report = this.report().await;
            host.identified(&table);
            pending.reply(0, &identify::table(&table, &report.status));
        }),
        (AdminRequest::IdentifyTable, None) if (1..=MAX_NAMESPACES).contains(&nsid) => {
            pending.reply(0, &[0; IDENTIFY_BYTES])
        }
        (AdminRequest::ListTables, _) => {
            let is_seen = |&nsid: &u32| pending.sees(nsid) && state.seen_by(&host, nsid).is_some();
            let later = (nsid.saturating_add(1)..=MAX_NAMESPACES).filter(is_seen);
            let mut list: Vec<_> = later.flat_map(u32::to_le_bytes).collect();
            list.resize(IDENTIFY_BYTES, 0);
            pending.reply(0, &list);
        }
        (AdminRequest::StrictDelete, Some(table)) if command.opcode() == SET_FEATURES => {
            table.live.strict_delete.store(command.0[11] & 1 != 0, Ordering::Release);
            pending.reply(0, &[]);
        }
        (AdminRequest::StrictDelete, Some(table)) => {
            pending.reply(table.live.strict_delete.load(Ordering::Acquire).into(), &[])
        }
        (AdminRequest::IdentifyTable | AdminRequest::StrictDelete, None) => pending.complete(Status::INVALID_NAMESPACE),
    }
}

fn reservation_feature(state: &Rc<CoreState>, host: &Controller, command: &Command, pending: Pending) {
    let (is_mask, value) = (command.0[10] as u8 == fid::RESERVATION_NOTIFICATION_MASK, command.0[11]);
    let (is_set, nsid) = (command.opcode() == SET_FEATURES, command.nsid());
    let ids = if is_set && nsid == ALL_NAMESPACES { 1..=MAX_NAMESPACES } else { nsid..=nsid };
    let volumes: Vec<_> = ids.filter_map(|nsid| state.seen_by(host, nsid)).collect();
    match (volumes.first(), is_set) {
        (None, _) if !is_set || nsid != ALL_NAMESPACES => pending.complete(Status::INVALID_FIELD),
        (Some(_), false) if is_mask => pending.reply(host.mask(nsid), &[]),
        (Some(volume), false) => pending.reply(volume.live.reservations.look(|it| !it.is_volatile).into(), &[]),
        _ if is_mask => {
            volumes.iter().for_each(|volume| host.set_mask(volume.nsid, value));
            pending.complete(Status::SUCCESS);
        }
        _ => {
            let shared = state.shared.clone();
            shared.switching.fetch_add(1, Ordering::AcqRel);
            state.detach(async move {
                let switch = |reservation: &mut Reservation| {
                    reservation.is_volatile = value & 1 == 0;
                    Ok(Vec::new())
                };
                let mut outcome = Ok(());
                for volume in volumes {
                    outcome = outcome.and(reserve::change(&shared, &volume, switch).await);
                }
                pending.complete(outcome.err().unwrap_or(Status::SUCCESS));
                shared.switching.fetch_sub(1, Ordering::AcqRel);
            });
        }
    }
}

/// Switches a controller's volatile write cache on or off. SPDK keeps no record of this setting.
fn set_write_cache(state: &Rc<CoreState>, host: &Controller, enabled: bool, pending: Pending) {
    let admin = host.admin;
    if state.write_cache(admin) == WriteCache::Absent {
        return pending.complete(Status::SUCCESS);
    }
    state.set_write_cache(admin, if enabled { WriteCache::On } else { WriteCache::Off });
    if enabled {
        return pending.complete(Status::SUCCESS);
    }
    // The host will send no more flushes, and changes that came in just before are still volatile ones.
    let is_cached = |&nsid: &u32| state.seen_by(host, nsid).is_some_and(|served| served.terms().write_cache);
    let seen = (1..=MAX_NAMESPACES).filter(is_cached);
    let seen = seen.map(|nsid| NamespaceId { set: CommandSet::Block, nsid }).collect();
    let (fence, shared) = (state.shared.next_fence(), state.shared.clone());
    shared.switching.fetch_add(1, Ordering::AcqRel);
    state.detach(async move {
        let flushed = order::settle(fence, seen, &shared.cores).await.is_ok() && shared.flush().await.is_ok();
        pending.complete(if flushed { Status::SUCCESS } else { Status::INTERNAL_ERROR });
        shared.switching.fetch_sub(1, Ordering::AcqRel);
    });
}

/// Changes the answer that SPDK is about to give to an admin or fabrics command.
pub fn amend(state: &CoreState, connection: Connection, command: &Command, answer: &mut Answer) {
    let selector = if command.opcode() == fabrics::OPCODE { command.0[1] } else { command.0[10] } as u8;
    let (shared, for_tables) = (&state.shared, connection.set == Some(CommandSet::KeyValue));
    let has_cache = !for_tables && state.write_cache(connection) != WriteCache::Absent;
    let host = shared.controller(connection);
    let seen = |nsid| state.seen_by(host.as_deref()?, nsid);
    let Answer { status, value, data, namespace } = answer;
    let (served, offset) = (namespace.and_then(|id| seen(id.nsid)), command.log_offset());
    let names_object = matches!(selector, cns::NAMESPACE | cns::NAMESPACE_DESCRIPTORS);
    if let Some((host, served)) =
        host.as_ref().zip(served.as_ref()).filter(|_| command.opcode() == IDENTIFY && names_object)
    {
        host.identified(served);
    }
    match (command.opcode(), selector) {
        // To a host that may not use a namespace, it is inactive.
        (IDENTIFY, cns::NAMESPACE | cns::INDEPENDENT_NAMESPACE) if served.is_none() => data.fill(0),
        (IDENTIFY, cns::NAMESPACE_DESCRIPTORS) if served.is_none() => *status = Status::INVALID_FIELD,
        (IDENTIFY, cns::NAMESPACE_OF_SET) if served.is_none() && !for_tables => *status = Status::INVALID_NAMESPACE,
        (IDENTIFY, cns::ACTIVE_NAMESPACES | cns::ACTIVE_NAMESPACES_OF_SET) => {
            let ids = data.as_chunks().0.iter().copied().filter(|id| seen(u32::from_le_bytes(*id)).is_some());
            let list: Vec<_> = ids.flatten().collect();
            data.fill(0);
            data[..list.len()].copy_from_slice(&list);
        }
        (fabrics::OPCODE, fabrics::PROPERTY_SET) if command.0[11] == CC => {
            host.iter().for_each(|host| host.is_admitted.store(true, Ordering::Relaxed));
        }
        // A host may read CAP whole, or only its upper half, which holds the command sets.
        (fabrics::OPCODE, fabrics::PROPERTY_GET)
            if for_tables && matches!((command.0[11], command.0[10] & 1), (CAP, 1) | (4, 0)) =>
        {
            let shift = 8 * command.0[11];
            *value = *value & !(CAP_COMMAND_SETS >> shift) | CAP_IO_COMMAND_SETS >> shift;
        }
        // SPDK calls a shutdown complete once the I/O queues are closed, which is when their flushes have only begun.
        (fabrics::OPCODE, fabrics::PROPERTY_GET) if command.0[11] == CSTS && *value & SHUTDOWN == SHUTDOWN_COMPLETE => {
            if shared.flushing.load(Ordering::Acquire) > 0 {
                *value = *value & !SHUTDOWN | SHUTDOWN_RUNNING;
            } else if shared.flush_failed.load(Ordering::Acquire) {
                *value |= FATAL;
            }
        }
        (IDENTIFY, cns::CONTROLLER) => {
            let sees_only_caches = || (1..=MAX_NAMESPACES).filter_map(seen).all(|served| served.terms().write_cache);
            identify::amend_controller(data, connection, has_cache, has_cache && sees_only_caches());
        }
        (IDENTIFY, cns::COMMAND_SETS) if for_tables => data[0] = 1 << csi::KEY_VALUE,
        (IDENTIFY, cns::NAMESPACE_DESCRIPTORS) if for_tables => identify::amend_table_identifiers(data),
        (IDENTIFY, cns::NAMESPACE) if for_tables => *status = Status::INVALID_COMMAND_SET,
        (IDENTIFY, cns::NAMESPACE) => {
            served.iter().for_each(|served| identify::amend_namespace(data, served, has_cache))
        }
        (IDENTIFY, cns::INDEPENDENT_NAMESPACE) => {
            served.iter().for_each(|served| identify::amend_independent(data, served, has_cache));
        }
        (GET_LOG_PAGE, lid::RESERVATION_NOTIFICATION) => {
            put_in_log(data, offset, 0, &host.map_or([0; NOTICE_BYTES], |host| host.take_notice()));
        }
        (GET_LOG_PAGE, log) => connection.set.into_iter().for_each(|set| identify::amend_log(log, data, offset, set)),
        (GET_FEATURES, fid::VOLATILE_WRITE_CACHE) => *value = (state.write_cache(connection) == WriteCache::On).into(),
        _ => {}
    }
}
