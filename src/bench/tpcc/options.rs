//! The flags of `bench tpcc`, which its report repeats.

use clap::{ValueEnum, value_parser};
use serde::Serialize;

use crate::base::options::Compression;
use crate::base::size::parse_size;
use crate::bench::policies::Policies;
use crate::bench::ycsb::{Commits, DriveKind, Engine, codec};
use crate::bench::{Log, PutBuffering, Shaping, within};

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// What holds the tables
    #[arg(long, default_value = "btree")]
    pub engine: Engine,
    /// A scratch file, or a kind of the flash model
    #[arg(long, default_value = "file")]
    pub drive: DriveKind,
    /// The rows at the end of the run, as full uncompressed leaves, over the drive's size. The drive is sized to match
    #[arg(long, default_value_t = 0.9, value_parser = within(0.01..=8.0))]
    pub fill: f64,
    /// Where the log is
    #[arg(long, default_value = "shared")]
    pub log: Log,
    /// Each shard's log [default: as `format` chooses]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub log_size: Option<u64>,
    /// The pool's `memory` over the tables' uncompressed pages after the load
    #[arg(long, default_value_t = 0.1, value_name = "SHARE", value_parser = within(0.001..=10.0))]
    pub cache: f64,
    /// Whether checkpoints pass over dirty pages
    #[arg(long, default_value = "on")]
    pub hot_pages: HotPages,
    /// How often checkpoints pass over a page [default: as often as the log allows and it pays]
    #[arg(long, value_name = "COUNT")]
    pub max_checkpoint_count: Option<u8>,
    /// The log that a shard writes from one checkpoint to the next [default: a sixteenth of the log]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub checkpoint_interval: Option<u64>,
    /// How many warehouses there are. They go to the shards in turn
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u16).range(1..=1000))]
    pub warehouses: u16,
    /// Items, and a warehouse's customers, over the specification's numbers
    #[arg(long, default_value_t = 0.2, value_parser = within(0.01..=1.0))]
    pub scale: f64,
    /// How many transactions each warehouse has in flight
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u16).range(1..=100))]
    pub terminals: u16,
    /// The share of each text that is random; the default makes pages compress to about half with LZ4
    #[arg(long, default_value_t = 0.5, value_name = "SHARE", value_parser = within(0.0..=1.0))]
    pub text_noise: f64,
    /// How many transactions are measured
    #[arg(long, default_value_t = 15_000, value_parser = value_parser!(u64).range(1..=1 << 36))]
    pub transactions: u64,
    /// How many transactions run before the measured ones [default: as many]
    #[arg(long, value_name = "TRANSACTIONS", value_parser = value_parser!(u64).range(..=1 << 36))]
    pub warm_up: Option<u64>,
    /// How many reactors run the shards and the terminals [default: 2, if there are as many cores]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub cores: Option<u16>,
    /// How many shards the pool has
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u16).range(1..=256))]
    pub shards: u16,
    /// Whether puts are buffered until several can share a write of their leaf
    #[arg(long, default_value = "on")]
    pub hold: PutBuffering,
    /// When a commit returns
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
    /// How the run ends, before its tables are checked
    #[arg(long, default_value = "rest")]
    pub ending: Ending,
    /// Decides the rows and each terminal's inputs
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Where the scratch files of `--drive file` go
    #[arg(long, default_value = "/var/tmp", value_name = "FOLDER")]
    pub dir: String,
    /// Keep the pool in this file. If the file exists, its pool is only opened and checked
    #[arg(long, value_name = "FILE", conflicts_with_all = ["drive", "log", "dir"])]
    pub keep: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum HotPages {
    On,
    /// Each checkpoint writes every dirty page
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Ending {
    /// The terminals stop
    Rest,
    /// The shards are then dropped where they stand, and their recovery is timed
    Crash,
}
