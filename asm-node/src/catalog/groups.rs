//! Disk groups and their settings.

use std::ops::RangeInclusive;

use ashlar_proto::asm::{self, Failure, failure::Code};
use ashlar_proto::size;

use super::disks::count_failure_groups;
use super::reshape::Reshape;
use super::{Applied, Catalog, failure, invalid, names};

const AU_BYTES: RangeInclusive<u32> = (1 << 20)..=(64 << 20);
const FIRST_FILE_NUMBER: u32 = 256;
const DEFAULT_POWER: u32 = 8;
const MAX_POWER: u32 = 1024;
const DEFAULT_REPAIR_SECONDS: u32 = 600;
/// A shorter time would rebuild a node's disks whenever it restarts.
const MIN_REPAIR_SECONDS: u32 = 5;

impl Catalog {
    pub fn group_named(&self, name: &str) -> Result<&asm::Group, Failure> {
        let name = names::group(name)?;
        self.groups.values().find(|group| group.name == name).ok_or_else(|| {
            failure(Code::NotFound, format!("there is no disk group {name}; `cluster-admin group list` shows those there are"))
        })
    }

    pub(super) fn plan_group(&self, create: &asm::CreateGroup) -> Result<Reshape, Failure> {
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
            power: DEFAULT_POWER,
            repair_seconds: DEFAULT_REPAIR_SECONDS,
            ..Default::default()
        };
        let reshape = self.plan_addition(&group, &create.disks)?;
        let failure_groups = count_failure_groups(reshape.disks.iter());
        if failure_groups < group.copies {
            return Err(invalid(format!(
                "{} copies need disks in {0} failure groups, and these are in {failure_groups}; add \
                 disks on other nodes, or choose a lower redundancy",
                group.copies
            )));
        }
        Ok(reshape)
    }

    pub(super) fn set_group(&mut self, set: &asm::SetGroup) -> Applied {
        let mut group = self.group_named(&set.group)?.clone();
        group.power = set.power.unwrap_or(group.power);
        group.repair_seconds = set.repair_seconds.unwrap_or(group.repair_seconds);
        if group.power > MAX_POWER {
            return Err(invalid(format!(
                "the power cannot be {}; choose from 0, which pauses, to {MAX_POWER}",
                group.power
            )));
        }
        if group.repair_seconds < MIN_REPAIR_SECONDS {
            return Err(invalid(format!(
                "that repair time is too short; choose at least {MIN_REPAIR_SECONDS} s"
            )));
        }
        let id = group.id;
        self.groups.insert(id, group);
        if set.rebalance {
            self.call_for_rebalance(id);
        }
        self.disks_changed();
        Ok(0)
    }

    pub(super) fn call_for_rebalance(&mut self, group: u32) {
        if let Some(group) = self.groups.get_mut(&group) {
            group.rebalance.get_or_insert_default().since_index = self.applied;
        }
    }

    pub(super) fn mark_rebalance(&mut self, mark: asm::MarkRebalance) -> Applied {
        if mark.finished == 0 {
            self.call_for_rebalance(mark.group);
        } else if let Some(group) = self.groups.get_mut(&mark.group) {
            group
                .rebalance
                .take_if(|it| it.since_index == mark.finished);
        }
        Ok(0)
    }

    pub(super) fn drop_group(&mut self, name: &str) -> Applied {
        let group = self.group_named(name)?;
        let id = group.id;
        let mut files = self.files.values().filter(|file| file.record.group == id);
        if let Some(first) = files.next() {
            return Err(invalid(format!(
                "disk group {} still has {} files, such as {}; remove them with `cluster-admin rm` or `db drop`",
                group.name,
                files.count() + 1,
                first.record.name
            )));
        }
        self.groups.remove(&id);
        self.directories.retain(|(of, _), _| *of != id);
        self.disks.retain(|_, disk| disk.group != id);
        self.disks_changed();
        self.view_changed();
        Ok(0)
    }
}
