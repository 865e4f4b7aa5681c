//! What a run found. An operation is a transaction, and bytes are differences between two readings.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::Serialize;

use super::consistency::Verdict;
use super::options::Options;
use super::terminal::{Mix, Tally};
use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::bench::cost::{Cost, known};
use crate::bench::ycsb::Reading;
use crate::bench::{flags, ratio};
use crate::pool::Layout;
use crate::shard::PageWrites;

#[derive(Debug, Serialize)]
pub struct Report {
    /// The run, which is absent if a pool was only checked.
    #[serde(flatten)]
    pub run: Option<Run>,
    #[serde(flatten)]
    pub verdict: Verdict,
}

#[derive(Debug, Serialize)]
pub struct Run {
    #[serde(flatten)]
    pub options: Options,
    #[serde(flatten)]
    pub setting: Setting,
    #[serde(flatten)]
    pub figures: Figures,
    #[serde(flatten)]
    pub recovery: Option<Recovery>,
}

/// The pool and the tables as they turned out.
#[derive(Debug, Serialize)]
pub struct Setting {
    pub device: &'static str,
    pub drive_bytes: u64,
    pub layout: Layout,
    pub memory_bytes: u64,
    pub loaded_bytes: u64,
    /// The tables' pages before compression. This figure and the next three are from the end of the run.
    pub table_bytes: u64,
    /// What the rows would take in full leaves.
    pub data_bytes: u64,
    /// `data_bytes` over the drive, less any part of the drive that the baseline keeps for its log.
    pub measured_fill: f64,
    pub page_compression: f64,
    /// How many times the drive's size was written before measuring, the load included.
    pub warm_up_drive_writes: f64,
    pub steady_state: bool,
}

#[derive(Debug, Serialize)]
pub struct Recovery {
    pub recovery_seconds: f64,
    pub recovery_pages_read: u64,
}

#[derive(Debug, Serialize)]
pub struct Figures {
    mix: Mix,
    measured_seconds: f64,
    ops_per_s: f64,
    p50_us: f64,
    p99_us: f64,
    #[serde(flatten)]
    cost: Cost,
    /// Pages that were evicted or checkpointed, at 4 KiB each.
    page_bytes_per_op: Option<f64>,
    /// The share of the pages written that checkpoints wrote.
    checkpoint_share: Option<f64>,
    /// What the data drive alone has programmed, which leaves out a separate log.
    data_flash_bytes_per_op: Option<f64>,
    /// What a recovery would read at the end, in all shards.
    log_bytes: u64,
}

impl Figures {
    pub fn new(tally: &Tally, elapsed: Duration, then: &(Reading, PageWrites), now: &(Reading, PageWrites)) -> Self {
        let (count, [status_then, status]) = (tally.latencies.len(), [&then.0.status, &now.0.status]);
        let micros = |rank| tally.latencies.value_at_quantile(rank) as f64 / 1000.0;
        let (checkpointed, evicted) = (now.1.checkpointed - then.1.checkpointed, now.1.evicted - then.1.evicted);
        let flash = status.devices[0].flash_bytes.zip(status_then.devices[0].flash_bytes);
        Self {
            mix: tally.mix,
            measured_seconds: elapsed.as_secs_f64(),
            ops_per_s: count as f64 / elapsed.as_secs_f64(),
            p50_us: micros(0.5),
            p99_us: micros(0.99),
            cost: Cost::new(count, &then.0, &now.0),
            page_bytes_per_op: ratio(status.page_bytes - status_then.page_bytes, count),
            checkpoint_share: ratio(checkpointed, checkpointed + evicted),
            data_flash_bytes_per_op: flash.and_then(|(now, then)| ratio(now - then, count)),
            log_bytes: status.log_bytes,
        }
    }
}

impl Display for Run {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { options, setting, figures, recovery } = self;
        writeln!(out, "run         bench tpcc {}", flags(options))?;
        writeln!(out, "device      {} on {}", show_size(setting.drive_bytes), options.drive.caveat())?;
        let [loaded, grown, memory, log] =
            [setting.loaded_bytes, setting.table_bytes, setting.memory_bytes, setting.layout.log_size].map(show_size);
        let Setting { measured_fill, page_compression, warm_up_drive_writes, steady_state, .. } = setting;
        writeln!(out, "data        {} in full leaves, fill {measured_fill:.2}", show_size(setting.data_bytes))?;
        writeln!(out, "tables      grew from {loaded} to {grown} of pages, compressed to {page_compression:.3}")?;
        writeln!(out, "pool        {memory} of `memory`, and {log} of log for each shard")?;
        let state = if *steady_state { "steady state" } else { "NOT at steady state" };
        writeln!(out, "warm-up     {state}, after {warm_up_drive_writes:.1} writes of the drive")?;

        let Figures { ops_per_s, measured_seconds, p50_us, p99_us, mix, .. } = figures;
        let Mix {
            new_order,
            payment,
            order_status,
            delivery,
            stock_level,
            rolled_back,
            remote,
            across_shards,
            retries,
        } = mix;
        writeln!(out, "throughput  {ops_per_s:.0} transactions/s over {measured_seconds:.1} s")?;
        writeln!(out, "latency     p50 {p50_us:.0}, p99 {p99_us:.0} microseconds")?;
        writeln!(
            out,
            "mix         new-order {new_order} ({rolled_back} rolled back), payment {payment}, order-status \
             {order_status}, delivery {delivery}, stock-level {stock_level}"
        )?;
        writeln!(out, "sharing     {remote} remote, {across_shards} across shards, {retries} retries")?;
        write!(out, "{}", figures.cost)?;
        let [pages, data] = [figures.page_bytes_per_op, figures.data_flash_bytes_per_op].map(|bytes| known(bytes, 0));
        let share = known(figures.checkpoint_share, 3);
        writeln!(out, "data/op     pages {pages}, a share of {share} by checkpoints; the data drive's flash {data}")?;
        write!(out, "log         {} to recover", show_size(figures.log_bytes))?;
        if let Some(Recovery { recovery_seconds, recovery_pages_read }) = recovery {
            write!(out, ", which took {recovery_seconds:.3} s and read {recovery_pages_read} nodes")?;
        }
        writeln!(out)
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.run.iter().try_for_each(|run| run.fmt(out))?;
        let Verdict { consistent, violations, orders_entered } = &self.verdict;
        write!(
            out,
            "consistent  {}, with {orders_entered} orders since the load",
            if *consistent { "yes" } else { "NO" }
        )?;
        violations.iter().try_for_each(|(condition, place)| write!(out, "\n            {condition} fails {place}"))
    }
}

impl Report {
    /// Fails if a consistency condition does, for the exit status.
    pub fn check(&self) -> Result<()> {
        let failed: Vec<_> = self.verdict.violations.keys().copied().collect();
        let why = format!("these conditions fail: {}", failed.join(", "));
        if self.verdict.consistent { Ok(()) } else { Err(Error::damaged("the TPC-C database", why)) }
    }
}
