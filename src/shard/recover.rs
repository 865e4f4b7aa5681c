//! Brings one shard back to the end of its log. A clean stop and a crash are recovered alike, and nothing is written.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;

use super::commit::{Commits, Journal};
use super::devices::OpenDevice;
use super::log_size::useful_log_bytes;
use super::{Admission, Options, Shard};
use crate::base::bytes::Malformed;
use crate::base::error::{Error, Result};
use crate::btree::{Absorbed, PutBuffer, Trees};
use crate::device::{Drive, Health};
use crate::format::{Epoch, Features, LogHead, Lsn, PartId, Record, ShardId, ZoneId, ZoneLabel};
use crate::log::{self, Log, Replay};
use crate::lsm::{Lsm, Memtables};
use crate::reactor::{Mailbox, Reactor, Semaphore, Signal, Time};
use crate::store::{self, Analysis};
use crate::volume::{Blocks, RollForward, Rolled};
use crate::zones::{AnchorWriter, PoolFeatures, Zones};

/// All that a shard needs to start on its reactor.
pub struct Startup {
    pub id: ShardId,
    pub data: Arc<OpenDevice>,
    pub log: Option<Arc<OpenDevice>>,
    pub epoch: Epoch,
    pub options: Options,
    pub health: Health,
    pub mailboxes: [Mailbox<Shard>; 2],
    /// Every shard's volume blocks, by shard.
    pub peers: Vec<Mailbox<Blocks>>,
    /// The writer of each data device's anchor.
    pub anchors: Vec<Mailbox<AnchorWriter>>,
    pub features: Features,
    pub gone: oneshot::Sender<()>,
}

/// The zones that a shard has on one device, each with the offset after the last slot that it needs.
pub type Owned = BTreeMap<ZoneId, (ZoneLabel, u32)>;

pub struct Recovered {
    /// The shard's zones on its data device and on the log device.
    pub owned: [Owned; 2],
    pub head: LogHead,
    /// The parts of other shards that this shard has decided to commit.
    pub committed: Vec<(ShardId, PartId)>,
}

pub async fn recover(reactor: Rc<Reactor>, startup: Startup) -> Result<Recovered> {
    let Startup { id, data, options, health, .. } = &startup;
    let superblock = data.anchors.anchor.superblock;
    let place = usize::from(id.0) / usize::from(superblock.data_devices);
    let zones_on = |open: &OpenDevice, place| {
        let drive = Drive::new(&reactor, &*open.member.device, health.clone())?;
        Ok::<_, Error>(Rc::new(Zones::new(reactor.clone(), drive, open.space.clone(), place)))
    };
    let zones = zones_on(data, place)?;
    let own_log_zones = startup.log.as_ref().map(|open| zones_on(open, id.0.into())).transpose()?;
    let (log_device, log_zones) = (startup.log.as_ref().unwrap_or(data), own_log_zones.as_ref().unwrap_or(&zones));

    let anchored = &data.anchors.anchor.logs[place];
    let written = |zone| log_device.written(zone);
    let replay =
        Replay::find(&log_zones.drive, log_device.space.layout, (superblock.secret, *id), anchored, written).await?;
    let is_cut = replay.damage.is_some();
    cut_or_refuse(replay.damage.as_ref(), options.cut_damaged_log && replay.end > anchored.checkpoint)?;
    if replay.rebuilt_slots > 0 {
        tracing::warn!("{} damaged slots of the log of shard {} were rebuilt from parity", replay.rebuilt_slots, id.0);
    }
    let head = LogHead { flushed: replay.end, ..anchored.clone() };
    let malformed = |why: Malformed| Error::damaged(format!("the log of shard {}", id.0), why);
    let mut progress =
        Progress { shard: *id, head: &head, reactor: &reactor, next_report: reactor.now() + Progress::INTERVAL };

    let mut analysis = Analysis::new(superblock.layout, &head);
    let (mut journal, mut put_buffer, mut memtables) = (Journal::default(), PutBuffer::default(), Memtables::default());
    let (mut absorbed, mut roll_forward) = (Absorbed::default(), RollForward::default());
    let analyse = async |records: &[(Lsn, Record<'_>)]| {
        progress.report("reading", records.first().map(|(at, _)| *at));
        records.iter().for_each(|(at, record)| journal.note(*at, record));
        records.iter().for_each(|(at, record)| memtables.note(*at, record));
        for (at, record) in records {
            roll_forward.note(record);
            absorbed.note(*at, record, &put_buffer);
            put_buffer.note(*at, record).map_err(malformed)?;
        }
        records.iter().try_for_each(|(at, record)| analysis.note(*at, record)).map_err(malformed)
    };
    replay.each_batch(head.redo, analyse).await?;

    let accounts = analysis.ledger().map_err(malformed)?.zones.values();
    let mut owned =
        [accounts.map(|account| (account.label.id, (account.label, account.written))).collect(), Owned::new()];
    let log_index = usize::from(startup.log.is_some());
    let extents = &replay.extents;
    for label in &head.zones {
        let end = extents.get(&label.id).map_or(log_device.space.layout.zone_slots, |(_, end)| *end);
        let (_, written) = owned[log_index].entry(label.id).or_insert((*label, 0));
        *written = end.max(*written);
    }
    let pin = |zones: &Zones, owned: &Owned| {
        owned.iter().map(|(id, (label, _))| (*id, zones.allocator.pin(*label))).collect()
    };
    let pinned: [BTreeMap<_, _>; 2] = [pin(&zones, &owned[0]), pin(log_zones, &owned[1])];
    for label in &head.zones {
        pinned[log_index][&label.id].set_log_slots(extents.get(&label.id).map_or(1, |(slots, _)| *slots));
    }

    let setting = log::Setting {
        reactor: reactor.clone(),
        zones: log_zones.clone(),
        data: zones.drive.clone(),
        anchor: startup.anchors[usize::from(id.0) % startup.anchors.len()].clone(),
        place,
        features: PoolFeatures::new(startup.features, startup.anchors.clone()),
        shard: *id,
        secret: superblock.secret,
        epoch: startup.epoch,
        slots: data.log_slots,
        is_eager: options.is_eager,
    };
    let log = Rc::new(Log::new(
        setting,
        &head,
        head.zones.iter().map(|label| pinned[log_index][&label.id].clone()).collect(),
    ));
    if !replay.has_parity {
        // Parity cannot be added to an earlier epoch, so the need for its slots is ended instead.
        log.ask_for_checkpoint(head.flushed);
    }
    let memory = super::memory::for_caches(options.memory / u64::from(superblock.shards));
    let setting = store::Setting {
        reactor: reactor.clone(),
        zones: zones.clone(),
        log,
        shard: *id,
        secret: superblock.secret,
        compression: options.compression,
        placement: options.placement,
        cleaning: options.cleaning,
        map_bytes: memory / 2,
        map_tuning: options.map,
    };
    let adopted: Vec<_> = analysis.ledger().map_err(malformed)?.zones.keys().map(|id| pinned[0][id].clone()).collect();
    let (store, unwritten) = analysis.into_store(setting, adopted.into_iter());
    let store = Rc::new(store);
    let trees = Trees::new(store.clone(), (options.node_pager)(&store, &reactor)?, memory, put_buffer);
    if let Some(&from) = unwritten.values().min() {
        let redo = async |records: &[(Lsn, Record<'_>)]| {
            progress.report("redoing", records.first().map(|(at, _)| *at));
            trees.redo(records, &unwritten, &absorbed).await
        };
        replay.each_batch(from, redo).await?;
    }
    drop(replay);
    let rolled =
        if is_cut { Rolled::default() } else { roll_forward.run(&store, *id, |zone| data.written(zone)).await? };
    cut_or_refuse(rolled.damage.as_ref(), options.cut_damaged_log)?;
    for append in rolled.appends {
        owned[0].entry(append.zone).and_modify(|(_, written)| *written = append.offsets.end.max(*written));
    }
    let lsm = Lsm::open(store.clone(), reactor.clone(), memory, options.lsm, memtables).await?;

    let mut checkpointing = options.checkpointing;
    let useful = useful_log_bytes(&superblock, data.log_slots, memory as u64).filter(|_| checkpointing.sizes_log);
    checkpointing.log_budget = checkpointing.log_budget.or(useful);

    let committed = journal.committed().collect();
    let shard = Rc::new(Shard {
        commits: Commits::new(*id, startup.epoch, journal),
        admission: Admission::new(trees.pager.dirty_limit()),
        blocks: Rc::new(Blocks::new(store.clone(), reactor.clone(), *id, startup.peers.clone(), options.is_eager)),
        objects: Default::default(),
        jobs: Default::default(),
        store,
        trees,
        lsm,
        catalog_turn: Semaphore::new(1),
        dense_objects: Default::default(),
        reactor: reactor.clone(),
        page_writes: Cell::default(),
        checkpointing,
        memory,
        shares: Default::default(),
        absorbing: Semaphore::new(1),
        buffers_puts: options.buffers_puts,
        log_zones: own_log_zones,
        recovered: RefCell::new(pinned.map(|pinned| pinned.into_values().collect())),
        anchor: RefCell::default(),
        started: Cell::new(false),
        wake_keeper: Signal::default(),
        _gone: startup.gone,
    });
    shard.publish_usage(true);
    let peer_inbox = startup.peers[usize::from(startup.id.0)].open(&reactor, &shard.blocks);
    let inboxes = startup.mailboxes.map(|mailbox| mailbox.open(&reactor, &shard));
    reactor.detach(shard.keep((inboxes, peer_inbox)));
    Ok(Recovered { owned, head, committed })
}

/// Refuses a pool whose log or trailers are damaged, unless what follows the damage may be given up.
fn cut_or_refuse(damage: Option<&Error>, may_cut: bool) -> Result<()> {
    match damage {
        Some(damage) if may_cut => tracing::warn!("{damage}; all that came after it is given up"),
        Some(Error::Damaged { what, why }) => {
            let remedy = "`wearless check --cut-log` opens the pool without what came after, which is then lost";
            return Err(Error::damaged(what, format!("{why}; {remedy}")));
        }
        _ => {}
    }
    Ok(())
}

/// Says now and then how far a long recovery has come.
struct Progress<'a> {
    shard: ShardId,
    head: &'a LogHead,
    reactor: &'a Reactor,
    next_report: Time,
}

impl Progress<'_> {
    const INTERVAL: Duration = Duration::from_secs(1);

    fn report(&mut self, doing: &str, at: Option<Lsn>) {
        if let Some(at) = at.filter(|_| self.reactor.now() >= self.next_report) {
            let percent = 100.0 * (at.0 - self.head.redo.0) as f64 / (self.head.flushed.0 - self.head.redo.0) as f64;
            tracing::info!("recovering shard {}: {doing} the log, {percent:.0}%", self.shard.0);
            self.next_report = self.reactor.now() + Self::INTERVAL;
        }
    }
}
