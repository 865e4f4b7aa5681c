//! The NVMe Key Value command set, and the requests that our two vendor commands carry. `docs/kv.md` has the bytes.

use super::status::Status;
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};

pub const STORE: u8 = 0x01;
pub const RETRIEVE: u8 = 0x02;
pub const LIST: u8 = 0x06;
pub const DELETE: u8 = 0x10;
pub const EXIST: u8 = 0x14;
/// Sends a piece of a [`Request`]. The last piece runs it.
pub const SUBMIT: u8 = 0x81;
/// Takes a piece of the answer.
pub const FETCH: u8 = 0x82;

pub const INVALID_VALUE_SIZE: Status = Status::generic(0x85);
pub const INVALID_KEY_SIZE: Status = Status::generic(0x86);
pub const NO_SUCH_KEY: Status = Status::generic(0x87);
pub const UNRECOVERED: Status = Status::generic(0x88);
pub const KEY_EXISTS: Status = Status::generic(0x89);
/// The statuses that the Key Value command set adds.
pub const STATUSES: [Status; 5] = [INVALID_VALUE_SIZE, INVALID_KEY_SIZE, NO_SUCH_KEY, UNRECOVERED, KEY_EXISTS];

/// The longest key that fits in a command, and the dwords that hold it.
pub const SHORT_KEY_BYTES: usize = 16;
pub const KEY_DWORDS: [usize; 4] = [2, 3, 14, 15];
/// The most bytes that one command moves.
pub const MAX_TRANSFER: usize = 128 << 10;
/// Room for the largest batch, and for the longest answer.
pub const MAX_MESSAGE_BYTES: usize = 33 << 20;
pub const MAX_CHANGES: usize = 1024;
/// Where a namespace's Identify data has the length of its table's name, in a byte, and then the name.
pub const NAME_AT: usize = 3840;
/// Where that data has the NGUID, which is the table's UUID.
pub const NGUID_AT: usize = 48;

/// What must hold of a key for a change to be made. The numbers are those of Store's options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    None = 0,
    Exists = 1,
    Absent = 2,
}

impl Condition {
    pub fn decode(number: u8) -> Decoded<Self> {
        [Self::None, Self::Exists, Self::Absent].get(usize::from(number)).copied().ok_or(Malformed("no such condition"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Vec<u8>,
    /// The new value, or `None` for a delete.
    pub value: Option<Vec<u8>>,
    pub condition: Condition,
}

/// The rows from `start` on and below `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Range {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    pub reverse: bool,
    pub most_rows: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// The answer to a get is the key's value.
    Get(Vec<u8>),
    Exist(Vec<u8>),
    /// Changes that are made atomically: all or none.
    Write(Vec<Change>),
    /// The answer to a scan is a [`Page`].
    Scan(Range),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Page {
    pub rows: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether the range has no row beyond this page.
    pub is_last: bool,
}

fn put_string(out: &mut Vec<u8>, bytes: &[u8]) {
    out.count(bytes.len()).bytes(bytes);
}

fn string(from: &mut Reader) -> Decoded<Vec<u8>> {
    let length = from.u32()?;
    from.bytes(length as usize).map(<[u8]>::to_vec)
}

fn flag(from: &mut Reader) -> Decoded<bool> {
    let byte = from.u8()?;
    ensure(byte < 2, "a flag is neither 0 nor 1").map(|()| byte == 1)
}

fn put_optional(out: &mut Vec<u8>, bytes: Option<&[u8]>) {
    out.u8(bytes.is_some().into());
    bytes.into_iter().for_each(|bytes| put_string(out, bytes));
}

fn optional(from: &mut Reader) -> Decoded<Option<Vec<u8>>> {
    flag(from)?.then(|| string(from)).transpose()
}

impl Request {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Get(key) => put_string(out.u8(1), key),
            Self::Exist(key) => put_string(out.u8(2), key),
            Self::Write(changes) => {
                out.u8(3).count(changes.len());
                for change in changes {
                    put_string(out.u8(change.condition as u8), &change.key);
                    put_optional(&mut out, change.value.as_deref());
                }
            }
            Self::Scan(range) => {
                put_string(out.u8(4).u8(range.reverse.into()).u32(range.most_rows), &range.start);
                put_optional(&mut out, range.end.as_deref());
            }
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        let mut reader = Reader(bytes);
        let from = &mut reader;
        let request = match from.u8()? {
            1 => Self::Get(string(from)?),
            2 => Self::Exist(string(from)?),
            3 => {
                ensure(Reader(from.0).u32()? as usize <= MAX_CHANGES, "a batch has too many changes")?;
                Self::Write(from.list(|from| {
                    Ok(Change { condition: Condition::decode(from.u8()?)?, key: string(from)?, value: optional(from)? })
                })?)
            }
            4 => Self::Scan(Range {
                reverse: flag(from)?,
                most_rows: from.u32()?,
                start: string(from)?,
                end: optional(from)?,
            }),
            _ => return Err(Malformed("no such request")),
        };
        reader.finish().map(|()| request)
    }
}

impl Page {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.u8(self.is_last.into()).count(self.rows.len());
        self.rows.iter().flat_map(|(key, value)| [key, value]).for_each(|bytes| put_string(&mut out, bytes));
        out
    }

    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        let mut from = Reader(bytes);
        let page = Self { is_last: flag(&mut from)?, rows: from.list(|from| Ok((string(from)?, string(from)?)))? };
        from.finish().map(|()| page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_decodes_only_when_it_is_whole() {
        let put = Change { key: b"k".to_vec(), value: Some(b"vv".to_vec()), condition: Condition::Absent };
        let delete = Change { key: Vec::new(), value: None, condition: Condition::None };
        let write = Request::Write(vec![put, delete]);
        assert_eq!(write.encode(), b"\x03\x02\0\0\0\x02\x01\0\0\0k\x01\x02\0\0\0vv\0\0\0\0\0\0");
        let scan = Request::Scan(Range { start: vec![1], end: Some(vec![2]), reverse: true, most_rows: 9 });
        for request in [write, scan, Request::Get(vec![1; 20]), Request::Exist(Vec::new())] {
            let bytes = request.encode();
            assert_eq!(Request::decode(&bytes), Ok(request));
            assert!((0..bytes.len()).all(|length| Request::decode(&bytes[..length]).is_err()));
            assert!(Request::decode(&[&bytes[..], &[0]].concat()).is_err());
        }
    }
}
