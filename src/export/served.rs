//! A volume or a table as a namespace.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::format::SLOT_BYTES;
use crate::pool::{Table, Volume};
use crate::spdk::target::{CommandSet, Namespace, NamespaceId};

#[derive(Clone)]
pub enum Object {
    Volume(Volume),
    Table(Table),
}

impl Object {
    pub fn set(&self) -> CommandSet {
        if let Self::Volume(_) = self { CommandSet::Block } else { CommandSet::KeyValue }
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

#[derive(Clone)]
pub struct Served {
    pub object: Object,
    pub nsid: u32,
    /// The NQNs of the only hosts that may use the namespace.
    pub hosts: Option<Vec<String>>,
    /// Whether a volume's changes may be volatile.
    pub write_cache: bool,
    /// Whether a host has asked that deleting a missing key of this table be an error.
    pub(super) strict_delete: Arc<AtomicBool>,
}

impl Served {
    pub fn new(object: Object, nsid: u32, hosts: Option<Vec<String>>, write_cache: bool) -> Self {
        Self { object, nsid, hosts, write_cache, strict_delete: Arc::default() }
    }

    pub(super) fn id(&self) -> NamespaceId {
        NamespaceId { set: self.object.set(), nsid: self.nsid }
    }

    pub(super) fn volume(&self) -> Option<&Volume> {
        if let Object::Volume(volume) = &self.object { Some(volume) } else { None }
    }

    pub(super) fn eui64(&self) -> [u8; 8] {
        let uuid = self.object.uuid();
        let mut eui64: [u8; 8] = std::array::from_fn(|index| uuid[index] ^ uuid[8 + index]);
        // Marks the EUI-64 as locally administered, which also keeps it from being zero.
        eui64[0] = eui64[0] & !1 | 2;
        eui64
    }

    pub(super) fn namespace(&self) -> Namespace {
        let block_bytes = self.volume().map_or(SLOT_BYTES as u32, Volume::block_size);
        Namespace {
            id: self.id(),
            hosts: self.hosts.clone(),
            block_bytes,
            blocks: self.volume().map_or(0, Volume::size) / u64::from(block_bytes),
            physical_block_bytes: SLOT_BYTES as u32,
            uuid: self.object.uuid(),
            eui64: self.eui64(),
        }
    }
}
