//! What a tired operator types, and the habits that one brings from other tools.

use std::process::Command as Program;
use std::{fs, io};

use rustix::process::Signal;
use serde_json::json;

use crate::administration::namespaces;
use crate::common::appliance::{Appliance, BINARY, FILE_DEVICE, NQN, TABLES_NQN, VOLUME};
use crate::common::initiator::{ANNA, BERT, Bulk, DISCOVERY_NQN, FUA, MAX_TRANSFER, Namespace, connect, options};
use crate::common::noise;
use crate::common::process::Process;

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn a_copied_config_never_reaches_the_server_of_another_pool() {
    let (first, second) = (Appliance::new(), Appliance::new());
    second.replace_in_config("admin.sock", first.folder().join("admin.sock").to_str().unwrap());
    let _server = first.serve();
    first.succeed(&words("volume create precious --size 1G"));
    first.succeed(&words("volume snapshot precious@monday"));
    first.succeed(&words("table create rows"));
    let before = first.json(&["volume", "list"]);
    for line in [
        "volume delete precious@monday --yes",
        "volume rollback precious monday --yes",
        "volume grow precious --size 2G",
        "volume set precious --no-host",
        "volume list",
        "table delete rows --yes",
        "host add someone --yes",
        "reload",
        "status",
        "check --live",
    ] {
        assert!(second.fail(&words(line)).contains("has other devices"), "{line}");
    }
    second.replace_in_config(&second.address.to_string(), &first.address.to_string());
    assert!(second.fail(&words("kv put key value")).contains("no server is running"));
    assert_eq!((first.json(&["volume", "list"]), first.succeed(&["kv", "scan"])), (before, String::new()));
}

#[test]
fn nor_does_a_copy_that_keeps_the_log_device_or_is_not_formatted_yet() {
    let (first, second) = (Appliance::new(), Appliance::new());
    let log =
        format!("[[device]]\nkind = 'file'\nrole = 'log'\nsize = '64M'\npath = {:?}", first.folder().join("log.img"));
    [&first, &second].iter().for_each(|appliance| appliance.extend("", &log));
    first.succeed(&["format", "--force"]);
    let _server = first.serve();
    first.succeed(&words("table create rows"));
    second.replace_in_config(&second.address.to_string(), &first.address.to_string());
    second.replace_in_config("admin.sock", first.folder().join("admin.sock").to_str().unwrap());
    assert!(second.fail(&words("table delete rows --yes")).contains("has other devices"));

    second.replace_in_config(&log, "");
    second.replace_in_config(first.folder().to_str().unwrap(), ".");
    second.replace_in_config("pool.img", "new.img");
    assert!(second.fail(&words("kv put key value")).contains("no server is running"));
    assert!(second.fail(&words("-c other.toml table list")).contains("name one"));
}

#[test]
fn a_name_that_fits_a_volume_and_a_snapshot_destroys_neither() {
    let appliance = Appliance::new();
    for line in ["volume snapshot vol0@mon", "volume clone vol0@mon vol0@mon", "volume snapshot vol0 x@y"] {
        appliance.succeed(&words(line));
    }
    assert!(appliance.fail(&words("volume rm vol0@mon -y")).contains("rename the volume \"vol0@mon\""));
    appliance.succeed(&words("volume rename vol0@mon clone"));
    assert_eq!(appliance.json(&words("volume rm vol0@mon -y"))["deleted"], "mon");
    assert_eq!(appliance.json(&words("volume rm vol0@x@y -y"))["deleted"], "x@y");
}

#[test]
fn a_verb_that_is_refused_on_a_stopped_pool_applies_nothing_of_the_config() {
    let appliance = Appliance::new();
    appliance.succeed(&["volume", "create", "private", "--size", "1G", "--host", ANNA]);
    let more = "[[volume]]\nname = 'private'\nsize = '1G'\n[[volume]]\nname = 'new'\nsize = '1G'";
    appliance.extend("", more);
    for line in ["volume rm missing -y", "volume create private --size 1G", "volume clone private@missing c"] {
        appliance.fail(&words(line));
    }
    appliance.replace_in_config(more, "");
    let volumes = appliance.json(&["volume", "list"])["volumes"].take();
    assert_eq!((&volumes[2]["hosts"], &volumes[3]), (&json!([ANNA]), &json!(null)));
}

#[test]
fn a_configured_volume_keeps_its_terms_through_the_renaming_that_is_advised() {
    let appliance = Appliance::new();
    appliance.replace_in_config("write_cache = true", "read_only = true");
    let _server = appliance.serve();
    appliance.replace_in_config("vol0", "gold");
    appliance.succeed(&words("volume rename vol0 gold"));
    assert_eq!(appliance.json(&words("volume set gold --max-iops 100"))["read_only"], true);
    assert_eq!(appliance.json(&["reload"])["warnings"], json!([]));
    assert_eq!(namespaces(&appliance, "volume"), ["1 gold", "2 small-blocks"]);
}

#[test]
fn what_only_reads_a_stopped_pool_changes_no_byte_of_it() -> io::Result<()> {
    let appliance = Appliance::new();
    drop(appliance.serve());
    appliance.replace_in_config("8GiB", "9GiB");
    appliance.extend("", "[[volume]]\nname = 'new'\nsize = '1G'\n[[table]]\nname = 'new'");
    let before = fs::read(appliance.folder().join("pool.img"))?;
    assert_eq!(namespaces(&appliance, "volume"), ["1 vol0", "2 small-blocks"]);
    assert_eq!(appliance.json(&["volume", "list"])["volumes"][0]["size"], 8u64 << 30);
    ["table list", "host list", "check", "format --if-missing"]
        .iter()
        .for_each(|line| _ = appliance.succeed(&words(line)));
    assert!(fs::read(appliance.folder().join("pool.img"))? == before);

    // A verb that changes one thing does not apply the rest of the config either.
    appliance.succeed(&words("volume snapshot vol0@first"));
    assert_eq!(namespaces(&appliance, "volume").len(), 2);
    assert_eq!(appliance.json(&["volume", "list"])["volumes"][0]["size"], 8u64 << 30);
    Ok(())
}

#[test]
fn no_advice_about_a_further_device_destroys_the_pool() -> io::Result<()> {
    let appliance = Appliance::new();
    appliance.extend("", &format!("[[device]]\n{}", FILE_DEVICE.replace("pool.img", "second.img")));
    let before = fs::read(appliance.folder().join("pool.img"))?;
    let verbs = ["format", "format --if-missing", "check", "volume list"].map(|line| appliance.fail(&words(line)));
    for message in verbs.iter().chain([&appliance.refusal()]) {
        assert!(message.contains("second.img") && !message.contains("--force"), "{message}");
        assert!(!message.contains("wearless format"), "{message}");
    }
    assert!(!appliance.folder().join("second.img").exists());
    assert!(fs::read(appliance.folder().join("pool.img"))? == before);
    Ok(())
}

#[test]
fn each_key_that_is_not_heeded_gets_a_warning_and_the_pool_is_served() {
    let appliance = Appliance::new();
    drop(appliance.serve());
    appliance.replace_in_config("shards = 2", "shards = 4\nlog_size = '2MiB'");
    appliance.replace_in_config("256MiB\"", "512MiB\"\nzone_size = '128KiB'\ncleaning_unit = '16MiB'");
    appliance.replace_in_config("vol0", "renamed");
    appliance.replace_in_config("block_size = 512", "");
    let output = appliance.serve().output();
    for key in ["`shards`", "`log_size`", "`size` of", "`zone_size` of", "`cleaning_unit` of"] {
        assert!(output.lines().any(|line| line.contains(key) && line.contains("is not heeded")), "{key}: {output}");
    }
    assert!(output.contains("A changed `name` renames nothing") && output.contains("`block_size` 512"), "{output}");
}

#[test]
fn a_full_pool_starts_with_a_config_that_asks_for_more_and_can_be_emptied() -> io::Result<()> {
    let appliance = Appliance::new();
    let server = appliance.serve();
    appliance.succeed(&words("volume create filler --size 1G"));
    let ((_controller, mut queue), filler) = (appliance.connect(), Namespace { nsid: 3, ..VOLUME });
    for length in [MAX_TRANSFER, 4096] {
        let offsets = (length as u64 * 4096..).step_by(length);
        let mut replies = offsets.map(|offset| queue.run(filler.write(offset, &noise(offset, length))).unwrap());
        assert!(replies.any(|reply| reply.status != 0));
    }
    drop(server);

    appliance.replace_in_config("8GiB", "9GiB");
    let volumes: String = (0..200).map(|nth| format!("[[volume]]\nname = '{nth:064}'\nsize = '1G'\n")).collect();
    appliance.extend("", &volumes);
    let server = appliance.serve();
    assert!(server.output().contains("is not created"), "{}", server.output());
    appliance.succeed(&words("volume rename filler junk"));
    appliance.succeed(&words("volume set junk --no-host"));
    appliance.succeed(&words("volume rm junk -y"));
    appliance.succeed(&["reload"]);
    assert_eq!(namespaces(&appliance, "volume").len(), 202);
    server.signal(Signal::TERM);
    server.finish();
    Ok(())
}

#[test]
fn a_question_comes_after_the_checks_and_names_the_hosts() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    appliance.succeed(&words("volume create used --size 1G"));
    let ((_annas, mut anna), _berts) = (appliance.connect_as(ANNA), appliance.connect_as(BERT));
    anna.write(Namespace { nsid: 3, ..VOLUME }, 0, &[1; 4096])?;
    let in_use = format!("in use by host(s) {ANNA:?}, and it is open to the connected host(s) {BERT:?}");
    assert!(appliance.fail(&words("volume delete used")).contains(&in_use));
    appliance.succeed(&words("volume snapshot used@first"));
    assert!(appliance.fail(&words("volume rollback used@first")).contains(&in_use));
    for (line, complaint) in [
        ("volume delete missing", "no volume named \"missing\""),
        ("volume delete used", "has snapshots"),
        ("volume delete used@missing", "no snapshot named"),
        ("volume rollback used@missing", "no snapshot named"),
        ("volume rollback used", "VOLUME@SNAPSHOT"),
        ("volume delete-snapshot missing first", "no volume named"),
        ("table delete missing", "no table named"),
        ("host remove missing", "is not listed"),
        ("check", "--live"),
    ] {
        let message = appliance.fail(&words(line));
        assert!(message.contains(complaint) && !message.contains("--yes"), "{message}");
    }
    Ok(())
}

#[test]
fn a_copy_of_a_pool_gets_an_identity_of_its_own_and_keeps_its_data() -> io::Result<()> {
    let (original, copy) = (Appliance::new(), Appliance::new());
    [&original, &copy].iter().for_each(|appliance| appliance.replace_in_config(&format!("nqn = \"{NQN}\""), ""));
    let identity = |appliance: &Appliance| -> io::Result<_> {
        let _server = appliance.serve();
        let nqn = appliance.json(&["volume", "list"])["volumes"][0]["nqn"].as_str().unwrap().to_owned();
        assert!(connect(&options(appliance.address), DISCOVERY_NQN)?.subsystems()?.contains(&nqn));
        let (mut controller, mut queue) = appliance.connect_to(&nqn);
        let old = queue.read(VOLUME, 0, 4096)?;
        queue.succeed(VOLUME.write(0, &[1; 4096]).with(12, FUA))?;
        let (serial, ids) = (controller.identify(1, 0)?[4..24].to_vec(), controller.identify(3, 1)?);
        Ok((old, [nqn.into_bytes(), serial, ids[4..12].to_vec(), ids[16..32].to_vec(), ids[36..52].to_vec()]))
    };
    let (_, first) = identity(&original)?;
    fs::copy(original.folder().join("pool.img"), copy.folder().join("pool.img"))?;
    assert_eq!(identity(&copy)?.1, first);
    assert!(copy.fail(&["new-identity"]).contains("--yes"));
    copy.succeed(&["new-identity", "-y"]);
    let (data, second) = identity(&copy)?;
    assert!(data == [1; 4096] && first.iter().zip(&second).all(|(old, new)| old != new));
    assert_eq!((identity(&copy)?.1, identity(&original)?.1), (second, first));
    Ok(())
}

#[test]
fn a_server_of_tables_alone_prints_their_line() {
    let appliance = Appliance::new();
    let text = fs::read_to_string(appliance.folder().join("wearless.toml")).unwrap();
    appliance.configure(&format!("{}[[table]]\nname = 't'", text.split("[[volume]]").next().unwrap()));
    let output = appliance.serve().output();
    let lines: Vec<_> = output.lines().filter(|line| line.starts_with("nvme connect")).collect();
    assert!(lines.len() == 1 && lines[0].ends_with(TABLES_NQN), "{output}");
}

#[test]
fn writing_is_shown_as_it_is_and_what_turns_text_round_is_escaped() {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    for name in ["हिन्दी", "น้ำดื่ม"] {
        let created = appliance.succeed(&["volume", "create", name, "--size", "1M"]);
        let refused = appliance.fail(&["volume", "create", name, "--size", "1M"]);
        for text in [created, refused, appliance.succeed(&["volume", "ls"]), appliance.succeed(&["status"])] {
            assert!(text.contains(name), "{text}");
        }
    }
    appliance.succeed(&words("table create t"));
    appliance.succeed(&["kv", "put", "a\u{202e}b", "हिन्दी"]);
    assert_eq!(appliance.succeed(&["kv", "scan"]), "a\\xe2\\x80\\xaeb\tहिन्दी\n");
}

#[test]
fn a_watch_fits_its_terminal_and_keeps_the_health_line() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    for nth in 0..20 {
        appliance.ask(json!({ "command": "create_table", "name": format!("{nth:060}") }));
    }
    let watch = format!("stty rows 24 cols 80; exec '{BINARY}' status --watch 0.1 -c wearless.toml");
    let mut terminal = Program::new("script");
    terminal.current_dir(appliance.folder()).args(["--quiet", "--flush", "--command", &watch, "/dev/null"]);
    let mut terminal = Process::spawn(&mut terminal, &appliance.folder().join("terminal.log"));
    terminal.wait_until(|terminal| terminal.output().matches("more lines").count() >= 2);
    let output = terminal.output();
    let frame = output.split("\x1b[H").find(|frame| frame.contains("more lines")).unwrap();
    let rows: usize = frame.lines().map(|line| line.chars().count().div_ceil(80).max(1)).sum();
    assert!(frame.contains("health   ok") && (20..24).contains(&rows), "{rows} rows: {frame}");
    Ok(())
}

#[test]
fn habits_from_other_tools_work() -> io::Result<()> {
    let appliance = Appliance::new();
    let run = |line: &str, variable: &str| -> io::Result<String> {
        let mut command = Program::new(BINARY);
        let output =
            command.current_dir(appliance.folder()).env("WEARLESS_CONFIG", variable).args(words(line)).output()?;
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout).unwrap())
    };
    run("-c wearless.toml volume create db --size 1G", "missing.toml")?;
    for line in [
        "volume grow db --size +1G",
        "volume snapshot db@monday",
        "volume snapshot db tuesday",
        "volume clone db@monday a@b",
        "volume rollback db@tuesday -y",
        "volume set a@b --max-iops 100",
        "volume rm db@tuesday -y",
    ] {
        run(line, "wearless.toml")?;
    }
    let list = run("volume ls", "wearless.toml")?;
    let rows: Vec<Vec<_>> = list.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(
        [&rows[0][..3], &rows[3][..3], &rows[4][..3]],
        [["VOLUME", "NSID", "SIZE"], ["db", "3", "2GiB"], ["a@b", "4", "2GiB"]]
    );
    assert!(list.contains("at most 100 IOPS") && list.contains("db@monday") && !list.contains("tuesday"), "{list}");
    assert_eq!(list.lines().next().unwrap().find("SIZE"), list.lines().nth(3).unwrap().find("2GiB"));
    assert_eq!(run("volume rm a@b -y --json", "wearless.toml")?.trim(), json!({ "deleted": "a@b" }).to_string());
    Ok(())
}

#[test]
fn all_advice_about_a_size_works_when_followed() {
    let appliance = Appliance::new();
    let complaint = |line: &str| {
        let output = appliance.command(&words(line)).output().unwrap();
        assert!(!output.status.success(), "{line}");
        String::from_utf8(output.stderr).unwrap()
    };
    let mut followed = 0;
    for size in ["2GB", "1.1MB", "10KB", "5000", "1.1G"] {
        let message = complaint(&format!("volume create v --size {size}"));
        let advice = message.lines().next().unwrap().rsplit_once("; ").unwrap().1;
        let sizes = advice.split([' ', ',', '"']).filter(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        for size in sizes {
            followed += 1;
            appliance.succeed(&["volume", "create", &followed.to_string(), "--size", size]);
        }
    }
    assert!(followed >= 8, "{followed}");
    let message = complaint(&format!("volume create v --size {}", (1u64 << 50) + 4096));
    assert!(message.contains("1125899906846720 bytes is too large; a volume has at most 1125899906842624 bytes"));
}
