//! Where a verb's requests go: to the pool's server if one runs, and otherwise to the pool itself.

use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::ConfigFile;
use super::output::Output;
use crate::admin::{self, Objects, Request};
use crate::base::error::{Error, Result};
use crate::config::{Config, DeviceKind};
use crate::export::CommandSet;
use crate::pool::{Needs, Pool, Runtime, options_of};
use crate::shard::Options;

/// The flags of every verb that makes requests.
#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    pub config: ConfigFile,
    #[command(flatten)]
    pub output: Output,
}

/// What a verb does to a pool that is not served. None applies the config as a start does.
#[derive(Clone, Copy)]
pub enum Intent<'a> {
    /// Nothing is written.
    Look,
    Change,
    /// The verb works on this object, so the config's objects are created if it is among those that are missing.
    Use(CommandSet, &'a str),
}

pub enum Session {
    Server(PathBuf),
    Pool(Box<Objects>, Arc<Pool>),
}

/// Opens a pool that is not served, and leaves the config's volumes and tables aside.
pub fn open_pool(config: &Config, read_only: bool) -> Result<Pool> {
    if config.devices.iter().any(|device| matches!(device.kind, DeviceKind::Model { .. })) {
        return Err(Error::Setup("a model keeps nothing between runs; serve it, with an `admin_socket`".into()));
    }
    Pool::open_as_stored(Runtime::start(config, Needs::default())?, config, Options { read_only, ..options_of(config) })
}

impl Session {
    fn open(config: &Config, intent: Intent) -> Result<Self> {
        if let Some(socket) = config.admin_socket.clone().filter(|socket| admin::may_be_served(socket)) {
            return admin::check_server(&socket, config).map(|()| Self::Server(socket));
        }
        let pool = open_pool(config, matches!(intent, Intent::Look)).map_err(|error| match config.admin_socket {
            None => Error::Setup(format!("{error} (a running server can be asked only if it has an `admin_socket`)")),
            Some(_) => error,
        });
        let pool = Arc::new(pool?);
        let objects = Objects::load(pool.clone(), config, false)?;
        objects.create_configured(|set, name| match intent {
            Intent::Look => {
                let kind = if set == CommandSet::Block { "volume" } else { "table" };
                tracing::info!("{kind} {name:?} of the config does not exist yet; the next start creates it");
                false
            }
            Intent::Change => false,
            Intent::Use(wanted, wanted_name) => (wanted, wanted_name) == (set, name),
        })?;
        Ok(Self::Pool(objects.into(), pool))
    }

    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        match self {
            Self::Server(socket) => admin::ask(socket, &request),
            Self::Pool(objects, _) => {
                Ok(T::deserialize(objects.answer(request)?).expect("a request has one kind of answer"))
            }
        }
    }

    fn close(self) -> Result<()> {
        let Self::Pool(objects, pool) = self else { return Ok(()) };
        drop(objects);
        Arc::into_inner(pool).expect("the objects have been dropped").close()
    }
}

impl Common {
    /// Makes a request, and prints the answer.
    pub fn ask(&self, intent: Intent, request: Request) -> Result<()> {
        self.ask_after(intent, |_| Ok(request))
    }

    /// Makes the request that `prepare` comes to, perhaps after asking the pool or the user.
    pub fn ask_after(&self, intent: Intent, prepare: impl FnOnce(&Session) -> Result<Request>) -> Result<()> {
        let session = Session::open(&self.config.load()?, intent)?;
        let answer: Value = session.ask(prepare(&session)?)?;
        session.close()?;
        self.output.either(&answer, super::answers::text(&answer))
    }
}
