//! Which allocation units are in use, and which failure groups and disks are emptiest.
//!
//! What is allocated next depends only on what is in use, never on how that came
//! about, so a node that loaded a snapshot allocates as one that replayed the log.

use std::collections::{BTreeMap, BTreeSet};

use ashlar_proto::asm;

/// The first allocation unit of a disk holds its header.
pub const HEADER_AUS: u32 = 1;

#[derive(Debug, Default, PartialEq)]
pub struct Space {
    disks: BTreeMap<u32, DiskSpace>,
    failure_groups: Vec<FailureGroup>,
    /// As (disk group, fill, position in `failure_groups`).
    by_fill: BTreeSet<(u32, u64, usize)>,
}

#[derive(Debug, PartialEq)]
struct FailureGroup {
    group: u32,
    name: String,
    usage: Usage,
    /// Its disks that have room, as (fill, disk).
    by_fill: BTreeSet<(u64, u32)>,
}

#[derive(Debug, PartialEq)]
struct DiskSpace {
    failure_group: usize,
    usage: Usage,
    bitmap: Vec<u64>,
    /// The first word of `bitmap` that is not full.
    cursor: usize,
}

#[derive(Debug, Default, PartialEq)]
struct Usage {
    aus: u64,
    used: u64,
}

impl Usage {
    /// How full it would be after one more allocation, in 2^-40ths.
    fn fill(&self) -> u64 {
        ((u128::from(self.used + 1) << 40) / u128::from(self.aus.max(1))) as u64
    }
}

impl DiskSpace {
    fn is_used(&self, au: u32) -> Option<bool> {
        (u64::from(au) < self.usage.aus)
            .then(|| self.bitmap[au as usize / 64] & (1 << (au % 64)) != 0)
    }
}

impl Space {
    /// Add disks in order of id. Each must be larger than [`HEADER_AUS`].
    pub fn add_disk(&mut self, disk: &asm::Disk) {
        let known = self
            .failure_groups
            .iter()
            .position(|it| it.group == disk.group && it.name == disk.failure_group);
        let position = known.unwrap_or_else(|| {
            let name = disk.failure_group.clone();
            self.failure_groups.push(FailureGroup {
                group: disk.group,
                name,
                usage: Usage::default(),
                by_fill: BTreeSet::new(),
            });
            self.failure_groups.len() - 1
        });
        let usage = &mut self.failure_groups[position].usage;
        self.by_fill.remove(&(disk.group, usage.fill(), position));
        usage.aus += u64::from(disk.aus);
        let usage = Usage {
            aus: disk.aus.into(),
            used: 0,
        };
        let bitmap = vec![0; disk.aus as usize / 64 + 1];
        self.disks.insert(
            disk.id,
            DiskSpace {
                failure_group: position,
                usage,
                bitmap,
                cursor: 0,
            },
        );
        for au in 0..HEADER_AUS {
            self.set(disk.id, au, true);
        }
    }

    fn failure_groups(&self, group: u32) -> impl Iterator<Item = &FailureGroup> {
        let ranked = self
            .by_fill
            .range((group, 0, 0)..=(group, u64::MAX, usize::MAX));
        ranked.map(|&(_, _, position)| &self.failure_groups[position])
    }

    /// For each failure group, emptiest first: its disks that have room, emptiest first.
    pub fn emptiest(&self, group: u32) -> impl Iterator<Item = impl Iterator<Item = u32>> {
        self.failure_groups(group)
            .map(|it| it.by_fill.iter().map(|&(_, disk)| disk))
    }

    pub fn free_aus_in_group(&self, group: u32) -> u64 {
        self.failure_groups(group)
            .map(|it| it.usage.aus - it.usage.used)
            .sum()
    }

    pub fn free_aus(&self, disk: u32) -> u32 {
        self.disks
            .get(&disk)
            .map_or(0, |it| (it.usage.aus - it.usage.used) as u32)
    }

    pub fn is_used(&self, disk: u32, au: u32) -> bool {
        self.disks.get(&disk).and_then(|space| space.is_used(au)) == Some(true)
    }

    /// Takes the lowest free unit of a disk that has room.
    pub fn allocate(&mut self, disk: u32) -> u32 {
        let space = &self.disks[&disk];
        let au = space.cursor as u32 * 64 + space.bitmap[space.cursor].trailing_ones();
        assert!(self.set(disk, au, true), "disk {disk} has no room");
        au
    }

    pub fn release(&mut self, disk: u32, au: u32) {
        assert!(
            self.set(disk, au, false),
            "unit {au} of disk {disk} was not in use"
        );
    }

    /// Returns false if there is no such unit, or it is already as asked.
    pub fn set(&mut self, disk: u32, au: u32, used: bool) -> bool {
        let Some(space) = self
            .disks
            .get_mut(&disk)
            .filter(|it| it.is_used(au) == Some(!used))
        else {
            return false;
        };
        let word = au as usize / 64;
        space.bitmap[word] ^= 1 << (au % 64);
        space.cursor = space.cursor.min(word);
        // The last word always has a bit beyond the disk's end, so this stops.
        while space.bitmap[space.cursor] == u64::MAX {
            space.cursor += 1;
        }

        let parent = &mut self.failure_groups[space.failure_group];
        self.by_fill
            .remove(&(parent.group, parent.usage.fill(), space.failure_group));
        parent.by_fill.remove(&(space.usage.fill(), disk));
        for usage in [&mut space.usage, &mut parent.usage] {
            usage.used = if used { usage.used + 1 } else { usage.used - 1 };
        }
        self.by_fill
            .insert((parent.group, parent.usage.fill(), space.failure_group));
        if space.usage.used < space.usage.aus {
            parent.by_fill.insert((space.usage.fill(), disk));
        }
        true
    }
}
