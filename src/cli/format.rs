//! `wearless format`: makes an empty pool on the config's devices.

use serde::Serialize;

use super::ConfigFile;
use super::output::Output;
use crate::base::error::Result;
use crate::pool::{FormatOptions, Layout, Needs, Pool, Runtime};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// Destroy whatever the devices hold
    #[arg(long)]
    force: bool,
    /// Succeed, and change nothing, if the devices already hold a pool
    #[arg(long, conflicts_with = "force")]
    if_missing: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Outcome<'a> {
    formatted: bool,
    #[serde(flatten)]
    layout: Option<&'a Layout>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let config = if arguments.force { arguments.config.load_named() } else { arguments.config.load() }?;
    let runtime = Runtime::start(&config, Needs { create: true, overwrite: arguments.force, ..Needs::default() })?;
    if arguments.if_missing && runtime.holds_pool()? {
        return arguments.output.either(&Outcome { formatted: false, layout: None }, "the pool is already formatted");
    }
    let layout = Pool::format_on(&runtime, &config, FormatOptions::default().force(arguments.force))?;
    arguments.output.either(&Outcome { formatted: true, layout: Some(&layout) }, &layout)
}
