//! RemapCom's two judgements: whether a merge has left a block unchanged, and whether it is then kept as it is.

use crate::base::options::Remap;
use crate::format::lsm::Fence;

/// Blocks that fill less of a slot than this are written anew, so that they gather into fuller ones.
const SCRAP: f64 = 0.25;
/// Up to this, they are written anew if that lets them join the block before.
const JOINER: f64 = 0.5;

impl Remap {
    /// Whether an unchanged block is remapped, when the items before it fill this much of a new one.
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
    /// All its items so far have gone to the output, with no other between them. They are held back meanwhile.
    InProgress,
    Changed,
    Unchanged,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// Its next item goes to the output.
    Reserved,
    /// Its next item does not.
    Dropped,
    /// Another block's item goes to the output.
    Switch,
    /// It has no more items.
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
