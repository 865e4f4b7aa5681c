//! A model drive that tells how much processor time its queues take. A real drive does that work by itself, so a
//! benchmark of the reactors leaves it out.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::base::error::Result;
use crate::device::model::Model;
use crate::device::{Buffer, Completion, Device, Geometry, Queue, Request, ZoneReport};

#[derive(Clone)]
pub struct Untimed {
    model: Model,
    nanos: Arc<AtomicU64>,
}

fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).expect("the time is not negative")
}

impl Untimed {
    pub fn new(model: Model) -> Self {
        Self { model, nanos: Arc::default() }
    }

    /// The processor time that this thread has taken outside the drive's queues. No other thread may poll them.
    pub fn time_besides(&self) -> Duration {
        thread_time() - Duration::from_nanos(self.nanos.load(Relaxed))
    }
}

impl Device for Untimed {
    fn name(&self) -> &str {
        self.model.name()
    }

    fn geometry(&self) -> Geometry {
        self.model.geometry()
    }

    fn queue(&self) -> Result<Box<dyn Queue>> {
        Ok(Box::new(UntimedQueue(self.model.queue()?, self.nanos.clone())))
    }

    fn report_zones(&self) -> Result<Vec<ZoneReport>> {
        self.model.report_zones()
    }

    fn unit_room(&self) -> Result<Vec<u64>> {
        self.model.unit_room()
    }
}

struct UntimedQueue(Box<dyn Queue>, Arc<AtomicU64>);

impl Queue for UntimedQueue {
    fn allocate(&mut self, slots: u32) -> Result<Buffer> {
        self.0.allocate(slots)
    }

    fn submit(&mut self, request: Request) {
        self.0.submit(request);
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        let before = thread_time();
        self.0.poll(done);
        self.1.fetch_add((thread_time() - before).as_nanos() as u64, Relaxed);
    }
}
