//! The answers of `volume`, `table` and `host`, for people.

use std::time::{Duration, SystemTime};

use serde::Deserialize;
use serde_json::Value;

use super::columns::{columns, word};
use crate::admin::{HostList, Listed, Offered};
use crate::base::size::show_size;
use crate::pool::Snapshot;

pub fn text(answer: &Value) -> String {
    let list = |key| Vec::<Listed>::deserialize(answer.get(key)?).ok();
    if let Ok(listed) = Listed::deserialize(answer) {
        listed.to_string()
    } else if let Ok(list) = HostList::deserialize(answer) {
        hosts(&list)
    } else if let Some(list) = list("volumes") {
        if list.is_empty() { "no volumes".into() } else { volumes(&list) + &snapshots(&list) }
    } else if let Some(list) = list("tables") {
        if list.is_empty() { "no tables".into() } else { tables(&list) }
    } else {
        let line = |(key, name): (&String, &Value)| format!("{key} {:?}\n", name.as_str().unwrap_or_default());
        answer.as_object().into_iter().flatten().map(line).collect()
    }
}

fn allowed(offered: &Offered) -> String {
    match offered.hosts.as_deref() {
        None => "any".into(),
        Some([]) => "none".into(),
        Some(hosts) => hosts.iter().map(|host| word(host)).collect::<Vec<_>>().join(","),
    }
}

fn volumes(list: &[Listed]) -> String {
    let row = |it: &Listed| {
        let shared = it.space.as_ref().map(|space| space.space.shared);
        let [size, used, stored, shared] =
            [it.size, Some(it.logical), Some(it.stored), shared].map(|bytes| bytes.map(show_size).unwrap_or_default());
        let block = it.block_size.unwrap_or_default().to_string();
        [
            word(&it.name),
            it.offered.nsid.to_string(),
            size,
            block,
            used,
            stored,
            shared,
            allowed(&it.offered),
            it.offered.options().join(", "),
        ]
    };
    columns(["VOLUME", "NSID", "SIZE", "BLOCK", "USED", "STORED", "SHARED", "HOSTS", "OPTIONS"], list.iter().map(row))
}

fn snapshots(list: &[Listed]) -> String {
    let row = |volume: &Listed, Snapshot { name, taken, space, .. }: &Snapshot| {
        // The calendar ends with the year 9999.
        let taken = SystemTime::UNIX_EPOCH + Duration::from_secs((*taken).min(253_402_300_799));
        let offered = volume.exported_snapshots.get(name);
        let [nsid, hosts, options] =
            offered.map(|it| [it.nsid.to_string(), allowed(it), it.options().join(", ")]).unwrap_or_default();
        let [own, shared] = [space.own, space.shared].map(show_size);
        [
            word(&format!("{}@{name}", volume.name)),
            nsid,
            humantime::format_rfc3339_seconds(taken).to_string(),
            own,
            shared,
            hosts,
            options,
        ]
    };
    let all =
        list.iter().flat_map(|volume| volume.space.iter().flat_map(|it| &it.snapshots).map(move |it| (volume, it)));
    let rows: Vec<_> = all.map(|(volume, snapshot)| row(volume, snapshot)).collect();
    if rows.is_empty() {
        String::new()
    } else {
        "\n".to_owned() + &columns(["SNAPSHOT", "NSID", "TAKEN", "OWN", "SHARED", "HOSTS", "OPTIONS"], rows)
    }
}

fn tables(list: &[Listed]) -> String {
    let row = |it: &Listed| {
        let engine = it.engine.unwrap_or_default().name().into();
        [
            word(&it.name),
            it.offered.nsid.to_string(),
            engine,
            show_size(it.logical),
            show_size(it.stored),
            allowed(&it.offered),
        ]
    };
    columns(["TABLE", "NSID", "ENGINE", "USED", "STORED", "HOSTS"], list.iter().map(row))
}

fn hosts(list: &HostList) -> String {
    let rows = list.hosts.iter().map(|host| {
        let keys = [(host.secret, "secret"), (host.controller_secret, "controller-secret"), (host.tls_key, "tls-key")];
        let keys: Vec<_> = keys.into_iter().filter(|(has, _)| *has).map(|(_, key)| key).collect();
        [word(&host.nqn), host.listed_by.clone().unwrap_or_default(), keys.join(","), host.connected_from.join(",")]
    });
    let table = if list.hosts.is_empty() {
        "no hosts\n".into()
    } else {
        columns(["HOST", "LISTED BY", "KEYS", "CONNECTED FROM"], rows)
    };
    table + if list.any_host { "hosts that are not listed may connect too" } else { "" }
}
