//! Which hosts may connect, how they prove who they are, and what each may use. `docs/access.md` has the model.

use std::collections::HashSet;
use std::path::PathBuf;

use toml::de::DeValue;

use super::rules::{Verdict, at, host_nqn, require};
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
        self.export.allow_any_host || self.hosts.is_empty() && !self.export.only_listed_hosts
    }

    /// The rules for a host that a verb adds.
    pub(crate) fn check_host(&self, host: &HostConfig) -> Result<()> {
        self::host(self, host).map_err(|(key, why)| Error::Invalid(format!("`{key}` of the host: {why}")))
    }

    /// The rule for a table's or volume's list of hosts, wherever it comes from.
    pub(crate) fn check_hosts(hosts: Option<&[String]>, may_connect: impl Fn(&str) -> bool) -> Result<()> {
        listed(hosts, may_connect, ", or run `wearless host add`").map_err(Error::Invalid)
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

fn listed(hosts: Option<&[String]>, may_connect: impl Fn(&str) -> bool, other_remedy: &str) -> Verdict {
    let hosts = hosts.unwrap_or_default();
    require(hosts.len() <= MAX_LISTED, || format!("it lists {} hosts; list at most {MAX_LISTED}", hosts.len()))?;
    hosts.iter().try_for_each(|name| {
        host_nqn(name)?;
        require(may_connect(name), || {
            format!("{name:?} could not connect; add a [[host]] with this `nqn` to the server's config{other_remedy}")
        })
    })
}

/// The error has the key that is at fault.
fn host(config: &Config, host: &HostConfig) -> Result<(), (&'static str, String)> {
    host_nqn(&host.nqn).map_err(|why| ("nqn", why))?;
    if host.controller_secret_file.is_some() && host.secret_file.is_none() {
        return Err(("controller_secret_file", "the host must prove itself first; add `secret_file`".into()));
    }
    let remedy = match (config.export.tls, &host.tls_key_file) {
        (true, None) => "it is missing, so this host could not connect with tls = true; name the file with its key",
        (false, Some(_)) => {
            "connections would not be encrypted all the same; set tls = true under [export], or remove it"
        }
        _ => return Ok(()),
    };
    Err(("tls_key_file", remedy.into()))
}

pub fn check(config: &Config) -> Result<(), Problem> {
    let (export, settings) = (Place::Table("export"), &config.export);
    let lists_hosts = settings.only_listed_hosts || !config.hosts.is_empty();
    let is_decided = settings.allow_any_host || lists_hosts;
    let is_torn = settings.allow_any_host && settings.only_listed_hosts;
    at(export, "only_listed_hosts", require(!is_torn, || "`allow_any_host` says the opposite; remove one".into()))?;
    let open = |address| {
        format!(
            "whoever reaches {address} could read and write everything; add a [[host]] with the `nqn` of each host \
             that may connect, or set under [export] only_listed_hosts = true for those of `wearless host add`, or \
             allow_any_host = true"
        )
    };
    for address in settings.listeners() {
        at(export, "listen", require(is_decided || address.ip().to_canonical().is_loopback(), || open(address)))?;
    }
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
    at(export, "tls", require(!settings.tls || lists_hosts, || remedy.into()))?;

    let mut names = HashSet::new();
    for (index, listed) in config.hosts.iter().enumerate() {
        let place = Place::Item("host", index);
        at(place, "nqn", require(names.insert(&*listed.nqn), || "this host is listed twice; list it once".into()))?;
        host(config, listed).map_err(|(key, why)| place.problem(key, why))?;
    }
    let may_connect = |name: &str| config.admits_any_host() || settings.only_listed_hosts || names.contains(name);
    for (index, volume) in config.volumes.iter().enumerate() {
        at(Place::Item("volume", index), "hosts", listed(volume.hosts.as_deref(), may_connect, ""))?;
    }
    for (index, table) in config.tables.iter().enumerate() {
        at(Place::Item("table", index), "hosts", listed(table.hosts.as_deref(), may_connect, ""))?;
    }
    Ok(())
}
