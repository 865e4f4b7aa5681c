//! `set`: changes the terms on which a volume, snapshot or table is exported.

use futures_lite::future::block_on;
use serde::{Deserialize, Serialize};

use super::records::{Record, Records, kind};
use super::state::{Configured, State, configured};
use crate::base::error::{Error, Result};
use crate::config::{check_bandwidth, check_name};
use crate::export::CommandSet::{self, Block, KeyValue};
use crate::export::Object;

/// What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    pub name: String,
    /// The change is to this snapshot of the volume.
    pub snapshot: Option<String>,
    /// Whether the snapshot is a namespace.
    pub exported: Option<bool>,
    pub hosts: Option<Vec<String>>,
    #[serde(default)]
    pub any_host: bool,
    #[serde(default)]
    pub add_hosts: Vec<String>,
    #[serde(default)]
    pub remove_hosts: Vec<String>,
    pub read_only: Option<bool>,
    pub write_cache: Option<bool>,
    /// The limits, with 0 for none.
    pub max_iops: Option<u64>,
    pub max_bandwidth: Option<u64>,
}

impl Change {
    fn touches_hosts(&self) -> bool {
        self.hosts.is_some() || self.any_host || !self.add_hosts.is_empty() || !self.remove_hosts.is_empty()
    }

    /// Refuses what the object does not have, and what the config would undo.
    fn check(&self, set: CommandSet, configured: Option<Configured>) -> Result<()> {
        let volume = configured.and_then(|configured| configured.volume);
        let keys = [
            ("hosts", self.touches_hosts(), configured.is_some_and(|configured| configured.hosts.is_some())),
            ("max_iops", self.max_iops.is_some(), volume.is_some_and(|volume| volume.max_iops.is_some())),
            ("max_bandwidth", self.max_bandwidth.is_some(), volume.is_some_and(|it| it.max_bandwidth.is_some())),
            ("read_only", self.read_only.is_some(), volume.is_some_and(|volume| volume.read_only.is_some())),
            ("write_cache", self.write_cache.is_some(), volume.is_some_and(|it| it.wanted_write_cache().is_some())),
            ("exported", self.exported.is_some(), false),
        ];
        let (what, has): (_, &[_]) = match (set, &self.snapshot) {
            (KeyValue, _) => ("table", &["hosts"]),
            (Block, Some(_)) => ("snapshot", &["hosts", "max_iops", "max_bandwidth", "exported"]),
            (Block, None) => ("volume", &["hosts", "max_iops", "max_bandwidth", "read_only", "write_cache"]),
        };
        for (key, _, is_configured) in keys.into_iter().filter(|(_, is_changed, _)| *is_changed) {
            if !has.contains(&key) {
                return Err(Error::Invalid(format!("a {what} has no `{key}`; set only {}", has.join(", "))));
            }
            if is_configured && self.snapshot.is_none() {
                let name = &self.name;
                return Err(Error::Invalid(format!(
                    "the config has `{key}` for {what} {name:?}; change it there, and run `wearless reload`"
                )));
            }
        }
        if set == KeyValue && self.snapshot.is_some() {
            return Err(Error::Invalid("a table has no snapshots; leave `snapshot` out".into()));
        }
        self.max_bandwidth.map_or(Ok(()), check_bandwidth)
    }

    /// `now` are the hosts that may use the object so far.
    fn apply(&self, record: &mut Record, now: &Option<Vec<String>>) -> Result<()> {
        if self.touches_hosts() {
            let mut hosts = self.hosts.clone().or(now.clone()).filter(|_| !self.any_host);
            if !(self.add_hosts.is_empty() && self.remove_hosts.is_empty()) {
                let list = hosts.as_mut().ok_or_else(|| {
                    Error::Invalid(format!("{:?} is for every host; name all that may use it with `--host`", self.name))
                })?;
                if let Some(stranger) = self.remove_hosts.iter().find(|host| !list.contains(host)) {
                    return Err(Error::Invalid(format!("{stranger:?} is not among the hosts, which are {list:?}")));
                }
                list.retain(|host| !self.remove_hosts.contains(host) && !self.add_hosts.contains(host));
                list.extend(self.add_hosts.iter().cloned());
            }
            (record.hosts, record.has_own_hosts) = (hosts, true);
        }
        record.read_only = self.read_only.unwrap_or(record.read_only);
        record.write_cache = self.write_cache.unwrap_or(record.write_cache);
        record.max_iops = self.max_iops.unwrap_or(record.max_iops);
        record.max_bandwidth = self.max_bandwidth.unwrap_or(record.max_bandwidth);
        Ok(())
    }
}

impl State {
    pub fn change(&mut self, set: CommandSet, change: &Change) -> Result<()> {
        let name = &*change.name;
        check_name(name)?;
        let mut record = self.entry(set, name)?.record.clone();
        change.check(set, configured(&self.config).get(&(set, name)).copied())?;
        self.check_hosts(Some(&[change.hosts.as_deref().unwrap_or_default(), &change.add_hosts].concat()))?;
        let Some(snapshot) = &change.snapshot else {
            let now = record.hosts.clone();
            change.apply(&mut record, &now)?;
            return self.store(set, name, record);
        };

        let reader = block_on(self.pool.snapshot_reader(name, snapshot))?;
        let is_new = !record.snapshots.contains_key(snapshot);
        match change.exported {
            Some(false) => return self.unexport_snapshot(name, snapshot),
            None if is_new => {
                return Err(Error::Invalid(format!("snapshot {snapshot:?} is not exported; add `--exported on`")));
            }
            _ => _ = record.snapshots.entry(snapshot.clone()).or_default(),
        }
        let now = record.snapshot_terms(snapshot).hosts;
        let own = record.snapshots.get_mut(snapshot).expect("the snapshot has just been given a record");
        change.apply(own, &now)?;
        if is_new {
            own.nsid = self.take_nsid(set)?;
            let served = self.serve(Object::Volume(reader), own.nsid, record.snapshot_terms(snapshot))?;
            self.write(set, name, &record)?;
            self.entry(set, name)?.snapshots.insert(snapshot.clone(), served);
        }
        self.store(set, name, record)
    }

    /// Ends the export of a snapshot, if it has one.
    pub fn unexport_snapshot(&mut self, volume: &str, snapshot: &str) -> Result<()> {
        let Ok(entry) = self.entry(Block, volume) else { return Ok(()) };
        let Some(served) = entry.snapshots.get(snapshot).cloned() else { return Ok(()) };
        let mut record = entry.record.clone();
        record.snapshots.remove(snapshot);
        self.store(Block, volume, record)?;
        self.clear_away(&served)
    }

    fn write(&self, set: CommandSet, name: &str, record: &Record) -> Result<()> {
        let lists = [record].into_iter().chain(record.snapshots.values()).map(|record| record.hosts.as_deref());
        lists.into_iter().try_for_each(|hosts| crate::config::Config::check_hosts(hosts, |_| true))?;
        Records(&self.pool, set).set(name, Some(record))
    }

    /// Makes a record durable, and then has hosts served by it.
    fn store(&mut self, set: CommandSet, name: &str, record: Record) -> Result<()> {
        self.write(set, name, &record)?;
        let volume = self.config.volumes.iter().find(|volume| set == Block && volume.name == name).cloned();
        let entry = self.entry(set, name)?;
        if record.write_cache && !entry.record.write_cache {
            tracing::warn!("{} {name:?} now has a write cache; its hosts must connect anew", kind(set));
        }
        entry.take(record, volume.as_ref());
        self.show()
    }
}
