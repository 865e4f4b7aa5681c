//! SIGTERM and Ctrl-C. The first asks for an orderly end, and a second ends the process at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGINT, SIGTERM};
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
        catch().map_err(|cause: std::io::Error| Error::Setup(format!("cannot catch signals: {cause}")))
    }

    pub fn has_come(&self) -> bool {
        self.come.load(Ordering::Relaxed)
    }

    pub fn wait(&mut self) {
        self.signals.forever().next();
    }
}
