//! Makes sure that the server on a config's socket is that of the config's pool. A config that has been copied and
//! given other devices may still name the first pool's socket.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Request, ask};
use crate::base::error::{Error, Result};
use crate::config::{Config, DeviceKind};

/// The words by which the refusal is known.
pub const OTHER_DEVICES: &str = "has other devices";

#[derive(Clone, Serialize, Deserialize)]
pub struct Devices {
    devices: Vec<Device>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Device {
    name: String,
    /// What stands for the device by whatever path it is reached. A file that is missing has none.
    identity: Option<String>,
}

impl Devices {
    pub fn of(config: &Config) -> Self {
        let describe = |kind: &DeviceKind| match kind {
            DeviceKind::File { path, .. } => Device {
                name: std::path::absolute(path).unwrap_or(path.clone()).display().to_string(),
                identity: path.metadata().ok().map(|file| match file.file_type().is_block_device() {
                    true => format!("block {}", file.rdev()),
                    false => format!("file {} {}", file.dev(), file.ino()),
                }),
            },
            DeviceKind::Nvme { address, namespace } => {
                Device { name: address.clone(), identity: Some(format!("nvme {} {namespace}", address.to_lowercase())) }
            }
            DeviceKind::Model { .. } => Device { name: "a flash model".into(), identity: Some("model".into()) },
        };
        Self { devices: config.devices.iter().map(|device| describe(&device.kind)).collect() }
    }
}

/// Refuses the server at `socket` unless the config names all its devices.
pub fn check_server(socket: &Path, config: &Config) -> Result<()> {
    // A server of release 0.1.0 cannot be asked.
    let Some(Devices { devices: served }) = super::if_known(ask(socket, &Request::Devices))? else { return Ok(()) };
    let own = Devices::of(config).devices;
    if served.iter().all(|served| own.iter().any(|own| own.identity.is_some() && served.identity == own.identity)) {
        return Ok(());
    }
    let names = |devices: Vec<Device>| devices.into_iter().map(|device| device.name).collect::<Vec<_>>().join(", ");
    Err(Error::Setup(format!(
        "the server on {} {OTHER_DEVICES}: it serves {}, and this config names {}; give the config an `admin_socket` \
         of its own",
        socket.display(),
        names(served),
        names(own)
    )))
}
