//! A table's operations as commands: the standard ones where they will do, and otherwise our own two.

use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use super::initiator::{Command, Queue, Reply};
use super::{Client, RemoteScan, TableId};
use crate::base::error::{Error, Result, check_limit};
use crate::base::keys::{IntoBytes, KeyBounds};
use crate::btree::KeyRange;
use crate::pool::{Batch, Table};
use crate::wire::Status;
use crate::wire::kv::{self, Change, Condition, MAX_TRANSFER, Request};

/// The size of the buffer that a get first asks for. The buffer is small, as all of it crosses the wire.
const LIKELY_VALUE_BYTES: usize = 4096;
/// How often a request is sent to a server that is too busy for it. The pauses add up to about 40 s.
const TRIES: u64 = 100;

/// The answer, or the status that came in its place.
type Outcome = Result<Vec<u8>, u16>;

/// A [`Table`] on a server. Every write is durable when it returns. Clones share the connection. Once the
/// table has been deleted, every call fails with [`Error::NotFound`].
#[derive(Clone, Debug)]
pub struct RemoteTable {
    client: Client,
    nsid: u32,
    id: TableId,
    name: Arc<str>,
}

impl RemoteTable {
    pub(super) fn new(client: Client, nsid: u32, id: TableId, name: &str) -> Self {
        Self { client, nsid, id, name: name.into() }
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The value of `key`.
    pub fn get<K>(&self, key: impl IntoBytes<K>) -> Result<Option<Vec<u8>>> {
        self.ask(&Request::Get(key.into_vec()))
    }

    /// Whether `key` has a value.
    pub fn contains<K>(&self, key: impl IntoBytes<K>) -> Result<bool> {
        Ok(self.ask(&Request::Exist(key.into_vec()))?.is_some())
    }

    /// Sets the value of `key`.
    pub fn put<K, V>(&self, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<()> {
        self.change(key.into_vec(), Some(value.into_vec()), Condition::None).map(drop)
    }

    /// Sets the value of `key` only if it has none, and says whether it did.
    pub fn insert<K, V>(&self, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<bool> {
        self.change(key.into_vec(), Some(value.into_vec()), Condition::Absent)
    }

    /// Sets the value of `key` only if it has one, and says whether it did.
    pub fn replace<K, V>(&self, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<bool> {
        self.change(key.into_vec(), Some(value.into_vec()), Condition::Exists)
    }

    /// Removes `key`, if it is there.
    pub fn delete<K>(&self, key: impl IntoBytes<K>) -> Result<()> {
        self.change(key.into_vec(), None, Condition::None).map(drop)
    }

    /// Applies a batch atomically. Its keys may lie in any shards.
    pub fn write(&self, batch: Batch) -> Result<()> {
        let changes = batch.into_changes().map(|(key, value)| Change { key, value, condition: Condition::None });
        self.ask(&Request::Write(changes.collect())).map(drop)
    }

    /// The rows whose keys lie in `range`, in key order.
    pub fn scan<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> RemoteScan {
        RemoteScan::new(self.clone(), KeyRange::of(range))
    }

    /// [`RemoteTable::scan`] for any spelling of a range, `..` too.
    pub fn range(&self, range: impl KeyBounds) -> RemoteScan {
        self.scan::<&[u8]>(range.bounds())
    }

    /// The rows whose keys begin with `prefix`. The empty prefix gives the whole table.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> RemoteScan {
        RemoteScan::new(self.clone(), KeyRange::with_prefix(prefix.as_ref()))
    }

    fn change(&self, key: Vec<u8>, value: Option<Vec<u8>>, condition: Condition) -> Result<bool> {
        Ok(self.ask(&Request::Write(vec![Change { key, value, condition }]))?.is_some())
    }

    /// Runs a request and gives its answer, or `None` if a key is missing or a condition does not hold.
    pub(super) fn ask(&self, request: &Request) -> Result<Option<Vec<u8>>> {
        check_limits(request)?;
        let link = &self.client.0;
        let failed = |cause| Error::Device { device: link.server.clone(), operation: "the request", cause };
        for attempt in 0..TRIES {
            let status = match link.queue.with(&link.server, |queue| self.run(queue, request))? {
                Ok(answer) => return Ok(Some(answer)),
                Err(status) => status,
            };
            return Err(match Status::from_number(status) {
                kv::NO_SUCH_KEY | kv::KEY_EXISTS => return Ok(None),
                // An aborted command did not start, as another host's controller was being reset.
                Status::INTERRUPTED | Status::ABORT_REQUESTED => {
                    std::thread::sleep(Duration::from_millis(fastrand::u64(..=16 * attempt)));
                    continue;
                }
                kv::UNRECOVERED => Error::damaged(format!("table {:?}", self.name), "`wearless check` says where"),
                Status::INVALID_FIELD => {
                    Error::Invalid("the server refuses the request as invalid; with --verbose it logs why".into())
                }
                Status::INVALID_NAMESPACE => Error::NotFound { kind: "table", name: self.name.to_string() },
                Status::CAPACITY_EXCEEDED => Error::Full,
                Status::NOT_READY => Error::Closed,
                _ => failed(format!("status {status:#x}; `wearless status` on the server says more")),
            });
        }
        Err(failed("the server stays too busy for it; try again later".into()))
    }

    pub(super) fn malformed_answer(&self, why: impl ToString) -> Error {
        super::lost(&self.client.0.server, &io::Error::other(format!("its answer makes no sense: {}", why.to_string())))
    }

    fn run(&self, queue: &mut Queue, request: &Request) -> io::Result<Outcome> {
        if self.client.0.identified().get(&self.nsid) != Some(&self.id) {
            return Ok(Err(Status::INVALID_NAMESPACE.code.into()));
        }
        if let Some(command) = self.standard(request) {
            let Reply { status, value, mut data, .. } = queue.run(command)?;
            let length = value as u32 as usize;
            if status != 0 {
                return Ok(Err(status));
            } else if length <= data.len() {
                data.truncate(length);
                return Ok(Ok(data));
            }
        }
        self.exchange(queue, &request.encode())
    }

    fn standard(&self, request: &Request) -> Option<Command> {
        let command = |opcode, key: &[u8]| {
            let mut padded = [0; kv::SHORT_KEY_BYTES];
            padded.get_mut(..key.len()).filter(|room| !room.is_empty())?.copy_from_slice(key);
            let command = Command::new(opcode, self.nsid).with(11, key.len() as u32);
            let dwords = kv::KEY_DWORDS.into_iter().zip(padded.as_chunks().0);
            Some(dwords.fold(command, |command, (dword, bytes)| command.with(dword, u32::from_le_bytes(*bytes))))
        };
        match request {
            Request::Get(key) => {
                Some(command(kv::RETRIEVE, key)?.with(10, LIKELY_VALUE_BYTES as u32).receiving(LIKELY_VALUE_BYTES))
            }
            Request::Exist(key) => command(kv::EXIST, key),
            Request::Write(changes) => match &changes[..] {
                [Change { key, value: None, condition: Condition::None }] => command(kv::DELETE, key),
                [Change { key, value: Some(value), condition }] if value.len() <= MAX_TRANSFER => {
                    let store =
                        command(kv::STORE, key)?.with(10, value.len() as u32).with(11, (*condition as u32) << 8);
                    Some(store.sending(value.clone()))
                }
                _ => None,
            },
            Request::Scan(_) => None,
        }
    }

    /// Sends a request with Submit and takes its answer with Fetch. Exchanges run one at a time, so all use the tag 0.
    fn exchange(&self, queue: &mut Queue, request: &[u8]) -> io::Result<Outcome> {
        let piece =
            |opcode, bytes, offset| Command::new(opcode, self.nsid).with(10, bytes as u32).with(11, offset as u32);
        let mut length = 0;
        for (offset, bytes) in (0..).step_by(MAX_TRANSFER).zip(request.chunks(MAX_TRANSFER)) {
            let submit = piece(kv::SUBMIT, bytes.len(), offset).with(12, request.len() as u32);
            match queue.run(submit.sending(bytes.to_vec()))? {
                Reply { status: 0, value, .. } => length = value as u32 as usize,
                reply => return Ok(Err(reply.status)),
            }
        }
        if length > kv::MAX_MESSAGE_BYTES {
            return Err(io::Error::other("it announces an answer that is too long"));
        }
        let mut answer = Vec::with_capacity(length);
        while answer.len() < length {
            let bytes = MAX_TRANSFER.min(length - answer.len());
            match queue.run(piece(kv::FETCH, bytes, answer.len()).receiving(bytes))? {
                Reply { status: 0, data, .. } => answer.extend(data),
                reply => return Ok(Err(reply.status)),
            }
        }
        Ok(Ok(answer))
    }
}

/// Refuses a request that is over a limit. The server would refuse it too, but a status cannot say by how much.
fn check_limits(request: &Request) -> Result<()> {
    let check_key =
        |key: &[u8]| check_limit("the key's length in bytes", key.len() as u64, Table::MAX_KEY_BYTES as u64);
    match request {
        Request::Get(key) | Request::Exist(key) => check_key(key),
        Request::Write(changes) => Batch::check_limits(changes.iter().map(|change| (&change.key, &change.value))),
        Request::Scan(_) => Ok(()),
    }
}
