//! The choices that a config names and the engine acts on. `docs/placement.md` compares the policies among them.
//!
//! `Compression` and `Remap` were released as exhaustive enums, so they cannot gain a variant: a new codec or way of
//! remapping needs an option of its own beside them.

/// The default of `merge_after`: how many flushed memtables an LSM table compacts together.
pub const MERGE_AFTER: u8 = 4;
/// The default of `level_ratio`: the size of an LSM table's level over that of the level above.
pub const LEVEL_RATIO: u8 = 10;

/// How pages and volume blocks are compressed when they are written. What is already stored stays readable when the
/// choice changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    /// Fast, with a fair ratio.
    #[default]
    Lz4,
    /// A better ratio for several times the processor time.
    Zstd,
    /// For data that is already compressed or encrypted.
    None,
}

/// How a table keeps its rows. Both kinds offer the same calls and promises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "appliance", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Engine {
    /// A B-tree, which reads least and frees the room of a deleted row at once.
    #[default]
    #[cfg_attr(feature = "appliance", value(name = "btree"))]
    BTree,
    /// A log-structured merge tree, which writes least where small rows are changed at random.
    Lsm,
}

impl Engine {
    /// `btree` or `lsm`, as in the config.
    pub fn name(self) -> &'static str {
        match self {
            Self::BTree => "btree",
            Self::Lsm => "lsm",
        }
    }
}

/// What a merge of an LSM table does with a block that it leaves unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "appliance", derive(clap::ValueEnum))]
pub enum Remap {
    /// The merge writes every block and every long value anew.
    Off,
    /// The merge remaps the block if the block before it happens to be full.
    Base,
    /// The merge ends the preceding block early, and remaps the unchanged block.
    #[default]
    On,
}

/// How writes are shaped so that a drive that cleans by itself never has to move data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Nowa {
    /// Uses bursts while some pages are written so much more often than others that bursts pay, and groups at other
    /// times.
    #[default]
    Auto,
    /// Zones are cleaned one by one, whatever that makes the drive do.
    Off,
    /// Zones that were written together are cleaned together.
    Groups,
    /// Zones are grouped as with [`Nowa::Groups`], and users and cleaning take turns at filling a group. Taking turns
    /// keeps moved pages apart from new pages, and leaves users a tenth of the drive's speed during cleaning's turn.
    Bursts,
}

/// Which pages share a zone. The choice may change from one start of a pool to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// By expected lifetime, in classes that are fitted to the workload and to the streams at hand.
    #[default]
    Auto,
    /// No separation.
    Single,
    /// New versions apart from the pages that cleaning moves.
    TwoRegions,
    /// By the nearest estimated time of the next write.
    Deathtime,
    /// Sorted by the update times that zones carry forward, as minimum declining cost does.
    Mdc,
    /// By powers of the last interval between writes.
    MultiLog,
    /// By clusters of the interval between a page's writes.
    Warcip,
    /// By inferred lifetime, in six classes.
    SepBit,
    /// As [`Placement::SepBit`], except that pages that a learned model finds frozen go to the coldest class.
    SepBitFrozen,
    /// One class hotter with each write, and one colder with each move.
    Dac,
    /// As [`Placement::Dac`], except that frozen pages go to the coldest class.
    DacFrozen,
}

impl Placement {
    pub(crate) const NAMES: [(&str, Self); 11] = [
        ("auto", Self::Auto),
        ("single", Self::Single),
        ("2r", Self::TwoRegions),
        ("gdt", Self::Deathtime),
        ("mdc", Self::Mdc),
        ("multi-log", Self::MultiLog),
        ("warcip", Self::Warcip),
        ("sepbit", Self::SepBit),
        ("sepfrozen-bit", Self::SepBitFrozen),
        ("dac", Self::Dac),
        ("sepfrozen-dac", Self::DacFrozen),
    ];
}

/// Which zones, or groups of them, are cleaned first. The choice may change from one start of a pool to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cleaning {
    /// Minimum declining cost, by the rate at which each zone's or group's pages are seen to die.
    #[default]
    Auto,
    /// The oldest first.
    Age,
    /// The emptiest first.
    Greedy,
    /// By emptiness times age, over the cost of reading and writing.
    CostBenefit,
    /// The oldest zone of the stream that makes the least use of its room.
    MultiLog,
    /// Minimum declining cost, by update times that are carried forward.
    Mdc,
}

impl Cleaning {
    pub(crate) const NAMES: [(&str, Self); 6] = [
        ("auto", Self::Auto),
        ("age", Self::Age),
        ("greedy", Self::Greedy),
        ("cost-benefit", Self::CostBenefit),
        ("multi-log", Self::MultiLog),
        ("mdc", Self::Mdc),
    ];
}
