//! One input of a compaction: a tier's items, in the order in which the merge meets them. A block is read only when its
//! items are needed.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::join_all;

use super::commit::Change;
use super::pages::ReadFor;
use super::unchanged::State;
use super::{Lsm, Table};
use crate::base::error::Error;
use crate::btree::KeyRange;
use crate::format::PageKind;
use crate::format::lsm::{Block, Counts, Fence, Index, Listed, Run, Scar};

/// Why a step does not go on.
pub enum Stop {
    /// A block cannot be read, and leaves this scar. An index page is never given up in this way: its scar would have
    /// to hide every older row within the bounds of its run.
    Lost(Scar, Error),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub struct Input<'a> {
    lsm: &'a Lsm,
    table: &'a Table,
    /// Whether the input goes on with its tier's next run when a run ends.
    whole_tier: bool,
    /// Where the input stands, or `None` at its end.
    pub at: Option<Position>,
    finished: Vec<Rc<Run>>,
    /// The blocks that the input has passed, and that have not been remapped.
    pub spent: Vec<u64>,
    /// The blocks that have been read ahead, by their number.
    ahead: BTreeMap<u64, Rc<Block>>,
}

pub struct Position {
    pub run: Rc<Run>,
    /// Which of the run's index pages `index` is.
    nth: usize,
    index: Rc<Index>,
    place: usize,
    pub block: Option<Rc<Block>>,
    pub item: usize,
    pub state: State,
    passed: Counts,
    passed_blocks: u64,
}

impl Position {
    pub fn fence(&self) -> &Fence {
        &self.index.fences()[self.place]
    }

    pub fn number(&self) -> u64 {
        self.fence().block
    }

    /// The input's next key.
    pub fn key(&self) -> &[u8] {
        self.block.as_ref().map_or_else(|| self.fence().first().max(&self.run.first), |block| block.key(self.item))
    }

    /// Whether no earlier step has taken items of the block.
    fn is_whole(&self) -> bool {
        *self.run.first <= *self.fence().first()
    }

    /// Whether this step has taken anything from the run.
    pub fn has_begun(&self) -> bool {
        self.passed.items > 0 || self.passed_blocks > 0
    }

    /// The fences of the current block and of the later blocks in its index page.
    pub fn upcoming(&self) -> &[Fence] {
        &self.index.fences()[self.place..]
    }
}

impl<'a> Input<'a> {
    pub async fn open(lsm: &'a Lsm, table: &'a Table, run: Rc<Run>, whole_tier: bool) -> Result<Self, Stop> {
        let mut input =
            Self { lsm, table, whole_tier, at: None, finished: Vec::new(), spent: Vec::new(), ahead: BTreeMap::new() };
        input.enter(run).await?;
        input.settle().await.map(|()| input)
    }

    pub fn position(&mut self) -> &mut Position {
        self.at.as_mut().expect("the input is not at its end")
    }

    async fn enter(&mut self, run: Rc<Run>) -> Result<(), Stop> {
        let (lsm, table) = (self.lsm, self.table);
        let (nth, index) =
            lsm.with_retries(async || lsm.index_for(table, &run, &run.first, ReadFor::Merge).await).await??;
        let (place, passed) = (index.place(&run.first), Counts::default());
        self.at = Some(Position {
            run,
            nth,
            index,
            place,
            block: None,
            item: 0,
            state: State::Begin,
            passed,
            passed_blocks: 0,
        });
        Ok(())
    }

    /// Moves on from the end of an index page or a run, and from blocks that have been given up.
    async fn settle(&mut self) -> Result<(), Stop> {
        let (lsm, table) = (self.lsm, self.table);
        while let Some(at) = &mut self.at {
            let (run, nth) = (at.run.clone(), at.nth + 1);
            if at.place < at.index.fences().len() {
                if !table.tiers.borrow().is_lost(table.page(PageKind::Items, at.number())) {
                    at.state = if at.is_whole() { State::Begin } else { State::Changed };
                    break;
                }
                at.passed += if at.is_whole() { at.fence().counts } else { Counts::default() };
                self.spent.push(at.number());
                (at.place, at.passed_blocks) = (at.place + 1, at.passed_blocks + 1);
            } else if nth < run.hints.len() {
                let index = lsm.with_retries(async || lsm.index(table, &run, nth, ReadFor::Merge).await).await??;
                let at = self.position();
                (at.nth, at.index, at.place) = (nth, index, 0);
            } else {
                let next = table.tiers.borrow().run_from(run.tier, &KeyRange::after(&run.last));
                self.at = None;
                self.finished.push(run);
                if let Some(next) = next.filter(|_| self.whole_tier) {
                    self.enter(next).await?;
                }
            }
        }
        Ok(())
    }

    /// Passes a block that has been remapped, and none of whose items has been passed.
    pub async fn pass_block(&mut self) -> Result<(), Stop> {
        let at = self.position();
        at.passed += at.fence().counts;
        self.leave_block(true).await
    }

    /// Passes one item. Returns whether the item was its block's last, after which [`Self::leave_block`] must follow.
    pub fn pass_item(&mut self) -> bool {
        let at = self.position();
        let block = at.block.as_ref().expect("the input's block has been read");
        at.passed += block.counts(at.item..at.item + 1);
        at.item += 1;
        at.item == block.len()
    }

    pub async fn leave_block(&mut self, is_remapped: bool) -> Result<(), Stop> {
        let at = self.position();
        let number = at.number();
        (at.place, at.block, at.item) = (at.place + 1, None, 0);
        at.passed_blocks += 1;
        self.spent.extend((!is_remapped).then_some(number));
        self.ahead.remove(&number);
        self.settle().await
    }

    /// Whether [`Self::read`] would go to the drive, and could as well bring more.
    pub fn has_nothing_ahead(&self) -> bool {
        self.ahead.is_empty()
    }

    /// Reads the block at which the input stands, and the `later` blocks with it. Returns how many blocks were read.
    pub async fn read(&mut self, later: Vec<u64>) -> Result<u64, Stop> {
        let (lsm, table, number) = (self.lsm, self.table, self.position().number());
        let wanted: Vec<_> = (!self.ahead.contains_key(&number)).then_some(number).into_iter().chain(later).collect();
        let blocks = join_all(wanted.iter().map(|&number| lsm.block(table, number, ReadFor::Merge))).await;
        self.ahead.extend(wanted.iter().zip(blocks).filter_map(|(number, block)| Some((*number, block.ok()?))));
        let block = match self.ahead.remove(&number) {
            Some(block) => Ok(block),
            None => lsm.with_retries(async || lsm.block(table, number, ReadFor::Merge).await).await?,
        };

        let (at, page) = (self.position(), table.page(PageKind::Items, number));
        let is_its_own = |block: &Rc<Block>| block.key(block.len() - 1) == at.fence().last();
        let foreign_keys = || lsm.store.damaged(page, "its keys are not its own");
        let block =
            block.and_then(|block| Some(block).filter(is_its_own).ok_or_else(foreign_keys)).map_err(|error| {
                let (end, filter) = (KeyRange::after(at.fence().last()), at.fence().filter().to_vec());
                Stop::Lost(Scar { tier: at.run.tier, page, start: at.key().to_vec(), end, filter }, error)
            })?;
        (at.item, at.block) = (block.place(&at.run.first), Some(block));
        Ok(wanted.len() as u64)
    }

    /// Whether the input is known, without reading more, to have a key within the bounds of `other`.
    pub fn reaches_into(&self, other: &Fence) -> bool {
        let Some(at) = &self.at else { return false };
        let place = at.index.place(other.first()).max(at.place);
        let Some(fence) = at.index.fences().get(place) else { return false };
        let block = if place == at.place { at.block.as_ref() } else { None };
        match block.or(self.ahead.get(&fence.block)) {
            Some(block) => block.key(block.place(other.first()).min(block.len() - 1)) <= other.last(),
            None => (other.first()..=other.last()).contains(&fence.first()) || fence.last() <= other.last(),
        }
    }

    /// Enters in `change` that all the items which the input has passed are gone from their runs.
    pub fn close(self, change: &mut Change) {
        change.freed.extend(self.spent.iter().map(|&number| self.table.page(PageKind::Items, number)));
        for run in self.finished {
            change.remove_run(self.table, run);
        }
        if let Some(at) = self.at.filter(Position::has_begun) {
            let mut rest =
                Run { first: at.key().to_vec(), blocks: at.run.blocks - at.passed_blocks, ..Run::clone(&at.run) };
            rest.counts -= at.passed;
            change.gone.push(Listed::Run(at.run));
            change.new.push(Listed::Run(rest.into()));
        }
    }
}
