//! Allow-lists, DH-HMAC-CHAP and TLS, with our own host and with SPDK's. Every secret here is made up on the spot.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command as Program;

use base64::Engine;
use wearless::{Client, ClientOptions, Error};

use crate::common::appliance::{Appliance, NQN, TABLES_NQN, VOLUME};
use crate::common::initiator::{ANNA, BERT, Bulk, Command, DISCOVERY_NQN, Namespace, connect, options, status};
use crate::common::noise;
use crate::common::process::{Process, free_address, spdk_tool};

fn key_text(seed: u64, bytes: usize) -> String {
    let key = noise(seed, bytes);
    base64::engine::general_purpose::STANDARD.encode([&key[..], &crc32fast::hash(&key).to_le_bytes()].concat())
}

/// Writes the file `SEED.key`.
pub fn secret(appliance: &Appliance, form: &str, seed: u64, bytes: usize) -> Option<PathBuf> {
    let path = appliance.folder().join(format!("{seed}.key"));
    fs::write(&path, format!("{form}:{}:", key_text(seed, bytes))).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
    Some(path)
}

pub fn refusal(options: &ClientOptions) -> String {
    connect(options, NQN).err().expect("it was admitted").to_string()
}

/// Whether SPDK's initiator can write and read.
fn spdk_connects(appliance: &Appliance, host: &str, flags: &str) -> bool {
    let port = appliance.address.port();
    let target = format!("trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:{port} subnqn:{NQN} hostnqn:{host} ns:1");
    let mut load = Program::new(spdk_tool("spdk_nvme_perf"));
    load.current_dir(appliance.folder()).env("RUNTIME_DIRECTORY", appliance.folder()).args(["-r", &target]);
    load.args("--no-huge -s 512 -q 4 -o 65536 -w randrw -M 50 -t 1".split(' '));
    let whole = |word: &str| if word.ends_with(".key") { appliance.folder().join(word) } else { word.into() };
    let mut load = Process::spawn(load.args(flags.split_whitespace().map(whole)), &appliance.folder().join("load.log"));
    load.wait().success() && load.output().contains("Total")
}

#[test]
fn each_host_reaches_only_what_lists_it() -> io::Result<()> {
    let appliance = Appliance::new();
    let hosts = format!("[[host]]\nnqn = '{ANNA}'\n[[host]]\nnqn = '{BERT}'");
    appliance.extend("", &format!("hosts = ['{ANNA}']\n[[table]]\nname = 't'\nhosts = ['{ANNA}']\n{hosts}"));
    let server = appliance.serve();
    let (anna, bert, stranger) = (appliance.as_host(ANNA), appliance.as_host(BERT), options(appliance.address));
    let mut connected = connect(&bert, NQN)?;
    appliance.succeed(&["volume", "create", "berts", "--size", "1G", "--host", BERT]);
    appliance.succeed(&["table", "create", "berts", "--host", BERT]);
    assert_eq!(connected.namespaces()?, [1, 3]);
    assert!(appliance.fail(&["table", "create", "u", "--host", "nqn.2026-12.test.example:carl"]).contains("[[host]]"));
    drop(server);

    let _server = appliance.serve();
    assert!(refusal(&stranger).contains("does not admit"));
    assert!(connect(&stranger, TABLES_NQN).is_err());
    assert_eq!(connect(&stranger, DISCOVERY_NQN)?.subsystems()?, [DISCOVERY_NQN]);

    let (mut annas, mut berts) = (connect(&anna, NQN)?, connect(&bert, NQN)?);
    assert_eq!((annas.namespaces()?, berts.namespaces()?), (vec![1, 2], vec![1, 3]));
    let (hidden, mut queue) = (Namespace { nsid: 2, block_bytes: 512 }, annas.io_queue()?);
    queue.write(hidden, 0, &noise(1, 8192))?;
    queue.succeed(hidden.flush())?;
    let mut queue = berts.io_queue()?;
    for command in [hidden.read(0, 512), hidden.write(0, &[0; 512]), hidden.deallocate(&[(0, 8192)])] {
        assert_eq!(queue.run(command)?.status, status::INVALID_NAMESPACE);
    }
    assert!([0, 8].map(|subject| berts.identify(subject, 2).unwrap()) == [[0; 4096]; 2]);

    let names =
        |host| Vec::from_iter(Client::connect(host).unwrap().tables().unwrap().iter().map(|it| it.name().to_owned()));
    assert_eq!((names(&anna), names(&bert)), (vec!["t".to_owned()], vec!["berts".to_owned()]));
    let mut berts = connect(&bert, TABLES_NQN)?;
    assert_eq!(berts.io_queue()?.run(crate::tables::store(b"k", b"v"))?.status, status::INVALID_NAMESPACE);
    assert_eq!(berts.admin.run(Command::new(0x09, 1).with(10, 0x20))?.status, status::INVALID_NAMESPACE);
    assert!(berts.identify(5 | 1 << 24, 1)? == [0; 4096]);
    Ok(())
}

#[test]
fn a_host_must_prove_its_secret_and_no_secret_is_shown() -> io::Result<()> {
    let appliance = Appliance::new();
    let annas = format!("[[host]]\nnqn = '{ANNA}'\nsecret_file = '1.key'\ncontroller_secret_file = '2.key'");
    appliance.extend("", &format!("[[table]]\nname = 't'\n{annas}\n[[host]]\nnqn = '{BERT}'\nsecret_file = '3.key'"));
    assert!(appliance.refusal().contains("1.key: cannot read the secret"));
    let (mut anna, mut bert) = (appliance.as_host(ANNA), appliance.as_host(BERT));
    let (own, controllers) = (secret(&appliance, "DHHC-1:01", 1, 32), secret(&appliance, "DHHC-1:03", 2, 64));
    bert.secret_file = secret(&appliance, "DHHC-1:00", 3, 48);
    let mut server =
        Process::spawn(&mut appliance.command(&["serve", "--verbose"]), &appliance.folder().join("serve.log"));
    server.wait_until(|server| server.output().contains("nvme connect"));

    assert!(refusal(&anna).contains("secret file"));
    anna.secret_file = bert.secret_file.clone();
    assert!(refusal(&anna).contains("authentication failed"));
    (anna.secret_file, anna.controller_secret_file) = (own, bert.secret_file.clone());
    assert!(refusal(&anna).contains("controller's secret"));
    anna.controller_secret_file = controllers;
    for host in [&anna, &bert] {
        let mut controller = connect(host, NQN)?;
        controller.io_queue()?.write(VOLUME, 0, &[1; 4096])?;
        Client::connect(host).unwrap().table("t").unwrap().put("k", "v").unwrap();
    }
    assert_eq!(appliance.succeed(&["kv", "get", "k"]), "v");
    assert!(spdk_connects(&appliance, ANNA, "--dhchap-key 1.key --dhchap-ctrlr-key 2.key"));
    assert!(!spdk_connects(&appliance, ANNA, "--dhchap-key 3.key"));

    let shown = server.output() + &appliance.status().to_string() + &appliance.json(&["table", "list"]).to_string();
    assert!((1..=3).all(|seed| !shown.contains(&key_text(seed, 32)[..16])), "{shown}");
    Ok(())
}

#[test]
fn with_tls_only_a_host_that_has_its_key_gets_in() -> io::Result<()> {
    let appliance = Appliance::new();
    let hosts =
        format!("[[host]]\nnqn = '{ANNA}'\ntls_key_file = '1.key'\n[[host]]\nnqn = '{BERT}'\ntls_key_file = '2.key'");
    appliance.extend("tls = true", &format!("[[table]]\nname = 't'\n{hosts}"));
    let (own, wrong) = (secret(&appliance, "NVMeTLSkey-1:01", 1, 32), secret(&appliance, "NVMeTLSkey-1:01", 3, 32));
    secret(&appliance, "NVMeTLSkey-1:02", 2, 48);
    let _server = appliance.serve();

    assert!(spdk_connects(&appliance, ANNA, "-S ssl --psk-path 1.key"));
    assert!(spdk_connects(&appliance, BERT, "-S ssl --psk-path 2.key"));
    assert!(!spdk_connects(&appliance, ANNA, "-S ssl --psk-path 3.key"));

    let mut anna = appliance.as_host(ANNA);
    assert!(refusal(&anna).contains("TLS key"));
    anna.tls_key_file = wrong;
    assert!(matches!(Client::connect(&anna), Err(Error::Connection { cause, .. }) if cause.contains("TLS failed")));
    anna.tls_key_file = own;
    let (table, value) = (Client::connect(&anna).unwrap().table("t").unwrap(), noise(1, 1 << 20));
    table.put("k", &*value).unwrap();
    assert!(table.get("k").unwrap() == Some(value));
    appliance.succeed(&["kv", "delete", "k"]);
    assert_eq!(table.get("k"), Ok(None));
    Ok(())
}

#[test]
fn an_rdma_listener_that_cannot_be_had_is_refused_by_name() {
    let appliance = Appliance::new();
    appliance.extend(&format!("rdma = '{}'\nallow_any_host = true", free_address()), "");
    let message = appliance.refusal();
    assert!(message.contains("RDMA") || message.contains("cannot listen"), "{message}");
}
