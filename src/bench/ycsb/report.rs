//! What a run found. Every count of bytes is the difference between two readings of the pool's status.

use std::fmt::{self, Display, Formatter};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::clients::Tally;
use super::options::Options;
use super::scratch::Reading;
use crate::base::size::show_size;
use crate::bench::cost::{Cost, known};
use crate::bench::flags;
use crate::pool::Layout;

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    #[serde(flatten)]
    setting: Setting,
    #[serde(flatten)]
    memory: Memory,

    measured_seconds: f64,
    ops_per_s: f64,
    values_verified: u64,
    p50_us: Option<f64>,
    p99_us: Option<f64>,
    p999_us: Option<f64>,
    max_us: Option<f64>,
    read_p99_us: Option<f64>,
    write_p99_us: Option<f64>,

    #[serde(flatten)]
    cost: Cost,
    leaf_fill: Option<f64>,
}

/// The pool and the table as they turned out.
#[derive(Debug, Serialize)]
pub struct Setting {
    pub device: &'static str,
    pub drive_bytes: u64,
    pub layout: Layout,
    pub value_noise: f64,
    /// The bytes of the table's pages. This field and the next two are from the end of the load.
    pub table_bytes: u64,
    pub measured_fill: f64,
    pub leaf_compression: f64,
    pub warm_up_drive_writes: f64,
    pub steady_state: bool,
}

#[derive(Debug, Serialize)]
pub struct Memory {
    pub memory_bytes: u64,
    pub fixed_memory_bytes: u64,
    /// The most that the flash model holds, as it keeps its data in this process.
    pub model_memory_bytes: u64,
    pub peak_resident_bytes: Option<u64>,
}

impl Report {
    pub fn new(
        options: Options,
        setting: Setting,
        memory: Memory,
        tally: &Tally,
        then: &Reading,
        now: &Reading,
    ) -> Self {
        let all = tally.reads.clone() + &tally.writes;
        let micros = |of: &Histogram<u64>, rank| (!of.is_empty()).then(|| of.value_at_quantile(rank) as f64 / 1000.0);
        Self {
            options,
            setting,
            memory,
            measured_seconds: tally.elapsed.as_secs_f64(),
            ops_per_s: all.len() as f64 / tally.elapsed.as_secs_f64(),
            values_verified: tally.verified,
            p50_us: micros(&all, 0.5),
            p99_us: micros(&all, 0.99),
            p999_us: micros(&all, 0.999),
            max_us: micros(&all, 1.0),
            read_p99_us: micros(&tally.reads, 0.99),
            write_p99_us: micros(&tally.writes, 0.99),
            cost: Cost::new(all.len(), then, now),
            leaf_fill: now.status.cache.leaf_fill,
        }
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { setting, memory, .. } = self;
        writeln!(out, "run         bench ycsb {}", flags(&self.options))?;
        writeln!(out, "device      {} on {}", show_size(setting.drive_bytes), self.options.drive.caveat())?;
        let [capacity, log] = [setting.layout.capacity, setting.layout.log_size].map(show_size);
        writeln!(out, "pool        holds {capacity} after compression, with {log} of log for each shard")?;
        let (table, leaf_fill) = (show_size(setting.table_bytes), known(self.leaf_fill, 2));
        let Setting { measured_fill, leaf_compression, warm_up_drive_writes, .. } = setting;
        writeln!(
            out,
            "table       {table} of pages, fill {measured_fill:.2}; leaves {leaf_fill} full, compressed to \
             {leaf_compression:.3}"
        )?;
        let state = if setting.steady_state { "steady state" } else { "NOT at steady state" };
        writeln!(out, "warm-up     the drive was written {warm_up_drive_writes:.1} times: {state}")?;

        let Self { ops_per_s, measured_seconds, values_verified, .. } = self;
        writeln!(
            out,
            "throughput  {ops_per_s:.0} ops/s over {measured_seconds:.1} s; {values_verified} values read and verified"
        )?;
        let [p50, p99, p999, max] = [self.p50_us, self.p99_us, self.p999_us, self.max_us].map(|us| known(us, 0));
        writeln!(out, "latency     p50 {p50}, p99 {p99}, p99.9 {p999}, max {max} microseconds")?;
        write!(out, "{}", self.cost)?;

        let peak = memory.peak_resident_bytes.map_or_else(|| "unknown".to_owned(), show_size);
        let [cache, fixed] = [memory.memory_bytes, memory.fixed_memory_bytes].map(show_size);
        write!(out, "memory      peak {peak}, for `memory` {cache} and a fixed share of {fixed}")?;
        if memory.model_memory_bytes > 0 {
            write!(out, ", with up to {} in the model", show_size(memory.model_memory_bytes))?;
        }
        Ok(())
    }
}
