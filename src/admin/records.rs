//! How each volume and table is exported, kept among the pool's settings.
//!
//! A record is known by its object's name, written before the object is created and removed after it is deleted. So no
//! crash leaves an object without its list of hosts. Namespace ids are handed out in a circle, so that a freed one is
//! used again as late as can be.

use std::collections::BTreeMap;

use futures_lite::future::block_on;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::config::VolumeConfig;
use crate::export::{CommandSet, Limits, MAX_NAMESPACES, Terms};
use crate::pool::{Pool, export_setting};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub nsid: u32,
    pub hosts: Option<Vec<String>>,
    /// Whether `set` has chosen the hosts. They then stand although the config names the object without `hosts`, and
    /// a snapshot no longer follows its volume in them.
    pub has_own_hosts: bool,
    pub write_cache: bool,
    pub read_only: bool,
    /// The limits, with 0 for none.
    pub max_iops: u64,
    pub max_bandwidth: u64,
    /// A volume's snapshots that are exported, by name.
    pub snapshots: BTreeMap<String, Record>,
}

impl Record {
    /// The terms, in which the config's keys overrule what a verb has stored.
    pub fn terms(&self, config: Option<&VolumeConfig>) -> Terms {
        let limit = |configured: Option<u64>, stored| Some(configured.unwrap_or(stored)).filter(|&limit| limit > 0);
        Terms {
            hosts: self.hosts.clone(),
            write_cache: self.write_cache,
            read_only: config.and_then(|config| config.read_only).unwrap_or(self.read_only),
            limits: Limits {
                max_iops: limit(config.and_then(|config| config.max_iops), self.max_iops),
                max_bandwidth: limit(config.and_then(|config| config.max_bandwidth), self.max_bandwidth),
            },
        }
    }

    /// The terms of one of this volume's exported snapshots.
    pub fn snapshot_terms(&self, name: &str) -> Terms {
        let own = &self.snapshots[name];
        let hosts = if own.has_own_hosts { own } else { self }.hosts.clone();
        Terms { hosts, write_cache: false, read_only: true, ..own.terms(None) }
    }
}

pub fn read<T: DeserializeOwned>(pool: &Pool, key: &str) -> Result<Option<T>> {
    let value = block_on(pool.setting(key))?.map(|bytes| serde_json::from_slice(&bytes));
    value.transpose().map_err(|why| Error::damaged(format!("the setting {key:?}"), why))
}

/// Stores or removes a setting. A pool that was opened only to be looked at stays as it is.
pub fn write(pool: &Pool, key: &str, value: Option<impl Serialize>) -> Result<()> {
    if pool.shards.is_read_only {
        return Ok(());
    }
    let bytes = value.map(|value| serde_json::to_vec(&value)).transpose();
    block_on(pool.set_setting(key, bytes.map_err(|cause| Error::Invalid(format!("{cause}; rename the file")))?))
}

/// The records of the volumes, or of the tables.
#[derive(Clone, Copy)]
pub struct Records<'a>(pub &'a Pool, pub CommandSet);

pub fn kind(set: CommandSet) -> &'static str {
    if set == CommandSet::Block { "volume" } else { "table" }
}

impl Records<'_> {
    pub fn get(self, name: &str) -> Result<Option<Record>> {
        read(self.0, &export_setting(kind(self.1), name))
    }

    pub fn set(self, name: &str, record: Option<&Record>) -> Result<()> {
        write(self.0, &export_setting(kind(self.1), name), record)
    }

    /// Hands out the next id that is free, if any is.
    pub fn take_nsid(self, is_taken: impl Fn(u32) -> bool) -> Result<Option<u32>> {
        let key = format!("export/last-{}", kind(self.1));
        let last = read::<u32>(self.0, &key)?.unwrap_or(0) % MAX_NAMESPACES;
        let next = (last + 1..=MAX_NAMESPACES).chain(1..=last).find(|&nsid| !is_taken(nsid));
        next.map(|nsid| write(self.0, &key, Some(nsid)).map(|()| nsid)).transpose()
    }
}
