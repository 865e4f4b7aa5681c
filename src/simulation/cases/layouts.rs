//! `format` says how it lays out each kind of drive and why, and what to do about a drive that it refuses.

use std::sync::Arc;

use super::*;
use crate::config::{Config, DeviceConfig, DeviceKind};
use crate::device::model::{FlashOptions, Model, ModelOptions};
use crate::device::{Device, Geometry, Kind};
use crate::pool::{self, FormatOptions};
use crate::shard::{Member, Members};
use crate::simulation::world::World;
use crate::zones::{Plan, Requirements};

const UNIT: u64 = 1024;
const FDP: Kind = Kind::Fdp { unit: UNIT, handles: 8 };

fn zns(zone_capacity: u64, max_active: u32) -> Kind {
    Kind::Zns { zone_stride: 256, zone_capacity, max_active: Some(max_active) }
}

/// What `format` prints for a drive of `mib`, or why it refuses, in which case it has written nothing.
fn format(kind: Kind, mib: u64, shards: u16, configure: fn(&mut DeviceConfig)) -> Result<String, String> {
    let flash = FlashOptions { slots: mib * 256, kind, unit: UNIT, spare: 3.0, out_of_step: 0 };
    let drive = Model::new(ModelOptions::new("the drive", flash)).unwrap();
    let mut device = DeviceConfig::new(DeviceKind::File { path: "".into(), size: None });
    configure(&mut device);
    let config = Config { shards: Some(shards), ..Config::new(vec![device]) };

    let mut world = World::new(1, 1);
    let core = world.cores[0].clone();
    let members = Members { data: vec![Member::survey(Arc::new(drive.clone())).unwrap()], log: None };
    let result =
        world.run(async move { pool::format(&core, members, &config, FormatOptions::default(), ([1; 16], 1)).await });
    assert_eq!(result.is_err(), drive.wear().unwrap().unwrap().host_bytes == 0);
    result.map(|layout| layout.to_string()).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{text:?} lacks some of {parts:?}");
}

#[test]
fn each_kind_of_drive_gets_its_layout_with_the_reason() {
    let printed = |kind, configure| format(kind, 256, 4, configure).unwrap();
    assert_says(
        &printed(zns(192, 14), |_| {}),
        &["(zns, data): 256 zones of 768KiB, 3 stream(s)", "never moves data", "14 active zones allow 3 streams"],
    );
    assert_says(&printed(FDP, |_| {}), &["(fdp, data)", "groups of 4MiB", "4 of its 8 are used"]);
    assert_says(
        &printed(Kind::Conventional, |_| {}),
        &["(conventional, data)", "groups of 8MiB", "a guess", "`wearless probe`"],
    );
    assert_says(
        &printed(Kind::Conventional, |device| device.cleaning_unit = Some(4 * MIB)),
        &["groups of 4MiB", "the configured cleaning unit"],
    );
}

#[test]
fn a_drive_that_cannot_hold_the_shards_is_refused() {
    let refusal = |kind, mib, shards| format(kind, mib, shards, |_| {}).unwrap_err();
    assert_says(&refusal(zns(256, 14), 256, 7), &["the drive cannot hold", "14 active zones", "at most 6 shards"]);
    assert_says(&refusal(zns(256, 3), 256, 1), &["3 active zones", "use another drive"]);
    for kind in [zns(256, 1000), FDP, Kind::Conventional] {
        assert_says(&refusal(kind, 64, 64), &["too few zones for so many shards", "fewer `shards`"]);
    }
    // The remedy works.
    format(zns(256, 14), 256, 6, |_| {}).unwrap();
}

#[test]
fn a_geometry_that_is_not_supported_is_refused() {
    let refusal = |kind, mib, configure| format(kind, mib, 1, configure).unwrap_err();
    assert_says(&refusal(zns(16, 14), 64, |_| {}), &["zones hold 64 KiB", "128 KiB to 8 GiB", "use another drive"]);
    assert_says(&refusal(FDP, 32, |_| {}), &["8 cleaning units of 4 MiB", "use a larger drive"]);
    assert_says(&refusal(FDP, 64, |device| device.cleaning_unit = Some(MIB)), &["its own", "remove `cleaning_unit`"]);
    assert_says(
        &refusal(zns(256, 14), 64, |device| device.zone_size = Some(MIB)),
        &["size of their own", "remove `zone_size`"],
    );
    assert_says(
        &refusal(FDP, 64, |device| device.zone_size = Some(2 * MIB)),
        &["fewer than 4 zones", "smaller `zone_size`"],
    );

    // The model cannot be made as odd as the drives below.
    let wanted = Requirements { shards: 1, streams: 4, fewest_streams: 2, groups: true, ..Requirements::default() };
    let refusal = |kind, max_write| Plan::new(Geometry { slots: 1 << 30, max_write, kind }, wanted).err().unwrap();
    assert_says(&refusal(Kind::Conventional, 1), &["no write longer than 4 KiB", "use another drive"]);
    assert_says(&refusal(Kind::Fdp { unit: 0, handles: 8 }, 32), &["no reclaim unit size", "disable FDP"]);
    let huge = Kind::Zns { zone_stride: 1 << 22, zone_capacity: 1 << 22, max_active: None };
    assert_says(&refusal(huge, 32), &["16777216 KiB", "use another drive"]);
}
