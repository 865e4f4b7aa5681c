//! A regular file or a block device, with direct I/O through io_uring.
//!
//! While a [`FileDevice`] or one of its queues exists, no other can be opened on the same file, in any process.

mod lock;
mod queue;
#[cfg(test)]
mod tests;

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use queue::FileQueue;
use rustix::fs::{
    FallocateFlags, FlockOperation, OFlags, fallocate, fcntl_getfl, fcntl_setfl, flock, fstatvfs, major, minor,
};
use rustix::io::{Errno, retry_on_intr};

use super::signature::{HEAD_BYTES, foreign_contents};
use super::{Device, Geometry, Kind, Queue};
use crate::base::error::{Error, Result};
use crate::base::size::{show_apart, show_size};
use crate::format::SLOT_BYTES;

/// The longest write, in slots: 1 MiB. The kernel splits what the drive cannot take at once.
const MAX_WRITE: u32 = 256;

pub struct FileDevice {
    name: String,
    geometry: Geometry,
    handle: Arc<Handle>,
}

/// What the device and its queues hold open together.
struct Handle {
    /// The descriptor that carries both the lock and all I/O.
    file: File,
    /// A block device opened exclusively, so that nothing can mount it.
    claim: Option<File>,
}

impl FileDevice {
    /// Opens a file that exists, and changes nothing in it.
    pub fn open(path: &Path) -> Result<Self> {
        let file = options().open(path).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => refuse(path, "there is no such file; create the pool with `wearless format`"),
            _ => failed(path, "open", cause),
        })?;
        let device = Self::new(path, Handle::new(path, file)?)?;
        if device.geometry.slots == 0 {
            return Err(refuse(path, "it is too short to be a pool; to replace it, use `wearless format --force`"));
        }
        Ok(device)
    }

    /// Opens a file for `format`, first creating or growing it to `size`. All its blocks are allocated, so that a full
    /// file system cannot fail a later write. A file never shrinks, and the bytes that it has stay as they are.
    pub fn create(path: &Path, size: Option<u64>) -> Result<Self> {
        match options().open(path) {
            Ok(file) => return Self::allocated(path, file, size),
            Err(cause) if cause.kind() == ErrorKind::NotFound => {}
            Err(cause) => return Err(failed(path, "open", cause)),
        }
        let whole_path = std::path::absolute(path).map_err(|cause| failed(path, "find", cause))?;
        // A mistyped device would otherwise become a file in RAM, which is gone at the next boot.
        if whole_path.starts_with("/dev") && !whole_path.starts_with("/dev/shm") {
            return Err(refuse(path, "there is no such device; correct its `path` in the config"));
        }
        if size.is_none() {
            return Err(refuse(path, "there is no such file; give its [[device]] a `size` to have it created"));
        }

        let folders: Vec<_> = whole_path.ancestors().skip(1).collect();
        let new_folders = folders.iter().take_while(|folder| !folder.exists()).count();
        let file = DirBuilder::new()
            .recursive(true)
            .create(folders[0])
            .and_then(|()| options().create_new(true).mode(0o600).open(path))
            .map_err(|cause| failed(path, "create", cause))?;
        let device = Self::allocated(path, file, size).and_then(|device| {
            let synced = folders.iter().take(new_folders + 1).try_for_each(|folder| File::open(folder)?.sync_all());
            synced.map(|()| device).map_err(|cause| failed(path, "sync the folder of", cause))
        });
        if device.is_err() {
            // The first error is the one to report.
            let _ = fs::remove_file(path);
        }
        device
    }

    /// Whether this is a regular file that `format` would refuse, and so must not grow.
    pub fn holds_data(path: &Path) -> bool {
        let mut head = Vec::new();
        let mut read = || File::open(path)?.take(HEAD_BYTES as u64).read_to_end(&mut head);
        path.is_file() && read().is_ok() && foreign_contents(&head).is_some()
    }

    /// Whether the file exists, and certainly no process has a pool open on it.
    pub fn is_unused(path: &Path) -> bool {
        File::open(path).is_ok_and(|file| flock(&file, FlockOperation::NonBlockingLockShared).is_ok())
    }

    fn allocated(path: &Path, file: File, size: Option<u64>) -> Result<Self> {
        let handle = Handle::new(path, file)?;
        let length = handle.length(path)?;
        let size = size.unwrap_or(0).max(length);
        if !handle.is_block_device() {
            allocate(path, &handle.file, length, size)?;
        } else if size > length {
            let [length, size] = show_apart(length, size);
            return Err(refuse(path, &format!("the device has {length}, not {size}; remove `size` from the config")));
        }
        Self::new(path, handle)
    }

    fn new(path: &Path, handle: Handle) -> Result<Self> {
        let kind = if handle.is_block_device() { Kind::Conventional } else { Kind::File };
        let geometry = Geometry { slots: handle.length(path)? / SLOT_BYTES as u64, max_write: MAX_WRITE, kind };
        Ok(Self { name: path.display().to_string(), geometry, handle: Arc::new(handle) })
    }
}

impl Device for FileDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn queue(&self) -> Result<Box<dyn Queue>> {
        let queue = FileQueue::new(self.handle.clone()).map_err(|cause| {
            let remedy = match Errno::from_io_error(&cause) {
                Some(Errno::PERM | Errno::ACCESS) => {
                    "set the sysctl kernel.io_uring_disabled to 0, or allow io_uring in the container's seccomp profile"
                }
                Some(Errno::NOMEM) => "raise the limit on locked memory (ulimit -l)",
                Some(Errno::MFILE) => "raise the limit on open files (ulimit -n)",
                _ => "a file pool needs Linux 5.10 or later, with io_uring",
            };
            Error::Setup(format!("{}: cannot set up io_uring: {cause}; {remedy}", self.name))
        })?;
        Ok(Box::new(queue))
    }
}

impl Handle {
    fn new(path: &Path, file: File) -> Result<Self> {
        let metadata = file.metadata().map_err(|cause| failed(path, "examine", cause))?;
        let is_block_device = metadata.file_type().is_block_device();
        if !metadata.is_file() && !is_block_device {
            return Err(refuse(path, "it is neither a regular file nor a block device; correct its `path`"));
        }
        lock::acquire(path, &file, &metadata)?;
        let claim = is_block_device.then(|| claim(path, metadata.rdev())).transpose()?;
        fcntl_getfl(&file).and_then(|flags| fcntl_setfl(&file, flags | OFlags::DIRECT)).map_err(|_| {
            refuse(path, "its file system has no direct I/O (O_DIRECT); put the pool on one that has, such as ext4")
        })?;
        Ok(Self { file, claim })
    }

    fn is_block_device(&self) -> bool {
        self.claim.is_some()
    }

    fn length(&self, path: &Path) -> Result<u64> {
        (&self.file).seek(SeekFrom::End(0)).map_err(|cause| failed(path, "measure", cause))
    }
}

fn claim(path: &Path, number: u64) -> Result<File> {
    let zoned = fs::read_to_string(format!("/sys/dev/block/{}:{}/queue/zoned", major(number), minor(number)));
    if zoned.is_ok_and(|model| model.trim() == "host-managed") {
        return Err(refuse(path, "it is a zoned drive; give it kind = \"nvme\" and its PCI address"));
    }
    options().custom_flags(OFlags::EXCL.bits() as i32).open(path).map_err(|cause| match cause.kind() {
        ErrorKind::ResourceBusy => refuse(path, "it is mounted, or held by swap, RAID or LVM; release it first"),
        _ => failed(path, "open", cause),
    })
}

/// Takes a regular file from `length` bytes to `size`, and fills its holes.
fn allocate(path: &Path, file: &File, length: u64, size: u64) -> Result<()> {
    let no_room = |detail: String| refuse(path, &format!("{detail}; make room, or lower `size` in the config"));
    // Asking first keeps other programs from meeting a moment in which a failing allocation has taken every free block.
    if let (Ok(space), Ok(metadata)) = (fstatvfs(file), file.metadata()) {
        let (needed, free) = (size.saturating_sub(metadata.blocks() * 512), space.f_bavail * space.f_frsize);
        if space.f_blocks > 0 && needed > free {
            let (needed, free) = (show_size(needed), show_size(free));
            return Err(no_room(format!("it needs {needed}, and its file system has {free} free")));
        }
    }
    let grown = match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, size)) {
        Err(Errno::INVAL) if size == 0 => Ok(()),
        Err(Errno::OPNOTSUPP) => {
            tracing::warn!("{}: its file system cannot reserve space, so keep it from filling up", path.display());
            file.set_len(size)
        }
        other => other.map_err(io::Error::from),
    };
    grown.and_then(|()| file.sync_all()).map_err(|cause| {
        // Gives back what was taken. The first error is the one to report.
        let _ = file.set_len(length);
        no_room(format!("cannot allocate {}: {cause}", show_size(size)))
    })
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true);
    options
}

fn refuse(path: &Path, why: &str) -> Error {
    Error::Setup(format!("{}: {why}", path.display()))
}

fn failed(path: &Path, verb: &str, cause: io::Error) -> Error {
    let remedy = match cause.kind() {
        ErrorKind::PermissionDenied => "run as a user who may write there, or change `path` in the config",
        _ => "check its `path` in the config",
    };
    Error::Setup(format!("cannot {verb} {}: {cause}; {remedy}", path.display()))
}
