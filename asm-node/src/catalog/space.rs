//! The bitmaps of all disks, and which failure groups and disks are emptiest.
//!
//! What is allocated next depends only on what is in use, never on how that came
//! about, so a node that loaded a snapshot allocates as one that replayed the log.

use std::collections::{BTreeMap, BTreeSet};

use ashlar_proto::asm::{self, DiskState};
use rustc_hash::FxHashMap;

use super::bitmap::Bitmap;

/// The fill of a disk that is full.
pub const FULL: u64 = 1 << 40;

/// A fill, and a scrambled number that settles ties, so that equal disks do not always pair up alike.
type Rank = (u64, u64);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Space {
    disks: FxHashMap<u32, DiskSpace>,
    failure_groups: Vec<FailureGroup>,
    /// As (disk group, rank, position in `failure_groups`).
    ranked: BTreeSet<(u32, Rank, usize)>,
    /// By disk group: the free units of its open disks.
    room: BTreeMap<u32, u64>,
}

/// It counts only its open disks.
#[derive(Clone, Debug, Default, PartialEq)]
struct FailureGroup {
    group: u32,
    capacity: u64,
    room: u64,
    /// Those that have room.
    ranked: BTreeSet<(Rank, u32)>,
}

#[derive(Clone, Debug, PartialEq)]
struct DiskSpace {
    bitmap: Bitmap,
    failure_group: usize,
    /// It is online and not being dropped, and so takes new copies.
    open: bool,
    /// The room that it is ranked by.
    ranked_room: u64,
}

pub fn scramble(number: u64) -> u64 {
    let mixed = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32
}

/// Ranks by how full it would be after one more unit.
fn rank(id: u64, capacity: u64, room: u64) -> Rank {
    let fill = u128::from(capacity - room + 1) * u128::from(FULL) / u128::from(capacity.max(1));
    (fill as u64, scramble(id << 40 ^ room))
}

impl Space {
    /// Follows a change to the disks or their states. One that has left must have been empty.
    pub fn index<'a>(&mut self, disks: impl Iterator<Item = &'a asm::Disk>) {
        let mut old = std::mem::take(self).disks;
        let mut positions = BTreeMap::new();
        for disk in disks {
            let key = (disk.group, disk.failure_group.as_str());
            let position = *positions.entry(key).or_insert_with(|| {
                self.failure_groups.push(FailureGroup {
                    group: disk.group,
                    ..Default::default()
                });
                self.failure_groups.len() - 1
            });
            let mut bitmap = old
                .remove(&disk.id)
                .map_or_else(|| Bitmap::new(disk.aus), |it| it.bitmap);
            bitmap.resize(disk.aus, disk.keep_aus.unwrap_or(disk.aus));
            let open = disk.state() == DiskState::Online && bitmap.capacity() > 0;
            if open {
                self.failure_groups[position].capacity += u64::from(bitmap.capacity());
            }
            self.disks.insert(
                disk.id,
                DiskSpace {
                    bitmap,
                    failure_group: position,
                    open,
                    ranked_room: 0,
                },
            );
        }
        assert!(
            old.values().all(|it| it.bitmap.used() == 0),
            "a disk that is in use has left the catalog"
        );
        for disk in self.disks.keys().copied().collect::<Vec<_>>() {
            self.rerank(disk);
        }
    }

    /// Panics if there is no such disk.
    pub fn bitmap(&self, disk: u32) -> &Bitmap {
        &self.disks[&disk].bitmap
    }

    /// A number that exactly the disks of one failure group share.
    pub fn failure_group(&self, disk: u32) -> usize {
        self.disks[&disk].failure_group
    }

    /// Whether the disk is open, and has a free run of this length.
    pub fn takes(&self, disk: u32, length: u32) -> bool {
        self.disks
            .get(&disk)
            .is_some_and(|it| it.open && it.bitmap.find(length).is_some())
    }

    /// How full the disk would be after one more unit, up to [`FULL`].
    pub fn fill(&self, disk: u32) -> u64 {
        let bitmap = self.bitmap(disk);
        rank(0, bitmap.capacity().into(), bitmap.room().into()).0
    }

    /// For each failure group, emptiest first: its open disks that have room, emptiest first.
    pub fn emptiest(&self, group: u32) -> impl Iterator<Item = (usize, impl Iterator<Item = u32>)> {
        let ranked = self
            .ranked
            .range((group, (0, 0), 0)..(group + 1, (0, 0), 0));
        ranked.map(|&(_, _, position)| {
            (
                position,
                self.failure_groups[position]
                    .ranked
                    .iter()
                    .map(|&(_, disk)| disk),
            )
        })
    }

    /// The free units of the group's open disks.
    pub fn open_room(&self, group: u32) -> u64 {
        self.room.get(&group).copied().unwrap_or(0)
    }

    /// Takes the lowest free run of a disk that has one.
    pub fn allocate(&mut self, disk: u32, length: u32) -> u32 {
        let au = self.bitmap(disk).find(length);
        let au = au.unwrap_or_else(|| panic!("disk {disk} has no room"));
        self.set(disk, au, length, true);
        self.rerank(disk);
        au
    }

    /// Follow it with [`Space::rerank`].
    pub fn release(&mut self, disk: u32, au: u32, length: u32) {
        assert!(
            self.set(disk, au, length, false),
            "unit {au} of disk {disk} was not in use"
        );
    }

    /// Returns false if there is no such run, or some of it is already as asked. Follow it with
    /// [`Space::rerank`], once for any number of changes to the disk.
    pub fn set(&mut self, disk: u32, au: u32, length: u32, used: bool) -> bool {
        self.disks
            .get_mut(&disk)
            .is_some_and(|it| it.bitmap.set(au, length, used))
    }

    pub fn rerank(&mut self, disk: u32) {
        let Some(space) = self.disks.get_mut(&disk).filter(|it| it.open) else {
            return;
        };
        let (capacity, room) = (space.bitmap.capacity().into(), space.bitmap.room().into());
        let old_room = std::mem::replace(&mut space.ranked_room, room);
        let position = space.failure_group;
        let parent = &mut self.failure_groups[position];
        let key = |it: &FailureGroup| {
            (
                it.group,
                rank(position as u64, it.capacity, it.room),
                position,
            )
        };
        self.ranked.remove(&key(parent));
        parent
            .ranked
            .remove(&(rank(disk.into(), capacity, old_room), disk));
        for total in [&mut parent.room, self.room.entry(parent.group).or_default()] {
            *total = *total + room - old_room;
        }
        if room > 0 {
            parent
                .ranked
                .insert((rank(disk.into(), capacity, room), disk));
        }
        if parent.room > 0 {
            self.ranked.insert(key(parent));
        }
    }
}
