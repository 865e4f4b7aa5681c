//! Clients as tasks on the pool's reactors. Each client starts its next operation when the last has ended, and checks
//! all that it reads.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;
use futures_util::future::join_all;
use hdrhistogram::Histogram;

use super::history::History;
use super::records::{KEY_BYTES, Records, mix};
use super::workload::{Operation, Workload};
use crate::base::error::{Error, Result};
use crate::bench::zipf::Zipf;
use crate::pool::Table;
use crate::reactor::{Core, yield_now};

/// How often the caller of [`Clients::run`] is asked whether to go on.
const TICK: Duration = Duration::from_millis(50);

pub struct Clients {
    pub cores: Vec<Core>,
    pub count: usize,
    pub table: Table,
    pub records: Records,
    pub zipf: Zipf,
    pub history: History,
    /// How many clients have been started, so that each has a random sequence of its own.
    pub started: AtomicU64,
    /// How many steps of the load have been taken.
    pub load_steps: AtomicU64,
}

#[derive(Clone, Copy, Debug)]
pub enum Job {
    Load,
    Updates,
    Mix(Workload),
}

pub struct Tally {
    pub elapsed: Duration,
    /// The latencies in nanoseconds of the operations that only read. `writes` has those of the others.
    pub reads: Histogram<u64>,
    pub writes: Histogram<u64>,
    pub verified: u64,
}

impl Default for Tally {
    fn default() -> Self {
        let histogram = || Histogram::new(2).expect("two digits are supported");
        Self { elapsed: Duration::ZERO, reads: histogram(), writes: histogram(), verified: 0 }
    }
}

impl Clients {
    /// Runs `job` until `is_done` says so, or until an insert would make more than `most_records`.
    pub fn run(self: &Arc<Self>, job: Job, most_records: u64, mut is_done: impl FnMut() -> bool) -> Result<Tally> {
        let stop = Arc::new(AtomicBool::new(false));
        let start = |index: usize| {
            let seed = mix(self.records.seed) ^ mix(!self.started.fetch_add(1, Relaxed));
            let (random, tally) = (fastrand::Rng::with_seed(seed), Tally::default());
            let client = Client { all: self.clone(), index, most_records, random, tally };
            let stop = stop.clone();
            self.cores[index % self.cores.len()].call(move |_| async move {
                let tally = client.run(job, &stop).await;
                stop.store(true, Relaxed);
                tally
            })
        };
        let began = Instant::now();
        let (tallies, elapsed) = thread::scope(|scope| {
            let waiter = scope.spawn(|| (block_on(join_all((0..self.count).map(start))), began.elapsed()));
            while !waiter.is_finished() {
                if is_done() {
                    stop.store(true, Relaxed);
                    break;
                }
                thread::sleep(TICK);
            }
            waiter.join().expect("a client's panic ends the process")
        });
        tallies.into_iter().try_fold(Tally { elapsed, ..Tally::default() }, |sum, tally| {
            let Tally { reads, writes, verified, .. } = tally?;
            Ok(Tally {
                elapsed,
                reads: sum.reads + reads,
                writes: sum.writes + writes,
                verified: sum.verified + verified,
            })
        })
    }
}

struct Client {
    all: Arc<Clients>,
    index: usize,
    most_records: u64,
    random: fastrand::Rng,
    tally: Tally,
}

impl Client {
    async fn run(mut self, job: Job, stop: &AtomicBool) -> Result<Tally> {
        while !stop.load(Relaxed) {
            let operation = match job {
                Job::Load => return self.load().await.map(|()| self.tally),
                Job::Updates => Operation::Update,
                Job::Mix(workload) => workload.draw(&mut self.random),
            };
            let rank = self.all.zipf.draw(&mut self.random);
            let began = Instant::now();
            match operation {
                Operation::Read => self.read(rank).await?,
                Operation::ReadLatest => self.read(self.all.history.present() - 1 - rank).await?,
                Operation::Update => self.update(rank).await?,
                Operation::ReadModifyWrite => {
                    self.read(rank).await?;
                    self.update(rank).await?;
                }
                Operation::Insert => match self.all.history.begin_insert(self.index, self.most_records) {
                    Some(record) => {
                        self.insert(record).await?;
                        self.all.history.end_insert(self.index);
                    }
                    None => break,
                },
                Operation::Scan { length } => self.scan(rank, length).await?,
            }
            let only_reads = matches!(operation, Operation::Read | Operation::ReadLatest | Operation::Scan { .. });
            let latencies = if only_reads { &mut self.tally.reads } else { &mut self.tally.writes };
            latencies.record(began.elapsed().as_nanos() as u64).expect("the histogram grows as needed");
            // An operation on a shard of this core need not have waited, and the shard's own tasks must run too.
            yield_now().await;
        }
        Ok(self.tally)
    }

    async fn load(&self) -> Result<()> {
        while let Some(step) = self.all.records.load_step(self.most_records, self.all.load_steps.fetch_add(1, Relaxed))
        {
            for record in step {
                self.insert(record).await?;
                yield_now().await;
            }
        }
        Ok(())
    }

    async fn insert(&self, record: u64) -> Result<()> {
        let key = self.all.records.key(record);
        self.all.table.put(key, self.all.records.value(key, 0)).await
    }

    async fn update(&mut self, record: u64) -> Result<()> {
        let Clients { table, records, history, .. } = &*self.all;
        let (key, update) = (records.key(record), history.begin_update(record, &mut self.random));
        table.put(key, records.value(key, update.version)).await?;
        update.acknowledged();
        Ok(())
    }

    async fn read(&mut self, record: u64) -> Result<()> {
        let Clients { table, records, history, .. } = &*self.all;
        let (key, allowed) = (records.key(record), history.begin_read(record));
        let value = table.get(key).await?.ok_or_else(|| wrong(&key, "it is missing"))?;
        self.tally.verified += 1;
        verify(records, &key, &value, allowed())
    }

    async fn scan(&mut self, record: u64, length: usize) -> Result<()> {
        let Clients { table, records, history, .. } = &*self.all;
        let (start, allowed) = (records.key(record), history.begin_read(record));
        let rows = table.scan(start..).limit(length).collect().await?;
        let Some((_, first)) = rows.first().filter(|(key, _)| *key == start) else {
            return Err(wrong(&start, "a scan from it does not find it"));
        };
        if rows.len() > length || !rows.is_sorted_by(|(one, _), (next, _)| one < next) {
            return Err(wrong(&start, "a scan from it is out of order or too long"));
        }
        self.tally.verified += rows.len() as u64;
        verify(records, &start, first, allowed())?;
        rows[1..].iter().try_for_each(|(key, value)| verify(records, key, value, 0..=u32::MAX))
    }
}

fn verify(records: &Records, key: &[u8], value: &[u8], allowed: RangeInclusive<u32>) -> Result<()> {
    match <[u8; KEY_BYTES]>::try_from(key).ok().and_then(|key| records.version(key, value)) {
        Some(version) if allowed.contains(&version) => Ok(()),
        Some(version) => Err(wrong(key, &format!("it has version {version}, and should have one of {allowed:?}"))),
        None => Err(wrong(key, "its value was never written")),
    }
}

fn wrong(key: &[u8], why: &str) -> Error {
    Error::damaged(format!("the record with key {key:02x?}"), why)
}
