//! The cluster's state in words, as `cluster-admin` and the status page show it.

use crate::{ClusterStatus, DiskInfo, DiskState, Exposure, GroupInfo, NodeInfo, Pass};

impl NodeInfo {
    /// UP, DOWN, DRAINED, EXPECTED or LEAVING.
    pub fn state(&self) -> &'static str {
        match self.up {
            _ if self.leaving => "LEAVING",
            _ if !self.joined => "EXPECTED",
            true if self.drained => "DRAINED",
            true => "UP",
            false => "DOWN",
        }
    }
}

impl ClusterStatus {
    /// `leader`, `voter` or `learner`.
    pub fn role_of(&self, node: &NodeInfo) -> &'static str {
        match node.voter {
            _ if node.name == self.leader => "leader",
            true => "voter",
            false => "learner",
        }
    }

    /// What is wrong with the storage and what to do, the gravest first.
    pub fn problems(&self) -> Vec<String> {
        storage_problems(self)
    }
}

fn extents(count: &u64) -> String {
    format!("{count} extent{}", if *count == 1 { "" } else { "s" })
}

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
            text += &format!(", with {} to catch up on", extents(&disk.stale_copies))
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
                humantime::format_duration(left)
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
