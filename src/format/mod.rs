//! Every on-media structure, each with its encoder beside its decoder. `docs/format.md` describes the same bytes.
//!
//! All integers are little-endian. A decoder takes any bytes: it never panics, and allocates no more than a fixed
//! multiple of its input or a stated limit.

mod anchor;
mod catalog;
mod commit;
pub mod delta;
mod entry;
mod features;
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
mod trailer;

pub use anchor::{Anchor, AppendPosition, Layout, LogHead, Media, NoAnchor, Role, Superblock};
pub use catalog::{CatalogEntry, Shape};
pub use commit::{Intended, Intent, PartId, Vote};
pub use entry::{Entry, Lie, Location, Seal};
pub use features::Features;
pub use history::{History, Hotness, Rough, stamp};
pub use ids::{Epoch, Group, Lsn, ObjectId, PageId, PageKind, PageRange, ShardId, Slot, ZoneId, ZoneLabel};
pub use ledger::{Accounts, Ledger, Usage, ZoneAccount};
pub use link::{Link, Linking, Target};
pub use log_slot::{BatchPart, LogSlot, LogSlotId};
pub use record::{Mapping, Record};
pub use trailer::{BatchId, Frontier, Trailer, Window};

pub use crate::base::size::SLOT_BYTES;
