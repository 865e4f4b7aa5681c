//! Reads all that a pool holds, and names what is damaged in its users' terms.
//!
//! [`Lost`] may gain variants, but its variants' fields were released as exhaustive, so they cannot grow. A new detail
//! goes beside them, as a field of [`Damage`].

use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use futures_lite::future::block_on;
use serde::{Deserialize, Serialize};

use super::catalog::Kind;
use super::{Needs, Pool, Runtime, options_of};
use crate::base::error::{Error, Result};
use crate::base::options::Engine;
use crate::btree::KeyRange;
use crate::config::Config;
use crate::format::{CatalogEntry, ObjectId, PageId, PageKind, SLOT_BYTES, Shape};
use crate::shard::{Findings, Options, Shard};
use crate::volume::Stripes;

/// Options for [`Pool::check`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CheckOptions {
    /// First open the pool for writing, giving up whatever follows damage in a log. Those commits are then lost.
    pub cut_log: bool,
}

impl CheckOptions {
    /// Sets [`CheckOptions::cut_log`].
    pub fn cut_log(self, cut_log: bool) -> Self {
        Self { cut_log }
    }
}

/// What a check or a scrub found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// The pages that were read.
    pub pages: u64,
    /// The keys in all tables. A scrub does not count them.
    pub keys: Option<u64>,
    /// Pages that have no intact copy.
    pub damaged_pages: u64,
    /// Pages that are damaged in one place and whole in another. A scrub writes them anew.
    pub degraded_pages: u64,
    /// The data that cannot be read, for the first 4,096 damaged pages of each shard.
    pub damage: Vec<Damage>,
    /// Where the pool's accounts of its space are wrong.
    pub miscounts: Vec<String>,
}

/// Data of one table or volume that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Damage {
    /// `table`, `volume` or `snapshot`. Earlier snapshots may have lost the same data as a volume or snapshot.
    pub kind: String,
    /// The object's name. A snapshot's name is `volume@name`.
    pub name: String,
    /// The shard that stores the damaged part of the object.
    pub shard: u16,
    /// The bytes or keys that cannot be read.
    pub lost: Lost,
    /// A description of the damage.
    pub cause: String,
}

/// Which data of a table or volume cannot be read. Within these bounds, only the data in [`Damage::shard`] is lost.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Lost {
    /// Bytes of a volume. Overwriting them heals the volume, unless both copies of a page of the map are the cause.
    Bytes {
        /// The offset of the first lost byte.
        start: u64,
        /// The offset just after the last lost byte.
        end: u64,
    },
    /// Keys of a table. A scrub gives no bounds.
    Keys {
        /// The lowest key that may be affected.
        start: Vec<u8>,
        /// The lowest key above the affected range, if the range has an end.
        end: Option<Vec<u8>>,
    },
}

impl CheckReport {
    /// Whether everything can be read and is counted right.
    pub fn is_sound(&self) -> bool {
        self.damaged_pages == 0 && self.damage.is_empty() && self.miscounts.is_empty()
    }

    fn add(&mut self, (name, entry): &(String, CatalogEntry), shard: usize, lost: Lost, cause: &Error) {
        let (kind, name, shard) = (Kind::of(entry.shape).name().to_owned(), name.clone(), shard as u16);
        if let (Some(last), Lost::Bytes { start, end }) = (self.damage.last_mut(), &lost)
            && (&last.kind, &last.name, last.shard) == (&kind, &name, shard)
            && let Lost::Bytes { end: last_end, .. } = &mut last.lost
            && last_end == start
        {
            *last_end = *end;
            return;
        }
        self.damage.push(Damage { kind, name, shard, lost, cause: cause.to_string() });
    }
}

impl Pool {
    /// Verifies a pool that is not open: every checksum, every tree, the map and the accounts of space. A pool that
    /// was not closed is checked as recovery would leave it. Unless told to cut the log, it writes nothing.
    pub fn check(config: &Config, options: CheckOptions) -> Result<CheckReport> {
        let runtime = Runtime::start(config, Needs::default())?;
        let (cores, opening) = (runtime.cores(), options_of(config));
        block_on(async {
            if options.cut_log {
                Self::start(cores, runtime.survey()?, Options { cut_damaged_log: true, ..opening.clone() })
                    .await?
                    .shut_down()
                    .await?;
            }
            Self::start(cores, runtime.survey()?, Options { read_only: true, ..opening }).await?.verify().await
        })
    }

    /// Checks a pool that was opened read-only, and stops it.
    pub(crate) async fn verify(self) -> Result<CheckReport> {
        let report = self.verify_shards().await;
        self.shards.stop().await;
        report
    }

    async fn verify_shards(&self) -> Result<CheckReport> {
        let mut findings =
            self.shards.call_all(async |shard: Rc<Shard>| shard.scrub(PageId::MAP_ROOT, u64::MAX, None).await).await?;
        let objects = self.objects().await?;
        self.trace_damage(&mut findings).await?;
        let mut report = CheckReport::default();
        self.name_damage(&mut report, &findings, &objects, |kind| kind != Kind::Table);
        report.miscounts.extend(self.miscounted_links().await?);
        for orphan in self.catalog().await?.orphans {
            findings.iter_mut().for_each(|found| found.wanted.retain(|space, _| !space.is_of(orphan.id)));
        }

        let catalog = (
            String::new(),
            CatalogEntry {
                id: ObjectId::CATALOG,
                born: 0,
                uuid: [0; 16],
                shape: Shape::Tree { shard_prefix: 0, engine: Engine::BTree },
            },
        );
        let decided = self.shards.call_all(async |shard: Rc<Shard>| Ok(shard.decided())).await?;
        let (decided, mut keys) = (Arc::new(decided.into_iter().flatten().collect::<BTreeSet<_>>()), 0);
        for object @ (name, entry) in objects.iter().chain([&catalog]) {
            let id = entry.id;
            let mut take = |shard: usize, kind| findings[shard].wanted.remove(&PageId::new(kind, id, 0)).unwrap_or(0);
            if Kind::of(entry.shape) != Kind::Table {
                (0..self.shards.len()).for_each(|shard| _ = take(shard, PageKind::Block));
                continue;
            }
            let decided = decided.clone();
            let verify =
                async move |shard: Rc<Shard>| Ok((shard.verify(id).await?, shard.keys_in_doubt(id, &decided).await));
            for (shard, (tree, gain)) in self.shards.call_all(verify).await?.into_iter().enumerate() {
                keys += if id == ObjectId::CATALOG { 0 } else { tree.keys.saturating_add_signed(gain) };
                let mapped: u64 = PageKind::OF_TABLES.into_iter().map(|kind| take(shard, kind)).sum();
                if tree.damage.is_empty() && mapped != tree.pages {
                    report
                        .miscounts
                        .push(format!("shard {shard}: table {name:?} has {mapped} pages, and uses {}", tree.pages));
                }
                for (KeyRange { start, end }, cause) in tree.damage {
                    report.add(object, shard, Lost::Keys { start, end }, &cause);
                }
            }
        }
        report.keys = Some(keys);
        for (shard, findings) in findings.iter().enumerate() {
            let strays = findings.wanted.iter().filter(|(space, pages)| space.kind().is_of_objects() && **pages > 0);
            report.miscounts.extend(
                strays.map(|(space, pages)| format!("shard {shard}: {pages} pages from {space} on belong to nothing")),
            );
        }
        Ok(report)
    }

    /// Adds the findings to a report, and names the damage to objects of the `wanted` kinds.
    pub(super) fn name_damage(
        &self,
        report: &mut CheckReport,
        findings: &[Findings],
        objects: &[(String, CatalogEntry)],
        wanted: impl Fn(Kind) -> bool,
    ) {
        for (shard, found) in findings.iter().enumerate() {
            report.pages += found.pages;
            report.damaged_pages += found.damaged_pages;
            report.degraded_pages += found.degraded_pages;
            report.miscounts.extend(found.miscounts.iter().map(|miscount| format!("shard {shard}: {miscount}")));
            for (id, cause) in &found.damaged {
                let (first, last) = id.span();
                for object @ (_, entry) in objects.iter().filter(|(_, entry)| wanted(Kind::of(entry.shape))) {
                    // The indexes of one kind of the object's pages that lie beneath the damage.
                    let beneath = |kind| {
                        let zero = PageId::new(kind, entry.id, 0).0;
                        let (from, to) = (first.0.max(zero), last.0.min(zero + PageId::INDEXES - 1));
                        (from <= to).then(|| (from - zero, to - zero))
                    };
                    let volume = objects.iter().find(|(_, volume)| Kind::of(entry.shape) == Kind::Snapshot(volume.id));
                    let lost = match volume.map_or(entry.shape, |(_, volume)| volume.shape) {
                        Shape::Snapshot { .. } => None,
                        Shape::Volume { blocks, stripe_blocks, .. } => beneath(PageKind::Block).map(|(from, to)| {
                            let (stripes, block) = (Stripes::new(stripe_blocks, self.shards.len()), SLOT_BYTES as u64);
                            let place = |index: u64| stripes.place(shard, index.min(blocks) * block);
                            Lost::Bytes { start: place(from), end: (place(to) + block).min(blocks * block) }
                        }),
                        Shape::Tree { .. } => PageKind::OF_TABLES
                            .into_iter()
                            .find_map(beneath)
                            .map(|_| Lost::Keys { start: Vec::new(), end: None }),
                    };
                    lost.into_iter().for_each(|lost| report.add(object, shard, lost, cause));
                }
            }
        }
    }
}

impl fmt::Display for CheckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Damage { kind, name, shard, lost, cause } in &self.damage {
            write!(f, "{kind} {name:?}, shard {shard}, ")?;
            match lost {
                Lost::Bytes { start, end } => write!(f, "bytes {start} to {end}")?,
                Lost::Keys { start, end: None } if start.is_empty() => write!(f, "some keys")?,
                Lost::Keys { start, end: None } => write!(f, "keys from \"{}\" on", start.escape_ascii())?,
                Lost::Keys { start, end: Some(end) } => {
                    write!(f, "keys from \"{}\" below \"{}\"", start.escape_ascii(), end.escape_ascii())?
                }
            }
            writeln!(f, ": {cause}")?;
        }
        self.miscounts.iter().try_for_each(|miscount| writeln!(f, "{miscount}"))?;
        write!(f, "{} pages read: {} damaged, {} degraded", self.pages, self.damaged_pages, self.degraded_pages)?;
        self.keys.map_or(Ok(()), |keys| write!(f, "; {keys} keys"))
    }
}
