//! Opens a pool, in steps: read the anchors, recover each shard, make each device ready, start the shards.
//! Nothing is written before the third step, so a pool that cannot be opened is left as it was.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Poll, Waker};

use futures_channel::oneshot;
use futures_util::future::join_all;

use super::devices::{Members, OpenDevice, open_devices};
use super::gets::Gets;
use super::recover::{Recovered, Startup, recover};
use super::{Checkpointing, Handle, Resumed, Shard};
use crate::base::error::{Error, Result};
use crate::base::options::{Cleaning, Compression, Nowa, Placement};
use crate::base::size::show_size;
use crate::btree::Node;
use crate::device::Health;
use crate::format::{Epoch, Features, ShardId, Superblock};
use crate::lsm::Tuning;
use crate::reactor::{Core, Mailbox, Reactor};
use crate::store::{MapTuning, Pager, Store};
use crate::zones::AnchorWriter;

/// The least that a shard's caches can work with.
pub const MIN_SHARD_MEMORY: u64 = 256 << 10;

/// Makes the pager of one shard's B-tree nodes, on that shard's reactor.
pub type NodePager = Arc<dyn Fn(&Rc<Store>, &Reactor) -> Result<Rc<dyn Pager<Node>>> + Send + Sync>;

/// Keeps the nodes in the shard's page store, which is the only place from which they can be recovered.
pub fn nodes_in_store() -> NodePager {
    Arc::new(|store, _| Ok(store.clone()))
}

#[derive(Clone)]
pub struct Options {
    pub memory: u64,
    pub compression: Compression,
    pub nowa: Nowa,
    pub checkpointing: Checkpointing,
    pub buffers_puts: bool,
    pub placement: Placement,
    pub cleaning: Cleaning,
    pub lsm: Tuning,
    pub map: MapTuning,
    pub node_pager: NodePager,
    /// Start each batch that is awaited beside those in flight, however small it is. The simulation's few users would
    /// otherwise seldom have several in flight.
    pub is_eager: bool,
    /// Recover, but write nothing and start nothing.
    pub read_only: bool,
    /// Give up whatever follows damage in a log, instead of refusing to open.
    pub cut_damaged_log: bool,
}

/// The shards of an open pool, as any thread sees them.
pub struct Shards {
    pub superblock: Superblock,
    pub is_read_only: bool,
    /// What a new identity has changed in every UUID of the pool. It is set before the pool is handed out.
    pub salt: OnceLock<[u8; 16]>,
    pub health: Health,
    /// Each shard's mailboxes: one for users' calls, and one for the calls that those may be waiting for.
    mailboxes: Vec<[Mailbox<Shard>; 2]>,
    transactions: AtomicU64,
    /// One receiver for each shard's end. Only whoever stops the pool takes the lock, and never on a reactor.
    gone: Mutex<Vec<oneshot::Receiver<()>>>,
}

impl Shards {
    /// Recovers the shards and starts them. Shards go to the cores in turn. The devices come back apart, data devices
    /// first, so that a handle which outlives the pool keeps none of them open.
    pub async fn open(cores: &[Core], members: Members, options: Options) -> Result<(Self, Vec<Arc<OpenDevice>>)> {
        let devices = open_devices(&cores[0], members, options.nowa, options.checkpointing.sizes_log).await?;
        let superblock = devices[0].anchors.anchor.superblock;
        let needed = MIN_SHARD_MEMORY * u64::from(superblock.shards);
        if options.memory < needed {
            let (shards, needed) = (superblock.shards, show_size(needed));
            return Err(Error::Setup(format!(
                "the pool's {shards} shards need more memory; set `memory` to at least {needed}"
            )));
        }
        let mailboxes = (0..superblock.shards).map(|_| Default::default()).collect();
        let shards = Self {
            superblock,
            is_read_only: options.read_only,
            salt: OnceLock::new(),
            health: Health::default(),
            mailboxes,
            transactions: AtomicU64::new(0),
            gone: Mutex::default(),
        };
        match shards.bring_up(cores, &devices, options).await {
            Ok(()) => Ok((shards, devices)),
            Err(error) => {
                let error = shards.health.fail(error);
                shards.stop().await;
                Err(error)
            }
        }
    }

    pub fn len(&self) -> usize {
        self.mailboxes.len()
    }

    /// A stored UUID as users and hosts know it.
    pub fn identify(&self, stored: [u8; 16]) -> [u8; 16] {
        let salt = self.salt.get().copied().unwrap_or_default();
        std::array::from_fn(|index| stored[index] ^ salt[index])
    }

    /// Numbers the transactions as they begin.
    pub fn next_seniority(&self) -> u64 {
        self.transactions.fetch_add(1, Ordering::Relaxed)
    }

    /// Runs `work` on a shard's reactor.
    pub async fn call<R, F>(&self, shard: usize, work: impl FnOnce(Rc<Shard>) -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        self.health.check()?;
        self.mailboxes[shard][0].call(work).await.map_err(|error| self.explain(error))
    }

    /// Asks for a key of a B-tree together with this round's other gets. `None` if it must be a call of its own.
    pub async fn get(&self, shard: usize, table: Handle, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        self.health.check().ok()?;
        let ask = |waker: &Waker| self.mailboxes[shard][0].gather(|gets: &mut Gets| gets.add(table, key, waker));
        let pending = poll_fn(|context| Poll::Ready(ask(context.waker()))).await?;
        Some(pending.answer().await.map_err(|error| self.explain(error)))
    }

    /// The error that a caller gets. A call that the pool's end has cut short may have taken effect, and must not pass
    /// for one that damage refused.
    fn explain(&self, error: Error) -> Error {
        match (error, self.health.check()) {
            (Error::Closed, Err(cause)) if cause.is_media_error() => {
                Error::Device { device: "the pool".into(), operation: "its own upkeep", cause: cause.to_string() }
            }
            (Error::Closed, Err(cause)) => cause,
            (error, _) => error,
        }
    }

    /// Like [`Self::call_all`], past the users' calls however many of them wait.
    pub async fn control_all<R, F>(&self, work: impl FnOnce(Rc<Shard>) -> F + Clone + Send + 'static) -> Result<Vec<R>>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let results = join_all(self.mailboxes.iter().map(|[_, control]| control.call(work.clone()))).await;
        results.into_iter().collect::<Result<_>>().map_err(|error| self.explain(error))
    }

    /// Runs `work` on every shard at once.
    pub async fn call_all<R, F>(&self, work: impl FnOnce(Rc<Shard>) -> F + Clone + Send + 'static) -> Result<Vec<R>>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        join_all((0..self.len()).map(|shard| self.call(shard, work.clone()))).await.into_iter().collect()
    }

    /// Drops every shard where it stands, and returns when none uses a device any more.
    pub async fn stop(&self) {
        self.health.fail(Error::Closed);
        let gone = std::mem::take(&mut *self.gone.lock().expect("nothing panics under the lock"));
        join_all(gone).await;
    }

    async fn bring_up(&self, cores: &[Core], devices: &[Arc<OpenDevice>], options: Options) -> Result<()> {
        let data_devices = usize::from(self.superblock.data_devices);
        let last_epoch = devices.iter().map(|open| open.anchors.anchor.epoch.0).max().unwrap_or(0);
        let epoch =
            Epoch(last_epoch.checked_add(1).ok_or_else(|| Error::damaged("the anchor", "its epoch is the last"))?);
        // A crash may have left a bit on some devices only. The anchors of the new epoch bring it to all.
        let features: Features = devices.iter().map(|open| open.anchors.anchor.features).collect();
        let anchors: Vec<_> = (0..data_devices).map(|_| Mailbox::default()).collect();
        let peers: Vec<_> = self.mailboxes.iter().map(|_| Mailbox::default()).collect();
        let recoveries = self.mailboxes.iter().enumerate().map(|(shard, mailboxes)| {
            let (gone, receiver) = oneshot::channel();
            self.gone.lock().expect("nothing panics under the lock").push(receiver);
            let startup = Startup {
                id: ShardId(shard as u16),
                data: devices[shard % data_devices].clone(),
                log: devices.get(data_devices).cloned(),
                epoch,
                options: options.clone(),
                health: self.health.clone(),
                mailboxes: mailboxes.clone(),
                peers: peers.clone(),
                anchors: anchors.clone(),
                features,
                gone,
            };
            cores[shard % cores.len()].call(move |reactor| recover(reactor, startup))
        });
        let recovered: Vec<Recovered> = join_all(recoveries).await.into_iter().collect::<Result<_>>()?;

        let mut resumed = vec![Resumed::default(); self.len()];
        let mut cleanup = Vec::new();
        for (index, open) in devices.iter().enumerate() {
            let is_log = index == data_devices;
            let users = (0..self.len()).filter(|shard| is_log || shard % data_devices == index);
            let owned = users
                .flat_map(|shard| recovered[shard].owned[usize::from(is_log)].values().map(move |zone| (shard, *zone)));
            let (resume, rest) = open.reconcile(owned)?;
            resume.into_iter().for_each(|(shard, zone)| resumed[shard][usize::from(is_log)].push(zone));
            cleanup.push(rest);
        }
        if options.read_only {
            return Ok(());
        }

        for (index, (open, cleanup)) in devices.iter().cloned().zip(cleanup).enumerate() {
            if index == data_devices {
                self.call(0, async move |shard| {
                    open.tidy(shard.log_zones.as_ref().expect("the pool has a log device"), cleanup).await
                })
                .await?;
                continue;
            }
            let (mut next, mailbox) = (open.anchors.clone(), anchors[index].clone());
            (next.anchor.epoch, next.anchor.features) = (epoch, features);
            next.anchor.logs =
                recovered.iter().skip(index).step_by(data_devices).map(|shard| shard.head.clone()).collect();
            let make_ready = async move |shard: Rc<Shard>| {
                let zones = &shard.store.zones;
                open.tidy(zones, cleanup).await?;
                next.write(&zones.drive, &open.space).await?;
                let writer = Rc::new(AnchorWriter::new(zones.drive.clone(), open.space.clone(), next));
                let inbox = mailbox.open(&shard.reactor, &writer);
                shard.anchor.replace(Some((writer, inbox)));
                Ok(())
            };
            self.call(index, make_ready).await?;
        }

        let starts = resumed.into_iter().enumerate().map(|(shard, resumed)| {
            let decided = recovered.iter().flat_map(|decider| &decider.committed);
            let committed = decided.filter(|(voter, _)| usize::from(voter.0) == shard).map(|(_, part)| *part).collect();
            self.call(shard, async move |shard| shard.start(resumed, &committed).await)
        });
        join_all(starts).await.into_iter().collect::<Result<()>>()?;
        let forget = async |shard: Rc<Shard>| {
            shard.commits.forget_committed();
            Ok(())
        };
        self.call_all(forget).await.map(drop)
    }
}

impl Drop for Shards {
    fn drop(&mut self) {
        self.health.fail(Error::Closed);
    }
}
