//! The translation layer together with the data. Data is kept by the host's address, so cleaning moves none of it.
//!
//! A command runs in two steps, [`Storage::admit`] and [`Storage::transfer`], so that a cache can note what the second
//! step is about to replace.

use std::ops::Range;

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
    /// The data of each slot. The list is empty if the drive keeps no data.
    pub(super) blocks: Vec<Option<Block>>,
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
        let blocks = vec![None; if options.keeps_data { options.flash.slots as usize } else { 0 }];
        Ok(Self { flash, blocks, unused: Vec::new(), max_write: options.max_write })
    }

    pub fn keeps_data(&self) -> bool {
        !self.blocks.is_empty()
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
        match effect {
            Effect::Read(slots) => {
                for (slot, bytes) in split(slots, buffer) {
                    match self.blocks.get(slot as usize) {
                        Some(Some(block)) => bytes.copy_from_slice(&block[..]),
                        _ => bytes.fill(0),
                    }
                }
            }
            Effect::Write(slots) if self.keeps_data() => {
                for (slot, bytes) in split(slots, buffer) {
                    let block = self.blocks[slot as usize]
                        .get_or_insert_with(|| self.unused.pop().unwrap_or_else(|| Block::new([0; SLOT_BYTES])));
                    #[cfg(test)]
                    let block = Block::make_mut(block);
                    block.copy_from_slice(bytes);
                }
            }
            Effect::Erase(slots) if self.keeps_data() => {
                let erased = self.blocks[slots.start as usize..slots.end as usize].iter_mut();
                self.unused.extend(erased.filter_map(Option::take));
            }
            _ => {}
        }
    }
}

/// Pairs each slot with its part of a transfer's buffer.
pub fn split(slots: Range<u64>, buffer: &mut [u8]) -> impl Iterator<Item = (u64, &mut [u8])> {
    let bytes = (slots.end - slots.start) as usize * SLOT_BYTES;
    slots.zip(buffer[..bytes].chunks_exact_mut(SLOT_BYTES))
}
