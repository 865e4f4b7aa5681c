//! The tables and volumes that a shard serves, and who is at work on each.
//!
//! Ids are used again after a deletion, so a call names its object by id and birth. Whoever deletes, snapshots or rolls
//! back an object pauses new calls, and waits for those that have entered. A paused call goes back to its caller to
//! wait, as it would otherwise keep a place in the mailbox from the calls of other objects.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::Shared;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::base::error::{Error, Result};
use crate::format::{CatalogEntry, ObjectId};
use crate::reactor::Signal;

/// Names one table or volume, and never another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle {
    pub id: ObjectId,
    born: u64,
}

impl From<&CatalogEntry> for Handle {
    fn from(entry: &CatalogEntry) -> Self {
        Self { id: entry.id, born: entry.born }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// Which calls do not get in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pause {
    Nothing,
    Writes,
    All,
    /// All calls fail with this error.
    Broken(Error),
}

struct Object {
    born: u64,
    pause: RefCell<Pause>,
    /// How many calls have entered, by [`Access`].
    users: [Cell<usize>; 2],
    size: Arc<AtomicU64>,
    idle: Signal,
}

#[derive(Default)]
pub struct Objects {
    all: RefCell<FxHashMap<ObjectId, Rc<Object>>>,
    /// The channel that wakes paused calls, by being dropped when any pause changes.
    release: RefCell<Option<(oneshot::Sender<()>, Release)>>,
    claimed: RefCell<FxHashSet<ObjectId>>,
    unclaimed: Signal,
}

/// Ends, on any thread, when a paused call should be tried again.
pub type Release = Shared<oneshot::Receiver<()>>;

/// The turn to change what an object is.
pub struct Claim<'a>(&'a Objects, ObjectId);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.claimed.borrow_mut().remove(&self.1);
        self.0.unclaimed.notify();
    }
}

/// A call that has entered.
pub struct Use(Rc<Object>, Access);

impl Drop for Use {
    fn drop(&mut self) {
        let users = &self.0.users[self.1 as usize];
        users.set(users.get() - 1);
        if users.get() == 0 {
            self.0.idle.notify();
        }
    }
}

impl Object {
    async fn quiesce(&self) {
        let readers_may_stay = || *self.pause.borrow() == Pause::Writes;
        let is_idle = |access: Access| self.users[access as usize].get() == 0;
        self.idle.until(|| is_idle(Access::Write) && (is_idle(Access::Read) || readers_may_stay())).await;
    }
}

impl Objects {
    pub fn add(&self, entry: &CatalogEntry, size: Arc<AtomicU64>) {
        let (users, idle, pause) = (Default::default(), Signal::default(), RefCell::new(Pause::Nothing));
        let object = Object { born: entry.born, pause, users, size, idle };
        self.all.borrow_mut().insert(entry.id, Rc::new(object));
    }

    pub async fn claim(&self, id: ObjectId) -> Claim<'_> {
        self.unclaimed.until(|| self.claimed.borrow_mut().insert(id)).await;
        Claim(self, id)
    }

    /// A volume's size in bytes, which all shards and handles share.
    pub fn size(&self, handle: Handle) -> Result<Arc<AtomicU64>> {
        Ok(self.find(handle)?.size.clone())
    }

    /// Finds an object that is still served. The error for a deleted one has no name: the handle that asked knows it.
    fn find(&self, handle: Handle) -> Result<Rc<Object>> {
        let all = self.all.borrow();
        let found = all.get(&handle.id).filter(|object| object.born == handle.born).cloned();
        found.ok_or_else(|| Error::NotFound { kind: "table", name: String::new() })
    }

    pub fn has(&self, handle: Handle) -> bool {
        self.find(handle).is_ok()
    }

    /// Enters a table. Tables are never paused.
    pub fn enter(&self, table: Handle) -> Result<Use> {
        Ok(self.try_enter(table, Access::Write)?.expect("only volumes are paused"))
    }

    /// Enters a volume, unless it is paused.
    pub fn try_enter(&self, handle: Handle, access: Access) -> Result<Result<Use, Release>> {
        let object = self.find(handle)?;
        match (&*object.pause.borrow(), access) {
            (Pause::Broken(error), _) => return Err(error.clone()),
            (Pause::All, _) | (Pause::Writes, Access::Write) => return Ok(Err(self.next_release())),
            _ => object.users[access as usize].set(object.users[access as usize].get() + 1),
        }
        Ok(Ok(Use(object, access)))
    }

    fn next_release(&self) -> Release {
        let channel = || {
            let (end, ended) = oneshot::channel();
            (end, ended.shared())
        };
        self.release.borrow_mut().get_or_insert_with(channel).1.clone()
    }

    /// Pauses calls of the given kind, and returns once none of that kind is at work.
    pub async fn pause(&self, id: ObjectId, pause: Pause) {
        let Some(object) = self.all.borrow().get(&id).cloned() else { return };
        let waits = matches!(pause, Pause::Writes | Pause::All);
        object.pause.replace(pause);
        self.release.take();
        if waits {
            object.quiesce().await;
        }
    }

    /// Stops serving an object, and returns once no call is at work on it. Later calls fail.
    pub async fn remove(&self, id: ObjectId) {
        let Some(object) = self.all.borrow_mut().remove(&id) else { return };
        object.pause.replace(Pause::All);
        self.release.take();
        object.quiesce().await;
    }
}
