//! `wearless check`.

use serde::Serialize;

use super::{ConfigFile, Output};
use crate::error::{Error, Result};
use crate::pool::{CheckOptions, CheckReport, Pool};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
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
    let report = Pool::check(&arguments.config.load()?, CheckOptions::default().cut_log(arguments.cut_log))?;
    let sound = report.is_sound();
    arguments.output.either(&Outcome { sound, report: &report }, &report)?;
    if sound { Ok(()) } else { Err(Error::damaged("the pool", "restore what the report names from a backup")) }
}
