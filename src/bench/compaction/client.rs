//! The benchmark's one client, which knows each key's version, and so checks every byte that it reads.

use fastrand::Rng;

use super::options::{Load, Options};
use crate::base::error::{Error, Result};
use crate::bench::ycsb::mix;
use crate::bench::zipf::Zipf;
use crate::pool::Table;

const KEY_BYTES: usize = 16;

/// The parameters with which RocksDB's `db_bench mixgraph` is commonly run to imitate ZippyDB.
mod mixgraph {
    pub const KEY_BYTES: usize = 48;
    /// The bytes of a key and a value of mean length.
    pub const ROW_BYTES: u64 = 82;
    pub const RANGES: usize = 30;
    /// The shape and scale of generalized Pareto distributions, and the most that is drawn from them.
    pub const VALUE_BYTES: [f64; 3] = [0.2615, 25.45, 1024.0];
    pub const SCAN_ROWS: [f64; 3] = [2.517, 14.236, 100.0];
    /// The share of a range's requests that its hottest keys get is their share of its keys to this power.
    pub const KEY_SKEW: f64 = 0.3467;

    /// The heat of the range that is `rank`th from the hottest, counted from 1.
    pub fn heat(rank: f64) -> f64 {
        14.18 * (-2.917 * rank).exp() + 0.0164 * (-0.08082 * rank).exp()
    }

    pub fn draw([shape, scale, most]: [f64; 3], random: &mut fastrand::Rng) -> usize {
        (scale * ((1.0 - random.f64()).powf(-shape) - 1.0) / shape).ceil().clamp(1.0, most) as usize
    }
}

pub struct Client {
    options: Options,
    table: Table,
    random: Rng,
    zipf: Zipf,
    /// Mixgraph's ranges of keys, each with the sum of the heat up to it.
    ranges: Vec<(u64, f64)>,
    /// How often each key has been put.
    versions: Vec<u32>,
    /// The bytes of the keys and values that have been put.
    pub user_bytes: u64,
    pub verified: u64,
}

impl Client {
    pub fn keys(options: &Options, data: u64) -> u64 {
        data / if options.load == Load::Mixgraph { mixgraph::ROW_BYTES } else { options.item_size.into() }
    }

    pub fn new(options: Options, table: Table, keys: u64) -> Self {
        let mut random = Rng::with_seed(options.seed);
        let mut places: Vec<_> = (0..mixgraph::RANGES as u64).collect();
        random.shuffle(&mut places);
        let sums = (1..).map(|last: u8| (1..=last).map(|rank| mixgraph::heat(rank.into())).sum());
        let ranges = places.into_iter().zip(sums).collect();
        let (zipf, versions) = (Zipf::new(keys, options.zipf), vec![0; keys as usize]);
        Self { options, table, random, zipf, ranges, versions, user_bytes: 0, verified: 0 }
    }

    fn key(&self, number: u64) -> Vec<u8> {
        let mut key = format!("{number:0KEY_BYTES$}").into_bytes();
        key.resize(if self.options.load == Load::Mixgraph { mixgraph::KEY_BYTES } else { KEY_BYTES }, b'0');
        key
    }

    /// A key's current value: noise, repeated to the value's length as `db_bench` does.
    fn value(&self, number: u64) -> Option<Vec<u8>> {
        let version = Some(self.versions[number as usize]).filter(|&version| version > 0)?;
        let mut random = Rng::with_seed(mix(mix(number ^ mix(self.options.seed)) ^ u64::from(version)));
        let len = match self.options.load {
            Load::Mixgraph => mixgraph::draw(mixgraph::VALUE_BYTES, &mut random),
            _ => self.options.item_size as usize - KEY_BYTES,
        };
        let mut noise = vec![0; (len as f64 * self.options.compress_to).ceil() as usize];
        random.fill(&mut noise);
        let mut value = noise.repeat(len.div_ceil(noise.len()));
        value.truncate(len);
        Some(value)
    }

    fn draw(&mut self, load: Load) -> u64 {
        let keys = self.versions.len() as u64;
        match load {
            Load::Random => self.random.u64(..keys),
            Load::Zipfian => mix(self.zipf.draw(&mut self.random)) % keys,
            Load::Mixgraph => {
                let heat = self.random.f64() * self.ranges[mixgraph::RANGES - 1].1;
                let (range, _) = self.ranges[self.ranges.partition_point(|(_, sum)| *sum < heat)];
                let size = keys / mixgraph::RANGES as u64;
                let rank = size as f64 * self.random.f64().powf(1.0 / mixgraph::KEY_SKEW);
                range * size + mix(rank as u64) % size
            }
        }
    }

    /// One operation of a load.
    pub async fn step(&mut self, load: Load) -> Result<()> {
        let number = self.draw(load);
        match if load == Load::Mixgraph { self.random.u8(..100) } else { 0 } {
            0..14 => {
                self.versions[number as usize] += 1;
                let (key, value) =
                    (self.key(number), self.value(number).expect("the key has just been given a version"));
                self.user_bytes += (key.len() + value.len()) as u64;
                self.table.put(key, value).await
            }
            14..17 => {
                let rows = mixgraph::draw(mixgraph::SCAN_ROWS, &mut self.random);
                self.scan(number, rows).await.map(drop)
            }
            _ => self.get(number).await,
        }
    }

    async fn get(&mut self, number: u64) -> Result<()> {
        let found = self.table.get(self.key(number)).await?;
        self.verify(number, found == self.value(number))
    }

    /// Gets a key that is there, each such key as likely as any other.
    pub async fn get_any(&mut self) -> Result<()> {
        loop {
            let number = self.draw(Load::Random);
            if self.versions[number as usize] > 0 {
                return self.get(number).await;
            }
        }
    }

    /// Scans and checks up to `rows` rows, and returns their bytes.
    pub async fn scan(&mut self, from: u64, rows: usize) -> Result<u64> {
        let (mut scan, mut bytes) = (self.table.scan(self.key(from)..).limit(rows), 0);
        let present: Vec<_> =
            (from..self.versions.len() as u64).filter(|&key| self.versions[key as usize] > 0).take(rows).collect();
        for number in present {
            let found = scan.next().await?;
            bytes += found.as_ref().map_or(0, |(key, value)| key.len() + value.len()) as u64;
            self.verify(number, found == self.value(number).map(|value| (self.key(number), value)))?;
        }
        let is_over = scan.next().await?.is_none();
        self.verify(from, is_over).map(|()| bytes)
    }

    fn verify(&mut self, number: u64, is_right: bool) -> Result<()> {
        self.verified += 1;
        if is_right { Ok(()) } else { Err(Error::damaged(format!("row {number}"), "it is not what was last put")) }
    }
}
