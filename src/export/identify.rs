//! What hosts are told about the controller and its namespaces, as changes to SPDK's own answers.
//!
//! Every identifier comes from a UUID that is stored in the pool, so none changes across restarts. Offsets are those
//! of the NVMe specifications.

use super::served::Served;
use super::{copy, kv};
use crate::pool::{Status, Volume};
use crate::spdk::target::CommandSet;
use crate::wire::kv::{MAX_TRANSFER, NAME_AT, SHORT_KEY_BYTES};
use crate::wire::nvme::{IDENTIFY_BYTES, csi, nvm, put};

pub const MODEL: &str = "Wearless";

pub fn serial(pool_uuid: &[u8; 16], set: CommandSet) -> String {
    let digits: String = pool_uuid[..10].iter().map(|byte| format!("{byte:02x}")).collect();
    if set == CommandSet::Block { digits } else { format!("{digits:.18}kv") }
}

/// The Identify data of a key-value namespace. A table may take all that the pool has left.
pub fn table(served: &Served, status: &Status) -> Vec<u8> {
    const THIN: u8 = 1 << 0;
    const SHARED: u8 = 1 << 0;
    let (name, mut data) = (served.object.name(), vec![0; IDENTIFY_BYTES]);
    let own = status.objects.iter().find(|object| object.kind == "table" && object.name == name);
    let used = own.map_or(0, |table| table.stored);
    put(&mut data, 0, &(used + status.space.capacity.saturating_sub(status.space.used)).to_le_bytes());
    put(&mut data, 16, &used.to_le_bytes());
    (data[24], data[26]) = (THIN, SHARED);
    put(&mut data, 48, &served.object.uuid());
    put(&mut data, 64, &served.eui64());
    // The namespace's one key-value format, with no limit on the number of keys.
    put(&mut data, 72, &(SHORT_KEY_BYTES as u16).to_le_bytes());
    put(&mut data, 76, &(MAX_TRANSFER as u32).to_le_bytes());
    put(&mut data, NAME_AT, &[&[name.len() as u8], name.as_bytes()].concat());
    data
}

/// `data` is a table's list of identifiers, in which SPDK has named the wrong command set.
pub fn amend_table_identifiers(data: &mut [u8]) {
    let mut at = 0;
    while ![0, csi::DESCRIPTOR_TYPE].contains(&data[at]) {
        at += 4 + usize::from(data[at + 1]);
    }
    put(data, at, &[csi::DESCRIPTOR_TYPE, 1, 0, 0, csi::KEY_VALUE]);
}

pub fn amend_controller(data: &mut [u8], set: Option<CommandSet>, has_cache: bool) {
    const HAS_WRITE_CACHE: u8 = 1 << 0;
    const HAS_DATASET_MANAGEMENT: u8 = 1 << 2;
    const HAS_WRITE_ZEROES: u8 = 1 << 3;
    data[64..72].copy_from_slice(format!("{:<8.8}", env!("CARGO_PKG_VERSION")).as_bytes());
    if set == Some(CommandSet::Block) {
        data[520] |= HAS_DATASET_MANAGEMENT | HAS_WRITE_ZEROES;
        copy::amend_controller(data);
    }
    if has_cache {
        // CMIC: one port and one controller. With more, Linux puts its multipath layer on top, which reports a Flush
        // as done when the connection breaks under it, although the cache is then lost.
        data[76] = 0;
    } else {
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
    copy::amend_namespace(data);
    // NAWUN, NAWUPF, NABSN and NABSPF: the atomic unit and its boundary, without and with a power failure.
    let atomic = (Volume::ATOMIC_BYTES as u32 / volume.block_size() - 1) as u16;
    for at in [34, 36, 40, 44] {
        data[at..at + 2].copy_from_slice(&atomic.to_le_bytes());
    }
}

/// `data` is the part of the Commands Supported and Effects log that starts at `offset`.
pub fn amend_effects(data: &mut [u8], offset: u64, set: CommandSet) {
    const IO_COMMANDS: u64 = 1024;
    const SUPPORTED: u8 = 0b01;
    const SUPPORTED_AND_CHANGES_DATA: u8 = 0b11;
    let mut mark = |opcodes: &[u8], effects: u8| {
        for &opcode in opcodes {
            let at = (IO_COMMANDS + 4 * u64::from(opcode)).checked_sub(offset);
            at.and_then(|at| data.get_mut(at as usize)).into_iter().for_each(|byte| *byte = effects);
        }
    };
    if set == CommandSet::Block {
        mark(&[nvm::WRITE_ZEROES, nvm::DATASET_MANAGEMENT, nvm::COPY], SUPPORTED_AND_CHANGES_DATA);
    } else {
        mark(&Vec::from_iter(0..=u8::MAX), 0);
        mark(&kv::READING, SUPPORTED);
        mark(&kv::CHANGING, SUPPORTED_AND_CHANGES_DATA);
    }
}
