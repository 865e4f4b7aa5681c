//! `wearless volume` and `wearless table`. Each verb is one request, for the server if one runs, and otherwise for the
//! pool itself.

use std::sync::Arc;

use clap::{Args, Subcommand};
use serde_json::Value;

use super::ConfigFile;
use super::output::{Output, confirm};
use crate::admin::{self, Listed, Objects, Request};
use crate::base::error::{Error, Result};
use crate::base::options::Engine;
use crate::base::size::parse_size;
use crate::config::{Config, DeviceKind};
use crate::pool::Pool;

#[derive(Args)]
pub struct Common {
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Hosts {
    /// Let only this host use the volume or table; repeat for more. By default every host that can connect may
    #[arg(long = "host", value_name = "NQN")]
    hosts: Option<Vec<String>>,
}

#[derive(Args)]
pub struct Delete {
    name: String,
    /// Destroy the data without asking
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct OnSnapshot {
    volume: String,
    snapshot: String,
    /// Go ahead without asking
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
pub enum VolumeVerb {
    /// Make a thin volume that reads as zeros
    Create {
        name: String,
        /// The size, such as 8GiB. It may exceed the pool's capacity
        #[arg(long, value_parser = parse_size)]
        size: u64,
        /// The block size that hosts see: 4096 or 512 [default: 4096]
        #[arg(long, value_name = "BYTES")]
        block_size: Option<u32>,
        /// Answer writes before they are durable. A host must then not reconnect by itself
        #[arg(long, conflicts_with = "no_write_cache")]
        write_cache: bool,
        /// Make every write durable before it is answered, as is the default
        #[arg(long)]
        no_write_cache: bool,
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        common: Common,
    },
    /// Show each volume with its namespace, size, hosts and snapshots, and the room that each owns and shares
    List(Common),
    /// Make a volume larger, even while it is mounted
    Grow {
        name: String,
        /// The new size, such as 16GiB
        #[arg(long, value_parser = parse_size)]
        size: u64,
        #[command(flatten)]
        common: Common,
    },
    /// Destroy a volume and its data
    Delete(Delete),
    /// Keep a volume as it is now, even while it is in use
    Snapshot {
        volume: String,
        /// The snapshot's name
        name: String,
        #[command(flatten)]
        common: Common,
    },
    /// Make a volume that starts as a snapshot, and shares its blocks
    Clone {
        volume: String,
        snapshot: String,
        /// The new volume's name
        name: String,
        /// Let only this host use the clone; repeat for more. By default the clone has the hosts of VOLUME
        #[arg(long = "host", value_name = "NQN")]
        hosts: Option<Vec<String>>,
        #[command(flatten)]
        common: Common,
    },
    /// Give a volume a snapshot's contents. No host may have it mounted
    Rollback(OnSnapshot),
    /// Destroy a snapshot. Its clones stay
    DeleteSnapshot(OnSnapshot),
}

#[derive(Subcommand)]
pub enum TableVerb {
    /// Make an empty table
    Create {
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
    List(Common),
    /// Destroy a table and its rows
    Delete(Delete),
}

pub fn run_volume(verb: VolumeVerb) -> Result<()> {
    match verb {
        VolumeVerb::Create {
            name,
            size,
            block_size,
            write_cache,
            no_write_cache: _,
            hosts: Hosts { hosts },
            common,
        } => {
            if write_cache {
                tracing::warn!(
                    "a crash loses the unflushed writes to {name:?}. Hosts must connect anew, with --ctrl-loss-tmo=0, \
                     before they use it: one that reconnects by itself would go on over the gap"
                );
            }
            common.ask(Request::CreateVolume { name, size, block_size, write_cache: Some(write_cache), hosts })
        }
        VolumeVerb::List(common) => common.ask(Request::ListVolumes),
        VolumeVerb::Grow { name, size, common } => common.ask(Request::GrowVolume { name, size }),
        VolumeVerb::Snapshot { volume, name, common } => common.ask(Request::Snapshot { volume, name }),
        VolumeVerb::Clone { volume, snapshot, name, hosts, common } => {
            common.ask(Request::Clone { volume, snapshot, name, hosts })
        }
        VolumeVerb::Rollback(OnSnapshot { volume, snapshot, yes, common }) => {
            if !yes {
                confirm(&format!(
                    "this destroys what the volume {volume:?} has been given since its newest snapshot, and ruins a \
                     file system on it that is mounted"
                ))?;
            }
            common.ask(Request::Rollback { volume, snapshot })
        }
        VolumeVerb::DeleteSnapshot(OnSnapshot { volume, snapshot, yes, common }) => {
            if !yes {
                confirm(&format!("this destroys the snapshot {snapshot:?} of the volume {volume:?}"))?;
            }
            common.ask(Request::DeleteSnapshot { volume, snapshot })
        }
        VolumeVerb::Delete(delete) => {
            delete.approve("volume", delete.common.config.load()?.volumes.iter().any(|it| it.name == delete.name))?;
            delete.common.ask(Request::DeleteVolume { name: delete.name })
        }
    }
}

pub fn run_table(verb: TableVerb) -> Result<()> {
    match verb {
        TableVerb::Create { name, shard_prefix, engine, hosts: Hosts { hosts }, common } => {
            common.ask(Request::CreateTable { name, shard_prefix, engine, hosts })
        }
        TableVerb::List(common) => common.ask(Request::ListTables),
        TableVerb::Delete(delete) => {
            delete.approve("table", delete.common.config.load()?.tables.iter().any(|it| it.name == delete.name))?;
            delete.common.ask(Request::DeleteTable { name: delete.name })
        }
    }
}

impl Delete {
    fn approve(&self, kind: &str, is_configured: bool) -> Result<()> {
        let name = &self.name;
        if is_configured {
            return Err(Error::Config(format!(
                "{}: the next start would create {name:?} again; take its [[{kind}]] out of this file first",
                self.common.config.path.display()
            )));
        }
        if self.yes { Ok(()) } else { confirm(&format!("this destroys the {kind} {name:?} and all that it holds")) }
    }
}

impl Common {
    fn ask(&self, request: Request) -> Result<()> {
        let config = self.config.load()?;
        let answer = match config.admin_socket.as_deref().filter(|path| admin::may_be_served(path)) {
            Some(path) => admin::ask(path, &request)?,
            None => ask_pool(&config, request)?,
        };
        self.output.either(&answer, text(&answer))
    }
}

fn ask_pool(config: &Config, request: Request) -> Result<Value> {
    if config.devices.iter().any(|device| matches!(device.kind, DeviceKind::Model { .. })) {
        return Err(Error::Setup("a model keeps nothing between runs; serve it, with an `admin_socket`".into()));
    }
    let pool = Arc::new(Pool::open(config).map_err(|error| match config.admin_socket {
        None => Error::Setup(format!("{error} (a running server can be asked only if it has an `admin_socket`)")),
        Some(_) => error,
    })?);
    let answer = Objects::load(pool.clone(), config)?.answer(request)?;
    Arc::into_inner(pool).expect("the objects have been dropped").close().map(|()| answer)
}

fn text(answer: &Value) -> String {
    if let Ok(listed) = serde_json::from_value::<Listed>(answer.clone()) {
        return listed.to_string();
    }
    let line = |(key, value): (&String, &Value)| match value.as_array() {
        Some(list) if list.is_empty() => format!("no {key}"),
        Some(list) => list.iter().map(text).collect::<Vec<_>>().join("\n"),
        None => format!("{key} {value}"),
    };
    answer.as_object().into_iter().flatten().map(line).collect::<Vec<_>>().join("\n")
}
