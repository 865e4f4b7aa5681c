//! What today's code does to a released pool before it crashes.

use super::contents::{BLOCK, Contents, Step, Update};
use super::{Engine, TableConfig, VolumeConfig};

/// Steps that change every table and volume of a pool, delete some and add others. They write more than the
/// `drive_bytes` of its data drives, so that zones of the release are cleaned. The last step makes all durable.
pub fn new_work(old: &Contents, drive_bytes: usize) -> Vec<Step> {
    let mut random = fastrand::Rng::with_seed(1);
    let volumes: Vec<_> = old.volumes.keys().filter(|name| !name.contains('@')).cloned().collect();
    let snapshots: Vec<_> = old.volumes.keys().filter_map(|name| name.split_once('@')).collect();
    let (volume, snapshot) = (|nth: usize| snapshots[nth].0.to_owned(), |nth: usize| snapshots[nth].1.to_owned());
    let mut noise = |len: usize| {
        let mut bytes = vec![0; len];
        random.fill(&mut bytes);
        bytes
    };

    let mut steps = vec![
        Step::CreateTable(TableConfig::new("new")),
        Step::CreateVolume(VolumeConfig::new("new", 1 << 20)),
        Step::Clone { volume: volume(0), snapshot: snapshot(0), name: "new clone".into() },
        Step::Snapshot { volume: volume(0), snapshot: "new".into() },
        Step::RollBack { volume: volume(0), snapshot: snapshot(0) },
        Step::DeleteSnapshot { volume: volume(1), snapshot: snapshot(1) },
    ];
    for (table, rows) in &old.tables {
        steps.extend([Step::Update(table.clone(), updates(rows.keys(), 7, &mut noise)), Step::Compact(table.clone())]);
    }
    for name in &volumes {
        let len = 100 * BLOCK;
        steps.push(Step::Copy { source: name.clone(), from: BLOCK, target: "new".into(), to: 70 * BLOCK, len });
        steps.push(Step::Trim { volume: name.clone(), offset: 20 * BLOCK, len: 10 * BLOCK });
        steps.push(Step::Write(name.clone(), (0..20).map(|nth| (nth * 11 * BLOCK, noise(BLOCK))).collect()));
    }

    // Two blocks in three are overwritten, so cleaning has to move the others.
    let (largest, bytes) = old.volumes.iter().max_by_key(|(_, bytes)| bytes.len()).expect("the pool has a volume");
    let (mut places, thirds) = (fastrand::Rng::with_seed(2), bytes.len() / BLOCK / 3);
    let writes =
        (0..drive_bytes / BLOCK).map(|_| ((3 * places.usize(..thirds) + places.usize(..2)) * BLOCK, noise(BLOCK)));
    steps.extend([Step::Write(largest.clone(), writes.collect()), Step::Checkpoint]);

    let mut transaction = Vec::new();
    for (table, rows) in &old.tables {
        steps.push(Step::Update(table.clone(), updates(rows.keys(), 13, &mut noise)));
        transaction.extend(updates(rows.keys(), 190, &mut noise).into_iter().map(|update| (table.clone(), update)));
    }
    let mut merged = TableConfig::new("prefixed");
    merged.engine = Engine::Lsm;
    steps.extend([
        Step::Commit(transaction),
        Step::DeleteTable("prefixed".into()),
        Step::CreateTable(merged),
        Step::DeleteVolume("clone".into()),
        Step::Sync,
    ]);
    steps
}

/// For one key in `every`: a delete, an overwrite, or a new key next to it. A few of the values are long.
fn updates<'a>(
    keys: impl Iterator<Item = &'a Vec<u8>>,
    every: usize,
    noise: &mut impl FnMut(usize) -> Vec<u8>,
) -> Vec<Update> {
    let update = |(nth, key): (usize, &Vec<u8>)| match nth % 3 {
        0 => (key.clone(), None),
        1 => (key.clone(), Some(noise(if nth % 100 == 1 { 9000 } else { 60 }))),
        _ => ([key, &b"+"[..]].concat(), Some(noise(40))),
    };
    keys.step_by(every).enumerate().map(update).collect()
}
