//! Tests of the flash model's rules and write amplification, and a host that drives its queues by hand.

use fastrand::Rng;

use super::queue::DirectQueue;
use super::{Flash, FlashOptions, Model, ModelOptions};
use crate::device::{Command, Completion, Device, Fault, Kind, Queue, Request, Wear, ZoneReport};
use crate::format::{SLOT_BYTES, Slot};

pub const CONVENTIONAL: Kind = Kind::Conventional;
pub const FDP: Kind = Kind::Fdp { unit: 32, handles: 2 };
pub const ZNS: Kind = Kind::Zns { zone_stride: 32, zone_capacity: 24, max_active: Some(2) };

fn small(kind: Kind) -> FlashOptions {
    FlashOptions { slots: 1024, kind, unit: 32, spare: 0.18, out_of_step: 0 }
}

pub fn model(kind: Kind) -> Model {
    Model::new(ModelOptions { max_write: 8, ..ModelOptions::new("model", small(kind)) }).unwrap()
}

pub fn read(at: u64, slots: u32) -> Command {
    Command::Read { at: Slot(at), slots }
}

pub fn write(at: u64, slots: u32) -> Command {
    Command::Write { at: Slot(at), slots, handle: 0 }
}

pub fn append(zone: u64, slots: u32) -> Command {
    Command::Append { zone: Slot(zone), slots }
}

/// Drives a queue by hand.
pub struct Host {
    queue: Box<dyn Queue>,
    in_flight: usize,
}

impl Host {
    pub fn new(model: &Model) -> Self {
        Self { queue: model.queue().unwrap(), in_flight: 0 }
    }

    /// Submits a command. `fill` is both the tag and every byte of the buffer.
    pub fn submit(&mut self, command: Command, fill: u8) {
        let mut buffer = None;
        if let Command::Read { slots, .. } | Command::Write { slots, .. } | Command::Append { slots, .. } = command {
            buffer.insert(self.queue.allocate(slots).unwrap()).fill(fill);
        }
        self.in_flight += 1;
        self.queue.submit(Request { tag: fill.into(), command, buffer });
    }

    pub fn poll(&mut self) -> Vec<Completion> {
        let mut done = Vec::new();
        self.queue.poll(&mut done);
        self.in_flight -= done.len();
        done
    }

    pub fn drain(&mut self) -> Vec<Completion> {
        let mut done = Vec::new();
        while self.in_flight > 0 {
            done.extend(self.poll());
        }
        done
    }

    pub fn run(&mut self, command: Command, fill: u8) -> Result<Option<Slot>, Fault> {
        self.submit(command, fill);
        self.drain().remove(0).result
    }

    pub fn read(&mut self, slot: u64) -> Result<Vec<u8>, Fault> {
        self.submit(read(slot, 1), 0xff);
        let done = self.drain().remove(0);
        done.result.map(|_| done.buffer.unwrap().to_vec())
    }
}

fn waf(before: Wear, after: Wear) -> f64 {
    (after.flash_bytes - before.flash_bytes) as f64 / (after.host_bytes - before.host_bytes) as f64
}

const LARGE: FlashOptions = FlashOptions { slots: 1 << 18, kind: CONVENTIONAL, unit: 512, spare: 0.18, out_of_step: 0 };

/// Checks the steady state under uniform overwrites of the first `used` slots.
fn check_uniform(options: FlashOptions, used: f64, case: &str, expected: f64) {
    let (mut flash, mut rng, used) = (Flash::new(options).unwrap(), Rng::with_seed(1), used as u64);
    flash.apply(write(0, used as u32)).unwrap();
    let [warm, end] = [4, 3].map(|passes| {
        for _ in 0..passes * used {
            flash.apply(write(rng.u64(..used), 1)).unwrap();
        }
        flash.wear()
    });
    let measured = waf(warm, end);
    println!("{case}: SSD WAF {measured:.3}, expected {expected}");
    assert!((measured / expected - 1.0).abs() < 0.05, "{case}: {measured} is not within 5% of {expected}");
}

#[test]
fn uniform_waf_matches_a_drive_with_18_percent_over_provisioning() {
    check_uniform(LARGE, 0.9 * LARGE.slots as f64, "90% full, 18% over-provisioning", 2.37);
}

#[test]
fn uniform_waf_matches_the_ssd_iq_simulator() {
    let options = FlashOptions { spare: 0.0625, ..LARGE };
    let physical = options.slots as f64 * (1.0 + options.spare);
    for (share, expected) in [(0.5, 1.25), (0.7, 1.87), (0.8, 2.69), (0.9, 5.17)] {
        check_uniform(options, share * physical, &format!("{share} of the flash"), expected);
    }
}

/// Rewrites random extents the size of an erase unit, one for each handle at a time, their slots interleaved.
fn extent_waf(options: FlashOptions, handles: &[u16]) -> f64 {
    let (mut flash, mut rng) = (Flash::new(options).unwrap(), Rng::with_seed(1));
    let mut extents: Vec<u64> = (0..options.slots).step_by(32).collect();
    let start = flash.wear();
    for _ in 0..1000 {
        rng.shuffle(&mut extents);
        for offset in 0..32 {
            for (extent, &handle) in extents.iter().zip(handles) {
                flash.apply(Command::Write { at: Slot(extent + offset), slots: 1, handle }).unwrap();
            }
        }
    }
    waf(start, flash.wear())
}

#[test]
fn only_streams_that_are_apart_and_in_step_escape_cleaning() {
    assert_eq!(extent_waf(small(CONVENTIONAL), &[0]), 1.0);
    assert_eq!(extent_waf(small(FDP), &[0, 1]), 1.0);
    assert!(extent_waf(small(FDP), &[1, 1]) > 1.3);
    assert!(extent_waf(small(CONVENTIONAL), &[0, 1]) > 1.3);
    assert!(extent_waf(FlashOptions { out_of_step: 16, ..small(CONVENTIONAL) }, &[0]) > 1.3);
}

#[test]
fn discarded_slots_are_not_moved() {
    let moved = |discard: bool| {
        let (mut flash, mut rng) = (Flash::new(small(CONVENTIONAL)).unwrap(), Rng::with_seed(1));
        flash.apply(write(0, 1024)).unwrap();
        if discard {
            flash.apply(Command::Discard { at: Slot(128), slots: 896 }).unwrap();
        }
        for _ in 0..10_000 {
            flash.apply(write(rng.u64(..128), 1)).unwrap();
        }
        flash.wear().flash_bytes - flash.wear().host_bytes
    };
    assert_eq!(moved(true), 0);
    assert!(moved(false) > 0);
}

#[test]
fn the_least_over_provisioning_that_is_accepted_is_enough() {
    let options = FlashOptions { spare: 0.125, ..small(FDP) };
    assert!(Flash::new(FlashOptions { spare: 0.12, ..options }).is_err());
    let (mut flash, mut rng) = (Flash::new(options).unwrap(), Rng::with_seed(1));
    for _ in 0..20_000 {
        flash.apply(Command::Write { at: Slot(rng.u64(..1024)), slots: 1, handle: rng.u16(..2) }).unwrap();
    }
    assert_eq!(flash.wear().host_bytes, 20_000 * SLOT_BYTES as u64);
}

#[test]
fn impossible_shapes_are_refused() {
    for options in [
        small(Kind::File),
        small(Kind::Fdp { unit: 64, handles: 2 }),
        small(Kind::Fdp { unit: 32, handles: 0 }),
        small(Kind::Zns { zone_stride: 32, zone_capacity: 33, max_active: None }),
        FlashOptions { slots: 1000, ..small(ZNS) },
        FlashOptions { slots: 0, ..small(CONVENTIONAL) },
        FlashOptions { unit: 0, ..small(CONVENTIONAL) },
        FlashOptions { spare: f64::NAN, ..small(CONVENTIONAL) },
        FlashOptions { spare: f64::INFINITY, ..small(CONVENTIONAL) },
    ] {
        assert!(Flash::new(options).is_err(), "{options:?}");
    }
}

#[test]
fn fdp_tracks_each_handle_and_refuses_others() {
    let mut flash = Flash::new(FlashOptions { out_of_step: 2, ..small(FDP) }).unwrap();
    flash.apply(write(0, 30)).unwrap();
    flash.apply(Command::Write { at: Slot(64), slots: 35, handle: 1 }).unwrap();
    for refused in [Command::Write { at: Slot(0), slots: 1, handle: 2 }, append(0, 1), write(1023, 2), write(0, 0)] {
        assert!(matches!(flash.apply(refused), Err(Fault::Other(_))), "{refused:?}");
    }
    assert_eq!(flash.unit_room(), [32, 27]);
    assert_eq!(flash.wear().host_bytes, 65 * SLOT_BYTES as u64);
}

#[test]
fn zns_enforces_its_rules() {
    use ZoneReport::{Active, Empty, Full};
    let mut flash = Flash::new(small(ZNS)).unwrap();
    assert_eq!(flash.apply(write(0, 4)), Ok(None));
    assert_eq!(flash.apply(append(0, 4)), Ok(Some(Slot(4))));
    assert_eq!(flash.apply(append(32, 20)), Ok(Some(Slot(32))));
    for (refused, rule) in [
        (write(0, 1), "write pointer"),
        (write(9, 1), "write pointer"),
        (append(32, 5), "room for 4"),
        (append(64, 1), "too many active"),
        (append(8, 1), "no zone starts"),
        (Command::Reset { zone: Slot(1) }, "no zone starts"),
        (read(31, 2), "boundary"),
    ] {
        assert!(matches!(flash.apply(refused), Err(Fault::Other(why)) if why.contains(rule)), "{refused:?}");
    }
    assert_eq!(flash.report_zones()[..3], [Active(8), Active(20), Empty]);

    // Filling, finishing and resetting each give an active zone back.
    flash.apply(append(32, 4)).unwrap();
    flash.apply(append(64, 1)).unwrap();
    flash.apply(Command::Finish { zone: Slot(0) }).unwrap();
    flash.apply(append(96, 1)).unwrap();
    flash.apply(Command::Reset { zone: Slot(64) }).unwrap();
    flash.apply(append(0, 1)).unwrap_err();
    flash.apply(append(128, 1)).unwrap();
    assert_eq!(flash.report_zones()[..5], [Full, Full, Empty, Active(1), Active(1)]);
    let wear = flash.wear();
    assert_eq!((wear.host_bytes, wear.flash_bytes), (35 * 4096, (35 + 16) * 4096));
}

#[test]
fn both_queues_store_and_erase_data() {
    let discard = Command::Discard { at: Slot(32), slots: 2 };
    for (kind, erase) in [(CONVENTIONAL, discard), (FDP, discard), (ZNS, Command::Reset { zone: Slot(32) })] {
        for direct in [false, true] {
            let model = model(kind);
            let mut host = Host::new(&model);
            if direct {
                host.queue = Box::new(DirectQueue::new(model.clone()));
            }
            assert_eq!(host.queue.allocate(1).unwrap().as_ptr().addr() % SLOT_BYTES, 0);
            host.run(write(32, 9), 1).unwrap_err();
            host.run(write(32, 2), 1).unwrap();
            assert_eq!(host.read(33).unwrap(), [1; SLOT_BYTES]);
            host.run(erase, 0).unwrap();
            host.run(write(32, 1), 2).unwrap();
            assert_eq!((host.read(32).unwrap(), host.read(33).unwrap()), (vec![2; SLOT_BYTES], vec![0; SLOT_BYTES]));
            let wear = Wear { host_bytes: 3 * 4096, flash_bytes: 3 * 4096, source: "flash model" };
            assert_eq!(model.wear(), Ok(Some(wear)));
        }
    }
}

#[test]
fn a_model_can_drop_its_data_and_hide_its_counters() {
    let options = ModelOptions::new("model", small(CONVENTIONAL));
    let model = Model::new(ModelOptions { keeps_data: false, reports_wear: false, ..options }).unwrap();
    let mut host = Host::new(&model);
    host.run(write(0, 1), 1).unwrap();
    assert_eq!((host.read(0).unwrap(), model.wear()), (vec![0; SLOT_BYTES], Ok(None)));
}
