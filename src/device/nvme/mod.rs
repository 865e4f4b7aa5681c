//! A namespace of an NVMe drive, through SPDK's driver, over PCIe or TCP.
//!
//! Each shard has a queue pair of its own. A control thread sends keep-alives, and brings a lost controller back: see
//! [`recovery`]. A reactor only ever tries a lock, and never waits for one.

mod address;
mod commands;
mod identify;
mod queue;
mod recovery;
#[cfg(test)]
mod tests;
mod unflushed;

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use address::parse_nvme_address;
use identify::{Admin, Namespace};
use queue::NvmeQueue;
use recovery::Attachment;

use super::{Device, Geometry, Kind, QUEUE_DEPTH, Queue, Smart, Wear, ZoneReport};
use crate::base::error::{Error, Result};
use crate::host::SpdkHost;
pub use crate::spdk::nvme::Address as NvmeAddress;
use crate::spdk::nvme::Controller;

/// How long a drive is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NvmeTimeouts {
    /// A command that takes longer gets the controller reset.
    pub command: Duration,
    /// A controller that stays away for longer has failed for good.
    pub reconnect: Duration,
}

impl Default for NvmeTimeouts {
    fn default() -> Self {
        // Linux gives its own command to us 30 s, which must cover this time, a reset and another try.
        Self { command: Duration::from_secs(12), reconnect: Duration::from_secs(30) }
    }
}

/// An open namespace. The device's queues fail every command once the device has been dropped.
pub struct NvmeDevice {
    drive: Arc<Attachment>,
    /// The control thread ends when the sender is dropped.
    control: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl NvmeDevice {
    /// Opens namespace `nsid` of the controller at `address`. The host must have been told of a PCIe address.
    pub fn open(host: &SpdkHost, address: &str, nsid: u32, timeouts: NvmeTimeouts) -> Result<Self> {
        let parsed = parse_nvme_address(address)?;
        let refuse = |why: &dyn std::fmt::Display| Error::Setup(format!("{address}: {why}"));
        let remedy = match &parsed {
            NvmeAddress::Pcie(function) if !host.options().pci_addresses.contains(function) => {
                return Err(refuse(&"SPDK was started without this drive; add it to the host's PCIe addresses"));
            }
            NvmeAddress::Pcie(_) => "check that no other process has the drive open",
            NvmeAddress::Tcp { .. } => "check that the target is running there, and that it exports this NQN",
        };
        let controller = Controller::attach(host.environment(), &parsed, QUEUE_DEPTH as u32, timeouts.command)
            .map_err(|failure| refuse(&format!("{failure}; {remedy}")))?;
        let namespace = Namespace::identify(&controller, nsid).map_err(|why| refuse(&why))?;
        let name = if nsid == 1 { address.to_owned() } else { format!("{address}/n{nsid}") };
        let drive = Arc::new(Attachment::new(&name, controller, namespace, timeouts.reconnect));

        let (keep_going, stopped) = mpsc::channel();
        let watched = drive.clone();
        let thread = thread::Builder::new().name("nvme_control".into()).spawn(move || watched.watch(&stopped));
        let thread = thread.map_err(|cause| refuse(&format!("cannot make a thread: {cause}")))?;
        Ok(Self { drive, control: Some((keep_going, thread)) })
    }

    fn ask<T>(
        &self,
        operation: &'static str,
        ask: impl FnOnce(&dyn Admin, &Namespace) -> Result<T, String>,
    ) -> Result<T> {
        ask(&self.drive.controller, &self.drive.namespace).map_err(|cause| self.drive.error(operation, cause))
    }
}

impl Device for NvmeDevice {
    fn name(&self) -> &str {
        &self.drive.name
    }

    fn geometry(&self) -> Geometry {
        self.drive.namespace.geometry
    }

    fn queue(&self) -> Result<Box<dyn Queue>> {
        Ok(Box::new(NvmeQueue::new(self.drive.clone())?))
    }

    fn report_zones(&self) -> Result<Vec<ZoneReport>> {
        match self.geometry().kind {
            Kind::Zns { .. } => self.ask("zone report", |drive, namespace| namespace.report_zones(drive)),
            _ => Ok(Vec::new()),
        }
    }

    fn unit_room(&self) -> Result<Vec<u64>> {
        match self.geometry().kind {
            Kind::Fdp { .. } => self.ask("reclaim unit status", |drive, namespace| namespace.unit_room(drive)),
            _ => Ok(Vec::new()),
        }
    }

    fn wear(&self) -> Result<Option<Wear>> {
        self.ask("wear log", |drive, namespace| namespace.wear(drive))
    }

    fn smart(&self) -> Result<Option<Smart>> {
        self.ask("SMART log", |drive, _| identify::smart(drive).map(Some))
    }
}

impl Drop for NvmeDevice {
    fn drop(&mut self) {
        if let Some((keep_going, thread)) = self.control.take() {
            drop(keep_going);
            // A panic in the control thread has been reported already.
            let _ = thread.join();
        }
    }
}
