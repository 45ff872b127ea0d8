//! What `top` shows of two samples. Rates are for a second.

use ashlar_asm_client::{ClusterStatus, DiskInfo};
use ashlar_proto::size;
use serde::Serialize;

use super::Sample;
use crate::{
    members,
    output::{self, Listed},
    rebalance,
};

#[derive(Default, Serialize)]
pub struct Frame {
    healthy: bool,
    leader: Option<String>,
    problems: Vec<String>,
    nodes: Vec<members::Node>,
    instances: Vec<Instance>,
    operations: Vec<rebalance::Operation>,
    disks: Vec<Disk>,
}

#[derive(Serialize)]
struct Instance {
    name: String,
    up: bool,
    commits: u64,
    rollbacks: u64,
    blocks_read: u64,
    blocks_written: u64,
    blocks_received: u64,
}

impl Listed for Instance {
    const HEADINGS: &[&str] = &[
        "INSTANCE",
        "STATE",
        ">COMMITS/s",
        ">ROLLBACKS/s",
        ">READS/s",
        ">WRITES/s",
        ">TRANSFERS/s",
    ];

    fn cells(&self) -> Vec<String> {
        let rates = [
            self.commits,
            self.rollbacks,
            self.blocks_read,
            self.blocks_written,
            self.blocks_received,
        ];
        [self.name.clone(), members::state(self.up).to_owned()]
            .into_iter()
            .chain(rates.map(|rate| rate.to_string()))
            .collect()
    }
}

#[derive(Serialize)]
struct Disk {
    name: String,
    node: String,
    state: String,
    percent_used: u64,
    reads: u64,
    writes: u64,
    read_bytes: u64,
    written_bytes: u64,
}

impl Listed for Disk {
    const HEADINGS: &[&str] = &[
        "DISK",
        "NODE",
        "STATE",
        ">USED",
        ">READS/s",
        ">WRITES/s",
        ">READ/s",
        ">WRITTEN/s",
    ];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.node.clone(),
            self.state.clone(),
            format!("{}%", self.percent_used),
            self.reads.to_string(),
            self.writes.to_string(),
            size::format(self.read_bytes),
            size::format(self.written_bytes),
        ]
    }
}

impl Frame {
    pub fn new(before: &Sample, now: &Sample) -> Frame {
        let seconds = (now.at - before.at).as_secs_f64().max(f64::EPSILON);
        // A count that has fallen began again, with its server.
        let rate = |old: Option<u64>, new: u64| {
            old.map_or(0, |old| {
                (new.checked_sub(old).unwrap_or(new) as f64 / seconds).round() as u64
            })
        };
        let mut frame = match &now.cluster {
            Ok(cluster) => Frame::of_storage(before.cluster.as_ref().ok(), cluster, rate),
            Err(problem) => Frame {
                problems: vec![problem.clone()],
                ..Frame::default()
            },
        };
        for name in now.counts.keys().chain(now.refusals.keys()) {
            let count = |sample: &Sample, what: &str| sample.counts.get(name)?.get(what).copied();
            let rate = |what| count(now, what).map_or(0, |new| rate(count(before, what), new));
            frame.instances.push(Instance {
                name: name.clone(),
                up: now.counts.contains_key(name),
                commits: rate("user commits"),
                rollbacks: rate("user rollbacks"),
                blocks_read: rate("physical reads"),
                blocks_written: rate("physical writes"),
                blocks_received: rate("gc blocks received"),
            });
        }
        frame.instances.sort_by(|a, b| a.name.cmp(&b.name));
        frame.healthy &= now.refusals.is_empty();
        frame.problems.extend(
            now.refusals
                .iter()
                .map(|(name, cause)| format!("instance {name} is down: {cause}")),
        );
        frame
    }

    fn of_storage(
        before: Option<&ClusterStatus>,
        cluster: &ClusterStatus,
        rate: impl Fn(Option<u64>, u64) -> u64,
    ) -> Frame {
        let disk = |disk: &DiskInfo| {
            // A disk that a new leader has not heard of yet has no counts.
            let old = before.and_then(|it| {
                it.disks
                    .iter()
                    .find(|old| old.number == disk.number && old.open)
            });
            let rate = |count: fn(&DiskInfo) -> u64| rate(old.map(count), count(disk));
            Disk {
                name: disk.name.clone(),
                node: disk.node.clone(),
                state: disk.state.to_string(),
                percent_used: output::percent_used(disk.total_bytes, disk.free_bytes),
                reads: rate(|it| it.reads),
                writes: rate(|it| it.writes),
                read_bytes: rate(|it| it.read_bytes),
                written_bytes: rate(|it| it.written_bytes),
            }
        };
        Frame {
            healthy: cluster.healthy(),
            leader: Some(cluster.leader.clone()),
            problems: cluster.problems(),
            nodes: members::nodes(cluster),
            instances: Vec::new(),
            operations: rebalance::operations(cluster),
            disks: cluster.disks.iter().map(disk).collect(),
        }
    }

    pub fn text(&self) -> String {
        let health = match (&self.leader, self.healthy) {
            (None, _) => "UNREACHABLE",
            (_, false) => "DEGRADED",
            (_, true) => "healthy",
        };
        let mut text = format!(
            "The cluster is {health} at {}.\n",
            output::time(std::time::SystemTime::now())
        );
        text.extend(
            self.problems
                .first()
                .map(|problem| format!("  - {}\n", output::printable(problem))),
        );
        let tables = [
            output::table(&self.nodes),
            output::table(&self.instances),
            output::table(&self.operations),
            output::table(&self.disks),
        ];
        text.extend(
            tables
                .iter()
                .filter(|table| table.lines().count() > 1)
                .map(|table| format!("\n{table}")),
        );
        text
    }
}
