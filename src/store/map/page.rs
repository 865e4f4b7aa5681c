//! A page of the map in memory.

use std::cell::RefCell;
use std::rc::Weak;

use super::updates::Updates;
use crate::base::bytes::Decoded;
use crate::cache::Weigh;
use crate::format::{Entry, PageId, Target, map_page};
use crate::store::{Copies, Page};

/// A set of the 256 places of a map page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Places([u64; 4]);

impl Places {
    fn locate(place: u8) -> (usize, u64) {
        (usize::from(place / 64), 1 << (place % 64))
    }

    pub fn contains(&self, place: u8) -> bool {
        let (word, bit) = Self::locate(place);
        self.0[word] & bit != 0
    }

    /// Returns whether the place is new.
    #[inline]
    pub fn insert(&mut self, place: u8) -> bool {
        let (word, bit) = Self::locate(place);
        let with_it = self.0[word] | bit;
        std::mem::replace(&mut self.0[word], with_it) != with_it
    }

    pub fn remove(&mut self, place: u8) {
        let (word, bit) = Self::locate(place);
        self.0[word] &= !bit;
    }

    pub fn with(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; 4]
    }

    /// How many of the places lie before this one.
    fn rank(&self, place: u8) -> usize {
        if self.0 == [u64::MAX; 4] {
            return place.into();
        }
        let (word, bit) = Self::locate(place);
        let before: u32 = self.0[..word].iter().map(|word| word.count_ones()).sum();
        (before + (self.0[word] & (bit - 1)).count_ones()) as usize
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = u8> {
        let words = (0..4u8).filter(move |&word| self.0[usize::from(word)] != 0);
        words.flat_map(|word| 64 * word..=64 * word + 63).filter(move |&place| self.contains(place))
    }
}

/// A map page with all its changes. Only the entries in use take room, so a sparse volume costs what it has mapped.
///
/// The page is never dirty in its cache's eyes. When it is dropped, it leaves its changes with the buffered updates.
pub struct MapPage {
    id: PageId,
    present: Places,
    entries: Vec<Target>,
    /// The places whose changes only this page and the log have.
    changed: Places,
    updates: Weak<RefCell<Updates>>,
}

impl MapPage {
    pub(super) fn new(id: PageId, updates: Weak<RefCell<Updates>>) -> Self {
        Self { id, present: Places::default(), entries: Vec::new(), changed: Places::default(), updates }
    }

    /// Gives a page that is empty its stored entries.
    pub(super) fn decode(&mut self, bytes: &[u8]) -> Decoded<()> {
        let (mut present, mut entries) = (Places::default(), Vec::with_capacity(bytes.len() / Entry::BYTES));
        map_page::decode(bytes, |place, target| {
            present.insert(place);
            entries.push(target);
        })?;
        (self.present, self.entries) = (present, entries);
        if self.entries.len() < self.entries.capacity() / 8 * 7 {
            self.entries.shrink_to_fit();
        }
        Ok(())
    }

    pub(super) fn present(&self) -> Places {
        self.present
    }

    pub fn get(&self, place: u8) -> Option<Target> {
        self.present.contains(place).then(|| self.entries[self.present.rank(place)])
    }

    /// Sets an entry to what is stored or buffered elsewhere.
    pub(super) fn set(&mut self, place: u8, target: Option<Target>) {
        let index = self.present.rank(place);
        match (self.present.contains(place), target) {
            (true, Some(target)) => self.entries[index] = target,
            (false, None) => {}
            (true, None) => {
                self.entries.remove(index);
                self.present.remove(place);
            }
            (false, Some(target)) => {
                // Doubling could take a page that was read with most of its entries to twice its full size.
                if self.entries.len() == self.entries.capacity() {
                    self.entries.reserve_exact(self.entries.len().clamp(1, 256 - self.entries.len()));
                }
                self.entries.insert(index, target);
                self.present.insert(place);
            }
        }
    }

    /// Changes an entry. Returns whether the page had no change before, and whether this place had none.
    pub(super) fn change(&mut self, place: u8, target: Option<Target>) -> (bool, bool) {
        self.set(place, target);
        (self.changed.is_empty(), self.changed.insert(place))
    }

    /// Moves the page's changes to the buffered updates, and returns their number.
    pub(super) fn spill(&mut self) -> usize {
        let changed = std::mem::take(&mut self.changed);
        if let Some(updates) = self.updates.upgrade().filter(|_| !changed.is_empty()) {
            updates.borrow_mut().take_over(self.id, changed.iter().map(|place| (place, self.get(place))));
        }
        changed.len()
    }
}

impl Drop for MapPage {
    fn drop(&mut self) {
        self.spill();
    }
}

impl Weigh for MapPage {
    fn heap_bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Target>()
    }
}

impl Page for MapPage {
    fn encode(&self, _: PageId, out: &mut Vec<u8>) -> Copies {
        map_page::encode(self.present.iter().zip(self.entries.iter().copied()), out);
        Copies::Two
    }
}
