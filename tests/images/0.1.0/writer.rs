//! Writes this folder's pools with the engine of release 0.1.0. `write.sh` builds it as a test among that release's
//! simulation, whose private names it uses; today's tree does not compile it.
//!
//! Each pool is filled, aged until it is cleaned, and closed: that is its first image. It is then opened and worked on
//! again, and loses power at the first step that leaves a chosen state on its drives: that is its second image. The
//! digests come from plain maps that took the same steps, and the release must read them back from each image.

#[expect(dead_code)]
mod contents;
#[expect(dead_code)]
mod image;
mod survey;

use std::fs;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use contents::{BLOCK, Contents, Step, Update, identities};
use fastrand::Rng;
use futures_util::future::join_all;
use image::{Image, Media};
use survey::{Facts, survey};

use super::rig::Rig;
use super::scenario::{Drive, Scenario};
use super::world::World;
use crate::device::model::{Faults, Model};
use crate::device::{Device, Geometry, Kind, Queue, ZoneReport};
use crate::format::Slot;
use crate::lsm::Tuning;
use crate::shard::{Member, Members};
use crate::{Compression, Config, DeviceConfig, DeviceKind, Durability, Engine, FormatOptions, Pool, Result, Role};
use crate::{TableConfig, Volume, VolumeConfig};

const MIB: usize = 1 << 20;
const STRIPE: usize = 64 * BLOCK;
/// Each table with the number of its keys.
const TABLES: [(&str, usize); 3] = [("rows", 5000), ("prefixed", 300), ("merged", 3000)];

/// A model drive that calls itself a file, so that the pool is laid out as on one and discards nothing.
struct AsFile(Model);

impl Device for AsFile {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn geometry(&self) -> Geometry {
        Geometry { kind: Kind::File, ..self.0.geometry() }
    }

    fn queue(&self) -> Result<Box<dyn Queue>> {
        self.0.queue()
    }
}

struct Writer {
    name: &'static str,
    rig: Rig,
    in_files: bool,
    pool: Option<Rc<Pool>>,
    contents: Contents,
    random: Rng,
    /// Numbers the values and blocks, so that no two are alike.
    version: usize,
}

impl Writer {
    fn new(name: &'static str, scenario: Scenario, in_files: bool) -> Self {
        let lsm = Tuning { memtable_bytes: Some(16 << 10), merge_after: 2, level_ratio: 2, ..Tuning::default() };
        let scenario = Scenario { memory: u64::from(scenario.shards) << 18, log_size: Some(1 << 20), lsm, ..scenario };
        let seed = crc32fast::hash(name.as_bytes()).into();
        let (rig, contents, random) = (Rig::new(scenario, seed), Contents::default(), Rng::with_seed(seed));
        let mut writer = Self { name, rig, in_files, pool: None, contents, random, version: 0 };
        if in_files {
            let Scenario { data, log, shards, log_size, .. } = writer.rig.scenario.clone();
            let file =
                |role| DeviceConfig { role, ..DeviceConfig::new(DeviceKind::File { path: "".into(), size: None }) };
            let devices = data.iter().map(|_| file(Role::Data)).chain(log.map(|_| file(Role::Log)));
            let config = Config { shards: Some(shards), log_size, ..Config::new(devices.collect()) };
            let (core, members) = (writer.rig.world.cores[0].clone(), writer.members(&writer.rig.drives));
            let (options, identity) = (FormatOptions { force: true }, (u128::from(!seed).to_le_bytes(), !seed));
            let format = async move { crate::pool::format(&core, members, &config, options, identity).await };
            writer.rig.layout = writer.rig.world.run(format).unwrap();
        }
        writer
    }

    fn members(&self, drives: &[Model]) -> Members {
        let member = |drive: &Model| match self.in_files {
            true => Member::survey(Arc::new(AsFile(drive.clone()))).unwrap(),
            false => Member::survey(Arc::new(drive.clone())).unwrap(),
        };
        let mut data: Vec<_> = drives.iter().map(member).collect();
        Members { log: self.rig.scenario.log.and_then(|_| data.pop()), data }
    }

    fn open(&mut self, compression: Compression) {
        self.rig.scenario.compression = compression;
        let (cores, members, options) =
            (self.rig.world.cores.clone(), self.members(&self.rig.drives), self.rig.options());
        self.pool =
            Some(Rc::new(self.rig.world.run(async move { Pool::start(&cores, members, options).await }).unwrap()));
    }

    fn close(&mut self) {
        self.rig.close(self.pool.take().unwrap());
    }

    fn run(&mut self, steps: impl IntoIterator<Item = Step>) {
        for step in steps {
            self.contents.apply(&step);
            let pool = self.pool.clone().unwrap();
            self.rig.world.run(async move { step.run(&pool).await }).unwrap();
        }
    }

    /// Bytes that begin with their version. The rest is text, or one of four pieces of noise: the engine cannot compress
    /// those, and the image has each only once.
    fn bytes(&mut self, len: usize, is_noise: bool) -> Vec<u8> {
        self.version += 1;
        let mut bytes: Vec<_> = b"wearless ".iter().copied().cycle().take(len).collect();
        if is_noise {
            Rng::with_seed(self.version as u64 % 4).fill(&mut bytes);
        }
        bytes.iter_mut().zip(&self.version.to_le_bytes()[..3]).for_each(|(byte, version)| *byte = *version);
        bytes
    }

    fn put(&mut self, number: usize, len: usize) -> Update {
        (key(number), Some(self.bytes(len, false)))
    }

    /// Overwrites and deletes among the first `keys` keys. Few of the values are long, and none in `rows`.
    fn update(&mut self, table: &str, keys: usize, count: usize) {
        let update = |nth: usize| match self.random.usize(..keys) {
            number if nth % 20 == 19 => (key(number), None),
            number if nth % 100 == 7 && table != "rows" => self.put(number, 10_000),
            number => self.put(number, 100),
        };
        let step = Step::Update(table.into(), (0..count).map(update).collect());
        self.run([step]);
    }

    fn write(&mut self, volume: &str, blocks: impl IntoIterator<Item = usize>) {
        let writes = blocks.into_iter().map(|block| (block * BLOCK, self.bytes(BLOCK, volume == "ballast")));
        let step = Step::Write(volume.into(), writes.collect());
        self.run([step]);
    }

    /// A transaction that deletes, and puts short and long values, in every table and shard.
    fn transaction(&mut self) -> Step {
        let first = self.random.usize(..200);
        let update = |(table, nth): (&str, usize)| match nth % 3 {
            0 => (table.into(), (key(first + nth), None)),
            kind => (table.into(), self.put(first + nth, if kind == 1 { 50 } else { 5000 })),
        };
        let updates = TABLES.into_iter().flat_map(|(table, _)| (0..18).map(move |nth| (table, nth)));
        Step::Commit(updates.map(update).collect())
    }

    /// Overwrites random blocks of the first two thirds of the ballast.
    fn age(&mut self, writes: usize) {
        let blocks = self.contents.volumes["ballast"].len() / BLOCK * 2 / 3;
        let places: Vec<_> = (0..writes).map(|_| self.random.usize(..blocks)).collect();
        self.write("ballast", places);
    }

    /// Makes all objects, in three openings with a codec each, and closes the pool.
    fn fill(&mut self) {
        self.open(Compression::None);
        let ballast = self.rig.layout.capacity as usize / 2 / STRIPE * STRIPE;
        self.run([
            Step::CreateTable(TableConfig::new("rows")),
            Step::CreateTable(TableConfig { shard_prefix: Some(2), ..TableConfig::new("prefixed") }),
            Step::CreateTable(TableConfig { engine: Engine::Lsm, ..TableConfig::new("merged") }),
            Step::CreateVolume(VolumeConfig { block_size: 512, ..VolumeConfig::new("disk", 3 * MIB as u64) }),
            Step::CreateVolume(VolumeConfig::new("copies", 2 * MIB as u64)),
            Step::CreateVolume(VolumeConfig::new("ballast", ballast as u64)),
        ]);
        self.write("disk", (0..400).step_by(5));
        self.update("prefixed", 300, 200);
        self.run([snapshot("first")]);
        self.close();

        self.open(Compression::Zstd);
        for (table, keys) in TABLES {
            let step = Step::Update(table.into(), (0..keys).step_by(2).map(|number| self.put(number, 100)).collect());
            self.run([step]);
        }
        self.write("disk", (0..600).step_by(3));
        let sector = self.bytes(512, false);
        self.run([
            Step::Write("disk".into(), vec![(7 * 512, sector)]),
            Step::Trim { volume: "disk".into(), offset: 30 * BLOCK + 512, len: 20 * BLOCK },
            snapshot("second"),
            Step::Clone { volume: "disk".into(), snapshot: "first".into(), name: "clone".into() },
            // The first copy stays in shard 0, and the second goes from each shard to the next.
            copy(0, 0, STRIPE),
            copy(0, STRIPE, 4 * STRIPE),
        ]);
        self.close();

        self.open(Compression::Lz4);
        self.write("ballast", 0..ballast / BLOCK);
        self.age(2 * self.rig.scenario.data.iter().map(|drive| drive.slots as usize).sum::<usize>());
        for (table, keys) in TABLES {
            let step = Step::Update(table.into(), (1..keys).step_by(2).map(|number| self.put(number, 100)).collect());
            self.run([step]);
        }
        // Merges leave the blocks beyond these keys unchanged.
        self.update("merged", 400, 900);
        self.write("disk", (0..760).step_by(7));
        self.write("clone", (0..300).step_by(11));
        let transaction = self.transaction();
        self.run([transaction, snapshot("third")]);
        let pool = self.pool.clone().unwrap();
        let status = self.rig.world.run(async move { pool.status().await });
        let levels = status.objects.iter().filter_map(|object| object.lsm.as_ref()).flat_map(|lsm| &lsm.levels);
        assert!(levels.map(|level| level.remapped_blocks).sum::<u64>() > 0, "no merge has remapped a block");
        self.close();
    }

    /// Opens the closed pool, and leaves all kinds of work in its log.
    fn go_on(&mut self) {
        self.open(Compression::Lz4);
        self.run([
            Step::CreateVolume(VolumeConfig::new("leaving", 2 * MIB as u64)),
            Step::CreateTable(TableConfig::new("short-lived")),
            Step::Update("short-lived".into(), vec![(key(0), Some(vec![1; 5000]))]),
            Step::DeleteTable("short-lived".into()),
        ]);
        self.write("leaving", (0..512).step_by(4));
        self.write("disk", (0..760).step_by(13));
        self.age(1500);
        self.update("merged", 3000, 300);
        self.update("prefixed", 300, 150);
        let transaction = self.transaction();
        self.run([transaction]);
        self.update("rows", 5000, 500);
        // New keys between the old ones split their leaves.
        let between = |number| ([key(number), b"+".into()].concat(), Some(self.bytes(300, false)));
        let step = Step::Update("prefixed".into(), (100..160).map(between).collect());
        self.run([step]);
        // The delete finds its key among the buffered puts.
        let step = Step::Update(
            "rows".into(),
            (0..20).flat_map(|nth| [self.put(250 * nth, 9), (key(250 * nth), None)]).collect(),
        );
        self.run([step, copy(2 * STRIPE, STRIPE, 2 * STRIPE), Step::Sync]);
    }

    /// Repeats `work` until the drives durably have the fact `wanted`.
    fn repeat_until(&mut self, wanted: &str, work: impl Fn(&mut Self)) {
        for _ in 0..300 {
            work(self);
            self.run([Step::Sync]);
            if survey(&self.rig.drives.iter().map(bytes_of).collect::<Vec<_>>(), false).contains(wanted) {
                return;
            }
        }
        panic!("{}: no work leaves a {wanted}", self.name);
    }

    /// Buffers puts until leaves have to absorb some.
    fn absorb(&mut self) {
        self.repeat_until("unwritten leaf that has absorbed its puts", |writer| {
            let numbers: Vec<_> = (0..60).map(|_| writer.random.usize(..5000)).collect();
            let step = Step::Update("rows".into(), numbers.into_iter().map(|number| writer.put(number, 60)).collect());
            writer.run([step]);
        });
    }

    /// Runs each client's steps until a loss of power would leave the fact `wanted`, and saves what that loss leaves.
    fn crash(&mut self, clients: Vec<Vec<Step>>, wanted: &str) {
        let (pool, reactor) = (self.pool.clone().unwrap(), self.rig.world.client_reactor());
        let work = async move {
            let client = async |steps: Vec<Step>| {
                for step in steps {
                    step.run(&pool).await.unwrap();
                }
            };
            join_all(clients.into_iter().map(client)).await;
            reactor.sleep(Duration::from_secs(1)).await;
        };
        let (drives, written, mut seen, mut left) = (self.rig.drives.clone(), self.rig.write_counter(), 0, Vec::new());
        let is_reached = |_| {
            if std::mem::replace(&mut seen, written()) == seen {
                return false;
            }
            (seen..seen + 4).any(|seed| {
                left = drives.iter().map(Model::snapshot).collect();
                for drive in &left {
                    drive.set_faults(seed, Faults::default());
                    drive.power_loss();
                }
                survey(&left.iter().map(bytes_of).collect::<Vec<_>>(), false).contains(wanted)
            })
        };
        assert!(self.rig.world.run_until(work, is_reached).is_none(), "{}: no step leaves a {wanted}", self.name);
        self.save(&left, "crashed");
    }

    /// Like [`Self::crash`], where recovery must finish the step.
    fn crash_within(&mut self, step: Step, wanted: &str) {
        self.contents.apply(&step);
        self.crash(vec![vec![step]], wanted);
    }

    fn save(&self, drives: &[Model], ending: &str) {
        let copies: Vec<_> = drives.iter().map(Model::snapshot).collect();
        let mut world = World::new(1, 1);
        let (cores, members, options) = (world.cores.clone(), self.members(&copies), self.rig.options());
        let read = async move {
            let pool = Pool::start(&cores, members, options).await?;
            Ok::<_, crate::Error>((identities(&pool).await?, Contents::read(&pool).await?.digests()))
        };
        let (identities, digests) = world.run(read).unwrap();
        assert_eq!(digests, self.contents.digests(), "{}-{ending}", self.name);

        let path = format!("{}/{}-{ending}", std::env::var("IMAGES").expect("IMAGES names a folder"), self.name);
        let bytes: Vec<_> = drives.iter().map(bytes_of).collect();
        let facts: Facts = survey(&bytes, ending == "closed");
        println!("{}-{ending}: {facts:?}", self.name);
        for (index, bytes) in bytes.iter().enumerate() {
            fs::write(format!("{path}-{index}"), bytes).unwrap();
        }
        let drives = drives.iter().enumerate().map(|(index, drive)| self.describe(index, drive)).collect();
        let image = Image { path: Default::default(), identities, digests, drives };
        fs::write(format!("{path}.toml"), toml::to_string(&image).unwrap()).unwrap();
    }

    fn describe(&self, index: usize, drive: &Model) -> image::Drive {
        let Scenario { data, log, .. } = &self.rig.scenario;
        let flash = data.get(index).or(log.as_ref()).unwrap();
        let media = match flash.kind {
            Kind::Zns { zone_stride: stride, zone_capacity: capacity, max_active } => {
                let pointer = |report| match report {
                    ZoneReport::Empty => 0,
                    ZoneReport::Active(written) => written,
                    ZoneReport::Full => capacity,
                    ZoneReport::Torn(_) | ZoneReport::Worn => unreachable!("the drive has no faults"),
                };
                let written = drive.report_zones().unwrap().into_iter().map(pointer).collect();
                Media::Zns { stride, capacity, max_active, written }
            }
            Kind::Fdp { .. } => Media::Fdp { room: drive.unit_room().unwrap() },
            _ if self.in_files => Media::File,
            _ => Media::Conventional,
        };
        image::Drive { holds_log: index == data.len(), slots: flash.slots, unit: flash.unit, media }
    }
}

fn bytes_of(drive: &Model) -> Vec<u8> {
    let mut bytes = vec![0; drive.geometry().slots as usize * BLOCK];
    for Slot(slot) in drive.written_slots() {
        bytes[slot as usize * BLOCK..][..BLOCK].copy_from_slice(&drive.peek(Slot(slot)));
    }
    bytes
}

fn key(number: usize) -> Vec<u8> {
    format!("{:02}/{number:05}", number / 100).into_bytes()
}

fn snapshot(name: &str) -> Step {
    Step::Snapshot { volume: "disk".into(), snapshot: name.into() }
}

fn copy(from: usize, to: usize, len: usize) -> Step {
    Step::Copy { source: "disk".into(), from, target: "copies".into(), to, len }
}

/// Saves the closed pool, and returns it open again and ready for its crash.
fn pool(name: &'static str, scenario: Scenario, in_files: bool) -> Writer {
    let mut writer = Writer::new(name, scenario, in_files);
    writer.fill();
    writer.save(&writer.rig.drives, "closed");
    writer.go_on();
    writer
}

#[test]
fn one_file() {
    let mut writer = pool("file", Scenario::plain(Drive::Conventional, 2), true);
    writer.repeat_until("record 40", |writer| writer.age(500));
    let transaction = writer.transaction();
    writer.crash_within(transaction, "decided and unfinished transaction");
}

#[test]
fn two_data_files_and_a_log_file() {
    let file = Drive::Conventional.sized_for(1, 4);
    let scenario = Scenario { data: vec![file; 2], log: Some(file), ..Scenario::plain(Drive::Conventional, 3) };
    let mut writer = pool("files", scenario, true);
    let transaction = writer.transaction();
    writer.crash(vec![vec![transaction]], "undecided transaction");
}

#[test]
fn conventional_drive() {
    let mut writer = pool("conventional", Scenario::plain(Drive::Conventional, 2), false);
    // Each row is put as it stands, so the contents are the same wherever the power fails.
    let rows = writer.contents.tables["merged"].clone().into_iter().filter(|(_, value)| value.len() <= 100).take(900);
    let rows: Vec<_> = rows.map(|(key, value)| (key, Some(value))).collect();
    let durably = |rows: &[Update]| [Step::Update("merged".into(), rows.to_vec()), Step::Sync];
    let clients = rows.chunks(75).map(|rows| rows.chunks(2).flat_map(durably).collect());
    // Slow commands keep a flush under way while the log goes on.
    writer.rig.set_faults(1, Faults { delay: 0.5, max_delay: 30, ..Faults::default() });
    writer.crash(clients.collect(), "frozen memtable beside an active one");
}

#[test]
fn zoned_drive() {
    let mut writer = pool("zns", Scenario::plain(Drive::Zns, 2), false);
    writer.absorb();
    writer.crash_within(Step::DeleteVolume("leaving".into()), "half deleted object");
}

#[test]
fn drive_with_placement_handles() {
    let mut writer = pool("fdp", Scenario::plain(Drive::Fdp, 2), false);
    let rollback = Step::RollBack { volume: "disk".into(), snapshot: "second".into() };
    writer.crash_within(rollback, "unfinished rollback");
}
