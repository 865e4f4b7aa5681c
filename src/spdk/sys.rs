//! The bindings that `build.rs` generates from `spdk/bindings.h`.

#![allow(dead_code, non_camel_case_types, non_snake_case, non_upper_case_globals, unnecessary_transmutes)]
#![allow(clippy::all, clippy::undocumented_unsafe_blocks)]

include!(concat!(env!("OUT_DIR"), "/spdk.rs"));
