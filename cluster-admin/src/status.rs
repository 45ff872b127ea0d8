//! `status`: whether the cluster is healthy, and if not, what to do.

use std::process::ExitCode;

use anyhow::Result;
use ashlar_asm_client::{ClusterStatus, DiskState};
use serde::Serialize;

use crate::{config::Config, disk, group, members, output};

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
    let mut problems = storage_problems(&cluster);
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
        leader: Some(cluster.leader),
    })
}

fn storage_problems(cluster: &ClusterStatus) -> Vec<String> {
    let down = cluster.nodes.iter().filter(|node| !node.up);
    let nodes = down.map(|node| {
        let name = &node.name;
        format!("node {name} is down; start it, and its disks catch up by themselves")
    });
    let disks = cluster.disks.iter().filter_map(|disk| {
        let detail = match (&disk.problem, disk.state) {
            (_, DiskState::Online) => return None,
            (Some(problem), _) => format!(": {problem}"),
            (None, _) if disk.stale_copies > 0 => {
                format!(", with {} extents to catch up on", disk.stale_copies)
            }
            (None, _) => String::new(),
        };
        let (name, node, state) = (&disk.name, &disk.node, disk.state);
        Some(format!("disk {name} on {node} is {state}{detail}"))
    });
    nodes.chain(disks).collect()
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
    section(&status.groups)
}

fn section(items: &[impl output::Listed]) -> Result<()> {
    if !items.is_empty() {
        output::line("")?;
        output::list(items, false)?;
    }
    Ok(())
}
