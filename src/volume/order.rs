//! Makes writes and trims whose blocks overlap take turns, in the order of their arrival.

use std::cell::{Cell, RefCell};

use crate::format::PageRange;
use crate::reactor::Signal;

#[derive(Default)]
pub struct Order {
    /// The turns that have not ended, oldest first.
    queue: RefCell<Vec<(u64, PageRange)>>,
    next: Cell<u64>,
    left: Signal,
}

pub struct Turn<'a> {
    order: &'a Order,
    number: u64,
}

impl Order {
    pub async fn wait_for(&self, range: PageRange) -> Turn<'_> {
        let turn = Turn { order: self, number: self.next.replace(self.next.get() + 1) };
        self.queue.borrow_mut().push((turn.number, range));
        let is_first = || {
            let queue = self.queue.borrow();
            let mut earlier = queue.iter().take_while(|(number, _)| *number < turn.number);
            earlier.all(|(_, other)| other.end() <= range.first || range.end() <= other.first)
        };
        self.left.until(is_first).await;
        turn
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.order.queue.borrow_mut().retain(|(number, _)| *number != self.number);
        self.order.left.notify();
    }
}
