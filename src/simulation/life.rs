//! One seed: a pool's life through many crashes.

use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::{join_all, join3, select};

use super::client::{CLIENTS, Client, Objects};
use super::damage;
use super::rig::Rig;
use super::scenario::Scenario;
use super::sharer::Sharer;
use super::transactors::Transactors;
use crate::base::error::{Error, Result};
use crate::base::marks::Mark;
use crate::base::options::Engine;
use crate::device::model::Faults;
use crate::pool::Pool;

/// How a stretch of work ends.
#[derive(Clone, Copy)]
enum Ending {
    AnyTime,
    /// A few commands after the engine has hit this mark.
    During(Mark, &'static str),
    FailedWrite,
    Hang,
    Vanish,
    AtRest,
    Closing,
}

const CLEANING: Ending = Ending::During(Mark::Cleaning, "crashes aimed at cleaning");
const CHECKPOINT: Ending = Ending::During(Mark::Checkpoint, "crashes aimed at a checkpoint");
const RESET: Ending = Ending::During(Mark::Reset, "crashes aimed at a zone reset");
const ABSORBING: Ending = Ending::During(Mark::Absorbing, "crashes aimed at a leaf that takes in buffered puts");
const MAP_FLUSH: Ending = Ending::During(Mark::MapFlush, "crashes aimed at a flush of the map");
const DELTAS: Ending = Ending::During(Mark::DeltasWritten, "crashes aimed at delta pages");
const SLICE: Ending = Ending::During(Mark::LedgerSlice, "crashes aimed at a slice of the ledger");
const TRAILERS: Ending = Ending::During(Mark::Trailers, "crashes aimed at blocks with trailers");
const TWO_BATCHES: Ending =
    Ending::During(Mark::TrailersOverlap, "crashes aimed at several batches of blocks in flight");
const TWO_IN_THE_LOG: Ending = Ending::During(Mark::LogOverlap, "crashes aimed at two batches of the log in flight");
const ENDINGS: [Ending; 23] = {
    use Ending::*;
    [
        AnyTime,
        AnyTime,
        AnyTime,
        AnyTime,
        CLEANING,
        CLEANING,
        CLEANING,
        CHECKPOINT,
        CHECKPOINT,
        RESET,
        RESET,
        ABSORBING,
        MAP_FLUSH,
        DELTAS,
        SLICE,
        TRAILERS,
        TWO_BATCHES,
        TWO_IN_THE_LOG,
        FailedWrite,
        Hang,
        Vanish,
        AtRest,
        Closing,
    ]
};
/// The endings of half of all crashes, where there are transactions.
const IN_A_COMMIT: [Ending; 5] = [
    Ending::During(Mark::ReadsConfirmed, "crashes aimed at a shard that a commit only read"),
    Ending::During(Mark::Prepared, "crashes aimed at a vote"),
    Ending::During(Mark::Decided, "crashes aimed at a decision"),
    Ending::During(Mark::Finishing, "crashes aimed at the end of a prepared part"),
    Ending::During(Mark::Carried, "crashes aimed at a checkpoint with a prepared part"),
];
const COUNTED: [(Mark, &str); 13] = [
    (Mark::RolledForward, "batches of blocks recovered by their trailers"),
    (Mark::AbsorbedAgain, "leaves that took their buffered puts in again in recovery"),
    (Mark::RowFound, "gets that found their rows cached"),
    (Mark::InDoubtApplied, "prepared parts applied by recovery"),
    (Mark::InDoubtDropped, "prepared parts dropped by recovery"),
    (Mark::Buffered, "puts buffered"),
    (Mark::BufferedCarried, "leaves whose buffered puts were logged anew"),
    (Mark::Merge, "steps of merges"),
    (Mark::Scarred, "blocks given up by merges"),
    (Mark::DeltasWritten, "flushes of the map with delta pages"),
    (Mark::UpdatesCarried, "regions whose updates were logged anew"),
    (Mark::Overdraft, "times that the map took more memory for cleaning to make room"),
    (Mark::Erasing, "steps of emptying free zones after a start"),
];
/// The endings of a quarter of the crashes that are not aimed at a commit, where the clients have an LSM table.
const IN_A_STEP: [Ending; 2] = [
    Ending::During(Mark::Flush, "crashes aimed at a memtable's flush"),
    Ending::During(Mark::Merge, "crashes aimed at a merge"),
];
/// How many commands a crash waits for what it is aimed at. A log takes longer to fill.
const LONGEST_WAIT: u64 = 500;
const LONGEST_WAIT_FOR_THE_LOG: u64 = 4000;

/// How often each kind of thing has happened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }

    pub fn get(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }
}

pub struct Life {
    pub rig: Rig,
    pub rng: Rng,
    pub tally: Tally,
    clients: Rc<[Client]>,
    pub sharer: Option<Rc<Sharer>>,
    transactors: Option<Rc<Transactors>>,
    block_size: u32,
    /// Whether lasting damage may have cost data.
    pub damaged: bool,
}

impl Life {
    /// A life whose clients want `fill` times the pool's capacity, before compression.
    pub fn new(scenario: Scenario, mut rng: Rng, fill: f64) -> Self {
        let mut rig = Rig::new(scenario, rng.u64(..));
        rig.world.clients_share_a_core = rng.bool();
        let bytes = (rig.layout.capacity as f64 * fill) as u64 / u64::from(CLIENTS);
        let clients =
            (0..CLIENTS).map(|number| Client::new(number, rng.u64(..), bytes, rig.scenario.is_eager)).collect();
        Self {
            rig,
            clients,
            sharer: None,
            transactors: None,
            block_size: if rng.bool() { 512 } else { 4096 },
            rng,
            tally: Tally::default(),
            damaged: false,
        }
    }

    /// Lives a seed's scenario through `crashes` crashes.
    pub fn of_seed(seed: u64, crashes: u64) -> Tally {
        let mut rng = Rng::with_seed(seed);
        let (scenario, fill) = (Scenario::random(&mut rng), [0.2, 0.8, 1.5, 3.0][rng.usize(..4)]);
        let with_damage = rng.u8(..4) == 0;
        // Chance alone seldom brings transactions to a full pool.
        let starts_full = seed % 10 == 7;
        let mut life = Self::new(scenario, rng, if starts_full { 8.0 } else { fill });
        life.sharer = (seed % 3 != 2).then(|| Rc::new(Sharer::new(seed)));
        life.transactors = (seed % 2 == 1).then(|| Rc::new(Transactors::new(seed)));
        let searches = Mark::Search.hits();
        let before = COUNTED.map(|(mark, _)| mark.hits());
        if life.rng.u8(..4) != 0 || starts_full {
            let (objects, clients) = (life.restart(), life.clients.clone());
            let filling = async move { join_all(clients.iter().map(|client| client.fill(&objects))).await };
            life.rig.world.run(filling).into_iter().collect::<Result<()>>().expect("the pool works");
            life.crash("crashes at any other moment under load");
        }
        while life.tally.get("crashes") < crashes {
            let objects = life.restart();
            if with_damage && life.rng.u8(..10) == 0 {
                damage::strike(&mut life, objects);
            } else {
                life.work_and_crash(objects);
            }
        }
        // A page that is wrongly marked as dead would be found only by a search, and so go unnoticed.
        assert!(with_damage || Mark::Search.hits() == searches, "cleaning missed a page, though no summary is damaged");
        for ((mark, what), before) in COUNTED.into_iter().zip(before) {
            life.tally.add(what, mark.hits() - before);
        }
        life.finish()
    }

    /// Faults that the pool must ride out.
    fn mild_faults(&mut self) -> Faults {
        let mut sometimes = |rate: f64| if self.rng.bool() { rate } else { 0.0 };
        let (delay, read_error, read_flip, residue) =
            (sometimes(0.5), sometimes(0.002), sometimes(0.001), sometimes(0.5));
        Faults { delay, max_delay: 1 << self.rng.u32(..7), read_error, read_flip, residue, ..Faults::default() }
    }

    pub fn crash(&mut self, when: &'static str) {
        let power_loss = self.rng.u8(..4) != 0;
        self.rig.crash(power_loss);
        self.tally.add("crashes", 1);
        self.tally.add(if power_loss { "crashes by power loss" } else { "crashes of the process" }, 1);
        self.tally.add(when, 1);
    }

    /// Opens the pool, after some attempts that crash, and has the clients look at what has survived.
    pub fn restart(&mut self) -> Objects {
        let faults = self.mild_faults();
        self.rig.set_faults(self.rng.u64(..), faults);
        if self.rng.u8(..16) == 0 {
            let report = self.rig.check().expect("the pool can be checked");
            assert!(report.miscounts.is_empty() && (self.damaged || report.is_sound()), "{report}");
            self.tally.add("checks", 1);
        }
        while self.rng.u8(..3) == 0 {
            // Opening reads much and writes little, so most attempts are stopped by what they have written.
            let (commands, written) = (self.rig.command_counter(), self.rig.write_counter());
            let last_command = if self.rng.u8(..4) == 0 { commands() + self.rng.u64(..200) } else { u64::MAX };
            let (first_write, mut after_it) = (written() + 1, self.rng.u64(..40));
            let (opening, reactor) = (self.rig.opening(self.rig.options()), self.rig.world.client_reactor());
            let attempt = async move {
                let _pool = opening.await.expect("the pool opens");
                reactor.sleep(Duration::from_secs(1)).await;
            };
            let mut seen = commands();
            self.rig.world.run_until(attempt, |_| {
                if written() >= first_write {
                    after_it = after_it.saturating_sub(commands() - seen);
                }
                seen = commands();
                after_it == 0 && written() >= first_write || seen >= last_command
            });
            self.crash("crashes during recovery");
        }

        let pool = self.rig.open().expect("the pool opens");
        let (clients, sharer, block_size) = (self.clients.clone(), self.sharer.clone(), self.block_size);
        // A read may fail every try by chance.
        self.tolerate(self.damaged);
        self.rig.set_faults(self.rng.u64(..), Faults { read_error: 0.0, read_flip: 0.0, ..faults });
        let (transactors, engines) = (self.transactors.clone(), self.rig.scenario.engines);
        let recovery = async move {
            let objects = Objects::open(pool, block_size, engines).await?;
            if let Some(transactors) = transactors {
                transactors.recover(&objects.pool).await?;
            }
            join_all(clients.iter().map(|client| client.recover(&objects)))
                .await
                .into_iter()
                .collect::<Result<()>>()?;
            if let Some(sharer) = sharer {
                sharer.recover(&objects.pool).await?;
            }
            Ok::<_, Error>(objects)
        };
        self.rig.world.run(recovery).expect("all data can be read")
    }

    /// Tells the users whether media errors are to be expected.
    fn tolerate(&self, errors: bool) {
        self.clients.iter().for_each(|client| client.tolerant.set(errors));
        self.sharer.iter().for_each(|sharer| sharer.tolerant.set(errors));
        self.transactors.iter().for_each(|transactors| transactors.tolerant.set(errors));
    }

    /// Each client's next `steps` operations. The result is the first error that stopped the pool.
    pub fn workload(&self, objects: &Objects, steps: u64) -> impl Future<Output = Result<()>> + use<> {
        let (clients, sharer, objects) = (self.clients.clone(), self.sharer.clone(), objects.clone());
        let transactors = self.transactors.clone();
        async move {
            let work = async |client: &Client| {
                for _ in 0..steps {
                    client.step(&objects).await?;
                }
                Ok(())
            };
            let share = async {
                let Some(sharer) = sharer else { return Ok(()) };
                for _ in 0..steps {
                    sharer.step(&objects.pool).await?;
                }
                Ok(())
            };
            let transact = join_all(transactors.iter().map(|transactors| transactors.work(&objects.pool, steps)));
            let (worked, shared, transacted) = join3(join_all(clients.iter().map(work)), share, transact).await;
            worked.into_iter().chain([shared]).chain(transacted).collect()
        }
    }

    fn work_and_crash(&mut self, objects: Objects) {
        let commits_cross = self.transactors.is_some() && self.rig.scenario.shards > 1;
        let has_runs = self.rig.scenario.engines.contains(&Engine::Lsm);
        let others: &[_] = if has_runs && self.rng.u8(..4) == 0 { &IN_A_STEP } else { &ENDINGS };
        let endings = if commits_cross && self.rng.bool() { &IN_A_COMMIT } else { others };
        let ending = endings[self.rng.usize(..endings.len())];
        let mut faults = self.mild_faults();
        let misreads = faults.read_error + faults.read_flip > 0.0;
        self.tolerate(self.damaged || misreads);
        if let Ending::FailedWrite = ending {
            faults = Faults { write_error: 0.01, flush_error: 0.01, ..faults };
        }
        self.rig.set_faults(self.rng.u64(..), faults);

        let commands = self.rig.command_counter();
        let drive = self.rig.drives[self.rng.usize(..self.rig.drives.len())].clone();
        let (most, soon) = (1 << self.rng.u32(4..=10), 1 << self.rng.u32(..9));
        let (mut last_command, soon) = (commands() + self.rng.u64(..most), self.rng.u64(..soon));
        let mut awaited = None;
        if let Ending::During(mark, _) = ending {
            let wait =
                if let Mark::Checkpoint | Mark::LedgerSlice = mark { LONGEST_WAIT_FOR_THE_LOG } else { LONGEST_WAIT };
            (last_command, awaited) = (commands() + wait, Some((mark, mark.hits())));
        }
        let steps = if let Ending::AtRest | Ending::Closing = ending { self.rng.u64(..40) } else { u64::MAX };
        let (work, pool) = (self.workload(&objects, steps), objects.pool.clone());
        let work = async move {
            // A part is prepared so briefly that the log's own checkpoints seldom meet one.
            let checkpoints = async {
                while let Ending::During(Mark::Carried, _) = ending {
                    pool.checkpoint().await?;
                }
                std::future::pending().await
            };
            select(pin!(work), pin!(checkpoints)).await.factor_first().0
        };
        let mut struck = false;
        let outcome = self.rig.world.run_until(work, |_| {
            if awaited.take_if(|(mark, hits)| mark.hits() > *hits).is_some() {
                last_command = commands() + soon;
            }
            let due = commands() >= last_command;
            match ending {
                Ending::Hang if due && !std::mem::replace(&mut struck, true) => drive.hang(),
                Ending::Vanish if due && !std::mem::replace(&mut struck, true) => drive.vanish(),
                Ending::AnyTime | Ending::During(..) | Ending::FailedWrite => return due,
                _ => {}
            }
            false
        });
        self.count_writes(&objects.pool);

        match (outcome, ending) {
            (None, Ending::During(_, when)) if awaited.is_none() => self.crash(when),
            (None, _) => self.crash("crashes at any other moment under load"),
            (Some(Err(error)), _) => {
                let by_a_drive = matches!(&error, Error::Device { operation, .. } if *operation != "cleaning");
                assert!(by_a_drive, "{error}");
                assert_eq!(objects.pool.failure(), Some(error), "the pool does not say what failed");
                self.crash(match ending {
                    Ending::FailedWrite => "crashes after a failed write or flush",
                    Ending::Hang => "crashes after a drive hung",
                    Ending::Vanish => "crashes after a drive vanished",
                    _ => panic!("the pool has stopped: {:?}", objects.pool.failure()),
                });
            }
            (Some(Ok(())), Ending::AtRest) => {
                // Relaxed writes become durable by themselves.
                self.rig.world.pass(Duration::from_secs(2));
                self.settle();
                self.crash("crashes at rest");
            }
            (Some(Ok(())), _) => {
                let (last_command, closing) =
                    (commands() + self.rng.u64(..300), async move { objects.pool.shut_down().await });
                if let Some(closed) = self.rig.world.run_until(closing, |_| commands() >= last_command) {
                    closed.expect("the pool closes");
                    self.settle();
                }
                self.crash("crashes while or after closing");
            }
        }
    }

    /// Tells the clients that all they have written is durable.
    pub fn settle(&self) {
        self.clients.iter().for_each(|client| client.settle(true));
        self.sharer.iter().for_each(|sharer| sharer.settle());
        self.transactors.iter().for_each(|transactors| transactors.settle());
    }

    pub fn count_writes(&mut self, pool: &Pool) {
        let written = pool.written();
        self.tally.add("KiB written", written.total >> 10);
        self.tally.add("KiB moved by cleaning", (written.cleaning + written.compensation) >> 10);
    }

    /// Once faults stop, the pool must go on; and once everything is deleted, nothing may be left.
    pub fn finish(mut self) -> Tally {
        let objects = self.restart();
        self.rig.set_faults(0, Faults::default());
        let (clients, work, pool) = (self.clients.clone(), self.workload(&objects, 20), objects.pool.clone());
        let (sharer, transactors) = (self.sharer.clone(), self.transactors.clone());
        let clear = async move {
            work.await?;
            if let Some(transactors) = transactors {
                transactors.clear(&objects.pool).await?;
            }
            if let Some(sharer) = sharer {
                sharer.clear(&objects.pool).await?;
            }
            join_all(clients.iter().map(|client| client.check_all(&objects)))
                .await
                .into_iter()
                .collect::<Result<()>>()?;
            join_all(clients.iter().map(|client| client.clear(&objects))).await.into_iter().collect::<Result<()>>()
        };
        self.rig.world.run(clear).expect("the pool works");
        self.rig.world.pass(Duration::from_millis(100));
        self.rig.close(pool);

        let report = self.rig.check().expect("the pool can be checked");
        assert!(report.miscounts.is_empty(), "{report}");
        if !self.damaged {
            assert!(report.is_sound() && report.keys == Some(0), "{report}");
            let pool = self.rig.open().expect("the pool opens");
            let clock = self.rig.world.client_reactor();
            let (status, left) = self.rig.world.run(async move {
                // LSM tables drop their tombstones by merging, which takes the longer the more levels they have.
                for _ in 0..20 {
                    clock.sleep(Duration::from_millis(500)).await;
                    if !pool.status().await.objects.iter().filter_map(|it| it.lsm.as_ref()).any(|lsm| lsm.busy) {
                        break;
                    }
                }
                (pool.status().await, (pool.links().await, pool.orphans().await))
            });
            assert_eq!(left, (Ok(0), Ok(0)), "shared blocks or deleted objects have leaked");
            assert!(status.objects.iter().all(|object| object.stored == 0), "room has leaked: {:?}", status.objects);
        }
        for counts in self.clients.iter().map(Client::counts) {
            self.tally.add("operations", counts.operations);
            self.tally.add("writes refused by a full pool", counts.refused);
            self.tally.add("reads that met damage", counts.unreadable);
        }
        let of_transactors = self.transactors.iter().flat_map(|transactors| transactors.tally.take().0);
        for (what, count) in self.sharer.iter().flat_map(|sharer| sharer.tally.take().0).chain(of_transactors) {
            self.tally.add(what, count);
        }
        self.tally.add("steps", self.rig.world.steps);
        self.tally
    }
}
