//! Durable writes: what they cost, and what a crash or damage leaves of those that only their trailers map.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::*;
use crate::base::marks::Mark;
use crate::config::{DeviceKind, ModelDrive};
use crate::device::model::Faults;
use crate::format::SLOT_BYTES;
use crate::pool::flash_options;
use crate::shard::Options;
use crate::volume::block_id;

const BLOCK: u64 = SLOT_BYTES as u64;

fn block(number: u64, share: f64) -> Vec<u8> {
    data::compressible(&mut Rng::with_seed(number), SLOT_BYTES, share)
}

/// One shard, whose log already says where recovery must look for trailers.
fn case(drive: DriveKind) -> Case {
    with_eagerness(drive, false)
}

fn with_eagerness(drive: DriveKind, is_eager: bool) -> Case {
    let mut case = Case::new(Scenario { data: vec![drive.sized_for(4, 1)], is_eager, ..Scenario::plain(drive, 1) });
    case.run(async |open| open.volume.write_durable(1 << 30, block(0, 0.5)).await);
    case.rig.world.pass(Duration::from_millis(10));
    case
}

/// Writes these blocks one at a time.
fn commit_each(case: &mut Case, numbers: std::ops::Range<u64>) {
    case.run(async move |open| {
        for number in numbers {
            open.volume.write_durable(number * BLOCK, block(number, 0.5)).await?;
        }
        Ok(())
    });
}

/// For each of the first blocks, whether it has what `commit_each` wrote, or else zeros.
fn survivors(case: &mut Case, count: u64) -> Vec<Result<bool>> {
    let look = |number| {
        let found = case.try_run(async move |open| open.volume.read(number * BLOCK, SLOT_BYTES).await)?;
        assert!(found == block(number, 0.5) || found == [0; SLOT_BYTES]);
        Ok(found != [0; SLOT_BYTES])
    };
    (0..count).map(look).collect()
}

fn cut_and_reopen(case: &mut Case) {
    case.rig.crash(false);
    let cutting = case.rig.opening(Options { cut_damaged_log: true, ..case.rig.options() });
    case.rig.world.run(async { cutting.await?.shut_down().await }).unwrap();
    case.reopen().unwrap();
}

#[test]
fn a_commit_is_one_write_and_one_flush_and_those_that_come_together_share_slots() {
    for drive in [ModelDrive::Conventional, ModelDrive::Zns, ModelDrive::Fdp] {
        for (depth, share, most) in [(1u64, 0.5, 1.15), (16, 0.5, 0.7), (16, 1.0, 1.15)] {
            // Each new zone costs a write to the log, so the zones are those of a pool of 4 GiB.
            let data = vec![flash_options(drive, 4 << 30, DeviceKind::DEFAULT_SPARE, None)];
            let mut case = Case::new(Scenario { data, ..Scenario::plain(DriveKind::Zns, 1) });
            case.rig.world.pass(Duration::from_secs(2));
            let (before, commands) = (case.status().written, case.rig.command_counter());
            let commands_before = commands();
            case.run(async move |Open { volume, .. }| {
                for round in 0..1024 / depth {
                    let write =
                        |nth| volume.write_durable((round * depth + nth) * 3 * BLOCK, block(round + nth, share));
                    try_join_all((0..depth).map(write)).await?;
                }
                Ok(())
            });
            let cost = case.status().written.since(&before).total as f64 / (1024 * BLOCK) as f64;
            assert!(cost <= most, "{drive:?}, {depth} at a time: {cost}");
            assert!(depth > 1 || commands() - commands_before < 1024 * 23 / 10, "{drive:?}");
        }
    }
}

#[test]
fn a_table_s_commit_is_one_write_and_one_flush_beside_a_volume_s() {
    let mut case = case(DriveKind::Zns);
    let commands = case.rig.command_counter();
    commit_each(&mut case, 0..1);
    let before = commands();
    case.run(async |open| open.table.with_durability(Durability::Durable).put(key(1), "row").await);
    assert_eq!(commands() - before, 2);
}

#[test]
fn a_commit_waits_only_briefly_for_a_look_up_that_does_not_end() {
    let mut case = case(DriveKind::Zns);
    let reactor = case.rig.world.client_reactor();
    let waited = case.run(async move |Open { pool, volume, .. }| {
        let stall = async |shard: Rc<Shard>| {
            std::mem::forget(shard.blocks.buffer.begin_look_up());
            Ok(())
        };
        pool.shards.call(0, stall).await?;
        let began = reactor.now();
        for number in 0..10 {
            volume.write_durable(number * BLOCK, block(number, 0.5)).await?;
        }
        Ok(reactor.now() - began)
    });
    assert!((50..=110).contains(&waited.as_millis()), "{waited:?}");
}

#[test]
fn damage_among_the_newest_commits_is_told_from_a_torn_tail() {
    for drive in DriveKind::ALL {
        let with_damage = |victim: u64, bit: usize| {
            let mut case = case(drive);
            commit_each(&mut case, 0..4);
            let slot = case.stored(block_id(VOLUME, victim)).unwrap().slot();
            case.rig.crash(true);
            case.rig.drives[0].flip_bit(slot, bit);
            case
        };
        let (in_block, in_trailer) = (0, 8 * SLOT_BYTES - 1);

        for bit in [in_block, in_trailer] {
            let mut torn = with_damage(3, bit);
            torn.reopen().unwrap();
            assert_eq!(survivors(&mut torn, 4), [true, true, true, false].map(Ok), "{drive:?}");
        }

        let mut case = with_damage(1, in_block);
        case.reopen().unwrap();
        let found = survivors(&mut case, 4).into_iter().map(|found| found.map_err(|error| error.is_media_error()));
        assert_eq!(found.collect::<Vec<_>>(), [Ok(true), Err(true), Ok(true), Ok(true)], "{drive:?}");

        let mut case = with_damage(1, in_trailer);
        let refusal = case.reopen().unwrap_err().to_string();
        assert!(refusal.contains("the newest writes of shard 0") && refusal.contains("--cut-log"), "{refusal}");
        cut_and_reopen(&mut case);
        assert_eq!(survivors(&mut case, 4), [true, false, false, false].map(Ok), "{drive:?}");
    }
}

#[test]
fn the_log_that_commits_rely_on_has_parity_at_once_and_its_loss_is_noticed() {
    for bad_slots in [1, 2] {
        let mut case = case(DriveKind::Zns);
        let before = case.rig.drives[0].written_slots();
        case.run(async |open| open.volume.trim(1 << 30, BLOCK).await);
        commit_each(&mut case, 0..4);
        let blocks: Vec<_> = (0..4).map(|number| case.stored(block_id(VOLUME, number)).unwrap().slot()).collect();
        case.rig.crash(true);
        let mut of_log = case.rig.drives[0].written_slots();
        of_log.retain(|slot| !before.contains(slot) && !blocks.contains(slot));
        assert_eq!(of_log.len(), 2, "the trim's record and its parity");
        of_log[..bad_slots].iter().for_each(|&slot| case.rig.drives[0].make_unreadable(slot));
        match case.reopen() {
            Ok(()) => assert_eq!((bad_slots, survivors(&mut case, 4)), (1, vec![Ok(true); 4])),
            Err(refusal) => assert!(bad_slots == 2 && refusal.to_string().contains("the log ends at"), "{refusal}"),
        }
    }
}

#[test]
fn a_log_that_only_trickles_has_parity_within_a_second() {
    let mut case = case(DriveKind::Zns);
    for number in 0..30 {
        commit_each(&mut case, number..number + 1);
        case.rig.world.pass(Duration::from_millis(100));
    }
    let ask = async |shard: Rc<Shard>| Ok((shard.store.log.head(), shard.store.log.protected()));
    let (head, _) = case.run(async move |open| open.pool.shards.call(0, ask).await);
    for number in 0..11 {
        commit_each(&mut case, number..number + 1);
        case.rig.world.pass(Duration::from_millis(100));
    }
    assert!(case.run(async move |open| open.pool.shards.call(0, ask).await).1 >= head);
}

#[test]
fn a_commit_whose_map_page_cannot_be_read_waits_for_it_or_is_alone_given_up() {
    for heals in [true, false] {
        let mut case = case(DriveKind::Zns);
        case.run(async |open| {
            open.volume.write_durable(1 << 31, block(0, 0.5)).await.and(open.pool.checkpoint().await)
        });
        let holder = case.stored(block_id(VOLUME, 1 << 19).parent().unwrap().0).unwrap();
        case.run(async |open| open.volume.write_durable(1 << 31, block(1, 0.5)).await);
        commit_each(&mut case, 0..2);
        case.rig.crash(true);
        case.flip_bits(holder);
        assert!(case.reopen().unwrap_err().to_string().contains("a block cannot be mapped"));
        if heals {
            case.flip_bits(holder);
            case.crash_and_reopen();
        } else {
            cut_and_reopen(&mut case);
        }
        let found = case.try_run(async |open| open.volume.read(1 << 31, SLOT_BYTES).await);
        assert!(found.ok() == heals.then(|| block(1, 0.5)));
        assert_eq!(survivors(&mut case, 2), [true, true].map(Ok));
    }
}

#[test]
fn commits_that_only_trailers_map_leave_a_snapshot_as_it_was() {
    let mut case = case(DriveKind::Zns);
    commit_each(&mut case, 0..2);
    let rolled = Mark::RolledForward.hits();
    case.run(async |Open { pool, volume, .. }| {
        pool.snapshot("v", "s").await?;
        volume.write_durable(0, vec![0; SLOT_BYTES]).await?;
        volume.write_durable(BLOCK, block(7, 0.5)).await
    });
    commit_each(&mut case, 2..3);
    case.crash_and_reopen();
    assert!(Mark::RolledForward.hits() > rolled);
    case.run(async |open| open.pool.roll_back("v", "s").await);
    assert_eq!(survivors(&mut case, 3), [true, true, false].map(Ok));
}

/// Has sixteen clients commit until power is lost after `commands`, and returns the numbers that were answered.
fn commit_until_power_is_lost(
    case: &mut Case,
    commands: u64,
    commit: impl AsyncFn(&Open, u64) -> Result<()> + 'static,
) -> Vec<u64> {
    case.rig.set_faults(commands, Faults { delay: 0.8, max_delay: 64, ..Faults::default() });
    let (open, answered) = (case.open.clone(), Rc::<RefCell<Vec<u64>>>::default());
    let (counter, noted, reactor) = (case.rig.command_counter(), answered.clone(), case.rig.world.client_reactor());
    let work = async move {
        let client = async |first: u64| {
            for number in (first..).step_by(16) {
                // Commits that all arrived in one round would make one batch.
                reactor.sleep(Duration::from_micros(Rng::with_seed(number ^ commands << 32).u64(..1000))).await;
                commit(&open, number).await?;
                noted.borrow_mut().push(number);
            }
            Ok::<_, Error>(())
        };
        try_join_all((0..16).map(client)).await
    };
    let last = counter() + commands;
    assert_eq!(case.rig.world.run_until(work, |_| counter() >= last), None);
    case.crash_and_reopen();
    answered.take()
}

#[test]
fn power_is_lost_at_each_command_while_several_batches_of_blocks_are_in_flight() {
    let (overlaps, rolled) = (Mark::TrailersOverlap.hits(), Mark::RolledForward.hits());
    let contents = |number: u64| chunk(number, 0, 0.6)[..(4 + number as usize % 3) * SLOT_BYTES].to_vec();
    for drive in DriveKind::ALL {
        for commands in 1..40 {
            let mut case = with_eagerness(drive, commands % 2 == 0);
            let commit = async move |open: &Open, number: u64| {
                open.volume.write_durable((1 + number) * CHUNK, contents(number)).await
            };
            let answered = commit_until_power_is_lost(&mut case, commands, commit);
            case.run(async move |open| {
                for number in 0..answered.iter().max().unwrap_or(&0) + 32 {
                    let found = open.volume.read((1 + number) * CHUNK, contents(number).len()).await?;
                    let is_absent = !answered.contains(&number) && found.iter().all(|&byte| byte == 0);
                    assert!(is_absent || found == contents(number), "{drive:?}, command {commands}: write {number}");
                }
                Ok(())
            });
        }
    }
    assert!(Mark::TrailersOverlap.hits() > overlaps + 50 && Mark::RolledForward.hits() > rolled + 50);
}

#[test]
fn power_is_lost_at_each_command_while_two_batches_of_the_log_are_in_flight() {
    let overlaps = Mark::LogOverlap.hits();
    let rows = |number: u64| (0..1 + number % 5).map(move |nth| (key(number << 8 | nth), value(number + nth, 900)));
    for drive in DriveKind::ALL {
        for commands in 1..40 {
            let mut case = with_eagerness(drive, commands % 2 == 0);
            let commit = async move |open: &Open, number: u64| {
                let table = open.table.with_durability(Durability::Durable);
                try_join_all(rows(number).map(|(key, value)| table.put(key, value))).await.map(drop)
            };
            let answered = commit_until_power_is_lost(&mut case, commands, commit);
            case.run(async move |open| {
                for (key, value) in answered.into_iter().flat_map(rows) {
                    assert!(open.table.get(key).await? == Some(value), "{drive:?}, command {commands}");
                }
                Ok(())
            });
        }
    }
    assert!(Mark::LogOverlap.hits() > overlaps + 50);
}
