//! One shard's queue to a device, as futures.
//!
//! After a write or flush has failed, nobody knows what the device holds. So the whole pool stops: no drive takes
//! another command, and opening the pool again recovers it as after a crash.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};

use futures_util::future::join_all;
use slab::Slab;

use super::{BARE_COMMANDS, Buffer, Command, Completion, Device, Fault, Geometry, Kind, QUEUE_DEPTH, Queue, Request};
use crate::base::error::{Error, Result};
use crate::format::{Layout, Location, SLOT_BYTES, Slot, ZoneId};
use crate::reactor::{Activity, Permit, Poller, Reactor, Semaphore};

/// The slots in a buffer, and how many such buffers there may be. The last are the log's, so that its appends wait for none
/// behind reads or cleaning.
const BUFFERS: [(u32, usize); 4] = [(2, 128), (8, 32), (Drive::MAX_TRANSFER, 14), (Drive::MAX_TRANSFER, 2)];
const _: () = assert!(BUFFERS[0].1 + BUFFERS[1].1 + BUFFERS[2].1 + BUFFERS[3].1 + BARE_COMMANDS <= QUEUE_DEPTH);
const _: () = assert!(Drive::MAX_TRANSFER as usize == Location::RUN_SLOTS);
/// One call that reads many slots takes no more than this part of the buffers of each size, and leaves the rest to others.
const READER_PART: usize = 2;

const READ_ATTEMPTS: usize = 3;

/// The first failure of any shard of a pool.
#[derive(Clone, Default)]
pub struct Health(Arc<OnceLock<Error>>);

impl Health {
    pub fn check(&self) -> Result<()> {
        self.0.get().cloned().map_or(Ok(()), Err)
    }

    /// Stops the pool. Returns the failure that came first.
    pub fn fail(&self, error: Error) -> Error {
        self.0.get_or_init(|| error).clone()
    }
}

struct Shelf {
    slots: u32,
    permits: Semaphore,
    idle: RefCell<Vec<Buffer>>,
}

/// A transfer buffer, leased from the drive's pool. Nobody waits for a second lease while holding one.
pub struct Lease<'a> {
    buffer: Option<Buffer>,
    shelf: &'a Shelf,
    _permit: Permit<'a>,
}

impl Deref for Lease<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.buffer.as_ref().expect("no command is using the buffer")
    }
}

impl DerefMut for Lease<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.buffer.as_mut().expect("no command is using the buffer")
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.shelf.idle.borrow_mut().extend(self.buffer.take());
    }
}

enum State {
    InFlight(Option<Waker>),
    Done(Completion),
}

pub struct Drive {
    pub health: Health,
    pub geometry: Geometry,
    name: String,
    queue: RefCell<Box<dyn Queue>>,
    /// The state of each command, by its tag. A command's future is dropped early only when its shard ends, and the
    /// drive with it.
    commands: RefCell<Slab<State>>,
    in_flight: Cell<usize>,
    /// How many writes without FUA have completed, and how many of those a flush has covered.
    writes: Cell<u64>,
    flushed: Cell<u64>,
    done: RefCell<Vec<Completion>>,
    shelves: [Shelf; 4],
    bare: Semaphore,
}

impl Drive {
    /// The longest transfer, in slots.
    pub const MAX_TRANSFER: u32 = 32;
    /// The most memory that a drive's buffers take.
    pub const BUFFER_BYTES: usize = SLOT_BYTES
        * (BUFFERS[0].0 as usize * BUFFERS[0].1
            + BUFFERS[1].0 as usize * BUFFERS[1].1
            + BUFFERS[2].0 as usize * (BUFFERS[2].1 + BUFFERS[3].1));

    pub fn new(reactor: &Reactor, device: &dyn Device, health: Health) -> Result<Rc<Self>> {
        let drive = Rc::new(Self {
            health,
            geometry: device.geometry(),
            name: device.name().to_owned(),
            queue: RefCell::new(device.queue()?),
            commands: RefCell::default(),
            in_flight: Cell::new(0),
            // What an earlier process has left in the drive's cache counts as the first.
            writes: Cell::new(1),
            flushed: Cell::new(0),
            done: RefCell::default(),
            shelves: BUFFERS.map(|(slots, count)| Shelf {
                slots,
                permits: Semaphore::new(count),
                idle: RefCell::default(),
            }),
            bare: Semaphore::new(BARE_COMMANDS),
        });
        if drive.queue.borrow().allocation_blocks() {
            for (shelf, (slots, count)) in drive.shelves.iter().zip(BUFFERS) {
                let buffers = (0..count).map(|_| drive.queue.borrow_mut().allocate(slots));
                shelf.idle.replace(buffers.collect::<Result<_>>()?);
            }
        }
        reactor.add_poller(Rc::<Self>::downgrade(&drive));
        Ok(drive)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The longest write, in slots.
    pub fn max_write(&self) -> u32 {
        self.geometry.max_write.min(Self::MAX_TRANSFER)
    }

    pub async fn lease(&self, slots: u32) -> Result<Lease<'_>> {
        self.lease_from(&self.shelves[shelf_for(slots)]).await
    }

    /// A buffer for the longest transfer, of those that only the log uses.
    pub async fn lease_for_log(&self) -> Result<Lease<'_>> {
        self.lease_from(&self.shelves[BUFFERS.len() - 1]).await
    }

    async fn lease_from<'a>(&'a self, shelf: &'a Shelf) -> Result<Lease<'a>> {
        let permit = shelf.permits.acquire(1).await;
        let idle = shelf.idle.borrow_mut().pop();
        let buffer = idle.map_or_else(|| self.queue.borrow_mut().allocate(shelf.slots), Ok)?;
        Ok(Lease { buffer: Some(buffer), shelf, _permit: permit })
    }

    /// Runs a command. The outer error says that the pool has stopped. What to make of a fault is up to the caller.
    pub async fn try_run(
        &self,
        command: Command,
        lease: Option<&mut Lease<'_>>,
    ) -> Result<Result<Option<Slot>, Fault>> {
        self.try_run_with(command, lease, false).await
    }

    /// Whether a write can be made durable by itself, with no flush after it.
    pub fn has_fua(&self) -> bool {
        self.queue.borrow().has_fua()
    }

    /// Like [`Self::try_run`]. `fua` is only for a write, on a drive that [has it](Self::has_fua).
    pub async fn try_run_with(
        &self,
        command: Command,
        lease: Option<&mut Lease<'_>>,
        fua: bool,
    ) -> Result<Result<Option<Slot>, Fault>> {
        let mut none = None;
        let (buffer, _permit) = match lease {
            Some(lease) => (&mut lease.buffer, None),
            None => (&mut none, Some(self.bare.acquire(1).await)),
        };
        self.health.check()?;
        let tag = self.commands.borrow_mut().insert(State::InFlight(None));
        self.in_flight.set(self.in_flight.get() + 1);
        let request = Request { tag, command, buffer: buffer.take() };
        if fua {
            self.queue.borrow_mut().submit_with_fua(request)
        } else {
            self.queue.borrow_mut().submit(request)
        }
        let completion = poll_fn(|context| {
            let mut commands = self.commands.borrow_mut();
            if let State::InFlight(waker) = &mut commands[tag] {
                *waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            let State::Done(completion) = commands.remove(tag) else { unreachable!() };
            Poll::Ready(completion)
        })
        .await;
        *buffer = completion.buffer;
        self.writes
            .set(self.writes() + u64::from(!fua && matches!(command, Command::Write { .. } | Command::Append { .. })));
        Ok(completion.result)
    }

    /// Runs a command that changes the device. Any fault stops the pool.
    pub async fn run(&self, command: Command, lease: Option<&mut Lease<'_>>) -> Result<Option<Slot>> {
        self.try_run(command, lease).await?.map_err(|fault| self.fail(command, fault))
    }

    pub async fn flush(&self) -> Result<()> {
        let writes = self.writes();
        self.run(Command::Flush, None).await?;
        self.flushed.set(self.flushed.get().max(writes));
        // Linux may report a file's failure to only one of the flushes that are in flight.
        self.health.check()
    }

    /// How many of this queue's writes have completed that need a flush.
    pub fn writes(&self) -> u64 {
        self.writes.get()
    }

    /// Flushes, unless so many [writes](Self::writes) are durable already.
    pub async fn flush_through(&self, writes: u64) -> Result<()> {
        if self.flushed.get() < writes { self.flush().await } else { Ok(()) }
    }

    /// Empties `count` zones from `first` on; on ZNS, only one. Returns false if the zone is worn out.
    pub async fn erase(&self, layout: &Layout, first: ZoneId, count: u32) -> Result<bool> {
        let at = layout.start(first);
        let command = match self.geometry.kind {
            Kind::File => return Ok(true),
            Kind::Zns { .. } => Command::Reset { zone: at },
            _ => Command::Discard { at, slots: u64::from(count) * u64::from(layout.zone_stride) },
        };
        match (self.try_run(command, None).await?, command) {
            // A deallocation is only advice.
            (Ok(_), _) | (Err(Fault::Media(_)), Command::Discard { .. }) => Ok(true),
            (Err(Fault::Media(_)), _) => Ok(false),
            (Err(fault), _) => Err(self.fail(command, fault)),
        }
    }

    /// Stops the pool because of `fault`.
    pub fn fail(&self, command: Command, fault: Fault) -> Error {
        let operation = match command {
            Command::Read { .. } => "a read",
            Command::Write { .. } | Command::Append { .. } => "a write",
            Command::Flush => "a flush",
            Command::Discard { .. } => "a deallocation",
            Command::Reset { .. } => "a zone reset",
            Command::Finish { .. } => "a zone finish",
        };
        let (Fault::Media(cause) | Fault::Other(cause)) = fault;
        self.health.fail(Error::Device { device: self.name.clone(), operation, cause })
    }

    /// Reads at most [`Self::MAX_TRANSFER`] slots. The buffer may be longer than `slots`.
    pub async fn read(&self, at: Slot, slots: u32) -> Result<Lease<'_>> {
        let mut lease = self.lease(slots).await?;
        let command = Command::Read { at, slots };
        for attempt in 1.. {
            match self.try_run(command, Some(&mut lease)).await? {
                Ok(_) => break,
                Err(_) if attempt < READ_ATTEMPTS => {}
                Err(Fault::Media(cause)) => {
                    return Err(Error::Unreadable {
                        device: self.name.clone(),
                        offset: at.0 * SLOT_BYTES as u64,
                        cause,
                    });
                }
                Err(fault) => return Err(self.fail(command, fault)),
            }
        }
        Ok(lease)
    }

    /// Reads the given slots into one buffer. Bad slots read as zeros, and make the second result false.
    pub async fn read_all(&self, slots: &[Slot]) -> Result<(Vec<u8>, bool)> {
        let (mut bytes, mut read) = (vec![0; slots.len() * SLOT_BYTES], 0);
        let keep = |index: usize, slot: &[u8]| {
            bytes[index * SLOT_BYTES..][..SLOT_BYTES].copy_from_slice(slot);
            read += 1;
        };
        self.read_each(slots, keep).await?;
        Ok((bytes, read == slots.len()))
    }

    /// Stops the pool if the drive reads nothing at all, so that an outage is not taken for damage.
    pub async fn expect_readable(&self) -> Result<()> {
        let stride =
            if let Kind::Zns { zone_stride, .. } = self.geometry.kind { zone_stride } else { self.geometry.slots / 4 };
        let mut cause = String::new();
        for at in (0..4).map(|nth| Slot(nth * stride)) {
            match self.read(at, 1).await {
                Err(Error::Unreadable { cause: why, .. }) => cause = why,
                result => return result.map(drop),
            }
        }
        Err(self.fail(Command::Read { at: Slot(0), slots: 1 }, Fault::Media(cause)))
    }

    /// Reads the given slots, neighbours in one command, and shows each to `visit` with its place in the list, in no
    /// particular order. A slot that is bad is left out and takes no other with it.
    pub async fn read_each(&self, slots: &[Slot], visit: impl FnMut(usize, &[u8])) -> Result<()> {
        self.read_spans(slots, |_| 1, visit).await
    }

    /// Like [`Self::read_each`], where each item of the list goes on for `span` of its place, in slots of one zone.
    pub async fn read_spans(
        &self,
        slots: &[Slot],
        span: impl Fn(usize) -> u32,
        visit: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let end = |index: usize| slots[index].plus(span(index)).0;
        let (visit, shares) = (RefCell::new(visit), BUFFERS.map(|(_, count)| Semaphore::new(count / READER_PART)));
        let read_run = async |first: usize, len: usize| {
            let all = ((first..first + len).map(end).fold(0, u64::max) - slots[first].0) as u32;
            let _share = shares[shelf_for(all)].acquire(1).await;
            let lease = self.read(slots[first], all).await?;
            for (index, slot) in slots.iter().enumerate().skip(first).take(len) {
                let offset = (slot.0 - slots[first].0) as usize * SLOT_BYTES;
                visit.borrow_mut()(index, &lease[offset..][..span(index) as usize * SLOT_BYTES]);
            }
            Ok::<_, Error>(())
        };
        let unless_bad =
            |result: Result<()>| result.or_else(|error| if error.is_media_error() { Ok(()) } else { Err(error) });
        let read_or_split = async |first: usize, len: usize| match read_run(first, len).await {
            Err(error) if error.is_media_error() && len > 1 => {
                for index in first..first + len {
                    unless_bad(read_run(index, 1).await)?;
                }
                Ok(())
            }
            result => unless_bad(result),
        };

        // A ZNS drive need not allow a read to cross the edge of a zone.
        let zone_stride = if let Kind::Zns { zone_stride, .. } = self.geometry.kind { zone_stride } else { u64::MAX };
        let mut runs = Vec::new();
        let mut first = 0;
        for next in 1..=slots.len() {
            // Reading through a short gap is cheaper than another command.
            let joins = slots.get(next).is_some_and(|slot| {
                (slots[next - 1].0..=slots[next - 1].0 + 3).contains(&slot.0)
                    && end(next) - slots[first].0 <= Self::MAX_TRANSFER.into()
                    && slot.0 / zone_stride == slots[first].0 / zone_stride
            });
            if !joins {
                runs.push(read_or_split(first, next - first));
                first = next;
            }
        }
        join_all(runs).await.into_iter().collect()
    }
}

fn shelf_for(slots: u32) -> usize {
    BUFFERS.iter().position(|(most, _)| *most >= slots).expect("transfers are cut to size")
}

impl Poller for Drive {
    fn poll(&self) -> Activity {
        if self.in_flight.get() == 0 {
            return Activity::Idle;
        }
        let mut done = self.done.borrow_mut();
        self.queue.borrow_mut().poll(&mut done);
        if done.is_empty() {
            return Activity::Waiting;
        }
        self.in_flight.set(self.in_flight.get() - done.len());
        let mut commands = self.commands.borrow_mut();
        for completion in done.drain(..) {
            let state = &mut commands[completion.tag];
            if let State::InFlight(Some(waker)) = std::mem::replace(state, State::Done(completion)) {
                waker.wake();
            }
        }
        Activity::Busy
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::{block_on, poll_once};

    use super::*;
    use crate::device::model::{FlashOptions, Model, ModelOptions};
    use crate::reactor::Clock;

    #[test]
    fn a_long_read_leaves_buffers_for_others_and_the_log_has_its_own() {
        let flash = FlashOptions { slots: 8192, kind: Kind::Conventional, unit: 256, spare: 0.5, out_of_step: 0 };
        let (model, (reactor, _core)) =
            (Model::new(ModelOptions::new("model", flash)).unwrap(), Reactor::new(Clock::real()));
        let drive = Drive::new(&reactor, &model, Health::default()).unwrap();
        let scattered: Vec<_> = (0..1000).map(|nth| Slot(8 * nth)).collect();
        let mut reading = Box::pin(drive.read_each(&scattered, |_, _| {}));
        (0..10).for_each(|_| assert!(block_on(poll_once(&mut reading)).is_none(), "nobody polls the drive"));

        let all_left = |slots| std::iter::from_fn(|| block_on(poll_once(drive.lease(slots)))).collect::<Vec<_>>();
        let taken = [1, 8, Drive::MAX_TRANSFER].map(all_left);
        assert_eq!(taken[0].len(), BUFFERS[0].1 / 2);
        assert!(block_on(poll_once(drive.lease_for_log())).is_some());
    }
}
