//! The flags of `bench compaction`, which its report repeats.

use clap::{ValueEnum, value_parser};
use serde::Serialize;

use crate::base::options::{Compression, Remap};
use crate::base::size::parse_size;
use crate::bench::within;
use crate::bench::ycsb::{DriveKind, codec};

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// What merges do with unchanged blocks
    #[arg(long, default_value = "on")]
    pub remap: Remap,
    /// Which keys are put
    #[arg(long, default_value = "random")]
    pub load: Load,
    /// The bytes of a 16-byte key and its value. Mixgraph has sizes of its own
    #[arg(long, default_value_t = 1024, value_name = "BYTES", value_parser = value_parser!(u32).range(32..=1 << 20))]
    pub item_size: u32,
    /// The bytes of keys and values that are put, or for Mixgraph loaded first [default: 128MiB, and 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub data: Option<u64>,
    /// When a memtable is flushed [default: a 512th of the data, and at least 256KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memtable_size: Option<u64>,
    /// The share of a value that cannot be compressed
    #[arg(long, default_value_t = 1.0, value_name = "SHARE", value_parser = within(0.01..=1.0))]
    pub compress_to: f64,
    /// The skew of the zipfian load
    #[arg(long, default_value_t = 0.99, value_name = "THETA", value_parser = within(0.0..=0.999))]
    pub zipf: f64,
    /// A kind of the flash model, or a scratch file
    #[arg(long, default_value = "conventional")]
    pub drive: DriveKind,
    /// The data over the drive's size. The drive is sized to match
    #[arg(long, default_value_t = 0.25, value_parser = within(0.001..=8.0))]
    pub fill: f64,
    /// The pool's codec
    #[arg(long, default_value = "lz4", value_parser = codec())]
    pub compression: Compression,
    /// Decides the keys and values
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Where the scratch file of `--drive file` goes
    #[arg(long, default_value = "/var/tmp", value_name = "FOLDER")]
    pub dir: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Load {
    /// Keys are drawn evenly from as many keys as there are puts, as by `db_bench fillrandom`
    Random,
    /// Keys are drawn with skew from as many keys as there are puts, the hot ones lying all over the table
    Zipfian,
    /// 83% gets, 14% puts and 3% scans of small rows in hot ranges, on a table that has been loaded
    Mixgraph,
}
