//! Finds what is mapped: within a range, or in the whole map.

use std::cmp::Reverse;

use super::page::Places;
use super::{MapPage, Pins};
use crate::base::error::{Error, Result};
use crate::cache::Frame;
use crate::format::PageId;
use crate::reactor::{with_flag, yield_now};
use crate::store::Store;

/// The pages that one map page has, or that page and why it cannot be read.
pub type Visited = Result<Vec<PageId>, (PageId, Error)>;

impl Store {
    /// The places of a map page beneath which anything may be mapped.
    fn occupied(&self, frame: &Frame<MapPage>) -> Places {
        frame.page().present().with(self.map.updates.borrow().beneath(frame.id))
    }

    /// Some mapped pages from `from` up to `end`, with their map page pinned: the first ones, or none if there are
    /// none. It costs what is mapped, however wide the range.
    pub async fn next_mapped(&self, mut from: PageId, end: PageId) -> Result<(Vec<PageId>, Pins)> {
        self.pass_mapped(&mut from, end).await
    }

    /// Like [`Self::next_mapped`], and moves `from` past those pages, or past all beneath a map page that fails.
    pub async fn pass_mapped(&self, from: &mut PageId, end: PageId) -> Result<(Vec<PageId>, Pins)> {
        let after = |page: PageId| PageId(page.span().1.0.saturating_add(1));
        while *from < end {
            let mut frame = self.map_page(PageId::MAP_ROOT).await.inspect_err(|_| *from = end)?;
            loop {
                let page = frame.id;
                let overlaps = |child: &PageId| child.span().1 >= *from && child.span().0 < end;
                let children = self.occupied(&frame).iter().map(|place| page.child(place)).filter(overlaps);
                let children: Vec<_> = children.take(if page.level() > 1 { 1 } else { 256 }).collect();
                match children.first() {
                    Some(&child) if page.level() > 1 => {
                        frame = self.map_page(child).await.inspect_err(|_| *from = after(child))?;
                    }
                    Some(_) => {
                        *from = after(page);
                        return Ok((children, Pins::of_page(frame)));
                    }
                    None => break *from = after(page),
                }
            }
            yield_now().await;
        }
        Ok(Default::default())
    }

    /// Shows `visit` every mapped page, those of the map too, in groups. Their map page is pinned meanwhile. Where
    /// one cannot be read, `visit` gets its id and the error instead of what lies beneath.
    pub async fn walk(&self, visit: impl AsyncFnMut(Visited) -> Result<()>) -> Result<()> {
        self.walk_from(PageId::MAP_ROOT, || false, visit).await.map(drop)
    }

    /// A part of [`Self::walk`], which begins at the map page `from`: at first the root. The part ends once it
    /// `has_enough`, and returns where the next begins, unless the walk is complete.
    pub async fn walk_from(
        &self,
        from: PageId,
        has_enough: impl Fn() -> bool,
        mut visit: impl AsyncFnMut(Visited) -> Result<()>,
    ) -> Result<Option<PageId>> {
        if from == PageId::MAP_ROOT {
            let root = self.ledger().map_root;
            visit(Ok(root.map(|_| PageId::MAP_ROOT).into_iter().collect())).await?;
        }
        let order = |page: PageId| (page.span().0, Reverse(page.level()));
        let mut ahead = vec![PageId::MAP_ROOT];
        while let Some(id) = ahead.pop() {
            if order(id) > order(from) && has_enough() {
                return Ok(Some(id));
            }
            match with_flag(&self.map.is_walking, true, self.map_page(id)).await {
                Ok(frame) => {
                    let beneath = self.occupied(&frame).iter().rev().map(|place| id.child(place));
                    ahead.extend(beneath.filter(|child| id.level() > 1 && child.span().1 >= from.span().0));
                    if order(id) >= order(from) {
                        let mapped = frame.page().present().iter().map(|place| id.child(place)).collect();
                        visit(Ok(mapped)).await?;
                    }
                }
                Err(error) if error.is_media_error() => visit(Err((id, error))).await?,
                Err(error) => return Err(error),
            }
            yield_now().await;
        }
        Ok(None)
    }
}
