//! What hosts are told about the controller and its namespaces, as changes to SPDK's own answers.
//!
//! Every identifier comes from a UUID that is stored in the pool, so none changes across restarts. Offsets are those
//! of the NVMe specifications.

use super::commands::{DATASET_MANAGEMENT, WRITE_ZEROES};
use crate::Volume;
use crate::format::SLOT_BYTES;
use crate::spdk::target::Namespace;

pub const MODEL: &str = "Wearless";

pub fn serial(pool_uuid: &[u8; 16]) -> String {
    pool_uuid[..10].iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn namespace(volume: &Volume) -> Namespace {
    let uuid = volume.uuid();
    let mut eui64: [u8; 8] = std::array::from_fn(|index| uuid[index] ^ uuid[8 + index]);
    // Marks it as locally administered, which also keeps it from being zero.
    eui64[0] = eui64[0] & !1 | 2;
    let block_bytes = volume.block_size();
    let blocks = volume.size() / u64::from(block_bytes);
    Namespace { block_bytes, blocks, physical_block_bytes: SLOT_BYTES as u32, uuid, eui64 }
}

pub fn amend_controller(data: &mut [u8], has_cache: bool) {
    const HAS_WRITE_CACHE: u8 = 1 << 0;
    const IO_CONTROLLER: u8 = 1;
    const HAS_DATASET_MANAGEMENT: u8 = 1 << 2;
    const HAS_WRITE_ZEROES: u8 = 1 << 3;
    data[64..72].copy_from_slice(format!("{:<8.8}", env!("CARGO_PKG_VERSION")).as_bytes());
    if data[111] == IO_CONTROLLER {
        data[520] |= HAS_DATASET_MANAGEMENT | HAS_WRITE_ZEROES;
    }
    if !has_cache {
        data[525] &= !HAS_WRITE_CACHE;
    }
}

/// `data` is the part of a namespace's Identify data that all command sets share.
pub fn deny_write_cache(data: &mut [u8]) {
    const NO_WRITE_CACHE: u8 = 1 << 5;
    data[0] |= NO_WRITE_CACHE;
}

pub fn amend_namespace(data: &mut [u8], volume: &Volume) {
    const THIN: u8 = 1 << 0;
    const OWN_ATOMICITY: u8 = 1 << 1;
    const DEALLOCATED_READS_ZEROS: u8 = 1;
    const WRITE_ZEROES_DEALLOCATES: u8 = 1 << 3;
    let block_bytes = u64::from(volume.block_size());
    let used = volume.used_bytes().min(volume.size()) / block_bytes;
    data[16..24].copy_from_slice(&used.to_le_bytes());
    data[24] |= THIN | OWN_ATOMICITY;
    data[33] = DEALLOCATED_READS_ZEROS | WRITE_ZEROES_DEALLOCATES;
    // NAWUN, NAWUPF, NABSN and NABSPF: the atomic unit and its boundary, without and with a power failure.
    let atomic = (Volume::ATOMIC_BYTES as u32 / volume.block_size() - 1) as u16;
    for at in [34, 36, 40, 44] {
        data[at..at + 2].copy_from_slice(&atomic.to_le_bytes());
    }
}

/// `data` is the part of the Commands Supported and Effects log that starts at `offset`.
pub fn amend_effects(data: &mut [u8], offset: u64) {
    const IO_COMMANDS: u64 = 1024;
    const SUPPORTED_AND_CHANGES_BLOCKS: u8 = 0b11;
    for opcode in [WRITE_ZEROES, DATASET_MANAGEMENT] {
        let at = (IO_COMMANDS + 4 * u64::from(opcode)).checked_sub(offset);
        if let Some(effects) = at.and_then(|at| data.get_mut(at as usize)) {
            *effects = SUPPORTED_AND_CHANGES_BLOCKS;
        }
    }
}
