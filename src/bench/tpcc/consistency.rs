//! The twelve consistency conditions of the specification's clause 3.3.2, checked on a database at rest.
//!
//! The conditions would not notice half of an order with a remote supplier, so the stock is checked against the order
//! lines too, and the indexes against their tables.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::Serialize;
use zerocopy::FromBytes;

use super::random::delivered_at_first;
use super::schema::{
    Customer, DISTRICTS, District, History, Key, Order, OrderLine, Stock, Tables, Warehouse, decode, last_id,
};
use crate::base::error::{Error, Result};
use crate::pool::Table;

#[derive(Debug, Default, Serialize)]
pub struct Verdict {
    pub consistent: bool,
    /// Each condition that fails, with the first place where it does.
    pub violations: BTreeMap<&'static str, String>,
    /// How many orders have been entered since the load.
    pub orders_entered: u64,
}

/// What a stock row counts: quantity, orders and remote orders.
type Sold = [i64; 3];

#[derive(Default)]
struct Audit {
    verdict: Verdict,
    /// What the history says each customer has paid, by warehouse, district and customer.
    paid: FxHashMap<(u16, u8, u32), i64>,
    /// What the history says each district has taken, by warehouse and district.
    taken: FxHashMap<(u16, u8), i64>,
    /// What order lines have had of each item less what its stock says, by warehouse and item.
    sold: FxHashMap<(u16, u32), Sold>,
}

async fn rows<T: FromBytes>(table: &Table, prefix: Key) -> Result<Vec<(Vec<u8>, T)>> {
    table.scan_prefix(prefix).collect().await?.into_iter().map(|(key, value)| Ok((key, decode(Some(value))?))).collect()
}

async fn keys(table: &Table, prefix: Key) -> Result<BTreeSet<Vec<u8>>> {
    Ok(rows::<()>(table, prefix).await?.into_iter().map(|(key, ())| key).collect())
}

pub async fn check(tables: &Tables) -> Result<Verdict> {
    let warehouses = rows::<Warehouse>(&tables.warehouse, Key(Vec::new())).await?;
    let warehouses: Vec<_> =
        warehouses.into_iter().map(|(key, row)| (u16::from_be_bytes([key[0], key[1]]), row)).collect();
    if warehouses.is_empty() {
        return Err(Error::Invalid(
            "the pool has no warehouses, as its load did not end; remove it and run again".into(),
        ));
    }
    let mut audit = Audit::default();
    for &(warehouse, _) in &warehouses {
        for (_, row) in rows::<History>(&tables.history, Key::warehouse(warehouse)).await? {
            *audit.paid.entry((row.customer_warehouse, row.customer_district, row.customer)).or_default() += row.amount;
            *audit.taken.entry((warehouse, row.district)).or_default() += row.amount;
        }
    }
    for (warehouse, row) in warehouses {
        let (mut ytd, mut taken) = (0, 0);
        for district in 1..=DISTRICTS {
            ytd += audit.district(tables, warehouse, district).await?;
            taken += audit.taken.get(&(warehouse, district)).unwrap_or(&0);
        }
        audit.expect("1", row.ytd == ytd, &[warehouse.into()]);
        audit.expect("8", row.ytd == taken, &[warehouse.into()]);
        for (key, stock) in rows::<Stock>(&tables.stock, Key::warehouse(warehouse)).await? {
            audit.sell(
                warehouse,
                last_id(&key),
                [stock.ytd, stock.orders, stock.remote_orders].map(|count| -i64::from(count)),
            );
        }
    }
    for ((warehouse, item), rest) in std::mem::take(&mut audit.sold) {
        audit.expect("stock", rest == [0; 3], &[warehouse.into(), item]);
    }
    Ok(Verdict { consistent: audit.verdict.violations.is_empty(), ..audit.verdict })
}

impl Audit {
    fn expect(&mut self, condition: &'static str, holds: bool, ids: &[u32]) {
        if !holds {
            self.verdict.violations.entry(condition).or_insert_with(|| format!("at {ids:?}"));
        }
    }

    fn sell(&mut self, warehouse: u16, item: u32, sold: Sold) {
        self.sold.entry((warehouse, item)).or_default().iter_mut().zip(sold).for_each(|(sum, more)| *sum += more);
    }

    /// Returns what the district says it has taken this year.
    async fn district(&mut self, tables: &Tables, warehouse: u16, district: u8) -> Result<i64> {
        let (key, here) = (|| Key::district(warehouse, district), [warehouse.into(), district.into()]);
        let row: District = decode(tables.district.get(key()).await?)?;
        let customers = rows::<Customer>(&tables.customer, key()).await?;
        let orders = rows::<Order>(&tables.order, key()).await?;
        let lines = rows::<OrderLine>(&tables.order_line, key()).await?;
        let new: BTreeSet<_> = keys(&tables.new_order, key()).await?.iter().map(|key| last_id(key)).collect();
        let (loaded, last) = (customers.len() as u32, row.next_order - 1);
        self.verdict.orders_entered += u64::from(last.saturating_sub(loaded));

        let ends_there = orders.last().is_some_and(|(key, _)| last_id(key) == last);
        self.expect("2", ends_there && new.last().is_none_or(|&newest| newest == last), &here);
        let span = new.first().zip(new.last()).map_or(0, |(oldest, newest)| newest - oldest + 1);
        self.expect("3", span as usize == new.len(), &here);
        self.expect("4", orders.iter().map(|(_, order)| usize::from(order.lines)).sum::<usize>() == lines.len(), &here);
        self.expect("9", self.taken.get(&(warehouse, district)) == Some(&{ row.ytd }), &here);
        // As the specification has it, condition 11 holds only until the first delivery.
        let deliveries = delivered_at_first(loaded) + customers.iter().map(|(_, row)| row.deliveries).sum::<u32>();
        self.expect("11", orders.len() == new.len() + deliveries as usize, &here);

        let mut delivered = FxHashMap::<u32, i64>::default();
        for (key, order) in &orders {
            let id = last_id(key);
            let (own, here) = (&lines[lines.partition_point(|(line, _)| line < key)..], [here[0], here[1], id]);
            let own = &own[..own.partition_point(|(line, _)| line.starts_with(key))];
            self.expect("5", (order.carrier == 0) == new.contains(&id), &here);
            self.expect("6", usize::from(order.lines) == own.len(), &here);
            for (_, line) in own {
                self.expect("7", (line.delivered == 0) == (order.carrier == 0), &here);
                *delivered.entry(order.customer).or_default() += if line.delivered == 0 { 0 } else { line.amount };
                if id > loaded {
                    self.sell(line.supplier, line.item, [line.quantity.into(), 1, (line.supplier != warehouse).into()]);
                }
            }
        }
        for (key, customer) in &customers {
            let id = last_id(key);
            let (delivered, here) = (delivered.get(&id).unwrap_or(&0), [here[0], here[1], id]);
            let paid = self.paid.get(&(warehouse, district, id)).unwrap_or(&0);
            self.expect("10", customer.balance == delivered - paid, &here);
            self.expect("12", customer.balance + customer.ytd_payment == *delivered, &here);
        }

        let by_name =
            customers.iter().map(|(own, row)| key().and(row.last).and(row.first).id(last_id(own)).0).collect();
        let by_customer = orders.iter().map(|(own, order)| key().id(order.customer).id(last_id(own)).0).collect();
        self.expect("customer_by_name", keys(&tables.customer_by_name, key()).await? == by_name, &here);
        self.expect("order_by_customer", keys(&tables.order_by_customer, key()).await? == by_customer, &here);
        Ok(row.ytd)
    }
}
