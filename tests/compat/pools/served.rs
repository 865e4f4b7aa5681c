//! What the released server kept in a pool's catalog: namespace ids, hosts, write caches and lifetime totals.
//! `tests/images/0.1.0/serve.sh` has the commands that made these pools.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::common::appliance::{Appliance, NQN};

fn recorded(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/images/0.1.0").join(name)).unwrap()
}

/// Asserts that `now` has all that `then` has, bar the figures of room, which depend on what has been written out.
fn assert_kept(then: &Value, now: &Value, path: &str) {
    match then {
        Value::Object(fields) => {
            for (key, then) in fields.iter().filter(|(key, _)| !["logical", "stored"].contains(&key.as_str())) {
                assert_kept(then, &now[key], &format!("{path}.{key}"));
            }
        }
        Value::Array(items) => {
            assert_eq!(now.as_array().map(Vec::len), Some(items.len()), "{path}: {now}");
            (0..).zip(items).for_each(|(index, then)| assert_kept(then, &now[index], &format!("{path}[{index}]")));
        }
        _ => assert_eq!(now, then, "{path}"),
    }
}

#[test]
fn a_released_server_s_records_are_kept() {
    // The first server stopped in order, and the second was killed. Deleted objects had the last namespace ids.
    for (name, sky, starts, crashes, next_ids) in
        [("served-closed", "blue", 1, 0, [4, 3]), ("served-crashed", "black", 2, 1, [6, 4])]
    {
        let appliance = Appliance::new();
        let device = "[[device]]\nkind = 'file'\npath = 'pool.img'";
        let export = format!("[export]\nlisten = '{}'\nnqn = '{NQN}'", appliance.address);
        appliance.configure(&format!("memory = '4MiB'\nadmin_socket = 'admin.sock'\n{device}\n{export}"));
        // The release gave this volume a write cache, which a config that is silent on it must not take away.
        appliance.extend("", "[[volume]]\nname = 'plain'\nsize = '1GiB'");
        let bytes = zstd::decode_all(&recorded(&format!("{name}-0.zst"))[..]).unwrap();
        fs::write(appliance.folder().join("pool.img"), bytes).unwrap();

        // Each round ends by killing its server.
        for round in 0..2 {
            assert_eq!(appliance.json(&["check"])["sound"], true);
            let _server = appliance.serve();
            let lifetime = &appliance.status()["lifetime"];
            assert_eq!([&lifetime["starts"], &lifetime["crashes"]], [starts + round + 1, crashes + round], "{name}");
            assert!(lifetime["tables"]["bytes_written"].as_u64() > Some(0), "{name}: {lifetime}");
            assert_eq!(appliance.succeed(&["kv", "get", "sky", "--table", "plain"]), sky);

            let kinds = [("volume", &["--size", "1MiB"][..]), ("table", &[])];
            for ((kind, flags), next_id) in kinds.into_iter().zip(next_ids) {
                let then = serde_json::from_slice(&recorded(&format!("{name}-{kind}s.json"))).unwrap();
                assert_kept(&then, &appliance.json(&[kind, "list"]), name);
                let new = appliance.json(&[&[kind, "create", "new"], flags].concat());
                assert_eq!(new["nsid"], json!(next_id + round), "{name}: the next {kind}");
                appliance.succeed(&[kind, "delete", "new", "--yes"]);
            }
        }
    }
}
