//! The numbers of the NVMe specifications that name commands and their subjects, and access to the little-endian fields
//! of NVMe's data structures. The Key Value command set is in `kv`.

// Each constant has the name that the specifications give it.
#![allow(missing_docs)]

/// The opcodes of admin commands.
pub mod admin {
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const IDENTIFY: u8 = 0x06;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const ASYNC_EVENT_REQUEST: u8 = 0x0c;
    pub const KEEP_ALIVE: u8 = 0x18;
    pub const DIRECTIVE_SEND: u8 = 0x19;
}

/// The opcodes of I/O commands in the NVM and Zoned Namespace command sets, and their flags.
pub mod nvm {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const RESERVATION_REGISTER: u8 = 0x0d;
    pub const RESERVATION_REPORT: u8 = 0x0e;
    pub const RESERVATION_ACQUIRE: u8 = 0x11;
    pub const IO_MANAGEMENT_RECEIVE: u8 = 0x12;
    pub const RESERVATION_RELEASE: u8 = 0x15;
    pub const CANCEL: u8 = 0x18;
    pub const COPY: u8 = 0x19;
    pub const ZONE_MANAGEMENT_SEND: u8 = 0x79;
    pub const ZONE_MANAGEMENT_RECEIVE: u8 = 0x7a;
    pub const ZONE_APPEND: u8 = 0x7d;

    pub const RESERVATIONS: [u8; 4] =
        [RESERVATION_REGISTER, RESERVATION_REPORT, RESERVATION_ACQUIRE, RESERVATION_RELEASE];

    /// The FUSE field of dword 0, for the first and the second command of a fused pair.
    pub const FUSED_FIRST: u32 = 1 << 8;
    pub const FUSED_SECOND: u32 = 2 << 8;
    /// The FUA bit, in dword 12 of Write, Write Zeroes and Copy.
    pub const FORCE_UNIT_ACCESS: u32 = 1 << 30;
    /// The AD bit, in dword 11 of Dataset Management.
    pub const DEALLOCATE: u32 = 1 << 2;
}

/// Fabrics commands, which share one opcode and have their type (FCTYPE) in the lowest byte of dword 1.
pub mod fabrics {
    use super::put;

    pub const OPCODE: u8 = 0x7f;

    pub const PROPERTY_SET: u8 = 0x00;
    pub const CONNECT: u8 = 0x01;
    pub const PROPERTY_GET: u8 = 0x04;
    pub const AUTHENTICATION_SEND: u8 = 0x05;
    pub const AUTHENTICATION_RECEIVE: u8 = 0x06;

    /// The controller id with which the Connect of an admin queue asks for a new controller.
    pub const NEW_CONTROLLER: u16 = u16::MAX;

    /// The data of a Connect command. Neither NQN may be longer than [`MAX_NQN_BYTES`](super::MAX_NQN_BYTES).
    pub fn connect_data(hostid: &[u8; 16], cntlid: u16, subnqn: &str, hostnqn: &str) -> [u8; 1024] {
        let mut data = [0; 1024];
        put(&mut data, 0, hostid);
        put(&mut data, 16, &cntlid.to_le_bytes());
        put(&mut data, 256, subnqn.as_bytes());
        put(&mut data, 512, hostnqn.as_bytes());
        data
    }
}

/// The offsets of a controller's properties, which are its registers, and the bits that more than one module uses.
pub mod property {
    /// Controller Capabilities, of 8 bytes.
    pub const CAP: u32 = 0x00;
    /// Controller Configuration.
    pub const CC: u32 = 0x14;
    /// Controller Status.
    pub const CSTS: u32 = 0x1c;

    /// The bit of CAP.CSS that says that Identify lists the controller's I/O command sets.
    pub const CAP_IO_COMMAND_SETS: u64 = 1 << 43;
    /// CC.EN, with the standard sizes of submission and completion queue entries.
    pub const CC_ENABLE: u32 = 1 | 6 << 16 | 4 << 20;
}

/// Controller or Namespace Structure (CNS): what an Identify command asks for.
pub mod cns {
    pub const NAMESPACE: u8 = 0x00;
    pub const CONTROLLER: u8 = 0x01;
    pub const ACTIVE_NAMESPACES: u8 = 0x02;
    pub const NAMESPACE_DESCRIPTORS: u8 = 0x03;
    /// The three values that end in `_OF_SET` ask about the command set that dword 11 names.
    pub const NAMESPACE_OF_SET: u8 = 0x05;
    pub const CONTROLLER_OF_SET: u8 = 0x06;
    pub const ACTIVE_NAMESPACES_OF_SET: u8 = 0x07;
    /// The part of a namespace's data that is independent of its command set.
    pub const INDEPENDENT_NAMESPACE: u8 = 0x08;
    pub const ENDURANCE_GROUPS: u8 = 0x19;
    pub const COMMAND_SETS: u8 = 0x1c;
}

/// Command Set Identifiers (CSI).
pub mod csi {
    pub const NVM: u8 = 0;
    pub const KEY_VALUE: u8 = 1;
    pub const ZONED: u8 = 2;

    /// The type (NIDT) of the namespace identification descriptor that holds a CSI.
    pub const DESCRIPTOR_TYPE: u8 = 4;
}

/// Log Page Identifiers (LID).
pub mod lid {
    pub const SUPPORTED_LOGS: u8 = 0x00;
    pub const ERRORS: u8 = 0x01;
    pub const SMART: u8 = 0x02;
    pub const FIRMWARE_SLOTS: u8 = 0x03;
    pub const COMMAND_EFFECTS: u8 = 0x05;
    pub const FEATURE_EFFECTS: u8 = 0x12;
    pub const FDP_CONFIGURATIONS: u8 = 0x20;
    pub const FDP_STATISTICS: u8 = 0x22;
    pub const DISCOVERY: u8 = 0x70;
    pub const RESERVATION_NOTIFICATION: u8 = 0x80;
    /// The extended SMART log of the OCP datacenter specification, in the range that is left to vendors.
    pub const OCP_SMART: u8 = 0xc0;
}

/// Feature Identifiers (FID).
pub mod fid {
    pub const VOLATILE_WRITE_CACHE: u8 = 0x06;
    pub const FLEXIBLE_DATA_PLACEMENT: u8 = 0x1d;
    pub const KEY_VALUE_CONFIGURATION: u8 = 0x20;
    pub const RESERVATION_NOTIFICATION_MASK: u8 = 0x82;
    pub const RESERVATION_PERSISTENCE: u8 = 0x83;
}

/// The namespace id that stands for every namespace.
pub const ALL_NAMESPACES: u32 = u32::MAX;
pub const MAX_NQN_BYTES: usize = 223;
/// The length of every answer to Identify.
pub const IDENTIFY_BYTES: usize = 4096;
pub const SMART_LOG_BYTES: usize = 512;
/// The unit in which the SMART log counts the data that was read and written.
pub const SMART_DATA_UNIT_BYTES: u64 = 512_000;

/// Reads a little-endian number of `width` bytes.
#[inline]
pub fn field(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes[at..at + width].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Copies `bytes` into `data` at the offset `at`.
#[inline]
pub fn put(data: &mut [u8], at: usize, bytes: &[u8]) {
    data[at..][..bytes.len()].copy_from_slice(bytes);
}

/// Does what [`put`] does to a log page, of which `piece` is the part from `offset` on.
pub fn put_in_log(piece: &mut [u8], offset: u64, at: usize, bytes: &[u8]) {
    for (place, byte) in (at as u64..).zip(bytes) {
        place.checked_sub(offset).and_then(|at| piece.get_mut(at as usize)).into_iter().for_each(|old| *old = *byte);
    }
}

/// The text of a field that is padded with zeros.
pub fn text(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}
