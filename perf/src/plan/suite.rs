//! The experiments beside the peers, from `perf/experiments/`, and the peers' tuning, from `perf/peers.toml`.

use serde::{Deserialize, Serialize};
use wearless::generator::{Keys, Workload};

use super::Profile;

/// Experiments that share their data, which each contender loads once.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Suite {
    pub title: String,
    pub about: String,
    pub data: Data,
    #[serde(rename = "contender")]
    pub contenders: Vec<Contender>,
    #[serde(rename = "experiment")]
    pub experiments: Vec<Experiment>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "lowercase")]
pub enum Data {
    /// `cache` is the memory budget over the bytes of all keys and values.
    Table {
        keys: Keys,
        cache: f64,
    },
    Volume {
        medium: Medium,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Medium {
    File,
    Ram,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Contender {
    pub engine: Engine,
    name: Option<String>,
    /// Without it, one for each core.
    pub reactors: Option<usize>,
    /// How many times the profile's records it holds.
    pub scale: Option<u64>,
    /// Profiles that leave it out.
    #[serde(default)]
    pub not_in: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Engine {
    Btree,
    Lsm,
    Rocksdb,
    RocksdbUniversal,
    Wiredtiger,
    Volume,
    NvmfTgt,
    NvmfTgtFtl,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Experiment {
    pub name: String,
    pub title: String,
    pub work: Work,
    #[serde(default)]
    pub durable: bool,
    /// Without it, each contender gets the best of the profile's.
    pub clients: Option<usize>,
    pub rate: Option<Rate>,
    /// A round's length over the profile's.
    length: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Work {
    Ycsb(Workload),
    Blocks(Direction),
    /// Only updates of records.
    Updates,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Read,
    Write,
}

/// A fixed rate of arrivals: a share of the highest throughput `among` some contenders in an earlier experiment of the suite.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rate {
    pub share: f64,
    pub of: String,
    pub among: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Peers {
    pub rocksdb: Tuning,
    pub rocksdb_universal: Tuning,
    pub wiredtiger: Tuning,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tuning {
    pub options: String,
    #[serde(default)]
    pub table: String,
}

impl Contender {
    pub fn name(&self) -> String {
        let engine = clap::ValueEnum::to_possible_value(&self.engine).expect("no engine is hidden");
        self.name.clone().unwrap_or_else(|| engine.get_name().into())
    }
}

impl Experiment {
    pub fn seconds(&self, profile: &Profile) -> f64 {
        profile.seconds * self.length.unwrap_or(1.0)
    }
}
