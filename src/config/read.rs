//! Turns TOML text into a [`Config`]: the keys of each section and their types.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::section::{
    Convert, Place, Problem, Section, boolean, choice, fraction, integer, integers, nearest, size, string,
};
use super::{
    Config, DeviceConfig, DeviceKind, ExportConfig, HostConfig, MetricsConfig, ModelDrive, Polling, Role, TableConfig,
    VolumeConfig, access, rules,
};
use crate::base::error::{Error, Result};
use crate::base::options::{Cleaning, Compression, Engine, Nowa, Placement, Remap};
use crate::base::text::{line_at, normalize};

const SETTINGS: &[&str] = &[
    "cores",
    "shards",
    "memory",
    "admin_socket",
    "compression",
    "polling",
    "log_size",
    "log_budget",
    "checkpoint_interval",
    "max_checkpoint_count",
    "hold_updates",
    "remap",
    "memtable_size",
    "merge_after",
    "level_ratio",
    "nowa",
    "placement",
    "cleaning",
    "scrub_rate",
    "space_warning",
];
const SECTIONS: &[&str] = &["device", "export", "metrics", "host", "volume", "table"];
const DEVICE: &[&str] = &["kind", "role", "zone_size", "cleaning_unit", "endurance"];
const FILE: &[&str] = &["path", "size"];
const NVME: &[&str] = &["address", "namespace"];
const MODEL: &[&str] = &["drive", "size", "spare", "unit"];
const EXPORT: &[&str] = &["listen", "nqn", "tls", "rdma", "allow_any_host", "only_listed_hosts"];
const METRICS: &[&str] = &["listen", "allow_any_host"];
const HOST: &[&str] = &["nqn", "secret_file", "controller_secret_file", "tls_key_file"];
const VOLUME: &[&str] =
    &["name", "size", "block_size", "write_cache", "hosts", "read_only", "max_iops", "max_bandwidth"];
const TABLE: &[&str] = &["name", "shard_prefix", "engine", "hosts"];

/// Reads a config from `text`. `name` stands for the text in messages.
pub fn config(text: &str, name: &str, folder: &Path) -> Result<Config> {
    let text = normalize(text);
    let line = |offset| line_at(text.as_bytes(), offset);
    let uncommented = text.lines().map(|line| line.split('#').next().unwrap_or_default());
    if let Some((line, _)) = (1..).zip(uncommented).find(|(_, source)| access::holds_secret(source)) {
        let remedy = "put it in a file that only the server's user may read, and write that file's path here";
        return Err(Error::Config(format!("{name}:{line}: a secret does not belong in the config; {remedy}")));
    }
    let top = DeTable::parse(&text).map_err(|error| {
        let line = line(error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default();
        Error::Config(format!("{name}:{line}: {}", syntax(source, error.message())))
    })?;
    let config = whole(&Section::top(top.get_ref()), folder).and_then(|config| rules::check(&config).map(|()| config));
    config.map_err(|problem| Error::Config(format!("{name}:{}: {problem}", line(problem.offset(top.get_ref())))))
}

/// Explains a line that is not TOML, naming the usual slips.
fn syntax(source: &str, cause: &str) -> String {
    let unquoted = source.split_once('=').is_some_and(|(_, value)| !value.trim_start().starts_with(['"', '\'', '[']));
    let remedy = if cause.contains("duplicate") {
        "keep only one of the two".to_owned()
    } else if source.contains(['“', '”', '‘', '’', '„']) {
        "replace the curly quotes with straight ones (\")".to_owned()
    } else if let Some(odd) = source.chars().find(|&c| !matches!(c, ' ' | '\t') && is_invisible(c)) {
        format!("remove the invisible character U+{:04X}", u32::from(odd))
    } else if source.contains('\\') {
        "put text that has backslashes in single quotes".to_owned()
    } else if unquoted {
        "put text and sizes in double quotes".to_owned()
    } else {
        "a line is `key = value`, a [section] or a # comment".to_owned()
    };
    let shown: String = source.trim().chars().take(80).map(|c| if c.is_control() { ' ' } else { c }).collect();
    format!("`{shown}` is not valid TOML ({cause}); {remedy}")
}

fn is_invisible(character: char) -> bool {
    character.is_control() || character.is_whitespace() || matches!(character, '\u{200b}'..='\u{200f}' | '\u{feff}')
}

fn refuse_unknown(section: &Section, known: &[&[&str]]) -> Result<(), Problem> {
    let known = known.concat();
    let Some(key) = section.unknown_key(&known) else { return Ok(()) };
    let sections = [("[[device]]", [DEVICE, FILE, NVME, MODEL].concat()), ("[export]", EXPORT.to_vec())];
    let sections = sections.into_iter().chain([("[[volume]]", VOLUME.to_vec()), ("[[table]]", TABLE.to_vec())]);
    let sections = sections.chain([("[[host]]", HOST.to_vec()), ("[metrics]", METRICS.to_vec())]);
    let sections: Vec<_> = sections.filter(|(_, keys)| keys.contains(&key)).map(|(name, _)| name).collect();
    let remedy = if SETTINGS.contains(&key) && !matches!(section.place, Place::Top) {
        "move it above the first section".to_owned()
    } else if !sections.is_empty() {
        format!("it belongs under {}", sections.join(" or "))
    } else if let Some(near) = nearest(key, known.iter().copied()) {
        format!("did you mean `{near}`?")
    } else {
        format!("the keys here are {}", known.join(", "))
    };
    Err(section.place.problem(key, format!("unknown key; {remedy}")))
}

/// Reads `nowa`: a method's name, or `true` for the default and `false` for none.
fn nowa(value: &DeValue) -> Result<Nowa, String> {
    match value.as_bool() {
        Some(on) => Ok(if on { Nowa::default() } else { Nowa::Off }),
        None => {
            choice(&[("auto", Nowa::Auto), ("groups", Nowa::Groups), ("bursts", Nowa::Bursts), ("off", Nowa::Off)])(
                value,
            )
        }
    }
}

fn whole(top: &Section, folder: &Path) -> Result<Config, Problem> {
    refuse_unknown(top, &[SETTINGS, SECTIONS])?;
    let codecs = [("lz4", Compression::Lz4), ("zstd", Compression::Zstd), ("none", Compression::None)];
    let pollings = [("auto", Polling::Auto), ("always", Polling::Always)];
    let remaps = [("on", Remap::On), ("base", Remap::Base), ("off", Remap::Off)];
    let (default, scrub_rate) = (Config::new(Vec::new()), top.optional("scrub_rate", size)?);
    Ok(Config {
        cores: top.optional("cores", integers)?.unwrap_or(default.cores),
        shards: top.optional("shards", integer)?,
        memory: top.optional("memory", size)?.unwrap_or(default.memory),
        admin_socket: top.optional("admin_socket", path(folder))?,
        compression: top.optional("compression", choice(&codecs))?.unwrap_or(default.compression),
        polling: top.optional("polling", choice(&pollings))?.unwrap_or(default.polling),
        log_size: top.optional("log_size", size)?,
        log_budget: top.optional("log_budget", size)?,
        checkpoint_interval: top.optional("checkpoint_interval", size)?,
        max_checkpoint_count: top.optional("max_checkpoint_count", integer)?,
        hold_updates: top.optional("hold_updates", boolean)?.unwrap_or(default.hold_updates),
        remap: top.optional("remap", choice(&remaps))?.unwrap_or(default.remap),
        memtable_size: top.optional("memtable_size", size)?,
        merge_after: top.optional("merge_after", integer)?.unwrap_or(default.merge_after),
        level_ratio: top.optional("level_ratio", integer)?.unwrap_or(default.level_ratio),
        nowa: top.optional("nowa", nowa)?.unwrap_or(default.nowa),
        placement: top.optional("placement", choice(&Placement::NAMES))?.unwrap_or(default.placement),
        cleaning: top.optional("cleaning", choice(&Cleaning::NAMES))?.unwrap_or(default.cleaning),
        scrub_rate: scrub_rate.unwrap_or(default.scrub_rate),
        scrub_rate_origin: super::Origin { is_in_file: scrub_rate.is_some() },
        space_warning: top.optional("space_warning", fraction)?.unwrap_or(default.space_warning),
        metrics: top.table("metrics")?.map(metrics).transpose()?,
        devices: top.items("device", |section| device(&section, folder))?,
        export: top.table("export")?.map(export).transpose()?.unwrap_or(default.export),
        hosts: top.items("host", |section| host(&section, folder))?,
        volumes: top.items("volume", volume)?,
        tables: top.items("table", table)?,
    })
}

fn device(section: &Section, folder: &Path) -> Result<DeviceConfig, Problem> {
    type Read = fn(&Section, &Path) -> Result<DeviceKind, Problem>;
    let kinds: [(_, (_, Read)); 3] = [("file", (FILE, file)), ("nvme", (NVME, nvme)), ("model", (MODEL, model))];

    refuse_unknown(section, &[DEVICE, FILE, NVME, &["drive", "spare", "unit"]])?;
    let (keys, read) = section.required("kind", "file", choice(&kinds))?;
    if let Some(key) = section.unknown_key(&[DEVICE, keys].concat()) {
        let owners = kinds.iter().filter(|(_, (keys, _))| keys.contains(&key));
        let owners: Vec<_> = owners.map(|(kind, _)| format!("{kind:?}")).collect();
        let message = format!("only a device of kind {} has it; remove it or change `kind`", owners.join(" or "));
        return Err(section.place.problem(key, message));
    }
    Ok(DeviceConfig {
        kind: read(section, folder)?,
        role: section.optional("role", choice(&[("data", Role::Data), ("log", Role::Log)]))?.unwrap_or_default(),
        zone_size: section.optional("zone_size", size)?,
        cleaning_unit: section.optional("cleaning_unit", size)?,
        endurance: section.optional("endurance", endurance)?,
    })
}

fn file(section: &Section, folder: &Path) -> Result<DeviceKind, Problem> {
    let path = section.required("path", "pool.img", path(folder))?;
    Ok(DeviceKind::File { path, size: section.optional("size", size)? })
}

fn nvme(section: &Section, _: &Path) -> Result<DeviceKind, Problem> {
    let address = section.required("address", "0000:01:00.0", string)?.trim().to_owned();
    // `lspci` leaves out a domain of zero.
    let with_domain = format!("0000:{address}");
    let address = if rules::is_pci_address(&with_domain) { with_domain } else { address };
    Ok(DeviceKind::Nvme { address, namespace: section.optional("namespace", integer)?.unwrap_or(1) })
}

fn model(section: &Section, _: &Path) -> Result<DeviceKind, Problem> {
    let drives = [("conventional", ModelDrive::Conventional), ("zns", ModelDrive::Zns), ("fdp", ModelDrive::Fdp)];
    Ok(DeviceKind::Model {
        drive: section.optional("drive", choice(&drives))?.unwrap_or(ModelDrive::Conventional),
        size: section.required("size", "1GiB", size)?,
        spare: section.optional("spare", fraction)?.unwrap_or(DeviceKind::DEFAULT_SPARE),
        unit: section.optional("unit", size)?,
    })
}

fn export(section: Section) -> Result<ExportConfig, Problem> {
    refuse_unknown(&section, &[EXPORT])?;
    let one_or_more = |value: &DeValue| match value.as_array() {
        Some(list) if list.is_empty() => Err("the list is empty; name an address such as \"127.0.0.1:4420\"".into()),
        Some(list) => list.iter().map(|item| listen(item.get_ref())).collect(),
        None => listen(value).map(|only| vec![only]),
    };
    let mut addresses = section.optional("listen", one_or_more)?.unwrap_or(ExportConfig::default().listeners());
    Ok(ExportConfig {
        listen: addresses.remove(0),
        also_listen: addresses,
        nqn: section.optional("nqn", string)?,
        tls: section.optional("tls", boolean)?.unwrap_or_default(),
        rdma: section.optional("rdma", listen)?,
        only_listed_hosts: section.optional("only_listed_hosts", boolean)?.unwrap_or_default(),
        allow_any_host: section.optional("allow_any_host", boolean)?.unwrap_or_default(),
    })
}

fn metrics(section: Section) -> Result<MetricsConfig, Problem> {
    refuse_unknown(&section, &[METRICS])?;
    let with_port = |value: &DeValue| {
        let address = listen(value)?;
        let has_port = address.port() != 0 && string(value)?.trim().ends_with(&format!(":{}", address.port()));
        has_port.then_some(address).ok_or_else(|| "it has no port; add one, as in \"127.0.0.1:9420\"".to_owned())
    };
    Ok(MetricsConfig {
        listen: section.required("listen", "127.0.0.1:9420", with_port)?,
        allow_any_host: section.optional("allow_any_host", boolean)?.unwrap_or_default(),
    })
}

/// Reads `endurance`: a size, or what data sheets give: terabytes or petabytes written, in powers of 1000.
fn endurance(value: &DeValue) -> Result<u64, String> {
    let text = value.as_str().unwrap_or_default().trim().to_ascii_uppercase();
    let rated = |(unit, bytes): (&str, f64)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * bytes);
    match [("TBW", 1e12), ("PBW", 1e15)].into_iter().find_map(rated) {
        Some(bytes) if bytes.is_finite() => Ok(bytes.round() as u64),
        _ => size(value).map_err(|_| {
            "write it as the data sheet does, such as \"600TBW\" or \"7.008PBW\", with no separator of thousands; \
             for DWPD, multiply by the drive's terabytes and the days of its warranty"
                .to_owned()
        }),
    }
}

fn host(section: &Section, folder: &Path) -> Result<HostConfig, Problem> {
    refuse_unknown(section, &[HOST])?;
    Ok(HostConfig {
        nqn: section.required("nqn", "nqn.2026-12.com.example:web", string)?,
        secret_file: section.optional("secret_file", path(folder))?,
        controller_secret_file: section.optional("controller_secret_file", path(folder))?,
        tls_key_file: section.optional("tls_key_file", path(folder))?,
    })
}

fn volume(section: Section) -> Result<VolumeConfig, Problem> {
    refuse_unknown(&section, &[VOLUME])?;
    let volume = VolumeConfig::new(section.required("name", "vol0", string)?, section.required("size", "8GiB", size)?);
    let block_size = section.optional("block_size", size)?.map(|bytes| u32::try_from(bytes).unwrap_or(u32::MAX));
    let write_cache = section.optional("write_cache", boolean)?;
    let hosts = section.optional("hosts", access::nqns)?;
    Ok(VolumeConfig {
        block_size: block_size.unwrap_or(volume.block_size),
        write_cache: write_cache.unwrap_or(volume.write_cache),
        write_cache_origin: super::Origin { is_in_file: write_cache.is_some() },
        hosts,
        read_only: section.optional("read_only", boolean)?,
        max_iops: section.optional("max_iops", integer)?,
        max_bandwidth: section.optional("max_bandwidth", size)?,
        ..volume
    })
}

fn table(section: Section) -> Result<TableConfig, Problem> {
    refuse_unknown(&section, &[TABLE])?;
    let name = section.required("name", "users", string)?;
    let hosts = section.optional("hosts", access::nqns)?;
    let engines = [Engine::BTree, Engine::Lsm].map(|engine| (engine.name(), engine));
    let engine = section.optional("engine", choice(&engines))?.unwrap_or_default();
    Ok(TableConfig { name, hosts, engine, shard_prefix: section.optional("shard_prefix", integer)? })
}

fn path(folder: &Path) -> impl Convert<PathBuf> {
    move |value: &DeValue| match string(value)? {
        path if path.trim().is_empty() => Err("it is empty; write a path".to_owned()),
        path if path.starts_with("~/") => Err("only a shell knows what ~ means; write the path in full".to_owned()),
        path if path.contains(char::is_control) => Err(format!("{path:?} has a control character; remove it")),
        path => Ok(folder.join(path)),
    }
}

fn listen(value: &DeValue) -> Result<SocketAddr, String> {
    let given = string(value)?;
    let text = given.trim().replacen("localhost", &Ipv4Addr::LOCALHOST.to_string(), 1);
    let without_port = |_| text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, ExportConfig::default().listen.port()));
    text.parse().or_else(without_port).map_err(|_| {
        format!("{given:?} is not an IP address and a port; write one such as \"127.0.0.1:4420\" or \"[::1]:4420\"")
    })
}
