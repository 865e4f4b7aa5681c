//! Empties zones that nobody owns. At a start these may hold what was written and never mapped.
//!
//! Emptying all of a large drive takes long, so a pool starts with just enough, and empties the others while it serves.

use futures_util::future::join_all;

use super::Zones;
use crate::base::error::Result;
use crate::device::Drive;
use crate::format::{Layout, Media, ZoneId};
use crate::reactor::yield_now;

/// Deallocations are kept to about 1 GiB, or to one zone if that is more, which any drive finishes in time.
const LONGEST_SLOTS: usize = 1 << 18;
/// How many commands are sent at once: before the pool serves, and beside users' commands.
const AT_ONCE: usize = 256;
const AT_ONCE_WHILE_SERVING: usize = 4;

/// How many neighbouring zones one command empties.
fn zones_per_command(layout: &Layout) -> usize {
    if layout.media == Media::Zns { 1 } else { LONGEST_SLOTS / layout.zone_stride as usize + 1 }
}

/// Empties these zones, which come in order. Returns those that are worn out.
pub async fn erase_zones(drive: &Drive, layout: &Layout, zones: &[ZoneId]) -> Result<Vec<ZoneId>> {
    let runs = zones.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(|run| run.chunks(zones_per_command(layout)));
    let mut worn = Vec::new();
    for runs in runs.collect::<Vec<_>>().chunks(AT_ONCE) {
        let results = join_all(runs.iter().map(|run| drive.erase(layout, run[0], run.len() as u32))).await;
        for (run, usable) in runs.iter().zip(results) {
            worn.extend((!usable?).then_some(run[0]));
        }
    }
    Ok(worn)
}

impl Zones {
    /// Empties zones, which come in order, and makes them free.
    pub async fn erase_and_free(&self, zones: &[ZoneId]) -> Result<()> {
        let space = self.space();
        let worn = erase_zones(&self.drive, &space.layout, zones).await?;
        for &zone in zones {
            if worn.contains(&zone) { space.count_retired() } else { space.add_free(zone) }
        }
        Ok(())
    }

    /// Leaves zones, which come in order, to [`Self::recycle`]. They count as room from now on.
    pub fn erase_later(&self, zones: Vec<ZoneId>) {
        self.space().set_unerased(zones.len() as u32);
        self.unerased.set(zones);
    }

    /// Lets the step that is under way end, and starts no other. A drive might carry out a deallocation that nobody
    /// waits for after the next start has written there.
    pub async fn stop_erasing(&self) {
        if !self.has_stopped_erasing.replace(true) {
            self.erasing.acquire(1).await;
        }
    }

    pub(super) async fn erase_the_rest(&self) -> Result<()> {
        let (space, zones) = (self.space(), self.unerased.take());
        let mut left = &zones[..];
        while !left.is_empty() && !self.has_stopped_erasing.get() {
            let turn = self.erasing.acquire(1).await;
            #[cfg(test)]
            crate::base::marks::Mark::Erasing.hit();
            let most = left.len().min(AT_ONCE_WHILE_SERVING * zones_per_command(&space.layout));
            let count = left[..most].chunk_by(|a, b| a.0 + 1 == b.0).take(AT_ONCE_WHILE_SERVING).flatten().count();
            self.erase_and_free(left.split_off(..count).expect("no more are counted than are left")).await?;
            space.set_unerased(left.len() as u32);
            drop(turn);
            yield_now().await;
        }
        // The driver cannot send a zone reset again that a controller's reset has lost.
        if zones.is_empty() { Ok(()) } else { self.drive.flush().await }
    }
}
