//! The page on the metrics port, in Chromium.

use std::io;
use std::process::Command as Program;

use crate::common::appliance::{FILE_DEVICE, VOLUME};
use crate::common::initiator::Bulk;
use crate::common::{MIB, noise};
use crate::monitoring::{ask, with_metrics};

/// Leaves `page.png` in the tests' folder for temporary files, to be looked at.
#[test]
fn chromium_shows_five_plots_and_names_stay_text() -> io::Result<()> {
    const VOLUME_NAME: &str = "<img src=x onerror='document.title=1'>\u{202e}&amp;";
    const HOST_NAME: &str = "</table><script>document.title=2</script>";
    let (appliance, address) = with_metrics(&format!("{FILE_DEVICE}\nendurance = '600TBW'"));
    let mut server = appliance.serve();
    appliance.succeed(&["volume", "create", VOLUME_NAME, "--size", "1M"]);
    let ((_controller, mut queue), data) = (appliance.connect_as(HOST_NAME), noise(1, MIB));
    // A line's second sample adds its first vertical step. The plots have twelve lines.
    server.wait_until(|_| {
        queue.write(VOLUME, 0, &data).and_then(|()| queue.read(VOLUME, 0, MIB)).unwrap();
        let page = ask(address, b"GET / HTTP/1.1\r\n\r\n").unwrap();
        page.split("class='line ").skip(1).filter(|line| line.split('/').next().unwrap().contains('V')).count() == 12
    });

    let (profile, picture) = (tempfile::tempdir()?, concat!(env!("CARGO_TARGET_TMPDIR"), "/page.png"));
    let mut chromium = Program::new("chromium");
    chromium.args("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking".split(' '));
    chromium.args("--disable-component-update --disable-sync --dump-dom --window-size=1280,1100".split(' '));
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1").arg(format!("--screenshot={picture}"));
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    let output = chromium
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(format!("http://{address}/"))
        .output()?;
    let document = String::from_utf8_lossy(&output.stdout);
    assert!(document.contains("<title>Wearless</title>"), "{document}{}", String::from_utf8_lossy(&output.stderr));

    for title in
        ["Space", "Throughput of hosts", "Latency, 99th percentile", "Writes to devices, by cause", "Projected life"]
    {
        assert!(document.contains(&format!("<figcaption>{title}</figcaption>")), "{title}");
    }
    assert!(
        document.contains("<bdi>&lt;img src=x onerror='document.title=1'&gt;\\u{202e}&amp;amp;</bdi>"),
        "{document}"
    );
    assert!(document.contains("<bdi>&lt;/table&gt;&lt;script&gt;document.title=2&lt;/script&gt;</bdi>"), "{document}");
    for foreign in ["<img", "<script", "<form", "<iframe", "url(", "http:", "https:", "NaN"] {
        assert!(!document.contains(foreign), "{foreign}");
    }
    Ok(())
}
