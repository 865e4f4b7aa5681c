//! Each kind of drive over PCIe. The test boots a guest, and runs itself in there.

use std::env;
use std::os::unix::fs::FileExt;

use super::guest::{Drive, Guest};
use super::*;

/// The environment variable that has the drives' addresses, in the guest only.
const DRIVES: &str = "WEARLESS_TEST_DRIVES";

#[test]
fn conventional_zns_and_fdp_drives_work_through_a_reset() {
    if let Ok(addresses) = env::var(DRIVES) {
        return in_guest(addresses.split(',').map(String::from).collect());
    }
    let mut guest = Guest::new();
    let drives =
        [Drive::Conventional { block_bytes: 512 }, Drive::Zns { zone_kib: 4096 }, Drive::Fdp { unit_kib: 4096 }];
    let addresses = drives.map(|drive| guest.add_drive(drive, 64 << 20)).join(",");
    guest.install(env::current_exe().unwrap(), "tests");
    let console = guest.run(&format!("{DRIVES}={addresses} tests --nocapture nvme::tests::pcie"));
    assert!(console.contains("1 passed"), "{console}");
}

fn in_guest(addresses: Vec<String>) {
    let options = HostOptions { cores: vec![0], pci_addresses: addresses.clone(), ..Default::default() };
    let refusal = || SpdkHost::start(&options).err().unwrap().to_string();
    let set = |file: &str, value: &str| std::fs::write(file, value).unwrap();
    set("/sys/bus/pci/drivers/vfio-pci/unbind", &addresses[0]);
    assert!(refusal().contains("not to vfio-pci"), "{}", refusal());
    set("/sys/bus/pci/drivers/vfio-pci/bind", &addresses[0]);
    set("/proc/sys/vm/nr_hugepages", "2");
    assert!(refusal().contains("of hugepages and 4 MiB are free"), "{}", refusal());
    set("/proc/sys/vm/nr_hugepages", "64");
    let crowded = SpdkHost::start(&HostOptions {
        pci_queues: 32,
        queue_buffer_bytes: crate::device::Drive::BUFFER_BYTES,
        ..options.clone()
    })
    .err()
    .unwrap()
    .to_string();
    assert!(crowded.contains("of hugepages and 128 MiB are free"), "{crowded}");

    let host = SpdkHost::start(&options).unwrap();
    host.stop();
    let open = |index: usize| NvmeDevice::open(&host, &addresses[index], 1, NvmeTimeouts::default()).unwrap();
    conventional(&open(0));
    zns(&open(1));
    fdp(&open(2));
    let mut orphan = open(0).queue().unwrap();
    assert!(fault_text(read(&mut *orphan, 1000, 1)).contains("has been closed"));
    drop(orphan);

    let brief = NvmeTimeouts { command: Duration::from_secs(5), ..Default::default() };
    hung(&NvmeDevice::open(&host, &addresses[0], 1, brief).unwrap(), &addresses[0]);
}

/// A drive that may not fetch commands answers none.
fn hung(device: &NvmeDevice, address: &str) {
    const COMMAND_REGISTER: u64 = 4;
    const MEMORY_WITHOUT_BUS_MASTER: u8 = 1 << 1;
    let mut queue = device.queue().unwrap();
    let config = std::fs::File::options().write(true).open(format!("/sys/bus/pci/devices/{address}/config")).unwrap();
    config.write_all_at(&[MEMORY_WITHOUT_BUS_MASTER], COMMAND_REGISTER).unwrap();
    assert!(device.queue().is_err());
    assert!(fault_text(read(&mut *queue, 0, 1)).contains("hung while making a queue"));
}

fn conventional(device: &NvmeDevice) {
    assert_eq!(device.geometry(), Geometry { slots: 16384, max_write: 128, kind: Kind::Conventional });
    assert_eq!(device.wear(), Ok(None));
    let mut queue = device.queue().unwrap();
    write(&mut *queue, 5, 300);
    (0..QUEUE_DEPTH as u64).for_each(|index| submit_write(&mut *queue, 1000 + index, 1));
    let mut done = Vec::new();
    queue.poll(&mut done);
    device.drive.controller.cut_off();
    done.extend(collect(&mut *queue, QUEUE_DEPTH - done.len()));
    done.iter().for_each(|completion| assert_eq!(completion.result, Ok(None)));
    for (at, slots) in [(5, 300), (1000, 1), (1255, 1)] {
        assert!(read(&mut *queue, at, slots).unwrap() == contents(at, slots), "slot {at}");
    }
    run(&mut *queue, Command::Discard { at: Slot(5), slots: 299 }).unwrap();
    let data = read(&mut *queue, 5, 300).unwrap();
    assert!(data[..299 * SLOT_BYTES].iter().all(|&byte| byte == 0));
    assert!(data[299 * SLOT_BYTES..] == contents(5, 300)[299 * SLOT_BYTES..]);
}

fn zns(device: &NvmeDevice) {
    assert_eq!(device.geometry().kind, Kind::Zns { zone_stride: 1024, zone_capacity: 768, max_active: Some(14) });
    let slots = device.geometry().max_write;
    let mut queue = device.queue().unwrap();
    let append = |queue: &mut dyn Queue, zone: u64| {
        let mut buffer = queue.allocate(slots).unwrap();
        buffer.copy_from_slice(&contents(zone, slots));
        queue.submit(Request { tag: 0, command: Command::Append { zone: Slot(zone), slots }, buffer: Some(buffer) });
        collect(queue, 1).remove(0).result
    };
    for (zone, lands) in [(1024, 1024), (1024, 1024 + u64::from(slots)), (2048, 2048), (3072, 3072)] {
        assert_eq!(append(&mut *queue, zone), Ok(Some(Slot(lands))));
        assert!(read(&mut *queue, lands, slots).unwrap() == contents(zone, slots));
    }
    run(&mut *queue, Command::Finish { zone: Slot(2048) }).unwrap();
    run(&mut *queue, Command::Reset { zone: Slot(3072) }).unwrap();
    assert!(fault_text(append(&mut *queue, 2048)).contains("code 0xb9"), "the zone is full");
    let mut expected = vec![ZoneReport::Empty; 16];
    (expected[1], expected[2]) = (ZoneReport::Active(2 * u64::from(slots)), ZoneReport::Full);
    assert_eq!(device.report_zones(), Ok(expected));

    run(&mut *queue, Command::Flush).unwrap();
    device.drive.controller.cut_off();
    assert_eq!(append(&mut *queue, 4096), Ok(Some(Slot(4096))));
    // This time the cache holds an append.
    device.drive.controller.cut_off();
    assert!(fault_text(run(&mut *queue, Command::Flush)).contains("appends in its volatile cache"));
}

fn fdp(device: &NvmeDevice) {
    assert_eq!(device.geometry().kind, Kind::Fdp { unit: 1024, handles: 8 });
    let mut queue = device.queue().unwrap();
    let buffer = Some(queue.allocate(10).unwrap());
    queue.submit(Request { tag: 0, command: Command::Write { at: Slot(0), slots: 10, handle: 3 }, buffer });
    assert_eq!(collect(&mut *queue, 1)[0].result, Ok(None));
    assert_eq!(device.unit_room(), Ok(vec![1024, 1024, 1024, 1014, 1024, 1024, 1024, 1024]));
    assert_eq!(device.wear(), Ok(Some(Wear { host_bytes: 40960, flash_bytes: 40960, source: "FDP log" })));
}
