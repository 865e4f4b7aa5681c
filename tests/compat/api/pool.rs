//! A pool with its tables, volumes and transactions.

use std::alloc::GlobalAlloc;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::ops::RangeBounds;
use std::time::Duration;

use wearless::{Allocator, Batch, CheckOptions, CheckReport, Config, Durability, Engine, Error, FormatOptions, Layout};
use wearless::{Pool, Result, Scan, Status, Table, TableConfig, Transaction, TransactionScan, Volume, VolumeConfig};
use wearless::{VolumeSpace, WriteStatus};

use super::{Plain, gives, type_of};

type Row = (Vec<u8>, Vec<u8>);

implement!(Pool, Scan, TransactionScan<'static> => Send + Sync + Unpin);
implement!(Table, Volume => Send + Sync + Unpin + Clone + Debug);
implement!(Transaction => Send + Sync + Unpin + Debug);
implement!(Batch => Plain + Clone + Debug + Default);
implement!(Allocator, CheckOptions, Durability, FormatOptions => Plain + Copy + Debug + Default);
implement!(Allocator => GlobalAlloc);
implement!(Durability => Eq);

const _: Allocator = Allocator;
const _: [Durability; 2] = [Durability::Durable, Durability::Relaxed];
fields!(FormatOptions { force: bool });
fields!(CheckOptions { cut_log: bool });
const _: fn(FormatOptions, bool) -> FormatOptions = FormatOptions::force;
const _: fn(CheckOptions, bool) -> CheckOptions = CheckOptions::cut_log;

/// A shard's memory is a figure to read, and no limit, so only its type is promised.
const _: u64 = Pool::SHARD_BYTES;
const _: () = {
    assert!(Pool::MAX_TRIES == 100u32);
    assert!(Table::MAX_KEY_BYTES == 1024usize);
    assert!(Table::MAX_VALUE_BYTES == 16usize << 20);
    assert!(Batch::MAX_UPDATES == 1024usize);
    assert!(Batch::MAX_BYTES == 32usize << 20);
    assert!(Volume::ATOMIC_BYTES == 64usize << 10);
    assert!(Volume::MAX_TRANSFER_BYTES == 16usize << 20);
    assert!(Transaction::MAX_WRITES == 1024usize);
    assert!(Transaction::MAX_READS == 65_536usize);
    assert!(Transaction::MAX_SCANS == 1024usize);
    assert!(Transaction::MAX_BYTES == 32usize << 20);
    assert!(Duration::as_nanos(&Transaction::DEFAULT_MAX_AGE) == 60_000_000_000);
};

const _: fn(&Config, FormatOptions) -> Result<Layout> = Pool::format;
const _: [fn(&Config) -> Result<Pool>; 2] = [Pool::open, Pool::open_or_format];
const _: fn(&Config, CheckOptions) -> Result<CheckReport> = Pool::check;
const _: fn(&Pool) -> [u8; 16] = Pool::uuid;
const _: fn(&Pool) -> Option<Error> = Pool::failure;
const _: fn(&Pool) -> WriteStatus = Pool::written;
const _: fn(&Pool) -> f64 = Pool::fullness;
const _: fn(&Pool) -> Transaction = Pool::begin;
const _: fn(Pool) -> Result<()> = Pool::close;

fn pool(pool: &Pool, name: &str, table: &TableConfig, volume: &VolumeConfig, size: u64, rate: Option<u64>) {
    gives::<Result<()>>(Pool::checkpoint(pool));
    gives::<Status>(Pool::status(pool));
    gives::<Result<CheckReport>>(Pool::scrub(pool, rate));
    gives::<Result<Table>>(Pool::create_table(pool, table));
    gives::<Result<Table>>(Pool::table(pool, name));
    gives::<Result<Vec<Table>>>(Pool::tables(pool));
    gives::<Result<()>>(Pool::delete_table(pool, name));
    gives::<Result<Volume>>(Pool::create_volume(pool, volume));
    gives::<Result<Volume>>(Pool::volume(pool, name));
    gives::<Result<Vec<Volume>>>(Pool::volumes(pool));
    gives::<Result<()>>(Pool::grow_volume(pool, name, size));
    gives::<Result<()>>(Pool::delete_volume(pool, name));
    gives::<Result<()>>(Pool::snapshot(pool, name, name));
    gives::<Result<Volume>>(Pool::clone_snapshot(pool, name, name, name));
    gives::<Result<()>>(Pool::roll_back(pool, name, name));
    gives::<Result<()>>(Pool::delete_snapshot(pool, name, name));
    gives::<Result<VolumeSpace>>(Pool::volume_space(pool, name));
}

fn a_sync_borrows_nothing(pool: &Pool) -> impl Future<Output = Result<()>> + Send + use<> {
    Pool::sync(pool)
}

/// The task's future need not be `Send`.
fn on_reactor<R, F>(pool: &Pool, reactor: usize, task: impl FnOnce() -> F + Send + 'static)
where
    R: Send + 'static,
    F: Future<Output = R> + 'static,
{
    gives::<Result<R>>(Pool::on_reactor::<R, F>(pool, reactor, task));
}

async fn transact<T, E: From<Error>>(
    pool: &Pool,
    body: impl AsyncFnMut(&mut Transaction) -> Result<T, E>,
) -> Result<T, E> {
    Pool::transact::<T, E>(pool, body).await
}

fn a_transact_may_move_between_threads(pool: &Pool, table: Table) {
    gives::<Result<()>>(pool.transact(async move |transaction| transaction.delete(&table, "key")));
}

const _: fn() -> Batch = Batch::new;
const _: fn(&Batch) -> usize = Batch::len;
const _: fn(&Batch) -> bool = Batch::is_empty;

const _: fn(&Table) -> &str = Table::name;
const _: fn(&Table) -> [u8; 16] = Table::uuid;
const _: fn(&Table) -> Engine = Table::engine;
const _: fn(&Table, Durability) -> Table = Table::with_durability;
const _: fn(&Table, &[u8]) -> usize = Table::shard_of;
const _: fn(Scan) -> Scan = Scan::reverse;
const _: fn(Scan, usize) -> Scan = Scan::limit;

const _: fn(&mut Transaction, Durability) = Transaction::set_durability;
const _: fn(&mut Transaction, Duration) = Transaction::set_max_age;
const _: fn(Transaction) = Transaction::rollback;

fn generic_functions<K: Into<Vec<u8>>, V: Into<Vec<u8>>, B: AsRef<[u8]>, R: RangeBounds<B>>() {
    let _: fn(&mut Batch, K, V) -> &mut Batch = Batch::put;
    let _: fn(&mut Batch, K) -> &mut Batch = Batch::delete;
    let _: fn(&Table, R) -> Scan = Table::scan::<B>;
    let _: fn(&Table, B) -> Scan = Table::scan_prefix;
    let _: fn(&mut Transaction, &Table, K, V) -> Result<()> = Transaction::put;
    let _: fn(&mut Transaction, &Table, K) -> Result<()> = Transaction::delete;
    let _: for<'a> fn(&'a mut Transaction, &Table, R) -> TransactionScan<'a> = Transaction::scan::<B>;
    let _: for<'a> fn(&'a mut Transaction, &Table, B) -> TransactionScan<'a> = Transaction::scan_prefix;
}

fn table<B: Into<Vec<u8>> + Send>(table: &Table, bytes: fn() -> B, batch: Batch, mut scan: Scan) {
    gives::<Result<Option<Vec<u8>>>>(Table::get(table, bytes()));
    gives::<Result<()>>(Table::put(table, bytes(), bytes()));
    gives::<Result<()>>(Table::delete(table, bytes()));
    gives::<Result<()>>(Table::write(table, batch));
    gives::<Result<()>>(Table::compact(table));
    gives::<Result<Option<Row>>>(Scan::next(&mut scan));
    gives::<Result<Vec<Row>>>(Scan::collect(scan));
}

fn transaction<K: Into<Vec<u8>> + Send>(mut transaction: Transaction, table: &Table, key: K, keys: Vec<K>) {
    gives::<Result<Option<Vec<u8>>>>(Transaction::get(&mut transaction, table, key));
    gives::<Result<Vec<Option<Vec<u8>>>>>(Transaction::get_many::<K>(&mut transaction, table, keys));
    gives::<Result<()>>(Transaction::commit(transaction));
}

fn transaction_scan<'a>(mut scan: TransactionScan<'a>) {
    let _: fn(TransactionScan<'a>) -> TransactionScan<'a> = TransactionScan::reverse;
    let _: fn(TransactionScan<'a>, usize) -> TransactionScan<'a> = TransactionScan::limit;
    gives::<Result<Option<Row>>>(TransactionScan::next(&mut scan));
    gives::<Result<Vec<Row>>>(TransactionScan::collect(scan));
}

const _: fn(&Volume) -> &str = Volume::name;
const _: fn(&Volume) -> [u8; 16] = Volume::uuid;
const _: [fn(&Volume) -> u64; 2] = [Volume::size, Volume::used_bytes];
const _: fn(&Volume) -> u32 = Volume::block_size;

fn volume<B: Into<Vec<u8>> + Send>(volume: &Volume, bytes: fn() -> B, offset: u64, len: usize) {
    gives::<Result<Vec<u8>>>(Volume::read(volume, offset, len));
    gives::<Result<()>>(Volume::write(volume, offset, bytes()));
    gives::<Result<()>>(Volume::write_durable(volume, offset, bytes()));
    gives::<Result<()>>(Volume::flush(volume));
    gives::<Result<()>>(Volume::trim(volume, offset, offset));
    gives::<Result<()>>(Volume::copy_from(volume, volume, offset, offset, offset));
}

/// Keys and values need not be `Send`, if the futures stay on their thread.
async fn local_arguments<B: Into<Vec<u8>>>(
    table: &Table,
    volume: &Volume,
    transaction: &mut Transaction,
    bytes: fn() -> B,
) -> Result<()> {
    table.get(bytes()).await?;
    table.put(bytes(), bytes()).await?;
    table.delete(bytes()).await?;
    transaction.get(table, bytes()).await?;
    transaction.get_many(table, std::iter::once(bytes())).await?;
    volume.write(0, bytes()).await?;
    volume.write_durable(0, bytes()).await
}
