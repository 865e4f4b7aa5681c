//! What a run found. Every count is the difference between two readings of the pool's status.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::options::Options;
use crate::base::size::show_size;
use crate::bench::cost::{by_cause, known};
use crate::bench::{flags, ratio};
use crate::lsm::LevelStatus;
use crate::pool::{Status, WriteStatus};

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub options: Options,
    pub device: &'static str,
    pub drive_bytes: u64,
    pub memory_bytes: u64,
    #[serde(flatten)]
    pub writes: Writes,
    #[serde(flatten)]
    pub rest: Rest,
}

/// What the load has cost.
#[derive(Debug, Serialize)]
pub struct Writes {
    operations: u64,
    /// The bytes of the keys and values that were put.
    user_bytes: u64,
    /// All bytes that were sent to the drive, the log's and cleaning's too.
    host_bytes: u64,
    write_amplification: Option<f64>,
    flash_bytes: Option<u64>,
    written: WriteStatus,
    /// The part of the users' pages that merges wrote to copy long values.
    overflow_copied_bytes: u64,
    /// The share of the merges' output blocks that were remapped.
    unchanged_block_ratio: Option<f64>,
    /// The share of the remapped blocks that merges did not even read.
    unread_block_ratio: Option<f64>,
    merge_read_blocks: u64,
    levels: Vec<Level>,
}

#[derive(Debug, Serialize)]
struct Level {
    level: usize,
    unchanged_block_ratio: Option<f64>,
    #[serde(flatten)]
    figures: LevelStatus,
}

/// The table as the load has left it.
#[derive(Debug, Serialize)]
pub struct Rest {
    /// The bytes of the table's keys and values.
    pub live_bytes: u64,
    /// The room that the table is charged for.
    pub used_bytes: u64,
    /// The blocks and index pages that a get did not find in the cache, on average. Overflow pages come on top.
    pub reads_per_get: Option<f64>,
    pub reads_per_scanned_mib: Option<f64>,
    pub values_verified: u64,
}

fn unchanged(level: &LevelStatus) -> Option<f64> {
    ratio(level.remapped_blocks, level.remapped_blocks + level.written_blocks)
}

impl Writes {
    pub fn new(operations: u64, user_bytes: u64, then: &Status, now: &Status) -> Self {
        let levels = |status: &Status| status.objects[0].lsm.clone().unwrap_or_default().levels;
        let (earlier, mut levels) = (levels(then), levels(now));
        // Levels are added on top, below level 0.
        let added = levels.len() - earlier.len();
        for (number, earlier) in earlier.iter().enumerate() {
            let level = &mut levels[if number == 0 { 0 } else { number + added }];
            level.written_blocks -= earlier.written_blocks;
            level.written_bytes -= earlier.written_bytes;
            level.remapped_blocks -= earlier.remapped_blocks;
            level.unread_blocks -= earlier.unread_blocks;
            level.read_blocks -= earlier.read_blocks;
            level.copied_bytes -= earlier.copied_bytes;
        }
        let mut merged = LevelStatus::default();
        levels[1..].iter().for_each(|level| merged.add(level));
        let written = now.written.since(&then.written);
        let level = |(level, figures)| Level { level, unchanged_block_ratio: unchanged(&figures), figures };
        Self {
            operations,
            user_bytes,
            host_bytes: written.total,
            write_amplification: ratio(written.total, user_bytes),
            flash_bytes: now.devices[0].flash_bytes.zip(then.devices[0].flash_bytes).map(|(now, then)| now - then),
            written,
            overflow_copied_bytes: merged.copied_bytes,
            unchanged_block_ratio: unchanged(&merged),
            unread_block_ratio: ratio(merged.unread_blocks, merged.remapped_blocks),
            merge_read_blocks: merged.read_blocks,
            levels: levels.into_iter().enumerate().map(level).collect(),
        }
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { writes, rest, .. } = self;
        let percent =
            |share: Option<f64>| share.map_or_else(|| "none".to_owned(), |share| format!("{:.1}%", 100.0 * share));
        writeln!(out, "run         bench compaction {}", flags(&self.options))?;
        writeln!(out, "device      {} on {}", show_size(self.drive_bytes), self.options.drive.caveat())?;
        let [host, user, copied] = [writes.host_bytes, writes.user_bytes, writes.overflow_copied_bytes].map(show_size);
        let times = known(writes.write_amplification, 2);
        writeln!(out, "written     {host} for {user} of keys and values: {times} times as much")?;
        writeln!(out, "{}", by_cause(writes.written.by_cause(), show_size))?;
        writeln!(out, "overflow    {copied} of long values were copied by merges")?;
        let [unchanged, unread] = [writes.unchanged_block_ratio, writes.unread_block_ratio].map(percent);
        let read = writes.merge_read_blocks;
        writeln!(
            out,
            "merges      remapped {unchanged} of their blocks, {unread} of those unread; read {read} blocks"
        )?;
        for Level { level, unchanged_block_ratio, figures } in &writes.levels {
            let [bytes, written] = [figures.bytes, figures.written_bytes].map(show_size);
            let (blocks, unchanged) = (figures.blocks, percent(*unchanged_block_ratio));
            writeln!(
                out,
                "level {level:<5} {bytes} in {blocks} blocks; {written} written into it, {unchanged} remapped"
            )?;
        }
        writeln!(out, "space       {} for {} of rows", show_size(rest.used_bytes), show_size(rest.live_bytes))?;
        let (get, scan, verified) =
            (known(rest.reads_per_get, 2), known(rest.reads_per_scanned_mib, 0), rest.values_verified);
        write!(out, "reads       {get} pages for a get, {scan} for each MiB scanned; {verified} values verified")
    }
}
