//! What the verbs say of a volume or table.

use std::fmt::{self, Display, Formatter};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::base::options::Engine;
use crate::base::size::show_size;
use crate::pool::{Sharing, Snapshot, VolumeSpace};

/// A volume or table as the verbs list it. Sizes are in bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub kind: String,
    pub uuid: String,
    /// The NQN of the object's subsystem. `nsid` is its namespace id there.
    pub nqn: String,
    pub nsid: u32,
    pub size: Option<u64>,
    pub block_size: Option<u32>,
    pub write_cache: Option<bool>,
    pub engine: Option<Engine>,
    /// The bytes of the object's pages before compression. `stored` is their size after it.
    pub logical: u64,
    pub stored: u64,
    pub hosts: Option<Vec<String>>,
    #[serde(flatten)]
    pub space: Option<VolumeSpace>,
}

impl Display for Listed {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "namespace {}", self.nsid)?;
        match self.size.zip(self.block_size) {
            Some((size, block)) => {
                write!(out, ": volume {:?}, {} in blocks of {block} bytes", self.name, show_size(size))?
            }
            None => write!(out, " of {}: table {:?}", self.nqn, self.name)?,
        }
        write!(out, ", {} stored in {}", show_size(self.logical), show_size(self.stored))?;
        if let Some(VolumeSpace { space, .. }) = self.space.as_ref().filter(|it| it.space.shared > 0) {
            write!(out, " ({})", sharing(*space))?;
        }
        if self.engine == Some(Engine::Lsm) {
            write!(out, ", LSM")?;
        }
        if self.write_cache == Some(true) {
            write!(out, ", with a write cache")?;
        }
        match self.hosts.as_deref() {
            None => Ok(()),
            Some([]) => write!(out, ", for no host"),
            Some(hosts) => write!(out, ", only for {}", hosts.join(" and ")),
        }?;
        for Snapshot { name, taken, space, .. } in self.space.iter().flat_map(|space| &space.snapshots) {
            // The calendar ends with the year 9999.
            let taken = SystemTime::UNIX_EPOCH + Duration::from_secs((*taken).min(253_402_300_799));
            write!(out, "\n  snapshot {name:?} of {}: {}", humantime::format_rfc3339_seconds(taken), sharing(*space))?;
        }
        Ok(())
    }
}

fn sharing(Sharing { own, shared }: Sharing) -> String {
    format!("{} its own and {} shared", show_size(own), show_size(shared))
}
