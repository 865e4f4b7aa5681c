//! Runs a suite: loads and ages each contender, and then gives them turns, round after round.
//!
//! All contenders' processes exist at once, and only one is ever running. One that fails is left out from then on.

use std::fs;
use std::path::Path;
use std::time::Instant;

use super::{tables, volumes};
use crate::Result;
use crate::host::process::Process;
use crate::host::progress::{Cost, Progress};
use crate::peers::results::{Entry, ExperimentResults, Preparation, Round, SuiteResults};
use crate::peers::tally::{Causes, Outcome, Step};
use crate::plan::{Contender, Data, Direction, Experiment, Medium, Metric, Plan, Profile, Suite, Work};

/// A first guess at how fast a contender loads and ages its data.
const PREPARED_BYTES_PER_SECOND: [f64; 2] = [12e6, 100e6];
const AGEING_CLIENTS: usize = 32;
/// How long an experiment's work runs before its sweep, over the length of a round.
const SETTLING: f64 = 0.5;
const LEAST_MEMORY: u64 = 4 << 20;

/// An engine in a process of its own.
pub trait Subject {
    fn process(&self) -> &Process;

    fn load(&mut self) -> Result<()>;

    fn run(&mut self, step: Step) -> Result<Outcome>;

    /// Since it started.
    fn causes(&mut self) -> Result<Causes>;
}

pub struct Runner<'a> {
    pub plan: &'a Plan,
    pub program: &'a Path,
    pub scratch: &'a Path,
    pub cores: &'a [usize],
    pub progress: &'a Progress,
}

struct Player {
    name: String,
    /// Absent once it has failed.
    subject: Option<Box<dyn Subject>>,
    /// Every contender's n-th round has the same seed, and none has one twice.
    rounds: u64,
}

pub fn cost(suite: &Suite, profile: &Profile) -> Result<Cost> {
    let turns = |experiment: &Experiment| {
        let sweep = if experiment.clients.is_some() { 0 } else { profile.clients.len() };
        SETTLING * profile.seconds
            + sweep as f64 * profile.sweep_seconds
            + profile.rounds as f64 * experiment.seconds(profile)
    };
    let each = Cost::timed(suite.experiments.iter().map(turns).sum());
    suite.contenders.iter().try_fold(Cost::default(), |sum, one| Ok(sum + each + preparing(suite, one, profile)?))
}

fn preparing(suite: &Suite, contender: &Contender, profile: &Profile) -> Result<Cost> {
    let speed = PREPARED_BYTES_PER_SECOND[usize::from(matches!(suite.data, Data::Volume { .. }))];
    Ok(Cost::guessed(data_bytes(suite, contender, profile)? as f64 / speed))
}

fn data_bytes(suite: &Suite, contender: &Contender, profile: &Profile) -> Result<u64> {
    let bytes = match suite.data {
        Data::Table { .. } => profile.records * tables::RECORD_BYTES,
        Data::Volume { medium: Medium::File } => wearless::parse_size(&profile.volume)?,
        Data::Volume { medium: Medium::Ram } => wearless::parse_size(&profile.ram_volume)?,
    };
    Ok(bytes * contender.scale.unwrap_or(1))
}

impl Runner<'_> {
    /// Fails only if the run has been interrupted.
    pub fn run(&self, suite: &Suite) -> Result<SuiteResults> {
        let (mut players, mut contenders) = (Vec::new(), Vec::new());
        for contender in &suite.contenders {
            let name = contender.name();
            let (what, cost) =
                (format!("{}: loading {name}", suite.title), preparing(suite, contender, &self.plan.profile)?);
            let subject = match self.progress.step(&what, cost, || self.prepare(suite, contender))? {
                Ok((subject, preparation)) => {
                    contenders.push(preparation);
                    Some(subject)
                }
                Err(error) => {
                    self.progress.fail(format!("{what}: {error}"));
                    None
                }
            };
            players.push(Player { name, subject, rounds: 0 });
        }
        let mut experiments = Vec::new();
        for experiment in &suite.experiments {
            match rate(experiment, &experiments) {
                Ok(rate) => experiments.push(self.measure(experiment, rate, &mut players)?),
                Err(error) => self.progress.fail(format!("{}: {error}", experiment.name)),
            }
        }
        drop(players);
        fs::remove_dir_all(self.scratch)?;
        // Without this sync, the next suite would pay for discarding these files.
        fs::create_dir(self.scratch)?;
        fs::File::open(self.scratch)?.sync_all()?;
        Ok(SuiteResults { title: suite.title.clone(), about: about(suite), contenders, experiments })
    }

    fn prepare(&self, suite: &Suite, contender: &Contender) -> Result<(Box<dyn Subject>, Preparation)> {
        let (profile, engine, began) = (&self.plan.profile, contender.engine, Instant::now());
        let (folder, data_bytes) = (self.scratch.join(contender.name()), data_bytes(suite, contender, profile)?);
        fs::create_dir(&folder)?;
        let (mut subject, memory_bytes): (Box<dyn Subject>, _) = match suite.data {
            Data::Table { keys, cache } => {
                let reactors = self.cores.iter().copied().take(contender.reactors.unwrap_or(usize::MAX)).collect();
                let memory = ((data_bytes as f64 * cache) as u64).max(LEAST_MEMORY).next_multiple_of(4096);
                let (records, peers) = (data_bytes / tables::RECORD_BYTES, self.plan.peers.clone());
                let setup = tables::Setup { engine, records, keys, memory, reactors, peers };
                (Box::new(tables::Worker::start(&setup, &folder, self.cores)?), memory)
            }
            Data::Volume { medium } => {
                let (program, cores) = (self.program.into(), self.cores.into());
                let is_durable = suite.experiments.iter().any(|experiment| experiment.durable);
                let setup = volumes::Setup { engine, medium, is_durable, bytes: data_bytes, program, folder, cores };
                (Box::new(volumes::Target::start(setup)?), volumes::MEMORY)
            }
        };
        subject.load().map_err(|error| subject.process().explain(error))?;
        let load_seconds = began.elapsed().as_secs_f64();
        let ageing = self.age(suite, contender, &mut *subject).map_err(|error| subject.process().explain(error))?;
        subject.process().freeze()?;
        let (footprint_bytes, is_steady) =
            (subject.process().footprint(), ageing.is_none_or(|times| times >= profile.ageing));
        let name = contender.name();
        Ok((subject, Preparation { name, data_bytes, memory_bytes, load_seconds, footprint_bytes, ageing, is_steady }))
    }

    /// Overwrites the data until the engine has written its own size so many times that it must be reclaiming space.
    fn age(&self, suite: &Suite, contender: &Contender, subject: &mut dyn Subject) -> Result<Option<f64>> {
        let profile = &self.plan.profile;
        let work = match suite.data {
            Data::Table { cache: 1.0.., .. } => return Ok(None),
            Data::Table { .. } => Work::Updates,
            Data::Volume { .. } => Work::Blocks(Direction::Write),
        };
        let most_seconds = profile.most_ageing_seconds * contender.scale.unwrap_or(1) as f64;
        let (began, before, mut operations) = (Instant::now(), subject.process().written()?, 0);
        loop {
            // The rounds' seeds count up from zero.
            let (seed, seconds) = (!operations, profile.sweep_seconds);
            let step = Step { work, clients: AGEING_CLIENTS, durable: false, seconds, rate: None, seed };
            operations += subject.run(step)?.operations;
            let times = if let Data::Volume { medium: Medium::Ram } = suite.data {
                // The kernel counts nothing here, and the pool is twice the volume.
                (operations * volumes::BLOCK_BYTES as u64) as f64 / (2 * data_bytes(suite, contender, profile)?) as f64
            } else {
                subject.process().written()?.saturating_sub(before) as f64 / subject.process().footprint() as f64
            };
            if times >= profile.ageing || began.elapsed().as_secs_f64() >= most_seconds {
                return Ok(Some(times));
            }
        }
    }

    fn measure(&self, experiment: &Experiment, rate: Option<f64>, players: &mut [Player]) -> Result<ExperimentResults> {
        let (Experiment { name, work, durable, .. }, profile) = (experiment, &self.plan.profile);
        let step = |clients, seconds| Step { work: *work, clients, durable: *durable, seconds, rate, seed: 0 };
        let mut entries = Vec::new();
        for player in &mut *players {
            let first = experiment.clients.unwrap_or(profile.clients[profile.clients.len() / 2]);
            self.turn(player, &format!("{name}, settling"), step(first, SETTLING * profile.seconds))?;
            let (metric, sign) = if rate.is_some() { (Metric::P99, -1.0) } else { (Metric::Throughput, 1.0) };
            let mut sweep = Vec::new();
            for &clients in profile.clients.iter().filter(|_| experiment.clients.is_none()) {
                let round =
                    self.turn(player, &format!("{name}, {clients} clients"), step(clients, profile.sweep_seconds))?;
                sweep.extend(round.map(|round| (clients, round.figure(metric))));
            }
            let best = sweep.iter().max_by(|(_, one), (_, other)| (sign * one).total_cmp(&(sign * other)));
            let clients = best.map_or(first, |(clients, _)| *clients);
            entries.push(Entry { name: player.name.clone(), clients, sweep, rounds: Vec::new() });
        }
        for round in 0..profile.rounds {
            // Each round begins with another contender.
            for index in (round..round + players.len()).map(|turn| turn % entries.len()).collect::<Vec<_>>() {
                let what = format!("{name}, round {} of {}", round + 1, profile.rounds);
                let step = step(entries[index].clients, experiment.seconds(profile));
                entries[index].rounds.extend(self.turn(&mut players[index], &what, step)?);
            }
        }
        entries.retain(|entry| entry.rounds.len() == profile.rounds);
        Ok(ExperimentResults { name: name.clone(), title: experiment.title.clone(), rate, entries })
    }

    fn turn(&self, player: &mut Player, what: &str, step: Step) -> Result<Option<Round>> {
        player.rounds += 1;
        let (what, step) = (format!("{what}: {}", player.name), Step { seed: player.rounds, ..step });
        let play = || {
            let subject = player.subject.as_deref_mut()?;
            Some(play(subject, step).map_err(|error| subject.process().explain(error)))
        };
        Ok(self.progress.step(&what, Cost::timed(step.seconds), play)?.transpose().unwrap_or_else(|error| {
            self.progress.fail(format!("{what}: {error}"));
            player.subject = None;
            None
        }))
    }
}

fn play(subject: &mut dyn Subject, step: Step) -> Result<Round> {
    // While it stands still, so that no byte falls between two turns.
    let written = subject.process().written()?;
    subject.process().forget_peak()?;
    subject.process().thaw()?;
    let (causes_before, cpu_seconds) = (subject.causes()?, subject.process().cpu_seconds()?);
    let outcome = subject.run(step)?;
    let cpu_seconds = subject.process().cpu_seconds()? - cpu_seconds;
    let mut causes = subject.causes()?;
    causes.iter_mut().for_each(|(cause, bytes)| *bytes = bytes.saturating_sub(*causes_before.get(cause).unwrap_or(&0)));
    let process = subject.process();
    process.freeze()?;
    let (written_bytes, peak_resident_bytes) = (process.written()?.saturating_sub(written), process.peak_resident()?);
    Ok(Round { outcome, written_bytes, cpu_seconds, peak_resident_bytes, causes })
}

fn rate(experiment: &Experiment, earlier: &[ExperimentResults]) -> Result<Option<f64>> {
    let Some(rate) = &experiment.rate else { return Ok(None) };
    let entries = earlier.iter().filter(|other| other.name == rate.of).flat_map(|other| &other.entries);
    // If none of those has run, the others stand in.
    let has_any = entries.clone().any(|entry| rate.among.contains(&entry.name));
    let entries = entries.filter(|entry| !has_any || rate.among.contains(&entry.name));
    let speeds = entries.map(|entry| entry.figure(Metric::Throughput).middle);
    let arrivals = speeds.reduce(f64::max).map(|top| top * rate.share).filter(|&arrivals| arrivals > 0.0);
    arrivals.map(Some).ok_or_else(|| format!("{} has not run before it, so it has no rate", rate.of).into())
}

fn about(suite: &Suite) -> String {
    let data = match suite.data {
        Data::Table { .. } => {
            let (bytes, noise, skew) = (tables::RECORD_BYTES, 100.0 * tables::NOISE, tables::SKEW);
            format!("Records have {bytes} bytes, values are {noise}% random, and requests follow zipf {skew}.")
        }
        Data::Volume { .. } => "Blocks are half random on average.".into(),
    };
    format!("{} {data}", suite.about)
}
