//! What the monitor and the verbs are told of hosts and namespaces.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::controller::Controller;
use super::served::Served;
use super::state::Shared;
use crate::monitor::{ConnectedHost, ExportedObject, Exports, ObjectMeters};
use crate::spdk::target::CommandSet;

fn describe(served: &Served) -> ExportedObject {
    let (reservation, reservation_holders) = served.live.reservations.look(|reservation| {
        let holders = reservation.registrants.iter().filter(|registrant| reservation.is_holder(registrant.host));
        (reservation.held.map(|(kind, _)| kind.0), holders.map(|holder| holder.nqn.clone()).collect())
    });
    ExportedObject {
        kind: served.object().kind().into(),
        name: served.object().name().into(),
        nsid: served.nsid,
        max_iops: served.terms().limits.max_iops,
        max_bandwidth: served.terms().limits.max_bandwidth,
        reservation,
        reservation_holders,
        ..ExportedObject::default()
    }
}

impl Exports for Shared {
    fn hosts(&self) -> Vec<ConnectedHost> {
        let shown = self.shown().clone();
        let describe = |controller: Arc<Controller>| {
            let (Controller { admin, host, .. }, all) = (&*controller, shown.iter());
            let used = all.filter(|(id, (served, _))| Some(id.set) == admin.set && controller.uses(served));
            ConnectedHost {
                nqn: host.nqn.clone(),
                address: host.peer.clone(),
                listener: host.local.clone(),
                subsystem: if admin.set == Some(CommandSet::Block) { "volumes" } else { "tables" }.into(),
                controller: admin.controller,
                queues: controller.queues.load(Relaxed),
                connected_seconds: controller.since.elapsed().as_secs(),
                uses: used.map(|(_, (served, _))| served.object().name().into()).collect(),
            }
        };
        self.controllers().into_iter().filter(|controller| controller.is_admitted.load(Relaxed)).map(describe).collect()
    }

    fn objects(&self) -> Vec<(ExportedObject, Arc<ObjectMeters>)> {
        self.shown().values().map(|(served, _)| (describe(served), served.live.meters.clone())).collect()
    }
}
