//! How a pool behaves with as many zones as a drive of many terabytes has: how long it takes to open, and how long the
//! longest round of a reactor is.
//!
//! The drive is a thin flash model. Each zone gets one real block, and the rest of it is claimed and never written. So
//! ledger, groups and cleaning have all the zones of a used drive, though the map is small. Each shard has a reactor of
//! its own, and one thread polls them in turn.

use std::fmt::{self, Display, Formatter};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use clap::value_parser;
use serde::Serialize;

use super::untimed::Untimed;
use super::{ModelKind, flags, resident};
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::base::size::{parse_size, show_size};
use crate::config::{Config, DeviceConfig, DeviceKind, VolumeConfig};
use crate::device::model::{Model, ModelOptions, fill_with_noise};
use crate::device::{Command, Kind};
use crate::format::{Media, ObjectId, SLOT_BYTES};
use crate::pool::{self, FormatOptions, Pool, flash_options, options_of};
use crate::reactor::{Clock, Core, Reactor, ThreadCacheGuard, yield_now};
use crate::shard::{Member, Members, Shard};
use crate::store::Copies;
use crate::volume::block_id;
use crate::zones::{Cause, Class};

/// The id of the first object that a pool makes.
const VOLUME: ObjectId = ObjectId(1);
/// After the restart, this part of the zones is used again, which cleaning must free first.
const REUSED: u64 = 8;
/// Longer rounds are logged, so that they can be found in a profile.
const LONG_ROUND: Duration = Duration::from_millis(3);

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// The kind of the flash model. A ZNS drive has no limit on active zones here
    #[arg(long, default_value = "conventional")]
    drive: ModelKind,
    /// The drive's size [default: 60 terabytes]
    #[arg(long, default_value = "60000000000000", hide_default_value = true, value_parser = parse_size)]
    size: u64,
    /// The drive's erase unit, zone or reclaim unit
    #[arg(long, default_value = "1GiB", value_name = "SIZE", value_parser = parse_size)]
    unit: u64,
    /// The cleaning unit that a pool on a conventional drive is told [default: the pool's guess]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cleaning_unit: Option<u64>,
    /// How many shards share the drive
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u16).range(1..=256))]
    shards: u16,
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    device: &'static str,
    zones: u32,
    zone_bytes: u64,
    log_size: u64,
    /// The pool's capacity over the drive's size.
    admitted_fill: f64,
    /// The time to open the pool when it is empty, and after a crash with all its zones in use.
    open_empty_seconds: f64,
    open_seconds: f64,
    /// The log that the second opening read, which is short as so little data is written.
    log_bytes: u64,
    /// The most processor time that one round of a reactor took, with all zones in use, through cleaning, checkpoints
    /// and the deletion of the volume. The model's own time is left out.
    longest_round_ms: f64,
    /// What the process grew by at the restart, for each zone.
    bytes_per_zone: Option<u64>,
}

struct Machine {
    drive: Untimed,
    reactors: Vec<Rc<Reactor>>,
    cores: Vec<Core>,
    longest_round: Duration,
}

impl Machine {
    fn new(drive: &Untimed, shards: u16) -> Self {
        let clock = Clock::real();
        let (reactors, cores) = (0..shards).map(|_| Reactor::new(clock.clone())).unzip();
        Self { drive: drive.clone(), reactors, cores, longest_round: Duration::ZERO }
    }

    /// Polls the reactors until `work` ends. The work itself runs beside them, as a program's own thread would.
    fn run<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return result;
            }
            let mut before = self.drive.time_besides();
            for reactor in &self.reactors {
                reactor.poll();
                let after = self.drive.time_besides();
                let round = after - std::mem::replace(&mut before, after);
                if round > LONG_ROUND {
                    tracing::debug!("a round has taken {round:?}");
                }
                self.longest_round = self.longest_round.max(round);
            }
        }
    }

    /// Opens the pool, and tells how many seconds that took.
    fn open(&mut self, config: &Config) -> Result<(Pool, f64)> {
        let (began, cores) = (Instant::now(), self.cores.clone());
        let pool = self.run(Pool::start(&cores, members(&self.drive)?, options_of(config)))?;
        Ok((pool, began.elapsed().as_secs_f64()))
    }

    /// Has each shard use `count` zones, for the blocks from `first` on.
    fn use_zones(&mut self, pool: &Pool, first: u64, count: u64, name: &'static str) -> Result<()> {
        let (progress, step) = (Progress::new(name), count.div_ceil(100).max(1));
        for done in (0..count).step_by(step as usize) {
            let blocks = first + done..first + count.min(done + step);
            let work = async move |shard: Rc<Shard>| {
                for block in blocks {
                    use_zone(&shard, block).await?;
                }
                Ok(())
            };
            self.run(pool.shards.call_all(work))?;
            progress.set(done as f64 / count as f64);
        }
        self.run(pool.sync())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // Twice, as a task that is dropped may wake one of a reactor that has had its turn.
        self.reactors.iter().chain(&self.reactors).for_each(|reactor| reactor.shut_down());
    }
}

fn members(drive: &Untimed) -> Result<Members> {
    Ok(Members { data: vec![Member::survey(Arc::new(drive.clone()))?], log: None })
}

/// Writes one block of the volume, and claims what is left of its zone.
async fn use_zone(shard: &Shard, block: u64) -> Result<()> {
    let (store, mut bytes) = (&shard.store, [0; SLOT_BYTES]);
    let (layout, allocator) = (store.layout(), &store.zones.allocator);
    fill_with_noise(block, &mut bytes);
    store.wait_for_log().await;
    let pages = [store.seal(block_id(VOLUME, block), &bytes, Copies::One)];
    let placed = store.place(Class::User, Cause::User, &pages).await?;
    store.publish_sealed(&placed, &pages).await?;

    let (zone, _) = layout.locate(placed.entries[0].location.slot());
    let lane = store.space().streams().lane_of(store.ledger().zones[&zone].label.stream).unwrap_or(0);
    // A write that is still on its way would find its zone finished.
    while layout.media == Media::Zns && !allocator.is_idle() {
        yield_now().await;
    }
    if let Some(rest) = allocator.claim(Class::Survivor, lane, layout.zone_slots) {
        if layout.media == Media::Zns {
            store.drive().run(Command::Finish { zone: layout.start(rest.zone.label.id) }, None).await?;
        }
        allocator.complete(&rest);
    }
    yield_now().await;
    Ok(())
}

pub fn run(options: Options) -> Result<Report> {
    let _thread_cache = ThreadCacheGuard::begin();
    let (drive, size, spare, unit) =
        (options.drive.into(), options.size, DeviceKind::DEFAULT_SPARE, Some(options.unit));
    let mut flash = flash_options(drive, size, spare, unit);
    if let Kind::Zns { max_active, .. } = &mut flash.kind {
        *max_active = None;
    }
    let model = Model::new(ModelOptions { keeps_seeds: true, ..ModelOptions::new("the flash model", flash) })?;
    let model = Untimed::new(model);
    let device = DeviceConfig::new(DeviceKind::Model { drive, size, spare, unit });
    let device = DeviceConfig { cleaning_unit: options.cleaning_unit, ..device };
    let config = Config { shards: Some(options.shards), ..Config::new(vec![device]) };
    config.validate()?;

    let mut first = Machine::new(&model, options.shards);
    let core = first.cores[0].clone();
    let layout = first.run(pool::format(&core, members(&model)?, &config, FormatOptions::default(), ([1; 16], 1)))?;
    let (pool, open_empty_seconds) = first.open(&config)?;
    first.run(pool.create_volume(&VolumeConfig::new("v", 1 << 50)))?;
    let (zones, zone_bytes) = (layout.devices[0].zones, layout.devices[0].zone_size);
    let each = u64::from(zones) / u64::from(options.shards);
    first.use_zones(&pool, 0, each, "using the zones")?;
    let log_bytes = first.run(pool.status()).log_bytes;

    // The first machine crashes by never being polled again. It stays in memory, so the second cannot reuse what it has.
    let (mut second, before) = (Machine::new(&model, options.shards), resident::bytes());
    let (reopened, open_seconds) = second.open(&config)?;
    let grown = resident::bytes().zip(before).map(|(after, before)| after.saturating_sub(before));
    second.longest_round = Duration::ZERO;
    second.run(reopened.checkpoint())?;
    second.use_zones(&reopened, each, each / REUSED, "cleaning")?;
    second.run(reopened.status());
    second.run(reopened.delete_volume("v"))?;
    second.run(reopened.checkpoint())?;
    let rest = Instant::now();
    second.run(std::future::poll_fn(|_| if rest.elapsed().as_secs() < 3 { Poll::Pending } else { Poll::Ready(()) }));
    reopened.failure().map_or(Ok(()), Err)?;
    Ok(Report {
        device: "flash model",
        zones,
        zone_bytes,
        log_size: layout.log_size,
        admitted_fill: layout.capacity as f64 / options.size as f64,
        open_empty_seconds,
        open_seconds,
        log_bytes,
        longest_round_ms: 1e3 * second.longest_round.as_secs_f64(),
        bytes_per_zone: grown.map(|bytes| bytes / u64::from(zones)),
        options,
    })
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { options, zones, admitted_fill, open_empty_seconds, open_seconds, longest_round_ms, .. } = self;
        writeln!(out, "run         bench large {}", flags(options))?;
        writeln!(out, "device      {} on a thin flash model", show_size(options.size))?;
        let [zone, log] = [self.zone_bytes, self.log_size].map(show_size);
        writeln!(out, "layout      {zones} zones of {zone}, {log} of log a shard; it admits {admitted_fill:.3}")?;
        writeln!(
            out,
            "opening     {open_empty_seconds:.2} s when empty, {open_seconds:.2} s with all zones in use and {} of log",
            show_size(self.log_bytes)
        )?;
        if let Some(bytes) = self.bytes_per_zone {
            writeln!(out, "memory      {bytes} bytes a zone")?;
        }
        write!(out, "reactors    the longest round took {longest_round_ms:.2} ms")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_zone_is_used_and_some_again_on_each_kind_of_drive() {
        for drive in [ModelKind::Conventional, ModelKind::Zns, ModelKind::Fdp] {
            let (size, unit) = (256 << 30, 64 << 20);
            let report = run(Options { drive, size, unit, cleaning_unit: None, shards: 2 }).unwrap();
            let in_zones = u64::from(report.zones) * report.zone_bytes;
            assert!((size / 100 * 99..=size).contains(&in_zones), "{report}");
            assert!(report.log_bytes > 0 && (0.5..1.0).contains(&report.admitted_fill), "{report}");
        }
    }
}
