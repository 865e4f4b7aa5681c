//! Measures Wearless beside RocksDB, WiredTiger and SPDK's own target. `docs/performance.md` has the method.
//!
//! `plan` reads the files in `perf/`. `runner` gives turns to the engines of `tables` and `volumes`, and `wear` runs the
//! flash model. `targets` judges the `results`, and `report` shows them.

mod machine;
mod plan;
mod process;
mod progress;
mod report;
mod results;
mod runner;
mod tables;
mod tally;
mod targets;
mod volumes;
mod wear;

use std::ffi::OsString;
use std::fmt::Display;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::SystemTime;

use clap::{Parser, value_parser};
use rustix::fs::{FlockOperation, flock};
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::machine::Machine;
use crate::plan::Plan;
use crate::progress::{Cost, Progress};
use crate::results::Results;
use crate::runner::Runner;

const FOLDER: &str = env!("CARGO_MANIFEST_DIR");

type Error = Box<dyn std::error::Error + Send + Sync>;
type Result<T, E = Error> = std::result::Result<T, E>;

trait Context<T> {
    fn context(self, what: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, what: impl Display) -> Result<T> {
        self.map_err(|cause| format!("{what}: {cause}").into())
    }
}

/// Runs the experiments in perf/, and writes results.json and report.html. Relative paths start at the repository.
#[derive(Parser)]
#[command(name = "perf")]
struct Options {
    /// One of those in perf/profiles.toml
    #[arg(long, default_value = "quick")]
    profile: String,
    /// Run only these experiments; `wear` stands for all runs on the flash model
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    only: Vec<String>,
    /// Run only these contenders
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    engines: Vec<String>,
    /// How many cores every engine gets
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u16).range(1..))]
    cores: u16,
    /// In place of the profile's
    #[arg(long, value_parser = value_parser!(u64).range(1000..=1 << 36))]
    records: Option<u64>,
    /// In place of the profile's
    #[arg(long)]
    rounds: Option<u16>,
    /// In place of the profile's
    #[arg(long)]
    seconds: Option<f64>,
    /// On the file system to be measured. The engines' files go in a folder of their own there
    #[arg(long, default_value = "/var/tmp", value_name = "FOLDER")]
    dir: PathBuf,
    /// Where the results go [default: target/perf/PROFILE]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Run nothing, and make the report again from the results that are there
    #[arg(long)]
    report_only: bool,
    /// Be one engine's process
    #[arg(long, hide = true)]
    worker: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// The whole program. A missed target is a result; only what could not be measured makes it fail.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let options = Options::parse_from(arguments);
    let result = if options.worker { tables::serve() } else { measure_and_report(&options) };
    result.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn measure_and_report(options: &Options) -> Result<()> {
    let root = Path::new(FOLDER).parent().expect("perf/ is in the repository");
    let out = root.join(options.out.clone().unwrap_or_else(|| Path::new("target/perf").join(&options.profile)));
    let results = if options.report_only {
        let path = out.join("results.json");
        serde_json::from_slice(&fs::read(&path).context(path.display())?).context(path.display())?
    } else {
        measure(options, &root.join(&options.dir), &out)?
    };
    save(&results, &out)?;
    println!("{}\nThe report is {}", report::summary(&results), out.join("report.html").display());
    match results.failures.len() {
        0 => Ok(()),
        count => Err(format!("{count} step(s) failed; the report lists them").into()),
    }
}

fn measure(options: &Options, dir: &Path, out: &Path) -> Result<Results> {
    let plan = Plan::load(Path::new(FOLDER), options)?;
    let (profile, cores) = (&plan.profile, first_cores(options.cores.into())?);
    // Cargo keeps benches and tests one folder below its binaries.
    let program = std::env::current_exe()?.with_file_name("../wearless");
    let program = program.canonicalize().context("build `wearless` with the harness's profile, as `make perf` does")?;
    fs::create_dir_all(out).context(out.display())?;
    let scratch = Scratch::claim(dir)?;
    let mut results = Results {
        began: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        seconds: 0.0,
        profile_name: options.profile.clone(),
        profile: profile.clone(),
        peers: plan.peers.clone(),
        machine: Machine::survey(dir, &cores)?,
        verdicts: Vec::new(),
        suites: Vec::new(),
        wear: None,
        failures: Vec::new(),
    };

    let wear_cost = plan.wear.as_ref().map_or(Cost::default(), |wear| wear.cost(profile));
    let total =
        plan.suites.iter().try_fold(wear_cost, |sum, suite| runner::cost(suite, profile).map(|cost| sum + cost));
    let progress = Progress::new(total?)?;
    let take_stock = |results: &mut Results| {
        results.verdicts = plan.targets.iter().map(|target| target.judge(&results.suites)).collect();
        results.failures = progress.failures.borrow().clone();
        results.seconds = progress.began.elapsed().as_secs_f64();
    };
    let runner = Runner { plan: &plan, program: &program, scratch: &scratch.files, cores: &cores, progress: &progress };
    for suite in &plan.suites {
        results.suites.push(runner.run(suite)?);
        // A long run that is cut short keeps what it has.
        take_stock(&mut results);
        save(&results, out)?;
    }
    results.wear = plan.wear.as_ref().map(|wear| wear.run(&program, &scratch.files, profile, &progress)).transpose()?;
    take_stock(&mut results);
    Ok(results)
}

fn save(results: &Results, out: &Path) -> Result<()> {
    fs::write(out.join("results.json"), serde_json::to_string(results)?).context(out.display())?;
    fs::write(out.join("report.html"), report::page(results)).context(out.display())
}

fn first_cores(count: usize) -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(count).collect();
    match cores.len() {
        found if found < count => Err(format!("this process may use only {found} core(s); lower --cores").into()),
        _ => Ok(cores),
    }
}

/// The engines' files. They go with this, or else when the next run begins.
struct Scratch {
    files: PathBuf,
    _lock: File,
}

impl Scratch {
    fn claim(dir: &Path) -> Result<Self> {
        let lock = File::open(dir).context(dir.display())?;
        let busy = |_| format!("another run is using {}; wait for it to end", dir.display());
        flock(&lock, FlockOperation::NonBlockingLockExclusive).map_err(busy)?;
        let files = dir.join("wearless-perf");
        let _ = fs::remove_dir_all(&files);
        fs::create_dir(&files).context(files.display())?;
        Ok(Self { files, _lock: lock })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.files);
    }
}
