//! What each of a shard's streams is for.
//!
//! The first streams are the log's and the map's. The others are lanes for pages, from the hottest to the coldest.
//! Nothing shares the log's stream while there are two, as the log may hold only so many zones. The map's pages die far
//! sooner than data, and join the hottest lane only where a stream of their own would leave one lane in place of two.

use super::Class;
use crate::format::Layout;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Streams {
    /// How many streams come before the lanes. With none, the first lane takes the log too.
    own: u8,
    /// The stream of the map's pages.
    map: u8,
    pub lanes: u8,
}

impl Streams {
    /// The most streams that a shard gets. More would gain next to nothing.
    pub const MOST: u8 = 8;

    pub fn new(streams: u8, has_log: bool) -> Self {
        let log = u8::from(has_log && streams > 1);
        let own = log + u8::from(streams - log > 2);
        Self { own, map: log, lanes: streams - own }
    }

    /// One stream each for the log, the map and all pages.
    pub fn with_one_lane(has_log: bool) -> Self {
        Self { own: u8::from(has_log) + 1, map: has_log.into(), lanes: 1 }
    }

    /// The stream of a class and lane. Lanes beyond the last fold onto the last. Metadata that is given a lane other
    /// than the first lives as long as pages do, and goes with them.
    pub fn number(self, class: Class, lane: u8) -> u8 {
        match class {
            Class::Log => 0,
            Class::Metadata | Class::MovedMetadata if lane == 0 => self.map,
            _ => self.own + lane.min(self.lanes - 1),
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
