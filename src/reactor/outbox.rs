//! The calls that a reactor's tasks have made in this round. They cross to each mailbox in parcels, as the traffic
//! between cores costs more than most calls do.

use std::any::Any;
use std::cell::{RefCell, RefMut};
use std::sync::Arc;

use super::call::{Bulk, Call, Calls, Gathered};
use super::mailbox::{Parcel, Slot};
use super::ready::Address;

/// The most calls in a parcel, besides its bulk.
const PARCEL_CALLS: usize = 32;

struct Open {
    to: Arc<Slot>,
    calls: Calls,
    bulk: Option<Box<dyn Call>>,
}

#[derive(Default)]
pub struct Outbox(RefCell<Vec<Open>>);

impl Open {
    /// False if the mailbox is full.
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

    pub fn has_calls_for(&self, slot: &Arc<Slot>) -> bool {
        self.0.borrow().iter().any(|open| Arc::ptr_eq(&open.to, slot) && !open.calls.is_empty())
    }

    fn open(&self, slot: &Arc<Slot>) -> RefMut<'_, Open> {
        RefMut::map(self.0.borrow_mut(), |all| {
            let index = all.iter().position(|open| Arc::ptr_eq(&open.to, slot)).unwrap_or_else(|| {
                all.push(Open { to: slot.clone(), calls: Vec::new(), bulk: None });
                all.len() - 1
            });
            &mut all[index]
        })
    }

    /// Gives the call back if its mailbox is full.
    pub fn add(&self, slot: &Arc<Slot>, call: Box<dyn Call>, from: &Address) -> Result<(), Box<dyn Call>> {
        let mut open = self.open(slot);
        if open.calls.len() >= PARCEL_CALLS && !open.send(from) {
            return Err(call);
        }
        open.calls.push(call);
        Ok(())
    }

    /// `None` if the mailbox is full.
    pub fn gather<T: 'static, B: Bulk<T>, R>(
        &self,
        slot: &Arc<Slot>,
        from: &Address,
        add: impl FnOnce(&mut B) -> R,
    ) -> Option<R> {
        let mut open = self.open(slot);
        if open.gathered::<T, B>()?.is_full() && !open.send(from) {
            return None;
        }
        open.gathered().map(add)
    }

    /// Keeps the calls whose mailboxes are full.
    pub fn flush(&self, from: &Address) {
        self.0.borrow_mut().retain_mut(|open| !open.send(from));
    }

    pub fn clear(&self) {
        self.0.take();
    }
}
