//! The log, the room taken, memory and the work of recovery stay bounded, whatever the history.

use std::time::Duration;

use futures_lite::future::zip;

use super::*;

/// One shard on a ZNS drive that holds about `bytes`, with the least memory.
fn roomy(bytes: u64) -> Scenario {
    let mut scenario = Scenario { memory: 256 * KIB, log_size: Some(MIB), ..Scenario::plain(DriveKind::Zns, 1) };
    scenario.data[0].slots += (2 * bytes / 4096).next_multiple_of(64);
    scenario
}

#[test]
fn one_idle_dirty_page_does_not_keep_the_log() {
    let mut case = Case::on(DriveKind::Zns);
    let limit = 2 * case.rig.layout.log_size;
    case.run(async move |Open { pool, table, .. }| {
        pool.create_table(&TableConfig::new("idle")).await?.put("once", "only").await?;
        for number in 0..40_000 {
            table.put(key(number % 50), value(number, 500)).await?;
            if number % 500 == 0 {
                assert!(pool.status().await.log_bytes <= limit + 2 * crate::log::BUFFER_BYTES as u64);
            }
        }
        assert!(pool.written().log > 5 * limit);
        Ok(())
    });
    case.crash_and_reopen();
    assert_eq!(case.run(async |open| open.pool.table("idle").await?.get("once").await), Some(b"only".to_vec()));
}

#[test]
fn space_levels_off_over_a_million_commits() {
    Case::on(DriveKind::Fdp).run(async |Open { pool, table, .. }| {
        let mut used = Vec::new();
        for round in 0..10 {
            let client = async |client: u64| {
                for number in (round * 100_000 + client..).step_by(20).take(5_000) {
                    table.put(key(number % 5_000), value(number, 20 + number as usize % 13)).await?;
                }
                Ok(())
            };
            futures_util::future::join_all((0..20).map(client)).await.into_iter().collect::<Result<()>>()?;
            pool.checkpoint().await?;
            used.push(pool.status().await.space.used);
        }
        assert!(used[9] <= used[1] * 11 / 10, "{used:?}");
        Ok(())
    });
}

#[test]
fn a_bulk_load_finishes_with_the_least_memory_and_log() {
    let mut case = Case::new(roomy(40 * MIB));
    case.run(async |Open { table, pool, .. }| {
        for number in 0..40_000u64 {
            table.put(key(number.wrapping_mul(0x9e37_79b9_7f4a_7c15)), value(number, 100)).await?;
        }
        let cache = pool.status().await.cache;
        assert!(cache.node_bytes + cache.map_bytes <= 300 * KIB, "{cache:?}");
        Ok(())
    });
    case.close();
    assert_eq!(case.rig.check().unwrap().keys, Some(40_000));
}

#[test]
fn deletes_wait_for_long_values_to_be_unmapped() {
    let mut case = Case::new(Scenario { memory: 8 * MIB, ..roomy(20 * MIB) });
    let most_scheduled = case.run(async |Open { table, pool, .. }| {
        let batches = |value: Option<Vec<u8>>| {
            let batch = move |first: u64| {
                let mut batch = crate::pool::Batch::new();
                for key in (first..first + 1000).map(key) {
                    if let Some(value) = &value {
                        batch.put(key, &value[..])
                    } else {
                        batch.delete(key)
                    };
                }
                batch
            };
            (0..20_000).step_by(1000).map(batch)
        };
        for batch in batches(Some(vec![1; 2500])) {
            table.write(batch).await?;
        }
        let delete = async |batch| table.write(batch).await.and(pool.scheduled_frees().await);
        futures_util::future::join_all(batches(None).map(delete))
            .await
            .into_iter()
            .try_fold(0, |most, scheduled| Ok(scheduled?.max(most)))
    });
    assert!((1000..7000).contains(&most_scheduled), "{most_scheduled}");
}

#[test]
fn a_table_is_copied_through_a_cache_of_one_percent() {
    Case::new(roomy(60 * MIB)).run(async |Open { table, pool, .. }| {
        let rows = 26 * MIB / 400;
        for number in 0..rows {
            table.put(key(number), value(number, 400)).await?;
        }
        let copy = pool.create_table(&TableConfig::new("copy")).await?.with_durability(Durability::Relaxed);
        let mut scan = table.scan_prefix([]);
        while let Some((key, value)) = scan.next().await? {
            copy.put(key, value).await?;
        }
        let (mut scan, mut count) = (copy.scan_prefix([]).reverse(), 0);
        while let Some(row) = scan.next().await? {
            count += 1;
            assert!(row == (key(rows - count), value(rows - count, 400)));
        }
        assert_eq!(count, rows);
        Ok(())
    });
}

#[test]
fn a_scan_does_not_displace_pages_in_use() {
    Case::new(Scenario { memory: MIB, ..roomy(20 * MIB) }).run(async |Open { table, pool, .. }| {
        for number in 0..30_000 {
            table.put(key(number), value(number, 400)).await?;
        }
        pool.checkpoint().await?;
        let misses_of_hot_keys = async || {
            let before = pool.status().await.cache.misses;
            for number in (0..30_000).step_by(300) {
                table.get(key(number)).await?;
            }
            Ok::<_, Error>(pool.status().await.cache.misses - before)
        };
        for _ in 0..4 {
            misses_of_hot_keys().await?;
        }
        assert_eq!(table.scan_prefix([]).collect().await?.len(), 30_000);
        assert!(misses_of_hot_keys().await? <= 10, "of 100");
        Ok(())
    });
}

#[test]
fn recovery_follows_the_log_and_not_the_data() {
    let recover = |bytes: u64| {
        let mut case = Case::new(roomy(bytes));
        case.run(async move |Open { table, volume, pool }| {
            for number in 0..bytes / 2 / 1000 {
                table.put(key(number), value(number, 1000)).await?;
            }
            for offset in (0..bytes / 2).step_by(CHUNK as usize) {
                volume.write(offset, chunk(offset, 1, 1.0)).await?;
            }
            // Each pool gets the same recent work, and enough of it to fill the log.
            for number in 0..3_000 {
                table.put(key(number * 7919 % 400), value(number, 1000)).await?;
            }
            pool.sync().await
        });
        case.rig.crash(true);
        let commands = case.rig.command_counter();
        let before = commands();
        case.reopen().unwrap();
        let (work, cache) = (commands() - before, case.status().cache);
        assert!(cache.node_bytes + cache.map_bytes <= 300 * KIB, "{cache:?} for {bytes} bytes");
        work
    };
    let work = [1, 10, 100].map(|times| recover(times * MIB));
    assert!(work.iter().all(|&commands| commands <= work[0] * 3 / 2), "{work:?}");
}

#[test]
fn a_trim_costs_what_was_mapped() {
    let mut case = Case::on(DriveKind::Conventional);
    case.run(async |Open { volume, pool, .. }| {
        for offset in (0..1 << 40).step_by(1 << 35).chain([1 << 40]) {
            volume.write(offset, chunk(offset, 1, 0.5)).await?;
        }
        pool.checkpoint().await
    });
    let (steps, written) = (case.rig.world.steps, case.open.pool.written().total);
    case.run(async |Open { volume, .. }| {
        let (trimmed, beside) = zip(volume.trim(0, 1 << 40), volume.read(1 << 40, CHUNK as usize)).await;
        assert!(beside? == chunk(1 << 40, 1, 0.5));
        trimmed.and(volume.flush().await)?;
        assert_eq!((volume.used_bytes(), volume.read(1 << 35, 4096).await?), (CHUNK, vec![0; 4096]));
        Ok(())
    });
    assert!(case.rig.world.steps - steps < 5_000 && case.open.pool.written().total - written <= 64 * KIB);
}

/// Writes race like this when a host gives up on a connection, and sends the same block again through another.
#[test]
fn a_write_that_is_held_up_never_overtakes_a_later_one() {
    let mut case = Case::on(DriveKind::Conventional);
    case.run(async |open| open.volume.write_durable(0, chunk(0, 1, 1.0)).await);
    case.close();
    case.reopen().unwrap();
    let slow = crate::device::model::Faults { delay: 1.0, max_delay: 500, ..Default::default() };
    case.rig.set_faults(1, slow);
    case.run(async |Open { volume, .. }| {
        // The first write must read the rest of its block from the drive, and its caller does not wait.
        assert!(futures_lite::future::poll_once(volume.write_durable(512, value(2, 512))).await.is_none());
        volume.write_durable(0, value(3, 4096)).await
    });
    case.rig.world.pass(std::time::Duration::from_secs(2));
    case.crash_and_reopen();
    assert!(case.run(async |open| open.volume.read(0, 4096).await) == value(3, 4096));
}

#[test]
fn a_relaxed_write_is_durable_a_second_later() {
    let mut case = Case::on(DriveKind::Zns);
    case.run(async |Open { table, volume, .. }| table.put("k", "v").await.and(volume.write(0, value(1, 512)).await));
    case.rig.world.pass(std::time::Duration::from_secs(1));
    case.crash_and_reopen();
    let found = case.run(async |Open { table, volume, .. }| Ok((table.get("k").await?, volume.read(0, 512).await?)));
    assert_eq!(found, (Some(b"v".to_vec()), value(1, 512)));
}

#[test]
fn a_ledger_that_outgrows_the_logs_budget_does_not_keep_an_idle_pool_writing() {
    let checkpointing =
        crate::shard::Checkpointing { log_budget: Some(4 * KIB), max_count: Some(0), ..Default::default() };
    let mut case = Case::new(Scenario { checkpointing, ..Scenario::plain(DriveKind::Zns, 1) });
    case.run(async |open| open.volume.write_durable(0, value(0, MIB as usize)).await);
    case.rig.world.pass(Duration::from_secs(5));
    let written = case.rig.write_counter();
    let before = written();
    case.rig.world.pass(Duration::from_secs(5));
    assert_eq!(written(), before);
}
