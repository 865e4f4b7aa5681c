//! SPDK's transports, each with some of its operations wrapped so that we see replies before they are sent, connections
//! when they begin and end, and the end of each round of polling. The target offers no other way to learn of a
//! shutdown.
//!
//! Some commands take a detour. SPDK's own handling skips ranges of Dataset Management when it runs short of memory,
//! refuses Write Zeroes with its deallocate bit, and gives Copy one range and no FUA. Its reservations fence neither
//! Copy nor commands that have begun. So these and Compare are switched off; when SPDK refuses one, the command is run
//! again disguised as a vendor's command, which reaches the block device whole. Store and Retrieve take the same detour
//! when SPDK, which reads them as Write and Read, finds their blocks wrong.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering;

use super::layers::{LARGE_BUFFERS_PER_CORE, MAX_TRANSFER};
use super::{
    Answer, CommandSet, Connection, Identity, NamespaceId, POLL_GROUP, SUBSYSTEMS, admin, bdev, buffers, connections,
    connections_per_host, listeners, non_null, notices, refusals, service, wait, with_code,
};
use crate::spdk::{Command, Failure, Result, check, sys};
use crate::wire::nvme::admin::GET_LOG_PAGE;
use crate::wire::nvme::nvm::{CANCEL, COMPARE, COPY, DATASET_MANAGEMENT, RESERVATIONS, WRITE_ZEROES};
use crate::wire::nvme::{fabrics, lid, text};
use crate::wire::{DO_NOT_RETRY, Status, kv};

/// A vendor opcode that moves data from the host only.
const DISGUISE: u8 = 0xfd;
/// The mark in dword 4 of a disguised command, whose dword 5 holds the true opcode. Both dwords are the metadata
/// pointer, which is free as our namespaces have no metadata.
const DISGUISE_MARK: u32 = u32::from_le_bytes(*b"wear");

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
    options.buf_cache_size = if fabric == Fabric::Tcp { 0 } else { LARGE_BUFFERS_PER_CORE / 4 };
    options.max_qpairs_per_ctrlr = connections_per_host(cores) as u16;
    // An Abort that waits for its command would go on looking at it after its connection has been freed.
    options.abort_timeout_sec = 0;
    // This switches off the commands that take the detour. Fused pairs stay on, and reach the block device as one.
    options.oncs = Default::default();

    // SAFETY: this is the application thread, and the layers below are up.
    let transport = unsafe { sys::spdk_nvmf_transport_create(name.as_ptr(), &mut options) };
    let transport = non_null(transport, &format!("cannot make the {name:?} transport"))?;
    // SAFETY: nothing else knows of the transport yet. The wrappers call the operations that they replace.
    unsafe {
        let original = *(*transport).ops;
        let wrapped = sys::spdk_nvmf_transport_ops {
            req_complete: Some(complete),
            poll_group_add: Some(open),
            poll_group_poll: Some(poll),
            qpair_get_listen_trid: Some(listeners::listener_of),
            listener_discover: Some(listeners::describe),
            qpair_fini: Some(close),
            // Ceph's fork has Cancel, which answers its request while pollers may still use it. It is never offered.
            #[cfg(spdk_has_cancel)]
            qpair_io_cancel_request: None,
            ..original
        };
        (*transport).ops =
            ptr::from_ref(OPERATIONS[fabric as usize].get_or_init(|| Operations { wrapped, original })).cast();
    }
    // SAFETY: the target takes the transport over, and calls back once.
    let code = wait(|reply| unsafe { sys::spdk_nvmf_tgt_add_transport(target, transport, Some(with_code), reply) });
    check(code.await, "cannot add the transport")
}

/// Has this core's part of the TCP transport borrow its buffers from us.
pub fn lend_buffers_here() -> Result<()> {
    // SAFETY: the group and its list belong to this thread, and nothing listens yet.
    unsafe {
        let mut group = (*POLL_GROUP.get()).tgroups.tqh_first;
        while (*(*(*group).transport).ops).type_ != sys::SPDK_NVME_TRANSPORT_TCP {
            group = (*group).link.tqe_next;
        }
        buffers::take_over(group)
    }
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
pub unsafe fn original(pair: *mut sys::spdk_nvmf_qpair) -> &'static sys::spdk_nvmf_transport_ops {
    // SAFETY: the caller promises that the queue pair exists, and its transport outlasts it.
    unsafe { original_of((*pair).transport) }
}

/// # Safety
/// The transport must exist.
pub unsafe fn original_of(transport: *mut sys::spdk_nvmf_transport) -> &'static sys::spdk_nvmf_transport_ops {
    // SAFETY: the caller promises that the transport exists, and `add` gave every transport its operations.
    unsafe { &(*(*transport).ops.cast::<Operations>()).original }
}

/// # Safety
/// The queue pair must exist.
pub unsafe fn connection(pair: *mut sys::spdk_nvmf_qpair) -> Connection {
    // SAFETY: the caller promises that the queue pair exists. A controller outlives its queue pairs.
    unsafe {
        let (is_admin, is_tcp) = ((*pair).qid == 0, original(pair).type_ == sys::SPDK_NVME_TRANSPORT_TCP);
        let mut connection = Connection { id: pair.addr(), is_admin, is_tcp, set: None, controller: 0 };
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
fn takes_detour(set: Option<CommandSet>, command: &Command, status: Status) -> bool {
    let opcode = command.opcode();
    let is_ours = match set {
        Some(CommandSet::KeyValue) => {
            matches!(status, Status::OUT_OF_RANGE | Status::INVALID_DATA_LENGTH)
                && matches!(opcode, kv::STORE | kv::RETRIEVE)
        }
        _ => {
            status == Status::INVALID_OPCODE
                && ([WRITE_ZEROES, DATASET_MANAGEMENT, COPY, COMPARE].contains(&opcode)
                    || RESERVATIONS.contains(&opcode))
        }
    };
    is_ours && command.fuse() == 0
}

unsafe extern "C" fn complete(request: *mut sys::spdk_nvmf_request) {
    // SAFETY: the request, with its command of 64 bytes, its reply of 16 and its buffers, is ours until passed on.
    unsafe {
        let (pair, command, reply_at) = ((*request).qpair, admin::command(request), (*request).rsp.cast::<[u32; 4]>());
        let mut reply = reply_at.read_unaligned();
        let status = Status::of(&reply);
        if (*pair).qid == 0 || command.opcode() == fabrics::OPCODE {
            reply = amend(request, command, reply);
        } else if command.opcode() == CANCEL {
            reply = Status::INVALID_OPCODE.put_in(reply);
            reply[3] |= DO_NOT_RETRY;
        } else if status != Status::SUCCESS && takes_detour(connection(pair).set, &command, status) {
            let disguised = with_opcode(command, DISGUISE).with(4, DISGUISE_MARK).with(5, command.opcode().into());
            (*request).cmd.cast::<Command>().write_unaligned(disguised);
            ptr::write_bytes(reply_at, 0, 1);
            // The target has already taken the request off its list, and the transport still counts it as executing.
            return sys::spdk_nvmf_request_exec(request);
        } else if status != Status::SUCCESS && is_final(status) {
            reply[3] |= DO_NOT_RETRY;
        }
        reply_at.write_unaligned(reply);
        original(pair).req_complete.expect("every transport has this operation")(request);
    }
}

/// The reply that an admin or fabrics command gets, once we and the service have seen SPDK's.
///
/// # Safety
/// The request must be the caller's.
unsafe fn amend(request: *mut sys::spdk_nvmf_request, command: Command, reply: [u32; 4]) -> [u32; 4] {
    // SAFETY: the caller promises that the request is its own, and its queue pair outlasts it.
    let (pair, connection, data) = unsafe { ((*request).qpair, connection((*request).qpair), admin::buffer(request)) };
    let (is_fabrics, status) = (command.opcode() == fabrics::OPCODE, Status::of(&reply));
    let mut answer = Answer { status, value: u64::from(reply[0]) | u64::from(reply[1]) << 32, data, namespace: None };
    if let Some(service) = service().filter(|_| status == Status::SUCCESS) {
        let ((command, value), nsid) = (notices::undisguise(command, reply[0]), command.nsid());
        answer.value = u64::from(value) | u64::from(reply[1]) << 32;
        // SAFETY: an admin command that has succeeded has a controller, and the queue pair exists.
        unsafe {
            let set = connection.set.filter(|_| !is_fabrics && admin::sees(request, nsid));
            answer.namespace = set.map(|set| NamespaceId { set, nsid });
            if is_fabrics && command.0[1] as u8 == fabrics::CONNECT {
                let (id, nqn) = (*answer.data.first_chunk().expect("a Connect has data"), text(&answer.data[512..768]));
                let (peer, local) = (listeners::peer(pair).ip, listeners::local(pair).to_string());
                if !service.connected(connection, Identity { nqn, id, peer, local }) {
                    answer.status = Status::CONNECT_INVALID_HOST;
                }
            } else if (command.opcode(), command.0[10] as u8, connection.set) == (GET_LOG_PAGE, lid::DISCOVERY, None) {
                listeners::fill_in_wildcards(answer.data, command.log_offset(), &listeners::local(pair));
            }
        }
        service.amend(connection, &command, &mut answer);
    }
    if is_fabrics {
        // SAFETY: the queue pair exists.
        unsafe { connections::advance(pair, refusals::note(pair, &command, answer.status, reply[0], answer.data)) };
    }
    let reply = [answer.value as u32, (answer.value >> 32) as u32, reply[2], reply[3]];
    if answer.status == status { reply } else { answer.status.put_in(reply) }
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
        S::COMPARE_FAILURE,
        S::FAILED_FUSED,
        S::ATOMIC_UNIT_EXCEEDED,
        S::WRITE_PROTECTED,
        S::RESERVATION_CONFLICT,
        S::HOST_ID_FORMAT,
        S::PREEMPTED,
    ]
    .contains(&status)
        || kv::STATUSES.contains(&status)
}

unsafe extern "C" fn open(group: *mut sys::spdk_nvmf_transport_poll_group, pair: *mut sys::spdk_nvmf_qpair) -> c_int {
    // SAFETY: the target passes a queue pair that now belongs to this core, and ends it through `close`.
    let is_added = unsafe {
        let add = original(pair).poll_group_add.expect("every transport has this operation");
        connections::admit(pair, || add(group, pair) == 0)
    };
    if is_added { 0 } else { -1 }
}

unsafe extern "C" fn poll(group: *mut sys::spdk_nvmf_transport_poll_group) -> c_int {
    // SAFETY: the target passes a group of this core.
    let events =
        unsafe { original_of((*group).transport).poll_group_poll.expect("every transport has this operation")(group) };
    let lent = buffers::lend();
    bdev::release_descriptors();
    if lent > 0 { events.max(1) } else { events }
}

/// The end of a connection, of which the target has not been told yet. Until the target is told, the controller
/// exists, so its address stands for no other controller.
struct Closing {
    connection: Connection,
    pair: *mut sys::spdk_nvmf_qpair,
    controller: *mut sys::spdk_nvmf_ctrlr,
    closed: sys::spdk_nvmf_transport_qpair_fini_cb,
    context: *mut c_void,
}

unsafe extern "C" fn close(
    pair: *mut sys::spdk_nvmf_qpair,
    closed: sys::spdk_nvmf_transport_qpair_fini_cb,
    context: *mut c_void,
) {
    // SAFETY: the queue pair exists until the original operation frees it, which then calls back once.
    unsafe {
        connections::forget(pair);
        let close = original(pair).qpair_fini.expect("every transport has this operation");
        let (connection, controller) = (connection(pair), (*pair).ctrlr);
        if let Some(service) = service() {
            service.closed(connection);
        }
        close(
            pair,
            Some(freed),
            Box::into_raw(Box::new(Closing { connection, pair, controller, closed, context })).cast(),
        );
    }
}

/// SPDK never finishes with a connection that broke in the middle of a PDU: it would keep its buffers until a
/// keep-alive is missed, if the host asked for any. So I/O connections end with their admin connection.
unsafe extern "C" fn freed(closing: *mut c_void) {
    unsafe extern "C" fn close_io_connections(closing: *mut c_void) {
        // SAFETY: the pairs exist and belong to this thread, and the box lasts until `finish`.
        connections::each(|pair| unsafe {
            if (*pair).ctrlr == (*closing.cast::<Closing>()).controller {
                sys::spdk_nvmf_qpair_disconnect(pair);
            }
        });
    }
    unsafe extern "C" fn finish(closing: *mut c_void) {
        // SAFETY: this is the last use of the box, on the thread that `close` was called on.
        unsafe {
            let closing = Box::from_raw(closing.cast::<Closing>());
            service().into_iter().for_each(|service| service.silenced(closing.connection));
            if let Some(closed) = closing.closed {
                closed(closing.context);
            }
        }
    }
    // SAFETY: this is an SPDK thread, and `close` made the box.
    unsafe {
        let Closing { connection, pair, controller, .. } = *closing.cast();
        buffers::write_off(pair);
        if connection.is_admin && !controller.is_null() {
            sys::spdk_for_each_thread(Some(close_io_connections), closing, Some(finish));
        } else {
            finish(closing);
        }
    }
}
