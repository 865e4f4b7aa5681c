//! `wearless probe`: measures a conventional drive's cleaning unit.

use std::fmt::{self, Display, Formatter};
use std::ops::ControlFlow;
use std::time::Instant;

use serde::Serialize;

use super::ConfigFile;
use super::output::{Output, confirm};
use super::stop::StopSignal;
use crate::admin;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::base::size::show_size;
use crate::config::{Config, DeviceConfig, DeviceKind};
use crate::format::SLOT_BYTES;
use crate::pool::{Needs, Runtime};
use crate::zones::probe::{self, Finding, Probe};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// Which [[device]] of the config, counted from 1, if it has several
    #[arg(long, value_name = "NUMBER")]
    device: Option<usize>,
    /// Destroy all data on the drive without asking
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Outcome<'a> {
    device: &'a str,
    flash_model: bool,
    cleaning_unit: Option<u64>,
    finding: String,
    trials: Vec<Trial>,
}

#[derive(Serialize)]
struct Trial {
    zone_size: u64,
    waf: Option<f64>,
    bytes_per_s: f64,
    slowdown: f64,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let config = arguments.config.load_named()?;
    let kind = choose(&config, arguments.device)?;
    // A model has no lock, so a server that answers is the only sign that the model is in use.
    if config.admin_socket.as_ref().is_some_and(|path| admin::check_server(path, &config).is_ok()) {
        return Err(Error::Setup("the pool is in use by a running server; stop that first".into()));
    }
    let flash_model = matches!(kind, DeviceKind::Model { .. });
    let runtime = Runtime::start(&Config { devices: vec![DeviceConfig::new(kind)], ..config }, Needs::default())?;
    let device = runtime.devices().next().expect("the runtime was given one device");
    let probe = Probe::new(&**device)?;
    if !arguments.yes {
        let pool = if runtime.holds_pool()? { ", which holds a Wearless pool" } else { "" };
        let bytes = show_size(probe.total_bytes());
        confirm(&format!("probing destroys all data on {}{pool}, and writes up to {bytes}", device.name()))?;
    }

    let probe::Report { finding, trials } = measure(&probe)?;
    let bytes = |slots: u64| slots * SLOT_BYTES as u64;
    let trial = |trial: probe::Trial| {
        let probe::Trial { zone_slots, waf, bytes_per_second, slowdown } = trial;
        Trial { zone_size: bytes(zone_slots), waf, bytes_per_s: bytes_per_second, slowdown }
    };
    let outcome = Outcome {
        device: device.name(),
        flash_model,
        cleaning_unit: if let Finding::Unit(slots) = finding { Some(bytes(slots)) } else { None },
        finding: finding.to_string(),
        trials: trials.into_iter().map(trial).collect(),
    };
    arguments.output.report(&outcome)?;
    let unknown = || Error::Setup(format!("{finding}; without `cleaning_unit`, `format` takes a safe guess"));
    outcome.cleaning_unit.map(drop).ok_or_else(unknown)
}

fn choose(config: &Config, number: Option<usize>) -> Result<DeviceKind> {
    let count = config.devices.len();
    let device = number.or((count == 1).then_some(1)).and_then(|number| config.devices.get(number.checked_sub(1)?));
    let unclear =
        || Error::Invalid(format!("the config has {count} device(s); choose with --device, from 1 to {count}"));
    Ok(device.ok_or_else(unclear)?.kind.clone())
}

fn measure(probe: &Probe) -> Result<probe::Report> {
    // Ending in order lets the drive be discarded and its controller shut down.
    let stop = StopSignal::catch()?;
    let (bar, began) = (Progress::new("probing"), Instant::now());
    probe.run(&|| began.elapsed(), &mut |progress| {
        bar.set(progress.written_bytes as f64 / progress.total_bytes as f64);
        if stop.has_come() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })
}

impl Display for Outcome<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let source = if self.flash_model { ", which is the flash model and no real drive" } else { "" };
        writeln!(out, "Trials on {}{source}:\n{:>10} {:>8} {:>12}", self.device, "zone", "WAF", "rewrite")?;
        for Trial { zone_size, waf, bytes_per_s, .. } in &self.trials {
            let waf = waf.map_or_else(|| "unknown".to_owned(), |waf| format!("{waf:.2}"));
            writeln!(out, "{:>10} {waf:>8} {:>10}/s", show_size(*zone_size), show_size(*bytes_per_s as u64))?;
        }
        let Some(unit) = self.cleaning_unit else { return Ok(()) };
        writeln!(out, "So {}. Add this to its [[device]] before `wearless format`:", self.finding)?;
        // A power of two is shown exactly.
        writeln!(out, "cleaning_unit = \"{}\"", show_size(unit))
    }
}
