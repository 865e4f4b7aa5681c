//! Tests that configs are read rightly, and that a wrong one is refused with its line, key and remedy.

use super::*;
use crate::base::size::{parse_size, show_size};

const DEVICE: &str = "[[device]]\nkind = \"file\"\npath = \"pool.img\"\nsize = \"1GiB\"\n";

const EVERY_KEY: &str = r#"# Größe
cores = [2, 0]
shards = 4
memory = "128MiB"
admin_socket = "admin.sock"
compression = "zstd"
polling = "always"
scrub_rate = "2M"
log_size = "16M"
log_budget = "8M"
checkpoint_interval = "1M"
max_checkpoint_count = 3
hold_updates = false
remap = "base"
memtable_size = "2MiB"
merge_after = 8
level_ratio = 5
nowa = "bursts"
space_warning = 0.7
placement = "sepfrozen-bit"
cleaning = "cost-benefit"

[[device]]
kind = "nvme"
address = "01:00.0"
namespace = 2
zone_size = "64MiB"
cleaning_unit = "8 gib"
endurance = "7.008 pbw"

[[device]]
kind = "file"
role = "log"
path = "/var/log.img"

[export]
listen = ["[::1]:4421", "127.0.0.2:4421"]
nqn = "nqn.2026-12.test.example:pool"
tls = true
allow_any_host = true

[metrics]
listen = "0.0.0.0:9420"
allow_any_host = true

[[host]]
nqn = "nqn.2026-12.test.example:web"
secret_file = "web.key"
controller_secret_file = "own.key"
tls_key_file = "web.psk"

[[volume]]
name = "données"
size = "64TiB"
block_size = 512
write_cache = false
hosts = ["nqn.2026-12.test.example:web"]
read_only = true
max_iops = 5000
max_bandwidth = "200MiB"

[[table]]
name = "t"
shard_prefix = 4
engine = "lsm"
hosts = []
"#;

#[track_caller]
fn assert_refused(text: &str, line: usize, parts: &[&str]) {
    let Err(Error::Config(message)) = Config::parse(text, "") else { panic!("accepted:\n{text}") };
    assert!(message.starts_with(&format!("config:{line}: ")), "{message}");
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[test]
fn one_device_is_a_whole_config() {
    assert_eq!(Config::parse(DEVICE, "/etc").unwrap(), Config::file_pool("/etc/pool.img", 1 << 30));
}

#[test]
fn every_key_reaches_its_field() {
    let drive = DeviceConfig {
        kind: DeviceKind::Nvme { address: "0000:01:00.0".into(), namespace: 2 },
        role: Role::Data,
        zone_size: Some(64 << 20),
        cleaning_unit: Some(8 << 30),
        endurance: Some(7_008_000_000_000_000),
    };
    let log = DeviceConfig::new(DeviceKind::File { path: "/var/log.img".into(), size: None });
    let web = "nqn.2026-12.test.example:web".to_owned();
    let expected = Config {
        cores: vec![2, 0],
        shards: Some(4),
        memory: 128 << 20,
        admin_socket: Some("/etc/admin.sock".into()),
        compression: Compression::Zstd,
        polling: Polling::Always,
        scrub_rate: 2 << 20,
        scrub_rate_origin: Origin { is_in_file: true },
        log_size: Some(16 << 20),
        log_budget: Some(8 << 20),
        checkpoint_interval: Some(1 << 20),
        max_checkpoint_count: Some(3),
        hold_updates: false,
        remap: Remap::Base,
        memtable_size: Some(2 << 20),
        merge_after: 8,
        level_ratio: 5,
        nowa: Nowa::Bursts,
        space_warning: 0.7,
        metrics: Some(MetricsConfig { listen: "0.0.0.0:9420".parse().unwrap(), allow_any_host: true }),
        placement: Placement::SepBitFrozen,
        cleaning: Cleaning::CostBenefit,
        devices: vec![drive, DeviceConfig { role: Role::Log, ..log }],
        export: ExportConfig {
            listen: "[::1]:4421".parse().unwrap(),
            also_listen: vec!["127.0.0.2:4421".parse().unwrap()],
            nqn: Some("nqn.2026-12.test.example:pool".into()),
            tls: true,
            rdma: None,
            only_listed_hosts: false,
            allow_any_host: true,
        },
        hosts: vec![HostConfig {
            nqn: web.clone(),
            secret_file: Some("/etc/web.key".into()),
            controller_secret_file: Some("/etc/own.key".into()),
            tls_key_file: Some("/etc/web.psk".into()),
        }],
        volumes: vec![VolumeConfig {
            name: "données".into(),
            size: 64 << 40,
            block_size: 512,
            write_cache: false,
            write_cache_origin: Origin { is_in_file: true },
            hosts: Some(vec![web]),
            read_only: Some(true),
            max_iops: Some(5000),
            max_bandwidth: Some(200 << 20),
        }],
        tables: vec![TableConfig {
            name: "t".into(),
            shard_prefix: Some(4),
            engine: Engine::Lsm,
            hosts: Some(Vec::new()),
        }],
    };
    assert_eq!(Config::parse(EVERY_KEY, "/etc").unwrap(), expected);

    let model = Config::parse("[[device]]\nkind = 'model'\ndrive = 'FDP'\nsize = '1G'\nunit = '4M'", "").unwrap();
    let kind = DeviceKind::Model { drive: ModelDrive::Fdp, size: 1 << 30, spare: 0.18, unit: Some(4 << 20) };
    assert_eq!(model.devices, [DeviceConfig::new(kind)]);
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool.toml");
    let load = |bytes: &[u8]| std::fs::write(&path, bytes).map(|()| Config::load(&path)).unwrap();
    let plain = Config::parse(EVERY_KEY, folder.path()).unwrap();
    let windows = EVERY_KEY.replace('\n', "\r\n");
    for text in [format!("\u{feff}{windows}"), windows, EVERY_KEY.replace('\n', "\r")] {
        assert_eq!(load(text.as_bytes()).unwrap(), plain);
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(load(&text.encode_utf16().flat_map(order).collect::<Vec<_>>()).unwrap(), plain);
        }
    }
    let latin1 = load(b"shards = 1\n# Gr\xf6\xdfe\n").unwrap_err().to_string();
    assert!(latin1.ends_with("pool.toml:2: this line is not UTF-8 text; save the file as UTF-8"), "{latin1}");
}

#[test]
fn wrong_settings_name_line_key_and_remedy() {
    for (line, parts) in [
        ("memroy = '1G'", ["`memroy`", "did you mean `memory`?"]),
        ("listen = '127.0.0.1:1'", ["`listen`", "under [export]"]),
        ("xyz = 1", ["`xyz`", "cores, shards"]),
        ("memory = 128", ["`memory`", "with its unit"]),
        ("memory = 8GiB", ["memory = 8GiB", "double quotes"]),
        ("memory = “8GiB”", ["memory", "curly quotes"]),
        ("memory\u{a0}= '8GiB'", ["memory", "U+00A0"]),
        ("memory = '8GB'", ["\"8GiB\"", "8000000000"]),
        ("cores = []", ["`cores`", "at least one"]),
        ("cores = [1, 0, 1]", ["`cores`", "core 1 is listed twice"]),
        ("cores = [-1]", ["`cores`", "not negative"]),
        ("shards = 257", ["`shards`", "1 to 256"]),
        ("shards = '2'", ["`shards`", "without quotes"]),
        ("compression = 'gzip'", ["`compression`", "\"lz4\", \"zstd\", \"none\""]),
        ("log_budget = 5000", ["`log_budget`", "at least 1MiB"]),
        ("checkpoint_interval = 0", ["`checkpoint_interval`", "at least 64KiB"]),
        ("log_size = 5000", ["`log_size`", "multiple of 4KiB"]),
        ("space_warning = 80", ["`space_warning`", "between 0 and 1"]),
        ("space_warning = nan", ["`space_warning`", "between 0 and 1"]),
        ("volume = 1", ["`volume`", "[[volume]]"]),
    ] {
        assert_refused(&format!("# A pool\n{line}\n{DEVICE}"), 2, &parts);
    }
}

#[test]
fn wrong_sections_name_line_key_and_remedy() {
    let log = |path| format!("[[device]]\nkind = 'file'\npath = '{path}'\nrole = 'log'\n");
    for (tail, line, parts) in [
        ("shards = 2", 5, ["`shards`", "above the first section"]),
        ("address = '0000:01:00.0'", 5, ["`address` in [[device]] 1", "kind \"nvme\""]),
        ("size = '2GiB'", 5, ["size", "only one"]),
        (DEVICE, 7, ["`path` in [[device]] 2", "list it once"]),
        (&(log("a") + &log("b")), 12, ["`role`", "at most one log"]),
        ("[[device]]\nkind = 'nvme'", 5, ["`address`", "missing"]),
        ("[[device]]\nkind = 'nvme'\naddress = '/dev/nvme0n1'", 7, ["`address`", "kind = \"file\""]),
        ("[[device]]\nkind = 'nvme'\naddress = 'tcp://127.0.0.1/nqn.x'", 7, ["`address`", "HOST:PORT"]),
        ("[[device]]\nkind = 'model'\nsize = '1G'", 6, ["`kind`", "only models"]),
        ("[export]\nnqn = 'nqn.2026.example:pool'", 6, ["`nqn` in [export]", "YEAR-MONTH"]),
        ("[export]\nlisten = 'example:4420'", 6, ["`listen`", "127.0.0.1:4420"]),
        ("[export]\nlisten = []", 6, ["`listen`", "empty"]),
        ("[export]\nlisten = ['127.0.0.1:1', '0.0.0.0:1']", 6, ["`listen`", "overlap"]),
        ("[[volume]]\nname = 'a'\nsize = '1G'\nmax_bandwidth = 100", 8, ["`max_bandwidth`", "128KiB"]),
        ("endurance = '1,200 TBW'", 5, ["`endurance`", "no separator"]),
        ("endurance = 600", 5, ["`endurance`", "600TBW"]),
        ("[metrics]\nlisten = '127.0.0.1'", 6, ["`listen` in [metrics]", "no port"]),
        ("[metrics]\nlisten = '0.0.0.0:9420'", 6, ["`listen` in [metrics]", "allow_any_host = true"]),
        ("[[volumes]]", 5, ["`volumes`", "did you mean `volume`?"]),
        ("[[volume]]\nname = 'a'\nsize = '2P'", 7, ["`size`", "at most 1PiB"]),
        ("[[volume]]\nname = 'a'\nsize = '1G'\nblock_size = 1024", 8, ["`block_size`", "4096 or 512"]),
        ("[[table]]\nname = 'a'\n[[table]]\nname = 'a'", 8, ["`name` in [[table]] 2", "used twice"]),
        ("[[table]]\nname = \"a\\n\"", 6, ["`name`", "control character"]),
        (&format!("[[table]]\nname = '{}'", "é".repeat(33)), 6, ["`name`", "66 bytes"]),
    ] {
        assert_refused(&format!("{DEVICE}{tail}"), line, &parts);
    }
    assert_refused("", 1, &["no data device"]);
}

#[test]
fn access_is_never_wider_than_the_config_seems_to_say() {
    let (open, host) = ("[export]\nlisten = '0.0.0.0:4420'\n", "[[host]]\nnqn = 'nqn.2026-12.test.example:a'\n");
    for (tail, line, parts) in [
        (open, 6, ["[[host]]", "allow_any_host = true"]),
        ("[export]\nrdma = '127.0.0.1:4420'", 6, ["`rdma`", "allow_any_host = true"]),
        (&format!("[export]\nrdma = '127.0.0.1:4420'\ntls = true\n{host}"), 6, ["`rdma`", "around TLS"]),
        ("[export]\nonly_listed_hosts = true\nallow_any_host = true", 6, ["`only_listed_hosts`", "opposite"]),
        ("[export]\ntls = true", 6, ["`tls`", "`tls_key_file`"]),
        (&format!("[export]\ntls = true\n{host}"), 7, ["`tls_key_file` in [[host]] 1", "missing"]),
        (&format!("{host}tls_key_file = 'k'"), 7, ["`tls_key_file`", "tls = true"]),
        (&format!("{host}controller_secret_file = 'k'"), 7, ["`controller_secret_file`", "add `secret_file`"]),
        (&host.repeat(2), 8, ["`nqn` in [[host]] 2", "twice"]),
        (&format!("{host}[[table]]\nname = 't'\nhosts = ['nqn.2026-12.test.example:b']"), 9, ["`hosts`", "[[host]]"]),
        ("[[table]]\nname = 't'\nhosts = 'all'", 7, ["`hosts`", "list of NQNs"]),
    ] {
        assert_refused(&format!("{DEVICE}{tail}"), line, &parts);
    }
    for decision in [host, "allow_any_host = true", "only_listed_hosts = true"] {
        Config::parse(&format!("{DEVICE}{open}{decision}"), "").unwrap();
    }
    let pasted =
        Config::parse(&format!("{DEVICE}{host}secret_file = DHHC-1:00:c2VjcmV0:"), "").unwrap_err().to_string();
    assert!(pasted.starts_with("config:7: a secret") && !pasted.contains("c2Vj"), "{pasted}");
}

#[test]
fn a_config_has_no_more_objects_than_a_pool_can() {
    let with =
        |count| DEVICE.to_owned() + &(0..count).map(|nth| format!("[[table]]\nname = '{nth}'\n")).collect::<String>();
    assert_eq!(Config::parse(&with(65_535), "").unwrap().tables.len(), 65_535);
    assert_refused(&with(65_536), 5, &["65536 volumes and tables", "65535"]);
}

#[test]
fn a_config_changed_in_code_meets_the_same_rules() {
    let mut config = Config::file_pool("pool.img", 1 << 30);
    assert_eq!(config.validate().and(config.check_cores()), Ok(()));
    config.volumes.push(VolumeConfig::new("v", 5000));
    assert!(config.validate().unwrap_err().to_string().contains("`size` in [[volume]] 1"));
    config.cores.push(99_999);
    assert!(config.check_cores().unwrap_err().to_string().starts_with("core 99999 is not available"));
    assert_eq!(show_ranges(&[0, 1, 2, 5, 7, 8]), "0-2, 5, 7-8");
}

#[test]
fn sizes_are_read_and_shown() {
    for text in ["8G", "8 GiB", "8gib", " 8Gi ", "8192M", "8589934592", "8_589_934_592 B", "8.0\u{a0}GiB"] {
        assert_eq!(parse_size(text), Ok(8 << 30), "{text}");
    }
    assert_eq!(parse_size("1.5K"), Ok(1536));
    for text in ["", "G", ".", "-1G", "1,5G", "1.2.3G", "1.5", "8GB", "8 gigs", "16E", "1e9", "8ü"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
    assert_eq!([0, 100, 1536, 10 << 30, u64::MAX].map(show_size), ["0B", "100B", "1.5KiB", "10GiB", "16EiB"]);
}

#[test]
fn the_shipped_configs_are_sound() {
    let shipped = |name| Config::load(Path::new(env!("CARGO_MANIFEST_DIR")).join("configs").join(name)).unwrap();
    let (laptop, bare_metal) = (shipped("laptop.toml"), shipped("bare-metal.toml"));
    assert!(shipped("../packaging/wearless.toml").export.listen.ip().is_loopback());
    assert!(laptop.naps() && laptop.cores.len() == 1 && laptop.volumes.len() == 1);
    assert!(bare_metal.uses_pcie() && !bare_metal.naps());
    assert!(laptop.export.listen.ip().is_loopback() && bare_metal.export.listen.ip().is_loopback());
}
