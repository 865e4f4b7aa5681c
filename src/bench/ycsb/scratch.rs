//! A pool with one table and its clients, of which nothing remains once it is dropped.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_lite::future::block_on;

use super::clients::{Clients, Job};
use super::history::History;
use super::options::{Commits, Engine, Options};
use super::records::Records;
use crate::base::error::{Error, Result};
use crate::bench::in_place::{InPlace, create_pool};
use crate::bench::zipf::Zipf;
use crate::bench::{Log, PutBuffering};
use crate::config::{Config, DeviceConfig, DeviceKind, Role, allowed_cores};
use crate::pool::{Durability, Layout, Needs, ObjectStatus, Pool, Runtime, Status};

const TABLE: &str = "usertable";

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// The size of the data drive, and of the log's drive if there is one.
    pub drive: u64,
    pub memory: u64,
}

/// The pool's status, with what the baseline has stored and written counted in.
pub struct Reading {
    pub status: Status,
    pub doublewrite_bytes: u64,
}

pub struct Scratch {
    pub pool: Pool,
    pub layout: Layout,
    pub clients: Arc<Clients>,
    pub baseline: Option<Arc<InPlace>>,
}

impl Scratch {
    pub fn new(options: &Options, sizes: Sizes, noise: f64, needs: Needs) -> Result<Self> {
        let mut config = config(options, sizes)?;
        let runtime = start_scratch(&config, needs)?;
        let (pool, layout, baseline) = create_pool(runtime, &mut config, options.engine == Engine::InPlace)?;
        let durability = if options.durability == Commits::Durable { Durability::Durable } else { Durability::Relaxed };
        let clients = Clients {
            cores: pool.runtime().cores().to_vec(),
            count: options.clients.into(),
            table: block_on(pool.create_table(&options.engine.table(TABLE)))?.with_durability(durability),
            records: Records { keys: options.keys, noise, seed: options.seed },
            zipf: Zipf::new(options.records, options.zipf),
            history: History::new(options.records, options.clients.into()),
            started: 0.into(),
            load_steps: 0.into(),
        };
        Ok(Self { pool, layout, clients: Arc::new(clients), baseline })
    }

    /// Inserts the records, and returns the table as it then is on the drive.
    pub fn load(&self, records: u64, mut progress: impl FnMut(u64)) -> Result<ObjectStatus> {
        self.clients.run(Job::Load, records, || {
            progress(self.clients.load_steps.load(Ordering::Relaxed));
            false
        })?;
        block_on(self.pool.checkpoint())?;
        Ok(self.read()?.status.objects.swap_remove(0))
    }

    pub fn read(&self) -> Result<Reading> {
        Reading::of(&self.pool, self.baseline.as_deref())
    }
}

impl Reading {
    pub fn of(pool: &Pool, baseline: Option<&InPlace>) -> Result<Self> {
        let mut status = block_on(pool.status());
        pool.failure().map_or(Ok(()), Err)?;
        let doublewrite_bytes = baseline.map_or(0, |baseline| baseline.add_to(&mut status));
        Ok(Self { status, doublewrite_bytes })
    }
}

/// Creates the config's files without names, so that they are gone however the process ends.
pub fn start_scratch(config: &Config, needs: Needs) -> Result<Runtime> {
    let runtime = Runtime::start(config, Needs { create: true, ..needs });
    for device in &config.devices {
        if let DeviceKind::File { path, .. } = &device.kind {
            let _ = std::fs::remove_file(path);
        }
    }
    runtime
}

pub fn first_cores(count: u16) -> Result<Vec<usize>> {
    let allowed = allowed_cores();
    let too_few = || Error::Invalid(format!("this process may use only {} core(s); lower --cores", allowed.len()));
    allowed.get(..count.into()).map(<[usize]>::to_vec).ok_or_else(too_few)
}

fn config(options: &Options, sizes: Sizes) -> Result<Config> {
    let kind = || options.drive.scratch(sizes.drive, options.unit, &options.dir);
    let data = DeviceConfig { cleaning_unit: options.cleaning_unit, ..DeviceConfig::new(kind()) };
    let log = (options.log == Log::Separate).then(|| DeviceConfig { role: Role::Log, ..DeviceConfig::new(kind()) });
    Ok(Config {
        cores: first_cores(options.core_count())?,
        shards: Some(options.shard_count()),
        memory: sizes.memory,
        compression: options.compression,
        log_size: options.log_size,
        hold_updates: options.hold == PutBuffering::On,
        nowa: options.nowa.into(),
        placement: options.policies.placement.value,
        cleaning: options.policies.cleaning.value,
        ..Config::new([data].into_iter().chain(log).collect())
    })
}
