//! WiredTiger, through its C API. The connection stays open until the process ends.

use std::ffi::{CStr, CString, c_int};
use std::time::Instant;
use std::{ptr, slice};

use super::driver::{Key, Session};
use super::threads::{Peer, sleep_until};
use super::{Setup, sys};
use crate::Result;
use crate::peers::tally::Causes;

const TABLE: &CStr = c"table:usertable";

/// Calls a method of a connection, session or cursor.
macro_rules! call {
    ($object:expr, $method:ident $(, $argument:expr)*) => {
        (*$object).$method.expect("an object has all its methods")($object $(, $argument)*)
    };
}

pub struct WiredTiger(*mut sys::WT_CONNECTION);

// SAFETY: any thread may use a connection.
unsafe impl Send for WiredTiger {}
// SAFETY: and several may at once.
unsafe impl Sync for WiredTiger {}

/// A session and its one cursor, which is closed with it.
struct Client {
    session: *mut sys::WT_SESSION,
    cursor: *mut sys::WT_CURSOR,
    durable: bool,
}

fn check(code: c_int) -> Result<()> {
    // SAFETY: every code has a text that is never freed.
    let text = || unsafe { CStr::from_ptr(sys::wiredtiger_strerror(code)) };
    if code == 0 { Ok(()) } else { Err(text().to_string_lossy().into()) }
}

fn is_found(code: c_int) -> Result<bool> {
    if code == sys::WT_NOTFOUND { Ok(false) } else { check(code).map(|()| true) }
}

fn item(bytes: &[u8]) -> sys::WT_ITEM {
    sys::WT_ITEM { data: bytes.as_ptr().cast(), size: bytes.len(), mem: ptr::null_mut(), memsize: 0, flags: 0 }
}

/// # Safety
/// `call` must, if it succeeds, fill the item with bytes that last for `'a`.
unsafe fn bytes<'a>(call: impl FnOnce(*mut sys::WT_ITEM) -> c_int) -> Result<&'a [u8]> {
    let mut found = item(&[]);
    check(call(&raw mut found))?;
    // SAFETY: the caller's promise.
    Ok(unsafe { slice::from_raw_parts(found.data.cast(), found.size) })
}

impl WiredTiger {
    pub fn open(setup: &Setup) -> Result<Self> {
        let tuning = &setup.peers.wiredtiger;
        let (options, table) = (setup.fill_in(&tuning.options)?, CString::new(&*tuning.table)?);
        let mut connection = ptr::null_mut();
        // SAFETY: the connection is used only once it is open.
        unsafe {
            check(sys::wiredtiger_open(c".".as_ptr(), ptr::null_mut(), options.as_ptr(), &raw mut connection))?;
            let client = Self(connection).client(None)?;
            check(call!(client.session, create, TABLE.as_ptr(), table.as_ptr()))?;
        }
        Ok(Self(connection))
    }

    fn client(&self, source: Option<&CStr>) -> Result<Client> {
        let (mut session, mut cursor) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the connection is open, and the session is used only once it is.
        unsafe {
            check(call!(self.0, open_session, ptr::null_mut(), ptr::null(), &raw mut session))?;
            if let Some(source) = source {
                check(call!(session, open_cursor, source.as_ptr(), ptr::null_mut(), ptr::null(), &raw mut cursor))?;
            }
        }
        Ok(Client { session, cursor, durable: false })
    }
}

impl Peer for WiredTiger {
    fn session(&self, durable: bool) -> Result<impl Session> {
        let mut client = self.client(Some(TABLE))?;
        client.durable = durable;
        Ok(client)
    }

    fn sync_log(&self) -> Result<()> {
        let client = self.client(None)?;
        // SAFETY: the session is open.
        check(unsafe { call!(client.session, log_flush, c"sync=on".as_ptr()) })
    }

    fn settle(&self) -> Result<()> {
        let client = self.client(None)?;
        // SAFETY: the session is open.
        check(unsafe { call!(client.session, checkpoint, ptr::null()) })
    }

    fn causes(&self) -> Result<Causes> {
        let client = self.client(Some(c"statistics:"))?;
        let statistic = |key: u32| -> Result<u64> {
            let (mut name, mut text, mut value) = (ptr::null::<u8>(), ptr::null::<u8>(), 0_u64);
            // SAFETY: this cursor's keys are ints, and its values two strings and a 64-bit number.
            unsafe {
                call!(client.cursor, set_key, key as c_int);
                check(call!(client.cursor, search))?;
                check(call!(client.cursor, get_value, &raw mut name, &raw mut text, &raw mut value))?;
            }
            Ok(value)
        };
        let (pages, log) = (sys::WT_STAT_CONN_BLOCK_BYTE_WRITE, sys::WT_STAT_CONN_LOG_BYTES_WRITTEN);
        Ok([("user".into(), statistic(pages)?), ("log".into(), statistic(log)?)].into())
    }
}

/// Each operation resets the cursor, so that it pins no page.
impl Session for Client {
    async fn get(&mut self, key: &Key, see: impl FnOnce(&[u8])) -> Result<()> {
        // SAFETY: keys and values are items, and the value is seen while the cursor stands on it.
        unsafe {
            call!(self.cursor, set_key, &item(key));
            if is_found(call!(self.cursor, search))? {
                see(bytes(|value| call!(self.cursor, get_value, value))?);
            }
            check(call!(self.cursor, reset))
        }
    }

    async fn put(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        loop {
            // SAFETY: keys and values are items, whose bytes outlast the insert.
            let code = unsafe {
                if self.durable {
                    check(call!(self.session, begin_transaction, c"sync=true".as_ptr()))?;
                }
                call!(self.cursor, set_key, &item(key));
                call!(self.cursor, set_value, &item(value));
                match call!(self.cursor, insert) {
                    0 if self.durable => call!(self.session, commit_transaction, ptr::null()),
                    code if self.durable => {
                        check(call!(self.session, rollback_transaction, ptr::null()))?;
                        code
                    }
                    code => code,
                }
            };
            if code != sys::WT_ROLLBACK {
                return check(code);
            }
            // Another thread is writing this key, and needs a core to finish.
            std::thread::yield_now();
        }
    }

    async fn scan(&mut self, start: &Key, rows: usize, mut see: impl FnMut(&[u8], &[u8])) -> Result<()> {
        // SAFETY: keys and values are items, and a row is seen while the cursor stands on it.
        unsafe {
            // The driver starts only at keys that exist.
            call!(self.cursor, set_key, &item(start));
            for row in 0..rows {
                if !is_found(if row == 0 { call!(self.cursor, search) } else { call!(self.cursor, next) })? {
                    break;
                }
                let key = bytes(|key| call!(self.cursor, get_key, key))?;
                see(key, bytes(|value| call!(self.cursor, get_value, value))?);
            }
            check(call!(self.cursor, reset))
        }
    }

    async fn pause(&mut self, due: Option<Instant>) {
        sleep_until(due);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // SAFETY: nothing else has the session.
        unsafe { call!(self.session, close, ptr::null()) };
    }
}
