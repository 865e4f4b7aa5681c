//! Volume blocks that are packed end to end.

use super::*;
use crate::format::{Lie, SLOT_BYTES};
use crate::volume::block_id;

/// One shard on a drive whose zones are long enough for packing.
fn case(drive: DriveKind) -> Case {
    let mut scenario = Scenario::plain(drive, 1);
    scenario.data[0] = drive.sized_for(4, 1);
    Case::new(scenario)
}

#[test]
fn blocks_that_compress_to_three_quarters_cost_and_take_little_more_than_that() {
    for drive in DriveKind::ALL {
        let [(of_noise, _), (held, cost)] = [1.0, 0.74].map(|share| {
            let mut case = case(drive);
            let before = case.status().written;
            let held = case.run(async move |open| fill(&open.volume, 1, share).await);
            case.run(async |open| open.volume.flush().await);
            let written = case.status().written.since(&before);
            case.crash_and_reopen();
            case.run(async move |open| {
                for offset in (0..held).step_by(CHUNK as usize) {
                    assert!(open.volume.read(offset, CHUNK as usize).await? == chunk(offset, 1, share));
                }
                Ok(())
            });
            (held, (written.user + written.padding) as f64 / held as f64)
        });
        assert!(cost < 0.8, "{drive:?}: {cost}");
        assert!(held as f64 * 0.8 > of_noise as f64, "{drive:?}: {held} bytes, and {of_noise} of noise");
    }
}

#[test]
fn a_full_pool_of_packed_blocks_is_overwritten_again_and_again() {
    // The last pool has been moved to a drive that takes shorter writes.
    for (drive, max_write) in DriveKind::ALL.map(|drive| (drive, 32)).into_iter().chain([(DriveKind::Fdp, 16)]) {
        let mut case = case(drive);
        let held = case.run(async |open| fill(&open.volume, 1, 0.55).await);
        case.close();
        case.rig.drives[0] = case.rig.drives[0].with_max_write(max_write);
        case.reopen().unwrap();
        case.run(async move |open| {
            let (blocks, mut rng) = (held / SLOT_BYTES as u64, Rng::with_seed(1));
            for _ in 0..blocks {
                // A full pool may refuse a block that compresses a byte worse than before, so each gets the same again.
                let index = rng.u64(..blocks);
                let block = data::compressible(&mut Rng::with_seed(index), SLOT_BYTES, 0.545);
                match open.volume.write(index * SLOT_BYTES as u64, block).await {
                    // New blocks are not packed there, and so take more room.
                    Err(Error::Full) if max_write < 32 => {
                        open.volume.trim(index * SLOT_BYTES as u64, SLOT_BYTES as u64).await?
                    }
                    written => written?,
                }
            }
            Ok(())
        });
        assert!(case.status().written.cleaning > 0);
        case.close();
        assert!(case.rig.check().unwrap().is_sound());
    }
}

#[test]
fn a_bad_slot_costs_the_blocks_that_touch_it_and_no_others() {
    let mut case = case(DriveKind::Zns);
    case.run(async |open| open.volume.write_durable(0, chunk(0, 1, 0.74)).await);
    let locations: Vec<_> = (0..16).map(|block| case.stored(block_id(VOLUME, block)).unwrap()).collect();
    let bad = locations[1].slot().plus(1);
    assert_eq!((locations[1].lie(), locations[1].span()), (Lie::Packed, 2));
    case.rig.drives[0].make_unreadable(bad);
    for (block, location) in locations.into_iter().enumerate() {
        let read = case.try_run(async move |open| open.volume.read((block * SLOT_BYTES) as u64, SLOT_BYTES).await);
        if (location.slot()..location.slot().plus(location.span())).contains(&bad) {
            assert!(read.unwrap_err().is_media_error());
        } else {
            assert!(read.unwrap() == chunk(0, 1, 0.74)[block * SLOT_BYTES..][..SLOT_BYTES]);
        }
    }
}
