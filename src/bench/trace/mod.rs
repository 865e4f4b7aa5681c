//! Traces of page writes: recorded from a pool, or read from the public block traces' CSV layouts.

mod layouts;
mod record;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{BufRead, BufReader, Read};

use layouts::Layout;
pub use record::Recorder;
use rustc_hash::FxHashMap;

use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::format::{Hotness, SLOT_BYTES};

/// The most events in a trace, and the most memory that a replay takes for each.
const MOST_EVENTS: u64 = 1 << 27;
const EVENT_BYTES: u64 = 150;
/// A drive of 256 MiB, which has room for a pool on every kind of model.
const SMALL_DRIVE_SLOTS: f64 = 65_536.0;
const LONGEST_LINE: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// Pages are numbered in the order in which they first appear.
    pub page: u32,
    /// The page's hotness as it is written, or `None` if the page is unmapped.
    pub hotness: Option<Hotness>,
}

#[derive(Debug, Default)]
pub struct Trace {
    pub events: Vec<Event>,
    /// For each page, a number for its table or volume.
    pub objects: Vec<u16>,
    /// For each page, its place in its table or volume.
    pub indexes: Vec<u64>,
    /// The most pages that are live at once.
    pub peak: u32,
}

impl Trace {
    pub fn load(path: &str) -> Result<Self> {
        let file = File::open(path).map_err(|error| format!("cannot be opened: {error}"));
        file.and_then(|file| Self::read(BufReader::new(file)))
            .map_err(|why| Error::Invalid(format!("the trace {path} {why}")))
    }

    /// Calls `run` with the size of a drive that so many pages fill to `fill`, and with that fill. A short trace may
    /// make a drive that is too small for any pool, and then gets the smallest on which it runs.
    pub fn on_a_drive<T>(pages: u32, fill: f64, run: impl Fn(u64, f64) -> Result<T>) -> Result<T> {
        let run_at = |fill: f64| run((f64::from(pages) / fill) as u64 * SLOT_BYTES as u64, fill);
        run_at(fill).or_else(|error| {
            let lower = std::iter::successors(Some(fill * 0.95), |fill| Some(fill * 0.95));
            let mut small = lower.take_while(|fill| f64::from(pages) / fill < SMALL_DRIVE_SLOTS);
            let (result, lower) = small.find_map(|fill| Some((run_at(fill).ok()?, fill))).ok_or(error)?;
            tracing::warn!("the trace is too short to fill a drive to {fill:.3}, and has run at a fill of {lower:.3}");
            Ok(result)
        })
    }

    /// Reads a trace. Its pages are numbered only once it is known to be within the limits, which takes little.
    fn read(from: impl BufRead) -> Result<Self, String> {
        let (changes, events) = changes(from)?;
        let memory = events * EVENT_BYTES;
        if let Some(available) = crate::base::memory::available_below(memory) {
            let [memory, available] = [memory, available].map(show_size);
            return Err(format!("may need {memory} of memory, and {available} are available; replay a part of it"));
        }
        let (mut trace, mut pages) = (Self::default(), FxHashMap::default());
        let (mut is_live, mut live) = (Vec::new(), 0);
        for Run { object, shard, first, count, hotness } in changes {
            for index in (0..count).map(|nth| first + u64::from(nth)) {
                let page = *pages.entry((object, shard, index)).or_insert(trace.objects.len() as u32);
                if page as usize == trace.objects.len() {
                    trace.objects.push(object as u16);
                    trace.indexes.push(index);
                    is_live.push(false);
                }
                let was_live = std::mem::replace(&mut is_live[page as usize], hotness.is_some());
                live = live + u32::from(hotness.is_some()) - u32::from(was_live);
                trace.peak = trace.peak.max(live);
                trace.events.push(Event { page, hotness });
            }
        }
        if trace.peak == 0 { Err("has no writes".into()) } else { Ok(trace) }
    }
}

/// The pages of one line, with a number for their table or volume.
struct Run {
    object: u32,
    shard: u16,
    first: u64,
    count: u32,
    hotness: Option<Hotness>,
}

/// Reads each line that writes or unmaps, and counts the pages. The first line tells the layout.
fn changes(mut from: impl BufRead) -> Result<(Vec<Run>, u64), String> {
    let (mut runs, mut events, mut layout, mut bytes) = (Vec::new(), 0, None, Vec::new());
    let mut objects = FxHashMap::<String, u32>::default();
    for number in 1.. {
        let malformed = |why: &str| format!("is malformed in line {number}: {why}");
        bytes.clear();
        match from.by_ref().take(LONGEST_LINE + 1).read_until(b'\n', &mut bytes) {
            Ok(0) => break,
            Ok(len) if len as u64 > LONGEST_LINE => {
                return Err(malformed("it has more than 1024 bytes before a line feed"));
            }
            read => read.map_err(|error| format!("cannot be read in line {number}: {error}"))?,
        };
        let line = str::from_utf8(&bytes).map_err(|_| malformed("it is not UTF-8 text; unpack or convert the file"))?;
        let fields = line.trim_start_matches('\u{feff}').split([',', ';', '\t']);
        let mut fields: Vec<_> = fields.map(|field| field.trim().trim_matches('"')).collect();
        fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1));
        let is_heading = layout.is_none() && fields.len() > 1 && !line.contains(|c: char| c.is_ascii_digit());
        if fields.is_empty() || is_heading {
            continue;
        }
        let layout = *layout.get_or_insert(layout.map_or_else(|| Layout::of(&fields), Ok).map_err(malformed)?);
        let Some(change) = layout.parse(&fields).map_err(|why| malformed(&why))? else { continue };

        let (known, (first, last)) = (objects.len() as u32, change.pages.into_inner());
        let (object, count) = (*objects.entry(change.object).or_insert(known), (last - first + 1) as u32);
        events += u64::from(count);
        if events > MOST_EVENTS {
            return Err(format!("passes {MOST_EVENTS} page writes in line {number}; replay a part of it"));
        }
        runs.push(Run { object, shard: change.shard, first, count, hotness: change.hotness });
    }
    Ok((runs, events))
}
