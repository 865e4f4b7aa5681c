//! Makes runs of every kind, and keeps what each reports as JSON. A run that several tables share is made once.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::host::process::output;
use crate::host::progress::Cost;
use crate::peers::results::SuiteResults;
use crate::peers::verdicts::Reached;
use crate::plan::figures::{Figures, Table};
use crate::plan::{Flags, Metric, Plan, Profile, Ratio, Run, Target};
use crate::report::{number, time};
use crate::session::{self, Session};
use crate::{Context, FOLDER, Result, field, in_repository};

/// A first guess at a run of `wearless bench` or of a test.
const SECONDS: f64 = 20.0;

pub struct Reports<'a> {
    pub session: &'a Session,
    pub figures: &'a Figures,
    /// Changes the size of benchmarks and field measurements.
    pub profile: Option<&'a Profile>,
    out: PathBuf,
    /// By a run's command, the report of each round.
    made: BTreeMap<String, Vec<Value>>,
}

pub fn cost(run: &Run) -> Result<Cost> {
    match run {
        Run::Bench(_) | Run::Test(_) => Ok(Cost::guessed(SECONDS)),
        Run::Field(_) => Ok(field::cost(None)),
        Run::Peers(flags) => session::cost(&plan(flags)?),
    }
}

pub fn plan(flags: &Flags) -> Result<Plan> {
    Plan::load(Path::new(FOLDER), &flags.options()?)
}

/// The run at the profile's size if there is a profile, and otherwise at its own.
pub fn sized(run: &Flags, profile: Option<&Profile>) -> Result<Flags> {
    profile.map_or_else(|| Ok(run.clone()), |profile| profile.sized(run))
}

impl<'a> Reports<'a> {
    pub fn new(session: &'a Session, figures: &'a Figures, profile: Option<&'a Profile>, out: PathBuf) -> Self {
        Self { session, figures, profile, out, made: BTreeMap::new() }
    }

    pub fn get(&self, run: &Run, round: usize) -> Option<&Value> {
        self.made.get(&run.to_string())?.get(round)
    }

    /// Makes a table's runs, up to the first that fails. The outer error ends the invocation, and the inner one the table.
    pub fn make(&mut self, table: &Table) -> Result<Result<()>> {
        fs::create_dir_all(&self.out).context(self.out.display())?;
        for (run, round) in table.schedule()? {
            if self.get(&run, round).is_some() {
                continue;
            }
            // The steps of a plan count for themselves.
            let (command, cost) =
                (run.to_string(), if let Run::Peers(_) = run { Cost::default() } else { cost(&run)? });
            match self.session.progress.step(&command, cost, || self.report(&run))?.context(&command) {
                Ok(report) => self.made.entry(command).or_default().push(report),
                Err(error) => return Ok(Err(error)),
            }
            fs::write(self.out.join("reports.json"), serde_json::to_string(&self.made)?).context(self.out.display())?;
        }
        Ok(Ok(()))
    }

    fn report(&self, run: &Run) -> Result<Value> {
        let (Session { program, scratch, .. }, bench) = (self.session, self.session.bench());
        match run {
            Run::Bench(run) => {
                if let Some(recording) = self.figures.recording(run)?
                    && !scratch.files.join(&recording.values["--trace"]).exists()
                {
                    bench.report(&sized(&recording, self.profile)?).context(format!("recording with {recording}"))?;
                }
                bench.report(&sized(run, self.profile)?)
            }
            Run::Field(name) => {
                let scale = self.profile.and_then(|profile| profile.field_scale);
                let figures = field::measure(*name, scale, program, &scratch.files)?.figures;
                Ok(figures.into_iter().map(|figure| (figure.key, figure.value)).collect())
            }
            Run::Peers(flags) => {
                let plan = plan(flags)?;
                let results = self.session.measure(&plan, &self.out.join(format!("peers-{}", self.made.len() + 1)))?;
                match results.failures.len() {
                    0 => Ok(comparisons(&plan.targets, &results.suites)),
                    count => Err(format!("{count} step(s) failed").into()),
                }
            }
            Run::Test(arguments) => {
                let mut cargo = Command::new("cargo");
                cargo.current_dir(in_repository("")).args(["test", "--locked"]).args(arguments.split_whitespace());
                Ok(output(cargo.args(["--", "--nocapture"]))?.into())
            }
        }
    }
}

/// Where a target's comparison stands in the report of a [`Run::Peers`]: `EXPERIMENT.METRIC.OF.OVER`, with `+` between the
/// names of the other contenders.
pub fn path(Target { experiment, ratio: Ratio { metric, of, over }, .. }: &Target) -> [String; 4] {
    [experiment.clone(), format!("{metric:?}").to_lowercase(), of.clone(), over.join("+")]
}

/// The cells of each target's row. A target is held against the best of those of its other contenders that have run.
fn comparisons(targets: &[Target], suites: &[SuiteResults]) -> Value {
    let mut report = Value::Null;
    for target in targets {
        let (mut narrowed, experiments) = (target.clone(), suites.iter().flat_map(|suite| &suite.experiments));
        let entries = experiments.filter(|one| one.name == target.experiment).flat_map(|one| &one.entries);
        narrowed.ratio.over.retain(|name| entries.clone().any(|entry| entry.name == *name));
        let Some(Reached { ours, best_other, theirs, ratio, is_met, unsteady }) = narrowed.judge(suites).reached else {
            continue;
        };
        let with_unit = |figure, name| {
            let doubt = if unsteady.contains(name) { ", not at steady state" } else { "" };
            match target.ratio.metric {
                Metric::Throughput => format!("{}/s{doubt}", number(figure)),
                Metric::Bytes => format!("{} B{doubt}", number(figure)),
                Metric::Time | Metric::P99 => format!("{}{doubt}", time(figure)),
            }
        };
        *path(target).iter().fold(&mut report, |inner, name| &mut inner[name]) = json!({
            "ours": with_unit(ours, &target.ratio.of),
            "against": format!("`{best_other}`"),
            "theirs": with_unit(theirs, &best_other),
            "ratio": ratio.middle,
            "range": format!("{:.2}–{:.2}", ratio.least, ratio.most),
            "target": format!("{}{}", target.bound, if is_met { "" } else { ", **missed**" }),
        });
    }
    report
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peers::verdicts::tests::{suite, target};
    use crate::plan::Bound;

    #[test]
    fn a_comparison_names_the_best_of_the_others_that_ran() {
        let targets = [&["absent", "thrifty"][..], &["absent"]];
        let targets = targets.map(|over| target(Metric::Throughput, over, Bound::AtLeast(10.0)));
        let cells = json!({
            "ours": "90.0/s", "against": "`thrifty`", "theirs": "10.0/s", "ratio": 9.0, "range": "6.00–30.00",
            "target": "≥ 10, **missed**",
        });
        let expected = json!({ "a": { "throughput": { "ours": { "absent+thrifty": cells } } } });
        assert_eq!(comparisons(&targets, &[suite()]), expected);
    }
}
