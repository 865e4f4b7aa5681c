//! The control socket of a running server, and its Prometheus endpoint.
//!
//! A client connects to a Unix socket that only its owner may use, sends one line of JSON and gets one back. Clients
//! are served on plain threads, never on a reactor, and each is bounded in bytes and in time.

mod listed;
mod listener;
mod metrics;
mod objects;
mod records;
mod server;
mod socket;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

pub use listed::Listed;
pub use metrics::serve_metrics;
pub use objects::Objects;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use server::Server;

use crate::base::error::{Error, Result};
use crate::base::options::Engine;

/// Room for the status of a pool with many thousands of tables and volumes.
const MAX_REPLY_BYTES: usize = 64 << 20;
const REPLY_TIME: Duration = Duration::from_secs(30);
/// How long a client waits for a verb. A deletion ends when its room is free, and other verbs wait for it.
const VERB_TIME: Duration = Duration::from_secs(24 * 3600);

/// A request to the server. On the wire it is a line such as `{"command":"status"}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Status,
    /// Starts a scrub, in place of the weekly one if that is running.
    Scrub,
    // `Objects::answer` handles all the requests below.
    ListVolumes,
    CreateVolume {
        name: String,
        size: u64,
        block_size: Option<u32>,
        write_cache: Option<bool>,
        hosts: Option<Vec<String>>,
    },
    GrowVolume {
        name: String,
        size: u64,
    },
    DeleteVolume {
        name: String,
    },
    Snapshot {
        volume: String,
        name: String,
    },
    /// Clones a snapshot. Without `hosts`, the clone has the hosts of `volume`.
    Clone {
        volume: String,
        snapshot: String,
        name: String,
        hosts: Option<Vec<String>>,
    },
    Rollback {
        volume: String,
        snapshot: String,
    },
    DeleteSnapshot {
        volume: String,
        snapshot: String,
    },
    ListTables,
    CreateTable {
        name: String,
        shard_prefix: Option<u16>,
        #[serde(default)]
        engine: Engine,
        hosts: Option<Vec<String>>,
    },
    DeleteTable {
        name: String,
    },
}

/// The server's reply. On the wire it is `{"ok":...}` or `{"error":"..."}`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Ok(T),
    Error(String),
}

/// Whether a server may listen at `path`. The answer is false only if it is certain that none does.
pub fn may_be_served(path: &Path) -> bool {
    !socket::connect(path)
        .is_err_and(|cause| matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused))
}

/// Puts one request to the server at `path`.
pub fn ask<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<T> {
    let exchange = || {
        let stream = socket::connect(path)?;
        socket::send(&stream, &line(request))?;
        let is_quick = matches!(request, Request::Status | Request::Scrub);
        socket::read_line(&stream, MAX_REPLY_BYTES, if is_quick { REPLY_TIME } else { VERB_TIME })
    };
    let name = path.display();
    let reply = exchange().map_err(|cause: io::Error| {
        Error::Setup(match cause.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                format!("no server is running on {name}; start one with `wearless serve`")
            }
            ErrorKind::PermissionDenied => format!("{name} is another user's; ask as the user who runs the server"),
            _ => format!("the server on {name} gave no answer: {cause}; look at its log"),
        })
    })?;
    match serde_json::from_slice(&reply) {
        Ok(Reply::Ok(answer)) => Ok(answer),
        Ok(Reply::Error(message)) => Err(Error::Setup(message)),
        Err(cause) => Err(Error::Setup(format!(
            "cannot read the answer of the server on {name}: {cause}; ask with the version of wearless that it runs"
        ))),
    }
}

fn line(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).expect("messages are plain data");
    line.push(b'\n');
    line
}
