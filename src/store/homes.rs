//! The one place where a benchmark's baseline takes the page store's part. No config leads here.
//!
//! Nodes then live in [`Homes`], and are never mapped, so such a pool cannot be recovered. Tree, cache, log and
//! checkpoints stay the same, which is what makes the comparison fair.

use std::rc::Rc;

use futures_util::future::LocalBoxFuture;

use super::{Page, Store};
use crate::base::error::Result;
use crate::cache::{Cache, Taken};
use crate::format::{PageId, PageKind};

/// Another place for one shard's nodes.
pub trait Homes {
    /// The bytes that were last written for a page, if there are any.
    fn read(&self, id: PageId) -> LocalBoxFuture<'_, Result<Option<Vec<u8>>>>;

    /// Returns once the pages are durable.
    fn write(&self, pages: Vec<(PageId, Vec<u8>)>) -> LocalBoxFuture<'_, Result<()>>;
}

impl Store {
    /// Only before the first node has been written.
    pub fn keep_nodes_in(&self, homes: Rc<dyn Homes>) {
        assert!(self.homes.set(homes).is_ok(), "nodes have one home");
    }

    pub(super) fn homes_of(&self, id: PageId) -> Option<&Rc<dyn Homes>> {
        self.homes.get().filter(|_| id.kind() == PageKind::Node)
    }

    pub(super) async fn write_home<T: Page>(
        &self,
        homes: &dyn Homes,
        cache: &Cache<T>,
        frames: Vec<Taken<T>>,
    ) -> Result<()> {
        let as_of = self.log.head();
        let encode = |Taken(frame): &Taken<T>| {
            let mut bytes = Vec::new();
            frame.page().encode(frame.id, &mut bytes);
            (frame.id, bytes)
        };
        homes.write(frames.iter().map(encode).collect()).await?;
        for Taken(frame) in &frames {
            cache.written(frame.id, as_of);
        }
        drop(frames);
        cache.drop_written();
        Ok(())
    }
}
