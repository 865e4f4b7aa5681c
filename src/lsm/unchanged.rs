//! RemapCom's two judgements: whether a compaction has left a block unchanged, and whether the block is then remapped
//! as it is.

use crate::base::options::Remap;
use crate::format::lsm::Fence;

/// Blocks that fill less of a slot than this are written anew, so that they gather into fuller ones.
const SCRAP: f64 = 0.25;
/// Blocks that fill up to this much of a slot are written anew if that lets them join the block before.
const JOINER: f64 = 0.5;

impl Remap {
    /// Whether an unchanged block is remapped. `open` is how much of a new block the items before it fill.
    pub(super) fn retains(self, fence: &Fence, open: f64) -> bool {
        let fill = f64::from(fence.fill) / f64::from(u8::MAX);
        match self {
            Self::Off => false,
            _ if fill < SCRAP => false,
            _ if open == 0.0 => true,
            Self::Base => open + fill / fence.counts.items as f64 > 1.0,
            Self::On => fill > JOINER || open + fill > 1.0,
        }
    }
}

/// What the merge has done to the block at which one of its inputs stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Begin,
    /// All the block's items so far are bound for the output, with no other item between them. Their output is deferred
    /// meanwhile.
    InProgress,
    Changed,
    Unchanged,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// The block's next item goes to the output.
    Reserved,
    /// The block's next item is dropped.
    Dropped,
    /// Another block's item goes to the output.
    Switch,
    /// The block has no more items.
    End,
}

impl State {
    pub fn after(self, event: Event) -> Self {
        match (self, event) {
            (Self::Begin | Self::InProgress, Event::Reserved) => Self::InProgress,
            (Self::Begin, Event::Switch) => Self::Begin,
            (Self::InProgress, Event::End) => Self::Unchanged,
            _ => Self::Changed,
        }
    }
}
