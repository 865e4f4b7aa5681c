//! Redo in recovery: brings back the changes that had not been written when the shard stopped. Redo writes nothing, and
//! dirties only the nodes that were dirty then.

use futures_util::future::join_all;
use rustc_hash::FxHashMap;

use super::{Absorbed, Node, NodeRef, Trees};
use crate::base::bytes::Malformed;
use crate::base::error::Result;
use crate::format::node::Change;
use crate::format::{Lsn, PageId, Record};

#[derive(Clone, Copy)]
enum Step<'a> {
    Change(Change<'a>),
    /// The leaf absorbs these buffered puts whole.
    Absorb(&'a [u8]),
}

impl Step<'_> {
    fn apply(self, node: &mut Node) -> Result<(), Malformed> {
        match self {
            Self::Change(change) => return node.apply(change),
            Self::Absorb(_) if node.is_lost() => {}
            Self::Absorb(rows) => *node = node.with_rows(rows).ok_or(Malformed("its buffered puts do not fit"))?,
        }
        Ok(())
    }
}

impl Trees {
    /// Redoes the changes among `records` that no written page has. `unwritten` gives, for each node, the log position
    /// from which its changes are missing.
    pub async fn redo(
        &self,
        records: &[(Lsn, Record<'_>)],
        unwritten: &FxHashMap<PageId, Lsn>,
        absorbed: &Absorbed,
    ) -> Result<()> {
        let mut changes = Vec::new();
        for (at, record) in records {
            let is_unwritten = |id| unwritten.get(&id).is_some_and(|since| since <= at);
            match *record {
                Record::Changed { id, change } if is_unwritten(id) => {
                    let change = Change::decode(change).map_err(|why| self.store.damaged(id, why))?;
                    changes.push((id, *at, Step::Change(change)));
                }
                Record::Absorbed(id) if is_unwritten(id) => {
                    #[cfg(test)]
                    crate::base::marks::Mark::AbsorbedAgain.hit();
                    let twice = || self.store.damaged(id, "it has absorbed buffered puts twice with no write between");
                    let intake = absorbed.get(id, *at).ok_or_else(twice)?;
                    changes.push((id, intake.since, Step::Absorb(&intake.rows)));
                }
                _ => {}
            }
        }
        changes.sort_by_key(|(id, ..)| *id);

        let redo_node = async |changes: &[(PageId, Lsn, Step<'_>)]| {
            let (id, _, first) = changes[0];
            let frame = self.base(id, first).await?;
            for &(_, at, step) in changes {
                self.cache.change(&frame, at, |node| step.apply(node)).map_err(|why| self.store.damaged(id, why))?;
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
    async fn base(&self, id: PageId, first: Step<'_>) -> Result<NodeRef> {
        if let Step::Change(Change::Image(_)) = first {
            return Ok(self.cache.peek(id).unwrap_or_else(|| self.cache.insert(id, Node::empty())));
        }
        match self.load(id).await {
            Err(error) if error.is_media_error() => {}
            result => return result,
        }
        // Giving up loses the node for good, so it is read once more, while the drive is seen to work.
        self.store.drive().expect_readable().await?;
        match self.load(id).await {
            Err(error) if error.is_media_error() => {
                self.store.drive().expect_readable().await?;
                tracing::warn!("{error}; its keys are lost");
                Ok(self.cache.insert(id, Node::lost()))
            }
            result => result,
        }
    }
}
