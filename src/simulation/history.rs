//! What a part of the pool may hold: all that is known to be durable, and then some prefix of the later changes.

use std::collections::BTreeMap;
use std::fmt::Debug;

use super::data::Digest;

/// Keys that change at one moment. `None` is a deleted key or a sector of zeros.
pub type Change<K> = Vec<(K, Option<Digest>)>;

/// What was read for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Value(Option<Digest>),
    /// A media error, which tells nothing.
    Unreadable,
}

/// Changes that take effect in order, each whole or not at all.
#[derive(Clone, Debug, Default)]
pub struct History<K> {
    /// The state with every change made.
    latest: BTreeMap<K, Digest>,
    /// For each change that may not be durable, oldest first, what takes it back.
    undo: Vec<Change<K>>,
    /// How many changes are known to be durable: all before those in `undo`.
    settled: usize,
}

impl<K: Ord + Clone + Debug> History<K> {
    pub fn latest(&self) -> &BTreeMap<K, Digest> {
        &self.latest
    }

    /// How many changes there have been.
    pub fn mark(&self) -> usize {
        self.settled + self.undo.len()
    }

    pub fn push(&mut self, change: Change<K>) {
        let undo = Self::apply(&mut self.latest, change);
        self.undo.push(undo);
    }

    /// Takes the last change back.
    pub fn pop(&mut self) {
        Self::apply(&mut self.latest, self.undo.pop().expect("there is a change to take back"));
    }

    fn apply(state: &mut BTreeMap<K, Digest>, change: Change<K>) -> Change<K> {
        let set = |(key, value): (K, Option<Digest>)| match value {
            Some(value) => (key.clone(), state.insert(key, value)),
            None => (key.clone(), state.remove(&key)),
        };
        let mut undo: Vec<_> = change.into_iter().map(set).collect();
        undo.reverse();
        undo
    }

    /// Notes that the first `mark` changes are durable.
    pub fn settle(&mut self, mark: usize) {
        self.undo.drain(..mark.saturating_sub(self.settled));
        self.settled = self.settled.max(mark);
    }

    /// Every key that has a value now, or may have after a crash.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.latest.keys().chain(self.undo.iter().flatten().map(|(key, _)| key))
    }

    /// Takes changes back, but no more than `most`, until the state is what was seen. Keys not in `seen` were absent.
    /// Where unreadable keys leave a doubt, the rewind stops at the newest state that fits.
    pub fn rewind_to(&mut self, seen: &BTreeMap<K, Seen>, most: usize) -> Result<(), String> {
        let differs = |state: &BTreeMap<K, Digest>, key: &K| {
            let seen = seen.get(key).copied().unwrap_or(Seen::Value(None));
            seen != Seen::Unreadable && seen != Seen::Value(state.get(key).copied())
        };
        let all = self.latest.keys().chain(seen.keys());
        let mut wrong: std::collections::BTreeSet<_> = all.filter(|key| differs(&self.latest, key)).cloned().collect();
        let at_first = wrong.clone();
        for _ in 0..most.min(self.undo.len()) {
            if wrong.is_empty() {
                break;
            }
            let touched: Vec<_> = self.undo[self.undo.len() - 1].iter().map(|(key, _)| key.clone()).collect();
            self.pop();
            for key in touched {
                if differs(&self.latest, &key) {
                    wrong.insert(key)
                } else {
                    wrong.remove(&key)
                };
            }
        }
        match wrong.first() {
            None => Ok(()),
            Some(key) => Err(format!(
                "no prefix of the changes gives what was read: {} keys differ from the newest state and {} from the \
                 oldest allowed, such as {key:?}, which is {:?} and must be {:?}",
                at_first.len(),
                wrong.len(),
                seen.get(key),
                self.latest.get(key),
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(values: &[(u8, u32)]) -> BTreeMap<u8, Seen> {
        values.iter().map(|&(key, value)| (key, Seen::Value(Some((value, 1))))).collect()
    }

    #[test]
    fn only_whole_changes_in_order_are_allowed() {
        let mut history = History::default();
        history.push(vec![(1, Some((10, 1)))]);
        history.settle(history.mark());
        history.push(vec![(1, Some((11, 1))), (2, Some((20, 1)))]);
        history.push(vec![(3, Some((30, 1)))]);
        let allows = |values| history.clone().rewind_to(&seen(values), usize::MAX).is_ok();
        assert!(allows(&[(1, 10)]) && allows(&[(1, 11), (2, 20)]) && allows(&[(1, 11), (2, 20), (3, 30)]));
        assert!(!allows(&[]), "a durable change is lost");
        assert!(!allows(&[(1, 11)]), "a batch is torn");
        assert!(!allows(&[(1, 10), (3, 30)]), "changes are out of order");
    }
}
