//! Reads the pages of runs. These pages never change, and their ids are not used twice, so a cached one is never stale.

use std::rc::Rc;

use super::{Lsm, Table};
use crate::base::bytes::Decoded;
use crate::base::error::Result;
use crate::cache::Weigh;
use crate::format::lsm::{Block, Index, Run};
use crate::format::{PageId, PageKind};

#[derive(Clone)]
pub enum Page {
    Block(Rc<Block>),
    Index(Rc<Index>),
}

impl Weigh for Page {
    fn heap_bytes(&self) -> usize {
        match self {
            Self::Block(block) => size_of::<Block>() + block.heap_bytes(),
            Self::Index(index) => size_of::<Index>() + index.heap_bytes(),
        }
    }
}

/// Whom a page is read for. Only a user's read leaves the page in the cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadFor {
    User,
    Merge,
}

impl Lsm {
    pub(super) async fn read_page<T>(&self, id: PageId, decode: impl Fn(&[u8]) -> Decoded<T>) -> Result<T> {
        let bytes = self.store.read(id).await?.ok_or_else(|| self.store.damaged(id, "it is not in the map"))?;
        decode(&bytes).map_err(|why| self.store.damaged(id, why))
    }

    async fn page(&self, id: PageId, read_for: ReadFor) -> Result<Page> {
        if let Some(frame) = if read_for == ReadFor::User { self.cache.get(id) } else { self.cache.peek(id) } {
            return Ok(frame.page().clone());
        }
        let decode = |bytes: &[u8]| match id.kind() {
            PageKind::Index => Index::decode(bytes).map(|index| Page::Index(index.into())),
            _ => Block::decode(bytes).map(|block| Page::Block(block.into())),
        };
        let read = Box::pin(self.read_page(id, decode));
        match read_for {
            ReadFor::User => Ok(self.cache.get_or_load(id, async || read.await).await?.page().clone()),
            ReadFor::Merge => read.await,
        }
    }

    pub(super) async fn block(&self, table: &Table, number: u64, read_for: ReadFor) -> Result<Rc<Block>> {
        let Page::Block(block) = self.page(table.page(PageKind::Items, number), read_for).await? else {
            unreachable!("a page's id tells its kind")
        };
        Ok(block)
    }

    /// A run's `nth` index page.
    pub(super) async fn index(&self, table: &Table, run: &Run, nth: usize, read_for: ReadFor) -> Result<Rc<Index>> {
        let id = table.page(PageKind::Index, run.first_index + nth as u64);
        let Page::Index(index) = self.page(id, read_for).await? else { unreachable!("a page's id tells its kind") };
        Ok(index)
    }

    /// The first index page of a run that does not lie wholly below `key`, which must be within the run's bounds.
    pub(super) async fn index_for(
        &self,
        table: &Table,
        run: &Run,
        key: &[u8],
        read_for: ReadFor,
    ) -> Result<(usize, Rc<Index>)> {
        let (hint, hints) = (run.hint(key), &run.hints[..run.hints.len() - 1]);
        let mut tied = hints.partition_point(|&other| other < hint)..hints.partition_point(|&other| other <= hint);
        while !tied.is_empty() {
            let middle = tied.start.midpoint(tied.end);
            let is_below = self.index(table, run, middle, read_for).await?.last() < key;
            tied = if is_below { middle + 1..tied.end } else { tied.start..middle };
        }
        let index = self.index(table, run, tied.start, read_for).await?;
        match index.last() < key {
            true => Err(self.store.damaged(table.page(PageKind::Index, run.first_index), "it ends before its run")),
            false => Ok((tied.start, index)),
        }
    }
}
