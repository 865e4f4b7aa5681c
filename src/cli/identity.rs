//! `wearless new-identity`: lets a copy of a pool be served beside its original.

use futures_lite::future::block_on;
use serde_json::json;
use uuid::Uuid;

use super::output::{Consent, confirm};
use super::session::{Common, open_pool};
use crate::base::error::Result;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    common: Common,
}

pub fn run(Arguments { consent, common }: &Arguments) -> Result<()> {
    let config = common.config.load()?;
    let pool = open_pool(&config, false)?;
    if !consent.yes {
        confirm("hosts will know this pool and its volumes under new names and ids, and its reservations end")?;
    }
    let uuid = Uuid::from_bytes(block_on(pool.renew_identity(Uuid::new_v4()))?);
    pool.close()?;
    if let Some(nqn) = &config.export.nqn {
        tracing::warn!("the config still names the subsystem {nqn:?}; change its `nqn` if another pool has that too");
    }
    let nqn = config.export.nqn.unwrap_or_else(|| crate::wire::nqn_of(uuid));
    common
        .output
        .either(&json!({ "pool": uuid.to_string(), "nqn": nqn }), format!("the pool is now {uuid}, with the NQN {nqn}"))
}
