//! Page ids only, through the pool's own layout, placement, pacing and cleaning, onto the flash model.
//!
//! A run writes every page once, overwrites pages until the drive is at its steady state, and then measures. Its clock
//! is the bytes that the drive has been sent, as if the drive were the bottleneck. So a seed repeats a run exactly.

mod options;
mod report;
mod rig;
mod shard;
mod skew;
#[cfg(test)]
mod tests;

use options::Drive;
pub use options::Options;
use report::{Reading, Report};
use rig::Rig;

use super::progress::Progress;
use crate::device::model::FlashOptions;
use crate::error::{Error, Result};
use crate::format::SLOT_BYTES;
use crate::pool::flash_options;

/// A window is this part of the drive: about what a drive of a terabyte takes in a second.
const WINDOWS_PER_DRIVE: u64 = 512;
/// The model and the map take about 24 bytes for each slot.
const LARGEST_SIZE: u64 = 1 << 40;

pub fn run(mut options: Options) -> Result<Report> {
    if options.unit_guess != 1.0 && options.drive != Drive::Conventional {
        return Err(Error::Invalid("only a conventional drive's unit must be guessed; leave out --unit-guess".into()));
    }
    if options.size > LARGEST_SIZE {
        return Err(Error::Invalid("the drive may have at most 1TiB; lower --size".into()));
    }
    let flash = flash_options(options.drive.into(), options.size, options.spare, options.unit);
    let flash = FlashOptions { out_of_step: (flash.unit as f64 * options.out_of_step) as u64, ..flash };
    (options.size, options.unit) = (flash.slots * SLOT_BYTES as u64, Some(flash.unit * SLOT_BYTES as u64));
    let mut rig = Rig::new(&options, flash)?;
    while !rig.is_loaded() {
        rig.step()?;
    }

    let windows = |times: f64| (times * WINDOWS_PER_DRIVE as f64) as u64;
    let (unmeasured, all) = (windows(options.warm_up), windows(options.warm_up + options.measure));
    let (window_bytes, start) = (options.size / WINDOWS_PER_DRIVE, rig.written().total);
    let (mut readings, mut crashes) = (Vec::new(), 0);
    let progress = Progress::new("writing");
    for window in 0..=all {
        while rig.wear().host_bytes < start + window * window_bytes {
            rig.step()?;
        }
        if window >= unmeasured {
            readings.push(Reading { written: rig.written(), wear: rig.wear() });
        }
        while crashes < options.crashes && u64::from(crashes + 1) * all <= window * u64::from(options.crashes + 1) {
            rig.crash(window_bytes)?;
            crashes += 1;
        }
        progress.set(window as f64 / all as f64);
    }
    Ok(Report::new(options, &rig, &readings))
}
