//! The leader's view of who is alive, and what follows from it.
//!
//! This is a pure state machine for one term: renewals and heartbeats go in, and
//! [`Leases::review`] gives the commands to propose. Its invariants:
//! - A deadline is at least a lease after the arrival of any request that may be
//!   granted, and after this leader first saw the holder, which covers earlier leaders' grants.
//! - Nothing is granted once its expiry has been decided.
//! - A session is removed only when its lease is over and every disk that may be
//!   served has drained the writes admitted before it ended (S4).

use std::collections::BTreeMap;
use std::time::Duration;

use ashlar_asm_client::internal::LEASE;
use ashlar_proto::asm::{self, Complaint, DiskState, HeartbeatRequest, command::Action};

use super::runs::Runs;
use super::stamps::Stamps;
use crate::catalog::Catalog;

/// A longer gap between reviews is the leader's own stall, and counts against nobody.
const STALL: Duration = Duration::from_millis(400);
/// How long fencing waits for a disk to drain before it takes that disk offline.
const DRAIN_PATIENCE: Duration = Duration::from_secs(4);
/// How long a disk that was taken offline for keeping others waiting stays so.
const FIRST_HOLD: Duration = Duration::from_secs(5);
const LONGEST_HOLD: Duration = Duration::from_secs(80);
/// A hold lasts this long after an instance last said that it cannot reach the disk's node.
const CUT_OFF_HOLD: Duration = Duration::from_secs(3);

pub struct Leases {
    began: Duration,
    reviewed: Duration,
    sessions: BTreeMap<u64, Holder>,
    nodes: BTreeMap<u64, Holder>,
    pub runs: Runs,
    heartbeats: BTreeMap<u64, HeartbeatRequest>,
    /// By disk, with the session that made it.
    complaints: BTreeMap<u32, (u64, Complaint)>,
    holds: BTreeMap<u32, Hold>,
    stamps: Stamps,
}

struct Holder {
    deadline: Duration,
    /// Its expiry is on its way through the log.
    expiring: bool,
    renewals: u64,
    /// When this leader first saw that the session had ended.
    ended: Option<Duration>,
}

struct Hold {
    until: Duration,
    length: Duration,
}

fn holder(holders: &mut BTreeMap<u64, Holder>, id: u64, now: Duration) -> &mut Holder {
    holders.entry(id).or_insert(Holder {
        deadline: now + LEASE,
        expiring: false,
        renewals: 0,
        ended: None,
    })
}

impl Holder {
    fn renew(&mut self, now: Duration) -> bool {
        if !self.expiring {
            self.deadline = self.deadline.max(now + LEASE);
            self.renewals += 1;
        }
        !self.expiring
    }
}

fn set_state(disk: &asm::Disk, state: DiskState, path: &str) -> Action {
    Action::SetDiskState(asm::SetDiskState {
        disk: disk.id,
        since_index: disk.since_index,
        state: state.into(),
        path: path.to_owned(),
    })
}

impl Leases {
    pub fn new(now: Duration) -> Leases {
        Leases {
            began: now,
            reviewed: now,
            sessions: BTreeMap::new(),
            nodes: BTreeMap::new(),
            runs: Runs::default(),
            heartbeats: BTreeMap::new(),
            complaints: BTreeMap::new(),
            holds: BTreeMap::new(),
            stamps: Stamps::default(),
        }
    }

    /// Notes a renewal. Returns whether it may be granted, after a ReadIndex.
    pub fn renew(&mut self, now: Duration, catalog: &Catalog, request: &asm::RenewRequest) -> bool {
        let Ok(session) = catalog.live_session(request.session) else {
            return false;
        };
        // A copy tool on a slow link must not take disks offline, and trouble from
        // before this term began may be no more than the lack of a leader.
        if !session.database.is_empty() && now >= self.began + LEASE {
            let known = request
                .complaints
                .iter()
                .filter(|it| catalog.disks.contains_key(&it.disk));
            self.complaints
                .extend(known.map(|complaint| (complaint.disk, (session.id, *complaint))));
        }
        holder(&mut self.sessions, session.id, now).renew(now)
    }

    /// Notes a heartbeat. Returns whether it may be granted a lease, after a ReadIndex.
    pub fn heartbeat(
        &mut self,
        now: Duration,
        catalog: &Catalog,
        heartbeat: HeartbeatRequest,
    ) -> bool {
        let id = heartbeat.node;
        let outdated = self
            .heartbeats
            .get(&id)
            .is_some_and(|known| known.boot > heartbeat.boot);
        if outdated
            || !catalog.recognizes((&heartbeat).into())
            || !self
                .runs
                .admit(now, self.began, &catalog.nodes[&id], &heartbeat)
        {
            return false;
        }
        // A node that does not apply the closing of its disk loses its lease instead (S3).
        let lagging = catalog.disks_of_node(id).any(|disk| {
            disk.state() == DiskState::Closing && disk.since_index > heartbeat.applied_index
        });
        let renewed = !lagging && !heartbeat.leaving && holder(&mut self.nodes, id, now).renew(now);
        let node = &catalog.nodes[&id];
        let registered = node.up && node.boot == heartbeat.boot;
        self.stamps.hear(&heartbeat);
        self.heartbeats.insert(id, heartbeat);
        renewed && registered
    }

    pub fn renewals(&self, session: u64) -> u64 {
        self.sessions
            .get(&session)
            .map_or(0, |holder| holder.renewals)
    }

    pub fn device(&self, disk: &asm::Disk) -> Option<asm::DeviceReport> {
        let devices = &self.heartbeats.get(&disk.node)?.devices;
        devices.iter().find(|it| it.disk == disk.id).copied()
    }

    /// Why a disk is not online, as far as is known.
    pub fn problem(&self, catalog: &Catalog, disk: &asm::Disk) -> Option<String> {
        let node = catalog.nodes.get(&disk.node)?;
        let broken = self
            .heartbeats
            .get(&node.id)
            .and_then(|it| it.broken.iter().find(|it| it.disk == disk.id));
        if disk.kept_offline {
            let (group, name) = (&catalog.groups[&disk.group].name, &disk.name);
            Some(format!(
                "an operator took it offline; bring it back with `cluster-admin disk online {group} {name}`"
            ))
        } else if node.drained && disk.state() != DiskState::Online {
            Some(format!(
                "node {0} is drained; `cluster-admin node undrain {0}` ends that",
                node.name
            ))
        } else if !node.up {
            Some(format!("node {} is down; start it", node.name))
        } else if let Some(broken) = broken {
            Some(broken.problem.clone())
        } else {
            self.is_held(catalog, disk).then(|| "it kept an instance waiting; it will be tried again once every instance reaches its node".to_owned())
        }
    }

    /// Decides what to propose. All of it must be applied before the next review.
    pub fn review(&mut self, now: Duration, catalog: &Catalog) -> Vec<Action> {
        let gap = now.saturating_sub(std::mem::replace(&mut self.reviewed, now));
        self.sessions
            .retain(|id, _| catalog.sessions.contains_key(id));
        self.heartbeats
            .retain(|id, _| catalog.nodes.contains_key(id));
        for holder in self.sessions.values_mut().chain(self.nodes.values_mut()) {
            holder.expiring = false;
            if gap > STALL {
                holder.deadline = holder
                    .deadline
                    .max((holder.deadline + gap).min(now + LEASE));
            }
        }
        let mut actions = Vec::new();
        for node in catalog.nodes.values() {
            self.review_node(now, catalog, node, &mut actions);
        }
        for session in catalog.sessions.values() {
            self.review_session(now, catalog, session, &mut actions);
        }
        // One failure group at a time, since each is judged by the disks that are still online.
        let (busy, mut judged) = (!actions.is_empty(), None);
        for (session, complaint) in std::mem::take(&mut self.complaints).into_values() {
            let Some(disk) = catalog.disks.get(&complaint.disk) else {
                continue;
            };
            if let Some(hold) = self
                .holds
                .get_mut(&disk.id)
                .filter(|hold| complaint.unreachable && now < hold.until)
            {
                hold.until = hold.until.max(now + CUT_OFF_HOLD);
            }
            if !busy
                && judged.is_none_or(|group| group == &disk.failure_group)
                && let Some(action) = self.judge(now, catalog, session, disk, complaint)
            {
                judged = Some(&disk.failure_group);
                actions.push(action);
            }
        }
        self.stamps.review(catalog, &mut actions);
        actions
    }

    fn review_node(
        &mut self,
        now: Duration,
        catalog: &Catalog,
        node: &asm::Node,
        actions: &mut Vec<Action>,
    ) {
        let holder = holder(&mut self.nodes, node.id, now);
        let leaving = self
            .heartbeats
            .get(&node.id)
            .is_some_and(|it| it.leaving && it.boot == node.boot);
        if leaving || now >= holder.deadline {
            self.heartbeats.remove(&node.id);
            if node.up {
                holder.expiring = true;
                actions.push(Action::NodeDown(asm::NodeDown {
                    node: node.id,
                    boot: node.boot,
                }));
            }
            return;
        }
        let Some(heartbeat) = self.heartbeats.get(&node.id) else {
            return;
        };
        if heartbeat.leaving || !catalog.recognizes(heartbeat.into()) {
            return;
        }
        if !node.up || node.boot != heartbeat.boot {
            let HeartbeatRequest { store_id, boot, .. } = *heartbeat;
            actions.push(Action::NodeUp(asm::NodeUp {
                node: node.id,
                address: heartbeat.address.clone(),
                run: heartbeat.run,
                store_id,
                boot,
            }));
            return;
        }
        for disk in catalog.disks_of_node(node.id) {
            let open = heartbeat.open.iter().find(|open| open.disk == disk.id);
            let broken = heartbeat.broken.iter().any(|broken| broken.disk == disk.id);
            actions.extend(match (disk.state(), open) {
                (DiskState::Online, _) if broken => Some(set_state(disk, DiskState::Closing, "")),
                (DiskState::Online, Some(open))
                    if open.path != disk.path && !open.path.is_empty() =>
                {
                    Some(set_state(disk, DiskState::Online, &open.path))
                }
                // One at a time, since each is judged by the disks that are still online.
                (DiskState::Online, _)
                    if node.drained && actions.is_empty() && catalog.can_spare(&[disk.id]) =>
                {
                    Some(set_state(disk, DiskState::Closing, ""))
                }
                (DiskState::Closing, _) if heartbeat.applied_index >= disk.since_index => {
                    Some(set_state(disk, DiskState::Offline, ""))
                }
                // Writes from before it went offline must have ended, since fencing did not wait for them.
                (DiskState::Unformatted | DiskState::Offline, Some(open))
                    if open.drained_index >= disk.since_index
                        && !disk.kept_offline
                        && !self.is_held(catalog, disk) =>
                {
                    Some(set_state(disk, DiskState::Online, &open.path))
                }
                _ => None,
            });
        }
    }

    fn review_session(
        &mut self,
        now: Duration,
        catalog: &Catalog,
        session: &asm::Session,
        actions: &mut Vec<Action>,
    ) {
        let holder = holder(&mut self.sessions, session.id, now);
        let lease_over = session.lease_over || now >= holder.deadline;
        if session.ended_index == 0 {
            if lease_over {
                holder.expiring = true;
                actions.push(Action::EndSession(asm::EndSession {
                    session: session.id,
                    lease_over,
                }));
            }
            return;
        }
        let overdue = now >= *holder.ended.get_or_insert(now) + DRAIN_PATIENCE;
        let has_drained = |disk: &asm::Disk| {
            let open = self
                .heartbeats
                .get(&disk.node)
                .and_then(|it| it.open.iter().find(|open| open.disk == disk.id));
            open.is_some_and(|open| open.drained_index >= session.ended_index)
        };
        let undrained: Vec<&asm::Disk> = catalog
            .served_disks()
            .filter(|disk| !has_drained(disk))
            .collect();
        if undrained.is_empty() && lease_over {
            actions.push(Action::RemoveSession(asm::RemoveSession {
                session: session.id,
            }));
        }
        for disk in undrained
            .into_iter()
            .filter(|disk| overdue && disk.state() == DiskState::Online)
        {
            actions.push(self.hold(now, disk));
        }
    }

    /// Takes the disk offline if its group can spare it, and else evicts a writer that is cut off from it (S2).
    fn judge(
        &mut self,
        now: Duration,
        catalog: &Catalog,
        session: u64,
        disk: &asm::Disk,
        complaint: Complaint,
    ) -> Option<Action> {
        if disk.state() != DiskState::Online || disk.since_index != complaint.since_index {
            return None;
        }
        if catalog.can_spare(&[disk.id]) {
            return Some(self.hold(now, disk));
        }
        let node_is_well = self
            .nodes
            .get(&disk.node)
            .is_some_and(|it| it.deadline >= now + LEASE * 2 / 3);
        (complaint.unreachable && node_is_well).then_some(Action::EndSession(asm::EndSession {
            session,
            lease_over: false,
        }))
    }

    /// Closes a disk, and keeps it offline for longer each time that this recurs.
    fn hold(&mut self, now: Duration, disk: &asm::Disk) -> Action {
        let length = match self.holds.get(&disk.id) {
            Some(last) if now < last.until => last.length,
            Some(last) if now < last.until + LONGEST_HOLD => LONGEST_HOLD.min(last.length * 2),
            _ => FIRST_HOLD,
        };
        self.holds.insert(
            disk.id,
            Hold {
                until: now + length,
                length,
            },
        );
        set_state(disk, DiskState::Closing, "")
    }

    /// A hold gives way as soon as the disk is needed.
    fn is_held(&self, catalog: &Catalog, disk: &asm::Disk) -> bool {
        let drained = catalog.nodes.get(&disk.node).is_some_and(|it| it.drained);
        let held = self
            .holds
            .get(&disk.id)
            .is_some_and(|hold| self.reviewed < hold.until);
        (held || drained) && catalog.can_spare(&[disk.id])
    }
}
