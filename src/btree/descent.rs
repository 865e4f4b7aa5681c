//! Descends from a root to a leaf, and loads the nodes that are missing on the way.

use super::{Node, NodeRef, Trees, node_id};
use crate::base::error::{Error, Result};
use crate::format::{ObjectId, PageId};

/// Which leaf is wanted.
#[derive(Clone, Copy)]
pub enum Seek<'a> {
    /// The leaf whose range has this key.
    At(&'a [u8]),
    /// The last leaf that may have keys below this key, or with `None` the last leaf of all.
    Before(Option<&'a [u8]>),
}

impl Seek<'_> {
    fn child_in(self, node: &Node) -> usize {
        match self {
            Self::At(key) => node.search(key).map_or_else(|index| index, |index| index + 1),
            Self::Before(Some(key)) => node.search(key).unwrap_or_else(|index| index),
            Self::Before(None) => node.len(),
        }
    }
}

/// A leaf that a descent has found, and need not have read.
pub enum Leaf {
    Root(NodeRef),
    Child(PageId),
}

impl Leaf {
    pub fn id(&self) -> PageId {
        match self {
            Self::Root(frame) => frame.id,
            Self::Child(id) => *id,
        }
    }
}

/// Why a descent did not reach its leaf.
pub enum Stop {
    Missing(PageId),
    Failed(Error),
}

/// The nodes that one operation has loaded, which stay pinned until it ends, and the nodes that it failed to load.
#[derive(Default)]
pub struct Loaded {
    frames: Vec<NodeRef>,
    failures: Vec<(PageId, Error)>,
}

impl Loaded {
    pub fn pin(&mut self, frames: impl IntoIterator<Item = NodeRef>) {
        self.frames.extend(frames);
    }

    fn add(&mut self, id: PageId, result: Result<NodeRef>) {
        match result {
            Ok(frame) => self.frames.push(frame),
            Err(error) => self.failures.push((id, error)),
        }
    }

    /// Whether the operation has loaded nothing yet. Only a first try counts as a use of its nodes, so a node is used
    /// once in each operation, and not at all in the one that loaded it.
    pub(super) fn is_first_try(&self) -> bool {
        self.frames.is_empty()
    }
}

impl Trees {
    /// The node `id`, if it is in memory and its level fits a parent of level `above`.
    pub(super) fn resident(&self, id: PageId, above: Option<u8>, loaded: &Loaded) -> Result<NodeRef, Stop> {
        let frame = if loaded.is_first_try() { self.cache.get(id) } else { self.cache.peek(id) };
        // A load may fail because the node has just been merged away, so a failure counts only if the node is still
        // wanted.
        let failure = || loaded.failures.iter().find(|(failed, _)| *failed == id).map(|(_, error)| error.clone());
        let frame = frame.ok_or_else(|| failure().map_or(Stop::Missing(id), Stop::Failed))?;
        if frame.page().is_lost() {
            return Err(Stop::Failed(self.store.damaged(id, "it was damaged when recovery needed it")));
        }
        if above.is_some_and(|above| frame.page().header.level != above - 1) {
            return Err(Stop::Failed(self.store.damaged(id, "its level does not fit its parent's")));
        }
        Ok(frame)
    }

    /// Descends to the last inner node, without waiting. `passed` sees each inner node, with the index of the child
    /// that is taken.
    pub(super) fn approach(
        &self,
        table: ObjectId,
        seek: Seek,
        loaded: &Loaded,
        mut passed: impl FnMut(&NodeRef, usize),
    ) -> Result<Leaf, Stop> {
        let mut frame = self.resident(node_id(table, 0), None, loaded)?;
        if frame.page().is_leaf() {
            return Ok(Leaf::Root(frame));
        }
        loop {
            let index = seek.child_in(&frame.page());
            passed(&frame, index);
            let (child, level) = (node_id(table, frame.page().child(index)), frame.page().header.level);
            if level == 1 {
                return Ok(Leaf::Child(child));
            }
            frame = self.resident(child, Some(level), loaded)?;
        }
    }

    pub(super) fn reach(&self, leaf: Leaf, loaded: &Loaded) -> Result<NodeRef, Stop> {
        match leaf {
            Leaf::Root(frame) => Ok(frame),
            Leaf::Child(id) => self.resident(id, Some(1), loaded),
        }
    }

    /// Like [`Self::approach`], but goes on into the leaf.
    pub(super) fn descend(
        &self,
        table: ObjectId,
        seek: Seek,
        loaded: &Loaded,
        passed: impl FnMut(&NodeRef, usize),
    ) -> Result<NodeRef, Stop> {
        self.reach(self.approach(table, seek, loaded, passed)?, loaded)
    }

    /// The nodes from the root to the leaf for `key`.
    pub(super) fn path(&self, table: ObjectId, key: &[u8], loaded: &Loaded) -> Result<Vec<NodeRef>, Stop> {
        let mut path = Vec::with_capacity(8);
        let leaf = self.descend(table, Seek::At(key), loaded, |frame, _| path.push(frame.clone()))?;
        path.push(leaf);
        Ok(path)
    }

    /// Descends to a leaf, loading the nodes that are missing. `passed` may see a part of the path more than once, and
    /// sees the whole path last.
    pub(super) async fn leaf(
        &self,
        table: ObjectId,
        seek: Seek<'_>,
        mut passed: impl FnMut(&NodeRef, usize),
    ) -> Result<NodeRef> {
        self.when_resident(|loaded| self.descend(table, seek, loaded, &mut passed)).await
    }

    /// Repeats `attempt` until it finds all its nodes in memory.
    pub(super) async fn when_resident<R>(&self, mut attempt: impl FnMut(&Loaded) -> Result<R, Stop>) -> Result<R> {
        let mut loaded = Loaded::default();
        loop {
            match attempt(&loaded) {
                Ok(result) => return Ok(result),
                Err(Stop::Failed(error)) => return Err(error),
                // Boxed, so that the many operations that find their nodes stay small.
                Err(Stop::Missing(id)) => Box::pin(self.load_all(&[id], &mut loaded)).await,
            }
        }
    }

    pub(super) async fn load_all(&self, ids: &[PageId], loaded: &mut Loaded) {
        self.cache.room_freed.until(|| self.cache.has_room()).await;
        if let [id] = *ids {
            return loaded.add(id, self.load(id).await);
        }
        let results = futures_util::future::join_all(ids.iter().map(|&id| self.load(id))).await;
        ids.iter().zip(results).for_each(|(&id, result)| loaded.add(id, result));
    }

    pub(super) async fn load(&self, id: PageId) -> Result<NodeRef> {
        let read = async || match self.pager.read(id).await? {
            Some(page) => {
                let node = Node::read(&page).map_err(|why| self.store.damaged(id, why))?;
                self.inner_reads.set(self.inner_reads.get() + u64::from(!node.is_leaf()));
                Ok(node)
            }
            None if id.index() == 0 => Ok(Node::empty()),
            None => Err(self.store.damaged(id, "its parent points to it, and it is not in the map")),
        };
        self.cache.get_or_load(id, read).await
    }
}
