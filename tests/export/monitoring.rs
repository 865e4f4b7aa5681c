//! What an operator sees: `status`, the metrics, the log's warnings, and the notice to systemd.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::common::appliance::{Appliance, FILE_DEVICE, SMALL_BLOCKS, VOLUME};
use crate::common::initiator::{ANNA, BERT, Bulk, field};
use crate::common::process::{PATIENCE, Process, free_address};
use crate::common::{MIB, noise};

pub fn ask(address: SocketAddr, request: &[u8]) -> io::Result<String> {
    let (mut stream, mut reply) = (TcpStream::connect(address)?, String::new());
    stream.write_all(request)?;
    stream.read_to_string(&mut reply).map(|_| reply)
}

/// Each sample by its name and labels. It must stand once, under its family's type.
fn scrape(address: SocketAddr) -> BTreeMap<String, f64> {
    let reply = ask(address, b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200") && head.contains(&format!("Length: {}\r", body.len())), "{head}");
    let (mut family, mut samples) = ("none", BTreeMap::new());
    for line in body.lines().filter(|line| !line.starts_with("# HELP wearless_")) {
        if let Some(rest) = line.strip_prefix("# TYPE ") {
            family = rest.split(' ').next().unwrap();
            continue;
        }
        let (series, value) = line.rsplit_once(' ').unwrap();
        assert!(series.starts_with(family), "{line}");
        assert!(samples.insert(series["wearless_".len()..].to_owned(), value.parse().unwrap()).is_none(), "{line}");
    }
    samples
}

pub fn with_metrics(device: &str) -> (Appliance, SocketAddr) {
    let (appliance, address) = (Appliance::on(device), free_address());
    appliance.extend("", &format!("[metrics]\nlisten = '{address}'"));
    (appliance, address)
}

#[test]
fn status_and_metrics_agree_and_totals_outlast_the_server() -> io::Result<()> {
    let (appliance, address) = with_metrics(&format!("{FILE_DEVICE}\nendurance = '80MiB'"));
    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    queue.write(VOLUME, 0, &noise(1, 8 * MIB))?;
    queue.write(VOLUME, 1 << 30, &b"text".repeat(2 * MIB))?;
    queue.succeed(VOLUME.flush())?;
    queue.read(VOLUME, 0, MIB)?;

    let (status, metrics) = (appliance.status(), scrape(address));
    let number =
        |path: &str| status.pointer(path).and_then(Value::as_f64).unwrap_or_else(|| panic!("{path}: {status}"));
    assert_eq!(status["health"], "ok");
    assert!((1.9..2.0).contains(&number("/compression_ratio")) && (0.5..0.53).contains(&number("/waf_by_cause/user")));
    assert_eq!(["read", "write", "flush"].map(|it| number(&format!("/latency/{it}/recent/count"))), [8.0, 128.0, 1.0]);
    assert!(number("/latency/flush/recent/p50_us") > 0.0 && status["latency"]["copy"]["recent"].is_null());
    let (written, rate) = (number("/life/0/written"), number("/life/0/bytes_per_second"));
    assert!((8.0..9.0).contains(&(written / MIB as f64)));
    assert!((number("/life/0/seconds_left") * rate + written - (80 * MIB) as f64).abs() < 1.0);
    for (series, path) in [
        ("logical_bytes", "/space/logical"),
        ("written_bytes_total{cause=\"user\"}", "/written/user"),
        ("latency_seconds_count{operation=\"write\"}", "/latency/write/count"),
        ("host_written_bytes_total{subsystem=\"volumes\"}", "/lifetime/volumes/bytes_written"),
        ("device_endurance_bytes{device=\"pool.img\"}", "/life/0/endurance"),
    ] {
        assert_eq!(metrics[series], number(path), "{series}");
    }
    assert_eq!(
        metrics["latency_seconds{operation=\"read\",quantile=\"0.5\"}"],
        number("/latency/read/recent/p50_us") / 1e6
    );
    let text = appliance.succeed(&["status"]);
    assert!(["health   ok", "latency  write: p50", "% used, ", " to 1"].iter().all(|it| text.contains(it)), "{text}");

    server.signal(Signal::TERM);
    server.finish();
    drop(appliance.serve());
    let _server = appliance.serve();
    let later = appliance.status();
    let [ever, now] = [&later["life"][0]["written"], &later["written"]["total"]].map(|bytes| bytes.as_f64().unwrap());
    assert!(ever > written && now < MIB as f64, "{later}");
    // Percentage used, data units written, power cycles and unsafe shutdowns.
    let log = appliance.connect().0.log_page(0x02, 512)?;
    assert_eq!([log[5].into(), field(&log, 48, 8), field(&log, 112, 8), field(&log, 144, 8)], [10, 33, 3, 1]);
    Ok(())
}

#[test]
fn the_operator_sees_who_is_connected_and_what_each_volume_costs() -> io::Result<()> {
    let (appliance, address) = with_metrics(FILE_DEVICE);
    let mut server = appliance.serve();
    let ((_annas, mut anna), (berts, mut bert)) = (appliance.connect_as(ANNA), appliance.connect_as(BERT));
    anna.write(VOLUME, 0, &noise(1, 4 * MIB))?;
    anna.succeed(VOLUME.flush())?;
    bert.write(SMALL_BLOCKS, 0, &b"text".repeat(MIB))?;
    bert.read(SMALL_BLOCKS, 0, MIB)?;

    let (status, metrics) = (appliance.status(), scrape(address));
    let hosts = status["hosts"].as_array().unwrap().iter().map(|it| json!([it["nqn"], it["address"], it["uses"]]));
    let expected = [json!([ANNA, "127.0.0.1", ["vol0"]]), json!([BERT, "127.0.0.1", ["small-blocks"]])];
    assert_eq!(hosts.collect::<Vec<_>>(), expected);
    assert_eq!(
        metrics[&format!("host_controllers{{host=\"{BERT}\",address=\"127.0.0.1\",subsystem=\"volumes\"}}")],
        1.0
    );
    let of = |name, volume, more| metrics[&format!("object_{name}{{kind=\"volume\",name=\"{volume}\"{more}}}")];
    let both = |name, more| ["vol0", "small-blocks"].map(|volume| of(name, volume, more));
    assert_eq!(both("written_bytes_total", ""), [4.0 * MIB as f64; 2]);
    assert_eq!(both("read_bytes_total", ""), [0.0, MIB as f64]);
    assert_eq!(both("latency_seconds_count", ",operation=\"read\""), [0.0, 8.0]);
    let [noisy, textual] = both("flash_bytes_total", "").map(|bytes| bytes / MIB as f64);
    assert!((4.0..4.1).contains(&noisy) && textual > 0.0 && textual < 0.5, "{noisy}, {textual}");
    let text = appliance.succeed(&["status"]);
    assert!(
        [ANNA, "uses \"small-blocks\"", "1MiB read (p99 ", " to flash"].iter().all(|it| text.contains(it)),
        "{text}"
    );

    drop((berts, bert));
    server.wait_until(|_| appliance.status()["hosts"].as_array().unwrap().len() == 1);
    Ok(())
}

#[test]
fn a_filling_pool_and_a_worn_drive_are_warned_of() -> io::Result<()> {
    let (appliance, address) = with_metrics(&format!("{FILE_DEVICE}\nendurance = '8MiB'"));
    let config = std::fs::read_to_string(appliance.folder().join("wearless.toml"))?;
    appliance.configure(&format!("space_warning = 0.04\n{config}"));
    let mut server = appliance.serve();
    let warnings = || {
        let all = appliance.status()["warnings"].take();
        all.as_array().unwrap().iter().map(|warning| warning["kind"].clone()).collect::<Vec<_>>()
    };
    assert!(warnings().is_empty() && !server.output().contains("% full"));
    let (_controller, mut queue) = appliance.connect();
    queue.write(VOLUME, 0, &noise(1, 12 * MIB))?;
    queue.succeed(VOLUME.flush())?;
    assert_eq!(warnings(), ["space", "endurance"]);
    assert!(appliance.succeed(&["status"]).contains("WARNING: the pool is"));
    assert_eq!(["space", "damage"].map(|kind| scrape(address)[&format!("warning{{kind=\"{kind}\"}}")]), [1.0, 0.0]);
    server.wait_until(|server| server.output().contains("% full"));

    queue.succeed(VOLUME.deallocate(&[(0, 12 << 20)]))?;
    server.wait_until(|_| warnings() == ["endurance"]);
    Ok(())
}

#[test]
fn names_stay_text_and_bad_scrapers_disturb_nobody() -> io::Result<()> {
    const NAME: &str = "a\"} 1 \\n <b>é\u{202e}";
    let (appliance, address) = with_metrics(FILE_DEVICE);
    let _server = appliance.serve();
    appliance.succeed(&["volume", "create", NAME, "--size", "1M"]);
    let _silent = (0..100).map(|_| TcpStream::connect(address)).collect::<io::Result<Vec<_>>>()?;
    for (request, code) in [
        (&b"GET /other HTTP/1.1\r\n\r\n"[..], "404"),
        (b"POST /metrics HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n", "405"),
        (b"\x16\x03\x01\xff\n", "400"),
        (&[b'a'; 16 << 10], "400"),
        (b"HEAD /metrics?x=1 HTTP/1.0\n\n", "200"),
    ] {
        assert_eq!(&ask(address, request)?[9..12], code);
    }
    let series = "object_size_bytes{kind=\"volume\",name=\"a\\\"} 1 \\\\n <b>é\u{202e}\"}";
    assert_eq!(scrape(address)[series], MIB as f64);
    assert_eq!(appliance.status()["objects"][2]["name"], NAME);
    for words in [&["status"][..], &["volume", "list"]] {
        assert!(appliance.succeed(words).contains(r#""a\"} 1 \\n <b>é\u{202e}""#));
    }
    Ok(())
}

#[test]
fn systemd_is_told_and_a_watch_outlasts_the_server() -> io::Result<()> {
    let (appliance, folder) = (Appliance::new(), tempfile::tempdir()?);
    let systemd = UnixDatagram::bind(folder.path().join("notify"))?;
    systemd.set_read_timeout(Some(PATIENCE))?;
    let await_notice = |word: &str| {
        let mut notice = [0; 256];
        while !systemd.recv(&mut notice).map(|bytes| notice[..bytes].starts_with(word.as_bytes())).unwrap() {}
    };
    let mut serve = appliance.command(&["serve"]);
    let server = Process::spawn(serve.env("NOTIFY_SOCKET", folder.path().join("notify")), &folder.path().join("log"));
    await_notice("READY=1");
    appliance.connect();

    let mut watch = appliance.command(&["status", "--json", "--watch", "0.1"]).stdout(Stdio::piped()).spawn()?;
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut frames = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(frames.next().unwrap()["lifetime"]["starts"], 1);
    server.signal(Signal::TERM);
    await_notice("STOPPING=1");
    server.finish();
    assert!(frames.any(|frame| frame["error"].is_string()));
    let _server = appliance.serve();
    assert!(frames.any(|frame| frame["lifetime"]["starts"] == json!(2)));
    drop(frames);
    assert!(watch.wait()?.success());
    Ok(())
}
