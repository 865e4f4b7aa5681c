//! Keeps a write of a dropped connection from landing on top of what its host writes after reconnecting.
//!
//! A volume applies the writes of one core in the order in which they start, but the new connection may be on another
//! core. So each new connection raises a fence: its core starts no further write until every core has finished
//! those that had reached it. Fences are numbered, and one waits only for writes that came before it, so two cannot
//! wait for each other. Between connections, a write costs no traffic between cores.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::error::Result;
use crate::reactor::{Core, Semaphore, Signal};

thread_local! {
    static ORDER: Rc<Order> = Rc::new(Order {
        fence: Cell::new(0),
        unfinished: RefCell::default(),
        finished: Signal::default(),
        gate: Semaphore::new(1),
    });
}

/// One core's writes.
struct Order {
    /// The highest fence that this core has heard of.
    fence: Cell<u64>,
    /// How many there are, by the fence behind which they arrived.
    unfinished: RefCell<BTreeMap<u64, usize>>,
    finished: Signal,
    /// Held by a fence. Writes pass it in the order of their arrival.
    gate: Semaphore,
}

/// A write that has arrived on this core and has not finished.
pub struct Ticket {
    order: Rc<Order>,
    fence: u64,
}

impl Ticket {
    pub fn take() -> Self {
        let order = ORDER.with(Rc::clone);
        let fence = order.fence.get();
        *order.unfinished.borrow_mut().entry(fence).or_default() += 1;
        Self { order, fence }
    }

    /// Runs the write in its turn. Tickets and fences must be first polled in the order in which they were made.
    pub async fn run<T>(self, write: impl Future<Output = T>) -> T {
        drop(self.order.gate.acquire(1).await);
        write.await
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut unfinished = self.order.unfinished.borrow_mut();
        let count = unfinished.get_mut(&self.fence).expect("this ticket is counted");
        *count -= 1;
        if *count == 0 {
            unfinished.remove(&self.fence);
            self.order.finished.notify();
        }
    }
}

/// Raises a fence on this core. `number` is higher than that of every fence before it.
pub fn fence(number: u64, cores: Vec<Core>) -> impl Future<Output = Result<()>> {
    let order = ORDER.with(Rc::clone);
    order.fence.set(order.fence.get().max(number));
    async move {
        let _closed = order.gate.acquire(1).await;
        for core in cores {
            core.call(move |_| async move {
                let order = ORDER.with(Rc::clone);
                order.fence.set(order.fence.get().max(number));
                order.finished.until(|| order.unfinished.borrow().range(..number).next().is_none()).await;
                Ok(())
            })
            .await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use futures_channel::oneshot;
    use futures_lite::future::block_on;

    use super::*;
    use crate::reactor::{Host, Threads};

    #[test]
    fn a_new_connections_write_waits_for_one_held_on_another_core() {
        let host = Threads::start(&[0, 0], true).unwrap();
        let (applied, order) = mpsc::channel();
        let (release, held) = oneshot::channel::<()>();

        let (old, cores) = (applied.clone(), host.cores().to_vec());
        block_on(host.cores()[0].call(move |reactor| async move {
            reactor.detach(Ticket::take().run(async move {
                held.await.unwrap();
                old.send("old").unwrap();
            }));
            // A second fence, on the core that is being waited for, must not deadlock with the first.
            let second = fence(2, cores);
            reactor.detach(async { second.await.unwrap() });
            Ok(())
        }))
        .unwrap();

        let cores = host.cores().to_vec();
        block_on(host.cores()[1].call(move |reactor| async move {
            let first = fence(1, cores);
            reactor.detach(async { first.await.unwrap() });
            reactor.detach(Ticket::take().run(async move { applied.send("new").unwrap() }));
            reactor.sleep(Duration::from_millis(50)).await;
            Ok(())
        }))
        .unwrap();

        release.send(()).unwrap();
        assert_eq!(order.iter().collect::<Vec<_>>(), ["old", "new"]);
    }
}
