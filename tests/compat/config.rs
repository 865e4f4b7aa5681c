//! Every key and choice of a released config must still be read, and mean the same.

use std::fmt::Debug;

use wearless::{Cleaning, Compression, Config, DeviceConfig, DeviceKind, Engine, HostConfig, ModelDrive, Nowa};
use wearless::{Placement, Polling, Remap, Role, TableConfig, VolumeConfig};

use crate::MIB;

const FILE: &str = "[[device]]\nkind = 'file'\npath = 'pool.img'";
const WEB: &str = "nqn.2026-12.test.example:web";

fn parse(text: &str) -> Config {
    Config::parse(text, "/pools").unwrap_or_else(|error| panic!("a released config is refused: {error}\n{text}"))
}

#[test]
fn every_key_means_the_same() {
    let mut file = DeviceConfig::new(DeviceKind::File { path: "/pools/pool.img".into(), size: Some(1 << 40) });
    (file.zone_size, file.cleaning_unit, file.endurance) = (Some(16 * MIB), Some(64 * MIB), Some(600 * 10u64.pow(12)));
    let mut log = DeviceConfig::new(DeviceKind::Nvme { address: "0000:01:00.0".into(), namespace: 2 });
    (log.role, log.endurance) = (Role::Log, Some(7 * 10u64.pow(15)));
    let address = "tcp://127.0.0.1:4421/nqn.2026-12.test.example:drive".into();
    let mut remote = DeviceConfig::new(DeviceKind::Nvme { address, namespace: 1 });
    remote.endurance = Some(2 << 40);

    let mut host = HostConfig::new(WEB);
    (host.secret_file, host.tls_key_file) = (Some("/pools/web.secret".into()), Some("/pools/web.key".into()));
    host.controller_secret_file = Some("/keys/controller.secret".into());
    let mut volume = VolumeConfig::new("disk", 8 << 30);
    (volume.block_size, volume.write_cache, volume.hosts) = (512, false, Some(vec![WEB.into()]));
    let mut table = TableConfig::new("rows");
    (table.shard_prefix, table.engine, table.hosts) = (Some(4), Engine::Lsm, Some(Vec::new()));

    let mut expected = Config::new(vec![file, log, remote]);
    (expected.hosts, expected.volumes, expected.tables) = (vec![host], vec![volume], vec![table]);
    (expected.cores, expected.shards, expected.memory) = (vec![2, 5], Some(6), 1536 * MIB);
    expected.admin_socket = Some("/pools/admin.sock".into());
    (expected.compression, expected.polling) = (Compression::Zstd, Polling::Always);
    (expected.log_size, expected.log_budget) = (Some(32 * MIB), Some(8 * MIB));
    (expected.checkpoint_interval, expected.max_checkpoint_count) = (Some(128 << 10), Some(7));
    (expected.hold_updates, expected.remap, expected.memtable_size) = (false, Remap::Base, Some(2 * MIB));
    (expected.merge_after, expected.level_ratio) = (3, 5);
    (expected.nowa, expected.placement, expected.cleaning) = (Nowa::Bursts, Placement::SepBit, Cleaning::Greedy);
    (expected.scrub_rate, expected.space_warning) = (MIB, 0.5);
    let export = &mut expected.export;
    (export.listen, export.nqn) = ("127.0.0.2:4422".parse().unwrap(), Some("nqn.2026-12.test.example:pool".into()));
    (export.tls, export.allow_any_host) = (true, true);

    let mut config = parse(include_str!("lists/0.1.0/config.toml"));
    let metrics = config.metrics.take().unwrap();
    assert_eq!((metrics.listen, metrics.allow_any_host), ("[::1]:9420".parse().unwrap(), true));
    assert_eq!(config, expected);
}

/// A model cannot stand beside other devices, nor RDMA beside TLS.
#[test]
fn the_keys_of_a_model_and_of_rdma_mean_the_same() {
    let drives = [("conventional", ModelDrive::Conventional), ("zns", ModelDrive::Zns), ("fdp", ModelDrive::Fdp)];
    for (name, drive) in drives {
        let config =
            parse(&format!("[[device]]\nkind = 'model'\ndrive = '{name}'\nsize = '1G'\nspare = 0.25\nunit = '4M'"));
        assert_eq!(
            config.devices[0].kind,
            DeviceKind::Model { drive, size: 1 << 30, spare: 0.25, unit: Some(4 * MIB) }
        );
    }
    let config = parse(&format!("{FILE}\n[export]\nrdma = '127.0.0.1:4423'\nallow_any_host = true"));
    assert_eq!(config.export.rdma, "127.0.0.1:4423".parse().ok());
}

/// Defaults that only tune the pool may change. These decide who reaches the data, and what a host sees. A volume that
/// exists keeps its write cache, as `pools/served.rs` shows.
#[test]
fn keys_that_are_left_out_mean_the_same() {
    let config = parse(&format!("{FILE}\n[[volume]]\nname = 'v'\nsize = 4096\n[[table]]\nname = 't'"));
    let (export, volume, table) = (&config.export, &config.volumes[0], &config.tables[0]);
    assert_eq!((export.listen.to_string(), &export.nqn), ("127.0.0.1:4420".into(), &None));
    assert_eq!((export.tls, export.allow_any_host, export.rdma), (false, false, None));
    assert_eq!((&config.admin_socket, &config.metrics, config.devices[0].role), (&None, &None, Role::Data));
    assert_eq!((volume.block_size, &volume.hosts), (4096, &None));
    assert_eq!((table.engine, table.shard_prefix, &table.hosts), (Engine::BTree, None, &None));
}

/// `line` has `?` in the place of the value.
fn assert_choices<T: PartialEq + Debug>(line: &str, read: fn(&Config) -> T, choices: &[(&str, T)]) {
    for (value, expected) in choices {
        let line = line.replace('?', value);
        assert_eq!(read(&parse(&format!("{line}\n{FILE}"))), *expected, "{line}");
    }
}

#[test]
fn every_choice_means_the_same() {
    let codecs = [("lz4", Compression::Lz4), ("zstd", Compression::Zstd), ("none", Compression::None)];
    assert_choices("compression = '?'", |it| it.compression, &codecs);
    assert_choices("polling = '?'", |it| it.polling, &[("auto", Polling::Auto), ("always", Polling::Always)]);
    assert_choices("remap = '?'", |it| it.remap, &[("on", Remap::On), ("base", Remap::Base), ("off", Remap::Off)]);
    assert_choices("nowa = ?", |it| it.nowa, &[("true", Nowa::Auto), ("false", Nowa::Off)]);
    let ways = [("auto", Nowa::Auto), ("groups", Nowa::Groups), ("bursts", Nowa::Bursts), ("off", Nowa::Off)];
    assert_choices("nowa = '?'", |it| it.nowa, &ways);
    let placements = [
        ("auto", Placement::Auto),
        ("single", Placement::Single),
        ("2r", Placement::TwoRegions),
        ("gdt", Placement::Deathtime),
        ("mdc", Placement::Mdc),
        ("multi-log", Placement::MultiLog),
        ("warcip", Placement::Warcip),
        ("sepbit", Placement::SepBit),
        ("sepfrozen-bit", Placement::SepBitFrozen),
        ("dac", Placement::Dac),
        ("sepfrozen-dac", Placement::DacFrozen),
    ];
    assert_choices("placement = '?'", |it| it.placement, &placements);
    let cleanings = [
        ("auto", Cleaning::Auto),
        ("age", Cleaning::Age),
        ("greedy", Cleaning::Greedy),
        ("cost-benefit", Cleaning::CostBenefit),
        ("multi-log", Cleaning::MultiLog),
        ("mdc", Cleaning::Mdc),
    ];
    assert_choices("cleaning = '?'", |it| it.cleaning, &cleanings);
    let engines = [("btree", Engine::BTree), ("lsm", Engine::Lsm)];
    assert_choices("[[table]]\nname = 't'\nengine = '?'", |it| it.tables[0].engine, &engines);
    let roles = [("data", Role::Data), ("log", Role::Log)];
    assert_choices("[[device]]\nkind = 'file'\npath = 'other.img'\nrole = '?'", |it| it.devices[0].role, &roles);
}
