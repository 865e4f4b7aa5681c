//! Tests that each layout of trace is read, and that a malformed line is named.

use super::*;

fn pages(text: &str) -> Vec<u32> {
    Trace::read(text.as_bytes()).unwrap().events.iter().map(|event| event.page).collect()
}

#[test]
fn each_public_layout_gives_the_pages_that_its_writes_touch() {
    // Each trace has a write of two pages; a read; a write of a part of the second and the third; and a write of the
    // first page of another volume.
    for text in [
        "128166372003061629,hm,0,Write,4096,8192,1331\n128166372003061630,hm,0,Read,0,4096,9\n\
         128166372003061631,hm,0,Write,12000,512,9\n128166372003061632,hm,1,Write,4096,1,9\n",
        "device_id,opcode,offset,length,timestamp\n7,W,4096,8192,1577808000000626\n7,R,0,4096,1\n7,W,12000,512,2\n8,W,4096,1,3",
        "\u{feff}1538323200,8,16,1,1063\r\n1538323200,0,8,0,1063\r\n\r\n1538323201,23,2,1,1063\r\n1538323202,8,1,1,1064\r\n",
        "7;W;4096;8192;1;\n;;;;;\n7;R;0;4096;1;\n\"7\"\tW\t12000\t512\t2\n8;W;4096;1;3;",
    ] {
        assert_eq!(pages(text), [0, 1, 1, 2, 3], "{text}");
    }
}

#[test]
fn a_page_trace_keeps_hotness_and_unmaps() {
    let text = "W,0,1,5,4000,3,2,96,0\nW,1,1,5,90,1,1,0,0\nU,0,1,5,0,0,0,0,0\nW,0,2,6,90,1,1,0,0";
    let trace = Trace::read(text.as_bytes()).unwrap();
    let first = trace.events[0].hotness.unwrap();
    assert_eq!((first.valid_bytes, first.accesses, first.access_interval.get()), (4000, 3, Some(96.0)));
    assert_eq!((trace.events[2], trace.peak, trace.objects), (Event { page: 0, hotness: None }, 2, vec![0, 0, 1]));
}

#[test]
fn a_malformed_line_is_named_by_its_number() {
    let long = "1".repeat(2000);
    for (line, why) in [
        ("7,X,0,4096,1".as_bytes(), "its opcode is \"X\", and not R or W"),
        (b"7,W,-1,4096,1", "its offset is \"-1\""),
        (b"7,W,0,4096", "it has 4 fields"),
        (b"device_id,opcode,offset,length,timestamp", "its opcode"),
        (b"7,W,0,1073741825,1", "longer than 1 GiB"),
        (b"7,W,18446744073709551615,2,1", "beyond 2^64"),
        (b"\x1f\x8b\x08", "not UTF-8"),
        (long.as_bytes(), "more than 1024 bytes"),
    ] {
        let message = Trace::read(&[b"7,W,0,4096,1\n\n", line].concat()[..]).unwrap_err();
        assert!(message.contains("line 3:") && message.contains(why), "{message}");
    }
    assert!(Trace::read(&b"1 2 3"[..]).unwrap_err().contains("line 1: a page trace has 9 fields"));
    assert!(Trace::read(&b"7.0,W,0.0,4096.0,1.0"[..]).unwrap_err().contains("line 1: its offset is \"0.0\""));
    assert_eq!(Trace::read(&b"7,R,0,4096,1"[..]).unwrap_err(), "has no writes");
}

#[test]
fn a_trace_beyond_the_limit_is_refused_before_its_pages_are_numbered() {
    let text: String = (0..513u64).map(|nth| format!("0,W,{},{},{nth}\n", nth << 30, 1 << 30)).collect();
    let allocated = allocation_counter::measure(|| {
        assert!(Trace::read(text.as_bytes()).unwrap_err().contains("passes 134217728 page writes in line 513"));
    });
    assert!(allocated.bytes_max < 1 << 20, "{allocated:?}");
}
