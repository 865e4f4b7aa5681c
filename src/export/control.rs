//! Admin and fabrics commands: those that we answer in SPDK's place, and our changes to its answers to the rest.

use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::state::{CoreState, WriteCache};
use super::{health, identify, order};
use crate::spdk::Command;
use crate::spdk::target::{Answer, CommandSet, Connection, MAX_NAMESPACES, NamespaceId, Pending};
use crate::wire::Status;
use crate::wire::nvme::admin::{GET_FEATURES, GET_LOG_PAGE, IDENTIFY, SET_FEATURES};
use crate::wire::nvme::property::{CAP, CAP_IO_COMMAND_SETS, CSTS};
use crate::wire::nvme::{ALL_NAMESPACES, IDENTIFY_BYTES, SMART_LOG_BYTES, cns, csi, fabrics, fid, lid};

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
            _ if !for_tables => return None,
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

fn log_offset(command: &Command) -> u64 {
    u64::from(command.0[12]) | u64::from(command.0[13]) << 32
}

pub fn administer(state: &Rc<CoreState>, admin: Connection, command: Command, pending: Pending) {
    let (this, nsid) = (state.clone(), command.nsid());
    let table = state.served(NamespaceId { set: CommandSet::KeyValue, nsid }).filter(|_| pending.sees(nsid));
    match (AdminRequest::of(admin, &command).expect("`Service::takes` has accepted this command"), table) {
        (AdminRequest::Refuse(status), _) => pending.complete(status),
        (AdminRequest::SetWriteCache, _) => set_write_cache(state, admin, command.0[11] & 1 != 0, pending),
        (AdminRequest::Health(set), _) => {
            let (offset, dwords) = (log_offset(&command), u64::from(command.0[10] >> 16 | command.0[11] << 16) + 1);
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
            pending.reply(0, &identify::table(&table, &report.status));
        }),
        (AdminRequest::IdentifyTable, None) if (1..=MAX_NAMESPACES).contains(&nsid) => {
            pending.reply(0, &[0; IDENTIFY_BYTES])
        }
        (AdminRequest::ListTables, _) => {
            let later = (nsid.saturating_add(1)..=MAX_NAMESPACES).filter(|&nsid| pending.sees(nsid));
            let mut list: Vec<_> = later.flat_map(u32::to_le_bytes).collect();
            list.resize(IDENTIFY_BYTES, 0);
            pending.reply(0, &list);
        }
        (AdminRequest::StrictDelete, Some(table)) if command.opcode() == SET_FEATURES => {
            table.strict_delete.store(command.0[11] & 1 != 0, Ordering::Release);
            pending.reply(0, &[]);
        }
        (AdminRequest::StrictDelete, Some(table)) => {
            pending.reply(table.strict_delete.load(Ordering::Acquire).into(), &[])
        }
        (AdminRequest::IdentifyTable | AdminRequest::StrictDelete, None) => pending.complete(Status::INVALID_NAMESPACE),
    }
}

/// Switches a controller's volatile write cache on or off. SPDK keeps no record of this setting.
fn set_write_cache(state: &Rc<CoreState>, admin: Connection, enabled: bool, pending: Pending) {
    if state.write_cache(admin) == WriteCache::Absent {
        return pending.complete(Status::SUCCESS);
    }
    state.set_write_cache(admin, if enabled { WriteCache::On } else { WriteCache::Off });
    if enabled {
        return pending.complete(Status::SUCCESS);
    }
    // The host will send no more flushes, and changes that came in just before are still volatile ones.
    let seen = (1..=MAX_NAMESPACES).filter(|&nsid| pending.sees(nsid));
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
    let served = answer.namespace.and_then(|id| state.served(id));
    let Answer { status, value, data, namespace } = answer;
    match (command.opcode(), selector) {
        (fabrics::OPCODE, fabrics::CONNECT) if !connection.is_admin => {
            connection.set.into_iter().for_each(|set| order::raise(shared.next_fence(), set));
        }
        (fabrics::OPCODE, fabrics::CONNECT) if connection.set == Some(CommandSet::Block) => {
            state.note_controller(connection);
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
            identify::amend_controller(data, connection.set, has_cache);
        }
        (IDENTIFY, cns::COMMAND_SETS) if for_tables => data[0] = 1 << csi::KEY_VALUE,
        (IDENTIFY, cns::NAMESPACE_DESCRIPTORS) if for_tables => identify::amend_table_identifiers(data),
        (IDENTIFY, cns::NAMESPACE) if for_tables && namespace.is_some() => *status = Status::INVALID_COMMAND_SET,
        (IDENTIFY, cns::NAMESPACE) => {
            served
                .iter()
                .filter_map(|served| served.volume())
                .for_each(|volume| identify::amend_namespace(data, volume));
        }
        (IDENTIFY, cns::INDEPENDENT_NAMESPACE)
            if served.is_some_and(|served| for_tables || !served.write_cache || !has_cache) =>
        {
            identify::deny_write_cache(data);
        }
        (GET_LOG_PAGE, lid::COMMAND_EFFECTS) => {
            connection.set.into_iter().for_each(|set| identify::amend_effects(data, log_offset(command), set));
        }
        (GET_FEATURES, fid::VOLATILE_WRITE_CACHE) => *value = (state.write_cache(connection) == WriteCache::On).into(),
        _ => {}
    }
}
