//! What a run of `bench volume` found. Bytes sent come from the pool's counters, and bytes programmed from the model's.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::Options;
use crate::base::size::show_size;
use crate::bench::cost::{by_cause, known};
use crate::bench::{flags, ratio};
use crate::format::SLOT_BYTES;
use crate::pool::{Layout, Status, WriteStatus};

/// One measured stretch of a run.
pub struct Phase {
    pub blocks: u64,
    /// The stream's numbers of those blocks.
    pub writes: Range<u64>,
    pub time: Duration,
    pub then: Status,
    pub now: Status,
}

impl Phase {
    fn gain(&self, figure: impl Fn(&Status) -> u64) -> f64 {
        (figure(&self.now) - figure(&self.then)) as f64
    }

    fn map_reads(&self) -> f64 {
        self.gain(|status| status.map.reads) / self.blocks as f64
    }

    fn rate(&self) -> f64 {
        self.blocks as f64 / self.time.as_secs_f64()
    }
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    device: &'static str,
    memory_bytes: u64,
    log_size: u64,
    zones: u32,
    /// The blocks written while measuring, and what the pool sent to the drive meanwhile.
    pub operations: u64,
    pub written: WriteStatus,
    /// The bytes that the pool sent, for each byte that the host wrote.
    pub device_bytes_per_byte: f64,
    /// The part of that which is log, metadata and padding.
    pub overhead_per_byte: f64,
    /// The map's pages that were read for each block written, with those that cleaning read, and for each block read.
    pub map_reads_per_write: f64,
    pub map_reads_per_read: f64,
    pub ssd_waf: f64,
    pub flash_bytes_per_byte: f64,
    /// The flash that the same writes cost on the drive alone. A conventional drive stands in for a ZNS drive.
    pub bare_flash_bytes_per_byte: f64,
    pub flash_over_bare: f64,
    /// The model takes no time of its own, so the rates are those of one core.
    ops_per_s: f64,
    reads_per_s: f64,
}

impl Report {
    pub fn new(options: Options, memory: u64, layout: &Layout, [writes, reads]: [Phase; 2], bare: f64) -> Self {
        let written = writes.now.written.since(&writes.then.written);
        let host = (writes.blocks * SLOT_BYTES as u64) as f64;
        let flash = writes.gain(|status| status.devices[0].flash_bytes.unwrap_or(0));
        Self {
            options,
            device: "flash model",
            memory_bytes: memory,
            log_size: layout.log_size,
            zones: layout.devices[0].zones,
            operations: writes.blocks,
            written,
            device_bytes_per_byte: written.total as f64 / host,
            overhead_per_byte: (written.log + written.metadata + written.padding) as f64 / host,
            map_reads_per_write: writes.map_reads(),
            map_reads_per_read: reads.map_reads(),
            ssd_waf: flash / writes.gain(|status| status.devices[0].host_bytes.unwrap_or(0)),
            flash_bytes_per_byte: flash / host,
            bare_flash_bytes_per_byte: bare,
            flash_over_bare: flash / host / bare,
            ops_per_s: writes.rate(),
            reads_per_s: reads.rate(),
        }
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { options, zones, device_bytes_per_byte, overhead_per_byte, ssd_waf, ops_per_s, reads_per_s, .. } =
            self;
        writeln!(out, "run         bench volume {}", flags(options))?;
        writeln!(out, "device      {} on the flash model: wear is simulated", show_size(options.size))?;
        let [memory, log] = [self.memory_bytes, self.log_size].map(show_size);
        writeln!(out, "pool        {memory} of memory, {zones} zones, {log} of log a shard")?;
        writeln!(out, "rate        {ops_per_s:.0} writes and {reads_per_s:.0} reads a second, on one core")?;
        let (per_write, per_read) = (self.map_reads_per_write, self.map_reads_per_read);
        writeln!(out, "map reads   {per_write:.2} for each write, {per_read:.2} for each read")?;
        let host = self.operations * SLOT_BYTES as u64;
        writeln!(out, "{}", by_cause(self.written.by_cause(), |bytes| known(ratio(bytes, host), 3)))?;
        writeln!(
            out,
            "sent        {device_bytes_per_byte:.3} bytes a byte, of which {overhead_per_byte:.3} are log, metadata and padding"
        )?;
        let Self { flash_bytes_per_byte: flash, bare_flash_bytes_per_byte: bare, flash_over_bare, .. } = self;
        write!(
            out,
            "flash       {flash:.3} bytes a byte at SSD WAF {ssd_waf:.3}: {flash_over_bare:.2} times the bare drive's {bare:.3}"
        )
    }
}
