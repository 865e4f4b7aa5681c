//! SIGKILL of the server under load, again and again. `KILLS` sets how often, and `SEED` the load.

#![cfg(feature = "spdk")]

mod common;

use std::{env, io};

use common::appliance::Appliance;
use common::load::Load;
use rustix::process::Signal;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[test]
fn sigkills_under_load_lose_no_durable_write_and_tear_none() -> io::Result<()> {
    kill_under_load(setting("KILLS", 200), true)
}

#[test]
fn sigkills_lose_no_answered_write_to_a_volume_without_a_cache() -> io::Result<()> {
    kill_under_load(setting("KILLS", 50), false)
}

fn kill_under_load(kills: u64, has_cache: bool) -> io::Result<()> {
    let seed = setting("SEED", 1);
    let mut rng = fastrand::Rng::with_seed(!seed);
    // The pool is so small that the cleaner is at work within a few writes of each start.
    let appliance = Appliance::on("kind = \"file\"\npath = \"pool.img\"\nsize = \"48MiB\"");
    if !has_cache {
        appliance.replace_in_config("write_cache = true", "");
    }
    let mut server = appliance.serve();
    let mut connection = appliance.connect();
    let mut load = Load::new(seed, appliance.capacity() * 3 / 4);
    load.has_cache = has_cache;
    load.fill(&mut connection.1)?;
    load.run(&mut connection.1, 1000)?;

    let mut with_cleaning = 0;
    for _ in 0..kills {
        load.run(&mut connection.1, rng.usize(1..300))?;
        with_cleaning += u64::from(appliance.status()["written"]["cleaning"] != 0);
        // The server has run dry while it was asked.
        load.run(&mut connection.1, rng.usize(32..100))?;
        // While the connection is still open, as closing it would flush.
        drop(server);
        server = appliance.serve();
        connection = appliance.connect();
        load.verify(&mut connection.1)?;
    }
    println!("{kills} kills, {with_cleaning} of them after cleaning had begun, undid {} writes", load.undone);
    assert!(with_cleaning > kills / 2 && load.undone > 0, "the load is too light to show anything");

    server.signal(Signal::TERM);
    server.finish();
    appliance.succeed(&["check"]);
    Ok(())
}
