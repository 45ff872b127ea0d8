//! How long commits stall on real processes when one server is killed or paused under load.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use ashlar_tests::{
    admin,
    dev::{Dev, PATIENCE},
    workload::{Load, STALL_LIMIT},
};
use tokio::time::{Instant, sleep};

use crate::{
    block_on, on_cluster,
    pgbench::{self, Run},
};

const REST: Duration = Duration::from_millis(20);
const CLIENTS_PER_INSTANCE: u32 = 8;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many times each fault is inflicted
    #[arg(long, default_value_t = 3)]
    rounds: u32,
    /// Fail if a stall is longer than this many seconds
    #[arg(long, default_value_t = STALL_LIMIT.as_secs())]
    limit: u64,
    /// The scale of the pgbench tables under which an instance is killed
    #[arg(long, default_value_t = 20)]
    scale: u32,
}

pub fn run(program: &Path, arguments: &Arguments) -> Result<()> {
    on_cluster(Dev::new(program, &[])?, |dev| {
        dev.open()?;
        block_on(async {
            let load = Load::open(dev, &dev.connect(0).await?, 1, REST).await?;
            let script = async {
                let mut longest = Duration::ZERO;
                for role in ["the leader", "a node", "an instance"] {
                    for pauses in [false, true] {
                        let mut stalls = Vec::new();
                        for _ in 0..arguments.rounds {
                            stalls.push(strike(dev, &load, role, pauses, STALL_LIMIT).await?);
                        }
                        println!(
                            "{} for {role}: {stalls:.1?}",
                            if pauses { "SIGSTOP" } else { "SIGKILL" }
                        );
                        longest = stalls.into_iter().fold(longest, Duration::max);
                    }
                }
                Ok(longest)
            };
            let longest = load.run_during(dev, script).await?;
            let longest = longest.max(under_pgbench(dev, &load, arguments).await?);
            load.check(&dev.connect(0).await?).await?;
            load.check_storage(dev).await?;
            ensure!(
                longest <= Duration::from_secs(arguments.limit),
                "a stall is over {} s",
                arguments.limit
            );
            Ok(())
        })
    })
}

/// Gives the longest that the second instance went without a commit, until all was well again.
async fn strike(
    dev: &Dev,
    load: &Load,
    role: &str,
    pauses: bool,
    absence: Duration,
) -> Result<Duration> {
    let status = admin(dev)?.status().await?;
    let follower = status.nodes.iter().find(|node| node.name != status.leader);
    let victim = match role {
        "the leader" => &status.leader,
        "a node" => &follower.context("there is only one node")?.name,
        _ => "db1",
    };
    let began = Instant::now();
    let outage = async {
        sleep(absence).await;
        load.progress_of(1, PATIENCE).await
    };
    dev.strike(victim, pauses, outage).await?;
    load.progress(PATIENCE).await?;
    Ok(load.longest_stall(1, began))
}

/// Kills an instance that has as much unwritten work as it can: in a bulk load, and under TPC-B.
/// It stays away until the survivor has a backlog of its own, which must not stall it at the return.
async fn under_pgbench(dev: &Dev, load: &Load, arguments: &Arguments) -> Result<Duration> {
    let warm_up = Duration::from_millis(500) * arguments.scale;
    let kill = async || {
        sleep(warm_up).await;
        strike(dev, load, "an instance", false, STALL_LIMIT + warm_up).await
    };
    pgbench::initialize(&dev.url(0), arguments.scale)?;
    let (mut busy, mut loading) = (Vec::new(), Vec::new());
    for round in 0..arguments.rounds {
        let start =
            |instance| Run::start(&dev.url(instance), "prepared", CLIENTS_PER_INSTANCE, 3600);
        let (struck, survivor) = (start(0)?, start(1)?);
        busy.push(load.beat_during(dev, kill()).await?);
        struck.cut_off()?;
        survivor.stop()?;

        let client = dev.connect(0).await?;
        client
            .batch_execute(&format!(
                "create table bulk{round} (n integer, filler text)"
            ))
            .await?;
        let fill = format!(
            "insert into bulk{round} select n, repeat('x', 100) from generate_series(1, 10000) as n"
        );
        let filling =
            tokio::spawn(async move { while client.batch_execute(&fill).await.is_ok() {} });
        loading.push(load.beat_during(dev, kill()).await?);
        filling.await?;
    }
    println!("SIGKILL for an instance under pgbench: {busy:.1?}");
    println!("SIGKILL for an instance in a bulk load: {loading:.1?}");
    pgbench::audited_transactions(&dev.url(0))?;
    Ok(busy.into_iter().chain(loading).max().unwrap_or_default())
}
