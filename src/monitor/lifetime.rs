//! The totals that outlast the server, kept among the pool's settings.

use futures_lite::future::block_on;
use serde::{Deserialize, Serialize};

use super::Traffic;
use crate::pool::Pool;

const KEY: &str = "monitor/lifetime";
/// The time constant of the mean write rate: a write that is this much older counts a factor of e less.
const RATE_SECONDS: f64 = 24.0 * 3600.0;

/// What all servers of a pool have done. Time passes only while a server runs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lifetime {
    pub seconds: f64,
    pub starts: u64,
    /// The servers that ended without shutting down.
    pub crashes: u64,
    pub volumes: Traffic,
    pub tables: Traffic,
    /// The devices' totals, in the order of the status's devices.
    pub devices: Vec<Sent>,
}

/// What has been written to one device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sent {
    pub bytes: u64,
    /// An average in which about the last day counts.
    pub bytes_per_second: f64,
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    running: bool,
    #[serde(flatten)]
    lifetime: Lifetime,
}

impl Lifetime {
    /// The stored totals, with this start counted. Totals that cannot be read start again from zero, so that they never
    /// keep a pool from being served.
    pub(super) fn resume(pool: &Pool) -> Self {
        let read = || match block_on(pool.setting(KEY)).map_err(|error| error.to_string())? {
            Some(bytes) => serde_json::from_slice(&bytes).map_err(|error| error.to_string()),
            None => Ok(Stored::default()),
        };
        let Stored { running, lifetime } = read().unwrap_or_else(|why| {
            tracing::warn!("the pool's lifetime totals cannot be read, and start again from zero: {why}");
            Stored::default()
        });
        Self { starts: lifetime.starts + 1, crashes: lifetime.crashes + u64::from(running), ..lifetime }
    }

    pub(super) fn save(self, pool: &Pool, running: bool) {
        let bytes = serde_json::to_vec(&Stored { running, lifetime: self }).expect("the totals are plain data");
        // The failure of a pool is reported elsewhere.
        if let Err(error) = block_on(pool.set_setting(KEY, Some(bytes)))
            && pool.failure().is_none()
        {
            tracing::warn!("the pool's lifetime totals cannot be saved: {error}");
        }
    }

    /// Adds some time, and the bytes that each device was sent in it.
    pub(super) fn advance(&mut self, seconds: f64, bytes: &[u64]) {
        // The weight of the latest `seconds`. Dividing by the weight of the whole lifetime keeps a young pool's rate a
        // true mean.
        let weight = |seconds: f64| -(-seconds / RATE_SECONDS).exp_m1();
        let seconds = seconds.max(1e-9);
        self.seconds += seconds;
        let share = weight(seconds) / weight(self.seconds);
        self.devices.resize(bytes.len(), Sent::default());
        for (sent, &bytes) in self.devices.iter_mut().zip(bytes) {
            sent.bytes += bytes;
            sent.bytes_per_second += share * (bytes as f64 / seconds - sent.bytes_per_second);
        }
    }
}
