//! Which pages share a zone, and which zones are cleaned first. Nothing here does I/O, draws a random number or reads
//! a clock, and no choice made here can lose data: a bad one costs flash.
//!
//! A [`Placer`] separates hot data from cold by giving each page a *lane*: one of the shard's write streams for pages,
//! from the hottest to the coldest. A [`Clean`] says what cleaning a zone or a group is worth. Time is counted in page
//! writes.

mod cleaning;
pub mod frozen;
mod placement;
mod placer;

pub use cleaning::{Clean, Decay, Greedy, Unit};
pub use placer::{Before, Choice, LaneSetup, Now, Placer, Write};
