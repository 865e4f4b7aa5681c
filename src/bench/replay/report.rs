//! What a run of `bench replay` found. Bytes sent come from the pool's counters, and bytes programmed from the model's.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::Options;
use crate::base::size::show_size;
use crate::bench::cost::{by_cause, known};
use crate::bench::{flags, ratio};
use crate::pool::{Status, WriteStatus};

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    device: &'static str,
    size: u64,
    /// What the host wrote in one pass, and what the pool sent to the drive meanwhile.
    pub host_bytes: u64,
    pub written: WriteStatus,
    device_bytes_per_byte: f64,
    /// The part of that which is the host's data, compressed.
    pub data_bytes_per_byte: f64,
    pub flash_bytes_per_byte: f64,
    /// The flash that the same writes cost on the drive alone. A conventional drive stands in for a ZNS drive.
    pub bare_flash_bytes_per_byte: f64,
    flash_over_bare: f64,
    host_bytes_per_transaction: Option<f64>,
    pub flash_bytes_per_transaction: Option<f64>,
    bare_flash_bytes_per_transaction: Option<f64>,
}

impl Report {
    pub fn new(options: Options, size: u64, host_bytes: u64, [then, now]: [Status; 2], bare: u64) -> Self {
        let written = now.written.since(&then.written);
        let flash = now.devices[0].flash_bytes.unwrap_or(0) - then.devices[0].flash_bytes.unwrap_or(0);
        let per_byte = |bytes: u64| bytes as f64 / host_bytes as f64;
        let per_transaction = |bytes: u64| options.transactions.map(|count| bytes as f64 / count as f64);
        Self {
            device: "flash model",
            size,
            host_bytes,
            written,
            device_bytes_per_byte: per_byte(written.total),
            data_bytes_per_byte: per_byte(written.user),
            flash_bytes_per_byte: per_byte(flash),
            bare_flash_bytes_per_byte: per_byte(bare),
            flash_over_bare: flash as f64 / bare as f64,
            host_bytes_per_transaction: per_transaction(host_bytes),
            flash_bytes_per_transaction: per_transaction(flash),
            bare_flash_bytes_per_transaction: per_transaction(bare),
            options,
        }
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "run         bench replay {}", flags(&self.options))?;
        writeln!(out, "device      {} on the flash model: wear is simulated", show_size(self.size))?;
        writeln!(out, "host        {} in the measured pass", show_size(self.host_bytes))?;
        writeln!(out, "{}", by_cause(self.written.by_cause(), |bytes| known(ratio(bytes, self.host_bytes), 3)))?;
        if let Some((flash, bare)) = self.flash_bytes_per_transaction.zip(self.bare_flash_bytes_per_transaction) {
            writeln!(out, "transaction {flash:.0} bytes of flash, and {bare:.0} on the bare drive")?;
        }
        let Self { flash_bytes_per_byte: flash, bare_flash_bytes_per_byte: bare, flash_over_bare, .. } = self;
        write!(out, "flash       {flash:.3} bytes a byte: {flash_over_bare:.2} times the bare drive's {bare:.3}")
    }
}
