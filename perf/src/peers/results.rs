//! What a suite has measured, and the figures that follow from its rounds.

use serde::{Deserialize, Serialize};

use super::tally::{Causes, Outcome, P99};
use crate::plan::Metric;

#[derive(Serialize, Deserialize)]
pub struct SuiteResults {
    pub title: String,
    pub about: String,
    pub contenders: Vec<Preparation>,
    pub experiments: Vec<ExperimentResults>,
}

/// How a contender came to its first experiment.
#[derive(Serialize, Deserialize)]
pub struct Preparation {
    pub name: String,
    pub data_bytes: u64,
    pub memory_bytes: u64,
    pub load_seconds: f64,
    pub footprint_bytes: u64,
    /// How many times it wrote its own size before measuring. Absent where no experiment writes.
    pub ageing: Option<f64>,
    pub is_steady: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ExperimentResults {
    pub name: String,
    pub title: String,
    /// Arrivals a second, if they were fixed.
    pub rate: Option<f64>,
    pub entries: Vec<Entry>,
}

/// One contender in one experiment.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    pub clients: usize,
    /// Each number of clients that was tried, with its throughput, or at a fixed rate its p99.
    pub sweep: Vec<(usize, f64)>,
    pub rounds: Vec<Round>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Round {
    #[serde(flatten)]
    pub outcome: Outcome,
    /// By the kernel's count, as are the CPU time and the memory.
    pub written_bytes: u64,
    pub cpu_seconds: f64,
    pub peak_resident_bytes: u64,
    /// By the engine's own count.
    pub causes: Causes,
}

/// A median, with the least and the most of the rounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub middle: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    /// There must be a value.
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self { middle: values[last / 2].midpoint(values[last.div_ceil(2)]), least: values[0], most: values[last] }
    }
}

impl Round {
    pub fn figure(&self, metric: Metric) -> f64 {
        match metric {
            Metric::Throughput => self.outcome.throughput(),
            Metric::Time => 1e6 / self.outcome.throughput(),
            Metric::Bytes => self.written_bytes as f64 / self.outcome.operations.max(1) as f64,
            Metric::P99 => self.outcome.latency_us[P99],
        }
    }
}

impl Entry {
    /// Bytes come in bursts, which a median would drop, so theirs is the mean over all rounds.
    pub fn figure(&self, metric: Metric) -> Spread {
        let spread = self.spread(|round| round.figure(metric));
        match metric {
            Metric::Bytes => Spread { middle: self.per_operation(|round| round.written_bytes as f64), ..spread },
            _ => spread,
        }
    }

    pub fn spread(&self, figure: impl Fn(&Round) -> f64) -> Spread {
        Spread::of(self.rounds.iter().map(figure))
    }

    pub fn per_operation(&self, amount: impl Fn(&Round) -> f64) -> f64 {
        let operations: u64 = self.rounds.iter().map(|round| round.outcome.operations).sum();
        self.rounds.iter().map(amount).sum::<f64>() / operations.max(1) as f64
    }
}
