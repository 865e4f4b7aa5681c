//! A feature bit belongs to a pool, and is durable on every data drive before the first record that needs it.

use futures_util::future::try_join_all;

use super::*;
use crate::device::model::Model;
use crate::format::{Anchor, Features, Record};

/// Two data drives with two shards each, and the logs on a third.
fn three_drives(drive: DriveKind) -> Case {
    let (data, log) = (vec![drive.sized_for(2, 4); 2], Some(drive.sized_for(4, 1)));
    Case::new(Scenario { data, log, ..Scenario::plain(drive, 4) })
}

/// For each copy of a drive's newest anchor, the field in which every release looks for bits that it does not know.
fn newest_bits(drive: &Model) -> Vec<u64> {
    let slots = drive.written_slots().into_iter().map(|slot| drive.peek(slot));
    let anchors: Vec<_> = slots.filter_map(|bytes| Some((Anchor::decode(&bytes).ok()?.0.sequence, bytes))).collect();
    let newest = anchors.iter().map(|(sequence, _)| *sequence).max().expect("the drive has an anchor");
    let copies = anchors.iter().filter(|(sequence, _)| *sequence == newest);
    copies.map(|(_, bytes)| u64::from_le_bytes(bytes[20..28].try_into().unwrap())).collect()
}

fn drives_with_the_bit(case: &Case) -> usize {
    case.rig.drives[..2].iter().filter(|drive| newest_bits(drive).contains(&Features::TRIAL.bits())).count()
}

/// Logs a record that needs the trial's bit in one shard, and commits a key behind it in the same log.
async fn use_feature(open: &Open, shard: usize) -> Result<()> {
    let log_trial = async |shard: Rc<Shard>| Ok(shard.store.record(&Record::Trial));
    open.pool.shards.call(shard, log_trial).await?;
    let marker = (0..).map(key).find(|key| open.table.shard_of(key) == shard).expect("every shard has keys");
    open.table.with_durability(Durability::Durable).put(marker, "after the trial").await
}

#[test]
fn a_pool_that_uses_only_format_1_has_no_feature_bit() {
    let mut case = three_drives(DriveKind::Zns);
    case.run(async |Open { pool, table, volume }| {
        table.put(key(1), value(1, 20_000)).await?;
        volume.write(0, chunk(0, 0, 1.0)).await?;
        pool.snapshot("v", "s").await?;
        pool.checkpoint().await
    });
    case.crash_and_reopen();
    case.close();
    case.rig.drives.iter().for_each(|drive| assert_eq!(newest_bits(drive), [0, 0]));
}

#[test]
fn a_bit_is_set_once_for_all_shards_and_stays_when_its_records_are_gone() {
    let mut case = three_drives(DriveKind::Conventional);
    let first = case.run(async |open| {
        let before = open.pool.written().metadata;
        try_join_all((0..2).map(|shard| use_feature(&open, shard))).await?;
        let first = open.pool.written().metadata - before;
        try_join_all((0..4).map(|shard| use_feature(&open, shard))).await?;
        assert_eq!(open.pool.written().metadata - before, first, "later uses wrote anchors");
        Ok(first)
    });
    assert_eq!(first, 2 * 2 * 4096, "each of two drives gets one anchor, in two copies");
    case.close();
    case.reopen().unwrap();
    case.close();
    case.rig.drives[..2].iter().for_each(|drive| assert_eq!(newest_bits(drive), [1 << 63; 2]));
}

/// Crashes after each step of a bit's first use, and counts the crashes by how many drives then have the bit. Each
/// `schedule` has the steps in another order.
fn crash_first_use(drive: DriveKind, schedule: u64, outcomes: &mut [u32; 3]) {
    for steps in 0.. {
        let mut case = three_drives(drive);
        (0..schedule).for_each(|_| _ = case.status());
        let (open, mut left) = (case.open.clone(), 0..steps);
        let first_use = async move { use_feature(&open, 3).await.unwrap() };
        let has_ended = case.rig.world.run_until(first_use, |_| left.next().is_none()).is_some();
        case.rig.set_faults(steps + 1000 * schedule, Default::default());
        case.rig.crash(steps % 4 != 0);

        let with_the_bit = drives_with_the_bit(&case);
        outcomes[with_the_bit] += 1;
        case.reopen().unwrap();
        let has_record = !case.run(async |open| open.table.scan_prefix([]).collect().await).is_empty();
        assert!(!has_record || with_the_bit == 2, "{drive:?}, after {steps} steps: the record came before its bit");
        assert_eq!(drives_with_the_bit(&case), 2 * with_the_bit.min(1), "opening brings a bit to all drives");
        if has_ended {
            return assert!(has_record);
        }
    }
}

#[test]
fn no_crash_keeps_a_record_and_loses_its_bit() {
    for drive in DriveKind::ALL {
        let mut outcomes = [0; 3];
        (0..4).for_each(|schedule| crash_first_use(drive, schedule, &mut outcomes));
        assert!(outcomes.iter().all(|&crashes| crashes > 0), "{drive:?}: by drives with the bit, {outcomes:?}");
    }
}
