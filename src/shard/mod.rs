//! One shard's engine, and the starting and stopping of all shards.
//!
//! # Invariants
//!
//! 1. A shard has one owner. Its store, log, trees and volume blocks are `!Send` state on one reactor, and everyone
//!    else reaches them through the shard's mailbox.
//! 2. Recovery writes nothing. No writer is admitted before the shard has started, and no page is written before the
//!    new epoch's first record is durable.
//! 3. The log has every change that no written page has. A checkpoint cuts the log no later than the oldest such change
//!    to a node, the put buffer, a memtable or the map, and logs unfinished transactions anew.
//! 4. Whatever is admitted can be written. Writers wait or are refused before they change anything.
//! 5. When the pool stops, for whatever reason, each shard is dropped where it stands. So a stop at any `await` must be
//!    as safe as a crash there.

mod admission;
mod background;
mod buffered_puts;
mod checkpoint;
mod commit;
mod deferral;
mod devices;
mod erase;
mod format;
mod gets;
mod inspect;
mod log_size;
mod memory;
mod objects;
mod recover;
mod start;
mod tables;
mod volumes;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use admission::Admission;
use commit::Commits;
pub use commit::{Part, Refusal, Row};
pub use deferral::{Checkpointing, PageWrites};
pub use devices::{Member, Members, OpenDevice, not_of_the_pool};
pub use format::{DevicePlan, FormatRequest, format, holds_pool, plan};
use futures_channel::oneshot;
pub use inspect::{Findings, MOST_NAMED, ShardStatus};
pub use log_size::default_log_slots;
use objects::Objects;
pub use objects::{Access, Claim, Handle, Pause, Use};
pub use start::{MIN_SHARD_MEMORY, NodePager, Options, Shards, nodes_in_store};

use crate::base::error::{Error, Result};
use crate::base::options::Engine;
use crate::btree::{Trees, Update};
use crate::device::Drive;
use crate::format::{ObjectId, ZoneId};
use crate::lsm::Lsm;
use crate::reactor::{Inbox, Reactor, Semaphore, Signal, Tasks};
use crate::store::Store;
use crate::volume::Blocks;
use crate::zones::{AnchorWriter, Zone, Zones};

/// The memory that each shard takes on top of its caches: transfer buffers, the log's and the volumes' batches, and
/// cleaning's survivors.
pub const FIXED_BYTES: u64 = (Drive::BUFFER_BYTES + 4 * crate::log::BUFFER_BYTES + (6 << 20)) as u64;

pub struct Shard {
    pub store: Rc<Store>,
    pub trees: Trees,
    pub lsm: Lsm,
    pub blocks: Rc<Blocks>,
    pub objects: Objects,
    /// Work on the catalog that nobody waits for, and that ends with the shard.
    pub jobs: Tasks,
    /// The lock on changes to the catalog.
    pub catalog_turn: Semaphore,
    /// The number of objects, while they are known to have exactly the ids from 1 on. A run of creations so reads the
    /// catalog only once.
    pub dense_objects: Cell<Option<u16>>,
    pub reactor: Rc<Reactor>,
    pub page_writes: Cell<PageWrites>,
    checkpointing: Checkpointing,
    /// The bytes that the shard's caches may take.
    memory: usize,
    shares: memory::Shares,
    buffers_puts: bool,
    /// The lock under which leaves absorb buffered puts, so that their table is not erased meanwhile.
    absorbing: Semaphore,
    admission: Admission,
    commits: Commits,
    /// The shard's zones on the log device, if the pool has one.
    log_zones: Option<Rc<Zones>>,
    /// Pins on the recovered zones, of data and log device, until the shard starts.
    recovered: RefCell<[Vec<Rc<Zone>>; 2]>,
    /// The writer of a data device's anchor, on that device's first shard.
    anchor: RefCell<Option<AnchorService>>,
    started: Cell<bool>,
    wake_keeper: Signal,
    /// Tells whoever waits for the shard's end. The field is last, so that it is dropped after the shard's queues.
    _gone: oneshot::Sender<()>,
}

type AnchorService = (Rc<AnchorWriter>, Rc<Inbox>);

/// The zones that a shard appends to again after a restart, each from an offset on, on its data and its log device.
type Resumed = [Vec<(ZoneId, u32)>; 2];

impl Shard {
    /// Stops the pool because of `error`.
    fn fail(&self, error: Error) {
        self.store.drive().health.fail(error);
        self.wake_keeper.notify();
    }

    /// Changes the catalog, durably. Unless it `must`, a full pool refuses.
    pub async fn update_catalog(&self, updates: &[Update], must: bool) -> Result<()> {
        let writer = self.enter(updates.len()).await?;
        let promise = self.admit(u64::from(!must)).await?;
        let staged = [self.trees.stage(ObjectId::CATALOG, Engine::BTree, updates).await?];
        let shrunk = self.trees.apply(&staged, self.trees.load_for(&staged).await?);
        self.trees.merge(shrunk).await?;
        drop((promise, writer));
        // Other shards act on the change, so it must not be lost to one damaged slot either.
        self.store.log.protect().await;
        Ok(())
    }
}
