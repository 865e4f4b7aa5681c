//! Reservation notifications, which SPDK sends only for reservations of its own.
//!
//! The one event that SPDK lets us raise is the error event, which it never raises itself. So that event stands in. Its
//! completion is rewritten on the way out, and a read of the Reservation Notification log passes through SPDK as one of
//! the error log, which is what unmasks the event.

use super::{CommandSet, Connection, connections, transport};
use crate::spdk::{Command, sys};
use crate::wire::nvme::admin::{ASYNC_EVENT_REQUEST, GET_LOG_PAGE};
use crate::wire::nvme::lid;

/// The mark of a disguised read, in dword 4, which admin commands do not use.
const MARK: u32 = u32::from_le_bytes(*b"resv");
const EVENT_TYPE: u32 = 7;
const ERROR_EVENT: u32 = 0;
const COMMAND_SET_EVENT: u32 = 6;

/// Tells a controller's host that its Reservation Notification log has an entry. `admin` must belong to this core.
pub fn announce_reservation_log(admin: Connection) {
    // SAFETY: the listed pairs exist, and a controller's events are raised on the thread of its admin queue.
    connections::each(|pair| unsafe {
        if pair.addr() == admin.id && connections::is_enabled(pair) && transport::connection(pair) == admin {
            sys::spdk_nvmf_ctrlr_async_event_error_event((*pair).ctrlr, 0);
        }
    });
}

fn reads(command: &Command, log: u8) -> bool {
    command.opcode() == GET_LOG_PAGE && command.0[10] as u8 == log
}

fn with_log(command: Command, log: u8) -> Command {
    command.with(10, command.0[10] & !0xff | u32::from(log))
}

pub(super) fn disguise(admin: Connection, command: Command) -> Command {
    match admin.set {
        Some(CommandSet::Block) if reads(&command, lid::RESERVATION_NOTIFICATION) => {
            with_log(command, lid::ERRORS).with(4, MARK)
        }
        _ => command,
    }
}

/// An admin command as its host sent it, and the first dword of its completion as the host is to see it.
pub(super) fn undisguise(command: Command, value: u32) -> (Command, u32) {
    if reads(&command, lid::ERRORS) && command.0[4] == MARK {
        (with_log(command, lid::RESERVATION_NOTIFICATION), value)
    } else if command.opcode() == ASYNC_EVENT_REQUEST && value & EVENT_TYPE == ERROR_EVENT {
        (command, COMMAND_SET_EVENT | u32::from(lid::RESERVATION_NOTIFICATION) << 16)
    } else {
        (command, value)
    }
}
