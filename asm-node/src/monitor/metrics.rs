//! A node's own figures, and the cluster's, which only the leader reports.

use ashlar_asm_client::{ClusterStatus, DiskState, OperationState};
use ashlar_proto::metrics::Metrics;

use crate::node::Node;

pub fn of_node(node: &Node, metrics: &mut Metrics) {
    let (role, devices) = (node.consensus.role(), node.disks.devices());
    let catalog = node.consensus.catalog();
    for (name, help, value) in [
        (
            "raft_leading",
            "Whether this node leads.",
            role.leading.into(),
        ),
        (
            "raft_terms_total",
            "The Raft term, which each election raises.",
            role.term,
        ),
        (
            "raft_applied_index",
            "The last log entry applied here.",
            catalog.applied,
        ),
        (
            "node_has_lease",
            "Whether this node may serve its disks.",
            node.has_lease().into(),
        ),
    ] {
        metrics.add(name, help, &[], value as f64);
    }
    for device in devices {
        let Some(disk) = catalog.disks.get(&device.disk) else {
            continue;
        };
        let labels = [
            ("group", &*catalog.groups[&disk.group].name),
            ("disk", &*disk.name),
        ];
        for (name, help, value) in [
            ("disk_reads_total", "Reads from the disk.", device.reads),
            ("disk_writes_total", "Writes to the disk.", device.writes),
            (
                "disk_read_bytes_total",
                "Bytes read from the disk.",
                device.read_bytes,
            ),
            (
                "disk_written_bytes_total",
                "Bytes written to the disk.",
                device.written_bytes,
            ),
            (
                "disk_read_errors_total",
                "Reads that failed.",
                device.read_errors,
            ),
            (
                "disk_write_errors_total",
                "Writes and syncs that failed.",
                device.write_errors,
            ),
        ] {
            metrics.add(name, help, &labels, value as f64);
        }
    }
}

pub fn of_cluster(cluster: &ClusterStatus, metrics: &mut Metrics) {
    metrics.add(
        "storage_healthy",
        "Whether every node is up and every copy current.",
        &[],
        cluster.healthy().into(),
    );
    for node in &cluster.nodes {
        metrics.add(
            "node_up",
            "Whether the node holds a lease.",
            &[("node", &node.name)],
            node.up.into(),
        );
    }
    for disk in &cluster.disks {
        let labels = [
            ("group", &*disk.group),
            ("disk", &*disk.name),
            ("node", &*disk.node),
        ];
        let is_online = !matches!(disk.state, DiskState::Offline | DiskState::Forming);
        for (name, help, value) in [
            (
                "disk_online",
                "Whether the disk is in use.",
                is_online.into(),
            ),
            ("disk_size_bytes", "The disk's size.", disk.total_bytes),
            (
                "disk_free_bytes",
                "The disk's unallocated space.",
                disk.free_bytes,
            ),
            (
                "disk_stale_extents",
                "Extents that the disk has yet to catch up on.",
                disk.stale_copies,
            ),
        ] {
            metrics.add(name, help, &labels, value as f64);
        }
    }
    for group in &cluster.groups {
        let (labels, exposure) = ([("group", &*group.name)], &group.exposure);
        let operation = cluster.operations.iter().find(|it| it.group == group.name);
        let is_blocked = operation.is_some_and(|it| it.state == OperationState::Blocked);
        let remaining_bytes =
            operation.map_or(0, |it| it.remaining_aus) * u64::from(group.au_bytes);
        let bad_blocks = group.scrub.last.as_ref().map_or(0, |(_, scrub)| scrub.bad);
        for (name, help, value) in [
            (
                "group_size_bytes",
                "The group's size, counting every copy.",
                group.total_bytes,
            ),
            (
                "group_free_bytes",
                "The group's free space, counting every copy.",
                group.free_bytes,
            ),
            (
                "group_degraded_extents",
                "Extents that are short of a current copy online.",
                exposure.degraded_extents,
            ),
            (
                "group_single_copy_extents",
                "Mirrored extents with one copy left.",
                exposure.single_extents,
            ),
            (
                "group_unavailable_extents",
                "Extents with no current copy online.",
                exposure.unavailable_extents,
            ),
            (
                "rebalance_remaining_bytes",
                "About how much a rebalance has yet to move.",
                remaining_bytes,
            ),
            (
                "rebalance_blocked",
                "Whether a rebalance needs an operator.",
                is_blocked.into(),
            ),
            (
                "scrub_bad_blocks",
                "Copies of blocks that the last scrub left bad.",
                bad_blocks,
            ),
        ] {
            metrics.add(name, help, &labels, value as f64);
        }
        let help = "The file data that fits beside the reserve for restoring redundancy.";
        metrics.add(
            "group_usable_bytes",
            help,
            &labels,
            group.usable_file_bytes as f64,
        );
    }
}
