//! Rebuilds the store from the log, and writes nothing.
//!
//! One pass over the log, the analysis, brings the ledger up to date and finds what had not been written at the end:
//! the entries that were dirty in each map page, and the nodes that were dirty. Recovery keeps only those in memory.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::join_all;
use rustc_hash::FxHashMap;

use super::{Setting, Store};
use crate::base::bytes::Malformed;
use crate::base::error::Result;
use crate::format::{Layout, Ledger, Linking, LogHead, Lsn, Mapping, PageId, PageKind, Record, Target};
use crate::zones::Zone;

/// How many map pages are read at once.
const READ_AHEAD: usize = 64;

pub struct Analysis {
    layout: Layout,
    checkpoint: Lsn,
    /// The ledger, once the checkpoint record has been met.
    ledger: Option<Ledger>,
    /// For each dirty map page, its changed entries by place, each with the position of its last change.
    entries: FxHashMap<PageId, BTreeMap<u8, (Lsn, Option<Target>)>>,
    /// For each dirty node, the position from which its changes are unwritten, and that of its last change.
    nodes: FxHashMap<PageId, (Lsn, Lsn)>,
}

impl Analysis {
    pub fn new(layout: Layout, head: &LogHead) -> Self {
        let ledger = (head.checkpoint == Lsn(0)).then(Ledger::default);
        Self { layout, checkpoint: head.checkpoint, ledger, entries: FxHashMap::default(), nodes: FxHashMap::default() }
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
        match record {
            Record::Changed { id, .. } | Record::Absorbed(id) => self.nodes.entry(*id).or_insert((at, at)).1 = at,
            Record::FreeScheduled(range) if range.first.kind() == PageKind::Node => _ = self.nodes.remove(&range.first),
            Record::Mapped { as_of, mappings } => {
                for &Mapping { id, new, old } in mappings.iter() {
                    if let Some((parent, place)) = id.parent().filter(|_| new.is_some() || old.is_some()) {
                        self.entries.entry(parent).or_default().insert(place, (at, new.map(Target::Page)));
                    }
                    if let Some(as_of) = *as_of {
                        self.written(id, as_of);
                    }
                }
            }
            Record::Linked(linkings) => {
                for &Linking { id, new, .. } in linkings.iter() {
                    let (parent, place) = id.parent().expect("a link is no page of the map");
                    self.entries.entry(parent).or_default().insert(place, (at, new.map(Target::from)));
                }
            }
            Record::Erased(object) => self.nodes.retain(|id, _| !id.is_of(*object)),
            _ => {}
        }
        Ok(())
    }

    fn written(&mut self, id: PageId, as_of: Lsn) {
        if let Some(entries) = self.entries.get_mut(&id) {
            entries.retain(|_, (changed, _)| *changed >= as_of);
            if entries.is_empty() {
                self.entries.remove(&id);
            }
        }
        match self.nodes.get_mut(&id) {
            Some((since, changed)) if *changed >= as_of => *since = as_of.max(*since),
            _ => _ = self.nodes.remove(&id),
        }
    }

    pub fn ledger(&self) -> Result<&Ledger, Malformed> {
        let ledger = self.ledger.as_ref().ok_or(Malformed("its checkpoint is missing"))?;
        let inside = ledger.zones.keys().all(|&zone| self.layout.is_data_zone(zone));
        if inside { Ok(ledger) } else { Err(Malformed("its checkpoint names a zone outside the pool")) }
    }

    /// The store as it was at the log's end, and for each dirty node the position from which it must be redone. `zones`
    /// pin the zones of [`Self::ledger`].
    pub async fn into_store(
        self,
        setting: Setting,
        zones: impl Iterator<Item = Rc<Zone>>,
    ) -> Result<(Store, FxHashMap<PageId, Lsn>)> {
        let store = Store::new(setting, self.ledger.expect("the caller has checked for the ledger"), zones);
        let mut pages: Vec<_> = self.entries.into_iter().collect();
        // Map pages are loaded from the root down, as each must be read from where it was moved last.
        pages.sort_unstable_by_key(|(id, _)| std::cmp::Reverse(*id));
        for batch in pages.chunk_by(|a, b| a.0.level() == b.0.level()).flat_map(|level| level.chunks(READ_AHEAD)) {
            let frames = join_all(batch.iter().map(|(id, _)| store.map_page(*id))).await;
            for (frame, (_, entries)) in frames.into_iter().zip(batch) {
                let frame = frame?;
                for (&place, &(at, entry)) in entries {
                    store.map.change(&frame, at, |page| page.set(place, entry));
                }
            }
        }
        Ok((store, self.nodes.into_iter().map(|(id, (since, _))| (id, since)).collect()))
    }
}
