//! Runs a plan: the suites beside the peers, then the runs on the flash model, and then the field measurements.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use crate::host::machine::Machine;
use crate::host::process::first_cores;
use crate::host::progress::{Cost, Progress};
use crate::host::scratch::Scratch;
use crate::model::Bench;
use crate::peers::runner::{self, Runner};
use crate::plan::Plan;
use crate::results::Results;
use crate::{Context, Result, field, report};

/// What all the runs of one invocation share.
pub struct Session {
    pub program: PathBuf,
    pub scratch: Scratch,
    pub progress: Progress,
}

/// The `wearless` binary of this build.
pub fn program() -> Result<PathBuf> {
    // Cargo keeps benches and tests one folder below its binaries.
    let program = std::env::current_exe()?.with_file_name("../wearless");
    program.canonicalize().context("build `wearless` with the harness's profile, as `make perf` does")
}

pub fn cost(plan: &Plan) -> Result<Cost> {
    let wear = plan.wear.as_ref().map_or(Cost::default(), |wear| wear.cost(&plan.profile));
    let others = plan.field.iter().fold(wear, |sum, _| sum + field::cost(plan.profile.field_scale));
    plan.suites.iter().try_fold(others, |sum, suite| Ok(sum + runner::cost(suite, &plan.profile)?))
}

pub fn save(results: &Results, out: &Path) -> Result<()> {
    fs::write(out.join("results.json"), serde_json::to_string(results)?).context(out.display())?;
    fs::write(out.join("report.html"), report::page(results)).context(out.display())
}

impl Session {
    pub fn open(dir: &Path, cost: Cost) -> Result<Self> {
        Ok(Self { program: program()?, scratch: Scratch::claim(dir)?, progress: Progress::new(cost)? })
    }

    pub fn bench(&self) -> Bench<'_> {
        Bench { program: &self.program, scratch: &self.scratch.files }
    }

    /// A step that fails is listed in the results, and the others go on.
    pub fn measure(&self, plan: &Plan, out: &Path) -> Result<Results> {
        let (Self { program, scratch, progress }, profile) = (self, &plan.profile);
        let cores = first_cores(plan.cores)?;
        if cores.len() < plan.cores && !plan.suites.is_empty() {
            return Err(format!("this process may use only {} core(s); lower --cores", cores.len()).into());
        }
        fs::create_dir_all(out).context(out.display())?;
        let mut results = Results {
            began: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            seconds: 0.0,
            profile_name: plan.profile_name.clone(),
            profile: profile.clone(),
            peers: plan.peers.clone(),
            machine: Machine::survey(&scratch.files, &cores)?,
            verdicts: Vec::new(),
            suites: Vec::new(),
            wear: None,
            field: Vec::new(),
            failures: Vec::new(),
        };
        let (began, earlier_failures) = (Instant::now(), progress.failures.borrow().len());
        // A long run that is cut short keeps what it has.
        let take_stock = |results: &mut Results| {
            results.verdicts = plan.targets.iter().map(|target| target.judge(&results.suites)).collect();
            results.failures = progress.failures.borrow()[earlier_failures..].into();
            results.seconds = began.elapsed().as_secs_f64();
            save(results, out)
        };
        let runner = Runner { plan, program, scratch: &scratch.files, cores: &cores, progress };
        for suite in &plan.suites {
            results.suites.push(runner.run(suite)?);
            take_stock(&mut results)?;
        }
        if let Some(wear) = &plan.wear {
            results.wear = Some(wear.run(&self.bench(), profile, progress)?);
            take_stock(&mut results)?;
        }
        for &name in &plan.field {
            let measure = || field::measure(name, profile.field_scale, program, &scratch.files);
            match progress.step(&name.to_string(), field::cost(profile.field_scale), measure)? {
                Ok(measured) => results.field.push(measured),
                Err(error) => progress.fail(format!("{name}: {error}")),
            }
            take_stock(&mut results)?;
        }
        Ok(results)
    }
}
