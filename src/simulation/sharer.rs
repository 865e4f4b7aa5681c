//! A user who makes and deletes things: volumes with their copies, snapshots, clones and rollbacks, and a table.
//!
//! The user knows what each volume and snapshot must hold. Whatever a crash interrupts must have happened wholly or not
//! at all. A volume that has met a media error is in an unknown state, and is deleted.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use futures_lite::future::zip;

use super::data::{self, Digest, digest};
use super::history::{Change, History, Seen};
use super::life::Tally;
use super::scenario::any_engine;
use crate::base::error::{Error, Result};
use crate::config::{TableConfig, VolumeConfig};
use crate::pool::{Pool, Volume};

const BLOCK: usize = 4096;
const CHUNK: usize = Volume::ATOMIC_BYTES / BLOCK;
/// Five stripes, from one of the map's pages into the next.
const BLOCKS: usize = 320;
const VOLUMES: [&str; 3] = ["s0", "s1", "s2"];
const SNAPSHOTS: [&str; 4] = ["a", "b", "c", "d"];
const TABLE: &str = "passing";

type Contents = Vec<Option<Digest>>;

#[derive(Clone, Default)]
struct Known {
    /// The volume's history, by chunk and then by block. `None` stands for a volume in an unknown state.
    chunks: Option<Vec<History<usize>>>,
    /// What each snapshot may hold: a snapshot taken beside writes has some prefix of them.
    snapshots: BTreeMap<&'static str, Vec<Contents>>,
}

/// What a crash may leave done or undone.
#[derive(Clone)]
enum Intent {
    /// The volume may or may not exist.
    Volume(&'static str),
    Snapshot(&'static str, &'static str),
    /// The volume may have its name or its [`alias`].
    Rename(&'static str),
    /// The volume may have any of these contents instead of its own.
    Restore(&'static str, Vec<Contents>),
}

pub struct Sharer {
    rng: RefCell<Rng>,
    volumes: RefCell<BTreeMap<&'static str, Known>>,
    intent: RefCell<Option<Intent>>,
    pub tolerant: Cell<bool>,
    pub tally: RefCell<Tally>,
}

fn digests(bytes: &[u8]) -> Contents {
    bytes.chunks(BLOCK).map(|block| (*block != [0; BLOCK]).then(|| digest(block))).collect()
}

fn alias(name: &str) -> String {
    format!("{name}'")
}

/// Gives a volume its own name back, if it has its alias.
async fn restore_name(pool: &Pool, name: &str) -> Result<()> {
    match pool.rename_volume(&alias(name), name).await {
        Err(Error::NotFound { .. }) => Ok(()),
        result => result,
    }
}

impl Known {
    fn contents(&self) -> Contents {
        let chunks = self.chunks.as_ref().expect("it is known");
        (0..BLOCKS).map(|block| chunks[block / CHUNK].latest().get(&block).copied()).collect()
    }

    /// Notes one change to each chunk that `contents` touches.
    fn push(&mut self, first: usize, contents: &[Option<Digest>]) {
        let blocks: Change<usize> = (first..).zip(contents.iter().copied()).collect();
        for change in blocks.chunk_by(|a, b| a.0 / CHUNK == b.0 / CHUNK) {
            self.chunks.as_mut().expect("it is known")[change[0].0 / CHUNK].push(change.to_vec());
        }
    }

    fn settle(&mut self) {
        self.chunks.iter_mut().flatten().for_each(|history| history.settle(history.mark()));
    }

    fn reset(&mut self, contents: &Contents) {
        self.chunks = Some(vec![History::default(); BLOCKS / CHUNK]);
        self.push(0, contents);
        self.settle();
    }
}

impl Sharer {
    pub fn new(seed: u64) -> Self {
        let (volumes, intent, tolerant, tally) = Default::default();
        Self { rng: RefCell::new(Rng::with_seed(seed)), volumes, intent, tolerant, tally }
    }

    fn known<R>(&self, name: &'static str, with: impl FnOnce(&mut Known) -> R) -> R {
        with(self.volumes.borrow_mut().entry(name).or_default())
    }

    /// Does one thing. An error means that the pool has stopped.
    pub async fn step(&self, pool: &Pool) -> Result<()> {
        let mut rng = self.rng.borrow_mut().fork();
        let [name, other] = [(); 2].map(|()| VOLUMES[rng.usize(..VOLUMES.len())]);
        let is_sound = |known: &&Known| known.chunks.is_some();
        let snapshots = self.volumes.borrow().get(name).filter(is_sound).map(|known| known.snapshots.clone());
        let (watched, done) =
            (rng.choice(snapshots.unwrap_or_default()).filter(|_| rng.u8(..4) == 0), Cell::new(false));
        let act = async {
            let result = self.act(pool, name, other, &mut rng).await;
            done.set(true);
            result
        };
        let (acted, watched) = zip(act, self.watch(pool, name, watched, &done)).await;
        match acted.and(watched) {
            Err(error) if error.is_media_error() && self.tolerant.get() => {
                [name, other].iter().for_each(|name| self.known(name, |known| known.chunks = None));
            }
            Err(Error::Full) => self.resolve(pool, 0).await?,
            result => result?,
        }
        self.intent.take();
        Ok(())
    }

    /// Reads a snapshot as its hosts would, a few times, until `done` is set.
    async fn watch(
        &self,
        pool: &Pool,
        name: &'static str,
        watched: Option<(&'static str, Vec<Contents>)>,
        done: &Cell<bool>,
    ) -> Result<()> {
        let Some((snapshot, expected)) = watched else { return Ok(()) };
        let read = async {
            let reader = pool.snapshot_reader(name, snapshot).await?;
            for _ in (0..4).take_while(|&nth| nth == 0 || !done.get()) {
                let seen = digests(&reader.read(0, BLOCKS * BLOCK).await?);
                assert!(expected.contains(&seen), "snapshot {snapshot} of {name} reads wrongly");
                self.tally.borrow_mut().add("snapshots read", 1);
            }
            Ok(())
        };
        let may_be_gone = || match *self.intent.borrow() {
            Some(Intent::Snapshot(..) | Intent::Volume(_) | Intent::Rename(_)) => true,
            Some(Intent::Restore(..)) | None => false,
        };
        match read.await {
            Err(Error::NotFound { .. }) if may_be_gone() => Ok(()),
            result => result,
        }
    }

    async fn act(&self, pool: &Pool, name: &'static str, other: &'static str, rng: &mut Rng) -> Result<()> {
        let state = |name| self.volumes.borrow().get(name).map(|known| known.chunks.is_some());
        match state(name) {
            None => return self.create(pool, name, other, rng).await,
            Some(false) => return self.delete(pool, name).await,
            Some(true) => {}
        }
        let (volume, snapshot) = (pool.volume(name).await?, SNAPSHOTS[rng.usize(..SNAPSHOTS.len())]);
        let expected = self.known(name, |known| known.snapshots.get(snapshot).cloned());
        let what = match (rng.u8(..100), expected) {
            (0..28, _) => return self.write(&volume, name, rng).await,
            (28..31, _) => return self.race(&volume, name, rng).await,
            (31, _) => {
                self.intent.replace(Some(Intent::Rename(name)));
                pool.rename_volume(name, &alias(name)).await?;
                pool.rename_volume(&alias(name), name).await?;
                "renamings"
            }
            (32..38, _) => {
                let blocks = stretch(rng);
                self.known(name, |known| known.push(blocks.start, &vec![None; blocks.len()]));
                return volume.trim((blocks.start * BLOCK) as u64, (blocks.len() * BLOCK) as u64).await;
            }
            (38..44, _) => return self.check(&volume, name, 0).await,
            (44..47, _) => return volume.flush().await.map(|()| self.known(name, Known::settle)),
            (47..70, _) if state(other) == Some(true) => {
                self.copy(&pool.volume(other).await?, other, &volume, name, rng).await?;
                "copies"
            }
            (..90, None) => {
                self.snapshot(pool, &volume, name, snapshot, rng).await?;
                "snapshots"
            }
            (..80, Some(expected)) => {
                self.intent.replace(Some(Intent::Restore(name, expected.clone())));
                let result = pool.roll_back(name, snapshot).await;
                assert_ne!(result, Err(Error::Full), "a full pool refuses a rollback");
                result?;
                let seen = self.adopt(&volume, name, &expected).await?;
                self.known(name, |known| known.snapshots.insert(snapshot, vec![seen]));
                "rollbacks"
            }
            (..92, Some(_)) => return self.delete_snapshot(pool, name, snapshot).await,
            (..96, _) => {
                self.use_a_table(pool, rng).await?;
                "tables deleted"
            }
            _ => return self.delete(pool, name).await,
        };
        self.tally.borrow_mut().add(what, 1);
        Ok(())
    }

    /// Creates a volume, as a clone of a snapshot of `other` if that has any.
    async fn create(&self, pool: &Pool, name: &'static str, other: &'static str, rng: &mut Rng) -> Result<()> {
        let sound = self.volumes.borrow().get(other).filter(|known| known.chunks.is_some()).cloned();
        let origin = rng.choice(sound.unwrap_or_default().snapshots);
        let expected = origin.clone().map_or(vec![vec![None; BLOCKS]], |(_, expected)| expected);
        self.intent.replace(Some(Intent::Restore(name, expected.clone())));
        let volume = match origin {
            Some((snapshot, _)) => pool.clone_snapshot(other, snapshot, name).await?,
            None => pool.create_volume(&VolumeConfig::new(name, (BLOCKS * BLOCK) as u64)).await?,
        };
        self.known(name, |_| ());
        self.tally.borrow_mut().add("clones", origin.is_some().into());
        let seen = self.adopt(&volume, name, &expected).await?;
        if let Some((snapshot, _)) = origin {
            self.known(other, |known| known.snapshots.insert(snapshot, vec![seen]));
        }
        Ok(())
    }

    async fn adopt(&self, volume: &Volume, name: &'static str, expected: &[Contents]) -> Result<Contents> {
        self.known(name, |known| known.chunks = None);
        let seen = digests(&volume.read(0, BLOCKS * BLOCK).await?);
        assert!(expected.contains(&seen), "{name} does not hold what its snapshot did");
        self.known(name, |known| known.reset(&seen));
        Ok(seen)
    }

    async fn write(&self, volume: &Volume, name: &'static str, rng: &mut Rng) -> Result<()> {
        let (blocks, share) = (stretch(rng), [0.0, 0.01, 0.03, 0.1][rng.usize(..4)]);
        let len = blocks.len() * BLOCK;
        let data = if share == 0.0 { vec![0; len] } else { data::compressible(rng, len, share) };
        self.known(name, |known| known.push(blocks.start, &digests(&data)));
        match volume.write((blocks.start * BLOCK) as u64, data).await {
            Err(Error::Full) => self.check_chunks(volume, name, blocks, 1).await,
            result => result,
        }
    }

    /// Has two callers compare a block with what it holds, and write it.
    async fn race(&self, volume: &Volume, name: &'static str, rng: &mut Rng) -> Result<()> {
        let (block, new) = (rng.usize(..BLOCKS), data::compressible(rng, BLOCK, 0.1));
        let old = volume.read((block * BLOCK) as u64, BLOCK).await?;
        self.known(name, |known| known.push(block, &digests(&new)));
        let swap = || volume.compare_and_write((block * BLOCK) as u64, &old, &new);
        match zip(swap(), swap()).await {
            (Err(Error::Full), _) | (_, Err(Error::Full)) => self.check_chunks(volume, name, block..block + 1, 1).await,
            (one, other) => {
                assert!(one? != other?, "a race for block {block} of {name} has two winners, or none");
                self.known(name, |known| {
                    let history = &mut known.chunks.as_mut().expect("it is known")[block / CHUNK];
                    history.settle(history.mark());
                });
                self.tally.borrow_mut().add("races to compare and write", 1);
                Ok(())
            }
        }
    }

    async fn copy(
        &self,
        source: &Volume,
        from: &'static str,
        target: &Volume,
        to: &'static str,
        rng: &mut Rng,
    ) -> Result<()> {
        let blocks = stretch(rng);
        let (first, len) = (rng.usize(..=BLOCKS - blocks.len()), blocks.len());
        let copy =
            target.copy_from(source, (first * BLOCK) as u64, (blocks.start * BLOCK) as u64, (len * BLOCK) as u64);
        if from == to && first.abs_diff(blocks.start) < len {
            assert!(matches!(copy.await, Err(Error::Invalid(_))), "an overlapping copy is taken");
            return Ok(());
        }
        let contents = self.known(from, |known| known.contents());
        self.known(to, |known| known.push(blocks.start, &contents[first..first + len]));
        match copy.await {
            Err(Error::Full) => self.check_chunks(target, to, blocks, 1).await,
            result => result,
        }
    }

    /// Takes a snapshot beside writes of one block, each of which begins when the last has ended.
    async fn snapshot(
        &self,
        pool: &Pool,
        volume: &Volume,
        name: &'static str,
        snapshot: &'static str,
        rng: &mut Rng,
    ) -> Result<()> {
        self.intent.replace(Some(Intent::Snapshot(name, snapshot)));
        self.known(name, |known| known.snapshots.insert(snapshot, vec![known.contents()]));
        let (done, most) = (Cell::new(false), [0, 40, 400][rng.usize(..3)]);
        let take = async {
            let result = pool.snapshot(name, snapshot).await;
            done.set(true);
            result
        };
        let write = async {
            for _ in (0..most).take_while(|_| !done.get()) {
                let (block, data) = (rng.usize(..BLOCKS), data::compressible(rng, BLOCK, 0.01));
                self.known(name, |known| {
                    known.push(block, &digests(&data));
                    let contents = known.contents();
                    known.snapshots.get_mut(snapshot).expect("it was made above").push(contents);
                });
                match volume.write((block * BLOCK) as u64, data).await {
                    Err(Error::Full) => return self.check_chunks(volume, name, block..block + 1, 1).await,
                    result => result?,
                }
            }
            Ok(())
        };
        let (taken, written) = zip(take, write).await;
        written.and(taken)
    }

    async fn delete_snapshot(&self, pool: &Pool, name: &'static str, snapshot: &'static str) -> Result<()> {
        self.intent.replace(Some(Intent::Snapshot(name, snapshot)));
        let result = pool.delete_snapshot(name, snapshot).await;
        assert_ne!(result, Err(Error::Full), "a full pool refuses a deletion");
        result?;
        self.known(name, |known| known.snapshots.remove(snapshot));
        self.tally.borrow_mut().add("snapshots deleted", 1);
        Ok(())
    }

    /// Deletes a volume with its snapshots, in no particular order. Any snapshot of a volume in an unknown state may
    /// exist or not.
    async fn delete(&self, pool: &Pool, name: &'static str) -> Result<()> {
        let (unknown, mut all) = (self.known(name, |known| known.chunks.is_none()), SNAPSHOTS);
        let excuse = |result| match result {
            Err(Error::NotFound { .. }) if unknown => Ok(()),
            result => result,
        };
        if unknown {
            restore_name(pool, name).await?;
        }
        self.rng.borrow_mut().shuffle(&mut all);
        for snapshot in all {
            if unknown || self.known(name, |known| known.snapshots.contains_key(snapshot)) {
                excuse(self.delete_snapshot(pool, name, snapshot).await)?;
            }
        }
        self.intent.replace(Some(Intent::Volume(name)));
        excuse(pool.delete_volume(name).await)?;
        self.volumes.borrow_mut().remove(name);
        self.tally.borrow_mut().add("volumes deleted", 1);
        Ok(())
    }

    /// Creates and fills a table, and may delete it. A table that gets a deleted one's id must get nothing else of it.
    async fn use_a_table(&self, pool: &Pool, rng: &mut Rng) -> Result<()> {
        self.delete_table(pool).await?;
        let table = pool.create_table(&TableConfig { engine: any_engine(rng), ..TableConfig::new(TABLE) }).await?;
        assert!(table.scan_prefix([]).collect().await?.is_empty(), "a new table has keys");
        let relaxed = table.with_durability(crate::pool::Durability::Relaxed);
        for key in 0..rng.u8(..40) {
            let len = rng.usize(..5000);
            relaxed.put([key % 30], data::compressible(rng, len, 0.05)).await?;
        }
        if rng.bool() {
            pool.delete_table(TABLE).await?;
            assert!(matches!(table.get([0]).await, Err(Error::NotFound { .. })), "a deleted table answers");
        }
        Ok(())
    }

    async fn delete_table(&self, pool: &Pool) -> Result<()> {
        match pool.delete_table(TABLE).await {
            Err(Error::NotFound { .. }) => Ok(()),
            result => result,
        }
    }

    async fn check(&self, volume: &Volume, name: &'static str, doubtful: usize) -> Result<()> {
        self.check_chunks(volume, name, 0..BLOCKS, doubtful).await
    }

    /// Reads the chunks of these blocks, of whose changes the last `doubtful` may be missing.
    async fn check_chunks(
        &self,
        volume: &Volume,
        name: &'static str,
        blocks: Range<usize>,
        doubtful: usize,
    ) -> Result<()> {
        let blocks = blocks.start / CHUNK * CHUNK..blocks.end.next_multiple_of(CHUNK);
        let seen = digests(&volume.read((blocks.start * BLOCK) as u64, blocks.len() * BLOCK).await?);
        for (first, seen) in blocks.step_by(CHUNK).zip(seen.chunks(CHUNK)) {
            let seen = (first..).zip(seen.iter().copied().map(Seen::Value)).collect();
            let verdict = self.known(name, |known| {
                known.chunks.as_mut().expect("it is known")[first / CHUNK].rewind_to(&seen, doubtful)
            });
            verdict.unwrap_or_else(|wrong| panic!("{name} from block {first}: {wrong}"));
        }
        Ok(())
    }

    /// Finds out what has become of the last intent. All else must be as it is known.
    async fn resolve(&self, pool: &Pool, doubtful: usize) -> Result<()> {
        let intent = self.intent.borrow().clone();
        for name in VOLUMES {
            if self.volumes.borrow().get(name).is_some_and(|known| known.chunks.is_none()) {
                continue;
            }
            match self.resolve_volume(pool, name, intent.as_ref(), doubtful).await {
                Err(error) if error.is_media_error() && self.tolerant.get() => {
                    self.known(name, |known| known.chunks = None)
                }
                result => result?,
            }
        }
        Ok(())
    }

    async fn resolve_volume(
        &self,
        pool: &Pool,
        name: &'static str,
        intent: Option<&Intent>,
        doubtful: usize,
    ) -> Result<()> {
        let known = self.volumes.borrow().contains_key(name);
        if matches!(intent, Some(Intent::Rename(it)) if *it == name) {
            restore_name(pool, name).await?;
        }
        let volume = match pool.volume(name).await {
            Err(Error::NotFound { .. }) => {
                assert!(!known || matches!(intent, Some(Intent::Volume(it)) if *it == name), "{name} is gone");
                self.volumes.borrow_mut().remove(name);
                return Ok(());
            }
            found => found?,
        };
        let restored = match intent {
            Some(Intent::Restore(it, expected)) if *it == name => {
                let seen = digests(&volume.read(0, BLOCKS * BLOCK).await?);
                expected.contains(&seen).then(|| self.known(name, |known| known.reset(&seen))).is_some()
            }
            _ => false,
        };
        assert!(known || restored, "{name} should not exist, or not with these contents");
        self.check(&volume, name, doubtful).await?;

        let listed: Vec<_> =
            pool.volume_space(name).await?.snapshots.into_iter().map(|snapshot| snapshot.name).collect();
        for snapshot in SNAPSHOTS {
            let (listed, doubted) = (
                listed.iter().any(|listed| listed == snapshot),
                matches!(intent, Some(Intent::Snapshot(volume, it)) if (*volume, *it) == (name, snapshot)),
            );
            self.known(name, |known| {
                if doubted && !listed {
                    known.snapshots.remove(snapshot);
                }
                assert_eq!(known.snapshots.contains_key(snapshot), listed, "snapshot {snapshot} of {name}");
            });
        }
        Ok(())
    }

    /// After a restart, checks everything against what may have survived, and goes on from there.
    pub async fn recover(&self, pool: &Pool) -> Result<()> {
        self.resolve(pool, usize::MAX).await?;
        self.intent.take();
        self.settle();
        Ok(())
    }

    /// Notes that all the user's writes are durable.
    pub fn settle(&self) {
        self.volumes.borrow_mut().values_mut().for_each(Known::settle);
    }

    pub async fn clear(&self, pool: &Pool) -> Result<()> {
        let names: Vec<_> = self.volumes.borrow().keys().copied().collect();
        for name in names {
            self.delete(pool, name).await?;
        }
        self.delete_table(pool).await
    }
}

fn stretch(rng: &mut Rng) -> Range<usize> {
    let (first, most) = (rng.usize(..BLOCKS), [1, 8, 40, 150][rng.usize(..4)]);
    first..BLOCKS.min(first + rng.usize(1..=most))
}
