//! Brings an open pool into line with its config as far as that can be done, and says where it cannot.

use rustc_hash::FxHashSet;

use super::Pool;
use super::catalog::Kind;
use crate::base::error::{Error, Result};
use crate::base::size::{show_apart, show_size};
use crate::config::{Config, DeviceKind, Role, TableConfig, VolumeConfig};
use crate::format::{SLOT_BYTES, Shape};

const SLOT: u64 = SLOT_BYTES as u64;

fn differs(kind: Kind, name: &str, key: &str, value: impl std::fmt::Display) -> Error {
    let kind = kind.name();
    Error::Setup(format!("{kind} {name:?} was created with `{key}` {value}, which cannot change; correct the config"))
}

impl Pool {
    /// Creates what the config names and the pool lacks, and grows volumes to their configured size. Returns an error
    /// for each object that exists in another shape than the config gives it.
    pub(crate) async fn apply_config(&self, config: &Config) -> Result<Vec<Error>> {
        self.create_configured(config).await?;
        let mut conflicts = Vec::new();
        for VolumeConfig { name, size, block_size, .. } in &config.volumes {
            let Some(Shape::Volume { blocks, sector_bytes, .. }) = self.shape(Kind::Volume, name).await? else {
                continue;
            };
            if sector_bytes != *block_size {
                conflicts.push(differs(Kind::Volume, name, "block_size", sector_bytes));
            } else if *size < blocks * SLOT {
                let [has, _] = show_apart(blocks * SLOT, *size);
                tracing::warn!("volume {name:?} keeps its {has}: the config asks for less, and volumes never shrink");
            } else if *size > blocks * SLOT {
                self.grow_volume(name, *size).await?;
            }
        }
        for table @ TableConfig { name, .. } in &config.tables {
            let Some(Shape::Tree { shard_prefix, engine }) = self.shape(Kind::Table, name).await? else { continue };
            if shard_prefix != table.shard_prefix.unwrap_or(0) {
                conflicts.push(differs(Kind::Table, name, "shard_prefix", shard_prefix));
            } else if engine != table.engine {
                conflicts.push(differs(Kind::Table, name, "engine", engine.name()));
            }
        }
        Ok(conflicts)
    }

    /// Creates what the config names and the pool lacks. A pool without room for that must still open, to be emptied.
    pub(crate) async fn create_configured(&self, config: &Config) -> Result<()> {
        let volumes = config.volumes.iter().map(|volume| (Kind::Volume, &volume.name, Ok(volume)));
        let tables = config.tables.iter().map(|table| (Kind::Table, &table.name, Err(table)));
        let mut created = Vec::new();
        for (kind, name, wanted) in volumes.chain(tables) {
            if self.shape(kind, name).await?.is_some() {
                continue;
            }
            let result = match wanted {
                Ok(volume) => self.create_volume(volume).await.map(drop),
                Err(table) => self.create_table(table).await.map(drop),
            };
            match result {
                Ok(()) => created.push((kind, name)),
                Err(error @ (Error::Full | Error::Limit { .. })) => {
                    tracing::warn!("{} {name:?} of the config is not created, nor any after it: {error}", kind.name());
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        let volumes = (Kind::Volume, config.volumes.iter().map(|it| &it.name).collect::<FxHashSet<_>>());
        for (kind, configured) in [volumes, (Kind::Table, config.tables.iter().map(|it| &it.name).collect())] {
            let Some((_, new)) = created.iter().find(|(of, _)| *of == kind) else { continue };
            if let Some((old, _)) = self.catalog().await?.of_kind(kind).find(|(name, _)| !configured.contains(name)) {
                let kind = kind.name();
                tracing::warn!(
                    "{kind} {new:?} of the config is new and empty, and the pool also has {old:?}, which the config \
                     does not name. A changed `name` renames nothing. If that was meant: take {new:?} out of the \
                     config, delete it, run `wearless {kind} rename`, and put it back"
                );
            }
        }
        Ok(())
    }

    async fn shape(&self, kind: Kind, name: &str) -> Result<Option<Shape>> {
        match self.look_up(kind, name).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => found.map(|entry| Some(entry.shape)),
        }
    }

    /// A warning for each key that only `format` reads, and that the pool does not agree with.
    pub(super) fn unheeded_keys(&self, config: &Config) -> Vec<String> {
        let (superblock, mut warnings) = (&self.shards.superblock, Vec::new());
        let mut warn = |key: String, has: String| {
            warnings.push(format!("{key} is not heeded: only `format` reads it, and the pool has {has}"));
        };
        if config.shards.is_some_and(|shards| shards != superblock.shards) {
            warn("`shards`".into(), superblock.shards.to_string());
        }
        let log_size = u64::from(superblock.log_slots) * SLOT;
        if config.log_size.is_some_and(|bytes| bytes != log_size) {
            warn("`log_size`".into(), show_size(log_size));
        }
        let with_role = |role| config.devices.iter().filter(move |device| device.role == role);
        for (wanted, device) in with_role(Role::Data).chain(with_role(Role::Log)).zip(self.runtime().devices()) {
            let Some(open) = self.devices.iter().find(|open| open.member.device.name() == device.name()) else {
                continue;
            };
            let (layout, key) = (open.space.layout, |key| format!("`{key}` of {}", device.name()));
            if wanted.zone_size.is_some_and(|bytes| bytes != layout.zone_bytes()) {
                warn(key("zone_size"), format!("zones of {}", show_size(layout.zone_bytes())));
            }
            let group = layout.unit_slots * SLOT;
            let is_other = |unit: u64| group == 0 || !group.is_multiple_of(unit);
            if wanted.role == Role::Data && wanted.cleaning_unit.is_some_and(is_other) {
                let has = if group == 0 { "no groups".into() } else { format!("groups of {}", show_size(group)) };
                warn(key("cleaning_unit"), has);
            }
            let slots = device.geometry().slots;
            if matches!(wanted.kind, DeviceKind::File { size: Some(size), .. } if size / SLOT != slots) {
                warn(key("size"), show_size(slots * SLOT));
            }
        }
        warnings
    }
}
