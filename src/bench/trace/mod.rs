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
use crate::format::Hotness;

/// The most events in a trace. A replay takes up to 150 bytes of memory for each.
const MOST_EVENTS: usize = 1 << 27;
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

    /// Reads a trace. The first line tells the layout.
    fn read(mut from: impl BufRead) -> Result<Self, String> {
        let (mut trace, mut layout, mut bytes) = (Self::default(), None, Vec::new());
        let (mut objects, mut pages) = (FxHashMap::<String, u32>::default(), FxHashMap::default());
        let (mut is_live, mut live) = (Vec::new(), 0);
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
            let line =
                str::from_utf8(&bytes).map_err(|_| malformed("it is not UTF-8 text; unpack or convert the file"))?;
            let fields = line.trim_start_matches('\u{feff}').split([',', ';', '\t']);
            let mut fields: Vec<_> = fields.map(|field| field.trim().trim_matches('"')).collect();
            fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1));
            let is_heading = layout.is_none() && fields.len() > 1 && !line.contains(|c: char| c.is_ascii_digit());
            if fields.is_empty() || is_heading {
                continue;
            }
            let layout = *layout.get_or_insert(layout.map_or_else(|| Layout::of(&fields), Ok).map_err(malformed)?);
            let Some(change) = layout.parse(&fields).map_err(|why| malformed(&why))? else { continue };

            let known = objects.len() as u32;
            let object = *objects.entry(change.object).or_insert(known);
            for index in change.pages {
                let page = *pages.entry((object, change.shard, index)).or_insert(trace.objects.len() as u32);
                if page as usize == trace.objects.len() {
                    trace.objects.push(object as u16);
                    trace.indexes.push(index);
                    is_live.push(false);
                }
                let was_live = std::mem::replace(&mut is_live[page as usize], change.hotness.is_some());
                live = live + u32::from(change.hotness.is_some()) - u32::from(was_live);
                trace.peak = trace.peak.max(live);
                trace.events.push(Event { page, hotness: change.hotness });
            }
            if trace.events.len() > MOST_EVENTS {
                return Err(format!("passes {MOST_EVENTS} page writes in line {number}; replay a part of it"));
            }
        }
        if trace.peak == 0 { Err("has no writes".into()) } else { Ok(trace) }
    }
}
