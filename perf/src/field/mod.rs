//! The field measurements: times, rates and resident memory of a file pool, which tests cannot judge.
//!
//! Each measurement runs in a worker, a process of its own with an empty folder, so none inherits another's threads or
//! memory. The files in `figures/` state their settings for the docs.

mod hosts;
mod idle;
mod recovery;
mod server;
mod snapshots;
mod volume;
mod worker;

use std::fs;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use wearless::Config;
pub use worker::serve;
use worker::{Job, Worker};

use crate::Result;
use crate::host::progress::Cost;
use crate::plan::{Bound, Measurement};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const SMALLEST_POOL: u64 = 32 * MIB;
/// A first guess at a measurement of full size.
const SECONDS: f64 = 60.0;

#[derive(Serialize, Deserialize)]
pub struct FieldResults {
    pub name: Measurement,
    pub figures: Vec<Figure>,
}

#[derive(Serialize, Deserialize)]
pub struct Figure {
    /// The name by which a table of the docs finds the figure.
    pub key: String,
    pub what: String,
    /// Absent for a ratio over zero, which a very short run can give.
    pub value: Option<f64>,
    pub target: Option<Bound>,
}

/// A measurement's sizes, counts and times, over its full ones.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Scale(f64);

pub fn cost(scale: Option<f64>) -> Cost {
    Cost::guessed(SECONDS * scale.unwrap_or(1.0))
}

/// Without a scale, the measurement has its full size.
pub fn measure(name: Measurement, scale: Option<f64>, program: &Path, scratch: &Path) -> Result<FieldResults> {
    let folder = scratch.join(name.to_string());
    let job = Job::Measure { name, scale: Scale(scale.unwrap_or(1.0)), program: program.into() };
    let figures = Worker::start(&job, &folder).and_then(Worker::finish);
    fs::remove_dir_all(&folder)?;
    Ok(FieldResults { name, figures: figures? })
}

/// The worker's side of [`measure`].
fn figures(name: Measurement, scale: Scale, program: &Path) -> Result<Vec<Figure>> {
    match name {
        Measurement::Recovery => recovery::measure(scale),
        Measurement::Smoothness => volume::smoothness(scale),
        Measurement::FirstWrites => volume::first_writes(scale),
        Measurement::Trim => volume::trim_beside_a_reader(scale),
        Measurement::Snapshots => snapshots::measure(scale),
        Measurement::Idle => idle::measure(scale, program),
        Measurement::Hosts => hosts::measure(scale, program),
    }
}

impl Figure {
    fn new(key: &str, what: &str, value: f64) -> Self {
        Self { key: key.into(), what: what.into(), value: value.is_finite().then_some(value), target: None }
    }

    fn with_target(self, target: Bound) -> Self {
        Self { target: Some(target), ..self }
    }
}

impl Scale {
    /// At least 1.
    fn count(self, full: u64) -> u64 {
        ((full as f64 * self.0) as u64).max(1)
    }

    /// In whole mebibytes.
    fn bytes(self, full: u64) -> u64 {
        self.count(full / MIB) * MIB
    }

    fn seconds(self, full: f64) -> Duration {
        Duration::from_secs_f64(full * self.0)
    }
}

/// A pool in the current folder. Its two shards are on one core, which leaves another to the client.
fn config(size: u64) -> Config {
    let mut config = Config::file_pool("pool.img", size.max(SMALLEST_POOL));
    config.shards = Some(2);
    config
}

fn noise(rng: &mut Rng, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    rng.fill(&mut bytes);
    bytes
}

/// The upper of the middle two, if the count is even. There must be a figure.
fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.into_iter().collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
