//! The task that owns a shard, and those that it runs beside the users' calls.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use super::{Resumed, Shard};
use crate::base::error::{Error, Result};
use crate::format::{PartId, Record};
use crate::reactor::Tasks;
use crate::volume::Buffer;
use crate::zones::Groups;

const TICK: Duration = Duration::from_millis(10);
/// Room is credited to writers this often while a group is being cleaned.
const GROUP_TICK: Duration = Duration::from_micros(500);

impl Shard {
    /// Keeps the shard alive until the pool stops. Then the shard's mailboxes close, and all its tasks and calls are
    /// dropped.
    pub(super) async fn keep(self: Rc<Self>, inboxes: impl Sized) {
        let (tasks, mut running) = (Tasks::default(), false);
        let health = &self.store.drive().health;
        while health.check().is_ok() {
            if self.started.get() && !std::mem::replace(&mut running, true) {
                self.spawn_background(&tasks);
            }
            self.blocks.buffer.tick(self.reactor.now());
            self.publish_usage(true);
            self.share_memory();
            self.reactor.timeout(TICK, self.wake_keeper.wait()).await;
        }
        drop((inboxes, tasks, self.anchor.take()));
        self.jobs.cancel();
    }

    /// Starts writing. Every device has been made ready, and its anchor has the new epoch. `committed` are those of
    /// this shard's parts that other shards have decided on.
    pub(super) async fn start(&self, resumed: Resumed, committed: &BTreeSet<PartId>) -> Result<()> {
        self.settle_in_doubt(committed, self.open_epoch(resumed)).await
    }

    async fn open_epoch(&self, resumed: Resumed) {
        let devices = [Some(&self.store.zones), self.log_zones.as_ref()];
        for ((zones, pinned), resumed) in devices.into_iter().flatten().zip(self.recovered.take()).zip(resumed) {
            for (id, offset) in resumed {
                zones.allocator.open(
                    pinned
                        .iter()
                        .find(|zone| zone.label.id == id)
                        .expect("a shard resumes only zones that it has recovered"),
                    offset,
                );
            }
        }
        // What recovery had to redo is written out first, so that the next one has less to do.
        if self.dirty_since().is_some() {
            self.store.log.ask_for_checkpoint(self.store.log.head());
        }
        self.store.record(&Record::Opened);
        assert!(!self.started.replace(true), "a shard starts once");
        self.wake_keeper.notify();
        self.store.log.sync().await;
    }

    fn spawn_background(self: &Rc<Self>, tasks: &Tasks) {
        self.spawn(tasks, async |shard| shard.store.log.write().await);
        self.spawn_after_opening(tasks, async |shard| shard.store.zones.recycle().await);
        self.spawn_after_opening(tasks, async |shard| shard.store.clean(&shard.trees.cache).await);
        self.spawn_after_opening(tasks, async |shard| shard.store.summarize().await);
        self.spawn_after_opening(tasks, async |shard| shard.store.search_for_unlisted().await);
        self.spawn_after_opening(tasks, async |shard| shard.store.reap().await);
        self.spawn_after_opening(tasks, async |shard| shard.store.flush_map_continuously().await);
        self.spawn_after_opening(tasks, async |shard| shard.evict_nodes().await);
        self.spawn_after_opening(tasks, async |shard| shard.absorb_continuously().await);
        self.spawn_after_opening(tasks, async |shard| shard.checkpoint_continuously().await);
        self.spawn_after_opening(tasks, async |shard| shard.lsm.work().await);
        for _ in 0..Buffer::WRITERS {
            self.spawn_after_opening(tasks, async |shard| shard.blocks.buffer.write_out(&shard.blocks.layers).await);
        }
        self.spawn_after_opening(tasks, async |shard| shard.blocks.release_remote_refs().await);
        if let Some(zones) = self.log_zones.clone() {
            self.spawn_after_opening(tasks, async move |_| zones.recycle().await);
        }
        if self.store.space().is_grouped() && self.store.zones.allocator.shard == 0 {
            self.spawn(tasks, async |shard| shard.tend_groups().await);
        }
    }

    /// Runs a task that ends only with an error, which then stops the pool.
    fn spawn(self: &Rc<Self>, tasks: &Tasks, work: impl AsyncFnOnce(&Self) -> Result<()> + 'static) {
        let shard = self.clone();
        tasks.spawn(&self.reactor, async move {
            let error = work(&shard).await.expect_err("a background task ends only with an error");
            shard.fail(error);
        });
    }

    /// Runs a task that may write pages. No page is written until the epoch's first record is durable, as the page
    /// might take the place of one that a torn batch of the last epoch had mapped.
    fn spawn_after_opening(self: &Rc<Self>, tasks: &Tasks, work: impl AsyncFnOnce(&Self) -> Result<()> + 'static) {
        self.spawn(tasks, async move |shard| {
            shard.store.log.sync().await;
            work(shard).await
        });
    }

    async fn tend_groups(&self) -> Result<(), Error> {
        let space = self.store.space();
        let mut groups = Groups::new(self.store.zones.allocator.space.clone(), self.store.cleaning.policy());
        loop {
            groups.step().await;
            self.reactor
                .sleep(if space.needs_cleaning() || space.has_victim() { GROUP_TICK } else { 4 * GROUP_TICK })
                .await;
        }
    }
}
