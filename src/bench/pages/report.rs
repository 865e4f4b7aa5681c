//! What a run found. Bytes sent come from the pool's counters, and bytes programmed from the model's.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::options::Options;
use super::rig::Rig;
use crate::bench::flags;
use crate::bench::smoothness::Smoothness;
use crate::config::show_size;
use crate::device::Wear;
use crate::pool::WriteStatus;

/// The counters at the end of a window.
pub struct Reading {
    pub written: WriteStatus,
    pub wear: Wear,
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    device: &'static str,
    pages: u64,
    zones: u32,
    zone_bytes: u64,
    streams: u8,
    handles: u8,
    /// The fill up to which a pool with this layout admits data.
    pub admitted_fill: f64,

    pub written: WriteStatus,
    pub host_bytes: u64,
    flash_bytes: u64,
    pub db_waf: f64,
    pub ssd_waf: f64,
    pub total_waf: f64,
    /// Of the users' share of what the drive is sent.
    pub smoothness: Option<Smoothness>,
}

impl Report {
    pub fn new(options: Options, rig: &Rig, readings: &[Reading]) -> Self {
        let (first, last, layout) = (&readings[0], &readings[readings.len() - 1], rig.space.layout);
        let written = last.written.since(&first.written);
        let host_bytes = last.wear.host_bytes - first.wear.host_bytes;
        let flash_bytes = last.wear.flash_bytes - first.wear.flash_bytes;
        let db_waf = (written.total - written.log) as f64 / written.user as f64;
        let ssd_waf = flash_bytes as f64 / host_bytes as f64;
        let windows = readings.windows(2).map(|pair| pair[1].written.since(&pair[0].written));
        let shares = windows.filter(|window| window.total > 0).map(|window| window.user as f64 / window.total as f64);
        Self {
            device: last.wear.source,
            pages: rig.pages(),
            zones: layout.zones,
            zone_bytes: layout.zone_bytes(),
            streams: layout.streams,
            handles: layout.handles,
            admitted_fill: rig.space.capacity() as f64 / options.size as f64,
            written,
            host_bytes,
            flash_bytes,
            db_waf,
            ssd_waf,
            total_waf: db_waf * ssd_waf,
            smoothness: Smoothness::of(shares.collect()),
            options,
        }
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self {
            options, pages, zones, streams, handles, admitted_fill, written, db_waf, ssd_waf, total_waf, ..
        } = self;
        writeln!(out, "run         bench pages {}", flags(options))?;
        writeln!(out, "device      {} on the flash model: wear is simulated", show_size(options.size))?;
        let zone = show_size(self.zone_bytes);
        writeln!(out, "layout      {zones} zones of {zone}, {streams} stream(s) a shard, {handles} handle(s)")?;
        let verdict = if options.fill > *admitted_fill { ", so it would refuse some of these" } else { "" };
        writeln!(out, "pages       {pages}; a pool admits a fill of {admitted_fill:.3}{verdict}")?;
        let used = written.by_cause().into_iter().filter(|(_, bytes)| *bytes > 0);
        let causes: Vec<_> =
            used.map(|(cause, bytes)| format!("{cause} {:.3}", bytes as f64 / written.user as f64)).collect();
        writeln!(out, "by cause    {}", causes.join(", "))?;
        if let Some(smoothness) = &self.smoothness {
            writeln!(out, "smoothness  {smoothness}")?;
        }
        write!(out, "WAF         DB {db_waf:.3}, SSD {ssd_waf:.3}, total {total_waf:.3}")
    }
}
