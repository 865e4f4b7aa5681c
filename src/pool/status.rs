//! A pool's figures. Bytes written are counted where each write is issued, from when the pool was opened.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::catalog::Kind;
use super::layout::drive_name;
use super::{CheckReport, Pool};
use crate::device::Smart;
use crate::format::{CatalogEntry, PageId, PageKind, Role, SLOT_BYTES, Shape, Usage};
use crate::lsm::LsmStatus;
use crate::shard::{OpenDevice, Shard, ShardStatus};
use crate::store::SIZE_CLASSES;
use crate::zones::{Cause, Space};

/// A pool's figures at one moment. Sizes are in bytes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The pool's UUID.
    pub pool: String,
    /// The number of shards.
    pub shards: u16,
    /// What has stopped the pool, if anything has. The figures that only shards know are then zero.
    pub failure: Option<String>,
    /// How full the pool is.
    pub space: SpaceStatus,
    /// The bytes that the pool has sent to all devices since it was opened.
    pub written: WriteStatus,
    /// The bytes of users' pages that the pool has written since it was opened, at 4 KiB each.
    pub page_bytes: u64,
    /// The number of users' pages written, by their size after compression, in 16 steps of 256 bytes.
    pub page_sizes: Vec<u64>,
    /// The engine's write amplification: all bytes written but the log's, over [`Status::page_bytes`].
    pub db_waf: Option<f64>,
    /// The drives' write amplification: the bytes that they have programmed over those that they were sent, if every
    /// data drive reports both.
    pub ssd_waf: Option<f64>,
    /// The bytes of log that a recovery would read now.
    pub log_bytes: u64,
    /// How many scrubs have ended since the pool was opened.
    pub scrubs: u64,
    /// What the last scrub found, unless it failed.
    pub last_scrub: Option<CheckReport>,
    /// How many pages the scrub that is under way has read.
    pub scrubbed_pages: Option<u64>,
    /// What the pool keeps in memory.
    pub cache: CacheStatus,
    /// How the map fits its memory, and what it costs if it does not.
    #[serde(default)]
    pub map: MapStatus,
    /// The data devices, then the log device.
    pub devices: Vec<DeviceStatus>,
    /// The pool's tables and volumes, oldest first.
    pub objects: Vec<ObjectStatus>,
}

/// How full a pool is. Pages that are still only in memory are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SpaceStatus {
    /// The users' pages, at 4 KiB each.
    pub logical: u64,
    /// All pages after compression, the map's too.
    pub stored: u64,
    /// The room that the pages take when packed. The pool is full when this figure reaches the capacity.
    pub used: u64,
    /// The most room that the pages can take.
    pub capacity: u64,
}

/// Bytes sent to devices, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WriteStatus {
    /// New versions of the users' pages, after compression.
    pub user: u64,
    /// Pages moved to free their zones.
    pub cleaning: u64,
    /// Pages moved out of zones fuller than the average, so that their groups become free all at once.
    pub compensation: u64,
    /// The log, with its own padding and parity.
    pub log: u64,
    /// The map, the zones' summaries and the anchor.
    pub metadata: u64,
    /// The unused part of slots that hold pages.
    pub padding: u64,
    /// The sum over all causes.
    pub total: u64,
}

/// What a pool keeps in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStatus {
    /// Nodes of B-trees, and the memtables, blocks and indexes of LSM tables.
    pub node_bytes: u64,
    /// Pages of the map, its buffered updates, and the marks on dead pages.
    pub map_bytes: u64,
    /// The bytes of nodes, and of changes to the map, that have not been written.
    pub dirty_bytes: u64,
    /// Nodes that were found in memory.
    pub hits: u64,
    /// Nodes that had to be read.
    pub misses: u64,
    /// How full a sample of the cached leaves is, from 0 to 1.
    pub leaf_fill: Option<f64>,
}

/// How the map fits its memory, and what it has cost since the pool was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MapStatus {
    /// The memory that the whole map would take.
    pub whole_bytes: u64,
    /// The memory that the map may take, which is most of what tables leave of
    /// [`Config::memory`](crate::Config::memory).
    pub memory: u64,
    /// The bytes written for the map's pages, with their padding.
    pub written: u64,
    /// How many of the map's pages have been read, without those that scrubs read.
    pub reads: u64,
    /// How many of the users' pages have been read, without those that cleaning and scrubs read.
    pub page_reads: u64,
}

/// One device's figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// The device's path or address.
    pub name: String,
    /// The kind of drive: `file`, `conventional`, `zns` or `fdp`.
    pub drive: String,
    /// The device's role: `data` or `log`.
    pub role: String,
    /// The number of zones.
    pub zones: u32,
    /// How many zones are empty.
    pub free_zones: u32,
    /// How many zones the pool has freed and reset at least once since it was opened. The anchor's two zones never
    /// count.
    pub recycled_zones: u32,
    /// How many zones have worn out.
    pub retired_zones: u32,
    /// The bytes that the pool has sent to the device since the pool was opened.
    pub written: WriteStatus,
    /// The bytes that the drive says it has been sent since the pool was opened.
    pub host_bytes: Option<u64>,
    /// The bytes that the drive says it has programmed since the pool was opened.
    pub flash_bytes: Option<u64>,
    /// The source of `host_bytes` and `flash_bytes`, such as `OCP log` or `flash model`.
    pub wear_source: Option<String>,
    /// What an NVMe drive says of its health.
    pub smart: Option<Smart>,
}

/// One table's, volume's or snapshot's figures. [`Pool::volume_space`] tells more exactly which room is owned and which
/// is shared, but has to read the maps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ObjectStatus {
    /// The object's name. A snapshot's name is `volume@name`.
    pub name: String,
    /// `table`, `volume` or `snapshot`.
    pub kind: String,
    /// A volume's size.
    pub size: Option<u64>,
    /// The pages that the object has never shared, at 4 KiB each. A snapshot's are those that its volume has since
    /// replaced.
    pub logical: u64,
    /// The bytes that the pages in [`ObjectStatus::logical`] take after compression.
    pub stored: u64,
    /// A volume's further blocks, at 4 KiB each, which it shares or once shared with a snapshot, clone or copy.
    pub shared: Option<u64>,
    /// The bytes sent to devices for the object's pages since the pool was opened, with their padding, and with what
    /// cleaning has moved of those that it has not shared. The log and the map belong to no object.
    #[serde(default)]
    pub written: u64,
    /// An LSM table's levels.
    pub lsm: Option<LsmStatus>,
}

impl WriteStatus {
    /// Each cause's name and bytes.
    pub fn by_cause(&self) -> [(&'static str, u64); 6] {
        let Self { user, cleaning, compensation, log, metadata, padding, total: _ } = *self;
        [
            ("user", user),
            ("cleaning", cleaning),
            ("compensation", compensation),
            ("log", log),
            ("metadata", metadata),
            ("padding", padding),
        ]
    }

    /// What has been written since an `earlier` reading.
    pub fn since(&self, earlier: &Self) -> Self {
        let (now, then) = (self.by_cause(), earlier.by_cause());
        Self {
            total: self.total - earlier.total,
            ..Self::from_causes(std::array::from_fn(|cause| now[cause].1 - then[cause].1))
        }
    }

    pub(crate) fn of<'a>(spaces: impl Iterator<Item = &'a Space> + Clone) -> Self {
        Self::from_causes(Cause::ALL.map(|cause| spaces.clone().map(|space| space.written(cause)).sum()))
    }

    fn from_causes(bytes: [u64; 6]) -> Self {
        let [user, cleaning, compensation, log, metadata, padding] = bytes;
        Self { user, cleaning, compensation, log, metadata, padding, total: bytes.iter().sum() }
    }
}

fn ratio(over: u64, under: u64) -> Option<f64> {
    (under > 0).then(|| over as f64 / under as f64)
}

fn device_status(open: &OpenDevice) -> DeviceStatus {
    let device = &open.member.device;
    let wear = open.member.wear.zip(device.wear().ok().flatten());
    DeviceStatus {
        name: device.name().to_owned(),
        drive: drive_name(device.geometry().kind).to_owned(),
        role: if open.anchors.anchor.superblock.role == Role::Log { "log" } else { "data" }.to_owned(),
        zones: open.space.layout.zones,
        free_zones: open.space.unused_zones(),
        recycled_zones: open.space.recycled_zones(),
        retired_zones: open.space.retired_zones(),
        written: WriteStatus::of([&*open.space].into_iter()),
        host_bytes: wear.map(|(then, now)| now.host_bytes.saturating_sub(then.host_bytes)),
        flash_bytes: wear.map(|(then, now)| now.flash_bytes.saturating_sub(then.flash_bytes)),
        wear_source: wear.map(|(_, now)| now.source.to_owned()),
        smart: device.smart().ok().flatten(),
    }
}

impl Pool {
    /// [`Status::written`], without asking any shard or drive.
    pub fn written(&self) -> WriteStatus {
        WriteStatus::of(self.devices.iter().map(|open| &*open.space))
    }

    /// The total bytes written to each of [`Status::devices`], without asking any shard or drive.
    pub(crate) fn written_by_device(&self) -> Vec<u64> {
        self.devices.iter().map(|open| WriteStatus::of([&*open.space].into_iter()).total).collect()
    }

    /// The share of its capacity that the fullest data device uses, without asking any shard or drive. Each device
    /// fills by itself, so new data is refused when this reaches 1.
    pub fn fullness(&self) -> f64 {
        let devices = &self.devices[..self.shards.superblock.data_devices.into()];
        devices.iter().map(|open| open.space.stored() as f64 / open.space.capacity().max(1) as f64).fold(0.0, f64::max)
    }

    /// The pool's figures. A pool that has failed reports them too. An NVMe drive is asked for its counters, which
    /// blocks the calling thread for a moment.
    pub async fn status(&self) -> Status {
        let shards = self.shards.call_all(async |shard: Rc<Shard>| Ok(shard.status())).await.unwrap_or_default();
        let objects = self.objects().await.unwrap_or_default();
        let sum = |figure: &dyn Fn(&ShardStatus) -> u64| shards.iter().map(figure).sum::<u64>();
        let usage = |wanted: &dyn Fn(PageId) -> bool, figure: fn(&Usage) -> u64| {
            sum(&|shard| shard.spaces.iter().filter(|(space, _)| wanted(**space)).map(|(_, usage)| figure(usage)).sum())
        };
        let is_users = |space: PageId| space.kind().is_of_objects() || space.kind() == PageKind::Shared;
        let logical = |usage: &Usage| usage.pages * SLOT_BYTES as u64;

        let open_devices = &self.devices;
        let data_devices = usize::from(self.shards.superblock.data_devices);
        let devices: Vec<_> = open_devices.iter().map(|open| device_status(open)).collect();
        let told =
            |figure: fn(&DeviceStatus) -> Option<u64>| devices[..data_devices].iter().map(figure).sum::<Option<u64>>();
        let written = self.written();
        let page_sizes: Vec<_> = (0..SIZE_CLASSES).map(|class| sum(&|shard| shard.sizes[class])).collect();
        let page_bytes = page_sizes.iter().sum::<u64>() * SLOT_BYTES as u64;
        let object = |(name, entry): (String, CatalogEntry)| {
            let kinds = PageKind::OF_TABLES.into_iter().chain([PageKind::Block]);
            let spaces: Vec<_> = kinds.map(|kind| PageId::new(kind, entry.id, 0)).collect();
            let own = |figure: fn(&Usage) -> u64| {
                sum(&|shard| spaces.iter().filter_map(|id| shard.spaces.get(id)).map(figure).sum())
            };
            ObjectStatus {
                name,
                kind: Kind::of(entry.shape).name().to_owned(),
                size: if let Shape::Volume { blocks, .. } | Shape::Snapshot { blocks, .. } = entry.shape {
                    Some(blocks * SLOT_BYTES as u64)
                } else {
                    None
                },
                logical: own(logical),
                stored: own(|usage| usage.bytes),
                shared: matches!(entry.shape, Shape::Volume { .. }).then(|| {
                    let blocks = PageId::new(PageKind::Block, entry.id, 0);
                    sum(&|shard| shard.links.get(&blocks).map_or(0, |links| links * SLOT_BYTES as u64))
                }),
                written: sum(&|shard| shard.written_for.get(&entry.id).copied().unwrap_or(0)),
                lsm: shards.iter().filter_map(|shard| shard.lsm.get(&entry.id).cloned()).reduce(LsmStatus::plus),
            }
        };
        let scrubs = self.scrubs().clone();
        Status {
            scrubs: scrubs.ended,
            last_scrub: scrubs.last,
            scrubbed_pages: scrubs.pages,
            pool: uuid::Uuid::from_bytes(self.uuid()).to_string(),
            shards: self.shards.superblock.shards,
            failure: self.failure().map(|error| error.to_string()),
            space: SpaceStatus {
                logical: usage(&is_users, logical),
                stored: usage(&|_| true, |usage| usage.bytes),
                used: usage(&|_| true, |usage| usage.charge),
                capacity: open_devices[..data_devices].iter().map(|open| open.space.capacity()).sum(),
            },
            written,
            page_bytes,
            page_sizes,
            db_waf: ratio(written.total - written.log, page_bytes),
            ssd_waf: told(|device| device.flash_bytes)
                .zip(told(|device| device.host_bytes))
                .and_then(|(flash, host)| ratio(flash, host)),
            log_bytes: sum(&|shard| shard.log_bytes),
            cache: CacheStatus {
                node_bytes: sum(&|shard| shard.node_bytes),
                map_bytes: sum(&|shard| shard.map_bytes),
                dirty_bytes: sum(&|shard| shard.dirty_bytes),
                hits: sum(&|shard| shard.hits),
                misses: sum(&|shard| shard.misses),
                leaf_fill: ratio(sum(&|shard| shard.leaves.1), sum(&|shard| shard.leaves.0) * SLOT_BYTES as u64),
            },
            map: MapStatus {
                whole_bytes: sum(&|shard| shard.whole_map_bytes),
                memory: sum(&|shard| shard.map_capacity),
                written: sum(&|shard| shard.map_costs.written),
                reads: sum(&|shard| shard.map_costs.reads),
                page_reads: sum(&|shard| shard.page_reads),
            },
            objects: objects.into_iter().map(object).collect(),
            devices,
        }
    }
}
