//! Infers the cleaning unit of a conventional drive, which does not tell it. This destroys all data on the drive.
//!
//! A trial fills the drive in address order, then rewrites every second zone, one zone at a time. If zones are smaller
//! than the unit, no unit dies whole, and the drive has to move data as soon as its over-provisioning is used up. Zones
//! double from trial to trial until rewriting costs no more than filling did.
//!
//! Rewriting zones at random would find too small a unit: neighbours often die together, and over-provisioning lets the
//! drive wait for that. Here each rewritten zone lies between two that stay.

use std::fmt;
use std::ops::{ControlFlow, Range};
use std::time::Duration;

use fastrand::Rng;

use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::device::{Buffer, Command, Completion, Device, Fault, Kind, Queue, Request};
use crate::format::{SLOT_BYTES, Slot};

/// The largest zone that is tried: 64 GiB. Units of 4 to just over 16 GB have been reported.
const LARGEST_ZONE: u64 = 1 << 24;
const FEWEST_ZONES: u64 = 16;
const TRIALS: u32 = 8;

/// The cost up to which a trial counts as free of cleaning. Throughput is the noisier measure.
const CLEAN_BY_COUNTER: f64 = 1.02;
const CLEAN_BY_THROUGHPUT: f64 = 1.10;

const DEPTH: usize = 16;
const LONGEST_WRITE: u32 = 64;
/// The longest discard: 1 GiB, so that none outlasts a command's time limit.
const LONGEST_DISCARD: u64 = 1 << 18;

/// The trials for one drive.
pub struct Probe<'a> {
    device: &'a dyn Device,
    slots: u64,
    largest_zone: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub written_bytes: u64,
    /// [`Probe::total_bytes`]. The probe stops short of it once the answer is plain.
    pub total_bytes: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub finding: Finding,
    /// The trials that were run, from the smallest zone up.
    pub trials: Vec<Trial>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// The cleaning unit, in slots. The figure is exact if the unit is a power of two and the drive's append point is
    /// at the start of one, and otherwise an upper bound. By throughput, a unit just above a power of two can pass for
    /// that power.
    Unit(u64),
    /// Not even the smallest zones made the drive move data.
    NeverCleans,
    /// Even the largest zones made the drive move data.
    AlwaysCleans,
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trial {
    pub zone_slots: u64,
    /// Flash bytes for each byte rewritten, over the same for the fill. `None` if the drive has no working counter.
    pub waf: Option<f64>,
    /// The throughput of the rewrite.
    pub bytes_per_second: f64,
    /// The throughput of the fill over that of the rewrite. The slowdown stands in for a missing `waf`.
    pub slowdown: f64,
}

impl Trial {
    fn is_clean(&self) -> bool {
        self.waf.map_or(self.slowdown <= CLEAN_BY_THROUGHPUT, |waf| waf <= CLEAN_BY_COUNTER)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Unit(slots) => {
                write!(f, "the cleaning unit is at most {}", show_size(bytes(slots)))
            }
            Self::NeverCleans => f.write_str(
                "found no cleaning unit: no zone size made the drive move data, so its unit is no larger than the \
                 smallest size tried, or a third or more of its flash is spare",
            ),
            Self::AlwaysCleans => f.write_str(
                "found no cleaning unit: the drive moved data, or slowed down, even at the largest zone size",
            ),
            Self::Cancelled => f.write_str("the probe was cancelled"),
        }
    }
}

impl<'a> Probe<'a> {
    /// Plans the trials, or says why this drive cannot be probed. Writes nothing.
    pub fn new(device: &'a dyn Device) -> Result<Self> {
        let geometry = device.geometry();
        let why = match geometry.kind {
            Kind::File => "it is a file, and the file system decides where its blocks go",
            Kind::Zns { .. } => "it is a ZNS drive, which never cleans; format it as it is",
            Kind::Fdp { .. } => "it is an FDP drive, which reports its unit; format it as it is",
            Kind::Conventional if geometry.slots < FEWEST_ZONES << (TRIALS - 1) => "it is smaller than 8 MiB",
            Kind::Conventional => {
                let largest_zone = LARGEST_ZONE.min(1 << (geometry.slots / FEWEST_ZONES).ilog2());
                return Ok(Self { device, slots: geometry.slots, largest_zone });
            }
        };
        Err(Error::Setup(format!("cannot probe {}: {why}", device.name())))
    }

    /// The most that [`Probe::run`] writes.
    pub fn total_bytes(&self) -> u64 {
        bytes(u64::from(TRIALS) * (self.padding() + self.slots + self.span() / 2))
    }

    /// Runs the trials on the calling thread and leaves the drive discarded. `clock` gives the time since any fixed
    /// moment. `progress` is called before each write, and cancels the probe by breaking.
    pub fn run(
        &self,
        clock: &dyn Fn() -> Duration,
        progress: &mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Report> {
        let mut writer = Writer::new(self.device, self.total_bytes(), progress)?;
        let mut trials: Vec<Trial> = Vec::new();
        for halvings in (0..TRIALS).rev() {
            let trial = self.trial(&mut writer, clock, self.largest_zone >> halvings)?;
            if writer.cancelled {
                break;
            }
            trials.push(trial);
            // One clean trial could be noise. After two, more would only wear the drive.
            if trials.last_chunk::<2>().is_some_and(|last| last.iter().all(Trial::is_clean)) {
                break;
            }
        }
        writer.discard(self.slots)?;
        let finding = match trials.iter().rposition(|trial| !trial.is_clean()) {
            _ if writer.cancelled => Finding::Cancelled,
            None => Finding::NeverCleans,
            Some(last) => trials.get(last + 1).map_or(Finding::AlwaysCleans, |trial| Finding::Unit(trial.zone_slots)),
        };
        Ok(Report { finding, trials })
    }

    fn trial(&self, writer: &mut Writer, clock: &dyn Fn() -> Duration, zone_slots: u64) -> Result<Trial> {
        let span = self.span();
        writer.discard(self.slots)?;
        // Left empty, the slots beyond the span would serve as over-provisioning.
        writer.write(0..self.padding())?;
        writer.write(span..self.slots)?;
        // Only the second half of the fill is the yardstick, as a drive may take the first into a faster cache.
        writer.write(0..span / 2)?;
        let fill = self.measure(writer, clock, |writer| writer.write(span / 2..span))?;
        let rewrite = self.measure(writer, clock, |writer| {
            (0..span).step_by(2 * zone_slots as usize).try_for_each(|zone| writer.write(zone..zone + zone_slots))
        })?;
        Ok(Trial {
            zone_slots,
            waf: rewrite.flash_bytes.zip(fill.flash_bytes).map(|(rewrite, fill)| rewrite as f64 / fill as f64),
            bytes_per_second: bytes(span / 2) as f64 / rewrite.seconds,
            slowdown: rewrite.seconds / fill.seconds,
        })
    }

    fn measure(
        &self,
        writer: &mut Writer,
        clock: &dyn Fn() -> Duration,
        work: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<Cost> {
        writer.command(Command::Flush, "flush")?;
        let (before, start) = (self.device.wear()?, clock());
        work(writer)?;
        writer.command(Command::Flush, "flush")?;
        let seconds = (clock() - start).as_secs_f64();
        let counts = before.zip(self.device.wear()?);
        let flash_bytes = counts.map(|(before, after)| after.flash_bytes.saturating_sub(before.flash_bytes));
        Ok(Cost { seconds, flash_bytes: flash_bytes.filter(|bytes| *bytes > 0) })
    }

    /// The slots that are divided into zones: a whole number of pairs, at every size.
    fn span(&self) -> u64 {
        self.slots - self.slots % (2 * self.largest_zone)
    }

    /// What rounds a trial's writes up to whole zones, so that a drive that starts in step stays so.
    fn padding(&self) -> u64 {
        self.slots.next_multiple_of(self.largest_zone) - self.slots
    }
}

/// What writing half the span took.
struct Cost {
    seconds: f64,
    flash_bytes: Option<u64>,
}

/// Writes noise through one queue. No command is in flight between calls, so zones never interleave.
struct Writer<'a> {
    device: &'a dyn Device,
    queue: Box<dyn Queue>,
    longest_write: u32,
    idle: Vec<Buffer>,
    in_flight: usize,
    done: Vec<Completion>,
    rng: Rng,
    progress: Progress,
    report: &'a mut dyn FnMut(Progress) -> ControlFlow<()>,
    /// Whether the probe has been cancelled, after which writes do nothing.
    cancelled: bool,
}

impl<'a> Writer<'a> {
    fn new(
        device: &'a dyn Device,
        total_bytes: u64,
        report: &'a mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Self> {
        let (mut queue, mut rng) = (device.queue()?, Rng::with_seed(0));
        let longest_write = device.geometry().max_write.min(LONGEST_WRITE);
        let mut idle = (0..DEPTH).map(|_| queue.allocate(longest_write)).collect::<Result<Vec<_>>>()?;
        idle.iter_mut().for_each(|buffer| rng.fill(buffer));
        let (progress, done) = (Progress { written_bytes: 0, total_bytes }, Vec::new());
        Ok(Self { device, queue, longest_write, idle, in_flight: 0, done, rng, progress, report, cancelled: false })
    }

    fn write(&mut self, range: Range<u64>) -> Result<()> {
        for at in range.clone().step_by(self.longest_write as usize) {
            let slots = (range.end - at).min(self.longest_write.into());
            self.progress.written_bytes += bytes(slots);
            self.cancelled = self.cancelled || (self.report)(self.progress).is_break();
            if self.cancelled {
                break;
            }
            self.wait(DEPTH - 1, "write")?;
            let mut buffer = self.idle.pop().expect("a write has finished");
            // The noise defeats compression and this stamp deduplication. Fresh noise could be slower than the drive.
            buffer.chunks_exact_mut(SLOT_BYTES).for_each(|slot| self.rng.fill(&mut slot[..8]));
            self.submit(Command::Write { at: Slot(at), slots: slots as u32, handle: 0 }, Some(buffer));
        }
        self.wait(0, "write")
    }

    fn discard(&mut self, slots: u64) -> Result<()> {
        (0..slots).step_by(LONGEST_DISCARD as usize).try_for_each(|at| {
            self.command(Command::Discard { at: Slot(at), slots: LONGEST_DISCARD.min(slots - at) }, "discard")
        })
    }

    fn command(&mut self, command: Command, operation: &'static str) -> Result<()> {
        self.submit(command, None);
        self.wait(0, operation)
    }

    fn submit(&mut self, command: Command, buffer: Option<Buffer>) {
        self.queue.submit(Request { tag: 0, command, buffer });
        self.in_flight += 1;
    }

    /// Polls until at most `limit` commands are in flight.
    fn wait(&mut self, limit: usize, operation: &'static str) -> Result<()> {
        while self.in_flight > limit {
            self.queue.poll(&mut self.done);
            for Completion { buffer, result, .. } in self.done.drain(..) {
                self.in_flight -= 1;
                self.idle.extend(buffer);
                if let Err(Fault::Media(cause) | Fault::Other(cause)) = result {
                    return Err(Error::Device { device: self.device.name().into(), operation, cause });
                }
            }
        }
        Ok(())
    }
}

fn bytes(slots: u64) -> u64 {
    slots * SLOT_BYTES as u64
}

#[cfg(test)]
mod tests;
