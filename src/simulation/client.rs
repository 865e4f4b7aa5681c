//! A user of the pool. Each client has keys and parts of a volume to itself, so it knows what they must hold.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fastrand::Rng;

use super::data::{self, Digest, digest};
use super::history::{Change, History, Seen};
use crate::base::error::{Error, Result};
use crate::base::options::Engine;
use crate::config::{TableConfig, VolumeConfig};
use crate::pool::{Batch, Durability, Pool, Table, Volume};

const CHUNK: u64 = Volume::ATOMIC_BYTES as u64;
const SECTOR: usize = 512;
/// Each client has this much of the volume, and uses short runs of chunks scattered over it.
const REGION: u64 = 1 << 40;
const RUN_CHUNKS: u64 = 5;
/// The most keys of a client in each table. All are read after every crash.
const MOST_KEYS: u64 = 300;
pub const CLIENTS: u8 = 4;

/// Handles to what the clients use.
#[derive(Clone)]
pub struct Objects {
    pub pool: Rc<Pool>,
    tables: [Table; 2],
    volume: Volume,
}

impl Objects {
    /// Creates what is missing.
    pub async fn open(pool: Rc<Pool>, block_size: u32, engines: [Engine; 2]) -> Result<Self> {
        let table = async |name: &str, shard_prefix, engine| match pool.table(name).await {
            Err(Error::NotFound { .. }) => {
                pool.create_table(&TableConfig { hosts: None, name: name.into(), shard_prefix, engine }).await
            }
            found => found,
        };
        let tables = [table("by key", None, engines[0]).await?, table("by prefix", Some(2), engines[1]).await?];
        let volume = match pool.volume("v").await {
            Err(Error::NotFound { .. }) => {
                pool.create_volume(&VolumeConfig { block_size, ..VolumeConfig::new("v", u64::from(CLIENTS) * REGION) })
                    .await?
            }
            found => found?,
        };
        Ok(Self { pool, tables, volume })
    }
}

/// What all clients have done, for the report.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub operations: u64,
    pub refused: u64,
    pub unreadable: u64,
}

#[derive(Default)]
struct Knowledge {
    /// The history of the keys, by table and shard.
    keys: BTreeMap<(usize, usize), History<Vec<u8>>>,
    /// The history of the sectors, by the chunk's offset and then by sector.
    chunks: BTreeMap<u64, History<u8>>,
    counts: Counts,
}

pub struct Client {
    number: u8,
    rng: RefCell<Rng>,
    /// How many different keys of each table the client uses. `runs` says where its runs of chunks begin.
    key_count: u32,
    runs: Vec<u64>,
    /// Whether five writes to the volume in six are durable, or one.
    is_mostly_durable: bool,
    knowledge: RefCell<Knowledge>,
    /// The chunks that the client has changed since the last restart.
    touched: RefCell<BTreeSet<u64>>,
    /// Whether media errors are to be expected.
    pub tolerant: std::cell::Cell<bool>,
}

fn sectors(bytes: &[u8]) -> impl Iterator<Item = Option<Digest>> {
    bytes.chunks(SECTOR).map(|sector| (*sector != [0; SECTOR]).then(|| digest(sector)))
}

impl Client {
    /// A client that keeps about `bytes` stored, before compression.
    pub fn new(number: u8, seed: u64, bytes: u64, is_mostly_durable: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let of_volume = (rng.u64(1..=3) * bytes / 4).max(bytes.saturating_sub(1500 * MOST_KEYS));
        let run_bytes = RUN_CHUNKS * CHUNK;
        let runs = (0..of_volume.div_ceil(run_bytes)).map(|_| {
            let spread = REGION >> rng.u32(0..18);
            u64::from(number) * REGION + rng.u64(..spread / run_bytes) * run_bytes
        });
        let (runs, key_count) = (runs.collect(), ((bytes - of_volume) / 1500).clamp(8, MOST_KEYS) as u32);
        Self {
            number,
            rng: RefCell::new(rng),
            key_count,
            runs,
            is_mostly_durable,
            knowledge: RefCell::default(),
            touched: RefCell::default(),
            tolerant: false.into(),
        }
    }

    pub fn counts(&self) -> Counts {
        self.knowledge.borrow().counts
    }

    /// Keys have lengths up to the limit, and share prefixes of all lengths.
    fn key(&self, number: u32) -> Vec<u8> {
        let mut rng = Rng::with_seed(number.into());
        let filler = [0, 0, 0, 3, 3, 40, 300, Table::MAX_KEY_BYTES - 6][rng.usize(..8)];
        [&[self.number, (number % 5) as u8], &vec![b'k'; filler][..], &number.to_be_bytes()].concat()
    }

    /// Gives `Ok(None)` for an error that changes nothing and leaves the pool running.
    fn excuse<T>(&self, result: Result<T>) -> Result<Option<T>> {
        let counts = &mut self.knowledge.borrow_mut().counts;
        match result {
            Ok(value) => return Ok(Some(value)),
            Err(Error::Full) => counts.refused += 1,
            Err(error) if error.is_media_error() && self.tolerant.get() => counts.unreadable += 1,
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    /// Does one thing. An error means that the pool has stopped.
    pub async fn step(&self, objects: &Objects) -> Result<()> {
        let mut rng = self.rng.borrow_mut().fork();
        self.knowledge.borrow_mut().counts.operations += 1;
        match rng.u8(..100) {
            0..30 => self.update(objects, &mut rng).await,
            30..33 => self.delete_range(objects, &mut rng).await,
            33..43 => self.get(objects, &mut rng).await,
            43..46 => self.scan(objects, &mut rng).await,
            46..80 => self.write(objects, &mut rng).await,
            80..84 => self.trim(objects, &mut rng).await,
            84..94 => {
                self.check_chunk(objects, self.runs[rng.usize(..self.runs.len())] + rng.u64(..RUN_CHUNKS) * CHUNK, 0)
                    .await
            }
            94..98 => {
                objects.volume.flush().await?;
                self.settle(false);
                Ok(())
            }
            98 if rng.u8(..8) == 0 => objects.pool.checkpoint().await.map(|()| self.settle(true)),
            99 if rng.u8(..8) == 0 => self.excuse(objects.tables[rng.usize(..2)].compact().await).map(drop),
            _ => objects.pool.sync().await.map(|()| self.settle(true)),
        }
    }

    /// Notes that all the client's volume writes are durable, and its keys too if so told.
    pub fn settle(&self, keys_too: bool) {
        let knowledge = &mut *self.knowledge.borrow_mut();
        knowledge.chunks.values_mut().for_each(|history| history.settle(history.mark()));
        knowledge.keys.values_mut().filter(|_| keys_too).for_each(|history| history.settle(history.mark()));
    }

    async fn commit(
        &self,
        objects: &Objects,
        table: usize,
        updates: Vec<(Vec<u8>, Option<Vec<u8>>)>,
        durable: bool,
    ) -> Result<()> {
        let handle =
            objects.tables[table].with_durability(if durable { Durability::Durable } else { Durability::Relaxed });
        let Some(shard) = updates.first().map(|(key, _)| handle.shard_of(key)) else { return Ok(()) };
        let (mut batch, mut change) = (Batch::new(), Change::new());
        for (key, value) in
            updates.into_iter().filter(|(key, _)| handle.shard_of(key) == shard).take(Batch::MAX_UPDATES)
        {
            change.push((key.clone(), value.as_deref().map(digest)));
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            };
        }
        let only_deletes = change.iter().all(|(_, value)| value.is_none());
        self.knowledge.borrow_mut().keys.entry((table, shard)).or_default().push(change);
        let result = handle.write(batch).await;
        assert!(!(only_deletes && result == Err(Error::Full)), "a full pool refuses a delete");
        let done = self.excuse(result)?;
        let mut knowledge = self.knowledge.borrow_mut();
        let history = knowledge.keys.get_mut(&(table, shard)).expect("it was made above");
        match done {
            Some(()) if durable => history.settle(history.mark()),
            Some(()) => {}
            None => history.pop(),
        }
        Ok(())
    }

    async fn update(&self, objects: &Objects, rng: &mut Rng) -> Result<()> {
        let (first, ascending) = (rng.u32(..self.key_count), rng.bool());
        let update = |nth: u32| {
            let key = self.key(if ascending { (first + 5 * nth) % self.key_count } else { rng.u32(..self.key_count) });
            let len = match rng.u8(..100) {
                0..15 => return (key, None),
                15..70 => rng.usize(..200),
                70..95 => rng.usize(..2100),
                95..99 => rng.usize(..10_000),
                _ => rng.usize(..40_000) << (3 * u32::from(rng.u8(..20) == 0)),
            };
            (key, Some(data::anything(rng, len)))
        };
        let count = [1, 1, 1, 5, 20, 60][first as usize % 6];
        let updates = (0..count).map(update).collect();
        self.commit(objects, rng.usize(..2), updates, rng.u8(..3) == 0).await
    }

    /// Deletes neighbouring keys, so that leaves empty and merge.
    async fn delete_range(&self, objects: &Objects, rng: &mut Rng) -> Result<()> {
        let (table, from) = (rng.usize(..2), self.key(rng.u32(..self.key_count)));
        let place = (table, objects.tables[table].shard_of(&from));
        let deletes = |history: &History<Vec<u8>>| {
            history.latest().range(from..).take(rng.usize(..60)).map(|(key, _)| (key.clone(), None)).collect()
        };
        let updates = self.knowledge.borrow().keys.get(&place).map(deletes).unwrap_or_default();
        self.commit(objects, table, updates, rng.bool()).await
    }

    async fn get(&self, objects: &Objects, rng: &mut Rng) -> Result<()> {
        let (table, key) = (rng.usize(..2), self.key(rng.u32(..self.key_count)));
        if let Some(value) = self.excuse(objects.tables[table].get(&key[..]).await)? {
            let knowledge = self.knowledge.borrow();
            let history = knowledge.keys.get(&(table, objects.tables[table].shard_of(&key)));
            assert_eq!(
                value.as_deref().map(digest).as_ref(),
                history.and_then(|history| history.latest().get(&key)),
                "a get is wrong"
            );
        }
        Ok(())
    }

    async fn scan(&self, objects: &Objects, rng: &mut Rng) -> Result<()> {
        let (table, reverse, limit) = (rng.usize(..2), rng.bool(), rng.usize(1..150));
        let mut ends = [(); 2].map(|()| self.key(rng.u32(..self.key_count)));
        ends.sort();
        let scan = objects.tables[table].scan(ends[0].clone()..=ends[1].clone()).limit(limit);
        let Some(rows) = self.excuse(if reverse { scan.reverse() } else { scan }.collect().await)? else {
            return Ok(());
        };

        let knowledge = self.knowledge.borrow();
        let histories = knowledge.keys.range((table, 0)..(table + 1, 0));
        let mut expected: Vec<_> =
            histories.flat_map(|(_, history)| history.latest().range::<Vec<u8>, _>(&ends[0]..=&ends[1])).collect();
        expected.sort_by(|a, b| if reverse { b.cmp(a) } else { a.cmp(b) });
        let expected = expected.into_iter().take(limit).map(|(key, value)| (key, *value));
        assert!(rows.iter().map(|(key, value)| (key, digest(value))).eq(expected), "a scan is wrong");
        Ok(())
    }

    /// Some blocks within one run of chunks.
    fn stretch(&self, objects: &Objects, rng: &mut Rng) -> (u64, u64) {
        let block = u64::from(objects.volume.block_size());
        let (run, blocks) = (self.runs[rng.usize(..self.runs.len())], RUN_CHUNKS * CHUNK / block);
        let first = rng.u64(..blocks);
        let most = [1, 9, CHUNK / block, blocks][rng.usize(..4)];
        (run + first * block, rng.u64(1..=most.min(blocks - first)) * block)
    }

    /// Notes a write as one change to each chunk, and returns those chunks.
    fn note_write(&self, offset: u64, data: &[u8]) -> Vec<u64> {
        let mut changes = BTreeMap::<u64, Change<u8>>::new();
        for (value, at) in sectors(data).zip((offset..).step_by(SECTOR)) {
            changes.entry(at / CHUNK * CHUNK).or_default().push(((at % CHUNK / SECTOR as u64) as u8, value));
        }
        let note = |(chunk, change)| {
            self.knowledge.borrow_mut().chunks.entry(chunk).or_default().push(change);
            self.touched.borrow_mut().insert(chunk);
            chunk
        };
        changes.into_iter().map(note).collect()
    }

    async fn write(&self, objects: &Objects, rng: &mut Rng) -> Result<()> {
        let ((offset, len), durable) = (self.stretch(objects, rng), (rng.u8(..6) == 0) != self.is_mostly_durable);
        let data = data::anything(rng, len as usize);
        let chunks = self.note_write(offset, &data);
        let volume = &objects.volume;
        let written =
            async { if durable { volume.write_durable(offset, data).await } else { volume.write(offset, data).await } };
        // A read beside the write must see each chunk as it was before or as it is after.
        let (result, beside) = futures_lite::future::zip(written, self.read_chunk(objects, chunks[0])).await;
        let done = self.excuse(result)?;
        let mut history = self.knowledge.borrow().chunks[&chunks[0]].clone();
        history.rewind_to(&beside?, 1).expect("a read sees half of a write");
        for chunk in chunks {
            if done.is_none() {
                self.check_chunk(objects, chunk, 1).await?;
            } else if durable {
                self.knowledge.borrow_mut().chunks.entry(chunk).and_modify(|history| history.settle(history.mark()));
            }
        }
        Ok(())
    }

    async fn trim(&self, objects: &Objects, rng: &mut Rng) -> Result<()> {
        let (offset, len) = self.stretch(objects, rng);
        // Whole blocks go first, and then the sectors at either end are zeroed.
        let start = offset.next_multiple_of(4096).min(offset + len);
        let end = ((offset + len) / 4096 * 4096).max(start);
        let mut changes = BTreeMap::<u64, usize>::new();
        for part in [start..end, offset..start, end..offset + len] {
            let chunks = self.note_write(part.start, &vec![0; (part.end - part.start) as usize]);
            chunks.into_iter().for_each(|chunk| *changes.entry(chunk).or_default() += 1);
        }
        let result = objects.volume.trim(offset, len).await;
        assert!(!(end - start == len && result == Err(Error::Full)), "a full pool refuses a trim");
        if self.excuse(result)?.is_none() {
            for (chunk, changes) in changes {
                self.check_chunk(objects, chunk, changes).await?;
            }
        }
        Ok(())
    }

    async fn read_chunk(&self, objects: &Objects, chunk: u64) -> Result<BTreeMap<u8, Seen>> {
        if let Some(bytes) = self.excuse(objects.volume.read(chunk, CHUNK as usize).await)? {
            return Ok((0..)
                .zip(sectors(&bytes))
                .filter(|(_, value)| value.is_some())
                .map(|(at, value)| (at, Seen::Value(value)))
                .collect());
        }
        Ok((0..(CHUNK / SECTOR as u64) as u8).map(|sector| (sector, Seen::Unreadable)).collect())
    }

    /// Reads a chunk, of whose changes the last `doubtful` may be missing.
    async fn check_chunk(&self, objects: &Objects, chunk: u64, doubtful: usize) -> Result<()> {
        let seen = self.read_chunk(objects, chunk).await?;
        if doubtful > 0 && seen.values().any(|seen| *seen == Seen::Unreadable) {
            // The chunk's contents are unknown now, so a trim makes them known.
            self.note_write(chunk, &[0; CHUNK as usize]);
            return objects.volume.trim(chunk, CHUNK).await;
        }
        let mut knowledge = self.knowledge.borrow_mut();
        let verdict = knowledge.chunks.entry(chunk).or_default().rewind_to(&seen, doubtful);
        verdict.unwrap_or_else(|wrong| panic!("the chunk at {chunk}: {wrong}"));
        Ok(())
    }

    /// After a restart, checks the client's keys, and the chunks that it has written since the last restart, against
    /// what may have survived, and goes on from there. An eighth of the other chunks are read too.
    pub async fn recover(&self, objects: &Objects) -> Result<()> {
        for (table, handle) in objects.tables.iter().enumerate() {
            let mut seen = BTreeMap::new();
            if let Some(rows) = self.excuse(handle.scan_prefix([self.number]).collect().await)? {
                seen.extend(rows.into_iter().map(|(key, value)| (key, Seen::Value(Some(digest(&value))))));
            } else {
                let histories = self
                    .knowledge
                    .borrow()
                    .keys
                    .range((table, 0)..(table + 1, 0))
                    .map(|(_, history)| history.clone())
                    .collect::<Vec<_>>();
                for key in histories.iter().flat_map(History::keys).collect::<BTreeSet<_>>() {
                    let value = self.excuse(handle.get(&key[..]).await)?;
                    seen.insert(
                        key.clone(),
                        value.map_or(Seen::Unreadable, |value| Seen::Value(value.as_deref().map(digest))),
                    );
                }
            }
            let mut by_shard = BTreeMap::<usize, BTreeMap<_, _>>::new();
            seen.into_iter()
                .for_each(|(key, seen)| _ = by_shard.entry(handle.shard_of(&key)).or_default().insert(key, seen));
            let keys = &mut self.knowledge.borrow_mut().keys;
            by_shard.keys().for_each(|&shard| _ = keys.entry((table, shard)).or_default());
            for ((_, shard), history) in keys.range_mut((table, 0)..(table + 1, 0)) {
                let verdict = history.rewind_to(&by_shard.remove(shard).unwrap_or_default(), usize::MAX);
                verdict.unwrap_or_else(|wrong| panic!("table {table} in shard {shard}: {wrong}"));
                // Recovery has made what it found durable.
                history.settle(history.mark());
            }
        }
        let is_due = |chunk: &u64| self.touched.borrow().contains(chunk) || self.rng.borrow_mut().u8(..8) == 0;
        let chunks: Vec<_> = self.knowledge.borrow().chunks.keys().copied().filter(is_due).collect();
        for chunk in chunks {
            self.check_chunk(objects, chunk, usize::MAX).await?;
        }
        self.touched.take();
        objects.volume.flush().await?;
        self.settle(false);
        Ok(())
    }

    /// Writes each of the client's chunks, as far as there is room, so that cleaning has live pages to move.
    pub async fn fill(&self, objects: &Objects) -> Result<()> {
        let mut rng = self.rng.borrow_mut().fork();
        for chunk in self.runs.iter().flat_map(|&run| (run..).step_by(CHUNK as usize).take(RUN_CHUNKS as usize)) {
            let data = data::anything(&mut rng, CHUNK as usize);
            self.note_write(chunk, &data);
            if self.excuse(objects.volume.write(chunk, data).await)?.is_none() {
                return self.check_chunk(objects, chunk, 1).await;
            }
        }
        Ok(())
    }

    pub async fn check_all(&self, objects: &Objects) -> Result<()> {
        let chunks: Vec<_> = self.knowledge.borrow().chunks.keys().copied().collect();
        for chunk in chunks {
            self.check_chunk(objects, chunk, 0).await?;
        }
        Ok(())
    }

    /// Deletes and trims all that the client has.
    pub async fn clear(&self, objects: &Objects) -> Result<()> {
        let histories: Vec<_> = self
            .knowledge
            .borrow()
            .keys
            .iter()
            .map(|((table, _), history)| (*table, history.latest().clone()))
            .collect();
        for (table, keys) in histories {
            for keys in keys.into_keys().map(|key| (key, None)).collect::<Vec<_>>().chunks(100) {
                self.commit(objects, table, keys.to_vec(), false).await?;
            }
        }
        self.knowledge.borrow_mut().chunks.clear();
        objects.volume.trim(u64::from(self.number) * REGION, REGION).await
    }
}
