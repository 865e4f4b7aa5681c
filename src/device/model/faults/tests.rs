//! Tests that each injected fault has the outcomes that it should, and no others.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::cache::CACHE_SLOTS;
use super::commands::TIMEOUT_POLLS;
use crate::device::model::tests::{CONVENTIONAL, FDP, Host, ZNS, append, model, read, write};
use crate::device::model::{Faults, Model};
use crate::device::{Command, Device, Fault, Kind, ZoneReport};
use crate::format::{SLOT_BYTES, Slot};

fn delays() -> Faults {
    Faults { delay: 0.7, max_delay: 6, ..Faults::default() }
}

fn start(kind: Kind, seed: u64, faults: Faults) -> (Model, Host) {
    let model = model(kind);
    model.set_faults(seed, faults);
    let host = Host::new(&model);
    (model, host)
}

/// The distinct bytes of a slot. Hosts fill a write with one byte, so two mean a tear and many mean noise.
fn bytes(model: &Model, slot: u64) -> Vec<u8> {
    BTreeSet::from_iter(model.peek(Slot(slot))).into_iter().collect()
}

/// All that a scenario shows over many seeds.
fn over_seeds<T: Ord>(scenario: impl Fn(u64) -> T) -> Vec<T> {
    (0..200).map(scenario).collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn a_flushed_write_survives_whatever_is_in_flight() {
    for (kind, seed) in [CONVENTIONAL, FDP, ZNS].into_iter().flat_map(|kind| (0..200).map(move |seed| (kind, seed))) {
        let (model, mut host) = start(kind, seed, delays());
        let mut other = Host::new(&model);
        let put = |index: u64| if kind == ZNS { append(0, 2) } else { write(2 * index, 2) };
        for index in 0..4 {
            other.submit(put(index), 9);
            other.poll();
        }
        let at = host.run(put(4), 1).unwrap().map_or(8, |slot| slot.0);
        other.submit(put(5), 9);
        host.run(Command::Flush, 0).unwrap();
        model.power_loss();
        assert_eq!((bytes(&model, at), bytes(&model, at + 1)), (vec![1], vec![1]), "seed {seed}");
        if kind == ZNS {
            assert!(matches!(model.report_zones().unwrap()[0], ZoneReport::Active(written) if written >= at + 2));
        }
    }
}

#[test]
fn an_unflushed_write_is_lost_torn_at_sectors_or_kept() {
    for completed in [false, true] {
        let fates = over_seeds(|seed| {
            let (model, mut host) = start(CONVENTIONAL, seed, Faults::default());
            host.run(write(0, 1), 1).unwrap();
            host.run(Command::Flush, 0).unwrap();
            host.submit(write(0, 1), 2);
            if completed {
                host.drain();
            }
            model.power_loss();
            assert!(model.peek(Slot(0)).chunks(512).all(|sector| sector.iter().all(|byte| *byte == sector[0])));
            bytes(&model, 0)
        });
        assert_eq!(fates, [vec![1], vec![1, 2], vec![2]]);
    }
}

#[test]
fn a_flush_does_not_cover_a_write_that_was_still_in_flight() {
    let fates = over_seeds(|seed| {
        let (model, mut host) = start(CONVENTIONAL, seed, Faults::default());
        host.submit(write(0, 1), 1);
        host.submit(Command::Flush, 0);
        host.drain();
        model.power_loss();
        bytes(&model, 0)
    });
    assert!(fates.contains(&vec![0]));
}

#[test]
fn an_older_write_in_flight_cannot_undo_a_flushed_one() {
    for seed in 0..200 {
        let (model, mut host) = start(CONVENTIONAL, seed, Faults { delay: 1.0, max_delay: 4, ..Faults::default() });
        let mut slow = Host::new(&model);
        slow.submit(write(0, 1), 1);
        while bytes(&model, 0) != [1] {
            slow.poll();
        }
        host.run(write(0, 1), 2).unwrap();
        host.run(Command::Flush, 0).unwrap();
        model.power_loss();
        assert_eq!(bytes(&model, 0), [2]);
    }
}

#[test]
fn a_full_cache_writes_its_oldest_changes_back() {
    let (model, mut host) = start(CONVENTIONAL, 0, Faults::default());
    host.run(write(0, 1), 1).unwrap();
    for _ in 0..CACHE_SLOTS / 8 {
        host.run(write(8, 8), 2).unwrap();
    }
    for seed in 0..8 {
        let copy = model.snapshot();
        copy.set_faults(seed, Faults::default());
        copy.power_loss();
        assert_eq!(bytes(&copy, 0), [1]);
    }
}

#[test]
fn unflushed_discards_resets_and_finishes_may_be_undone() {
    let after = |kind, command| {
        over_seeds(|seed| {
            let (model, mut host) = start(kind, seed, Faults::default());
            host.run(write(0, 1), 1).unwrap();
            host.run(Command::Flush, 0).unwrap();
            host.run(command, 0).unwrap();
            model.power_loss();
            format!("{:?} {:?}", bytes(&model, 0), model.report_zones().unwrap().first())
        })
    };
    assert_eq!(after(CONVENTIONAL, Command::Discard { at: Slot(0), slots: 4 }), ["[0] None", "[1] None"]);
    assert_eq!(after(ZNS, Command::Reset { zone: Slot(0) }), ["[0] Some(Empty)", "[1] Some(Active(1))"]);
    assert_eq!(after(ZNS, Command::Finish { zone: Slot(0) }), ["[1] Some(Active(1))", "[1] Some(Full)"]);
}

/// Runs random commands on a zoned drive through every kind of fault. Returns all that the host saw.
fn storm(seed: u64, after_power_loss: impl Fn(&Model)) -> Vec<String> {
    let faults =
        Faults { read_error: 0.1, read_flip: 0.1, write_error: 0.1, flush_error: 0.1, residue: 0.5, ..delays() };
    let (model, mut host) = start(ZNS, seed, faults);
    let (mut rng, mut seen) = (Rng::with_seed(7), Vec::new());
    for step in 1..=400 {
        let zone = Slot(32 * rng.u64(..4));
        let command = match rng.u8(..16) {
            0 => Command::Flush,
            1 | 2 => Command::Reset { zone },
            3 => Command::Finish { zone },
            4..8 => read(zone.0, 2),
            _ => append(zone.0, rng.u32(1..=6)),
        };
        host.submit(command, step as u8);
        for done in host.poll() {
            seen.push(format!("{} {:?} {:?}", done.tag, done.result, done.buffer.map(|data| crc32fast::hash(&data))));
        }
        if step % 50 == 0 {
            model.power_loss();
            after_power_loss(&model);
            host = Host::new(&model);
        }
    }
    seen
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(storm(1, |_| ()), storm(1, |_| ()));
    assert_ne!(storm(1, |_| ()), storm(2, |_| ()));
}

#[test]
fn zones_are_lawful_after_a_power_loss() {
    for seed in 0..60 {
        storm(seed, |model| {
            let report = model.report_zones().unwrap();
            assert!(report.iter().filter(|zone| matches!(zone, ZoneReport::Active(_))).count() <= 2);
            for Slot(slot) in model.written_slots() {
                let written = match report[slot as usize / 32] {
                    ZoneReport::Active(written) => written,
                    ZoneReport::Full => 24,
                    _ => 0,
                };
                assert!(slot % 32 < written, "seed {seed}: slot {slot} is beyond the write pointer");
            }
        });
    }
}

#[test]
fn delayed_appends_land_in_any_order() {
    let places = over_seeds(|seed| {
        let (model, mut host) = start(ZNS, seed, delays());
        (1..=3).for_each(|fill| host.submit(append(0, 1), fill));
        for done in host.drain() {
            assert_eq!(model.peek(done.result.unwrap().unwrap()), done.buffer.unwrap()[..]);
        }
        [0, 1, 2].map(|slot| bytes(&model, slot))
    });
    assert_eq!(places.len(), 6);
}

#[test]
fn a_process_crash_keeps_the_cache_volatile_and_kills_the_queues() {
    let fates = over_seeds(|seed| {
        let (model, mut host) = start(CONVENTIONAL, seed, Faults::default());
        host.run(write(0, 1), 1).unwrap();
        host.submit(write(1, 1), 2);
        model.process_crash();
        let landed = bytes(&model, 1);
        host.submit(write(0, 2), 3);
        assert!(host.drain().iter().all(|done| matches!(done.result, Err(Fault::Other(_)))));
        assert_eq!(model.commands_completed(), 1);

        let unflushed = model.snapshot();
        unflushed.power_loss();
        Host::new(&model).run(Command::Flush, 0).unwrap();
        model.power_loss();
        assert_eq!((bytes(&model, 0), bytes(&model, 1)), (vec![1], landed.clone()));
        (landed[0], bytes(&unflushed, 0) == [1])
    });
    assert_eq!(fates, [(0, false), (0, true), (2, false), (2, true)]);
}

#[test]
fn failed_writes_land_in_part_and_failed_flushes_promise_nothing() {
    let written = over_seeds(|seed| {
        let (model, mut host) = start(CONVENTIONAL, seed, Faults { write_error: 1.0, ..Faults::default() });
        host.run(write(0, 2), 1).unwrap_err();
        model.written_slots().len()
    });
    assert_eq!(written, [0, 1, 2]);
    let fates = over_seeds(|seed| {
        let (model, mut host) = start(CONVENTIONAL, seed, Faults { flush_error: 1.0, ..Faults::default() });
        host.run(write(0, 1), 1).unwrap();
        host.run(Command::Flush, 0).unwrap_err();
        model.power_loss();
        bytes(&model, 0)
    });
    assert!(fates.contains(&vec![0]));
}

#[test]
fn read_faults_pass() {
    let (model, mut host) = start(CONVENTIONAL, 0, Faults { read_error: 1.0, ..Faults::default() });
    assert!(matches!(host.read(0), Err(Fault::Media(_))));
    model.set_faults(0, Faults { read_flip: 1.0, ..Faults::default() });
    assert_eq!(host.read(0).unwrap().iter().map(|byte| byte.count_ones()).sum::<u32>(), 1);
    model.set_faults(0, Faults::default());
    assert_eq!(host.read(0).unwrap(), [0; SLOT_BYTES]);
}

#[test]
fn discarded_slots_read_steadily_as_zeros_old_data_or_noise() {
    let seen = over_seeds(|seed| {
        let (model, mut host) = start(CONVENTIONAL, seed, Faults { residue: 0.5, ..Faults::default() });
        host.run(write(0, 1), 1).unwrap();
        host.run(Command::Discard { at: Slot(0), slots: 1 }, 0).unwrap();
        assert_eq!((host.read(0), model.written_slots()), (Ok(model.peek(Slot(0))), vec![]));
        Some(bytes(&model, 0)).filter(|bytes| bytes.len() == 1)
    });
    assert_eq!(seen, [None, Some(vec![0]), Some(vec![1])]);
}

#[test]
fn a_drive_hangs_vanishes_and_returns() {
    let (model, mut host) = start(CONVENTIONAL, 0, Faults::default());
    model.hang();
    host.submit(write(0, 1), 1);
    assert!((1..TIMEOUT_POLLS).all(|_| host.poll().is_empty()));
    assert!(matches!(host.poll()[0].result, Err(Fault::Other(_))));
    model.vanish();
    host.submit(write(0, 1), 1);
    assert!(matches!(host.poll()[0].result, Err(Fault::Other(_))));
    assert!(model.wear().is_err() && model.queue().is_err());
    model.restore();
    assert_eq!(host.read(0).unwrap(), [0; SLOT_BYTES]);
}

#[test]
fn damage_lasts_and_leaves_a_snapshot_alone() {
    let (model, mut host) = start(CONVENTIONAL, 0, Faults::default());
    host.run(write(0, 4), 1).unwrap();
    host.run(write(0, 3), 2).unwrap();
    host.run(Command::Flush, 0).unwrap();
    let snapshot = model.snapshot();
    model.flip_bit(Slot(0), 10);
    model.revert(Slot(1));
    model.misdirect(Slot(3), Slot(2));
    model.make_unreadable(Slot(3));
    model.power_loss();

    let mut host = Host::new(&model);
    assert_eq!(host.read(0).unwrap()[..3], [2, 6, 2]);
    assert_eq!((bytes(&model, 1), bytes(&model, 2)), (vec![1], vec![1]));
    assert!(matches!(host.run(read(2, 2), 0), Err(Fault::Media(_))));
    host.run(write(3, 1), 5).unwrap();
    assert_eq!(host.read(3).unwrap(), [5; SLOT_BYTES]);
    assert_eq!([0, 1, 2, 3].map(|slot| bytes(&snapshot, slot)), [[2], [2], [2], [1]]);
}

#[test]
fn a_worn_zone_can_only_be_read() {
    let (model, mut host) = start(ZNS, 0, Faults::default());
    let zone = Slot(32);
    host.run(append(32, 1), 1).unwrap();
    model.wear_out(zone);
    model.power_loss();
    let mut host = Host::new(&model);
    for command in [append(32, 1), write(33, 1), Command::Reset { zone }, Command::Finish { zone }] {
        assert!(matches!(host.run(command, 2), Err(Fault::Media(_))));
    }
    assert_eq!(host.read(32).unwrap(), [1; SLOT_BYTES]);
    assert_eq!(model.report_zones().unwrap()[1], ZoneReport::Worn);
}
