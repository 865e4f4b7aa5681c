//! The verbs of the `wearless` command.
//!
//! Standard output carries only a verb's result, which with `--json` is one object. Progress and logs go to standard
//! error. A verb fails by returning an error, which is printed here, once.

mod answers;
#[cfg(feature = "bench")]
mod bench;
mod check;
mod columns;
mod config_file;
mod drive;
mod examples;
mod format;
mod hosts;
mod identity;
mod kv;
mod manual;
mod notify;
mod objects;
mod output;
mod probe;
mod scrubber;
mod serve;
mod session;
mod status;
mod stop;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use config_file::ConfigFile;

const GUIDE: &str = "docs/operations.md leads from a bare drive to a mounted file system, and docs/configuration.md has \
    every key of the config. The Debian package puts them in /usr/share/doc/wearless.";

#[derive(Parser)]
#[command(name = "wearless", version, about, after_long_help = GUIDE)]
struct CommandLine {
    #[command(subcommand)]
    verb: Verb,
    /// The pool's TOML file, which may follow the verb too
    #[arg(long = "config", short = 'c', value_name = "FILE")]
    leading_config: Option<PathBuf>,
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
    /// Have the running server read its config anew, as SIGHUP does: hosts, keys, volumes and tables
    Reload(session::Common),
    /// Show the running server's health, space, wear and latency
    Status(status::Arguments),
    /// Create, list, grow, limit, rename, snapshot, clone and delete volumes
    #[command(subcommand)]
    Volume(objects::volume::Verb),
    /// Create, list, rename and delete tables
    #[command(subcommand)]
    Table(objects::table::Verb),
    /// List, admit and remove hosts, and change their keys
    #[command(subcommand)]
    Host(hosts::Verb),
    /// Read and write a running server's tables, from this machine or another
    Kv(kv::Arguments),
    /// Verify a stopped pool, or have a running one scrubbed
    Check(check::Arguments),
    /// Give a stopped pool and its volumes new ids, so that a copy can be served beside its original
    NewIdentity(identity::Arguments),
    /// List NVMe drives, bind them to VFIO, and check what the machine lacks
    Drive(drive::Arguments),
    /// Measure a conventional drive's cleaning unit, destroying all data on it
    Probe(probe::Arguments),
    /// Measure a workload on a scratch pool
    #[cfg(feature = "bench")]
    #[command(subcommand)]
    Bench(bench::Benchmark),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command into a folder
    Manual {
        /// The folder, which is created if need be
        folder: PathBuf,
    },
}

fn command() -> clap::Command {
    examples::add_to(CommandLine::command(), "")
}

/// Runs the verb that the process's arguments name.
pub fn run_command_line() -> ExitCode {
    let CommandLine { verb, leading_config, verbose } =
        CommandLine::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit());
    leading_config.into_iter().for_each(|path| _ = config_file::LEADING.set(path));
    output::start_log(verbose);
    let result = match verb {
        Verb::Format(arguments) => format::run(&arguments),
        Verb::Serve(file) => file.path().and_then(|path| serve::run(&path)),
        Verb::Reload(common) => serve::ask_to_reload(&common),
        Verb::Status(arguments) => status::run(&arguments),
        Verb::Volume(verb) => objects::volume::run(verb),
        Verb::Table(verb) => objects::table::run(verb),
        Verb::Host(verb) => hosts::run(verb),
        Verb::NewIdentity(arguments) => identity::run(&arguments),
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
