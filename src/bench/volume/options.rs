//! The flags of `bench volume`, which its report repeats.

use clap::value_parser;
use serde::Serialize;

use crate::base::size::parse_size;
use crate::bench::skew::Skew;
use crate::bench::{ModelKind, within};
use crate::config::DeviceKind;

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// The kind of the flash model
    #[arg(long, default_value = "conventional")]
    pub drive: ModelKind,
    /// The drive's size. With a trace, the size follows from --fill
    #[arg(long, default_value = "4GiB", value_parser = parse_size)]
    pub size: u64,
    /// The drive's erase unit, zone or reclaim unit [default: from its size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub unit: Option<u64>,
    /// The drive's over-provisioning: its hidden flash over its size. A ZNS drive has none
    #[arg(long, default_value_t = DeviceKind::DEFAULT_SPARE, value_parser = within(0.0..=4.0))]
    pub spare: f64,
    /// The volume's data before compression, over the drive's size
    #[arg(long, default_value_t = 0.7, value_parser = within(0.01..=0.99))]
    pub fill: f64,
    /// The pool's memory over the size of the whole map, which is 16 bytes for each block
    #[arg(long, value_name = "SHARE", conflicts_with = "memory", value_parser = within(0.0001..=100.0))]
    pub map_share: Option<f64>,
    /// The pool's memory [default: a config's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,
    /// The mean share of a block that is noise. The rest is zeros, and blocks differ by up to 0.2 either way
    #[arg(long, default_value_t = 1.0, value_name = "SHARE", value_parser = within(0.0..=1.0))]
    pub noise: f64,
    /// Which blocks are written: `uniform`, `80:20` (80% of writes to 20% of blocks), `moving:80:20` or `zipf:0.99`
    #[arg(long, default_value = "uniform")]
    pub skew: Skew,
    /// Repeats the writes of this file instead: a block trace in the MSR, Alibaba or Tencent layout
    #[arg(long, value_name = "FILE")]
    pub trace: Option<String>,
    /// How many blocks of 4 KiB each write has
    #[arg(long, default_value_t = 1, conflicts_with = "trace", value_parser = value_parser!(u32).range(1..=256))]
    pub blocks: u32,
    /// How many writes are in flight
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=1024))]
    pub depth: u16,
    /// Whether writes are answered before they are durable
    #[arg(long, default_value_t = false, action = clap::ArgAction::Set)]
    pub write_cache: bool,
    /// How many shards share the drive. They all run on one core
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    pub shards: u16,
    /// How many times the drive's size is sent to it before measuring, once every block has been written
    #[arg(long, default_value_t = 1.5, value_name = "TIMES", value_parser = within(0.0..=1000.0))]
    pub warm_up: f64,
    /// How many times the drive's size is sent to it while measuring
    #[arg(long, default_value_t = 0.5, value_name = "TIMES", value_parser = within(0.01..=1000.0))]
    pub measure: f64,
    /// Decides the blocks written, and their contents
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}
