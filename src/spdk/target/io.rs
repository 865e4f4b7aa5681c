//! An I/O command that a host is waiting for. It uses nothing that connections share but its [buffer](super::buffers).

use std::ptr::NonNull;

use super::{Connection, NamespaceId, admin, connections, transport};
use crate::spdk::{Command, sys};
use crate::wire::Status;

/// A command, or a fused pair, of which nothing has been checked but its namespace id. It stays on the core that it
/// came to, completes exactly once, and fails if it is dropped.
pub struct Io {
    request: NonNull<sys::spdk_nvmf_request>,
    /// The first command of a fused pair. `request` is then the second.
    first: Option<NonNull<sys::spdk_nvmf_request>>,
    namespace: NamespaceId,
    status: Status,
    /// The completion's first dword.
    value: u32,
}

impl Io {
    /// # Safety
    /// The target must be executing the request on this thread, and must leave its completion to the `Io`.
    pub(super) unsafe fn take(mut request: NonNull<sys::spdk_nvmf_request>, namespace: NamespaceId) -> Self {
        // SAFETY: the request is the caller's. Every pattern of bits is a valid set of flags.
        let first = unsafe {
            let request = request.as_mut();
            let flags = &mut request.__bindgen_anon_1.__bindgen_anon_1;
            let first = NonNull::new(std::mem::take(&mut request.first_fused_req)).filter(|_| flags.first_fused() != 0);
            flags.set_first_fused(0);
            first
        };
        Self { request, first, namespace, status: Status::NOT_READY, value: 0 }
    }

    pub fn namespace(&self) -> NamespaceId {
        self.namespace
    }

    fn pair(&self) -> *mut sys::spdk_nvmf_qpair {
        // SAFETY: the request is ours until it is completed.
        unsafe { self.request.as_ref().qpair }
    }

    pub fn connection(&self) -> Connection {
        // SAFETY: a queue pair outlasts the commands that the target is executing.
        unsafe { transport::connection(self.pair()) }
    }

    /// [`Connection::id`], which is all that most commands need of their connection.
    pub fn connection_id(&self) -> usize {
        self.pair().addr()
    }

    /// Whether the connection is closing, so that no host will hear the answer.
    pub fn is_abandoned(&self) -> bool {
        // SAFETY: a queue pair outlasts the commands that the target is executing.
        !unsafe { connections::is_enabled(self.pair()) }
    }

    pub fn command(&self) -> Command {
        // SAFETY: the request is ours until it is completed.
        transport::undisguise(unsafe { admin::command(self.request.as_ptr()) })
    }

    /// The first command of a fused pair, with the data that it has sent.
    pub fn fused(&self) -> Option<(Command, &[u8])> {
        // SAFETY: both requests of a pair are ours until they are completed.
        self.first.map(|first| unsafe { (admin::command(first.as_ptr()), &*admin::buffer(first.as_ptr())) })
    }

    /// The host's buffer: what it has sent, or the room for what it has asked for.
    pub fn buffer(&mut self) -> &mut [u8] {
        // SAFETY: the request is ours until it is completed.
        unsafe { admin::buffer(self.request.as_ptr()) }
    }

    /// The first `length` bytes that the host has sent.
    pub fn data(&mut self, length: usize) -> Result<&[u8], Status> {
        self.buffer().get(..length).ok_or(Status::INVALID_DATA_LENGTH)
    }

    /// Succeeds with as much of `data` as fits. The host gets the whole buffer that it asked for, so the rest is
    /// zeroed.
    pub fn reply(mut self, value: u32, data: &[u8]) {
        const TO_HOST: u8 = 1 << 1;
        if self.command().opcode() & TO_HOST != 0 {
            let buffer = self.buffer();
            let (filled, rest) = buffer.split_at_mut(buffer.len().min(data.len()));
            filled.copy_from_slice(&data[..filled.len()]);
            rest.fill(0);
        }
        (self.status, self.value) = (Status::SUCCESS, value);
    }

    /// Of a fused pair, the first command gets this status and the second is aborted.
    pub fn fail(mut self, status: Status) {
        assert_ne!(status, Status::SUCCESS, "a success must go through `reply`, which clears the buffer");
        self.status = status;
    }
}

impl Drop for Io {
    fn drop(&mut self) {
        let is_aborted = self.first.is_some() && self.status != Status::SUCCESS;
        // SAFETY: these are the only completions, and `Io` cannot leave the thread that it was submitted on.
        unsafe {
            self.first.into_iter().for_each(|first| admin::finish(first.as_ptr(), self.status, 0));
            admin::finish(
                self.request.as_ptr(),
                if is_aborted { Status::FAILED_FUSED } else { self.status },
                self.value,
            );
        }
    }
}
