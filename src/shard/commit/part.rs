//! What a transaction has read in one shard, and wants to write there.

use crate::btree::{KeyRange, Update};
use crate::format::ObjectId;
use crate::shard::Handle;

pub type Row = (Vec<u8>, Vec<u8>);

#[derive(Clone, Debug, Default)]
pub struct Part {
    /// Each table at most once.
    pub tables: Vec<Access>,
    /// Of those tables, where it is to be committed.
    pub handles: Vec<Handle>,
}

#[derive(Clone, Debug)]
pub struct Access {
    pub table: ObjectId,
    /// Keys, with the values that they had.
    pub reads: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// Ranges, with all the rows that they had, in ascending order.
    pub scans: Vec<(KeyRange, Vec<Row>)>,
    /// In the order of their keys.
    pub updates: Vec<Update>,
}

impl Part {
    /// One that stands for writes of these keys in a claim, and lacks their values.
    pub fn writing<'a>(keys: impl Iterator<Item = (ObjectId, &'a [u8])>) -> Self {
        let mut part = Self::default();
        keys.for_each(|(table, key)| part.access_mut(table).updates.push(Update { key: key.to_vec(), value: None }));
        part.tables.iter_mut().for_each(|access| access.updates.sort_unstable_by(|a, b| a.key.cmp(&b.key)));
        part
    }

    pub fn access(&self, table: ObjectId) -> Option<&Access> {
        self.tables.iter().find(|access| access.table == table)
    }

    pub fn access_mut(&mut self, table: ObjectId) -> &mut Access {
        let index = self.tables.iter().rposition(|access| access.table == table).unwrap_or_else(|| {
            self.tables.push(Access { table, reads: Vec::new(), scans: Vec::new(), updates: Vec::new() });
            self.tables.len() - 1
        });
        &mut self.tables[index]
    }

    pub fn writes(&self) -> bool {
        self.tables.iter().any(|access| !access.updates.is_empty())
    }

    pub fn scans(&self) -> bool {
        self.tables.iter().any(|access| !access.scans.is_empty())
    }

    pub fn updates(&self) -> impl Iterator<Item = &Update> + Clone {
        self.tables.iter().flat_map(|access| &access.updates)
    }

    pub fn written_keys(&self) -> impl Iterator<Item = (ObjectId, &[u8])> {
        self.tables.iter().flat_map(|access| access.updates.iter().map(|update| (access.table, &update.key[..])))
    }
}

impl Access {
    pub fn writes_in(&self, range: &KeyRange) -> bool {
        let first = self.updates.partition_point(|update| update.key < range.start);
        self.updates.get(first).is_some_and(|update| range.contains(&update.key))
    }

    pub fn has_scanned(&self, key: &[u8]) -> bool {
        self.scans.iter().any(|(range, _)| range.contains(key))
    }
}
