//! Hosts, keys, allow-lists and names that change while the server runs, by verb and on SIGHUP.

use std::io;

use rustix::process::Signal;
use serde_json::json;
use wearless::{Client, Error};

use crate::access::{refusal, secret};
use crate::administration::{namespaces, told_of};
use crate::common::appliance::{Appliance, NQN, SMALL_BLOCKS, VOLUME};
use crate::common::initiator::status::{INVALID_NAMESPACE, SUCCESS};
use crate::common::initiator::{ANNA, BERT, Bulk, Namespace, connect, options};
use crate::common::noise;
use crate::common::process::Process;

fn hang_up(server: &mut Process) {
    let count = |server: &Process| server.output().matches("been reloaded").count();
    let before = count(server);
    server.signal(Signal::HUP);
    server.wait_until(|server| count(server) > before);
}

#[test]
fn sighup_loses_no_cached_write_and_takes_over_hosts_keys_lists_and_volumes() -> io::Result<()> {
    let appliance = Appliance::new();
    appliance.extend("", &format!("[[host]]\nnqn = '{ANNA}'"));
    let mut server = appliance.serve();
    let ((mut controller, mut queue), data) = (appliance.connect_as(ANNA), noise(1, 20 * 4096));
    queue.write(VOLUME, 0, &data)?;
    let mut bert = appliance.as_host(BERT);
    assert!(refusal(&bert).contains("does not admit"));
    server.wait_until(|server| server.output().contains(&format!("host {BERT:?} at 127.0.0.1 is refused")));

    bert.secret_file = secret(&appliance, "DHHC-1:00", 1, 32);
    appliance
        .extend("", &format!("[[host]]\nnqn = '{BERT}'\nsecret_file = '1.key'\n[[volume]]\nname = 'new'\nsize = '1G'"));
    appliance.replace_in_config("block_size = 512", &format!("block_size = 512\nhosts = ['{BERT}']"));
    appliance.replace_in_config("64MiB", "32MiB");
    hang_up(&mut server);
    assert!(server.output().contains("the change to `memory` is not heeded"), "{}", server.output());
    assert!(queue.read(VOLUME, 0, data.len())? == data);
    let mut berts = connect(&bert, NQN)?;
    assert_eq!((controller.namespaces()?, berts.namespaces()?), (vec![1, 3], vec![1, 2, 3]));

    // A key is read anew although the config is the same, and its host stays connected.
    let new_key = secret(&appliance, "DHHC-1:00", 2, 32).unwrap();
    let old_key = appliance.folder().join("old.key");
    std::fs::rename(bert.secret_file.as_ref().unwrap(), &old_key)?;
    std::fs::rename(new_key, bert.secret_file.as_ref().unwrap())?;
    appliance.succeed(&["reload"]);
    assert_eq!(berts.namespaces()?.len(), 3);
    connect(&bert, NQN)?;
    bert.secret_file = Some(old_key);
    assert!(refusal(&bert).contains("authentication failed"));
    server.wait_until(|server| server.output().contains("has failed to authenticate"));

    // A config that is wrong changes nothing.
    appliance.replace_in_config(&format!("nqn = '{ANNA}'"), "nqn = 'other'\nsecret_file = 'missing.key'");
    hang_up(&mut server);
    assert!(server.output().contains("not been reloaded") && appliance.fail(&["reload"]).contains("missing.key"));
    queue.read(VOLUME, 0, 4096)?;
    appliance.replace_in_config("secret_file = 'missing.key'", "");
    hang_up(&mut server);
    assert!(queue.run(VOLUME.read(0, 4096)).is_err(), "a host that is no longer listed is disconnected");
    assert!(appliance.connect_as("other").1.read(VOLUME, 0, data.len())? == data);
    Ok(())
}

#[test]
fn verbs_admit_and_remove_hosts_for_good() -> io::Result<()> {
    let appliance = Appliance::new();
    let server = appliance.serve();
    let (_berts, mut bert) = appliance.connect_as(BERT);
    let mut anna = appliance.as_host(ANNA);
    secret(&appliance, "DHHC-1:00", 1, 32);
    let add = ["host", "add", ANNA, "--secret-file", "1.key"];
    assert!(appliance.fail(&add).contains(&format!("this disconnects {BERT:?}")));
    appliance.succeed(&[&add[..], &["-y"]].concat());
    assert!(bert.run(VOLUME.read(0, 4096)).is_err());
    assert!(refusal(&anna).contains("secret file"));
    anna.secret_file = secret(&appliance, "DHHC-1:00", 2, 32);
    appliance.succeed(&["host", "set", ANNA, "--secret-file", "2.key"]);
    connect(&anna, NQN)?;
    drop(server);

    let server = appliance.serve();
    let _connected = connect(&anna, NQN)?;
    assert!(refusal(&appliance.as_host(BERT)).contains("does not admit"));
    let listed = appliance.json(&["host", "list"]);
    assert_eq!((&listed["any_host"], &listed["hosts"][0]["connected_from"]), (&json!(false), &json!(["127.0.0.1"])));
    appliance.succeed(&["host", "rm", ANNA, "-y"]);
    drop(server);

    let _server = appliance.serve();
    assert!(refusal(&anna).contains("does not admit"), "removing the last host must not open the server to all");
    Ok(())
}

#[test]
fn taking_a_host_out_of_the_config_never_lets_it_or_others_in() {
    let (appliance, entry) = (Appliance::new(), format!("[[host]]\nnqn = '{ANNA}'"));
    appliance.extend("", &entry);
    let _server = appliance.serve();
    appliance.replace_in_config(&entry, "");
    assert!(appliance.fail(&["reload"]).contains("only_listed_hosts = true"));
    appliance.extend("only_listed_hosts = true", "");
    appliance.succeed(&["reload"]);
    assert!(refusal(&appliance.as_host(ANNA)).contains("does not admit"));

    appliance.succeed(&["host", "add", ANNA]);
    appliance.extend("", &entry);
    appliance.succeed(&["reload"]);
    assert!(appliance.fail(&["host", "rm", ANNA]).contains("change it there"));
    appliance.replace_in_config(&entry, "");
    appliance.succeed(&["reload"]);
    assert!(refusal(&appliance.as_host(ANNA)).contains("does not admit"));
}

#[test]
fn every_name_that_a_host_can_connect_under_can_be_listed() -> io::Result<()> {
    let names = ["esx-01", "nqn.2014-08.org.nvmexpress:uuid:0", "nqn.2026-12.пример:узел", &"n".repeat(223)];
    let appliance = Appliance::new();
    let hosts: String = names.iter().map(|name| format!("[[host]]\nnqn = '{name}'\n")).collect();
    appliance.extend("", &format!("hosts = {names:?}\n{hosts}"));
    let _server = appliance.serve();
    for name in names {
        appliance.connect_as(name).1.write(SMALL_BLOCKS, 0, &[1; 512])?;
    }
    assert!(refusal(&appliance.as_host("esx-02")).contains("does not admit"));
    Ok(())
}

#[test]
fn an_allow_list_changes_under_connected_hosts() -> io::Result<()> {
    let appliance = Appliance::new();
    let server = appliance.serve();
    let ((_annas, mut anna), (mut berts, mut bert)) = (appliance.connect_as(ANNA), appliance.connect_as(BERT));
    let write = || [VOLUME.write(0, &[1; 4096])];
    assert_eq!([anna.statuses(write()), bert.statuses(write())], [[SUCCESS]; 2]);
    assert_eq!(told_of(&appliance, &mut berts, &["volume", "set", "vol0", "--host", ANNA])?, 1);
    assert_eq!([anna.statuses(write()), bert.statuses(write())], [[SUCCESS], [INVALID_NAMESPACE]]);
    told_of(&appliance, &mut berts, &["volume", "set", "vol0", "--add-host", BERT, "--remove-host", ANNA])?;
    assert_eq!([anna.statuses(write()), bert.statuses(write())], [[INVALID_NAMESPACE], [SUCCESS]]);
    drop(server);

    let _server = appliance.serve();
    assert_eq!(appliance.connect_as(ANNA).0.namespaces()?, [2]);
    appliance.replace_in_config("write_cache = true", &format!("hosts = ['{ANNA}']"));
    appliance.succeed(&["reload"]);
    assert!(appliance.fail(&["volume", "set", "vol0", "--any-host"]).contains("change it there"));
    assert_eq!(appliance.connect_as(ANNA).0.namespaces()?, [1, 2]);
    appliance.replace_in_config(&format!("hosts = ['{ANNA}']"), "");
    let warnings = appliance.json(&["reload"])["warnings"].take();
    assert_eq!(warnings, json!(["volume \"vol0\" is now for every host: the config names it without `hosts`"]));
    Ok(())
}

#[test]
fn what_is_renamed_keeps_its_hosts_its_snapshots_and_its_terms() -> io::Result<()> {
    let (appliance, volume) = (Appliance::new(), Namespace { nsid: 3, ..VOLUME });
    let server = appliance.serve();
    appliance.succeed(&["volume", "create", "old", "--size", "1G", "--host", ANNA]);
    appliance.succeed(&["volume", "snapshot", "old@first"]);
    appliance.succeed(&["table", "create", "old"]);
    let (_controller, mut queue) = appliance.connect_as(ANNA);
    let table = Client::connect(&options(appliance.address)).unwrap().table("old").unwrap();
    appliance.succeed(&["volume", "rename", "old", "new"]);
    appliance.succeed(&["table", "mv", "old", "new"]);
    queue.write(volume, 0, &[1; 4096])?;
    table.put("key", "value").unwrap();
    assert!(appliance.fail(&["volume", "rename", "vol0", "other"]).contains("[[volume]]"));
    drop(server);

    let _server = appliance.serve();
    assert_eq!(namespaces(&appliance, "volume"), ["1 vol0", "2 small-blocks", "3 new"]);
    let listed = appliance.json(&["volume", "list"])["volumes"][2].take();
    assert_eq!((&listed["hosts"], &listed["snapshots"][0]["name"]), (&json!([ANNA]), &json!("first")));
    assert_eq!(appliance.connect_as(ANNA).1.read(volume, 0, 4096)?, [1; 4096]);
    assert_eq!(appliance.succeed(&["kv", "get", "key", "--table", "new"]), "value");
    Ok(())
}

/// Deletes the volume or table "stale", and makes others until one has its namespace id. That one is "heir".
fn pass_id_on(appliance: &Appliance, kind: &str, create: &serde_json::Value, nsid: u32) {
    let mut doomed = "stale";
    loop {
        assert!(appliance.ask(json!({ "command": format!("delete_{kind}"), "name": doomed }))["ok"].is_object());
        if appliance.ask(create)["ok"]["nsid"].as_u64().unwrap() == u64::from(nsid) {
            return;
        }
        doomed = "heir";
    }
}

#[test]
fn a_stale_device_or_table_never_reaches_what_inherits_its_namespace_id() -> io::Result<()> {
    let (appliance, volume) = (Appliance::new(), Namespace { nsid: 3, ..VOLUME });
    let _server = appliance.serve();
    appliance.succeed(&["volume", "create", "stale", "--size", "1G"]);
    appliance.succeed(&["table", "create", "stale"]);
    let ((mut controller, mut queue), client) = (appliance.connect(), Client::connect(&options(appliance.address)));
    let (client, (mut idle, _)) = (client.unwrap(), appliance.connect());
    let (stale, untouched) = (client.table("stale").unwrap(), client.table("stale").unwrap());
    queue.write(volume, 0, &[1; 4096])?;
    idle.identify(0, 3)?;
    stale.put("key", "old").unwrap();

    pass_id_on(&appliance, "volume", &json!({ "command": "create_volume", "name": "heir", "size": 1 << 30 }), 3);
    appliance.connect().1.write(volume, 0, &[2; 4096])?;
    for queue in [&mut queue, &mut controller.io_queue()?, &mut idle.io_queue()?] {
        assert_eq!(queue.statuses([volume.read(0, 4096)]), [INVALID_NAMESPACE]);
        assert_eq!(queue.statuses(volume.changes()), [INVALID_NAMESPACE; 4]);
    }
    controller.identify(0, 3)?;
    assert_eq!(queue.read(volume, 0, 4096)?, [2; 4096], "a host that has looked again gets the new volume");

    pass_id_on(&appliance, "table", &json!({ "command": "create_table", "name": "heir" }), 1);
    appliance.succeed(&["kv", "put", "key", "new"]);
    let assert_gone = |table: &wearless::RemoteTable| {
        let outcomes = [table.get("key").map(drop), table.put("key", "late"), table.delete("key")];
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(Error::NotFound { .. }))), "{outcomes:?}");
    };
    assert_gone(&stale);
    let heir = client.table("heir").unwrap();
    [stale, untouched].iter().for_each(assert_gone);
    assert_eq!(heir.get("key"), Ok(Some(b"new".to_vec())));
    Ok(())
}
