//! All that a pool shows its users, as plain data, and steps of work that change a pool and that data alike.
//!
//! The simulation and the writers of images compile this file too, so it uses only the public API.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use super::{Durability, Engine, Pool, Result, TableConfig, Volume, VolumeConfig};

pub const BLOCK: usize = 4096;

/// A key with its new value, or with none if the key is deleted.
pub type Update = (Vec<u8>, Option<Vec<u8>>);
/// A line of text for each object, by its kind and name.
pub type Listing = BTreeMap<String, String>;

#[derive(Clone, Default)]
pub struct Contents {
    pub tables: BTreeMap<String, BTreeMap<Vec<u8>, Vec<u8>>>,
    /// Every byte of each volume, and of each snapshot under the name `volume@snapshot`.
    pub volumes: BTreeMap<String, Vec<u8>>,
}

#[derive(Clone)]
pub enum Step {
    CreateTable(TableConfig),
    CreateVolume(VolumeConfig),
    DeleteTable(String),
    DeleteVolume(String),
    /// Relaxed puts and deletes in one table.
    Update(String, Vec<Update>),
    /// One transaction, with the table of each update.
    Commit(Vec<(String, Update)>),
    Compact(String),
    /// Offsets in one volume, with the bytes for each.
    Write(String, Vec<(usize, Vec<u8>)>),
    Trim {
        volume: String,
        offset: usize,
        len: usize,
    },
    Copy {
        source: String,
        from: usize,
        target: String,
        to: usize,
        len: usize,
    },
    Snapshot {
        volume: String,
        snapshot: String,
    },
    Clone {
        volume: String,
        snapshot: String,
        name: String,
    },
    RollBack {
        volume: String,
        snapshot: String,
    },
    DeleteSnapshot {
        volume: String,
        snapshot: String,
    },
    Checkpoint,
    Sync,
}

impl Step {
    pub async fn run(self, pool: &Pool) -> Result<()> {
        match self {
            Self::CreateTable(config) => drop(pool.create_table(&config).await?),
            Self::CreateVolume(config) => drop(pool.create_volume(&config).await?),
            Self::DeleteTable(table) => pool.delete_table(&table).await?,
            Self::DeleteVolume(volume) => pool.delete_volume(&volume).await?,
            Self::Update(table, updates) => {
                let table = pool.table(&table).await?.with_durability(Durability::Relaxed);
                for update in updates {
                    match update {
                        (key, Some(value)) => table.put(key, value).await?,
                        (key, None) => table.delete(key).await?,
                    }
                }
            }
            Self::Commit(updates) => {
                let mut transaction = pool.begin();
                for (table, update) in updates {
                    match update {
                        (key, Some(value)) => transaction.put(&pool.table(&table).await?, key, value)?,
                        (key, None) => transaction.delete(&pool.table(&table).await?, key)?,
                    }
                }
                transaction.commit().await?;
            }
            Self::Compact(table) => pool.table(&table).await?.compact().await?,
            Self::Write(volume, writes) => {
                let volume = pool.volume(&volume).await?;
                for (offset, bytes) in writes {
                    volume.write(offset as u64, bytes).await?;
                }
            }
            Self::Trim { volume, offset, len } => pool.volume(&volume).await?.trim(offset as u64, len as u64).await?,
            Self::Copy { source, from, target, to, len } => {
                let (source, target) = (pool.volume(&source).await?, pool.volume(&target).await?);
                target.copy_from(&source, from as u64, to as u64, len as u64).await?;
            }
            Self::Snapshot { volume, snapshot } => pool.snapshot(&volume, &snapshot).await?,
            Self::Clone { volume, snapshot, name } => drop(pool.clone_snapshot(&volume, &snapshot, &name).await?),
            Self::RollBack { volume, snapshot } => pool.roll_back(&volume, &snapshot).await?,
            Self::DeleteSnapshot { volume, snapshot } => pool.delete_snapshot(&volume, &snapshot).await?,
            Self::Checkpoint => pool.checkpoint().await?,
            Self::Sync => pool.sync().await?,
        }
        Ok(())
    }
}

impl Contents {
    /// Reads every key by a scan and by a get, and every byte of every volume. A snapshot is read through a clone,
    /// which is deleted afterwards.
    pub async fn read(pool: &Pool) -> Result<Self> {
        let whole = async |volume: &Volume| {
            let mut bytes = Vec::new();
            while let left @ 1.. = volume.size() as usize - bytes.len() {
                bytes.extend(volume.read(bytes.len() as u64, left.min(1 << 20)).await?);
            }
            Result::<_>::Ok(bytes)
        };
        let mut contents = Self::default();
        for table in pool.tables().await? {
            let rows = table.scan_prefix([]).collect().await?;
            assert!(rows.is_sorted_by(|a, b| a.0 < b.0), "a scan of {:?} is out of order", table.name());
            for (key, value) in &rows {
                let found = table.get(key.clone()).await?;
                assert!(found.as_ref() == Some(value), "a get and a scan of {:?} disagree on {key:?}", table.name());
            }
            contents.tables.insert(table.name().into(), rows.into_iter().collect());
        }
        for volume in pool.volumes().await? {
            contents.volumes.insert(volume.name().into(), whole(&volume).await?);
            for snapshot in pool.volume_space(volume.name()).await?.snapshots {
                let clone = pool.clone_snapshot(volume.name(), &snapshot.name, "being read").await?;
                contents.volumes.insert(format!("{}@{}", volume.name(), snapshot.name), whole(&clone).await?);
                pool.delete_volume(clone.name()).await?;
            }
        }
        Ok(contents)
    }

    /// The size and SHA-256 of each object. A table's is taken over its keys and values in order, each after its length
    /// as a little-endian `u32`.
    pub fn digests(&self) -> Listing {
        let tables = self.tables.iter().map(|(name, rows)| {
            let mut hash = Sha256::new();
            for bytes in rows.iter().flat_map(|(key, value)| [key, value]) {
                hash.update((bytes.len() as u32).to_le_bytes());
                hash.update(bytes);
            }
            (format!("table {name}"), format!("{} keys, {}", rows.len(), hex(&hash.finalize())))
        });
        let volumes = self.volumes.iter().map(|(name, bytes)| {
            (format!("volume {name}"), format!("{} bytes, {}", bytes.len(), hex(&Sha256::digest(bytes))))
        });
        tables.chain(volumes).collect()
    }

    /// Makes the change that `step` makes in a pool.
    pub fn apply(&mut self, step: &Step) {
        match step.clone() {
            Step::CreateTable(config) => _ = self.tables.insert(config.name, BTreeMap::new()),
            Step::CreateVolume(config) => _ = self.volumes.insert(config.name, vec![0; config.size as usize]),
            Step::DeleteTable(table) => _ = self.tables.remove(&table),
            Step::DeleteVolume(volume) => _ = self.volumes.remove(&volume),
            Step::Update(table, updates) => updates.into_iter().for_each(|update| self.update(&table, update)),
            Step::Commit(updates) => updates.into_iter().for_each(|(table, update)| self.update(&table, update)),
            Step::Write(volume, writes) => {
                writes.iter().for_each(|(offset, bytes)| self.write(&volume, *offset, bytes))
            }
            Step::Trim { volume, offset, len } => self.write(&volume, offset, &vec![0; len]),
            Step::Copy { source, from, target, to, len } => {
                let bytes = self.volumes[&source][from..][..len].to_vec();
                self.write(&target, to, &bytes);
            }
            Step::Snapshot { volume, snapshot } => self.duplicate(&volume, format!("{volume}@{snapshot}")),
            Step::Clone { volume, snapshot, name } => self.duplicate(&format!("{volume}@{snapshot}"), name),
            Step::RollBack { volume, snapshot } => self.duplicate(&format!("{volume}@{snapshot}"), volume),
            Step::DeleteSnapshot { volume, snapshot } => _ = self.volumes.remove(&format!("{volume}@{snapshot}")),
            Step::Compact(_) | Step::Checkpoint | Step::Sync => {}
        }
    }

    fn update(&mut self, table: &str, (key, value): Update) {
        let rows = self.tables.get_mut(table).expect("the step names a table");
        match value {
            Some(value) => rows.insert(key, value),
            None => rows.remove(&key),
        };
    }

    fn write(&mut self, volume: &str, offset: usize, bytes: &[u8]) {
        self.volumes.get_mut(volume).expect("the step names a volume")[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn duplicate(&mut self, source: &str, target: String) {
        self.volumes.insert(target, self.volumes[source].clone());
    }
}

/// What was fixed when the pool and each of its tables and volumes were made.
pub async fn identities(pool: &Pool) -> Result<Listing> {
    let mut listing = Listing::from([("pool".into(), hex(&pool.uuid()))]);
    for table in pool.tables().await? {
        let engine = if table.engine() == Engine::Lsm { "LSM" } else { "B-tree" };
        listing.insert(format!("table {}", table.name()), format!("{engine}, {}", hex(&table.uuid())));
    }
    for volume in pool.volumes().await? {
        let identity = format!("blocks of {}, {}", volume.block_size(), hex(&volume.uuid()));
        listing.insert(format!("volume {}", volume.name()), identity);
    }
    Ok(listing)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
