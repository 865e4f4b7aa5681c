//! The system's allocator, with a thread cache of freed blocks, the *stock*, in front of it on each reactor.
//!
//! A reactor's round frees hundreds of blocks that the next round asks for again, some of them from another core. So
//! many frees overflow the C library's own cache of seven blocks a size, and contend for its locks. Allocators that
//! keep each size in pages of its own are as fast, but strand memory whenever it moves from nodes to rows or back.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr;

/// The most bytes that one reactor keeps in its stock.
pub const THREAD_CACHE_BYTES: usize = 2 << 20;
/// Sizes are rounded to 8 more than a multiple of this, as the C library does anyway.
const STEP: usize = 16;
/// The size classes, which are enough for a page.
const CLASSES: usize = 260;

/// A global allocator that makes a pool's reactors faster. Other threads get the system's allocator as it is.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: wearless::Allocator = wearless::Allocator;
/// # fn main() {}
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Allocator;

struct Stock {
    /// For each class, the block that was freed last. Each free block begins with the address of the next.
    lists: [Cell<*mut u8>; CLASSES],
    /// How many more bytes the stock may keep.
    room: Cell<usize>,
    /// The class that is next to give up a block when the stock is full.
    hand: Cell<usize>,
}

thread_local! {
    /// The stock has no destructor, so using it never allocates.
    static STOCK: Stock = const {
        Stock { lists: [const { Cell::new(ptr::null_mut()) }; CLASSES], room: Cell::new(0), hand: Cell::new(0) }
    };
}

/// The calling thread keeps a stock until this value is dropped.
pub struct ThreadCacheGuard(std::marker::PhantomData<*mut u8>);

impl ThreadCacheGuard {
    pub fn begin() -> Self {
        STOCK.with(|stock| stock.room.set(THREAD_CACHE_BYTES));
        Self(std::marker::PhantomData)
    }
}

impl Drop for ThreadCacheGuard {
    fn drop(&mut self) {
        STOCK.with(|stock| {
            (0..CLASSES).for_each(|class| while stock.release(class) {});
            stock.room.set(0);
        });
    }
}

fn class_of(layout: Layout) -> Option<usize> {
    Some((layout.size() + 7) / STEP).filter(|&class| class < CLASSES && layout.align() <= align_of::<usize>())
}

/// The layout of every block of a class, as the system's allocator knows it.
fn layout_of(class: usize) -> Layout {
    Layout::from_size_align(class * STEP + 8, align_of::<usize>()).expect("a class's size is small")
}

impl Stock {
    fn take(&self, class: usize) -> Option<*mut u8> {
        let block = Some(self.lists[class].get()).filter(|block| !block.is_null())?;
        // SAFETY: a block in a list is ours alone, and `keep` has written an address to its start.
        self.lists[class].set(unsafe { block.cast::<*mut u8>().read() });
        self.room.set(self.room.get() + layout_of(class).size());
        Some(block)
    }

    /// # Safety
    /// The block must be of this class, and nobody else's.
    unsafe fn keep(&self, class: usize, block: *mut u8) -> bool {
        let Some(room) = self.room.get().checked_sub(layout_of(class).size()) else { return false };
        self.room.set(room);
        // SAFETY: every class has room and alignment for an address.
        unsafe { block.cast::<*mut u8>().write(self.lists[class].replace(block)) };
        true
    }

    fn release(&self, class: usize) -> bool {
        // SAFETY: the system gave the block out with this layout.
        self.take(class).map(|block| unsafe { System.dealloc(block, layout_of(class)) }).is_some()
    }
}

// SAFETY: every block comes from the system, with a layout that follows from the caller's and is no smaller, and goes
// back with the same. In between it belongs to one caller or to one list.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let class = class_of(layout);
        let stocked = class.and_then(|class| STOCK.with(|stock| stock.take(class)));
        // SAFETY: neither layout is empty.
        stocked.unwrap_or_else(|| unsafe { System.alloc(class.map_or(layout, layout_of)) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is not empty, and a block has at least its size.
        unsafe {
            if class_of(layout).is_none() {
                return System.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let class = class_of(layout);
        let keep = |class, stock: &Stock| {
            // SAFETY: the caller has given the block up, and got it for this layout.
            let is_kept = unsafe { stock.keep(class, block) };
            if !is_kept {
                // The classes give up a block in turn, or sizes that are no longer asked for would keep the room for
                // ever.
                stock.release(stock.hand.replace((stock.hand.get() + 1) % CLASSES));
            }
            is_kept
        };
        if !class.is_some_and(|class| STOCK.with(|stock| keep(class, stock))) {
            // SAFETY: the system gave the block out with this layout.
            unsafe { System.dealloc(block, class.map_or(layout, layout_of)) };
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block, and for the size making a layout. Two blocks do not overlap.
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(size, layout.align());
            if class_of(layout).is_none() && class_of(new_layout).is_none() {
                return System.realloc(block, layout, size);
            }
            let new = self.alloc(new_layout);
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            new
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_keep_their_bytes_and_the_stock_its_bound() {
        let stocked = || {
            // SAFETY: a block in a list is the stock's alone, and `keep` has written an address to its start.
            let next = |block: &*mut u8| Some(unsafe { block.cast::<*mut u8>().read() });
            let blocks = |first: *mut u8| {
                std::iter::successors(Some(first), |block| Some(block).filter(|block| !block.is_null()).and_then(next))
            };
            let bytes = |(class, list): (usize, &Cell<_>)| (blocks(list.get()).count() - 1) * layout_of(class).size();
            STOCK.with(|stock| stock.lists.iter().enumerate().map(bytes).sum::<usize>())
        };
        let (mut rng, stocking, mut live) = (fastrand::Rng::with_seed(1), ThreadCacheGuard::begin(), Vec::new());
        for step in 0..40_000 {
            let size = 1 + rng.usize(..5000) % [40, 5000][rng.usize(..2)];
            // SAFETY: each block is used within its layout, and given up once.
            unsafe {
                let has = |block: *mut u8, len, byte| std::slice::from_raw_parts(block, len).iter().all(|&b| b == byte);
                let (block, layout) = if step % 10_000 < 5000 {
                    let layout = Layout::from_size_align(size, 1 << rng.u32(..6)).unwrap();
                    let block = Allocator.alloc_zeroed(layout);
                    assert!(has(block, size, 0));
                    (block, layout)
                } else {
                    let (block, layout, byte): (_, Layout, _) = live.swap_remove(rng.usize(..live.len()));
                    let block = Allocator.realloc(block, layout, size);
                    assert!(has(block, size.min(layout.size()), byte));
                    Allocator.dealloc(block, Layout::from_size_align(size, layout.align()).unwrap());
                    continue;
                };
                assert!(block.addr().is_multiple_of(layout.align()));
                block.write_bytes(step as u8, size);
                live.push((block, layout, step as u8));
            }
        }
        assert!((THREAD_CACHE_BYTES / 2..=THREAD_CACHE_BYTES).contains(&stocked()));
        drop(stocking);
        assert_eq!(stocked(), 0);
    }
}
