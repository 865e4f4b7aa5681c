//! What a pool is made of and how it is served.
//!
//! A [`Config`] that was read from text has passed [`Config::validate`]. Every rule lives there, once; the reader only
//! adds the file and the line. `docs/configuration.md` lists the keys.
//!
//! [`Polling`], [`Role`], [`DeviceKind`] with its variants' fields, and [`ModelDrive`] were released as exhaustive
//! enums, so they cannot grow. A new option goes beside them, as a field of a `#[non_exhaustive]` struct.

mod access;
mod file;
mod read;
mod rules;
mod section;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

pub use access::HostConfig;
pub(crate) use access::holds_secret;
pub(crate) use rules::{MAX_VOLUME_BYTES, check_bandwidth, check_name, check_volume};
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::base::error::{Error, Result};
use crate::base::options::{Cleaning, Compression, Engine, LEVEL_RATIO, MERGE_AFTER, Nowa, Placement, Remap};
use crate::base::size::MAX_SHARDS;

/// A pool's devices, its share of the machine, and what it exports.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The cores that each run a reactor. By default, the first that this process may use.
    pub cores: Vec<usize>,
    /// How many shards `format` makes, from 1 to 256. By default, one for each core.
    pub shards: Option<u16>,
    /// Bytes for caches and maps, over all shards. SPDK's fixed share comes on top.
    pub memory: u64,
    /// The Unix socket on which the server answers `wearless status`.
    pub admin_socket: Option<PathBuf>,
    /// How new pages are compressed.
    pub compression: Compression,
    /// Whether idle reactors may sleep.
    pub polling: Polling,
    /// The bytes of log that `format` gives each shard.
    pub log_size: Option<u64>,
    /// The bytes of log that a shard keeps for recovery to read, if that is to be less than all it has.
    pub log_budget: Option<u64>,
    /// The bytes of log that a shard writes from one checkpoint to the next. By default, a sixteenth of its budget.
    pub checkpoint_interval: Option<u64>,
    /// How many checkpoints may pass over a dirty page. By default, as many as the budget allows, and fewer where
    /// eviction writes nearly every page anyway.
    pub max_checkpoint_count: Option<u8>,
    /// Whether puts are buffered in memory and in the log until several can share one write of their B-tree leaf. Puts
    /// are not buffered if `max_checkpoint_count` is set.
    pub hold_updates: bool,
    /// What merges of LSM tables do with the blocks that they leave unchanged.
    pub remap: Remap,
    /// The bytes at which an LSM table's memtable in one shard is flushed, up to a quarter of the shard's memory. By
    /// default, 64 MiB or an eighth of that memory, whichever is less.
    pub memtable_size: Option<u64>,
    /// How many flushed memtables an LSM table merges down together, from 2 to 12. A higher number writes less and
    /// reads more.
    pub merge_after: u8,
    /// The ratio of the size of an LSM table's level to that of the level above, from 2 to 20.
    pub level_ratio: u8,
    /// How writes are shaped so that a conventional drive never has to move data itself.
    pub nowa: Nowa,
    /// Which pages share a zone.
    pub placement: Placement,
    /// Which zones are cleaned first.
    pub cleaning: Cleaning,
    /// The bytes a second at which the server scrubs the pool, once a week. With 0 it does so only when asked.
    /// The server raises the default as far as a pass needs to end within a week, unless a config file names it.
    pub scrub_rate: u64,
    pub(crate) scrub_rate_origin: Origin,
    /// The share of its capacity from which the server warns that the pool is filling up.
    pub space_warning: f64,
    /// One or more data devices, and at most one for the log.
    pub devices: Vec<DeviceConfig>,
    /// Where hosts connect.
    pub export: ExportConfig,
    /// Where Prometheus fetches metrics. By default there is no listener.
    pub metrics: Option<MetricsConfig>,
    /// The hosts that may connect. If the list is empty, any host may.
    pub hosts: Vec<HostConfig>,
    /// The volumes that are created at first start.
    pub volumes: Vec<VolumeConfig>,
    /// The tables that are created at first start.
    pub tables: Vec<TableConfig>,
}

/// What a reactor does when it has no work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Polling {
    /// The reactor sleeps briefly, unless a drive is on PCIe.
    #[default]
    Auto,
    /// The reactor keeps polling, for the lowest latency.
    Always,
}

/// One drive or file of a pool.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DeviceConfig {
    /// The kind of device, and its path or address.
    pub kind: DeviceKind,
    /// Whether the device holds data or the log.
    pub role: Role,
    /// The bytes in a zone, read by `format`. By default the size follows from the device.
    pub zone_size: Option<u64>,
    /// The bytes that a conventional drive cleans at once, as `wearless probe` finds them. Read by `format`.
    pub cleaning_unit: Option<u64>,
    /// The bytes that the drive is rated to be written over its life.
    pub endurance: Option<u64>,
}

/// What a device holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// Pages, and the log too unless another device has it.
    #[default]
    Data,
    /// The log alone.
    Log,
}

/// How a device is reached.
#[derive(Clone, Debug, PartialEq)]
pub enum DeviceKind {
    /// A regular file or a block device, through io_uring.
    File {
        /// The path of the file or block device.
        path: PathBuf,
        /// The bytes to which `format` grows a file. A file that exists, or a block device, needs no size.
        size: Option<u64>,
    },
    /// A namespace of an NVMe drive, through SPDK's driver.
    Nvme {
        /// A PCI address such as `0000:01:00.0`, or `tcp://HOST:PORT/NQN`.
        address: String,
        /// The namespace's id, counted from 1.
        namespace: u32,
    },
    /// Simulated flash, which lives in RAM and is formatted afresh at each start.
    Model {
        /// The kind of drive whose rules the model follows.
        drive: ModelDrive,
        /// The bytes that a host can address.
        size: u64,
        /// The over-provisioning, as a fraction.
        spare: f64,
        /// The bytes in an erase unit, zone or reclaim unit. By default the unit follows from `size`.
        unit: Option<u64>,
    },
}

/// The kinds of drive that the flash model can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModelDrive {
    /// A drive with one append point, which does its own cleaning.
    Conventional,
    /// A zoned namespace.
    Zns,
    /// A drive with flexible data placement.
    Fdp,
}

/// The NVMe-oF listeners.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExportConfig {
    /// The TCP address. By default `127.0.0.1:4420`.
    pub listen: SocketAddr,
    /// Further TCP addresses, each a path to the same namespaces. A config file lists them all under `listen`.
    pub also_listen: Vec<SocketAddr>,
    /// The subsystem's name. By default it is derived from the pool's UUID.
    pub nqn: Option<String>,
    /// Whether the TCP addresses take only TLS connections.
    pub tls: bool,
    /// An address for RDMA too, if SPDK was built with RDMA.
    pub rdma: Option<SocketAddr>,
    /// Whether hosts that are not listed may connect, even from other machines.
    pub allow_any_host: bool,
    /// Whether hosts that are not listed stay out even while the config lists none, as where verbs add them all.
    pub only_listed_hosts: bool,
}

/// The HTTP listener for Prometheus.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MetricsConfig {
    /// The TCP address.
    pub listen: SocketAddr,
    /// Whether `listen` may be an address other than loopback.
    pub allow_any_host: bool,
}

/// A thin block volume.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeConfig {
    /// The volume's name: from 1 to 64 bytes, without control characters.
    pub name: String,
    /// The size in bytes: a multiple of 4 KiB, up to 1 PiB. The size may exceed the pool's capacity.
    pub size: u64,
    /// The block size that hosts see: 4096 or 512.
    pub block_size: u32,
    /// Whether an export may answer a write or a deallocation before it is durable. A volume that has been served keeps
    /// its own setting, unless this is `true` or a config's file has the key.
    pub write_cache: bool,
    pub(crate) write_cache_origin: Origin,
    /// The NQNs of the only hosts that may use the volume. By default, every host that can connect may.
    pub hosts: Option<Vec<String>>,
    /// Whether hosts may only read the volume. For this and the two limits, `None` leaves it to `wearless volume set`.
    pub read_only: Option<bool>,
    /// The most commands that all hosts together may start on the volume in a second, or 0 for no limit.
    pub max_iops: Option<u64>,
    /// The most bytes that they may read and write in a second, or 0 for no limit.
    pub max_bandwidth: Option<u64>,
}

/// A key-value table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableConfig {
    /// The table's name: from 1 to 64 bytes, without control characters.
    pub name: String,
    /// Keys that agree in this many leading bytes go to the same shard. By default the whole key decides.
    pub shard_prefix: Option<u16>,
    /// The engine that stores the table's rows. The engine cannot change later.
    pub engine: Engine,
    /// The NQNs of the only hosts that may use the table. By default, every host that can connect may.
    pub hosts: Option<Vec<String>>,
}

const DEFAULT_SCRUB_RATE: u64 = 16 << 20;

/// Where a value came from. Configs with the same values are equal, whatever their origin.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin {
    is_in_file: bool,
}

impl PartialEq for Origin {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Origin {}

impl Config {
    /// Reads a TOML file in UTF-8 or UTF-16. Relative paths in it start at its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        read::config(&file::load(path)?, &path.display().to_string(), path.parent().unwrap_or(Path::new("")))
    }

    /// Reads TOML text. Relative paths in it start at `folder`.
    pub fn parse(text: &str, folder: impl AsRef<Path>) -> Result<Self> {
        read::config(text, "config", folder.as_ref())
    }

    /// A pool of `size` bytes in one file, with every default.
    pub fn file_pool(path: impl Into<PathBuf>, size: u64) -> Self {
        Self::new(vec![DeviceConfig::new(DeviceKind::File { path: path.into(), size: Some(size) })])
    }

    /// A pool on these devices, with every default.
    pub fn new(devices: Vec<DeviceConfig>) -> Self {
        Self {
            cores: vec![allowed_cores().first().copied().unwrap_or(0)],
            shards: None,
            memory: 256 << 20,
            admin_socket: None,
            compression: Compression::default(),
            polling: Polling::default(),
            log_size: None,
            log_budget: None,
            checkpoint_interval: None,
            max_checkpoint_count: None,
            hold_updates: true,
            remap: Remap::default(),
            memtable_size: None,
            merge_after: MERGE_AFTER,
            level_ratio: LEVEL_RATIO,
            nowa: Nowa::default(),
            placement: Placement::default(),
            cleaning: Cleaning::default(),
            scrub_rate: DEFAULT_SCRUB_RATE,
            scrub_rate_origin: Origin { is_in_file: false },
            space_warning: 0.8,
            devices,
            metrics: None,
            export: ExportConfig::default(),
            hosts: Vec::new(),
            volumes: Vec::new(),
            tables: Vec::new(),
        }
    }

    /// Checks a config that was made or changed in code against the rules for a config file.
    pub fn validate(&self) -> Result<()> {
        rules::check(self).map_err(|problem| Error::Config(format!("config: {problem}")))
    }

    /// Refuses a core that the calling thread may not use. This check is apart from [`Config::validate`], as a config
    /// may be read on another machine than the one it is for.
    pub fn check_cores(&self) -> Result<()> {
        let allowed = allowed_cores();
        let Some(core) = self.cores.iter().find(|core| !allowed.contains(core)) else { return Ok(()) };
        Err(Error::Setup(format!(
            "core {core} is not available to this process; set `cores` to some of these: {}",
            show_ranges(&allowed)
        )))
    }

    /// How many shards `format` makes.
    pub(crate) fn shard_count(&self) -> u16 {
        self.shards.unwrap_or(self.cores.len().min(MAX_SHARDS.into()) as u16)
    }

    pub(crate) fn uses_pcie(&self) -> bool {
        let on_pcie = |kind: &DeviceKind| matches!(kind, DeviceKind::Nvme { address, .. } if !address.contains("://"));
        self.devices.iter().any(|device| on_pcie(&device.kind))
    }

    /// Whether idle reactors give their cores away.
    pub(crate) fn naps(&self) -> bool {
        self.polling == Polling::Auto && !self.uses_pcie()
    }

    /// Whether a file or a program has chosen the scrub's rate.
    pub(crate) fn has_scrub_rate(&self) -> bool {
        self.scrub_rate_origin.is_in_file || self.scrub_rate != DEFAULT_SCRUB_RATE
    }
}

impl DeviceConfig {
    /// A data device whose zones `format` lays out by itself.
    pub fn new(kind: DeviceKind) -> Self {
        Self { kind, role: Role::Data, zone_size: None, cleaning_unit: None, endurance: None }
    }
}

impl DeviceKind {
    /// The model's default over-provisioning, which is that of the drive on which the model was calibrated.
    pub const DEFAULT_SPARE: f64 = 0.18;
}

impl Default for ExportConfig {
    fn default() -> Self {
        let listen = (Ipv4Addr::LOCALHOST, 4420).into();
        Self {
            listen,
            also_listen: Vec::new(),
            nqn: None,
            tls: false,
            rdma: None,
            allow_any_host: false,
            only_listed_hosts: false,
        }
    }
}

impl ExportConfig {
    /// All TCP addresses.
    pub(crate) fn listeners(&self) -> Vec<SocketAddr> {
        [&[self.listen], &self.also_listen[..]].concat()
    }
}

impl VolumeConfig {
    /// A volume with 4 KiB blocks and no write cache.
    pub fn new(name: impl Into<String>, size: u64) -> Self {
        Self {
            name: name.into(),
            size,
            block_size: 4096,
            write_cache: false,
            write_cache_origin: Origin { is_in_file: false },
            hosts: None,
            read_only: None,
            max_iops: None,
            max_bandwidth: None,
        }
    }

    /// The setting of the write cache, if one is asked for.
    #[cfg(any(test, feature = "appliance"))]
    pub(crate) fn wanted_write_cache(&self) -> Option<bool> {
        (self.write_cache || self.write_cache_origin.is_in_file).then_some(self.write_cache)
    }
}

impl TableConfig {
    /// A B-tree table that is sharded by whole keys.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), shard_prefix: None, engine: Engine::default(), hosts: None }
    }
}

/// The cores on which the calling thread may run, in order.
pub(crate) fn allowed_cores() -> Vec<usize> {
    let set = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&core| set.is_set(core)).collect()
}

/// Shows sorted numbers as in `0-3, 8`.
fn show_ranges(numbers: &[usize]) -> String {
    let show = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    numbers.chunk_by(|a, b| a + 1 == *b).map(show).collect::<Vec<_>>().join(", ")
}
