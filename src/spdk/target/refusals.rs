//! The line in the log that says why a peer was turned away. No peer can fill the log with such lines.

use std::fmt::Arguments;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::listeners;
use crate::spdk::{Command, sys};
use crate::wire::Status;
use crate::wire::nvme::{fabrics, field, text};

const MOST_LINES: u32 = 32;
const PERIOD: Duration = Duration::from_secs(10);

static REFUSED: Refusals = Refusals::new();

/// The lines of one kind: when their period began, and how many there have been in it.
pub struct Refusals(Mutex<Option<(Instant, u32)>>);

impl Refusals {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn log(&self, line: Arguments) {
        let mut period = self.0.lock().expect("nothing panics under this lock");
        period.take_if(|(began, _)| began.elapsed() > PERIOD);
        let (_, lines) = period.get_or_insert_with(|| (Instant::now(), 0));
        *lines = lines.saturating_add(1);
        match *lines {
            ..MOST_LINES => tracing::warn!("{line}"),
            MOST_LINES => tracing::warn!("{line}; more lines like this are left out for up to {PERIOD:?}"),
            _ => tracing::debug!("{line}"),
        }
    }
}

/// Logs the answer to a fabrics command if that turns its host away, and says whether it does.
///
/// # Safety
/// The queue pair must exist.
pub unsafe fn note(
    pair: *mut sys::spdk_nvmf_qpair,
    command: &Command,
    status: Status,
    value: u32,
    data: &[u8],
) -> bool {
    /// The starts of the messages AUTH_Failure1, from the controller, and AUTH_Failure2, from the host.
    const FAILURES: [&[u8]; 2] = [&[0, 0xf1], &[0, 0xf0]];
    // SAFETY: the caller promises that the queue pair exists.
    let peer = || unsafe { listeners::peer(pair) }.ip;
    match command.0[1] as u8 {
        fabrics::CONNECT if status != Status::SUCCESS && data.len() >= 768 => {
            let (subsystem, host, queue) = (text(&data[256..512]), text(&data[512..768]), command.0[10] >> 16);
            // An invalid parameter is named by its offset, and by whether that is in the data.
            let why = match (status, value) {
                (Status::CONNECT_INVALID_HOST, _) if queue == 0 => {
                    "it is not admitted; `wearless host add` admits it".to_owned()
                }
                (Status::CONNECT_INVALID_PARAMETERS, 0x1_0100) => format!("there is no subsystem {subsystem:?}"),
                _ if queue == 0 => format!("its Connect failed with {status}"),
                _ => format!("controller {} cannot give it queue {queue}: {status}", field(data, 16, 2)),
            };
            REFUSED.log(format_args!("host {host:?} at {} is refused: {why}", peer()));
        }
        fabrics::CONNECT if status != Status::SUCCESS => {
            REFUSED.log(format_args!("a host at {} is refused: its Connect is malformed", peer()));
        }
        fabrics::AUTHENTICATION_RECEIVE if status == Status::SUCCESS && data.starts_with(FAILURES[0]) => {
            REFUSED.log(format_args!(
                "a host at {} is refused: it has failed to authenticate; compare its secret with its `secret_file`",
                peer()
            ))
        }
        fabrics::AUTHENTICATION_SEND if data.starts_with(FAILURES[1]) => REFUSED.log(format_args!(
            "a host at {} has given up authenticating; compare its secret for us with its `controller_secret_file`",
            peer()
        )),
        _ => return false,
    }
    true
}
