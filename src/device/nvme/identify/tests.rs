//! Tests of identification, on fake drives that QEMU cannot emulate.

use super::*;
use crate::device::ZoneReport;
use crate::format::Slot;
use crate::wire::nvme::admin::GET_FEATURES;
use crate::wire::nvme::put;

/// A drive that answers from tables. A new one has 4096 slots with 512-byte blocks and every optional field 0.
struct Fake {
    controller: Vec<u8>,
    namespace: Vec<u8>,
    /// Further Identify data, by CNS.
    identify: Vec<(u8, Vec<u8>)>,
    /// The log pages, by log id and endurance group.
    logs: Vec<(u8, u16, Vec<u8>)>,
    /// The group on which FDP is on, with its second configuration.
    fdp_group: Option<u16>,
    /// The state and capacity of each zone of 32 slots.
    zones: Vec<(u8, u64)>,
    /// The blocks before each zone's write pointer.
    written: u64,
}

fn page(fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut page = vec![0; 4096];
    fields.iter().for_each(|(at, bytes)| put(&mut page, *at, bytes));
    page
}

impl Fake {
    fn new() -> Self {
        let namespace = page(&[(0, &32768u64.to_le_bytes()), (130, &[9])]);
        Self {
            controller: page(&[]),
            namespace,
            identify: vec![],
            logs: vec![],
            fdp_group: None,
            zones: vec![],
            written: 16,
        }
    }

    fn zoned() -> Self {
        let geometry = page(&[(4, &13u32.to_le_bytes()), (8, &u32::MAX.to_le_bytes()), (2816, &256u64.to_le_bytes())]);
        let ids = page(&[(0, &[1, 8]), (12, &[4, 1, 0, 0, csi::ZONED])]);
        let identify = vec![(cns::NAMESPACE_DESCRIPTORS, ids), (cns::NAMESPACE_OF_SET, geometry)];
        Self { identify, zones: vec![(1, 192); 128], ..Self::new() }
    }

    fn fdp(group: u16, unit_bytes: u64) -> Self {
        let configurations = page(&[(16, &[80]), (32, &[0xff; 8]), (96 + 16, &unit_bytes.to_le_bytes())]);
        let logs = vec![(0x20, group, configurations), (0x22, group, page(&[(0, &[10]), (16, &[12])]))];
        Self { controller: page(&[(98, &[8])]), logs, fdp_group: Some(group), ..Self::new() }
    }

    fn refusal(&self) -> String {
        Namespace::identify(self, 1).unwrap_err()
    }
}

impl Admin for Fake {
    fn admin(&self, command: Command, length: usize) -> Result<Answer> {
        let [.., ten, eleven, _, _, _, _] = command.0;
        let data = match command.opcode() {
            IDENTIFY if ten == u32::from(cns::CONTROLLER) => Some(&self.controller),
            IDENTIFY if ten == u32::from(cns::NAMESPACE) => Some(&self.namespace).filter(|_| command.nsid() == 1),
            IDENTIFY => self.identify.iter().find(|entry| u32::from(entry.0) == ten).map(|entry| &entry.1),
            GET_LOG_PAGE => {
                self.logs.iter().find(|log| (log.0, log.1) == (ten as u8, (eleven >> 16) as u16)).map(|log| &log.2)
            }
            GET_FEATURES if self.fdp_group == Some(eleven as u16) => return Ok(Ok((0x101, vec![]))),
            _ => None,
        };
        Ok(data.map(|data| (0, data[..length].to_vec())).ok_or(Status::INVALID_FIELD))
    }

    fn io(&self, command: Command, length: usize) -> Result<Answer> {
        if self.fdp_group.is_some() {
            return Ok(Ok((0, page(&[(14, &[2]), (16, &[5]), (24, &[80]), (48, &[7]), (56, &[16])]))));
        }
        let mut report = vec![0; length];
        let zones = self.zones.iter().zip(0u64..).skip(command.first_block() as usize / 256);
        let mut count = 0;
        for (descriptor, ((state, capacity), index)) in report.chunks_mut(64).skip(1).zip(zones) {
            descriptor[1] = state << 4;
            descriptor[8..32]
                .copy_from_slice(&[*capacity, index * 256, index * 256 + self.written].map(u64::to_le_bytes).concat());
            count += 1;
        }
        report[0] = count;
        Ok(Ok((0, report)))
    }

    fn transfer_limits(&self) -> (u32, u32) {
        (4096, 4096)
    }
}

#[test]
fn a_drive_with_no_optional_field_is_conventional() {
    let drive = Fake::new();
    let namespace = Namespace::identify(&drive, 1).unwrap();
    assert_eq!(namespace.geometry, Geometry { slots: 4096, max_write: 1, kind: Kind::Conventional });
    assert_eq!((namespace.volatile_cache, namespace.max_discard), (false, 0));
    assert_eq!(namespace.wear(&drive), Ok(None));
    assert!(Namespace::identify(&drive, 2).unwrap_err().contains("no namespace 2"));
}

#[test]
fn other_formats_are_refused_by_name() {
    for (at, value, name) in [(130, 13, "blocks of 8192 bytes"), (128, 8, "8 bytes of metadata"), (29, 1, "protection")]
    {
        let mut drive = Fake::new();
        drive.namespace[at] = value;
        assert!(drive.refusal().contains(name), "{}", drive.refusal());
    }
}

#[test]
fn zones_are_reported_across_pages() {
    let mut drive = Fake::zoned();
    (drive.zones[62].0, drive.zones[63].0, drive.zones[127]) = (0x4, 0xe, (0xf, 0));
    let namespace = Namespace::identify(&drive, 1).unwrap();
    assert_eq!(namespace.geometry.kind, Kind::Zns { zone_stride: 32, zone_capacity: 24, max_active: Some(14) });
    let mut expected = vec![ZoneReport::Empty; 128];
    (expected[62], expected[63], expected[127]) = (ZoneReport::Active(2), ZoneReport::Full, ZoneReport::Worn);
    assert_eq!(namespace.report_zones(&drive), Ok(expected));
}

#[test]
fn senseless_zones_are_refused_by_name() {
    let mut drive = Fake::zoned();
    drive.zones[100].1 = 128;
    assert!(drive.refusal().contains("differ in capacity"));
    drive.zones.fill((1, 0));
    assert!(drive.refusal().contains("zone capacity is 0"));
    drive.zones.truncate(70);
    assert!(drive.refusal().contains("70 of its 128 zones"));
    drive.identify[1].1.fill(0);
    assert!(drive.refusal().contains("zone size is 0"));
    drive.identify[1].1[0] = 1 << 1;
    assert!(drive.refusal().contains("Zone Active Excursions"));
}

#[test]
fn a_write_pointer_inside_a_slot_marks_its_zone_as_torn() {
    let mut drive = Fake { written: 19, ..Fake::zoned() };
    drive.zones[0].0 = 0x4;
    assert_eq!(Namespace::identify(&drive, 1).unwrap().report_zones(&drive).unwrap()[0], ZoneReport::Torn(2));
}

#[test]
fn an_append_lands_on_a_slot_of_its_zone() {
    let namespace = Namespace::identify(&Fake::zoned(), 1).unwrap();
    assert_eq!(namespace.landing(Slot(32), 2, 256 + 176), Ok(Slot(54)));
    for block in [0, 248, 257, 256 + 184, (1 << 32) + 256, u64::MAX - 7] {
        assert!(namespace.landing(Slot(32), 2, block).is_err(), "block {block}");
    }
    let far = Slot((3 << 29) + 32);
    for block in [(3 << 32) + 264, 264] {
        assert_eq!(namespace.landing(far, 2, block), Ok(far.plus(1)));
    }
}

#[test]
fn fdp_is_found_on_endurance_group_two() {
    let (mut named, mut listed) = (Fake::fdp(2, 1 << 20), Fake::fdp(2, 1 << 20));
    named.namespace[102] = 2;
    listed.identify.push((cns::ENDURANCE_GROUPS, page(&[(0, &[1, 0, 2])])));
    for drive in [named, listed] {
        let namespace = Namespace::identify(&drive, 1).unwrap();
        assert_eq!(namespace.geometry.kind, Kind::Fdp { unit: 256, handles: 2 });
        assert_eq!(namespace.placement_ids, [5, 7]);
        assert_eq!(namespace.unit_room(&drive), Ok(vec![10, 2]));
        assert_eq!(namespace.wear(&drive), Ok(Some(Wear { host_bytes: 10, flash_bytes: 12, source: "FDP log" })));
    }
    assert!(Fake::fdp(1, 0).refusal().contains("reclaim unit of 0 bytes"));
}

#[test]
fn the_ocp_log_counts_only_with_its_guid() {
    let mut drive = Fake::new();
    drive.logs = vec![(lid::OCP_SMART, 0, page(&[(2, &[16])])), (lid::SMART, 0, page(&[(48, &[2])]))];
    let namespace = Namespace::identify(&drive, 1).unwrap();
    assert_eq!(namespace.wear(&drive), Ok(None));
    drive.logs[0].2[496..512].copy_from_slice(&OCP_GUID.to_le_bytes());
    let wear = Wear { host_bytes: 1_024_000, flash_bytes: 1 << 20, source: "OCP log" };
    assert_eq!(namespace.wear(&drive), Ok(Some(wear)));
}
