//! The whole engine, with its log, map and anchors on the same drive, leaves the drive nothing to move.

use super::*;
use crate::base::options::Nowa;

/// Writes the drive's size five times, four fifths of it to a fifth of the blocks. Returns the drive's own write
/// amplification over the last two times.
fn ssd_waf(drive: DriveKind, shards: u16, nowa: Nowa) -> f64 {
    let mut scenario = Scenario { nowa, ..Scenario::plain(drive, shards) };
    // An FDP drive this small needs its over-provisioning for the units that its handles keep open.
    scenario.data[0].spare = if drive == DriveKind::Fdp { 0.2 } else { 0.18 };
    let size = scenario.data[0].slots * 4096;
    let mut case = Case::new(scenario);
    let pieces = case.capacity() * 9 / 10 / (16 * KIB);
    let mut write_until = |times: u64, unwritten: u64| {
        case.run(async move |Open { pool, volume, .. }| {
            let (mut rng, noise) = (Rng::with_seed(times), value(1, 16 << 10));
            let mut first_writes = 0..unwritten;
            while pool.written().total < times * size {
                let piece = first_writes.next().unwrap_or_else(|| match rng.u8(..5) {
                    0 => rng.u64(pieces / 5..pieces),
                    _ => rng.u64(..pieces / 5),
                });
                volume.write(piece * 16 * KIB, noise.clone()).await?;
            }
            Ok(pool.status().await.devices.swap_remove(0))
        })
    };
    let (then, now) = (write_until(3, pieces), write_until(5, 0));
    assert!(now.written.log > then.written.log && now.written.cleaning > then.written.cleaning, "{now:?}");
    let [host, flash] = [(now.host_bytes, then.host_bytes), (now.flash_bytes, then.flash_bytes)]
        .map(|(now, then)| (now.unwrap() - then.unwrap()) as f64);
    flash / host
}

#[test]
fn no_kind_of_drive_moves_data() {
    for (drive, shards) in DriveKind::ALL.into_iter().flat_map(|drive| [(drive, 2), (drive, 4)]) {
        let waf = ssd_waf(drive, shards, Nowa::Groups);
        assert!(waf <= 1.02, "{drive:?} with {shards} shards: {waf}");
    }
}

#[test]
fn nor_in_bursts() {
    let waf = ssd_waf(DriveKind::Conventional, 2, Nowa::Bursts);
    assert!(waf <= 1.02, "{waf}");
}

#[test]
fn without_groups_a_conventional_drive_does() {
    let waf = ssd_waf(DriveKind::Conventional, 2, Nowa::Off);
    assert!(waf > 1.5, "{waf}");
}

#[test]
fn ascending_keys_leave_leaves_that_share_their_slots() {
    // Full leaves would compress to 46%, 55%, 64% and not at all.
    for (noise, most) in [(48, 0.55), (60, 0.65), (72, 0.75), (120, 1.15)] {
        let mut case = Case::new(Scenario::plain(DriveKind::Zns, 1));
        let rows = 10_000;
        case.run(async move |Open { pool, table, .. }| {
            for number in 0..rows {
                table.put(key(number), &value(number, noise).repeat(3)[..120]).await?;
            }
            pool.checkpoint().await
        });
        let used = case.status().space.used as f64 / (rows * 128) as f64;
        assert!(used < most, "rows with {noise} bytes of noise take {used} of their size");
    }
}
