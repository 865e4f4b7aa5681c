//! `wearless host`: who may connect, beside the hosts of the config.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::output::{Consent, confirm};
use super::session::{Common, Intent, Session};
use crate::admin::{Host, HostList, Request};
use crate::base::error::{Error, Result};

#[derive(Args)]
pub struct Keys {
    /// The host's name, as in its /etc/nvme/hostnqn
    nqn: String,
    /// The file with the secret that the host must prove, from `nvme gen-dhchap-key`. The server reads it at each start
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// The file with the secret that the server proves to the host
    #[arg(long, value_name = "FILE")]
    controller_secret_file: Option<PathBuf>,
    /// The file with the host's key for TLS, from `nvme gen-tls-key`
    #[arg(long, value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Verb {
    /// Show who may connect, and who is connected
    #[command(visible_alias = "ls")]
    List(Common),
    /// Let a host connect. From the first on, hosts that are not listed may not
    Add {
        #[command(flatten)]
        keys: Keys,
        #[command(flatten)]
        consent: Consent,
        #[command(flatten)]
        common: Common,
    },
    /// Change a host's keys for its next connections
    Set {
        #[command(flatten)]
        keys: Keys,
        #[command(flatten)]
        common: Common,
    },
    /// Disconnect a host, and keep it out
    #[command(visible_alias = "rm")]
    Remove {
        /// The host's name
        nqn: String,
        #[command(flatten)]
        consent: Consent,
        #[command(flatten)]
        common: Common,
    },
}

impl Keys {
    fn host(self) -> Result<Host> {
        let whole = |file: Option<PathBuf>| {
            if file.as_ref().is_some_and(|file| crate::config::holds_secret(&file.to_string_lossy())) {
                return Err(Error::Invalid("a secret does not belong on the command line; name its file".into()));
            }
            file.map(std::path::absolute).transpose().map_err(|cause| Error::Invalid(format!("{cause}; name a file")))
        };
        Ok(Host {
            nqn: self.nqn,
            secret_file: whole(self.secret_file)?,
            controller_secret_file: whole(self.controller_secret_file)?,
            tls_key_file: whole(self.tls_key_file)?,
        })
    }
}

/// Asks before connected hosts are cut off. `goes` says of a host, by its NQN and by what lists it, whether it would
/// be.
fn approve(session: &Session, consent: Consent, goes: impl Fn(&str, Option<&str>) -> bool) -> Result<()> {
    let HostList { allow_any_host, mut hosts, .. } = session.ask(Request::ListHosts)?;
    hosts.retain(|host| {
        !allow_any_host && !host.connected_from.is_empty() && goes(&host.nqn, host.listed_by.as_deref())
    });
    let names: Vec<_> = hosts.iter().map(|host| format!("{:?}", host.nqn)).collect();
    if names.is_empty() || consent.yes { Ok(()) } else { confirm(&format!("this disconnects {}", names.join(", "))) }
}

pub fn run(verb: Verb) -> Result<()> {
    match verb {
        Verb::List(common) => common.ask(Intent::Look, Request::ListHosts),
        Verb::Add { keys, consent, common } => common.ask_after(Intent::Change, |session| {
            let host = keys.host()?;
            approve(session, consent, |nqn, listed_by| nqn != host.nqn && listed_by.is_none())?;
            Ok(Request::AddHost(host))
        }),
        Verb::Set { keys, common } => common.ask(Intent::Change, Request::SetHost(keys.host()?)),
        Verb::Remove { nqn, consent, common } => common.ask_after(Intent::Change, |session| {
            if common.config.load()?.export.allow_any_host {
                tracing::warn!("the config has `allow_any_host`, so {nqn:?} can still connect, and without a secret");
            }
            approve(session, consent, |other, listed_by| other == nqn && listed_by == Some("verb"))?;
            Ok(Request::RemoveHost { nqn })
        }),
    }
}
