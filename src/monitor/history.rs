//! The last hour of a server's figures, for its page.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::latency::Reading;
use super::{Monitor, Report, Traffic};
use crate::pool::WriteStatus;

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
const KEPT: Duration = Duration::from_secs(3600);

/// The figures of one interval. Rates are bytes a second.
#[derive(Clone, Debug)]
pub struct Sample {
    /// When the interval ended.
    pub at: Instant,
    pub fullness: f64,
    /// The rates at which hosts have read and written.
    pub throughput: [f64; 2],
    /// The 99th percentiles of reads and of changes, in seconds, if there were any.
    pub latency: [Option<f64>; 2],
    /// The rates of writing to devices, in the order of [`WriteStatus::by_cause`].
    pub written: [f64; 6],
    /// The projected life of the device that has the least left.
    pub seconds_left: Option<f64>,
}

/// The totals at one moment. Taking them asks no shard and no drive.
struct Totals {
    at: Instant,
    traffic: Traffic,
    latency: [Reading; 2],
    written: WriteStatus,
}

impl Totals {
    fn of(monitor: &Monitor) -> Self {
        let histograms = |kind| {
            let all = monitor.meters.iter().flat_map(|meter| meter.latency.iter().zip(super::Operation::ALL));
            Reading::of(all.filter(|(_, operation)| operation.side() == Some(kind)).map(|(histogram, _)| histogram))
        };
        let (traffic, written) = (monitor.all_traffic(), monitor.pool.written());
        Self { at: Instant::now(), traffic, latency: [0, 1].map(histograms), written }
    }
}

pub struct History {
    last: Totals,
    pub samples: VecDeque<Sample>,
}

impl History {
    pub fn new(monitor: &Monitor) -> Self {
        Self { last: Totals::of(monitor), samples: VecDeque::new() }
    }

    /// Adds a sample if one is due. `report` is the last that was made.
    pub fn advance(&mut self, monitor: &Monitor, report: &Report) {
        if self.last.at.elapsed() < SAMPLE_INTERVAL {
            return;
        }
        let then = std::mem::replace(&mut self.last, Totals::of(monitor));
        let now = &self.last;
        let rate = |bytes: u64| bytes as f64 / (now.at - then.at).as_secs_f64();
        let moved = |count: fn(&Traffic) -> u64| rate(count(&now.traffic) - count(&then.traffic));
        let p99 = |side: usize| Some(now.latency[side].latency(&then.latency[side]).recent?.p99_us as f64 / 1e6);
        self.samples.push_back(Sample {
            at: now.at,
            fullness: monitor.pool.fullness(),
            throughput: [moved(|traffic| traffic.bytes_read), moved(|traffic| traffic.bytes_written)],
            latency: [0, 1].map(p99),
            written: now.written.since(&then.written).by_cause().map(|(_, bytes)| rate(bytes)),
            seconds_left: report.life.iter().filter_map(|life| life.seconds_left).reduce(f64::min),
        });
        while self.samples.front().is_some_and(|oldest| now.at - oldest.at > KEPT) {
            self.samples.pop_front();
        }
    }
}
