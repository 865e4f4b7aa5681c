//! The flags of `bench pages`, which its report repeats.

use clap::value_parser;
use serde::Serialize;

use super::source::{ExactMdc, Foresight};
use crate::base::options::{Cleaning, Placement};
use crate::base::size::parse_size;
use crate::bench::policies::{Named, named};
use crate::bench::skew::Skew;
use crate::bench::{Log, ModelKind, Shaping, within};
use crate::config::DeviceKind;
use crate::policy::Clean;
use crate::zones::Streams;

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// The kind of the flash model
    #[arg(long, default_value = "conventional")]
    pub drive: ModelKind,
    /// The drive's size. With a trace, the size follows from --fill or --garbage
    #[arg(long, default_value = "8GiB", value_parser = parse_size)]
    pub size: u64,
    /// The drive's erase unit, zone or reclaim unit [default: from its size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub unit: Option<u64>,
    /// The drive's over-provisioning: its hidden flash over its size. A ZNS drive has none
    #[arg(long, default_value_t = DeviceKind::DEFAULT_SPARE, value_parser = within(0.0..=4.0))]
    pub spare: f64,
    /// How much of the drive's open erase units an earlier user has filled
    #[arg(long, default_value_t = 0.0, value_name = "SHARE", value_parser = within(0.0..=0.999))]
    pub out_of_step: f64,
    /// The cleaning unit that the pool is told, over a conventional drive's true unit
    #[arg(long, default_value_t = 1.0, value_name = "FACTOR", value_parser = within(0.01..=100.0))]
    pub unit_guess: f64,
    /// The pages, of one slot each, over the drive's size
    #[arg(long, default_value_t = 0.8, value_parser = within(0.01..=0.99))]
    pub fill: f64,
    /// Which pages are written: `uniform`, `80:20` (80% of writes to 20% of pages), `moving:80:20` or `zipf:0.99`
    #[arg(long, default_value = "80:20")]
    pub skew: Skew,
    /// Replays this file instead: a page trace, or a block trace in the MSR, Alibaba or Tencent layout
    #[arg(long, value_name = "FILE")]
    pub trace: Option<String>,
    /// How much of a trace is replayed before measuring
    #[arg(long, default_value_t = 0.5, value_name = "SHARE", value_parser = within(0.0..=0.99))]
    pub skip: f64,
    /// Keeps garbage at this share of what the zones hold, however a trace's pages grow, instead of --fill
    #[arg(long, value_name = "SHARE", requires = "trace", value_parser = within(0.05..=0.9))]
    pub garbage: Option<f64>,
    /// Which pages share a zone. `exact` knows each page's frequency, and `future` its next write in a trace
    #[arg(long, default_value = "auto", value_parser = named(&Placement::NAMES, &["exact", "future"]))]
    pub placement: Named<Placement>,
    /// Which zones or groups are cleaned first. `exact` is `mdc` with what `--placement exact` knows
    #[arg(long, default_value = "auto", value_parser = named(&Cleaning::NAMES, &["exact"]))]
    pub cleaning: Named<Cleaning>,
    /// Each shard's streams, with those for log and metadata [default: as `format` chooses]
    #[arg(long, value_parser = value_parser!(u8).range(1..=i64::from(Streams::MOST)))]
    pub streams: Option<u8>,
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
    /// How many times the drive's size is written while measuring
    #[arg(long, default_value_t = 4.0, value_name = "TIMES", value_parser = within(0.1..=1000.0))]
    pub measure: f64,
    /// Decides the pages written, and how shards and commands interleave
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

impl Options {
    pub fn foresight(&self) -> Foresight {
        match self.placement.name {
            "exact" => Foresight::Frequency,
            "future" => Foresight::Future,
            _ => Foresight::None,
        }
    }

    pub fn cleaning_policy(&self) -> Box<dyn Clean> {
        if self.cleaning.name == "exact" { Box::new(ExactMdc) } else { self.cleaning.value.policy() }
    }
}
