//! The verbs of the `wearless` command.
//!
//! Standard output carries only a verb's result, which with `--json` is one object. Progress and logs go to standard
//! error. A verb fails by returning an error, which is printed here, once.

#[cfg(feature = "bench")]
mod bench;
mod check;
mod drive;
mod format;
mod kv;
mod manual;
mod notify;
mod objects;
mod output;
mod probe;
mod scrubber;
mod serve;
mod status;
mod stop;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::base::error::Result;
use crate::config::Config;

const GUIDE: &str = "docs/operations.md leads from a bare drive to a mounted file system, and docs/configuration.md has \
    every key of the config. The Debian package puts them in /usr/share/doc/wearless.";

#[derive(Parser)]
#[command(name = "wearless", version, about, after_long_help = GUIDE)]
struct CommandLine {
    #[command(subcommand)]
    verb: Verb,
    /// Log details too
    #[arg(long, short, global = true, display_order = 100)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Verb {
    /// Make an empty pool on the config's devices
    Format(format::Arguments),
    /// Open the pool and export its volumes and tables over NVMe/TCP, until SIGTERM or Ctrl-C
    Serve(ConfigFile),
    /// Show the running server's health, space, wear and latency
    Status(status::Arguments),
    /// Create, list, grow, snapshot, clone and delete volumes
    #[command(subcommand)]
    Volume(objects::VolumeVerb),
    /// Create, list and delete tables
    #[command(subcommand)]
    Table(objects::TableVerb),
    /// Read and write a running server's tables, from this machine or another
    Kv(kv::Arguments),
    /// Verify a stopped pool, or have a running one scrubbed
    Check(check::Arguments),
    /// List NVMe drives, bind them to VFIO, and check what the machine lacks
    Drive(drive::Arguments),
    /// Measure a conventional drive's cleaning unit, destroying all data on it
    Probe(probe::Arguments),
    /// Measure a workload on a scratch pool
    #[cfg(feature = "bench")]
    #[command(subcommand)]
    Bench(bench::Benchmark),
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Write a manual page for each command into a folder
    Manual { folder: PathBuf },
}

#[derive(Args)]
struct ConfigFile {
    /// The pool's TOML file
    #[arg(long = "config", short = 'c', value_name = "FILE")]
    path: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config> {
        Config::load(&self.path)
    }
}

/// Runs the verb that the process's arguments name.
pub fn run_command_line() -> ExitCode {
    let CommandLine { verb, verbose } = CommandLine::parse();
    output::start_log(verbose);
    let result = match verb {
        Verb::Format(arguments) => format::run(&arguments),
        Verb::Serve(file) => file.load().and_then(|config| serve::run(&config)),
        Verb::Status(arguments) => status::run(&arguments),
        Verb::Volume(verb) => objects::run_volume(verb),
        Verb::Table(verb) => objects::run_table(verb),
        Verb::Kv(arguments) => kv::run(arguments),
        Verb::Check(arguments) => check::run(&arguments),
        Verb::Drive(arguments) => drive::run(arguments),
        Verb::Completions { shell } => manual::print_completions(shell),
        Verb::Manual { folder } => manual::write_pages(&folder),
        Verb::Probe(arguments) => probe::run(&arguments),
        #[cfg(feature = "bench")]
        Verb::Bench(benchmark) => bench::run(benchmark),
    };
    result.map_or_else(output::fail, |()| ExitCode::SUCCESS)
}
