//! The five transactions, as the specification's clause 2 has them. Each transaction's inputs are drawn before its
//! first try.
//!
//! What a terminal would only display is read, and then dropped.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use zerocopy::IntoBytes;

use super::random::padded;
use super::schema::{
    Customer, DISTRICTS, District, History, Item, Key, Order, OrderLine, Stock, Tables, Warehouse, decode, last_id,
};
use crate::base::error::Error;
use crate::pool::Transaction;

pub enum Input {
    NewOrder {
        district: u8,
        customer: u32,
        lines: Vec<Line>,
    },
    /// A payment. `entry` is the key of its row of history.
    Payment {
        district: u8,
        payer: Who,
        amount: i64,
        entry: Key,
    },
    OrderStatus(Who),
    Delivery {
        carrier: u8,
    },
    StockLevel {
        district: u8,
        threshold: u16,
    },
}

pub struct Line {
    pub item: u32,
    pub supplier: u16,
    pub quantity: u8,
}

pub struct Who {
    pub warehouse: u16,
    pub district: u8,
    pub known_by: KnownBy,
}

pub enum KnownBy {
    Id(u32),
    LastName([u8; 16]),
}

pub enum Stop {
    /// An order names an item that does not exist.
    RolledBack,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

type Done = Result<(), Stop>;

/// One try of one transaction.
pub struct Profile<'a> {
    pub tables: &'a Tables,
    pub transaction: &'a mut Transaction,
    /// The terminal's own warehouse.
    pub home: u16,
    pub date: u64,
}

impl Profile<'_> {
    pub async fn run(mut self, input: &Input) -> Done {
        match input {
            Input::NewOrder { district, customer, lines } => self.new_order(*district, *customer, lines).await,
            Input::Payment { district, payer, amount, entry } => self.payment(*district, payer, *amount, entry).await,
            Input::OrderStatus(who) => self.order_status(who).await,
            Input::Delivery { carrier } => self.delivery(*carrier).await,
            Input::StockLevel { district, threshold } => self.stock_level(*district, *threshold).await,
        }
    }

    async fn new_order(self, district: u8, customer: u32, lines: &[Line]) -> Done {
        let Self { tables, transaction, home, date } = self;
        let key = || Key::district(home, district);
        decode::<Warehouse>(transaction.get(&tables.warehouse, Key::warehouse(home)).await?)?;
        decode::<Customer>(transaction.get(&tables.customer, key().id(customer)).await?)?;
        let row: District = decode(transaction.get(&tables.district, key()).await?)?;
        let id = row.next_order;
        transaction.put(&tables.district, key(), District { next_order: id + 1, ..row }.as_bytes())?;
        let all_local = lines.iter().all(|line| line.supplier == home).into();
        let order = Order { customer, entered: date, carrier: 0, lines: lines.len() as u8, all_local };
        transaction.put(&tables.order, key().id(id), order.as_bytes())?;
        transaction.put(&tables.order_by_customer, key().id(customer).id(id), [])?;
        transaction.put(&tables.new_order, key().id(id), [])?;

        // Items never change, so reading them outside the transaction is as serializable, and keeps it in its shard.
        let items = try_join_all(lines.iter().map(|line| tables.item.get(line.item.to_be_bytes()))).await?;
        let stock_key = |line: &Line| Key::warehouse(line.supplier).id(line.item);
        transaction.get_many(&tables.stock, lines.iter().map(stock_key)).await?;
        for ((line @ &Line { item, supplier, quantity }, found), number) in lines.iter().zip(items).zip(1u8..) {
            let price = decode::<Item>(Some(found.ok_or(Stop::RolledBack)?))?.price;
            let mut stock: Stock = decode(transaction.get(&tables.stock, stock_key(line)).await?)?;
            stock.quantity += if stock.quantity >= u16::from(quantity) + 10 { 0 } else { 91 };
            stock.quantity -= u16::from(quantity);
            stock.ytd += u32::from(quantity);
            stock.orders += 1;
            stock.remote_orders += u32::from(supplier != home);
            transaction.put(&tables.stock, stock_key(line), stock.as_bytes())?;

            let (amount, district_info) =
                (i64::from(price) * i64::from(quantity), stock.district_info[usize::from(district - 1)]);
            let row = OrderLine { item, supplier, delivered: 0, quantity, amount, district_info };
            transaction.put(&tables.order_line, key().id(id).and([number]), row.as_bytes())?;
        }
        Ok(())
    }

    async fn payment(mut self, district: u8, payer: &Who, amount: i64, entry: &Key) -> Done {
        let (id, mut customer) = self.find(payer).await?;
        let Self { tables, transaction, home, date } = self;
        let mut warehouse: Warehouse = decode(transaction.get(&tables.warehouse, Key::warehouse(home)).await?)?;
        warehouse.ytd += amount;
        transaction.put(&tables.warehouse, Key::warehouse(home), warehouse.as_bytes())?;
        let mut row: District = decode(transaction.get(&tables.district, Key::district(home, district)).await?)?;
        row.ytd += amount;
        transaction.put(&tables.district, Key::district(home, district), row.as_bytes())?;

        let &Who { warehouse: customer_warehouse, district: customer_district, .. } = payer;
        customer.balance -= amount;
        customer.ytd_payment += amount;
        customer.payments += 1;
        if customer.credit == *b"BC" {
            let note = format!("{id} {customer_district} {customer_warehouse} {district} {home} {amount} ");
            customer.data = padded(&[note.as_bytes(), &customer.data].concat());
        }
        let key = Key::district(customer_warehouse, customer_district).id(id);
        transaction.put(&tables.customer, key, customer.as_bytes())?;
        let data = padded(&[&warehouse.name[..], b"    ", &row.name].concat());
        let history = History { customer: id, customer_district, customer_warehouse, district, date, amount, data };
        Ok(transaction.put(&tables.history, entry.clone(), history.as_bytes())?)
    }

    async fn order_status(&mut self, who: &Who) -> Done {
        let (customer, _) = self.find(who).await?;
        let (Self { tables, transaction, .. }, key) = (self, || Key::district(who.warehouse, who.district));
        let latest =
            transaction.scan_prefix(&tables.order_by_customer, key().id(customer)).reverse().limit(1).next().await?;
        let id = latest.map_or(0, |(key, _)| last_id(&key));
        decode::<Order>(transaction.get(&tables.order, key().id(id)).await?)?;
        transaction.scan_prefix(&tables.order_line, key().id(id)).collect().await?;
        Ok(())
    }

    async fn delivery(self, carrier: u8) -> Done {
        let Self { tables, transaction, home, date } = self;
        for district in 1..=DISTRICTS {
            let oldest =
                transaction.scan_prefix(&tables.new_order, Key::district(home, district)).limit(1).next().await?;
            let Some((key, _)) = oldest else { continue };
            transaction.delete(&tables.new_order, key.clone())?;
            let order: Order = decode(transaction.get(&tables.order, key.clone()).await?)?;
            transaction.put(&tables.order, key.clone(), Order { carrier, ..order }.as_bytes())?;
            let mut total = 0;
            for (key, line) in transaction.scan_prefix(&tables.order_line, key).collect().await? {
                let line: OrderLine = decode(Some(line))?;
                total += line.amount;
                transaction.put(&tables.order_line, key, OrderLine { delivered: date, ..line }.as_bytes())?;
            }
            let key = Key::district(home, district).id(order.customer);
            let mut customer: Customer = decode(transaction.get(&tables.customer, key.clone()).await?)?;
            customer.balance += total;
            customer.deliveries += 1;
            transaction.put(&tables.customer, key, customer.as_bytes())?;
        }
        Ok(())
    }

    async fn stock_level(self, district: u8, threshold: u16) -> Done {
        let Self { tables, transaction, home, .. } = self;
        let key = || Key::district(home, district);
        let next = decode::<District>(transaction.get(&tables.district, key()).await?)?.next_order;
        let lines =
            transaction.scan(&tables.order_line, key().id(next.saturating_sub(20))..key().id(next)).collect().await?;
        let item = |(_, line)| decode::<OrderLine>(Some(line)).map(|line| line.item);
        let items: BTreeSet<_> = lines.into_iter().map(item).collect::<Result<_, _>>()?;
        let mut low = 0;
        for stock in
            transaction.get_many(&tables.stock, items.into_iter().map(|item| Key::warehouse(home).id(item))).await?
        {
            low += u32::from(decode::<Stock>(stock)?.quantity < threshold);
        }
        std::hint::black_box(low);
        Ok(())
    }

    /// Finds a customer. Of several with one last name, the middle one by first name is taken.
    async fn find(&mut self, who: &Who) -> Result<(u32, Customer), Error> {
        let (Self { tables, transaction, .. }, key) = (self, || Key::district(who.warehouse, who.district));
        let id = match who.known_by {
            KnownBy::Id(id) => id,
            KnownBy::LastName(name) => {
                let named = transaction.scan_prefix(&tables.customer_by_name, key().and(name)).collect().await?;
                named.get(named.len().saturating_sub(1) / 2).map_or(0, |(key, _)| last_id(key))
            }
        };
        Ok((id, decode(transaction.get(&tables.customer, key().id(id)).await?)?))
    }
}
