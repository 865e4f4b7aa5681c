//! `wearless bench`: runs one workload and prints its report.

use clap::Subcommand;

use super::output::Output;
use crate::base::error::Result;
use crate::bench::{compaction, large, memory, pages, replay, tpcc, volume, ycsb};

#[derive(Subcommand)]
pub enum Benchmark {
    /// Page ids only, through the pool's placement and cleaning onto the flash model
    Pages {
        #[command(flatten)]
        options: pages::Options,
        #[command(flatten)]
        output: Output,
    },
    /// Random writes to a volume, through the whole engine onto the flash model, beside the bare drive
    Volume {
        #[command(flatten)]
        options: volume::Options,
        #[command(flatten)]
        output: Output,
    },
    /// A recording of a real disk's writes, to a volume on the flash model and to the bare drive
    Replay {
        #[command(flatten)]
        options: replay::Options,
        #[command(flatten)]
        output: Output,
    },
    /// Opening and reactor rounds with all the zones of a drive of many terabytes in use
    Large {
        #[command(flatten)]
        options: large::Options,
        #[command(flatten)]
        output: Output,
    },
    /// Resident memory while writing, after a turn to reading, and in recovery
    Memory {
        #[command(flatten)]
        options: memory::Options,
        #[command(flatten)]
        output: Output,
    },
    /// YCSB's core workloads on one table
    Ycsb {
        #[command(flatten)]
        options: ycsb::Options,
        #[command(flatten)]
        output: Output,
    },
    /// What an LSM table's merges write, with and without remapping
    Compaction {
        #[command(flatten)]
        options: compaction::Options,
        #[command(flatten)]
        output: Output,
    },
    /// TPC-C's transactions, and then its consistency conditions
    Tpcc {
        #[command(flatten)]
        options: tpcc::Options,
        #[command(flatten)]
        output: Output,
    },
}

pub fn run(benchmark: Benchmark) -> Result<()> {
    match benchmark {
        Benchmark::Pages { options, output } => output.report(&pages::run(options)?),
        Benchmark::Volume { options, output } => output.report(&volume::run(options)?),
        Benchmark::Replay { options, output } => output.report(&replay::run(options)?),
        Benchmark::Large { options, output } => output.report(&large::run(options)?),
        Benchmark::Memory { options, output } => output.report(&memory::run(options)?),
        Benchmark::Ycsb { options, output } => output.report(&ycsb::run(options)?),
        Benchmark::Compaction { options, output } => output.report(&compaction::run(options)?),
        Benchmark::Tpcc { options, output } => {
            let report = tpcc::run(options)?;
            output.report(&report).and(report.check())
        }
    }
}
