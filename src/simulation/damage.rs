//! Lasting damage: one slot of a stopped pool goes bad, or a zone wears out. No read may then give wrong bytes, the
//! pool must open, and a scrub must find all that reads do.

use std::time::Duration;

use super::client::Objects;
use super::life::Life;
use crate::device::model::{Faults, Model};
use crate::device::{Device, Kind, ZoneReport};
use crate::format::Slot;

pub fn strike(life: &mut Life, objects: Objects) {
    life.rig.set_faults(life.rng.u64(..), Faults::default());
    let work = life.workload(&objects, life.rng.clone().u64(..30));
    life.rig.world.run(work).expect("the pool works");
    let drive = life.rig.drives[life.rng.usize(..life.rig.drives.len())].clone();
    if let Kind::Zns { zone_stride, .. } = drive.geometry().kind
        && life.rng.bool()
    {
        wear_out(life, &drive, zone_stride);
        let work = life.workload(&objects, 30);
        life.rig.world.run(work).expect("the pool works round a worn zone");
        return life.crash("crashes at any other moment under load");
    }

    // After two seconds the log has its parity.
    life.rig.world.pass(Duration::from_millis(2000));
    life.settle();
    life.count_writes(&objects.pool);
    life.crash("crashes at rest");
    let kind = damage_a_slot(life, &drive);
    life.tally.add(kind, 1);
    life.damaged = true;

    let offline = life.rig.check().expect("one damaged slot does not lose the pool");
    assert!(offline.miscounts.is_empty(), "{offline}");
    // Scrubbing and a checkpoint restore what was kept twice, before the next slot goes bad.
    let pool = life.rig.open().expect("one damaged slot does not lose the pool");
    let mend = async move {
        let first = pool.scrub(Some(64 << 20)).await?;
        pool.checkpoint().await?;
        let second = pool.scrub(None).await?;
        pool.shut_down().await.map(|()| (first, second))
    };
    let (first, second) = life.rig.world.run(mend).expect("the pool can be scrubbed");
    assert_eq!(second.degraded_pages, 0, "a scrub leaves degraded pages: {first}; {second}");
    life.tally.add("damaged pages found", first.damaged_pages);
    life.tally.add("degraded pages mended", first.degraded_pages);
}

/// Damages one written slot, and returns the label under which the damage is tallied.
pub fn damage_a_slot(life: &mut Life, drive: &Model) -> &'static str {
    let slots = drive.written_slots();
    let (slot, other) = (slots[life.rng.usize(..slots.len())], slots[life.rng.usize(..slots.len())]);
    match life.rng.u8(..4) {
        0 => drive.flip_bit(slot, life.rng.usize(..8 << life.rng.clone().u32(6..=12))),
        1 => drive.misdirect(other, slot),
        2 => drive.revert(slot),
        _ => drive.make_unreadable(slot),
    }
    "slots flipped, misdirected, stale or unreadable"
}

/// Wears out a zone: a few at most, which is all that so small a pool can do without, and never one of the anchor's.
fn wear_out(life: &mut Life, drive: &Model, zone_stride: u64) {
    let reports = drive.report_zones().expect("the drive answers");
    let wanted = life.rng.bool();
    let zones: Vec<_> =
        (2..reports.len()).filter(|&zone| matches!(reports[zone], ZoneReport::Active(_)) == wanted).collect();
    if let Some(zone) =
        life.rng.choice(zones).filter(|_| reports.iter().filter(|&&report| report == ZoneReport::Worn).count() < 3)
    {
        drive.wear_out(Slot(zone as u64 * zone_stride));
        life.tally.add("zones worn out", 1);
    }
}
