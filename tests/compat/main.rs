//! What earlier releases have promised: their pools open, programs against their API compile, and scripts against their
//! commands still work. `docs/compatibility.md` says how a release adds its own.

#[cfg(feature = "spdk")]
#[path = "../common/mod.rs"]
mod common;

mod api;
mod config;
mod format_versions;
mod pools;
#[cfg(feature = "spdk")]
mod surface;

use tempfile::TempDir;

const MIB: u64 = 1 << 20;

/// The system's folder for temporary files may not allow direct I/O.
fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}
