//! Walks Identify and the log pages, and tries each capability: what they claim must work, and what they deny must not.

use std::io;

use crate::common::appliance::{Appliance, NQN, TABLES_NQN, VOLUME};
use crate::common::initiator::status::{INVALID_OPCODE, SUCCESS};
use crate::common::initiator::{Bulk, Command, Controller, Queue, field, has_write_cache_on};

const ASYNCHRONOUS_EVENT: u8 = 0x0c;
const FABRICS: u8 = 0x7f;

/// One controller under trial, and each thing in which its word and its deed differ.
struct Trial {
    controller: Controller,
    queue: Queue,
    identity: Vec<u8>,
    is_for_tables: bool,
    untruths: Vec<String>,
}

fn bit(data: &[u8], at: usize, bit: usize) -> bool {
    data[at + bit / 8] >> (bit % 8) & 1 == 1
}

/// A command with the buffer that its opcode calls for.
fn bare(opcode: u8, nsid: u32) -> Command {
    match (Command::new(opcode, nsid), opcode & 3) {
        (command, 1) => command.sending(vec![0; 4096]),
        (command, 2) => command.receiving(4096),
        (command, _) => command,
    }
}

impl Trial {
    fn judge(&mut self, what: impl std::fmt::Display, is_claimed: bool, works: bool) {
        if is_claimed != works {
            self.untruths.push(format!("{what} is {}", if works { "denied, and works" } else { "claimed, and fails" }));
        }
    }

    fn admin(&mut self, command: Command) -> u16 {
        self.controller.admin.run(command).unwrap().status
    }

    fn knows(&mut self, is_admin: bool, opcode: u8) -> bool {
        let queue = if is_admin { &mut self.controller.admin } else { &mut self.queue };
        queue.run(bare(opcode, (!is_admin).into())).unwrap().status != INVALID_OPCODE
    }

    fn log(&self, id: u8, length: usize) -> Command {
        let command = Command::new(0x02, u32::MAX).with(10, (length as u32 / 4 - 1) << 16 | u32::from(id));
        command.with(14, u32::from(self.is_for_tables) << 24).receiving(length)
    }

    fn read_log(&mut self, id: u8, length: usize) -> Vec<u8> {
        let command = self.log(id, length);
        self.controller.admin.succeed(command).unwrap().data
    }

    fn has_log(&mut self, id: u8) -> bool {
        self.admin(self.log(id, 64)) == SUCCESS
    }

    fn has_feature(&mut self, id: u8) -> bool {
        // Dword 11 of the Host Identifier asks for its extended form.
        let get = |nsid| bare(0x0a, nsid).with(10, id.into()).with(11, (id == 0x81).into());
        [0, 1].into_iter().any(|nsid| self.admin(get(nsid)) == SUCCESS)
    }

    /// The three logs that list commands, logs and features.
    fn lists(&mut self) {
        let (logs, commands, features) =
            (self.read_log(0x00, 1024), self.read_log(0x05, 4096), self.read_log(0x12, 1024));
        for id in 0..=u8::MAX {
            let at = 4 * usize::from(id);
            let works = [self.has_log(id), self.has_feature(id)];
            self.judge(format_args!("log {id:#x}"), bit(&logs, at, 0), works[0]);
            self.judge(format_args!("feature {id:#x}"), bit(&features, at, 0), works[1]);
            for is_admin in [true, false] {
                if id != FABRICS && (id, is_admin) != (ASYNCHRONOUS_EVENT, true) {
                    let (listed, works) =
                        (bit(&commands, at + if is_admin { 0 } else { 1024 }, 0), self.knows(is_admin, id));
                    self.judge(
                        format_args!("{} opcode {id:#x}", if is_admin { "admin" } else { "I/O" }),
                        listed,
                        works,
                    );
                }
            }
        }
    }

    /// The bits of Identify Controller that stand for a command, a log or a feature.
    fn optional_parts(&mut self) {
        let identity = self.identity.clone();
        let oacs = [
            (0, 0x81),
            (1, 0x80),
            (2, 0x11),
            (3, 0x0d),
            (4, 0x14),
            (5, 0x19),
            (6, 0x1d),
            (7, 0x1c),
            (8, 0x7c),
            (9, 0x86),
        ];
        for (nth, opcode) in oacs {
            let works = self.knows(true, opcode);
            self.judge(format_args!("OACS bit {nth}"), bit(&identity, 256, nth), works);
        }
        let works = self.knows(true, 0x84);
        self.judge("Sanitize", field(&identity, 328, 4) & 7 != 0, works);
        for (nth, opcode) in [(0, 0x05), (1, 0x04), (2, 0x09), (3, 0x08), (5, 0x0e), (7, 0x0c), (8, 0x19)] {
            let works = self.knows(false, opcode);
            self.judge(format_args!("ONCS bit {nth}"), bit(&identity, 520, nth), works);
        }
        for (what, at, nth, log) in [
            ("the effects log", 261, 1, 0x05),
            ("telemetry", 261, 3, 0x07),
            ("the persistent event log", 261, 4, 0x0d),
            ("ANA", 76, 3, 0x0c),
            ("the log of changed namespaces", 92, 8, 0x04),
            ("endurance groups", 96, 4, 0x09),
            ("FDP", 96, 19, 0x20),
        ] {
            let works = self.has_log(log);
            self.judge(what, bit(&identity, at, nth), works);
        }
        for (what, at, nth, feature) in
            [("the timestamp", 520, 6, 0x0e), ("APST", 265, 0, 0x0c), ("write protection", 531, 0, 0x84)]
        {
            let works = self.has_feature(feature);
            self.judge(what, bit(&identity, at, nth), works);
        }
        let works = self.admin(Command::new(0x09, 0).with(10, 0x0b | 1 << 31)) == SUCCESS;
        self.judge("saving a feature", bit(&identity, 520, 4), works);
        let works = self.admin(Command::new(0x02, 1).with(10, 127 << 16 | 2).receiving(512)) == SUCCESS;
        self.judge("SMART for each namespace", bit(&identity, 261, 0), works);
        let works = self.admin(self.log(0x02, 64).with(12, 64)) == SUCCESS;
        self.judge("offsets into logs", bit(&identity, 261, 2), works);
        let works = self.admin(Command::new(0x18, 0)) == SUCCESS;
        self.judge("keep-alives", field(&identity, 320, 2) != 0, works);
        self.admin(Command::new(0x09, 0).with(10, 0x06).with(11, 1));
        let works = has_write_cache_on(&mut self.controller).unwrap_or(false);
        self.judge("switching the write cache on", bit(&identity, 525, 0), works);
        // VWC's bits 1 and 2 are both set if a Flush may name all namespaces.
        let works = self.queue.statuses([Command::new(0x00, u32::MAX)]) == [SUCCESS];
        self.judge("a Flush of all namespaces", identity[525] & 6 == 6, works);
        let works = self.queue.statuses(VOLUME.compare_and_write(1 << 20, &[0; 4096], &[0; 4096])) == [SUCCESS; 2];
        self.judge("fused Compare and Write", bit(&identity, 522, 0), works);
    }

    /// Each limit that Identify states must be reached, and no more. `command` asks for so much.
    fn limit(&mut self, what: &str, most: u64, command: impl Fn(u64) -> Vec<Command>) {
        for (amount, is_claimed) in [(most, true), (most + 1, false)] {
            let works = self.queue.run_all(command(amount)).unwrap().iter().all(|reply| reply.status == SUCCESS);
            self.judge(format_args!("{what} of {amount}"), is_claimed, works);
        }
    }

    fn volume(&mut self) -> io::Result<()> {
        let (identity, namespace) = (self.identity.clone(), self.controller.identify(0, 1)?);
        let blocks = field(&namespace, 0, 8);
        self.limit("a size", blocks, |blocks| vec![VOLUME.read((blocks - 1) << 12, 4096)]);
        self.limit("a fused pair", field(&namespace, 38, 2) + 1, |blocks| {
            let zeros = vec![0; blocks as usize * 4096];
            VOLUME.compare_and_write(1 << 20, &zeros, &zeros).into()
        });
        self.limit("a Copy's count", field(&namespace, 80, 1) + 1, |count| {
            vec![VOLUME.copy(&vec![(0, 4096); count as usize], 1 << 30)]
        });
        self.limit("a Copy's length", field(&namespace, 76, 4), |blocks| {
            let most = field(&namespace, 74, 2);
            let sources = (0..blocks).step_by(most as usize).map(|done| (0, (most.min(blocks - done) as usize) << 12));
            vec![VOLUME.copy(&sources.collect::<Vec<_>>(), 1 << 30)]
        });
        for format in 0..4 {
            let copy =
                VOLUME.copy(&[(0, 4096)], 1 << 30).with(12, format << 8).sending([&[0; 4], &[0; 36][..]].concat());
            let works = self.queue.statuses([copy]) == [SUCCESS];
            self.judge(format_args!("Copy's format {format}"), bit(&identity, 534, format as usize), works);
        }
        let works = self.queue.statuses([VOLUME.read(0, 4096 << identity[77])]) == [SUCCESS];
        self.judge("a transfer of MDTS", true, works);
        let works = self.queue.statuses([VOLUME.write(0, &[1; 4096])]) == [SUCCESS];
        self.judge("writing", !bit(&namespace, 99, 0), works);
        self.queue.succeed(VOLUME.write_zeroes(0, 4096, true))?;
        let is_zero = self.queue.read(VOLUME, 0, 4096)? == [0; 4096];
        self.judge("zeros from deallocated blocks", namespace[33] & 7 == 1, is_zero);
        let works = self.admin(Command::new(0x09, 1).with(10, 0x05).with(11, 1 << 16)) == SUCCESS;
        self.judge("errors from deallocated blocks", bit(&namespace, 24, 2), works);

        let keys = |opcode, dword, key: u8| bare(opcode, 1).with(10, dword).sending([[key; 8], [7; 8]].concat());
        let works = self.queue.statuses([keys(0x0d, 3 << 30, 0)]) == [SUCCESS];
        self.judge("reservations that persist", bit(&namespace, 31, 0), works);
        for kind in 1..=6 {
            let works = [0x11, 0x15].map(|opcode| self.queue.statuses([keys(opcode, kind << 8, 7)])) == [[SUCCESS]; 2];
            self.judge(format_args!("reservation type {kind}"), bit(&namespace, 31, kind as usize), works);
        }
        Ok(())
    }
}

#[test]
fn all_that_is_claimed_works_and_all_that_is_denied_fails() -> io::Result<()> {
    let mut untruths = Vec::new();
    for (nqn, cache) in [(NQN, "write_cache = true"), (NQN, ""), (TABLES_NQN, "")] {
        let appliance = Appliance::new();
        appliance.replace_in_config("write_cache = true", cache);
        appliance.extend("", "[[table]]\nname = 't'");
        let _server = appliance.serve();
        let (mut controller, queue) = appliance.connect_to(nqn);
        let (identity, is_for_tables) = (controller.identify(1, 0)?, nqn == TABLES_NQN);
        let mut trial = Trial { controller, queue, identity, is_for_tables, untruths: Vec::new() };
        trial.optional_parts();
        if !is_for_tables {
            trial.volume()?;
        }
        trial.lists();
        let queues = trial.controller.admin.succeed(Command::new(0x0a, 0).with(10, 0x07))?.value as u16 + 1;
        let _all = trial.controller.io_queues(usize::from(queues) - 1)?;
        let works = trial.controller.io_queue().is_ok();
        trial.judge("a further queue", false, works);
        untruths.extend(trial.untruths.iter().map(|untruth| format!("{nqn} {cache}: {untruth}")));
    }
    assert!(untruths.is_empty(), "{untruths:#?}");
    Ok(())
}
