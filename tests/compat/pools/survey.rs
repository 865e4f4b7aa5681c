//! Says which parts of format 1 a pool's bytes use, so that the images' coverage is proved and not assumed.
//!
//! This reader follows `docs/format.md` and shares no code with the engine. It takes only intact pools of format 1.

use std::collections::{BTreeMap, BTreeSet};

const SLOT: usize = 4096;

/// Short phrases such as `record 16` or `undecided transaction`.
pub type Facts = BTreeSet<String>;

#[derive(Clone, Copy)]
struct Bytes<'a>(&'a [u8]);

impl<'a> Bytes<'a> {
    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).expect("the structure is whole")
    }

    /// A little-endian integer of `len` bytes.
    fn int(&mut self, len: usize) -> usize {
        self.take(len).iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
    }

    fn varint(&mut self) -> usize {
        let byte = self.int(1);
        if byte < 128 { byte } else { byte - 128 + (self.varint() << 7) }
    }

    /// As many items of `item` bytes as a count of `count` bytes says.
    fn counted(&mut self, count: usize, item: usize) -> &'a [u8] {
        let count = self.int(count);
        self.take(count * item)
    }

    fn varint_counted(&mut self, item: usize) -> &'a [u8] {
        let count = self.varint();
        self.take(count * item)
    }
}

struct Anchor<'a> {
    secret: &'a [u8],
    shards: usize,
    data_devices: usize,
    role: usize,
    media: usize,
    zone_bytes: usize,
    is_grouped: bool,
    /// For each of the device's shards, where recovery starts and the zones of its log.
    logs: Vec<(usize, Vec<usize>)>,
}

fn newest_anchor(drive: &[u8]) -> Anchor<'_> {
    let intact = drive.chunks(SLOT).filter(|slot| slot.starts_with(b"WEARLESS")).filter_map(|slot| {
        let mut from = Bytes(&slot[8..]);
        let (checksum, len) = (from.int(4), from.int(4));
        (crc32fast::hash(slot.get(12..len)?) as usize == checksum).then_some(from)
    });
    let mut from = intact.max_by_key(|from| Bytes(&from.0[12..]).int(8)).expect("the drive has an anchor");
    assert_eq!((from.int(4), from.int(8)), (1, 0), "the pool's version and features");
    let secret = &from.take(32)[24..];
    let [shards, data_devices, _, _, role, media, _, _, stride, _, unit, _, _, _] =
        [2, 1, 1, 4, 1, 1, 2, 4, 4, 4, 8, 4, 4, 8].map(|len| from.int(len));
    let mut logs = Vec::new();
    for _ in 0..from.int(4) {
        let redo = Bytes(from.take(24)).int(8);
        logs.push((redo, from.counted(4, 10).chunks(10).map(|label| Bytes(label).int(4)).collect()));
    }
    Anchor { secret, shards, data_devices, role, media, zone_bytes: stride * SLOT, is_grouped: unit > 0, logs }
}

/// The records that recovery replays: the whole batches that follow each other from position `redo` on.
fn replayed<'a>(slots: impl Iterator<Item = &'a [u8]>, secret: &[u8], shard: usize, redo: usize) -> Vec<u8> {
    let mut batches = BTreeMap::<_, BTreeMap<_, _>>::new();
    for slot in slots.filter(|slot| slot[8..16] == *secret) {
        let mut from = Bytes(slot);
        let [checksum, _, _, _, owner, covers, start, _, raw, stored, part] =
            [4, 4, 8, 8, 2, 2, 8, 8, 4, 4, 4].map(|len| from.int(len));
        if (checksum, owner, covers) == (crc32fast::hash(&slot[4..]) as usize, shard, 0) && start + raw > redo {
            batches.entry((start, raw, stored)).or_default().insert(part, from.0);
        }
    }
    let mut records = Vec::new();
    for ((start, raw, stored), parts) in batches {
        let (bytes, end) = (parts.into_values().collect::<Vec<_>>().concat(), redo + records.len());
        let Some(bytes) = bytes.get(..stored).filter(|_| start <= end) else { break };
        let batch = if raw == stored { bytes.to_vec() } else { lz4_flex::block::decompress(bytes, raw).unwrap() };
        records.extend(&batch[end - start..]);
    }
    records
}

/// What one shard's log has begun and not ended.
#[derive(Default)]
struct Open<'a> {
    prepared: BTreeSet<&'a [u8]>,
    /// The shard and id of each part that this shard has decided to commit.
    decided: BTreeSet<(usize, &'a [u8])>,
    /// The first page of each range whose free is scheduled.
    frees: BTreeSet<usize>,
    /// Leaves with buffered puts, and unwritten leaves that have absorbed theirs.
    buffering: BTreeSet<usize>,
    absorbed: BTreeSet<usize>,
    /// LSM tables with an active memtable, and with a frozen one.
    active: BTreeSet<usize>,
    frozen: BTreeSet<usize>,
    /// Keys that have been put into the catalog's root.
    catalog: BTreeSet<&'a [u8]>,
    erased: BTreeSet<usize>,
    /// The place of the map's root, as of the last checkpoint.
    map_root: usize,
}

impl<'a> Open<'a> {
    /// Takes one record from the front of `from`.
    fn note(&mut self, from: &mut Bytes<'a>, facts: &mut Facts) {
        let tag = from.int(1);
        facts.insert(format!("record {tag}"));
        match tag {
            1 => {}
            2 => _ = from.take(10),
            3 => _ = from.take(4),
            4 => {
                let (is_written, mut id) = (from.int(8) > 0, 0usize);
                for mapping in from.counted(4, 32).chunks(32) {
                    id = id.wrapping_add(Bytes(mapping).int(8));
                    self.absorbed.retain(|&leaf| !is_written || leaf != id);
                }
            }
            5 => _ = from.take(8),
            6 => _ = self.frees.insert(Bytes(from.take(16)).int(8)),
            7 => _ = self.frees.remove(&from.int(8)),
            8 => {
                let (node, change) = (from.int(8), from.counted(2, 1));
                facts.insert(format!("change {}", change[0]));
                match (node, change) {
                    (0, [1, low, high, _, _, cell @ ..]) => {
                        self.catalog.insert(&cell[..u16::from_le_bytes([*low, *high]).into()]);
                    }
                    (0, [2, key @ ..]) => _ = self.catalog.remove(key),
                    _ => {}
                }
            }
            9 => self.note_checkpoint(from, facts),
            10 => {
                self.prepared.insert(from.take(12));
                for _ in 0..from.int(4) {
                    facts.insert(format!("prepared value {}", update(from).1));
                }
            }
            11 => _ = self.prepared.remove(from.take(12)),
            12 => self.decided.extend(from.counted(4, 26).chunks(26).map(|vote| (Bytes(vote).int(2), &vote[2..14]))),
            13 => _ = (self.buffering.insert(from.int(8)), from.counted(2, 1)),
            14 => _ = (self.buffering.remove(&from.int(8)), from.counted(2, 1)),
            15 => _ = self.buffering.remove(&from.int(8)),
            16 => {
                let leaf = from.int(8);
                self.absorbed.extend(self.buffering.take(&leaf));
            }
            20 => {
                let (table, kind) = update(from);
                self.active.insert(table);
                facts.insert(format!("memtable value {kind}"));
            }
            21 => self.frozen.extend(self.active.take(&from.int(2))),
            22 => _ = (self.frozen.remove(&from.int(2)), from.varint_counted(1)),
            30 => _ = from.counted(4, 17),
            31 => _ = self.erased.insert(from.int(2)),
            40 => _ = from.counted(4, 4),
            _ => panic!("format 1 has no record {tag}"),
        }
    }

    fn note_checkpoint(&mut self, from: &mut Bytes<'a>, facts: &mut Facts) {
        self.map_root = Bytes(&from.take(8 + 16 + 4 + 24)[8..]).int(8);
        for _ in 0..from.int(4) {
            from.take(10 + 8 + 24);
            from.counted(4, 1);
        }
        let [_usage, _links, _indexes, frees, model] = [32, 16, 16, 16, 4].map(|item| from.counted(4, item));
        self.frees = frees.chunks(16).map(|range| Bytes(range).int(8)).collect();
        facts.extend((!model.is_empty()).then(|| "checkpoint with a learned model".into()));
    }
}

/// Takes an update of a prepared part or a memtable, and returns its table and the kind of its value.
fn update(from: &mut Bytes) -> (usize, usize) {
    let (table, _key, kind) = (from.int(2), from.counted(2, 1), from.int(1));
    match kind % 4 {
        1 => _ = from.counted(2, 1),
        2 => _ = from.take(12),
        _ => {}
    }
    (table, kind)
}

fn read_page(drive: &[u8], entry: usize) -> Vec<u8> {
    let bits = |from: usize, count: usize| entry >> from & ((1 << count) - 1);
    let stored = &drive[bits(0, 36) * SLOT + bits(36, 9) * 8..][..bits(45, 12) + 1];
    match bits(57, 2) {
        0 => stored.to_vec(),
        1 => lz4_flex::block::decompress(stored, SLOT).unwrap(),
        _ => zstd::decode_all(stored).unwrap(),
    }
}

/// Notes all that lies beneath the entry of a page of the map at `level`, or at level 0 the entry itself.
fn walk(drive: &[u8], entry: usize, level: u32, path: usize, facts: &mut Facts) {
    if entry >> 62 == 2 {
        let (kind, variant) = (path >> 60, entry >> 60 & 3);
        facts.extend([format!("link variant {variant}"), format!("link in place of a page of kind {kind}")]);
        return;
    }
    let kind = if level > 0 { 15 } else { path >> 60 };
    facts.extend([format!("page kind {kind}"), format!("codec {}", entry >> 57 & 3)]);
    facts.extend((entry >> 59 & 1 == 1).then(|| "mirrored page".into()));
    if level > 0 {
        let page = read_page(drive, entry);
        let children = page.chunks(16).map(|entry| Bytes(entry).int(8)).enumerate().filter(|(_, entry)| *entry != 0);
        children.for_each(|(place, entry)| walk(drive, entry, level - 1, path << 8 | place, facts));
    } else if kind == 7 {
        note_runs(Bytes(&read_page(drive, entry)), facts);
    }
}

fn note_runs(mut manifest: Bytes, facts: &mut Facts) {
    while !manifest.0.is_empty() {
        assert_eq!(manifest.int(1), 1, "an intact table has no scars");
        facts.insert(match manifest.varint() {
            16.. => "run of a flushed memtable".into(),
            tier => format!("run in tier {tier}"),
        });
        let _keys = [(); 2].map(|()| (manifest.varint(), manifest.varint_counted(1)));
        let _counts_and_places = [(); 6].map(|()| manifest.varint());
        manifest.varint_counted(8);
    }
}

/// The facts of a pool, given its data drives in order and then its log drive. The map is read only if the pool
/// `is_closed`, as only then the last checkpoint has its root.
pub fn survey(drives: &[Vec<u8>], is_closed: bool) -> Facts {
    let anchors: Vec<_> = drives.iter().map(|drive| newest_anchor(drive)).collect();
    let Anchor { secret, shards, data_devices, .. } = anchors[0];
    let mut facts = Facts::from([format!("{data_devices} data device(s)")]);
    for Anchor { role, media, is_grouped, .. } in &anchors {
        let groups = if *is_grouped { " in groups" } else { "" };
        facts.insert(if *role == 255 { "log device".into() } else { format!("media {media}{groups}") });
    }

    let log_of = |shard: usize| {
        let (redo, zones) = &anchors[shard % data_devices].logs[shard / data_devices];
        let device = if drives.len() > data_devices { data_devices } else { shard % data_devices };
        let size = anchors[device].zone_bytes;
        replayed(zones.iter().flat_map(|zone| drives[device][zone * size..][..size].chunks(SLOT)), secret, shard, *redo)
    };
    let (logs, mut open): (Vec<_>, Vec<_>) = (0..shards).map(|shard| (log_of(shard), Open::default())).unzip();
    for (log, open) in logs.iter().zip(&mut open) {
        let mut from = Bytes(log);
        while !from.0.is_empty() {
            open.note(&mut from, &mut facts);
        }
    }

    for (shard, left) in open.iter().enumerate() {
        let is_decided = |part: &&[u8]| open.iter().any(|decider| decider.decided.contains(&(shard, part)));
        let is_half_erased = |key: &&[u8]| {
            let erasers = || open.iter().filter(|open| open.erased.contains(&Bytes(&key[1..]).int(2))).count();
            key[0] == b'x' && (1..shards).contains(&erasers())
        };
        let states = [
            ("decided and unfinished transaction", left.prepared.iter().any(is_decided)),
            ("undecided transaction", !left.prepared.iter().all(is_decided)),
            ("buffered put", !left.buffering.is_empty()),
            ("unwritten leaf that has absorbed its puts", !left.absorbed.is_empty()),
            ("active memtable", !left.active.is_empty()),
            ("frozen memtable beside an active one", !left.frozen.is_disjoint(&left.active)),
            ("half deleted object", left.catalog.iter().any(is_half_erased)),
            ("unfinished rollback", left.catalog.iter().any(|key| key[0] == b'r')),
        ];
        facts.extend(states.into_iter().filter(|(_, holds)| *holds).map(|(state, _)| state.into()));
        facts.extend(left.frees.iter().map(|first| format!("scheduled free of kind {}", first >> 60)));
        if is_closed {
            walk(&drives[shard % data_devices], left.map_root, 8, 0, &mut facts);
        }
    }
    facts
}
