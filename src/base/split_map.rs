//! A hash map that never pauses for long. A hash table moves all its entries whenever it grows, which with millions
//! would hold a reactor up, so this one is made of many tables that grow by themselves.

use std::hash::{BuildHasher, Hash};
use std::ops::Index;

use rustc_hash::{FxBuildHasher, FxHashMap};

const TABLES: usize = 128;

pub struct SplitMap<K, V> {
    tables: Box<[FxHashMap<K, V>; TABLES]>,
    len: usize,
}

impl<K, V> Default for SplitMap<K, V> {
    fn default() -> Self {
        Self { tables: Box::new(std::array::from_fn(|_| FxHashMap::default())), len: 0 }
    }
}

/// The table of a key. Each table takes the lowest and the highest bits of the hash, so the choice uses neither.
fn table_of(key: &impl Hash) -> usize {
    (FxBuildHasher.hash_one(key) >> 48) as usize % TABLES
}

impl<K: Hash + Eq, V> SplitMap<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.tables[table_of(key)].get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.tables[table_of(key)].get_mut(key)
    }

    pub fn contains_key(&self, key: &K) -> bool {
        self.get(key).is_some()
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let old = self.tables[table_of(&key)].insert(key, value);
        self.len += usize::from(old.is_none());
        old
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.tables[table_of(key)].remove(key).inspect(|_| self.len -= 1)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.tables.iter().flat_map(FxHashMap::values)
    }
}

impl<K: Hash + Eq, V> Index<&K> for SplitMap<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        self.get(key).expect("the key is in the map")
    }
}
