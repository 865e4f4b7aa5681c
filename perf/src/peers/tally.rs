//! One timed step: what is asked for, and what its clients count.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::plan::Work;

pub const PERCENTILES: [f64; 8] = [50.0, 75.0, 90.0, 95.0, 99.0, 99.5, 99.9, 99.99];
pub const P50: usize = 0;
pub const P99: usize = 4;
pub const P999: usize = 6;
/// A step's throughput is counted in this many equal parts.
pub const WINDOWS: usize = 15;

/// Bytes written, by what caused them.
pub type Causes = BTreeMap<String, u64>;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Step {
    pub work: Work,
    pub clients: usize,
    pub durable: bool,
    pub seconds: f64,
    /// Arrivals a second. Without it, each client starts an operation when its last has ended.
    pub rate: Option<f64>,
    pub seed: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub operations: u64,
    pub seconds: f64,
    /// Operations a second in each window.
    pub timeline: Vec<f64>,
    /// At each of [`PERCENTILES`].
    pub latency_us: Vec<f64>,
    /// Arrivals that still waited for a client at the end. Their waits are among the latencies.
    pub unserved: u64,
    /// At a fixed rate, the median time from an arrival to its start, which is the driver's own share of the latency.
    pub start_delay_us: Option<f64>,
    /// The share of its time in which a network client had nothing to do.
    pub client_idle: Option<f64>,
}

pub struct Tally {
    began: Instant,
    window: Duration,
    ended: Instant,
    windows: [u64; WINDOWS],
    operations: u64,
    unserved: u64,
    latencies: Histogram<u64>,
    start_delays: Histogram<u64>,
}

impl Tally {
    pub fn new(began: Instant, seconds: f64) -> Self {
        let histogram = || Histogram::new(2).expect("two digits are supported");
        Self {
            began,
            window: Duration::from_secs_f64(seconds / WINDOWS as f64),
            ended: began + Duration::from_secs_f64(seconds),
            windows: [0; WINDOWS],
            operations: 0,
            unserved: 0,
            latencies: histogram(),
            start_delays: histogram(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.operations == 0
    }

    pub fn started(&mut self, due: Instant, now: Instant) {
        record(&mut self.start_delays, now - due);
    }

    pub fn served(&mut self, due: Instant, now: Instant) {
        record(&mut self.latencies, now - due);
        self.operations += 1;
        self.ended = self.ended.max(now);
        let window = (now - self.began).as_nanos() as u64 / self.window.as_nanos() as u64;
        if let Some(count) = self.windows.get_mut(window as usize) {
            *count += 1;
        }
    }

    pub fn unserved(&mut self, due: Instant, now: Instant) {
        record(&mut self.latencies, now - due);
        self.unserved += 1;
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.windows.iter_mut().zip(other.windows).for_each(|(sum, count)| *sum += count);
        self.operations += other.operations;
        self.unserved += other.unserved;
        self.ended = self.ended.max(other.ended);
        self.latencies += other.latencies;
        self.start_delays += other.start_delays;
        self
    }

    pub fn outcome(&self) -> Outcome {
        let micros = |of: &Histogram<u64>, percentile| of.value_at_percentile(percentile) as f64 / 1000.0;
        Outcome {
            operations: self.operations,
            seconds: (self.ended - self.began).as_secs_f64(),
            timeline: self.windows.map(|count| (count as f64 / self.window.as_secs_f64()).round()).into(),
            latency_us: PERCENTILES.map(|percentile| micros(&self.latencies, percentile)).into(),
            unserved: self.unserved,
            start_delay_us: (!self.start_delays.is_empty()).then(|| micros(&self.start_delays, 50.0)),
            client_idle: None,
        }
    }
}

fn record(histogram: &mut Histogram<u64>, time: Duration) {
    histogram.record(time.as_nanos() as u64).expect("the histogram grows as needed");
}

impl Outcome {
    pub fn throughput(&self) -> f64 {
        self.operations as f64 / self.seconds
    }
}

pub fn causes_of(status: &wearless::Status) -> Causes {
    status.written.by_cause().map(|(cause, bytes)| (cause.into(), bytes)).into()
}
