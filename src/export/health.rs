//! The SMART log: the pool's health as a host sees a drive's.

use crate::monitor::{Concern, Report};
use crate::pool::Smart;
use crate::spdk::target::CommandSet;
use crate::wire::nvme::{SMART_DATA_UNIT_BYTES, SMART_LOG_BYTES, put};

pub fn log(report: &Report, set: CommandSet) -> [u8; SMART_LOG_BYTES] {
    let Report { status, lifetime, .. } = report;
    let drives = || status.devices.iter().filter_map(|device| device.smart);
    let of_drives = drives().fold(0, |bits, smart| bits | smart.critical_warning);
    let is_unreliable = status.failure.is_some()
        || status.last_scrub.as_ref().is_some_and(|scrub| !scrub.is_sound())
        || of_drives & !Smart::TEMPERATURE != 0;
    let mut log = [0; SMART_LOG_BYTES];
    log[0] = if report.warns_of(Concern::Space) { Smart::SPARE } else { 0 }
        | of_drives & Smart::TEMPERATURE
        | if is_unreliable { Smart::RELIABILITY } else { 0 };
    put(&mut log, 1, &drives().map(|smart| smart.kelvin).max().unwrap_or(0).to_le_bytes());
    (log[3], log[4]) = ((100.0 - 100.0 * report.fullness) as u8, (100.0 - 100.0 * report.space_warning).round() as u8);
    log[5] = (100.0 * report.life.iter().filter_map(|life| life.used).fold(0.0, f64::max) + 1e-9) as u8;
    let traffic = if set == CommandSet::Block { lifetime.volumes } else { lifetime.tables };
    for (at, count) in [
        (32, traffic.bytes_read.div_ceil(SMART_DATA_UNIT_BYTES)),
        (48, traffic.bytes_written.div_ceil(SMART_DATA_UNIT_BYTES)),
        (64, traffic.reads),
        (80, traffic.writes),
        (112, lifetime.starts),
        (128, lifetime.seconds as u64 / 3600),
        (144, lifetime.crashes),
        (160, traffic.media_errors),
    ] {
        put(&mut log, at, &count.to_le_bytes());
    }
    log
}
