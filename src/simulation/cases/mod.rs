//! Named situations in which other storage systems have failed their users, each played once on the simulation.

mod bounds;
mod buffered_puts;
mod cached_rows;
mod commits;
mod damaged_media;
mod features;
mod full_pools;
mod large_drives;
mod large_maps;
mod layouts;
mod lsm;
mod packing;
mod races;
mod sharing;
mod torn_zones;
mod transactions;
mod wear;

use std::rc::Rc;

use fastrand::Rng;

use super::data;
use super::rig::Rig;
use super::scenario::{DriveKind, Scenario};
use crate::base::error::{Error, Result};
use crate::base::options::Engine;
use crate::config::{TableConfig, VolumeConfig};
use crate::format::{Location, ObjectId, PageId, PageKind};
use crate::pool::{Durability, Pool, Status, Table, Volume};
use crate::shard::Shard;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const CHUNK: u64 = 64 * KIB;
/// The ids that a case's table and volume get.
const TABLE: ObjectId = ObjectId(1);
const VOLUME: ObjectId = ObjectId(2);

/// An open pool with a table, whose writes are relaxed, and a volume of 2 TiB.
#[derive(Clone)]
struct Open {
    pool: Rc<Pool>,
    table: Table,
    volume: Volume,
}

struct Case {
    rig: Rig,
    open: Open,
}

impl Case {
    fn new(scenario: Scenario) -> Self {
        let config = TableConfig { engine: scenario.engines[0], ..TableConfig::new("t") };
        let mut rig = Rig::new(scenario, 1);
        let pool = rig.open().unwrap();
        let create = async move {
            let table = pool.create_table(&config).await?.with_durability(Durability::Relaxed);
            let volume =
                pool.create_volume(&VolumeConfig { block_size: 512, ..VolumeConfig::new("v", 2 << 40) }).await?;
            Ok::<_, Error>(Open { pool, table, volume })
        };
        Self { open: rig.world.run(create).unwrap(), rig }
    }

    fn on(drive: DriveKind) -> Self {
        Self::new(Scenario::plain(drive, 2))
    }

    fn run<T: 'static>(&mut self, work: impl AsyncFnOnce(Open) -> Result<T> + 'static) -> T {
        self.try_run(work).unwrap()
    }

    fn try_run<T: 'static>(&mut self, work: impl AsyncFnOnce(Open) -> Result<T> + 'static) -> Result<T> {
        let open = self.open.clone();
        self.rig.world.run(async move { work(open).await })
    }

    fn status(&mut self) -> Status {
        self.run(async |open| Ok(open.pool.status().await))
    }

    fn capacity(&self) -> u64 {
        self.rig.layout.capacity
    }

    fn close(&mut self) {
        self.rig.close(self.open.pool.clone());
    }

    fn reopen(&mut self) -> Result<()> {
        let pool = self.rig.open()?;
        let find = async move {
            let table = pool.table("t").await?.with_durability(Durability::Relaxed);
            Ok::<_, Error>(Open { table, volume: pool.volume("v").await?, pool })
        };
        self.open = self.rig.world.run(find)?;
        Ok(())
    }

    /// Where shard 0 has stored a page.
    fn stored(&mut self, id: PageId) -> Option<Location> {
        let find = async move |shard: Rc<Shard>| shard.store.pin([id]).await.map(|_pins| shard.store.entry(id));
        self.run(async move |open| open.pool.shards.call(0, find).await).map(|entry| entry.location)
    }

    /// Flips a bit in each copy of a page that shard 0 has stored.
    fn damage(&mut self, id: PageId) {
        let location = self.stored(id).expect("it is stored");
        self.flip_bits(location);
    }

    fn flip_bits(&self, location: Location) {
        for copy in 0..location.copies() {
            self.rig.drives[0].flip_bit(location.slot().plus(copy), 8 * location.within().start);
        }
    }

    fn crash_and_reopen(&mut self) {
        self.rig.crash(true);
        self.reopen().unwrap();
    }
}

/// What version `version` of the chunk at `offset` holds. A `share` of each block is noise.
fn chunk(offset: u64, version: u64, share: f64) -> Vec<u8> {
    data::compressible(&mut Rng::with_seed(offset ^ version << 48), CHUNK as usize, share)
}

/// Writes chunks from the start of the volume until the pool is full, and returns how many bytes that took.
async fn fill(volume: &Volume, version: u64, share: f64) -> Result<u64> {
    for offset in (0..).step_by(CHUNK as usize) {
        match volume.write(offset, chunk(offset, version, share)).await {
            Err(Error::Full) => return Ok(offset),
            result => result?,
        }
    }
    unreachable!()
}

fn key(number: u64) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

fn value(number: u64, len: usize) -> Vec<u8> {
    data::noise(&mut Rng::with_seed(number), len)
}
