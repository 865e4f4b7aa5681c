//! The translation layer together with the data. Data is kept by the host's address, so cleaning moves none of it.
//!
//! A command runs in two steps, [`Storage::admit`] and [`Storage::transfer`], so that a cache can note what the second
//! step is about to replace.

use std::ops::Range;

use super::seeds::Kept;
use super::table::Table;
use super::{Flash, ModelOptions};
use crate::base::error::Result;
use crate::device::{Command, Fault};
use crate::format::{SLOT_BYTES, Slot};

/// The contents of a slot. The tests' copies of a drive share blocks, so one that is shared is never changed in place.
#[cfg(test)]
pub type Block = std::sync::Arc<[u8; SLOT_BYTES]>;
/// The contents of a slot. With an `Arc`'s counts before each block, the allocator would take a quarter more memory.
#[cfg(not(test))]
type Block = Box<[u8; SLOT_BYTES]>;

#[derive(Clone)]
pub struct Storage {
    pub flash: Flash,
    keeps_data: bool,
    /// The data of each slot, unless it is in `seeds`.
    pub(super) blocks: Table<Option<Block>>,
    seeds: Option<Table<Kept>>,
    /// The memory of erased slots, for the next writes.
    unused: Vec<Block>,
    max_write: u32,
}

/// What an admitted command does to the data.
#[derive(Clone)]
pub enum Effect {
    Read(Range<u64>),
    Write(Range<u64>),
    Erase(Range<u64>),
    None,
}

impl Storage {
    pub fn new(options: &ModelOptions) -> Result<Self> {
        let flash = Flash::new(options.flash)?;
        let (keeps_data, seeds) = (options.keeps_data, options.keeps_seeds.then(Table::default));
        Ok(Self {
            flash,
            keeps_data,
            blocks: Table::default(),
            seeds,
            unused: Vec::new(),
            max_write: options.max_write,
        })
    }

    pub fn keeps_data(&self) -> bool {
        self.keeps_data
    }

    /// Passes a command through the translation layer. Returns its effect and, for an append, where it landed.
    pub fn admit(&mut self, command: Command) -> Result<(Effect, Option<Slot>), Fault> {
        if let Command::Write { slots, .. } | Command::Append { slots, .. } = command
            && slots > self.max_write
        {
            return Err(Fault::Other(format!("a write of {slots} slots exceeds the limit of {}", self.max_write)));
        }
        let landed = self.flash.apply(command)?;
        let span = |at: Slot, slots: u64| at.0..at.0 + slots;
        let effect = match (command, self.flash.zones()) {
            (Command::Read { at, slots }, _) => Effect::Read(span(at, slots.into())),
            (Command::Write { at, slots, .. } | Command::Append { zone: at, slots }, _) => {
                Effect::Write(span(landed.unwrap_or(at), slots.into()))
            }
            (Command::Discard { at, slots }, None) => Effect::Erase(span(at, slots)),
            (Command::Reset { zone }, Some(zones)) => Effect::Erase(span(zone, zones.stride)),
            _ => Effect::None,
        };
        Ok((effect, landed))
    }

    pub fn transfer(&mut self, effect: Effect, buffer: &mut [u8]) {
        if let Some(seeds) = &mut self.seeds {
            return transfer_seeds(seeds, effect, buffer);
        }
        match effect {
            Effect::Read(slots) => {
                for (slot, bytes) in split(slots, buffer) {
                    match &self.blocks[slot] {
                        Some(block) => bytes.copy_from_slice(&block[..]),
                        None => bytes.fill(0),
                    }
                }
            }
            Effect::Write(slots) if self.keeps_data() => {
                for (slot, bytes) in split(slots, buffer) {
                    let block = self.blocks[slot]
                        .get_or_insert_with(|| self.unused.pop().unwrap_or_else(|| Block::new([0; SLOT_BYTES])));
                    #[cfg(test)]
                    let block = Block::make_mut(block);
                    block.copy_from_slice(bytes);
                }
            }
            Effect::Erase(slots) => self.blocks.clear(slots, |block| self.unused.extend(block)),
            _ => {}
        }
    }
}

fn transfer_seeds(seeds: &mut Table<Kept>, effect: Effect, buffer: &mut [u8]) {
    match effect {
        Effect::Read(slots) => split(slots, buffer).for_each(|(slot, bytes)| seeds[slot].restore(bytes)),
        Effect::Write(slots) => {
            let mut last: &[u8] = &[];
            for (slot, bytes) in split(slots, buffer) {
                seeds[slot] = if bytes == last { seeds[slot - 1].clone() } else { Kept::of(bytes) };
                last = bytes;
            }
        }
        Effect::Erase(slots) => seeds.clear(slots, drop),
        Effect::None => {}
    }
}

/// Pairs each slot with its part of a transfer's buffer.
pub fn split(slots: Range<u64>, buffer: &mut [u8]) -> impl Iterator<Item = (u64, &mut [u8])> {
    let bytes = (slots.end - slots.start) as usize * SLOT_BYTES;
    slots.zip(buffer[..bytes].chunks_exact_mut(SLOT_BYTES))
}
