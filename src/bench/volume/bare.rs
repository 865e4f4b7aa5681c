//! The same writes, sent straight to the same model drive, which holds the same blocks and nothing else.

use std::ops::Range;

use super::Options;
use super::stream::Stream;
use crate::base::progress::Progress;
use crate::device::model::Flash;
use crate::device::{Command, Wear};
use crate::format::{SLOT_BYTES, Slot};

/// How many blocks are written between two reports of progress.
const STEP: u64 = 1 << 16;

/// The flash that the drive programs for each byte that it is sent. The drive gets as many overwrites as a pool's drive is
/// sent, so that its own cleaning has at least as long to settle as the pool's. Of a trace, it is measured on the same
/// stretch as the pool was: the writes `of_pool`.
pub fn flash_per_byte(options: &Options, mut drive: Flash, mut stream: Stream, of_pool: Range<u64>) -> f64 {
    let times = |times: f64| (times * (options.size / SLOT_BYTES as u64) as f64) as u64;
    let (warm, progress) = (times(options.warm_up), Progress::new("bare drive"));
    let (start, count) = match stream.period() {
        Some(period) => {
            (of_pool.start + warm.saturating_sub(of_pool.start).next_multiple_of(period), of_pool.end - of_pool.start)
        }
        None => (warm, times(options.measure)),
    };
    let write = |drive: &mut Flash, blocks: Range<u32>| {
        let command = Command::Write { at: Slot(blocks.start.into()), slots: blocks.len() as u32, handle: 0 };
        drive.apply(command).expect("the blocks fit the drive");
    };
    write(&mut drive, 0..stream.blocks());
    let end = start + count.max(2 * u64::from(options.blocks));
    let mut write_until = |writes: u64| -> Wear {
        while stream.writes < writes {
            let commands = STEP.min(writes - stream.writes).div_ceil(options.blocks.into());
            (0..commands).for_each(|_| write(&mut drive, stream.next_blocks(options.blocks)));
            progress.set(stream.writes as f64 / end as f64);
        }
        drive.wear()
    };
    let (then, now) = (write_until(start), write_until(end));
    (now.flash_bytes - then.flash_bytes) as f64 / (now.host_bytes - then.host_bytes) as f64
}
