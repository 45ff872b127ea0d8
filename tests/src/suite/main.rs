//! The suites that need outside programs, an optimized build or a long time.

mod big_table;
mod block_devices;
mod catalog;
mod churn;
mod clients;
mod containers;
mod monitoring;
mod pgbench;
mod postgres;
mod power_cut;
mod reshape;
mod simulate;
mod stalls;
mod throughput;
mod transcripts;

use std::{
    path::PathBuf,
    process::{Command, Output},
};

use anyhow::{Context, Result};
use ashlar_tests::dev::{Dev, succeeded};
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
    /// Inserts, updates and deletes at a constant row count, and checks that no segment keeps growing
    Churn(churn::Arguments),
    /// pgbench against Ashlar and against PostgreSQL with a synchronous standby, in turns
    Throughput(throughput::Arguments),
    /// The transcripts in tests/transcripts/common against a real PostgreSQL
    Transcripts(transcripts::Arguments),
    /// Every workload under simulated faults, over a range of seeds
    Simulate(simulate::Arguments),
    /// Real power cuts under load, on a file system of its own; needs root
    PowerCut(power_cut::Arguments),
    /// Kills and pauses each kind of server under load, and measures the stall
    Stalls(stalls::Arguments),
    /// Adds, grows and drops loop devices as disks; needs root
    BlockDevices,
    /// Swaps a node for a new one under pgbench, and kills the leader in mid-rebalance
    Reshape(reshape::Arguments),
    /// The catalog alone, with 1,000 disks and 10 million extents
    Catalog(catalog::Arguments),
    /// The Compose cluster: TLS, partitions, kills, a lost volume and a rolling restart; needs Docker and root
    Containers(containers::Arguments),
    /// Metrics and alert rules under promtool, and the status page in Chromium
    Monitoring(monitoring::Arguments),
}

fn main() -> Result<()> {
    let Arguments { admin, suite } = Arguments::parse();
    match suite {
        Suite::Clients(arguments) => clients::run(&admin, &arguments),
        Suite::Install => clients::install(),
        Suite::BigTable(arguments) => big_table::run(&admin, &arguments),
        Suite::Churn(arguments) => churn::run(&admin, &arguments),
        Suite::Throughput(arguments) => throughput::run(&admin, &arguments),
        Suite::Transcripts(arguments) => transcripts::run(&arguments),
        Suite::Simulate(arguments) => simulate::run(&arguments),
        Suite::PowerCut(arguments) => power_cut::run(&admin, &arguments),
        Suite::Stalls(arguments) => stalls::run(&admin, &arguments),
        Suite::BlockDevices => block_devices::run(&admin),
        Suite::Reshape(arguments) => reshape::run(&admin, &arguments),
        Suite::Catalog(arguments) => catalog::run(&arguments),
        Suite::Containers(arguments) => containers::run(&admin, &arguments),
        Suite::Monitoring(arguments) => monitoring::run(&admin, &arguments),
    }
}

/// Runs `work` on a cluster, and adds the servers' logs to a failure.
fn on_cluster(dev: Dev, work: impl FnOnce(&Dev) -> Result<()>) -> Result<()> {
    (work(&dev).and_then(|()| dev.stop())).inspect_err(|_| eprint!("{}", dev.logs()))
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}

/// A path within the repository.
fn repository(path: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "..", path].iter().collect()
}

/// What `cluster-admin` prints for a command that must succeed. No argument has a space in it.
fn administer(dev: &Dev, command: &str) -> Result<String> {
    let arguments: Vec<&str> = command.split(' ').collect();
    succeeded(dev.admin(&arguments)?).with_context(|| format!("cluster-admin {command}"))
}

/// What an outside program prints. It must succeed.
fn execute(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| {
        format!("cannot run {program}; docs/testing.md lists what each suite needs")
    })?;
    succeeded(output).context(program)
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
