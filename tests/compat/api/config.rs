//! `Config` and its parts.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use wearless::{Cleaning, Compression, Config, DeviceConfig, DeviceKind, Engine, ExportConfig, HostConfig};
use wearless::{MetricsConfig, ModelDrive, Nowa, Placement, Polling, Remap, Result, Role, TableConfig, VolumeConfig};

use super::{Plain, type_of};

implement!(Config, DeviceConfig, DeviceKind => Plain + Clone + Debug + PartialEq);
implement!(ExportConfig, HostConfig, MetricsConfig, TableConfig, VolumeConfig => Plain + Clone + Debug + Eq);
implement!(Cleaning, Compression, Engine, ModelDrive, Nowa, Placement, Polling, Remap, Role => Plain + Copy + Debug + Eq);
implement!(Cleaning, Compression, Engine, ExportConfig, Nowa, Placement, Polling, Remap, Role => Default);
implement!(Compression, Engine, Remap => Serialize + DeserializeOwned);
#[cfg(feature = "spdk")]
implement!(Engine, Remap => clap::ValueEnum);

fields!(Config {
    cores: Vec<usize>,
    shards: Option<u16>,
    memory: u64,
    admin_socket: Option<PathBuf>,
    compression: Compression,
    polling: Polling,
    log_size: Option<u64>,
    log_budget: Option<u64>,
    checkpoint_interval: Option<u64>,
    max_checkpoint_count: Option<u8>,
    hold_updates: bool,
    remap: Remap,
    memtable_size: Option<u64>,
    merge_after: u8,
    level_ratio: u8,
    nowa: Nowa,
    placement: Placement,
    cleaning: Cleaning,
    scrub_rate: u64,
    space_warning: f64,
    devices: Vec<DeviceConfig>,
    export: ExportConfig,
    metrics: Option<MetricsConfig>,
    hosts: Vec<HostConfig>,
    volumes: Vec<VolumeConfig>,
    tables: Vec<TableConfig>,
});
fields!(DeviceConfig {
    kind: DeviceKind,
    role: Role,
    zone_size: Option<u64>,
    cleaning_unit: Option<u64>,
    endurance: Option<u64>,
});
fields!(ExportConfig { listen: SocketAddr, nqn: Option<String>, tls: bool, rdma: Option<SocketAddr>, allow_any_host: bool });
fields!(MetricsConfig { listen: SocketAddr, allow_any_host: bool });
fields!(HostConfig {
    nqn: String,
    secret_file: Option<PathBuf>,
    controller_secret_file: Option<PathBuf>,
    tls_key_file: Option<PathBuf>,
});
fields!(VolumeConfig { name: String, size: u64, block_size: u32, write_cache: bool, hosts: Option<Vec<String>> });
fields!(TableConfig { name: String, shard_prefix: Option<u16>, engine: Engine, hosts: Option<Vec<String>> });

const _: fn(Vec<DeviceConfig>) -> Config = Config::new;
const _: [fn(&Config) -> Result<()>; 2] = [Config::validate, Config::check_cores];
const _: fn(DeviceKind) -> DeviceConfig = DeviceConfig::new;
const _: fn(Engine) -> &'static str = Engine::name;
const _: fn(&str) -> Result<u64> = wearless::parse_size;
const _: fn(u64) -> String = wearless::show_size;

fn generic_functions<Borrowed: AsRef<Path>, Owned: Into<PathBuf>, Name: Into<String>>() {
    let _: fn(Borrowed) -> Result<Config> = Config::load;
    let _: fn(&str, Borrowed) -> Result<Config> = Config::parse;
    let _: fn(Owned, u64) -> Config = Config::file_pool;
    let _: fn(Name) -> HostConfig = HostConfig::new;
    let _: fn(Name, u64) -> VolumeConfig = VolumeConfig::new;
    let _: fn(Name) -> TableConfig = TableConfig::new;
}

fn exhaustive_enums(compression: Compression, drive: ModelDrive, polling: Polling, remap: Remap, role: Role) {
    let (Compression::Lz4 | Compression::Zstd | Compression::None) = compression;
    let (ModelDrive::Conventional | ModelDrive::Zns | ModelDrive::Fdp) = drive;
    let (Polling::Auto | Polling::Always) = polling;
    let (Remap::Off | Remap::Base | Remap::On) = remap;
    let (Role::Data | Role::Log) = role;
}

fn device_kinds(kind: DeviceKind) {
    match kind {
        DeviceKind::File { path, size } => drop::<(PathBuf, Option<u64>)>((path, size)),
        DeviceKind::Nvme { address, namespace } => drop::<(String, u32)>((address, namespace)),
        DeviceKind::Model { drive, size, spare, unit } => {
            let _: (ModelDrive, u64, f64, Option<u64>) = (drive, size, spare, unit);
        }
    }
}

const _: [Engine; 2] = [Engine::BTree, Engine::Lsm];
const _: [Nowa; 4] = [Nowa::Auto, Nowa::Off, Nowa::Groups, Nowa::Bursts];
const _: [Cleaning; 6] =
    [Cleaning::Auto, Cleaning::Age, Cleaning::Greedy, Cleaning::CostBenefit, Cleaning::MultiLog, Cleaning::Mdc];
const _: [Placement; 11] = [
    Placement::Auto,
    Placement::Single,
    Placement::TwoRegions,
    Placement::Deathtime,
    Placement::Mdc,
    Placement::MultiLog,
    Placement::Warcip,
    Placement::SepBit,
    Placement::SepBitFrozen,
    Placement::Dac,
    Placement::DacFrozen,
];

const _: () = assert!(DeviceKind::DEFAULT_SPARE == 0.18f64);

#[test]
fn enums_keep_their_names() {
    let enums = (
        [Compression::Lz4, Compression::Zstd, Compression::None],
        [Engine::BTree, Engine::Lsm],
        [Remap::Off, Remap::Base, Remap::On],
    );
    assert_eq!(
        serde_json::to_string(&enums).unwrap(),
        r#"[["lz4","zstd","none"],["btree","lsm"],["off","base","on"]]"#
    );
    assert_eq!(enums.1.map(Engine::name), ["btree", "lsm"]);
}
