//! How long commits stall on real processes when one server is killed or paused under load.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use ashlar_tests::{
    admin,
    dev::{Dev, PATIENCE},
    workload::{Load, STALL_LIMIT},
};
use tokio::time::{Instant, sleep};

use crate::{block_on, on_cluster};

const REST: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Arguments {
    /// How many times each fault is inflicted
    #[arg(long, default_value_t = 3)]
    rounds: u32,
    /// Fail if a stall is longer than this many seconds
    #[arg(long, default_value_t = STALL_LIMIT.as_secs())]
    limit: u64,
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
                            stalls.push(strike(dev, &load, role, pauses).await?);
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
async fn strike(dev: &Dev, load: &Load, role: &str, pauses: bool) -> Result<Duration> {
    let status = admin(dev)?.status().await?;
    let follower = status.nodes.iter().find(|node| node.name != status.leader);
    let victim = match role {
        "the leader" => &status.leader,
        "a node" => &follower.context("there is only one node")?.name,
        _ => "db1",
    };
    let began = Instant::now();
    if pauses {
        dev.pause(victim)
    } else {
        dev.kill(victim)
    }?;
    sleep(STALL_LIMIT).await;
    load.progress_of(1, PATIENCE).await?;
    if pauses {
        dev.resume(victim)
    } else {
        dev.restart(victim)
    }?;
    load.progress(PATIENCE).await?;
    dev.await_healthy().await?;
    Ok(load.longest_stall(1, began))
}
