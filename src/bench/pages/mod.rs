//! Sends page ids, with no data, through the pool's own layout, placement, pacing and cleaning, onto the flash model.
//!
//! A run writes every page once, overwrites pages until the drive is at its steady state, and then measures; or it
//! replays a trace. A run's clock is the bytes that the drive has been sent, as if the drive were the bottleneck. So a
//! seed repeats a run exactly.

mod frozen;
mod options;
mod report;
mod rig;
mod shard;
mod source;
#[cfg(test)]
mod tests;

use frozen::Recognition;
pub use options::Options;
use report::{Reading, Report};
use rig::Rig;
use source::Foresight;

use super::ModelKind;
use super::trace::Trace;
use crate::base::error::{Error, Result};
use crate::base::options::Placement;
use crate::base::progress::Progress;
use crate::device::model::FlashOptions;
use crate::format::SLOT_BYTES;
use crate::pool::flash_options;

/// How many windows it takes to write the drive's size once. A window is about what a drive of a terabyte takes in a
/// second.
const WINDOWS_PER_DRIVE: u64 = 512;
/// The largest drive. The model and the map take about 64 bytes for each slot.
const LARGEST_SIZE: u64 = 1 << 40;
/// With `--garbage`, the share of the drive that pages and garbage take at most. The rest is for the pool's reserves.
const MOST_IN_USE: f64 = 0.8;

fn check(options: &Options) -> Result<(), &'static str> {
    if options.unit_guess != 1.0 && options.drive != ModelKind::Conventional {
        Err("only a conventional drive's unit must be guessed; leave out --unit-guess")
    } else if options.size > LARGEST_SIZE {
        Err("the drive may have at most 1TiB; lower --size")
    } else if options.foresight() == Foresight::Future && options.trace.is_none() {
        Err("only a trace has a future to know; add --trace")
    } else if options.cleaning.name == "exact" && options.foresight() != Foresight::Frequency {
        Err("--cleaning exact needs the frequencies; add --placement exact")
    } else {
        Ok(())
    }
}

pub fn run(options: Options) -> Result<Report> {
    let Some(trace) = options.trace.as_deref().map(Trace::load).transpose()? else { return measure(options, None) };
    let fill = options.garbage.map_or(options.fill, |garbage| (1.0 - garbage) * MOST_IN_USE);
    Trace::on_a_drive(trace.peak, fill, |size, fill| measure(Options { size, fill, ..options.clone() }, Some(&trace)))
}

fn measure(mut options: Options, trace: Option<&Trace>) -> Result<Report> {
    check(&options).map_err(|why| Error::Invalid(why.into()))?;
    let flash = flash_options(options.drive.into(), options.size, options.spare, options.unit);
    let flash = FlashOptions { out_of_step: (flash.unit as f64 * options.out_of_step) as u64, ..flash };
    (options.size, options.unit) = (flash.slots * SLOT_BYTES as u64, Some(flash.unit * SLOT_BYTES as u64));
    let mut rig = Rig::new(&options, flash, trace).map_err(|error| match trace {
        Some(trace) => Error::Invalid(format!("cannot make a drive for the trace's {} pages: {error}", trace.peak)),
        None => error,
    })?;
    while trace.is_none() && rig.progress() < 1.0 {
        rig.step()?;
    }

    let times = options.warm_up + options.measure;
    let unmeasured = if trace.is_some() { options.skip } else { options.warm_up / times };
    let (window_bytes, start) = (options.size / WINDOWS_PER_DRIVE, rig.written().total);
    let (mut readings, mut crashes) = (Vec::new(), 0);
    let progress = Progress::new("writing");
    for window in 0.. {
        while rig.wear().host_bytes < start + window * window_bytes && (trace.is_none() || rig.progress() < 1.0) {
            rig.step()?;
        }
        let done = if trace.is_some() { rig.progress() } else { window as f64 / (times * WINDOWS_PER_DRIVE as f64) };
        if done >= unmeasured {
            readings.push(Reading::of(&rig));
        }
        if done >= 1.0 {
            break;
        }
        while f64::from(crashes + 1) <= done * f64::from(options.crashes + 1) {
            rig.crash(window_bytes)?;
            crashes += 1;
        }
        progress.set(done);
    }
    if readings[0].written.user == rig.written().user {
        return Err(Error::Invalid("no page was written while measuring; lower --skip or raise --measure".into()));
    }
    let recognises = matches!(options.placement.value, Placement::SepBitFrozen | Placement::DacFrozen);
    let recognition = trace.filter(|_| recognises).map(|trace| Recognition::of(trace, options.skip, options.seed));
    Ok(Report::new(options, &rig, &readings, recognition))
}
