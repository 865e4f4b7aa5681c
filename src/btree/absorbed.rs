//! For recovery: the held rows that leaves have taken in whole, and that are not written yet. The record of that does
//! not repeat them.

use rustc_hash::FxHashMap;

use super::PutBuffer;
use crate::format::{Lsn, PageId, Record};

pub struct Intake {
    /// The position of the record, and that from which the log has the rows.
    pub at: Lsn,
    pub since: Lsn,
    pub rows: Vec<u8>,
}

/// Only a leaf with no unwritten change takes rows in so, and so each has at most one intake that counts.
#[derive(Default)]
pub struct Absorbed(FxHashMap<PageId, Intake>);

impl Absorbed {
    /// Takes each record of the log, in order, before `put_buffer` does.
    pub fn note(&mut self, at: Lsn, record: &Record, put_buffer: &PutBuffer) {
        match record {
            &Record::Absorbed(leaf) => {
                let (since, rows) = (put_buffer.since(leaf).unwrap_or(at), put_buffer.rows(leaf).to_vec());
                self.0.insert(leaf, Intake { at, since, rows });
            }
            Record::Mapped { as_of: Some(as_of), mappings } => {
                for id in mappings.iter().map(|mapping| mapping.id) {
                    if self.0.get(&id).is_some_and(|intake| intake.at < *as_of) {
                        self.0.remove(&id);
                    }
                }
            }
            _ => {}
        }
    }

    pub(super) fn get(&self, leaf: PageId, at: Lsn) -> Option<&Intake> {
        self.0.get(&leaf).filter(|intake| intake.at == at)
    }
}
