//! A simulated machine: its drives, which outlive crashes, and its reactors, which do not.

use std::rc::Rc;
use std::sync::Arc;

use super::scenario::Scenario;
use super::world::World;
use crate::base::error::Result;
use crate::config::{Config, DeviceConfig, DeviceKind, Role};
use crate::device::model::{Faults, Model, ModelOptions};
use crate::device::{Device, Kind};
use crate::format::SLOT_BYTES;
use crate::pool::{self, CheckReport, FormatOptions, Layout, Pool};
use crate::shard::{Member, Members, Options, nodes_in_store};

pub struct Rig {
    pub scenario: Scenario,
    pub world: World,
    /// The data drives, then the log drive.
    pub drives: Vec<Model>,
    pub layout: Layout,
}

impl Rig {
    /// A machine with a freshly formatted pool.
    pub fn new(scenario: Scenario, seed: u64) -> Self {
        Self::try_new(scenario, seed).expect("the scenario can be formatted")
    }

    pub fn try_new(scenario: Scenario, seed: u64) -> Result<Self> {
        let (mut drives, mut devices) = (Vec::new(), Vec::new());
        for (index, flash) in scenario.data.iter().chain(&scenario.log).enumerate() {
            let options =
                ModelOptions { max_write: scenario.max_write, ..ModelOptions::new(format!("drive {index}"), *flash) };
            drives.push(Model::new(options)?);
            // Format takes only the role and the sizes from here.
            let mut device = DeviceConfig::new(DeviceKind::File { path: "".into(), size: None });
            device.role = if index < scenario.data.len() { Role::Data } else { Role::Log };
            device.cleaning_unit = (flash.kind == Kind::Conventional).then_some(flash.unit * SLOT_BYTES as u64);
            devices.push(device);
        }
        let mut config = Config::new(devices);
        (config.shards, config.log_size) = (Some(scenario.shards), scenario.log_size);

        let mut world = World::new(scenario.cores, seed);
        let (core, members) = (world.cores[0].clone(), members(&drives, &scenario)?);
        let identity = (u128::from(seed).to_le_bytes(), seed ^ 0x5eed_5eed_5eed_5eed);
        let layout = world
            .run(async move { pool::format(&core, members, &config, FormatOptions::default(), identity).await })?;
        Ok(Self { scenario, world, drives, layout })
    }

    pub fn options(&self) -> Options {
        let Scenario { memory, compression, nowa, placement, cleaning, checkpointing, buffers_puts, lsm, map, .. } =
            self.scenario;
        Options {
            memory,
            compression,
            nowa,
            placement,
            cleaning,
            checkpointing,
            buffers_puts,
            lsm,
            map,
            node_pager: nodes_in_store(),
            is_eager: self.scenario.is_eager,
            read_only: false,
            cut_damaged_log: false,
        }
    }

    /// The opening of the pool, for the caller to run or to interrupt.
    pub fn opening(&self, options: Options) -> impl Future<Output = Result<Pool>> + use<> {
        let (cores, members) = (self.world.cores.clone(), members(&self.drives, &self.scenario));
        async move { Pool::start(&cores, members?, options).await }
    }

    pub fn open(&mut self) -> Result<Rc<Pool>> {
        let opening = self.opening(self.options());
        self.world.run(opening).map(Rc::new)
    }

    pub fn close(&mut self, pool: Rc<Pool>) {
        self.world.run(async move { pool.shut_down().await }).expect("the pool closes");
    }

    /// Checks the stopped pool.
    pub fn check(&mut self) -> Result<CheckReport> {
        let opening = self.opening(Options { read_only: true, ..self.options() });
        self.world.run(async { opening.await?.verify().await })
    }

    /// Kills the process, and with `power_loss` the drives' caches too.
    pub fn crash(&mut self, power_loss: bool) {
        for drive in &self.drives {
            if power_loss {
                drive.power_loss()
            } else {
                drive.process_crash()
            }
            drive.restore();
        }
        self.world.reboot();
    }

    pub fn set_faults(&self, seed: u64, faults: Faults) {
        self.drives.iter().zip(seed..).for_each(|(drive, seed)| drive.set_faults(seed, faults));
    }

    /// Counts the commands that all drives have completed.
    pub fn command_counter(&self) -> impl Fn() -> u64 + use<> {
        let drives = self.drives.clone();
        move || drives.iter().map(Model::commands_completed).sum()
    }

    /// Counts the bytes that all drives have been sent.
    pub fn write_counter(&self) -> impl Fn() -> u64 + use<> {
        let drives = self.drives.clone();
        move || drives.iter().filter_map(|drive| drive.wear().ok()?).map(|wear| wear.host_bytes).sum()
    }
}

fn members(drives: &[Model], scenario: &Scenario) -> Result<Members> {
    let mut data = drives.iter().map(|drive| Member::survey(Arc::new(drive.clone()))).collect::<Result<Vec<_>>>()?;
    let log = scenario.log.and_then(|_| data.pop());
    Ok(Members { data, log })
}
