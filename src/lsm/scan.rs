//! Range scans, in rounds. Each round finds the next block of every tier, and then merges them and the memtables
//! without waiting, as far as the first of those blocks reaches.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join_all;

use super::pages::ReadFor;
use super::{Lsm, Table};
use crate::base::error::Result;
use crate::btree::{KeyRange, Rows};
use crate::format::lsm::{Block, Fence, Index, Value};
use crate::format::node::Overflow;
use crate::format::{ObjectId, PageKind};
use crate::reactor::yield_now;

/// One call stops when it has `MOST_BYTES`, or has passed `MOST_ITEMS`. The call yields after every `ROUND_ITEMS`.
const MOST_BYTES: usize = 256 << 10;
const MOST_ITEMS: usize = 16 << 10;
const ROUND_ITEMS: usize = 1024;

/// The next block of a tier.
struct Stretch {
    index: Rc<Index>,
    place: usize,
    block: Option<Rc<Block>>,
}

impl Stretch {
    fn fence(&self) -> &Fence {
        &self.index.fences()[self.place]
    }
}

struct Scan<'a> {
    lsm: &'a Lsm,
    table: Rc<Table>,
    rest: Option<KeyRange>,
    reverse: bool,
    most: usize,
    /// Whether long values are read, or left empty.
    reads_long: bool,
    rows: Vec<(Vec<u8>, Vec<u8>)>,
    bytes: usize,
    passed: usize,
    /// Each tier's next block, with the keys that count in it. The blocks are valid while the table is at `version`.
    stretches: BTreeMap<u64, Option<(KeyRange, Stretch)>>,
    version: Option<u64>,
}

fn overlaps(a: &KeyRange, b: &KeyRange) -> bool {
    let starts_below = |a: &KeyRange, b: &KeyRange| b.end.as_ref().is_none_or(|end| a.start < *end);
    starts_below(a, b) && starts_below(b, a)
}

/// Ends `window` at the near or the far edge of `keys`, as a scan meets them.
fn narrow(window: &mut KeyRange, keys: &KeyRange, reverse: bool, at_far_edge: bool) {
    let Some(edge) = (if reverse == at_far_edge { Some(&keys.start) } else { keys.end.as_ref() }) else { return };
    if reverse && window.start < *edge {
        window.start.clone_from(edge);
    } else if !reverse && window.end.as_ref().is_none_or(|end| edge < end) {
        window.end = Some(edge.clone());
    }
}

impl Lsm {
    /// Scans up to `most` rows from one end of `range`. The result may have no rows and yet a rest. The rows end before
    /// any damage, and the call that starts at the damage fails.
    pub async fn scan(&self, table: ObjectId, range: KeyRange, reverse: bool, most: usize) -> Result<Rows> {
        self.scan_with(table, range, reverse, most, true).await
    }

    pub(super) async fn scan_with(
        &self,
        table: ObjectId,
        range: KeyRange,
        reverse: bool,
        most: usize,
        reads_long: bool,
    ) -> Result<Rows> {
        let (table, rest) = (self.table(table), Some(range).filter(|range| !range.is_empty()));
        table.expect_all_runs()?;
        let (rows, bytes, passed, stretches, version) = Default::default();
        let mut scan =
            Scan { lsm: self, table, rest, reverse, most, reads_long, rows, bytes, passed, stretches, version };
        while let Some(rest) = scan.rest.clone().filter(|_| scan.wants_more() && scan.passed < MOST_ITEMS) {
            let before = scan.passed;
            match scan.round(rest).await {
                Err(error) if scan.rows.is_empty() => return Err(error),
                Err(_) => break,
                Ok(()) if scan.passed / ROUND_ITEMS > before / ROUND_ITEMS => yield_now().await,
                Ok(()) => {}
            }
        }
        Ok(Rows { rows: scan.rows, rest: scan.rest })
    }

    /// The first block of a tier that a scan of `rest` would meet, with the keys that count in it.
    async fn seek(
        &self,
        table: &Table,
        tier: u64,
        rest: &KeyRange,
        reverse: bool,
    ) -> Result<Option<(KeyRange, Stretch)>> {
        let run = match reverse {
            true => table.tiers.borrow().run_before(tier, rest.end.as_deref()),
            false => table.tiers.borrow().run_from(tier, &rest.start),
        };
        let Some(run) =
            run.filter(|run| run.last >= rest.start && rest.end.as_ref().is_none_or(|end| run.first < *end))
        else {
            return Ok(None);
        };
        let key = match reverse {
            true => rest.end.as_ref().map_or(&run.last, |end| end.min(&run.last)),
            false => (&rest.start).max(&run.first),
        };
        let (nth, mut index) = self.index_for(table, &run, key, ReadFor::User).await?;
        let mut place = index.place(key);
        if reverse && rest.end.as_deref().is_some_and(|end| index.fences()[place].first() >= end) {
            if place == 0 {
                index = self.index(table, &run, nth.saturating_sub(1), ReadFor::User).await?;
                place = index.fences().len();
            }
            place -= 1;
        }
        let stretch = Stretch { index, place, block: None };
        let (first, last) = (stretch.fence().first().max(&run.first[..]), stretch.fence().last());
        Ok(Some((KeyRange { start: first.to_vec(), end: Some(KeyRange::after(last)) }, stretch)))
    }
}

impl Scan<'_> {
    fn wants_more(&self) -> bool {
        self.rows.len() < self.most && self.bytes < MOST_BYTES
    }

    async fn round(&mut self, rest: KeyRange) -> Result<()> {
        let version = self.table.version.get();
        let window = self.prepare(&rest).await;
        if self.table.version.get() != version {
            return Ok(());
        }
        let Some((key, overflow)) = self.merge(&window?) else { return Ok(()) };
        let value = self.lsm.store.read_long(self.table.id, overflow).await?;
        self.pass(&key);
        self.bytes += key.len() + value.len();
        self.rows.push((key, value));
        Ok(())
    }

    /// Reads blocks, and returns the part of `rest` for which every tier's block is in memory.
    async fn prepare(&mut self, rest: &KeyRange) -> Result<KeyRange> {
        let (lsm, table, reverse) = (self.lsm, &*self.table, self.reverse);
        if self.version.replace(table.version.get()) != Some(table.version.get()) {
            self.stretches.clear();
        }
        self.stretches.retain(|_, next| next.as_ref().is_none_or(|(keys, _)| overlaps(keys, rest)));
        let tiers: Vec<_> =
            table.tiers.borrow().all.keys().copied().filter(|tier| !self.stretches.contains_key(tier)).collect();
        for (tier, found) in
            tiers.iter().zip(join_all(tiers.iter().map(|&tier| lsm.seek(table, tier, rest, reverse))).await)
        {
            self.stretches.insert(*tier, found?.filter(|(keys, _)| overlaps(keys, rest)));
        }

        let mut window = rest.clone();
        self.stretches.values().flatten().for_each(|(keys, _)| narrow(&mut window, keys, reverse, true));
        let mut damage = Vec::new();
        for scar in &table.tiers.borrow().scars {
            damage.push((KeyRange { start: scar.start.clone(), end: Some(scar.end.clone()) }, lsm.lost(scar)));
        }
        let is_due = |(keys, stretch): &&mut (KeyRange, Stretch)| {
            let is_lost = || table.tiers.borrow().is_lost(table.page(PageKind::Items, stretch.fence().block));
            stretch.block.is_none() && overlaps(keys, &window) && !is_lost()
        };
        let read = async |(keys, stretch): &mut (KeyRange, Stretch)| {
            let block = lsm.block(table, stretch.fence().block, ReadFor::User).await;
            block.map(|block| stretch.block = Some(block)).err().map(|error| (keys.clone(), error))
        };
        damage.extend(
            join_all(self.stretches.values_mut().flatten().filter(is_due).map(read)).await.into_iter().flatten(),
        );
        for (keys, error) in damage {
            if overlaps(&keys, &window) {
                narrow(&mut window, &keys, reverse, false);
                if window.is_empty() {
                    return Err(error);
                }
            }
        }
        Ok(window)
    }

    /// Takes the rows of `window`. Stops at a row with a long value, and returns that row without passing it.
    fn merge(&mut self, window: &KeyRange) -> Option<(Vec<u8>, Overflow)> {
        type Source<'a> = Box<dyn DoubleEndedIterator<Item = (&'a [u8], Value<'a>)> + 'a>;
        let (table, reverse) = (self.table.clone(), self.reverse);
        let memtables = table.memtables.borrow();
        let inside = |(keys, stretch): &(KeyRange, Stretch)| -> Option<(Rc<Block>, Range<usize>)> {
            let block = stretch.block.clone()?;
            let end = window.end.as_ref().map_or(block.len(), |end| block.place(end));
            let start = block.place((&window.start).max(&keys.start));
            Some((block, start..end))
        };
        let blocks: Vec<_> = self.stretches.values().rev().flatten().filter_map(inside).collect();
        let of_blocks = blocks
            .iter()
            .map(|(block, items)| Box::new(items.clone().map(|item| (block.key(item), block.value(item)))) as Source);
        let of_memtables = memtables.both().into_iter().map(|memtable| Box::new(memtable.range(window)) as Source);
        let mut sources: Vec<_> = of_memtables.chain(of_blocks).map(|source| (None, source)).collect();

        let (mut last, until) = (None, self.passed + ROUND_ITEMS);
        let long = loop {
            for (head, source) in
                sources.iter_mut().filter(|(head, _)| head.is_none() || head.map(|(key, _)| key) == last)
            {
                *head = if reverse { source.next_back() } else { source.next() };
            }
            // The first of several sources with equal keys has the newest item.
            let heads = sources.iter().filter_map(|(head, _)| *head);
            let Some((key, value)) = heads.min_by(|a, b| if reverse { b.0.cmp(a.0) } else { a.0.cmp(b.0) }) else {
                self.pass_all_of(window);
                return None;
            };
            if !self.wants_more() || self.passed >= until {
                break None;
            }
            self.passed += 1;
            let value = match value {
                Value::Long(overflow) if self.reads_long => break Some((key.to_vec(), overflow)),
                Value::Long(_) => Some(&[][..]),
                Value::Short(bytes) => Some(bytes),
                Value::Deleted => None,
            };
            if let Some(value) = value {
                self.bytes += key.len() + value.len();
                self.rows.push((key.to_vec(), value.to_vec()));
            }
            last = Some(key);
        };
        last.into_iter().for_each(|key| self.pass(key));
        long
    }

    fn pass(&mut self, key: &[u8]) {
        self.rest.iter_mut().for_each(|rest| rest.pass(key, self.reverse));
        self.rest.take_if(|rest| rest.is_empty());
    }

    fn pass_all_of(&mut self, window: &KeyRange) {
        let beyond = |rest: KeyRange| match self.reverse {
            true => Some(KeyRange { end: Some(window.start.clone()), ..rest }),
            false => Some(KeyRange { start: window.end.clone()?, ..rest }),
        };
        self.rest = self.rest.take().and_then(beyond).filter(|rest| !rest.is_empty());
    }
}
