//! The states of disks.
//!
//! A disk becomes `Offline` only when its node can no longer serve it: the node
//! has applied `Closing`, or its lease is over (S3). The leader sees to that.

use std::collections::BTreeSet;

use ashlar_proto::asm::{self, DiskState, Failure, failure::Code};

use super::bitmap::HEADER_AUS;
use super::reshape::DISK_AUS;
use super::{Applied, Catalog, failure, names};

impl Catalog {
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

    pub fn disk_named(&self, group: &asm::Group, name: &str) -> Result<&asm::Disk, Failure> {
        let disk = self
            .disks_of_group(group.id)
            .find(|disk| disk.name.eq_ignore_ascii_case(name));
        disk.ok_or_else(|| {
            let message = format!(
                "{} has no disk {}; `cluster-admin disk list` shows those there are",
                group.name,
                names::quoted(name)
            );
            failure(Code::NotFound, message)
        })
    }

    /// Takes account of the groups and disks of a snapshot. Gives `None` if they are unsound.
    pub(super) fn index_disks(&mut self) -> Option<()> {
        let is_sound = |disk: &asm::Disk| {
            (HEADER_AUS + 1..=*DISK_AUS.end() as u32).contains(&disk.aus)
                && disk.keep_aus < Some(disk.aus)
                && self.groups.contains_key(&disk.group)
        };
        let sound =
            self.disks.values().all(is_sound) && self.groups.keys().all(|&id| id < u32::MAX);
        sound.then(|| self.disks_changed())
    }

    /// Brings up to date all that follows from the disks' sizes and states.
    pub(super) fn disks_changed(&mut self) {
        self.space.index(self.disks.values());
        let lasting = |group: u32| {
            let disks = self.disks_of_group(group);
            count_failure_groups(
                disks.filter(|it| it.state() != DiskState::Unformatted && !self.is_given_up(it)),
            )
        };
        self.lasting_failure_groups = self.groups.keys().map(|&id| (id, lasting(id))).collect();
        let shrinking = self.disks.values().filter(|disk| disk.keep_aus.is_some());
        self.shrinking = shrinking.map(|disk| disk.id).collect();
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
            (Unformatted | Offline, Online) => node_up && !disk.kept_offline,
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

    pub(super) fn enter_state(&mut self, id: u32, state: DiskState) {
        if let Some(disk) = self.disks.get_mut(&id) {
            disk.set_state(state);
            disk.since_index = self.applied;
            disk.away_seconds = 0;
            disk.accepts_old_copy &= state != DiskState::Online;
        }
        self.disks_changed();
        if state == DiskState::Offline {
            self.end_moves_on(id);
            self.void_builds_on(id);
        }
        self.view_changed();
    }

    /// The disks whose nodes may be accepting requests for them.
    pub fn served_disks(&self) -> impl Iterator<Item = &asm::Disk> {
        self.disks.values().filter(|disk| may_be_served(disk))
    }
}

pub(super) fn may_be_served(disk: &asm::Disk) -> bool {
    matches!(disk.state(), DiskState::Online | DiskState::Closing)
}

pub(super) fn count_failure_groups<'a>(disks: impl Iterator<Item = &'a asm::Disk>) -> u32 {
    disks
        .map(|disk| &disk.failure_group)
        .collect::<BTreeSet<_>>()
        .len() as u32
}
