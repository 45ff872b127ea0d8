//! The suites that need outside programs, an optimized build or a long time.

mod big_table;
mod clients;
mod pgbench;
mod postgres;
mod throughput;
mod transcripts;

use std::{
    path::PathBuf,
    process::{Command, Output},
};

use anyhow::{Context, Result};
use ashlar_tests::{dev::Dev, sim};
use clap::Parser;

/// Runs one of Ashlar's long suites. docs/testing.md describes them.
#[derive(Parser)]
#[command(name = "suite")]
struct Arguments {
    /// The cluster-admin to test
    #[arg(long, global = true, default_value = "target/release/cluster-admin")]
    admin: PathBuf,
    #[command(subcommand)]
    suite: Suite,
}

#[derive(clap::Subcommand)]
enum Suite {
    /// The real psql and pgbench on two instances, through a kill of every process
    Clients(clients::Arguments),
    /// `cargo install` from this repository's last commit, then `dev` outside the checkout
    Install,
    /// Loads, scans and updates a table far larger than the cache, and checks peak memory
    BigTable(big_table::Arguments),
    /// pgbench against Ashlar and against PostgreSQL with a synchronous standby, in turns
    Throughput(throughput::Arguments),
    /// The transcripts in tests/transcripts/common against a real PostgreSQL
    Transcripts(transcripts::Arguments),
    /// The bank workload under simulated faults, over a range of seeds
    Simulate {
        #[arg(long, default_value_t = 1)]
        first: u64,
        #[arg(long, default_value_t = 100)]
        seeds: u64,
    },
}

fn main() -> Result<()> {
    let Arguments { admin, suite } = Arguments::parse();
    match suite {
        Suite::Clients(arguments) => clients::run(&admin, &arguments),
        Suite::Install => clients::install(),
        Suite::BigTable(arguments) => big_table::run(&admin, &arguments),
        Suite::Throughput(arguments) => throughput::run(&admin, &arguments),
        Suite::Transcripts(arguments) => transcripts::run(&arguments),
        Suite::Simulate { first, seeds } => simulate(first, seeds),
    }
}

fn simulate(first: u64, seeds: u64) -> Result<()> {
    let mut failed = Vec::new();
    for seed in (first..).take(seeds as usize) {
        // A panic has printed its own message.
        match std::panic::catch_unwind(|| sim::bank_under_faults(seed)) {
            Ok(Ok(trace)) => println!("seed {seed}: passed, {trace}"),
            Ok(Err(error)) => {
                println!("{error:#}");
                failed.push(seed);
            }
            Err(_) => failed.push(seed),
        }
    }
    anyhow::ensure!(failed.is_empty(), "these seeds failed: {failed:?}");
    Ok(())
}

/// Runs `work` on a cluster, and adds the servers' logs to a failure.
fn on_cluster(dev: Dev, work: impl FnOnce(&Dev) -> Result<()>) -> Result<()> {
    (work(&dev).and_then(|()| dev.stop())).inspect_err(|_| eprint!("{}", dev.logs()))
}

/// Runs one of PostgreSQL's programs to its end.
fn output(command: &mut Command) -> Result<Output> {
    command.output().with_context(|| missing(command))
}

fn missing(command: &Command) -> String {
    format!(
        "cannot run {}; install PostgreSQL 15's programs (on Debian, postgresql-15)",
        command.get_program().display()
    )
}
