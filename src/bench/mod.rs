//! Workloads and their reports.
//!
//! A benchmark runs the product's own code on a scratch pool. It counts no bytes itself: they come from the engine's
//! counters and the drive's. A report repeats every parameter, and says when its figures are from the flash model.

pub mod compaction;
mod cost;
pub mod generator;
mod in_place;
pub mod large;
pub mod memory;
pub mod pages;
mod policies;
pub mod replay;
mod resident;
mod skew;
mod smoothness;
pub mod tpcc;
mod trace;
mod untimed;
pub mod volume;
pub mod ycsb;
mod zipf;

use std::ops::RangeInclusive;

use serde::Serialize;

use crate::base::error::{Error, Result};
use crate::base::options::Nowa;
use crate::base::size::show_size;
use crate::config::ModelDrive;
use crate::device::model::{Flash, FlashOptions};
use crate::format::SLOT_BYTES;
use crate::pool::flash_options;

/// What `--drive` takes where only the flash model will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ModelKind {
    Conventional,
    Zns,
    Fdp,
}

impl From<ModelKind> for ModelDrive {
    fn from(drive: ModelKind) -> Self {
        match drive {
            ModelKind::Conventional => Self::Conventional,
            ModelKind::Zns => Self::Zns,
            ModelKind::Fdp => Self::Fdp,
        }
    }
}

impl ModelKind {
    /// The drive that a host would write to by itself, in place of a pool's. A ZNS drive takes no random writes, so a
    /// conventional one of its size stands in for it.
    fn bare(self, of_pool: FlashOptions, spare: f64) -> Result<Flash> {
        let conventional = flash_options(ModelDrive::Conventional, of_pool.slots * SLOT_BYTES as u64, spare, None);
        Flash::new(if self == Self::Zns { FlashOptions { slots: of_pool.slots, ..conventional } } else { of_pool })
    }
}

/// What `--nowa` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Shaping {
    /// As a pool does by default
    On,
    Off,
    /// Zones that were written together are cleaned together
    Groups,
    /// As `groups`, with users and cleaning taking turns at filling a group
    Bursts,
}

impl From<Shaping> for Nowa {
    fn from(shaping: Shaping) -> Self {
        match shaping {
            Shaping::On => Self::default(),
            Shaping::Off => Self::Off,
            Shaping::Groups => Self::Groups,
            Shaping::Bursts => Self::Bursts,
        }
    }
}

/// What `--hold` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum PutBuffering {
    /// As a pool does by default
    On,
    /// Each put reads and changes its leaf, as in the papers
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Log {
    /// On the data drive
    Shared,
    /// On a second drive of the same kind
    Separate,
}

/// The flags that repeat a run with these options.
fn flags(options: &impl Serialize) -> String {
    let options = serde_json::to_value(options).expect("options are plain data");
    let given = options.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let flag = |(name, value): (&String, &serde_json::Value)| {
        format!("--{} {}", name.replace('_', "-"), value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    };
    given.map(flag).collect::<Vec<_>>().join(" ")
}

/// A parser for a flag whose value must lie in `range`.
fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("write a number from {} to {}", range.start(), range.end()))
    }
}

/// Refuses a run that needs more memory than the machine has available.
fn expect_memory(needed: u64, remedy: &str) -> Result<()> {
    crate::base::memory::available_below(needed).map_or(Ok(()), |available| {
        let [needed, available] = [needed, available].map(show_size);
        Err(Error::Invalid(format!("the run needs {needed} of memory, and {available} are available; {remedy}")))
    })
}

/// `over` divided by `under`. The ratio is unknown, rather than infinite, when `under` is zero.
fn ratio(over: u64, under: u64) -> Option<f64> {
    (under > 0).then(|| over as f64 / under as f64)
}
