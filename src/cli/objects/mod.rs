//! `wearless volume` and `wearless table`, and what the two have in common.

pub mod table;
pub mod volume;

use clap::Args;

use super::output::{Consent, confirm};
use super::session::{Common, Session};
use crate::admin::{self, Change, Request, Users};
use crate::base::error::{Error, Result};

#[derive(Args)]
pub struct Hosts {
    /// Let only this host use the volume or table; repeat for more. By default every host that can connect may
    #[arg(long = "host", value_name = "NQN")]
    hosts: Option<Vec<String>>,
}

#[derive(Args)]
#[command(next_help_heading = "Who may use it")]
pub struct HostChange {
    /// Only this host; repeat for more
    #[arg(long = "host", value_name = "NQN", group = "list")]
    hosts: Option<Vec<String>>,
    /// Every host that can connect
    #[arg(long, group = "list", conflicts_with_all = ["add_hosts", "remove_hosts"])]
    any_host: bool,
    /// No host
    #[arg(long, group = "list")]
    no_host: bool,
    /// This host too; repeat for more
    #[arg(long = "add-host", value_name = "NQN")]
    add_hosts: Vec<String>,
    /// This host no longer; repeat for more
    #[arg(long = "remove-host", value_name = "NQN")]
    remove_hosts: Vec<String>,
}

impl HostChange {
    fn of(self, name: String) -> Change {
        let Self { hosts, any_host, no_host, add_hosts, remove_hosts } = self;
        Change { name, hosts: hosts.or(no_host.then(Vec::new)), any_host, add_hosts, remove_hosts, ..Change::default() }
    }
}

fn require_a_setting(change: Change) -> Result<Change> {
    if change == (Change { name: change.name.clone(), snapshot: change.snapshot.clone(), ..Change::default() }) {
        return Err(Error::Invalid("no setting is named; `--help` lists them".into()));
    }
    Ok(change)
}

/// Refuses to take away a name that the config has, as the next start would make an empty object under it.
fn refuse_configured(common: &Common, kind: &str, name: &str, remedy: &str) -> Result<()> {
    let (path, config) = (common.config.path()?, common.config.load()?);
    let volumes = config.volumes.iter().map(|volume| ("volume", &volume.name));
    if volumes.chain(config.tables.iter().map(|table| ("table", &table.name))).any(|it| (it.0, &**it.1) == (kind, name))
    {
        let path = path.display();
        return Err(Error::Config(format!(
            "{path}: the next start would create {name:?} again; {remedy} in this file first"
        )));
    }
    Ok(())
}

/// Fails if the object does not exist. A server of release 0.1.0 cannot tell.
fn users(session: &Session, request: Request) -> Result<Users> {
    Ok(admin::if_known(session.ask(request))?.unwrap_or_default())
}

/// Asks before something is destroyed, and names the hosts that would notice.
fn approve(consent: Consent, what: &str, users: &Users) -> Result<()> {
    let groups = [("it is in use by", &users.using), ("it is open to the connected", &users.connected)];
    let name = |(how, hosts): (&str, &std::collections::BTreeSet<String>)| {
        let hosts: Vec<_> = hosts.iter().map(|host| format!("{host:?}")).collect();
        (!hosts.is_empty()).then(|| format!(", and {how} host(s) {}", hosts.join(", ")))
    };
    let warning = what.to_owned() + &groups.into_iter().filter_map(name).collect::<String>();
    if consent.yes && !users.using.is_empty() {
        tracing::warn!("{warning}");
    }
    if consent.yes { Ok(()) } else { confirm(&warning) }
}
