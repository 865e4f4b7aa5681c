//! Copies, snapshots and clones: what they cost, and that they hold what they should.

use futures_lite::future::block_on;
use wearless::{CheckOptions, Error, Result, TableConfig, Volume, VolumeConfig};

use super::*;

async fn write(volume: &Volume, offset: u64, data: &[u8]) -> Result<()> {
    for (part, offset) in data.chunks(MIB as usize).zip((offset..).step_by(MIB as usize)) {
        volume.write(offset, part).await?;
    }
    Ok(())
}

async fn holds(volume: &Volume, offset: u64, expected: &[u8]) -> Result<bool> {
    for (part, offset) in expected.chunks(MIB as usize).zip((offset..).step_by(MIB as usize)) {
        if volume.read(offset, part.len()).await? != part {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Device bytes, with all of the map written that `work` has changed.
async fn cost(pool: &Pool, work: impl Future<Output = Result<()>>) -> Result<u64> {
    pool.checkpoint().await?;
    let before = pool.written().total;
    work.await?;
    pool.checkpoint().await?;
    Ok(pool.written().total - before)
}

#[test]
fn a_copy_of_noise_writes_at_most_two_percent_of_it() {
    const LEN: u64 = 64 * MIB;
    // The second and third copies go to other shards than have their source, and the third shares a copy.
    for shards in [1, 2, 4] {
        let (pool, _folder) = pool(256 * MIB, shards);
        block_on(async {
            let volume = pool.create_volume(&VolumeConfig::new("v", 1024 * MIB)).await?;
            let noise = bytes(&mut Rng::with_seed(1), LEN as usize, 1.0);
            for (from, to) in
                [(0, 128 * MIB), (0, 256 * MIB + (256 << 10)), (256 * MIB + (256 << 10), 512 * MIB + 4096)]
            {
                if from == 0 {
                    write(&volume, 0, &noise).await?;
                }
                let share = cost(&pool, volume.copy_from(&volume, from, to, LEN)).await? as f64 / LEN as f64;
                println!("{shards} shard(s), from {from} to {to}: {:.2}%", 100.0 * share);
                assert!(share <= 0.02, "{share} with {shards} shard(s)");
                assert!(holds(&volume, to, &noise).await?);
            }
            Ok::<_, Error>(())
        })
        .unwrap();
    }
}

#[test]
fn listings_tell_own_room_from_shared() {
    let (pool, _folder) = pool(64 * MIB, 2);
    block_on(async {
        let (volume, mut rng) = (pool.create_volume(&VolumeConfig::new("v", 16 * MIB)).await?, Rng::with_seed(1));
        let mut write = async |mebibytes: std::ops::Range<u64>| {
            let len = (mebibytes.end - mebibytes.start) * MIB;
            volume.write(mebibytes.start * MIB, bytes(&mut rng, len as usize, 1.0)).await
        };
        let list = async |name| {
            let listed = pool.volume_space(name).await?;
            let all = listed.snapshots.iter().map(|snapshot| snapshot.space).chain([listed.space]);
            Ok::<_, Error>(all.map(|space| (space.own / MIB, space.shared / MIB)).collect::<Vec<_>>())
        };
        write(0..4).await?;
        assert_eq!(list("v").await?, [(4, 0)]);
        pool.snapshot("v", "first").await?;
        write(3..6).await?;
        pool.snapshot("v", "second").await?;
        write(0..1).await?;
        assert_eq!(list("v").await?, [(1, 3), (0, 6), (1, 5)]);

        let clone = pool.clone_snapshot("v", "first", "c").await?;
        assert_eq!((list("v").await?, list("c").await?), (vec![(0, 4), (0, 6), (1, 5)], vec![(0, 4)]));
        clone.copy_from(&volume, 0, 8 * MIB + 4096, MIB).await?;
        assert_eq!((list("v").await?[2], list("c").await?), ((0, 6), vec![(0, 5)]));

        assert!(pool.delete_volume("v").await.unwrap_err().to_string().contains("\"first\"; delete them first"));
        pool.delete_snapshot("v", "first").await?;
        pool.delete_snapshot("v", "second").await?;
        pool.delete_volume("v").await?;
        assert_eq!(list("c").await?, [(5, 0)]);
        assert_eq!(volume.read(0, 4096).await, Err(Error::NotFound { kind: "volume", name: "v".into() }));
        Ok::<_, Error>(())
    })
    .unwrap();
}

#[test]
fn a_grown_clone_ends_in_zeros() {
    let (pool, _folder) = pool(64 * MIB, 2);
    block_on(async {
        let volume = pool.create_volume(&VolumeConfig::new("v", MIB)).await?;
        volume.write(0, vec![1; MIB as usize]).await?;
        pool.snapshot("v", "small").await?;
        pool.grow_volume("v", 2 * MIB).await?;
        volume.write(MIB, vec![2; MIB as usize]).await?;

        let clone = pool.clone_snapshot("v", "small", "c").await?;
        assert_eq!(clone.size(), MIB);
        pool.grow_volume("c", 3 * MIB).await?;
        let expected = [vec![1; MIB as usize], vec![0; 2 * MIB as usize]].concat();
        assert!(holds(&clone, 0, &expected).await?);
        pool.roll_back("v", "small").await?;
        assert!(volume.size() == 2 * MIB && holds(&volume, 0, &expected[..2 * MIB as usize]).await?);

        assert!(pool.grow_volume("c", MIB).await.unwrap_err().to_string().contains("cannot shrink"));
        assert!(matches!(pool.snapshot("v", "small").await, Err(Error::Exists { kind: "snapshot", .. })));
        assert!(matches!(pool.clone_snapshot("v", "small", "c").await, Err(Error::Exists { kind: "volume", .. })));
        assert!(matches!(pool.roll_back("c", "small").await, Err(Error::NotFound { kind: "snapshot", .. })));
        Ok::<_, Error>(())
    })
    .unwrap();
}

#[test]
fn a_deleted_table_fails_its_handles_and_transactions_though_another_has_its_id() {
    let (pool, _folder) = pool(64 * MIB, 2);
    block_on(async {
        let (old, other) =
            (pool.create_table(&TableConfig::new("t")).await?, pool.create_table(&TableConfig::new("u")).await?);
        let mut transaction = pool.begin();
        for key in 0..20 {
            old.put([key], [1]).await?;
            transaction.put(&old, [key], [2])?;
            transaction.put(&other, [key], [2])?;
        }
        pool.delete_table("t").await?;
        let new = pool.create_table(&TableConfig::new("t")).await?;
        let gone = Err(Error::NotFound { kind: "table", name: "t".into() });
        assert_eq!(
            [transaction.put(&new, [0], [3]), transaction.commit().await, old.put([0], [4]).await],
            [0; 3].map(|_| gone.clone())
        );
        for table in [new, other] {
            assert_eq!(table.scan_prefix([]).collect().await?, []);
        }
        Ok::<_, Error>(())
    })
    .unwrap();
}

/// A volume's bytes, and its snapshots' by name.
type Model = (Vec<u8>, Vec<(String, Vec<u8>)>);
const SIZE: usize = 6 << 20;

async fn step(pool: &Pool, models: &mut [Model; 3], rng: &mut Rng) -> Result<()> {
    let (to, from) = (rng.usize(..3), rng.usize(..3));
    let (name, volume) = (to.to_string(), pool.volume(&to.to_string()).await?);
    let unit = [512, 4096][rng.usize(..2)];
    let len = unit * rng.usize(1..=[4, 200][rng.clone().usize(..2)]);
    let [offset, source] = [(); 2].map(|()| rng.usize(..=(SIZE - len) / unit) * unit);
    let chosen = rng.choice(0..models[to].1.len());
    match (rng.u8(..100), chosen) {
        (0..55, _) => {
            models[to].0[offset..][..len].copy_from_slice(&bytes(rng, len, 0.9));
            volume.write(offset as u64, &models[to].0[offset..][..len]).await?;
        }
        (55..60, _) => {
            models[to].0[offset..][..len].fill(0);
            volume.trim(offset as u64, len as u64).await?;
        }
        (60..88, _) if from != to || offset.abs_diff(source) >= len => {
            let copied = models[from].0[source..][..len].to_vec();
            models[to].0[offset..][..len].copy_from_slice(&copied);
            volume.copy_from(&pool.volume(&from.to_string()).await?, source as u64, offset as u64, len as u64).await?;
        }
        (88..93, _) if models[to].1.len() < 3 => {
            let snapshot = (rng.u64(..).to_string(), models[to].0.clone());
            pool.snapshot(&name, &snapshot.0).await?;
            models[to].1.push(snapshot);
        }
        (88..96, Some(chosen)) => pool.delete_snapshot(&name, &models[to].1.remove(chosen).0).await?,
        (96..98, Some(chosen)) => {
            pool.roll_back(&name, &models[to].1[chosen].0).await?;
            models[to].0 = models[to].1[chosen].1.clone();
        }
        (98.., Some(chosen)) if from != to => {
            delete(pool, from, &models[from]).await?;
            pool.clone_snapshot(&name, &models[to].1[chosen].0, &from.to_string()).await?;
            models[from] = (models[to].1[chosen].1.clone(), Vec::new());
        }
        _ => {}
    }
    assert!(holds(&volume, offset as u64, &models[to].0[offset..][..len]).await?);
    Ok(())
}

async fn delete(pool: &Pool, volume: usize, (_, snapshots): &Model) -> Result<()> {
    for (snapshot, _) in snapshots {
        pool.delete_snapshot(&volume.to_string(), snapshot).await?;
    }
    pool.delete_volume(&volume.to_string()).await
}

#[test]
fn copies_snapshots_and_clones_match_arrays_and_give_all_their_room_back() {
    for shards in [1, 3] {
        let (folder, mut rng) = (folder(), Rng::with_seed(shards.into()));
        let mut config = config(folder.path(), (44 + 5 * u64::from(shards)) * MIB, shards);
        config.placement = wearless::Placement::Single;
        let at_first = block_on(Pool::open_or_format(&config).unwrap().status()).space;
        config.volumes = ["0", "1", "2"].map(|name| VolumeConfig::new(name, SIZE as u64)).into();
        config.volumes.iter_mut().for_each(|volume| volume.block_size = 512);
        let (mut models, mut cleaned): ([Model; 3], _) = (std::array::from_fn(|_| (vec![0; SIZE], Vec::new())), 0);
        for last in [false, false, true] {
            let pool = Pool::open(&config).unwrap();
            block_on(async {
                // The ballast's blocks die one by one among the others, so cleaning has to move those too.
                let ballast = pool.create_volume(&VolumeConfig::new("ballast", 8 * MIB)).await?;
                for _ in 0..700 {
                    step(&pool, &mut models, &mut rng).await?;
                    for _ in 0..8 {
                        ballast.write(rng.u64(..8 * MIB / 4096) * 4096, bytes(&mut rng, 4096, 1.0)).await?;
                    }
                }
                pool.delete_volume("ballast").await?;
                for (number, model @ (contents, snapshots)) in models.iter().enumerate() {
                    assert!(holds(&pool.volume(&number.to_string()).await?, 0, contents).await?);
                    for (snapshot, contents) in snapshots {
                        assert!(
                            holds(&pool.clone_snapshot(&number.to_string(), snapshot, "c").await?, 0, contents).await?
                        );
                        pool.delete_volume("c").await?;
                    }
                    if last {
                        delete(&pool, number, model).await?;
                    }
                }
                Ok::<_, Error>(())
            })
            .unwrap();
            cleaned += pool.written().cleaning;
            pool.close().unwrap();
            let report = Pool::check(&config, CheckOptions::default()).unwrap();
            assert!(report.is_sound(), "{report}");
        }
        config.volumes.clear();
        // Shards give back what they have borrowed in the background, and go on with that after a restart.
        let pool = Pool::open(&config).unwrap();
        let look = |_| {
            std::thread::sleep(std::time::Duration::from_millis(20));
            block_on(pool.status()).space
        };
        let at_last = (0..3000).map(look).find(|space| space.logical == at_first.logical).unwrap_or_else(|| look(0));
        println!("{shards} shard(s): cleaning moved {cleaned} bytes; from {at_first:?} to {at_last:?}");
        assert!(cleaned > MIB && at_last.logical == at_first.logical);
        // The summaries of zones that await cleaning remain.
        assert!(at_last.stored < at_first.stored + at_first.capacity / 100);
    }
}
