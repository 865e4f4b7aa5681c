//! NVMe commands and statuses, as the specification lays them out.

use std::fmt;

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

    pub fn first_block(&self) -> u64 {
        u64::from(self.0[10]) | u64::from(self.0[11]) << 32
    }
}

/// A status code with its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub kind: u8,
    pub code: u8,
}

impl Status {
    pub const SUCCESS: Self = Self::generic(0x00);
    pub const INVALID_OPCODE: Self = Self::generic(0x01);
    pub const INVALID_FIELD: Self = Self::generic(0x02);
    pub const INTERNAL_ERROR: Self = Self::generic(0x06);
    pub const QUEUE_DELETED: Self = Self::generic(0x08);
    pub const INVALID_NAMESPACE: Self = Self::generic(0x0b);
    pub const SEQUENCE_ERROR: Self = Self::generic(0x0c);
    pub const INVALID_DATA_LENGTH: Self = Self::generic(0x0f);
    pub const OUT_OF_RANGE: Self = Self::generic(0x80);
    pub const CAPACITY_EXCEEDED: Self = Self::generic(0x81);
    pub const NOT_READY: Self = Self::generic(0x82);
    pub const INVALID_COMMAND_SET: Self = Self { kind: 1, code: 0x2c };
    pub const SIZE_LIMIT: Self = Self { kind: 1, code: 0x83 };
    pub const OVERLAPPING_RANGE: Self = Self { kind: 1, code: 0x87 };
    pub const ZONE_READ_ONLY: Self = Self { kind: 1, code: 0xba };
    pub const ZONE_OFFLINE: Self = Self { kind: 1, code: 0xbb };
    pub const UNRECOVERED_READ: Self = Self { kind: Self::MEDIA, code: 0x81 };

    /// The type of media and data integrity errors.
    pub const MEDIA: u8 = 2;
    /// The type of errors of the path to the controller.
    pub const PATH: u8 = 3;

    pub const fn generic(code: u8) -> Self {
        Self { kind: 0, code }
    }

    /// Whether it is one of the five that the Key Value command set adds.
    pub(super) fn is_about_key_or_value(self) -> bool {
        self.kind == 0 && (0x85..=0x89).contains(&self.code)
    }

    /// Reads the last dword of a completion queue entry.
    pub(super) fn of(completion: &[u32; 4]) -> Self {
        Self { kind: (completion[3] >> 25 & 7) as u8, code: (completion[3] >> 17) as u8 }
    }

    /// The completion queue entry with this status in place of its own.
    pub(super) fn put_in(self, mut completion: [u32; 4]) -> [u32; 4] {
        completion[3] = completion[3] & 0x1_ffff | u32::from(self.kind) << 25 | u32::from(self.code) << 17;
        completion
    }
}

/// In the last dword of a completion queue entry: the same command would fail again.
pub(super) const DO_NOT_RETRY: u32 = 1 << 31;

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut raw = super::sys::spdk_nvme_status::default();
        raw.set_sct(self.kind.into());
        raw.set_sc(self.code.into());
        // SAFETY: it returns a string constant for every status, known or not.
        let name = unsafe { std::ffi::CStr::from_ptr(super::sys::spdk_nvme_cpl_get_status_string(&raw)) };
        write!(f, "{} (status type {}, code {:#04x})", name.to_string_lossy().to_lowercase(), self.kind, self.code)
    }
}
