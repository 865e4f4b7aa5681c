//! The same writes, sent straight to the same model drive, which holds the same blocks and nothing else.

use super::Options;
use super::stream::Stream;
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::device::model::{Flash, FlashOptions};
use crate::device::{Command, Wear};
use crate::format::Slot;

/// How many blocks are written between two looks at the drive's counters.
const STEP: u64 = 4096;

/// The flash that the drive programs for each byte that it is sent, at steady state. The drive gets as many overwrites
/// as a pool's drive is sent, so that its own cleaning has at least as long to settle as the pool's.
pub fn flash_per_byte(options: &Options, flash: FlashOptions, mut stream: Stream) -> Result<f64> {
    let (mut drive, progress) = (Flash::new(flash)?, Progress::new("bare drive"));
    let write = |drive: &mut Flash, at: u32, slots| {
        drive.apply(Command::Write { at: Slot(at.into()), slots, handle: 0 }).expect("the blocks fit the drive");
    };
    write(&mut drive, 0, stream.blocks());
    let total = (options.warm_up + options.measure) * flash.slots as f64;
    let mut write_until = |writes: f64| -> Wear {
        while (stream.writes as f64) < writes {
            (0..STEP).for_each(|_| write(&mut drive, stream.next_block(), 1));
            progress.set(stream.writes as f64 / total);
        }
        drive.wear()
    };
    let then = write_until(options.warm_up * flash.slots as f64);
    let now = write_until(total + STEP as f64);
    Ok((now.flash_bytes - then.flash_bytes) as f64 / (now.host_bytes - then.host_bytes) as f64)
}
