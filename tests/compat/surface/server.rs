//! The JSON of the verbs that work on a pool, the admin socket's requests and answers, and the metrics.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use wearless::Smart;

use super::Surface;
use super::wire::damaged;
use crate::common::appliance::{Appliance, VOLUME, nvme_device};
use crate::common::initiator::Bulk;
use crate::common::process::{Process, free_address};
use crate::common::{MIB, appliance, noise};

const HOSTS: [&str; 2] = ["nqn.2026-12.test.example:one", "nqn.2026-12.test.example:two"];

/// Runs each line, which is a verb, a colon and the verb's arguments.
fn run(surface: &mut Surface, appliance: &Appliance, code: i32, lines: &[&str]) {
    for line in lines {
        let (verb, arguments) = line.split_once(':').unwrap();
        let words: Vec<_> = verb.split(' ').chain(arguments.split_whitespace()).collect();
        surface.add_output(verb, &mut appliance.command(&words), code);
    }
}

/// A server on the flash model, which has figures for all that a pool can report without a SMART log.
fn busy_server() -> (Appliance, Process, SocketAddr) {
    let (appliance, metrics) = (Appliance::on("kind = 'model'\nsize = '256MiB'\nendurance = '1TBW'"), free_address());
    let tables = "[[table]]\nname = 't'\n[[table]]\nname = 'merged'\nengine = 'lsm'";
    appliance.extend("", &format!("[metrics]\nlisten = '{metrics}'\n{tables}"));
    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    queue.write(VOLUME, 0, &noise(1, MIB)).unwrap();
    queue.succeed(VOLUME.flush()).unwrap();
    queue.read(VOLUME, 0, MIB).unwrap();
    appliance.succeed(&["kv", "put", "sky", "blue", "--table", "t"]);
    appliance.succeed(&["check", "--live"]);
    (appliance, server, metrics)
}

#[test]
fn the_json_of_a_pool_s_verbs_is_kept() {
    let mut surface = Surface::default();
    let hosts = format!("--host {} --host {}", HOSTS[0], HOSTS[1]);
    let (appliance, server, _) = busy_server();
    let lines = [
        "status:",
        "check --live:",
        &format!("volume create: v --size 1MiB {hosts}"),
        "volume snapshot: v s",
        "volume grow: v --size 2MiB",
        "volume clone: v s clone",
        "volume rollback: v s --yes",
        "volume list:",
        "volume delete-snapshot: v s --yes",
        "volume delete: v --yes",
        &format!("table create: new {hosts}"),
        "table list:",
        "table delete: new --yes",
        "kv put: sea green -t t",
        "kv put: --hex ff ff -t t",
        "kv get: sea -t t",
        "kv get: --hex ff -t t",
        "kv scan: -t t",
        "kv delete: sea -t t",
        "kv delete: --hex ff -t t",
    ];
    run(&mut surface, &appliance, 0, &lines);
    drop(server);
    // Only an NVMe drive has a SMART log.
    surface.add_json("status .devices[].smart", &json!(Smart::default()));

    let appliance = damaged();
    run(&mut surface, &appliance, 1, &["check:"]);
    let server = appliance.serve();
    run(&mut surface, &appliance, 1, &["check --live:"]);
    run(&mut surface, &appliance, 0, &["status:"]);
    drop(server);
    // The config has no PCIe drive, so nothing is bound or released.
    let lines = ["format --if-missing:", "format: --force", "drive bind:", "drive release:", "drive check:"];
    run(&mut surface, &appliance, 0, &lines);
    // Which drives the machine has, and whether it is ready for one, is not the test's to say.
    let listed = std::process::Command::new(appliance::BINARY).args(["drive", "list", "--json"]).output().unwrap();
    let mut listed: Value = serde_json::from_slice(&listed.stdout).unwrap();
    listed["drives"].as_array_mut().unwrap().clear();
    surface.add_json("drive list ", &listed);
    appliance.configure(&format!("[[device]]\n{}", nvme_device("ffff:ff:1f.7")));
    run(&mut surface, &appliance, 1, &["drive check:"]);
    surface.assert_keeps("json.txt");
}

#[test]
fn the_admin_socket_s_requests_and_answers_are_kept() {
    let (mut surface, (appliance, _server, _)) = (Surface::default(), busy_server());
    let ask = |request: &Value| {
        let (mut stream, mut answer) =
            (UnixStream::connect(appliance.folder().join("admin.sock")).unwrap(), String::new());
        stream.write_all(format!("{request}\n").as_bytes()).unwrap();
        BufReader::new(stream).read_line(&mut answer).unwrap();
        serde_json::from_str::<Value>(&answer).unwrap()
    };
    for request in [
        json!({ "command": "status" }),
        json!({ "command": "scrub" }),
        json!({ "command": "create_volume", "name": "least", "size": 4096 }),
        json!({ "command": "create_volume", "name": "v", "size": 4096, "block_size": 512, "write_cache": false, "hosts": HOSTS }),
        json!({ "command": "snapshot", "volume": "v", "name": "s" }),
        json!({ "command": "grow_volume", "name": "v", "size": 8192 }),
        json!({ "command": "clone", "volume": "v", "snapshot": "s", "name": "least clone" }),
        json!({ "command": "clone", "volume": "v", "snapshot": "s", "name": "clone", "hosts": HOSTS }),
        json!({ "command": "rollback", "volume": "v", "snapshot": "s" }),
        json!({ "command": "list_volumes" }),
        json!({ "command": "delete_snapshot", "volume": "v", "snapshot": "s" }),
        json!({ "command": "delete_volume", "name": "v" }),
        json!({ "command": "create_table", "name": "least" }),
        json!({ "command": "create_table", "name": "new", "engine": "lsm", "shard_prefix": 2, "hosts": HOSTS }),
        json!({ "command": "list_tables" }),
        json!({ "command": "delete_table", "name": "new" }),
    ] {
        let (command, answer) = (request["command"].as_str().unwrap(), ask(&request));
        assert!(answer.get("ok").is_some(), "{request} is refused: {answer}");
        surface.add_json(&format!("{command} takes "), &request);
        surface.add_json(&format!("{command} answers "), &answer);
    }
    surface.add_json("a refusal is ", &ask(&json!({ "command": "delete_table", "name": "new" })));
    surface.assert_keeps("admin-socket.txt");
}

#[test]
fn metrics_are_kept() {
    let (mut surface, (_appliance, _server, address)) = (Surface::default(), busy_server());
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    for line in page.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
            surface.add(format!("{name} is a {kind}"));
        } else if let Some((series, _)) = line.rsplit_once(' ').filter(|_| line.starts_with("wearless_")) {
            let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
            surface.add(format!("{name} has samples"));
            for (label, value) in labels.split(',').filter_map(|label| label.split_once('=')) {
                let is_free = ["pool", "version", "device", "name"].contains(&label);
                surface.add(format!("{name} has {label}={}", if is_free { "*" } else { value }));
            }
        }
    }
    surface.assert_keeps("metrics.txt");
}
