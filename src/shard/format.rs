//! Makes a new pool. Every device is planned and looked at before the first is written to.
//!
//! An empty pool is its anchors and nothing else.

use super::devices::{Member, Members, not_of_the_pool};
use super::log_size;
use crate::base::error::{Error, Result};
use crate::base::options::Nowa;
use crate::base::size::show_size;
use crate::device::signature::{HEAD_BYTES, foreign_contents};
use crate::device::{Drive, Health, ZoneReport};
use crate::format::{Anchor, AppendPosition, Group, Media, Role, SLOT_BYTES, Slot, Superblock, ZoneId};
use crate::reactor::{Core, Reactor};
use crate::zones::{Anchors, Budget, Plan, Requirements, Space, erase_zones};

const A_POOL: &str = "a Wearless pool";

#[derive(Clone, Debug)]
pub struct FormatRequest {
    pub pool: [u8; 16],
    pub secret: u64,
    pub shards: u16,
    /// Each shard's log, in bytes.
    pub log_size: Option<u64>,
    /// For each data device and then the log device, the zone size and cleaning unit that are asked for, in bytes.
    pub sizes: Vec<(Option<u64>, Option<u64>)>,
    /// Whether to destroy what the devices hold.
    pub force: bool,
}

pub struct DevicePlan {
    pub superblock: Superblock,
    pub reasons: Vec<String>,
}

/// Formats the devices. Returns what was chosen for each data device and then for the log device.
pub async fn format(core: &Core, members: Members, request: FormatRequest) -> Result<Vec<DevicePlan>> {
    let plans = plan(&members, &request);
    let members: Vec<_> = members.data.into_iter().chain(members.log).collect();
    let mut found = Vec::new();
    for member in members.iter().filter(|_| !request.force).cloned() {
        let name = member.device.name().to_owned();
        found.push((name, core.call(async move |reactor| contents(&reactor, &member).await).await?));
    }
    let holding = |wanted| found.iter().find(|(_, contents)| *contents == wanted).map(|(name, _)| name);
    if let Some((blank, used)) = holding(None).zip(holding(Some(A_POOL))) {
        return Err(not_of_the_pool(blank, used));
    }
    if let Some((name, contents)) = found.iter().find_map(|(name, contents)| Some((name, (*contents)?))) {
        return Err(Error::Setup(format!("{name} holds {contents}; to destroy that, format with `--force`")));
    }
    // What a device holds is told first: a file that holds something has not been grown to its size.
    let plans = plans?;
    for (member, plan) in members.into_iter().zip(&plans) {
        let superblock = plan.superblock;
        core.call(async move |reactor| write(&reactor, member, superblock).await).await?;
    }
    Ok(plans)
}

/// Whether the device holds a pool, or may: one that is damaged or of a later release counts.
pub async fn holds_pool(core: &Core, member: Member) -> Result<bool> {
    core.call(async move |reactor| {
        Ok(pool_on(&*Drive::new(&reactor, &*member.device, Health::default())?, &member).await?.is_some())
    })
    .await
}

async fn pool_on(drive: &Drive, member: &Member) -> Result<Option<&'static str>> {
    match Anchors::find(drive, &member.reports).await {
        Ok(None) => Ok(None),
        Ok(Some(_)) | Err(Error::Setup(_)) => Ok(Some(A_POOL)),
        Err(Error::Damaged { .. }) => Ok(Some("blocks that are damaged or cannot be read, and may be a pool")),
        Err(error) => Err(error),
    }
}

async fn contents(reactor: &Reactor, member: &Member) -> Result<Option<&'static str>> {
    let drive = Drive::new(reactor, &*member.device, Health::default())?;
    if let Some(pool) = pool_on(&drive, member).await? {
        return Ok(Some(pool));
    }
    if !member.reports.is_empty() {
        let used = member.reports.iter().any(|report| !matches!(report, ZoneReport::Empty | ZoneReport::Worn));
        return Ok(used.then_some("data in its zones"));
    }
    let slots: Vec<_> = (0..drive.geometry.slots.min((HEAD_BYTES / SLOT_BYTES) as u64)).map(Slot).collect();
    let (head, all_read) = drive.read_all(&slots).await?;
    Ok(foreign_contents(&head).or((!all_read).then_some("blocks that cannot be read")))
}

async fn write(reactor: &Reactor, member: Member, superblock: Superblock) -> Result<()> {
    let drive = Drive::new(reactor, &*member.device, Health::default())?;
    let layout = superblock.layout;
    let space = Space::new(layout, Budget::of(&superblock), Nowa::Off);
    if let Some(room) = member.unit_room.first() {
        space.set_position(0, AppendPosition { group: Group(0), slots: layout.unit_slots.saturating_sub(*room) });
    }

    if layout.media != Media::Zns {
        Anchors::wipe(&drive, &space).await?;
    }
    let used = (0..layout.zones).map(ZoneId).filter(|&zone| member.report(zone) != Some(ZoneReport::Empty));
    erase_zones(&drive, &layout, &used.collect::<Vec<_>>()).await?;
    drive.flush().await?;
    Anchors::fresh(Anchor::first(superblock)).write(&drive, &space).await
}

/// What [`format`] would choose.
pub fn plan(members: &Members, request: &FormatRequest) -> Result<Vec<DevicePlan>> {
    let (shards, data_devices, has_log_device) = (request.shards, members.data.len(), members.log.is_some());
    if data_devices > usize::from(shards).min(u8::MAX.into()) {
        return Err(Error::Setup(format!(
            "each data device needs a shard of its own; set `shards` to {data_devices} or more"
        )));
    }
    let all: Vec<_> = members.data.iter().chain(&members.log).collect();
    let refuse =
        |index: usize, why: String| Error::Setup(format!("{} cannot hold this pool: {why}", all[index].device.name()));
    let slots = |bytes: Option<u64>| bytes.map(|bytes| bytes.div_ceil(SLOT_BYTES as u64));

    let mut plans = Vec::new();
    for (index, (member, &(zone_size, cleaning_unit))) in all.iter().zip(&request.sizes).enumerate() {
        let wanted =
            Requirements { zone_slots: slots(zone_size), unit_slots: slots(cleaning_unit), ..Requirements::default() };
        let (role, wanted) = if index == data_devices {
            (Role::Log, Requirements { shards: shards.into(), streams: 1, fewest_streams: 1, ..wanted })
        } else {
            let shards = (usize::from(shards) - index).div_ceil(data_devices) as u32;
            let streams = if has_log_device { 3 } else { 4 };
            (Role::Data(index as u8), Requirements { shards, streams, fewest_streams: 2, groups: true, ..wanted })
        };
        let Plan { layout, reasons } = Plan::new(member.device.geometry(), wanted).map_err(|why| refuse(index, why))?;
        let (pool, secret, data_devices) = (request.pool, request.secret, data_devices as u8);
        let superblock = Superblock { pool, secret, shards, data_devices, has_log_device, log_slots: 0, role, layout };
        plans.push(DevicePlan { superblock, reasons });
    }

    // A checkpoint holds an account of every zone, and must be a small part of the log.
    let most_zones =
        plans[..data_devices].iter().map(|plan| u64::from(plan.superblock.layout.zones)).max().unwrap_or(0);
    let shortest = log_size::SHORTEST.max(most_zones / 8);
    let superblocks = |plans: &[DevicePlan]| plans.iter().map(|plan| plan.superblock).collect::<Vec<_>>();
    let mut log_slots = slots(request.log_size).unwrap_or(log_size::default_for(&superblocks(&plans)).max(shortest));
    if !(shortest..=log_size::LONGEST).contains(&log_slots) {
        let shortest = show_size(shortest * SLOT_BYTES as u64);
        return Err(Error::Setup(format!("`log_size` must be from {shortest} to 64 GiB")));
    }
    loop {
        plans.iter_mut().for_each(|plan| plan.superblock.log_slots = log_slots as u32);
        match log_size::shortfall(&superblocks(&plans)) {
            None => return Ok(plans),
            Some(_) if request.log_size.is_none() && log_slots > shortest => log_slots = shortest.max(log_slots / 2),
            Some((index, why)) => return Err(refuse(index, why.into())),
        }
    }
}
