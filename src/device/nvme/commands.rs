//! Spells a device's commands in NVMe. A command that is too long for the drive becomes several steps, run in turn.

use std::ops::Range;

use super::identify::Namespace;
use crate::device::Command;
use crate::format::{SLOT_BYTES, Slot};
use crate::spdk;
use crate::wire::nvme::nvm;

const PLACEMENT_DIRECTIVE: u32 = 2 << 20;
const FINISH_ZONE: u32 = 2;
const RESET_ZONE: u32 = 4;

/// One NVMe command.
pub struct Step {
    pub command: spdk::Command,
    /// The part of the buffer that the step transfers.
    pub bytes: Range<usize>,
    /// The slots that are done once the step has succeeded.
    pub done: u64,
}

/// The slots that a command covers.
pub fn length(command: Command) -> u64 {
    match command {
        Command::Read { slots, .. } | Command::Write { slots, .. } | Command::Append { slots, .. } => slots.into(),
        Command::Discard { slots, .. } => slots,
        Command::Flush | Command::Reset { .. } | Command::Finish { .. } => 0,
    }
}

pub fn is_change(command: Command) -> bool {
    !matches!(command, Command::Read { .. } | Command::Flush)
}

impl Namespace {
    /// The step that follows the first `done` slots. A discard writes its range into `buffer`.
    pub fn step(&self, command: Command, done: u64, buffer: &mut [u8]) -> Step {
        let left = length(command) - done;
        let start = |opcode, at: Slot| {
            spdk::Command::new(opcode, self.nsid).with_first_block((at.0 + done) * self.blocks_per_slot)
        };
        let transfer = |opcode, at, slots: u64, flags: u32| Step {
            command: start(opcode, at).with(12, flags | ((slots * self.blocks_per_slot) as u32 - 1)),
            bytes: done as usize * SLOT_BYTES..(done + slots) as usize * SLOT_BYTES,
            done: done + slots,
        };
        let plain = |command| Step { command, bytes: 0..0, done };
        match command {
            Command::Read { at, .. } => transfer(nvm::READ, at, left.min(self.max_transfer), 0),
            Command::Write { at, handle, .. } => {
                let slots = left.min(self.max_transfer);
                if self.placement_ids.is_empty() {
                    return transfer(nvm::WRITE, at, slots, 0);
                }
                let step = transfer(nvm::WRITE, at, slots, PLACEMENT_DIRECTIVE);
                Step {
                    command: step.command.with(13, u32::from(self.placement_ids[usize::from(handle)]) << 16),
                    ..step
                }
            }
            Command::Append { zone, slots } => {
                assert!(slots <= self.geometry.max_write, "an append cannot be split");
                transfer(nvm::ZONE_APPEND, zone, left, 0)
            }
            Command::Discard { at, .. } => {
                let slots = left.min(self.max_discard);
                buffer[..4].fill(0);
                buffer[4..8].copy_from_slice(&((slots * self.blocks_per_slot) as u32).to_le_bytes());
                buffer[8..16].copy_from_slice(&((at.0 + done) * self.blocks_per_slot).to_le_bytes());
                let command = spdk::Command::new(nvm::DATASET_MANAGEMENT, self.nsid).with(11, nvm::DEALLOCATE);
                Step { command, bytes: 0..16, done: done + slots }
            }
            Command::Flush => plain(spdk::Command::new(nvm::FLUSH, self.nsid)),
            Command::Reset { zone } => plain(start(nvm::ZONE_MANAGEMENT_SEND, zone).with(13, RESET_ZONE)),
            Command::Finish { zone } => plain(start(nvm::ZONE_MANAGEMENT_SEND, zone).with(13, FINISH_ZONE)),
        }
    }
}
