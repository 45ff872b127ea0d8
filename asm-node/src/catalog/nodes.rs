//! The nodes of the cluster: which there are, which vote, and whether each is up.
//!
//! Invariants: an id is never used again, one node at least votes, and a node leaves only as
//! a learner. So only `SetVoter` changes what a majority is.

use ashlar_proto::Transport;
use ashlar_proto::asm::{self, DiskState, Failure, Fate, failure::Code};

use super::disks::may_be_served;
use super::{Applied, Catalog, failure, invalid, names};

const MAX_NODES: usize = 256;
const MAX_ADDRESS_BYTES: usize = 300;

/// One run of a node's program.
#[derive(Clone, Copy)]
pub struct Process {
    pub node: u64,
    pub store_id: u64,
    pub boot: u64,
    pub run: u64,
}

impl From<&asm::HeartbeatRequest> for Process {
    fn from(heartbeat: &asm::HeartbeatRequest) -> Process {
        Process {
            node: heartbeat.node,
            store_id: heartbeat.store_id,
            boot: heartbeat.boot,
            run: heartbeat.run,
        }
    }
}

/// How many of so many nodes should vote.
pub fn voters_among(nodes: usize) -> usize {
    match nodes {
        ..3 => nodes,
        3..5 => 3,
        5.. => 5,
    }
}

impl Catalog {
    pub fn node_named(&self, name: &str) -> Result<&asm::Node, Failure> {
        let mut nodes = self.nodes.values();
        nodes
            .find(|node| node.name.eq_ignore_ascii_case(name))
            .ok_or_else(|| {
                let known: Vec<&str> = self.nodes.values().map(|node| node.name.as_str()).collect();
                let (name, known) = (names::quoted(name), known.join(", "));
                failure(
                    Code::NotFound,
                    format!("there is no node {name}; choose from {known}"),
                )
            })
    }

    pub(super) fn highest_node(&self) -> u64 {
        let present = self.nodes.keys().next_back();
        self.last_node.max(present.copied().unwrap_or(0))
    }

    /// Whether the node was removed or replaced. A higher id may only be news to this catalog.
    pub fn has_retired(&self, id: u64) -> bool {
        match self.nodes.get(&id) {
            Some(node) => node.fate() == Fate::Replaced,
            None => id <= self.highest_node(),
        }
    }

    /// Whether the process may speak for its node.
    pub fn recognizes(&self, process: Process) -> bool {
        self.nodes.get(&process.node).is_some_and(|node| {
            node.fate() != Fate::Replaced
                && (node.store_id == 0 || node.store_id == process.store_id)
                // A start is counted durably, so two runs with one count have a store each.
                && (process.boot > node.boot || (process.boot, process.run) == (node.boot, node.run))
        })
    }

    fn change_node(&mut self, id: u64, change: impl FnOnce(&mut asm::Node)) -> Applied {
        self.nodes.entry(id).and_modify(change);
        self.view_changed();
        Ok(0)
    }

    pub(super) fn node_up(&mut self, up: asm::NodeUp) -> Applied {
        let asm::NodeUp {
            node,
            address,
            store_id,
            boot,
            run,
        } = up;
        if !self.recognizes(Process {
            node,
            store_id,
            boot,
            run,
        }) {
            return Ok(0);
        }
        self.change_node(node, |node| {
            (node.address, node.store_id, node.up) = (address, store_id, true);
            (node.boot, node.run) = (boot, run);
        })
    }

    pub(super) fn node_down(&mut self, down: asm::NodeDown) -> Applied {
        if self
            .nodes
            .get(&down.node)
            .is_none_or(|node| node.boot != down.boot)
        {
            return Ok(0);
        }
        let served: Vec<u32> = self
            .disks_of_node(down.node)
            .filter(|disk| may_be_served(disk))
            .map(|disk| disk.id)
            .collect();
        for disk in served {
            self.enter_state(disk, DiskState::Offline);
        }
        self.change_node(down.node, |node| node.up = false)
    }

    fn check_node_address(&self, address: &str, owner: u64) -> Result<(), Failure> {
        if address.len() > MAX_ADDRESS_BYTES || Transport::check_address(address).is_err() {
            return Err(invalid(format!(
                "{} is not an address; write it as host:port, such as 10.0.0.4:7400",
                names::quoted(address)
            )));
        }
        let mut others = self.nodes.values().filter(|node| node.id != owner);
        match others.find(|node| node.address.eq_ignore_ascii_case(address)) {
            Some(other) => Err(failure(
                Code::Exists,
                format!(
                    "{address} is the address of node {}; give each node its own",
                    other.name
                ),
            )),
            None => Ok(()),
        }
    }

    pub(super) fn add_node(&mut self, add: asm::AddNode) -> Applied {
        names::check_word("node", &add.name)?;
        if let Ok(asm::Node { name, .. }) = self.node_named(&add.name) {
            return Err(failure(
                Code::Exists,
                format!(
                    "there is a node {name} already; choose another name, or if its Raft store is \
                 lost, run `cluster-admin node replace {name}`"
                ),
            ));
        }
        self.check_node_address(&add.address, 0)?;
        if self.nodes.len() >= MAX_NODES {
            return Err(invalid(format!(
                "a cluster has at most {MAX_NODES} nodes; remove one first"
            )));
        }
        Ok(self.enrol(add.name, add.address))
    }

    fn enrol(&mut self, name: String, address: String) -> u64 {
        let id = self.highest_node() + 1;
        self.last_node = id;
        self.nodes.insert(
            id,
            asm::Node {
                id,
                name,
                address,
                ..Default::default()
            },
        );
        self.view_changed();
        id
    }

    /// Gives a node's name, address and disks to a learner that has yet to join.
    pub(super) fn renumber_node(&mut self, old: u64) -> u64 {
        let asm::Node {
            name,
            address,
            drained,
            ..
        } = self.nodes[&old].clone();
        let id = self.enrol(name, address);
        self.nodes.remove(&old);
        self.nodes
            .entry(id)
            .and_modify(|node| node.drained = drained);
        for disk in self.disks.values_mut().filter(|disk| disk.node == old) {
            disk.node = id;
        }
        id
    }

    /// The other voters that are to stay.
    fn voters_beside(&self, id: u64) -> impl Iterator<Item = &asm::Node> {
        let stays = move |node: &&asm::Node| node.id != id && node.fate() == Fate::Staying;
        self.nodes.values().filter(stays).filter(|node| node.voter)
    }

    fn check_majority_without(&self, node: &asm::Node) -> Result<(), Failure> {
        let (up, down): (Vec<_>, Vec<_>) = self.voters_beside(node.id).partition(|it| it.up);
        if !node.voter || up.len() > down.len() {
            return Ok(());
        }
        let down: Vec<&str> = down.iter().map(|node| node.name.as_str()).collect();
        let remedy = match down.is_empty() {
            true => "add another node first".to_owned(),
            false => format!("first start, remove or replace {}", down.join(", ")),
        };
        Err(invalid(format!(
            "without {} no majority of voters would be up; {remedy}",
            node.name
        )))
    }

    pub(super) fn remove_node(&mut self, remove: &asm::RemoveNode) -> Applied {
        let node = self.node_named(&remove.name)?;
        if let Some(disk) = self.disks_of_node(node.id).next() {
            return Err(invalid(format!(
                "node {} still has {} of the cluster's disks; drop each first, as in \
                 `cluster-admin disk drop {} {} --wait`",
                node.name,
                self.disks_of_node(node.id).count(),
                self.groups[&disk.group].name,
                disk.name
            )));
        }
        self.check_majority_without(node)?;
        self.change_node(node.id, |node| node.set_fate(Fate::Removed))
    }

    /// A node that is down has no lease, and from here on it gets none: so it is fenced.
    pub(super) fn replace_node(&mut self, replace: asm::ReplaceNode) -> Applied {
        let node = self.node_named(&replace.name)?;
        if node.up {
            return Err(invalid(format!(
                "node {} is running; stop it before it is replaced",
                node.name
            )));
        }
        if !replace.address.is_empty() {
            self.check_node_address(&replace.address, node.id)?;
        }
        self.check_majority_without(node)?;
        self.change_node(node.id, |node| {
            node.set_fate(Fate::Replaced);
            if !replace.address.is_empty() {
                node.address = replace.address;
            }
        })
    }

    pub(super) fn drain_node(&mut self, drain: &asm::DrainNode) -> Applied {
        let node = self.node_named(&drain.name)?;
        if drain.drained && !node.drained {
            self.check_drain(node)?;
        }
        self.change_node(node.id, |node| node.drained = drain.drained)
    }

    fn check_drain(&self, node: &asm::Node) -> Result<(), Failure> {
        let name = &node.name;
        let voters = self.voters_beside(node.id).count() + 1;
        // A learner takes over the vote of a drained node.
        let others = self
            .nodes
            .values()
            .filter(|it| it.id != node.id && it.fate() == Fate::Staying);
        if node.voter && 2 * others.filter(|it| it.up && !it.drained).count() <= voters {
            return Err(invalid(format!(
                "with {name} stopped no majority of voters would be up; first start or undrain \
                 the other nodes, or add one"
            )));
        }
        let needed = |disk: &&asm::Disk| !self.group_can_spare_node(disk.group, node.id);
        match self.disks_of_node(node.id).find(needed) {
            Some(disk) => Err(invalid(format!(
                "group {} would have extents with no current copy online without the disks of \
                 {name}; bring its other disks online and let them catch up, or drop these",
                self.groups[&disk.group].name
            ))),
            None => Ok(()),
        }
    }

    fn group_can_spare_node(&self, group: u32, node: u64) -> bool {
        let is_away = |id| id == node || self.nodes.get(&id).is_some_and(|it| it.drained);
        let away = self.disks_of_group(group).filter(|disk| is_away(disk.node));
        self.can_spare(&away.map(|disk| disk.id).collect::<Vec<_>>())
    }

    pub(super) fn set_voter(&mut self, set: asm::SetVoter) -> Applied {
        let allowed = self
            .nodes
            .get(&set.node)
            .is_some_and(|node| match set.voter {
                true => node.fate() == Fate::Staying && node.store_id != 0,
                false => self.nodes.values().any(|it| it.voter && it.id != node.id),
            });
        if !allowed {
            return Ok(0);
        }
        self.change_node(set.node, |node| node.voter = set.voter)
    }

    pub(super) fn retire_node(&mut self, id: u64) -> Applied {
        let learner = self.nodes.get(&id).filter(|node| !node.voter);
        match learner.map_or(Fate::Staying, asm::Node::fate) {
            Fate::Staying => {}
            Fate::Replaced => drop(self.renumber_node(id)),
            // It was given a disk meanwhile.
            Fate::Removed if self.disks_of_node(id).next().is_some() => {
                return self.change_node(id, |node| node.set_fate(Fate::Staying));
            }
            Fate::Removed => {
                self.last_node = self.highest_node();
                self.nodes.remove(&id);
                self.view_changed();
            }
        }
        Ok(0)
    }
}
