//! One shard's part of every B-tree table.
//!
//! An operation first brings the nodes that it needs into memory, and then does all its work without waiting. So
//! nodes need no latches, and the log records of one batch stand together. Every change to a node is made by applying
//! the very record that recovery would apply. A table's root is its node 0, and an empty table has no page at all.
//! A put to a leaf that has no other changes is [held] beside it.

mod cells;
mod descent;
mod held;
mod hold;
mod merge;
mod node;
mod redo;
mod scan;
mod stage;
mod update;
mod verify;

use std::cell::RefCell;
use std::rc::Rc;

use descent::Seek;
pub use held::Held;
pub use hold::{Bounds, Holding};
pub use node::Node;
pub use scan::{KeyRange, Rows};
pub use stage::{Ready, Staged, Update};
pub use update::Shrunk;
pub use verify::TreeReport;

use crate::cache::{Cache, Frame};
use crate::error::Result;
use crate::format::node::Change;
use crate::format::{Lsn, ObjectId, PageId, PageKind, PageRange, Record};
use crate::store::Store;

type NodeRef = Rc<Frame<Node>>;

pub struct Trees {
    pub cache: Cache<Node>,
    pub held: RefCell<Held>,
    pub holding: Holding,
    store: Rc<Store>,
    /// Where a change is encoded.
    scratch: RefCell<Vec<u8>>,
}

impl Trees {
    pub fn new(store: Rc<Store>, cache_bytes: usize, held: Held) -> Self {
        let (holding, scratch) = Default::default();
        Self { cache: Cache::new(cache_bytes), held: RefCell::new(held), holding, store, scratch }
    }

    pub async fn get(&self, table: ObjectId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let look = |loaded: &_| {
            let leaf = self.approach(table, Seek::At(key), loaded, |_, _| {})?;
            if let Some(value) = self.held.borrow().get(leaf.id(), key) {
                return Ok(Ok(Some(value.to_vec())));
            }
            let leaf = self.reach(leaf, loaded)?;
            let node = leaf.page();
            let Ok(index) = node.search(key) else { return Ok(Ok(None)) };
            Ok(node.overflow(index).map_or_else(|| Ok(Some(node.cell(index).value.bytes.to_vec())), Err))
        };
        match self.when_resident(look).await? {
            Ok(short) => Ok(short),
            Err(overflow) => Box::pin(self.store.read_long(table, overflow)).await.map(Some),
        }
    }

    /// Forgets a table that is being erased.
    pub fn forget(&self, table: ObjectId) {
        self.cache.remove_where(|id| id.is_of(table));
        self.held.borrow_mut().forget(table);
    }

    /// The memory that nodes and held rows take.
    pub fn weight(&self) -> usize {
        self.cache.weight() + self.held.borrow().weight()
    }

    /// The oldest change that no written node has.
    pub fn dirty_since(&self) -> Option<Lsn> {
        self.cache.dirty_since().into_iter().chain(self.held.borrow().oldest().map(|(since, _)| since)).min()
    }

    /// Logs a change to a node, and makes it.
    fn change(&self, frame: &Frame<Node>, change: Change) {
        let mut encoded = self.scratch.borrow_mut();
        encoded.clear();
        change.encode(&mut encoded);
        let at = self.store.record(&Record::Changed { id: frame.id, change: &encoded });
        if let Err(why) = self.cache.change(frame, at, |node| node.apply(change)) {
            panic!("{} refuses a change of our own: {why}", frame.id);
        }
    }

    /// Makes a new node, and returns its index.
    fn create(&self, table: ObjectId, image: &[u8]) -> u64 {
        let index = self.store.next_index(PageKind::Node, table).max(1);
        self.change(&self.cache.insert(node_id(table, index), Node::empty()), Change::Image(image));
        index
    }

    fn destroy(&self, frame: &Frame<Node>) {
        self.cache.remove(frame);
        self.store.doom(PageRange { first: frame.id, count: 1 });
    }
}

fn node_id(table: ObjectId, index: u64) -> PageId {
    PageId::new(PageKind::Node, table, index)
}
