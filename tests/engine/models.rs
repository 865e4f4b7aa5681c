//! Seeded runs against a `BTreeMap` and a `Vec`, through restarts, until the pool has been rewritten several times.

use std::collections::BTreeMap;
use std::ops::Bound;

use futures_lite::future::block_on;
use wearless::{
    Batch, CheckOptions, Compression, Durability, Engine, Result, Table, TableConfig, Volume, VolumeConfig,
};

use super::*;

const POOL_BYTES: u64 = 48 * MIB;
const REWRITES: u64 = 5;
const LEAST_CLEANED: u64 = 4 * MIB;

/// Runs `step` until the pool has been written [`REWRITES`] times over, restarting with the next codec and calling
/// `verify` as it goes. The steps must keep the pool so full that cleaning moves [`LEAST_CLEANED`] bytes.
fn live<M: ?Sized>(
    seed: u64,
    model: &mut M,
    describe: impl Fn(&mut Config),
    step: impl AsyncFn(&Pool, &mut M, &mut Rng) -> Result<()>,
    verify: impl AsyncFn(&Pool, &M) -> Result<()>,
) {
    let (folder, mut rng) = (folder(), Rng::with_seed(seed));
    let mut config = config(folder.path(), POOL_BYTES, 1 + seed as u16 % 3);
    config.memory = 3 * MIB;
    describe(&mut config);
    let (mut written, mut cleaned) = (0, 0);
    let mut codecs = [Compression::Lz4, Compression::Zstd, Compression::None].into_iter().cycle().skip(seed as usize);
    while written < REWRITES * POOL_BYTES {
        config.compression = codecs.next().unwrap();
        let pool = Pool::open_or_format(&config).unwrap();
        block_on(async {
            verify(&pool, model).await?;
            while pool.written().total < POOL_BYTES * 3 / 4 {
                step(&pool, model, &mut rng).await?;
            }
            verify(&pool, model).await
        })
        .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        (written, cleaned) = (written + pool.written().total, cleaned + pool.written().cleaning);
        pool.close().unwrap();
    }
    println!("seed {seed}: cleaning moved {cleaned} bytes");
    assert!(cleaned > LEAST_CLEANED, "seed {seed}: cleaning moved only {cleaned} bytes");
    let report = Pool::check(&config, CheckOptions::default()).unwrap();
    assert!(report.is_sound(), "seed {seed}: {report}");
}

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// One of `keys` keys.
fn key(rng: &mut Rng, keys: u32) -> Vec<u8> {
    let number = rng.u32(..keys);
    let filler = [0, 0, 0, 10, 200, Table::MAX_KEY_BYTES - 5][number as usize / 7 % 6];
    [&[(number % 7) as u8], &vec![b'/'; filler][..], &number.to_be_bytes()].concat()
}

async fn change_a_table(pool: &Pool, models: &mut [Rows; 2], rng: &mut Rng, keys: u32) -> Result<()> {
    let which = rng.usize(..2);
    let (table, model) =
        (pool.table(["a", "b"][which]).await?.with_durability(Durability::Relaxed), &mut models[which]);
    let mut batches = BTreeMap::<usize, Batch>::new();
    for _ in 0..rng.usize(1..100) {
        let key = key(rng, keys);
        let batch = batches.entry(table.shard_of(&key)).or_default();
        if rng.u8(..5) == 0 {
            model.remove(&key);
            batch.delete(key);
        } else {
            let len = rng.usize(..[100, 100, 1000, 3000][key[key.len() - 1] as usize % 4]);
            let value = bytes(rng, len, 0.8);
            model.insert(key.clone(), value.clone());
            batch.put(key, value);
        }
    }
    for batch in batches.into_values() {
        table.write(batch).await?;
    }

    let wanted = key(rng, keys);
    assert_eq!(table.get(&wanted[..]).await?.as_ref(), model.get(&wanted));
    let (mut low, mut high) = (key(rng, keys), key(rng, keys));
    if low > high {
        (low, high) = (high, low);
    }
    let range = (Bound::Excluded(low), if rng.bool() { Bound::Included(high) } else { Bound::Unbounded });
    let (scan, expected) =
        (table.scan(range.clone()).limit(30), model.range(range).map(|(key, value)| (key.clone(), value.clone())));
    match rng.bool() {
        true => assert!(scan.collect().await?.into_iter().eq(expected.take(30))),
        false => assert!(scan.reverse().collect().await?.into_iter().eq(expected.rev().take(30))),
    }
    Ok(())
}

fn match_maps(seed: u64, engines: [Engine; 2]) {
    let describe = |config: &mut Config| {
        config.tables = ["a", "b"].map(TableConfig::new).into();
        config.tables[1].shard_prefix = Some(1);
        config.tables.iter_mut().zip(engines).for_each(|(table, engine)| table.engine = engine);
    };
    let verify = async |pool: &Pool, models: &[Rows; 2]| {
        for (table, model) in pool.tables().await?.iter().zip(models) {
            assert!(table.scan_prefix([]).collect().await?.into_iter().eq(model.clone()));
        }
        Ok(())
    };
    // The rows take about two thirds of the capacity that the seed's shards leave, so that cleaning has much to move.
    let keys = [26_000, 23_000, 20_000][seed as usize];
    let step = async |pool: &Pool, models: &mut [Rows; 2], rng: &mut Rng| change_a_table(pool, models, rng, keys).await;
    live(seed, &mut Default::default(), describe, step, verify);
}

#[test]
fn tables_match_maps() {
    (0..3).for_each(|seed| match_maps(seed, [Engine::BTree; 2]));
}

#[test]
fn lsm_tables_match_maps() {
    match_maps(0, [Engine::Lsm; 2]);
    match_maps(1, [Engine::BTree, Engine::Lsm]);
}

async fn change_a_volume(pool: &Pool, model: &mut [u8], rng: &mut Rng) -> Result<()> {
    let volume = pool.volume("v").await?;
    let block = volume.block_size() as usize;
    for _ in 0..50 {
        let len = block * rng.usize(1..=[1, 8, 16, 100][rng.clone().usize(..4)]);
        let offset = rng.usize(..=(model.len() - len) / block) * block;
        let stretch = &mut model[offset..offset + len];
        match rng.u8(..20) {
            0 => {
                stretch.fill(0);
                volume.trim(offset as u64, len as u64).await?;
            }
            1..4 => assert!(volume.read(offset as u64, len).await? == stretch),
            kind => {
                stretch.copy_from_slice(&bytes(
                    rng,
                    len,
                    [0.0, 0.3, 0.9, 1.0, 1.0, 1.0, 1.0, 1.0][usize::from(kind) % 8],
                ));
                volume.write(offset as u64, &*stretch).await?;
            }
        }
    }
    Ok(())
}

#[test]
fn volumes_match_arrays() {
    let verify = async |pool: &Pool, model: &[u8]| {
        let volume = pool.volume("v").await?;
        for (expected, offset) in
            model.chunks(Volume::MAX_TRANSFER_BYTES).zip((0..).step_by(Volume::MAX_TRANSFER_BYTES))
        {
            assert!(volume.read(offset, expected.len()).await? == expected);
        }
        volume.flush().await?;
        assert_eq!(volume.used_bytes(), 4096 * model.chunks(4096).filter(|block| **block != [0; 4096]).count() as u64);
        Ok(())
    };
    // Each about as large as the capacity that its seed's shards leave, so that cleaning has much to move.
    for (seed, size) in (0..).zip([40 * MIB, 36 * MIB, 32 * MIB]) {
        let describe = |config: &mut Config| {
            config.volumes.push(VolumeConfig::new("v", size));
            config.volumes[0].block_size = [4096, 512][seed as usize % 2];
        };
        live(seed, &mut vec![0; size as usize][..], describe, change_a_volume, verify);
    }
}
