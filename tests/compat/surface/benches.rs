//! The JSON of the verbs that measure, from runs that are as small as they can be.

use std::fs;
use std::process::Command;

use super::Surface;
use crate::common::appliance::BINARY;
use crate::folder;

#[test]
fn the_json_of_benches_and_the_probe_is_kept() {
    let (mut surface, folder) = (Surface::default(), folder());
    fs::write(folder.path().join("model.toml"), "[[device]]\nkind = 'model'\nsize = '64MiB'\nunit = '1MiB'").unwrap();
    // Flags that have no default are set where they can be, as the JSON then shows their types.
    for (verb, flags) in [
        (
            "bench ycsb",
            "--drive conventional --unit 1MiB --cleaning-unit 1MiB --log-size 1MiB --cores 1 --shards 1 \
             --records 20000 --fill 0.04 --compress-to 0.5 --warm-up 0 --seconds 1 --hold off --trace ycsb.csv",
        ),
        (
            "bench tpcc",
            "--drive conventional --cores 1 --warehouses 1 --scale 0.02 --fill 0.015 --transactions 500 --warm-up 0 \
             --log-size 1MiB --max-checkpoint-count 0 --checkpoint-interval 64KiB --ending crash --trace tpcc.csv",
        ),
        ("bench compaction", "--data 4MiB --memtable-size 256KiB"),
        ("bench pages", "--size 256MiB --unit 2MiB --streams 4 --fill 0.6 --warm-up 2 --measure 1"),
        ("bench pages", "--trace tpcc.csv --drive zns --shards 1 --fill 0.02 --placement sepfrozen-bit"),
        ("probe", "--yes --config model.toml"),
    ] {
        let mut command = Command::new(BINARY);
        command.current_dir(folder.path()).args(verb.split(' ')).args(flags.split_whitespace());
        surface.add_output(verb, &mut command, 0);
    }
    surface.assert_keeps("bench-json.txt");
}
