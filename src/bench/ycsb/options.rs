//! The flags of `bench ycsb`, which its report repeats.

use std::path::Path;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ValueEnum, value_parser};
use serde::Serialize;

use super::records::{Keys, LEAST_NOISE};
use super::workload::Workload;
use crate::base::options::Compression;
use crate::base::size::parse_size;
use crate::bench::policies::Policies;
use crate::bench::{Log, PutBuffering, Shaping, within};
use crate::config::{DeviceKind, ModelDrive, TableConfig, allowed_cores};

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// The mix of operations
    #[arg(long, default_value = "a", ignore_case = true)]
    pub workload: Workload,
    /// What holds the table
    #[arg(long, default_value = "btree")]
    pub engine: Engine,
    /// How keys are ordered
    #[arg(long, default_value = "scrambled")]
    pub keys: Keys,
    /// A scratch file, or a kind of the flash model
    #[arg(long, default_value = "file")]
    pub drive: DriveKind,
    /// The flash model's erase unit, zone or reclaim unit [default: from the drive's size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub unit: Option<u64>,
    /// What the pool is told of the data drive [default: a conventional model's true unit, as `probe` would find it]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub cleaning_unit: Option<u64>,
    /// The table's uncompressed pages over the drive's size. The drive is sized to match
    #[arg(long, default_value_t = 0.9, value_parser = within(0.01..=8.0))]
    pub fill: f64,
    /// Where the log is
    #[arg(long, default_value = "shared")]
    pub log: Log,
    /// Each shard's log [default: as `format` chooses]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub log_size: Option<u64>,
    /// Records of an 8-byte key and a 120-byte value
    #[arg(long, default_value_t = DEFAULT_RECORDS, value_parser = value_parser!(u64).range(1000..=1 << 36))]
    pub records: u64,
    /// The share of a value that cannot be compressed [default: what makes leaves compress to 41% with LZ4]
    #[arg(long, value_name = "SHARE", value_parser = within(LEAST_NOISE..=1.0))]
    pub compress_to: Option<f64>,
    /// The skew of requests; 0 is uniform
    #[arg(long, default_value_t = 0.8, value_name = "THETA", value_parser = within(0.0..=0.999))]
    pub zipf: f64,
    /// The pool's `memory` over the table's uncompressed pages
    #[arg(long, default_value_t = 0.1, value_name = "SHARE", value_parser = within(0.001..=10.0))]
    pub cache: f64,
    /// How many reactors run the shards and the clients [default: 2, if there are as many cores]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub cores: Option<u16>,
    /// How many shards the pool has [default: one for each core]
    #[arg(long, value_parser = value_parser!(u16).range(1..=256))]
    pub shards: Option<u16>,
    /// How many operations are in flight
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=4096))]
    pub clients: u16,
    /// Whether puts are buffered until several can share a write of their leaf
    #[arg(long, default_value = "on")]
    pub hold: PutBuffering,
    /// When a write returns
    #[arg(long, default_value = "relaxed")]
    pub durability: Commits,
    /// How writes are shaped so that the drive need not move data
    #[arg(long, default_value = "on")]
    pub nowa: Shaping,
    #[command(flatten)]
    #[serde(flatten)]
    pub policies: Policies,
    /// The pool's codec
    #[arg(long, default_value = "lz4", value_parser = codec())]
    pub compression: Compression,
    /// How many times the drive's size is written before measuring
    #[arg(long, default_value_t = 3.0, value_name = "TIMES", value_parser = within(0.0..=1000.0))]
    pub warm_up: f64,
    /// How long to measure
    #[arg(long, default_value_t = 8.0, value_parser = within(0.01..=86_400.0))]
    pub seconds: f64,
    /// Decides the values and each client's requests
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Where the scratch files of `--drive file` go
    #[arg(long, default_value = "/var/tmp", value_name = "FOLDER")]
    pub dir: String,
}

pub const DEFAULT_RECORDS: u64 = 800_000;

pub fn default_cores() -> u16 {
    allowed_cores().len().clamp(1, 2) as u16
}

impl Options {
    pub fn core_count(&self) -> u16 {
        self.cores.unwrap_or_else(default_cores)
    }

    pub fn shard_count(&self) -> u16 {
        self.shards.unwrap_or_else(|| self.core_count())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Engine {
    /// The pool's B-tree
    Btree,
    /// The pool's LSM tree, on a drive and in memory of the sizes that the B-tree would get
    Lsm,
    /// The B-tree on a baseline that overwrites pages in place, through a doublewrite buffer
    InPlace,
}

impl Engine {
    pub fn table(self, name: &str) -> TableConfig {
        let engine =
            if self == Self::Lsm { crate::base::options::Engine::Lsm } else { crate::base::options::Engine::BTree };
        TableConfig { engine, ..TableConfig::new(name) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum DriveKind {
    File,
    Conventional,
    Zns,
    Fdp,
}

impl DriveKind {
    /// What the drive is, and what its figures do not show.
    pub fn caveat(self) -> &'static str {
        match self {
            Self::File => "a file, which does not tell what its flash does",
            _ => "the flash model: wear is simulated, and speed is not a drive's",
        }
    }

    /// A new device of this kind. A file lies in `folder`.
    pub fn scratch(self, size: u64, unit: Option<u64>, folder: &str) -> DeviceKind {
        match self.model() {
            Some(drive) => DeviceKind::Model { drive, size, spare: DeviceKind::DEFAULT_SPARE, unit },
            None => {
                let path = Path::new(folder).join(format!("wearless-{}.img", uuid::Uuid::new_v4().simple()));
                DeviceKind::File { path, size: Some(size) }
            }
        }
    }

    pub fn model(self) -> Option<ModelDrive> {
        match self {
            Self::File => None,
            Self::Conventional => Some(ModelDrive::Conventional),
            Self::Zns => Some(ModelDrive::Zns),
            Self::Fdp => Some(ModelDrive::Fdp),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Commits {
    /// Once the write has been flushed
    Durable,
    /// Once the write is visible; it is logged all the same
    Relaxed,
}

pub fn codec() -> impl TypedValueParser<Value = Compression> {
    PossibleValuesParser::new(["lz4", "zstd", "none"]).try_map(|name| serde_json::from_value(name.into()))
}
