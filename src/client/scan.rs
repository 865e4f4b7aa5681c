//! Scans, a page at a time. The server keeps nothing between two pages.

use super::RemoteTable;
use crate::base::error::Result;
use crate::btree::KeyRange;
use crate::wire::kv::{Page, Range, Request};

type Row = (Vec<u8>, Vec<u8>);

/// Rows of a [`RemoteTable`] in key order, fetched as they are needed. Like a [`Scan`](crate::Scan), it is no snapshot.
/// The scan ends after its first error.
#[derive(Debug)]
pub struct RemoteScan {
    table: RemoteTable,
    rows: std::vec::IntoIter<Row>,
    /// The part of the range that has not been fetched.
    rest: Option<KeyRange>,
    reverse: bool,
    left: usize,
    begun: bool,
}

impl RemoteScan {
    pub(super) fn new(table: RemoteTable, range: KeyRange) -> Self {
        Self { table, rows: Default::default(), rest: Some(range), reverse: false, left: usize::MAX, begun: false }
    }

    /// Goes from the highest key down.
    ///
    /// # Panics
    /// If a row has already been asked for.
    pub fn reverse(self) -> Self {
        assert!(!self.begun, "a scan cannot turn round once it has begun");
        Self { reverse: true, ..self }
    }

    /// Ends after `rows` more rows, and so fetches no more than it must.
    pub fn limit(self, rows: usize) -> Self {
        Self { left: rows, ..self }
    }

    fn fetch(&mut self, mut range: KeyRange) -> Result<()> {
        let (KeyRange { start, end }, most_rows) = (range.clone(), self.left.try_into().unwrap_or(u32::MAX));
        let answer = self.table.ask(&Request::Scan(Range { start, end, reverse: self.reverse, most_rows }))?;
        let page = Page::decode(&answer.unwrap_or_default()).map_err(|why| self.table.malformed_answer(why))?;
        if let Some((last, _)) = page.rows.last().filter(|_| !page.is_last) {
            range.pass(last, self.reverse);
            self.rest = Some(range);
        }
        self.rows = page.rows.into_iter();
        Ok(())
    }
}

impl Iterator for RemoteScan {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.begun = true;
        if self.left == 0 {
            return None;
        }
        if self.rows.len() == 0 {
            let range = self.rest.take()?;
            if let Err(error) = self.fetch(range) {
                return Some(Err(error));
            }
        }
        self.left -= 1;
        self.rows.next().map(Ok)
    }
}
