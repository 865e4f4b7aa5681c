//! Zones over a drive, a file or simulated flash.
//!
//! A [`Device`] is the hardware, and a [`Drive`] one shard's queue to it. The shards of a device share its [`Space`]:
//! the free zones, and the drive's append points. Each shard appends through its own [`Zones`].

mod allocator;
mod anchors;
mod budget;
mod bursts;
mod drive;
mod driver;
mod file;
mod groups;
pub mod model;
#[cfg(feature = "spdk")]
pub mod nvme;
mod plan;
#[cfg(any(feature = "spdk", test))]
pub mod probe;
pub mod signature;
mod smart;
mod space;
mod streams;
mod zones;

#[cfg(feature = "spdk")]
pub use allocator::Claim;
pub use allocator::{Allocator, Class, Zone};
pub use anchors::{AnchorWriter, Anchors};
pub use budget::Budget;
pub use drive::{Drive, Health};
pub use driver::*;
pub use file::FileDevice;
pub use groups::Groups;
pub use plan::{Plan, Wishes};
pub use smart::Smart;
pub use space::{Cause, Nowa, Space};
pub use streams::Streams;
pub use zones::{Extent, Payload, Zones};
