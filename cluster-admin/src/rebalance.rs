//! `lsop`, and waiting for a rebalance.

use std::time::Duration;

use anyhow::{Result, bail};
use ashlar_asm_client::{self as asm, Admin, ClusterStatus, Error, OperationState, Pass};
use indicatif::ProgressStyle;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::{
    config::Config,
    group,
    output::{self, Listed, megabytes, show_megabytes},
};

const POLL: Duration = Duration::from_millis(200);
/// How long a wait outlasts the lack of a leader.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Serialize)]
pub struct Operation {
    group: String,
    pass: String,
    state: String,
    power: u32,
    moved_mb: u64,
    remaining_mb: u64,
    mb_per_minute: u64,
    remaining_seconds: Option<u64>,
    obstacle: Option<String>,
}

impl Listed for Operation {
    const HEADINGS: &[&str] = &[
        "GROUP",
        "OPERATION",
        "STATE",
        ">POWER",
        ">MOVED",
        ">TO MOVE",
        "ESTIMATE",
    ];

    fn cells(&self) -> Vec<String> {
        let estimate = self
            .remaining_seconds
            .map(|left| output::duration(Duration::from_secs(left)));
        vec![
            self.group.clone(),
            self.pass.clone(),
            self.state.clone(),
            self.power.to_string(),
            show_megabytes(self.moved_mb),
            show_megabytes(self.remaining_mb),
            estimate.or(self.obstacle.clone()).unwrap_or_default(),
        ]
    }
}

pub fn operations(cluster: &ClusterStatus) -> Vec<Operation> {
    let describe = |operation: &asm::Operation| {
        let group = cluster
            .groups
            .iter()
            .find(|it| it.name == operation.group)?;
        let in_mb = |aus: u64| aus.saturating_mul(megabytes(group.au_bytes.into()));
        Some(Operation {
            group: operation.group.clone(),
            pass: operation.pass.to_string(),
            state: operation.state.to_string(),
            power: operation.power,
            moved_mb: in_mb(operation.moved_aus),
            remaining_mb: in_mb(operation.remaining_aus),
            mb_per_minute: in_mb(operation.aus_per_minute),
            remaining_seconds: operation.remaining.map(|left| left.as_secs()),
            obstacle: operation.obstacle.clone(),
        })
    };
    cluster.operations.iter().filter_map(describe).collect()
}

pub async fn list(config: &Config, as_json: bool) -> Result<()> {
    output::list(&operations(&config.admin()?.status().await?), as_json)
}

/// Says what has begun, and waits for the rebalance or says how to follow it.
pub async fn follow(admin: &Admin, group: &str, begun: String, waits: bool) -> Result<()> {
    if !waits {
        return output::line(format_args!(
            "{begun} `cluster-admin lsop` shows the rebalance."
        ));
    }
    output::line(begun)?;
    wait(admin, group).await
}

/// Waits until the group's disks have caught up and its rebalance has ended, or needs an operator.
async fn wait(admin: &Admin, group: &str) -> Result<()> {
    let bar = output::progress(0)?.with_style(ProgressStyle::with_template(
        "{wide_bar} {bytes} of {total_bytes}, {msg}",
    )?);
    let mut answered = Instant::now();
    loop {
        let cluster = match admin.status().await {
            Err(Error::Unavailable { .. }) if answered.elapsed() < PATIENCE => continue,
            other => other?,
        };
        answered = Instant::now();
        let group = group::named(&cluster.groups, group)?;
        let (name, au_bytes) = (&group.name, u64::from(group.au_bytes));
        let syncing = cluster
            .disks
            .iter()
            .filter(|it| it.group == *name && it.state == asm::DiskState::Syncing);
        let behind: u64 = syncing.map(|disk| disk.stale_copies).sum();
        match cluster.operations.iter().find(|it| it.group == *name) {
            None if behind > 0 && group.exposure.unavailable_extents > 0 => {
                bail!("{name} has extents with no current copy online; see `cluster-admin status`")
            }
            None if behind > 0 => bar.set_message(format!("{behind} extents to catch up on")),
            None => {
                bar.finish_and_clear();
                return output::line(format_args!("{name} is balanced."));
            }
            Some(operation) => {
                let obstacle = output::printable(operation.obstacle.as_deref().unwrap_or_default());
                match operation.state {
                    OperationState::Paused | OperationState::Blocked => {
                        bail!("the rebalance of {name} cannot go on: {obstacle}")
                    }
                    OperationState::Waiting
                        if operation.pass == Pass::Balance
                            && behind == 0
                            && group.offline_disks > 0 =>
                    {
                        bar.finish_and_clear();
                        return output::line(format_args!(
                            "Done, but {name} is evened out only later: {obstacle}."
                        ));
                    }
                    _ => {}
                }
                bar.set_length((operation.moved_aus + operation.remaining_aus) * au_bytes);
                bar.set_position(operation.moved_aus * au_bytes);
                bar.set_message(
                    operation
                        .remaining
                        .map_or(obstacle, |left| format!("{} left", output::duration(left))),
                );
            }
        }
        sleep(POLL).await;
    }
}
