//! How a shard's memory is shared among its caches and its buffered puts.

use std::cell::Cell;

use super::Shard;
use crate::format::SLOT_BYTES;
use crate::store::whole_map_bytes;

/// The memory of the B-trees is shared out in so many parts, of which the cached nodes always have some.
const PARTS: usize = 32;
const NODES_LEAST: usize = 4;
/// What buffered puts leave is shared between rows and nodes in finer parts, as hot rows take long to gather.
const FINE_PARTS: usize = 256;
const ROWS_LEAST: usize = 4;
/// A leaf's read and write, counted in reads.
const REWRITE_COST: u64 = 4;

/// The allocator leaves gaps of up to a sixth between cached pages. A shard's fixed share has room for those of this much
/// memory, and of any more the caches leave one part in `GAPS_PART` unused.
const WITHOUT_GAPS: u64 = 32 << 20;
const GAPS_PART: u64 = 6;

/// What a shard's caches may take of its share of `memory`.
pub(super) fn for_caches(share: u64) -> usize {
    (share - share.saturating_sub(WITHOUT_GAPS) / GAPS_PART) as usize
}

/// Moves memory, a part at a time, to whichever side would save more transfers with it. Twice the memory would halve
/// the rewrites of leaves, or save the reads of the nodes or rows that had just left.
pub struct Shares {
    put_buffer: Cell<usize>,
    rows: Cell<usize>,
    /// The counts when each of the two shares was last weighed.
    seen_by_put_buffer: Cell<Counts>,
    seen_by_rows: Cell<Counts>,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    first_puts: u64,
    reads: u64,
    node_returns: u64,
    row_returns: u64,
}

impl Counts {
    fn since(self, earlier: Self) -> Self {
        Self {
            first_puts: self.first_puts - earlier.first_puts,
            reads: self.reads - earlier.reads,
            node_returns: self.node_returns - earlier.node_returns,
            row_returns: self.row_returns - earlier.row_returns,
        }
    }
}

impl Default for Shares {
    fn default() -> Self {
        let (seen_by_put_buffer, seen_by_rows) = Default::default();
        Self { put_buffer: Cell::new(PARTS / 2), rows: Cell::new(FINE_PARTS / 4), seen_by_put_buffer, seen_by_rows }
    }
}

impl Shares {
    /// Moves a part of `memory` if the counts say so. `leaves` is how many leaves have buffered puts.
    fn weigh(&self, now: Counts, memory: usize, leaves: usize) {
        let enough = (memory / SLOT_BYTES / 8).max(256) as u64;
        let Counts { first_puts, node_returns, row_returns, .. } = now.since(self.seen_by_put_buffer.get());
        if first_puts + node_returns + row_returns >= enough {
            let (parts, returns) = (self.put_buffer.get(), node_returns + row_returns);
            let wins = REWRITE_COST * first_puts / 2 * (PARTS - parts) as u64 > returns * parts as u64;
            // Emptying a part rewrites its leaves early. That waits until the part would have saved as many reads.
            if wins || returns / (PARTS - parts) as u64 >= (leaves / parts) as u64 {
                self.seen_by_put_buffer.set(now);
                self.put_buffer.set(if wins { parts + 1 } else { parts - 1 }.clamp(1, PARTS - NODES_LEAST));
            }
        }
        let Counts { reads, node_returns, row_returns, .. } = now.since(self.seen_by_rows.get());
        if reads >= enough / 2 {
            self.seen_by_rows.set(now);
            let parts = self.rows.get();
            let wins = row_returns * (FINE_PARTS - parts) as u64 > node_returns * parts as u64;
            self.rows.set(if wins { parts + 1 } else { parts - 1 }.clamp(ROWS_LEAST, FINE_PARTS - 1));
        }
    }
}

impl Shard {
    /// Memtables and manifests come first. Of the rest, map and tables may each take what the other does not use, and
    /// half if both want more. B-trees and LSM tables share their part likewise.
    pub(super) fn share_memory(&self) {
        let (map, trees, blocks) = (&self.store.map, &self.trees, &self.lsm.cache);
        let beside = |other: usize, whole: usize| whole - other.min(whole / 2);
        let for_caches = beside(self.lsm.resident_bytes(), self.memory);
        map.set_capacity(beside(trees.weight() + blocks.weight(), for_caches), whole_map_bytes(&self.store.ledger()));
        let for_tables = beside(map.weight(), for_caches);
        blocks.set_capacity(beside(trees.weight(), for_tables));
        self.share_among_trees(beside(blocks.weight(), for_tables));
    }

    fn share_among_trees(&self, memory: usize) {
        let (shares, trees, mut rows) = (&self.shares, &self.trees, self.trees.rows.borrow_mut());
        let counts = Counts {
            first_puts: trees.buffering.first_puts.get(),
            reads: trees.cache.hits_and_misses().1,
            node_returns: trees.returns(),
            row_returns: rows.returns,
        };
        shares.weigh(counts, memory, trees.put_buffer.borrow().leaf_count());
        self.bound_put_buffer(memory / PARTS * shares.put_buffer.get());

        // The put buffer may exceed its share, if the pool has been opened with less memory.
        let for_nodes = memory / PARTS * NODES_LEAST;
        let for_reads = memory.saturating_sub(trees.put_buffer.borrow().weight()).max(for_nodes);
        let due = (for_reads / FINE_PARTS * shares.rows.get()).min(for_reads - for_nodes);
        // A row is found faster than its leaf, so rows also take what nodes leave unused, but for room to grow in.
        let unused = (for_reads - for_reads / 12).saturating_sub(trees.cache.weight());
        rows.has_unused_memory = unused > due;
        rows.set_capacity(due.max(unused));
        trees.cache.set_capacity(for_reads.saturating_sub(rows.weight()).max(for_nodes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffered_puts_give_way_to_reads_no_faster_than_that_pays() {
        let parts_after = |leaves: usize| {
            let shares = Shares::default();
            for row_returns in (1..=100).map(|step| 2500 * step) {
                shares.weigh(Counts { row_returns, ..Counts::default() }, 64 << 20, leaves);
            }
            shares.put_buffer.get()
        };
        assert_eq!([0, 100_000].map(parts_after), [1, PARTS / 2 - 2]);
    }
}
