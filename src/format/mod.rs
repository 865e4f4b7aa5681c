//! Every on-media structure, each with its encoder beside its decoder. `docs/format.md` describes the same bytes.
//!
//! All integers are little-endian. A decoder takes any bytes: it never panics, and allocates no more than a fixed
//! multiple of its input or a stated limit.

mod anchor;
pub mod bytes;
mod catalog;
mod commit;
mod compression;
mod entry;
mod history;
mod ids;
mod ledger;
mod link;
mod log_slot;
pub mod lsm;
pub mod map_page;
pub mod node;
mod record;
pub mod summary;

pub use anchor::{Anchor, AppendPosition, Layout, LogHead, Media, NoAnchor, Role, Superblock};
pub use bytes::Malformed;
pub use catalog::{CatalogEntry, Engine, Shape};
pub use commit::{Intended, Intent, PartId, Vote};
pub use compression::Compression;
pub use entry::{Entry, Location, Seal};
pub use history::{History, Hotness, Rough, stamp};
pub use ids::{Epoch, Group, Lsn, ObjectId, PageId, PageKind, PageRange, ShardId, Slot, ZoneId, ZoneLabel};
pub use ledger::{Ledger, Usage};
pub use link::{Link, Linking, Target};
pub use log_slot::{BatchPart, LogSlot, LogSlotId};
pub use record::{Mapping, Record};

/// The unit of every transfer, and the most that a page holds before compression.
pub const SLOT_BYTES: usize = 4096;
