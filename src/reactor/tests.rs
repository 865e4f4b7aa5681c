//! Calls keep their order and their bounds, whichever way they take.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::*;
use crate::base::error::Error;

#[derive(Default)]
struct Owner {
    begun: RefCell<Vec<usize>>,
    ended: Cell<usize>,
}

/// An owner on the first of two reactors.
struct Pair {
    reactors: [Rc<Reactor>; 2],
    owner: Rc<Owner>,
    mailbox: Mailbox<Owner>,
    inbox: Option<Rc<Inbox>>,
}

impl Pair {
    fn new() -> Self {
        let reactors = [(); 2].map(|()| Reactor::new(Clock::simulated()).0);
        let (owner, mailbox) = (Rc::default(), Mailbox::default());
        Self { inbox: Some(mailbox.open(&reactors[0], &owner)), reactors, owner, mailbox }
    }

    /// A call that returns `number`. Every third call has to wait once.
    fn call(&self, number: usize) -> impl Future<Output = Result<usize, Error>> + use<> {
        let mailbox = self.mailbox.clone();
        let work = async move |owner: Rc<Owner>| {
            owner.begun.borrow_mut().push(number);
            if number.is_multiple_of(3) {
                yield_now().await;
            }
            owner.ended.set(owner.ended.get() + 1);
            Ok(number)
        };
        async move { mailbox.call(work).await }
    }

    fn settle(&self) {
        while self.reactors.iter().map(Reactor::poll).max() != Some(Activity::Idle) {}
    }
}

#[test]
fn one_reactors_calls_begin_in_order() {
    for caller in 0..2 {
        let pair = Pair::new();
        let calls: Vec<_> = (0..5000).map(|number| pair.reactors[caller].spawn(pair.call(number))).collect();
        let results = pair.reactors[caller].spawn(join_all(calls));
        pair.settle();
        assert!(results.now_or_never().unwrap().into_iter().map(Result::unwrap).eq(0..5000));
        assert!(pair.owner.begun.take().into_iter().eq(0..5000));
    }
}

#[test]
fn a_loop_of_calls_that_never_wait_ends_its_round() {
    let pair = Pair::new();
    let calls: Vec<_> = (0..10_000).map(|number| pair.call(3 * number + 1)).collect();
    let _caller = pair.reactors[0].spawn(async {
        for call in calls {
            call.await.unwrap();
        }
    });
    pair.reactors[0].poll();
    assert_eq!(pair.owner.ended.get(), TURNS_PER_POLL);
}

#[test]
fn a_call_outlives_its_caller_and_not_its_inbox() {
    for caller in 0..2 {
        let mut pair = Pair::new();
        let call = pair.call(0);
        let _caller = pair.reactors[caller].spawn(async { assert!(call.now_or_never().is_none()) });
        pair.settle();
        assert_eq!(pair.owner.ended.get(), 1);

        let mailbox = pair.mailbox.clone();
        let endless = async move { mailbox.call(|_| std::future::pending()).await };
        let running = pair.reactors[caller].spawn(endless);
        pair.settle();
        pair.inbox = None;
        let late = pair.reactors[caller].spawn(pair.call(1));
        pair.settle();
        for call in [running, late] {
            assert_eq!(call.now_or_never(), Some(Err(Error::Closed)));
        }
    }
}

#[test]
fn callers_wait_while_the_mailbox_is_full() {
    let pair = Pair::new();
    let calls: Vec<_> = (0..40_000).map(|number| pair.reactors[1].spawn(pair.call(number))).collect();
    (0..400).for_each(|_| _ = pair.reactors[1].poll());
    assert!(pair.reactors[1].ready.len() > 5000);
    pair.settle();
    assert!(calls.iter().all(Task::is_finished) && pair.owner.ended.get() == calls.len());
}

#[test]
fn a_long_chain_of_calls_does_not_nest() {
    fn link(mailbox: Mailbox<Owner>, left: usize) -> Pin<Box<dyn Future<Output = Result<usize, Error>>>> {
        let next = mailbox.clone();
        let work = async move |_| {
            let depth = Reactor::polled().unwrap().depth.get();
            Ok(if left == 0 { depth } else { link(next, left - 1).await?.max(depth) })
        };
        Box::pin(async move { mailbox.call(work).await })
    }
    let pair = Pair::new();
    let deepest = pair.reactors[0].spawn(link(pair.mailbox.clone(), 200));
    pair.settle();
    assert_eq!(deepest.now_or_never(), Some(Ok(DEEPEST_CALL)));
}
