//! Which allocation units are in use, and which disks are emptiest.
//!
//! What is allocated next depends only on what is in use, never on how that came
//! about, so a node that loaded a snapshot allocates as one that replayed the log.

use std::collections::{BTreeMap, BTreeSet};

/// The first allocation unit of a disk holds its header.
pub const HEADER_AUS: u32 = 1;

#[derive(Debug, Default, PartialEq)]
pub struct Space {
    disks: BTreeMap<u32, DiskSpace>,
    /// Disks with room, as (group, fill, disk).
    by_fill: BTreeSet<(u32, u64, u32)>,
}

#[derive(Debug, PartialEq)]
struct DiskSpace {
    group: u32,
    aus: u32,
    used: u32,
    bitmap: Vec<u64>,
    /// The first word of `bitmap` that is not full.
    cursor: usize,
}

impl DiskSpace {
    /// How full it would be after one more allocation, in 2^-32ths.
    fn fill(&self) -> u64 {
        ((u64::from(self.used) + 1) << 32) / u64::from(self.aus)
    }

    fn is_used(&self, au: u32) -> bool {
        self.bitmap[au as usize / 64] & (1 << (au % 64)) != 0
    }
}

impl Space {
    /// `aus` must exceed [`HEADER_AUS`].
    pub fn add_disk(&mut self, disk: u32, group: u32, aus: u32) {
        let bitmap = vec![0; aus as usize / 64 + 1];
        self.disks.insert(
            disk,
            DiskSpace {
                group,
                aus,
                used: 0,
                bitmap,
                cursor: 0,
            },
        );
        for au in 0..HEADER_AUS {
            self.set(disk, au, true);
        }
    }

    /// The group's disks that have room, emptiest first.
    pub fn emptiest(&self, group: u32) -> impl Iterator<Item = u32> {
        self.by_fill
            .range((group, 0, 0)..=(group, u64::MAX, u32::MAX))
            .map(|&(_, _, disk)| disk)
    }

    pub fn free_aus(&self, disk: u32) -> u32 {
        self.disks
            .get(&disk)
            .map_or(0, |space| space.aus - space.used)
    }

    pub fn is_used(&self, disk: u32, au: u32) -> bool {
        self.disks
            .get(&disk)
            .is_some_and(|space| au < space.aus && space.is_used(au))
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
            .filter(|it| au < it.aus && it.is_used(au) != used)
        else {
            return false;
        };
        self.by_fill.remove(&(space.group, space.fill(), disk));
        let word = au as usize / 64;
        space.bitmap[word] ^= 1 << (au % 64);
        space.used = if used { space.used + 1 } else { space.used - 1 };
        space.cursor = space.cursor.min(word);
        // The last word always has a bit beyond the disk's end, so this stops.
        while space.bitmap[space.cursor] == u64::MAX {
            space.cursor += 1;
        }
        if space.used < space.aus {
            self.by_fill.insert((space.group, space.fill(), disk));
        }
        true
    }
}
