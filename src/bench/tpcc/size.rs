//! The size of the data, from which `--fill` sizes the drive: the bytes that the rows take in full, uncompressed leaves.
//!
//! The tables' own pages would not do, as their number depends on the engine and the codec: LZ4 has many leaves end early
//! so that two share a slot. Sizing the drive by those pages would give Wearless a larger drive than the in-place baseline
//! gets for the same rows.

use super::options::Options;
use crate::base::error::Result;
use crate::format::SLOT_BYTES;
use crate::format::node::{CELL_HEADER_BYTES, HEADER_BYTES};
use crate::pool::Pool;

/// What the items and one warehouse take at full scale, and what a transaction adds.
const ITEM_BYTES: f64 = 8.9e6;
const WAREHOUSE_BYTES: f64 = 72.06e6;
const GROWTH_BYTES: f64 = 282.0;
/// The pages of a B-tree without compression over the data, after the load. Inner nodes and unfilled leaves add the rest.
pub const PAGES_OVER_DATA: f64 = 1.018;

/// The size that the data will have after the load and this many transactions.
pub fn forecast(options: &Options, transactions: u64) -> f64 {
    options.scale * (ITEM_BYTES + WAREHOUSE_BYTES * f64::from(options.warehouses)) + GROWTH_BYTES * transactions as f64
}

/// Reads every row, and counts the leaves that the rows would fill in key order.
pub async fn measure(pool: &Pool) -> Result<u64> {
    let mut leaves = 0;
    for table in pool.tables().await? {
        let mut scan = table.scan_prefix([]);
        let (mut first_key, mut cells, mut bytes) = (Vec::new(), 0, 0);
        while let Some((key, value)) = scan.next().await? {
            let cell = CELL_HEADER_BYTES + key.len() + value.len();
            // A leaf stores the common prefix of its keys once.
            let prefix = key.iter().zip(&first_key).take_while(|(a, b)| a == b).count();
            if cells == 0 || bytes + cell - cells * prefix > SLOT_BYTES {
                (leaves, first_key, cells, bytes) = (leaves + 1, key, 0, HEADER_BYTES);
            }
            (cells, bytes) = (cells + 1, bytes + cell);
        }
    }
    Ok(leaves * SLOT_BYTES as u64)
}
