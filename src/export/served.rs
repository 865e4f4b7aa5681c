//! A volume, snapshot or table as a namespace.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::limits::{Limits, Pacer};
use super::reservation::{Reservation, Reservations};
use crate::format::SLOT_BYTES;
use crate::monitor::ObjectMeters;
use crate::pool::{Table, Volume};
use crate::spdk::target::{CommandSet, Namespace, NamespaceId};

#[derive(Clone)]
pub enum Object {
    /// A volume, or a snapshot that is read as one.
    Volume(Volume),
    Table(Table),
}

impl Object {
    pub fn set(&self) -> CommandSet {
        if let Self::Volume(_) = self { CommandSet::Block } else { CommandSet::KeyValue }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Volume(volume) if volume.is_snapshot() => "snapshot",
            Self::Volume(_) => "volume",
            Self::Table(_) => "table",
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Volume(volume) => volume.name(),
            Self::Table(table) => table.name(),
        }
    }

    pub fn uuid(&self) -> [u8; 16] {
        match self {
            Self::Volume(volume) => volume.uuid(),
            Self::Table(table) => table.uuid(),
        }
    }
}

/// The terms on which an object is served, which may change while it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// The NQNs of the only hosts that may use the namespace.
    pub hosts: Option<Vec<String>>,
    /// Whether a volume's changes may be volatile.
    pub write_cache: bool,
    pub read_only: bool,
    pub limits: Limits,
}

impl Terms {
    pub fn admits(&self, host: &str) -> bool {
        self.hosts.as_ref().is_none_or(|hosts| hosts.iter().any(|listed| listed == host))
    }
}

/// What all cores share of a namespace, for as long as it is served.
pub(super) struct Live {
    /// Whether a host has asked that deleting a missing key of this table be an error.
    pub strict_delete: AtomicBool,
    pub meters: Arc<ObjectMeters>,
    pub pacer: Pacer,
    pub reservations: Reservations,
}

#[derive(Clone)]
pub struct Served {
    object: Object,
    pub nsid: u32,
    terms: Arc<Terms>,
    /// A number that no other object, name or terms of this process have had.
    pub(super) revision: u64,
    pub(super) live: Arc<Live>,
}

fn next_revision() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Ordering::Relaxed) + 1
}

impl Served {
    pub fn new(object: Object, nsid: u32, terms: Terms, reservation: Reservation, cores: usize) -> Self {
        let (strict_delete, pacer, meters) =
            (AtomicBool::new(false), Pacer::default(), ObjectMeters::new(cores).into());
        let live = Live { strict_delete, meters, pacer, reservations: Reservations::new(reservation) };
        Self { object, nsid, terms: terms.into(), revision: next_revision(), live: live.into() }
    }

    pub fn object(&self) -> &Object {
        &self.object
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn set_terms(&mut self, terms: Terms) {
        if *self.terms != terms {
            (self.terms, self.revision) = (terms.into(), next_revision());
        }
    }

    /// Takes a handle that has the same object's new name.
    pub fn rename(&mut self, object: Object) {
        assert_eq!(object.uuid(), self.object.uuid(), "a namespace keeps its object");
        (self.object, self.revision) = (object, next_revision());
    }

    pub(super) fn id(&self) -> NamespaceId {
        NamespaceId { set: self.object.set(), nsid: self.nsid }
    }

    pub fn volume(&self) -> Option<&Volume> {
        if let Object::Volume(volume) = &self.object { Some(volume) } else { None }
    }

    /// # Panics
    /// If the object is no table.
    pub(super) fn table(&self) -> &Table {
        if let Object::Table(table) = &self.object { table } else { unreachable!("only a table gets these commands") }
    }

    pub(super) fn eui64(&self) -> [u8; 8] {
        let uuid = self.object.uuid();
        let mut eui64: [u8; 8] = std::array::from_fn(|index| uuid[index] ^ uuid[8 + index]);
        // Marks the EUI-64 as locally administered, which also keeps it from being zero.
        eui64[0] = eui64[0] & !1 | 2;
        eui64
    }

    pub(super) fn namespace(&self) -> Namespace {
        Namespace {
            id: self.id(),
            block_bytes: self.volume().map_or(SLOT_BYTES as u32, Volume::block_size),
            physical_block_bytes: SLOT_BYTES as u32,
            uuid: self.object.uuid(),
            eui64: self.eui64(),
        }
    }
}
