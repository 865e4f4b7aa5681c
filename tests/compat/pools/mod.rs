//! Pools that releases have written, opened in real files through the public API. `src/simulation/released.rs` opens
//! the same pools, and those of ZNS and FDP drives, on the flash model.

mod contents;
mod coverage;
mod image;
mod new_work;
#[cfg(feature = "spdk")]
mod served;
mod survey;

use std::path::Path;
use std::process::{self, Command};
use std::{env, fs};

use contents::Contents;
use futures_lite::future::block_on;
use image::{Image, Media};
use new_work::new_work;
use wearless::{CheckOptions, Config, DeviceConfig, DeviceKind, Durability, Engine, Pool, Result, Role};
use wearless::{TableConfig, Volume, VolumeConfig};

use crate::{MIB, folder};

/// These tell a child process which image it has, and in which folder.
const IMAGE: &str = "WEARLESS_TEST_IMAGE";
const FOLDER: &str = "WEARLESS_TEST_FOLDER";
/// The exit code of a child that has done its work.
const CRASHED: i32 = 42;

fn config(image: &Image, folder: &Path) -> Config {
    let file = |(index, drive): (usize, &image::Drive)| {
        let mut file = DeviceConfig::new(DeviceKind::File { path: folder.join(index.to_string()), size: None });
        file.role = if drive.holds_log { Role::Log } else { Role::Data };
        file
    };
    let mut config = Config::new(image.drives.iter().enumerate().map(file).collect());
    config.memory = 8 * MIB;
    config
}

fn assert_sound(image: &Image, config: &Config) {
    let report = Pool::check(config, CheckOptions::default()).unwrap();
    assert!(report.is_sound() && report.degraded_pages == 0, "{}: {report}", image.path.display());
}

/// Does new work in the pool, and ends the process with the pool open.
fn work_and_crash(image: &Image, folder: &Path) -> ! {
    let pool = Pool::open(&config(image, folder)).unwrap();
    let contents = block_on(image.assert_shown_by(&pool)).unwrap();
    for step in new_work(&contents, image.data_bytes()) {
        block_on(step.run(&pool)).unwrap();
    }
    process::exit(CRASHED)
}

/// The test starts itself again for each image, to have a process that can crash.
#[test]
fn released_file_pools_open_whole_and_outlast_new_work_and_a_crash() {
    if let (Ok(name), Some(folder)) = (env::var(IMAGE), env::var_os(FOLDER)) {
        work_and_crash(&Image::named(&name), folder.as_ref());
    }
    let this_test = "pools::released_file_pools_open_whole_and_outlast_new_work_and_a_crash";
    for image in Image::all().iter().filter(|image| image.drives[0].media == Media::File) {
        let folder = folder();
        let config = config(image, folder.path());
        let unpack = || {
            for drive in 0..image.drives.len() {
                fs::write(folder.path().join(drive.to_string()), image.bytes(drive)).unwrap();
            }
        };
        unpack();
        assert_sound(image, &config);
        let mut contents = block_on(image.assert_shown_by(&Pool::open(&config).unwrap())).unwrap();

        unpack();
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--exact", this_test, "--nocapture"]).env(IMAGE, &image.path).env(FOLDER, folder.path());
        let output = child.output().unwrap();
        assert_eq!(output.status.code(), Some(CRASHED), "{}", String::from_utf8_lossy(&output.stderr));

        new_work(&contents, image.data_bytes()).iter().for_each(|step| contents.apply(step));
        assert_sound(image, &config);
        let found = block_on(Contents::read(&Pool::open(&config).unwrap())).unwrap();
        assert_eq!(found.digests(), contents.digests(), "{}", image.path.display());
    }
}
