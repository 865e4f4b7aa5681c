//! The forms in which callers give keys, values and ranges of keys.

use std::ops::{Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive};

/// A key or a value: anything that converts into a `Vec<u8>`, or a reference such as `&Vec<u8>` or `&String`.
///
/// `How` only keeps the two kinds apart for the compiler, which infers it.
pub trait IntoBytes<How> {
    /// The bytes, which are copied only if they were borrowed.
    fn into_vec(self) -> Vec<u8>;
}

pub enum Converted {}
pub enum Borrowed {}

impl<T: Into<Vec<u8>>> IntoBytes<Converted> for T {
    fn into_vec(self) -> Vec<u8> {
        self.into()
    }
}

macro_rules! borrowed {
    ($($owner:ty),*) => {$(
        impl IntoBytes<Borrowed> for &$owner {
            fn into_vec(self) -> Vec<u8> {
                AsRef::<[u8]>::as_ref(self).to_vec()
            }
        }
    )*};
}

borrowed!(Vec<u8>, String, Box<[u8]>, std::sync::Arc<[u8]>, &[u8], &str);

/// A range of keys in any of Rust's spellings, `..` among them.
pub trait KeyBounds {
    /// The range's start and end.
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>);
}

impl KeyBounds for RangeFull {
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

macro_rules! ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> KeyBounds for $range {
            fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
                (RangeBounds::<K>::start_bound(self).map(K::as_ref), RangeBounds::<K>::end_bound(self).map(K::as_ref))
            }
        }
    )*};
}

ranges!(Range<K>, RangeFrom<K>, RangeInclusive<K>, RangeTo<K>, RangeToInclusive<K>, (Bound<K>, Bound<K>));
