//! A drive's own view of its health.

use serde::{Deserialize, Serialize};

/// The figures from an NVMe drive's SMART log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Smart {
    /// The critical warning bits of the NVMe specification. A healthy drive has none set.
    pub critical_warning: u8,
    /// The drive's temperature.
    pub kelvin: u16,
    /// The drive's estimate of the percentage of its life that is gone, which may pass 100.
    pub percent_used: u8,
    /// The bytes that the drive has ever been sent, by anyone.
    pub bytes_written: u64,
}

impl Smart {
    pub(crate) const SPARE: u8 = 1 << 0;
    pub(crate) const TEMPERATURE: u8 = 1 << 1;
    pub(crate) const RELIABILITY: u8 = 1 << 2;

    /// What [`Smart::critical_warning`] says, with the remedies.
    pub fn alarms(&self) -> impl Iterator<Item = &'static str> + use<> {
        let (bits, known) = (self.critical_warning, Self::SPARE | Self::TEMPERATURE | Self::RELIABILITY);
        let all = [
            (Self::SPARE, "its spare flash is running out; replace it"),
            (Self::TEMPERATURE, "it is too hot or too cold; check its cooling"),
            (Self::RELIABILITY, "it is no longer reliable; replace it"),
            (!known, "it is read-only, or cannot protect its cache; replace it"),
        ];
        all.into_iter().filter(move |(mask, _)| bits & mask != 0).map(|(_, alarm)| alarm)
    }
}
