//! Who may connect: the config's hosts, and those that verbs have added.
//!
//! The pool keeps the second kind, with the paths of their secrets and never the secrets. Once it has such a list, even
//! an empty one, the server is closed to all other hosts unless the config says `allow_any_host`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::records;
use super::state::State;
use crate::base::error::{Error, Result, check_limit};
use crate::config::{Config, HostConfig};
use crate::export::{Admission, Export};

const KEY: &str = "export/hosts";
const MAX_ADDED: usize = 1024;

/// A host as a verb gives it. The server reads the files.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Host {
    pub nqn: String,
    pub secret_file: Option<PathBuf>,
    pub controller_secret_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
}

impl From<Host> for HostConfig {
    fn from(Host { nqn, secret_file, controller_secret_file, tls_key_file }: Host) -> Self {
        Self { nqn, secret_file, controller_secret_file, tls_key_file }
    }
}

#[derive(Serialize, Deserialize)]
pub struct HostList {
    /// Whether hosts that are not listed may connect, and whether the config's `allow_any_host` is why.
    pub any_host: bool,
    pub allow_any_host: bool,
    pub hosts: Vec<ListedHost>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct ListedHost {
    pub nqn: String,
    /// `config` or `verb`. A host that is connected without being listed has neither.
    pub listed_by: Option<String>,
    pub secret: bool,
    pub controller_secret: bool,
    pub tls_key: bool,
    /// For each of its controllers, the address that it has connected from.
    pub connected_from: Vec<String>,
}

impl State {
    /// The hosts that verbs have added, if any verb ever has. A list that is damaged admits nobody.
    fn added(&self) -> Result<Option<Vec<Host>>> {
        records::read(&self.pool, KEY).or_else(|error| {
            if !error.is_media_error() {
                return Err(error);
            }
            tracing::warn!("the hosts that `wearless host add` has listed must be added again: {error}");
            Ok(Some(Vec::new()))
        })
    }

    pub fn admission(&self, config: &Config) -> Result<Admission> {
        admission(config, self.added()?)
    }

    /// Forgets what verbs have said of hosts that the config lists, so that taking one out of the config removes it.
    pub fn forget_configured_hosts(&self) -> Result<()> {
        let (shadowed, own): (Vec<_>, Vec<_>) =
            self.added()?.into_iter().flatten().partition(|host| is_in(&self.config, &host.nqn));
        if shadowed.is_empty() { Ok(()) } else { records::write(&self.pool, KEY, Some(own)) }
    }

    /// Refuses a list that names a host which could not connect.
    pub fn check_hosts(&self, hosts: Option<&[String]>) -> Result<()> {
        let added = self.added()?;
        let is_added = |nqn: &str| added.iter().flatten().any(|host| host.nqn == nqn);
        Config::check_hosts(hosts, |nqn| is_open(&self.config, &added) || is_in(&self.config, nqn) || is_added(nqn))
    }

    pub fn list_hosts(&self) -> Result<HostList> {
        let (added, mut hosts) = (self.added()?, BTreeMap::new());
        let any_host = is_open(&self.config, &added);
        let by_verb = added.into_iter().flatten().map(|host| (host.into(), "verb"));
        for (host, by) in by_verb.chain(self.config.hosts.iter().map(|host| (host.clone(), "config"))) {
            let HostConfig { nqn, secret_file, controller_secret_file, tls_key_file } = host;
            let [secret, controller_secret, tls_key] =
                [secret_file, controller_secret_file, tls_key_file].map(|file| file.is_some());
            let (listed_by, connected_from) = (Some(by.into()), Vec::new());
            hosts
                .insert(nqn.clone(), ListedHost { nqn, listed_by, secret, controller_secret, tls_key, connected_from });
        }
        for host in self.export.iter().flat_map(Export::hosts) {
            let unlisted = || ListedHost { nqn: host.nqn.clone(), ..ListedHost::default() };
            hosts.entry(host.nqn.clone()).or_insert_with(unlisted).connected_from.push(host.address);
        }
        Ok(HostList {
            any_host,
            allow_any_host: self.config.export.allow_any_host,
            hosts: hosts.into_values().collect(),
        })
    }

    pub fn add_host(&mut self, host: Host) -> Result<Value> {
        let (mut added, nqn) = (self.own_hosts(&host.nqn)?, host.nqn.clone());
        if added.iter().any(|other| other.nqn == nqn) {
            return Err(Error::Invalid(format!(
                "host {nqn:?} is listed already; `wearless host set` changes its keys"
            )));
        }
        check_limit("the number of hosts that verbs have added", added.len() as u64 + 1, MAX_ADDED as u64)?;
        self.check_host(&host)?;
        added.push(host);
        self.store_hosts(added).map(|()| json!({ "added": nqn }))
    }

    /// Replaces the files that `new` names, and reads all of the host's anew.
    pub fn set_host(&mut self, new: Host) -> Result<Value> {
        let mut added = self.own_hosts(&new.nqn)?;
        let host = added.iter_mut().find(|host| host.nqn == new.nqn).ok_or_else(|| not_listed(&new.nqn))?;
        host.secret_file = new.secret_file.or(host.secret_file.take());
        host.controller_secret_file = new.controller_secret_file.or(host.controller_secret_file.take());
        host.tls_key_file = new.tls_key_file.or(host.tls_key_file.take());
        self.check_host(host)?;
        self.store_hosts(added).map(|()| json!({ "changed": new.nqn }))
    }

    pub fn remove_host(&mut self, nqn: String) -> Result<Value> {
        let mut added = self.own_hosts(&nqn)?;
        added.remove(added.iter().position(|host| host.nqn == nqn).ok_or_else(|| not_listed(&nqn))?);
        self.store_hosts(added).map(|()| json!({ "removed": nqn }))
    }

    /// The hosts that verbs have added, unless the config has the say on this one.
    fn own_hosts(&self, nqn: &str) -> Result<Vec<Host>> {
        if is_in(&self.config, nqn) {
            return Err(Error::Invalid(format!(
                "the config lists host {nqn:?}; change it there, and run `wearless reload`"
            )));
        }
        Ok(self.added()?.unwrap_or_default())
    }

    fn check_host(&self, host: &Host) -> Result<()> {
        let host = HostConfig::from(host.clone());
        self.config.check_host(&host)?;
        Admission::default().add(&host)
    }

    fn store_hosts(&mut self, added: Vec<Host>) -> Result<()> {
        let admission = self.export.as_ref().map(|_| admission(&self.config, Some(added.clone()))).transpose()?;
        records::write(&self.pool, KEY, Some(added))?;
        self.export.as_mut().zip(admission).map_or(Ok(()), |(export, admission)| export.admit(admission))
    }
}

/// Reads all secrets. A host of the config whose secret cannot be read is an error. Any other such host is left out,
/// and then nobody is admitted unlisted, or that host would be.
fn admission(config: &Config, added: Option<Vec<Host>>) -> Result<Admission> {
    let mut admission = Admission::default();
    admission.any_host = is_open(config, &added);
    config.hosts.iter().try_for_each(|host| admission.add(host))?;
    for host in added.into_iter().flatten().map(HostConfig::from).filter(|host| !is_in(config, &host.nqn)) {
        if let Err(error) = config.check_host(&host).and_then(|()| admission.add(&host)) {
            tracing::warn!("neither host {:?} nor any that is not listed is admitted: {error}", host.nqn);
            admission.any_host = false;
        }
    }
    Ok(admission)
}

fn is_in(config: &Config, nqn: &str) -> bool {
    config.hosts.iter().any(|host| host.nqn == nqn)
}

fn is_open(config: &Config, added: &Option<Vec<Host>>) -> bool {
    config.export.allow_any_host || config.admits_any_host() && added.is_none()
}

fn not_listed(nqn: &str) -> Error {
    Error::Invalid(format!("host {nqn:?} is not listed; `wearless host list` shows those that are"))
}
