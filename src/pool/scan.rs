//! Merges the shards' rows in key order.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};

use futures_util::Stream;
use futures_util::future::{BoxFuture, join_all};

use super::Table;
use crate::base::error::Result;
use crate::btree::{KeyRange, Rows, Wanted};
use crate::shard::{Row, Shard};

/// How many rows a shard is first asked for. Each further request asks for twice as many, up to `MOST_ROWS`.
const FIRST_ROWS: usize = 64;
const MOST_ROWS: usize = 4096;

struct Source {
    shard: usize,
    rows: VecDeque<Row>,
    rest: Option<KeyRange>,
    ask: usize,
}

impl Source {
    fn is_dry(&self) -> bool {
        self.rows.is_empty() && self.rest.is_some()
    }
}

/// The fetching of rows for the sources that have run dry. Each result has its source's index.
type Refill = BoxFuture<'static, Vec<(usize, Result<Rows>)>>;

/// Rows of a [`Table`] in key order, fetched as they are needed.
///
/// A scan is no snapshot. It returns each key at most once, and every key that is there throughout, with a value that
/// it had during the scan.
///
/// A scan is a [`Stream`] too, which ends after its first error.
pub struct Scan {
    pub(super) table: Table,
    pub(super) range: KeyRange,
    sources: Vec<Source>,
    reverse: bool,
    left: usize,
    begun: bool,
    /// The mutex is never locked, and only keeps a scan `Sync`.
    refill: Mutex<Option<Refill>>,
}

impl Scan {
    pub(super) fn new(table: Table, range: KeyRange, shards: Range<usize>) -> Self {
        let source = |shard| Source { shard, rows: VecDeque::new(), rest: Some(range.clone()), ask: FIRST_ROWS };
        let (sources, refill) = (shards.map(source).collect(), Mutex::default());
        Self { table, sources, range, reverse: false, left: usize::MAX, begun: false, refill }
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
        poll_fn(|context| self.poll_row(context)).await
    }

    fn poll_row(&mut self, context: &mut Context) -> Poll<Result<Option<Row>>> {
        self.begun = true;
        if self.left == 0 {
            return Poll::Ready(Ok(None));
        }
        while self.sources.iter().any(Source::is_dry) {
            let mut refill = self.refill().take().unwrap_or_else(|| self.start_refill());
            let polled = refill.as_mut().poll(context);
            *self.refill() = polled.is_pending().then_some(refill);
            let mut outcome = Ok(());
            for (index, found) in ready!(polled) {
                let source = &mut self.sources[index];
                outcome = outcome.and(found.map(|found| {
                    (source.rows, source.rest) = (found.rows.into(), found.rest);
                    source.ask = MOST_ROWS.min(2 * source.ask);
                }));
            }
            outcome?;
        }
        let heads =
            self.sources.iter().enumerate().filter_map(|(index, source)| Some((&source.rows.front()?.0, index)));
        let next = if self.reverse { heads.max() } else { heads.min() }.map(|(_, index)| index);
        self.left -= usize::from(next.is_some());
        Poll::Ready(Ok(next.and_then(|index| self.sources[index].rows.pop_front())))
    }

    fn refill(&mut self) -> &mut Option<Refill> {
        self.refill.get_mut().expect("the mutex is never locked")
    }

    fn start_refill(&self) -> Refill {
        // A leaf that turns out not to be needed costs more than asking again.
        let (share, reverse) = ((self.left / self.sources.len()).max(1), self.reverse);
        let fetch = |(index, source): (usize, &Source)| {
            let (table, shard, most) = (self.table.clone(), source.shard, source.ask.min(self.left));
            let (id, range) = (table.id, source.rest.clone().unwrap_or_default());
            let wanted = Wanted { least: most.min(share - share / 4), most };
            let scan = async move |shard: Rc<Shard>| shard.scan(id, range, reverse, wanted).await;
            async move { (index, table.call(shard, scan).await) }
        };
        let dry = self.sources.iter().enumerate().filter(|(_, source)| source.is_dry());
        Box::pin(join_all(dry.map(fetch).collect::<Vec<_>>()))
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

impl Stream for Scan {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let row = ready!(self.poll_row(context));
        if row.is_err() {
            self.left = 0;
        }
        Poll::Ready(row.transpose())
    }
}
