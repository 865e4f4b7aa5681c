//! Workloads and their reports.
//!
//! A benchmark runs the product's own code on a scratch pool. It counts no bytes itself: they come from the engine's
//! counters and the drive's. A report repeats every parameter, and says when its figures are from the flash model.

pub mod progress;
mod resident;
pub mod ycsb;
mod zipf;

use std::ops::RangeInclusive;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Switch {
    On,
    Off,
}

/// A parser for a flag whose value must lie in `range`.
fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("write a number from {} to {}", range.start(), range.end()))
    }
}

/// Unknown, rather than infinite, when `under` is zero.
fn ratio(over: u64, under: u64) -> Option<f64> {
    (under > 0).then(|| over as f64 / under as f64)
}
