//! A seeded load of writes and flushes at depth, which knows what each block may hold after a crash.
//!
//! Every write has a version of its own, and stays inside an aligned 64 KiB, a chunk. A chunk has at most one write in
//! flight, so its versions are ordered. A block may hold its last durable version or any later one, and a write that
//! shows in one block must not be missing from another.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use fastrand::Rng;

use super::appliance::VOLUME;
use super::initiator::{Bulk, FUA, Queue, field, status};

const BLOCK: usize = 4096;
const CHUNK_BLOCKS: usize = 16;
const CHUNK: usize = CHUNK_BLOCKS * BLOCK;
const DEPTH: usize = 32;

#[derive(Clone)]
struct Write {
    chunk: usize,
    blocks: Range<usize>,
    version: u64,
}

#[derive(Clone, Default)]
struct Chunk {
    /// For each block, the oldest version that it may hold. Version 0 is zeros.
    durable: [u64; CHUNK_BLOCKS],
    /// The writes that were sent since the chunk was last verified.
    writes: Vec<Write>,
    is_busy: bool,
}

enum Sent {
    Write {
        write: Write,
        fua: bool,
    },
    /// With the number of writes that had been answered before it.
    Flush(usize),
}

pub struct Load {
    rng: Rng,
    chunks: Vec<Chunk>,
    last_version: u64,
    in_flight: HashMap<u16, Sent>,
    /// In the order of their answers. The first `flushed` are durable.
    answered: Vec<Write>,
    flushed: usize,
    /// The writes that crashes have undone, as they may.
    pub undone: usize,
    /// Whether the volume has a write cache. Without one, every write that is answered must last.
    pub has_cache: bool,
}

/// A block names its version. One in four compresses, to a size that varies.
fn contents(chunk: usize, block: usize, version: u64) -> Vec<u8> {
    let mut data = vec![0; BLOCK];
    if version > 0 {
        let mut rng = Rng::with_seed(version << 28 | (chunk * CHUNK_BLOCKS + block) as u64);
        let noisy = if rng.u8(..4) == 0 { rng.usize(64..BLOCK) } else { BLOCK };
        rng.fill(&mut data[..noisy]);
        data[..8].copy_from_slice(&version.to_le_bytes());
    }
    data
}

impl Load {
    /// Works on the first `bytes` of a volume that is empty.
    pub fn new(seed: u64, bytes: u64) -> Self {
        let chunks = vec![Chunk::default(); bytes as usize / CHUNK];
        let (last_version, in_flight, answered, flushed, undone) = Default::default();
        Self { rng: Rng::with_seed(seed), chunks, last_version, in_flight, answered, flushed, undone, has_cache: true }
    }

    /// Writes every chunk, and flushes.
    pub fn fill(&mut self, queue: &mut Queue) -> io::Result<()> {
        for chunk in 0..self.chunks.len() {
            if self.in_flight.len() == DEPTH {
                self.take_reply(queue)?;
            }
            self.send_write(queue, chunk, 0..CHUNK_BLOCKS, false)?;
        }
        self.settle(queue)
    }

    /// Takes this many replies, and returns with the queue still full.
    pub fn run(&mut self, queue: &mut Queue, replies: usize) -> io::Result<()> {
        for _ in 0..replies {
            while self.in_flight.len() < DEPTH {
                self.send_any(queue)?;
            }
            self.take_reply(queue)?;
        }
        Ok(())
    }

    /// Waits for all that is in flight, and flushes.
    pub fn settle(&mut self, queue: &mut Queue) -> io::Result<()> {
        while !self.in_flight.is_empty() {
            self.take_reply(queue)?;
        }
        self.send_flush(queue)?;
        self.take_reply(queue)
    }

    fn send_any(&mut self, queue: &mut Queue) -> io::Result<()> {
        if self.rng.u8(..48) == 0 {
            return self.send_flush(queue);
        }
        let chunk = self.rng.usize(..self.chunks.len());
        let first = self.rng.usize(..CHUNK_BLOCKS);
        let blocks = if self.rng.bool() { 0..CHUNK_BLOCKS } else { first..self.rng.usize(first..CHUNK_BLOCKS) + 1 };
        let fua = self.rng.u8(..24) == 0;
        if self.chunks[chunk].is_busy { Ok(()) } else { self.send_write(queue, chunk, blocks, fua) }
    }

    fn send_flush(&mut self, queue: &mut Queue) -> io::Result<()> {
        self.in_flight.insert(queue.submit(VOLUME.flush())?, Sent::Flush(self.answered.len()));
        Ok(())
    }

    fn send_write(&mut self, queue: &mut Queue, chunk: usize, blocks: Range<usize>, fua: bool) -> io::Result<()> {
        self.last_version += 1;
        let data: Vec<_> = blocks.clone().map(|block| contents(chunk, block, self.last_version)).collect();
        let command = VOLUME.write((chunk * CHUNK + blocks.start * BLOCK) as u64, &data.concat());
        let write = Write { chunk, blocks, version: self.last_version };
        self.chunks[chunk].writes.push(write.clone());
        self.chunks[chunk].is_busy = true;
        let id = queue.submit(if fua { command.with(12, FUA) } else { command })?;
        self.in_flight.insert(id, Sent::Write { write, fua });
        Ok(())
    }

    fn take_reply(&mut self, queue: &mut Queue) -> io::Result<()> {
        let reply = queue.next_reply()?;
        assert_eq!(reply.status, status::SUCCESS);
        match self.in_flight.remove(&reply.id).unwrap() {
            Sent::Write { write, fua } => {
                let chunk = &mut self.chunks[write.chunk];
                chunk.is_busy = false;
                if fua || !self.has_cache {
                    chunk.make_durable(&write);
                }
                self.answered.push(write);
            }
            Sent::Flush(covered) => {
                for write in &self.answered[self.flushed.min(covered)..covered] {
                    self.chunks[write.chunk].make_durable(write);
                }
                self.flushed = self.flushed.max(covered);
            }
        }
        Ok(())
    }

    /// Reads everything from a server that has been restarted. What it finds must last from then on.
    pub fn verify(&mut self, queue: &mut Queue) -> io::Result<()> {
        (self.in_flight, self.answered, self.flushed) = Default::default();
        let reads = (0..self.chunks.len()).map(|index| VOLUME.read((index * CHUNK) as u64, CHUNK));
        for (index, (reply, chunk)) in queue.run_all(reads)?.into_iter().zip(&mut self.chunks).enumerate() {
            assert_eq!((reply.status, reply.data.len()), (status::SUCCESS, CHUNK), "chunk {index}");
            let found: [u64; CHUNK_BLOCKS] = std::array::from_fn(|block| field(&reply.data, block * BLOCK, 8));
            for (block, (data, version)) in reply.data.chunks(BLOCK).zip(found).enumerate() {
                let durable = chunk.durable[block];
                assert!(version >= durable, "chunk {index}, block {block}: version {durable} is lost for {version}");
                let was_sent = |write: &Write| write.version == version && write.blocks.contains(&block);
                let is_known = version == durable || chunk.writes.iter().any(was_sent);
                assert!(is_known && data == contents(index, block, version), "chunk {index}, block {block} is garbage");
            }
            for Write { blocks, version, .. } in &chunk.writes {
                let found = &found[blocks.clone()];
                if found.iter().any(|other| other < version) {
                    assert!(!found.contains(version), "chunk {index}: version {version} is torn: {found:?}");
                    self.undone += 1;
                }
            }
            *chunk = Chunk { durable: found, ..Chunk::default() };
        }
        Ok(())
    }
}

impl Chunk {
    fn make_durable(&mut self, write: &Write) {
        self.durable[write.blocks.clone()].iter_mut().for_each(|version| *version = write.version.max(*version));
    }
}
