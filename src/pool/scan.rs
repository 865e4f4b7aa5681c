//! Merges the shards' rows in key order.

use std::collections::VecDeque;
use std::ops::Range;

use futures_util::future::join_all;

use super::Table;
use crate::base::error::Result;
use crate::btree::{KeyRange, Wanted};
use crate::shard::Row;

/// How many rows a shard is first asked for. Each further request asks for twice as many, up to `MOST_ROWS`.
const FIRST_ROWS: usize = 64;
const MOST_ROWS: usize = 4096;

struct Source {
    shard: usize,
    rows: VecDeque<Row>,
    rest: Option<KeyRange>,
    ask: usize,
}

/// Rows of a [`Table`] in key order, fetched as they are needed.
///
/// A scan is no snapshot. It returns each key at most once, and every key that is there throughout, with a value that
/// it had during the scan.
pub struct Scan {
    pub(super) table: Table,
    pub(super) range: KeyRange,
    sources: Vec<Source>,
    reverse: bool,
    left: usize,
    begun: bool,
}

impl Scan {
    pub(super) fn new(table: Table, range: KeyRange, shards: Range<usize>) -> Self {
        let source = |shard| Source { shard, rows: VecDeque::new(), rest: Some(range.clone()), ask: FIRST_ROWS };
        Self { table, sources: shards.map(source).collect(), range, reverse: false, left: usize::MAX, begun: false }
    }

    /// The shards that the scan reads from.
    pub(super) fn shards(&self) -> Range<usize> {
        self.sources[0].shard..self.sources[0].shard + self.sources.len()
    }

    /// Goes from the highest key down.
    ///
    /// # Panics
    /// If a row has already been asked for.
    pub fn reverse(mut self) -> Self {
        assert!(!self.begun, "a scan cannot turn round once it has begun");
        self.reverse = true;
        self
    }

    /// Ends after `rows` more rows, and so fetches no more than it must.
    pub fn limit(mut self, rows: usize) -> Self {
        self.left = rows;
        // Keys are spread evenly, so a shard seldom has much more than its share.
        let share = (rows / self.sources.len()).min(MOST_ROWS);
        self.sources.iter_mut().for_each(|source| source.ask = share + share / 2 + 8);
        self
    }

    /// The next key and its value. After an error, or a future that was dropped, the scan's position is unchanged.
    pub async fn next(&mut self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.begun = true;
        if self.left == 0 {
            return Ok(None);
        }
        let is_dry = |source: &Source| source.rows.is_empty() && source.rest.is_some();
        while self.sources.iter().any(is_dry) {
            let (table @ Table { id, .. }, reverse, left) = (&self.table, self.reverse, self.left);
            // A leaf that turns out not to be needed costs more than asking again.
            let share = (left / self.sources.len()).max(1);
            let refill = async |source: &mut Source| {
                let (id, range, most) = (*id, source.rest.clone().unwrap_or_default(), source.ask.min(left));
                let wanted = Wanted { least: most.min(share - share / 4), most };
                let found =
                    table.call(source.shard, async move |shard| shard.scan(id, range, reverse, wanted).await).await?;
                (source.rows, source.rest, source.ask) = (found.rows.into(), found.rest, MOST_ROWS.min(2 * source.ask));
                Ok(())
            };
            let refills: Vec<_> = self.sources.iter_mut().filter(|source| is_dry(source)).map(refill).collect();
            join_all(refills).await.into_iter().collect::<Result<()>>()?;
        }
        let heads =
            self.sources.iter().enumerate().filter_map(|(index, source)| Some((&source.rows.front()?.0, index)));
        let Some((_, index)) = (if self.reverse { heads.max() } else { heads.min() }) else { return Ok(None) };
        self.left -= 1;
        Ok(self.sources[index].rows.pop_front())
    }

    /// All remaining rows.
    pub async fn collect(mut self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut rows = Vec::new();
        while let Some(row) = self.next().await? {
            rows.push(row);
        }
        Ok(rows)
    }
}
