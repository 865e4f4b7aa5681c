//! The nine tables and two indexes. Rows have a fixed width, and money is in cents.
//!
//! Every key but an item's begins with its warehouse, which decides the shard.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::error::{Error, Result};
use crate::config::TableConfig;
use crate::pool::{Durability, Pool, Table};

pub const DISTRICTS: u8 = 10;

#[derive(Clone)]
pub struct Tables {
    pub warehouse: Table,
    pub district: Table,
    pub customer: Table,
    /// Empty values under district, last name, first name and customer.
    pub customer_by_name: Table,
    pub history: Table,
    pub new_order: Table,
    pub order: Table,
    /// Empty values under district, customer and order.
    pub order_by_customer: Table,
    pub order_line: Table,
    pub item: Table,
    pub stock: Table,
}

impl Tables {
    /// Creates the tables after the pattern of `like`, or without a pattern finds them.
    pub async fn open(pool: &Pool, like: Option<&TableConfig>) -> Result<Self> {
        let table = async |name: &str| {
            let table = match like.cloned() {
                Some(mut config) => {
                    (config.name, config.shard_prefix) = (name.into(), (name != "item").then_some(2));
                    pool.create_table(&config).await
                }
                None => pool.table(name).await,
            };
            table.map(|table| table.with_durability(Durability::Relaxed))
        };
        Ok(Self {
            warehouse: table("warehouse").await?,
            district: table("district").await?,
            customer: table("customer").await?,
            customer_by_name: table("customer_by_name").await?,
            history: table("history").await?,
            new_order: table("new_order").await?,
            order: table("order").await?,
            order_by_customer: table("order_by_customer").await?,
            order_line: table("order_line").await?,
            item: table("item").await?,
            stock: table("stock").await?,
        })
    }
}

/// A key, built field by field so that it sorts as its fields do.
#[derive(Clone)]
pub struct Key(pub Vec<u8>);

impl Key {
    pub fn warehouse(warehouse: u16) -> Self {
        Self(Vec::with_capacity(16)).and(warehouse.to_be_bytes())
    }

    pub fn district(warehouse: u16, district: u8) -> Self {
        Self::warehouse(warehouse).and([district])
    }

    pub fn id(self, id: u32) -> Self {
        self.and(id.to_be_bytes())
    }

    pub fn and(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }
}

impl From<Key> for Vec<u8> {
    fn from(key: Key) -> Self {
        key.0
    }
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The id with which a key ends.
pub fn last_id(key: &[u8]) -> u32 {
    key.last_chunk().map_or(0, |id| u32::from_be_bytes(*id))
}

pub fn decode<T: FromBytes>(value: Option<impl AsRef<[u8]>>) -> Result<T> {
    let row = value.and_then(|value| T::read_from_bytes(value.as_ref()).ok());
    let name = || std::any::type_name::<T>().rsplit(':').next().unwrap_or_default();
    row.ok_or_else(|| Error::damaged(format!("a row of {}", name()), "it is missing, or has the wrong length"))
}

macro_rules! rows {
    ($($name:ident { $($field:ident: $kind:ty),* $(,)? })*) => {$(
        #[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
        #[repr(C, packed)]
        pub struct $name { $(pub $field: $kind),* }
    )*};
}

// Taxes and discounts are in ten-thousandths, and a date or carrier of 0 is null.
rows! {
    Address { street_1: [u8; 20], street_2: [u8; 20], city: [u8; 20], state: [u8; 2], zip: [u8; 9] }
    Warehouse { name: [u8; 10], address: Address, tax: u16, ytd: i64 }
    District { name: [u8; 10], address: Address, tax: u16, ytd: i64, next_order: u32 }
    Customer {
        first: [u8; 16], middle: [u8; 2], last: [u8; 16], address: Address, phone: [u8; 16], since: u64,
        credit: [u8; 2], credit_limit: i64, discount: u16, balance: i64, ytd_payment: i64, payments: u32,
        deliveries: u32, data: [u8; 500],
    }
    History { customer: u32, customer_district: u8, customer_warehouse: u16, district: u8, date: u64, amount: i64, data: [u8; 24] }
    Order { customer: u32, entered: u64, carrier: u8, lines: u8, all_local: u8 }
    OrderLine { item: u32, supplier: u16, delivered: u64, quantity: u8, amount: i64, district_info: [u8; 24] }
    Item { image: u32, name: [u8; 24], price: u32, data: [u8; 50] }
    Stock { quantity: u16, district_info: [[u8; 24]; 10], ytd: u32, orders: u32, remote_orders: u32, data: [u8; 50] }
}
