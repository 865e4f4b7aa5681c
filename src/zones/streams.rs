//! What each of a shard's streams is for.
//!
//! The first streams are the log's and the metadata's. The others are lanes for pages, from the hottest to the coldest.
//! Pages never share the log's stream while there are two, as the log may hold only so many zones.

use super::Class;
use crate::format::Layout;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Streams {
    /// How many streams come before the lanes. With none, the first lane takes the log and the metadata too.
    own: u8,
    pub lanes: u8,
}

impl Streams {
    /// The most streams that a shard gets. More would gain next to nothing.
    pub const MOST: u8 = 8;

    pub fn new(streams: u8, has_log: bool) -> Self {
        let own = match (streams, has_log) {
            (1, _) | (2, false) => 0,
            (4.., true) => 2,
            _ => 1,
        };
        Self { own, lanes: streams - own }
    }

    /// The stream of a class and lane. Lanes beyond the last fold onto the last.
    pub fn number(self, class: Class, lane: u8) -> u8 {
        match class {
            Class::Log => 0,
            Class::Metadata | Class::MovedMetadata => self.own.saturating_sub(1),
            Class::User | Class::Survivor => self.own + lane.min(self.lanes - 1),
        }
    }

    pub fn lane_of(self, stream: u8) -> Option<u8> {
        stream.checked_sub(self.own).map(|lane| lane.min(self.lanes - 1))
    }

    /// The append point of all lanes, if they have only one.
    pub fn only_handle(self, layout: &Layout) -> Option<u8> {
        let [first, last] = [self.own, self.own + self.lanes - 1].map(|stream| layout.handle_of(stream));
        (first == last).then_some(first)
    }
}
