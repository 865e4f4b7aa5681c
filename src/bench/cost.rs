//! What a number of operations have cost in bytes, as the difference between two readings of the pool's status.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::ratio;
use super::ycsb::Reading;
use crate::pool::{DeviceStatus, Status, WriteStatus};

#[derive(Debug, Serialize)]
pub struct Cost {
    operations: u64,
    /// The bytes written to all drives, the log's drive included.
    written: WriteStatus,
    /// The part of the total written that the baseline sent to its doublewrite buffer.
    doublewrite_bytes: u64,
    host_bytes_per_op: Option<f64>,
    flash_bytes_per_op: Option<f64>,
    db_waf: Option<f64>,
    /// The data drive's write amplification.
    ssd_waf: Option<f64>,
    total_waf: Option<f64>,
    /// The pages written, by their size after compression, in equal steps up to a slot.
    page_sizes: Vec<u64>,
    cache_hit_ratio: Option<f64>,
}

impl Cost {
    pub fn new(operations: u64, then: &Reading, now: &Reading) -> Self {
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
        Self {
            operations,
            written,
            doublewrite_bytes,
            host_bytes_per_op: ratio(written.total, operations),
            flash_bytes_per_op: flash.and_then(|flash| ratio(flash, operations)),
            db_waf,
            ssd_waf,
            total_waf: db_waf.zip(ssd_waf).map(|(db, ssd)| db * ssd),
            page_sizes: now.page_sizes.iter().zip(&then.page_sizes).map(|(now, then)| now - then).collect(),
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

pub fn known(figure: Option<f64>, decimals: usize) -> String {
    figure.map_or_else(|| "unknown".to_owned(), |figure| format!("{figure:.decimals$}"))
}

/// A report's line of what each cause has written, with the bytes as `show` puts them.
pub fn by_cause(causes: impl IntoIterator<Item = (&'static str, u64)>, show: impl Fn(u64) -> String) -> String {
    let causes: Vec<_> = causes.into_iter().map(|(cause, bytes)| format!("{cause} {}", show(bytes))).collect();
    format!("by cause    {}", causes.join(", "))
}

/// Shows the cost as whole lines of a report.
impl Display for Cost {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let [host, flash] = [self.host_bytes_per_op, self.flash_bytes_per_op].map(|bytes| known(bytes, 0));
        writeln!(out, "bytes/op    host {host}, flash {flash}")?;
        let doublewrite = Some(("doublewrite", self.doublewrite_bytes)).filter(|(_, bytes)| *bytes > 0);
        let causes = self.written.by_cause().into_iter().chain(doublewrite);
        writeln!(out, "{}", by_cause(causes, |bytes| known(ratio(bytes, self.operations), 0)))?;
        let [db, ssd, total] = [self.db_waf, self.ssd_waf, self.total_waf].map(|waf| known(waf, 3));
        writeln!(out, "WAF         DB {db}, SSD {ssd}, total {total}")?;
        writeln!(out, "pages       {}", self.spread())
    }
}
