//! The rules that a config must meet on any machine. What depends on the devices is for `format` to judge.

use std::collections::HashSet;
use std::net::SocketAddr;

use super::section::{Place, Problem};
use super::{Config, DeviceConfig, DeviceKind, Role};
use crate::base::error::{Error, Result};
use crate::base::size::{MAX_SHARDS, SLOT_BYTES, show_apart, show_size};

const MAX_NAME_BYTES: usize = 64;
pub const MAX_VOLUME_BYTES: u64 = 1 << 50;
/// The longest shard prefix, which is the length of the longest key.
const MAX_SHARD_PREFIX: u16 = 1024;
/// NVMe allows 223 bytes, and the subsystem for tables adds `:kv`.
const MAX_NQN_BYTES: usize = 220;
/// The most tables and volumes that any pool can have.
const MAX_OBJECTS: usize = 65_535;
const MAX_LISTENERS: usize = 8;
/// The lowest limit on a volume's bytes a second, at which the longest command takes a second.
const LEAST_BANDWIDTH: u64 = 128 << 10;

/// The result of one rule. The error says what is wrong and gives the remedy.
pub(super) type Verdict = Result<(), String>;

pub(super) fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise()) }
}

pub(super) fn at(place: Place, key: &str, verdict: Verdict) -> Result<(), Problem> {
    verdict.map_err(|message| place.problem(key, message))
}

/// The rule for the name of a table or volume, wherever it comes from.
pub fn check_name(text: &str) -> Result<()> {
    name(text).map_err(Error::Invalid)
}

/// The rules for the shape of a volume, wherever it comes from.
pub fn check_volume(size: u64, block_bytes: u32) -> Result<()> {
    volume_size(size).and(block_size(block_bytes)).map_err(Error::Invalid)
}

/// The rule for a volume's limit on bytes a second, wherever it comes from.
pub fn check_bandwidth(bytes: u64) -> Result<()> {
    bandwidth(bytes).map_err(Error::Invalid)
}

pub fn check(config: &Config) -> Result<(), Problem> {
    let top = Place::Top;
    at(top, "cores", cores(&config.cores))?;
    at(top, "shards", config.shards.map_or(Ok(()), |shards| from_one_to(MAX_SHARDS, shards)))?;
    at(top, "memory", require(config.memory >= 1 << 20, || lacks_unit(config.memory, "256MiB")))?;
    at(top, "log_size", config.log_size.map_or(Ok(()), whole_slots))?;
    let at_least = |least: u64, bytes: Option<u64>| {
        require(bytes.is_none_or(|bytes| bytes >= least), || format!("write at least {}", show_size(least)))
    };
    at(top, "log_budget", at_least(1 << 20, config.log_budget))?;
    at(top, "checkpoint_interval", at_least(64 << 10, config.checkpoint_interval))?;
    at(top, "space_warning", share(config.space_warning, "0.8"))?;
    at(top, "memtable_size", at_least(16 << 10, config.memtable_size))?;
    let from_two_to = |most: u8, number| require((2..=most).contains(&number), || format!("write from 2 to {most}"));
    at(top, "merge_after", from_two_to(12, config.merge_after))?;
    at(top, "level_ratio", from_two_to(20, config.level_ratio))?;
    devices(&config.devices)?;

    let export = Place::Table("export");
    at(export, "listen", listeners(&config.export.listeners()))?;
    at(export, "nqn", config.export.nqn.as_deref().map_or(Ok(()), nqn))?;

    let objects = config.volumes.len() + config.tables.len();
    let too_many = || format!("there are {objects} volumes and tables; a pool can have {MAX_OBJECTS}, so remove some");
    at(top, if config.volumes.is_empty() { "table" } else { "volume" }, require(objects <= MAX_OBJECTS, too_many))?;
    let (mut volumes, mut tables) = Default::default();
    for (index, volume) in config.volumes.iter().enumerate() {
        let place = Place::Item("volume", index);
        at(place, "name", new_name(&volume.name, &mut volumes))?;
        at(place, "max_bandwidth", volume.max_bandwidth.map_or(Ok(()), bandwidth))?;
        at(place, "size", volume_size(volume.size))?;
        at(place, "block_size", block_size(volume.block_size))?;
    }
    for (index, table) in config.tables.iter().enumerate() {
        let place = Place::Item("table", index);
        at(place, "name", new_name(&table.name, &mut tables))?;
        at(place, "shard_prefix", table.shard_prefix.map_or(Ok(()), |bytes| from_one_to(MAX_SHARD_PREFIX, bytes)))?;
    }
    super::access::check(config)
}

fn cores(cores: &[usize]) -> Verdict {
    require(!cores.is_empty(), || "the list is empty; name at least one core, as in [0]".into())?;
    let mut sorted = cores.to_vec();
    sorted.sort_unstable();
    let twice = sorted.windows(2).find(|pair| pair[0] == pair[1]);
    twice.map_or(Ok(()), |pair| Err(format!("core {} is listed twice; list each core once", pair[0])))
}

fn listeners(all: &[SocketAddr]) -> Verdict {
    require(all.len() <= MAX_LISTENERS, || format!("it has {} addresses; list at most {MAX_LISTENERS}", all.len()))?;
    all.iter().enumerate().try_for_each(|(index, one)| {
        require(one.port() != 0, || "hosts cannot connect to port 0; choose one such as 4420".into())?;
        let overlaps = |other: &&SocketAddr| {
            let is_wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
            (one.port(), one.is_ipv4()) == (other.port(), other.is_ipv4()) && (is_wildcard || one.ip() == other.ip())
        };
        all[..index].iter().find(overlaps).map_or(Ok(()), |other| Err(format!("{other} and {one} overlap; remove one")))
    })
}

fn bandwidth(bytes: u64) -> Verdict {
    require(bytes == 0 || bytes >= LEAST_BANDWIDTH, || {
        format!(
            "{bytes} bytes a second is below the least of 128KiB; write a size such as \"100MiB\", or 0 for no limit"
        )
    })
}

fn devices(devices: &[DeviceConfig]) -> Result<(), Problem> {
    let has_data = devices.iter().any(|device| device.role == Role::Data);
    let remedy = "the pool has no data device; add a [[device]] with kind = \"file\", a `path` and a `size`";
    at(Place::Top, "device", require(has_data, || remedy.into()))?;

    for (index, device) in devices.iter().enumerate() {
        let (place, earlier) = (Place::Item("device", index), &devices[..index]);
        let second_log = device.role == Role::Log && earlier.iter().any(|other| other.role == Role::Log);
        at(place, "role", require(!second_log, || "a pool has at most one log device; remove one".into()))?;
        at(place, "zone_size", device.zone_size.map_or(Ok(()), whole_slots))?;
        at(place, "cleaning_unit", device.cleaning_unit.map_or(Ok(()), whole_slots))?;
        let rated = |bytes| require(bytes >= 1 << 20, || lacks_unit(bytes, "600TBW"));
        at(place, "endurance", device.endurance.map_or(Ok(()), rated))?;

        let twin = earlier.iter().position(|other| same_device(&other.kind, &device.kind));
        let once = twin.map_or(Ok(()), |twin| Err(format!("[[device]] {} is the same; list it once", twin + 1)));
        let large_enough = |size| require(size >= 1 << 20, || lacks_unit(size, "1GiB"));
        match &device.kind {
            DeviceKind::File { size, .. } => {
                at(place, "path", once)?;
                at(place, "size", size.map_or(Ok(()), large_enough))?;
            }
            DeviceKind::Nvme { address, namespace } => {
                at(place, "address", nvme_address(address).and(once))?;
                at(place, "namespace", from_one_to(u32::MAX - 1, *namespace))?;
            }
            DeviceKind::Model { size, spare, unit, .. } => {
                at(place, "size", large_enough(*size))?;
                at(place, "spare", share(*spare, "0.18"))?;
                at(place, "unit", unit.map_or(Ok(()), whole_slots))?;
            }
        }

        let is_model = |device: &DeviceConfig| matches!(device.kind, DeviceKind::Model { .. });
        let remedy = "a model loses its data at each stop, and would take the pool with it; use only models, or none";
        at(place, "kind", require(is_model(device) == is_model(&devices[0]), || remedy.into()))?;
    }
    Ok(())
}

fn same_device(one: &DeviceKind, other: &DeviceKind) -> bool {
    match (one, other) {
        (DeviceKind::File { path: one, .. }, DeviceKind::File { path: other, .. }) => one == other,
        (DeviceKind::Nvme { .. }, DeviceKind::Nvme { .. }) => one == other,
        _ => false,
    }
}

fn from_one_to<T: Into<u64>>(most: T, number: T) -> Verdict {
    let (most, number) = (most.into(), number.into());
    require((1..=most).contains(&number), || format!("found {number}; write a number from 1 to {most}"))
}

fn share(share: f64, example: &str) -> Verdict {
    require(share > 0.0 && share < 1.0, || {
        format!("found {share}; write a fraction between 0 and 1, such as {example}")
    })
}

fn lacks_unit(bytes: u64, example: &str) -> String {
    format!("{} is far too little; write a size with its unit, such as {example:?}", show_size(bytes))
}

fn whole_slots(bytes: u64) -> Verdict {
    let slot = SLOT_BYTES as u64;
    require(bytes >= slot, || lacks_unit(bytes, "64MiB"))?;
    require(bytes.is_multiple_of(slot), || {
        format!("{bytes} bytes is not a multiple of 4KiB; write \"{}KiB\", for one", bytes / slot * 4)
    })
}

fn volume_size(bytes: u64) -> Verdict {
    require(bytes <= MAX_VOLUME_BYTES, || {
        let [bytes, most] = show_apart(bytes, MAX_VOLUME_BYTES);
        format!("{bytes} is too large; a volume has at most {most}")
    })?;
    whole_slots(bytes)
}

fn block_size(bytes: u32) -> Verdict {
    require(matches!(bytes, 512 | 4096), || "this block size is not supported; use 4096 or 512".into())
}

fn name(name: &str) -> Verdict {
    let bytes = name.len();
    require((1..=MAX_NAME_BYTES).contains(&bytes), || {
        format!("the name has {bytes} bytes; choose one of 1 to {MAX_NAME_BYTES}")
    })?;
    require(!name.contains(char::is_control), || format!("the name {name:?} has a control character; remove it"))
}

fn new_name<'a>(text: &'a str, earlier: &mut HashSet<&'a str>) -> Verdict {
    name(text)?;
    require(earlier.insert(text), || format!("the name {text:?} is used twice; rename one"))
}

/// Whether `text` is `DOMAIN:BUS:DEVICE.FUNCTION`, in hexadecimal.
pub fn is_pci_address(text: &str) -> bool {
    let shape: String = text.chars().map(|c| if c.is_ascii_hexdigit() { '0' } else { c }).collect();
    matches!(shape.as_str(), "0000:00:00.0" | "00000:00:00.0")
}

fn nvme_address(address: &str) -> Verdict {
    let remote = address.strip_prefix("tcp://").and_then(|rest| rest.split_once('/'));
    let is_remote = remote.is_some_and(|(endpoint, nqn)| {
        let is_endpoint = |(host, port): (&str, &str)| !host.is_empty() && port.parse::<u16>().is_ok();
        endpoint.rsplit_once(':').is_some_and(is_endpoint) && nqn.starts_with("nqn.")
    });
    require(!address.starts_with('/'), || format!("{address:?} is a path; use kind = \"file\" for a block device"))?;
    require(is_remote || is_pci_address(address), || {
        format!("{address:?} is no NVMe address; write one such as \"0000:01:00.0\" or \"tcp://HOST:PORT/NQN\"")
    })
}

/// A host may connect under any name of this length, whatever its form, and so may be listed under it.
pub(super) fn host_nqn(nqn: &str) -> Verdict {
    const MOST_BYTES: usize = 223;
    require((1..=MOST_BYTES).contains(&nqn.len()), || {
        format!("a host's NQN has 1 to {MOST_BYTES} bytes, and this has {}; copy it from /etc/nvme/hostnqn", nqn.len())
    })?;
    require(!nqn.contains(char::is_control), || format!("{nqn:?} has a control character; remove it"))
}

/// Checks for one of the two forms of an NVMe qualified name, as strictly as SPDK's target takes them.
fn nqn(nqn: &str) -> Verdict {
    require(nqn.len() <= MAX_NQN_BYTES, || format!("it has {} bytes; shorten it to {MAX_NQN_BYTES}", nqn.len()))?;
    require(nqn != "nqn.2014-08.org.nvmexpress.discovery", || "it is the discovery service's; choose another".into())?;
    if let Some(uuid) = nqn.strip_prefix("nqn.2014-08.org.nvmexpress:uuid:") {
        let is_uuid = uuid.parse::<uuid::fmt::Hyphenated>().is_ok();
        return require(is_uuid, || format!("{uuid:?} is not a UUID; write one as `uuidgen` prints it"));
    }
    let is_label = |label: &str| {
        label.len() <= 63
            && label.starts_with(|c: char| c.is_ascii_alphabetic())
            && !label.ends_with('-')
            && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    let well_formed = || {
        let (date, rest) = nqn.strip_prefix("nqn.")?.split_once('.')?;
        let (domain, name) = rest.split_once(':')?;
        let date: String = date.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
        let is_name = !name.is_empty() && !name.contains(|c: char| c.is_control() || c.is_whitespace());
        Some(date == "0000-00" && domain.split('.').all(is_label) && is_name)
    };
    require(well_formed() == Some(true), || {
        format!(
            "{nqn:?} is not an NQN; write nqn.YEAR-MONTH.REVERSED-DOMAIN:NAME, as in \"nqn.2026-12.com.example:pool\""
        )
    })
}
