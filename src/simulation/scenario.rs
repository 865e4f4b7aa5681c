//! The shape of a simulated pool. Pools are small, so that they are cleaned, fill up and outgrow their caches soon.

use fastrand::Rng;

use crate::base::options::{Cleaning, Compression, Engine, Nowa, Placement, Remap};
use crate::device::Kind;
use crate::device::model::FlashOptions;
use crate::lsm::Tuning;
use crate::shard::Checkpointing;
use crate::store::MapTuning;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub data: Vec<FlashOptions>,
    pub log: Option<FlashOptions>,
    pub max_write: u32,
    pub shards: u16,
    pub cores: usize,
    pub memory: u64,
    pub log_size: Option<u64>,
    pub compression: Compression,
    pub nowa: Nowa,
    pub checkpointing: Checkpointing,
    pub buffers_puts: bool,
    pub placement: Placement,
    pub cleaning: Cleaning,
    pub lsm: Tuning,
    pub map: MapTuning,
    /// Whether batches start beside each other however small they are, and most writes to the volume are durable.
    pub is_eager: bool,
    /// The engines of the clients' tables.
    pub engines: [Engine; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DriveKind {
    Conventional,
    Zns,
    Fdp,
}

impl DriveKind {
    pub const ALL: [Self; 3] = [Self::Conventional, Self::Zns, Self::Fdp];

    /// About the smallest such drive that holds this many shards, each with `streams` if the drive limits them.
    pub fn sized_for(self, shards: u64, streams: u32) -> FlashOptions {
        let (slots, unit) = (2048 + 1536 * shards, 256 * shards.next_power_of_two());
        let (kind, slots) = match self {
            Self::Conventional => (Kind::Conventional, 18 * unit),
            Self::Fdp => (Kind::Fdp { unit, handles: 3 }, 25 * unit),
            Self::Zns => {
                let max_active = Some(2 + shards as u32 * streams);
                (Kind::Zns { zone_stride: 64, zone_capacity: 45, max_active }, (slots * 64 / 45).next_multiple_of(64))
            }
        };
        FlashOptions { slots, kind, unit, spare: 0.3, out_of_step: 0 }
    }
}

pub fn any_engine(rng: &mut Rng) -> Engine {
    if rng.bool() { Engine::Lsm } else { Engine::BTree }
}

impl Scenario {
    /// One drive, with the log on it, and caches of a mebibyte.
    pub fn plain(drive: DriveKind, shards: u16) -> Self {
        Self {
            data: vec![drive.sized_for(shards.into(), 4)],
            log: None,
            max_write: 32,
            shards,
            cores: 2,
            memory: u64::from(shards) << 20,
            log_size: None,
            compression: Compression::Lz4,
            checkpointing: Checkpointing::default(),
            buffers_puts: true,
            nowa: Nowa::Auto,
            placement: Placement::Auto,
            cleaning: Cleaning::Auto,
            lsm: Tuning::default(),
            map: MapTuning::default(),
            is_eager: false,
            engines: [Engine::BTree; 2],
        }
    }

    pub fn random(rng: &mut Rng) -> Self {
        let (devices, each) =
            *rng.choice(&[(1, 1), (1, 2), (1, 2), (1, 2), (1, 3), (2, 1), (2, 2)]).expect("it is not empty");
        let drive = |rng: &mut Rng| {
            let mut flash = DriveKind::ALL[rng.usize(..3)].sized_for(each, rng.u32(2..=4));
            // Zones with no gap between them tempt reads to cross their edges.
            if let Kind::Zns { zone_stride, zone_capacity, .. } = &mut flash.kind
                && rng.bool()
            {
                flash.slots = flash.slots / *zone_stride * *zone_capacity;
                *zone_stride = *zone_capacity;
            }
            FlashOptions { out_of_step: if rng.bool() { rng.u64(..flash.unit) } else { 0 }, ..flash }
        };
        let shards = (devices * each) as u16;
        Self {
            data: (0..devices).map(|_| drive(rng)).collect(),
            log: (rng.u8(..4) == 0).then(|| DriveKind::ALL[rng.usize(..3)].sized_for(shards.into(), 1)),
            max_write: [2, 9, 32, 32][rng.usize(..4)],
            shards,
            cores: rng.usize(1..=3),
            memory: u64::from(shards) << rng.u32(18..=21),
            log_size: rng.bool().then_some(1 << 20),
            compression: [Compression::Lz4, Compression::Lz4, Compression::Zstd, Compression::None][rng.usize(..4)],
            checkpointing: Checkpointing {
                max_count: (rng.u8(..4) == 0).then(|| rng.u8(..4)),
                slice_bytes: [64 << 10, 512, 128][rng.usize(..3)],
                ..Checkpointing::default()
            },
            buffers_puts: rng.u8(..4) != 0,
            nowa: [Nowa::Off, Nowa::Auto, Nowa::Groups, Nowa::Bursts][usize::from(rng.u8(..4))],
            placement: rng.choice(Placement::NAMES).filter(|_| rng.u8(..4) > 0).unwrap_or_default().1,
            cleaning: rng.choice(Cleaning::NAMES).filter(|_| rng.u8(..4) > 0).unwrap_or_default().1,
            engines: [(); 2].map(|()| any_engine(rng)),
            // The smaller the memtables, the more levels there are.
            lsm: Tuning {
                remap: [Remap::On, Remap::On, Remap::Base, Remap::Off][rng.usize(..4)],
                memtable_bytes: [None, Some(16 << 10), Some(4 << 10)][rng.usize(..3)],
                merge_after: [4, 4, 2, 12][rng.usize(..4)],
                level_ratio: [10, 10, 2, 4][rng.usize(..4)],
            },
            // A small pool's map outgrows only a few KiB, and its pages are too few and small to need delta pages.
            map: match rng.u8(..4) {
                0 => MapTuning::default(),
                1 => MapTuning { most_bytes: 1 << rng.u32(13..=16), ..MapTuning::default() },
                _ => MapTuning {
                    most_bytes: 1 << rng.u32(13..=15),
                    bytes_per_update: 1 << rng.u32(3..=6),
                    least_saved: 1,
                },
            },
            is_eager: rng.bool(),
        }
    }
}
