//! Reactors on plain threads, for programs that embed a file pool and need nothing of SPDK.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use rustix::thread::{CpuSet, sched_setaffinity};

use super::{Clock, Core, Host, Idler, Reactor, ThreadCacheGuard};
use crate::base::error::{Error, Result};

/// One pinned thread for each core.
pub struct Threads {
    cores: Vec<Core>,
    stopping: Arc<AtomicBool>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Threads {
    /// With `nap`, a reactor that has nothing to do gives its core away.
    pub fn start(cores: &[usize], nap: bool) -> Result<Self> {
        let mut host = Self { cores: Vec::new(), stopping: Arc::default(), threads: Mutex::default() };
        let clock = Clock::real();
        for &number in cores {
            let failed = move |cause: &dyn std::fmt::Display| {
                Error::Setup(format!("cannot start a reactor on core {number}: {cause}"))
            };
            let (started, core) = mpsc::channel();
            let (clock, stopping) = (clock.clone(), host.stopping.clone());
            let run = move || {
                let (_abort, _thread_cache) = (AbortOnPanic, ThreadCacheGuard::begin());
                let mut only = CpuSet::new();
                only.set(number);
                let (reactor, core) = Reactor::new(clock);
                let _ = started.send(sched_setaffinity(None, &only).map(|()| core));
                let mut idler = Idler::new(nap);
                while !stopping.load(Ordering::Relaxed) {
                    idler.after(&reactor, reactor.poll());
                }
                reactor.shut_down();
            };
            let thread = thread::Builder::new().name(format!("reactor_{number}")).spawn(run).map_err(|e| failed(&e))?;
            host.threads.get_mut().expect("nothing has locked the list of threads").push(thread);
            host.cores.push(core.recv().expect("the thread reports before it can end").map_err(|e| failed(&e))?);
        }
        Ok(host)
    }
}

impl Host for Threads {
    fn cores(&self) -> &[Core] {
        &self.cores
    }

    fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        for thread in self.threads.lock().expect("joining does not panic").drain(..) {
            // A reactor's panic has aborted the process before the join could see it.
            let _ = thread.join();
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Aborts the process when a reactor panics, which means a broken invariant. Going on could damage the pool, and
/// recovery mends a crash.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            std::process::abort();
        }
    }
}
