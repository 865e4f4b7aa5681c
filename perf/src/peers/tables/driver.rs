//! The one client that every engine gets: its requests, its timing, and its checks of what is read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use wearless::generator::{KEY_BYTES, Keys, Operation, Records, Zipf, mix};

use super::{Setup, Store};
use crate::Result;
use crate::peers::tally::{Outcome, Step, Tally};
use crate::plan::Work;

/// The zipfian constant of requests.
pub const SKEW: f64 = 0.8;
/// The share of a value that is random.
pub const NOISE: f64 = 0.5;
/// One value in so many is compared byte by byte. Checking all would make the driver a large part of a cached read.
const CHECK_EVERY: u32 = 16;
const LOADING_CLIENTS: usize = 8;

pub type Key = [u8; KEY_BYTES];

/// One client's handle on the table. A peer's blocks its thread.
pub trait Session {
    /// Shows the value to `see`, if there is one.
    async fn get(&mut self, key: &Key, see: impl FnOnce(&[u8])) -> Result<()>;

    async fn put(&mut self, key: &Key, value: &[u8]) -> Result<()>;

    /// Shows up to `rows` keys and values to `see`, from `start` on.
    async fn scan(&mut self, start: &Key, rows: usize, see: impl FnMut(&[u8], &[u8])) -> Result<()>;

    /// Comes between any two operations, and lasts until the next is due.
    async fn pause(&mut self, due: Option<Instant>);
}

pub struct Driver {
    records: Records,
    zipf: Zipf,
    /// How many records there are, or are about to be.
    count: Arc<AtomicU64>,
}

pub struct Job {
    task: Task,
    records: Records,
    zipf: Zipf,
    count: Arc<AtomicU64>,
    /// The records below this were all there at the start.
    present: u64,
    /// The next arrival, or the next step of a load.
    ticket: AtomicU64,
    began: OnceLock<Instant>,
}

#[derive(Clone, Copy)]
enum Task {
    Load,
    ReadAll,
    Timed(Step),
}

impl Driver {
    pub fn new(setup: &Setup) -> Self {
        let records = Records { keys: setup.keys, noise: NOISE, seed: 1 };
        Self { records, zipf: Zipf::new(setup.records, SKEW), count: Arc::new(setup.records.into()) }
    }

    pub fn load(&self, store: &dyn Store, then_read: bool) -> Result<()> {
        // One client keeps clustered keys in order, as a bulk load would.
        let clients = if self.records.keys == Keys::Clustered { 1 } else { LOADING_CLIENTS };
        store.run(&self.job(Task::Load), clients, false)?;
        store.settle()?;
        if then_read {
            store.run(&self.job(Task::ReadAll), LOADING_CLIENTS, false)?;
        }
        Ok(())
    }

    pub fn run(&self, store: &dyn Store, step: Step) -> Result<Outcome> {
        let tallies = store.run(&self.job(Task::Timed(step)), step.clients, step.durable)?;
        Ok(tallies.into_iter().reduce(Tally::merge).ok_or("a step needs a client")?.outcome())
    }

    fn job(&self, task: Task) -> Arc<Job> {
        let (records, zipf, count) = (self.records, self.zipf, self.count.clone());
        let present = count.load(Relaxed);
        Arc::new(Job { task, records, zipf, count, present, ticket: 0.into(), began: OnceLock::new() })
    }
}

impl Job {
    /// The whole life of one client. The first to start begins the step.
    pub async fn client(&self, index: usize, session: impl Session) -> Result<Tally> {
        let began = *self.began.get_or_init(Instant::now);
        let (seed, seconds) = if let Task::Timed(step) = self.task { (step.seed, step.seconds) } else { (0, 0.0) };
        let random = fastrand::Rng::with_seed(mix(mix(seed) ^ index as u64));
        let mut client = Client { job: self, session, random, seen: 0, tally: Tally::new(began, seconds) };
        match self.task {
            Task::Timed(step) => client.timed(step, began).await?,
            Task::Load | Task::ReadAll => client.visit_all().await?,
        }
        Ok(client.tally)
    }
}

struct Client<'a, S> {
    job: &'a Job,
    session: S,
    random: fastrand::Rng,
    seen: u32,
    tally: Tally,
}

impl<S: Session> Client<'_, S> {
    async fn visit_all(&mut self) -> Result<()> {
        let Job { task, records, present, ticket, .. } = self.job;
        while let Some(step) = records.load_step(*present, ticket.fetch_add(1, Relaxed)) {
            for record in step {
                if matches!(task, Task::Load) {
                    self.write(record).await?
                } else {
                    self.read(record).await?
                }
                self.session.pause(None).await;
            }
        }
        Ok(())
    }

    /// At a fixed rate, clients take arrivals in turn, and a latency runs from when its arrival was due. So a stall
    /// counts against every operation that it holds up, not just those that it meets.
    async fn timed(&mut self, step: Step, began: Instant) -> Result<()> {
        let end = began + Duration::from_secs_f64(step.seconds);
        loop {
            let arrival = |rate: f64| Duration::from_secs_f64(self.job.ticket.fetch_add(1, Relaxed) as f64 / rate);
            let due = step.rate.map(|rate| began + arrival(rate));
            if due.is_some_and(|due| due >= end) {
                return Ok(());
            }
            let operation =
                if let Work::Ycsb(mix) = step.work { mix.draw(&mut self.random) } else { Operation::Update };
            let rank = self.job.zipf.draw(&mut self.random);
            self.session.pause(due).await;
            let now = Instant::now();
            match due {
                Some(due) if now >= end => {
                    self.tally.unserved(due, now);
                    continue;
                }
                Some(due) => self.tally.started(due, now),
                // However late it starts, a client does something, so that no round is without a figure.
                None if now >= end && !self.tally.is_empty() => return Ok(()),
                None => {}
            }
            self.perform(operation, rank).await?;
            self.tally.served(due.unwrap_or(now), Instant::now());
        }
    }

    async fn perform(&mut self, operation: Operation, rank: u64) -> Result<()> {
        match operation {
            Operation::Read => self.read(rank).await,
            Operation::ReadLatest => self.read(self.job.count.load(Relaxed) - 1 - rank).await,
            Operation::Update => self.write(rank).await,
            Operation::ReadModifyWrite => {
                self.read(rank).await?;
                self.write(rank).await
            }
            Operation::Insert => self.write(self.job.count.fetch_add(1, Relaxed)).await,
            Operation::Scan { length } => self.scan(rank, length).await,
        }
    }

    async fn write(&mut self, record: u64) -> Result<()> {
        let key = self.job.records.key(record);
        self.session.put(&key, &self.job.records.value(key, self.random.u32(..))).await
    }

    async fn read(&mut self, record: u64) -> Result<()> {
        let (records, seen) = (&self.job.records, &mut self.seen);
        // The insert of a newer record may still be on its way.
        let mut is_right = record >= self.job.present;
        let key = records.key(record);
        self.session.get(&key, |value| is_right = is_plausible(records, seen, &key, value)).await?;
        if is_right { Ok(()) } else { Err(format!("record {record} is missing or wrong").into()) }
    }

    async fn scan(&mut self, record: u64, length: usize) -> Result<()> {
        let (records, seen) = (&self.job.records, &mut self.seen);
        let (start, mut last, mut is_right) = (records.key(record), None, true);
        let see = |key: &[u8], value: &[u8]| {
            let key = Key::try_from(key).unwrap_or_default();
            is_right &= last.replace(key).map_or(key == start, |last| last < key);
            is_right &= is_plausible(records, seen, &key, value);
        };
        self.session.scan(&start, length, see).await?;
        if is_right && last.is_some() { Ok(()) } else { Err(format!("a scan from record {record} is wrong").into()) }
    }
}

fn is_plausible(records: &Records, seen: &mut u32, key: &Key, value: &[u8]) -> bool {
    *seen = seen.wrapping_add(1);
    !seen.is_multiple_of(CHECK_EVERY) || records.version(*key, value).is_some()
}

#[cfg(test)]
mod tests {
    use futures_lite::future::block_on;
    use wearless::generator::Workload;

    use super::*;
    use crate::peers::tally::P50;

    /// Stalls in its first read, and has the values of `records`.
    struct Fake {
        stall: Duration,
        records: Records,
    }

    impl Session for Fake {
        async fn get(&mut self, key: &Key, see: impl FnOnce(&[u8])) -> Result<()> {
            std::thread::sleep(std::mem::take(&mut self.stall));
            see(&self.records.value(*key, 0));
            Ok(())
        }

        async fn put(&mut self, _: &Key, _: &[u8]) -> Result<()> {
            Ok(())
        }

        async fn scan(&mut self, _: &Key, _: usize, _: impl FnMut(&[u8], &[u8])) -> Result<()> {
            Ok(())
        }

        async fn pause(&mut self, due: Option<Instant>) {
            super::super::threads::sleep_until(due);
        }
    }

    fn run(workload: Workload, rate: Option<f64>, seconds: f64, stall: Duration, seed: u64) -> Result<Outcome> {
        let records = Records { keys: Keys::Scrambled, noise: NOISE, seed: 1 };
        let driver = Driver { records, zipf: Zipf::new(100, SKEW), count: Arc::new(100.into()) };
        let step = Step { work: Work::Ycsb(workload), clients: 1, durable: false, seconds, rate, seed: 1 };
        let fake = Fake { stall, records: Records { seed, ..records } };
        Ok(block_on(driver.job(Task::Timed(step)).client(0, fake))?.outcome())
    }

    #[test]
    fn a_stall_counts_against_every_arrival_that_it_holds_up() {
        // A sleep lasts at least as long as asked, so load can only raise these latencies.
        for stall in [80, 200].map(Duration::from_millis) {
            let outcome = run(Workload::C, Some(1024.0), 0.125, stall, 1).unwrap();
            assert_eq!(outcome.operations + outcome.unserved, 128);
            assert!(outcome.latency_us[P50] > (stall - Duration::from_millis(64)).as_micros() as f64);
        }
    }

    #[test]
    fn wrong_values_and_missing_rows_fail_the_run() {
        let failure = |workload| run(workload, None, 60.0, Duration::ZERO, 2).unwrap_err().to_string();
        assert!(failure(Workload::C).contains("missing or wrong"));
        assert!(failure(Workload::E).contains("a scan from"));
    }
}
