//! Feature bits: the additions to format 1 that one pool has come to use.
//!
//! A new pool has none. A bit is set, durably, before the first log record that needs it is written, and a page counts
//! only through the record that maps it. A bit is never cleared. So a release refuses only those pools that have begun
//! to use something which it cannot read.

bitflags::bitflags! {
    /// A set of feature bits, as the anchor stores it. The bits named here are those that this release can read.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u64 {
        /// Delta pages, and the records of the map's flushes.
        const MAP_DELTAS = 1 << 0;
        /// Checkpoints whose ledger follows in slices.
        const LEDGER_SLICES = 1 << 2;
        /// Volume blocks that are packed end to end.
        const PACKED_BLOCKS = 1 << 3;
        /// Volume blocks that only their trailers map so far, and the records that lead to those.
        const TRAILERS = 1 << 4;
        /// Stands for the next feature in the simulation. No release reads it, and none will assign the bit.
        #[cfg(test)]
        const TRIAL = 1 << 63;
    }
}
