//! What one line of a trace says.

use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::format::{Hotness, Rough, SLOT_BYTES};

pub const PAGE_COLUMNS: &str = "op,shard,object,page,bytes,accesses,changes,access_interval,change_interval";
const LONGEST_WRITE: u64 = 1 << 30;
const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Copy, Debug)]
pub enum Layout {
    Pages,
    Msr,
    Alibaba,
    Tencent,
}

/// Pages that are written or unmapped.
pub struct Change {
    pub object: String,
    pub shard: u16,
    pub pages: RangeInclusive<u64>,
    pub hotness: Option<Hotness>,
}

impl Layout {
    pub fn of(fields: &[&str]) -> Result<Self, &'static str> {
        match fields.len() {
            9 => Ok(Self::Pages),
            7 => Ok(Self::Msr),
            5 if fields[1].parse::<u64>().is_ok() => Ok(Self::Tencent),
            5 => Ok(Self::Alibaba),
            _ => Err("a page trace has 9 fields between commas, an MSR trace 7, and an Alibaba or Tencent trace 5"),
        }
    }

    fn columns(self) -> &'static str {
        match self {
            Self::Pages => PAGE_COLUMNS,
            Self::Msr => "timestamp,host,disk,type,offset,size,response_time",
            Self::Alibaba => "device,opcode,offset,length,timestamp",
            Self::Tencent => "timestamp,offset,size,type,volume",
        }
    }

    /// Parses one line. A read, or a write of nothing, gives `None`.
    pub fn parse(self, fields: &[&str]) -> Result<Option<Change>, String> {
        let line = Line { fields, columns: self.columns() };
        if fields.len() != line.columns.split(',').count() {
            return Err(format!("it has {} fields, where the first has {}", fields.len(), line.columns));
        }
        let (object, is_write, offset, len, unit): (_, _, u64, u64, _) = match self {
            Self::Pages => return line.page().map(Some),
            Self::Msr => {
                let disk = format!("{} {}", fields[1], line.number::<u64>(2)?);
                (disk, line.either(3, ["Read", "Write"])?, line.number(4)?, line.number(5)?, 1)
            }
            Self::Alibaba => (fields[0].into(), line.either(1, ["R", "W"])?, line.number(2)?, line.number(3)?, 1),
            Self::Tencent => {
                (fields[4].into(), line.either(3, ["0", "1"])?, line.number(1)?, line.number(2)?, SECTOR_BYTES)
            }
        };
        if len > LONGEST_WRITE / unit {
            return Err("its request is longer than 1 GiB".into());
        }
        let end =
            offset.checked_add(len).and_then(|end| end.checked_mul(unit)).ok_or("its request ends beyond 2^64")?;
        let (slot, hotness) = (SLOT_BYTES as u64, Hotness { valid_bytes: SLOT_BYTES as u16, ..Hotness::default() });
        let pages = || offset * unit / slot..=(end - 1) / slot;
        Ok((is_write && len > 0).then(|| Change { object, shard: 0, pages: pages(), hotness: Some(hotness) }))
    }
}

struct Line<'a> {
    fields: &'a [&'a str],
    columns: &'static str,
}

impl Line<'_> {
    fn wrong(&self, at: usize, expected: &str) -> String {
        let column = self.columns.split(',').nth(at).expect("there is a column for each field");
        format!("its {column} is {:?}, and not {expected}", self.fields[at])
    }

    fn number<T: FromStr>(&self, at: usize) -> Result<T, String> {
        self.fields[at].parse().map_err(|_| self.wrong(at, &format!("a whole number of {} bits", 8 * size_of::<T>())))
    }

    /// Whether the field at `at` is the second of the two `words`.
    fn either(&self, at: usize, words: [&str; 2]) -> Result<bool, String> {
        let found = words.iter().position(|word| word.eq_ignore_ascii_case(self.fields[at]));
        found.map(|word| word == 1).ok_or_else(|| self.wrong(at, &words.join(" or ")))
    }

    fn page(&self) -> Result<Change, String> {
        let interval =
            |at| self.number::<u32>(at).map(|ticks| if ticks == 0 { Rough(0) } else { Rough::of(ticks as f32) });
        let (valid_bytes, accesses, changes) = (self.number(4)?, self.number(5)?, self.number(6)?);
        let hotness =
            Hotness { valid_bytes, accesses, changes, access_interval: interval(7)?, change_interval: interval(8)? };
        let (page, hotness) = (self.number(3)?, self.either(0, ["U", "W"])?.then_some(hotness));
        Ok(Change { object: self.number::<u16>(2)?.to_string(), shard: self.number(1)?, pages: page..=page, hotness })
    }
}
