//! Rebuilds the store from the log, and writes nothing.
//!
//! One pass over the log, the analysis, brings the ledger up to date and finds what had not been written at the end:
//! the map's updates, and the nodes that were dirty. Recovery keeps only those in memory, and reads no page of the map.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{MapReplay, Setting, Store};
use crate::base::bytes::{Malformed, ensure};
use crate::format::{Layout, Ledger, LogHead, Lsn, PageId, PageKind, Record};
use crate::zones::Zone;

pub struct Analysis {
    layout: Layout,
    checkpoint: Lsn,
    /// The ledger, once the checkpoint record has been met.
    ledger: Option<Ledger>,
    map: MapReplay,
    /// For each dirty node, the position from which its changes are unwritten, and that of its last change.
    nodes: FxHashMap<PageId, (Lsn, Lsn)>,
}

impl Analysis {
    pub fn new(layout: Layout, head: &LogHead) -> Self {
        let ledger = (head.checkpoint == Lsn(0)).then(Ledger::default);
        Self { layout, checkpoint: head.checkpoint, ledger, map: MapReplay::default(), nodes: FxHashMap::default() }
    }

    /// Takes each record from the redo position on, in order.
    pub fn note(&mut self, at: Lsn, record: &Record) -> Result<(), Malformed> {
        match (&mut self.ledger, record) {
            (Some(ledger), _) => ledger.apply(record, &self.layout)?,
            (None, Record::Checkpoint { ledger, .. }) if at == self.checkpoint => {
                self.ledger = Some(ledger.clone().into_owned())
            }
            (None, _) => {}
        }
        self.map.note(at, record);
        match record {
            Record::Changed { id, .. } | Record::Absorbed(id) => self.nodes.entry(*id).or_insert((at, at)).1 = at,
            Record::FreeScheduled(range) if range.first.kind() == PageKind::Node => _ = self.nodes.remove(&range.first),
            Record::Mapped { as_of: Some(as_of), mappings } => {
                mappings.iter().for_each(|mapping| self.written(mapping.id, *as_of))
            }
            Record::Erased(object) => self.nodes.retain(|id, _| !id.is_of(*object)),
            _ => {}
        }
        Ok(())
    }

    fn written(&mut self, id: PageId, as_of: Lsn) {
        match self.nodes.get_mut(&id) {
            Some((since, changed)) if *changed >= as_of => *since = as_of.max(*since),
            _ => _ = self.nodes.remove(&id),
        }
    }

    pub fn ledger(&self) -> Result<&Ledger, Malformed> {
        let ledger = self.ledger.as_ref().ok_or(Malformed("its checkpoint is missing"))?;
        ensure(ledger.unknown_from.is_none(), "its checkpoint is incomplete")?;
        let inside = ledger.zones.keys().all(|&zone| self.layout.is_data_zone(zone));
        if inside { Ok(ledger) } else { Err(Malformed("its checkpoint names a zone outside the pool")) }
    }

    /// The store as it was at the log's end, and for each dirty node the position from which it must be redone. `zones`
    /// pin the zones of [`Self::ledger`].
    pub fn into_store(
        self,
        setting: Setting,
        zones: impl Iterator<Item = Rc<Zone>>,
    ) -> (Store, FxHashMap<PageId, Lsn>) {
        let store = Store::new(setting, self.ledger.expect("the caller has checked for the ledger"), self.map, zones);
        (store, self.nodes.into_iter().map(|(id, (since, _))| (id, since)).collect())
    }
}
