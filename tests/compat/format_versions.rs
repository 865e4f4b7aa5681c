//! Pools of each format version, written to real files through the public API, must open whole, and those of later
//! versions must be left alone.
//!
//! `tests/images/v1-*` are such pools, compressed. They are never made again: a new format version adds its own, by
//! running these tests with `PIN_IMAGES` set to a prefix such as `v2`.

use std::fs;
use std::path::{Path, PathBuf};

use futures_lite::future::block_on;
use tempfile::TempDir;
use wearless::{
    CheckOptions, Compression, Config, DeviceConfig, DeviceKind, Durability, Engine, FormatOptions, Pool, Result, Role,
    TableConfig, VolumeConfig,
};

use crate::{MIB, folder};

const KEYS: u64 = 1500;
const BLOCKS: u64 = 700;
const ROUNDS: u64 = 24;
const TABLES: [&str; 3] = ["by key", "by prefix", "merged"];
/// Where the volume's first blocks are copied to. It is a stripe further on, and so in other shards.
const COPY: u64 = (3 << 38) + (256 << 10);

/// `closed` is one file. `crashed` has two data files, one of them in groups, and a log file, and was never closed.
fn shape(name: &str, folder: &Path) -> Config {
    let file = |name: &str| DeviceConfig::new(DeviceKind::File { path: folder.join(name), size: Some(32 * MIB) });
    let mut config = Config::new(vec![file("0")]);
    (config.shards, config.memory) = (Some(2), 2 * MIB);
    if name == "crashed" {
        config.devices.extend([file("1"), file("2")]);
        (config.devices[1].cleaning_unit, config.devices[2].role) = (Some(MIB), Role::Log);
        (config.shards, config.compression) = (Some(3), Compression::Zstd);
    }
    config
}

/// Text that differs with `seed`. It depends on no library, so that it stays the same for ever.
fn text(seed: u64, len: usize) -> Vec<u8> {
    (seed % 7..).flat_map(|line| format!("{seed}:{} ", line % 11).into_bytes()).take(len).collect()
}

fn row(number: u64, round: u64) -> (Vec<u8>, Option<Vec<u8>>) {
    let len = if number.is_multiple_of(250) { 20_000 } else { number as usize % 400 };
    (
        format!("{:02}/key/{number:05}", number % 13).into_bytes(),
        (number % 9 != round % 9).then(|| text(number + round, len)),
    )
}

/// A block's offset and contents. A block is rewritten only in every so many rounds, so zones keep some live.
fn block(number: u64, round: u64) -> (u64, Vec<u8>) {
    let version = round - round % (1 + number % 10);
    (
        number * 4096 + ((number % 3) << 38),
        if number % 17 == version % 17 { vec![0; 4096] } else { text(number + version, 4096) },
    )
}

async fn write(pool: &Pool, rounds: std::ops::Range<u64>) -> Result<()> {
    let (tables, volume) = (pool.tables().await?, pool.volume("volume").await?);
    for round in rounds {
        for number in (0..KEYS).filter(|number| round == ROUNDS || number % 8 == round % 8) {
            let table = tables[number as usize % TABLES.len()].with_durability(Durability::Relaxed);
            match row(number, round) {
                (key, Some(value)) => table.put(key, value).await?,
                (key, None) => table.delete(key).await?,
            }
        }
        for number in (0..BLOCKS).filter(|&number| round == 0 || block(number, round) != block(number, round - 1)) {
            volume.write(block(number, round).0, block(number, round).1).await?;
        }
    }
    pool.sync().await
}

/// The files of a new pool of this shape.
fn make(name: &str) -> Vec<Vec<u8>> {
    let folder = folder();
    let mut config = shape(name, folder.path());
    config.tables = TABLES.map(TableConfig::new).into();
    (config.tables[1].shard_prefix, config.tables[2].engine) = (Some(2), Engine::Lsm);
    config.volumes.push(VolumeConfig::new("volume", 1 << 40));
    config.volumes[0].block_size = 512;
    // The first rounds are stored as they are, so that the pool has pages of more than one codec.
    let mut uncompressed = config.clone();
    uncompressed.compression = Compression::None;
    block_on(write(&Pool::open_or_format(&uncompressed).unwrap(), 0..ROUNDS - 2)).unwrap();

    let pool = Pool::open(&config).unwrap();
    block_on(async {
        write(&pool, ROUNDS - 2..ROUNDS).await?;
        let volume = pool.volume("volume").await?;
        volume.copy_from(&volume, 0, COPY, BLOCKS * 4096).await?;
        pool.snapshot("volume", "snapshot").await?;
        pool.clone_snapshot("volume", "snapshot", "clone").await?;
        pool.checkpoint().await?;
        write(&pool, ROUNDS..ROUNDS + 1).await?;
        // The last word on some keys of every table and shard.
        let (tables, mut transaction) = (pool.tables().await?, pool.begin());
        for (number, table) in (0..60).zip(tables.iter().cycle()) {
            let (key, value) = row(number, ROUNDS);
            table.put(key.clone(), "to be replaced").await?;
            match value {
                Some(value) => transaction.put(table, key, value)?,
                None => transaction.delete(table, key)?,
            }
        }
        transaction.commit().await
    })
    .unwrap();
    let _still_open = Some(pool).filter(|_| name == "crashed");
    // Once the log has its parity, the pool is at rest.
    std::thread::sleep(std::time::Duration::from_millis(2500));
    (0..config.devices.len()).map(|file| fs::read(folder.path().join(file.to_string())).unwrap()).collect()
}

fn unpack(name: &str, files: &[Vec<u8>]) -> (Config, TempDir) {
    let folder = folder();
    files.iter().enumerate().for_each(|(file, bytes)| fs::write(folder.path().join(file.to_string()), bytes).unwrap());
    (shape(name, folder.path()), folder)
}

fn assert_whole(name: &str, files: &[Vec<u8>]) {
    let (config, _folder) = unpack(name, files);
    let report = Pool::check(&config, CheckOptions::default()).unwrap();
    assert!(report.is_sound() && report.degraded_pages == 0, "{name}: {report}");
    for _ in ["as it was", "after this release has written to it"] {
        let pool = Pool::open(&config).unwrap();
        block_on(async {
            for (first, name) in (0..).zip(TABLES) {
                let table = pool.table(name).await?;
                let rows = (first..KEYS).step_by(TABLES.len()).map(|number| row(number, ROUNDS));
                let mut rows: Vec<_> = rows.filter_map(|(key, value)| Some((key, value?))).collect();
                rows.sort();
                assert!(table.scan_prefix([]).collect().await? == rows);
                for (key, value) in rows {
                    assert!(table.get(key).await? == Some(value), "a key is not in the shard where it is looked for");
                }
            }
            let volumes = [
                (pool.volume("volume").await?, ROUNDS),
                (pool.volume("clone").await?, ROUNDS - 1),
                (pool.clone_snapshot("volume", "snapshot", "new clone").await?, ROUNDS - 1),
            ];
            for (volume, round) in volumes {
                assert_eq!((volume.size(), volume.block_size()), (1 << 40, 512));
                for (offset, bytes) in (0..BLOCKS).map(|number| block(number, round)) {
                    assert!(volume.read(offset, 4096).await? == bytes);
                }
                for (offset, bytes) in (0..BLOCKS).step_by(3).map(|number| block(number, ROUNDS - 1)) {
                    assert!(volume.read(COPY + offset, 4096).await? == bytes);
                }
            }
            pool.delete_volume("new clone").await?;
            write(&pool, ROUNDS..ROUNDS + 1).await
        })
        .unwrap();
        pool.close().unwrap();
    }
}

fn image_path(version: &str, name: &str, file: usize) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/images/{version}-{name}-{file}.zst"))
}

fn pinned(version: &str, name: &str) -> Vec<Vec<u8>> {
    let files = shape(name, Path::new("")).devices.len();
    (0..files).map(|file| zstd::decode_all(fs::File::open(image_path(version, name, file)).unwrap()).unwrap()).collect()
}

#[test]
fn pools_of_version_1_open_whole() {
    ["closed", "crashed"].into_iter().for_each(|name| assert_whole(name, &pinned("v1", name)));
}

#[test]
fn pools_of_this_release_open_whole() {
    for name in ["closed", "crashed"] {
        let files = make(name);
        assert_whole(name, &files);
        for (version, (file, bytes)) in std::env::var("PIN_IMAGES").iter().cycle().zip(files.iter().enumerate()) {
            fs::write(image_path(version, name, file), zstd::encode_all(&bytes[..], 19).unwrap()).unwrap();
        }
    }
}

#[test]
fn a_later_version_or_an_unknown_feature_is_refused_untouched() {
    for (at, expected) in [(16, "format version 3"), (20, "unknown features 0x2")] {
        let mut files = pinned("v1", "closed");
        for anchor in files[0].chunks_mut(4096).filter(|slot| slot.starts_with(b"WEARLESS")) {
            anchor[at] ^= 2;
            let checksum =
                crc32fast::hash(&anchor[12..u32::from_le_bytes(anchor[12..16].try_into().unwrap()) as usize]);
            anchor[8..12].copy_from_slice(&checksum.to_le_bytes());
        }
        let (config, folder) = unpack("closed", &files);
        for refusal in
            [Pool::open_or_format(&config).map(drop), Pool::check(&config, CheckOptions::default()).map(drop)]
        {
            assert!(refusal.as_ref().is_err_and(|error| error.to_string().contains(expected)), "{refusal:?}");
        }
        assert!(Pool::format(&config, FormatOptions::default()).is_err());
        assert!(fs::read(folder.path().join("0")).unwrap() == files[0]);
    }
}

#[test]
fn devices_that_are_not_the_whole_pool_are_refused_by_name() {
    let (config, folder) = unpack("crashed", &pinned("v1", "crashed"));
    let refusal = |change: &dyn Fn(&mut Config)| {
        let mut config = config.clone();
        change(&mut config);
        Pool::open(&config).map(drop).unwrap_err().to_string()
    };
    assert!(refusal(&|config| drop(config.devices.remove(1))).contains("2 data device(s) and a log device"));
    assert!(refusal(&|config| config.devices[2].role = Role::Data).contains("holds the pool's log"));

    let mut swapped = config.clone();
    swapped.devices.swap(0, 1);
    Pool::open(&swapped).unwrap().close().unwrap();

    fs::write(folder.path().join("1"), &pinned("v1", "closed")[0]).unwrap();
    assert!(refusal(&|_| {}).contains("belong to different pools"));
}
