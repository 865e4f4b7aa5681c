//! Snapshots, copies and deletions at their worst moments.

use std::time::Duration;

use futures_channel::oneshot;
use futures_lite::future::zip;
use futures_util::future::join_all;

use super::*;
use crate::device::model::Faults;
use crate::format::Lsn;
use crate::pool::Lost;
use crate::shard::Pause;
use crate::zones::{Cause, Class};

const CHUNKS: u64 = 16;

async fn write_version(volume: &Volume, version: u64, share: f64) -> Result<()> {
    for offset in (0..CHUNKS).map(|nth| nth * CHUNK) {
        volume.write(offset, chunk(offset, version, share)).await?;
    }
    Ok(())
}

async fn has_version(volume: &Volume, at: u64, version: u64, share: f64) -> Result<bool> {
    let expected: Vec<_> = (0..CHUNKS).flat_map(|nth| chunk(nth * CHUNK, version, share)).collect();
    Ok(volume.read(at, expected.len()).await? == expected)
}

#[test]
fn crashes_while_fifty_snapshots_are_deleted_leak_nothing() {
    let mut case = Case::on(DriveKind::Zns);
    case.run(async |Open { pool, volume, .. }| {
        for version in 0..50 {
            write_version(&volume, version, 0.001).await?;
            pool.snapshot("v", &version.to_string()).await?;
        }
        write_version(&volume, 50, 0.001).await?;
        volume.flush().await
    });
    let (mut rng, mut resumed) = (Rng::with_seed(1), 0);
    loop {
        let mut left = case.run(async |open| open.pool.volume_space("v").await).snapshots;
        rng.shuffle(&mut left);
        let Some(version) = left.last().map(|snapshot| snapshot.name.parse::<u64>().unwrap()) else { break };
        assert!(case.run(async move |Open { pool, .. }| {
            let intact =
                has_version(&pool.clone_snapshot("v", &version.to_string(), "c").await?, 0, version, 0.001).await?;
            pool.delete_volume("c").await.map(|()| intact)
        }));
        let (pool, commands) = (case.open.pool.clone(), case.rig.command_counter());
        let delete_all = async move {
            for snapshot in left {
                pool.delete_snapshot("v", &snapshot.name).await.unwrap();
            }
        };
        let last_command = commands() + rng.u64(..60);
        case.rig.world.run_until(delete_all, |_| commands() >= last_command);
        case.rig.crash(true);
        let opening = case.rig.opening(crate::shard::Options { read_only: true, ..case.rig.options() });
        resumed += case.rig.world.run(async move {
            let pool = opening.await.unwrap();
            let orphans = pool.orphans().await.unwrap();
            assert!(pool.verify().await.unwrap().is_sound());
            orphans
        });
        case.reopen().unwrap();
    }
    assert!(resumed > 3, "only {resumed} deletions were interrupted");
    assert!(case.run(async |open| has_version(&open.volume, 0, 50, 0.001).await));
    case.rig.world.pass(Duration::from_millis(100));
    assert_eq!(case.status().space.logical, CHUNKS * CHUNK + 4 * KIB, "only the volume and the catalog remain");
}

#[test]
fn a_full_pool_rolls_back_and_deletes() {
    let mut case = Case::on(DriveKind::Conventional);
    case.run(async |Open { pool, volume, .. }| {
        write_version(&volume, 1, 1.0).await?;
        pool.snapshot("v", "s").await?;
        assert!(fill(&volume, 2, 1.0).await? > CHUNKS * CHUNK);
        pool.roll_back("v", "s").await?;
        assert!(has_version(&volume, 0, 1, 1.0).await?);

        // What the snapshot holds stays taken, so overwriting it is growth.
        let other = pool.create_volume(&VolumeConfig::new("w", 1 << 40)).await?;
        let room = fill(&other, 3, 1.0).await?;
        assert_eq!(write_version(&volume, 4, 1.0).await, Err(Error::Full));
        assert!(pool.clone_snapshot("v", "s", "c").await.is_err_and(|error| error == Error::Full));
        pool.delete_table("t").await?;
        pool.delete_snapshot("v", "s").await?;
        pool.delete_volume("w").await?;
        assert!(fill(&volume, 5, 1.0).await? >= room + (CHUNKS - 2) * CHUNK);
        Ok(())
    });
}

#[test]
fn a_volume_is_deleted_under_slow_writes_while_another_goes_on() {
    let mut case = Case::on(DriveKind::Fdp);
    case.rig.set_faults(1, Faults { delay: 1.0, max_delay: 64, ..Faults::default() });
    case.run(async |Open { pool, volume, .. }| {
        let deleted = pool.create_volume(&VolumeConfig::new("w", 1 << 40)).await?;
        let write_for_ever = async {
            for version in 0.. {
                write_version(&deleted, version, 1.0).await?;
            }
            Ok(())
        };
        let delete = async {
            write_version(&volume, 1, 1.0).await?;
            let (deleted, written) = zip(pool.delete_volume("w"), write_version(&volume, 2, 1.0)).await;
            deleted.and(written)
        };
        let (stopped, deleted) = zip(write_for_ever, delete).await;
        assert_eq!((stopped, deleted), (Err(Error::NotFound { kind: "volume", name: "w".into() }), Ok(())));
        assert!(has_version(&volume, 0, 2, 1.0).await?);
        assert_eq!(pool.create_volume(&VolumeConfig::new("w", 1 << 40)).await?.used_bytes(), 0);
        Ok(())
    });
}

#[test]
fn cleaning_moves_a_shared_page_once_and_keeps_both_sides() {
    // The copy lies a stripe further on, so each block's copy is in the other shard.
    const COPY: u64 = (1 << 30) + 256 * KIB;
    let mut case = Case::on(DriveKind::Zns);
    let capacity = case.capacity();
    case.run(async move |Open { pool, volume, .. }| {
        write_version(&volume, 1, 1.0).await?;
        for copy in 1..=8 {
            volume.copy_from(&volume, 0, copy * COPY, CHUNKS * CHUNK).await?;
        }
        write_version(&volume, 2, 1.0).await?;
        let (mut rng, blocks) = (Rng::with_seed(1), (capacity - 3 * MIB) / 4096);
        for _ in 0..8 * blocks {
            volume.write(2 * MIB + rng.u64(..blocks) * 4096, data::noise(&mut rng, 4096)).await?;
        }
        volume.trim(2 * MIB, blocks * 4096).await?;
        volume.flush().await?;
        assert!(pool.written().cleaning > 4 * MIB);
        Ok(())
    });
    case.crash_and_reopen();
    assert_eq!(case.status().space.logical, 2 * CHUNKS * CHUNK + 4 * KIB);
    assert!(case.run(async |Open { volume, .. }| {
        Ok(has_version(&volume, 0, 2, 1.0).await? && has_version(&volume, 8 * COPY, 1, 1.0).await?)
    }));
}

#[test]
fn a_damaged_shared_block_is_named_wherever_it_is_seen() {
    const COPY: u64 = 256 * KIB;
    let mut case = Case::on(DriveKind::Conventional);
    case.run(async |Open { pool, volume, .. }| {
        volume.write_durable(0, data::noise(&mut Rng::with_seed(1), 4096)).await?;
        volume.copy_from(&volume, 0, COPY, 4096).await?;
        pool.snapshot("v", "s").await?;
        volume.trim(0, 4096).await
    });
    case.close();
    let (drive, mut named) = (case.rig.drives[0].clone(), Vec::new());
    for slot in drive.written_slots() {
        drive.flip_bit(slot, 8 * 4000);
        named.extend(case.rig.check().unwrap().damage.into_iter().map(|damage| (damage.name, damage.lost)));
        drive.flip_bit(slot, 8 * 4000);
    }
    let lost = |name: &str, start| (name.to_owned(), Lost::Bytes { start, end: start + 4096 });
    assert_eq!(named, [lost("v@s", 0), lost("v", COPY)]);
}

#[test]
fn a_deleted_tables_node_in_a_writers_hand_is_not_stored_for_the_next_table() {
    let mut case = Case::new(Scenario::plain(DriveKind::Zns, 1));
    case.run(async |Open { pool, table, .. }| {
        table.put("old", "1").await?;
        let (go_on, may_go_on) = oneshot::channel::<()>();
        let slow_writer = pool.shards.call(0, async move |shard: Rc<Shard>| {
            let frames = shard.trees.cache.take_oldest(Lsn(u64::MAX), usize::MAX);
            assert!(frames.iter().any(|taken| taken.0.id.is_of(TABLE)));
            let frames = frames.into_iter().filter(|taken| taken.0.id.is_of(TABLE)).collect();
            _ = may_go_on.await;
            shard.store.write_back(&shard.trees.cache, frames, Class::Survivor, Cause::Cleaning).await
        });
        let replace = async {
            pool.delete_table("t").await?;
            pool.create_table(&TableConfig::new("t")).await?.put("new", "2").await.map(|()| drop(go_on))
        };
        let (written, replaced) = zip(slow_writer, replace).await;
        written.and(replaced).and(pool.sync().await)
    });
    case.crash_and_reopen();
    let rows = case.run(async |open| open.table.scan_prefix([]).collect().await);
    assert_eq!(rows, [(b"new".to_vec(), b"2".to_vec())]);
}

#[test]
fn more_paused_calls_than_a_mailbox_runs_leave_other_objects_served() {
    let mut case = Case::new(Scenario::plain(DriveKind::Zns, 1));
    case.run(async |Open { pool, table, volume }| {
        let pause = |pause| {
            pool.shards.control_all(async move |shard: Rc<Shard>| {
                shard.objects.pause(VOLUME, pause).await;
                Ok(())
            })
        };
        pause(Pause::All).await?;
        let others = async {
            table.put("key", "value").await?;
            pause(Pause::Nothing).await
        };
        let (reads, others) = zip(join_all((0..1500).map(|_| volume.read(0, 512))), others).await;
        assert!(reads.into_iter().all(|read| read == Ok(vec![0; 512])));
        others
    });
}

#[test]
fn a_lost_page_of_the_map_keeps_only_its_own_blocks_from_being_freed() {
    let mut case = Case::new(Scenario::plain(DriveKind::Zns, 1));
    case.run(async |Open { pool, volume, .. }| {
        volume.write(0, value(0, 4096)).await?;
        volume.write(16 * MIB, value(1, MIB as usize)).await?;
        pool.snapshot("v", "s").await?;
        volume.trim(0, 32 * MIB).await?;
        volume.write(32 * MIB, value(2, MIB as usize)).await
    });
    case.close();
    case.reopen().unwrap();
    let snapshot = ObjectId(VOLUME.0 + 1);
    case.damage(PageId::new(PageKind::Block, snapshot, 0).parent().unwrap().0);
    case.crash_and_reopen();
    case.run(async |Open { pool, .. }| {
        pool.delete_snapshot("v", "s").await?;
        pool.delete_volume("v").await?;
        assert_eq!(pool.orphans().await?, 2, "their ids stay taken");
        Ok(())
    });
    assert_eq!(case.status().space.logical, 2 * 4 * KIB, "the catalog, and the block that cannot be reached");
}
