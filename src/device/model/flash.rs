//! A drive's translation layer, without data: it checks each command against the rules of the drive's kind and counts
//! the flash that the command programs. A refused command changes nothing.

use std::ops::Range;

use super::page_map::PageMap;
use super::zones::Zones;
use crate::base::error::{Error, Result};
use crate::device::{Command, Fault, Kind, Wear, ZoneReport};
use crate::format::{SLOT_BYTES, Slot};

/// The shape of a drive. A ZNS drive maps whole zones and never cleans, so it has use only for `slots` and `kind`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlashOptions {
    /// The size that the host sees.
    pub slots: u64,
    pub kind: Kind,
    /// The erase unit, in slots. On an FDP drive it is the reclaim unit.
    pub unit: u64,
    /// The over-provisioning: hidden flash, as a fraction of `slots`. The total is rounded down to whole erase units.
    pub spare: f64,
    /// The slots that an earlier user has left programmed in the open erase unit of each append point.
    pub out_of_step: u64,
}

#[derive(Clone)]
pub struct Flash {
    slots: u64,
    kind: Kind,
    host_slots: u64,
    pub(super) layout: Layout,
}

#[derive(Clone)]
pub(super) enum Layout {
    Paged(PageMap),
    Zoned(Zones),
}

impl Flash {
    /// Makes an empty drive, or says why no drive can have this shape.
    pub fn new(options: FlashOptions) -> Result<Self> {
        let layout = match options.kind {
            _ if options.slots == 0 => Err("it has no slots".into()),
            Kind::File => Err("it must be a conventional, ZNS or FDP drive".into()),
            Kind::Conventional => PageMap::new(&options, 1).map(Layout::Paged),
            Kind::Fdp { handles: 0, .. } => Err("an FDP drive needs a placement handle".into()),
            Kind::Fdp { unit, .. } if unit != options.unit => {
                Err(format!("its reclaim unit of {unit} slots must equal its erase unit of {}", options.unit))
            }
            Kind::Fdp { handles, .. } => PageMap::new(&options, handles.into()).map(Layout::Paged),
            Kind::Zns { zone_stride, zone_capacity, max_active } => {
                Zones::new(options.slots, zone_stride, zone_capacity, max_active).map(Layout::Zoned)
            }
        };
        let layout = layout.map_err(|why| Error::Invalid(format!("cannot make this flash model: {why}")))?;
        Ok(Self { slots: options.slots, kind: options.kind, host_slots: 0, layout })
    }

    /// Carries out a command. For an append, returns where it landed.
    pub fn apply(&mut self, command: Command) -> Result<Option<Slot>, Fault> {
        let range = match command {
            Command::Flush => return Ok(None),
            Command::Read { at, slots } | Command::Write { at, slots, .. } => self.range(at, slots.into())?,
            Command::Append { zone, slots } => self.range(zone, slots.into())?,
            Command::Discard { at, slots } => self.range(at, slots)?,
            Command::Reset { zone } | Command::Finish { zone } => self.range(zone, 1)?,
        };
        let mut landed = None;
        match (&mut self.layout, command) {
            (Layout::Paged(map), Command::Write { handle, .. }) => {
                let point = match self.kind {
                    Kind::Fdp { handles, .. } if handle >= handles => {
                        return Err(Fault::Other(format!("placement handle {handle} is not among the {handles}")));
                    }
                    Kind::Fdp { .. } => handle.into(),
                    _ => 0,
                };
                map.write(range, point);
            }
            (Layout::Paged(map), Command::Discard { .. }) => map.trim(range),
            (Layout::Paged(_), Command::Append { .. } | Command::Reset { .. } | Command::Finish { .. }) => {
                return Err(Fault::Other("the drive has no zones".into()));
            }
            (Layout::Zoned(zones), Command::Read { .. }) => zones.check_read(range)?,
            (Layout::Zoned(zones), Command::Write { at, slots, .. }) => zones.write(at, slots.into())?,
            (Layout::Zoned(zones), Command::Append { zone, slots }) => landed = Some(zones.append(zone, slots.into())?),
            (Layout::Zoned(zones), Command::Reset { zone }) => zones.reset(zone)?,
            (Layout::Zoned(zones), Command::Finish { zone }) => zones.finish(zone)?,
            (_, Command::Read { .. } | Command::Discard { .. } | Command::Flush) => {}
        }
        if let Command::Write { slots, .. } | Command::Append { slots, .. } = command {
            self.host_slots += u64::from(slots);
        }
        Ok(landed)
    }

    pub fn wear(&self) -> Wear {
        let programmed = match &self.layout {
            Layout::Paged(map) => map.programmed(),
            Layout::Zoned(zones) => zones.programmed(),
        };
        let slot = SLOT_BYTES as u64;
        Wear { host_bytes: self.host_slots * slot, flash_bytes: programmed * slot, source: "flash model" }
    }

    /// The state of each zone; empty unless this is a ZNS drive.
    pub fn report_zones(&self) -> Vec<ZoneReport> {
        self.zones().map_or_else(Vec::new, Zones::report)
    }

    /// The slots left in each handle's reclaim unit; empty unless this is an FDP drive.
    pub fn unit_room(&self) -> Vec<u64> {
        match (&self.layout, self.kind) {
            (Layout::Paged(map), Kind::Fdp { .. }) => map.room(),
            _ => Vec::new(),
        }
    }

    pub(super) fn zones(&self) -> Option<&Zones> {
        match &self.layout {
            Layout::Paged(_) => None,
            Layout::Zoned(zones) => Some(zones),
        }
    }

    fn range(&self, Slot(at): Slot, slots: u64) -> Result<Range<u64>, Fault> {
        match at.checked_add(slots) {
            Some(end) if slots > 0 && end <= self.slots => Ok(at..end),
            _ => Err(Fault::Other(format!("{slots} slots at {at} are no range within the drive's {}", self.slots))),
        }
    }
}
