//! Lets the engine say that it has begun something rare, so that a crash can be aimed at it.

use std::cell::Cell;

#[derive(Clone, Copy, Debug)]
pub enum Mark {
    Cleaning,
    Checkpoint,
    Reset,
    ReadsConfirmed,
    Prepared,
    Decided,
    /// A shard has heard that its prepared part of a transaction is committed.
    Finishing,
    /// A checkpoint has logged a transaction's prepared part anew.
    Carried,
    InDoubtApplied,
    InDoubtDropped,
    Buffered,
    /// A leaf takes in its buffered puts.
    Absorbing,
    /// Recovery has a leaf take in its buffered puts again, from the log records that contain them.
    AbsorbedAgain,
    BufferedCarried,
    /// A get finds its row cached.
    RowFound,
    /// A step of an LSM table's flush or merge.
    Flush,
    Merge,
    /// A merge gives a page up.
    Scarred,
    /// A flush of the map's updates begins, ends with delta pages, or logs updates anew that it cannot write.
    MapFlush,
    DeltasWritten,
    UpdatesCarried,
    /// The map's updates get more memory, as flushing them takes all the room that cleaning wins.
    Overdraft,
    /// A checkpoint logs a slice of the ledger.
    LedgerSlice,
    /// Cleaning looks up a volume block that has died.
    AskedInVain,
    /// The map is searched for the pages of a zone.
    Search,
    /// Free zones are emptied after a start.
    Erasing,
    /// A batch of volume blocks is placed with trailers, or recovery maps one by them.
    Trailers,
    RolledForward,
    /// A batch of the log, or of volume blocks with trailers, is written while an earlier one still is.
    LogOverlap,
    TrailersOverlap,
}

thread_local! {
    static HITS: [Cell<u64>; 32] = const { [const { Cell::new(0) }; 32] };
}

impl Mark {
    pub fn hit(self) {
        HITS.with(|hits| hits[self as usize].set(self.hits() + 1));
    }

    pub fn hits(self) -> u64 {
        HITS.with(|hits| hits[self as usize].get())
    }
}
