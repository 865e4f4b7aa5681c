//! One shard's part of every B-tree table.
//!
//! An operation first brings the nodes that it needs into memory, and then does all its work without waiting. So
//! nodes need no latches, and the log records of one batch stand together. Every change to a node is made by applying
//! the very record that recovery would apply. A table's root is its node 0, and an empty table has no page at all.

mod cells;
mod descent;
mod merge;
mod node;
mod overflow;
mod redo;
mod scan;
mod stage;
mod update;
mod verify;

use std::cell::RefCell;
use std::rc::Rc;

use descent::Seek;
pub use node::Node;
pub use scan::{KeyRange, Rows};
pub use stage::{Staged, Update};
pub use update::Shrunk;

use crate::cache::{Cache, Frame};
use crate::error::Result;
use crate::format::node::Change;
use crate::format::{ObjectId, PageId, PageKind, PageRange, Record};
use crate::store::Store;

type NodeRef = Rc<Frame<Node>>;

pub struct Trees {
    pub cache: Cache<Node>,
    store: Rc<Store>,
    /// Where a change is encoded.
    scratch: RefCell<Vec<u8>>,
}

impl Trees {
    pub fn new(store: Rc<Store>, cache_bytes: usize) -> Self {
        Self { cache: Cache::new(cache_bytes), store, scratch: RefCell::default() }
    }

    pub async fn get(&self, table: ObjectId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let leaf = self.leaf(table, Seek::At(key), |_, _| {}).await?;
        let overflow = {
            let node = leaf.page();
            let Ok(index) = node.search(key) else { return Ok(None) };
            match node.overflow(index) {
                Some(overflow) => overflow,
                None => return Ok(Some(node.cell(index).value.bytes.to_vec())),
            }
        };
        self.read_long(table, overflow).await.map(Some)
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
