//! Every on-media structure.

mod compression;

pub use compression::Compression;

/// The unit of every transfer, and the size of a page before compression.
pub const SLOT_BYTES: usize = 4096;

/// The address of a slot on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u64);
