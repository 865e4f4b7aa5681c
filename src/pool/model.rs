//! The shape of a flash model that a config describes only by its kind and size.

use crate::config::ModelDrive;
use crate::device::Kind;
use crate::device::model::FlashOptions;
use crate::format::SLOT_BYTES;

/// The model's limit on active zones. This limit and `HANDLES` are those of the drives that the model follows.
const ACTIVE_ZONES: u32 = 14;
const HANDLES: u16 = 8;

/// `unit` is the erase unit, zone or reclaim unit in bytes. By default the model has as many units as a real drive of a
/// terabyte, or more: at least 128 erase units or reclaim units, or 1,024 zones.
pub fn flash_options(drive: ModelDrive, size: u64, spare: f64, unit: Option<u64>) -> FlashOptions {
    let slots = size / SLOT_BYTES as u64;
    let units = if drive == ModelDrive::Zns { 1024 } else { 128 };
    let smallest = match drive {
        ModelDrive::Conventional => 1024,
        ModelDrive::Zns => 64,
        // The FDP model's over-provisioning must hold an open reclaim unit for each handle.
        ModelDrive::Fdp => (slots / 64).clamp(256, 1024),
    };
    let unit =
        unit.map_or_else(|| 1 << (slots / units).max(smallest).ilog2(), |bytes| (bytes / SLOT_BYTES as u64).max(1));
    let kind = match drive {
        ModelDrive::Conventional => Kind::Conventional,
        ModelDrive::Zns => Kind::Zns { zone_stride: unit, zone_capacity: unit, max_active: Some(ACTIVE_ZONES) },
        ModelDrive::Fdp => Kind::Fdp { unit, handles: HANDLES },
    };
    FlashOptions { slots: slots / unit * unit, kind, unit, spare, out_of_step: 0 }
}
