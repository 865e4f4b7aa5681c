//! The start of a drive, as a file that lies there: overwritten in a circle like a log file, and never discarded.

use std::sync::Arc;

use crate::base::error::Result;
use crate::device::{Device, Geometry, Kind, Queue, Wear};

pub struct Region {
    pub device: Arc<dyn Device>,
    pub slots: u64,
}

impl Device for Region {
    fn name(&self) -> &str {
        self.device.name()
    }

    fn geometry(&self) -> Geometry {
        Geometry { slots: self.slots, kind: Kind::File, ..self.device.geometry() }
    }

    fn queue(&self) -> Result<Box<dyn Queue>> {
        self.device.queue()
    }

    /// The wear of the whole drive.
    fn wear(&self) -> Result<Option<Wear>> {
        self.device.wear()
    }
}
