//! What an administrator is told about the cluster.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use ashlar_proto::asm::{self, cluster_report::DiskReport};

use crate::{
    CopyState, Exposure, InstanceIdentity, Operation, ScrubSchedule, SessionId, TemplateInfo,
};

/// How many copies a group keeps, each in another failure group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redundancy {
    External = 1,
    Normal = 2,
    High = 3,
}

impl Redundancy {
    pub fn copies(self) -> u32 {
        self as u32
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Redundancy::External => "EXTERNAL",
            Redundancy::Normal => "NORMAL",
            Redundancy::High => "HIGH",
        })
    }
}

/// Whether a disk is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskState {
    /// Just added, and waiting for its header.
    Forming,
    Online,
    /// Online, and catching up on writes that it missed.
    Syncing,
    /// Online, and being emptied.
    Dropping,
    Offline,
}

impl fmt::Display for DiskState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            DiskState::Forming => "FORMING",
            DiskState::Online => "ONLINE",
            DiskState::Syncing => "SYNCING",
            DiskState::Dropping => "DROPPING",
            DiskState::Offline => "OFFLINE",
        })
    }
}

/// The whole cluster at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The leading node's name.
    pub leader: String,
    pub term: u64,
    /// The catalog was rebuilt or restored, and has not been accepted since.
    pub unverified: bool,
    pub nodes: Vec<NodeInfo>,
    pub groups: Vec<GroupInfo>,
    pub disks: Vec<DiskInfo>,
    pub sessions: Vec<SessionInfo>,
    pub operations: Vec<Operation>,
}

/// A storage node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeInfo {
    pub name: String,
    pub address: String,
    pub voter: bool,
    /// It holds a lease.
    pub up: bool,
    /// It is in maintenance.
    pub drained: bool,
    /// A Raft store has taken its place. Until then it is only expected.
    pub joined: bool,
    /// It is being removed or replaced.
    pub leaving: bool,
}

/// A disk group. Sizes count every copy, and leave out disks that are being emptied.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GroupInfo {
    pub number: u32,
    pub name: String,
    pub redundancy: Redundancy,
    pub au_bytes: u32,
    pub templates: Vec<TemplateInfo>,
    pub scrub: ScrubSchedule,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What restoring redundancy would take after the worst failure that the group tolerates.
    pub required_mirror_free_bytes: u64,
    /// How much more file data fits beside that reserve. It can be negative.
    pub usable_file_bytes: i64,
    pub disks: u32,
    pub offline_disks: u32,
    pub stale_copies: u64,
    /// How fast it is rebalanced. 0 pauses that.
    pub power: u32,
    /// How long a disk may be offline before its copies are rebuilt elsewhere.
    pub repair_time: Duration,
    pub exposure: Exposure,
}

/// A disk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DiskInfo {
    /// The number by which log lines and I/O errors name it.
    pub number: u32,
    pub name: String,
    pub group: String,
    pub node: String,
    pub path: String,
    pub failure_group: String,
    pub state: DiskState,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// Copies of extents that have yet to be resynced.
    pub stale_copies: u64,
    /// Why its node cannot use it.
    pub problem: Option<String>,
    /// The size that it is shrinking to, or 0 if it is being dropped.
    pub target_bytes: Option<u64>,
    /// While it is offline, the time left until its copies are rebuilt elsewhere.
    pub repair_timer: Option<Duration>,
    /// The numbers of the disks that hold mirrors of its extents.
    pub partners: Vec<u32>,
    /// An operator has taken it offline.
    pub kept_offline: bool,
    /// Reads that have failed since its node started.
    pub read_errors: u64,
    /// Writes and syncs that have failed since its node started.
    pub write_errors: u64,
    /// Requests, and their bytes, since its node started.
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Its node has it open, and so locked.
    pub open: bool,
    /// It is open, and bypasses its node's page cache.
    pub direct_io: bool,
    /// It was used with a later arrangement of extents than a rebuilt catalog knows.
    pub ahead_of_catalog: bool,
}

/// A client of the storage.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SessionInfo {
    pub id: SessionId,
    pub name: String,
    pub instance: Option<InstanceIdentity>,
    /// It was closed or evicted, and is being fenced.
    pub ending: bool,
}

/// The result of auditing a group's allocation and placement.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Audit {
    pub files: u64,
    pub extents: u64,
    pub allocated_aus: u64,
    pub stale_copies: u64,
    /// Empty if the group is sound. At most the first 100.
    pub problems: Vec<String>,
}

/// Where one copy of an extent lies.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopyPlace {
    /// As in [`DiskInfo::number`].
    pub disk: u32,
    /// In bytes, from the start of the disk.
    pub offset: u64,
    pub state: CopyState,
}

impl ClusterStatus {
    /// Whether every node is up, and every copy current and on an online disk.
    pub fn healthy(&self) -> bool {
        !self.unverified
            && self.nodes.iter().all(|node| node.up)
            && self
                .disks
                .iter()
                .all(|disk| matches!(disk.state, DiskState::Online | DiskState::Dropping))
    }

    pub(crate) fn new(report: asm::ClusterReport) -> ClusterStatus {
        let node_name = |id| {
            let node = report.nodes.iter().find(|node| node.id == id);
            node.map(|node| node.name.clone()).unwrap_or_default()
        };
        let (mut groups, mut operations) = (Vec::new(), Vec::new());
        let mut disks = Vec::new();
        for group in &report.groups {
            let first = disks.len();
            for usage in &report.disks {
                if let Some(disk) = usage.disk.as_ref().filter(|disk| disk.group == group.id) {
                    disks.push(disk_info(
                        group,
                        disk,
                        usage,
                        node_name(disk.node),
                        report.layout_index,
                    ));
                }
            }
            let exposure = report.exposures.iter().find(|it| it.group == group.id);
            let exposure = exposure.map(Exposure::new).unwrap_or_default();
            groups.push(group_info(group, &disks[first..], exposure));
            let operation = report.operations.iter().find(|it| it.group == group.id);
            operations.extend(operation.map(|it| Operation::new(group, it)));
        }
        let leader = node_name(report.leader);
        let node = |it: asm::Node| NodeInfo {
            drained: it.drained,
            joined: it.store_id != 0,
            leaving: it.fate() != asm::Fate::Staying,
            name: it.name,
            address: it.address,
            voter: it.voter,
            up: it.up,
        };
        let session = |it: asm::Session| SessionInfo {
            id: SessionId(it.id),
            name: it.name,
            ending: it.ended_index != 0,
            instance: (!it.database.is_empty()).then_some(InstanceIdentity {
                database: it.database,
                number: it.instance,
                address: it.address,
            }),
        };
        ClusterStatus {
            leader,
            term: report.term,
            unverified: report.unverified,
            nodes: report.nodes.into_iter().map(node).collect(),
            groups,
            disks,
            operations,
            sessions: report.sessions.into_iter().map(session).collect(),
        }
    }
}

fn disk_info(
    group: &asm::Group,
    disk: &asm::Disk,
    usage: &DiskReport,
    node: String,
    layout_index: u64,
) -> DiskInfo {
    let device = usage.device.unwrap_or_default();
    DiskInfo {
        number: disk.id,
        name: disk.name.clone(),
        group: group.name.clone(),
        node,
        path: disk.path.clone(),
        failure_group: disk.failure_group.clone(),
        state: match disk.state() {
            asm::DiskState::Unformatted => DiskState::Forming,
            asm::DiskState::Online if usage.stale_copies > 0 => DiskState::Syncing,
            asm::DiskState::Online if disk.keep_aus == Some(0) => DiskState::Dropping,
            asm::DiskState::Online => DiskState::Online,
            asm::DiskState::Closing | asm::DiskState::Offline => DiskState::Offline,
        },
        total_bytes: u64::from(disk.aus) * u64::from(group.au_bytes),
        free_bytes: u64::from(usage.free_aus) * u64::from(group.au_bytes),
        stale_copies: usage.stale_copies,
        problem: (!usage.problem.is_empty()).then(|| usage.problem.clone()),
        target_bytes: disk
            .keep_aus
            .map(|aus| u64::from(aus) * u64::from(group.au_bytes)),
        repair_timer: (disk.state() == asm::DiskState::Offline).then(|| {
            Duration::from_secs(
                group
                    .repair_seconds
                    .saturating_sub(disk.away_seconds)
                    .into(),
            )
        }),
        partners: usage.partners.clone(),
        kept_offline: disk.kept_offline,
        read_errors: device.read_errors,
        write_errors: device.write_errors,
        reads: device.reads,
        writes: device.writes,
        read_bytes: device.read_bytes,
        written_bytes: device.written_bytes,
        direct_io: device.direct_io,
        ahead_of_catalog: device.layout_index > layout_index,
        open: device.open,
    }
}

fn group_info(group: &asm::Group, disks: &[DiskInfo], exposure: Exposure) -> GroupInfo {
    let redundancy = match group.copies {
        ..=1 => Redundancy::External,
        2 => Redundancy::Normal,
        3.. => Redundancy::High,
    };
    let copies = redundancy.copies() as usize;
    let lasting_bytes = |disk: &DiskInfo| match disk.repair_timer {
        Some(Duration::ZERO) => 0,
        _ => disk.target_bytes.unwrap_or(disk.total_bytes),
    };
    let mut failure_groups: BTreeMap<&str, u64> = BTreeMap::new();
    for disk in disks.iter().filter(|disk| lasting_bytes(disk) > 0) {
        *failure_groups.entry(&disk.failure_group).or_default() += lasting_bytes(disk);
    }
    // With no failure group to spare, only the loss of single disks can be made good.
    let mut losses: Vec<u64> = if failure_groups.len() > copies {
        failure_groups.into_values().collect()
    } else {
        disks.iter().map(lasting_bytes).collect()
    };
    losses.sort_unstable();
    let reserve: u64 = losses.iter().rev().take(copies - 1).sum();
    let total_bytes: u64 = disks.iter().map(lasting_bytes).sum();
    let used_bytes = disks
        .iter()
        .map(|disk| disk.total_bytes.saturating_sub(disk.free_bytes));
    let free_bytes = total_bytes.saturating_sub(used_bytes.sum());
    GroupInfo {
        number: group.id,
        name: group.name.clone(),
        redundancy,
        au_bytes: group.au_bytes,
        total_bytes,
        templates: TemplateInfo::all(group),
        scrub: ScrubSchedule::new(group),
        free_bytes,
        required_mirror_free_bytes: reserve,
        usable_file_bytes: (free_bytes as i64 - reserve as i64) / copies as i64,
        disks: disks.len() as u32,
        offline_disks: disks
            .iter()
            .filter(|disk| disk.state == DiskState::Offline)
            .count() as u32,
        stale_copies: disks.iter().map(|disk| disk.stale_copies).sum(),
        power: group.power,
        repair_time: Duration::from_secs(group.repair_seconds.into()),
        exposure,
    }
}
