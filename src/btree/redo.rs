//! Brings back the changes that had not been written when the shard stopped. It writes nothing, and dirties only
//! the nodes that were dirty then.

use futures_util::future::join_all;
use rustc_hash::FxHashMap;

use super::{Node, NodeRef, Trees};
use crate::error::Result;
use crate::format::node::Change;
use crate::format::{Lsn, PageId, Record};

impl Trees {
    /// Redoes the changes among `records` that `unwritten` asks for: those to each node from its position on.
    pub async fn redo(&self, records: &[(Lsn, Record<'_>)], unwritten: &FxHashMap<PageId, Lsn>) -> Result<()> {
        let mut changes = Vec::new();
        for (at, record) in records {
            if let Record::Changed { id, change } = *record
                && unwritten.get(&id).is_some_and(|since| since <= at)
            {
                changes.push((id, *at, Change::decode(change).map_err(|why| self.store.damaged(id, why))?));
            }
        }
        changes.sort_by_key(|(id, ..)| *id);

        let redo_node = async |changes: &[(PageId, Lsn, Change<'_>)]| {
            let (id, _, first) = changes[0];
            let frame = self.base(id, first).await?;
            for &(_, at, change) in changes {
                self.cache.change(&frame, at, |node| node.apply(change)).map_err(|why| self.store.damaged(id, why))?;
            }
            Ok(())
        };
        let nodes: Vec<_> = changes.chunk_by(|a, b| a.0 == b.0).collect();
        for nodes in nodes.chunks(64) {
            join_all(nodes.iter().map(|changes| redo_node(changes))).await.into_iter().collect::<Result<()>>()?;
        }
        Ok(())
    }

    /// The version of a node to which its first change applies.
    async fn base(&self, id: PageId, first: Change<'_>) -> Result<NodeRef> {
        if let Change::Image(_) = first {
            return Ok(self.cache.peek(id).unwrap_or_else(|| self.cache.insert(id, Node::empty())));
        }
        match self.load(id).await {
            Err(error) if error.is_media_error() => {}
            result => return result,
        }
        // Giving up loses the node for good, so it is read once more, while the drive is seen to work.
        self.store.zones.drive.expect_readable().await?;
        match self.load(id).await {
            Err(error) if error.is_media_error() => {
                self.store.zones.drive.expect_readable().await?;
                tracing::warn!("{error}; its keys are lost");
                Ok(self.cache.insert(id, Node::lost()))
            }
            result => result,
        }
    }
}
