//! SIGTERM and Ctrl-C. The first asks for an orderly end, and a second ends the process at once. A
//! server also catches the signals that ask for a reload.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::flag;
use signal_hook::iterator::Signals;

use crate::base::error::{Error, Result};

pub struct StopSignal {
    come: Arc<AtomicBool>,
    signals: Signals,
}

impl StopSignal {
    pub fn catch() -> Result<Self> {
        let catch = || {
            let (come, signals) = (Arc::new(AtomicBool::new(false)), Signals::new([SIGTERM, SIGINT])?);
            for signal in [SIGTERM, SIGINT] {
                flag::register_conditional_default(signal, come.clone())?;
                flag::register(signal, come.clone())?;
            }
            Ok(Self { come, signals })
        };
        catch().map_err(cannot_catch)
    }

    pub fn has_come(&self) -> bool {
        self.come.load(Ordering::Relaxed)
    }

    /// Also catches SIGHUP, which a terminal sends as it closes, and the two that log rotation is apt to send.
    pub fn catch_with_reloads() -> Result<Self> {
        let this = Self::catch()?;
        let added = [SIGHUP, SIGUSR1, SIGUSR2].into_iter().try_for_each(|signal| this.signals.add_signal(signal));
        added.map(|()| this).map_err(cannot_catch)
    }

    /// Returns at the signal to stop, and calls `reload` for each other.
    pub fn wait(&mut self, mut reload: impl FnMut()) {
        self.signals.forever().take_while(|signal| ![SIGTERM, SIGINT].contains(signal)).for_each(|_| reload());
    }
}

fn cannot_catch(cause: std::io::Error) -> Error {
    Error::Setup(format!("cannot catch signals: {cause}"))
}
