//! One shard's engine, and the starting and stopping of all of them.
//!
//! A shard is `!Send` state on one reactor: its store, log, trees and volume blocks. Everyone else reaches it through
//! its mailbox. When the pool stops, for whatever reason, each shard is dropped where it stands.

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
pub use devices::{Member, Members, OpenDevice};
pub use format::{DevicePlan, FormatRequest, default_log_slots, format, holds_pool, plan};
use futures_channel::oneshot;
pub use inspect::{Findings, ShardStatus};
use objects::Objects;
pub use objects::{Access, Claim, Handle, Pause, Use};
pub use start::{NodePager, Options, Shards, nodes_in_store};

use crate::base::error::Result;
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
    /// Work on the catalog that nobody waits for. It ends with the shard.
    pub jobs: Tasks,
    /// Held while the catalog is changed.
    pub catalog_turn: Semaphore,
    pub reactor: Rc<Reactor>,
    pub page_writes: Cell<PageWrites>,
    checkpointing: Checkpointing,
    /// For caches, in bytes.
    memory: usize,
    shares: memory::Shares,
    buffers_puts: bool,
    /// Held while leaves take held rows in, so that their table is not erased meanwhile.
    absorbing: Semaphore,
    admission: Admission,
    commits: Commits,
    /// Where the log has a device of its own.
    log_zones: Option<Rc<Zones>>,
    /// Holds on the recovered zones, of data and log device, until the shard starts.
    recovered: RefCell<[Vec<Rc<Zone>>; 2]>,
    /// On the first shard of each data device.
    anchor: RefCell<Option<AnchorService>>,
    started: Cell<bool>,
    wake_keeper: Signal,
    /// Last, so that it tells whoever waits for the shard's end only once its queues are gone.
    _gone: oneshot::Sender<()>,
}

type AnchorService = (Rc<AnchorWriter>, Rc<Inbox>);

/// The zones that a shard appends to again after a restart, each from an offset on, on its data and its log device.
type Resumed = [Vec<(ZoneId, u32)>; 2];

impl Shard {
    /// Changes the catalog, durably. Unless it `must`, a full pool refuses.
    pub async fn update_catalog(&self, updates: &[Update], must: bool) -> Result<()> {
        let writer = self.enter(updates.len()).await?;
        let promise = self.admit(u64::from(!must)).await?;
        let staged = [self.trees.stage(ObjectId::CATALOG, Engine::BTree, updates).await?];
        let shrunk = self.trees.apply(&staged, self.trees.load_for(&staged).await?);
        self.trees.merge(shrunk).await?;
        drop((promise, writer));
        // Other shards act on it, so it must not be lost to one damaged slot either.
        self.store.log.protect().await;
        Ok(())
    }
}
