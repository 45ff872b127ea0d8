//! How much failure a group can still take, and the timer after which it stops waiting for a disk.

use std::collections::BTreeSet;

use ashlar_proto::asm::{self, DiskState};

use super::{Applied, Catalog};

impl Catalog {
    /// Whether the disk has been offline for its group's repair time. It may yet return.
    pub fn is_abandoned(&self, disk: &asm::Disk) -> bool {
        disk.state() == DiskState::Offline
            && disk.away_seconds >= self.groups[&disk.group].repair_seconds
    }

    /// Whether the disk's copies belong elsewhere.
    pub fn is_given_up(&self, disk: &asm::Disk) -> bool {
        disk.keep_aus == Some(0) || self.is_abandoned(disk)
    }

    /// How many copies an extent should have, of a file that asks for `asked`.
    pub fn wanted_copies(&self, group: u32, asked: u32) -> u32 {
        let lasting = self
            .lasting_failure_groups
            .get(&group)
            .copied()
            .unwrap_or(0);
        asked.min(lasting).max(self.groups[&group].copies)
    }

    /// Whether every extent is sure to keep a current copy online without these disks.
    pub fn can_spare(&self, disks: &[u32]) -> bool {
        let is_impaired = |disk: &&asm::Disk| {
            let away = matches!(disk.state(), DiskState::Closing | DiskState::Offline);
            let replaced = self.is_given_up(disk) && self.space.bitmap(disk.id).used() == 0;
            disks.contains(&disk.id) || (away && !replaced) || self.tally.behind(disk.id) > 0
        };
        let groups: BTreeSet<u32> = disks
            .iter()
            .filter_map(|id| Some(self.disks.get(id)?.group))
            .collect();
        groups.into_iter().all(|group| {
            let impaired = self.disks_of_group(group).filter(is_impaired);
            super::disks::count_failure_groups(impaired) < self.groups[&group].copies
        })
    }

    pub fn exposure(&self, group: &asm::Group) -> asm::Exposure {
        let mut exposure = asm::Exposure {
            group: group.id,
            ..Default::default()
        };
        let mut critical = BTreeSet::new();
        for (disks, extents) in self.tally.copysets(group.id) {
            let online = disks.filter(|&disk| self.disk_is(disk, DiskState::Online));
            let count = online.clone().count() as u32;
            if count >= group.copies {
                continue;
            }
            exposure.degraded_extents += extents;
            if count == 0 {
                exposure.unavailable_extents += extents;
            } else if count == 1 {
                exposure.single_extents += extents;
                critical.extend(online);
            }
        }
        exposure.critical_disks = critical.into_iter().collect();
        exposure
    }

    pub(super) fn age_disks(&mut self, command: &asm::AgeDisks) -> Applied {
        for age in &command.ages {
            let disk = self.disks.get_mut(&age.disk);
            if let Some(disk) = disk
                .filter(|it| it.since_index == age.since_index && it.state() == DiskState::Offline)
            {
                disk.away_seconds = disk.away_seconds.saturating_add(age.seconds);
            }
        }
        self.disks_changed();
        Ok(0)
    }
}
