//! `wearless check`: verifies a stopped pool, or has a running server scrub its pool.

use std::path::Path;
use std::time::Duration;

use serde::Serialize;

use super::ConfigFile;
use super::output::Output;
use crate::admin::{self, Request};
use crate::base::error::{Error, Result};
use crate::config::Config;
use crate::pool::{CheckOptions, CheckReport, Pool, Status};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// Have the running server scrub the pool, and wait for its report
    #[arg(long, conflicts_with = "cut_log")]
    live: bool,
    /// Make a pool with a damaged log usable again, losing every commit that follows the damage
    #[arg(long)]
    cut_log: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Outcome<'a> {
    sound: bool,
    #[serde(flatten)]
    report: &'a CheckReport,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let report = match arguments.live {
        true => scrub(&arguments.config.socket()?)?,
        false => check(&arguments.config.load()?, arguments.cut_log)?,
    };
    let sound = report.is_sound();
    arguments.output.either(&Outcome { sound, report: &report }, &report)?;
    if sound { Ok(()) } else { Err(Error::damaged("the pool", "restore what the report names from a backup")) }
}

fn check(config: &Config, cut_log: bool) -> Result<CheckReport> {
    let is_served = || config.admin_socket.as_ref().is_some_and(|socket| admin::check_server(socket, config).is_ok());
    Pool::check(config, CheckOptions::default().cut_log(cut_log)).map_err(|error| match error {
        Error::Setup(why) if why.contains("in use by") || is_served() => {
            Error::Setup(format!("{why}, or have the running server check its pool with `wearless check --live`"))
        }
        error => error,
    })
}

/// The report of the next scrub that the server finishes.
fn scrub(socket: &Path) -> Result<CheckReport> {
    let before = admin::ask::<Status>(socket, &Request::Status)?.scrubs;
    admin::ask::<()>(socket, &Request::Scrub)?;
    loop {
        let status: Status = admin::ask(socket, &Request::Status)?;
        if let Some(why) = status.failure {
            return Err(Error::Setup(format!("the pool has stopped: {why}; mend that, and restart the server")));
        }
        if status.scrubs > before {
            return status.last_scrub.ok_or_else(|| Error::Setup("the scrub failed; the server's log says why".into()));
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}
