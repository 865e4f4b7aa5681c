//! The folder for the files of one invocation.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};

use crate::{Context, Result};

/// The folder is removed when this is dropped, or else when the next run begins.
pub struct Scratch {
    pub files: PathBuf,
    _lock: File,
}

impl Scratch {
    pub fn claim(dir: &Path) -> Result<Self> {
        let lock = File::open(dir).context(dir.display())?;
        let busy = |_| format!("another run is using {}; wait for it to end", dir.display());
        flock(&lock, FlockOperation::NonBlockingLockExclusive).map_err(busy)?;
        let files = dir.join("wearless-perf");
        let _ = fs::remove_dir_all(&files);
        fs::create_dir(&files).context(files.display())?;
        Ok(Self { files, _lock: lock })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.files);
    }
}
