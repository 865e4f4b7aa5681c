//! The host of `bench volume`: many commands at a time, from the pool's own reactor.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_lite::future::block_on;
use futures_util::future::try_join_all;

use super::Options;
use super::stream::Stream;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::format::SLOT_BYTES;
use crate::pool::{Pool, Volume};

/// How many commands are in flight while the volume is filled or read.
const DEPTH: u16 = 64;
/// The most blocks in one write while the volume is filled.
const FILL_BLOCKS: u32 = 16;
const TICK: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// Writes every block once, in order.
    Fill,
    Overwrite,
    Read,
}

pub struct Clients<'a> {
    pub options: &'a Options,
    pub pool: &'a Pool,
    pub volume: Volume,
    pub stream: Stream,
}

impl Clients<'_> {
    /// Runs a job until `share_done` reaches 1, and returns how many blocks that took. `share_done` is given the number
    /// so far.
    pub fn run(&mut self, job: Job, name: &'static str, share_done: impl Fn(u64) -> f64) -> Result<u64> {
        let (stop, blocks) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let work = {
            let (volume, stream, stop, blocks) =
                (self.volume.clone(), self.stream.clone(), stop.clone(), blocks.clone());
            let options = self.options.clone();
            async move || {
                let (stream, unfilled) = (RefCell::new(stream), Cell::new(0));
                let client = async |_| {
                    while !stop.load(Relaxed) && unfilled.get() < stream.borrow().blocks() {
                        blocks.fetch_add(step(job, &options, &volume, &stream, &unfilled).await?.into(), Relaxed);
                    }
                    Ok::<_, Error>(())
                };
                try_join_all((0..if job == Job::Overwrite { options.depth } else { DEPTH }).map(client)).await?;
                Ok::<_, Error>(stream.into_inner())
            }
        };
        let (mut work, progress) = (Box::pin(self.pool.on_reactor(0, work)), Progress::new(name));
        self.stream = loop {
            if let Poll::Ready(stream) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                break stream??;
            }
            std::thread::sleep(TICK);
            let done = share_done(blocks.load(Relaxed));
            stop.store(done >= 1.0, Relaxed);
            progress.set(done);
        };
        block_on(self.volume.flush())?;
        Ok(blocks.load(Relaxed))
    }
}

/// Sends one command, and returns its number of blocks.
async fn step(
    job: Job,
    options: &Options,
    volume: &Volume,
    stream: &RefCell<Stream>,
    unfilled: &Cell<u32>,
) -> Result<u32> {
    let blocks = if job == Job::Fill {
        let (stream, first) = (stream.borrow(), unfilled.get());
        let follows = |block: &u32| stream.offset(*block) - stream.offset(first) == u64::from(block - first) * 4096;
        let count = (first..stream.blocks().min(first.saturating_add(FILL_BLOCKS))).take_while(follows).count();
        unfilled.set(first + count as u32);
        first..unfilled.get()
    } else {
        stream.borrow_mut().next_blocks(if job == Job::Read { 1 } else { options.blocks })
    };
    let offset = stream.borrow().offset(blocks.start);
    if job == Job::Read {
        if !volume.read(offset, SLOT_BYTES).await?.starts_with(&blocks.start.to_le_bytes()) {
            return Err(Error::damaged(format!("the block at byte {offset}"), "it has another block's contents"));
        }
    } else {
        let mut data = vec![0; blocks.len() * SLOT_BYTES];
        blocks.clone().zip(data.chunks_mut(SLOT_BYTES)).for_each(|(block, out)| stream.borrow().fill(block, out));
        if options.write_cache { volume.write(offset, data).await } else { volume.write_durable(offset, data).await }?;
    }
    Ok(blocks.len() as u32)
}
