//! Partitions, kills and a lost volume, under every workload.

use std::{process::Command, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use ashlar_tests::{
    Instances, admin,
    dev::{PATIENCE, succeeded},
    workload::Load,
};
use tokio::time::{Instant, sleep};

use super::compose::{Compose, INSTANCES, NODES, docker, members};
use crate::{block_on, execute};

const REST: Duration = Duration::from_millis(50);
/// Longer than a lease.
const OUTAGE: Duration = Duration::from_secs(5);

struct Trial<'a> {
    compose: &'a Arc<Compose>,
    load: &'a Load,
}

/// Makes a member's container drop, or take again, whatever these others send it.
fn deafen(compose: &Compose, member: &str, others: &[&str], deaf: bool) -> Result<()> {
    let process = compose.inspect(member, "{{.State.Pid}}")?;
    let addresses = others
        .iter()
        .map(|other| compose.address(other))
        .collect::<Result<Vec<_>>>()?;
    ensure!(process != "0", "{member} is not running");
    let mut command = Command::new("nsenter");
    command.args([
        "--target",
        &process,
        "--net",
        "iptables",
        if deaf { "-A" } else { "-D" },
        "INPUT",
    ]);
    execute(command.args(["-s", &addresses.join(","), "-j", "DROP"])).map(drop)
}

fn cut(compose: &Compose, member: &str, others: &[&str], cuts: bool) -> Result<()> {
    deafen(compose, member, others, cuts)?;
    others
        .iter()
        .try_for_each(|other| deafen(compose, other, &[member], cuts))
}

fn isolate(compose: &Compose, member: &str, cuts: bool) -> Result<()> {
    cut(
        compose,
        member,
        &Vec::from_iter(members().filter(|&other| other != member)),
        cuts,
    )
}

/// Starting them again in the other order gives each the other's address.
fn kill_two(compose: &Compose, kills: bool) -> Result<()> {
    let mut pair = [NODES[2], INSTANCES[0]];
    if kills {
        let addresses = [compose.address(pair[0])?, compose.address(pair[1])?];
        if addresses[0] < addresses[1] {
            pair.reverse();
        }
        std::fs::write(compose.folder.path().join("order"), pair.join(" "))?;
        return docker(&[
            "kill",
            &compose.container(pair[0])?,
            &compose.container(pair[1])?,
        ])
        .map(drop);
    }
    let order = std::fs::read_to_string(compose.folder.path().join("order"))?;
    order
        .split(' ')
        .try_for_each(|member| docker(&["start", &compose.container(member)?]).map(drop))
}

fn lose_volume(compose: &Compose, loses: bool) -> Result<()> {
    if loses {
        docker(&["rm", "--force", &compose.container("asm2")?])?;
        return docker(&["volume", "rm", &compose.volume("asm2")]).map(drop);
    }
    succeeded(compose.admin("node replace asm2 --yes")?)?;
    compose.run("up -d --no-build --no-deps asm2")?;
    succeeded(compose.admin("disk replace DATA DATA_0001 --yes --wait")?).map(drop)
}

impl Trial<'_> {
    /// Calls `fault` with true and later with false, while the clients run on this thread. The
    /// instance `witness` must go on committing in between.
    async fn inflict(
        &self,
        what: &str,
        witness: usize,
        fault: impl Fn(&Compose, bool) -> Result<()> + Clone + Send + 'static,
    ) -> Result<()> {
        let (began, compose, mend) = (Instant::now(), self.compose.clone(), fault.clone());
        tokio::task::spawn_blocking(move || fault(&compose, true)).await??;
        sleep(OUTAGE).await;
        self.load.progress_of(witness, PATIENCE).await?;
        let compose = self.compose.clone();
        tokio::task::spawn_blocking(move || {
            mend(&compose, false).and_then(|()| compose.await_healthy(members()))
        })
        .await??;
        self.load.progress(PATIENCE).await?;
        let (admin, deadline) = (admin(&**self.compose)?, Instant::now() + PATIENCE);
        while !admin.status().await?.healthy() {
            ensure!(
                Instant::now() < deadline,
                "the storage did not heal: {:?}",
                admin.status().await?.problems()
            );
            sleep(REST).await;
        }
        println!(
            "{what}: commits on {} stalled for {:.1?}",
            INSTANCES[witness],
            self.load.longest_stall(witness, began)
        );
        Ok(())
    }

    async fn leader(&self) -> Result<String> {
        Ok(admin(&**self.compose)?.status().await?.leader)
    }

    async fn more_partitions(&self) -> Result<()> {
        self.inflict("an instance is cut off", 0, |compose, on| {
            isolate(compose, "db2", on)
        })
        .await?;
        // The older of two instances stays, and that is db1 now.
        self.inflict("the instances are cut from each other", 0, |compose, on| {
            cut(compose, "db1", &["db2"], on)
        })
        .await?;
        let leader = self.leader().await?;
        let others = Vec::from_iter(NODES.into_iter().filter(|&node| node != leader));
        self.inflict("the leader hears no other node", 0, move |compose, on| {
            deafen(compose, &leader, &others, on)
        })
        .await
    }

    async fn run(&self, short: bool) -> Result<()> {
        let leader = self.leader().await?;
        self.inflict("the leader is cut off", 0, move |compose, on| {
            isolate(compose, &leader, on)
        })
        .await?;
        if !short {
            self.more_partitions().await?;
        }
        let address = self.compose.address(NODES[2])?;
        self.inflict(
            "a node and an instance are killed, and swap addresses",
            1,
            kill_two,
        )
        .await?;
        ensure!(
            self.compose.address(NODES[2])? != address,
            "the node has kept its address"
        );
        self.inflict("a node's volume is lost, and replaced", 1, lose_volume)
            .await
    }
}

/// Gives the workloads, to be checked again later.
pub fn run(compose: &Arc<Compose>, short: bool) -> Result<Load> {
    block_on(async {
        let load = Load::open(&**compose, &compose.try_connect(0).await?, 1, REST).await?;
        load.run_during(
            &**compose,
            Trial {
                compose,
                load: &load,
            }
            .run(short),
        )
        .await?;
        Ok(load)
    })
}
