//! The report that a server gives of itself, and the warnings in it that call for an operator.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{ConnectedHost, ExportedObject, Latency, Lifetime, Operation, Sent, Traffic};
use crate::base::size::{SLOT_BYTES, show_size};
use crate::pool::{DeviceStatus, Status, memory_for_map};

/// The share of its endurance from which a drive should be replaced.
const WORN: f64 = 0.9;
/// A map that does not fit is warned of from this many bytes written for each of the users', or this many reads for
/// each page that they read or write. Until they have come to so many pages, the figures say little.
const COSTLY_WRITES: f64 = 0.1;
const COSTLY_READS: f64 = 0.25;
const TELLING_PAGES: u64 = 4096;

/// What `status`, the metrics and the SMART log show.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    pub health: Health,
    pub warnings: Vec<Warning>,
    /// The share of its capacity that the fullest device uses. From `space_warning` on, a warning is given.
    pub fullness: f64,
    pub space_warning: f64,
    /// The bytes of capacity that can still be used.
    pub free: u64,
    /// The bytes of the users' pages before compression, over all bytes stored.
    pub compression_ratio: Option<f64>,
    /// Each cause's bytes over [`Status::page_bytes`].
    pub waf_by_cause: BTreeMap<String, f64>,
    pub total_waf: Option<f64>,
    pub latency: BTreeMap<Operation, Latency>,
    /// One entry for each of [`Status::devices`].
    pub life: Vec<Life>,
    pub lifetime: Lifetime,
    pub uptime_seconds: f64,
    #[serde(default)]
    pub hosts: Vec<ConnectedHost>,
    #[serde(default)]
    pub exports: Vec<ExportedObject>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Ok,
    Warning,
    Failed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warning {
    pub kind: Concern,
    /// What is wrong, with the remedy.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    Space,
    Damage,
    Endurance,
    Drive,
    Memory,
}

impl Concern {
    pub const ALL: [Self; 5] = [Self::Space, Self::Damage, Self::Endurance, Self::Drive, Self::Memory];

    pub fn name(self) -> &'static str {
        ["space", "damage", "endurance", "drive", "memory"][self as usize]
    }
}

/// How long a device will last.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Life {
    /// The bytes that the device is rated for.
    pub endurance: Option<u64>,
    /// The bytes that the device has been sent, by its own count or the pool's, whichever is higher.
    pub written: u64,
    pub bytes_per_second: f64,
    /// The share of the device's life that is gone, by `written` or by the device's own estimate, whichever is higher.
    pub used: Option<f64>,
    pub seconds_left: Option<f64>,
}

impl Life {
    pub(super) fn of(device: &DeviceStatus, sent: Sent, endurance: Option<u64>) -> Self {
        let written = sent.bytes.max(device.smart.map_or(0, |smart| smart.bytes_written));
        let by_bytes = endurance.map(|endurance| written as f64 / endurance as f64);
        let by_drive = device.smart.map(|smart| f64::from(smart.percent_used) / 100.0);
        let used = by_bytes.into_iter().chain(by_drive).reduce(f64::max);
        let left = endurance.zip(used).map(|(endurance, used)| endurance as f64 * (1.0 - used).max(0.0));
        let seconds_left = left.map(|left| left / sent.bytes_per_second).filter(|seconds| seconds.is_finite());
        Self { endurance, written, bytes_per_second: sent.bytes_per_second, used, seconds_left }
    }
}

pub(super) fn too_full(fullness: f64) -> String {
    format!(
        "the pool is {:.0}% full, and refuses new data at 100%; run `fstrim` on the hosts, or delete snapshots, \
         volumes or keys",
        (100.0 * fullness).floor()
    )
}

/// What too little memory has cost, if that is much.
fn short_of_memory(status: &Status) -> Option<String> {
    let (map, pages) = (status.map, status.page_bytes / SLOT_BYTES as u64 + status.map.page_reads);
    let (writes, reads) = (map.written as f64 / status.page_bytes.max(1) as f64, map.reads as f64 / pages as f64);
    let writes = if status.page_bytes >= TELLING_PAGES * SLOT_BYTES as u64 { writes } else { 0.0 };
    let is_costly = pages >= TELLING_PAGES && (writes >= COSTLY_WRITES || reads >= COSTLY_READS);
    (map.whole_bytes > map.memory && is_costly).then(|| {
        // Memtables may take a quarter of the memory, and tables that are in use half of the rest.
        let enough = memory_for_map(map.whole_bytes) * if status.cache.node_bytes > map.memory / 8 { 3 } else { 1 };
        let [whole, memory, enough] = [map.whole_bytes, map.memory, enough.next_multiple_of(1 << 20)].map(show_size);
        format!(
            "the map takes {whole} and has {memory} of memory; since the start it has added {writes:.2} bytes to each \
             byte written, and {reads:.2} reads to each page read or written; raise `memory`, to {enough} to hold it all"
        )
    })
}

impl Report {
    /// Sets the warnings and the health. `traffic` counts from this server's start, so that old media errors do not
    /// warn for ever.
    pub(super) fn judge(&mut self, traffic: Traffic) {
        let mut warnings = Vec::new();
        let mut warn = |kind, message| warnings.push(Warning { kind, message });
        if self.fullness >= self.space_warning {
            warn(Concern::Space, too_full(self.fullness));
        }
        if self.status.last_scrub.as_ref().is_some_and(|scrub| !scrub.is_sound()) {
            warn(Concern::Damage, "the last scrub found damage; restore what it names from a backup".into());
        } else if traffic.media_errors > 0 {
            let remedy = "`wearless check --live` names what is still damaged";
            warn(Concern::Damage, format!("{} command(s) have met damaged data; {remedy}", traffic.media_errors));
        }
        short_of_memory(&self.status).into_iter().for_each(|message| warn(Concern::Memory, message));
        for (DeviceStatus { name, smart, retired_zones, .. }, life) in self.status.devices.iter().zip(&self.life) {
            if let Some(used) = life.used.filter(|&used| used >= WORN) {
                warn(Concern::Endurance, format!("{name} has used {:.0}% of its life; replace it", 100.0 * used));
            }
            if *retired_zones > 0 {
                warn(Concern::Drive, format!("{retired_zones} zone(s) of {name} have worn out; plan to replace it"));
            }
            for alarm in smart.iter().flat_map(|smart| smart.alarms()) {
                warn(Concern::Drive, format!("{name} reports that {alarm}"));
            }
        }
        self.health = match self.status.failure {
            Some(_) => Health::Failed,
            None if warnings.is_empty() => Health::Ok,
            None => Health::Warning,
        };
        self.warnings = warnings;
    }

    pub fn warns_of(&self, kind: Concern) -> bool {
        self.warnings.iter().any(|warning| warning.kind == kind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::MapStatus;

    #[test]
    fn a_map_that_does_not_fit_is_warned_of_once_it_costs_flash_or_reads() {
        let warning = |memory: u64, written: u64, reads| {
            let map =
                MapStatus { whole_bytes: 30 << 20, memory: memory << 20, written: written << 20, reads, page_reads: 0 };
            short_of_memory(&Status { map, page_bytes: 400 << 20, ..Status::default() })
        };
        assert_eq!([warning(3, 4, 1000), warning(64, 100, 200_000)], [None, None]);
        assert!(warning(3, 100, 0).is_some() && warning(3, 0, 51_200).is_some());
        let message = warning(3, 100, 204_800).unwrap();
        assert!(
            ["30MiB", "0.25 bytes", "2.00 reads", "to 42MiB"].iter().all(|part| message.contains(part)),
            "{message}"
        );
    }
}
