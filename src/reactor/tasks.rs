//! A set of tasks that nobody waits for.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::FutureExt;
use slab::Slab;

use super::{Reactor, Task};

/// Each task leaves the set when it ends. Dropping the set cancels the rest.
#[derive(Default)]
pub struct Tasks(Rc<RefCell<Slab<Task<()>>>>);

impl Tasks {
    pub fn spawn(&self, reactor: &Reactor, future: impl Future<Output = ()> + 'static) {
        let mut tasks = self.0.borrow_mut();
        let entry = tasks.vacant_entry();
        let (key, set) = (entry.key(), Rc::downgrade(&self.0));
        // An `async` block around `future` would have room for the future twice, and copy it.
        entry.insert(reactor.spawn(future.map(move |()| {
            if let Some(task) = set.upgrade().and_then(|set| set.borrow_mut().try_remove(key)) {
                task.detach();
            }
        })));
    }

    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn cancel(&self) {
        self.0.take();
    }
}
