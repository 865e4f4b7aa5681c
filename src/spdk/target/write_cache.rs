//! Takes Set Features for the write cache away from SPDK, which would answer it at once and do nothing.

use std::ffi::c_int;
use std::ptr::NonNull;

use super::{service, transport};
use crate::spdk::{Command, Status, sys};

const SET_FEATURES: u8 = 0x09;
const WRITE_CACHE: u8 = 0x06;
/// SPDK refuses a command with this bit, as it should.
const SAVE: u32 = 1 << 31;
const LEFT_TO_SPDK: c_int = -1;

/// An admin command that a host is waiting for. It stays on the core that it came to, and fails if it is dropped.
pub struct Pending {
    raw: NonNull<sys::spdk_nvmf_request>,
    status: Status,
}

impl Pending {
    pub fn complete(mut self, status: Status) {
        self.status = status;
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        // SAFETY: the request, with its reply of 16 bytes, lasts until this, its only completion, on its own thread.
        unsafe {
            let reply = self.raw.as_ref().rsp.cast::<[u32; 4]>();
            reply.write_unaligned(self.status.put_in(reply.read_unaligned()));
            sys::spdk_nvmf_request_complete(self.raw.as_ptr());
        }
    }
}

pub(super) fn take_over() {
    // SAFETY: it stores the pointer, and no target is running.
    unsafe { sys::spdk_nvmf_set_custom_admin_cmd_hdlr(SET_FEATURES, Some(set_features)) };
}

unsafe extern "C" fn set_features(request: *mut sys::spdk_nvmf_request) -> c_int {
    // SAFETY: the request is being executed, so its queue pair and its command of 64 bytes exist.
    let (connection, command) =
        unsafe { (transport::connection((*request).qpair), (*request).cmd.cast::<Command>().read_unaligned()) };
    let is_ours = command.0[10] as u8 == WRITE_CACHE && command.0[10] & SAVE == 0;
    let Some(service) = service().filter(|_| is_ours) else { return LEFT_TO_SPDK };
    let pending =
        Pending { raw: NonNull::new(request).expect("SPDK passes a request"), status: Status::INTERNAL_ERROR };
    service.set_write_cache(connection, command.0[11] & 1 != 0, pending);
    sys::SPDK_NVMF_REQUEST_EXEC_STATUS_ASYNCHRONOUS as c_int
}
