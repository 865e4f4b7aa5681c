//! Fills the tables as the specification's clause 4.3 says.

use zerocopy::IntoBytes;

use super::random::{Random, delivered_at_first, last_name};
use super::schema::{Customer, DISTRICTS, District, History, Item, Key, Order, OrderLine, Stock, Tables, Warehouse};
use crate::base::error::Result;
use crate::pool::{Batch, Table};

/// The date of all that is loaded. Terminals count on from that date.
pub const FIRST_DATE: u64 = 1_800_000_000_000;
/// The amount, in cents, that each customer has paid once.
const FIRST_PAYMENT: i64 = 1000;
/// The number that stands in place of a terminal's number in the keys of history.
const LOADER: u32 = 0;
const BATCH_ROWS: usize = 128;

type Rows = Vec<(Key, Vec<u8>)>;

/// Inserts rows in batches. All rows must be of one warehouse.
async fn insert(table: &Table, rows: impl IntoIterator<Item = (Key, Vec<u8>)>) -> Result<()> {
    let mut batch = Batch::new();
    for (key, value) in rows {
        if batch.put(key, value).len() == BATCH_ROWS {
            table.write(std::mem::take(&mut batch)).await?;
        }
    }
    table.write(batch).await
}

pub async fn items(tables: &Tables, random: &mut Random) -> Result<()> {
    for id in 1..=random.counts.items {
        let (image, price) = (random.rng.u32(1..=10_000), random.rng.u32(100..=10_000));
        let item = Item { image, name: random.text(14..=24), price, data: random.brand() };
        tables.item.put(id.to_be_bytes(), item.as_bytes()).await?;
    }
    Ok(())
}

/// Loads all that belongs to a warehouse but its own row, which it returns.
pub async fn warehouse(tables: &Tables, warehouse: u16, random: &mut Random) -> Result<Warehouse> {
    let counts = random.counts;
    let stock = |item| {
        let (quantity, district_info) = (random.rng.u16(10..=100), [(); 10].map(|()| random.text(24..=24)));
        let stock = Stock { quantity, district_info, ytd: 0, orders: 0, remote_orders: 0, data: random.brand() };
        (Key::warehouse(warehouse).id(item), stock.as_bytes().to_vec())
    };
    insert(&tables.stock, (1..=counts.items).map(stock)).await?;

    let ytd = FIRST_PAYMENT * i64::from(counts.customers);
    for district in 1..=DISTRICTS {
        customers(tables, warehouse, district, random).await?;
        orders(tables, warehouse, district, random).await?;
        let (name, address, tax) = (random.text(6..=10), random.address(), random.rng.u16(..=2000));
        let row = District { name, address, tax, ytd, next_order: counts.customers + 1 };
        tables.district.put(Key::district(warehouse, district), row.as_bytes()).await?;
    }
    let (name, address, tax) = (random.text(6..=10), random.address(), random.rng.u16(..=2000));
    Ok(Warehouse { name, address, tax, ytd: ytd * i64::from(DISTRICTS) })
}

async fn customers(tables: &Tables, warehouse: u16, district: u8, random: &mut Random) -> Result<()> {
    let key = || Key::district(warehouse, district);
    let (mut customers, mut names, mut history) = (Rows::new(), Rows::new(), Rows::new());
    for id in 1..=random.counts.customers {
        let customer = Customer {
            first: random.text(8..=16),
            middle: *b"OE",
            last: if id <= random.counts.last_names { last_name(id - 1) } else { random.last_name(true) },
            address: random.address(),
            phone: random.digits(),
            since: FIRST_DATE,
            credit: if random.percent(10) { *b"BC" } else { *b"GC" },
            credit_limit: 5_000_000,
            discount: random.rng.u16(..=5000),
            balance: -FIRST_PAYMENT,
            ytd_payment: FIRST_PAYMENT,
            payments: 1,
            deliveries: 0,
            data: random.text(300..=500),
        };
        let payment = History {
            customer: id,
            customer_district: district,
            customer_warehouse: warehouse,
            district,
            date: FIRST_DATE,
            amount: FIRST_PAYMENT,
            data: random.text(12..=24),
        };
        customers.push((key().id(id), customer.as_bytes().to_vec()));
        names.push((key().and(customer.last).and(customer.first).id(id), Vec::new()));
        history.push((Key::warehouse(warehouse).id(LOADER).and([district]).id(id), payment.as_bytes().to_vec()));
    }
    insert(&tables.customer, customers).await?;
    insert(&tables.customer_by_name, names).await?;
    insert(&tables.history, history).await
}

async fn orders(tables: &Tables, warehouse: u16, district: u8, random: &mut Random) -> Result<()> {
    let (key, counts) = (|| Key::district(warehouse, district), random.counts);
    let mut customers: Vec<_> = (1..=counts.customers).collect();
    random.rng.shuffle(&mut customers);
    let [mut orders, mut by_customer, mut new_orders, mut order_lines] = [const { Rows::new() }; 4];
    for (id, customer) in (1..).zip(customers) {
        let is_new = id > delivered_at_first(counts.customers);
        let (carrier, lines) = (if is_new { 0 } else { random.rng.u8(1..=10) }, random.rng.u8(5..=15));
        let order = Order { customer, entered: FIRST_DATE, carrier, lines, all_local: 1 };
        orders.push((key().id(id), order.as_bytes().to_vec()));
        by_customer.push((key().id(customer).id(id), Vec::new()));
        new_orders.extend(is_new.then(|| (key().id(id), Vec::new())));
        for number in 1..=lines {
            let (delivered, amount) = if is_new { (0, random.rng.i64(1..=999_999)) } else { (FIRST_DATE, 0) };
            let (item, district_info) = (random.rng.u32(1..=counts.items), random.text(24..=24));
            let line = OrderLine { item, supplier: warehouse, delivered, quantity: 5, amount, district_info };
            order_lines.push((key().id(id).and([number]), line.as_bytes().to_vec()));
        }
    }
    insert(&tables.order, orders).await?;
    insert(&tables.order_by_customer, by_customer).await?;
    insert(&tables.new_order, new_orders).await?;
    insert(&tables.order_line, order_lines).await
}
