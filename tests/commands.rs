//! What the verbs print, and how they refuse bad input.

#![cfg(feature = "spdk")]

#[allow(dead_code)]
#[path = "common/process.rs"]
mod process;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use process::{Process, free_address};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

const FILE: &str = "kind = 'file'\npath = 'pool.img'\nsize = '64MiB'";

struct Folder(TempDir);

impl Folder {
    fn new(settings: &str, device: &str) -> Self {
        let folder = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        folder.configure(settings, device);
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn configure(&self, settings: &str, device: &str) {
        let rest = format!("[export]\nlisten = '{}'\n[[volume]]\nname = 'vol0'\nsize = '8G'", free_address());
        let text = format!("{settings}\nadmin_socket = 'admin.sock'\n[[device]]\n{device}\n{rest}");
        fs::write(self.path("pool.toml"), text).unwrap();
    }

    fn command(&self, words: &str) -> Command {
        let mut command = wearless(words);
        command.arg("--config").arg(self.path("pool.toml"));
        command
    }

    fn json(&self, words: &str) -> Value {
        json(self.command(words))
    }

    #[track_caller]
    fn assert_refused(&self, words: &str, parts: &[&str]) {
        let Output { status, stdout, stderr } = self.command(words).output().unwrap();
        let message = String::from_utf8(stderr).unwrap();
        assert_eq!((status.code(), stdout.len(), message.lines().count()), (Some(1), 0, 1), "{message}");
        assert!(parts.iter().all(|part| message.contains(part)), "{message}");
    }

    fn serve(&self) -> Process {
        let mut server = Process::spawn(&mut self.command("serve"), &self.path("serve.log"));
        server.wait_until(|server| server.output().contains("nvme connect"));
        server
    }
}

fn wearless(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wearless"));
    command.args(words.split_whitespace());
    command
}

fn json(mut command: Command) -> Value {
    let Output { status, stdout, stderr } = command.arg("--json").output().unwrap();
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    serde_json::from_slice(&stdout).unwrap()
}

#[test]
fn every_verb_names_the_fault_in_a_config() {
    let folder = Folder::new("\nmemroy = '1G'", FILE);
    for verb in ["format", "serve", "status --json", "check"] {
        folder.assert_refused(verb, &["pool.toml:2", "`memroy`", "did you mean `memory`?"]);
    }
    fs::remove_file(folder.path("pool.toml")).unwrap();
    folder.assert_refused("format", &["pool.toml", "No such file"]);
    assert!(!folder.path("pool.img").exists());
}

#[test]
fn a_pool_is_replaced_only_by_force() {
    let folder = Folder::new("", FILE);
    let first = folder.json("format --if-missing");
    assert_eq!(first["formatted"], true);

    folder.configure("", &FILE.replace("64MiB", "96MiB"));
    let before = fs::read(folder.path("pool.img")).unwrap();
    folder.assert_refused("format", &["pool.img", "a Wearless pool", "--force"]);
    assert_eq!(folder.json("format --if-missing")["formatted"], false);
    assert!(fs::read(folder.path("pool.img")).unwrap() == before);

    let second = folder.json("format --force");
    assert!(second["pool"] != first["pool"] && second["capacity"].as_u64() > first["capacity"].as_u64());
}

#[test]
fn other_data_is_named_and_left_as_it_is() {
    let folder = Folder::new("", FILE);
    let image = folder.path("pool.img");
    let refused = |contents| {
        let before = fs::read(&image).unwrap();
        folder.assert_refused("format", &[contents, "--force"]);
        folder.assert_refused("format --if-missing", &[contents, "--force"]);
        assert!(fs::read(&image).unwrap() == before);
    };
    let mkfs = Command::new("mkfs.ext4").env("PATH", "/usr/sbin:/sbin").arg(&image).arg("32M").output().unwrap();
    assert!(mkfs.status.success());
    refused("ext4 file system");

    let file = fs::File::create(&image).unwrap();
    file.set_len(32 << 20).and_then(|()| file.write_all_at(b"\x55\xaa", 510)).unwrap();
    refused("partition table");

    fs::write(&image, "a letter".repeat(1000)).unwrap();
    refused("data of an unknown kind");
    fs::write(&image, "a note").unwrap();
    refused("too short");
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let folder = Folder::new("shards = 8", &FILE.replace("64MiB", "256MiB"));
    folder.assert_refused("serve", &["pool.img", "wearless format"]);
    folder.json("format");
    for (settings, parts) in [
        ("memory = '1MiB'", ["`memory`", "at least 2MiB"]),
        ("memory = '1PiB'", ["MiB for its shards and reactors", "1PiB for `memory`; lower it"]),
        ("cores = [1000]", ["core 1000", "`cores`"]),
    ] {
        folder.configure(settings, FILE);
        folder.assert_refused("serve", &parts);
    }
}

#[test]
fn status_follows_the_server_through_a_crash() {
    let folder = Folder::new("shards = 2", FILE);
    let pool = folder.json("format")["pool"].clone();
    folder.assert_refused("status", &["no server is running", "wearless serve"]);

    let server = folder.serve();
    assert!(server.output().contains(&format!("-n nqn.2014-08.org.nvmexpress:uuid:{}", pool.as_str().unwrap())));
    folder.assert_refused("probe --yes", &["in use"]);
    for verb in ["serve", "format --force", "check"] {
        folder.assert_refused(verb, &["pool.img", &format!("in use by process {}", server.id())]);
    }
    let status = folder.json("status");
    assert!(status["pool"] == pool && status["objects"][0]["name"] == "vol0" && status["ssd_waf"].is_null());
    let text = String::from_utf8(folder.command("status").output().unwrap().stdout).unwrap();
    assert!(text.contains("SSD unknown") && text.contains("\"vol0\": 0B of 8GiB"), "{text}");

    // The next server starts while this one is still dying.
    server.signal(Signal::KILL);
    let server = folder.serve();
    assert_eq!(folder.json("status")["pool"], pool);
    server.signal(Signal::TERM);
    server.finish();
    folder.assert_refused("status", &["no server is running"]);
    assert_eq!(folder.json("check")["sound"], true);
}

#[test]
fn probe_asks_first_and_prints_the_line_to_add() {
    let folder = Folder::new("", "kind = 'model'\nsize = '64MiB'\nunit = '1MiB'");
    folder.assert_refused("probe", &["destroys all data", "--yes"]);
    folder.assert_refused("probe --yes --device 2", &["--device", "from 1 to 1"]);
    let text = String::from_utf8(folder.command("probe --yes").output().unwrap().stdout).unwrap();
    assert!(text.ends_with("cleaning_unit = \"1MiB\"\n") && text.contains("flash model"), "{text}");
}
