//! Pools that releases have written, on model drives of their own kind. Each must check sound, open whole, and still
//! be whole after new work and a loss of power. `docs/compatibility.md` describes the images.

#[path = "../../tests/compat/pools/contents.rs"]
mod contents;
#[path = "../../tests/compat/pools/image.rs"]
mod image;
#[path = "../../tests/compat/pools/new_work.rs"]
mod new_work;

use std::time::Duration;

use contents::{BLOCK, Contents};
use image::{Image, Media};
use new_work::new_work;

use super::rig::Rig;
use super::scenario::{DriveKind, Scenario};
use crate::base::error::Result;
use crate::base::options::Engine;
use crate::config::{TableConfig, VolumeConfig};
use crate::device::model::{FlashOptions, Model, ModelOptions};
use crate::device::{Command, Device, Kind, Request};
use crate::format::Slot;
use crate::pool::{Durability, Pool, Volume};

fn flash_options(drive: &image::Drive) -> FlashOptions {
    let kind = match drive.media {
        Media::File | Media::Conventional => Kind::Conventional,
        Media::Zns { stride, capacity, max_active, .. } => {
            Kind::Zns { zone_stride: stride, zone_capacity: capacity, max_active }
        }
        Media::Fdp { ref room } => Kind::Fdp { unit: drive.unit, handles: room.len() as u16 },
    };
    FlashOptions { slots: drive.slots, unit: drive.unit, kind, ..DriveKind::Conventional.sized_for(1, 1) }
}

/// A model drive with these bytes, whose write pointers or reclaim units stand where `drive` says.
fn load(drive: &image::Drive, bytes: &[u8]) -> Model {
    let model = Model::new(ModelOptions::new("a released drive", flash_options(drive))).unwrap();
    let mut queue = model.queue().unwrap();
    let mut run = |command| {
        let mut buffer = queue.allocate(1).unwrap();
        if let Command::Write { at, .. } = command {
            buffer.copy_from_slice(&bytes[at.0 as usize * BLOCK..][..BLOCK]);
        }
        let mut done = Vec::new();
        queue.submit(Request { tag: 0, command, buffer: Some(buffer) });
        queue.poll(&mut done);
        done.remove(0).result.unwrap();
    };
    let slots: Vec<u64> = match &drive.media {
        Media::Zns { stride, capacity, written, .. } => {
            // Full zones go first, as each is active while it is being filled.
            let mut zones: Vec<_> = (0..).zip(written).collect();
            zones.sort_by_key(|(_, written)| *written < capacity);
            zones.into_iter().flat_map(|(zone, written)| zone * stride..zone * stride + written).collect()
        }
        _ => (0..).zip(bytes.chunks(BLOCK)).filter(|(_, slot)| *slot != [0; BLOCK]).map(|(slot, _)| slot).collect(),
    };
    slots.into_iter().for_each(|slot| run(Command::Write { at: Slot(slot), slots: 1, handle: 0 }));
    if let Media::Fdp { room } = &drive.media {
        for (handle, room) in (0..).zip(room) {
            while model.unit_room().unwrap()[usize::from(handle)] != *room {
                run(Command::Write { at: Slot(0), slots: 1, handle });
            }
        }
    }
    run(Command::Flush);
    model
}

/// A machine whose drives hold the image.
fn machine(image: &Image) -> Rig {
    let mut rig = Rig::new(Scenario::plain(DriveKind::Conventional, 2), 1);
    rig.drives = image.drives.iter().enumerate().map(|(index, drive)| load(drive, &image.bytes(index))).collect();
    rig.scenario.log = image.drives.iter().find(|drive| drive.holds_log).map(flash_options);
    rig
}

fn assert_sound(rig: &mut Rig, name: &str) {
    let report = rig.check().unwrap();
    assert!(report.is_sound() && report.degraded_pages == 0, "{name}: {report}");
}

fn open_work_and_crash(is_wanted: fn(&Media) -> bool) {
    let images: Vec<_> = Image::all().into_iter().filter(|image| is_wanted(&image.drives[0].media)).collect();
    assert!(!images.is_empty());
    for image in images {
        let (mut rig, name) = (machine(&image), image.path.display().to_string());
        assert_sound(&mut rig, &name);

        let pool = rig.open().unwrap();
        rig.world.pass(Duration::from_secs(1));
        let work = async move {
            let unfinished = (pool.orphans().await?, pool.scheduled_frees().await?);
            let mut contents = image.assert_shown_by(&pool).await?;
            for step in new_work(&contents, image.data_bytes()) {
                contents.apply(&step);
                step.run(&pool).await?;
            }
            Result::<_>::Ok((unfinished, pool.written().cleaning, contents.digests()))
        };
        let (unfinished, cleaned, expected) = rig.world.run(work).unwrap();
        assert_eq!(unfinished, (0, 0), "{name}: deletions and frees that the release began are not finished");
        assert!(cleaned > 0, "{name}: the new work has not made the pool move any page");

        rig.crash(true);
        assert_sound(&mut rig, &name);
        let pool = rig.open().unwrap();
        assert_eq!(rig.world.run(async move { Contents::read(&pool).await }).unwrap().digests(), expected, "{name}");
    }
}

#[test]
fn pools_in_files_stay_whole() {
    open_work_and_crash(|media| *media == Media::File);
}

#[test]
fn pools_on_conventional_drives_stay_whole() {
    open_work_and_crash(|media| *media == Media::Conventional);
}

#[test]
fn pools_on_zoned_drives_stay_whole() {
    open_work_and_crash(|media| matches!(media, Media::Zns { .. }));
}

#[test]
fn pools_on_drives_with_placement_handles_stay_whole() {
    open_work_and_crash(|media| matches!(media, Media::Fdp { .. }));
}
