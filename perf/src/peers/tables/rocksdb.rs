//! RocksDB, through its C API. The database and its cache stay open until the process ends.

use std::ffi::{CStr, c_char};
use std::time::Instant;
use std::{fs, ptr, slice};

use super::driver::{Key, Session};
use super::threads::{Peer, sleep_until};
use super::{Setup, sys};
use crate::Result;
use crate::host::process::{number_after, written_by};
use crate::peers::tally::Causes;
use crate::plan::Engine;

pub struct RocksDb {
    db: *mut sys::rocksdb_t,
    cache: *mut sys::rocksdb_cache_t,
    memory: u64,
}

// SAFETY: any thread may use a database or a cache.
unsafe impl Send for RocksDb {}
// SAFETY: and several may at once.
unsafe impl Sync for RocksDb {}

struct Client {
    db: *mut sys::rocksdb_t,
    reading: *mut sys::rocksdb_readoptions_t,
    writing: *mut sys::rocksdb_writeoptions_t,
}

/// Makes a call whose last argument receives its error.
fn checked<T>(call: impl FnOnce(*mut *mut c_char) -> T) -> Result<T> {
    let mut error = ptr::null_mut();
    let result = call(&raw mut error);
    // SAFETY: RocksDB has left a C string there, if anything.
    if error.is_null() { Ok(result) } else { Err(unsafe { CStr::from_ptr(error) }.to_string_lossy().into()) }
}

/// # Safety
/// `call` must return bytes that last for `'a`, and leave their number in its argument.
unsafe fn bytes<'a>(call: impl FnOnce(*mut usize) -> *const c_char) -> &'a [u8] {
    let mut length = 0;
    let start = call(&raw mut length);
    // SAFETY: the caller's promise.
    unsafe { slice::from_raw_parts(start.cast(), length) }
}

impl RocksDb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let more = if setup.engine == Engine::RocksdbUniversal { &*setup.peers.rocksdb_universal.options } else { "" };
        let text = setup.fill_in(&(setup.peers.rocksdb.options.clone() + more))?;
        // SAFETY: each object is made before its use, and none is freed.
        unsafe {
            let (base, options) = (sys::rocksdb_options_create(), sys::rocksdb_options_create());
            let cache = sys::rocksdb_cache_create_lru(setup.memory as usize);
            let table = sys::rocksdb_block_based_options_create();
            sys::rocksdb_block_based_options_set_block_cache(table, cache);
            sys::rocksdb_options_set_block_based_table_factory(base, table);
            checked(|error| sys::rocksdb_get_options_from_string(base, text.as_ptr(), options, error))?;
            let db = checked(|error| sys::rocksdb_open(options, c".".as_ptr(), error))?;
            let rocks = Self { db, cache, memory: setup.memory };
            match rocks.property(c"rocksdb.block-cache-capacity") == setup.memory {
                true => Ok(rocks),
                false => Err("the options have replaced the block cache, which must keep to the budget".into()),
            }
        }
    }

    fn property(&self, name: &CStr) -> u64 {
        let mut value = 0;
        // SAFETY: the database is open.
        unsafe { sys::rocksdb_property_int(self.db, name.as_ptr(), &raw mut value) };
        value
    }
}

impl Peer for RocksDb {
    fn session(&self, durable: bool) -> Result<impl Session> {
        // SAFETY: the options are made here.
        unsafe {
            let (reading, writing) = (sys::rocksdb_readoptions_create(), sys::rocksdb_writeoptions_create());
            sys::rocksdb_writeoptions_set_sync(writing, durable.into());
            Ok(Client { db: self.db, reading, writing })
        }
    }

    fn sync_log(&self) -> Result<()> {
        // SAFETY: the database is open.
        checked(|error| unsafe { sys::rocksdb_flush_wal(self.db, 1, error) })
    }

    fn balance_memory(&self) {
        let left = self.memory.saturating_sub(self.property(c"rocksdb.cur-size-all-mem-tables"));
        // SAFETY: the cache exists.
        unsafe { sys::rocksdb_cache_set_capacity(self.cache, left as usize) }
    }

    fn settle(&self) -> Result<()> {
        // SAFETY: the database is open, and null stands for either end of it.
        unsafe { sys::rocksdb_compact_range(self.db, ptr::null(), 0, ptr::null(), 0) };
        Ok(())
    }

    /// RocksDB's statistics would slow it down, so these are the kernel's counts for its two pools of threads.
    fn causes(&self) -> Result<Causes> {
        let mut causes = Causes::new();
        let mut log = written_by("/proc/self".as_ref())?;
        for thread in fs::read_dir("/proc/self/task")? {
            let thread = thread?.path();
            let cause = match fs::read_to_string(thread.join("comm")).unwrap_or_default() {
                name if name.starts_with("rocksdb:high") => "user",
                name if name.starts_with("rocksdb:low") => "compaction",
                _ => continue,
            };
            // What a thread cancels, by deleting a log, it has not written itself.
            let written = number_after("write_bytes:", &thread.join("io"))?;
            *causes.entry(cause.into()).or_default() += written;
            log = log.saturating_sub(written);
        }
        causes.insert("log".into(), log);
        Ok(causes)
    }
}

impl Session for Client {
    async fn get(&mut self, key: &Key, see: impl FnOnce(&[u8])) -> Result<()> {
        // SAFETY: the value is pinned until it has been seen.
        unsafe {
            let get = |error| sys::rocksdb_get_pinned(self.db, self.reading, key.as_ptr().cast(), key.len(), error);
            let value = checked(get)?;
            if !value.is_null() {
                see(bytes(|length| sys::rocksdb_pinnableslice_value(value, length)));
                sys::rocksdb_pinnableslice_destroy(value);
            }
        }
        Ok(())
    }

    async fn put(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        let (key_start, value_start) = (key.as_ptr().cast(), value.as_ptr().cast());
        // SAFETY: it copies both before it returns.
        checked(|error| unsafe {
            sys::rocksdb_put(self.db, self.writing, key_start, key.len(), value_start, value.len(), error);
        })
    }

    async fn scan(&mut self, start: &Key, rows: usize, mut see: impl FnMut(&[u8], &[u8])) -> Result<()> {
        // SAFETY: a row is seen while the iterator is valid and stands on it.
        unsafe {
            let iterator = sys::rocksdb_create_iterator(self.db, self.reading);
            sys::rocksdb_iter_seek(iterator, start.as_ptr().cast(), start.len());
            for row in 0..rows {
                if row > 0 {
                    sys::rocksdb_iter_next(iterator);
                }
                if sys::rocksdb_iter_valid(iterator) == 0 {
                    break;
                }
                let key = bytes(|length| sys::rocksdb_iter_key(iterator, length));
                see(key, bytes(|length| sys::rocksdb_iter_value(iterator, length)));
            }
            let result = checked(|error| sys::rocksdb_iter_get_error(iterator, error));
            sys::rocksdb_iter_destroy(iterator);
            result
        }
    }

    async fn pause(&mut self, due: Option<Instant>) {
        sleep_until(due);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // SAFETY: nothing else has them.
        unsafe {
            sys::rocksdb_readoptions_destroy(self.reading);
            sys::rocksdb_writeoptions_destroy(self.writing);
        }
    }
}
