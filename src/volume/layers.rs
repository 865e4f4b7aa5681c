//! The one way in which a volume's block changes, which keeps the old one for the newest snapshot.
//!
//! A snapshot is a layer: a volume-shaped object that has only the blocks which changed after it was taken and before
//! the next one was. A snapshot sees what its own layer has, then what later layers have, then the volume. So a
//! snapshot is taken without touching any block, and the volume's own map stays whole however many there are.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use crate::format::{Link, ObjectId, PageId, Target};
use crate::store::Edit;

#[derive(Default)]
pub struct Layers {
    /// For each volume with snapshots, the layer that takes its old blocks, and any later ones that are being deleted.
    newest: RefCell<FxHashMap<ObjectId, Vec<ObjectId>>>,
    /// All layers of each such volume, oldest first. Only reads of snapshots need them.
    chains: RefCell<FxHashMap<ObjectId, Vec<ObjectId>>>,
}

impl Layers {
    pub(super) fn set(&self, volume: ObjectId, layers: Vec<ObjectId>) {
        if layers.is_empty() {
            self.newest.borrow_mut().remove(&volume)
        } else {
            self.newest.borrow_mut().insert(volume, layers)
        };
    }

    pub fn edit_chain(&self, volume: ObjectId, edit: impl FnOnce(&mut Vec<ObjectId>)) {
        let mut chains = self.chains.borrow_mut();
        edit(chains.entry(volume).or_default());
        chains.retain(|_, chain| !chain.is_empty());
    }

    /// The name under which a snapshot finds what it sees of its volume's block `id`.
    pub(super) fn seen_by(&self, edit: &mut Edit, snapshot: ObjectId, id: PageId) -> PageId {
        let chains = self.chains.borrow();
        let chain = chains.get(&id.object()).map_or(&[][..], Vec::as_slice);
        let own = chain.iter().position(|&layer| layer == snapshot).expect("a snapshot that is served has a layer");
        chain[own..].iter().map(|&layer| id.in_object(layer)).find(|&name| edit.get(name).is_some()).unwrap_or(id)
    }

    pub(super) fn each(&self, mut visit: impl FnMut(ObjectId, &[ObjectId])) {
        self.newest.borrow().iter().for_each(|(volume, layers)| visit(*volume, layers));
    }

    /// Where this block's present contents must go before it changes, if a snapshot still sees them.
    pub(super) fn keeper(&self, edit: &mut Edit, id: PageId) -> Option<PageId> {
        let all = self.newest.borrow();
        let layers = all.get(&id.object())?;
        layers.iter().all(|&layer| edit.get(id.in_object(layer)).is_none()).then(|| id.in_object(layers[0]))
    }

    /// Empties a block of a volume for what comes next.
    pub(super) fn vacate(&self, edit: &mut Edit, id: PageId) {
        match (self.keeper(edit, id), edit.get(id)) {
            (Some(keeper), Some(_)) => edit.rename(id, keeper),
            (Some(keeper), None) => edit.set(keeper, Some(Link::Hole.into())),
            (None, _) => edit.set(id, None),
        }
    }

    pub(super) fn replace(&self, edit: &mut Edit, id: PageId, new: Option<Target>) {
        if new.is_some() || edit.get(id).is_some() {
            self.vacate(edit, id);
            edit.set(id, new);
        }
    }
}
