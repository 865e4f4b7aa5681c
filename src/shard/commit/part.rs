//! A transaction's read set and write set in one shard.

use crate::btree::{KeyRange, Update};
use crate::format::ObjectId;
use crate::shard::Handle;

pub type Row = (Vec<u8>, Vec<u8>);

#[derive(Clone, Debug, Default)]
pub struct Part {
    /// The accesses to each table. No table stands here twice.
    pub tables: Vec<Access>,
    /// The handles of the tables in `tables`. Only a part that is to be committed has them.
    pub handles: Vec<Handle>,
}

#[derive(Clone, Debug)]
pub struct Access {
    pub table: ObjectId,
    /// The keys that were read, with the values that they had.
    pub reads: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// The ranges that were scanned, each with all the rows that it had, in ascending order.
    pub scans: Vec<(KeyRange, Vec<Row>)>,
    /// The puts and deletes, in the order of their keys.
    pub updates: Vec<Update>,
}

impl Part {
    /// A part that stands for writes of `keys` in a claim on locks, and lacks their values.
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
