//! Swaps a storage node for a new one under pgbench, and kills the leader in mid-rebalance.

use std::{
    fs,
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ashlar_tests::dev::{Dev, wait_for};
use serde_json::Value;

use crate::{
    administer, on_cluster,
    pgbench::{self, Run},
};

const CLIENTS_PER_INSTANCE: u32 = 4;
/// Longer than a lease, so that the node's disks go offline and have to catch up.
const OUTAGE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// The scale of the pgbench tables
    #[arg(long, default_value_t = 20)]
    scale: u32,
}

fn json(dev: &Dev, command: &str) -> Result<Value> {
    Ok(serde_json::from_str(&administer(
        dev,
        &format!("{command} --json"),
    )?)?)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> + Clone {
    list.as_array().into_iter().flatten()
}

pub fn run(program: &Path, arguments: &Arguments) -> Result<()> {
    on_cluster(Dev::new(program, &["--cache-size", "128M"])?, |dev| {
        dev.open()?;
        pgbench::initialize(&dev.url(0), arguments.scale)?;
        let start =
            |instance| Run::start(&dev.url(instance), "prepared", CLIENTS_PER_INSTANCE, 3600);
        let (mut runs, began) = ([start(0)?, start(1)?], Instant::now());
        let mut committed = 0;
        let mut done = |step: &str| {
            runs.iter_mut().try_for_each(Run::check_running)?;
            let before = committed;
            committed = wait_for("more commits", || {
                Ok(Some(pgbench::history(&dev.url(1))?).filter(|&now| now > before))
            })?;
            println!(
                "{:6.1?} {committed:7} transactions: {step}",
                began.elapsed()
            );
            anyhow::Ok(())
        };
        swap_nodes(dev, &mut done)?;
        administer(dev, "group scrub DATA")?;
        done("the scrub is clean")?;
        runs.into_iter().try_for_each(Run::stop)?;

        for instance in 0..2 {
            pgbench::audited_transactions(&dev.url(instance))?;
        }
        let check = json(dev, "group check DATA")?;
        ensure!(
            check["sound"] == true && check["partial"] == false,
            "{check:#}"
        );
        administer(dev, "db check")?;
        let status = json(dev, "status")?;
        let voters = items(&status["nodes"]).filter(|node| node["role"] != "learner");
        let voters: Vec<_> = voters.map(|node| &node["name"]).collect();
        ensure!(voters == ["asm2", "asm3", "asm4"], "{status:#}");
        let used = items(&status["disks"]).filter_map(|disk| {
            Some(100.0 - 100.0 * disk["free_mb"].as_f64()? / disk["total_mb"].as_f64()?)
        });
        let (least, most) = (used.clone().fold(100.0, f64::min), used.fold(0.0, f64::max));
        ensure!(most - least < 3.0, "{status:#}");
        println!(
            "No client saw an error, the sums agree, the checks are clean, and the disks are {least:.1}% to {most:.1}% full."
        );
        Ok(())
    })
}

fn swap_nodes(dev: &Dev, done: &mut impl FnMut(&str) -> Result<()>) -> Result<()> {
    let admin = |command: &str| administer(dev, command);
    let config = dev.dir().join("asm4.toml");
    fs::write(
        &config,
        admin(&format!(
            "node add asm4 --address 127.0.0.1:{}",
            dev.ports.base + 3
        ))?,
    )?;
    dev.start_node("asm4", &config)?;
    wait_for("asm4 to join", || {
        Ok(items(&json(dev, "node list")?)
            .all(|node| node["up"] == true)
            .then_some(()))
    })?;
    admin("group set DATA --power 0")?;
    admin("disk add DATA --node asm4 --path asm4-1.disk --size 2G")?;
    admin("disk add DATA --node asm4 --path asm4-2.disk --size 1G")?;
    done("added asm4 with two disks")?;

    admin("disk drop DATA --node asm1 --yes")?;
    // A leader that stays has copies that are needed, and so is the harder one to lose.
    admin("node handover asm2")?;
    admin("group set DATA --power 2")?;
    let operation = wait_for("the rebalance to get going", || {
        let operation = json(dev, "lsop")?
            .get(0)
            .cloned()
            .context("the rebalance has ended")?;
        Ok((operation["moved_mb"].as_u64() >= Some(32)).then_some(operation))
    })?;
    let nodes = json(dev, "node list")?;
    let leader = items(&nodes)
        .find(|node| node["role"] == "leader")
        .and_then(|node| node["name"].as_str())
        .context("no node leads")?;
    ensure!(
        operation["remaining_mb"].as_u64() > Some(64),
        "the rebalance is nearly over: {operation:#}"
    );
    dev.kill(leader)?;
    sleep(OUTAGE);
    done(&format!(
        "killed the leader, {leader}, with {} MB moved and {} MB to go",
        operation["moved_mb"], operation["remaining_mb"]
    ))?;

    dev.restart(leader)?;
    admin("group set DATA --power 8")?;
    wait_for("the cluster to heal", || {
        Ok(dev.admin(&["status"])?.status.success().then_some(()))
    })?;
    admin("group rebalance DATA --wait")?;
    done("the rebalance has ended")?;
    admin("node remove asm1 --yes")?;
    wait_for("asm1 to stop", || {
        Ok(dev
            .printed()
            .contains("removed from the cluster")
            .then_some(()))
    })?;
    dev.forget("asm1");
    done("removed asm1")
}
