//! What the verbs say of a volume or table.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

use super::state::Entry;
use crate::base::options::Engine;
use crate::base::size::show_size;
use crate::export::{Limits, Object, Served, Terms};
use crate::pool::{ObjectStatus, Sharing, VolumeSpace};

/// A volume or table as the verbs list it. Sizes are in bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub kind: String,
    pub uuid: String,
    /// The NQN of the object's subsystem.
    pub nqn: String,
    #[serde(flatten)]
    pub offered: Offered,
    pub size: Option<u64>,
    pub block_size: Option<u32>,
    pub engine: Option<Engine>,
    /// The bytes of the object's pages before compression. `stored` is their size after it.
    pub logical: u64,
    pub stored: u64,
    /// The volume's snapshots that are exported, by their names.
    #[serde(default)]
    pub exported_snapshots: BTreeMap<String, Offered>,
    #[serde(flatten)]
    pub space: Option<VolumeSpace>,
}

/// A namespace's id in its subsystem, and the terms on which hosts get it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Offered {
    pub nsid: u32,
    pub hosts: Option<Vec<String>>,
    pub write_cache: Option<bool>,
    #[serde(default)]
    pub read_only: bool,
    pub max_iops: Option<u64>,
    pub max_bandwidth: Option<u64>,
}

impl Listed {
    pub(super) fn of(Entry { served, snapshots, .. }: &Entry, nqn: String, space: Option<&ObjectStatus>) -> Self {
        let (object, volume) = (served.object(), served.volume());
        Self {
            name: object.name().to_owned(),
            kind: object.kind().to_owned(),
            uuid: uuid::Uuid::from_bytes(object.uuid()).to_string(),
            nqn,
            offered: Offered::of(served),
            size: volume.map(|volume| volume.size()),
            block_size: volume.map(|volume| volume.block_size()),
            engine: if let Object::Table(table) = object { Some(table.engine()) } else { None },
            logical: space.map_or(0, |space| space.logical + space.shared.unwrap_or(0)),
            stored: space.map_or(0, |space| space.stored),
            exported_snapshots: snapshots.iter().map(|(name, served)| (name.clone(), Offered::of(served))).collect(),
            space: None,
        }
    }
}

impl Offered {
    fn of(served: &Served) -> Self {
        let Terms { hosts, write_cache, read_only, limits: Limits { max_iops, max_bandwidth } } =
            served.terms().clone();
        let write_cache = served.volume().map(|_| write_cache);
        Self { nsid: served.nsid, hosts, write_cache, read_only, max_iops, max_bandwidth }
    }

    /// A few words for each setting that is not the default.
    pub fn options(&self) -> Vec<String> {
        let options = [
            (self.write_cache == Some(true)).then(|| "with a write cache".into()),
            self.read_only.then(|| "read-only".into()),
            self.max_iops.map(|limit| format!("at most {limit} IOPS")),
            self.max_bandwidth.map(|limit| format!("at most {}/s", show_size(limit))),
        ];
        options.into_iter().flatten().collect()
    }
}

impl Display for Listed {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "namespace {}", self.offered.nsid)?;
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
        write!(out, "{}", self.offered)?;
        let mut snapshots = self.exported_snapshots.iter();
        snapshots.try_for_each(|(name, it)| write!(out, "\nnamespace {}: its snapshot {name:?}{it}", it.nsid))
    }
}

/// The terms that are not the default, each after a comma.
impl Display for Offered {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.options().iter().try_for_each(|option| write!(out, ", {option}"))?;
        match self.hosts.as_deref() {
            None => Ok(()),
            Some([]) => write!(out, ", for no host"),
            Some(hosts) => write!(out, ", only for {}", hosts.join(" and ")),
        }
    }
}

fn sharing(Sharing { own, shared }: Sharing) -> String {
    format!("{} its own and {} shared", show_size(own), show_size(shared))
}
