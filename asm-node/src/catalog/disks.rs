//! Nodes, disk groups and the states of disks.
//!
//! A disk becomes `Offline` only when its node can no longer serve it: the node
//! has applied `Closing`, or its lease is over (S3). The leader sees to that.

use std::collections::BTreeSet;

use ashlar_proto::asm::{self, DiskState, Failure, failure::Code};
use ashlar_proto::size;

use super::{Applied, Catalog, failure, invalid, names};

const AU_BYTES: std::ops::RangeInclusive<u32> = (1 << 20)..=(64 << 20);
const DISK_AUS: std::ops::RangeInclusive<u64> = 4..=(1 << 26);
const MAX_DISKS: usize = 2000;
const MAX_PATH_BYTES: usize = 1024;
const FIRST_FILE_NUMBER: u32 = 256;

impl Catalog {
    pub fn group_named(&self, name: &str) -> Result<&asm::Group, Failure> {
        let name = names::group(name)?;
        self.groups.values().find(|group| group.name == name).ok_or_else(|| {
            failure(Code::NotFound, format!("there is no disk group {name}; `cluster-admin group list` shows those there are"))
        })
    }

    pub fn disks_of_group(&self, group: u32) -> impl Iterator<Item = &asm::Disk> {
        self.disks.values().filter(move |disk| disk.group == group)
    }

    pub fn disks_of_node(&self, node: u64) -> impl Iterator<Item = &asm::Disk> {
        self.disks.values().filter(move |disk| disk.node == node)
    }

    pub fn disk_is(&self, disk: u32, state: DiskState) -> bool {
        self.disks
            .get(&disk)
            .is_some_and(|disk| disk.state() == state)
    }

    pub(super) fn create_group(&mut self, create: &asm::CreateGroup) -> Applied {
        let (group, disks) = self.plan_group(create)?;
        self.last_group = group.id;
        self.groups.insert(group.id, group);
        self.enlist(disks)
    }

    pub(super) fn add_disks(&mut self, add: &asm::AddDisks) -> Applied {
        let disks = self.plan_disks(self.group_named(&add.group)?, &add.disks)?;
        self.enlist(disks)
    }

    pub(super) fn plan_group(
        &self,
        create: &asm::CreateGroup,
    ) -> Result<(asm::Group, Vec<asm::Disk>), Failure> {
        let name = names::group(&create.name)?;
        if self.group_named(&name).is_ok() {
            return Err(failure(
                Code::Exists,
                format!("disk group {name} already exists; choose another name"),
            ));
        }
        if !(1..=3).contains(&create.copies) {
            return Err(invalid(
                "a disk group keeps 1, 2 or 3 copies; choose EXTERNAL, NORMAL or HIGH",
            ));
        }
        if !AU_BYTES.contains(&create.au_bytes) || !create.au_bytes.is_power_of_two() {
            return Err(invalid(format!(
                "an allocation unit cannot be {}; choose 1, 2, 4, 8, 16, 32 or 64 MB",
                size::format(create.au_bytes.into())
            )));
        }
        let group = asm::Group {
            id: self.last_group + 1,
            name,
            copies: create.copies,
            au_bytes: create.au_bytes,
            next_file_number: FIRST_FILE_NUMBER,
        };
        let disks = self.plan_disks(&group, &create.disks)?;
        let failure_groups = count_failure_groups(disks.iter());
        if failure_groups < group.copies {
            return Err(invalid(format!(
                "{} copies need disks in {0} failure groups, and these are in {failure_groups}; add \
                 disks on other nodes, or choose a lower redundancy",
                group.copies
            )));
        }
        Ok((group, disks))
    }

    pub(super) fn plan_disks(
        &self,
        group: &asm::Group,
        new: &[asm::NewDisk],
    ) -> Result<Vec<asm::Disk>, Failure> {
        if new.is_empty() {
            return Err(invalid("no disks were given; name at least one"));
        }
        if self.disks.len() + new.len() > MAX_DISKS {
            return Err(invalid(format!(
                "a cluster has at most {MAX_DISKS} disks; use fewer and larger ones"
            )));
        }
        let mut planned: Vec<asm::Disk> = Vec::new();
        for new in new {
            let others = || self.disks.values().chain(&planned);
            let named =
                |name: &str| others().any(|disk| disk.group == group.id && disk.name == name);
            let mut disk = self.plan_disk(group, new)?;
            if disk.name.is_empty() {
                let mut defaults = (0..).map(|number| format!("{}_{number:04}", group.name));
                disk.name = defaults.find(|name| !named(name)).unwrap_or_default();
            } else if named(&disk.name) {
                return Err(invalid(format!(
                    "{} already has a disk {}; choose another name",
                    group.name, disk.name
                )));
            }
            if let Some(other) =
                others().find(|other| other.node == disk.node && other.path == disk.path)
            {
                return Err(invalid(format!(
                    "{} on {} is already disk {}; choose another path",
                    disk.path, new.node, other.name
                )));
            }
            // One spelling for each failure group, so that they can be compared exactly.
            if let Some(other) = others().find(|other| {
                other
                    .failure_group
                    .eq_ignore_ascii_case(&disk.failure_group)
            }) {
                disk.failure_group.clone_from(&other.failure_group);
            }
            disk.id = self.last_disk + 1 + planned.len() as u32;
            planned.push(disk);
        }
        Ok(planned)
    }

    fn plan_disk(&self, group: &asm::Group, new: &asm::NewDisk) -> Result<asm::Disk, Failure> {
        let Some(node) = self
            .nodes
            .values()
            .find(|node| node.name.eq_ignore_ascii_case(&new.node))
        else {
            let known: Vec<&str> = self.nodes.values().map(|node| node.name.as_str()).collect();
            let message = format!(
                "there is no node {}; choose from {}",
                names::quoted(&new.node),
                known.join(", ")
            );
            return Err(failure(Code::NotFound, message));
        };
        if !new.path.starts_with('/')
            || new.path.len() > MAX_PATH_BYTES
            || new.path.contains(char::is_control)
        {
            return Err(invalid(format!(
                "{} cannot be a disk; give an absolute path of at most {MAX_PATH_BYTES} bytes",
                names::quoted(&new.path)
            )));
        }
        let au_bytes = u64::from(group.au_bytes);
        if !DISK_AUS.contains(&(new.bytes / au_bytes)) {
            return Err(invalid(format!(
                "{} is {}; with this allocation unit a disk must be from {} to {}",
                new.path,
                size::format(new.bytes),
                size::format(DISK_AUS.start() * au_bytes),
                size::format(DISK_AUS.end() * au_bytes),
            )));
        }
        let failure_group = if new.failure_group.is_empty() {
            &node.name
        } else {
            &new.failure_group
        };
        names::check_word("failure group", failure_group)?;
        if !new.name.is_empty() {
            names::check_word("disk", &new.name)?;
        }
        Ok(asm::Disk {
            id: 0,
            group: group.id,
            name: new.name.to_ascii_uppercase(),
            node: node.id,
            path: new.path.clone(),
            failure_group: failure_group.clone(),
            aus: (new.bytes / au_bytes) as u32,
            state: DiskState::Unformatted.into(),
            since_index: self.applied,
        })
    }

    fn enlist(&mut self, disks: Vec<asm::Disk>) -> Applied {
        for disk in disks {
            self.last_disk = disk.id;
            self.space.add_disk(&disk);
            self.disks.insert(disk.id, disk);
        }
        self.view_changed();
        Ok(0)
    }

    pub(super) fn node_up(&mut self, up: asm::NodeUp) -> Applied {
        if let Some(node) = self
            .nodes
            .get_mut(&up.node)
            .filter(|node| is_same_node(node, up.store_id, up.boot))
        {
            (node.address, node.store_id, node.boot, node.up) =
                (up.address, up.store_id, up.boot, true);
            self.view_changed();
        }
        Ok(0)
    }

    pub(super) fn node_down(&mut self, down: asm::NodeDown) -> Applied {
        if let Some(node) = self
            .nodes
            .get_mut(&down.node)
            .filter(|node| node.boot == down.boot)
        {
            node.up = false;
            let served: Vec<u32> = self
                .disks_of_node(down.node)
                .filter(|disk| may_be_served(disk))
                .map(|disk| disk.id)
                .collect();
            for disk in served {
                self.enter_state(disk, DiskState::Offline);
            }
            self.view_changed();
        }
        Ok(0)
    }

    pub(super) fn set_disk_state(&mut self, set: asm::SetDiskState) -> Applied {
        use DiskState::{Closing, Offline, Online, Unformatted};
        let Some(disk) = self
            .disks
            .get_mut(&set.disk)
            .filter(|disk| disk.since_index == set.since_index)
        else {
            return Ok(0);
        };
        let node_up = self.nodes.get(&disk.node).is_some_and(|node| node.up);
        let state = set.state();
        let allowed = match (disk.state(), state) {
            (Unformatted | Offline, Online) => node_up,
            (Online, Closing) | (Closing, Offline) => true,
            _ => false,
        };
        if !set.path.is_empty() {
            let (node, old_path) = (
                disk.node,
                std::mem::replace(&mut disk.path, set.path.clone()),
            );
            // A disk that was last seen at the new path may well be at the old one, which must not be forgotten.
            let displaced = |other: &&mut asm::Disk| {
                other.node == node && other.id != set.disk && other.path == set.path
            };
            if let Some(other) = self.disks.values_mut().find(displaced) {
                other.path = old_path;
            }
        }
        if allowed {
            self.enter_state(set.disk, state);
        }
        Ok(0)
    }

    fn enter_state(&mut self, id: u32, state: DiskState) {
        if let Some(disk) = self.disks.get_mut(&id) {
            disk.set_state(state);
            disk.since_index = self.applied;
        }
        if state == DiskState::Offline {
            self.void_builds_on(id);
        }
        self.view_changed();
    }
}

impl Catalog {
    /// Whether a process with this Raft store and start count may speak for the node.
    pub fn recognizes(&self, node: u64, store_id: u64, boot: u64) -> bool {
        self.nodes
            .get(&node)
            .is_some_and(|node| is_same_node(node, store_id, boot))
    }

    /// The disks whose nodes may be accepting requests for them.
    pub fn served_disks(&self) -> impl Iterator<Item = &asm::Disk> {
        self.disks.values().filter(|disk| may_be_served(disk))
    }
}

fn is_same_node(node: &asm::Node, store_id: u64, boot: u64) -> bool {
    (node.store_id == 0 || node.store_id == store_id) && boot >= node.boot
}

fn may_be_served(disk: &asm::Disk) -> bool {
    matches!(disk.state(), DiskState::Online | DiskState::Closing)
}

pub(super) fn count_failure_groups<'a>(disks: impl Iterator<Item = &'a asm::Disk>) -> u32 {
    disks
        .map(|disk| &disk.failure_group)
        .collect::<BTreeSet<_>>()
        .len() as u32
}
