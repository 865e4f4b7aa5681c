//! Who is connected, and what hosts have asked of each volume and table.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};

use serde::{Deserialize, Serialize};

use super::latency::{Histogram, Reading, add};
use super::{Counters, Latency, Traffic};

/// What the monitor asks of the export, from a thread of its own.
pub trait Exports: Send + Sync {
    fn hosts(&self) -> Vec<ConnectedHost>;

    /// Each exported object, with its figures still left out, and its meters.
    fn objects(&self) -> Vec<(ExportedObject, Arc<ObjectMeters>)>;
}

/// One controller. A host has one for each path to each subsystem.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConnectedHost {
    pub nqn: String,
    /// The host's IP address.
    pub address: String,
    /// The server's address and port that the host has connected to.
    pub listener: String,
    /// `volumes` or `tables`.
    pub subsystem: String,
    pub controller: u16,
    /// The number of I/O queues.
    pub queues: usize,
    pub connected_seconds: u64,
    /// The volumes or tables that the controller has sent commands to.
    pub uses: Vec<String>,
}

/// A volume, snapshot or table, and what hosts have asked of it since the server started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ExportedObject {
    pub kind: String,
    pub name: String,
    pub nsid: u32,
    pub max_iops: Option<u64>,
    pub max_bandwidth: Option<u64>,
    /// The type of the volume's persistent reservation, from 1 to 6, and the NQNs of the hosts that hold it.
    pub reservation: Option<u8>,
    pub reservation_holders: Vec<String>,
    #[serde(flatten)]
    pub traffic: Traffic,
    /// The commands that have had to wait for a limit.
    pub throttled: u64,
    pub read_latency: Latency,
    /// The latency of all commands that change the object.
    pub write_latency: Latency,
}

/// One object's meter on one core. Only that core writes it.
#[derive(Default)]
#[repr(align(128))]
pub struct ObjectMeter {
    pub counters: Counters,
    throttled: AtomicU64,
    /// The histograms of reads and of changes.
    pub(super) latency: [Histogram; 2],
}

impl ObjectMeter {
    pub fn throttled(&self) {
        add(&self.throttled, 1);
    }
}

/// One object's meters. A core's meter takes 6 KiB, and is made only once that core has a command for the object.
pub struct ObjectMeters {
    cores: Box<[OnceLock<Box<ObjectMeter>>]>,
    /// The readings at the last two turns of the window. Percentiles count from the older.
    windows: Mutex<[[Reading; 2]; 2]>,
}

impl ObjectMeters {
    pub fn new(cores: usize) -> Self {
        Self { cores: (0..cores).map(|_| OnceLock::new()).collect(), windows: Mutex::default() }
    }

    pub fn of_core(&self, index: usize) -> &ObjectMeter {
        self.cores[index].get_or_init(Box::default)
    }

    fn used(&self) -> impl Iterator<Item = &ObjectMeter> {
        self.cores.iter().filter_map(|meter| meter.get().map(|meter| &**meter))
    }

    fn readings(&self) -> [Reading; 2] {
        [0, 1].map(|kind| Reading::of(self.used().map(|meter| &meter.latency[kind])))
    }

    pub(super) fn turn_window(&self) {
        let mut windows = self.windows.lock().expect("nothing panics under the windows' lock");
        if self.used().next().is_some() {
            windows[0] = std::mem::replace(&mut windows[1], self.readings());
        }
    }

    pub(super) fn fill_in(&self, object: ExportedObject) -> ExportedObject {
        let windows = self.windows.lock().expect("nothing panics under the windows' lock");
        let [reads, changes] = self.readings();
        ExportedObject {
            traffic: self.used().fold(Traffic::default(), |sum, meter| sum + meter.counters.traffic()),
            throttled: self.used().map(|meter| meter.throttled.load(Relaxed)).sum(),
            read_latency: reads.latency(&windows[0][0]),
            write_latency: changes.latency(&windows[0][1]),
            ..object
        }
    }
}
