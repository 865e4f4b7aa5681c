//! Fuzz targets for every decoder of on-media bytes, and a seeded mutator that drives them.
//!
//! Inputs start from sound encodings, and checksums are made right again after mutation, so that the damage reaches
//! the code behind them. No input may cause a panic, or more than a bounded allocation. `FUZZ_RUNS` sets the length.

use std::borrow::Cow;

use fastrand::Rng;

use super::data;
use crate::base::options::{Compression, Engine};
use crate::btree::Node;
use crate::format::node::{Change, Overflow, Value};
use crate::format::{delta, *};
use crate::lsm::Memtables;
use crate::store::{Analysis, Codec, Copies, Page};

const QUICK_RUNS: u64 = 20_000;
/// What a decoder may allocate beyond a fixed amount, for each byte of input. LZ4 expands by up to 255.
const GROWTH: u64 = 256;
const FIXED_BYTES: u64 = 256 << 10;

const LAYOUT: Layout =
    Layout { media: Media::Plain, zones: 64, zone_stride: 32, zone_slots: 32, unit_slots: 256, streams: 4, handles: 1 };
const LABEL: ZoneLabel = ZoneLabel { id: ZoneId(2), stream: 1, handle: 0, group: Group(3) };

fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>, others: &[Vec<u8>]) {
    // Headers come first, and deserve most of the attention.
    let reach = if rng.bool() { bytes.len() } else { bytes.len().min(128) };
    let at = rng.usize(..=reach);
    let end = bytes.len().min(at + (1 << rng.u32(..4)));
    match rng.u8(..8) {
        0 | 1 if at < end => bytes[at] ^= 1 << rng.u8(..8),
        2 if at < end => bytes[at] = bytes[at].wrapping_add(rng.u8(..5)).wrapping_sub(2),
        3 => bytes[at..end].fill([0, 0x7f, 0x80, 0xff][rng.usize(..4)]),
        4 => rng.fill(&mut bytes[at..end]),
        5 => bytes.truncate(at),
        6 => drop(bytes.drain(at..end)),
        _ => {
            let other = &others[rng.usize(..others.len())];
            let piece = &other[rng.usize(..=other.len())..];
            bytes.splice(at..at, piece.iter().copied().take(rng.usize(..200)));
        }
    }
}

/// Runs `target` on mutated samples. `target` says whether it accepted its input. The target must accept the samples,
/// and is shown to refuse something.
fn fuzz(samples: &[Vec<u8>], target: impl Fn(&[u8]) -> bool) {
    assert!(samples.iter().all(|sample| target(sample)), "a sound sample is refused");
    let mut refused = 0;
    for run in 0..super::tests::setting("FUZZ_RUNS").unwrap_or(QUICK_RUNS) {
        let mut rng = Rng::with_seed(run);
        let mut input = samples[rng.usize(..samples.len())].clone();
        (0..rng.u8(1..5)).for_each(|_| mutate(&mut rng, &mut input, samples));
        let allocated = allocation_counter::measure(|| refused += u64::from(!target(&input))).bytes_max;
        assert!(allocated <= FIXED_BYTES + GROWTH * input.len() as u64, "run {run} allocates {allocated} bytes");
    }
    assert!(refused > 0);
}

fn encoded(encode: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(&mut bytes);
    bytes
}

const LINKS: [Link; 4] =
    [Link::Hole, Link::Shared(3), Link::Remote { owner: ShardId(1), ref_id: 900 }, Link::RefCount(2)];

fn entry(slot: u64) -> Entry {
    let (within, lie) =
        [(8..1000, Lie::Mirrored), (8..1000, Lie::Plain), (3000..6000, Lie::Packed)][slot as usize % 3].clone();
    let location = Location::new(Slot(64 + slot), within, Compression::Lz4, lie);
    Entry { location, seal: Seal { stamp: slot as u32, checksum: 7 } }
}

fn page(kind: PageKind, index: u64) -> PageId {
    PageId::new(kind, ObjectId(1), index)
}

#[test]
fn anchor() {
    let superblock = Superblock {
        pool: [1; 16],
        secret: 2,
        shards: 2,
        data_devices: 1,
        has_log_device: false,
        log_slots: 256,
        role: Role::Data(0),
        layout: LAYOUT,
    };
    let logs = vec![LogHead { redo: Lsn(5), checkpoint: Lsn(9), flushed: Lsn(99), zones: vec![LABEL; 3] }; 2];
    let mut sample = Anchor { sequence: 3, epoch: Epoch(4), logs, ..Anchor::first(superblock) }.encode();
    sample.truncate(u32::from_le_bytes(sample[12..16].try_into().unwrap()) as usize);
    fuzz(&[sample], |bytes| {
        let mut sealed = bytes.to_vec();
        if sealed.len() >= 16 {
            sealed[12..16].copy_from_slice(&(bytes.len() as u32).to_le_bytes());
            let checksum = crc32fast::hash(&sealed[12..]);
            sealed[8..12].copy_from_slice(&checksum.to_le_bytes());
        }
        drop(Anchor::decode(bytes));
        Anchor::decode(&sealed).map(|(anchor, _)| crate::zones::Budget::of(&anchor.superblock)).is_ok()
    });
}

#[test]
fn log_slot() {
    let slot = |records: Vec<u8>| {
        let (raw_len, stored) = (records.len() as u32, BatchPart::compress(records));
        let part = BatchPart { start: Lsn(9), flushed: Lsn(9), raw_len, stored_len: stored.len() as u32, index: 0 };
        let id = LogSlotId { epoch: Epoch(1), number: 40 };
        encoded(|out| LogSlot { id, covers: 0, body: &part.encode(&stored) }.encode(1, ShardId(0), out))
    };
    fuzz(&[slot(vec![1; 100]), slot(data::compressible(&mut Rng::with_seed(1), 20_000, 0.05))], |bytes| {
        let unsealed = LogSlot::decode(bytes, 1, ShardId(0));
        // Filling up a much shorter input would give the decoder more bytes than its allocation is measured against.
        if bytes.len() < SLOT_BYTES - 64 {
            return unsealed.is_some();
        }
        let mut sealed = bytes.to_vec();
        sealed.resize(SLOT_BYTES, 0);
        let checksum = crc32fast::hash(&sealed[4..]);
        sealed[..4].copy_from_slice(&checksum.to_le_bytes());
        let part = LogSlot::decode(&sealed, 1, ShardId(0)).and_then(|slot| BatchPart::decode(slot.body).ok());
        // A batch is decompressed only once all its parts are there.
        part.is_some_and(|(part, payload)| {
            part.end() > part.start && (part.parts() > 1 || part.decompress(payload.to_vec()).is_ok())
        })
    });
}

#[test]
fn trailer() {
    let stored = Entry { location: Location::new(Slot(1), 3000..6000, Compression::Lz4, Lie::Packed), ..entry(1) };
    let blocks = vec![(page(PageKind::Block, 7), Some(stored)), (page(PageKind::Block, 8), None)];
    let batch = BatchId { epoch: Epoch(1), number: 9, confirmed: 8, needs: Lsn(70), flushed: Lsn(60) };
    let sample = Trailer { batch, part: 1, parts: 2, slot: 2, blocks };
    let bytes = sample.encode(1, ShardId(0));
    assert_eq!([1, 2].map(|secret| Trailer::decode(&bytes, secret, ShardId(0))), [Some(sample), None]);
    fuzz(&[bytes], |bytes| {
        let mut sealed = bytes.to_vec();
        if let Some((rest, checksum)) = sealed.split_last_chunk_mut() {
            *checksum = crc32fast::hash(rest).to_le_bytes();
        }
        drop(Trailer::decode(bytes, 1, ShardId(0)));
        Trailer::decode(&sealed, 1, ShardId(0))
            .inspect(|trailer| assert!(trailer.slots() as usize <= Location::RUN_SLOTS + 1))
            .is_some()
    });
}

/// Fuzzes log records together with the ledger and recovery's analysis.
#[test]
fn records() {
    let mapping = |id, new, old: Option<Entry>| Mapping { id, new, old: old.map(|entry| entry.location) };
    let first =
        [mapping(page(PageKind::Block, 7), Some(entry(1)), None), mapping(PageId::MAP_ROOT, Some(entry(2)), None)];
    let history = [
        Record::Opened,
        Record::Adopted(LABEL),
        Record::Changed { id: page(PageKind::Node, 3), change: b"\x02key" },
        Record::Mapped { as_of: Some(Lsn(2)), mappings: Cow::Borrowed(&first) },
        Record::Linked(
            LINKS
                .map(|link| Linking { id: page(PageKind::Block, 8), new: Some(link), replaces: false })
                .to_vec()
                .into(),
        ),
        Record::Buffered { leaf: page(PageKind::Node, 3), rows: b"\x01\0\x02\0abc\x01\0\0\0d" },
        Record::Unbuffered { leaf: page(PageKind::Node, 3), key: Some(b"a") },
        Record::Unbuffered { leaf: page(PageKind::Node, 3), key: None },
        Record::Absorbed(page(PageKind::Node, 3)),
        Record::Erased(ObjectId(9)),
        Record::Prepared {
            part: PartId::default(),
            intents: [Intended::Absent, Intended::Short(vec![1]), Intended::Long(Overflow { first: 4, len: 9000 })]
                .map(|value| Intent { table: ObjectId(1), engine: Engine::BTree, key: vec![2; 3], value })
                .to_vec()
                .into(),
        },
        Record::Decided(vec![Vote { shard: ShardId(1), part: PartId::default(), settled: PartId::default() }].into()),
        Record::Finished(PartId::default()),
        Record::Learned(vec![1, 2, 3]),
        Record::Put(Cow::Owned(Intent {
            table: ObjectId(2),
            engine: Engine::Lsm,
            key: vec![3],
            value: Intended::Absent,
        })),
        Record::Frozen(ObjectId(2)),
        Record::Flushed { table: ObjectId(2), through: &[3] },
        Record::Summarized { zone: LABEL.id, count: 1 },
        Record::FreeScheduled(PageRange { first: page(PageKind::Overflow, 4), count: 9 }),
    ];
    let mut ledger = Ledger::default();
    history.iter().for_each(|record| ledger.apply(record, &LAYOUT).unwrap());
    let (region, _) = delta::Region::of(page(PageKind::Block, 0));
    let updates = [delta::Update::new(2, None), delta::Update::new(700, Some(LINKS[1].into()))];
    let sliced = [
        Record::Checkpoint { redo: Lsn(1), ledger: Cow::Owned(ledger.without_zones()) },
        Record::MapCarried { region, updates: &updates },
        Record::MapFlushed { as_of: Lsn(2), regions: vec![region].into() },
        Record::Accounts(ledger.slice(ZoneId(0), usize::MAX)),
    ];
    let undone = first.map(|Mapping { id, new, .. }| mapping(id, None, new));
    let rest = [
        Record::Checkpoint { redo: Lsn(1), ledger: Cow::Owned(ledger) },
        Record::Mapped { as_of: None, mappings: Cow::Borrowed(&undone) },
        Record::FreeSettled(page(PageKind::Overflow, 4)),
        Record::Released(LABEL.id),
        Record::Frontier(Frontier {
            epoch: Epoch(1),
            next: 4,
            windows: vec![Window { zone: LABEL.id, offsets: 2..9 }],
        }),
        Record::Advanced(5),
        Record::Layered { volume: ObjectId(2), layers: vec![ObjectId(3)].into() },
    ];
    let encode = |records: &[Record]| encoded(|out| records.iter().for_each(|record| record.encode(out)));
    fuzz(
        &[[encode(&history), encode(&sliced), encode(&rest)].concat(), encode(&rest), encode(&sliced)],
        |mut bytes| {
            let checkpoint = Lsn(u64::from(matches!(bytes.first(), Some(9 | 50))));
            let mut analysis = Analysis::new(LAYOUT, &LogHead { checkpoint, ..LogHead::default() });
            let mut put_buffer = crate::btree::PutBuffer::default();
            let mut memtables = Memtables::default();
            for at in 1.. {
                if bytes.is_empty() {
                    break;
                }
                let note = |record| analysis.note(Lsn(at), &record).and(put_buffer.note(Lsn(at), &record));
                if Record::decode(&mut bytes).inspect(|record| memtables.note(Lsn(at), record)).and_then(note).is_err()
                {
                    return false;
                }
            }
            analysis.ledger().is_ok()
        },
    );
}

#[test]
fn map_page() {
    let target = |place: u8| match place % 3 {
        0 => Target::Page(entry(place.into())),
        _ => LINKS[usize::from(place) % LINKS.len()].into(),
    };
    let sample = |step| encoded(|out| map_page::encode((0..=255).step_by(step).map(|at| (at, target(at))), out));
    assert_eq!(map_page::decode(&sample(1), |place, found| assert_eq!(found, target(place))), Ok(()));
    fuzz(&[sample(1), sample(40)], |bytes| {
        map_page::decode(bytes, |_, target| match (target.page(), target.link()) {
            (Some(entry), _) => {
                let location = entry.location;
                assert!(location.within().end <= location.span() as usize * SLOT_BYTES && location.charge() > 0);
            }
            (_, Some(Link::Shared(number))) => _ = Link::shared_ids(number),
            _ => {}
        })
        .is_ok()
    });
}

#[test]
fn delta_page() {
    let targets = [None, Some(Target::Page(entry(3))), Some(LINKS[1].into())];
    let updates: Vec<_> = (0..30).map(|nth| delta::Update::new(nth * 2001, targets[usize::from(nth) % 3])).collect();
    assert!(updates.iter().map(delta::Update::target).eq(targets.into_iter().cycle().take(30)));
    fuzz(&[delta::encode(&updates).to_vec()], |bytes| {
        delta::decode(bytes, 0..=u16::MAX).map(|found| found.iter().for_each(|update| _ = update.target())).is_ok()
    });
}

#[test]
fn summary() {
    let contents = [(page(PageKind::Block, 9), 4), (PageId::MAP_ROOT, 5), (PageId::summary(ZoneId(3), 1), 6)];
    let spot = |time| summary::Spot::of(entry(time).location, 7);
    let contents = contents.map(|(id, time)| summary::Content { id, time: time << 8, spot: spot(time.into()) });
    fuzz(&[encoded(|out| summary::encode(&contents, out))], |bytes| {
        let follow = |summary::Content { id, .. }: &summary::Content| {
            drop((id.to_string(), id.span(), std::iter::successors(Some(*id), |id| Some(id.parent()?.0)).count()))
        };
        summary::decode(bytes).map(|contents| contents.iter().for_each(follow)).is_ok()
    });
}

#[test]
fn catalog() {
    let shapes = [
        Shape::Tree { shard_prefix: 4, engine: Engine::BTree },
        Shape::Tree { shard_prefix: 0, engine: Engine::Lsm },
        Shape::Volume { blocks: 1 << 20, sector_bytes: 512, stripe_blocks: 64 },
        Shape::Snapshot { volume: ObjectId(2), blocks: 9, taken: 7 },
    ];
    fuzz(&shapes.map(|shape| CatalogEntry { id: ObjectId(1), born: 5, uuid: [3; 16], shape }.encode()), |bytes| {
        CatalogEntry::decode(bytes).is_ok()
    });
}

/// A full leaf, a nearly empty one and an inner node.
fn nodes() -> [Vec<u8>; 3] {
    let long = Overflow { first: 5, len: 9000 }.encode();
    let node = |level, cells: u8, value: Value| {
        encoded(|out| {
            node::encode_header(
                node::Header { level, first_child: level.into(), ..Default::default() },
                b"pre",
                cells.into(),
                out,
            );
            (0..cells).for_each(|key| node::encode_cell([&[key], b"x"], value, out));
        })
    };
    let plain = |bytes| Value { bytes, overflows: false };
    [
        node(0, 37, plain(&[9; 100])),
        node(0, 2, Value { bytes: &long, overflows: true }),
        node(1, 9, plain(&[2, 0, 0, 0, 0, 0, 0, 0])),
    ]
}

/// Does all with a node that the tree does.
fn exercise(node: &Node) {
    for index in 0..node.len() {
        node.overflow(index);
        (!node.is_leaf()).then(|| node.child(index + 1));
    }
    for key in [&b""[..], b"pre\x01x", b"\xff"] {
        assert!(node.search(key).unwrap_or_else(|index| index) <= node.len());
        node.has_room_for(key, Value { bytes: &[0; 300], overflows: false });
    }
    let image = encoded(|out| _ = node.encode(page(PageKind::Node, 1), out));
    assert_eq!(Node::decode(image).map(|again| again.size()), Ok(node.size()));
}

#[test]
fn node() {
    fuzz(&nodes(), |bytes| Node::decode(bytes.to_vec()).map(|node| exercise(&node)).is_ok());
}

#[test]
fn change() {
    let images = nodes();
    let put = Change::Put(b"pre\x05x", Value { bytes: &[3, 0, 0, 0, 0, 0, 0, 0], overflows: false });
    let changes = [put, Change::Remove(b"pre\x01x"), Change::Truncate(b"pre\x01"), Change::Image(&images[1])];
    fuzz(&changes.map(|change| encoded(|out| change.encode(out))), |bytes| {
        let apply = |image: &Vec<u8>| {
            let mut node = Node::decode(image.clone()).unwrap();
            let applied = Change::decode(bytes).and_then(|change| node.apply(change)).is_ok();
            exercise(&node);
            applied
        };
        images.iter().map(apply).fold(false, |any, applied| any | applied)
    });
}

fn block(first: u8) -> lsm::Block {
    let values =
        [lsm::Value::Deleted, lsm::Value::Short(&[7; 150]), lsm::Value::Long(Overflow { first: 5, len: 9000 })];
    let mut block = lsm::Block::default();
    (first..first + 30).zip(values.iter().cycle()).for_each(|(key, value)| block.push(&[1, 2, key, 3], *value));
    block
}

#[test]
fn lsm_block() {
    let encode = |block: &lsm::Block| encoded(|out| (0..block.len()).for_each(|item| block.encode_item(item, out)));
    assert_eq!(lsm::Block::decode(&encode(&block(0))), Ok(block(0)));
    fuzz(&[encode(&block(0))], |bytes| {
        let exercise = |block: lsm::Block| {
            assert_eq!(block.place(block.key(block.len() - 1)), block.len() - 1);
            assert_eq!(lsm::Fence::of(0, &block, block.len(), 0).counts.items, block.len() as u64);
        };
        lsm::Block::decode(bytes).map(exercise).is_ok()
    });
}

#[test]
fn lsm_index() {
    let (mut index, mut sample) = (lsm::Index::default(), Vec::new());
    (0..5).for_each(|nth| {
        index.push(lsm::Fence::of(70_000 >> (nth % 2), &block(40 * nth), 30, 200), &mut sample).unwrap()
    });
    assert_eq!(lsm::Index::decode(&sample), Ok(index));
    fuzz(&[sample], |bytes| {
        let exercise = |index: lsm::Index| {
            lsm::filter::Hash::of(b"key").matches(index.fences()[index.place(index.last())].filter());
            page(PageKind::Items, index.fences()[0].block);
        };
        lsm::Index::decode(bytes).map(exercise).is_ok()
    });
}

#[test]
fn lsm_manifest() {
    let (first, last, counts) = (b"key 1".to_vec(), b"key 99".to_vec(), block(0).counts(0..30));
    let (start, end) = (first.clone(), last.clone());
    let listed = [
        lsm::Listed::Run(
            lsm::Run { tier: 900, first, last, counts, blocks: 7, first_index: 4, prefix: 4, hints: vec![1, 2] }.into(),
        ),
        lsm::Listed::Scar(lsm::Scar { tier: 1, page: page(PageKind::Items, 3), start, end, filter: vec![9; 5] }.into()),
    ];
    let sample = encoded(|out| listed.iter().for_each(|listed| listed.encode(out)));
    assert_eq!(lsm::Listed::decode_page(&sample).as_deref(), Ok(&listed[..]));
    fuzz(&[sample], |bytes| {
        let exercise = |listed: &lsm::Listed| match listed {
            lsm::Listed::Run(run) => _ = (run.hint(&run.last), page(PageKind::Index, run.indexes().end - 1)),
            lsm::Listed::Scar(scar) => _ = scar.covers(&scar.start),
        };
        lsm::Listed::decode_page(bytes).map(|page| page.iter().for_each(exercise)).is_ok()
    });
}

#[test]
fn compressed_page() {
    for compression in [Compression::Lz4, Compression::Zstd] {
        let (codec, id) = (Codec::new(1, ShardId(0), compression, true), page(PageKind::Block, 0));
        let seal =
            |share| codec.seal(id, 0, &data::compressible(&mut Rng::with_seed(1), SLOT_BYTES, share), Copies::One);
        let expand = |stored: &[u8], compression| codec.expand(id, compression, stored, &mut [0; SLOT_BYTES]).is_ok();
        fuzz(&[0.01, 0.4].map(|share| seal(share).bytes.into_vec()), |bytes| {
            expand(bytes, Compression::None) & expand(bytes, compression)
        });
    }
}
