//! What a pool reports: its layout, its status, its room and its damage.

use std::fmt::{Debug, Display};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;
use wearless::{CacheStatus, CheckReport, Damage, DeviceLayout, DeviceStatus, Layout, LevelStatus, Lost, LsmStatus};
use wearless::{ObjectStatus, Sharing, Smart, Snapshot, SpaceStatus, Status, VolumeSpace, WriteStatus};

use super::{Plain, type_of};

trait Report: Plain + Clone + Debug + PartialEq + Serialize + DeserializeOwned {}
impl<T: Plain + Clone + Debug + PartialEq + Serialize + DeserializeOwned> Report for T {}

implement!(Layout, DeviceLayout => Plain + Clone + Debug + Serialize);
implement!(Layout, CheckReport => Display);
implement!(Status, DeviceStatus => Report + Default);
implement!(CacheStatus => Report + Default + Copy);
implement!(Damage, Lost, Snapshot => Report + Eq);
implement!(CheckReport, LsmStatus, ObjectStatus, VolumeSpace => Report + Default + Eq);
implement!(LevelStatus, Sharing, Smart, SpaceStatus, WriteStatus => Report + Default + Eq + Copy);

fields!(Layout { pool: String, shards: u16, capacity: u64, log_size: u64, devices: Vec<DeviceLayout> });
fields!(DeviceLayout {
    name: String,
    drive: &'static str,
    role: &'static str,
    shards: u32,
    zones: u32,
    zone_size: u64,
    cleaning_unit: Option<u64>,
    streams: u8,
    capacity: u64,
    reasons: Vec<String>,
});
fields!(Status {
    pool: String,
    shards: u16,
    failure: Option<String>,
    space: SpaceStatus,
    written: WriteStatus,
    page_bytes: u64,
    page_sizes: Vec<u64>,
    db_waf: Option<f64>,
    ssd_waf: Option<f64>,
    log_bytes: u64,
    scrubs: u64,
    last_scrub: Option<CheckReport>,
    cache: CacheStatus,
    devices: Vec<DeviceStatus>,
    objects: Vec<ObjectStatus>,
});
fields!(SpaceStatus { logical: u64, stored: u64, used: u64, capacity: u64 });
fields!(WriteStatus { user: u64, cleaning: u64, compensation: u64, log: u64, metadata: u64, padding: u64, total: u64 });
fields!(CacheStatus { node_bytes: u64, map_bytes: u64, dirty_bytes: u64, hits: u64, misses: u64, leaf_fill: Option<f64> });
fields!(DeviceStatus {
    name: String,
    drive: String,
    role: String,
    zones: u32,
    free_zones: u32,
    recycled_zones: u32,
    retired_zones: u32,
    written: WriteStatus,
    host_bytes: Option<u64>,
    flash_bytes: Option<u64>,
    wear_source: Option<String>,
    smart: Option<Smart>,
});
fields!(Smart { critical_warning: u8, kelvin: u16, percent_used: u8, bytes_written: u64 });
fields!(ObjectStatus {
    name: String,
    kind: String,
    size: Option<u64>,
    logical: u64,
    stored: u64,
    shared: Option<u64>,
    lsm: Option<LsmStatus>,
});
fields!(LsmStatus { memtable_bytes: u64, busy: bool, levels: Vec<LevelStatus> });
fields!(LevelStatus {
    runs: u64,
    blocks: u64,
    items: u64,
    tombstones: u64,
    bytes: u64,
    written_blocks: u64,
    written_bytes: u64,
    remapped_blocks: u64,
    unread_blocks: u64,
    read_blocks: u64,
    copied_bytes: u64,
});
fields!(Sharing { own: u64, shared: u64 });
fields!(Snapshot { name: String, taken: u64, size: u64, space: Sharing });
fields!(VolumeSpace { space: Sharing, snapshots: Vec<Snapshot> });
fields!(CheckReport {
    pages: u64,
    keys: Option<u64>,
    damaged_pages: u64,
    degraded_pages: u64,
    damage: Vec<Damage>,
    miscounts: Vec<String>,
});
fields!(Damage { kind: String, name: String, shard: u16, lost: Lost, cause: String });

const _: fn(u64, u64) -> Lost = |start, end| Lost::Bytes { start, end };
const _: fn(Vec<u8>, Option<Vec<u8>>) -> Lost = |start, end| Lost::Keys { start, end };

const _: fn(&CheckReport) -> bool = CheckReport::is_sound;
const _: fn(&WriteStatus) -> [(&'static str, u64); 6] = WriteStatus::by_cause;
const _: fn(&WriteStatus, &WriteStatus) -> WriteStatus = WriteStatus::since;

fn alarms_outlive_their_log(smart: &Smart) -> impl Iterator<Item = &'static str> + Send + use<> {
    Smart::alarms(smart)
}
