//! What volumes cost, and what they refuse.

use std::os::unix::fs::MetadataExt;

use futures_lite::future::block_on;
use wearless::{Error, VolumeConfig};

use super::*;

/// Device bytes for each byte of noise, written 64 KiB at a time with a flush after each MiB, and then checkpointed.
fn cost_of_noise(shards: u16, place: impl Fn(u64, &mut Rng) -> u64) -> f64 {
    const BYTES: u64 = 96 * MIB;
    let (pool, _folder) = pool(256 * MIB, shards);
    block_on(async {
        let (volume, mut rng) = (pool.create_volume(&VolumeConfig::new("v", 64 << 40)).await?, Rng::with_seed(1));
        let before = pool.written().total;
        for nth in 0..BYTES >> 16 {
            volume.write(place(nth, &mut rng) << 16, bytes(&mut rng, 1 << 16, 1.0)).await?;
            if nth % 16 == 15 {
                volume.flush().await?;
            }
        }
        pool.checkpoint().await?;
        Ok::<_, Error>((pool.written().total - before) as f64 / BYTES as f64)
    })
    .unwrap()
}

#[test]
fn noise_costs_at_most_five_percent_more_than_itself() {
    for shards in [1, 2, 4] {
        let costs = [cost_of_noise(shards, |nth, _| nth), cost_of_noise(shards, |_, rng| rng.u64(..1 << 30))];
        println!("{shards} shard(s): {:.4} in order, {:.4} at random over 64 TiB", costs[0], costs[1]);
        assert!(costs.iter().all(|cost| (1.0..=1.05).contains(cost)), "{costs:?} with {shards} shard(s)");
    }
}

#[test]
fn requests_outside_the_volume_or_its_blocks_are_refused() {
    let (pool, _folder) = pool(64 * MIB, 2);
    block_on(async {
        let volume = pool.create_volume(&VolumeConfig::new("v", MIB)).await?;
        volume.write(MIB - 4096, [1; 4096]).await?;
        for refused in [
            volume.write(MIB - 4096, [2; 8192]).await,
            volume.write(512, [2; 4096]).await,
            volume.trim(4096, u64::MAX - 4095).await,
        ] {
            assert!(matches!(refused, Err(Error::Invalid(_))), "{refused:?}");
        }
        assert!(matches!(volume.read(0, 32 << 20).await, Err(Error::Limit { .. })));
        assert_eq!((volume.read(MIB - 4096, 4096).await?, volume.read(MIB, 0).await?), (vec![1; 4096], vec![]));
        Ok::<_, Error>(())
    })
    .unwrap();
}

#[test]
fn a_configured_volume_grows_and_keeps_its_identity() {
    let folder = folder();
    let mut config = config(folder.path(), 64 * MIB, 2);
    let mut open = |size: u64, block_size| {
        config.volumes = vec![VolumeConfig::new("v", size)];
        config.volumes[0].block_size = block_size;
        let pool = Pool::open_or_format(&config)?;
        block_on(pool.volume("v")).map(|volume| (volume.uuid(), volume.size()))
    };
    let (uuid, _) = open(MIB, 4096).unwrap();
    assert_eq!([open(2 * MIB, 4096), open(MIB, 4096)], [Ok((uuid, 2 * MIB)), Ok((uuid, 2 * MIB))]);
    assert!(open(2 * MIB, 512).unwrap_err().to_string().contains("`block_size` 4096"));
}

/// A file system that others fill must not fail the pool's writes.
#[test]
fn a_file_pool_has_all_its_blocks_from_format_on() {
    let (pool, folder) = pool(64 * MIB, 2);
    let allocated = || std::fs::metadata(folder.path().join("pool.img")).unwrap().blocks() * 512;
    assert!(allocated() >= 64 * MIB);
    block_on(async {
        let volume = pool.create_volume(&VolumeConfig::new("v", 16 * MIB)).await?;
        for round in 0..8 {
            volume.write(0, bytes(&mut Rng::with_seed(round), 16 << 20, 1.0)).await?;
            volume.trim(0, 16 * MIB).await?;
        }
        Ok::<_, Error>(())
    })
    .unwrap();
    pool.close().unwrap();
    assert!(allocated() >= 64 * MIB, "zones that were reset have given their blocks back");
}
