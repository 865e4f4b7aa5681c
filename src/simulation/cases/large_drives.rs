//! Drives of many terabytes: how they are laid out, and that a start does not wait for their size.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::config::ModelDrive;
use crate::device::model::{Model, ModelOptions};
use crate::format::Superblock;
use crate::pool::flash_options;
use crate::shard::{FormatRequest, Member, Members, plan};
use crate::zones::Budget;

const GIB: u64 = 1 << 30;
const SIZE: u64 = 60_000_000_000_000;

fn planned(drive: ModelDrive, unit: Option<u64>, cleaning_unit: Option<u64>, shards: u16) -> Superblock {
    let model = Model::new(ModelOptions::new("model", flash_options(drive, SIZE, 0.18, unit))).unwrap();
    let members = Members { data: vec![Member::survey(Arc::new(model)).unwrap()], log: None };
    let sizes = vec![(None, cleaning_unit)];
    let request = FormatRequest { pool: [0; 16], secret: 0, shards, log_size: None, sizes, force: false };
    plan(&members, &request).unwrap()[0].superblock
}

#[test]
fn sixty_terabytes_are_used_whole_with_few_zones_and_a_log_to_match() {
    let drives = [
        (ModelDrive::Conventional, None, None),
        (ModelDrive::Conventional, Some(GIB), Some(GIB)),
        (ModelDrive::Fdp, None, None),
        (ModelDrive::Fdp, Some(GIB), None),
        (ModelDrive::Fdp, Some(6 * GIB), None),
    ];
    for ((drive, unit, told), shards) in
        drives.into_iter().flat_map(|drive| [1, 2, 4, 32, 64].map(|shards| (drive, shards)))
    {
        let superblock = planned(drive, unit, told, shards);
        let admitted = Budget::of(&superblock).capacity as f64 / SIZE as f64;
        let logs = (u64::from(superblock.log_slots) * 4096 * u64::from(shards)) as f64 / SIZE as f64;
        let is_in_step = unit.is_none_or(|unit| (superblock.layout.unit_slots * 4096).is_multiple_of(unit));
        let most_zones = if superblock.layout.handles == 1 { 1_000_000 } else { 2_000_000 };
        let is_sound = admitted >= 0.85 && (0.0009..0.0011).contains(&logs) && superblock.layout.zones < most_zones;
        assert!(is_sound && is_in_step, "{admitted} of {drive:?} is admitted, with {superblock:?}");
    }
}

#[test]
fn a_start_does_not_wait_for_the_free_zones_to_be_emptied() {
    let mut scenario = Scenario::plain(DriveKind::Zns, 1);
    scenario.data[0] = crate::device::model::FlashOptions { slots: 1 << 18, ..DriveKind::Conventional.sized_for(8, 0) };
    let mut case = Case::new(scenario);
    case.close();
    let slow = crate::device::model::Faults { delay: 1.0, max_delay: 20, ..Default::default() };
    case.rig.set_faults(1, slow);
    let erasing = crate::base::marks::Mark::Erasing.hits();
    case.reopen().unwrap();
    let space = case.open.pool.devices[0].space.clone();
    assert!(space.unused_zones() > space.layout.zones - 20, "the zones that wait count as unused");
    case.rig.world.pass(Duration::from_secs(1));
    assert!(crate::base::marks::Mark::Erasing.hits() > erasing);
    assert_eq!(space.free_zones(), space.unused_zones());
}
