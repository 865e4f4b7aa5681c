//! Which config a verb works on: the one named after the verb, before it, in the environment, or else the package's.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use crate::admin;
use crate::base::error::{Error, Result};
use crate::config::Config;

const VARIABLE: &str = "WEARLESS_CONFIG";
const PACKAGES: &str = "/etc/wearless/wearless.toml";

/// The config that is named before the verb.
pub static LEADING: OnceLock<PathBuf> = OnceLock::new();

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The pool's TOML file. By default $WEARLESS_CONFIG, or else /etc/wearless/wearless.toml
    #[arg(long = "config", short = 'c', value_name = "FILE")]
    pub path: Option<PathBuf>,
}

impl ConfigFile {
    /// The file, unless it would be the package's by default.
    fn named(&self) -> Result<Option<PathBuf>> {
        if let Some((after, before)) = self.path.as_ref().zip(LEADING.get()).filter(|(after, before)| after != before) {
            return Err(Error::Config(format!("both {before:?} and {after:?} are named as the config; name one")));
        }
        let of_environment = || std::env::var_os(VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
        Ok(self.path.clone().or(LEADING.get().cloned()).or_else(of_environment))
    }

    pub fn path(&self) -> Result<PathBuf> {
        let of_package = || Path::new(PACKAGES).try_exists().unwrap_or(true).then(|| PACKAGES.into());
        self.named()?.or_else(of_package).ok_or_else(|| {
            Error::Config(format!(
                "no config is named, and there is no {PACKAGES}; add `--config FILE`, or set {VARIABLE}"
            ))
        })
    }

    pub fn load(&self) -> Result<Config> {
        Config::load(self.path()?)
    }

    /// Loads the config for a verb that destroys a whole pool, which a forgotten flag must not aim at the package's.
    pub fn load_named(&self) -> Result<Config> {
        let unnamed =
            || Error::Config("this destroys all data on a device; name the config with `--config FILE`".into());
        Config::load(self.named()?.ok_or_else(unnamed)?)
    }

    /// Where the server of this config's pool listens. A server must be running there.
    pub fn socket(&self) -> Result<PathBuf> {
        let (path, config) = (self.path()?, self.load()?);
        let socket = config.admin_socket.clone().ok_or_else(|| {
            Error::Config(format!(
                "{}: `admin_socket` is not set, so the server cannot be asked; add admin_socket = \"admin.sock\" at \
                 the top, and restart it",
                path.display()
            ))
        })?;
        admin::check_server(&socket, &config).map(|()| socket)
    }
}
