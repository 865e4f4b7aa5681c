//! Discovery, and several listeners as paths to the same volumes.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::Command as Program;
use std::time::Duration;

use crate::common::appliance::{Appliance, NQN, SMALL_BLOCKS, TABLES_NQN};
use crate::common::initiator::nvme::text;
use crate::common::initiator::{ANNA, BERT, Bulk, Command, Controller, DISCOVERY_NQN, Host};
use crate::common::initiator::{connect, event_after, field, options};
use crate::common::noise;
use crate::common::process::free_address;

/// The addresses that the log gives for the volumes' subsystem. `piece` bytes of it are read at a time.
fn paths(controller: &mut Controller, piece: usize) -> io::Result<Vec<SocketAddr>> {
    let mut log = Vec::new();
    while log.len() < 1024 || log.len() < 1024 * (1 + field(&log, 8, 8) as usize) {
        let command = Command::new(0x02, 0).with(10, (piece as u32 / 4 - 1) << 16 | 0x70).with(12, log.len() as u32);
        log.extend(controller.admin.succeed(command.receiving(piece))?.data);
    }
    let entries = log[1024..].chunks(1024).take(field(&log, 8, 8) as usize).filter(|it| text(&it[256..512]) == NQN);
    let address = |entry: &[u8]| {
        assert_eq!(entry[3] & 3, 0, "TREQ must not offer TLS");
        SocketAddr::new(text(&entry[512..768]).trim().parse().unwrap(), text(&entry[32..64]).trim().parse().unwrap())
    };
    let mut paths: Vec<_> = entries.map(address).collect();
    paths.sort();
    Ok(paths)
}

#[test]
fn each_listener_is_listed_and_is_a_path_to_the_same_volume() -> io::Result<()> {
    let (appliance, mut both) = (Appliance::new(), [free_address(); 2]);
    both[0] = appliance.address;
    both.sort();
    appliance.replace_in_config(&format!("\"{}\"", appliance.address), &format!("['{}', '{}']", both[0], both[1]));
    appliance.replace_in_config("write_cache = true", "");
    let server = appliance.serve();
    assert!(both.iter().all(|address| server.output().contains(&format!("-s {} ", address.port()))));
    assert_eq!(paths(&mut connect(&options(both[1]), DISCOVERY_NQN)?, 4096)?, both);

    let host = Host::new(&options(both[0])).unwrap();
    let [mut one, mut other] = both.map(|address| Controller::connect(&host, address, NQN).unwrap());
    one.io_queue()?.write(SMALL_BLOCKS, 0, &noise(1, 4096))?;
    assert!(other.io_queue()?.read(SMALL_BLOCKS, 0, 4096)? == noise(1, 4096));
    assert_eq!(one.identify(3, 2)?, other.identify(3, 2)?);
    // CMIC: several ports and several controllers. NMIC: the namespace is shared.
    assert_eq!((one.identify(1, 0)?[76] & 3, one.identify(0, 2)?[30] & 1), (3, 1));
    Ok(())
}

#[test]
fn a_cached_volume_takes_multipath_only_from_itself() -> io::Result<()> {
    let appliance = Appliance::new();
    appliance.extend("", &format!("hosts = ['{ANNA}']"));
    let _server = appliance.serve();
    let (mut anna, mut bert) = (appliance.connect_as(ANNA).0, appliance.connect_as(BERT).0);
    assert_eq!([anna.identify(1, 0)?[76] & 3, anna.identify(0, 1)?[30], anna.identify(0, 2)?[30]], [3, 0, 1]);
    assert_eq!([bert.identify(1, 0)?[76], bert.identify(0, 1)?[30]], [0, 0], "Bert sees only the cached volume");
    Ok(())
}

/// A wildcard would reach beyond loopback, so the test runs again in a network namespace that has nothing else.
#[test]
fn a_wildcard_is_listed_as_the_address_that_the_host_has_asked_on() -> io::Result<()> {
    const ISOLATED: &str = "WEARLESS_TEST_ISOLATED";
    if std::env::var_os(ISOLATED).is_none() {
        let script = r#"busybox ip link set lo up && exec "$0" --exact "$1""#;
        let mut again = Program::new("unshare");
        again.args(["--map-root-user", "--net", "sh", "-c", script]).arg(std::env::current_exe()?);
        let output = again.arg(std::thread::current().name().unwrap()).env(ISOLATED, "1").output()?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(text.contains("1 passed"), "{text}");
        return Ok(());
    }
    let appliance = Appliance::new();
    let port = appliance.address.port();
    appliance.replace_in_config(&format!("\"{}\"", appliance.address), &format!("['0.0.0.0:{port}', '[::]:{port}']"));
    appliance.extend("allow_any_host = true", "");
    let _server = appliance.serve();
    for ip in [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv4Addr::new(127, 100, 100, 100).into(), Ipv6Addr::LOCALHOST.into()]
    {
        let address = SocketAddr::new(ip, port);
        for piece in [4096, 1024, 512] {
            assert_eq!(paths(&mut connect(&options(address), DISCOVERY_NQN)?, piece)?, [address]);
        }
        connect(&options(address), NQN)?.io_queue()?.write(SMALL_BLOCKS, 0, &[1; 512])?;
    }
    Ok(())
}

#[test]
fn a_discovery_connection_that_is_kept_alive_stays_and_is_told_of_changes() -> io::Result<()> {
    const LOG_CHANGED: u64 = 0x70_f0_02;
    let appliance = Appliance::new();
    appliance.extend("", &format!("[[host]]\nnqn = '{ANNA}'"));
    let _server = appliance.serve();
    let mut host = Host::new(&appliance.as_host(BERT)).unwrap();
    host.keep_alive = Duration::from_secs(120);
    let mut discovery = Controller::connect(&host, appliance.address, DISCOVERY_NQN)?;
    discovery.admin.succeed(Command::new(0x09, 0).with(10, 0x0b).with(11, 1 << 31))?;
    assert_eq!(discovery.subsystems()?, [DISCOVERY_NQN]);
    // A connection that does not connect is dropped after 15 s.
    crate::bad_input::Stranger::new(&appliance)?.wait_until_dropped()?;
    discovery.admin.succeed(Command::new(0x18, 0))?;

    assert_eq!(event_after(&mut discovery, || _ = appliance.succeed(&["host", "add", BERT]))?, LOG_CHANGED);
    assert!([NQN, TABLES_NQN].iter().all(|nqn| discovery.subsystems().unwrap().contains(&nqn.to_string())));
    assert_eq!(event_after(&mut discovery, || _ = appliance.succeed(&["host", "remove", BERT]))?, LOG_CHANGED);
    assert_eq!(discovery.subsystems()?, [DISCOVERY_NQN]);
    Ok(())
}
