//! Lets the [`Service`](super::Service) take admin commands that SPDK would refuse, or answer at once and do nothing.

use std::ffi::c_int;
use std::ptr::{self, NonNull};
use std::slice;

use super::{notices, service, transport};
use crate::spdk::{Command, sys};
use crate::wire::Status;
use crate::wire::nvme::admin::{GET_FEATURES, GET_LOG_PAGE, IDENTIFY, SET_FEATURES};

/// The commands that the service is offered before SPDK runs them.
const OPCODES: [u8; 4] = [GET_LOG_PAGE, IDENTIFY, SET_FEATURES, GET_FEATURES];
const LEFT_TO_SPDK: c_int = -1;

/// An admin command that a host is waiting for. The command stays on its core, and fails if it is dropped.
pub struct Pending {
    raw: NonNull<sys::spdk_nvmf_request>,
    status: Status,
    value: u32,
}

impl Pending {
    /// Whether the subsystem has this namespace.
    pub fn sees(&self, nsid: u32) -> bool {
        // SAFETY: the request is being executed, so it has a controller.
        unsafe { sees(self.raw.as_ptr(), nsid) }
    }

    pub fn complete(mut self, status: Status) {
        self.status = status;
    }

    /// Succeeds, unless the host's buffer is too short for `data`. SPDK has zeroed that buffer.
    pub fn reply(mut self, value: u32, data: &[u8]) {
        // SAFETY: the request is ours until it is completed.
        let room = unsafe { buffer(self.raw.as_ptr()) }.get_mut(..data.len());
        self.value = value;
        self.complete(room.map_or(Status::INVALID_FIELD, |room| {
            room.copy_from_slice(data);
            Status::SUCCESS
        }));
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        // SAFETY: the request lasts until this, its only completion, on its own thread.
        unsafe { finish(self.raw.as_ptr(), self.status, self.value) };
    }
}

/// # Safety
/// The target must be executing the request on this thread, and nothing else may complete it.
pub(super) unsafe fn finish(request: *mut sys::spdk_nvmf_request, status: Status, value: u32) {
    // SAFETY: the caller promises that the request is its own. A reply has 16 bytes.
    unsafe {
        let reply = (*request).rsp.cast::<[u32; 4]>();
        reply.write_unaligned(status.put_in([value, 0, 0, reply.read_unaligned()[3]]));
        sys::spdk_nvmf_request_complete(request);
    }
}

/// # Safety
/// The request must exist.
pub(super) unsafe fn command(request: *mut sys::spdk_nvmf_request) -> Command {
    // SAFETY: the caller promises that the request exists. A command has 64 bytes.
    unsafe { (*request).cmd.cast::<Command>().read_unaligned() }
}

/// # Safety
/// The request must exist, and its queue pair must have a controller.
pub(super) unsafe fn sees(request: *mut sys::spdk_nvmf_request, nsid: u32) -> bool {
    let (mut device, mut descriptor, mut channel) = (ptr::null_mut(), ptr::null_mut(), ptr::null_mut());
    // SAFETY: the caller promises a request with a controller. The call takes any namespace id.
    unsafe { sys::spdk_nvmf_request_get_bdev(nsid, request, &mut device, &mut descriptor, &mut channel) == 0 }
}

/// # Safety
/// The request must be the caller's for as long as the result is used.
pub(super) unsafe fn buffer<'a>(request: *mut sys::spdk_nvmf_request) -> &'a mut [u8] {
    // SAFETY: the caller promises that the request is its own. No transfer is longer than one buffer.
    unsafe {
        match (*request).iov[0] {
            piece if (*request).iovcnt > 0 => slice::from_raw_parts_mut(piece.iov_base.cast(), piece.iov_len),
            _ => &mut [],
        }
    }
}

pub(super) fn take_over() {
    for opcode in OPCODES {
        // SAFETY: the call only stores the pointer, and no target is running.
        unsafe { sys::spdk_nvmf_set_custom_admin_cmd_hdlr(opcode, Some(offer)) };
    }
}

unsafe extern "C" fn offer(request: *mut sys::spdk_nvmf_request) -> c_int {
    // SAFETY: the request is being executed, so its queue pair and its command of 64 bytes exist.
    let (connection, command) = unsafe { (transport::connection((*request).qpair), command(request)) };
    let Some(service) = service().filter(|service| service.takes(connection, &command)) else {
        // SAFETY: SPDK has not yet read which log the command asks for.
        unsafe { (*request).cmd.cast::<Command>().write_unaligned(notices::disguise(connection, command)) };
        return LEFT_TO_SPDK;
    };
    let raw = NonNull::new(request).expect("SPDK passes a request");
    service.administer(connection, command, Pending { raw, status: Status::INTERNAL_ERROR, value: 0 });
    sys::SPDK_NVMF_REQUEST_EXEC_STATUS_ASYNCHRONOUS as c_int
}
