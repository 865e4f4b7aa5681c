//! Lays a transaction's own writes over a scan, and notes how far the scan has been read.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::{Scanned, Transaction};
use crate::base::error::{Result, check_limit};
use crate::btree::KeyRange;
use crate::pool::Scan;
use crate::shard::Row;

/// Rows of a table in key order, as a [`Transaction`] sees them. Only the stretch up to the last row that was taken
/// counts as read.
pub struct TransactionScan<'a> {
    transaction: &'a mut Transaction,
    stored: Scan,
    /// The next stored row, once it has been fetched.
    ahead: Option<Row>,
    /// The part of the range that has not been covered yet.
    rest: KeyRange,
    reverse: bool,
    left: usize,
    /// Whether the transaction's last scan of the table is this one.
    is_noted: bool,
}

impl<'a> TransactionScan<'a> {
    pub(super) fn new(transaction: &'a mut Transaction, stored: Scan) -> Self {
        let rest = stored.range.clone();
        Self { transaction, stored, ahead: None, rest, reverse: false, left: usize::MAX, is_noted: false }
    }

    /// Goes from the highest key down.
    ///
    /// # Panics
    /// If a row has already been asked for.
    pub fn reverse(self) -> Self {
        Self { stored: self.stored.reverse(), reverse: true, ..self }
    }

    /// Ends after `rows` more rows, and so fetches no more than it must.
    pub fn limit(self, rows: usize) -> Self {
        // Each of the transaction's own writes may hide a stored row.
        let own = self.transaction.tables.get(&self.stored.table.id).map_or(0, |touched| touched.writes.len());
        Self { stored: self.stored.limit(rows.saturating_add(own)), left: rows, ..self }
    }

    /// The next key and its value. After an error, or a future that was dropped, the scan's position is unchanged.
    pub async fn next(&mut self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.transaction.touch(&self.stored.table)?;
        while self.left > 0 && !self.rest.is_empty() {
            if self.ahead.is_none() {
                self.ahead = self.stored.next().await?;
            }
            if let Some(row) = self.step()? {
                self.left -= 1;
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// All remaining rows.
    pub async fn collect(mut self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut rows = Vec::new();
        while let Some(row) = self.next().await? {
            rows.push(row);
        }
        Ok(rows)
    }

    /// Covers the range up to the next key, stored or written, or to its end. Returns that key's row, if it has one.
    fn step(&mut self) -> Result<Option<Row>> {
        let Self { transaction, stored, ahead, rest, reverse, is_noted, .. } = self;
        let (Transaction { tables, read, scans, .. }, reverse) = (&mut **transaction, *reverse);
        let touched = tables.get_mut(&stored.table.id).expect("`touch` has added the table");
        if !*is_noted {
            check_limit("the number of the transaction's scans", *scans as u64 + 1, Transaction::MAX_SCANS as u64)?;
            let nothing = KeyRange { start: Vec::new(), end: Some(Vec::new()) };
            touched.scans.push(Scanned { shards: stored.shards(), range: nothing, reverse, rows: Vec::new() });
            (*scans, *is_noted) = (*scans + 1, true);
        }
        let scanned = touched.scans.last_mut().expect("the scan has been noted");

        let end = rest.end.as_deref().map_or(Unbounded, Excluded);
        let mut own = touched.writes.range::<[u8], _>((Included(&rest.start[..]), end));
        let own = if reverse { own.next_back() } else { own.next() };
        let keys = own.map(|(key, _)| key).into_iter().chain(ahead.as_ref().map(|(key, _)| key));
        let Some(key) = (if reverse { keys.max() } else { keys.min() }).cloned() else {
            (scanned.range, rest.end) = (stored.range.clone(), Some(Vec::new()));
            return Ok(None);
        };

        let mut value = None;
        if let Some((_, met)) = ahead.as_ref().filter(|(next, _)| *next == key) {
            *read = read.with_read(&key, Some(met))?;
            value = Some(met.clone());
            scanned.rows.extend(ahead.take());
        }
        if let Some((_, written)) = own.filter(|(next, _)| **next == key) {
            value.clone_from(written);
        }
        rest.pass(&key, reverse);
        scanned.range = match reverse {
            true => KeyRange { start: key.clone(), end: stored.range.end.clone() },
            false => KeyRange { start: stored.range.start.clone(), end: Some(rest.start.clone()) },
        };
        Ok(value.map(|value| (key, value)))
    }
}
