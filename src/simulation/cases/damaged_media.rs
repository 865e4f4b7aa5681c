//! Damage gives errors and never wrong bytes, reaches no further than it must, and is named.

use std::time::Duration;

use super::*;
use crate::device::model::{Faults, Model};
use crate::format::{Anchor, LogSlot, ShardId, Slot};
use crate::pool::{CheckReport, Lost};
use crate::shard::Options;

const KEYS: u64 = 300;
const BLOCKS: u64 = 48;

fn row(number: u64) -> Vec<u8> {
    value(number, if number.is_multiple_of(100) { 5000 } else { 300 })
}

/// Blocks of noise, text and zeros, far enough apart for both shards and several map pages.
fn block(number: u64) -> (u64, Vec<u8>) {
    let bytes = data::compressible(&mut Rng::with_seed(number), 4096, [1.0, 0.3][number as usize % 2]);
    (number * 200 * KIB, if number.is_multiple_of(12) { vec![0; 4096] } else { bytes })
}

fn populated(drive: DriveKind) -> Case {
    populated_as(Scenario::plain(drive, 2))
}

fn populated_as(scenario: Scenario) -> Case {
    let mut case = Case::new(scenario);
    case.run(async |Open { table, volume, pool }| {
        for number in 0..KEYS {
            table.put(key(number), row(number)).await?;
        }
        for (offset, bytes) in (0..BLOCKS).map(block) {
            volume.write(offset, bytes).await?;
        }
        pool.sync().await
    });
    case
}

/// The keys and the blocks that cannot be read. All others must be right.
fn losses(case: &mut Case) -> (Vec<Vec<u8>>, Vec<u64>) {
    case.run(async |Open { table, volume, .. }| {
        let (mut keys, mut blocks) = (Vec::new(), Vec::new());
        for number in 0..KEYS {
            match table.get(key(number)).await {
                Err(error) if error.is_media_error() => keys.push(key(number)),
                found => assert!(found? == Some(row(number)), "key {number} is wrong"),
            }
        }
        for (offset, bytes) in (0..BLOCKS).map(block) {
            match volume.read(offset, 4096).await {
                Err(error) if error.is_media_error() => blocks.push(offset),
                found => assert!(found? == bytes, "the block at {offset} is wrong"),
            }
        }
        Ok((keys, blocks))
    })
}

fn assert_named(report: &CheckReport, (keys, blocks): &(Vec<Vec<u8>>, Vec<u64>)) {
    let names_key = |key: &Vec<u8>, lost: &Lost| matches!(lost, Lost::Keys { start, end } if start <= key && end.as_ref().is_none_or(|end| key < end));
    assert!(
        keys.iter().all(|key| report.damage.iter().any(|damage| damage.name == "t" && names_key(key, &damage.lost))),
        "{report}"
    );
    let ranges = report.damage.iter().filter_map(|damage| match damage.lost {
        Lost::Bytes { start, end } if damage.name == "v" => Some((start..end).step_by(4096)),
        _ => None,
    });
    let mut named: Vec<_> = ranges.flatten().collect();
    named.sort_unstable();
    assert_eq!(&named, blocks, "{report}");
    assert_eq!(report.is_sound(), keys.is_empty() && blocks.is_empty(), "{report}");
}

/// Damages each written slot in turn, on a copy of the drive.
fn damage_every_slot(mut case: Case, damage: impl Fn(&Model, Slot, Slot)) -> usize {
    let whole = case.rig.drives[0].snapshot();
    let slots: Vec<_> = whole.written_slots().into_iter().filter(|&slot| whole.peek(slot) != [0; 4096]).collect();
    let mut harmful = 0;
    for (index, &slot) in slots.iter().enumerate() {
        case.rig.crash(false);
        case.rig.drives[0] = whole.snapshot();
        damage(&case.rig.drives[0], slot, slots[index.saturating_sub(1)]);
        let report = case.rig.check().unwrap_or_else(|error| panic!("{slot:?} loses the pool: {error}"));
        case.reopen().unwrap();
        let lost = losses(&mut case);
        assert!(lost.0.len() <= 30 && lost.1.len() <= 4, "{slot:?} takes too much with it: {report}");
        assert_named(&report, &lost);
        harmful += usize::from(!report.is_sound());
    }
    harmful
}

#[test]
fn no_single_slot_of_a_closed_pool_takes_more_than_its_own_pages() {
    let closed = |drive| {
        let mut case = populated(drive);
        case.close();
        case
    };
    assert!(damage_every_slot(closed(DriveKind::Conventional), |drive, slot, _| drive.flip_bit(slot, 99)) > 20);
    assert!(damage_every_slot(closed(DriveKind::Zns), |drive, slot, _| drive.make_unreadable(slot)) > 20);
    // The slot before is an older anchor, log slot or map page as often as not: well-formed, and wrong.
    assert!(damage_every_slot(closed(DriveKind::Zns), |drive, slot, before| drive.misdirect(before, slot)) > 20);
}

#[test]
fn no_single_slot_of_a_crashed_pool_costs_a_commit() {
    let mut case = populated(DriveKind::Fdp);
    case.rig.world.pass(Duration::from_secs(1));
    case.rig.crash(true);
    assert!(damage_every_slot(case, |drive, slot, _| drive.revert(slot)) > 20);
}

/// A log without parity holds nothing that is dirty, so no page asks for the checkpoint that would cut it off.
#[test]
fn a_log_that_a_crash_left_without_parity_is_not_needed_for_long() {
    let mut rig = Rig::new(Scenario::plain(DriveKind::Zns, 1), 1);
    for rest in [Duration::ZERO, Duration::from_secs(2)] {
        let _pool = rig.open().unwrap();
        rig.world.pass(rest);
        rig.crash(true);
    }
    let whole = rig.drives[0].snapshot();
    for slot in whole.written_slots() {
        rig.drives[0] = whole.snapshot();
        rig.drives[0].make_unreadable(slot);
        assert!(rig.check().unwrap().is_sound());
    }
}

/// One shard that has committed keys 0 to 9 one by one and crashed, and the log slots of those commits.
fn ten_commits() -> (Case, Vec<Slot>) {
    let mut case = Case::new(Scenario::plain(DriveKind::Conventional, 1));
    case.run(async |Open { table, .. }| {
        for number in 0..10 {
            table.with_durability(Durability::Durable).put(key(number), row(1)).await?;
        }
        Ok(())
    });
    case.rig.crash(true);
    let drive = &case.rig.drives[0];
    let anchor = drive.written_slots().into_iter().find_map(|slot| Anchor::decode(&drive.peek(slot)).ok()).unwrap().0;
    let number = |slot| Some((LogSlot::decode(&drive.peek(slot), anchor.superblock.secret, ShardId(0))?.id, slot));
    let mut slots: Vec<_> = drive.written_slots().into_iter().filter_map(number).collect();
    slots.sort_unstable();
    let commits = slots[slots.len() - 10..].iter().map(|(_, slot)| *slot).collect();
    (case, commits)
}

fn keys(case: &mut Case) -> Vec<Vec<u8>> {
    case.run(async |open| open.table.scan_prefix([]).collect().await).into_iter().map(|(key, _)| key).collect()
}

#[test]
fn a_torn_last_batch_is_the_end_of_the_log() {
    let (mut case, commits) = ten_commits();
    case.rig.drives[0].flip_bit(commits[9], 20_000);
    case.reopen().unwrap();
    assert_eq!(keys(&mut case), (0..9).map(key).collect::<Vec<_>>());
}

#[test]
fn damage_in_the_middle_of_the_log_is_refused_until_the_operator_cuts_it() {
    let (mut case, commits) = ten_commits();
    case.rig.drives[0].flip_bit(commits[6], 20_000);
    let written = case.rig.write_counter();
    let before = written();
    let refusal = case.reopen().unwrap_err().to_string();
    assert!(refusal.contains("the log of shard 0") && refusal.contains("--cut-log"), "{refusal}");
    assert_eq!(written(), before, "the pool was touched");

    let cutting = case.rig.opening(Options { cut_damaged_log: true, ..case.rig.options() });
    case.rig.world.run(cutting).map(drop).unwrap();
    case.crash_and_reopen();
    assert_eq!(keys(&mut case), (0..6).map(key).collect::<Vec<_>>());
}

/// Finds the slot of a block of noise, which is stored as it is.
fn slot_of(case: &Case, bytes: &[u8]) -> Slot {
    let drive = &case.rig.drives[0];
    drive.written_slots().into_iter().find(|&slot| drive.peek(slot) == bytes).unwrap()
}

/// Overwrites blocks that no other data uses, nearly all that the pool holds, until every zone is worth cleaning.
fn churn(case: &mut Case) -> Result<()> {
    let blocks = (case.capacity() * 97 / 100 - 512 * KIB) / 4096;
    case.try_run(async move |Open { volume, .. }| {
        let mut rng = Rng::with_seed(1);
        for version in 0..4 * blocks {
            volume.write((1 << 30) + rng.u64(..blocks) * 4096, value(1 << 20 | version, 4096)).await?;
        }
        Ok(())
    })
}

#[test]
fn a_drive_that_reads_nothing_for_a_while_costs_no_data() {
    for drive in DriveKind::ALL {
        let mut case = populated(drive);
        churn(&mut case).unwrap();
        case.rig.set_faults(1, Faults { read_error: 1.0, ..Faults::default() });
        let failure = (0..5).find_map(|_| churn(&mut case).err()).expect("cleaning cannot go on without reading");
        assert!(failure.to_string().contains("a read failed"), "{failure}");
        case.rig.crash(false);
        assert!(case.reopen().is_err_and(|error| error.to_string().contains("no copy can be read")));

        case.rig.set_faults(1, Faults::default());
        assert!(case.rig.check().unwrap().is_sound());
        case.reopen().unwrap();
        assert_eq!(losses(&mut case), (vec![], vec![]));
    }
}

#[test]
fn a_scrub_saves_a_map_page_whose_only_good_copy_is_in_memory() {
    let mut case = populated(DriveKind::Conventional);
    case.close();
    case.reopen().unwrap();
    assert_eq!(losses(&mut case), (vec![], vec![]));
    let drive = case.rig.drives[0].clone();
    let slots = drive.written_slots();
    let pairs = slots.windows(2).filter(|pair| drive.peek(pair[0]) == drive.peek(pair[1]));
    pairs.flatten().copied().collect::<Vec<_>>().into_iter().for_each(|slot| drive.make_unreadable(slot));

    let report = case.run(async |open| open.pool.scrub(None).await);
    assert!(report.is_sound() && report.degraded_pages > 10, "{report}");
    case.close();
    assert!(case.rig.check().is_ok_and(|report| report.is_sound() && report.degraded_pages == 0));
}

#[test]
fn cleaning_goes_past_a_bad_block_and_an_overwrite_heals_it() {
    for drive in DriveKind::ALL {
        let mut scenario = Scenario::plain(drive, 2);
        scenario.data[0].slots *= 2;
        let mut case = populated_as(scenario);
        let [(flipped, first), (unreadable, second)] = [block(2), block(4)];
        let slots = [slot_of(&case, &first), slot_of(&case, &second)];
        case.rig.drives[0].flip_bit(slots[0], 7);
        case.rig.drives[0].make_unreadable(slots[1]);
        let scrubbed = case.run(async |open| open.pool.scrub(Some(MIB)).await);
        assert_named(&scrubbed, &(vec![], vec![flipped, unreadable]));

        for _ in 0..2 {
            churn(&mut case).unwrap();
            case.rig.world.pass(Duration::from_secs(20));
        }
        assert!(case.rig.drives[0].peek(slots[0])[1..] != first[1..], "its zone was never cleaned");
        assert_eq!(losses(&mut case), (vec![], vec![flipped, unreadable]));

        let partial = case.try_run(async move |open| open.volume.write(flipped, value(1, 512)).await);
        assert!(partial.unwrap_err().is_media_error(), "the rest of the block is unknown");
        case.run(async move |Open { volume, .. }| {
            volume.write(flipped, first).await.and(volume.write(unreadable, second).await)
        });
        assert_eq!(losses(&mut case), (vec![], vec![]));
    }
}

#[test]
fn a_scrub_keeps_to_its_rate() {
    let mut case = populated(DriveKind::Zns);
    case.run(async |open| open.pool.checkpoint().await);
    let began = case.rig.world.now();
    let report = case.run(async |open| open.pool.scrub(Some(100 * KIB)).await);
    let rate = (report.pages * 4096) as f64 / (case.rig.world.now() - began).as_secs_f64();
    assert!(report.is_sound() && (50.0..=100.0).contains(&(rate / KIB as f64)), "{rate} bytes a second; {report}");
}

#[test]
fn parts_of_zero_text_and_noise_blocks_are_overwritten_exactly() {
    let mut case = populated(DriveKind::Conventional);
    let overwritten = case.run(async |Open { volume, .. }| {
        let mut expected = Vec::new();
        for (number, (offset, mut bytes)) in (0..BLOCKS).map(block).enumerate() {
            let at = number % 7 * 512;
            let part = if number % 3 == 0 { vec![0; 1024] } else { value(number as u64, 1024) };
            bytes[at..at + 1024].copy_from_slice(&part);
            volume.write(offset + at as u64, part).await?;
            expected.push((offset, bytes));
        }
        volume.flush().await.map(|()| expected)
    });
    case.crash_and_reopen();
    for (offset, bytes) in overwritten {
        assert!(case.run(async move |open| open.volume.read(offset, 4096).await) == bytes);
    }
}
