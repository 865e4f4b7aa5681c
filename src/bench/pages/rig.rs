//! Shards on one model drive. The shards take turns in a seeded order, and their commands finish in any order that the
//! allocator allows, as they would on reactors.
//!
//! The drive is laid out by `format`'s own plan, and after a crash the pool's own start-up finds its place again.

use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;

use super::options::Options;
use super::shard::{Shard, Tally};
use super::source::Source;
use crate::base::error::{Error, Result};
use crate::bench::skew::Pattern;
use crate::bench::trace::Trace;
use crate::bench::{Log, ModelKind};
use crate::device::model::{FlashOptions, Model, ModelOptions};
use crate::device::{Command, Kind, Wear};
use crate::format::{Anchor, Layout, Media, SLOT_BYTES, Slot, Superblock, ZoneId};
use crate::pool::WriteStatus;
use crate::shard::{self, FormatRequest, Member, Members, OpenDevice};
use crate::zones::{Allocator, Anchors, Budget, Cause, Class, Groups, Space};

const SLOT: u64 = SLOT_BYTES as u64;
/// For each shard, the steps without a user's write after which there will never be one.
const STALL: u64 = 1 << 20;

pub struct Rig {
    pub space: Arc<Space>,
    model: Model,
    /// The anchor as it was last written.
    anchor: Anchor,
    groups: Groups,
    shards: Vec<Shard>,
    options: Options,
    /// For each shard, the slots that its log is owed.
    owed: Vec<f64>,
    /// Free zones that the pool does not get until its pages have grown, so that garbage keeps its share.
    withheld: Vec<ZoneId>,
    group_nanos: u64,
    log_rate: f64,
    random: Rng,
    /// Whether finished writes are mapped. This is false just before a crash, when writes still reach the drive and
    /// their mappings no longer reach the log.
    maps: bool,
    stalled_steps: u64,
}

fn plan(options: &Options, flash: FlashOptions, model: &Model) -> Result<Superblock> {
    let data = Member::survey(Arc::new(model.clone()))?;
    let log = (options.log == Log::Separate).then(|| data.clone());
    let unit =
        (options.drive == ModelKind::Conventional).then_some((flash.unit as f64 * options.unit_guess) as u64 * SLOT);
    let sizes = vec![(None, unit), (None, None)];
    let request =
        FormatRequest { pool: [0; 16], secret: 0, shards: options.shards, log_size: None, sizes, force: true };
    let mut superblock = shard::plan(&Members { data: vec![data], log }, &request)?[0].superblock;
    if let Some(streams) = options.streams {
        let layout = &mut superblock.layout;
        let needed = Layout::ANCHOR_ZONES + u32::from(streams) * u32::from(options.shards);
        (layout.streams, layout.handles) = match flash.kind {
            Kind::Zns { max_active: Some(active), .. } if active < needed => {
                return Err(Error::Invalid(format!(
                    "the drive allows {active} active zones, and not {needed}; lower --streams"
                )));
            }
            Kind::Fdp { handles, .. } => (streams, handles.min(streams.into()) as u8),
            _ => (streams, 1),
        };
    }
    Ok(superblock)
}

impl Rig {
    pub fn new(options: &Options, flash: FlashOptions, trace: Option<&Trace>) -> Result<Self> {
        let model = Model::new(ModelOptions { keeps_data: false, ..ModelOptions::new("the flash model", flash) })?;
        let superblock = plan(options, flash, &model)?;
        let pages_per_shard = (flash.slots as f64 * options.fill / f64::from(options.shards)) as u32;
        if pages_per_shard < 100 {
            return Err(Error::Invalid("a shard would have fewer than 100 pages; raise --fill or --size".into()));
        }
        let space = Arc::new(Space::new(superblock.layout, Budget::of(&superblock), options.nowa.into()));
        let pattern = Pattern::new(options.skew, pages_per_shard);
        let shard = |number: u16| {
            let replay = trace.map(|trace| Source::replay(trace, number.into(), options.shards.into()));
            let source = replay.unwrap_or(Source::Drawn { pattern, writes: 0 });
            Shard::new(Allocator::new(space.clone(), number.into()), source, options)
        };
        let mut rig = Self {
            model,
            anchor: Anchor::first(superblock),
            groups: Groups::new(space.clone(), options.cleaning_policy()),
            shards: (0..options.shards).map(shard).collect(),
            options: options.clone(),
            owed: vec![0.0; options.shards.into()],
            withheld: Vec::new(),
            group_nanos: 0,
            log_rate: if options.log == Log::Shared { options.log_rate } else { 0.0 },
            random: Rng::with_seed(options.seed),
            maps: true,
            stalled_steps: 0,
            space,
        };
        rig.restart()?;
        Ok(rig)
    }

    pub fn pages(&self) -> u64 {
        self.shards.iter().map(|shard| u64::from(shard.source.pages())).sum()
    }

    /// The share of the trace that has been taken in, or of the pages' first writes.
    pub fn progress(&self) -> f64 {
        let shards = self.shards.iter().map(|shard| shard.source.progress());
        let (done, all) = shards.fold((0, 0), |sums, (done, all)| (sums.0 + done, sums.1 + all));
        done as f64 / all as f64
    }

    pub fn tally(&self) -> Tally {
        let mut tally = Tally { policy_nanos: self.group_nanos, ..Tally::default() };
        self.shards.iter().for_each(|shard| shard.add_to(&mut tally));
        tally
    }

    pub fn written(&self) -> WriteStatus {
        WriteStatus::of([&*self.space].into_iter())
    }

    pub fn wear(&self) -> Wear {
        self.model.with_flash(|flash| flash.wear())
    }

    fn send(&self, command: Command) -> Option<Slot> {
        let result = self.model.with_flash(|flash| flash.apply(command));
        result.unwrap_or_else(|fault| panic!("the drive refuses {command:?}: {fault:?}"))
    }

    /// Gives one task of one shard its turn.
    pub fn step(&mut self) -> Result<()> {
        let number = self.random.usize(..self.shards.len());
        match self.random.u8(..8) {
            0 => self.write_pages(number),
            1 | 2 => self.shards[number].clean(),
            3 => self.tend(number),
            // A batch is a write for each lane.
            _ => (0..self.space.placing().lanes.div_ceil(2)).for_each(|_| self.finish_write(number)),
        }
        self.stalled_steps += 1;
        if self.stalled_steps > STALL * self.shards.len() as u64 {
            return Err(Error::Invalid("cleaning cannot make room on a drive this full; lower --fill".into()));
        }
        Ok(())
    }

    fn write_pages(&mut self, number: usize) {
        let (shard, owed) = (&mut self.shards[number], &mut self.owed[number]);
        *owed -= f64::from(shard.write_log(*owed as u32));
        // Users wait for the log, as they do when its buffer is full.
        let written = if *owed > 256.0 { 0 } else { shard.write_pages(&mut self.random) };
        *owed += self.log_rate * f64::from(written);
        if written > 0 {
            self.stalled_steps = 0;
        }
    }

    fn finish_write(&mut self, number: usize) {
        let shard = &mut self.shards[number];
        let chosen = self.random.choice(0..shard.flights.len());
        let Some(chosen) = chosen.filter(|&chosen| shard.allocator.may_start(&shard.flights[chosen].claim)) else {
            return;
        };
        let mut flight = shard.flights.swap_remove(chosen);
        let (command, expected) = flight.claim.command(&self.space.layout);
        self.space.count(flight.cause, u64::from(flight.claim.slots) * SLOT);
        flight.claim.offset = self.space.layout.locate(self.send(command).unwrap_or(expected)).1;

        let shard = &mut self.shards[number];
        shard.allocator.complete(&flight.claim);
        if self.maps && flight.class != Class::Log {
            shard.publish(flight);
        } else if self.maps && shard.extend_log(flight.claim) {
            self.write_anchor();
        }
    }

    /// The tasks that run on timers: checkpoints, resets, and on the first shard the groups.
    fn tend(&mut self, number: usize) {
        if self.shards[number].cut_log() {
            self.write_anchor();
        }
        for zone in self.shards[number].allocator.take_dead() {
            self.erase(zone.id);
            self.shards[number].allocator.recycle(zone, true);
        }
        if number == 0 && self.space.is_grouped() {
            let began = Instant::now();
            futures_lite::future::block_on(self.groups.step());
            self.group_nanos += began.elapsed().as_nanos() as u64;
        }
        self.hand_out_zones();
    }

    fn hand_out_zones(&mut self) {
        let (space, zones) = (&self.space, self.space.layout.zones - Layout::ANCHOR_ZONES);
        let reserve = space.budget.cleaning_starts(space.is_grouped()) + space.budget.shards * space.budget.log_zones;
        let filled = |garbage: f64| (space.stored() as f64 / (1.0 - garbage) / space.layout.zone_bytes() as f64) as u32;
        // A pool cannot begin with no room beyond its reserves.
        let least = 16 + 2 * space.budget.group_zones * u32::from(space.layout.handles);
        let allowed = self.options.garbage.map_or(zones, |garbage| reserve + filled(garbage).max(least));
        let kept = self.withheld.len().min(zones.saturating_sub(allowed) as usize);
        self.withheld.drain(kept..).rev().for_each(|zone| space.add_free(zone));
    }

    fn erase(&self, zone: ZoneId) {
        let (layout, at) = (&self.space.layout, self.space.layout.start(zone));
        self.send(match layout.media {
            Media::Zns => Command::Reset { zone: at },
            Media::Plain | Media::Fdp => Command::Discard { at, slots: layout.zone_stride.into() },
        });
    }

    /// Writes one slot to each anchor zone, outside the groups' zones and inside their count.
    fn write_anchor(&mut self) {
        let layout = self.space.layout;
        let is_zoned = layout.media == Media::Zns;
        let offset = (self.anchor.sequence % u64::from(layout.zone_slots)) as u32;
        self.space.pass(Layout::ANCHOR_ZONES);
        (self.anchor.sequence, self.anchor.position) = (self.anchor.sequence + 1, self.space.position(0));
        for zone in (0..Layout::ANCHOR_ZONES).map(ZoneId) {
            if offset == 0 || !is_zoned {
                self.erase(zone);
            }
            self.space.count(Cause::Metadata, SLOT);
            self.send(Command::Write { at: layout.start(zone).plus(offset), slots: 1, handle: 0 });
        }
    }

    /// Writes up to `most_lost` bytes that a recovery will know nothing of, and then starts again.
    pub fn crash(&mut self, most_lost: u64) -> Result<()> {
        let until = self.wear().host_bytes + self.random.u64(..=most_lost);
        self.maps = false;
        for _ in 0..most_lost / SLOT * self.shards.len() as u64 {
            if self.wear().host_bytes < until {
                self.step()?;
            }
        }
        self.maps = true;
        self.restart()
    }

    fn restart(&mut self) -> Result<()> {
        let old = self.space.clone();
        self.space = Arc::new(Space::new(old.layout, old.budget, old.nowa));
        self.space.add_usage(old.stored(), 0);
        Cause::ALL.into_iter().for_each(|cause| self.space.count(cause, old.written(cause)));
        self.groups = Groups::new(self.space.clone(), self.options.cleaning_policy());

        let member = Member::survey(Arc::new(self.model.clone()))?;
        let open = OpenDevice {
            log_slots: 0,
            member,
            space: self.space.clone(),
            anchors: Anchors::fresh(self.anchor.clone()),
        };
        let shards = self.shards.iter().enumerate();
        let owned = shards.flat_map(|(number, shard)| shard.owned().into_values().map(move |zone| (number, zone)));
        let (resumed, cleanup) = open.reconcile(owned.collect::<Vec<_>>().into_iter())?;
        for (number, shard) in self.shards.iter_mut().enumerate() {
            let own = resumed.iter().filter(|(owner, _)| *owner == number);
            shard.restart(self.space.clone(), own.map(|(_, zone)| *zone), &self.options);
        }
        for zone in cleanup.finish {
            self.send(Command::Finish { zone: old.layout.start(zone) });
        }
        cleanup.free.iter().for_each(|&zone| self.erase(zone));
        self.withheld = cleanup.free.into_iter().rev().collect();
        self.hand_out_zones();
        self.write_anchor();
        Ok(())
    }
}
