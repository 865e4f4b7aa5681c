//! What a run found. Bytes sent come from the pool's counters, and bytes programmed from the model's.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::frozen::{Recognition, percent};
use super::options::Options;
use super::rig::Rig;
use super::shard::Tally;
use crate::base::size::show_size;
use crate::bench::cost::{by_cause, known};
use crate::bench::smoothness::Smoothness;
use crate::bench::{flags, ratio};
use crate::device::Wear;
use crate::format::SLOT_BYTES;
use crate::pool::WriteStatus;

/// The counters at the end of a window.
pub struct Reading {
    pub written: WriteStatus,
    wear: Wear,
    tally: Tally,
}

impl Reading {
    pub fn of(rig: &Rig) -> Self {
        Self { written: rig.written(), wear: rig.wear(), tally: rig.tally() }
    }
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    device: &'static str,
    pages: u64,
    zones: u32,
    zone_bytes: u64,
    shard_streams: u8,
    lanes: u8,
    handles: u8,
    /// The fill up to which a pool with this layout admits data.
    pub admitted_fill: f64,

    pub written: WriteStatus,
    pub host_bytes: u64,
    flash_bytes: u64,
    pub db_waf: f64,
    pub ssd_waf: f64,
    pub total_waf: f64,
    /// How even the users' share is of the bytes that the drive is sent.
    pub smoothness: Option<Smoothness>,
    /// The time that placing pages and choosing victims took, for each of the users' pages. Only this figure differs
    /// between runs.
    policy_nanos: f64,
    /// In a trace: the share of the moved pages that are never written again.
    pub frozen_amplification: Option<f64>,
    /// The share of right verdicts of the model that learns during the run. `model_trusted` says whether that model is
    /// heeded at the end.
    online_accuracy: Option<f64>,
    pub model_trusted: bool,
    #[serde(flatten)]
    pub recognition: Option<Recognition>,
}

impl Report {
    pub fn new(options: Options, rig: &Rig, readings: &[Reading], recognition: Option<Recognition>) -> Self {
        let (first, last, layout) = (&readings[0], &readings[readings.len() - 1], rig.space.layout);
        let written = last.written.since(&first.written);
        let host_bytes = last.wear.host_bytes - first.wear.host_bytes;
        let flash_bytes = last.wear.flash_bytes - first.wear.flash_bytes;
        let db_waf = (written.total - written.log) as f64 / written.user as f64;
        let ssd_waf = flash_bytes as f64 / host_bytes as f64;
        let windows = readings.windows(2).map(|pair| pair[1].written.since(&pair[0].written));
        let shares = windows.filter(|window| window.total > 0).map(|window| window.user as f64 / window.total as f64);
        let since = |count: fn(&Tally) -> u64| count(&last.tally) - count(&first.tally);
        let frozen_bytes = since(|tally| tally.frozen_moves) * SLOT_BYTES as u64;
        Self {
            policy_nanos: since(|tally| tally.policy_nanos) as f64 * SLOT_BYTES as f64 / written.user as f64,
            frozen_amplification: options
                .trace
                .as_ref()
                .and(ratio(frozen_bytes, written.cleaning + written.compensation)),
            online_accuracy: ratio(since(|tally| tally.right), since(|tally| tally.right + tally.wrong)),
            model_trusted: last.tally.trusted,
            recognition,
            device: last.wear.source,
            pages: rig.pages(),
            zones: layout.zones,
            zone_bytes: layout.zone_bytes(),
            shard_streams: layout.streams,
            lanes: rig.space.placing().lanes,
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
            options,
            pages,
            zones,
            shard_streams,
            lanes,
            handles,
            admitted_fill,
            written,
            db_waf,
            ssd_waf,
            total_waf,
            ..
        } = self;
        writeln!(out, "run         bench pages {}", flags(options))?;
        writeln!(out, "device      {} on the flash model: wear is simulated", show_size(options.size))?;
        let zone = show_size(self.zone_bytes);
        writeln!(
            out,
            "layout      {zones} zones of {zone}, {shard_streams} stream(s) a shard, {lanes} lane(s), {handles} handle(s)"
        )?;
        let verdict = if options.fill > *admitted_fill { ", so it would refuse some of these" } else { "" };
        writeln!(out, "pages       {pages}; a pool admits a fill of {admitted_fill:.3}{verdict}")?;
        let used = written.by_cause().into_iter().filter(|(_, bytes)| *bytes > 0);
        writeln!(out, "{}", by_cause(used, |bytes| known(ratio(bytes, written.user), 3)))?;
        if let Some(smoothness) = &self.smoothness {
            writeln!(out, "smoothness  {smoothness}")?;
        }
        writeln!(out, "policies    {:.0} ns for each page that users write", self.policy_nanos)?;
        if self.frozen_amplification.is_some() {
            writeln!(out, "frozen      {} of the moved pages", percent(self.frozen_amplification))?;
        }
        if self.online_accuracy.is_some() {
            let verdict = if self.model_trusted { "is heeded" } else { "stands aside" };
            writeln!(out, "model       online: accuracy {}; it {verdict}", percent(self.online_accuracy))?;
        }
        if let Some(Recognition { random_split, later_writes }) = &self.recognition {
            writeln!(out, "            random split: {random_split}\n            later writes: {later_writes}")?;
        }
        write!(out, "WAF         DB {db_waf:.3}, SSD {ssd_waf:.3}, total {total_waf:.3}")
    }
}
