//! What hosts are told about the controller and its namespaces, as changes to SPDK's own answers.
//!
//! Every identifier comes from a UUID that is stored in the pool, so none changes across restarts. Offsets are those
//! of the NVMe specifications.

use super::served::Served;
use super::{copy, kv};
use crate::pool::{Status, Volume};
use crate::spdk::target::{CommandSet, Connection};
use crate::wire::kv::{MAX_TRANSFER, NAME_AT, NGUID_AT, SHORT_KEY_BYTES};
use crate::wire::nvme::{IDENTIFY_BYTES, csi, fid, lid, nvm, put, put_in_log};

pub const MODEL: &str = "Wearless";

pub fn serial(pool_uuid: &[u8; 16], set: CommandSet) -> String {
    let digits: String = pool_uuid[..10].iter().map(|byte| format!("{byte:02x}")).collect();
    if set == CommandSet::Block { digits } else { format!("{digits:.18}kv") }
}

/// The Identify data of a key-value namespace. A table may take all that the pool has left.
pub fn table(served: &Served, status: &Status) -> Vec<u8> {
    const THIN: u8 = 1 << 0;
    const SHARED: u8 = 1 << 0;
    let (name, mut data) = (served.object().name(), vec![0; IDENTIFY_BYTES]);
    let own = status.objects.iter().find(|object| object.kind == "table" && object.name == name);
    let used = own.map_or(0, |table| table.stored);
    put(&mut data, 0, &(used + status.space.capacity.saturating_sub(status.space.used)).to_le_bytes());
    put(&mut data, 16, &used.to_le_bytes());
    (data[24], data[26]) = (THIN, SHARED);
    put(&mut data, NGUID_AT, &served.object().uuid());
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

fn firmware_revision() -> Vec<u8> {
    format!("{:<8.8}", env!("CARGO_PKG_VERSION")).into_bytes()
}

/// `is_single` says that the controller is to look like its subsystem's only one.
pub fn amend_controller(data: &mut [u8], admin: Connection, has_cache: bool, is_single: bool) {
    const HAS_WRITE_CACHE: u8 = 1 << 0;
    /// Compare, Dataset Management, Write Zeroes and reservations.
    const OPTIONAL_COMMANDS: u8 = 1 << 0 | 1 << 2 | 1 << 3 | 1 << 5;
    const KEYED_SGLS: u8 = 1 << 2;
    const TRANSPORT_SGLS: u8 = 1 << 5;
    put(data, 64, &firmware_revision());
    if admin.set == Some(CommandSet::Block) {
        data[520] |= OPTIONAL_COMMANDS;
        copy::amend_controller(data);
    } else {
        // FUSES: only volumes take a fused Compare and Write.
        data[522] = 0;
    }
    if admin.is_tcp {
        (data[536], data[538]) = (data[536] & !KEYED_SGLS, data[538] | TRANSPORT_SGLS);
    }
    if is_single {
        // CMIC: one port and one controller, which keeps even Linux before 5.18 from using multipath.
        data[76] = 0;
    }
    if !has_cache {
        data[525] &= !HAS_WRITE_CACHE;
    }
}

/// The fields NMIC, RESCAP and NSATTR of a namespace, for a controller that has a write cache or not.
fn attributes(served: &Served, has_cache: bool) -> [u8; 3] {
    /// Persistence, all six types, and Ignore Existing Key as NVMe 1.3 has it.
    const ALL_RESERVATIONS: u8 = 0xff;
    // On a shared namespace Linux puts its multipath layer, which reports a Flush as done when the connection breaks
    // under it, although the cache is then lost.
    let is_shared = !(has_cache && served.terms().write_cache);
    [is_shared.into(), served.volume().map_or(0, |_| ALL_RESERVATIONS), served.terms().read_only.into()]
}

/// `data` is the part of a namespace's Identify data that all command sets share.
pub fn amend_independent(data: &mut [u8], served: &Served, has_cache: bool) {
    const NO_WRITE_CACHE: u8 = 1 << 5;
    [data[1], data[2], data[8]] = attributes(served, has_cache);
    if !(has_cache && served.terms().write_cache) {
        data[0] |= NO_WRITE_CACHE;
    }
}

pub fn amend_namespace(data: &mut [u8], served: &Served, has_cache: bool) {
    const THIN: u8 = 1 << 0;
    const OWN_ATOMICITY: u8 = 1 << 1;
    const DEALLOCATED_READS_ZEROS: u8 = 1;
    const WRITE_ZEROES_DEALLOCATES: u8 = 1 << 3;
    let Some(volume) = served.volume() else { return };
    // Only a walk of its maps would tell how much of a snapshot is in use.
    let size = volume.size();
    let used = if volume.is_snapshot() { size } else { volume.used_bytes().min(size) };
    for (at, bytes) in [(0, size), (8, size), (16, used)] {
        put(data, at, &(bytes / u64::from(volume.block_size())).to_le_bytes());
    }
    data[24] |= OWN_ATOMICITY | if volume.is_snapshot() { 0 } else { THIN };
    [data[30], data[31], data[99]] = attributes(served, has_cache);
    data[33] = DEALLOCATED_READS_ZEROS | WRITE_ZEROES_DEALLOCATES;
    copy::amend_namespace(data);
    // NAWUN, NAWUPF, NACWU, NABSN and NABSPF: the atomic unit of writes, without and with a power failure, that of a
    // fused Compare and Write, and their boundaries.
    let atomic = (Volume::ATOMIC_BYTES as u32 / volume.block_size() - 1) as u16;
    for at in [34, 36, 38, 40, 44] {
        put(data, at, &atomic.to_le_bytes());
    }
}

/// `piece` is the part of a log page that starts at `offset`.
pub fn amend_log(log: u8, piece: &mut [u8], offset: u64, set: CommandSet) {
    const IO_COMMANDS: usize = 1024;
    const SUPPORTED: u32 = 0b01;
    const SUPPORTED_AND_CHANGES_DATA: u32 = 0b11;
    const OF_NAMESPACE: u32 = 1 << 20;
    // Each of these logs has a dword for each id.
    let mut mark = |from: usize, ids: &[u8], entry: u32| {
        ids.iter().for_each(|&id| put_in_log(piece, offset, from + 4 * usize::from(id), &entry.to_le_bytes()));
    };
    match (log, set) {
        (lid::COMMAND_EFFECTS, CommandSet::Block) => {
            mark(IO_COMMANDS, &[nvm::CANCEL], 0);
            let changing = [nvm::WRITE_ZEROES, nvm::DATASET_MANAGEMENT, nvm::COPY];
            mark(IO_COMMANDS, &changing, SUPPORTED_AND_CHANGES_DATA | OF_NAMESPACE);
            mark(IO_COMMANDS, &[&[nvm::COMPARE], &nvm::RESERVATIONS[..]].concat(), SUPPORTED | OF_NAMESPACE);
        }
        (lid::COMMAND_EFFECTS, CommandSet::KeyValue) => {
            mark(IO_COMMANDS, &Vec::from_iter(0..=u8::MAX), 0);
            mark(IO_COMMANDS, &kv::READING, SUPPORTED | OF_NAMESPACE);
            mark(IO_COMMANDS, &kv::CHANGING, SUPPORTED_AND_CHANGES_DATA | OF_NAMESPACE);
        }
        (lid::SUPPORTED_LOGS, CommandSet::KeyValue) => mark(0, &[lid::RESERVATION_NOTIFICATION], 0),
        (lid::FEATURE_EFFECTS, CommandSet::KeyValue) => {
            mark(0, &[fid::VOLATILE_WRITE_CACHE, fid::RESERVATION_NOTIFICATION_MASK, fid::RESERVATION_PERSISTENCE], 0);
            mark(0, &[fid::KEY_VALUE_CONFIGURATION], SUPPORTED | OF_NAMESPACE);
        }
        (lid::FIRMWARE_SLOTS, _) => put_in_log(piece, offset, 8, &firmware_revision()),
        _ => {}
    }
}
