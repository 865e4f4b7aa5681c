//! The pool for programs without an executor: each call blocks its thread until it is done.
//!
//! Each type here wraps the one of the same name in the crate's root, whose documentation holds for it, and converts
//! from and to it. None may be used within [`Pool::on_reactor`](crate::Pool::on_reactor).
//!
//! ```
//! use wearless::{Config, TableConfig, blocking::Pool};
//!
//! # let folder = tempfile::tempdir_in(env!("CARGO_MANIFEST_DIR")).unwrap();
//! # let path = folder.path().join("pool.img");
//! let pool = Pool::open_or_format(&Config::file_pool(path, 256 << 20))?;
//! let colours = pool.create_table(&TableConfig::new("colours"))?;
//! colours.put("sky", "blue")?;
//! for row in colours.range(..) {
//!     assert_eq!(row?, (b"sky".to_vec(), b"blue".to_vec()));
//! }
//! pool.close()?;
//! # Ok::<_, wearless::Error>(())
//! ```

use std::ops::RangeBounds;

use futures_lite::future::block_on;
use futures_util::StreamExt;

use super::{Batch, Durability, Status, VolumeSpace};
use crate::base::error::{Error, Result};
use crate::base::keys::{IntoBytes, KeyBounds};
use crate::base::options::Engine;
use crate::config::{Config, TableConfig, VolumeConfig};

type Row = (Vec<u8>, Vec<u8>);

macro_rules! wrapper {
    ($(#[$attribute:meta])* $name:ident) => {
        #[doc = concat!("A [`", stringify!($name), "`](crate::", stringify!($name), ") whose calls block.")]
        $(#[$attribute])*
        pub struct $name(super::$name);

        impl From<super::$name> for $name {
            fn from(inner: super::$name) -> Self {
                Self(inner)
            }
        }

        impl From<$name> for super::$name {
            fn from(wrapper: $name) -> Self {
                wrapper.0
            }
        }

        impl AsRef<super::$name> for $name {
            fn as_ref(&self) -> &super::$name {
                &self.0
            }
        }
    };
}

/// Methods that call the wrapped type's method of the same name, and pass what it returns through `$finish`.
macro_rules! forward {
    (
        $owner:ident, $finish:expr;
        $(fn $name:ident$(<$($how:ident),*>)?($($argument:ident: $kind:ty),*) -> $result:ty;)*
    ) => {$(
        #[doc = concat!("See [`crate::", stringify!($owner), "::", stringify!($name), "`].")]
        pub fn $name$(<$($how),*>)?(&self, $($argument: $kind),*) -> $result {
            $finish(self.0.$name($($argument),*))
        }
    )*};
}

wrapper!(Pool);
wrapper!(
    #[derive(Clone, Debug)]
    Table
);
wrapper!(
    #[derive(Clone, Debug)]
    Volume
);
wrapper!(Scan);

fn wrap<T, W: From<T>>(call: impl Future<Output = Result<T>>) -> Result<W> {
    block_on(call).map(W::from)
}

fn wrap_all<T, W: From<T>>(call: impl Future<Output = Result<Vec<T>>>) -> Result<Vec<W>> {
    Ok(block_on(call)?.into_iter().map(W::from).collect())
}

impl Pool {
    /// See [`crate::Pool::open`].
    pub fn open(config: &Config) -> Result<Self> {
        super::Pool::open(config).map(Self)
    }

    /// See [`crate::Pool::open_or_format`].
    pub fn open_or_format(config: &Config) -> Result<Self> {
        super::Pool::open_or_format(config).map(Self)
    }

    /// See [`crate::Pool::close`].
    pub fn close(self) -> Result<()> {
        self.0.close()
    }

    /// See [`crate::Pool::transact`].
    pub fn transact<T, E: From<Error>>(&self, mut body: impl FnMut(&mut Transaction) -> Result<T, E>) -> Result<T, E> {
        block_on(self.0.transact(async |transaction| body(&mut Transaction(transaction))))
    }

    forward! { Pool, wrap;
        fn create_table(table: &TableConfig) -> Result<Table>;
        fn create_volume(volume: &VolumeConfig) -> Result<Volume>;
        fn table(name: &str) -> Result<Table>;
        fn volume(name: &str) -> Result<Volume>;
        fn clone_snapshot(volume: &str, snapshot: &str, name: &str) -> Result<Volume>;
    }
    forward! { Pool, wrap_all;
        fn tables() -> Result<Vec<Table>>;
        fn volumes() -> Result<Vec<Volume>>;
    }
    forward! { Pool, block_on;
        fn grow_volume(name: &str, size: u64) -> Result<()>;
        fn rename_table(name: &str, new_name: &str) -> Result<()>;
        fn rename_volume(name: &str, new_name: &str) -> Result<()>;
        fn delete_table(name: &str) -> Result<()>;
        fn delete_volume(name: &str) -> Result<()>;
        fn snapshot(volume: &str, name: &str) -> Result<()>;
        fn roll_back(volume: &str, snapshot: &str) -> Result<()>;
        fn delete_snapshot(volume: &str, snapshot: &str) -> Result<()>;
        fn volume_space(volume: &str) -> Result<VolumeSpace>;
        fn sync() -> Result<()>;
        fn checkpoint() -> Result<()>;
        fn status() -> Status;
    }
}

impl Table {
    /// See [`crate::Table::scan`].
    pub fn scan<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Scan {
        Scan(self.0.scan(range))
    }

    forward! { Table, std::convert::identity;
        fn name() -> &str;
        fn uuid() -> [u8; 16];
        fn engine() -> Engine;
        fn shard_of(key: &[u8]) -> usize;
    }
    forward! { Table, From::from;
        fn with_durability(durability: Durability) -> Self;
        fn range(range: impl KeyBounds) -> Scan;
        fn scan_prefix(prefix: impl AsRef<[u8]>) -> Scan;
    }
    forward! { Table, block_on;
        fn get<K>(key: impl IntoBytes<K>) -> Result<Option<Vec<u8>>>;
        fn contains<K>(key: impl IntoBytes<K>) -> Result<bool>;
        fn put<K, V>(key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<()>;
        fn insert<K, V>(key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<bool>;
        fn replace<K, V>(key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<bool>;
        fn delete<K>(key: impl IntoBytes<K>) -> Result<()>;
        fn write(batch: Batch) -> Result<()>;
        fn write_atomic(batch: Batch) -> Result<()>;
        fn compact() -> Result<()>;
    }
}

impl Volume {
    /// See [`crate::Volume::copy_from`].
    pub fn copy_from(&self, source: &Self, from: u64, offset: u64, len: u64) -> Result<()> {
        block_on(self.0.copy_from(&source.0, from, offset, len))
    }

    forward! { Volume, std::convert::identity;
        fn name() -> &str;
        fn uuid() -> [u8; 16];
        fn size() -> u64;
        fn block_size() -> u32;
        fn used_bytes() -> u64;
    }
    forward! { Volume, block_on;
        fn read(offset: u64, len: usize) -> Result<Vec<u8>>;
        fn write<D>(offset: u64, data: impl IntoBytes<D>) -> Result<()>;
        fn write_durable<D>(offset: u64, data: impl IntoBytes<D>) -> Result<()>;
        fn compare_and_write<E, D>(offset: u64, expected: impl IntoBytes<E>, data: impl IntoBytes<D>) -> Result<bool>;
        fn flush() -> Result<()>;
        fn trim(offset: u64, len: u64) -> Result<()>;
    }
}

impl Scan {
    /// See [`crate::Scan::reverse`].
    pub fn reverse(self) -> Self {
        Self(self.0.reverse())
    }

    /// See [`crate::Scan::limit`].
    pub fn limit(self, rows: usize) -> Self {
        Self(self.0.limit(rows))
    }
}

/// The rows, which end after the first error.
impl Iterator for Scan {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        block_on(StreamExt::next(&mut self.0))
    }
}

/// One try of [`Pool::transact`]: a [`Transaction`](crate::Transaction) whose calls block.
#[derive(Debug)]
pub struct Transaction<'a>(&'a mut super::Transaction);

impl Transaction<'_> {
    /// See [`crate::Transaction::get`].
    pub fn get<K>(&mut self, table: &Table, key: impl IntoBytes<K>) -> Result<Option<Vec<u8>>> {
        block_on(self.0.get(&table.0, key))
    }

    /// See [`crate::Transaction::put`].
    pub fn put<K, V>(&mut self, table: &Table, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<()> {
        self.0.put(&table.0, key, value)
    }

    /// See [`crate::Transaction::delete`].
    pub fn delete<K>(&mut self, table: &Table, key: impl IntoBytes<K>) -> Result<()> {
        self.0.delete(&table.0, key)
    }

    /// See [`crate::Transaction::set_durability`].
    pub fn set_durability(&mut self, durability: Durability) {
        self.0.set_durability(durability);
    }

    /// See [`crate::Transaction::range`].
    pub fn range(&mut self, table: &Table, range: impl KeyBounds) -> TransactionScan<'_> {
        TransactionScan(Some(self.0.range(&table.0, range)))
    }

    /// See [`crate::Transaction::scan_prefix`].
    pub fn scan_prefix(&mut self, table: &Table, prefix: impl AsRef<[u8]>) -> TransactionScan<'_> {
        TransactionScan(Some(self.0.scan_prefix(&table.0, prefix)))
    }
}

/// A [`TransactionScan`](crate::TransactionScan) whose calls block. The rows end after the first error.
pub struct TransactionScan<'a>(Option<super::TransactionScan<'a>>);

impl TransactionScan<'_> {
    /// See [`crate::TransactionScan::reverse`].
    pub fn reverse(self) -> Self {
        Self(self.0.map(super::TransactionScan::reverse))
    }

    /// See [`crate::TransactionScan::limit`].
    pub fn limit(self, rows: usize) -> Self {
        Self(self.0.map(|scan| scan.limit(rows)))
    }
}

impl Iterator for TransactionScan<'_> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        block_on(self.0.as_mut()?.next()).inspect_err(|_| self.0 = None).transpose()
    }
}
