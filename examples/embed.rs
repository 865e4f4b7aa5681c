//! Keeps orders in an embedded pool. Run it twice with the same path: the second run finds the first one's orders.
//!
//! ```sh
//! cargo run --no-default-features --example embed -- orders.img
//! ```

use futures_lite::future::block_on;
use wearless::{Batch, Config, Pool, Result, TableConfig};

fn main() -> Result<()> {
    let path = std::env::args_os().nth(1).unwrap_or("orders.img".into());
    let mut config = Config::file_pool(path, 256 << 20);
    config.shards = Some(2);
    // Keys that begin with the same customer lie in one shard, so one batch can change several of them.
    let mut orders = TableConfig::new("orders");
    orders.shard_prefix = Some(4);
    config.tables.push(orders);

    let pool = Pool::open_or_format(&config)?;
    block_on(async {
        let orders = pool.table("orders").await?;
        let newest = orders.scan_prefix("c042/order/").reverse().limit(1).collect().await?;
        let last = newest.first().and_then(|(key, _)| str::from_utf8(&key[11..]).ok()?.parse().ok());
        let number: u32 = last.unwrap_or(0) + 1;

        let mut batch = Batch::new();
        batch.put(format!("c042/order/{number:06}"), "a kettle").put("c042/count", number.to_string());
        // When this returns, both keys are durable.
        orders.write(batch).await?;

        let mut rows = orders.scan_prefix("c042/");
        while let Some((key, value)) = rows.next().await? {
            println!("{} = {}", key.escape_ascii(), value.escape_ascii());
        }
        Ok(())
    })?;
    pool.close()
}
