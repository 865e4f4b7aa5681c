//! `wearless bench`: runs one workload and prints its report.

use clap::Subcommand;

use super::output::Output;
use crate::base::error::Result;
use crate::bench::{compaction, pages, tpcc, ycsb};

#[derive(Subcommand)]
pub enum Benchmark {
    /// Page ids only, through the pool's placement and cleaning onto the flash model
    Pages {
        #[command(flatten)]
        options: pages::Options,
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
        Benchmark::Ycsb { options, output } => output.report(&ycsb::run(options)?),
        Benchmark::Compaction { options, output } => output.report(&compaction::run(options)?),
        Benchmark::Tpcc { options, output } => {
            let report = tpcc::run(options)?;
            output.report(&report).and(report.check())
        }
    }
}
