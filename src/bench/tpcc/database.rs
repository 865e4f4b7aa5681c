//! A pool with TPC-C's tables, and the terminals that work on it as tasks of its reactors.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use futures_lite::future::block_on;
use futures_util::future::join_all;
use zerocopy::IntoBytes;

use super::load;
use super::options::{HotPages, Options};
use super::random::{Counts, Random};
use super::schema::{DISTRICTS, Key, Tables};
use super::terminal::{Tally, Terminal};
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::bench::in_place::{InPlace, create_pool};
use crate::bench::ycsb::{Commits, Engine, Reading, first_cores};
use crate::bench::{Log, PutBuffering};
use crate::config::{Config, DeviceConfig, DeviceKind, ModelDrive, Role};
use crate::format::SLOT_BYTES;
use crate::pool::{Durability, Layout, Needs, Pool, Runtime, flash_options};
use crate::reactor::yield_now;
use crate::shard::{PageWrites, Shard};

/// How often progress is shown.
const TICK: Duration = Duration::from_millis(20);

pub struct Database {
    pub pool: Arc<Pool>,
    pub tables: Tables,
    baseline: Option<Arc<InPlace>>,
}

/// A config with drives of about `drive_bytes`, and their exact size.
pub fn config(options: &Options, drive_bytes: u64, memory: u64) -> Result<(Config, u64)> {
    let (model, spare) = (options.drive.model(), DeviceKind::DEFAULT_SPARE);
    let unit = model.map(|drive| flash_options(drive, drive_bytes, spare, None).unit * SLOT_BYTES as u64);
    let size = unit.map_or(drive_bytes, |unit| (drive_bytes + unit / 2) / unit * unit);
    let scratch = || Path::new(&options.dir).join(format!("wearless-{}.img", uuid::Uuid::new_v4().simple()));
    let device = || {
        DeviceConfig::new(match model {
            Some(drive) => DeviceKind::Model { drive, size, spare, unit },
            None => {
                DeviceKind::File { path: options.keep.as_ref().map_or_else(scratch, PathBuf::from), size: Some(size) }
            }
        })
    };
    // The cleaning unit is set as `probe` would find it.
    let data = DeviceConfig { cleaning_unit: unit.filter(|_| model == Some(ModelDrive::Conventional)), ..device() };
    let log = (options.log == Log::Separate).then(|| DeviceConfig { role: Role::Log, ..device() });
    let config = Config {
        cores: first_cores(options.cores.unwrap_or(1))?,
        shards: Some(options.shards),
        memory,
        compression: options.compression,
        log_size: options.log_size,
        checkpoint_interval: options.checkpoint_interval,
        max_checkpoint_count: if options.hot_pages == HotPages::Off { Some(0) } else { options.max_checkpoint_count },
        hold_updates: options.hold == PutBuffering::On,
        nowa: options.nowa.into(),
        placement: options.policies.placement.value,
        cleaning: options.policies.cleaning.value,
        ..Config::new([data].into_iter().chain(log).collect())
    };
    Ok((config, size))
}

impl Database {
    pub fn create(options: &Options, config: &mut Config) -> Result<(Self, Layout)> {
        let runtime = Runtime::start(config, Needs { create: true, spdk: true, ..Needs::default() });
        // Files without a name are gone however the process ends.
        for device in config.devices.iter().filter(|_| options.keep.is_none()) {
            if let DeviceKind::File { path, .. } = &device.kind {
                let _ = std::fs::remove_file(path);
            }
        }
        let (pool, layout, baseline) = create_pool(runtime?, config, options.engine == Engine::InPlace)?;
        let tables = block_on(Tables::open(&pool, Some(&options.engine.table(""))))?;
        Ok((Self { pool: Arc::new(pool), tables, baseline }, layout))
    }

    /// The database in a pool that already has the tables.
    pub fn of(pool: Pool) -> Result<Self> {
        Ok(Self { tables: block_on(Tables::open(&pool, None))?, pool: Arc::new(pool), baseline: None })
    }

    pub fn into_pool(self) -> Pool {
        Arc::into_inner(self.pool).expect("the terminals have ended")
    }

    /// Loads the tables, and returns their terminals.
    pub fn load(&self, options: &Options) -> Result<Vec<Terminal>> {
        // Shards follow from hashes, so ids are picked that go to the shards in turn.
        let shard_of = |id: &u16| self.tables.warehouse.shard_of(&id.to_be_bytes());
        let mut unused: Vec<_> = (1..=u16::MAX).collect();
        let pick = |nth: u16| {
            let place = unused.iter().position(|id| shard_of(id) == usize::from(nth % options.shards));
            unused.remove(place.unwrap_or(0))
        };
        let warehouses: Arc<[u16]> = (0..options.warehouses).map(pick).collect();
        let random = |stream| Random::new(options.seed, stream, Counts::at(options.scale), options.text_noise);

        let (progress, cores) = (Progress::new("loading"), self.pool.runtime().cores());
        let (tables, mut for_items) = (self.tables.clone(), random(0));
        block_on(cores[0].call(async move |_| load::items(&tables, &mut for_items).await))?;
        let mut last = self.pool.begin();
        last.set_max_age(Duration::MAX);
        for (some, done) in warehouses.chunks(cores.len()).zip((0..).step_by(cores.len())) {
            progress.set(done as f64 / warehouses.len() as f64);
            let loads = some.iter().zip(cores).map(|(&id, core)| {
                let (tables, mut random) = (self.tables.clone(), random(id.into()));
                core.call(async move |_| load::warehouse(&tables, id, &mut random).await)
            });
            for (&id, row) in some.iter().zip(block_on(join_all(loads))) {
                last.put(&self.tables.warehouse, Key::warehouse(id), row?.as_bytes())?;
            }
        }
        // The warehouses' rows go last, so that a pool that has a warehouse has all the rest.
        block_on(self.pool.sync())?;
        block_on(last.commit())?;

        let terminal = |nth: usize| Terminal {
            number: nth as u32 + 1,
            home: warehouses[nth % warehouses.len()],
            district: 1 + (nth / warehouses.len()) as u8 % DISTRICTS,
            warehouses: warehouses.clone(),
            random: random((1 << 16) + nth as u64),
            durability: if options.durability == Commits::Durable { Durability::Durable } else { Durability::Relaxed },
            drawn: 0,
        };
        Ok((0..warehouses.len() * usize::from(options.terminals)).map(terminal).collect())
    }

    /// Has the terminals run `count` transactions between them.
    pub fn run(&self, name: &'static str, terminals: &mut Vec<Terminal>, count: u64) -> Result<Tally> {
        let (progress, begun, cores) = (Progress::new(name), Arc::new(AtomicU64::new(0)), self.pool.runtime().cores());
        let start = |mut terminal: Terminal| {
            let (pool, tables, begun) = (self.pool.clone(), self.tables.clone(), begun.clone());
            let core = &cores[tables.warehouse.shard_of(&terminal.home.to_be_bytes()) % cores.len()];
            core.call(async move |_| {
                let mut tally = Tally::default();
                while begun.fetch_add(1, Relaxed) < count {
                    terminal.run_one(&pool, &tables, &mut tally).await.inspect_err(|_| begun.store(count, Relaxed))?;
                    yield_now().await;
                }
                Ok((terminal, tally))
            })
        };
        let ended = thread::scope(|scope| {
            let waiter = scope.spawn(|| block_on(join_all(terminals.drain(..).map(start))));
            while !waiter.is_finished() {
                progress.set(begun.load(Relaxed) as f64 / count.max(1) as f64);
                thread::sleep(TICK);
            }
            waiter.join().expect("a terminal's panic ends the process")
        });
        let mut sum = Tally::default();
        for ended in ended {
            let (terminal, tally) = ended?;
            terminals.push(terminal);
            sum.add(tally);
        }
        Ok(sum)
    }

    pub fn read(&self) -> Result<(Reading, PageWrites)> {
        let shards = block_on(self.pool.shards.call_all(async |shard: Rc<Shard>| Ok(shard.page_writes.get())))?;
        let sum = |figure: fn(&PageWrites) -> u64| shards.iter().map(figure).sum();
        let writes = PageWrites { evicted: sum(|shard| shard.evicted), checkpointed: sum(|shard| shard.checkpointed) };
        Ok((Reading::of(&self.pool, self.baseline.as_deref())?, writes))
    }

    /// Writes all that is dirty, and returns the bytes of the tables' pages, before and after compression.
    pub fn weigh(&self) -> Result<(u64, u64)> {
        block_on(self.pool.checkpoint())?;
        let mut tables = self.read()?.0.status.objects;
        // The baseline knows only the sum, and gives that for each table.
        tables.truncate(if self.baseline.is_some() { 1 } else { usize::MAX });
        Ok((tables.iter().map(|table| table.logical).sum(), tables.iter().map(|table| table.stored).sum()))
    }
}
