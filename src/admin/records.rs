//! How each volume and table is exported, kept among the pool's settings.
//!
//! A record is known by its object's name, written before the object is created and removed after it is deleted. So no
//! crash leaves an object without its list of hosts. Namespace ids are handed out in a circle: a host that still holds
//! the id of a deleted object is refused, and does not reach the next one that is created.

use futures_lite::future::block_on;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::export::{CommandSet, MAX_NAMESPACES};
use crate::pool::Pool;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub nsid: u32,
    pub hosts: Option<Vec<String>>,
    pub write_cache: bool,
}

/// The records of the volumes, or of the tables.
#[derive(Clone, Copy)]
pub struct Records<'a>(pub &'a Pool, pub CommandSet);

pub fn kind(set: CommandSet) -> &'static str {
    if set == CommandSet::Block { "volume" } else { "table" }
}

impl Records<'_> {
    fn read<T: DeserializeOwned>(self, key: &str) -> Result<Option<T>> {
        let value = block_on(self.0.setting(key))?.map(|bytes| serde_json::from_slice(&bytes));
        value.transpose().map_err(|why| Error::damaged(format!("the setting {key:?}"), why))
    }

    fn write(self, key: &str, value: Option<impl Serialize>) -> Result<()> {
        block_on(
            self.0.set_setting(key, value.map(|value| serde_json::to_vec(&value).expect("records are plain data"))),
        )
    }

    fn key(self, name: &str) -> String {
        format!("export/{}/{name}", kind(self.1))
    }

    fn last_nsid_key(self) -> String {
        format!("export/last-{}", kind(self.1))
    }

    pub fn get(self, name: &str) -> Result<Option<Record>> {
        self.read(&self.key(name))
    }

    pub fn set(self, name: &str, record: Option<&Record>) -> Result<()> {
        self.write(&self.key(name), record)
    }

    /// The id that the next object gets, unless all are taken.
    pub fn next_nsid(self, is_taken: impl Fn(u32) -> bool) -> Result<Option<u32>> {
        let last = self.read::<u32>(&self.last_nsid_key())?.unwrap_or(0) % MAX_NAMESPACES;
        Ok((last + 1..=MAX_NAMESPACES).chain(1..=last).find(|&nsid| !is_taken(nsid)))
    }

    /// Stores a record whose namespace id is new, and notes that id as the last one handed out.
    pub fn add(self, name: &str, record: &Record) -> Result<()> {
        self.write(&self.last_nsid_key(), Some(record.nsid))?;
        self.set(name, Some(record))
    }
}
