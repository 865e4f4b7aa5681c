//! Wear on the flash model, through `wearless bench`: WAF against fill, and the papers' figures beside ours.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::plan::Profile;
use crate::process::output;
use crate::progress::{Cost, Progress};
use crate::{Context, Result};

/// A first guess at one run, over the length of a round.
const RUN_COST: f64 = 4.0;

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wear {
    pub fills: Vec<f64>,
    #[serde(rename = "curve")]
    pub curves: Vec<Curve>,
    #[serde(rename = "paper")]
    pub papers: Vec<Paper>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Curve {
    pub name: String,
    pub run: String,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Paper {
    pub title: String,
    pub about: String,
    /// A run that comes first, to record a trace for the others.
    pub recording: Option<String>,
    #[serde(rename = "figure")]
    pub figures: Vec<Figure>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Figure {
    pub what: String,
    pub theirs: f64,
    pub key: String,
    pub run: String,
    pub over: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct WearResults {
    pub plan: Wear,
    /// What each run printed, by its flags in the plan.
    pub reports: BTreeMap<String, Value>,
}

impl Curve {
    pub fn run_at(&self, fill: f64) -> String {
        format!("{} --fill {fill}", self.run)
    }
}

impl Figure {
    pub fn runs(&self) -> impl Iterator<Item = &String> {
        [&self.run].into_iter().chain(&self.over)
    }
}

impl Wear {
    /// Each once and in order, with the keys that are wanted of it.
    fn runs(&self, profile: &Profile) -> Vec<(String, Vec<&str>)> {
        let points = self.curves.iter().flat_map(|curve| self.fills.iter().map(|&fill| curve.run_at(fill)));
        let mut wanted: Vec<_> = points.map(|run| (run, Some("total_waf"))).collect();
        for paper in &self.papers {
            wanted.extend(paper.recording.clone().map(|run| (run, None)));
            for figure in &paper.figures {
                wanted.extend(figure.runs().map(|run| (run.clone(), Some(&*figure.key))));
            }
        }
        let mut runs: Vec<(String, Vec<&str>)> = Vec::new();
        for (run, key) in wanted {
            let alike = runs.iter().filter(|(other, _)| verb(other) == verb(&run)).count();
            match runs.iter_mut().find(|(other, _)| *other == run) {
                Some((_, keys)) => keys.extend(key),
                None if profile.most_model_runs.is_some_and(|most| alike >= most) => {}
                None => runs.push((run, key.into_iter().collect())),
            }
        }
        runs
    }

    pub fn cost(&self, profile: &Profile) -> Cost {
        Cost::guessed(self.runs(profile).len() as f64 * RUN_COST * profile.seconds)
    }

    pub fn run(&self, program: &Path, scratch: &Path, profile: &Profile, progress: &Progress) -> Result<WearResults> {
        let mut reports = BTreeMap::new();
        for (run, keys) in self.runs(profile) {
            let name = format!("bench {run}");
            let bench = || -> Result<Value> {
                let flags = sized(&run, profile);
                let mut command = Command::new(program);
                command.current_dir(scratch).arg("bench").args(flags.split_whitespace()).arg("--json");
                let report: Value = serde_json::from_str(&output(&mut command)?)?;
                let missing = keys.iter().find(|key| find(&report, key).is_none());
                missing.map_or(Ok(report.clone()), |key| Err(format!("its report has no {key}").into()))
            };
            match progress.step(&name, Cost::guessed(RUN_COST * profile.seconds), bench)?.context(&name) {
                Ok(report) => drop(reports.insert(run, report)),
                Err(error) => {
                    progress.fail(error.to_string());
                    // No later run may take half a trace for a whole one.
                    fs::read_dir(scratch)?.try_for_each(|file| fs::remove_file(file?.path()))?;
                }
            }
        }
        Ok(WearResults { plan: self.clone(), reports })
    }
}

impl WearResults {
    pub fn value(&self, run: &str, key: &str) -> Option<f64> {
        find(self.reports.get(run)?, key)?.as_f64()
    }

    pub fn ours(&self, figure: &Figure) -> Option<f64> {
        let under = figure.over.as_ref().map_or(Some(1.0), |run| self.value(run, &figure.key))?;
        Some(self.value(&figure.run, &figure.key)? / under)
    }

    pub fn is_steady(&self, figure: &Figure) -> bool {
        figure.runs().filter_map(|run| self.reports.get(run)).all(|report| report["steady_state"] != false)
    }
}

/// Dots in a key lead into inner objects.
fn find<'a>(report: &'a Value, key: &str) -> Option<&'a Value> {
    key.split('.').try_fold(report, |value, name| value.get(name))
}

fn verb(run: &str) -> &str {
    run.split(' ').next().unwrap_or(run)
}

/// With the flags that give it the profile's size.
pub fn sized(run: &str, profile: &Profile) -> String {
    format!("{run} {}", profile.bench.get(verb(run)).map_or("", String::as_str))
}
