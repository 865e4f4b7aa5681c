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

/// One core's writes.
#[derive(Default)]
struct Order {
    /// The highest fence that this core has heard of.
    heard: Cell<u64>,
    /// By command set, the highest that was raised here.
    raised: [Cell<u64>; 2],
    lanes: RefCell<FxHashMap<NamespaceId, Rc<Lane>>>,
}

/// Those to one namespace.
struct Lane {
    /// How many there are, by the fence behind which they arrived.
    unfinished: RefCell<BTreeMap<u64, usize>>,
    finished: Signal,
    /// Writes pass it in the order of their arrival. The first behind a new fence holds it while it waits.
    gate: Semaphore,
    /// The highest fence that has been waited for.
    cleared: Cell<u64>,
}

impl Order {
    fn hear(&self, fence: u64) {
        self.heard.set(self.heard.get().max(fence));
    }

    fn lane(&self, id: NamespaceId) -> Rc<Lane> {
        let (unfinished, finished, cleared) = Default::default();
        let new = || Rc::new(Lane { unfinished, finished, gate: Semaphore::new(1), cleared });
        self.lanes.borrow_mut().entry(id).or_insert_with(new).clone()
    }
}

/// A write that has arrived on this core and has not finished.
pub struct PendingWrite {
    id: NamespaceId,
    lane: Rc<Lane>,
    heard: u64,
    raised: u64,
}

impl PendingWrite {
    pub fn take(id: NamespaceId) -> Self {
        ORDER.with(|order| {
            let (lane, heard) = (order.lane(id), order.heard.get());
            *lane.unfinished.borrow_mut().entry(heard).or_default() += 1;
            Self { id, lane, heard, raised: order.raised[id.set as usize].get() }
        })
    }

    /// Returns when the write must start. Tickets must be first polled in the order in which they were taken.
    pub async fn wait_for_turn(&self, cores: &[Core]) {
        let _turn = self.lane.gate.acquire(1).await;
        if self.lane.cleared.get() < self.raised {
            // It fails only when the reactors are stopping, and then so does the write.
            let _ = Box::pin(settle(self.raised, vec![self.id], cores)).await;
            self.lane.cleared.set(self.raised);
        }
    }
}

impl Drop for PendingWrite {
    fn drop(&mut self) {
        let mut unfinished = self.lane.unfinished.borrow_mut();
        let count = unfinished.get_mut(&self.heard).expect("this ticket is counted");
        *count -= 1;
        if *count == 0 {
            unfinished.remove(&self.heard);
            self.lane.finished.notify();
        }
    }
}

/// Raises a fence on this core. Its number is higher than that of every fence before it.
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
            for lane in namespaces.into_iter().map(|id| ORDER.with(|order| order.lane(id))) {
                lane.finished.until(|| lane.unfinished.borrow().range(..fence).next().is_none()).await;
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
        // On a core, after raising a fence there.
        let write = |core: usize, fence: u64, nsid, name: &'static str, hold: Option<oneshot::Receiver<()>>| {
            let (applied, cores) = (applied.clone(), host.cores().to_vec());
            block_on(host.cores()[core].call(move |reactor| async move {
                raise(fence, CommandSet::Block);
                let write_order = PendingWrite::take(NamespaceId { set: CommandSet::Block, nsid });
                let write = async move {
                    futures_util::future::OptionFuture::from(hold).await;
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
        let (release, held) = oneshot::channel();
        write(0, 1, 1, "old", Some(held));
        write(1, 2, 1, "new", None);
        // A further fence, on the core that is being waited for, must not deadlock with that one.
        write(0, 3, 1, "newest", None);
        write(1, 4, 2, "elsewhere", None);
        assert_eq!(order.recv(), Ok("elsewhere"));
        release.send(()).unwrap();
        assert_eq!(order.iter().take(3).collect::<Vec<_>>(), ["old", "new", "newest"]);
    }
}
