//! The one runner of experiments. `docs/performance.md` has the method, and how to add a table to the docs.
//!
//! Each layer uses only those before it:
//!
//! 1. `options` and `plan`: the flags, and the experiments as the files in `perf/` declare them.
//! 2. `host`: the machine, child processes, scratch files and the progress bar.
//! 3. The three kinds of measurement. `peers` gives turns to Wearless, RocksDB, WiredTiger and SPDK's own target. `model`
//!    runs `wearless bench` on the flash model. `field` times recovery, trims, snapshots and the like on a file.
//! 4. `results` holds what a plan has measured, and `report` shows the results as HTML and on the terminal.
//! 5. `session` runs a plan.
//! 6. `docs` runs the experiments behind the docs' tables of figures, and rewrites those tables.

mod docs;
mod field;
mod host;
mod model;
mod options;
mod peers;
mod plan;
mod report;
mod results;
mod session;

use std::ffi::OsString;
use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use crate::options::Options;
use crate::plan::Plan;
use crate::session::Session;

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

/// The whole program. A missed target is a result; only what could not be measured makes it fail.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let options = Options::parse_from(arguments);
    let result = match &options.job {
        Some(job) => field::serve(job),
        None if options.worker => peers::tables::serve(),
        None if options.figures => docs::rewrite(&options),
        None => measure_and_report(&options),
    };
    result.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn measure_and_report(options: &Options) -> Result<()> {
    let out =
        in_repository(options.out.clone().unwrap_or_else(|| Path::new("target/perf").join(options.profile_name())));
    let results = if options.report_only {
        let path = out.join("results.json");
        serde_json::from_slice(&fs::read(&path).context(path.display())?).context(path.display())?
    } else {
        let plan = Plan::load(Path::new(FOLDER), options)?;
        Session::open(&in_repository(&options.dir), session::cost(&plan)?)?.measure(&plan, &out)?
    };
    session::save(&results, &out)?;
    println!("{}\nThe report is {}", report::summary(&results), out.join("report.html").display());
    match results.failures.len() {
        0 => Ok(()),
        count => Err(format!("{count} step(s) failed; the report lists them").into()),
    }
}

/// A relative path starts at the repository.
fn in_repository(path: impl AsRef<Path>) -> PathBuf {
    Path::new(FOLDER).parent().expect("perf/ is in the repository").join(path)
}
