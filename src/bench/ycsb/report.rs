//! What a run found. Every count of bytes is the difference between two readings of the pool's status.

use std::fmt::{self, Display, Formatter};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::clients::Tally;
use super::options::{Drive, Options};
use super::scratch::Reading;
use crate::bench::{flags, ratio};
use crate::config::show_size;
use crate::pool::{DeviceStatus, Layout, Status, WriteStatus};

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    #[serde(flatten)]
    setting: Setting,
    #[serde(flatten)]
    memory: Memory,

    operations: u64,
    measured_seconds: f64,
    ops_per_s: f64,
    values_verified: u64,
    p50_us: Option<f64>,
    p99_us: Option<f64>,
    p999_us: Option<f64>,
    max_us: Option<f64>,
    read_p99_us: Option<f64>,
    write_p99_us: Option<f64>,

    /// To all drives, the log's included.
    written: WriteStatus,
    /// The part of that total that the baseline sent to its doublewrite buffer.
    doublewrite_bytes: u64,
    host_bytes_per_op: Option<f64>,
    flash_bytes_per_op: Option<f64>,
    db_waf: Option<f64>,
    /// Of the data drive.
    ssd_waf: Option<f64>,
    total_waf: Option<f64>,

    /// The pages written, by their size after compression, in equal steps up to a slot.
    page_sizes: Vec<u64>,
    leaf_fill: Option<f64>,
    cache_hit_ratio: Option<f64>,
}

/// The pool and the table as they turned out.
#[derive(Debug, Serialize)]
pub struct Setting {
    pub device: &'static str,
    pub drive_bytes: u64,
    pub layout: Layout,
    pub value_noise: f64,
    /// These three are from the end of the load.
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
        let doublewrite_bytes = now.doublewrite_bytes - then.doublewrite_bytes;
        let (then, now) = (&then.status, &now.status);
        let gain = |figure: fn(&Status) -> u64| figure(now) - figure(then);
        let told = |device: usize, figure: fn(&DeviceStatus) -> Option<u64>| {
            Some(figure(&now.devices[device])? - figure(&then.devices[device])?)
        };
        let written = now.written.since(&then.written);
        let flash: Option<u64> = (0..now.devices.len()).map(|index| told(index, |device| device.flash_bytes)).sum();
        let db_waf = ratio(written.total - written.log, gain(|status| status.page_bytes));
        let on_data_drive = told(0, |device| device.flash_bytes).zip(told(0, |device| device.host_bytes));
        let ssd_waf = on_data_drive.and_then(|(flash, host)| ratio(flash, host));
        let (hits, misses) = (gain(|status| status.cache.hits), gain(|status| status.cache.misses));

        let all = tally.reads.clone() + &tally.writes;
        let micros = |of: &Histogram<u64>, rank| (!of.is_empty()).then(|| of.value_at_quantile(rank) as f64 / 1000.0);
        Self {
            options,
            setting,
            memory,
            operations: all.len(),
            measured_seconds: tally.elapsed.as_secs_f64(),
            ops_per_s: all.len() as f64 / tally.elapsed.as_secs_f64(),
            values_verified: tally.verified,
            p50_us: micros(&all, 0.5),
            p99_us: micros(&all, 0.99),
            p999_us: micros(&all, 0.999),
            max_us: micros(&all, 1.0),
            read_p99_us: micros(&tally.reads, 0.99),
            write_p99_us: micros(&tally.writes, 0.99),
            written,
            doublewrite_bytes,
            host_bytes_per_op: ratio(written.total, all.len()),
            flash_bytes_per_op: flash.and_then(|flash| ratio(flash, all.len())),
            db_waf,
            ssd_waf,
            total_waf: db_waf.zip(ssd_waf).map(|(db, ssd)| db * ssd),
            page_sizes: now.page_sizes.iter().zip(&then.page_sizes).map(|(now, then)| now - then).collect(),
            leaf_fill: now.cache.leaf_fill,
            cache_hit_ratio: ratio(hits, hits + misses),
        }
    }

    fn spread(&self) -> String {
        let (pages, steps) = (self.page_sizes.iter().sum(), self.page_sizes.len());
        let shares = (1..).zip(&self.page_sizes).filter_map(|(step, &count)| Some((step, ratio(count, pages)?)));
        let show = |(step, share): (usize, f64)| format!("{:.0}% up to {}B", 100.0 * share, step * 4096 / steps);
        let parts: Vec<_> = shares.filter(|(_, share)| *share >= 0.005).map(show).collect();
        if parts.is_empty() { "none written".to_owned() } else { parts.join(", ") }
    }
}

fn known(figure: Option<f64>, decimals: usize) -> String {
    figure.map_or_else(|| "unknown".to_owned(), |figure| format!("{figure:.decimals$}"))
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { setting, memory, written, operations, .. } = self;
        writeln!(out, "run         bench ycsb {}", flags(&self.options))?;
        let source = match self.options.drive {
            Drive::File => "a file, which does not tell what its flash does",
            _ => "the flash model: wear is simulated, and speed is not a drive's",
        };
        writeln!(out, "device      {} on {source}", show_size(setting.drive_bytes))?;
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
        let [host, flash] = [self.host_bytes_per_op, self.flash_bytes_per_op].map(|bytes| known(bytes, 0));
        writeln!(out, "bytes/op    host {host}, flash {flash}")?;
        let doublewrite = Some(("doublewrite", self.doublewrite_bytes)).filter(|(_, bytes)| *bytes > 0);
        let causes = written.by_cause().into_iter().chain(doublewrite);
        let causes: Vec<_> =
            causes.map(|(cause, bytes)| format!("{cause} {}", known(ratio(bytes, *operations), 0))).collect();
        writeln!(out, "by cause    {}", causes.join(", "))?;
        let [db, ssd, total] = [self.db_waf, self.ssd_waf, self.total_waf].map(|waf| known(waf, 3));
        writeln!(out, "WAF         DB {db}, SSD {ssd}, total {total}")?;
        writeln!(out, "pages       {}", self.spread())?;

        let peak = memory.peak_resident_bytes.map_or_else(|| "unknown".to_owned(), show_size);
        let [cache, fixed] = [memory.memory_bytes, memory.fixed_memory_bytes].map(show_size);
        write!(out, "memory      peak {peak}, for `memory` {cache} and a fixed share of {fixed}")?;
        if memory.model_memory_bytes > 0 {
            write!(out, ", with up to {} in the model", show_size(memory.model_memory_bytes))?;
        }
        Ok(())
    }
}
