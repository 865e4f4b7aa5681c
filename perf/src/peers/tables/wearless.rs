//! A table of an embedded pool. Its clients are tasks on the pool's reactors, as a peer's are threads on the same cores.

use std::sync::Arc;
use std::time::Instant;

use futures_lite::future::{block_on, yield_now};
use futures_util::future::join_all;
use wearless::{Config, Durability, Pool, Table, TableConfig};

use super::driver::{Job, Key, Session};
use super::{RECORD_BYTES, Setup, Store};
use crate::Result;
use crate::peers::tally::{Causes, Tally, causes_of};
use crate::plan::Engine;

/// The pool's file over the bytes of all keys and values. With scrambled keys, uncompressed leaves would fill 90% of it.
const SPACE: f64 = 1.7;
/// A shard's log over its memory. It is part of the pool's file, and must outlast the buffered puts.
const LOG: f64 = 2.5;
const SMALLEST_POOL: u64 = 32 << 20;

pub struct Wearless {
    pool: Pool,
    table: Table,
    reactors: usize,
}

impl Wearless {
    pub fn open(setup: &Setup) -> Result<Self> {
        let size = ((setup.records * RECORD_BYTES) as f64 * SPACE) as u64;
        let mut config = Config::file_pool("pool.img", size.max(SMALLEST_POOL).next_multiple_of(1 << 20));
        (config.cores, config.memory) = (setup.reactors.clone(), setup.memory);
        // As the peers are tuned for this work in peers.toml. figures/performance.toml states these settings.
        let shard_memory = setup.memory / setup.reactors.len() as u64;
        if setup.engine == Engine::Lsm {
            (config.memtable_size, config.merge_after, config.level_ratio) = (Some(shard_memory / 4), 12, 4);
        } else if !setup.is_all_cached() {
            config.log_size = Some((LOG * shard_memory as f64) as u64 >> 20 << 20);
        }
        let pool = Pool::open_or_format(&config)?;
        let mut table = TableConfig::new("usertable");
        if setup.engine == Engine::Lsm {
            table.engine = wearless::Engine::Lsm;
        }
        let table = block_on(pool.create_table(&table))?;
        Ok(Self { pool, table, reactors: setup.reactors.len() })
    }
}

impl Store for Wearless {
    fn run(&self, job: &Arc<Job>, clients: usize, durable: bool) -> Result<Vec<Tally>> {
        let table = self.table.with_durability(if durable { Durability::Durable } else { Durability::Relaxed });
        let start = |index: usize| {
            let (job, table) = (job.clone(), table.clone());
            self.pool.on_reactor(index % self.reactors, async move || job.client(index, table).await)
        };
        block_on(join_all((0..clients).map(start))).into_iter().map(|tally| tally?).collect()
    }

    fn settle(&self) -> Result<()> {
        Ok(block_on(self.pool.checkpoint())?)
    }

    fn causes(&self) -> Result<Causes> {
        Ok(causes_of(&block_on(self.pool.status())))
    }
}

impl Session for Table {
    async fn get(&mut self, key: &Key, see: impl FnOnce(&[u8])) -> Result<()> {
        Table::get(self, *key).await?.as_deref().map(see);
        Ok(())
    }

    async fn put(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(Table::put(self, *key, value).await?)
    }

    async fn scan(&mut self, start: &Key, rows: usize, mut see: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let mut scan = Table::scan(self, *start..).limit(rows);
        while let Some((key, value)) = scan.next().await? {
            see(&key, &value);
        }
        Ok(())
    }

    async fn pause(&mut self, due: Option<Instant>) {
        while due.is_some_and(|due| Instant::now() < due) {
            yield_now().await;
        }
    }
}
