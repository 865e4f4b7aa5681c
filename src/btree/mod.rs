//! One shard's part of every B-tree table.
//!
//! An operation first brings the nodes that it needs into memory, and then does all its work without waiting. So nodes
//! need no latches, and the log records of one batch stand together. Every change to a node is made by applying the
//! very record that recovery would apply. A table's root is its node 0, and an empty table has no page at all. A put to
//! a leaf that has no other changes waits in the [`PutBuffer`], and hot [rows] are cached without their leaves.

mod absorbed;
mod buffering;
mod cells;
mod descent;
mod merge;
mod node;
mod put_buffer;
mod redo;
mod row_index;
mod rows;
mod scan;
mod stage;
mod update;
mod verify;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub use absorbed::Absorbed;
pub use buffering::{Bounds, Buffering};
use descent::{Loaded, Seek};
pub use node::Node;
pub use put_buffer::PutBuffer;
use rows::RowCache;
pub use scan::{KeyRange, Rows, Wanted};
pub use stage::{PinnedPaths, Staged, Update};
pub use update::Shrunk;
pub use verify::TreeReport;

use crate::base::error::Result;
use crate::cache::{Cache, Frame};
use crate::format::node::Change;
use crate::format::{Lsn, ObjectId, PageId, PageKind, PageRange, Record};
use crate::store::{Pager, Store};

type NodeRef = Rc<Frame<Node>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadPurpose {
    Plain,
    /// A transaction often changes what it has read, which needs the leaf. So its rows are not cached at the cost of
    /// leaves.
    Transaction,
}

pub struct Trees {
    pub cache: Cache<Node>,
    /// Where the nodes are stored. Long values and log records always go to `store`.
    pub pager: Rc<dyn Pager<Node>>,
    pub put_buffer: RefCell<PutBuffer>,
    pub buffering: Buffering,
    pub rows: RefCell<RowCache>,
    inner_reads: Cell<u64>,
    store: Rc<Store>,
    /// The buffer in which a change is encoded for the log.
    scratch: RefCell<Vec<u8>>,
}

impl Trees {
    pub fn new(store: Rc<Store>, pager: Rc<dyn Pager<Node>>, cache_bytes: usize, put_buffer: PutBuffer) -> Self {
        let (buffering, inner_reads, scratch) = Default::default();
        let (put_buffer, rows) = (RefCell::new(put_buffer), RefCell::new(RowCache::new(cache_bytes)));
        Self { cache: Cache::new(cache_bytes), pager, put_buffer, buffering, rows, inner_reads, store, scratch }
    }

    pub async fn get(&self, table: ObjectId, key: &[u8], purpose: ReadPurpose) -> Result<Option<Vec<u8>>> {
        if let Some(value) = self.rows.borrow_mut().get(table, key) {
            return Ok(Some(value.to_vec()));
        }
        let look = |loaded: &Loaded| {
            let leaf = self.approach(table, Seek::At(key), loaded, |_, _| {})?;
            if let Some(value) = self.put_buffer.borrow().get(leaf.id(), key) {
                return Ok(Ok(Some(value.to_vec())));
            }
            let leaf = self.reach(leaf, loaded)?;
            if !loaded.is_first_try() {
                self.put_buffer.borrow_mut().note_read(leaf.id);
            }
            let node = leaf.page();
            let Ok(index) = node.search(key) else { return Ok(Ok(None)) };
            let cell = node.cell(index);
            if let Some(overflow) = cell.overflow() {
                return Ok(Err(overflow));
            }
            if purpose == ReadPurpose::Plain {
                self.rows.borrow_mut().offer(table, key, cell.value.bytes, !loaded.is_first_try());
            }
            Ok(Ok(Some(cell.value.bytes.to_vec())))
        };
        match self.when_resident(look).await? {
            Ok(short) => Ok(short),
            Err(overflow) => Box::pin(self.store.read_long(table, overflow)).await.map(Some),
        }
    }

    /// Forgets a table that is being erased.
    pub fn forget(&self, table: ObjectId) {
        self.cache.remove_where(|id| id.is_of(table));
        self.put_buffer.borrow_mut().forget(table);
        self.rows.borrow_mut().clear();
    }

    /// The memory that nodes, buffered puts and cached rows take.
    pub fn weight(&self) -> usize {
        self.cache.weight() + self.put_buffer.borrow().weight() + self.rows.borrow().weight()
    }

    /// The reads that twice the memory for nodes would have saved: reads of nodes that had just been evicted, and of
    /// inner nodes.
    pub fn returns(&self) -> u64 {
        self.cache.returns() + self.inner_reads.get()
    }

    /// The log position of the oldest change or buffered put that no written node has.
    pub fn dirty_since(&self) -> Option<Lsn> {
        self.cache.dirty_since().into_iter().chain(self.put_buffer.borrow().oldest().map(|(since, _)| since)).min()
    }

    /// Logs a change to a node, and applies it.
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
        self.store.schedule_free(PageRange { first: frame.id, count: 1 });
    }
}

fn node_id(table: ObjectId, index: u64) -> PageId {
    PageId::new(PageKind::Node, table, index)
}
