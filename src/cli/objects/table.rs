//! `wearless table`.

use clap::Subcommand;

use super::{HostChange, Hosts, approve, refuse_configured, require_a_setting, users};
use crate::admin::Request;
use crate::base::error::Result;
use crate::base::options::Engine;
use crate::cli::output::Consent;
use crate::cli::session::{Common, Intent};
use crate::export::CommandSet::KeyValue;

#[derive(Subcommand)]
pub enum Verb {
    /// Make an empty table
    Create {
        /// The table's name, of up to 64 bytes
        name: String,
        /// Keep keys that agree in this many leading bytes in one shard
        #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(1..=1024))]
        shard_prefix: Option<u16>,
        /// The engine that stores the table's rows
        #[arg(long, value_enum, default_value_t)]
        engine: Engine,
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        common: Common,
    },
    /// Show each table with its namespace, size and hosts
    #[command(visible_alias = "ls")]
    List(Common),
    /// Change which hosts may use a table, even while they do
    Set {
        /// The table
        name: String,
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        hosts: HostChange,
    },
    /// Give a table another name. Connected hosts go on using it
    #[command(visible_alias = "mv")]
    Rename {
        /// The table
        name: String,
        /// Its name from now on
        new_name: String,
        #[command(flatten)]
        common: Common,
    },
    /// Destroy a table and its rows
    #[command(visible_alias = "rm")]
    Delete {
        /// The table
        name: String,
        #[command(flatten)]
        consent: Consent,
        #[command(flatten)]
        common: Common,
    },
}

pub fn run(verb: Verb) -> Result<()> {
    match verb {
        Verb::Create { name, shard_prefix, engine, hosts: Hosts { hosts }, common } => {
            crate::config::check_name(&name)?;
            common.ask(Intent::Change, Request::CreateTable { name, shard_prefix, engine, hosts })
        }
        Verb::List(common) => common.ask(Intent::Look, Request::ListTables),
        Verb::Set { name, common, hosts } => {
            common.ask(Intent::Use(KeyValue, &name), Request::SetTable(require_a_setting(hosts.of(name.clone()))?))
        }
        Verb::Rename { name, new_name, common } => {
            refuse_configured(&common, "table", &name, "give its [[table]] the new name")?;
            common.ask(Intent::Change, Request::RenameTable { name, new_name })
        }
        Verb::Delete { name, consent, common } => {
            refuse_configured(&common, "table", &name, "remove its [[table]]")?;
            common.ask_after(Intent::Change, |session| {
                let users = users(session, Request::TableUsers { name: name.clone() })?;
                approve(consent, &format!("this destroys the table {name:?} and all that it holds"), &users)?;
                Ok(Request::DeleteTable { name })
            })
        }
    }
}
