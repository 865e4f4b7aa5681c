//! A pool's devices as they are found at start-up, and what must be done to each before shards write to it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;

use super::log_size;
use crate::base::error::{Error, Result};
use crate::base::options::Nowa;
use crate::base::size::show_size;
use crate::device::{Command, Device, Drive, Health, Kind, Wear, ZoneReport};
use crate::format::{AppendPosition, Group, Media, Role, Superblock, ZoneId, ZoneLabel};
use crate::reactor::Core;
use crate::zones::{Anchors, Budget, Space, Zones};

/// A device, with what it said of itself before anything was written.
#[derive(Clone)]
pub struct Member {
    pub device: Arc<dyn Device>,
    pub wear: Option<Wear>,
    pub(super) reports: Vec<ZoneReport>,
    pub(super) unit_room: Vec<u64>,
}

impl Member {
    /// Blocks while the device answers.
    pub fn survey(device: Arc<dyn Device>) -> Result<Self> {
        Ok(Self {
            reports: device.report_zones()?,
            unit_room: device.unit_room()?,
            wear: device.wear().ok().flatten(),
            device,
        })
    }

    pub(super) fn report(&self, zone: ZoneId) -> Option<ZoneReport> {
        self.reports.get(zone.0 as usize).copied()
    }
}

/// A pool's devices. The data devices may come in any order.
#[derive(Clone)]
pub struct Members {
    pub data: Vec<Member>,
    pub log: Option<Member>,
}

/// A device of an open pool.
pub struct OpenDevice {
    pub member: Member,
    pub space: Arc<Space>,
    /// The device's anchors, as they were found.
    pub anchors: Anchors,
    /// How long each shard's log may grow.
    pub log_slots: u32,
}

/// Reads each device's anchor, and makes sure that together they are one whole pool. With `grows_log`, the
/// logs get the length that the drives call for, if they were formatted with less.
pub async fn open_devices(core: &Core, members: Members, nowa: Nowa, grows_log: bool) -> Result<Vec<Arc<OpenDevice>>> {
    let configured = (members.data.len(), members.log.is_some());
    let (mut devices, mut blank) = (Vec::new(), None);
    for (index, member) in members.data.into_iter().chain(members.log).enumerate() {
        let find = async move |reactor: Rc<_>| {
            let drive = Drive::new(&reactor, &*member.device, Health::default())?;
            // What a killed process left in the drive's cache is about to be read, and must not be lost after that.
            drive.flush().await?;
            Ok((Anchors::find(&drive, &member.reports).await?, member))
        };
        let (anchors, member) = core.call(find).await?;
        let name = member.device.name();
        let Some(anchors) = anchors else {
            blank.get_or_insert(name.to_owned());
            continue;
        };
        let superblock = anchors.anchor.superblock;
        check_device(&member, &superblock, index == configured.0)
            .map_err(|why| Error::Setup(format!("{name} {why}")))?;
        devices.push((member, anchors));
    }
    if let Some(blank) = blank {
        return Err(match devices.first() {
            Some((used, _)) => not_of_the_pool(blank, used.device.name()),
            None => Error::Setup(format!("{blank} holds no pool; make one with `wearless format`")),
        });
    }

    let superblock = |(_, anchors): &(Member, Anchors)| anchors.anchor.superblock;
    let first = superblock(&devices[0]);
    if let Some(foreign) =
        devices.iter().find(|open| Superblock { role: first.role, layout: first.layout, ..superblock(open) } != first)
    {
        let (foreign, first) = (foreign.0.device.name(), devices[0].0.device.name());
        return Err(Error::Setup(format!("{foreign} and {first} belong to different pools; name the devices of one")));
    }
    devices[..configured.0].sort_by_key(|open| superblock(open).own_shards().next());
    let in_place =
        devices[..configured.0].iter().zip(0..).all(|(open, index)| superblock(open).role == Role::Data(index));
    if configured != (first.data_devices.into(), first.has_log_device) || !in_place {
        let log = if first.has_log_device { "a log device" } else { "no log device" };
        let data = first.data_devices;
        return Err(Error::Setup(format!(
            "the pool was formatted with {data} data device(s) and {log}; name each once in the config"
        )));
    }
    let superblocks: Vec<_> = devices.iter().map(superblock).collect();
    let log_slots = if grows_log { log_size::grown(&superblocks) } else { first.log_slots };
    let open = |((member, anchors), superblock): (_, Superblock)| {
        let (capacity, grown) = (Budget::of(&superblock).capacity, Budget::of(&Superblock { log_slots, ..superblock }));
        let space = Arc::new(Space::new(superblock.layout, grown.with_capacity(capacity), nowa));
        Arc::new(OpenDevice { member, space, anchors, log_slots })
    };
    Ok(devices.into_iter().zip(superblocks).map(open).collect())
}

/// The error for a config that names a blank device beside one in use. Formatting would destroy the second.
pub fn not_of_the_pool(blank: impl Display, used: impl Display) -> Error {
    Error::Setup(format!(
        "{blank} is missing or holds no pool, and {used} is not blank. A pool keeps the devices that it began with; \
         take {blank} out of the config if it is new, and bring it back if it was the pool's"
    ))
}

/// Whether the device is still what it was at format.
fn check_device(member: &Member, superblock: &Superblock, named_as_log: bool) -> Result<(), String> {
    let (geometry, layout) = (member.device.geometry(), superblock.layout);
    if named_as_log != (superblock.role == Role::Log) {
        return Err(format!("holds the pool's {}; correct its `role`", if named_as_log { "data" } else { "log" }));
    }
    let needed = layout.start(ZoneId(layout.zones)).0;
    if geometry.slots < needed {
        return Err(format!("has shrunk below the {} that the pool needs; restore it whole", show_size(needed << 12)));
    }
    let same_rules = match (layout.media, geometry.kind) {
        (Media::Zns, Kind::Zns { zone_stride, zone_capacity, .. }) => {
            (zone_stride, zone_capacity) == (layout.zone_stride.into(), layout.zone_slots.into())
                && member.reports.len() >= layout.zones as usize
        }
        (Media::Zns, _) | (_, Kind::Zns { .. }) => false,
        (_, Kind::Fdp { handles, .. }) => handles >= layout.handles.into(),
        _ => true,
    };
    if same_rules && geometry.max_write >= 2 {
        Ok(())
    } else {
        Err("is not the kind of drive that the pool was formatted on".into())
    }
}

/// What must be done to a device before shards write to it.
#[derive(Default)]
pub struct Cleanup {
    /// The zones that no shard owns. They may hold what was written and never mapped.
    pub free: Vec<ZoneId>,
    /// Zones that a ZNS drive counts as active, and that no stream will go on with.
    pub finish: Vec<ZoneId>,
}

impl OpenDevice {
    /// How much of a zone may have been written.
    pub(super) fn written(&self, zone: ZoneId) -> u32 {
        match self.member.report(zone) {
            Some(ZoneReport::Empty) => 0,
            Some(ZoneReport::Active(slots) | ZoneReport::Torn(slots)) => {
                slots.min(self.space.layout.zone_slots.into()) as u32
            }
            _ => self.space.layout.zone_slots,
        }
    }

    /// Takes each shard's zones with the slots that it needs of them, and finds where the drive's append points stand.
    /// Returns where each stream goes on: a pool that keeps crashing must not use up a zone every time.
    #[expect(clippy::type_complexity)]
    pub fn reconcile(
        &self,
        owned: impl Iterator<Item = (usize, (ZoneLabel, u32))> + Clone,
    ) -> Result<(Vec<(usize, (ZoneId, u32))>, Cleanup)> {
        let layout = &self.space.layout;
        let (mut is_owned, mut furthest) = (vec![false; layout.zones as usize], BTreeMap::<_, AppendPosition>::new());
        for (shard, (label, written)) in owned.clone() {
            if std::mem::replace(&mut is_owned[label.id.0 as usize], true) {
                let (other, _) = owned.clone().find(|(_, (first, _))| first.id == label.id).expect("it was met before");
                let zone = format!("zone {} of {}", label.id.0, self.member.device.name());
                return Err(Error::damaged(zone, format!("shards {other} and {shard} both claim it")));
            }
            let position = furthest.entry(label.handle).or_default();
            *position = AppendPosition { group: label.group, slots: 0 }.max(*position);
            if label.group == position.group {
                position.slots += u64::from(written);
            }
        }

        for handle in (0..layout.handles).filter(|_| layout.unit_slots > 0) {
            let anchored = if handle == 0 { self.anchors.anchor.position } else { AppendPosition::default() };
            let known = anchored.max(furthest.get(&handle).copied().unwrap_or_default());
            let position = self
                .member
                .unit_room
                .get(usize::from(handle))
                .map_or(known, |&room| in_step(known, room, self.reclaim_unit(), layout.unit_slots));
            self.space.set_position(handle, position);
        }

        let mut resume = BTreeMap::new();
        for (shard, (label, written)) in owned.clone() {
            let offset = match self.member.report(label.id) {
                None => written,
                Some(ZoneReport::Active(_)) if self.written(label.id) >= written => self.written(label.id),
                Some(_) => continue,
            };
            let current = label.stream < layout.streams
                && label.handle == layout.handle_of(label.stream)
                && (!self.space.is_grouped() || label.group == self.space.position(label.handle).group);
            if current && offset < layout.zone_slots {
                let best = resume.entry((shard, label.stream)).or_insert((label.id, offset));
                if offset < best.1 {
                    *best = (label.id, offset);
                }
            }
        }
        let is_left_active = |zone: &ZoneId| {
            matches!(self.member.report(*zone), Some(ZoneReport::Active(_) | ZoneReport::Torn(_)))
                && !resume.values().any(|(resumed, _)| resumed == zone)
        };
        let finish = owned.map(|(_, (label, _))| label.id).filter(is_left_active).collect();
        let free = layout.data_zones().filter(|zone| !is_owned[zone.0 as usize]).collect();
        Ok((resume.into_iter().map(|((shard, _), zone)| (shard, zone)).collect(), Cleanup { free, finish }))
    }

    /// Makes enough zones free for the shards to start. The others follow while they run.
    pub(super) async fn tidy(&self, zones: &Zones, cleanup: Cleanup) -> Result<()> {
        for zone in cleanup.finish {
            // A zone that refuses has worn out, and is no longer active either.
            drop(zones.drive.try_run(Command::Finish { zone: self.space.layout.start(zone) }, None).await?);
        }
        let (mut first, mut later) = (Vec::new(), Vec::new());
        let enough = self.space.budget.cleaning_starts(false) as usize;
        for zone in cleanup.free {
            match self.member.report(zone) {
                _ if zones.drive.geometry.kind == Kind::File => self.space.add_free(zone),
                Some(ZoneReport::Empty) => self.space.add_free(zone),
                Some(ZoneReport::Worn) => self.space.count_retired(),
                // An active zone counts against the drive's limit.
                Some(ZoneReport::Active(_) | ZoneReport::Torn(_)) => first.push(zone),
                _ => if first.len() < enough { &mut first } else { &mut later }.push(zone),
            }
        }
        zones.erase_later(later);
        zones.erase_and_free(&first).await
    }

    /// The slots in the drive's own unit, of which a group may have several.
    fn reclaim_unit(&self) -> u64 {
        match (self.member.device.geometry().kind, self.space.layout.unit_slots) {
            (Kind::Fdp { unit, .. }, group) if group.is_multiple_of(unit) => unit,
            (_, group) => group,
        }
    }
}

/// The first position from `known` on at which a handle has `room` left in its reclaim unit.
fn in_step(known: AppendPosition, room: u64, unit: u64, group: u64) -> AppendPosition {
    let within = unit.saturating_sub(room);
    let slots = known.slots.min(group).saturating_sub(within).next_multiple_of(unit) + within;
    AppendPosition { group: Group(known.group.0.saturating_add((slots / group) as u32)), slots: slots % group }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_is_found_at_or_after_its_last_known_position() {
        let found = |slots, room, group| {
            let position = in_step(AppendPosition { group: Group(5), slots }, room, 100, group);
            (position.group.0, position.slots)
        };
        assert_eq!([found(30, 70, 100), found(30, 60, 100), found(30, 80, 100)], [(5, 30), (5, 40), (6, 20)]);
        assert_eq!([found(230, 60, 400), found(230, 80, 400), found(330, 80, 400)], [(5, 240), (5, 320), (6, 20)]);
    }
}
