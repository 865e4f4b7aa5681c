//! What every layer may use: errors, sizes, the options that a config names, and helpers for bytes and text.
//!
//! Nothing here knows of pools or devices, so `config` and `wire` need nothing else.

pub mod arena;
pub mod bytes;
pub mod error;
pub mod keys;
#[cfg(test)]
pub mod marks;
pub mod memory;
pub mod options;
#[cfg(feature = "appliance")]
pub mod progress;
pub mod size;
pub mod split_map;
pub mod text;
