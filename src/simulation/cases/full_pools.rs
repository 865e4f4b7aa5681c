//! A full pool refuses new data, loses none, and comes back.

use super::*;
use crate::device::Kind;

#[test]
fn noise_over_compressible_data_is_refused_and_a_trim_makes_room() {
    for drive in DriveKind::ALL {
        let mut case = Case::on(drive);
        let capacity = case.capacity();
        case.run(async move |Open { volume, .. }| {
            let filled = fill(&volume, 1, 0.22).await?;
            assert!(filled > 3 * capacity, "{filled} bytes that compress to a quarter fill {capacity}");
            volume.trim(filled - MIB, MIB).await?;
            let overwritten = fill(&volume, 2, 1.0).await?;
            assert!((CHUNK..MIB).contains(&overwritten));
            for offset in (0..filled - MIB).step_by(CHUNK as usize) {
                let expected = if offset < overwritten { chunk(offset, 2, 1.0) } else { chunk(offset, 1, 0.22) };
                assert!(volume.read(offset, CHUNK as usize).await? == expected);
            }
            volume.write(0, chunk(0, 3, 1.0)).await.expect("an overwrite that takes no more room is allowed");
            volume.trim(0, filled).await?;
            assert!(fill(&volume, 4, 1.0).await? > capacity * 9 / 10);
            Ok(())
        });
    }
}

#[test]
fn filling_and_deleting_a_hundred_times_needs_no_restart() {
    Case::new(Scenario::plain(DriveKind::Zns, 1)).run(async |Open { table, .. }| {
        let mut counts = Vec::new();
        for round in 0..100 {
            let (first, mut count) = (round << 32, 0);
            let len = |number: u64| [900, 6000][number as usize % 2];
            loop {
                match table.put(key(first + count), value(count, len(count))).await {
                    Err(Error::Full) => break,
                    result => count += result.map(|()| 1)?,
                }
            }
            assert_eq!(table.get(key(first + count - 1)).await?, Some(value(count - 1, len(count - 1))));
            for number in 0..count {
                table.delete(key(first + number)).await?;
            }
            counts.push(count);
        }
        assert!(counts.iter().all(|count| count * 100 > counts[0] * 95), "less and less fits: {counts:?}");
        Ok(())
    });
}

#[test]
fn a_full_pool_that_keeps_crashing_opens_and_takes_deletes() {
    for drive in DriveKind::ALL {
        let mut case = Case::on(drive);
        let filled = case.run(async |Open { table, volume, pool }| {
            for number in 0..300 {
                table.put(key(number), value(number, 500)).await?;
            }
            let filled = fill(&volume, 1, 1.0).await?;
            pool.sync().await.map(|()| filled)
        });
        for round in 0..300 {
            // Overwrites keep cleaning at work, so that crashes catch it with victims half moved.
            let (commands, open) = (case.rig.command_counter(), case.open.clone());
            let last = commands() + 5 + round % 40;
            let overwrite = async move {
                let mut rng = Rng::with_seed(round);
                loop {
                    let offset = rng.u64(..filled / CHUNK) * CHUNK;
                    let block = rng.usize(..16) * 4096;
                    open.volume
                        .write_durable(offset + block as u64, &chunk(offset, 1, 1.0)[block..][..4096])
                        .await
                        .unwrap();
                }
            };
            case.rig.world.run_until(overwrite, |_| commands() >= last);
            case.crash_and_reopen();
            case.run(async move |open| open.table.with_durability(Durability::Durable).delete(key(round)).await);
        }
        case.run(async move |Open { table, volume, .. }| {
            assert_eq!(table.scan_prefix([]).collect().await?, []);
            for offset in (0..filled).step_by(CHUNK as usize) {
                assert!(volume.read(offset, CHUNK as usize).await? == chunk(offset, 1, 1.0));
            }
            Ok(())
        });
    }
}

/// Fills `share` of the capacity with noise, and then overwrites `times` the capacity in random blocks.
fn overwrite(mut case: Case, share: f64, times: u64) {
    let capacity = case.capacity();
    let blocks = (capacity as f64 * share) as u64 / 4096;
    case.run(async move |Open { volume, .. }| {
        let mut versions = vec![0; blocks as usize];
        let mut rng = Rng::with_seed(1);
        for version in 0..blocks + times * capacity / 4096 {
            let block = if version < blocks { version } else { rng.u64(..blocks) };
            volume.write(block * 4096, value(version, 4096)).await?;
            versions[block as usize] = version;
        }
        for (block, version) in (0..).zip(versions) {
            assert!(volume.read(block * 4096, 4096).await? == value(version, 4096));
        }
        Ok(())
    });
    let written = case.status().written;
    assert!(written.cleaning + written.compensation > capacity / 4, "cleaning had little to do: {written:?}");
}

#[test]
fn overwrites_at_ninety_percent_never_fail() {
    DriveKind::ALL.into_iter().for_each(|drive| overwrite(Case::on(drive), 0.9, 10));
}

/// With a long log, the group that is being cleaned often has log zones, which only a checkpoint can free.
#[test]
fn updates_go_on_when_a_long_log_shares_groups_with_the_data() {
    for drive in [DriveKind::Conventional, DriveKind::Fdp] {
        let mut scenario = Scenario { memory: 4 * MIB, log_size: Some(4 * MIB), ..Scenario::plain(drive, 2) };
        scenario.data[0].slots *= 2;
        let mut case = Case::new(scenario);
        let (rows, size) = (case.capacity() / 2 / 1000, case.rig.scenario.data[0].slots * 4096);
        case.run(async move |Open { table, pool, .. }| {
            let (mut rng, mut version) = (Rng::with_seed(1), 0);
            while pool.written().total < 6 * size {
                let row = if version < rows { version } else { rng.u64(..rows) >> rng.u32(..6) };
                table.put(key(row), value(version, 900)).await?;
                version += 1;
            }
            assert_eq!(table.scan_prefix([]).collect().await?.len() as u64, rows);
            Ok(())
        });
    }
}

#[test]
fn all_capacity_is_reached_with_fourteen_active_zones_and_with_the_fewest() {
    for (shards, max_active) in [(2, 14), (4, 14), (6, 14), (1, 4), (2, 6)] {
        let mut scenario = Scenario::plain(DriveKind::Zns, shards);
        let Kind::Zns { max_active: limit, .. } = &mut scenario.data[0].kind else { unreachable!() };
        *limit = Some(max_active);
        let mut case = Case::new(scenario.clone());
        case.run(async |open| fill(&open.volume, 1, 1.0).await);
        let space = case.status().space;
        assert!(space.used + 2 * CHUNK > space.capacity, "{space:?} with {shards} shards");
        overwrite(Case::new(scenario), 0.97, 4);
    }
}

/// With such a map, each block that cleaning moves is an update to the map, which must be flushed soon after.
#[test]
fn cleaning_keeps_up_when_the_map_is_far_larger_than_memory() {
    for drive in DriveKind::ALL {
        let mut scenario = Scenario { memory: 256 * KIB, ..Scenario::plain(drive, 1) };
        scenario.data[0].slots *= 2;
        let mut case = Case::new(scenario);
        let blocks = case.capacity() / 800;
        let content = |version: u64| data::compressible(&mut Rng::with_seed(version), 4096, 0.1);
        case.run(async move |Open { volume, pool, .. }| {
            let (mut versions, mut rng) = (vec![0; blocks as usize], Rng::with_seed(2));
            let mut version = 0;
            while pool.written().cleaning + pool.written().compensation < 4 * MIB {
                let block = if version < blocks { version } else { rng.u64(..blocks) };
                volume.write(block * 4096, content(version)).await?;
                versions[block as usize] = version;
                version += 1;
            }
            for (block, version) in (0..).zip(versions) {
                assert!(volume.read(block * 4096, 4096).await? == content(version));
            }
            let status = pool.status().await;
            assert!(status.map.reads > version / 4, "the map was not paged: {:?}", status.map);
            assert!(status.written.metadata < status.written.user / 2, "{:?}", status.written);
            assert!(status.cache.map_bytes <= 256 * KIB);
            Ok(())
        });
    }
}
