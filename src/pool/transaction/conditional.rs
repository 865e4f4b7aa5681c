//! A table's writes that take a transaction: those with a condition, and batches over several shards.

use super::Transaction;
use crate::base::error::Result;
use crate::base::keys::IntoBytes;
use crate::pool::{Batch, Table};

impl Table {
    /// Sets the value of `key` only if it has none, and says whether it did.
    pub async fn insert<K, V>(&self, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<bool> {
        self.put_if(false, key.into_vec(), value.into_vec()).await
    }

    /// Sets the value of `key` only if it has one, and says whether it did.
    pub async fn replace<K, V>(&self, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<bool> {
        self.put_if(true, key.into_vec(), value.into_vec()).await
    }

    /// Applies a batch as [`Table::write`] does, and its keys may lie in any shards. A batch over several is always
    /// durable.
    pub async fn write_atomic(&self, batch: Batch) -> Result<()> {
        if self.second_shard(&batch).is_none() {
            return self.write(batch).await;
        }
        let (table, changes): (_, Vec<_>) = (self.clone(), batch.into_changes().collect());
        Batch::check_limits(changes.iter().map(|(key, value)| (key, value)))?;
        let write = async move |transaction: &mut Transaction| {
            changes.iter().try_for_each(|(key, value)| transaction.write(&table, key.clone(), value.clone()))
        };
        self.begin().run(write).await
    }

    async fn put_if(&self, exists: bool, key: Vec<u8>, value: Vec<u8>) -> Result<bool> {
        let table = self.clone();
        let put = async move |transaction: &mut Transaction| {
            transaction.set_durability(table.durability);
            let holds = transaction.get(&table, key.clone()).await?.is_some() == exists;
            if holds { transaction.put(&table, &key, &value).map(|()| true) } else { Ok(false) }
        };
        self.begin().run(put).await
    }

    fn begin(&self) -> Transaction {
        Transaction::new(self.shards.clone(), self.shards.next_seniority())
    }
}
