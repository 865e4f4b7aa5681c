//! How evenly users are served, from their throughput in windows of equal length.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

/// The spread of the windows' throughput. Each figure is over the median window's throughput.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Smoothness {
    pub windows: usize,
    pub slowest: f64,
    /// The window that 5% are slower than, and the one that 5% are faster than.
    pub p5: f64,
    pub p95: f64,
}

impl Smoothness {
    /// The spread of these throughputs, or `None` if the median window served nobody.
    pub fn of(mut throughputs: Vec<f64>) -> Option<Self> {
        throughputs.sort_by(f64::total_cmp);
        let windows = throughputs.len();
        let median = *throughputs.get(windows / 2).filter(|&&median| median > 0.0)?;
        let at = |percent: usize| throughputs[windows * percent / 100] / median;
        Some(Self { windows, slowest: at(0), p5: at(5), p95: at(95) })
    }
}

impl Display for Smoothness {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { windows, slowest, p5, p95 } = self;
        write!(out, "9 in 10 of {windows} windows at {p5:.2} to {p95:.2} of the median; the slowest at {slowest:.2}")
    }
}
