//! Admin and fabrics commands: those that we answer in SPDK's place, and our changes to its answers to the rest.

use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::service::CoreService;
use super::{health, identify, order};
use crate::spdk::target::{Answer, CommandSet, Connection, MAX_NAMESPACES, NamespaceId, Pending};
use crate::spdk::{Command, Status};
use crate::wire::kv::COMMAND_SET;

const GET_LOG_PAGE: u8 = 0x02;
const IDENTIFY: u8 = 0x06;
const SET_FEATURES: u8 = 0x09;
const GET_FEATURES: u8 = 0x0a;
const FABRICS: u8 = 0x7f;

const IDENTIFY_NAMESPACE: u8 = 0x00;
const IDENTIFY_CONTROLLER: u8 = 0x01;
const IDENTIFY_IDENTIFIERS: u8 = 0x03;
const IDENTIFY_NAMESPACE_OF_SET: u8 = 0x05;
const IDENTIFY_LIST_OF_SET: u8 = 0x07;
const IDENTIFY_ANY_NAMESPACE: u8 = 0x08;
const IDENTIFY_SETS: u8 = 0x1c;
const HEALTH_LOG: u8 = 0x02;
const EFFECTS_LOG: u8 = 0x05;
const WRITE_CACHE: u8 = 0x06;
const KEY_VALUE_CONFIGURATION: u8 = 0x20;
const CONNECT: u8 = 0x01;
const PROPERTY_GET: u8 = 0x04;

/// In Set Features. SPDK refuses a command with this bit, as it should.
const SAVE: u32 = 1 << 31;

/// The controller's capabilities: the command sets that it may have, and the bit for others than that of blocks.
const CAPABILITIES: u32 = 0x00;
const COMMAND_SETS: u64 = 0xff << 37;
const OTHER_COMMAND_SETS: u64 = 1 << 43;

/// The controller's status register, and its fields.
const STATUS_REGISTER: u32 = 0x1c;
const FATAL: u64 = 1 << 1;
const SHUTDOWN: u64 = 3 << 2;
const SHUTDOWN_RUNNING: u64 = 1 << 2;
const SHUTDOWN_COMPLETE: u64 = 2 << 2;

/// An admin command that we answer.
pub enum Task {
    SetWriteCache,
    Health(CommandSet),
    IdentifyTable,
    ListTables,
    /// Get or Set Features.
    StrictDelete,
    Refuse(Status),
}

impl Task {
    pub fn of(admin: Connection, command: &Command) -> Option<Self> {
        let set = admin.set?;
        let (for_tables, asks_of_tables) = (set == CommandSet::KeyValue, (command.0[11] >> 24) as u8 == COMMAND_SET);
        Some(match (command.opcode(), command.0[10] as u8) {
            (SET_FEATURES, _) if command.0[10] & SAVE != 0 => return None,
            (GET_LOG_PAGE, HEALTH_LOG) => Self::Health(set),
            (SET_FEATURES, WRITE_CACHE) if !for_tables => Self::SetWriteCache,
            _ if !for_tables => return None,
            (SET_FEATURES | GET_FEATURES, WRITE_CACHE) => Self::Refuse(Status::INVALID_FIELD),
            (SET_FEATURES | GET_FEATURES, KEY_VALUE_CONFIGURATION) => Self::StrictDelete,
            (IDENTIFY, IDENTIFY_NAMESPACE_OF_SET) if asks_of_tables => Self::IdentifyTable,
            (IDENTIFY, IDENTIFY_NAMESPACE_OF_SET) => Self::Refuse(Status::INVALID_FIELD),
            (IDENTIFY, IDENTIFY_LIST_OF_SET) if asks_of_tables => Self::ListTables,
            (IDENTIFY, IDENTIFY_LIST_OF_SET) => Self::Refuse(Status::INVALID_FIELD),
            _ => return None,
        })
    }
}

fn log_offset(command: &Command) -> u64 {
    u64::from(command.0[12]) | u64::from(command.0[13]) << 32
}

pub fn administer(service: &Rc<CoreService>, admin: Connection, command: Command, pending: Pending) {
    let (this, nsid) = (service.clone(), command.nsid());
    let table = service.served(NamespaceId { set: CommandSet::KeyValue, nsid }).filter(|_| pending.sees(nsid));
    match (Task::of(admin, &command).expect("the service has taken it"), table) {
        (Task::Refuse(status), _) => pending.complete(status),
        (Task::SetWriteCache, _) => set_write_cache(service, admin, command.0[11] & 1 != 0, pending),
        (Task::Health(set), _) => {
            let (offset, dwords) = (log_offset(&command), u64::from(command.0[10] >> 16 | command.0[11] << 16) + 1);
            if ![0, u32::MAX].contains(&nsid) || offset % 4 != 0 || offset >= health::LOG_BYTES as u64 {
                return pending.complete(Status::INVALID_FIELD);
            }
            service.detach(async move {
                let report = this.report().await;
                let log = health::log(&report, set);
                let rest = &log[offset as usize..];
                pending.reply(0, &rest[..rest.len().min(4 * dwords as usize)]);
            });
        }
        (Task::IdentifyTable, Some(table)) => service.detach(async move {
            let report = this.report().await;
            pending.reply(0, &identify::table(&table, &report.status));
        }),
        (Task::IdentifyTable, None) if (1..=MAX_NAMESPACES).contains(&nsid) => pending.reply(0, &[0; identify::BYTES]),
        (Task::ListTables, _) => {
            let later = (nsid.saturating_add(1)..=MAX_NAMESPACES).filter(|&nsid| pending.sees(nsid));
            let mut list: Vec<_> = later.flat_map(u32::to_le_bytes).collect();
            list.resize(identify::BYTES, 0);
            pending.reply(0, &list);
        }
        (Task::StrictDelete, Some(table)) if command.opcode() == SET_FEATURES => {
            table.strict_delete.store(command.0[11] & 1 != 0, Ordering::Release);
            pending.reply(0, &[]);
        }
        (Task::StrictDelete, Some(table)) => pending.reply(table.strict_delete.load(Ordering::Acquire).into(), &[]),
        (Task::IdentifyTable | Task::StrictDelete, None) => pending.complete(Status::INVALID_NAMESPACE),
    }
}

/// SPDK keeps no record of it.
fn set_write_cache(service: &Rc<CoreService>, admin: Connection, enabled: bool, pending: Pending) {
    service.note_write_cache(admin, enabled);
    if enabled {
        return pending.complete(Status::SUCCESS);
    }
    // The host will send no more flushes, and changes that came in just before are still volatile ones.
    let seen = (1..=MAX_NAMESPACES).filter(|&nsid| pending.sees(nsid));
    let seen = seen.map(|nsid| NamespaceId { set: CommandSet::Block, nsid }).collect();
    let (fence, shared) = (service.shared.next_fence(), service.shared.clone());
    shared.switching.fetch_add(1, Ordering::AcqRel);
    service.detach(async move {
        let flushed = order::settle(fence, seen, &shared.cores).await.is_ok() && shared.flush().await.is_ok();
        pending.complete(if flushed { Status::SUCCESS } else { Status::INTERNAL_ERROR });
        shared.switching.fetch_sub(1, Ordering::AcqRel);
    });
}

pub fn amend(service: &CoreService, connection: Connection, command: &Command, answer: &mut Answer) {
    let selector = if command.opcode() == FABRICS { command.0[1] } else { command.0[10] } as u8;
    let (shared, for_tables) = (&service.shared, connection.set == Some(CommandSet::KeyValue));
    let served = answer.namespace.and_then(|id| service.served(id));
    let Answer { status, value, data, namespace } = answer;
    match (command.opcode(), selector) {
        (FABRICS, CONNECT) if !connection.is_admin => {
            connection.set.into_iter().for_each(|set| order::raise(shared.next_fence(), set));
        }
        // A host may read either half alone.
        (FABRICS, PROPERTY_GET)
            if for_tables && matches!((command.0[11], command.0[10] & 1), (CAPABILITIES, 1) | (4, 0)) =>
        {
            let shift = 8 * command.0[11];
            *value = *value & !(COMMAND_SETS >> shift) | OTHER_COMMAND_SETS >> shift;
        }
        // SPDK calls a shutdown complete once the I/O queues are closed, which is when their flushes have only begun.
        (FABRICS, PROPERTY_GET) if command.0[11] == STATUS_REGISTER && *value & SHUTDOWN == SHUTDOWN_COMPLETE => {
            if shared.flushing.load(Ordering::Acquire) > 0 {
                *value = *value & !SHUTDOWN | SHUTDOWN_RUNNING;
            } else if shared.flush_failed.load(Ordering::Acquire) {
                *value |= FATAL;
            }
        }
        (IDENTIFY, IDENTIFY_CONTROLLER) => {
            identify::amend_controller(data, connection.set, shared.has_cache && !for_tables)
        }
        (IDENTIFY, IDENTIFY_SETS) if for_tables => data[0] = 1 << COMMAND_SET,
        (IDENTIFY, IDENTIFY_IDENTIFIERS) if for_tables => identify::amend_table_identifiers(data),
        (IDENTIFY, IDENTIFY_NAMESPACE) if for_tables && namespace.is_some() => *status = Status::INVALID_COMMAND_SET,
        (IDENTIFY, IDENTIFY_NAMESPACE) => {
            served
                .iter()
                .filter_map(|served| served.volume())
                .for_each(|volume| identify::amend_namespace(data, volume));
        }
        (IDENTIFY, IDENTIFY_ANY_NAMESPACE) if served.is_some_and(|served| for_tables || !served.write_cache) => {
            identify::deny_write_cache(data);
        }
        (GET_LOG_PAGE, EFFECTS_LOG) => {
            connection.set.into_iter().for_each(|set| identify::amend_effects(data, log_offset(command), set));
        }
        (GET_FEATURES, WRITE_CACHE) => *value = service.has_write_cache_on(connection).into(),
        _ => {}
    }
}
