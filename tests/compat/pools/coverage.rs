//! The images must use all of the format between them. The numbers are those of `docs/format.md`.

use super::image::Image;
use super::survey::{Facts, survey};

#[test]
fn the_pools_of_0_1_0_use_all_of_format_1() {
    let mut found = Facts::new();
    for image in Image::all().iter().filter(|image| image.path.parent().is_some_and(|folder| folder.ends_with("0.1.0")))
    {
        let drives: Vec<_> = (0..image.drives.len()).map(|drive| image.bytes(drive)).collect();
        found.extend(survey(&drives, image.path.to_string_lossy().ends_with("closed")));
    }
    let numbered: [(&str, &[u8]); 10] = [
        // In the part of a log that recovery replays.
        ("record", &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 20, 21, 22, 30, 31, 40]),
        ("change", &[1, 2, 3, 4]),
        ("prepared value", &[0, 1, 2, 4, 5, 6]),
        ("memtable value", &[4, 5, 6]),
        // Pages of kind 10 are never mapped.
        ("scheduled free of kind", &[1, 10]),
        // In the map of a closed pool.
        ("page kind", &[0, 1, 2, 3, 4, 6, 7, 8, 15]),
        ("link in place of a page of kind", &[2, 8, 9]),
        ("link variant", &[0, 1, 2, 3]),
        ("codec", &[0, 1, 2]),
        ("run in tier", &[0, 1, 2]),
    ];
    let named = [
        "mirrored page",
        "run of a flushed memtable",
        "checkpoint with a learned model",
        "media 0",
        "media 0 in groups",
        "media 1",
        "media 2 in groups",
        "2 data device(s)",
        "log device",
        // At the end of a log.
        "buffered put",
        "unwritten leaf that has absorbed its puts",
        "active memtable",
        "frozen memtable beside an active one",
        "undecided transaction",
        "decided and unfinished transaction",
        "half deleted object",
        "unfinished rollback",
    ];
    let numbered =
        numbered.iter().flat_map(|(what, numbers)| numbers.iter().map(move |number| format!("{what} {number}")));
    let missing: Vec<_> = numbered.chain(named.map(String::from)).filter(|fact| !found.contains(fact)).collect();
    assert!(missing.is_empty(), "no image has any of {missing:?}");
}
