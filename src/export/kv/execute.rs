//! Runs a request on a table.

use std::ops::Bound;
use std::time::Instant;

use crate::base::bytes::Writer;
use crate::base::error::{Error, Result};
use crate::export::served::Served;
use crate::export::state::CoreState;
use crate::export::status;
use crate::monitor::Operation;
use crate::pool::{Batch, Table};
use crate::spdk::target::Io;
use crate::wire::Status;
use crate::wire::kv::{self, Change, Condition, MAX_TRANSFER, Page, Range, Request, SHORT_KEY_BYTES};

/// A page ends with the row that takes it to this size, or to this many rows.
const PAGE_BYTES: usize = MAX_TRANSFER;
const PAGE_ROWS: usize = 4096;

/// The completion's first dword and the data for the host, or why the command has failed.
pub type Outcome = Result<(u32, Vec<u8>), Status>;

/// Logs and counts an error, and gives its status.
fn report_failure(state: &CoreState, served: &Served, error: &Error) -> Status {
    tracing::debug!("table {:?}: {error}", served.object().name());
    state.tally(served).failed(error);
    status::for_table(error)
}

fn check_sizes(key: &[u8], value: Option<&[u8]>) -> Result<(), Status> {
    if key.len() > Table::MAX_KEY_BYTES {
        return Err(kv::INVALID_KEY_SIZE);
    }
    let is_too_long = value.is_some_and(|value| value.len() > Table::MAX_VALUE_BYTES);
    if is_too_long { Err(kv::INVALID_VALUE_SIZE) } else { Ok(()) }
}

/// Runs a request, and gives the answer's bytes.
pub async fn execute(state: &CoreState, served: &Served, request: Request) -> Result<Vec<u8>, Status> {
    let operation = if matches!(request, Request::Write(_)) { Operation::KvWrite } else { Operation::KvRead };
    let (began, answer) = (Instant::now(), answer(state, served, request).await);
    state.tally(served).time(operation, began);
    answer
}

async fn answer(state: &CoreState, served: &Served, request: Request) -> Result<Vec<u8>, Status> {
    let (table, traffic) = (served.table(), state.tally(served));
    let failed = |error| report_failure(state, served, &error);
    let only_writes = matches!(&request, Request::Write(all) if all.iter().all(|it| it.condition == Condition::None));
    let _turn = if only_writes { None } else { Some(state.table_reads.acquire(1).await) };
    let get = async |key: Vec<u8>| {
        check_sizes(&key, None)?;
        table.get(key).await.map_err(failed)?.ok_or(kv::NO_SUCH_KEY)
    };
    match request {
        Request::Get(key) => get(key).await.inspect(|value| traffic.read(value.len())),
        Request::Exist(key) => get(key).await.map(|_| Vec::new()),
        Request::Scan(range) => {
            Ok(scan(table, range).await.map_err(failed)?.encode()).inspect(|page| traffic.read(page.len()))
        }
        Request::Write(changes) => {
            changes.iter().try_for_each(|change| check_sizes(&change.key, change.value.as_deref()))?;
            traffic.wrote(changes.iter().flat_map(|change| &change.value).map(Vec::len).sum());
            write(state, table, changes).await.map_err(failed)?.map(|()| Vec::new())
        }
    }
}

/// Makes all the changes or none. The inner error is the status of the first condition that does not hold.
async fn write(state: &CoreState, table: &Table, changes: Vec<Change>) -> Result<Result<(), Status>> {
    if changes.iter().all(|change| change.condition == Condition::None) {
        let mut batch = Batch::new();
        for Change { key, value, .. } in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            };
        }
        return table.write_atomic(batch).await.map(Ok);
    }
    let pool = state.shared.pool.upgrade().ok_or(Error::Closed)?;
    pool.transact(async |transaction| {
        // All conditions are checked before any change is made, so that a failed condition leaves nothing to commit.
        for Change { key, condition, .. } in changes.iter().filter(|change| change.condition != Condition::None) {
            match (condition, transaction.get(table, &**key).await?) {
                (Condition::Exists, None) => return Ok(Err(kv::NO_SUCH_KEY)),
                (Condition::Absent, Some(_)) => return Ok(Err(kv::KEY_EXISTS)),
                _ => {}
            }
        }
        for Change { key, value, .. } in &changes {
            match value {
                Some(value) => transaction.put(table, &**key, &**value)?,
                None => transaction.delete(table, &**key)?,
            }
        }
        Ok(Ok(()))
    })
    .await
}

async fn scan(table: &Table, Range { start, end, reverse, most_rows }: Range) -> Result<Page> {
    let most_rows = PAGE_ROWS.min(most_rows as usize);
    // Longer bounds would be copied for every shard, and no key tells them apart.
    let cut = |mut key: Vec<u8>| {
        key.truncate(Table::MAX_KEY_BYTES + 1);
        key
    };
    let scan = table.scan((Bound::Included(cut(start)), end.map(cut).map_or(Bound::Unbounded, Bound::Excluded)));
    let mut scan = if reverse { scan.reverse() } else { scan }.limit(most_rows);
    let (mut page, mut bytes) = (Page::default(), 0);
    while !page.is_last && page.rows.len() < most_rows && bytes < PAGE_BYTES {
        match scan.next().await {
            Ok(Some((key, value))) => {
                bytes += key.len() + value.len();
                page.rows.push((key, value));
            }
            Ok(None) => page.is_last = true,
            Err(error) if page.rows.is_empty() => return Err(error),
            // The next page starts at the row that failed, and reports the error.
            Err(_) => break,
        }
    }
    Ok(page)
}

/// The standard List: as many keys from `start` on as fit in `size` bytes, of those that a command can name. A List
/// may have to pass over any number of other keys, so it takes its turn among the core's reads anew for each page.
pub async fn list(state: &CoreState, served: &Served, start: Vec<u8>, size: usize, io: &Io) -> Result<Vec<u8>, Status> {
    const COUNT_BYTES: usize = 4;
    const ROWS: u32 = 256;
    if size < COUNT_BYTES {
        return Err(Status::INVALID_FIELD);
    }
    let (mut next, mut entries, mut count) = (Some(start), Vec::new(), 0u32);
    'pages: while let Some(start) = next {
        let _turn = state.table_reads.acquire(1).await;
        if io.is_abandoned() {
            return Err(Status::NOT_READY);
        }
        let page = scan(served.table(), Range { start, end: None, reverse: false, most_rows: ROWS }).await;
        let page = page.map_err(|error| report_failure(state, served, &error))?;
        next = page.rows.last().filter(|_| !page.is_last).map(|(key, _)| [&key[..], &[0]].concat());
        for (key, _) in page.rows.iter().filter(|(key, _)| (1..=SHORT_KEY_BYTES).contains(&key.len())) {
            let end = entries.len() + (2 + key.len()).next_multiple_of(4);
            if COUNT_BYTES + end > size {
                break 'pages;
            }
            entries.u16(key.len() as u16).bytes(key).resize(end, 0);
            count += 1;
        }
    }
    Ok([&count.to_le_bytes(), &entries[..]].concat())
}
