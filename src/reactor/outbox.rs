//! The calls that a reactor's tasks have made in this round. The calls cross to each mailbox in batches, called
//! *parcels*, as the traffic between cores costs more than most calls do.

use std::any::Any;
use std::cell::{RefCell, RefMut};
use std::sync::Arc;

use super::call::{Bulk, Call, Calls, Gathered};
use super::mailbox::{Parcel, Queue};
use super::ready::Address;

/// The most calls in a parcel, besides its bulk.
const PARCEL_CALLS: usize = 32;

struct Open {
    to: Arc<Queue>,
    calls: Calls,
    bulk: Option<Box<dyn Call>>,
}

#[derive(Default)]
pub struct Outbox(RefCell<Vec<Open>>);

impl Open {
    /// Posts the calls as one parcel. Returns false, and keeps them, if the mailbox is full.
    fn send(&mut self, from: &Address) -> bool {
        let has_bulk = self.bulk.is_some();
        self.calls.extend(self.bulk.take());
        let parcel = Parcel { calls: std::mem::take(&mut self.calls), from: Some(from.clone()) };
        let Err(refused) = self.to.post(parcel) else { return true };
        self.calls = refused.calls;
        self.bulk = self.calls.pop_if(|_| has_bulk);
        false
    }

    fn gathered<T: 'static, B: Bulk<T>>(&mut self) -> Option<&mut B> {
        let bulk: &mut dyn Any = &mut **self.bulk.get_or_insert_with(|| Gathered::<T, B>::new());
        bulk.downcast_mut::<Gathered<T, B>>().map(|gathered| &mut gathered.0)
    }
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn has_calls_for(&self, queue: &Arc<Queue>) -> bool {
        self.0.borrow().iter().any(|open| Arc::ptr_eq(&open.to, queue) && !open.calls.is_empty())
    }

    fn open(&self, queue: &Arc<Queue>) -> RefMut<'_, Open> {
        RefMut::map(self.0.borrow_mut(), |all| {
            let index = all.iter().position(|open| Arc::ptr_eq(&open.to, queue)).unwrap_or_else(|| {
                all.push(Open { to: queue.clone(), calls: Vec::new(), bulk: None });
                all.len() - 1
            });
            &mut all[index]
        })
    }

    /// Adds a call to the parcel for `queue`, or gives the call back if that mailbox is full.
    pub fn add(&self, queue: &Arc<Queue>, call: Box<dyn Call>, from: &Address) -> Result<(), Box<dyn Call>> {
        let mut open = self.open(queue);
        if open.calls.len() >= PARCEL_CALLS && !open.send(from) {
            return Err(call);
        }
        open.calls.push(call);
        Ok(())
    }

    /// Lets `add` add to the bulk for `queue`. Returns `None` if that mailbox is full.
    pub fn gather<T: 'static, B: Bulk<T>, R>(
        &self,
        queue: &Arc<Queue>,
        from: &Address,
        add: impl FnOnce(&mut B) -> R,
    ) -> Option<R> {
        let mut open = self.open(queue);
        if open.gathered::<T, B>()?.is_full() && !open.send(from) {
            return None;
        }
        open.gathered().map(add)
    }

    /// Posts every parcel, and keeps those whose mailboxes are full.
    pub fn flush(&self, from: &Address) {
        self.0.borrow_mut().retain_mut(|open| !open.send(from));
    }

    pub fn clear(&self) {
        self.0.take();
    }
}
