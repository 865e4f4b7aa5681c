//! What the files in `perf/` describe, and the part of it that one invocation runs.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wearless::generator::{Keys, Workload};

use crate::targets::Target;
use crate::wear::Wear;
use crate::{Context, Options, Result};

/// The name that picks the runs on the flash model.
const WEAR: &str = "wear";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    pub records: u64,
    pub volume: String,
    pub ram_volume: String,
    pub rounds: usize,
    pub seconds: f64,
    pub clients: Vec<usize>,
    pub sweep_seconds: f64,
    pub ageing: f64,
    pub most_ageing_seconds: f64,
    /// Of each verb of `wearless bench`.
    pub most_model_runs: Option<usize>,
    pub bench: BTreeMap<String, String>,
}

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
    not_in: Vec<String>,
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

pub struct Plan {
    pub profile: Profile,
    pub peers: Peers,
    pub suites: Vec<Suite>,
    pub wear: Option<Wear>,
    pub targets: Vec<Target>,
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

impl Plan {
    pub fn load(folder: &Path, options: &Options) -> Result<Self> {
        let mut profiles: BTreeMap<String, Profile> = read(&folder.join("profiles.toml"))?;
        check_known("profile", &options.profile, profiles.keys().cloned())?;
        let mut profile = profiles.remove(&options.profile).expect("it is known");
        profile.records = options.records.unwrap_or(profile.records);
        profile.rounds = options.rounds.map_or(profile.rounds, usize::from);
        profile.seconds = options.seconds.unwrap_or(profile.seconds);
        if profile.rounds == 0 || profile.clients.is_empty() || !(0.001..=86_400.0).contains(&profile.seconds) {
            return Err("a profile needs rounds, clients, and from 0.001 to 86400 seconds".into());
        }

        let files = fs::read_dir(folder.join("experiments"))?.map(|entry| Ok(entry?.path()));
        let mut files: Vec<PathBuf> = files.collect::<Result<_>>()?;
        files.retain(|path| path.extension().is_some_and(|extension| extension == "toml"));
        files.sort();
        let mut suites: Vec<Suite> = files.iter().map(|path| read(path)).collect::<Result<_>>()?;
        let targets = read::<BTreeMap<String, Vec<Target>>>(&folder.join("targets.toml"))?.into_values().flatten();
        let targets: Vec<_> = targets.collect();
        check_names(&suites, &targets, options)?;

        let is_picked = |name: &str| options.only.is_empty() || options.only.iter().any(|only| only == name);
        for suite in &mut suites {
            let picked = suite.experiments.iter().filter(|experiment| is_picked(&experiment.name));
            let needed: Vec<_> = picked.filter_map(|experiment| Some(experiment.rate.clone()?.of)).collect();
            suite.experiments.retain(|experiment| is_picked(&experiment.name) || needed.contains(&experiment.name));
            suite.contenders.retain(|contender| !contender.not_in.contains(&options.profile));
            // With nothing to compare it with, a contender runs only if it is asked for.
            if suite.contenders.len() < 2 && options.only.is_empty() {
                suite.contenders.clear();
            }
            suite.contenders.retain(|one| options.engines.is_empty() || options.engines.contains(&one.name()));
        }
        suites.retain(|suite| !suite.experiments.is_empty() && !suite.contenders.is_empty());
        let has_wear = is_picked(WEAR) && (options.engines.is_empty() || !options.only.is_empty());
        let wear = has_wear.then(|| read(&folder.join("wear.toml"))).transpose()?;
        if suites.is_empty() && wear.is_none() {
            return Err("in this profile, none of these engines takes part in any of these experiments".into());
        }
        Ok(Self { profile, peers: read(&folder.join("peers.toml"))?, suites, wear, targets })
    }
}

fn check_names(suites: &[Suite], targets: &[Target], options: &Options) -> Result<()> {
    let experiments = || suites.iter().flat_map(|suite| &suite.experiments).map(|experiment| experiment.name.clone());
    let contenders = || suites.iter().flat_map(|suite| &suite.contenders).map(Contender::name);
    options.only.iter().try_for_each(|name| check_known("experiment", name, experiments().chain([WEAR.into()])))?;
    options.engines.iter().try_for_each(|name| check_known("engine", name, contenders()))?;
    for Target { experiment, ratio, .. } in targets {
        check_known("experiment", experiment, experiments())?;
        ratio.over.iter().chain([&ratio.of]).try_for_each(|name| check_known("engine", name, contenders()))?;
    }
    Ok(())
}

fn check_known(kind: &str, name: &str, known: impl Iterator<Item = String>) -> Result<()> {
    let mut known: Vec<_> = known.collect();
    known.sort();
    known.dedup();
    match known.iter().any(|other| other == name) {
        true => Ok(()),
        false => Err(format!("there is no {kind} {name:?}; choose from {}", known.join(", ")).into()),
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    toml::from_str(&fs::read_to_string(path).context(path.display())?).context(path.display())
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn plan(flags: &str) -> Result<Plan> {
        Plan::load(Path::new(crate::FOLDER), &Options::parse_from(["perf"].into_iter().chain(flags.split(' '))))
    }

    #[test]
    fn an_experiment_brings_the_one_that_sets_its_rate() {
        let Plan { suites, wear, .. } = plan("--only latency --engines rocksdb").unwrap();
        let names: Vec<_> = suites.iter().flat_map(|suite| &suite.experiments).map(|one| &one.name).collect();
        assert_eq!(names, ["ycsb-a", "latency"]);
        assert!(suites[0].contenders.len() == 1 && wear.is_none());
    }

    #[test]
    fn wrong_choices_are_refused() {
        let refusal = |flags| plan(flags).err().unwrap().to_string();
        assert_eq!(refusal("--profile fast"), "there is no profile \"fast\"; choose from full, quick, smoke");
        assert!(refusal("--only ycsb-g").contains("ycsb-f"));
        assert!(refusal("--engines leveldb").contains("rocksdb"));
        assert!(refusal("--only ram-read --engines rocksdb").contains("none of these engines"));
        assert!(refusal("--seconds 0").contains("seconds"));
    }
}
