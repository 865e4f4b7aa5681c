//! Zone allocation: where on a device each write goes, and when a zone is free again.
//!
//! The shards of a device share its [`Space`]: the free zones, and the drive's append points. Each shard appends through
//! its own [`Zones`]. The [`Budget`] says how much of the device data may take, [`Groups`] keeps the drive from having to
//! move data by itself, and [`Anchors`] are the superblocks in the device's first two zones.

mod allocator;
mod anchor_writer;
mod anchors;
mod append;
mod budget;
mod bursts;
mod erase;
mod groups;
mod plan;
pub mod probe;
mod space;
mod streams;

pub use allocator::{Allocator, Claim, Class, Zone};
pub use anchor_writer::{AnchorWriter, PoolFeatures};
pub use anchors::Anchors;
pub use append::{Extent, Payload, Zones};
pub use budget::Budget;
pub use erase::erase_zones;
pub use groups::Groups;
pub use plan::{Plan, Requirements};
pub use space::{Cause, Space};
pub use streams::Streams;
