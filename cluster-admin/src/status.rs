//! `status`: whether the cluster is healthy, and if not, what to do.

use std::process::ExitCode;

use anyhow::Result;
use ashlar_asm_client::{ClusterStatus, DiskInfo, DiskState, Exposure, GroupInfo, Pass};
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
        operations: rebalance::operations(&cluster),
        leader: Some(cluster.leader),
    })
}

/// The gravest first.
fn storage_problems(cluster: &ClusterStatus) -> Vec<String> {
    let rebuilt = "the catalog was rebuilt; start every node, run `cluster-admin group scrub GROUP --repair` on each group, and then `cluster-admin catalog accept`";
    let mut problems = Vec::from_iter(cluster.unverified.then(|| rebuilt.to_owned()));
    problems.extend(
        cluster
            .groups
            .iter()
            .filter_map(|group| exposure(cluster, group)),
    );
    problems.extend(cluster.nodes.iter().filter(|node| !node.up).map(|node| {
let name = &node.name;
match node.joined {
true => format!("node {name} is down; start it, and its disks catch up by themselves"),
false => format!("node {name} has yet to join; start it with an empty `dir`, or run `cluster-admin node remove {name}`"),
}
}));
    problems.extend(
        cluster
            .disks
            .iter()
            .filter_map(|disk| disk_problem(cluster, disk)),
    );
    for operation in cluster
        .operations
        .iter()
        .filter(|it| it.pass == Pass::Rebuild)
    {
        let obstacle = operation.obstacle.as_ref();
        problems.extend(obstacle.map(|obstacle| {
            format!(
                "the rebuilding of copies in {} has stopped: {obstacle}",
                operation.group
            )
        }));
    }
    problems
}

fn exposure(cluster: &ClusterStatus, group: &GroupInfo) -> Option<String> {
    let Exposure {
        degraded_extents,
        single_extents,
        unavailable_extents,
        critical_disks,
        ..
    } = &group.exposure;
    let extents = |count: &u64| output::count(*count, "extent");
    let mut parts = Vec::new();
    if *unavailable_extents > 0 {
        parts.push(format!(
            "{} with NO current copy online, unusable until a disk is back",
            extents(unavailable_extents)
        ));
    }
    if *single_extents > 0 {
        let critical = cluster
            .disks
            .iter()
            .filter(|disk| critical_disks.contains(&disk.number));
        let names: Vec<&str> = critical.map(|disk| disk.name.as_str()).collect();
        parts.push(format!(
            "{} with one copy left, so one more failure would lose data if it struck any of {}",
            extents(single_extents),
            names.join(", ")
        ));
    }
    if parts.is_empty() && *degraded_extents > 0 {
        parts.push(format!(
            "{} short of a copy, and one more failure would lose nothing",
            extents(degraded_extents)
        ));
    }
    (!parts.is_empty()).then(|| format!("group {} has {}", group.name, parts.join(", and ")))
}

fn disk_problem(cluster: &ClusterStatus, disk: &DiskInfo) -> Option<String> {
    let DiskInfo {
        name,
        node,
        group,
        state,
        ..
    } = disk;
    let mut text = format!("disk {name} on {node} is {state}");
    match (&disk.problem, state) {
        (_, DiskState::Online | DiskState::Dropping) => return None,
        (Some(problem), _) => text += &format!(": {problem}"),
        (None, DiskState::Syncing) => {
            text += &format!(
                ", with {} to catch up on",
                output::count(disk.stale_copies, "extent")
            )
        }
        (None, _) => {}
    }
    let drained = cluster
        .nodes
        .iter()
        .any(|it| it.name == *node && it.drained);
    let rebuilding = cluster
        .operations
        .iter()
        .any(|it| it.group == *group && it.pass == Pass::Rebuild);
    match disk.repair_timer {
        None => {}
        Some(left) if !left.is_zero() && drained => {}
        Some(left) if !left.is_zero() => {
            text += &format!(
                ". In {} its copies are rebuilt elsewhere",
                output::duration(left)
            )
        }
        Some(_) if rebuilding => text += ". Its copies are due to be rebuilt elsewhere",
        Some(_) => {
            text += &format!(
                ". Its copies have been rebuilt; if it is gone for good, run `cluster-admin disk drop {group} {name}`"
            )
        }
    }
    Some(text)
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
