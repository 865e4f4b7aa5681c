//! Maps that are many times their memory: what they cost, and that crashes and damage lose none of their updates.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::try_join_all;

use super::*;
use crate::base::marks::Mark;
use crate::format::delta::Region;
use crate::store::MapTuning;
use crate::volume::block_id;

const BLOCK: u64 = 4 * KIB;
/// Two regions, whose map pages take 2 MiB.
const BLOCKS: u64 = 2 << 16;
/// The memory for a tenth of that map, and for a hundredth.
const TENTH: usize = 205 << 10;
const HUNDREDTH: usize = 21 << 10;

/// A batch of blocks is mapped whole, so its updates may exceed the memory.
const BATCH: u64 = 16 * KIB;

/// One shard on a drive of about `bytes`, whose map has `most_bytes` of memory.
fn paged(drive: DriveKind, bytes: u64, most_bytes: usize) -> Scenario {
    let mut scenario = Scenario { map: MapTuning { most_bytes, ..MapTuning::default() }, ..Scenario::plain(drive, 1) };
    scenario.data[0].slots = bytes / BLOCK;
    scenario
}

/// A block that tells its number and version, and compresses to next to nothing.
fn block(index: u64, version: u32) -> Vec<u8> {
    let mut bytes = [&version.to_le_bytes()[..], &index.to_le_bytes()].concat();
    bytes.resize(BLOCK as usize, 0);
    bytes
}

/// For each block, the versions that a read may find: from the last that was flushed to the last that was written.
#[derive(Clone)]
struct Versions {
    written: Rc<RefCell<Vec<u32>>>,
    flushed: Rc<RefCell<Vec<u32>>>,
    rng: Rc<RefCell<Rng>>,
    /// How many blocks have been overwritten.
    count: Rc<Cell<u32>>,
}

impl Versions {
    /// Writes version 1 of every block, and has the whole map stored.
    fn fill(case: &mut Case, blocks: u64) -> Self {
        case.run(async move |Open { pool, volume, .. }| {
            for first in (0..blocks).step_by(64) {
                volume
                    .write(first * BLOCK, (first..first + 64).map(|index| block(index, 1)).collect::<Vec<_>>().concat())
                    .await?;
            }
            pool.checkpoint().await
        });
        let [written, flushed] = [(); 2].map(|()| Rc::new(RefCell::new(vec![1; blocks as usize])));
        Self { written, flushed, rng: Rc::new(RefCell::new(Rng::with_seed(blocks))), count: Rc::default() }
    }

    /// Overwrites blocks at random, with a flush after each thousand.
    async fn overwrite(self, volume: Volume, thousands: u32) -> Result<()> {
        for _ in 0..thousands {
            let client = async |_| {
                for _ in 0..125 {
                    let index = self.rng.borrow_mut().usize(..self.written.borrow().len());
                    self.written.borrow_mut()[index] += 1;
                    self.count.set(self.count.get() + 1);
                    let data = block(index as u64, self.written.borrow()[index]);
                    volume.write(index as u64 * BLOCK, data).await?;
                }
                Ok::<_, Error>(())
            };
            try_join_all((0..8).map(client)).await?;
            volume.flush().await?;
            self.flushed.borrow_mut().clone_from(&self.written.borrow());
        }
        Ok(())
    }

    /// Reads every `step`th stretch of 64 blocks, and every stretch with a write that was not flushed.
    fn check(&self, case: &mut Case, step: usize) {
        let (written, flushed) = (self.written.take(), self.flushed.take());
        let settled = case.run(async move |open| {
            let mut settled = written.clone();
            for first in (0..written.len()).step_by(64) {
                if !(first / 64).is_multiple_of(step) && written[first..][..64] == flushed[first..][..64] {
                    continue;
                }
                let bytes = open.volume.read(first as u64 * BLOCK, 64 * BLOCK as usize).await?;
                for (index, found) in (first..).zip(bytes.chunks(BLOCK as usize)) {
                    settled[index] = u32::from_le_bytes(*found.first_chunk().unwrap());
                    assert!(found[..12] == block(index as u64, settled[index])[..12], "block {index} is another's");
                    assert!((flushed[index]..=written[index]).contains(&settled[index]), "block {index}");
                }
            }
            Ok(settled)
        });
        self.flushed.replace(settled.clone());
        self.written.replace(settled);
    }
}

#[test]
fn a_map_page_takes_many_updates_at_once_however_little_of_the_map_fits() {
    for (memory, most_bytes, most_reads) in [(TENTH, 400.0, 2.0), (HUNDREDTH, 900.0, 4.5)] {
        let mut case = Case::new(paged(DriveKind::Zns, 256 * MIB, memory));
        let versions = Versions::fill(&mut case, BLOCKS);
        let overwrite = |case: &mut Case| {
            let versions = versions.clone();
            case.run(async |open| versions.overwrite(open.volume, 20).await);
            case.status()
        };
        let (then, now) = (overwrite(&mut case), overwrite(&mut case));
        let [bytes, reads] =
            [now.map.written - then.map.written, now.map.reads - then.map.reads].map(|sum| sum as f64 / 20e3);
        assert!(bytes < most_bytes && reads < most_reads, "{bytes} bytes and {reads} reads a write, with {memory}");
        assert!(now.cache.map_bytes <= memory as u64 + BATCH, "{:?}", now.cache);

        case.crash_and_reopen();
        let recovered = case.status().cache;
        assert!(recovered.map_bytes <= memory as u64 + BATCH, "{recovered:?}");
        versions.check(&mut case, 7);
    }
}

#[test]
fn no_crash_in_a_flush_loses_an_update() {
    let (mut rng, deltas) = (Rng::with_seed(1), Mark::DeltasWritten.hits());
    for (drive, memory) in DriveKind::ALL.into_iter().zip([HUNDREDTH, 2 * HUNDREDTH, TENTH / 2]) {
        let mut case = Case::new(paged(drive, 28 * MIB, memory));
        let versions = Versions::fill(&mut case, BLOCKS / 2);
        for crash in 0..16 {
            let mark = [Mark::MapFlush, Mark::DeltasWritten, Mark::MapFlush, Mark::Cleaning][crash % 4];
            let (commands, awaited) = (case.rig.command_counter(), mark.hits() + rng.u64(1..4));
            let (mut last, soon) = (u64::MAX, rng.u64(..60));
            let work = versions.clone().overwrite(case.open.volume.clone(), 3);
            let ended = case.rig.world.run_until(work, |_| {
                last = if mark.hits() >= awaited { last.min(commands() + soon) } else { last };
                commands() >= last
            });
            ended.transpose().unwrap();
            case.rig.set_faults(rng.u64(..), Default::default());
            case.crash_and_reopen();
            versions.check(&mut case, 61);
        }
        versions.check(&mut case, 1);
        case.close();
        assert!(case.rig.check().unwrap().is_sound());
    }
    assert!(Mark::DeltasWritten.hits() > deltas + 50);
}

#[test]
fn updates_outlast_pages_that_cannot_be_read_for_a_while() {
    let (region, index) = Region::of(block_id(VOLUME, 0));
    let leaf = region.holder(index);
    for unreadable in [leaf, leaf.parent().unwrap().0, region.lower_delta(index), region.upper_delta()] {
        let mut case = Case::new(paged(DriveKind::Zns, 64 * MIB, HUNDREDTH));
        let versions = Versions::fill(&mut case, BLOCKS / 2);
        while case.stored(unreadable).is_none() || versions.count.get() < 3000 {
            let versions = versions.clone();
            case.run(async |open| versions.overwrite(open.volume, 1).await.and(open.pool.checkpoint().await));
        }
        // So many updates go all the way to the first leaf, unless a crash comes first and empties the cache.
        case.run(async |open| {
            open.volume.write(0, (0..64).flat_map(|index| block(index, 99)).collect::<Vec<_>>()).await?;
            open.pool.sync().await
        });
        versions.written.borrow_mut()[..64].fill(99);
        versions.flushed.borrow_mut()[..64].fill(99);
        let (location, carried) = (case.stored(unreadable).unwrap(), Mark::UpdatesCarried.hits());
        case.rig.crash(true);
        case.flip_bits(location);

        case.reopen().unwrap();
        case.run(async |open| open.pool.checkpoint().await);
        assert!(Mark::UpdatesCarried.hits() > carried, "{unreadable}");
        assert!(case.run(async |open| open.volume.read(0, BLOCK as usize).await) == block(0, 99));
        assert!(
            case.try_run(async |open| open.volume.read(64 * BLOCK, 64 * BLOCK as usize).await)
                .unwrap_err()
                .is_media_error()
        );
        case.crash_and_reopen();
        case.close();

        case.flip_bits(location);
        case.reopen().unwrap();
        versions.check(&mut case, 5);
        case.close();
        assert!(case.rig.check().unwrap().is_sound());
    }
}

#[test]
fn updates_for_several_pages_that_cannot_be_read_are_carried_together() {
    let (region, _) = Region::of(block_id(VOLUME, 0));
    let mut case = Case::new(paged(DriveKind::Zns, 64 * MIB, 4 * HUNDREDTH));
    let versions = Versions::fill(&mut case, BLOCKS / 2);
    let firsts = [0, 1 << 12, 2 << 12];
    let unreadable = [region.lower_delta(firsts[0]), region.holder(firsts[1]), region.lower_delta(firsts[2])];
    while unreadable.iter().any(|&id| case.stored(id).is_none()) {
        let versions = versions.clone();
        case.run(async |open| versions.overwrite(open.volume, 1).await.and(open.pool.checkpoint().await));
    }
    let new = |first: u16| (u64::from(first)..).take(32).flat_map(|index| block(index, 99)).collect::<Vec<_>>();
    for first in firsts {
        case.run(async move |open| open.volume.write(u64::from(first) * BLOCK, new(first)).await);
    }
    case.run(async |open| open.pool.sync().await);
    let (locations, carried) = (unreadable.map(|id| case.stored(id).unwrap()), Mark::UpdatesCarried.hits());
    case.rig.crash(true);
    locations.into_iter().for_each(|location| case.flip_bits(location));

    case.reopen().unwrap();
    case.close();
    assert!(Mark::UpdatesCarried.hits() > carried);
    case.reopen().unwrap();
    for first in firsts {
        assert!(
            case.run(async move |open| open.volume.read(u64::from(first) * BLOCK, 32 * BLOCK as usize).await)
                == new(first)
        );
    }
}

#[test]
fn zeros_over_blocks_that_are_not_mapped_pin_nothing() {
    let mut case = Case::new(paged(DriveKind::Zns, 64 * MIB, HUNDREDTH));
    Versions::fill(&mut case, 8192);
    case.run(async |Open { volume, .. }| {
        for offset in (1 << 30..2 << 30).step_by(MIB as usize) {
            volume.write(offset, vec![0; BLOCK as usize]).await?;
        }
        Ok(())
    });
    assert!(case.status().cache.map_bytes <= HUNDREDTH as u64 + BATCH);
}

/// Overwrites blocks among the first `blocks` with noise, at random.
fn churn(case: &mut Case, blocks: u64, count: u64) {
    case.run(async move |Open { volume, .. }| {
        let mut rng = Rng::with_seed(count);
        for index in (0..count).map(|_| rng.u64(..blocks)) {
            volume.write(index * BLOCK, value(index, BLOCK as usize)).await?;
        }
        volume.flush().await
    });
}

fn write_noise(case: &mut Case, blocks: u64) {
    case.run(async move |Open { volume, .. }| {
        for index in 0..blocks {
            volume.write(index * BLOCK, value(index, BLOCK as usize)).await?;
        }
        volume.flush().await
    });
}

#[test]
fn cleaning_does_not_ask_a_paged_map_about_dead_blocks() {
    let asked_in_vain = |memory| {
        let mut case = Case::new(paged(DriveKind::Zns, 64 * MIB, memory));
        write_noise(&mut case, 6000);
        churn(&mut case, 6000, 10_000);
        let before = Mark::AskedInVain.hits();
        churn(&mut case, 6000, 10_001);
        Mark::AskedInVain.hits() - before
    };
    let [paged, cached] = [48 << 10, usize::MAX].map(asked_in_vain);
    assert!(paged < 500 && cached > 5000, "{paged} and {cached}");
}

#[test]
fn blocks_that_a_snapshot_takes_over_share_their_summary_pages() {
    let mut scenario = paged(DriveKind::Zns, 256 * MIB, usize::MAX);
    scenario.data[0].kind = crate::device::Kind::Zns { zone_stride: 128, zone_capacity: 128, max_active: None };
    let mut case = Case::new(scenario);
    let summary_pages = |case: &mut Case| {
        let count = async |shard: Rc<Shard>| {
            Ok(shard.store.ledger().spaces[&PageId::new(PageKind::Summary, ObjectId(0), 0)].pages)
        };
        case.run(async move |open| open.pool.shards.call(0, count).await)
    };
    write_noise(&mut case, 40_000);
    case.run(async |open| open.pool.snapshot("v", "s").await.map(drop));
    let before = summary_pages(&mut case);
    churn(&mut case, 40_000, 4000);
    let added = summary_pages(&mut case) - before;
    assert!(added < 4000 / 16, "{added}");
}

#[test]
fn one_search_makes_up_for_a_lost_summary() {
    let mut case = Case::new(paged(DriveKind::Conventional, 64 * MIB, 48 << 10));
    write_noise(&mut case, 8000);
    let location = case.stored(block_id(VOLUME, 0)).unwrap();
    let zone = case.open.pool.shards.superblock.layout.locate(location.slot()).0;
    case.damage(PageId::summary(zone, 0));

    // The first block is never written again, so only cleaning can move it.
    let (searches, open) = (Mark::Search.hits(), case.open.clone());
    let work = async move {
        let mut rng = Rng::with_seed(1);
        for index in (0..30_000).map(|_| rng.u64(1..8000)) {
            open.volume.write(index * BLOCK, value(index, BLOCK as usize)).await.unwrap();
        }
    };
    case.rig.world.run(work);
    case.rig.world.pass(Duration::from_secs(1));
    assert_eq!(Mark::Search.hits(), searches + 1);
    assert_ne!(case.stored(block_id(VOLUME, 0)), Some(location));
    assert!(case.run(async |open| open.volume.read(0, BLOCK as usize).await) == value(0, BLOCK as usize));
}

#[test]
fn a_scrub_in_parts_reads_each_page_once_even_over_a_crash() {
    let mut case = Case::new(paged(DriveKind::Zns, 64 * MIB, HUNDREDTH));
    Versions::fill(&mut case, 8192);
    case.close();
    case.reopen().unwrap();
    case.damage(block_id(VOLUME, 8000));
    let whole = case.run(async |open| open.pool.scrub(None).await);

    let (mut pass, mut parts) = (case.open.pool.new_scrub(), 0);
    let report = loop {
        let report;
        (report, pass) = case.run(async move |open| Ok((open.pool.scrub_part(&mut pass, Some(MIB)).await?, pass)));
        parts += 1;
        if let Some(report) = report {
            break report;
        }
        case.crash_and_reopen();
    };
    assert!(parts > 5 && whole.damaged_pages == 1, "{parts} parts; {whole}");
    assert_eq!(report, whole);
}

/// Scattered blocks each have map pages of their own, and with two streams those pages' old versions lie among the data.
fn overwrite_scattered_blocks(map_bytes: usize, run: u64) {
    let mut case = Case::new(Scenario {
        data: vec![DriveKind::Zns.sized_for(1, 2)],
        map: MapTuning { most_bytes: map_bytes, ..MapTuning::default() },
        ..Scenario::plain(DriveKind::Zns, 1)
    });
    let blocks = case.capacity() / BLOCK * 85 / 100;
    let (written, reactor) = (case.rig.write_counter(), case.rig.world.client_reactor());
    let most = written() + 2000 * blocks * BLOCK;
    let offset = move |block: u64| block / run * (4 << 30) + block % run * BLOCK;
    case.run(async move |Open { volume, .. }| {
        let mut rng = Rng::with_seed(1);
        for block in (0..blocks).chain((0..blocks).map(|_| rng.u64(..blocks))) {
            let mut write = std::pin::pin!(volume.write(offset(block), value(block, 4096)));
            while reactor.timeout(Duration::from_secs(1), &mut write).await.transpose()?.is_none() {
                assert!(written() < most, "the pool cleans without end");
            }
        }
        volume.flush().await
    });
    case.crash_and_reopen();
    case.run(async move |Open { volume, .. }| {
        for block in 0..blocks {
            assert!(volume.read(offset(block), 4096).await? == value(block, 4096));
        }
        Ok(())
    });
}

#[test]
fn users_get_through_when_flushes_of_the_map_take_all_the_room_that_cleaning_wins() {
    let overdrafts = Mark::Overdraft.hits();
    for (map_bytes, run) in [(8 << 10, 4), (4 << 10, 16), (2 << 10, 8), (1 << 10, 16)] {
        overwrite_scattered_blocks(map_bytes, run);
    }
    assert!(Mark::Overdraft.hits() > overdrafts, "cleaning was never short of memory");
}
