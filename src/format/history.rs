//! What is kept of a page's past, for placement. A history steers where bytes go and never what they are, so any value
//! is sound.

use crate::base::bytes::{Decoded, Reader, Writer};

/// A number from 1 to 2^32 in one byte, to within 6%: five bits of exponent and three of fraction. Zero is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rough(pub u8);

impl Rough {
    const ONE: u32 = 127 << 3;

    pub fn of(number: f32) -> Self {
        Self((((number.max(1.0).to_bits() + (1 << 19)) >> 20) - Self::ONE).clamp(1, 255) as u8)
    }

    pub fn get(self) -> Option<f32> {
        (self.0 > 0).then(|| f32::from_bits((u32::from(self.0) + Self::ONE) << 20))
    }
}

/// The parts of a map entry's stamp: when the version was written, to within 256 of the shard's page writes, and in
/// the lowest byte the page's usual interval between writes.
pub mod stamp {
    use super::Rough;

    const INTERVAL: u32 = 0xff;

    pub fn new(time: u32, interval: Rough) -> u32 {
        self::time(time) | u32::from(interval.0)
    }

    pub fn time(stamp: u32) -> u32 {
        stamp & !INTERVAL
    }

    pub fn interval(stamp: u32) -> Rough {
        Rough(stamp as u8)
    }
}

/// How a page was used in memory before one write of it. Intervals are means, in the shard's page writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hotness {
    /// The page's length before compression.
    pub valid_bytes: u16,
    pub accesses: u16,
    pub changes: u16,
    pub access_interval: Rough,
    pub change_interval: Rough,
}

/// A node's last writes, newest first. Zeros stand for writes that were not noted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    pub times: [u32; 4],
    pub records: [Hotness; 2],
}

impl History {
    pub const BYTES: usize = 32;

    pub fn note(&mut self, time: u32, hotness: Hotness) {
        self.times.rotate_right(1);
        self.times[0] = time.max(1);
        self.records = [hotness, self.records[0]];
    }

    /// The mean interval between the newest `writes` writes, or between as many as were noted.
    pub fn interval(&self, writes: usize) -> Option<f32> {
        let oldest = self.times[..writes].iter().rposition(|&time| time != 0).filter(|&oldest| oldest > 0)?;
        // A restart may set the clock back a little.
        Some(self.times[0].wrapping_sub(self.times[oldest]).cast_signed().unsigned_abs() as f32 / oldest as f32)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.times.iter().for_each(|&time| _ = out.u32(time));
        for record in &self.records {
            out.u16(record.valid_bytes).u16(record.accesses).u16(record.changes);
            out.u8(record.access_interval.0).u8(record.change_interval.0);
        }
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        let record = |from: &mut Reader| {
            let (valid_bytes, accesses, changes) = (from.u16()?, from.u16()?, from.u16()?);
            let (access_interval, change_interval) = (Rough(from.u8()?), Rough(from.u8()?));
            Ok(Hotness { valid_bytes, accesses, changes, access_interval, change_interval })
        };
        Ok(Self {
            times: [from.u32()?, from.u32()?, from.u32()?, from.u32()?],
            records: [record(from)?, record(from)?],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rough_number_is_within_a_sixteenth() {
        for number in (1..600).map(|step| 1.037f32.powi(step) + 1.0) {
            let rough = Rough::of(number).get().unwrap();
            assert!((rough / number - 1.0).abs() <= 1.0 / 16.0, "{number} became {rough}");
        }
        assert_eq!([0.0, f32::NAN, f32::INFINITY].map(Rough::of), [Rough(1), Rough(1), Rough(255)]);
    }

    #[test]
    fn an_interval_spans_the_writes_that_were_noted() {
        let mut history = History::default();
        let mut after = |time| {
            history.note(time, Hotness::default());
            history.interval(4)
        };
        let intervals = [u32::MAX - 9, 10, 50, 80, 100].map(&mut after);
        assert_eq!(intervals, [None, Some(20.0), Some(30.0), Some(30.0), Some(30.0)]);
        assert_eq!(history.interval(2), Some(20.0));
    }
}
