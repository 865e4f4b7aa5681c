//! The statuses with which NVMe commands complete. The Key Value command set adds its own in `kv`.

/// A status code (SC) with its status code type (SCT).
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
    pub const ABORT_REQUESTED: Self = Self::generic(0x07);
    pub const QUEUE_DELETED: Self = Self::generic(0x08);
    pub const FAILED_FUSED: Self = Self::generic(0x09);
    pub const MISSING_FUSED: Self = Self::generic(0x0a);
    pub const INVALID_NAMESPACE: Self = Self::generic(0x0b);
    pub const SEQUENCE_ERROR: Self = Self::generic(0x0c);
    pub const INVALID_DATA_LENGTH: Self = Self::generic(0x0f);
    pub const ATOMIC_UNIT_EXCEEDED: Self = Self::generic(0x14);
    pub const HOST_ID_FORMAT: Self = Self::generic(0x18);
    pub const PREEMPTED: Self = Self::generic(0x1b);
    pub const WRITE_PROTECTED: Self = Self::generic(0x20);
    pub const INTERRUPTED: Self = Self::generic(0x21);
    pub const OUT_OF_RANGE: Self = Self::generic(0x80);
    pub const CAPACITY_EXCEEDED: Self = Self::generic(0x81);
    pub const NOT_READY: Self = Self::generic(0x82);
    pub const RESERVATION_CONFLICT: Self = Self::generic(0x83);
    pub const INVALID_COMMAND_SET: Self = Self { kind: 1, code: 0x2c };
    pub const CONNECT_INVALID_PARAMETERS: Self = Self { kind: 1, code: 0x82 };
    pub const CONNECT_INVALID_HOST: Self = Self { kind: 1, code: 0x84 };
    pub const SIZE_LIMIT: Self = Self { kind: 1, code: 0x83 };
    pub const OVERLAPPING_RANGE: Self = Self { kind: 1, code: 0x87 };
    pub const ZONE_READ_ONLY: Self = Self { kind: 1, code: 0xba };
    pub const ZONE_OFFLINE: Self = Self { kind: 1, code: 0xbb };
    pub const UNRECOVERED_READ: Self = Self { kind: Self::MEDIA, code: 0x81 };
    pub const COMPARE_FAILURE: Self = Self { kind: Self::MEDIA, code: 0x85 };

    /// The type of media and data integrity errors.
    pub const MEDIA: u8 = 2;
    /// The type of errors of the path to the controller.
    pub const PATH: u8 = 3;

    pub const fn generic(code: u8) -> Self {
        Self { kind: 0, code }
    }

    /// Reads a number that has the status code type in its upper byte, and the status code in its lower.
    pub const fn from_number(number: u16) -> Self {
        Self { kind: (number >> 8) as u8, code: number as u8 }
    }

    /// Reads the status from the last dword of a completion queue entry.
    pub fn of(completion: &[u32; 4]) -> Self {
        Self { kind: (completion[3] >> 25 & 7) as u8, code: (completion[3] >> 17) as u8 }
    }

    /// The completion queue entry with this status in place of its own.
    pub fn put_in(self, mut completion: [u32; 4]) -> [u32; 4] {
        completion[3] = completion[3] & 0x1_ffff | u32::from(self.kind) << 25 | u32::from(self.code) << 17;
        completion
    }
}

/// The DNR bit, in the last dword of a completion queue entry: the same command would fail again.
pub const DO_NOT_RETRY: u32 = 1 << 31;
