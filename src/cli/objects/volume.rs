//! `wearless volume`.

use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand};

use super::{HostChange, Hosts, approve, refuse_configured, require_a_setting, users};
use crate::admin::{self, Change, Request, Users};
use crate::base::error::{Error, Result};
use crate::base::size::parse_size;
use crate::cli::output::Consent;
use crate::cli::session::{Common, Intent, Session};
use crate::config::{check_name, check_volume};
use crate::export::CommandSet::Block;

#[derive(Args)]
pub struct OnSnapshot {
    /// The snapshot as VOLUME@SNAPSHOT, or its volume alone
    volume: String,
    /// The snapshot's name, if it is not joined to the volume's
    snapshot: Option<String>,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Settings {
    /// Whether hosts may only read the volume
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    read_only: Option<bool>,
    /// Whether writes are answered before they are durable. Disconnect the hosts before switching this on
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    write_cache: Option<bool>,
    /// Whether hosts see the snapshot as a read-only namespace
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    exported: Option<bool>,
    /// The most commands a second, of all hosts together, or `off`
    #[arg(long, value_name = "COUNT", value_parser = |text: &str| or_off(text, str::parse))]
    max_iops: Option<u64>,
    /// The most bytes read and written a second, such as 100MiB, or `off`
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| or_off(text.trim_end_matches("/s"), parse_size))]
    max_bandwidth: Option<u64>,
}

#[derive(Subcommand)]
pub enum Verb {
    /// Make a thin volume that reads as zeros
    Create {
        /// The volume's name, of up to 64 bytes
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
    #[command(visible_alias = "ls")]
    List(Common),
    /// Make a volume larger, even while it is mounted
    Grow {
        /// The volume
        name: String,
        /// The new size, such as 16GiB, or what to add, such as +1GiB
        #[arg(long, value_parser = growth)]
        size: (bool, u64),
        #[command(flatten)]
        common: Common,
    },
    /// Change a volume's limits, hosts or mode while it is in use, or export a snapshot
    Set {
        /// The volume, or a snapshot as VOLUME@SNAPSHOT
        name: String,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        hosts: HostChange,
    },
    /// Give a volume another name. Connected hosts go on using it
    #[command(visible_alias = "mv")]
    Rename {
        /// The volume
        name: String,
        /// Its name from now on
        new_name: String,
        #[command(flatten)]
        common: Common,
    },
    /// Destroy a volume and its data
    #[command(visible_alias = "rm")]
    Delete {
        /// The volume, or a snapshot as VOLUME@SNAPSHOT
        name: String,
        #[command(flatten)]
        consent: Consent,
        #[command(flatten)]
        common: Common,
    },
    /// Keep a volume as it is now, even while it is in use
    Snapshot {
        /// The new snapshot as VOLUME@NAME, or its volume alone
        volume: String,
        /// The snapshot's name, if it is not joined to the volume's
        name: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Make a volume that starts as a snapshot, and shares its blocks
    #[command(override_usage = "wearless volume clone [OPTIONS] <VOLUME@SNAPSHOT> <NAME>\n       \
                                wearless volume clone [OPTIONS] <VOLUME> <SNAPSHOT> <NAME>")]
    Clone {
        /// The snapshot as VOLUME@SNAPSHOT, or its volume alone
        volume: String,
        /// The snapshot's name. After VOLUME@SNAPSHOT, NAME stands here
        snapshot: String,
        /// The new volume's name
        name: Option<String>,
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

fn or_off<E: ToString>(text: &str, parse: impl Fn(&str) -> Result<u64, E>) -> Result<u64, String> {
    if ["off", "none"].contains(&text) { Ok(0) } else { parse(text).map_err(|error| error.to_string()) }
}

/// Whether a size is to be added, and the size.
fn growth(text: &str) -> Result<(bool, u64)> {
    let Some(added) = text.strip_prefix('+') else { return Ok((false, parse_size(text)?)) };
    // The advice for a size must not lose its sign, or it would name a whole size.
    let signed = |error: Error| Error::Invalid(format!("{error}, each after the +"));
    Ok((
        true,
        parse_size(added).map_err(|error| if added.to_uppercase().ends_with('B') { signed(error) } else { error })?,
    ))
}

/// A volume and a snapshot, given apart or as `VOLUME@SNAPSHOT`.
fn split(volume: String, snapshot: Option<String>) -> Result<(String, String)> {
    match (snapshot, volume.rsplit_once('@')) {
        (Some(snapshot), _) => Ok((volume, snapshot)),
        (None, Some((volume, snapshot))) => Ok((volume.into(), snapshot.into())),
        (None, None) => Err(Error::Invalid(format!("{volume:?} names no snapshot; write it as VOLUME@SNAPSHOT"))),
    }
}

/// The volume, or the volume and its snapshot, that a name stands for. Either name may itself have an `@`.
fn resolve(session: &Session, name: String) -> Result<(String, Option<String>)> {
    let Some((volume, snapshot)) = name.rsplit_once('@') else { return Ok((name, None)) };
    let as_snapshots = name.match_indices('@').map(|(at, _)| (name[..at].to_owned(), Some(name[at + 1..].to_owned())));
    let mut found = Vec::new();
    for (name, snapshot) in as_snapshots.chain([(name.clone(), None)]).filter(|(name, _)| check_name(name).is_ok()) {
        // A server's errors come as text.
        match admin::if_known(
            session.ask::<Users>(Request::VolumeUsers { name: name.clone(), snapshot: snapshot.clone() }),
        ) {
            Ok(users) if users.is_some() || snapshot.is_none() => found.push((name, snapshot)),
            Err(error) if !error.to_string().starts_with("there is no ") => return Err(error),
            _ => {}
        }
    }
    match &found[..] {
        [] => Ok((volume.into(), Some(snapshot.into()))),
        [only] => Ok(only.clone()),
        [.., (last, _)] => Err(Error::Invalid(format!(
            "{name:?} fits more than one volume or snapshot; rename the volume {last:?} first"
        ))),
    }
}

fn warn_of_cache(name: &str) {
    tracing::warn!(
        "a crash loses the unflushed writes to {name:?}. Hosts must connect anew, with --ctrl-loss-tmo=0, before they \
         use it: one that reconnects by itself would go on over the gap"
    );
}

fn delete_snapshot(session: &Session, volume: String, snapshot: String, consent: Consent) -> Result<Request> {
    let users = users(session, Request::VolumeUsers { name: volume.clone(), snapshot: Some(snapshot.clone()) })?;
    approve(consent, &format!("this destroys the snapshot {snapshot:?} of the volume {volume:?}"), &users)?;
    Ok(Request::DeleteSnapshot { volume, snapshot })
}

fn delete(session: &Session, name: String, consent: Consent) -> Result<Request> {
    let name = match resolve(session, name)? {
        (volume, Some(snapshot)) => return delete_snapshot(session, volume, snapshot, consent),
        (name, None) => name,
    };
    let users = users(session, Request::VolumeUsers { name: name.clone(), snapshot: None })?;
    // The pool refuses a volume that has snapshots, and that needs no question first.
    if let Some(snapshot) = users.snapshots.first() {
        return Err(Error::Invalid(format!("volume {name:?} has snapshots, such as {snapshot:?}; delete them first")));
    }
    approve(consent, &format!("this destroys the volume {name:?} and all that it holds"), &users)?;
    Ok(Request::DeleteVolume { name })
}

fn roll_back(session: &Session, volume: String, snapshot: String, consent: Consent) -> Result<Request> {
    users(session, Request::VolumeUsers { name: volume.clone(), snapshot: Some(snapshot.clone()) })?;
    let what = format!(
        "this destroys what the volume {volume:?} has been given since its newest snapshot, and ruins a file system \
         on it that is mounted"
    );
    approve(consent, &what, &users(session, Request::VolumeUsers { name: volume.clone(), snapshot: None })?)?;
    Ok(Request::Rollback { volume, snapshot })
}

pub fn run(verb: Verb) -> Result<()> {
    match verb {
        Verb::Create { name, size, block_size, write_cache, no_write_cache: _, hosts: Hosts { hosts }, common } => {
            check_name(&name).and(check_volume(size, block_size.unwrap_or(4096)))?;
            if write_cache {
                warn_of_cache(&name);
            }
            let write_cache = Some(write_cache);
            common.ask(Intent::Change, Request::CreateVolume { name, size, block_size, write_cache, hosts })
        }
        Verb::List(common) => common.ask(Intent::Look, Request::ListVolumes),
        Verb::Grow { name, size: (relative, size), common } => {
            if relative && !size.is_multiple_of(4096) {
                let whole = size.div_ceil(4096) * 4;
                return Err(Error::Invalid(format!(
                    "{size} bytes is not a multiple of 4KiB; write +{whole}KiB, for one"
                )));
            }
            common.ask(Intent::Use(Block, &name), Request::GrowVolume { name: name.clone(), size, relative })
        }
        Verb::Set { name, settings, common, hosts } => common.ask_after(Intent::Use(Block, &name), |session| {
            let Settings { read_only, write_cache, exported, max_iops, max_bandwidth } = settings;
            let (name, snapshot) = resolve(session, name.clone())?;
            if write_cache == Some(true) {
                warn_of_cache(&name);
            }
            let change =
                Change { snapshot, exported, read_only, write_cache, max_iops, max_bandwidth, ..hosts.of(name) };
            require_a_setting(change).map(Request::SetVolume)
        }),
        Verb::Rename { name, new_name, common } => {
            refuse_configured(&common, "volume", &name, "give its [[volume]] the new name")?;
            common.ask(Intent::Change, Request::RenameVolume { name, new_name })
        }
        Verb::Delete { name, consent, common } => {
            refuse_configured(&common, "volume", &name, "remove its [[volume]]")?;
            common.ask_after(Intent::Change, |session| delete(session, name, consent))
        }
        Verb::Snapshot { volume, name, common } => {
            let (volume, name) = split(volume, name)?;
            common.ask(Intent::Use(Block, &volume), Request::Snapshot { volume: volume.clone(), name })
        }
        Verb::Clone { volume, snapshot, name, hosts, common } => {
            let ((volume, snapshot), name) = match name {
                Some(name) => ((volume, snapshot), name),
                None => (split(volume, None)?, snapshot),
            };
            common.ask(Intent::Change, Request::Clone { volume, snapshot, name, hosts })
        }
        Verb::Rollback(OnSnapshot { volume, snapshot, consent, common }) => {
            let (volume, snapshot) = split(volume, snapshot)?;
            common.ask_after(Intent::Change, |session| roll_back(session, volume, snapshot, consent))
        }
        Verb::DeleteSnapshot(OnSnapshot { volume, snapshot, consent, common }) => {
            let (volume, snapshot) = split(volume, snapshot)?;
            common.ask_after(Intent::Change, |session| delete_snapshot(session, volume, snapshot, consent))
        }
    }
}
