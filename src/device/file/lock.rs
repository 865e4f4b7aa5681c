//! Keeps a second user away from a pool's file.
//!
//! The lock is an `flock` on the descriptor that does the I/O. Each request in a ring holds that descriptor open, so
//! the lock of a killed process lasts exactly until its last write has landed. A restart must wait that out, while a
//! second server beside a healthy one should be told at once. The holder's state decides only how long to wait.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::{failed, refuse};
use crate::base::error::Result;

enum Holder {
    Running(u32),
    Ending,
    /// The holder has ended or is in another PID namespace, which the kernel does not tell apart.
    Hidden,
}

pub fn acquire(path: &Path, file: &File, metadata: &Metadata) -> Result<()> {
    let start = Instant::now();
    loop {
        match flock(file, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => return Ok(()),
            Err(Errno::WOULDBLOCK | Errno::INTR) => {}
            Err(cause) => return Err(failed(path, "lock", cause.into())),
        }
        let (seconds, why) = match holder(metadata.ino()) {
            // A second is long enough for a signal that is on its way, or for udev's look at a block device.
            Holder::Running(pid) => (1, format!("the pool is in use by process {pid}; stop that first")),
            Holder::Hidden => (10, "the pool is in use by another process; stop that first".to_owned()),
            Holder::Ending => (60, "the pool is in use by a killed process whose writes hang; check the drive".into()),
        };
        if start.elapsed() > Duration::from_secs(seconds) {
            return Err(refuse(path, &why));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn holder(inode: u64) -> Holder {
    // A line reads `1: FLOCK ADVISORY WRITE 4711 fe:00:1234 0 EOF`. On btrfs and overlays its device is not the one
    // that `stat` gives, so the inode alone has to do.
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    let pid = locks.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file.ends_with(&format!(":{inode}")) => pid.parse::<u32>().ok(),
        _ => None,
    });
    match pid {
        None | Some(0) => Holder::Hidden,
        Some(pid) if is_running(pid) => Holder::Running(pid),
        Some(_) => Holder::Ending,
    }
}

fn is_running(pid: u32) -> bool {
    const PF_EXITING: u64 = 4;
    // The flags are the seventh field after the command, which is in brackets and may itself hold anything.
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let flags = stat.rsplit_once(')').and_then(|(_, rest)| rest.split_whitespace().nth(6)?.parse::<u64>().ok());
    flags.is_some_and(|flags| flags & PF_EXITING == 0)
}
