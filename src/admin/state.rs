//! The pool's volumes and tables as they are exported, and the config that has a say in that.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use futures_lite::future::block_on;

use super::records::{self, Record, Records, kind};
use crate::base::error::{Error, Result};
use crate::config::{Config, VolumeConfig};
use crate::export::CommandSet::{self, Block, KeyValue};
use crate::export::{Export, MAX_NAMESPACES, Object, Reservation, Served, Terms};
use crate::pool::Pool;

/// A volume with its exported snapshots, or a table.
pub struct Entry {
    pub served: Served,
    pub record: Record,
    pub snapshots: BTreeMap<String, Served>,
}

impl Entry {
    pub fn namespaces(&self) -> impl Iterator<Item = &Served> {
        [&self.served].into_iter().chain(self.snapshots.values())
    }
}

pub struct State {
    /// The export is declared first, as it must stop before the pool can close.
    pub export: Option<Export>,
    pub pool: Arc<Pool>,
    pub config: Config,
    /// Only a server stores what the config says of objects that exist.
    pub is_served: bool,
    pub entries: BTreeMap<(CommandSet, String), Entry>,
}

/// What the config says of an object that it names.
#[derive(Clone, Copy)]
pub struct Configured<'a> {
    pub hosts: &'a Option<Vec<String>>,
    pub volume: Option<&'a VolumeConfig>,
}

pub fn configured(config: &Config) -> HashMap<(CommandSet, &str), Configured<'_>> {
    let volumes =
        config.volumes.iter().map(|it| ((Block, &*it.name), Configured { hosts: &it.hosts, volume: Some(it) }));
    let tables = config.tables.iter().map(|it| ((KeyValue, &*it.name), Configured { hosts: &it.hosts, volume: None }));
    volumes.chain(tables).collect()
}

impl State {
    pub fn entry(&mut self, set: CommandSet, name: &str) -> Result<&mut Entry> {
        let key = (set, name.to_owned());
        if !self.entries.contains_key(&key) {
            return Err(self.why_no_entry(set, name));
        }
        Ok(self.entries.get_mut(&key).expect("the entry has just been found"))
    }

    pub fn why_no_entry(&self, set: CommandSet, name: &str) -> Error {
        let kind = kind(set);
        match self.exists(set, name) {
            Ok(true) => Error::Invalid(format!(
                "{kind} {name:?} is not exported, as its record is damaged or {MAX_NAMESPACES} others are; delete \
                 it, or delete another and run `wearless reload`"
            )),
            Ok(false) => Error::NotFound { kind, name: name.into() },
            Err(error) => error,
        }
    }

    /// Whether the pool has the object, exported or not.
    pub fn exists(&self, set: CommandSet, name: &str) -> Result<bool> {
        let found = if set == Block {
            block_on(self.pool.volume(name)).map(drop)
        } else {
            block_on(self.pool.table(name)).map(drop)
        };
        match found {
            Err(Error::NotFound { .. }) => Ok(false),
            found => found.map(|()| true),
        }
    }

    /// Creates the config's volumes and tables that the pool lacks, if `is_wanted` says so of any of them.
    pub fn create_configured(&mut self, is_wanted: impl Fn(CommandSet, &str) -> bool) -> Result<()> {
        let is_missing = |&(set, name): &(CommandSet, &str)| self.exists(set, name) == Ok(false);
        if configured(&self.config).into_keys().filter(is_missing).any(|(set, name)| is_wanted(set, name)) {
            block_on(self.pool.create_configured(&self.config))?;
            self.catch_up()?;
        }
        Ok(())
    }

    pub fn namespaces(&self) -> Vec<Served> {
        self.entries.values().flat_map(Entry::namespaces).cloned().collect()
    }

    fn taken(&self) -> HashSet<(CommandSet, u32)> {
        self.entries.values().flat_map(Entry::namespaces).map(|served| (served.object().set(), served.nsid)).collect()
    }

    pub fn take_nsid(&self, set: CommandSet) -> Result<u32> {
        let taken = self.taken();
        Records(&self.pool, set).take_nsid(|nsid| taken.contains(&(set, nsid)))?.ok_or_else(|| {
            Error::Invalid(format!("a server exports at most {MAX_NAMESPACES} {}s; delete one first", kind(set)))
        })
    }

    /// Tells hosts what has changed.
    pub fn show(&mut self) -> Result<()> {
        let namespaces = self.namespaces();
        self.export.as_mut().map_or(Ok(()), |export| export.update(&namespaces))
    }

    pub fn serve(&self, object: Object, nsid: u32, terms: Terms) -> Result<Served> {
        let reservation = match object.set() {
            Block => Reservation::load(&self.pool, nsid, object.uuid())?,
            KeyValue => Reservation::default(),
        };
        Ok(Served::new(object, nsid, terms, reservation, self.config.cores.len()))
    }

    /// Removes what a namespace that has gone has left in the pool.
    pub fn clear_away(&self, served: &Served) -> Result<()> {
        match served.volume() {
            Some(_) => records::write(&self.pool, &Reservation::setting(served.nsid), None::<()>),
            None => Ok(()),
        }
    }

    /// Takes in the pool's objects that are not known yet, and gives a namespace id to each that has none. Then lets
    /// the config have its say in all. An object whose record is damaged is left out, as its hosts are unknown.
    pub fn catch_up(&mut self) -> Result<()> {
        let volumes = block_on(self.pool.volumes())?.into_iter().map(Object::Volume);
        let mut objects: Vec<_> = volumes.chain(block_on(self.pool.tables())?.into_iter().map(Object::Table)).collect();
        objects.retain(|object| !self.entries.contains_key(&(object.set(), object.name().into())));
        let mut found: Vec<_> =
            objects.into_iter().map(|it| (Records(&self.pool, it.set()).get(it.name()), it)).collect();
        // Objects that have a namespace id come first, so that no id is given away to another object.
        found.sort_by_key(|(record, _)| matches!(record, Ok(None)));
        let (config, mut taken) = (self.config.clone(), self.taken());
        let (configured, mut left_out) = (configured(&config), BTreeMap::<_, (String, usize)>::new());
        for (stored, object) in found {
            let (kind, name) = (object.kind(), object.name().to_owned());
            let own = configured.get(&(object.set(), &*name)).copied();
            match stored.and_then(|stored| self.adopt(object, stored, own, &mut taken)) {
                Err(error) if error.is_media_error() => tracing::warn!("{kind} {name:?} is not exported: {error}"),
                Ok(false) => left_out.entry(kind).or_insert((name, 0)).1 += 1,
                outcome => _ = outcome?,
            }
        }
        for (kind, (first, count)) in left_out {
            tracing::warn!(
                "{count} {kind}(s) from {first:?} on are not exported: all {MAX_NAMESPACES} namespace ids are taken"
            );
        }
        for (key, entry) in &mut self.entries {
            let own = configured.get(&(key.0, &*key.1)).copied();
            let record = with_config(entry.record.clone(), own);
            if self.is_served && record != entry.record {
                if record.hosts.is_none() && entry.record.hosts.is_some() {
                    let (kind, name) = (kind(key.0), &key.1);
                    tracing::warn!("{kind} {name:?} is now for every host: the config names it without `hosts`");
                }
                Records(&self.pool, key.0).set(&key.1, Some(&record))?;
            }
            entry.take(record, own.and_then(|own| own.volume));
        }
        Ok(())
    }

    /// Gives an object its entry, unless no namespace id is left for it.
    fn adopt(
        &mut self,
        object: Object,
        stored: Option<Record>,
        configured: Option<Configured>,
        taken: &mut HashSet<(CommandSet, u32)>,
    ) -> Result<bool> {
        let key @ (set, _) = (object.set(), object.name().to_owned());
        let (records, name) = (Records(&self.pool, set), key.1.clone());
        let mut record = stored.clone().unwrap_or_else(|| with_config(Record::default(), configured));
        if stored.is_none() || taken.contains(&(set, record.nsid)) {
            let Some(nsid) = records.take_nsid(|nsid| taken.contains(&(set, nsid)))? else { return Ok(false) };
            record.nsid = nsid;
        }
        taken.insert((set, record.nsid));
        let mut snapshots = BTreeMap::new();
        for (snapshot, own) in &record.snapshots {
            match block_on(self.pool.snapshot_reader(&name, snapshot)) {
                Ok(reader) if taken.insert((set, own.nsid)) => {
                    let served = self.serve(Object::Volume(reader), own.nsid, record.snapshot_terms(snapshot))?;
                    snapshots.insert(snapshot.clone(), served);
                }
                Ok(_) | Err(Error::NotFound { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        record.snapshots.retain(|snapshot, _| snapshots.contains_key(snapshot));
        if stored.as_ref() != Some(&record) {
            records.set(&name, Some(&record))?;
        }
        let served = self.serve(object, record.nsid, record.terms(None))?;
        self.entries.insert(key, Entry { served, record, snapshots });
        Ok(true)
    }
}

impl Entry {
    /// Serves on the terms of a record that has been stored.
    pub fn take(&mut self, record: Record, config: Option<&VolumeConfig>) {
        self.served.set_terms(record.terms(config));
        self.snapshots.retain(|name, _| record.snapshots.contains_key(name));
        self.snapshots.iter_mut().for_each(|(name, served)| served.set_terms(record.snapshot_terms(name)));
        self.record = record;
    }
}

/// For an object that the config names, the config's `hosts` apply, and its `write_cache` if it has one. Both stay when
/// the object is taken out of the config.
fn with_config(mut record: Record, configured: Option<Configured>) -> Record {
    let Some(Configured { hosts, volume }) = configured else { return record };
    record.write_cache = volume.and_then(VolumeConfig::wanted_write_cache).unwrap_or(record.write_cache);
    if hosts.is_some() || !record.has_own_hosts {
        (record.hosts, record.has_own_hosts) = (hosts.clone(), false);
    }
    record
}
