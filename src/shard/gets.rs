//! The gets that one reactor's tasks ask of a shard's B-trees in one round.
//!
//! A cached row costs little but its waits for memory. So keys and values cross between cores in one buffer each, and
//! the rows are fetched side by side. Any other get goes on as a call of its own.

use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Poll, Waker};

use futures_channel::oneshot;

use super::{Handle, Shard};
use crate::base::error::{Error, Result};
use crate::btree::ReadPurpose;
use crate::reactor::{Bulk, Starter};

type Value = Result<Option<Vec<u8>>>;

enum Answer {
    /// Where the value lies in [`Answers::values`].
    Cached(Range<usize>),
    /// The result of a call that goes on by itself. Only the get that asked takes the lock.
    Later(Mutex<Option<oneshot::Receiver<Value>>>),
}

/// An answer for each get, or none if the pool has stopped.
#[derive(Default)]
struct Answers {
    each: Vec<Answer>,
    values: Vec<u8>,
}

/// One round's gets for one shard. Dropping them hands out the answers.
pub struct Gets {
    asked: Vec<(Handle, Range<usize>)>,
    keys: Vec<u8>,
    wakers: Vec<Waker>,
    answers: Answers,
    handed_out: Arc<OnceLock<Answers>>,
}

/// One get's claim to its answer.
pub struct PendingGet {
    answers: Arc<OnceLock<Answers>>,
    index: usize,
    /// The identity of the waker that will be woken.
    waker: (usize, usize),
}

impl Default for Gets {
    fn default() -> Self {
        Self {
            asked: Vec::with_capacity(Self::MOST),
            keys: Vec::with_capacity(16 * Self::MOST),
            wakers: Vec::with_capacity(Self::MOST),
            answers: Answers::default(),
            handed_out: Arc::default(),
        }
    }
}

fn push(bytes: &mut Vec<u8>, more: &[u8]) -> Range<usize> {
    bytes.extend_from_slice(more);
    bytes.len() - more.len()..bytes.len()
}

fn identity(waker: &Waker) -> (usize, usize) {
    (waker.data().addr(), std::ptr::from_ref(waker.vtable()).addr())
}

impl Gets {
    const MOST: usize = 32;

    pub fn add(&mut self, table: Handle, key: &[u8], waker: &Waker) -> PendingGet {
        self.asked.push((table, push(&mut self.keys, key)));
        self.wakers.push(waker.clone());
        PendingGet { answers: self.handed_out.clone(), index: self.asked.len() - 1, waker: identity(waker) }
    }
}

impl Bulk<Shard> for Gets {
    fn is_full(&self) -> bool {
        self.asked.len() >= Self::MOST
    }

    fn begin(&mut self, shard: &Rc<Shard>, starter: &Starter) {
        let Self { asked, keys, answers: Answers { each, values }, .. } = self;
        let mut rows = shard.trees.rows.borrow_mut();
        rows.warm::<{ Self::MOST }>(asked.iter().map(|(table, key)| (table.id, &keys[key.clone()])));
        each.reserve_exact(asked.len());
        for run in asked.chunk_by(|a, b| a.0 == b.0) {
            let is_plain = !shard.has_locks() && shard.objects.has(run[0].0);
            for (table, key) in run.iter().map(|(table, key)| (*table, &keys[key.clone()])) {
                if let Some(value) = is_plain.then(|| rows.get(table.id, key)).flatten() {
                    values.reserve((asked.len() * value.len()).saturating_sub(values.len()));
                    each.push(Answer::Cached(push(values, value)));
                    continue;
                }
                let (shard, key, (reply, value)) = (shard.clone(), key.to_vec(), oneshot::channel());
                let look_up = async move {
                    let _use = shard.objects.enter(table)?;
                    shard.get(table.id, &key, ReadPurpose::Plain).await
                };
                starter.start(look_up, reply);
                each.push(Answer::Later(Some(value).into()));
            }
        }
    }
}

impl Drop for Gets {
    fn drop(&mut self) {
        self.handed_out.get_or_init(|| std::mem::take(&mut self.answers));
        self.wakers.drain(..).for_each(Waker::wake);
    }
}

impl PendingGet {
    pub async fn answer(self) -> Value {
        let answers = poll_fn(|context| {
            let answers = self.answers.get();
            // A get that has moved to another task polls for the round or two that are left.
            if answers.is_none() && identity(context.waker()) != self.waker {
                context.waker().wake_by_ref();
            }
            answers.map_or(Poll::Pending, Poll::Ready)
        })
        .await;
        let later = match answers.each.get(self.index).ok_or(Error::Closed)? {
            Answer::Cached(value) => return Ok(Some(answers.values[value.clone()].to_vec())),
            Answer::Later(value) => value.lock().expect("nothing panics under the lock").take(),
        };
        later.expect("a get takes its answer once").await.unwrap_or(Err(Error::Closed))
    }
}
