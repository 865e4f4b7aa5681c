//! Reactors that take turns in a seeded order, on a clock that moves only when they do.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::block_on;

use crate::reactor::{Activity, Clock, Core, Reactor, Time};

/// Work that takes longer than this has hung. The engine itself gives up on a stall after a minute.
const PATIENCE: Duration = Duration::from_secs(600);

pub struct World {
    clock: Clock,
    /// One reactor for each core, and one more for the clients.
    reactors: Vec<Rc<Reactor>>,
    /// Whether the clients run beside the first shard, and not on the last reactor.
    pub clients_share_a_core: bool,
    pub cores: Vec<Core>,
    rng: Rng,
    pub steps: u64,
}

impl World {
    pub fn new(cores: usize, seed: u64) -> Self {
        let mut world = Self {
            clock: Clock::simulated(),
            reactors: Vec::new(),
            clients_share_a_core: false,
            cores: Vec::new(),
            rng: Rng::with_seed(seed),
            steps: 0,
        };
        world.boot(cores);
        world
    }

    fn boot(&mut self, cores: usize) {
        (self.reactors, self.cores) = (0..=cores).map(|_| Reactor::new(self.clock.clone())).unzip();
        self.cores.pop();
    }

    /// Drops every task where it stands, and starts afresh.
    pub fn reboot(&mut self) {
        self.shut_down();
        self.boot(self.cores.len());
    }

    fn shut_down(&self) {
        // Twice, as a task that is dropped may wake one of a reactor that has had its turn.
        self.reactors.iter().chain(&self.reactors).for_each(|reactor| reactor.shut_down());
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn client_reactor(&self) -> Rc<Reactor> {
        self.reactors[if self.clients_share_a_core { 0 } else { self.cores.len() }].clone()
    }

    pub fn run<T: 'static>(&mut self, work: impl Future<Output = T> + 'static) -> T {
        self.run_until(work, |_| false).expect("nothing interrupts it")
    }

    /// Runs `work` to its end, unless `interrupt` says to stop first. `interrupt` is asked after every step.
    pub fn run_until<T: 'static>(
        &mut self,
        work: impl Future<Output = T> + 'static,
        mut interrupt: impl FnMut(Time) -> bool,
    ) -> Option<T> {
        let task = self.client_reactor().spawn(work);
        let deadline = self.now() + PATIENCE;
        // Some cores run far ahead of others for a while, which reorders their messages.
        let mut favourite = 0;
        let mut idle = vec![false; self.reactors.len()];
        while !task.is_finished() {
            if interrupt(self.now()) {
                return None;
            }
            assert!(self.now() < deadline, "the pool has hung");
            if idle[favourite] || self.rng.u8(..3) == 0 {
                favourite = self.rng.usize(..self.reactors.len());
            }
            self.steps += 1;
            match self.reactors[favourite].poll() {
                Activity::Idle => idle[favourite] = true,
                _ => {
                    idle.fill(false);
                    self.clock.advance_to(self.now() + Duration::from_micros(self.rng.u64(1..40)));
                }
            }
            if idle.iter().all(|&idle| idle) {
                let next = self.reactors.iter().filter_map(|reactor| reactor.next_deadline()).min();
                self.clock.advance_to(next.expect("every task waits for another"));
                idle.fill(false);
            }
        }
        Some(block_on(task))
    }

    /// Lets the pool work by itself.
    pub fn pass(&mut self, time: Duration) {
        let reactor = self.client_reactor();
        self.run(async move { reactor.sleep(time).await });
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.shut_down();
        }
    }
}
