//! Which frames are evicted: S3-FIFO, with a preference for frames that cost no write.
//!
//! A new page waits in a short probation queue, and is evicted from there unless it is used again, so a scan displaces
//! only that queue. A page that comes back soon after its eviction goes straight to the main queue, where each use buys
//! another round, and so does being dirty. A dirty page that is due for eviction is written ahead of need, which keeps
//! a reserve of frames that can be dropped at once.

use std::collections::VecDeque;
use std::rc::Rc;

use super::{Cache, Frame, Taken, Weigh};
use crate::base::split_map::SplitMap;
use crate::format::PageId;

/// The probation queue holds one in this many frames.
const PROBATION: usize = 10;
/// One part in this many of the capacity is kept free, or on its way to being written.
const RESERVE: usize = 16;
const MOST_RESERVE_BYTES: usize = 2 << 20;
/// The most frames that one call of `evict` looks at.
const STEPS: usize = 256;
/// A call ends when it has met this many pinned frames, as a small cache may have no others.
const MOST_PINNED: usize = 32;

/// The queues of S3-FIFO and of write-back. Each frame's id stands in one of the first four.
#[derive(Default)]
pub struct Eviction {
    probation: VecDeque<PageId>,
    main: VecDeque<PageId>,
    /// The frames that are due for eviction but dirty, each with its weight at the time.
    to_write: VecDeque<(PageId, usize)>,
    being_written: Vec<(PageId, usize)>,
    leaving_weight: usize,
    /// The pages that were evicted from probation lately.
    ghosts: (VecDeque<PageId>, SplitMap<PageId, ()>),
    returns: u64,
}

impl Eviction {
    /// Queues a new frame. A page that no user has asked for does not count as having come back.
    pub fn admit(&mut self, id: PageId, is_used: bool) {
        let has_returned = self.ghosts.1.remove(&id).is_some() && is_used;
        self.returns += u64::from(has_returned);
        if has_returned { &mut self.main } else { &mut self.probation }.push_back(id);
    }

    pub fn has_nothing_to_write(&self) -> bool {
        self.to_write.is_empty() && self.being_written.is_empty()
    }

    /// Keeps the ids of removed pages from piling up in a cache that never fills.
    pub fn forget_removed<T>(&mut self, frames: &SplitMap<PageId, T>) {
        if self.probation.len() + self.main.len() > 2 * frames.len() + STEPS {
            self.probation.retain(|id| frames.contains_key(id));
            self.main.retain(|id| frames.contains_key(id));
        }
    }

    fn add_ghost(&mut self, id: PageId, most: usize) {
        let (order, set) = &mut self.ghosts;
        order.push_back(id);
        set.insert(id, ());
        while order.len() > most {
            set.remove(&order.pop_front().expect("a queue over its limit is not empty"));
        }
    }
}

impl<T: Weigh> Cache<T> {
    fn goal(&self) -> usize {
        self.capacity() - (self.capacity() / RESERVE).min(MOST_RESERVE_BYTES)
    }

    /// How many pages have been read again soon after their eviction. Twice the capacity would have kept those pages.
    pub fn returns(&self) -> u64 {
        self.eviction.borrow().returns
    }

    /// Drops clean frames, and marks dirty ones for writing, until the reserve is whole.
    pub(super) fn evict(&self) {
        let was_over = self.weight.get() > self.capacity();
        let mut queues = self.eviction.borrow_mut();
        let mut pinned = 0;
        for _ in 0..STEPS {
            if self.weight.get() <= self.goal() + queues.leaving_weight || pinned == MOST_PINNED {
                break;
            }
            let frames = queues.probation.len() + queues.main.len();
            let on_probation = queues.probation.len() * PROBATION > frames || queues.main.is_empty();
            let Some(id) = if on_probation { &mut queues.probation } else { &mut queues.main }.pop_front() else {
                break;
            };
            let Some(frame) = self.peek(id) else { continue };

            let uses = frame.uses.get();
            let reprieve = uses == 0 && !on_probation && frame.is_dirty() && !frame.reprieved.replace(true);
            pinned += usize::from(is_pinned(&frame));
            if uses > 0 || reprieve || is_pinned(&frame) {
                frame.uses.set(if on_probation { 0 } else { uses.saturating_sub(1) });
                queues.main.push_back(id);
                continue;
            }
            if on_probation {
                queues.add_ghost(id, frames);
            }
            if !frame.is_dirty() {
                self.drop_frame(&frame);
                continue;
            }
            queues.to_write.push_back((id, frame.weight.get()));
            queues.leaving_weight += frame.weight.get();
        }
        drop(queues);
        if was_over && self.weight.get() <= self.capacity() {
            self.room_freed.notify();
        }
        if self.wants_writing() {
            self.needs_writing.notify();
        }
    }

    fn drop_frame(&self, frame: &Frame<T>) {
        self.weight.set(self.weight.get() - frame.weight.get());
        self.frames.borrow_mut().remove(&frame.id);
    }

    /// Whether enough dirty frames are due for eviction to make a good batch, or any are and memory has run out.
    pub fn wants_writing(&self) -> bool {
        let queues = self.eviction.borrow();
        let waiting = queues.leaving_weight - queues.being_written.iter().map(|(_, weight)| weight).sum::<usize>();
        let batch = ((self.capacity() - self.goal()) / 4).min(256 << 10);
        !queues.to_write.is_empty() && (waiting >= batch || self.weight.get() > self.capacity())
    }

    /// Takes up to `count` dirty frames that are due for eviction. [`Self::drop_written`] must follow their write.
    pub fn take_leaving(&self, count: usize) -> Vec<Taken<T>> {
        let mut queues = self.eviction.borrow_mut();
        let mut taken = Vec::new();
        while taken.len() < count {
            let Some((id, weight)) = queues.to_write.pop_front() else { break };
            queues.being_written.push((id, weight));
            // A frame that has been used again would be written for nothing.
            taken.extend(self.peek(id).filter(|frame| frame.uses.get() == 0).as_ref().and_then(Taken::new));
        }
        taken
    }

    /// Drops the frames from [`Self::take_leaving`] that have been written, unless they have been used meanwhile.
    pub fn drop_written(&self) {
        let mut queues = self.eviction.borrow_mut();
        for (id, weight) in std::mem::take(&mut queues.being_written) {
            match self.peek(id) {
                Some(frame) if frame.taken.get() && frame.uses.get() == 0 => {
                    queues.being_written.push((id, weight));
                    continue;
                }
                Some(frame) if frame.is_dirty() || frame.uses.get() > 0 || is_pinned(&frame) => {
                    queues.ghosts.1.remove(&id);
                    queues.main.push_back(id);
                }
                Some(frame) => self.drop_frame(&frame),
                None => {}
            }
            queues.leaving_weight -= weight;
        }
        drop(queues);
        self.evict();
        self.room_freed.notify();
    }
}

/// Whether anyone holds the frame's `Rc` besides the cache and the caller.
fn is_pinned<T>(frame: &Rc<Frame<T>>) -> bool {
    Rc::strong_count(frame) > 2
}
