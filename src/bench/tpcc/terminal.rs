//! A terminal: it draws transactions in the standard mix, and runs each as soon as the last has ended.

use std::sync::Arc;
use std::time::Instant;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::load::FIRST_DATE;
use super::profiles::{Input, KnownBy, Line, Profile, Stop, Who};
use super::random::Random;
use super::schema::{DISTRICTS, Key, Tables};
use crate::base::error::Result;
use crate::pool::{Durability, Pool, Transaction};

/// How many transactions of each kind have ended.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Mix {
    /// New orders, including those that were rolled back.
    pub new_order: u64,
    pub payment: u64,
    pub order_status: u64,
    pub delivery: u64,
    pub stock_level: u64,
    pub rolled_back: u64,
    /// Transactions that used another warehouse. `across_shards` counts those whose other warehouse was in another
    /// shard.
    pub remote: u64,
    pub across_shards: u64,
    /// Tries that met a conflict.
    pub retries: u64,
}

pub struct Tally {
    pub mix: Mix,
    /// The transactions' latencies, in nanoseconds.
    pub latencies: Histogram<u64>,
}

impl Default for Tally {
    fn default() -> Self {
        Self { mix: Mix::default(), latencies: Histogram::new(2).expect("two digits are supported") }
    }
}

impl Tally {
    pub fn add(&mut self, Self { mix: other, latencies }: Self) {
        self.latencies += latencies;
        self.mix.new_order += other.new_order;
        self.mix.payment += other.payment;
        self.mix.order_status += other.order_status;
        self.mix.delivery += other.delivery;
        self.mix.stock_level += other.stock_level;
        self.mix.rolled_back += other.rolled_back;
        self.mix.remote += other.remote;
        self.mix.across_shards += other.across_shards;
        self.mix.retries += other.retries;
    }
}

pub struct Terminal {
    /// The terminal's number, counted from 1.
    pub number: u32,
    pub home: u16,
    /// The district whose stock level the terminal asks for.
    pub district: u8,
    pub warehouses: Arc<[u16]>,
    pub random: Random,
    pub durability: Durability,
    /// How many transactions the terminal has drawn.
    pub drawn: u64,
}

impl Terminal {
    pub async fn run_one(&mut self, pool: &Pool, tables: &Tables, Tally { mix, latencies }: &mut Tally) -> Result<()> {
        let (input, others) = self.draw(mix);
        let shard_of = |warehouse: u16| tables.warehouse.shard_of(&warehouse.to_be_bytes());
        mix.remote += u64::from(others.iter().any(|&other| other != self.home));
        mix.across_shards += u64::from(others.iter().any(|&other| shard_of(other) != shard_of(self.home)));

        let (began, mut tries) = (Instant::now(), 0);
        let body = async |transaction: &mut Transaction| {
            tries += 1;
            transaction.set_durability(self.durability);
            Profile { tables, transaction, home: self.home, date: FIRST_DATE + self.drawn }.run(&input).await
        };
        match pool.transact(body).await {
            Ok(()) => {}
            Err(Stop::RolledBack) => mix.rolled_back += 1,
            Err(Stop::Failed(error)) => return Err(error),
        }
        mix.retries += tries - 1;
        latencies.record(began.elapsed().as_nanos() as u64).expect("the histogram grows as needed");
        Ok(())
    }

    /// Draws and counts the next transaction, and returns it with the warehouses of its stock or its customer.
    fn draw(&mut self, mix: &mut Mix) -> (Input, Vec<u16>) {
        self.drawn += 1;
        let district = self.random.rng.u8(1..=DISTRICTS);
        let (count, input, others) = match self.random.rng.u8(..100) {
            0..45 => {
                let mut lines: Vec<_> = (0..self.random.rng.u8(5..=15)).map(|_| self.line()).collect();
                if self.random.percent(1) {
                    lines.last_mut().expect("an order has five or more lines").item = self.random.counts.items + 1;
                }
                let suppliers = lines.iter().map(|line| line.supplier).collect();
                (&mut mix.new_order, Input::NewOrder { district, customer: self.random.customer(), lines }, suppliers)
            }
            45..88 => {
                let warehouse = self.warehouse(15);
                let theirs = if warehouse == self.home { district } else { self.random.rng.u8(1..=DISTRICTS) };
                let (payer, amount) = (self.who(warehouse, theirs), self.random.rng.i64(100..=500_000));
                let entry = Key::warehouse(self.home).id(self.number).and(self.drawn.to_be_bytes());
                (&mut mix.payment, Input::Payment { district, payer, amount, entry }, vec![warehouse])
            }
            88..92 => (&mut mix.order_status, Input::OrderStatus(self.who(self.home, district)), Vec::new()),
            92..96 => (&mut mix.delivery, Input::Delivery { carrier: self.random.rng.u8(1..=10) }, Vec::new()),
            _ => {
                let threshold = self.random.rng.u16(10..=20);
                (&mut mix.stock_level, Input::StockLevel { district: self.district, threshold }, Vec::new())
            }
        };
        *count += 1;
        (input, others)
    }

    fn line(&mut self) -> Line {
        Line { item: self.random.item(), supplier: self.warehouse(1), quantity: self.random.rng.u8(1..=10) }
    }

    /// The terminal's own warehouse, or in `percent` of cases another.
    fn warehouse(&mut self, percent: u8) -> u16 {
        let (&last, rest) = self.warehouses.split_last().expect("there is at least one warehouse");
        if rest.is_empty() || !self.random.percent(percent) {
            return self.home;
        }
        let other = rest[self.random.rng.usize(..rest.len())];
        if other == self.home { last } else { other }
    }

    fn who(&mut self, warehouse: u16, district: u8) -> Who {
        let random = &mut self.random;
        let known_by = if random.percent(60) {
            KnownBy::LastName(random.last_name(false))
        } else {
            KnownBy::Id(random.customer())
        };
        Who { warehouse, district, known_by }
    }
}
