//! Keeps a write of a dropped connection from landing on top of what its host writes after reconnecting.
//!
//! A volume applies the writes of one core in the order in which they start, but the new connection may be on another
//! core. So each new connection raises a fence: its core starts no further write to a namespace of that subsystem until
//! every core has finished those to the same namespace that had reached it. Fences are numbered, and a write waits only
//! for those behind a lower one, so two cannot wait for each other. Between connections, a write costs no traffic
//! between cores.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::base::error::Result;
use crate::reactor::{Core, Semaphore, Signal};
use crate::spdk::target::{CommandSet, NamespaceId};

thread_local! {
    static ORDER: Order = Order::default();
}

/// One core's fences and unfinished writes.
#[derive(Default)]
struct Order {
    /// The highest fence that this core has heard of.
    heard: Cell<u64>,
    /// By command set, the highest fence that was raised on this core.
    raised: [Cell<u64>; 2],
    namespaces: RefCell<FxHashMap<NamespaceId, Rc<NamespaceWrites>>>,
}

/// One core's unfinished writes to one namespace.
struct NamespaceWrites {
    /// The number of unfinished writes, by the fence behind which they arrived.
    unfinished: RefCell<BTreeMap<u64, usize>>,
    finished: Signal,
    /// Writes pass the gate in the order of their arrival. The first write behind a new fence holds it while waiting.
    gate: Semaphore,
    /// The highest fence that has been waited for.
    cleared: Cell<u64>,
}

impl Order {
    fn hear(&self, fence: u64) {
        self.heard.set(self.heard.get().max(fence));
    }

    fn writes_to(&self, id: NamespaceId) -> Rc<NamespaceWrites> {
        let (unfinished, finished, cleared) = Default::default();
        let new = || Rc::new(NamespaceWrites { unfinished, finished, gate: Semaphore::new(1), cleared });
        self.namespaces.borrow_mut().entry(id).or_insert_with(new).clone()
    }
}

/// A write that has arrived on this core and has not finished.
pub struct PendingWrite {
    id: NamespaceId,
    writes: Rc<NamespaceWrites>,
    heard: u64,
    raised: u64,
}

impl PendingWrite {
    pub fn take(id: NamespaceId) -> Self {
        ORDER.with(|order| {
            let (writes, heard) = (order.writes_to(id), order.heard.get());
            *writes.unfinished.borrow_mut().entry(heard).or_default() += 1;
            Self { id, writes, heard, raised: order.raised[id.set as usize].get() }
        })
    }

    /// Returns when the write must start. These futures must first be polled in the order of the writes' arrival.
    pub async fn wait_for_turn(&self, cores: &[Core]) {
        let _turn = self.writes.gate.acquire(1).await;
        if self.writes.cleared.get() < self.raised {
            // Settling fails only when the reactors are stopping, and then so does the write.
            let _ = Box::pin(settle(self.raised, vec![self.id], cores)).await;
            self.writes.cleared.set(self.raised);
        }
    }
}

impl Drop for PendingWrite {
    fn drop(&mut self) {
        let mut unfinished = self.writes.unfinished.borrow_mut();
        let count = unfinished.get_mut(&self.heard).expect("`take` has counted this write");
        *count -= 1;
        if *count == 0 {
            unfinished.remove(&self.heard);
            self.writes.finished.notify();
        }
    }
}

/// Raises a fence on this core. The fence's number must be higher than that of every fence before it.
pub fn raise(fence: u64, set: CommandSet) {
    ORDER.with(|order| {
        order.hear(fence);
        order.raised[set as usize].set(fence);
    });
}

/// Ends when every core has finished the writes to these namespaces that came before the fence.
pub async fn settle(fence: u64, namespaces: Vec<NamespaceId>, cores: &[Core]) -> Result<()> {
    for core in cores {
        let namespaces = namespaces.clone();
        core.call(move |_| async move {
            ORDER.with(|order| order.hear(fence));
            for writes in namespaces.into_iter().map(|id| ORDER.with(|order| order.writes_to(id))) {
                writes.finished.until(|| writes.unfinished.borrow().range(..fence).next().is_none()).await;
            }
            Ok(())
        })
        .await?;
    }
    Ok(())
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
    fn a_new_connections_write_waits_only_for_one_to_its_namespace() {
        let host = Threads::start(&[0, 0], true).unwrap();
        let (applied, order) = mpsc::channel();
        // Raises a fence on a core, and then starts a write there.
        let write = |core: usize, fence: u64, nsid, name: &'static str, pause: Option<oneshot::Receiver<()>>| {
            let (applied, cores) = (applied.clone(), host.cores().to_vec());
            block_on(host.cores()[core].call(move |reactor| async move {
                raise(fence, CommandSet::Block);
                let write_order = PendingWrite::take(NamespaceId { set: CommandSet::Block, nsid });
                let write = async move {
                    futures_util::future::OptionFuture::from(pause).await;
                    applied.send(name).unwrap();
                };
                reactor.detach(async move {
                    write_order.wait_for_turn(&cores).await;
                    write.await;
                });
                reactor.sleep(Duration::from_millis(20)).await;
                Ok(())
            }))
            .unwrap();
        };
        let (release, paused) = oneshot::channel();
        write(0, 1, 1, "old", Some(paused));
        write(1, 2, 1, "new", None);
        // A further fence, on the core that is being waited for, must not deadlock with the second fence.
        write(0, 3, 1, "newest", None);
        write(1, 4, 2, "elsewhere", None);
        assert_eq!(order.recv(), Ok("elsewhere"));
        release.send(()).unwrap();
        assert_eq!(order.iter().take(3).collect::<Vec<_>>(), ["old", "new", "newest"]);
    }
}
