//! One namespace on one core: the terms that commands start under, those that wait for a limit, and those that run.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use super::limits::Limits;
use super::served::Served;
use crate::reactor::{Reactor, Semaphore};
use crate::wire::Status;

/// How often a command that waits for a limit looks whether it still has to.
const RECHECK: Duration = Duration::from_millis(100);
const DRAIN_POLL: Duration = Duration::from_micros(200);

/// Each command holds a reference to its offer from its arrival on, and one to the offer's [`Served`] while it runs.
pub struct Offer {
    served: RefCell<Rc<Served>>,
    /// What commands that started earlier may still be running on.
    earlier: RefCell<Vec<Weak<Served>>>,
    is_withdrawn: Cell<bool>,
    /// Commands meet the limits in the order of their arrival.
    turn: Semaphore,
}

impl Offer {
    pub fn new(served: Served) -> Self {
        let (earlier, is_withdrawn) = Default::default();
        Self { served: RefCell::new(served.into()), earlier, is_withdrawn, turn: Semaphore::new(1) }
    }

    /// What a command that starts now runs on.
    pub fn served(&self) -> Result<Rc<Served>, Status> {
        if self.is_withdrawn.get() { Err(Status::INVALID_NAMESPACE) } else { Ok(self.served.borrow().clone()) }
    }

    /// Has commands start on `served` from now on.
    pub fn replace(&self, served: Served) {
        let mut earlier = self.earlier.borrow_mut();
        earlier.retain(|served| served.strong_count() > 0);
        earlier.push(Rc::downgrade(&self.served.replace(served.into())));
    }

    /// Returns when every command that is running now has ended.
    pub async fn drain(&self, reactor: &Reactor) {
        let same = Served::clone(&self.served.borrow());
        self.replace(same);
        let running = self.earlier.borrow().clone();
        while running.iter().any(|served| served.strong_count() > 0) {
            reactor.sleep(DRAIN_POLL).await;
        }
    }

    /// Refuses the commands that have not started, and returns when none is left.
    pub async fn withdraw(self: Rc<Self>, reactor: &Reactor) {
        self.is_withdrawn.set(true);
        while Rc::strong_count(&self) > 1 {
            reactor.sleep(DRAIN_POLL).await;
        }
    }

    pub fn limits(&self) -> Limits {
        self.served.borrow().terms().limits
    }

    /// Waits until the limits let a command start that moves so many bytes, and says whether that took time. A command
    /// that `check` refuses meanwhile leaves the queue.
    pub async fn pace(
        &self,
        reactor: &Reactor,
        bytes: usize,
        check: impl Fn(&Served) -> Result<(), Status>,
    ) -> Result<bool, Status> {
        let (mut has_waited, look) = (false, || self.served().and_then(|served| check(&served)));
        let mut turn = std::pin::pin!(self.turn.acquire(1));
        let _turn = loop {
            look()?;
            if let Some(turn) = futures_lite::future::poll_once(&mut turn).await {
                break turn;
            }
            has_waited = true;
            if let Some(turn) = reactor.timeout(RECHECK, &mut turn).await {
                break turn;
            }
        };
        let mut booked = None;
        loop {
            look()?;
            let (limits, now) = (self.limits(), Instant::now());
            booked.take_if(|(under, _)| *under != limits);
            let book = || (limits, self.served.borrow().live.pacer.book(limits, bytes, now));
            let left = booked.get_or_insert_with(book).1.saturating_duration_since(now);
            if left.is_zero() {
                return Ok(has_waited);
            }
            has_waited = true;
            reactor.sleep(left.min(RECHECK)).await;
        }
    }
}
