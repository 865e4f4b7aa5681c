//! Starts the reactors and opens the devices that a config describes.

use std::fs;
use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_lite::future::block_on;
use sha2::{Digest, Sha256};

use super::{Pool, flash_options};
use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::config::{Config, DeviceKind, Role};
use crate::device::model::{Model, ModelOptions};
#[cfg(feature = "appliance")]
use crate::device::nvme::{NvmeAddress, NvmeDevice, NvmeTimeouts, parse_nvme_address};
use crate::device::{Device, Drive, FileDevice};
#[cfg(feature = "appliance")]
use crate::host::{HostOptions, SpdkHost};
use crate::reactor::{Core, Host, Threads};
use crate::shard::{self, Member, Members};

#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// Create files that are missing, and grow blank ones to their configured size.
    pub create: bool,
    /// Grow files that hold something too, as their contents are about to be destroyed.
    pub overwrite: bool,
    /// Run on SPDK's reactors even if no device needs them.
    pub spdk: bool,
    /// Volumes will be exported.
    pub export: bool,
}

enum Reactors {
    Threads(Threads),
    #[cfg(feature = "appliance")]
    Spdk(SpdkHost),
}

pub struct Runtime {
    /// The data devices. Devices are declared first, as they must be closed before SPDK stops.
    data: Vec<Arc<dyn Device>>,
    log: Option<Arc<dyn Device>>,
    simulated: bool,
    reactors: Reactors,
    _claims: Vec<UnixDatagram>,
    new_files: NewFiles,
}

/// The files that are created for a format. Unless the format succeeds, they are removed again.
struct NewFiles {
    paths: Vec<PathBuf>,
    are_kept: AtomicBool,
}

impl NewFiles {
    /// Refuses a config that has a missing file beside one with data, unless all is to be overwritten.
    fn of(config: &Config, needs: Needs) -> Result<Self> {
        let files = config.devices.iter().filter_map(|device| match &device.kind {
            DeviceKind::File { path, .. } => Some(path),
            _ => None,
        });
        let is_empty = |path: &&PathBuf| path.is_file() && fs::metadata(path).is_ok_and(|file| file.len() == 0);
        let is_missing = |path: &&PathBuf| fs::symlink_metadata(path).is_err_and(|it| it.kind() == ErrorKind::NotFound);
        let (blank, used): (Vec<_>, Vec<_>) = files.partition(|path| is_missing(path) || is_empty(path));
        let has_data = |path: &&&PathBuf| FileDevice::holds_data(path) || !needs.create;
        if let Some((blank, used)) = blank.first().zip(used.iter().find(has_data)).filter(|_| !needs.overwrite) {
            return Err(shard::not_of_the_pool(blank.display(), used.display()));
        }
        let paths = blank.into_iter().filter(|path| needs.create && is_missing(path)).cloned().collect();
        Ok(Self { paths, are_kept: AtomicBool::new(false) })
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        for path in self.paths.iter().filter(|_| !self.are_kept.load(Ordering::Relaxed)) {
            // Another process may have made the file meanwhile, and a pool in it.
            if FileDevice::is_unused(path) && !FileDevice::holds_data(path) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// A drive on the network has no lock. An abstract socket's name stands in for one on this machine: only one process
/// can hold it, and it is freed when that process ends.
fn claim(device: &DeviceKind) -> Option<Result<UnixDatagram>> {
    let DeviceKind::Nvme { address, namespace } = device else { return None };
    let name = [&b"wearless "[..], &Sha256::digest(format!("{address} {namespace}"))].concat();
    let bind = || UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?);
    let refusal = |cause: std::io::Error| match cause.kind() {
        ErrorKind::AddrInUse => format!("{address}: the pool is in use by another process; stop that first"),
        _ => format!("{address}: cannot claim the drive: {cause}"),
    };
    address.contains("://").then(|| bind().map_err(|cause| Error::Setup(refusal(cause))))
}

impl Runtime {
    pub fn start(config: &Config, needs: Needs) -> Result<Self> {
        config.validate()?;
        config.check_cores()?;
        let has_nvme = config.devices.iter().any(|device| matches!(device.kind, DeviceKind::Nvme { .. }));
        let on_spdk = needs.spdk || needs.export || has_nvme;
        check_memory(config, if on_spdk { Reactors::spdk_memory(config, needs)? } else { 0 })?;
        // Files first: a pool that is in use should be reported before SPDK has taken anything.
        let new_files = NewFiles::of(config, needs)?;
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
        let claims = config.devices.iter().filter_map(|device| claim(&device.kind)).collect::<Result<_>>()?;
        let reactors = match on_spdk {
            true => Reactors::start_spdk(config, needs)?,
            false => Reactors::Threads(Threads::start(&config.cores, config.naps())?),
        };
        let simulated = config.devices.iter().all(|device| matches!(device.kind, DeviceKind::Model { .. }));
        let mut runtime = Self { data: Vec::new(), log: None, simulated, reactors, _claims: claims, new_files };
        for (opened, device) in devices.into_iter().zip(&config.devices) {
            let opened = opened.map_or_else(|| runtime.reactors.open_nvme(&device.kind), Ok)?;
            match device.role {
                Role::Data => runtime.data.push(opened),
                Role::Log => runtime.log = Some(opened),
            }
        }
        Ok(runtime)
    }

    pub(super) fn keep_new_files(&self) {
        self.new_files.are_kept.store(true, Ordering::Relaxed);
    }

    pub fn cores(&self) -> &[Core] {
        match &self.reactors {
            Reactors::Threads(host) => host.cores(),
            #[cfg(feature = "appliance")]
            Reactors::Spdk(host) => host.cores(),
        }
    }

    /// How SPDK would run to serve this config.
    #[cfg(feature = "appliance")]
    pub fn host_options(config: &Config) -> Result<HostOptions> {
        Reactors::host_options(config, Needs { export: true, ..Needs::default() })
    }

    #[cfg(feature = "appliance")]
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

    /// Makes `device` the only one that a pool on this runtime gets.
    pub fn replace_devices(&mut self, device: Arc<dyn Device>) {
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

#[cfg(feature = "appliance")]
impl Reactors {
    fn host_options(config: &Config, needs: Needs) -> Result<HostOptions> {
        let shards = usize::from(config.shard_count());
        let data_devices = config.devices.iter().filter(|device| device.role == Role::Data).count();
        let (mut pci_addresses, mut pci_queues) = (Vec::new(), 0);
        for device in &config.devices {
            if let DeviceKind::Nvme { address, .. } = &device.kind
                && let NvmeAddress::Pcie(address) = parse_nvme_address(address)?
            {
                pci_queues += if device.role == Role::Log { shards } else { shards.div_ceil(data_devices) };
                if !pci_addresses.contains(&address) {
                    pci_addresses.push(address);
                }
            }
        }
        Ok(HostOptions {
            cores: config.cores.clone(),
            nap: config.naps(),
            pci_addresses,
            pci_queues,
            queue_buffer_bytes: Drive::BUFFER_BYTES,
            export: needs.export,
        })
    }

    fn spdk_memory(config: &Config, needs: Needs) -> Result<u64> {
        Ok(Self::host_options(config, needs)?.fixed_memory())
    }

    fn start_spdk(config: &Config, needs: Needs) -> Result<Self> {
        SpdkHost::start(&Self::host_options(config, needs)?).map(Self::Spdk)
    }

    fn open_nvme(&self, kind: &DeviceKind) -> Result<Arc<dyn Device>> {
        let (Self::Spdk(host), DeviceKind::Nvme { address, namespace }) = (self, kind) else { unreachable!() };
        Ok(Arc::new(NvmeDevice::open(host, address, *namespace, NvmeTimeouts::default())?))
    }
}

#[cfg(not(feature = "appliance"))]
impl Reactors {
    fn spdk_memory(_: &Config, _: Needs) -> Result<u64> {
        Ok(0)
    }

    fn start_spdk(_: &Config, _: Needs) -> Result<Self> {
        Err(Error::Setup("`nvme` devices need SPDK; build with the feature `spdk`".into()))
    }

    fn open_nvme(&self, _: &DeviceKind) -> Result<Arc<dyn Device>> {
        unreachable!("`start_spdk` refuses NVMe devices in a build without SPDK")
    }
}

/// Refuses a pool that the machine cannot hold, which would otherwise end in the kernel killing the process.
fn check_memory(config: &Config, spdk: u64) -> Result<()> {
    let fixed = u64::from(config.shard_count()) * Pool::SHARD_BYTES + spdk;
    let needed = config.memory.saturating_add(fixed);
    let Some(available) = crate::base::memory::available_below(needed) else {
        return Ok(());
    };
    let [needed, fixed] = [needed, fixed].map(|bytes| bytes.div_ceil(1 << 20));
    Err(Error::Setup(format!(
        "the pool needs {needed} MiB of memory and {} MiB are available: {fixed} MiB for its shards and reactors, and \
         {} for `memory`; lower it, use fewer shards or cores, or free some",
        available >> 20,
        show_size(config.memory),
    )))
}
