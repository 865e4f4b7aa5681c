//! Memory for transfers: page-aligned, zeroed at first, and never moved.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::slice;

use super::{Environment, sys};

const ALIGNMENT: usize = 4096;

pub struct Memory {
    start: NonNull<u8>,
    layout: Layout,
    pinned: bool,
}

// SAFETY: a `Memory` owns its bytes, and either allocator frees from any thread.
unsafe impl Send for Memory {}

impl Memory {
    /// The memory comes from hugepages, which a PCIe drive can reach, if `pinned` is true, and otherwise from the heap.
    pub(super) fn new(_: Environment, bytes: usize, pinned: bool) -> Option<Self> {
        assert!(bytes > 0);
        let layout = Layout::from_size_align(bytes, ALIGNMENT).ok()?;
        // SAFETY: SPDK is set up, and the size is not zero.
        let start = unsafe {
            if pinned {
                sys::spdk_dma_zmalloc(bytes, ALIGNMENT, ptr::null_mut()).cast()
            } else {
                alloc::alloc_zeroed(layout)
            }
        };
        Some(Self { start: NonNull::new(start)?, layout, pinned })
    }
}

impl Deref for Memory {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: this many initialised bytes were allocated there.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.layout.size()) }
    }
}

impl DerefMut for Memory {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: this many initialised bytes were allocated there, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.layout.size()) }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: the memory goes back, once, to the allocator that it came from.
        unsafe {
            if self.pinned {
                sys::spdk_dma_free(self.start.as_ptr().cast());
            } else {
                alloc::dealloc(self.start.as_ptr(), self.layout);
            }
        }
    }
}
