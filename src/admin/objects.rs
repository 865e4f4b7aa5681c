//! Creating, changing and deleting volumes and tables, whether or not the pool is being served.
//!
//! Verbs run one at a time, off the reactors. Each changes the pool, durably, and then has the export catch up with
//! the list. A new verb is a [`Request`] and an arm of [`Objects::answer`], with `create` if it makes an object.

use std::sync::{Arc, Mutex, MutexGuard};

use futures_lite::future::block_on;
use serde_json::{Value, json};

use super::records::{Record, Records, kind};
use super::{Listed, Request};
use crate::base::error::{Error, Result};
use crate::config::{Config, TableConfig, VolumeConfig, check_name, check_volume};
use crate::export::CommandSet::{self, Block, KeyValue};
use crate::export::{self, Export, MAX_NAMESPACES, Object, Served};
use crate::monitor::Gauge;
use crate::pool::Pool;

pub struct Objects {
    /// The objects and their export. The state is declared first, as the export must stop before the pool can close.
    state: Mutex<State>,
    pool: Arc<Pool>,
    config: Config,
}

#[derive(Default)]
struct State {
    served: Vec<Served>,
    export: Option<Export>,
}

impl State {
    fn find(&self, set: CommandSet, name: &str) -> Option<usize> {
        self.served.iter().position(|served| (served.object.set(), served.object.name()) == (set, name))
    }

    fn has(&self, set: CommandSet, nsid: u32) -> bool {
        self.served.iter().any(|served| (served.object.set(), served.nsid) == (set, nsid))
    }

    fn add(&mut self, object: Object, record: Record) {
        self.served.push(Served::new(object, record.nsid, record.hosts, record.write_cache));
    }

    /// Tells hosts what has changed.
    fn show(&mut self) -> Result<()> {
        self.export.as_mut().map_or(Ok(()), |export| export.update(&self.served))
    }
}

impl Objects {
    /// Loads the pool's volumes and tables, and gives a namespace id to each that has none. For an object that the
    /// config names, the config's `hosts` apply, and its `write_cache` if it has one.
    pub fn load(pool: Arc<Pool>, config: &Config) -> Result<Self> {
        let this = Self { state: Mutex::default(), pool, config: config.clone() };
        let volumes = block_on(this.pool.volumes())?.into_iter().map(Object::Volume);
        let mut found = Vec::new();
        for object in volumes.chain(block_on(this.pool.tables())?.into_iter().map(Object::Table)) {
            found.push((Records(&this.pool, object.set()).get(object.name())?, object));
        }
        // Objects that have a namespace id come first, so that no id is given away to another object.
        found.sort_by_key(|(record, _)| record.is_none());
        found.into_iter().try_for_each(|(stored, object)| this.adopt(object, stored))?;
        Ok(this)
    }

    fn adopt(&self, object: Object, stored: Option<Record>) -> Result<()> {
        let (mut state, set, name) = (self.state(), object.set(), object.name());
        let records = Records(&self.pool, set);
        let kept = stored.as_ref().map(|record| record.nsid).filter(|&nsid| !state.has(set, nsid));
        let Some(nsid) = kept.map_or_else(|| records.next_nsid(|nsid| state.has(set, nsid)), |nsid| Ok(Some(nsid)))?
        else {
            tracing::warn!("{} {name:?} is not exported: all {MAX_NAMESPACES} namespace ids are taken", kind(set));
            return Ok(());
        };
        let Config { volumes, tables, .. } = &self.config;
        let configured = match set {
            Block => volumes.iter().find(|it| it.name == name).map(|it| (&it.hosts, it.wanted_write_cache())),
            KeyValue => tables.iter().find(|it| it.name == name).map(|it| (&it.hosts, None)),
        };
        let (hosts, wanted) =
            configured.or(stored.as_ref().map(|record| (&record.hosts, None))).unwrap_or((&None, None));
        let write_cache = wanted.or(stored.as_ref().map(|record| record.write_cache)).unwrap_or(false);
        if hosts.is_none() && stored.as_ref().is_some_and(|record| record.hosts.is_some()) {
            tracing::warn!("{} {name:?} is now for every host: the config names it without `hosts`", kind(set));
        }
        let record = Record { nsid, hosts: hosts.clone(), write_cache };
        if stored.as_ref() != Some(&record) {
            if kept.is_some() { records.set(name, Some(&record))? } else { records.add(name, &record)? }
        }
        state.add(object, record);
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under the objects' lock")
    }

    pub fn export(&self, gauge: Gauge) -> Result<()> {
        let mut state = self.state();
        state.export = Some(Export::start(&self.pool, &self.config, &state.served, gauge)?);
        Ok(())
    }

    pub fn stop_export(&self) {
        self.state().export = None;
    }

    /// The volumes or the tables, in the order of their namespace ids.
    pub fn list(&self, set: CommandSet) -> Vec<Listed> {
        let (status, nqn) = (block_on(self.pool.status()), export::nqn(&self.pool, &self.config, set));
        let describe = |Served { object, nsid, hosts, write_cache, .. }: &Served| {
            let volume = if let Object::Volume(volume) = object { Some(volume) } else { None };
            let space = status.objects.iter().find(|it| it.kind == kind(set) && it.name == object.name());
            Listed {
                name: object.name().to_owned(),
                kind: kind(set).to_owned(),
                uuid: uuid::Uuid::from_bytes(object.uuid()).to_string(),
                nqn: nqn.clone(),
                nsid: *nsid,
                size: volume.map(|volume| volume.size()),
                block_size: volume.map(|volume| volume.block_size()),
                write_cache: volume.map(|_| *write_cache),
                engine: if let Object::Table(table) = object { Some(table.engine()) } else { None },
                logical: space.map_or(0, |space| space.logical + space.shared.unwrap_or(0)),
                stored: space.map_or(0, |space| space.stored),
                hosts: hosts.clone(),
                space: None,
            }
        };
        let mut listed: Vec<_> = self.state().served.iter().filter(|it| it.object.set() == set).map(describe).collect();
        listed.sort_by_key(|listed| listed.nsid);
        listed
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
                let make = async { pool.create_volume(&volume).await.map(Object::Volume) };
                self.create(Block, &name, hosts, write_cache.unwrap_or(volume.write_cache), make)?;
                (Block, name)
            }
            Request::CreateTable { name, shard_prefix, engine, hosts } => {
                let table = TableConfig { shard_prefix, engine, ..TableConfig::new(&name) };
                self.create(KeyValue, &name, hosts, false, async {
                    pool.create_table(&table).await.map(Object::Table)
                })?;
                (KeyValue, name)
            }
            Request::GrowVolume { name, size } => {
                let mut state = self.state();
                check_name(&name)?;
                block_on(pool.grow_volume(&name, size))?;
                state.show()?;
                (Block, name)
            }
            Request::Snapshot { volume, name } => {
                block_on(pool.snapshot(&volume, &name))?;
                return Ok(json!({ "taken": name }));
            }
            Request::DeleteSnapshot { volume, snapshot } => {
                block_on(pool.delete_snapshot(&volume, &snapshot))?;
                return Ok(json!({ "deleted": snapshot }));
            }
            Request::Rollback { volume, snapshot } => {
                block_on(pool.roll_back(&volume, &snapshot))?;
                // The handle that hosts use learns what is now mapped.
                if let Some(Served { object: Object::Volume(volume), .. }) = self.served(&volume) {
                    block_on(volume.flush())?;
                }
                (Block, volume)
            }
            Request::Clone { volume, snapshot, name, hosts } => {
                let origin = self.served(&volume).ok_or(Error::NotFound { kind: kind(Block), name: volume.clone() })?;
                let make = async { pool.clone_snapshot(&volume, &snapshot, &name).await.map(Object::Volume) };
                self.create(Block, &name, hosts.or(origin.hosts), origin.write_cache, make)?;
                (Block, name)
            }
            other => unreachable!("the server answers {other:?} itself"),
        };
        let listed = self.list(set).into_iter().find(|listed| listed.name == name);
        let listed = listed.ok_or(Error::NotFound { kind: kind(set), name })?;
        Ok(json!(if set == Block { self.measure(listed) } else { listed }))
    }

    fn served(&self, volume: &str) -> Option<Served> {
        let state = self.state();
        state.find(Block, volume).map(|index| state.served[index].clone())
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
        hosts: Option<Vec<String>>,
        write_cache: bool,
        make: impl Future<Output = Result<Object>>,
    ) -> Result<()> {
        let (mut state, records) = (self.state(), Records(&self.pool, set));
        check_name(name)?;
        self.config.check_hosts(hosts.as_deref())?;
        if state.find(set, name).is_some() {
            return Err(Error::Exists { kind: kind(set), name: name.to_owned() });
        }
        let nsid = records.next_nsid(|nsid| state.has(set, nsid))?.ok_or_else(|| {
            Error::Invalid(format!("a server exports at most {MAX_NAMESPACES} {}s; delete one first", kind(set)))
        })?;
        let record = Record { nsid, hosts, write_cache };
        records.add(name, &record)?;
        // A record that stays behind does no harm.
        state.add(block_on(make).inspect_err(|_| drop(records.set(name, None)))?, record);
        state.show()
    }

    /// Deletes an object. The namespace goes last, so that hosts notice nothing of a deletion that is refused.
    fn delete(&self, set: CommandSet, name: &str, delete: impl Future<Output = Result<()>>) -> Result<Value> {
        let mut state = self.state();
        check_name(name)?;
        block_on(delete)?;
        state.find(set, name).map(|index| state.served.remove(index));
        state.show()?;
        Records(&self.pool, set).set(name, None).map(|()| json!({ "deleted": name }))
    }
}
