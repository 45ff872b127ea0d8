//! Adding, dropping and resizing disks.
//!
//! Each command is first planned, which is all that a rehearsal does. A disk that is dropped or
//! shrunk takes no more copies beyond its new size, and has that size once it holds none there.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ashlar_proto::asm::{self, DiskState, Failure, command::Action, failure::Code};
use ashlar_proto::size;

use super::bitmap::HEADER_AUS;
use super::{Applied, Catalog, StoredFile, failure, invalid, names};

pub(super) const DISK_AUS: RangeInclusive<u64> = 4..=(1 << 26);
const MAX_DISKS: usize = 2000;
const MAX_PATH_BYTES: usize = 1024;

/// A group as it will be, and those of its disks that are new or changed.
pub(super) struct Reshape {
    group: asm::Group,
    pub disks: Vec<asm::Disk>,
}

fn size_in_aus(group: &asm::Group, disk: &str, bytes: u64) -> Result<u32, Failure> {
    let au_bytes = u64::from(group.au_bytes);
    if DISK_AUS.contains(&(bytes / au_bytes)) {
        return Ok((bytes / au_bytes) as u32);
    }
    Err(invalid(format!(
        "{disk} cannot be {}; with this allocation unit a disk must be from {} to {}",
        size::format(bytes),
        size::format(DISK_AUS.start() * au_bytes),
        size::format(DISK_AUS.end() * au_bytes),
    )))
}

/// Marks a disk to be emptied. If it is offline already, nobody waits for it.
fn give_up(disk: &mut asm::Disk) {
    disk.keep_aus = Some(0);
    if disk.state() == DiskState::Offline {
        disk.away_seconds = u32::MAX;
    }
}

impl Catalog {
    pub(super) fn plan(&self, action: &Action) -> Result<Reshape, Failure> {
        match action {
            Action::CreateGroup(create) => self.plan_group(create),
            Action::AddDisks(add) => self.plan_addition(self.group_named(&add.group)?, &add.disks),
            Action::DropDisks(drop) => self.plan_drop(drop),
            Action::UndropDisks(undrop) => self.plan_undrop(undrop),
            Action::ResizeDisk(resize) => self.plan_resize(resize),
            _ => Err(invalid(
                "only commands that change a group's disks can be rehearsed",
            )),
        }
    }

    pub(super) fn reshape(&mut self, action: &Action) -> Applied {
        let Reshape { group, disks } = self.plan(action)?;
        let id = group.id;
        self.last_group = self.last_group.max(id);
        self.groups.insert(id, group);
        for disk in disks {
            self.last_disk = self.last_disk.max(disk.id);
            self.disks.insert(disk.id, disk);
        }
        if self.tally.widths(id).next().is_some() {
            self.call_for_rebalance(id);
        }
        self.disks_changed();
        self.view_changed();
        Ok(0)
    }

    /// Gives their new size to the disks that have made room for it. Runs after every command.
    pub(super) fn finish_shrinking(&mut self) {
        let is_clear = |disk: &u32| self.space.bitmap(*disk).used_beyond_limit() == 0;
        let clear: Vec<u32> = self.shrinking.iter().copied().filter(is_clear).collect();
        for id in &clear {
            if let Some(mut disk) = self.disks.remove(id)
                && let Some(aus @ 1..) = disk.keep_aus.take()
            {
                self.disks.insert(*id, asm::Disk { aus, ..disk });
            }
        }
        if !clear.is_empty() {
            self.disks_changed();
            self.view_changed();
        }
    }

    /// All disks, as they would be with these changes.
    fn disks_with<'a>(&'a self, changed: &'a [asm::Disk]) -> impl Iterator<Item = &'a asm::Disk> {
        let unchanged = |disk: &&asm::Disk| changed.iter().all(|it| it.id != disk.id);
        self.disks.values().filter(unchanged).chain(changed)
    }

    pub(super) fn plan_addition(
        &self,
        group: &asm::Group,
        new: &[asm::NewDisk],
    ) -> Result<Reshape, Failure> {
        if new.is_empty() {
            return Err(invalid("no disks were given; name at least one"));
        }
        if self.disks.len() + new.len() > MAX_DISKS {
            return Err(invalid(format!(
                "a cluster has at most {MAX_DISKS} disks; use fewer and larger ones"
            )));
        }
        let (mut group, mut planned) = (group.clone(), Vec::new());
        let mut replaced: Vec<asm::Disk> = Vec::new();
        for (id, new) in (self.last_disk + 1..).zip(new) {
            let mut disk = self.plan_disk(&group, new)?;
            disk.id = id;
            if !new.replaces.is_empty() {
                let old = self.hand_down(&group, new, &mut disk)?;
                if replaced.iter().any(|it| it.id == old.id) {
                    return Err(invalid(format!(
                        "{} is replaced twice; add the second disk instead",
                        new.replaces
                    )));
                }
                replaced.push(old);
            }
            let others = || self.disks_with(&replaced).chain(&planned);
            let is_taken = |name: &str| others().any(|it| it.group == group.id && it.name == name);
            if is_taken(&disk.name) {
                return Err(invalid(format!(
                    "{} already has a disk {}; choose another name",
                    group.name, disk.name
                )));
            }
            while disk.name.is_empty() || is_taken(&disk.name) {
                disk.name = format!("{}_{:04}", group.name, group.next_disk_number);
                group.next_disk_number += 1;
            }
            if let Some(other) = others().find(|it| it.node == disk.node && it.path == disk.path) {
                return Err(invalid(format!(
                    "{} on {} is already disk {}; choose another path",
                    disk.path, new.node, other.name
                )));
            }
            // One spelling for each failure group, so that they can be compared exactly.
            if let Some(other) =
                others().find(|it| it.failure_group.eq_ignore_ascii_case(&disk.failure_group))
            {
                disk.failure_group.clone_from(&other.failure_group);
            }
            planned.push(disk);
        }
        let shrinks = !replaced.is_empty();
        planned.extend(replaced);
        let reshape = Reshape {
            group,
            disks: planned,
        };
        if shrinks {
            self.checked(reshape)
        } else {
            Ok(reshape)
        }
    }

    /// Passes the defaults from a disk to the one that replaces it, and returns what is left of it.
    fn hand_down(
        &self,
        group: &asm::Group,
        new: &asm::NewDisk,
        heir: &mut asm::Disk,
    ) -> Result<asm::Disk, Failure> {
        let mut old = self.disk_named(group, &new.replaces)?.clone();
        give_up(&mut old);
        if new.name.is_empty() || heir.name == old.name {
            heir.name = std::mem::replace(
                &mut old.name,
                format!("_DROPPED_{:04}_{}", old.id, group.name),
            );
        }
        // The default failure group is the node, so a disk on another node does not inherit it.
        if new.failure_group.is_empty() && old.node == heir.node {
            heir.failure_group.clone_from(&old.failure_group);
        }
        if (old.node, &old.path) == (heir.node, &heir.path) && !super::disks::may_be_served(&old) {
            old.path.clear();
        }
        Ok(old)
    }

    fn plan_disk(&self, group: &asm::Group, new: &asm::NewDisk) -> Result<asm::Disk, Failure> {
        let node = self.node_named(&new.node)?;
        if !new.path.starts_with('/')
            || new.path.len() > MAX_PATH_BYTES
            || new.path.contains(char::is_control)
        {
            return Err(invalid(format!(
                "{} cannot be a disk; give an absolute path of at most {MAX_PATH_BYTES} bytes",
                names::quoted(&new.path)
            )));
        }
        let aus = size_in_aus(group, &new.path, new.bytes)?;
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
            group: group.id,
            name: new.name.to_ascii_uppercase(),
            node: node.id,
            path: new.path.clone(),
            failure_group: failure_group.clone(),
            aus,
            state: DiskState::Unformatted.into(),
            since_index: self.applied,
            ..Default::default()
        })
    }

    fn plan_drop(&self, drop: &asm::DropDisks) -> Result<Reshape, Failure> {
        let group = self.group_named(&drop.group)?;
        if drop.disks.is_empty() {
            return Err(invalid("no disks were given; name at least one"));
        }
        let mut disks = self.keeping_whole(group, &drop.disks)?;
        disks.iter_mut().for_each(give_up);
        self.checked(Reshape {
            group: group.clone(),
            disks,
        })
    }

    fn plan_undrop(&self, undrop: &asm::UndropDisks) -> Result<Reshape, Failure> {
        let group = self.group_named(&undrop.group)?.clone();
        let mut names = undrop.disks.clone();
        if names.is_empty() {
            names.extend(self.disks_of_group(group.id).map(|disk| disk.name.clone()));
        }
        let mut disks = self.keeping_whole(&group, &names)?;
        disks.retain(|disk| self.shrinking.contains(&disk.id));
        if disks.is_empty() {
            return Err(invalid(
                "no such disk is being dropped or shrunk; one that has gone can be added again",
            ));
        }
        Ok(Reshape { group, disks })
    }

    fn keeping_whole(
        &self,
        group: &asm::Group,
        names: &[String],
    ) -> Result<Vec<asm::Disk>, Failure> {
        let mut disks = BTreeMap::new();
        for name in names {
            let disk = self.disk_named(group, name)?;
            disks.insert(
                disk.id,
                asm::Disk {
                    keep_aus: None,
                    ..disk.clone()
                },
            );
        }
        Ok(disks.into_values().collect())
    }

    fn plan_resize(&self, resize: &asm::ResizeDisk) -> Result<Reshape, Failure> {
        let group = self.group_named(&resize.group)?.clone();
        let mut disk = self.disk_named(&group, &resize.disk)?.clone();
        let aus = size_in_aus(&group, &disk.name, resize.bytes)?;
        if disk.keep_aus == Some(0) {
            return Err(invalid(format!(
                "{} is being dropped; call that off with `disk undrop` first",
                disk.name
            )));
        }
        if aus >= disk.aus {
            (disk.aus, disk.keep_aus) = (aus, None);
            return Ok(Reshape {
                group,
                disks: vec![disk],
            });
        }
        // A copy moves to another disk, never along its own.
        let others = self
            .disks_of_group(group.id)
            .filter(|it| it.id != disk.id && !self.is_given_up(it));
        let failure_groups = super::disks::count_failure_groups(others);
        let has_nowhere = |file: &&StoredFile| {
            file.record.group == group.id
                && self.wanted_copies(group.id, file.record.copies) > failure_groups
        };
        let reaches_the_end = |file: &StoredFile| {
            (0..).zip(file.extents.iter()).any(|(number, extent)| {
                extent
                    .on_disk(disk.id)
                    .is_some_and(|copy| copy.au + file.layout.extent_aus(number) > aus)
            })
        };
        if self.files.values().filter(has_nowhere).any(reaches_the_end) {
            return Err(invalid(format!(
                "no other disk can take the extents at the end of {}; add one, or use `disk replace`",
                disk.name
            )));
        }
        disk.keep_aus = Some(aus);
        self.checked(Reshape {
            group,
            disks: vec![disk],
        })
    }

    /// Refuses a change after which the group's extents could not all have their copies.
    fn checked(&self, reshape: Reshape) -> Result<Reshape, Failure> {
        let Reshape {
            group,
            disks: changed,
        } = &reshape;
        let counts_now = |disk: &asm::Disk| {
            self.disks
                .get(&disk.id)
                .is_some_and(|it| !self.is_given_up(it) || self.space.bitmap(it.id).used() > 0)
        };
        if !changed.iter().any(counts_now) {
            return Ok(reshape);
        }
        for disk in changed
            .iter()
            .filter(|it| it.state() == DiskState::Offline && it.keep_aus == Some(0))
        {
            let is_lost = |id: u32| {
                let other = changed
                    .iter()
                    .find(|it| it.id == id)
                    .unwrap_or_else(|| &self.disks[&id]);
                other.state() == DiskState::Offline && self.is_given_up(other)
            };
            let stranded = self.tally.copysets(group.id).filter(|(disks, _)| {
                disks.clone().any(|id| id == disk.id) && disks.clone().all(is_lost)
            });
            if let extents @ 1.. = stranded.map(|(_, extents)| extents).sum::<u64>() {
                return Err(invalid(format!(
                    "{} is offline, and {extents} of its extents have no other copy; bring it back, or remove their files first",
                    self.disks[&disk.id].name
                )));
            }
        }

        let mut capacities: BTreeMap<&str, u64> = BTreeMap::new();
        for disk in self
            .disks_with(changed)
            .filter(|it| it.group == group.id && !self.is_given_up(it))
        {
            *capacities.entry(&disk.failure_group).or_default() +=
                u64::from(disk.keep_aus.unwrap_or(disk.aus) - HEADER_AUS);
        }
        let failure_groups = capacities.len() as u32;
        if failure_groups < group.copies {
            return Err(invalid(format!(
                "{} keeps {} copies, and would be left with disks in {failure_groups} failure groups; add disks first, or use `disk replace`",
                group.name, group.copies
            )));
        }
        let (mut one_copy, mut needed) = (0, 0);
        for (asked, _, aus) in self.tally.widths(group.id) {
            one_copy += aus;
            needed += aus * u64::from(asked.min(failure_groups).max(group.copies));
        }
        // A failure group holds at most one copy of each extent, however large it is.
        let usable: u64 = capacities.values().map(|&aus| aus.min(one_copy)).sum();
        if usable < needed {
            let bytes = |aus: u64| size::format(aus * u64::from(group.au_bytes));
            let message = format!(
                "the files of {} take {}, and only {} of that would fit with each copy in another failure group; add disks or remove files first (ORA-15041)",
                group.name,
                bytes(needed),
                bytes(usable)
            );
            return Err(failure(Code::GroupFull, message));
        }
        Ok(reshape)
    }
}
