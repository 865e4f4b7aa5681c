//! The verbs on volumes, tables and hosts, whether or not the pool is being served.
//!
//! Verbs run off the reactors, and those that change the export one at a time. Each changes the pool, durably, and then
//! has the export catch up. A new verb is a [`Request`] and an arm of [`Objects::answer`].

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use futures_lite::future::block_on;
use serde_json::{Value, json};

use super::records::{Record, Records, kind};
use super::state::{Entry, State};
use super::{Listed, Request, Users};
use crate::base::error::{Error, Result};
use crate::config::{Config, TableConfig, VolumeConfig, check_name, check_volume};
use crate::export::CommandSet::{self, Block, KeyValue};
use crate::export::{self, Export, Object, Served};
use crate::monitor::Gauge;
use crate::pool::Pool;

pub struct Objects {
    state: Mutex<State>,
    pool: Arc<Pool>,
}

impl Objects {
    /// Loads the volumes and tables that the pool has.
    pub fn load(pool: Arc<Pool>, config: &Config, is_served: bool) -> Result<Self> {
        let (config, entries) = (config.clone(), BTreeMap::new());
        let mut state = State { export: None, pool: pool.clone(), config, is_served, entries };
        state.catch_up().map(|()| Self { state: state.into(), pool })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under the objects' lock")
    }

    /// Creates the config's volumes and tables that the pool lacks, if `is_wanted` says so of any of them.
    pub fn create_configured(&self, is_wanted: impl Fn(CommandSet, &str) -> bool) -> Result<()> {
        self.state().create_configured(is_wanted)
    }

    pub fn export(&self, gauge: Gauge) -> Result<()> {
        let mut state = self.state();
        let admission = state.admission(&state.config)?;
        state.forget_configured_hosts()?;
        state.export = Some(Export::start(&self.pool, &state.config, admission, &state.namespaces(), gauge)?);
        Ok(())
    }

    pub fn stop_export(&self) {
        self.state().export = None;
    }

    /// Takes over what can change of a config, and warns of each change that is not heeded.
    pub fn reload(&self, config: Config) -> Result<()> {
        self.state().reload(config)
    }

    /// The volumes or the tables, in the order of their namespace ids.
    pub fn list(&self, set: CommandSet) -> Vec<Listed> {
        let (status, state) = (block_on(self.pool.status()), self.state());
        let spaces: HashMap<_, _> = status.objects.iter().map(|it| ((&*it.kind, &*it.name), it)).collect();
        let nqn = export::nqn(&self.pool, &state.config, set);
        let describe = |((_, name), entry): (&(_, String), &Entry)| {
            Listed::of(entry, nqn.clone(), spaces.get(&(kind(set), &**name)).copied())
        };
        let mut listed: Vec<_> = state.entries.iter().filter(|((of, _), _)| *of == set).map(describe).collect();
        listed.sort_by_key(|listed| listed.offered.nsid);
        listed
    }

    fn listed(&self, set: CommandSet, name: String) -> Result<Listed> {
        let listed = self.list(set).into_iter().find(|listed| listed.name == name);
        listed.ok_or_else(|| self.state().why_no_entry(set, &name))
    }

    /// Carries out a verb. The answer is a list, `{"deleted":NAME}`, `{"taken":NAME}`, or else the object as it now is.
    pub fn answer(&self, request: Request) -> Result<Value> {
        let pool = &*self.pool;
        let (set, name) = match request {
            Request::ListVolumes => {
                let volumes = self.list(Block).into_iter().map(|listed| self.measure(listed));
                return Ok(json!({ "volumes": volumes.collect::<Vec<_>>() }));
            }
            Request::ListTables => return Ok(json!({ "tables": self.list(KeyValue) })),
            Request::DeleteVolume { name } => return self.delete(Block, &name, pool.delete_volume(&name)),
            Request::DeleteTable { name } => return self.delete(KeyValue, &name, pool.delete_table(&name)),
            Request::CreateVolume { name, size, block_size, write_cache, hosts } => {
                let mut volume = VolumeConfig::new(&name, size);
                volume.block_size = block_size.unwrap_or(volume.block_size);
                check_volume(size, volume.block_size)?;
                let record =
                    Record { hosts, write_cache: write_cache.unwrap_or(volume.write_cache), ..Record::default() };
                self.create(Block, &name, record, async { pool.create_volume(&volume).await.map(Object::Volume) })?;
                (Block, name)
            }
            Request::CreateTable { name, shard_prefix, engine, hosts } => {
                let table = TableConfig { shard_prefix, engine, ..TableConfig::new(&name) };
                let make = async { pool.create_table(&table).await.map(Object::Table) };
                self.create(KeyValue, &name, Record { hosts, ..Record::default() }, make)?;
                (KeyValue, name)
            }
            Request::GrowVolume { name, size, relative } => {
                let mut state = self.state();
                check_name(&name)?;
                state.entry(Block, &name)?;
                let base = if relative { block_on(pool.volume(&name))?.size() } else { 0 };
                block_on(pool.grow_volume(&name, base.saturating_add(size)))?;
                state.show()?;
                (Block, name)
            }
            Request::Snapshot { volume, name } => {
                block_on(pool.snapshot(&volume, &name))?;
                return Ok(json!({ "taken": name }));
            }
            Request::DeleteSnapshot { volume, snapshot } => {
                // The export ends first, so that no crash leaves it to a later snapshot of the same name.
                self.state().unexport_snapshot(&volume, &snapshot)?;
                block_on(pool.delete_snapshot(&volume, &snapshot))?;
                return Ok(json!({ "deleted": snapshot }));
            }
            Request::Rollback { volume, snapshot } => {
                block_on(pool.roll_back(&volume, &snapshot))?;
                // The handle that hosts use learns what is now mapped.
                let served = self.state().entry(Block, &volume).map(|entry| entry.served.clone());
                served.iter().filter_map(Served::volume).try_for_each(|volume| block_on(volume.flush()))?;
                (Block, volume)
            }
            Request::Clone { volume, snapshot, name, hosts } => {
                let origin = self.state().entry(Block, &volume)?.record.clone();
                self.users(Block, &volume, Some(snapshot.clone()))?;
                // The origin's hosts need not be admitted any more.
                self.state().check_hosts(hosts.as_deref())?;
                let record =
                    Record { hosts: hosts.or(origin.hosts), write_cache: origin.write_cache, ..Record::default() };
                let make = async { pool.clone_snapshot(&volume, &snapshot, &name).await.map(Object::Volume) };
                self.state().create(Block, &name, record, make)?;
                (Block, name)
            }
            Request::SetVolume(change) => return self.set(Block, change),
            Request::SetTable(change) => return self.set(KeyValue, change),
            Request::RenameVolume { name, new_name } => return self.rename(Block, &name, new_name),
            Request::RenameTable { name, new_name } => return self.rename(KeyValue, &name, new_name),
            Request::VolumeUsers { name, snapshot } => return self.users(Block, &name, snapshot).map(|it| json!(it)),
            Request::TableUsers { name } => return self.users(KeyValue, &name, None).map(|users| json!(users)),
            Request::ListHosts => return Ok(json!(self.state().list_hosts()?)),
            Request::AddHost(host) => return self.state().add_host(host),
            Request::SetHost(host) => return self.state().set_host(host),
            Request::RemoveHost { nqn } => return self.state().remove_host(nqn),
            Request::Status | Request::Scrub | Request::Devices | Request::Reload => {
                unreachable!("the server answers {request:?} itself")
            }
        };
        let listed = self.listed(set, name)?;
        Ok(json!(if set == Block { self.measure(listed) } else { listed }))
    }

    /// Adds a volume's snapshots and shared blocks, unless its map cannot be read.
    fn measure(&self, mut listed: Listed) -> Listed {
        let name = &listed.name;
        match block_on(async { Ok::<_, Error>((self.pool.volume_space(name).await?, self.pool.volume(name).await?)) }) {
            Ok((space, volume)) => {
                (listed.logical, listed.stored) = (volume.used_bytes(), space.space.own + space.space.shared);
                listed.space = Some(space);
            }
            Err(error) => tracing::warn!("volume {name:?} cannot be measured: {error}"),
        }
        listed
    }

    fn create(
        &self,
        set: CommandSet,
        name: &str,
        record: Record,
        make: impl Future<Output = Result<Object>>,
    ) -> Result<()> {
        let mut state = self.state();
        state.check_hosts(record.hosts.as_deref())?;
        state.create(set, name, record, make)
    }

    fn set(&self, set: CommandSet, change: super::Change) -> Result<Value> {
        self.state().change(set, &change)?;
        Ok(json!(self.listed(set, change.name)?))
    }

    fn rename(&self, set: CommandSet, name: &str, new_name: String) -> Result<Value> {
        self.state().rename(set, name, &new_name)?;
        Ok(json!(self.listed(set, new_name)?))
    }

    /// Deletes an object. The namespace goes last, so that hosts notice nothing of a deletion that is refused.
    fn delete(&self, set: CommandSet, name: &str, delete: impl Future<Output = Result<()>>) -> Result<Value> {
        let mut state = self.state();
        check_name(name)?;
        block_on(delete)?;
        let gone = state.entries.remove(&(set, name.into()));
        state.show()?;
        gone.iter().try_for_each(|entry| state.clear_away(&entry.served))?;
        Records(&self.pool, set).set(name, None).map(|()| json!({ "deleted": name }))
    }

    /// Fails unless the object exists, and the snapshot if one is named.
    fn users(&self, set: CommandSet, name: &str, snapshot: Option<String>) -> Result<Users> {
        let snapshots = match set {
            Block => block_on(self.pool.snapshot_names(name))?,
            KeyValue => block_on(self.pool.table(name)).map(|_| Vec::new())?,
        };
        if let Some(name) = snapshot.clone().filter(|snapshot| !snapshots.contains(snapshot)) {
            return Err(Error::NotFound { kind: "snapshot", name });
        }
        let state = self.state();
        let entry = state.entries.get(&(set, name.into()));
        let served = entry.and_then(|entry| snapshot.map_or(Some(&entry.served), |name| entry.snapshots.get(&name)));
        let (mut using, mut connected) = (BTreeSet::new(), BTreeSet::new());
        for (host, served) in state.export.iter().flat_map(Export::hosts).filter_map(|host| Some((host, served?))) {
            if host.subsystem == format!("{}s", kind(set)) && served.terms().admits(&host.nqn) {
                let is_using = host.uses.iter().any(|used| used == served.object().name());
                if is_using { &mut using } else { &mut connected }.insert(host.nqn);
            }
        }
        Ok(Users { connected: &connected - &using, using, snapshots })
    }
}

impl State {
    fn create(
        &mut self,
        set: CommandSet,
        name: &str,
        mut record: Record,
        make: impl Future<Output = Result<Object>>,
    ) -> Result<()> {
        let (pool, key) = (self.pool.clone(), (set, name.to_owned()));
        check_name(name)?;
        if !self.is_served && !self.exists(set, name)? {
            // The config's objects come first, so that they get the namespace ids that a start would give them.
            self.create_configured(|_, _| true)?;
        }
        // An object that is not exported has no entry, and must keep its record.
        if self.exists(set, name)? {
            return Err(Error::Exists { kind: kind(set), name: key.1 });
        }
        record.nsid = self.take_nsid(set)?;
        Records(&pool, set).set(name, Some(&record))?;
        // A record that stays behind does no harm.
        let object = block_on(make).inspect_err(|_| drop(Records(&pool, set).set(name, None)))?;
        let served = self.serve(object, record.nsid, record.terms(None))?;
        self.entries.insert(key, Entry { served, record, snapshots: BTreeMap::new() });
        self.show()
    }

    fn rename(&mut self, set: CommandSet, name: &str, new_name: &str) -> Result<()> {
        let pool = self.pool.clone();
        self.entry(set, name)?;
        let object = block_on(async {
            Ok::<_, Error>(if set == Block {
                pool.rename_volume(name, new_name).await?;
                Object::Volume(pool.volume(new_name).await?)
            } else {
                pool.rename_table(name, new_name).await?;
                Object::Table(pool.table(new_name).await?)
            })
        })?;
        // The terms that the config has given the object hold until the file, which has the new name, is read again.
        let (volumes, tables) = (self.config.volumes.iter_mut(), self.config.tables.iter_mut());
        let configured = volumes.map(|it| (Block, &mut it.name)).chain(tables.map(|it| (KeyValue, &mut it.name)));
        configured.filter(|(of, old)| *of == set && *old == name).for_each(|(_, old)| *old = new_name.into());
        let mut entry = self.entries.remove(&(set, name.into())).expect("the entry was found above");
        entry.served.rename(object);
        for (snapshot, served) in &mut entry.snapshots {
            block_on(pool.snapshot_reader(new_name, snapshot))
                .into_iter()
                .for_each(|it| served.rename(Object::Volume(it)));
        }
        self.entries.insert((set, new_name.into()), entry);
        self.show()
    }
}
