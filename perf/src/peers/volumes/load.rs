//! Keeps a number of 4 KiB commands in flight on a volume, and checks every block that it reads.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::blocks::{BLOCK_BYTES, Blocks};
use super::link::{Event, Link, MOST_DEPTH, Transfer};
use crate::Result;
use crate::peers::tally::{Outcome, Step, Tally};
use crate::plan::Direction;

const NAMESPACE: u32 = 1;
const FLUSH: u32 = 0;
const WRITE: u32 = 1;
const READ: u32 = 2;
const FILLING_DEPTH: usize = 64;
/// The most new commands in one send, so that the target need not wait for a whole queue of them.
const BATCH: usize = 32;

pub struct Load {
    _admin: Link,
    link: Link,
    contents: Blocks,
    blocks: u64,
    writes: u64,
}

#[derive(Clone, Copy)]
struct Flight {
    block: u64,
    began: Instant,
    lacks_data: bool,
    lacks_flush: bool,
}

impl Load {
    pub fn connect(address: SocketAddr, bytes: u64) -> Result<Self> {
        let (_admin, link) = Link::connect(address)?;
        Ok(Self { _admin, link, contents: Blocks::new(), blocks: bytes / BLOCK_BYTES as u64, writes: 0 })
    }

    /// Writes each block once.
    pub fn fill(&mut self) -> Result<()> {
        let mut blocks = 0..self.blocks;
        self.drive(Direction::Write, false, FILLING_DEPTH, |_| blocks.next(), |_, _| {}).map(drop)
    }

    /// With `flushes`, a Flush follows each write before it counts as served: SPDK's file devices take no notice of FUA.
    pub fn run(&mut self, direction: Direction, flushes: bool, step: Step) -> Result<Outcome> {
        if step.rate.is_some() || !(1..=MOST_DEPTH).contains(&step.clients) {
            return Err(format!("a volume's experiment has 1 to {MOST_DEPTH} clients, and no rate").into());
        }
        let (began, blocks, mut random) = (Instant::now(), self.blocks, fastrand::Rng::with_seed(step.seed));
        let (end, mut tally) = (began + Duration::from_secs_f64(step.seconds), Tally::new(began, step.seconds));
        let mut is_first = true;
        let next = |now| (std::mem::take(&mut is_first) || now < end).then(|| random.u64(..blocks));
        let idle = self.drive(direction, flushes, step.clients, next, |began, now| tally.served(began, now))?;
        Ok(Outcome { client_idle: Some(idle.div_duration_f64(began.elapsed())), ..tally.outcome() })
    }

    /// Runs until `next` has no more blocks and all commands have ended. Returns how long it had nothing to do.
    fn drive(
        &mut self,
        direction: Direction,
        lacks_flush: bool,
        depth: usize,
        mut next: impl FnMut(Instant) -> Option<u64>,
        mut served: impl FnMut(Instant, Instant),
    ) -> Result<Duration> {
        let (mut flights, mut free): (Vec<Option<Flight>>, Vec<u16>) = (vec![None; depth], (0..depth as u16).collect());
        let (mut idle, mut to_flush) = (Duration::ZERO, Vec::new());
        let lacks_data = direction == Direction::Read;
        loop {
            let began = Instant::now();
            for _ in 0..free.len().min(BATCH) {
                let Some(block) = next(began) else { break };
                let id = free.pop().expect("they were counted");
                flights[usize::from(id)] = Some(Flight { block, began, lacks_data, lacks_flush });
                self.submit(direction, id, block);
            }
            to_flush.drain(..).for_each(|id| self.link.command(id, FLUSH, NAMESPACE, [0; 3], Transfer::In(0)));
            if free.len() == depth {
                return Ok(idle);
            }
            let has_moved = self.link.poll(|event| {
                let (Event::Data { id, .. } | Event::Done { id, .. }) = event;
                let slot = flights.get_mut(usize::from(id)).ok_or("the target answers no command")?;
                match (event, slot.take()) {
                    (Event::Data { bytes, .. }, Some(flight)) if self.contents.is_of(flight.block, bytes) => {
                        *slot = Some(Flight { lacks_data: false, ..flight });
                    }
                    (Event::Done { .. }, Some(flight @ Flight { lacks_flush: true, .. })) => {
                        *slot = Some(Flight { lacks_flush: false, ..flight });
                        to_flush.push(id);
                    }
                    (Event::Done { .. }, Some(Flight { began, lacks_data: false, .. })) => {
                        served(began, Instant::now());
                        free.push(id);
                    }
                    _ => return Err("a block is missing or wrong".into()),
                }
                Ok(())
            })?;
            if !has_moved {
                // The kernel's I/O workers may be waiting for this core.
                std::thread::yield_now();
                idle += began.elapsed();
            }
        }
    }

    fn submit(&mut self, direction: Direction, id: u16, block: u64) {
        let place = [block as u32, (block >> 32) as u32, 0];
        if direction == Direction::Read {
            return self.link.command(id, READ, NAMESPACE, place, Transfer::In(BLOCK_BYTES));
        }
        self.link.command(id, WRITE, NAMESPACE, place, Transfer::Out(BLOCK_BYTES));
        self.writes += 1;
        self.contents.append(block, self.writes, &mut self.link.output);
    }
}
