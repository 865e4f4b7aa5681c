//! A program against the API of release 0.1.0, which must compile unchanged. It names every item that `cargo doc` shows
//! there. Most of it is never run: that it compiles is the test.
//!
//! A function is pinned by its exact pointer type, and an `async` one by a call with typed arguments and the output of
//! its future. An exhaustive enum is matched with no wildcard and no `..`, so it cannot gain a variant or a field. Every
//! released struct is `#[non_exhaustive]` or opaque, except `Allocator`, which has no fields.

#![allow(dead_code, clippy::type_complexity, reason = "the items are here to be compiled")]

/// Each type has each of the traits.
macro_rules! implement {
    ($($type:ty),+ => $($bounds:tt)+) => {
        const _: () = {
            const fn has<T: $($bounds)+>() {}
            $(has::<$type>();)+
        };
    };
}

/// A struct has these public fields, of exactly these types.
macro_rules! fields {
    ($type:ty { $($field:ident: $field_type:ty),+ $(,)? }) => {
        $(const _: fn($type) -> PhantomData<$field_type> = |it| type_of(it.$field);)+
    };
}

mod client;
mod config;
mod errors;
mod pool;
mod reports;

use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};

/// All the auto traits.
trait Plain: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {}
impl<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe> Plain for T {}

/// Gives a value's type in a form that is never coerced.
fn type_of<T>(_: T) -> PhantomData<T> {
    PhantomData
}

/// Takes a future that may move between threads.
fn gives<T>(_: impl Future<Output = T> + Send) {}
