//! For recovery: the buffered puts that leaves have absorbed whole, while those leaves are not written yet. The log
//! record of an absorption does not repeat the rows, so they are kept here.

use rustc_hash::FxHashMap;

use super::PutBuffer;
use crate::format::{Lsn, PageId, Record};

pub struct Intake {
    /// The log position of the `Absorbed` record. `since` is the position from which the log has the rows.
    pub at: Lsn,
    pub since: Lsn,
    pub rows: Vec<u8>,
}

/// Each leaf's unwritten intake. Only a leaf with no unwritten change absorbs rows whole, so each has at most one.
#[derive(Default)]
pub struct Absorbed(FxHashMap<PageId, Intake>);

impl Absorbed {
    /// Follows the log. Must see each record, in order, before `put_buffer` does.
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
