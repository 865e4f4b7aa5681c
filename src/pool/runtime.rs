//! From a config to running reactors and open devices.

use std::sync::Arc;

use futures_lite::future::block_on;

use super::flash_options;
use crate::config::{Config, DeviceKind, Role, show_size};
use crate::device::model::{Model, ModelOptions};
#[cfg(feature = "spdk")]
use crate::device::nvme::{NvmeAddress, NvmeDevice, NvmeTimeouts, parse_nvme_address};
use crate::device::{Device, FileDevice};
use crate::error::{Error, Result};
#[cfg(feature = "spdk")]
use crate::host::{HostOptions, SpdkHost};
use crate::reactor::{Core, Host, Threads};
use crate::shard::{self, Member, Members};

#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// Create files that are missing, and grow blank ones to their configured size.
    pub create: bool,
    /// Grow files that hold something too, as that is about to be destroyed.
    pub overwrite: bool,
    /// Run on SPDK's reactors even if no device needs them.
    pub spdk: bool,
    /// Volumes will be exported.
    pub export: bool,
}

enum Reactors {
    Threads(Threads),
    #[cfg(feature = "spdk")]
    Spdk(SpdkHost),
}

pub struct Runtime {
    /// Declared first, as they must be closed before SPDK stops.
    data: Vec<Arc<dyn Device>>,
    log: Option<Arc<dyn Device>>,
    simulated: bool,
    reactors: Reactors,
}

impl Runtime {
    pub fn start(config: &Config, needs: Needs) -> Result<Self> {
        config.validate()?;
        config.check_cores()?;
        check_memory(config.memory)?;
        // Files first: a pool that is in use should be reported before SPDK has taken anything.
        let mut devices = Vec::new();
        for device in &config.devices {
            devices.push(match &device.kind {
                DeviceKind::File { path, size }
                    if needs.create && (needs.overwrite || !FileDevice::holds_data(path)) =>
                {
                    Some(Arc::new(FileDevice::create(path, *size)?) as _)
                }
                DeviceKind::File { path, .. } => Some(Arc::new(FileDevice::open(path)?) as _),
                DeviceKind::Model { drive, size, spare, unit } => {
                    let flash = flash_options(*drive, *size, *spare, *unit);
                    Some(Arc::new(Model::new(ModelOptions::new(format!("model {}", devices.len()), flash))?) as _)
                }
                DeviceKind::Nvme { .. } => None,
            });
        }
        let reactors = Reactors::start(config, needs, devices.iter().any(Option::is_none))?;
        let simulated = config.devices.iter().all(|device| matches!(device.kind, DeviceKind::Model { .. }));
        let mut runtime = Self { data: Vec::new(), log: None, simulated, reactors };
        for (opened, device) in devices.into_iter().zip(&config.devices) {
            let opened = opened.map_or_else(|| runtime.reactors.open_nvme(&device.kind), Ok)?;
            match device.role {
                Role::Data => runtime.data.push(opened),
                Role::Log => runtime.log = Some(opened),
            }
        }
        Ok(runtime)
    }

    pub fn cores(&self) -> &[Core] {
        match &self.reactors {
            Reactors::Threads(host) => host.cores(),
            #[cfg(feature = "spdk")]
            Reactors::Spdk(host) => host.cores(),
        }
    }

    #[cfg(feature = "spdk")]
    pub fn spdk(&self) -> Option<&SpdkHost> {
        if let Reactors::Spdk(host) = &self.reactors { Some(host) } else { None }
    }

    /// Whether all devices are flash models, which start empty.
    pub(super) fn is_simulated(&self) -> bool {
        self.simulated
    }

    /// The data devices in the config's order, then the log device.
    pub fn devices(&self) -> impl Iterator<Item = &Arc<dyn Device>> {
        self.data.iter().chain(&self.log)
    }

    /// Leaves a pool only this device, so that a benchmark can use the others, or the rest of it, for its baseline.
    #[cfg(feature = "spdk")]
    pub fn confine_to(&mut self, device: Arc<dyn Device>) {
        (self.data, self.log) = (vec![device], None);
    }

    pub(super) fn survey(&self) -> Result<Members> {
        let data = self.data.iter().cloned().map(Member::survey).collect::<Result<_>>()?;
        Ok(Members { data, log: self.log.clone().map(Member::survey).transpose()? })
    }

    /// Whether any of the devices holds a pool.
    pub fn holds_pool(&self) -> Result<bool> {
        let holds =
            |device: &Arc<dyn Device>| block_on(shard::holds_pool(&self.cores()[0], Member::survey(device.clone())?));
        self.devices().try_fold(false, |any, device| Ok(any || holds(device)?))
    }
}

#[cfg(feature = "spdk")]
impl Reactors {
    fn start(config: &Config, needs: Needs, has_nvme: bool) -> Result<Self> {
        if !(needs.spdk || needs.export || has_nvme) {
            return Threads::start(&config.cores, config.naps()).map(Self::Threads);
        }
        let mut pci_addresses = Vec::new();
        for device in &config.devices {
            if let DeviceKind::Nvme { address, .. } = &device.kind
                && let NvmeAddress::Pcie(address) = parse_nvme_address(address)?
                && !pci_addresses.contains(&address)
            {
                pci_addresses.push(address);
            }
        }
        let options =
            HostOptions { cores: config.cores.clone(), nap: config.naps(), pci_addresses, export: needs.export };
        SpdkHost::start(&options).map(Self::Spdk)
    }

    fn open_nvme(&self, kind: &DeviceKind) -> Result<Arc<dyn Device>> {
        let (Self::Spdk(host), DeviceKind::Nvme { address, namespace }) = (self, kind) else { unreachable!() };
        Ok(Arc::new(NvmeDevice::open(host, address, *namespace, NvmeTimeouts::default())?))
    }
}

#[cfg(not(feature = "spdk"))]
impl Reactors {
    fn start(config: &Config, needs: Needs, has_nvme: bool) -> Result<Self> {
        if needs.spdk || needs.export || has_nvme {
            return Err(Error::Setup("`nvme` devices need SPDK; build with the feature `spdk`".into()));
        }
        Threads::start(&config.cores, config.naps()).map(Self::Threads)
    }

    fn open_nvme(&self, _: &DeviceKind) -> Result<Arc<dyn Device>> {
        unreachable!("they were refused at the start")
    }
}

/// Refuses caches that the machine could never hold, which would otherwise end in the kernel killing the process.
fn check_memory(memory: u64) -> Result<()> {
    let machine = rustix::system::sysinfo();
    let group = std::fs::read_to_string("/sys/fs/cgroup/memory.max").ok().and_then(|text| text.trim().parse().ok());
    let most = (machine.totalram * u64::from(machine.mem_unit)).min(group.unwrap_or(u64::MAX));
    if memory >= most {
        let (memory, most) = (show_size(memory), show_size(most));
        return Err(Error::Setup(format!("`memory` asks for {memory}, and this machine has {most} in all; lower it")));
    }
    Ok(())
}
