//! A set of tasks that nobody waits for.

use std::cell::RefCell;
use std::rc::Rc;

use async_task::Task;
use slab::Slab;

use super::Reactor;

/// Each task leaves the set when it ends. Dropping the set cancels the rest.
#[derive(Default)]
pub struct Tasks(Rc<RefCell<Slab<Task<()>>>>);

impl Tasks {
    pub fn spawn(&self, reactor: &Reactor, future: impl Future<Output = ()> + 'static) {
        let mut tasks = self.0.borrow_mut();
        let entry = tasks.vacant_entry();
        let (key, set) = (entry.key(), Rc::downgrade(&self.0));
        entry.insert(reactor.spawn(async move {
            future.await;
            if let Some(task) = set.upgrade().and_then(|set| set.borrow_mut().try_remove(key)) {
                task.detach();
            }
        }));
    }

    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn cancel(&self) {
        self.0.take();
    }
}
