//! One shard's write-ahead log (WAL). Records are only ever redone.
//!
//! # Invariants
//!
//! 1. Records that are appended with no `await` between them land in one batch, and so survive a crash together or not
//!    at all.
//! 2. Batches become durable in order and without gaps. So positions are ordered: redo <= checkpoint <= protected <=
//!    durable <= head, and none of them ever falls.
//! 3. A batch is written only after what it relies on is durable: the pages that it maps, and the feature bits that its
//!    records need.
//! 4. A batch counts as durable only once the anchor names its zones, as recovery looks nowhere else.
//! 5. The anchor moves the redo position only to a checkpoint that parity covers. The log keeps its pin on a zone until
//!    that anchor is durable.

mod reader;
mod search;
mod tail;
mod writer;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

pub use reader::Replay;
use tail::Tail;

use crate::device::Drive;
use crate::format::{Epoch, Features, LogHead, Lsn, Record, ShardId};
use crate::reactor::{Mailbox, Reactor, Signal};
use crate::zones::{AnchorWriter, PoolFeatures, Zone, Zones};

/// How long a record that nobody waits for stays in memory.
pub const FLUSH_INTERVAL: Duration = Duration::from_millis(500);
/// A batch is started as soon as it has this many bytes.
const BATCH_BYTES: usize = 256 << 10;
/// Users wait while this much is still unwritten.
pub const BUFFER_BYTES: usize = 1 << 20;

/// Where a log writes, and as whom.
pub struct Setting {
    pub reactor: Rc<Reactor>,
    pub zones: Rc<Zones>,
    /// The drive with the shard's pages, which may be the log's own.
    pub data: Rc<Drive>,
    pub anchor: Mailbox<AnchorWriter>,
    /// The shard's place in that anchor.
    pub place: usize,
    pub features: PoolFeatures,
    pub shard: ShardId,
    pub secret: u64,
    pub epoch: Epoch,
    /// How long the log may grow.
    pub slots: u32,
    /// Whether a batch of any size may start beside the one in flight.
    pub is_eager: bool,
}

#[doc(alias = "WAL", alias = "write-ahead log", alias = "journal")]
pub struct Log {
    setting: Setting,
    buffer: RefCell<Vec<u8>>,
    head: Cell<Lsn>,
    /// How many of the data drive's [writes](Drive::writes) must be flushed first, as the buffer maps them.
    relies_on: Cell<u64>,
    /// The feature bits that the records in the buffer need.
    features: Cell<Features>,
    durable: Cell<Lsn>,
    /// The position up to which the log is durable and covered by parity.
    protected: Cell<Lsn>,
    want_durable: Cell<Lsn>,
    want_protected: Cell<Lsn>,
    want_start: Cell<Lsn>,
    /// A redo position and checkpoint that are to go into the anchor.
    want_cut: Cell<Option<(Lsn, Lsn)>>,
    tail: RefCell<Tail>,
    is_full: Cell<bool>,
    wake_writer: Signal,
    /// Notified whenever a batch has been taken from the buffer or written, or the log has been cut.
    pub progress: Signal,
}

impl Log {
    /// Continues a log whose recovery found `head`. `zones` pin the zones that `head` names, each with its log slots
    /// set.
    pub fn new(setting: Setting, head: &LogHead, zones: Vec<Rc<Zone>>) -> Self {
        let tail = Tail::new(head, zones, setting.slots, setting.zones.space().budget.log_zones);
        Self {
            setting,
            buffer: RefCell::default(),
            head: Cell::new(head.flushed),
            relies_on: Cell::new(0),
            features: Cell::default(),
            durable: Cell::new(head.flushed),
            protected: Cell::new(head.flushed),
            want_durable: Cell::default(),
            want_protected: Cell::default(),
            want_start: Cell::default(),
            want_cut: Cell::new(None),
            is_full: Cell::new(tail.is_beyond(1.0)),
            tail: RefCell::new(tail),
            wake_writer: Signal::default(),
            progress: Signal::default(),
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.setting.epoch
    }

    /// The position that the next record will have.
    pub fn head(&self) -> Lsn {
        self.head.get()
    }

    /// The position before which all records are durable.
    pub fn durable(&self) -> Lsn {
        self.durable.get()
    }

    /// The position before which no single damaged slot can cost a record of this epoch. Earlier epochs may lack parity
    /// until the checkpoint that recovery then asks for.
    pub fn protected(&self) -> Lsn {
        self.protected.get()
    }

    /// Where recovery would start.
    pub fn redo(&self) -> Lsn {
        self.tail.borrow().redo
    }

    /// Adds a record to the buffer, and returns its position.
    pub fn append(&self, record: &Record) -> Lsn {
        let mut buffer = self.buffer.borrow_mut();
        let before = buffer.len();
        record.encode(&mut buffer);
        self.features.set(self.features.get() | record.features());
        if matches!(record, Record::Mapped { mappings, .. } if mappings.iter().any(|mapping| mapping.new.is_some())) {
            self.relies_on.set(self.setting.data.writes());
        }
        if buffer.len() >= BATCH_BYTES {
            self.wake_writer.notify();
        }
        self.head.replace(Lsn(self.head().0 + (buffer.len() - before) as u64))
    }

    /// Waits until all that has been appended is durable. Calls that wait together share one write: a group commit.
    pub async fn sync(&self) {
        self.sync_to(self.head()).await;
    }

    /// Waits until the records before `position` are durable.
    pub async fn sync_to(&self, position: Lsn) {
        self.reach(position, &self.want_durable, &self.durable).await;
    }

    /// Like [`Self::sync`], and no single damaged slot can then cost any of it.
    pub async fn protect(&self) {
        self.reach(self.head(), &self.want_protected, &self.protected).await;
    }

    /// Has the log protected up to `position`, without waiting for that.
    pub fn protect_soon(&self, position: Lsn) {
        if position > self.want_protected.get().max(self.protected()) {
            self.want_protected.set(position);
            self.wake_writer.notify();
        }
    }

    async fn reach(&self, position: Lsn, want: &Cell<Lsn>, reached: &Cell<Lsn>) {
        if reached.get() < position {
            want.set(want.get().max(position));
            self.wake_writer.notify();
            self.progress.until(|| reached.get() >= position).await;
        }
    }

    /// Makes recovery start at `redo`, with the checkpoint record at `checkpoint`, and lets go of what lies before.
    pub async fn cut(&self, redo: Lsn, checkpoint: Lsn) {
        self.want_protected.set(self.head());
        assert!(self.redo() <= redo && redo <= checkpoint && checkpoint < self.head(), "a cut is out of order");
        assert!(self.want_cut.replace(Some((redo, checkpoint))).is_none(), "two checkpoints run at once");
        self.wake_writer.notify();
        self.progress.until(|| self.tail.borrow().checkpoint == checkpoint).await;
    }

    /// Whether users may append. The shard's own work always may, as that is what makes room.
    pub fn has_room(&self) -> bool {
        !self.is_full.get() && self.has_buffer_room()
    }

    pub fn has_buffer_room(&self) -> bool {
        self.buffer.borrow().len() < BUFFER_BYTES
    }

    /// Whether the log is longer than `share` of its limit.
    pub fn is_beyond(&self, share: f64) -> bool {
        self.tail.borrow().is_beyond(share)
    }

    /// Where recovery would have to start for the log to be within `share` of its limit.
    pub fn start_for(&self, share: f64) -> Lsn {
        self.tail.borrow().start_for(share)
    }

    /// Asks for a checkpoint that frees the log's zones in the group that is being cleaned. The checkpoint cannot be
    /// written while users must wait for that very group, so then the group does not wait for those zones.
    pub fn vacate_victim(&self) {
        let space = self.setting.zones.space();
        let tail = self.tail.borrow();
        for (zone, until) in tail.zones().filter(|(zone, _)| space.is_victim(&zone.label)) {
            self.ask_for_checkpoint(until);
            if !space.users_may_write() && zone.page_slots() == 0 {
                zone.leave_group();
            }
        }
    }

    /// Asks that recovery start at `start` or later.
    pub fn ask_for_checkpoint(&self, start: Lsn) {
        if start > self.want_start.get() {
            self.want_start.set(start);
            self.progress.notify();
        }
    }

    /// Where recovery has been asked to start, if it would still start earlier.
    pub fn wanted_start(&self) -> Option<Lsn> {
        Some(self.want_start.get()).filter(|&start| start > self.redo())
    }

    /// The most slots that the log may have.
    pub fn size(&self) -> u32 {
        self.setting.slots
    }

    /// The slots that recovery found, and all that have been written since.
    pub fn slots_written(&self) -> u64 {
        self.tail.borrow().written
    }

    /// The slots that recovery would read.
    pub fn slots(&self) -> u64 {
        self.tail.borrow().slots()
    }
}
