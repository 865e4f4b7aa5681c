//! Runs the plan of `perf/wear.toml`, and reads its figures from the reports.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Bench, find};
use crate::host::progress::{Cost, Progress};
use crate::plan::Profile;
use crate::plan::wear::{Figure, Wear};
use crate::{Context, Result};

/// A first guess at one run, over the length of a round.
const RUN_COST: f64 = 4.0;

#[derive(Serialize, Deserialize)]
pub struct WearResults {
    pub plan: Wear,
    /// What each run printed, by its flags in the plan.
    pub reports: BTreeMap<String, Value>,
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
        let cells = self.commits.iter().flat_map(|table| &table.rows).flat_map(|(_, cells)| cells);
        wanted.extend(cells.map(|(run, key)| (run.clone(), Some(&**key))));
        wanted.retain(|(run, _)| profile.bench.contains_key(verb(run)));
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

    pub fn run(&self, bench: &Bench, profile: &Profile, progress: &Progress) -> Result<WearResults> {
        let mut reports = BTreeMap::new();
        for (run, keys) in self.runs(profile) {
            let name = format!("bench {run}");
            let measure = || -> Result<Value> {
                let report = bench.report(&profile.sized(&run.parse()?)?)?;
                let missing = keys.iter().find(|key| find(&report, key).is_none());
                missing.map_or(Ok(report.clone()), |key| Err(format!("its report has no {key}").into()))
            };
            match progress.step(&name, Cost::guessed(RUN_COST * profile.seconds), measure)?.context(&name) {
                Ok(report) => drop(reports.insert(run, report)),
                Err(error) => progress.fail(error.to_string()),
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

fn verb(run: &str) -> &str {
    run.split(' ').next().unwrap_or(run)
}
