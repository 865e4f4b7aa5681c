//! NVMe commands in the layout in which SPDK passes them, and SPDK's names for statuses.

use std::fmt;

use crate::wire::Status;

/// The sixteen dwords of a submission queue entry. SPDK fills in the command id and the data pointer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Command(pub [u32; 16]);

impl Command {
    pub fn new(opcode: u8, nsid: u32) -> Self {
        Self::default().with(0, opcode.into()).with(1, nsid)
    }

    pub fn with(mut self, dword: usize, value: u32) -> Self {
        self.0[dword] = value;
        self
    }

    pub fn with_first_block(self, block: u64) -> Self {
        self.with(10, block as u32).with(11, (block >> 32) as u32)
    }

    pub fn opcode(&self) -> u8 {
        self.0[0] as u8
    }

    pub fn nsid(&self) -> u32 {
        self.0[1]
    }

    /// The FUSE field, in its place in dword 0.
    pub fn fuse(&self) -> u32 {
        self.0[0] & 3 << 8
    }

    /// Where in its log a Get Log Page begins.
    pub fn log_offset(&self) -> u64 {
        u64::from(self.0[12]) | u64::from(self.0[13]) << 32
    }

    pub fn first_block(&self) -> u64 {
        u64::from(self.0[10]) | u64::from(self.0[11]) << 32
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut raw = super::sys::spdk_nvme_status::default();
        raw.set_sct(self.kind.into());
        raw.set_sc(self.code.into());
        // SAFETY: the call returns a string constant for every status, known or not.
        let name = unsafe { std::ffi::CStr::from_ptr(super::sys::spdk_nvme_cpl_get_status_string(&raw)) };
        write!(f, "{} (status type {}, code {:#04x})", name.to_string_lossy().to_lowercase(), self.kind, self.code)
    }
}
