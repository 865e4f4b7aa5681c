//! What the files in `perf/` declare, and the part of it that one invocation runs.

pub mod figures;
mod profile;
mod run;
mod suite;
mod target;
pub mod wear;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use clap::ValueEnum;
pub use profile::Profile;
pub use run::{Flags, Measurement, Run};
use serde::de::DeserializeOwned;
pub use suite::{Contender, Data, Direction, Engine, Experiment, Medium, Peers, Suite, Work};
pub use target::{Bound, Metric, Ratio, Target};
use wear::Wear;

use crate::options::Options;
use crate::{Context, Result};

/// The names that pick the runs on the flash model: the curves and the papers, and what commits cost.
const WEAR: &str = "wear";
const COMMITS: &str = "commits";
/// The name that picks all field measurements.
const FIELD: &str = "field";

pub struct Plan {
    pub profile_name: String,
    pub profile: Profile,
    /// How many cores every engine gets.
    pub cores: usize,
    pub peers: Peers,
    pub suites: Vec<Suite>,
    pub wear: Option<Wear>,
    pub field: Vec<Measurement>,
    pub targets: Vec<Target>,
}

impl Plan {
    pub fn load(folder: &Path, options: &Options) -> Result<Self> {
        let profile_name = options.profile_name().to_owned();
        let mut profile = Profile::load(folder, &profile_name)?;
        profile.records = options.records.unwrap_or(profile.records);
        profile.rounds = options.rounds.map_or(profile.rounds, usize::from);
        profile.seconds = options.seconds.unwrap_or(profile.seconds);
        if profile.rounds == 0 || profile.clients.is_empty() || !(0.001..=86_400.0).contains(&profile.seconds) {
            return Err("a profile needs rounds, clients, and from 0.001 to 86400 seconds".into());
        }

        let files = toml_files(&folder.join("experiments"))?;
        let mut suites: Vec<Suite> = files.iter().map(|path| read(path)).collect::<Result<_>>()?;
        let targets = read::<BTreeMap<String, Vec<Target>>>(&folder.join("targets.toml"))?.into_values().flatten();
        let targets: Vec<_> = targets.collect();
        check_names(&suites, &targets, options)?;

        let is_picked = |name: &str| options.only.is_empty() || options.only.iter().any(|only| only == name);
        for suite in &mut suites {
            let picked = suite.experiments.iter().filter(|experiment| is_picked(&experiment.name));
            let needed: Vec<_> = picked.filter_map(|experiment| Some(experiment.rate.clone()?.of)).collect();
            suite.experiments.retain(|experiment| is_picked(&experiment.name) || needed.contains(&experiment.name));
            suite.contenders.retain(|contender| !contender.not_in.contains(&profile_name));
            // With nothing to compare it with, a contender runs only if it is asked for.
            if suite.contenders.len() < 2 && options.only.is_empty() {
                suite.contenders.clear();
            }
            suite.contenders.retain(|one| options.engines.is_empty() || options.engines.contains(&one.name()));
        }
        suites.retain(|suite| !suite.experiments.is_empty() && !suite.contenders.is_empty());
        let is_asked_for = |name: &str| options.only.iter().any(|only| only == name);
        let has_wear =
            is_asked_for(WEAR) || is_asked_for(COMMITS) || options.only.is_empty() && options.engines.is_empty();
        let mut wear = has_wear.then(|| Wear::load(folder)).transpose()?;
        if let Some(wear) = &mut wear {
            // Recording the databases needs root, and takes as long as all the rest of the quick profile.
            wear.commits.retain(|table| is_asked_for(COMMITS) || options.only.is_empty() && !table.needs_root);
            wear.fills.retain(|_| is_picked(WEAR));
            wear.papers.retain(|_| is_picked(WEAR));
        }
        let is_named = |one: &Measurement| is_asked_for(FIELD) || is_asked_for(&one.to_string());
        let field: Vec<_> = Measurement::value_variants().iter().copied().filter(is_named).collect();
        if suites.is_empty() && wear.is_none() && field.is_empty() {
            return Err("in this profile, none of these engines takes part in any of these experiments".into());
        }
        let (cores, peers) = (options.cores.into(), read(&folder.join("peers.toml"))?);
        Ok(Self { profile_name, profile, cores, peers, suites, wear, field, targets })
    }
}

fn check_names(suites: &[Suite], targets: &[Target], options: &Options) -> Result<()> {
    let experiments = || suites.iter().flat_map(|suite| &suite.experiments).map(|experiment| experiment.name.clone());
    let contenders = || suites.iter().flat_map(|suite| &suite.contenders).map(Contender::name);
    let others = || {
        Measurement::value_variants().iter().map(Measurement::to_string).chain([WEAR, COMMITS, FIELD].map(Into::into))
    };
    options.only.iter().try_for_each(|name| check_known("experiment", name, experiments().chain(others())))?;
    options.engines.iter().try_for_each(|name| check_known("engine", name, contenders()))?;
    for Target { experiment, ratio, .. } in targets {
        check_known("experiment", experiment, experiments())?;
        ratio.over.iter().chain([&ratio.of]).try_for_each(|name| check_known("engine", name, contenders()))?;
    }
    Ok(())
}

pub fn check_known(kind: &str, name: &str, known: impl Iterator<Item = String>) -> Result<()> {
    let mut known: Vec<_> = known.collect();
    known.sort();
    known.dedup();
    match known.iter().any(|other| other == name) {
        true => Ok(()),
        false => Err(format!("there is no {kind} {name:?}; choose from {}", known.join(", ")).into()),
    }
}

/// In the order of their names.
fn toml_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let files = fs::read_dir(folder).context(folder.display())?.map(|entry| Ok(entry?.path()));
    let mut files: Vec<PathBuf> = files.collect::<Result<_>>()?;
    files.retain(|path| path.extension().is_some_and(|extension| extension == "toml"));
    files.sort();
    Ok(files)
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
    fn field_measurements_run_only_if_they_are_named() {
        let Plan { suites, wear, field, .. } = plan("--only field").unwrap();
        assert!(suites.is_empty() && wear.is_none() && field == Measurement::value_variants());
        assert_eq!(plan("--only trim,wear").unwrap().field, [Measurement::Trim]);
        assert_eq!(plan("--profile full").unwrap().field, []);
    }

    #[test]
    fn databases_are_recorded_only_if_commits_are_named() {
        let tables =
            |flags| Vec::from_iter(plan(flags).unwrap().wear.unwrap().commits.into_iter().map(|one| one.table));
        assert_eq!(tables("--profile quick"), ["databases/writes"]);
        assert_eq!(tables("--only commits"), ["databases/writes", "databases/recorded"]);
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
