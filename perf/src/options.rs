//! The harness's flags.

use std::path::PathBuf;

use clap::{Parser, value_parser};

/// Runs the experiments in perf/, and writes results.json and report.html. Relative paths start at the repository.
#[derive(Parser)]
#[command(name = "perf")]
pub struct Options {
    /// One of those in perf/profiles.toml [default: quick]
    #[arg(long)]
    pub profile: Option<String>,
    /// Run only these experiments; `wear` and `commits` are the runs on the flash model, and `field` the field measurements
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    pub only: Vec<String>,
    /// Run only these contenders
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    pub engines: Vec<String>,
    /// How many cores every engine gets
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u16).range(1..))]
    pub cores: u16,
    /// In place of the profile's
    #[arg(long, value_parser = value_parser!(u64).range(1000..=1 << 36))]
    pub records: Option<u64>,
    /// In place of the profile's
    #[arg(long)]
    pub rounds: Option<u16>,
    /// In place of the profile's
    #[arg(long)]
    pub seconds: Option<f64>,
    /// On the file system to be measured. The engines' files go in a folder of their own there
    #[arg(long, default_value = "/var/tmp", value_name = "FOLDER")]
    pub dir: PathBuf,
    /// Where the results go [default: target/perf/PROFILE, or target/perf/figures]
    #[arg(long, value_name = "FOLDER")]
    pub out: Option<PathBuf>,
    /// Run nothing, and make the report again from the results that are there
    #[arg(long)]
    pub report_only: bool,
    /// Run the experiments in perf/figures/ instead, and rewrite their tables in the docs. --only names tables or pages
    #[arg(long, conflicts_with_all = ["engines", "cores", "records", "rounds", "seconds", "report_only"])]
    pub figures: bool,
    /// A copy of docs/ to rewrite instead. Only there may --profile change the size of the experiments
    #[arg(long, value_name = "FOLDER", requires = "figures")]
    pub docs: Option<PathBuf>,
    /// Be one engine's process
    #[arg(long, hide = true)]
    pub worker: bool,
    /// As a worker, do this part of a field measurement instead
    #[arg(long, hide = true, requires = "worker")]
    pub job: Option<String>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    pub bench: bool,
}

impl Options {
    pub fn profile_name(&self) -> &str {
        self.profile.as_deref().unwrap_or("quick")
    }
}
