//! A recording of what a disk was sent, in the log format of Linux's dm-log-writes, which QEMU writes too.
//!
//! The log is a sector of header and then entries: a sector that names a command, and after it a write's data.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustc_hash::FxHashSet;

use crate::base::error::{Error, Result};
use crate::config::MAX_VOLUME_BYTES;
use crate::format::SLOT_BYTES;
use crate::pool::Volume;

const MAGIC: u64 = 0x6a_7366_7773_6872;
const VERSION: u64 = 1;
const FLUSH: u64 = 1 << 0;
const FUA: u64 = 1 << 1;
const DISCARD: u64 = 1 << 2;
const MARK: u64 = 1 << 3;
const BLOCK: u64 = SLOT_BYTES as u64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// These bytes of the disk, and where the recording has their data.
    Write(Range<u64>, u64),
    Discard(Range<u64>),
    /// The host waits until all earlier steps are durable.
    Wait,
}

pub struct Recording {
    path: String,
    file: File,
    /// The steps that load the data, and those that are repeated and measured.
    pub load: Vec<Step>,
    pub run: Vec<Step>,
    /// The 4 KiB blocks that are ever written, in order.
    pub blocks: Vec<u64>,
}

impl Step {
    pub fn written(&self) -> Range<u64> {
        if let Self::Write(bytes, _) = self { bytes.clone() } else { 0..0 }
    }
}

impl Recording {
    /// Reads all but the data. The first `load_entries` entries are the load.
    pub fn open(path: &str, load_entries: u64) -> Result<Self> {
        let refuse = |why: String| Error::Invalid(format!("the recording {path} {why}"));
        let file = File::open(path).map_err(|cause| refuse(format!("cannot be opened: {cause}")))?;
        let [load, run] = read_steps(&file, load_entries).map_err(refuse)?;
        if run.iter().all(|step| step.written().is_empty()) {
            return Err(refuse(format!("has no write after its first {load_entries} entries; lower --load-entries")));
        }
        let written = load.iter().chain(&run).map(Step::written);
        let blocks: FxHashSet<_> = written.flat_map(|bytes| bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)).collect();
        let mut blocks = Vec::from_iter(blocks);
        blocks.sort_unstable();
        Ok(Self { path: path.to_owned(), file, load, run, blocks })
    }

    pub fn data(&self, at: u64, len: u64) -> Result<Vec<u8>> {
        let mut data = vec![0; len as usize];
        let read = self.file.read_exact_at(&mut data, at);
        read.map(|()| data)
            .map_err(|cause| Error::Invalid(format!("the recording {} cannot be read: {cause}", self.path)))
    }

    /// The places, among [`Self::blocks`], of those that lie within this range of blocks.
    pub fn places(&self, blocks: Range<u64>) -> Range<u64> {
        let place = |edge: u64| self.blocks.partition_point(|&block| block < edge) as u64;
        place(blocks.start)..place(blocks.end.max(blocks.start))
    }
}

fn read_steps(file: &File, load_entries: u64) -> Result<[Vec<Step>; 2], String> {
    let unreadable = |cause: io::Error| format!("cannot be read: {cause}");
    let (size, mut from) = (file.metadata().map_err(unreadable)?.len(), BufReader::with_capacity(512, file));
    let mut position = 0;
    let mut words_at = |at: u64| {
        let mut words = [[0; 8]; 4];
        from.seek_relative((at - position).cast_signed())?;
        position = at + 32;
        from.read_exact(words.as_flattened_mut()).map(|()| words.map(u64::from_le_bytes))
    };
    let header = if size < 32 { [0; 4] } else { words_at(0).map_err(unreadable)? };
    let (entries, sector) = (header[2], u64::from(header[3] as u32));
    if header[..2] != [MAGIC, VERSION] || !sector.is_power_of_two() || !(512..=BLOCK).contains(&sector) {
        return Err("is no log of dm-log-writes, of version 1 with sectors of 512 to 4,096 bytes".into());
    }

    let (mut parts, mut at) = ([Vec::new(), Vec::new()], sector);
    for number in 0..entries {
        let malformed = |why: &str| format!("is malformed in entry {number} of {entries}: {why}");
        if at + sector > size {
            return Err(malformed("the file ends before it"));
        }
        let [first, sectors, flags, _] = words_at(at).map_err(unreadable)?;
        if first.saturating_add(sectors) > MAX_VOLUME_BYTES / sector {
            return Err(malformed("it reaches beyond 1 PiB"));
        }
        let (steps, bytes) =
            (&mut parts[usize::from(number >= load_entries)], first * sector..(first + sectors) * sector);
        at += sector;
        steps.extend((flags & FLUSH != 0).then_some(Step::Wait));
        if flags & DISCARD != 0 {
            steps.push(Step::Discard(bytes));
        } else if flags & MARK == 0 {
            if at + sectors * sector > size {
                return Err(malformed("the file ends within its data"));
            }
            let longest = Volume::MAX_TRANSFER_BYTES;
            let piece =
                |start: u64| Step::Write(start..bytes.end.min(start + longest as u64), at + start - bytes.start);
            steps.extend(bytes.clone().step_by(longest).map(piece));
            at += sectors * sector;
        }
        steps.extend((flags & FUA != 0).then_some(Step::Wait));
    }
    Ok(parts)
}

#[cfg(test)]
pub(super) mod tests {
    use tempfile::NamedTempFile;

    use super::*;

    /// A log of entries, each with its first sector, its sectors, its flags and its data.
    pub fn log(entries: impl ExactSizeIterator<Item = ([u64; 3], Vec<u8>)>) -> Vec<u8> {
        let sector = |words: &[u64]| {
            let mut bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
            bytes.resize(512, 0);
            bytes
        };
        let header = sector(&[MAGIC, VERSION, entries.len() as u64, 512]);
        header.into_iter().chain(entries.flat_map(|(words, data)| [sector(&words), data].concat())).collect()
    }

    pub fn saved(bytes: &[u8]) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).map(|()| file).unwrap()
    }

    fn sample() -> Vec<u8> {
        let entries = [
            ([80, 8, 0], vec![1; 4096]),
            ([0, 0, MARK], vec![]),
            ([7, 2, FLUSH | FUA], vec![2; 1024]),
            ([8, 80, DISCARD], vec![]),
        ];
        log(entries.into_iter())
    }

    fn open(bytes: &[u8], load_entries: u64) -> Result<Recording> {
        Recording::open(saved(bytes).path().to_str().unwrap(), load_entries)
    }

    #[test]
    fn each_kind_of_entry_is_read() {
        let recording = open(&sample(), 2).unwrap();
        assert_eq!(recording.load, [Step::Write(40960..45056, 1024)]);
        assert_eq!(recording.run, [Step::Wait, Step::Write(3584..4608, 6144), Step::Wait, Step::Discard(4096..45056)]);
        assert_eq!((&recording.blocks[..], recording.places(1..11)), (&[0, 1, 10][..], 1..3));
        assert_eq!(recording.data(6144, 1024).unwrap(), [2; 1024]);
    }

    #[test]
    fn what_is_no_whole_recording_is_refused_with_the_cause() {
        let refusal = |bytes: &[u8], load_entries| open(bytes, load_entries).err().unwrap().to_string();
        assert!(refusal(b"", 0).contains("is no log of dm-log-writes"));
        assert!(refusal(&sample()[1..], 0).contains("is no log of dm-log-writes"));
        assert!(refusal(&sample()[..2000], 0).contains("entry 0 of 4: the file ends within its data"));
        assert!(refusal(&sample()[..5200], 0).contains("entry 1 of 4: the file ends before it"));
        assert!(refusal(&log([([u64::MAX, 1, 0], vec![0; 512])].into_iter()), 0).contains("beyond 1 PiB"));
        assert!(refusal(&sample(), 3).contains("lower --load-entries"));
    }
}
