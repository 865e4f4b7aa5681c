//! Takes over an edited config while serving: its hosts with their secrets, its volumes and its tables.

use futures_lite::future::block_on;

use super::state::State;
use crate::base::error::{Error, Result};
use crate::config::Config;

/// The keys that differ between two configs, of those that only a start reads.
fn fixed_keys_that_differ(old: &Config, new: &Config) -> Vec<&'static str> {
    macro_rules! compare {
        ($($field:ident),*; $($other:ident),*) => {{
            // A new field of the config must be sorted in here.
            let Config { $($field: _,)* $($other: _,)* } = old;
            vec![$((stringify!($field), old.$field != new.$field)),*]
        }};
    }
    let mut keys = compare!(
        cores, shards, memory, admin_socket, compression, polling, log_size, log_budget, checkpoint_interval,
        max_checkpoint_count, hold_updates, remap, memtable_size, merge_after, level_ratio, nowa, placement, cleaning,
        scrub_rate, space_warning, metrics;
        scrub_rate_origin, devices, export, hosts, volumes, tables
    );
    keys.extend([
        ("[[device]]", old.devices != new.devices),
        ("listen", old.export.listeners() != new.export.listeners()),
        ("nqn", old.export.nqn != new.export.nqn),
        ("tls", old.export.tls != new.export.tls),
        ("rdma", old.export.rdma != new.export.rdma),
    ]);
    keys.into_iter().filter(|(_, differs)| *differs).map(|(key, _)| key).collect()
}

impl State {
    /// Warns of each change that is not heeded. A config that is refused changes nothing.
    pub fn reload(&mut self, new: Config) -> Result<()> {
        let unheeded = fixed_keys_that_differ(&self.config, &new);
        let mut config = Config { hosts: new.hosts, volumes: new.volumes, tables: new.tables, ..self.config.clone() };
        config.export.allow_any_host = new.export.allow_any_host;
        config.export.only_listed_hosts = new.export.only_listed_hosts;
        // The hosts must suit the listeners that are running, whatever the file now says of those.
        config.validate()?;
        let admission = self.admission(&config)?;
        if admission.any_host && !self.config.admits_any_host() {
            if !config.export.allow_any_host {
                return Err(Error::Config(
                    "without a [[host]] every host could connect; set only_listed_hosts = true or \
                     allow_any_host = true under [export]"
                        .into(),
                ));
            }
            tracing::warn!("every host that can reach the server may now connect");
        }
        unheeded.iter().for_each(|key| tracing::warn!("the change to `{key}` is not heeded while the server runs"));
        block_on(self.pool.apply_config(&config))?.iter().for_each(|conflict| tracing::warn!("{conflict}"));
        let caches = |state: &Self| state.namespaces().iter().filter(|served| served.terms().write_cache).count();
        let cached_before = caches(self);
        self.config = config;
        self.forget_configured_hosts()?;
        self.catch_up()?;
        self.show()?;
        if caches(self) > cached_before {
            tracing::warn!("a volume has gained a write cache; its hosts must connect anew, with --ctrl-loss-tmo=0");
        }
        self.export.as_mut().map_or(Ok(()), |export| export.admit(admission))
    }
}
