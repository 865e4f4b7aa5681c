//! The flags of `bench pages`, which its report repeats.

use clap::{ValueEnum, value_parser};
use serde::Serialize;

use super::skew::Skew;
use crate::bench::{Log, Shaping, within};
use crate::config::{DeviceKind, ModelDrive, parse_size};

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// The kind of the flash model
    #[arg(long, default_value = "conventional")]
    pub drive: Drive,
    /// The drive's size
    #[arg(long, default_value = "8GiB", value_parser = parse_size)]
    pub size: u64,
    /// Its superblock, zone or reclaim unit [default: from its size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub unit: Option<u64>,
    /// Its hidden flash over its size. A ZNS drive has none
    #[arg(long, default_value_t = DeviceKind::DEFAULT_SPARE, value_parser = within(0.0..=4.0))]
    pub spare: f64,
    /// How much of its open superblocks an earlier user has filled
    #[arg(long, default_value_t = 0.0, value_name = "SHARE", value_parser = within(0.0..=0.999))]
    pub out_of_step: f64,
    /// The cleaning unit that the pool is told, over a conventional drive's true one
    #[arg(long, default_value_t = 1.0, value_name = "FACTOR", value_parser = within(0.01..=100.0))]
    pub unit_guess: f64,
    /// The pages, of one slot each, over the drive's size
    #[arg(long, default_value_t = 0.8, value_parser = within(0.01..=0.99))]
    pub fill: f64,
    /// Which pages are written: `uniform`, `80:20` (80% of writes to 20% of pages) or `zipf:0.99`
    #[arg(long, default_value = "80:20")]
    pub skew: Skew,
    /// Which pages share a zone
    #[arg(long, default_value = "auto")]
    pub placement: Placement,
    /// Which zones or groups are cleaned first
    #[arg(long, default_value = "auto")]
    pub cleaning: Cleaning,
    /// How writes are shaped so that the drive need not move data
    #[arg(long, default_value = "on")]
    pub nowa: Shaping,
    /// How many shards share the drive
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u16).range(1..=256))]
    pub shards: u16,
    /// Where the log is
    #[arg(long, default_value = "separate")]
    pub log: Log,
    /// A shared log's slots for each page that users write
    #[arg(long, default_value_t = 0.25, value_name = "SLOTS", value_parser = within(0.0..=16.0))]
    pub log_rate: f64,
    /// How many times the pool crashes, evenly spread over the run
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=10_000))]
    pub crashes: u32,
    /// How many times the drive's size is written before measuring
    #[arg(long, default_value_t = 8.0, value_name = "TIMES", value_parser = within(0.0..=1000.0))]
    pub warm_up: f64,
    /// And how many times while measuring
    #[arg(long, default_value_t = 4.0, value_name = "TIMES", value_parser = within(0.1..=1000.0))]
    pub measure: f64,
    /// Decides the pages written, and how shards and commands interleave
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Drive {
    Conventional,
    Zns,
    Fdp,
}

impl From<Drive> for ModelDrive {
    fn from(drive: Drive) -> Self {
        match drive {
            Drive::Conventional => Self::Conventional,
            Drive::Zns => Self::Zns,
            Drive::Fdp => Self::Fdp,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Placement {
    /// As a pool does: log, users' pages and survivors apart, where the drive gains by that
    Auto,
    /// One stream for each shard
    Single,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Cleaning {
    /// As a pool does, which is greedy
    Auto,
    /// The emptiest
    Greedy,
}
