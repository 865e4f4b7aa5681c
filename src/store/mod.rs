//! One shard's log-structured page store: from a page's id to its bytes.
//!
//! A page is [sealed](Store::seal) (compressed and checksummed), [placed](Store::place) (packed into slots and appended
//! to a zone) and then [published](Store::publish). Until then the old version stands. The `cleaner` wins back the room
//! of old versions.
//!
//! # Invariants
//!
//! 1. Nothing live is overwritten. A zone is reset only when nothing pins it, and the store keeps its pin until the
//!    ledger counts no page there and the log has the release on record, covered by parity.
//! 2. Map, ledger and log change together. Publishing does not wait between them, and the ledger changes only by the
//!    records that recovery would apply.
//! 3. One command reads a page. It lies within one slot, or if it is a volume's packed block, within two neighbours.
//! 4. No stored byte is handed on before its checksum, which covers the page's identity, has passed.
//! 5. An entry is read or changed only while it is pinned, or within one step that has found it in memory.
//! 6. A range that is scheduled to be freed stays mapped while a [`FreeGuard`] exists for it.
//! 7. No `RefCell` is borrowed across an `await`, which clippy checks. Map and ledger may change at any `await`, so a
//!    step that rests on an entry or a count from before one looks at it again. Only pins and guards last.
//!
//! Assertions are for our own bugs. Damaged media give errors.

mod append;
mod cleaner;
mod codec;
mod dead;
mod edit;
mod loads;
mod long;
mod map;
mod mover;
mod noise;
mod pack;
mod pager;
mod placing;
mod read;
mod reaper;
mod recovery;
mod set_aside;
mod summaries;
mod trailers;
mod victims;
mod write;

use std::cell::{Cell, Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub use append::Placed;
pub use codec::{Codec, Sealed};
pub use edit::Edit;
use map::{Map, MapPage, MapReplay};
pub use map::{MapCosts, MapTuning, Pins, whole_map_bytes};
pub use pager::Pager;
pub use reaper::FreeGuard;
pub use recovery::Analysis;
use rustc_hash::FxHashMap;
pub use victims::{Candidate, Victims, credit_progress};
pub use write::{BATCH_PAGES, Copies, Page, SIZE_CLASSES};

use crate::base::options::{Cleaning, Compression, Placement};
use crate::base::split_map::SplitMap;
use crate::device::Drive;
use crate::format::{Layout, Ledger, Location, Lsn, ObjectId, PageId, PageKind, Record, ShardId, ZoneAccount, ZoneId};
use crate::log::Log;
use crate::policy::Placer;
use crate::reactor::{Reactor, Signal};
use crate::zones::{Space, Zone, Zones};

/// What a store is made of.
pub struct Setting {
    pub reactor: Rc<Reactor>,
    pub zones: Rc<Zones>,
    pub log: Rc<Log>,
    pub shard: ShardId,
    pub secret: u64,
    pub compression: Compression,
    pub placement: Placement,
    pub cleaning: Cleaning,
    /// The map's memory at first.
    pub map_bytes: usize,
    pub map_tuning: MapTuning,
}

/// A zone that the ledger has an account for, with the store's pin on it.
struct Adopted {
    zone: Rc<Zone>,
    /// The position of the record that adopted the zone, which tells one adoption from the next.
    since: Lsn,
    dead: dead::Marks,
}

impl Adopted {
    fn new(zone: Rc<Zone>, since: Lsn) -> Self {
        Self { zone, since, dead: dead::Marks::default() }
    }
}

pub struct Store {
    pub log: Rc<Log>,
    pub zones: Rc<Zones>,
    pub map: Map,
    reactor: Rc<Reactor>,
    codec: Codec,
    ledger: RefCell<Ledger>,
    adopted: RefCell<SplitMap<ZoneId, Adopted>>,
    set_aside: RefCell<BTreeMap<ZoneId, set_aside::SetAside>>,
    pub cleaning: Cleaning,
    pub placer: RefCell<Placer>,
    victims: RefCell<Victims>,
    observer: RefCell<Option<placing::Observer>>,
    next_stamp: Cell<u32>,
    /// The end of the last records that have changed a volume's blocks and written none.
    pub remapped: Cell<Lsn>,
    /// By a range's first page, how many [`FreeGuard`]s the range has.
    guards: RefCell<FxHashMap<PageId, u32>>,
    /// Pages published since summaries were last written.
    unsummarized: Cell<usize>,
    /// The zones whose lists in the ledger may be long enough for a summary page.
    long_lists: RefCell<BTreeSet<ZoneId>>,
    /// How many of the users' pages have been read from the drive.
    pub page_reads: Cell<u64>,
    /// Users' pages written, by their size after compression.
    sizes: [Cell<u64>; SIZE_CLASSES],
    /// The bytes written for each object's pages, by users and by cleaning, with their share of their slots' padding.
    pub written_for: RefCell<FxHashMap<ObjectId, u64>>,
    /// Notified when scheduled frees have been carried out or cancelled.
    pub reaped: Signal,
    wake_cleaner: Signal,
    /// Notified when there may be scheduled frees that nobody guards.
    pub wake_reaper: Signal,
    wake_summarizer: Signal,
    wake_searcher: Signal,
}

impl Store {
    /// `zones` pin the zones that the ledger has accounts for.
    fn new(setting: Setting, ledger: Ledger, map: MapReplay, zones: impl Iterator<Item = Rc<Zone>>) -> Self {
        let space = setting.zones.space();
        let (mut victims, mut adopted) = (Victims::new(setting.cleaning.policy()), SplitMap::default());
        for zone in zones {
            victims.adopt(zone.clone(), space);
            adopted.insert(zone.label.id, Adopted::new(zone, Lsn(0)));
        }
        let packs = setting.zones.drive.max_write().min(space.layout.zone_slots) as usize >= Location::RUN_SLOTS;
        let store = Self {
            cleaning: setting.cleaning,
            placer: RefCell::new(Placer::new(setting.placement, space.placing(), &ledger.weights)),
            victims: RefCell::new(victims),
            observer: RefCell::default(),
            log: setting.log,
            zones: setting.zones,
            map: Map::new(map, setting.map_tuning),
            reactor: setting.reactor,
            codec: Codec::new(setting.secret, setting.shard, setting.compression, packs),
            adopted: RefCell::new(adopted),
            set_aside: RefCell::default(),
            next_stamp: Cell::new(ledger.next_stamp),
            remapped: Cell::default(),
            guards: RefCell::default(),
            unsummarized: Cell::new(ledger.zones.values().map(|account| account.unsummarized.len()).sum()),
            long_lists: RefCell::default(),
            page_reads: Cell::new(0),
            ledger: RefCell::new(ledger),
            sizes: Default::default(),
            written_for: Default::default(),
            reaped: Signal::default(),
            wake_cleaner: Signal::default(),
            wake_reaper: Signal::default(),
            wake_summarizer: Signal::default(),
            wake_searcher: Signal::default(),
        };
        store.map.set_capacity(setting.map_bytes, whole_map_bytes(&store.ledger()));
        store.ledger().zones.keys().for_each(|&zone| store.show_live(zone));
        store
    }

    pub fn ledger(&self) -> Ref<'_, Ledger> {
        self.ledger.borrow()
    }

    /// What the shards of this shard's data device share.
    pub fn space(&self) -> &Space {
        self.zones.space()
    }

    /// The shard's queue to its data device.
    pub fn drive(&self) -> &Drive {
        &self.zones.drive
    }

    pub fn layout(&self) -> &Layout {
        &self.space().layout
    }

    /// Logs a record and enters it in the ledger. Returns the record's position.
    pub fn record(&self, record: &Record) -> Lsn {
        if let Err(why) = self.ledger.borrow_mut().apply(record, self.layout()) {
            panic!("the ledger refuses a record of our own: {why}");
        }
        self.log.append(record)
    }

    /// The first index of this kind and object that has never been used. Logging a page's change or free uses its
    /// index.
    pub fn next_index(&self, kind: PageKind, object: ObjectId) -> u64 {
        self.ledger().next_index.get(&PageId::new(kind, object, 0)).copied().unwrap_or(0)
    }

    /// Tells the choice of victims how much of a zone is live, and the summaries whether its list is long.
    fn show_live(&self, zone: ZoneId) {
        let ledger = self.ledger();
        let ZoneAccount { live, unsummarized, .. } = &ledger.zones[&zone];
        if unsummarized.len() >= self.shortest_piece() {
            self.long_lists.borrow_mut().insert(zone);
        }
        self.victims.borrow_mut().set_live(zone, live.slots(), live.pages as u32, self.space());
    }

    fn live_slots(&self, zone: ZoneId) -> u32 {
        self.ledger().zones.get(&zone).map_or(0, |account| account.live.slots())
    }
}
