//! A simulated SSD: conventional, zoned or with flexible data placement.
//!
//! [`Flash`] is the translation layer, which counts what a pattern of commands costs. [`Model`] adds the data, in RAM,
//! and is a [`Device`]. Both learn only what a real drive learns: commands, in the order in which they take effect.
//!
//! A volatile cache shows only when the power fails, so it lives in `faults`, which is built for tests alone.

#[cfg(test)]
mod faults;
mod flash;
mod page_map;
mod queue;
mod seeds;
mod storage;
mod table;
#[cfg(test)]
mod tests;
mod zones;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[cfg(test)]
pub use self::faults::Faults;
pub use self::flash::{Flash, FlashOptions};
pub use self::seeds::fill_with_noise;
use self::storage::Storage;
use super::{Device, Geometry, Queue, Wear, ZoneReport};
use crate::base::error::{Error, Result};

#[derive(Clone, Debug)]
pub struct ModelOptions {
    pub name: String,
    pub flash: FlashOptions,
    /// The longest write or append, in slots. Longer ones are refused.
    pub max_write: u32,
    /// Whether data is stored. If false, written data is dropped and every slot reads as zeros.
    pub keeps_data: bool,
    /// Whether the data is kept as seeds, as far as [`fill_with_noise`] has made it. Such a drive has no faults.
    pub keeps_seeds: bool,
    /// Whether the wear counters can be read. If false, the model is like a drive that has no OCP log.
    pub reports_wear: bool,
}

impl ModelOptions {
    /// A drive that keeps its data, reports its wear and takes 128 KiB in one write.
    pub fn new(name: impl Into<String>, flash: FlashOptions) -> Self {
        Self { name: name.into(), flash, max_write: 32, keeps_data: true, keeps_seeds: false, reports_wear: true }
    }
}

/// A handle to a simulated drive. Clones are the same drive.
#[derive(Clone)]
pub struct Model {
    options: Arc<ModelOptions>,
    /// The lock stands for the controller, which puts the commands of all queues in one order.
    state: Arc<Mutex<State>>,
}

struct State {
    drive: Storage,
    #[cfg(test)]
    injector: faults::Injector,
}

impl Model {
    /// Makes an empty drive, or says why no drive can have this shape.
    pub fn new(options: ModelOptions) -> Result<Self> {
        if options.max_write == 0 {
            return Err(Error::Invalid("the flash model's longest write must be at least one slot".into()));
        }
        let drive = Storage::new(&options)?;
        let state = State {
            #[cfg(test)]
            injector: faults::Injector::new(&drive),
            drive,
        };
        Ok(Self { options: Arc::new(options), state: Arc::new(Mutex::new(state)) })
    }

    /// Lets a benchmark that has no data and no reactor send its commands straight to the translation layer.
    pub fn with_flash<T>(&self, work: impl FnOnce(&mut Flash) -> T) -> T {
        work(&mut self.lock().drive.flash)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        // Queues lock as they drop, and a second panic while unwinding would hide the first.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks the drive something outside the queues.
    fn ask<T>(&self, question: impl FnOnce(&Flash) -> T) -> Result<T> {
        #[cfg(test)]
        self.check_answers()?;
        Ok(question(&self.lock().drive.flash))
    }
}

impl Device for Model {
    fn name(&self) -> &str {
        &self.options.name
    }

    fn geometry(&self) -> Geometry {
        let FlashOptions { slots, kind, .. } = self.options.flash;
        Geometry { slots, max_write: self.options.max_write, kind }
    }

    #[cfg(not(test))]
    fn queue(&self) -> Result<Box<dyn Queue>> {
        Ok(Box::new(queue::DirectQueue::new(self.clone())))
    }

    #[cfg(test)]
    fn queue(&self) -> Result<Box<dyn Queue>> {
        self.check_answers()?;
        Ok(Box::new(faults::FaultyQueue::new(self.clone())))
    }

    fn report_zones(&self) -> Result<Vec<ZoneReport>> {
        self.ask(Flash::report_zones)
    }

    fn unit_room(&self) -> Result<Vec<u64>> {
        self.ask(Flash::unit_room)
    }

    fn wear(&self) -> Result<Option<Wear>> {
        self.ask(|flash| self.options.reports_wear.then(|| flash.wear()))
    }
}
