//! Wear on the flash model, through `wearless bench`: WAF against fill, and the papers' figures beside ours.

use std::collections::BTreeMap;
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
    /// Each once, with the keys that are wanted of it.
    fn runs(&self, profile: &Profile) -> BTreeMap<String, Vec<&str>> {
        let points =
            self.curves.iter().flat_map(|curve| self.fills.iter().map(|&fill| (curve.run_at(fill), "total_waf")));
        let figures = self.papers.iter().flat_map(|paper| &paper.figures);
        let figures = figures.flat_map(|figure| figure.runs().map(|run| (run.clone(), &*figure.key)));
        let mut runs: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        for (run, key) in points.chain(figures) {
            let alike = runs.keys().filter(|other| verb(other) == verb(&run) && **other != run).count();
            if profile.most_model_runs.is_none_or(|most| alike < most) {
                runs.entry(run).or_default().push(key);
            }
        }
        runs
    }

    pub fn cost(&self, profile: &Profile) -> Cost {
        Cost::guessed(self.runs(profile).len() as f64 * RUN_COST * profile.seconds)
    }

    pub fn run(&self, program: &Path, profile: &Profile, progress: &Progress) -> Result<WearResults> {
        let mut reports = BTreeMap::new();
        for (run, keys) in self.runs(profile) {
            let name = format!("bench {run}");
            let bench = || -> Result<Value> {
                let flags = sized(&run, profile);
                let report = output(Command::new(program).arg("bench").args(flags.split_whitespace()).arg("--json"))?;
                let report: Value = serde_json::from_str(&report)?;
                let missing = keys.iter().find(|key| report.get(key).is_none());
                missing.map_or(Ok(report.clone()), |key| Err(format!("its report has no {key}").into()))
            };
            match progress.step(&name, Cost::guessed(RUN_COST * profile.seconds), bench)?.context(&name) {
                Ok(report) => drop(reports.insert(run, report)),
                Err(error) => progress.fail(error.to_string()),
            }
        }
        Ok(WearResults { plan: self.clone(), reports })
    }
}

impl WearResults {
    pub fn value(&self, run: &str, key: &str) -> Option<f64> {
        self.reports.get(run)?[key].as_f64()
    }

    pub fn ours(&self, figure: &Figure) -> Option<f64> {
        let under = figure.over.as_ref().map_or(Some(1.0), |run| self.value(run, &figure.key))?;
        Some(self.value(&figure.run, &figure.key)? / under)
    }

    pub fn is_steady(&self, figure: &Figure) -> bool {
        figure.runs().filter_map(|run| self.reports.get(run)).all(|report| report["steady_state"] != false)
    }
}

fn verb(run: &str) -> &str {
    run.split(' ').next().unwrap_or(run)
}

/// With the flags that give it the profile's size.
pub fn sized(run: &str, profile: &Profile) -> String {
    format!("{run} {}", profile.bench.get(verb(run)).map_or("", String::as_str))
}
