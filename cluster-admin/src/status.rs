//! `status`: whether the cluster is healthy, and if not, what to do.

use std::process::ExitCode;

use anyhow::Result;

use serde::Serialize;

use crate::{config::Config, disk, group, members, output, rebalance};

const DEGRADED: u8 = 1;
pub const UNREACHABLE: u8 = 2;

#[derive(Default, Serialize)]
struct Status {
    healthy: bool,
    leader: Option<String>,
    problems: Vec<String>,
    nodes: Vec<members::Node>,
    instances: Vec<members::Instance>,
    groups: Vec<group::Group>,
    disks: Vec<disk::Disk>,
    operations: Vec<rebalance::Operation>,
}

pub async fn run(config: Result<Config>, as_json: bool) -> Result<ExitCode> {
    let status = match async { look(&config?).await }.await {
        Ok(status) => status,
        Err(error) => {
            if as_json {
                output::json(&Status {
                    problems: vec![format!("{error:#}")],
                    ..Status::default()
                })?;
            }
            return Err(error);
        }
    };
    let printed = match as_json {
        true => output::json(&status),
        false => print(&status),
    };
    match printed {
        Err(error) if !error.is::<output::Closed>() => Err(error),
        _ if status.healthy => Ok(ExitCode::SUCCESS),
        _ => Ok(ExitCode::from(DEGRADED)),
    }
}

async fn look(config: &Config) -> Result<Status> {
    let cluster = config.admin()?.status().await?;
    let instances = members::instances(config, &cluster).await;
    let mut problems = cluster.problems();
    for instance in instances.iter().filter(|instance| !instance.up) {
        let problem = (instance.problem.as_deref())
            .unwrap_or("it is not a member of the database; read its log");
        problems.push(format!("instance {} is down: {problem}", instance.name));
    }
    Ok(Status {
        healthy: cluster.healthy() && problems.is_empty(),
        problems,
        nodes: members::nodes(&cluster),
        instances,
        groups: cluster.groups.iter().map(Into::into).collect(),
        disks: cluster.disks.iter().map(Into::into).collect(),
        operations: rebalance::operations(&cluster),
        leader: Some(cluster.leader),
    })
}

fn print(status: &Status) -> Result<()> {
    let health = if status.healthy {
        "healthy"
    } else {
        "DEGRADED"
    };
    let leader = status.leader.as_deref().unwrap_or_default();
    output::line(format_args!(
        "The cluster is {health}. Its leader is {leader}."
    ))?;
    output::bullets(&status.problems)?;
    section(&status.nodes)?;
    section(&status.instances)?;
    section(&status.groups)?;
    section(&status.operations)
}

fn section(items: &[impl output::Listed]) -> Result<()> {
    if !items.is_empty() {
        output::line("")?;
        output::list(items, false)?;
    }
    Ok(())
}
