//! Which hosts may connect, how they prove who they are, and what each may use. `docs/access.md` has the model.

use std::path::PathBuf;

use toml::de::DeValue;

use super::rules::{Verdict, at, nqn, require};
use super::section::{Place, Problem, string};
use super::{Config, MetricsConfig};
use crate::base::error::{Error, Result};

/// The most NQNs in one table's or volume's list.
const MAX_LISTED: usize = 64;

/// A host that may connect. Each file holds one line, as `nvme gen-dhchap-key` or `nvme gen-tls-key` prints it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostConfig {
    /// The name that the host gives when it connects.
    pub nqn: String,
    /// The file with the secret that the host must prove to know, by DH-HMAC-CHAP.
    pub secret_file: Option<PathBuf>,
    /// The file with the secret that the server proves to know, if the host asks.
    pub controller_secret_file: Option<PathBuf>,
    /// The file with the host's pre-shared key for TLS.
    pub tls_key_file: Option<PathBuf>,
}

impl HostConfig {
    /// A host without secrets, which is identified by its NQN alone.
    pub fn new(nqn: impl Into<String>) -> Self {
        Self { nqn: nqn.into(), secret_file: None, controller_secret_file: None, tls_key_file: None }
    }
}

impl Config {
    /// Whether a host that is not among [`Config::hosts`] may connect.
    pub(crate) fn admits_any_host(&self) -> bool {
        self.export.allow_any_host || self.hosts.is_empty()
    }

    /// The rule for a table's or volume's list of hosts, wherever it comes from.
    pub(crate) fn check_hosts(&self, hosts: Option<&[String]>) -> Result<()> {
        listed(self, hosts).map_err(Error::Invalid)
    }
}

/// Whether `text` contains a secret or a TLS key. Such text must not be repeated in a message.
pub fn holds_secret(text: &str) -> bool {
    text.contains("DHHC-1:") || text.contains("NVMeTLSkey-1:")
}

pub fn nqns(value: &DeValue) -> Result<Vec<String>, String> {
    let list = value.as_array().ok_or("write a list of NQNs, such as [\"nqn.2026-12.com.example:web\"]")?;
    list.iter().map(|item| string(item.get_ref())).collect()
}

fn listed(config: &Config, hosts: Option<&[String]>) -> Verdict {
    let hosts = hosts.unwrap_or_default();
    require(hosts.len() <= MAX_LISTED, || format!("it lists {} hosts; list at most {MAX_LISTED}", hosts.len()))?;
    hosts.iter().try_for_each(|name| {
        nqn(name)?;
        require(config.admits_any_host() || config.hosts.iter().any(|host| host.nqn == *name), || {
            format!("{name:?} could not connect; add a [[host]] with this `nqn` to the server's config")
        })
    })
}

pub fn check(config: &Config) -> Result<(), Problem> {
    let (export, settings) = (Place::Table("export"), &config.export);
    let is_decided = settings.allow_any_host || !config.hosts.is_empty();
    let open = |address| {
        format!(
            "whoever reaches {address} could read and write everything; add a [[host]] with the `nqn` of each host \
             that may connect, or set allow_any_host = true under [export]"
        )
    };
    let is_local = settings.listen.ip().to_canonical().is_loopback();
    at(export, "listen", require(is_local || is_decided, || open(settings.listen)))?;
    if let Some(address) = settings.rdma {
        at(export, "rdma", require(is_decided, || open(address)))?;
        at(
            export,
            "rdma",
            require(address.port() != 0, || "hosts cannot connect to port 0; choose one such as 4420".into()),
        )?;
        at(export, "rdma", require(!settings.tls, || "RDMA would go around TLS; remove `rdma` or `tls`".into()))?;
    }
    if let Some(MetricsConfig { listen, allow_any_host }) = config.metrics {
        let verdict = require(allow_any_host || listen.ip().to_canonical().is_loopback(), || {
            format!(
                "whoever reaches {listen} could read the pool's figures and its volumes' names; listen on 127.0.0.1, \
                 or set allow_any_host = true under [metrics]"
            )
        });
        at(Place::Table("metrics"), "listen", verdict)?;
    }
    let remedy = "no host has a key for it; add a [[host]] with an `nqn` and a `tls_key_file`";
    at(export, "tls", require(!settings.tls || !config.hosts.is_empty(), || remedy.into()))?;

    for (index, host) in config.hosts.iter().enumerate() {
        let place = Place::Item("host", index);
        let is_new = config.hosts[..index].iter().all(|other| other.nqn != host.nqn);
        at(place, "nqn", nqn(&host.nqn).and(require(is_new, || "this host is listed twice; list it once".into())))?;
        let alone = host.controller_secret_file.is_some() && host.secret_file.is_none();
        at(
            place,
            "controller_secret_file",
            require(!alone, || "the host must prove itself first; add `secret_file`".into()),
        )?;
        let remedy = match settings.tls {
            true => "it is missing, so this host could not connect with tls = true; name the file with its key",
            false => "connections would not be encrypted all the same; set tls = true under [export], or remove it",
        };
        at(place, "tls_key_file", require(host.tls_key_file.is_some() == settings.tls, || remedy.into()))?;
    }
    for (index, volume) in config.volumes.iter().enumerate() {
        at(Place::Item("volume", index), "hosts", listed(config, volume.hosts.as_deref()))?;
    }
    for (index, table) in config.tables.iter().enumerate() {
        at(Place::Item("table", index), "hosts", listed(config, table.hosts.as_deref()))?;
    }
    Ok(())
}
