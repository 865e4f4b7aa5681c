//! The policies that a config can choose. `docs/placement.md` describes and compares them.

/// Which pages share a zone. It may change from one start of a pool to the next.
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
    /// By clusters of that interval.
    Warcip,
    /// By inferred lifetime, in six classes.
    SepBit,
    /// The same, and pages that a learned model finds frozen go to the coldest class.
    SepBitFrozen,
    /// One class hotter with each write, and one colder with each move.
    Dac,
    /// The same, and frozen pages go to the coldest class.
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

/// Which zones, or groups of them, are cleaned first. It may change from one start of a pool to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cleaning {
    /// Minimum declining cost, by the rate at which each one's pages are seen to die.
    #[default]
    Auto,
    /// The oldest.
    Age,
    /// The emptiest.
    Greedy,
    /// By emptiness times age, over the cost of reading and writing.
    CostBenefit,
    /// The oldest of the stream that makes the least use of its room.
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
