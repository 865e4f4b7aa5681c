//! The control socket of a running server, and its HTTP endpoint.
//!
//! A client connects to a Unix socket that only its owner may use, sends one line of JSON and gets one back. Clients
//! are served on plain threads, never on a reactor, and each is bounded in bytes and in time.

mod change;
mod devices;
mod hosts;
mod listed;
mod listener;
mod metrics;
mod objects;
mod records;
mod reload;
mod server;
mod socket;
mod state;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

pub use change::Change;
pub use devices::{Devices, OTHER_DEVICES, check_server};
pub use hosts::{Host, HostList};
pub use listed::{Listed, Offered};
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
    Devices,
    /// Reads the config file anew, as SIGHUP does.
    Reload,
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
        /// Whether `size` is added to the volume's.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        relative: bool,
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
    SetVolume(Change),
    SetTable(Change),
    RenameVolume {
        name: String,
        new_name: String,
    },
    RenameTable {
        name: String,
        new_name: String,
    },
    /// Asks for the [`Users`] of a volume, or of its snapshot.
    VolumeUsers {
        name: String,
        snapshot: Option<String>,
    },
    TableUsers {
        name: String,
    },
    ListHosts,
    AddHost(Host),
    SetHost(Host),
    RemoveHost {
        nqn: String,
    },
}

impl Request {
    /// Whether the answer waits for no other verb.
    fn is_quick(&self) -> bool {
        matches!(self, Self::Status | Self::Scrub | Self::Devices)
    }
}

/// What stands in the way of destroying an object.
#[derive(Default, Serialize, Deserialize)]
pub struct Users {
    /// The connected hosts that have sent it commands, and the other connected hosts that could.
    pub using: BTreeSet<String>,
    pub connected: BTreeSet<String>,
    /// The volume's snapshots.
    pub snapshots: Vec<String>,
}

/// An answer, unless the server is of a release that does not know the request.
pub fn if_known<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(Error::Setup(message)) if message.starts_with("bad request: unknown variant") => Ok(None),
        answer => answer.map(Some),
    }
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
    let sent = serde_json::to_vec(request).map_err(|cause| Error::Invalid(format!("{cause}; rename the file")))?;
    let exchange = || {
        let stream = socket::connect(path)?;
        socket::send(&stream, &[&sent[..], b"\n"].concat())?;
        socket::read_line(&stream, MAX_REPLY_BYTES, if request.is_quick() { REPLY_TIME } else { VERB_TIME })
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
