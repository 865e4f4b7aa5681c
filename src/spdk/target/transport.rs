//! SPDK's transports, each with three of its operations wrapped so that we see replies before they are sent, and
//! connections when they begin and end. The target offers no other way to learn of a shutdown.
//!
//! Dataset Management, Write Zeroes and Copy take a detour. SPDK's own handling skips ranges of Dataset Management
//! when it runs short of memory, refuses Write Zeroes with its deallocate bit, and gives Copy one range and no FUA. So
//! all three are switched off; when SPDK refuses one, the command is run again disguised as a vendor's command, which
//! reaches the block device whole. Store and Retrieve take the same detour: SPDK reads them as Write and Read, and
//! refuses them because a key-value namespace has no blocks.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering;

use super::layers::{LARGE_BUFFERS_PER_CORE, MAX_TRANSFER};
use super::{
    Answer, CommandSet, Connection, NamespaceId, POLL_GROUP, SUBSYSTEMS, admin, non_null, pending_connections, service,
    wait, with_code,
};
use crate::spdk::{Command, Failure, Result, check, sys};
use crate::wire::nvme::fabrics;
use crate::wire::nvme::nvm::{COPY, DATASET_MANAGEMENT, WRITE_ZEROES};
use crate::wire::{DO_NOT_RETRY, Status, kv};

/// A vendor opcode that moves data from the host only.
const DISGUISE: u8 = 0xfd;
/// The mark in dword 4 of a disguised command, whose dword 5 holds the true opcode. Both dwords are the metadata
/// pointer, which is free as our namespaces have no metadata.
const DISGUISE_MARK: u32 = u32::from_le_bytes(*b"wear");

/// The most connections of one controller, its admin queue included. Linux would take one for each of its CPUs, and
/// each connection costs a megabyte here.
pub fn connections_per_host(cores: usize) -> usize {
    1 + cores.max(8)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fabric {
    Tcp,
    Rdma,
}

/// A transport's wrapped and original operations. The transport points to the first field, and so can reach both.
#[repr(C)]
struct Operations {
    wrapped: sys::spdk_nvmf_transport_ops,
    original: sys::spdk_nvmf_transport_ops,
}

/// The operations of each transport, by fabric.
static OPERATIONS: [OnceLock<Operations>; 2] = [const { OnceLock::new() }; 2];

/// Gives the target a transport.
pub async fn add(target: *mut sys::spdk_nvmf_tgt, fabric: Fabric, cores: usize) -> Result<()> {
    let name = if fabric == Fabric::Tcp { c"TCP" } else { c"RDMA" };
    let mut options = sys::spdk_nvmf_transport_opts::default();
    // SAFETY: the size is that of the struct.
    if !unsafe { sys::spdk_nvmf_transport_opts_init(name.as_ptr(), &mut options, size_of_val(&options)) } {
        let remedy = "build against one that was configured `--with-rdma`, named in SPDK_DIR, or remove `rdma`";
        return Err(Failure(format!("the SPDK in this program has no {name:?} transport; {remedy}")));
    }
    options.max_io_size = MAX_TRANSFER;
    options.io_unit_size = MAX_TRANSFER;
    options.num_shared_buffers = LARGE_BUFFERS_PER_CORE * cores as u32;
    options.buf_cache_size = LARGE_BUFFERS_PER_CORE / 4;
    options.max_qpairs_per_ctrlr = connections_per_host(cores) as u16;
    // Besides the commands that take the detour, these two switch off what SPDK would emulate without our promises:
    // Compare, fused commands and reservations.
    options.oncs = Default::default();
    options.fuses = Default::default();

    // SAFETY: this is the application thread, and the layers below are up.
    let transport = unsafe { sys::spdk_nvmf_transport_create(name.as_ptr(), &mut options) };
    let transport = non_null(transport, &format!("cannot make the {name:?} transport"))?;
    // SAFETY: nothing else knows of the transport yet. The wrappers call the operations that they replace.
    unsafe {
        let original = *(*transport).ops;
        let wrapped = sys::spdk_nvmf_transport_ops {
            req_complete: Some(complete),
            poll_group_add: Some(open),
            qpair_fini: Some(close),
            ..original
        };
        (*transport).ops =
            ptr::from_ref(OPERATIONS[fabric as usize].get_or_init(|| Operations { wrapped, original })).cast();
    }
    // SAFETY: the target takes the transport over, and calls back once.
    let code = wait(|reply| unsafe { sys::spdk_nvmf_tgt_add_transport(target, transport, Some(with_code), reply) });
    check(code.await, "cannot add the transport")
}

/// The command as the host sent it.
pub fn undisguise(command: Command) -> Command {
    if command.opcode() == DISGUISE && command.0[4] == DISGUISE_MARK {
        with_opcode(command, command.0[5] as u8)
    } else {
        command
    }
}

fn with_opcode(command: Command, opcode: u8) -> Command {
    command.with(0, command.0[0] & !0xff | u32::from(opcode))
}

/// # Safety
/// The queue pair must exist.
unsafe fn original(pair: *mut sys::spdk_nvmf_qpair) -> &'static sys::spdk_nvmf_transport_ops {
    // SAFETY: the caller promises that the queue pair exists, and `add` gave every transport its operations.
    unsafe { &(*(*(*pair).transport).ops.cast::<Operations>()).original }
}

/// # Safety
/// The queue pair must exist.
pub unsafe fn connection(pair: *mut sys::spdk_nvmf_qpair) -> Connection {
    // SAFETY: the caller promises that the queue pair exists. A controller outlives its queue pairs.
    unsafe {
        let mut connection = Connection { id: pair.addr(), is_admin: (*pair).qid == 0, set: None, controller: 0 };
        if !(*pair).ctrlr.is_null() {
            let subsystem = sys::spdk_nvmf_ctrlr_get_subsystem((*pair).ctrlr);
            let is_its = |&set: &CommandSet| SUBSYSTEMS[set as usize].load(Ordering::Acquire) == subsystem;
            connection.set = [CommandSet::Block, CommandSet::KeyValue].into_iter().find(is_its);
            connection.controller = sys::spdk_nvmf_ctrlr_get_id((*pair).ctrlr);
        }
        connection
    }
}

/// Whether SPDK has refused an I/O command that is ours to run.
fn takes_detour(set: Option<CommandSet>, opcode: u8, status: Status) -> bool {
    match set {
        Some(CommandSet::KeyValue) => status == Status::OUT_OF_RANGE && matches!(opcode, kv::STORE | kv::RETRIEVE),
        _ => status == Status::INVALID_OPCODE && matches!(opcode, WRITE_ZEROES | DATASET_MANAGEMENT | COPY),
    }
}

unsafe extern "C" fn complete(request: *mut sys::spdk_nvmf_request) {
    // SAFETY: the request, with its command of 64 bytes, its reply of 16 and its buffers, is ours until passed on.
    unsafe {
        let connection = connection((*request).qpair);
        let (command_at, reply_at) = ((*request).cmd.cast::<Command>(), (*request).rsp.cast::<[u32; 4]>());
        let (command, mut reply) = (command_at.read_unaligned(), reply_at.read_unaligned());
        let status = Status::of(&reply);

        if connection.is_admin || command.opcode() == fabrics::OPCODE {
            if let Some(service) = service().filter(|_| status == Status::SUCCESS) {
                let nsid = command.nsid();
                let set = connection.set.filter(|_| command.opcode() != fabrics::OPCODE && admin::sees(request, nsid));
                let (value, data) = (u64::from(reply[0]) | u64::from(reply[1]) << 32, admin::buffer(request));
                let mut answer = Answer { status, value, data, namespace: set.map(|set| NamespaceId { set, nsid }) };
                service.amend(connection, &command, &mut answer);
                reply = answer.status.put_in([answer.value as u32, (answer.value >> 32) as u32, reply[2], reply[3]]);
            }
        } else if takes_detour(connection.set, command.opcode(), status) {
            let disguised = with_opcode(command, DISGUISE).with(4, DISGUISE_MARK).with(5, command.opcode().into());
            command_at.write_unaligned(disguised);
            ptr::write_bytes(reply_at, 0, 1);
            // The target has already taken the request off its list, and the transport still counts it as executing.
            return sys::spdk_nvmf_request_exec(request);
        } else if is_final(status) {
            // The block layer has no way to pass this bit on.
            reply[3] |= DO_NOT_RETRY;
        }
        reply_at.write_unaligned(reply);
        original((*request).qpair).req_complete.expect("every transport has this operation")(request);
    }
}

fn is_final(status: Status) -> bool {
    use Status as S;
    [
        S::INVALID_OPCODE,
        S::INVALID_FIELD,
        S::INVALID_NAMESPACE,
        S::SEQUENCE_ERROR,
        S::INVALID_DATA_LENGTH,
        S::OUT_OF_RANGE,
        S::CAPACITY_EXCEEDED,
        S::SIZE_LIMIT,
        S::OVERLAPPING_RANGE,
        S::UNRECOVERED_READ,
    ]
    .contains(&status)
        || kv::STATUSES.contains(&status)
}

unsafe extern "C" fn open(group: *mut sys::spdk_nvmf_transport_poll_group, pair: *mut sys::spdk_nvmf_qpair) -> c_int {
    // SAFETY: the target passes a queue pair that now belongs to this core, and ends it through `close`.
    unsafe {
        pending_connections::track(pair);
        original(pair).poll_group_add.expect("every transport has this operation")(group, pair)
    }
}

/// The end of a controller's admin connection, of which the target has not been told yet. Until the target is told,
/// the controller exists, so its address stands for no other controller.
struct Closing {
    admin: Connection,
    controller: *mut sys::spdk_nvmf_ctrlr,
    closed: sys::spdk_nvmf_transport_qpair_fini_cb,
    context: *mut c_void,
}

unsafe extern "C" fn close(
    pair: *mut sys::spdk_nvmf_qpair,
    closed: sys::spdk_nvmf_transport_qpair_fini_cb,
    context: *mut c_void,
) {
    pending_connections::forget(pair);
    // SAFETY: the queue pair exists until the original operation frees it, which then calls back once.
    unsafe {
        let close = original(pair).qpair_fini.expect("every transport has this operation");
        let (connection, controller) = (connection(pair), (*pair).ctrlr);
        if let Some(service) = service() {
            service.closed(connection);
        }
        if connection.is_admin && !controller.is_null() {
            let closing = Box::into_raw(Box::new(Closing { admin: connection, controller, closed, context }));
            close(pair, Some(close_io_connections), closing.cast());
        } else {
            close(pair, closed, context);
        }
    }
}

/// SPDK never finishes with a connection that broke in the middle of a PDU: it would keep its buffers from every other
/// host until a keep-alive is missed, if the host asked for any. So I/O connections end with their admin connection.
unsafe extern "C" fn close_io_connections(closing: *mut c_void) {
    unsafe extern "C" fn on_this_core(closing: *mut c_void) {
        // SAFETY: the group and its list belong to this thread. Disconnecting a pair may unlink it, but no other.
        unsafe {
            let mut next = POLL_GROUP.get().as_ref().map_or(ptr::null_mut(), |group| group.qpairs.tqh_first);
            while !next.is_null() {
                let pair = next;
                next = (*pair).link.tqe_next;
                if (*pair).ctrlr == (*closing.cast::<Closing>()).controller {
                    sys::spdk_nvmf_qpair_disconnect(pair);
                }
            }
        }
    }
    unsafe extern "C" fn finish(closing: *mut c_void) {
        // SAFETY: this is the last use of the box, on the thread that `close` was called on.
        unsafe {
            let closing = Box::from_raw(closing.cast::<Closing>());
            service().into_iter().for_each(|service| service.silenced(closing.admin));
            if let Some(closed) = closing.closed {
                closed(closing.context);
            }
        }
    }
    // SAFETY: this is an SPDK thread, and `close` made the box.
    unsafe { sys::spdk_for_each_thread(Some(on_this_core), closing, Some(finish)) }
}
