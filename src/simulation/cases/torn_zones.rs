//! A ZNS drive with 512-byte blocks, whose write pointers a power loss has left inside a slot.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use super::*;
use crate::device::model::Model;
use crate::device::{Buffer, Command, Completion, Device, Geometry, Kind, Queue, Request, ZoneReport};
use crate::shard::{Member, Members};

/// The zones that take no write until they are finished or reset.
#[derive(Clone)]
struct TornZones {
    stride: u64,
    zones: Arc<Mutex<BTreeSet<u64>>>,
}

/// Reports each active zone as torn.
struct TornDrive(Model, TornZones);

impl Device for TornDrive {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn queue(&self) -> Result<Box<dyn Queue>> {
        Ok(Box::new(TornQueue(self.0.queue()?, self.1.clone())))
    }

    fn report_zones(&self) -> Result<Vec<ZoneReport>> {
        let mut reports = self.0.report_zones()?;
        for (report, zone) in reports.iter_mut().zip(0..) {
            if let ZoneReport::Active(slots) = *report {
                *report = ZoneReport::Torn(slots);
                self.1.zones.lock().unwrap().insert(zone);
            }
        }
        Ok(reports)
    }
}

struct TornQueue(Box<dyn Queue>, TornZones);

impl Queue for TornQueue {
    fn allocate(&mut self, slots: u32) -> Result<Buffer> {
        self.0.allocate(slots)
    }

    fn submit(&mut self, request: Request) {
        let (stride, mut torn) = (self.1.stride, self.1.zones.lock().unwrap());
        match request.command {
            Command::Write { at, .. } | Command::Append { zone: at, .. } => {
                assert!(!torn.contains(&(at.0 / stride)), "{:?} goes to a torn zone", request.command);
            }
            Command::Reset { zone } | Command::Finish { zone } => _ = torn.remove(&(zone.0 / stride)),
            _ => {}
        }
        self.0.submit(request);
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        self.0.poll(done);
    }
}

#[test]
fn torn_zones_are_read_and_never_appended_to() {
    let mut case = Case::on(DriveKind::Zns);
    case.run(async |open| open.volume.write_durable(0, chunk(0, 1, 1.0)).await);
    case.rig.crash(true);

    let model = case.rig.drives[0].clone();
    let Kind::Zns { zone_stride, .. } = model.geometry().kind else { unreachable!() };
    let torn = TornZones { stride: zone_stride, zones: Arc::default() };
    let members = Members { data: vec![Member::survey(Arc::new(TornDrive(model, torn.clone()))).unwrap()], log: None };
    let found = torn.zones.lock().unwrap().clone();
    assert!(found.contains(&0) && found.contains(&1) && found.len() > 3, "{found:?}");

    let (cores, options) = (case.rig.world.cores.clone(), case.rig.options());
    let go_on = async move {
        let pool = Pool::start(&cores, members, options).await?;
        pool.volume("v").await?.write_durable(CHUNK, chunk(CHUNK, 1, 1.0)).await?;
        pool.shut_down().await
    };
    case.rig.world.run(go_on).unwrap();
    assert_eq!(*torn.zones.lock().unwrap(), BTreeSet::new(), "they count against the limit on active zones");

    case.crash_and_reopen();
    let data = case.run(async |open| open.volume.read(0, 2 * CHUNK as usize).await);
    assert!(data == [chunk(0, 1, 1.0), chunk(CHUNK, 1, 1.0)].concat());
}
