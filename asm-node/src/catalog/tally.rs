//! Running totals over all extents, so that no question about them needs a scan.

use std::collections::{BTreeMap, BTreeSet};

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::extent::{FileExtent, Role};
use ashlar_proto::asm;
use rustc_hash::FxHashMap;

/// The disks with an extent's current copies, highest first, and then zeros.
type Copyset = [u32; 3];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    /// Copies that are stale or building, as (disk, file, extent).
    pub lagging: BTreeSet<(u32, u64, u32)>,
    /// Extents with a copy in transit, as (file, extent).
    pub moving: BTreeSet<(u64, u32)>,
    /// By disk: its lagging copies that are not incoming.
    behind: BTreeMap<u32, u64>,
    /// By group and copyset: extents.
    copysets: BTreeMap<(u32, Copyset), u64>,
    /// By two disks: the copysets that have both. No inner map is empty.
    partners: FxHashMap<u32, BTreeMap<u32, u64>>,
    /// By group, the copies that the file asks for, and the extent's members: units of one copy.
    widths: BTreeMap<(u32, u32, u32), u64>,
}

/// Returns whether the key has come or gone.
fn adjust<K: Ord + Copy>(
    counts: &mut BTreeMap<K, u64>,
    key: K,
    amount: u64,
    present: bool,
) -> bool {
    let count = counts.entry(key).or_default();
    if present {
        *count += amount;
        *count == amount
    } else {
        *count -= amount;
        *count == 0 && counts.remove(&key).is_some()
    }
}

fn toggle<K: Ord>(set: &mut BTreeSet<K>, key: K, present: bool) {
    if present {
        set.insert(key);
    } else {
        set.remove(&key);
    }
}

fn disks_of(copyset: Copyset) -> impl Iterator<Item = u32> + Clone {
    copyset.into_iter().filter(|&disk| disk != 0)
}

impl Tally {
    /// Counts an extent of `aus` units in, or out again.
    pub fn count(
        &mut self,
        file: &asm::File,
        number: u32,
        aus: u32,
        extent: &FileExtent,
        present: bool,
    ) {
        for copy in extent.copies() {
            if matches!(copy.state, CopyState::Stale | CopyState::Building) {
                toggle(&mut self.lagging, (copy.disk, file.id, number), present);
                if copy.role != Role::Incoming {
                    adjust(&mut self.behind, copy.disk, 1, present);
                }
            }
        }
        if extent.is_moving() {
            toggle(&mut self.moving, (file.id, number), present);
        }
        let width = (file.group, file.copies, extent.members().count() as u32);
        adjust(&mut self.widths, width, aus.into(), present);

        let mut copyset = Copyset::default();
        for (slot, disk) in copyset.iter_mut().zip(extent.disks_in(CopyState::Current)) {
            *slot = disk;
        }
        copyset.sort_unstable_by(|a, b| b.cmp(a));
        if adjust(&mut self.copysets, (file.group, copyset), 1, present) {
            for disk in disks_of(copyset) {
                for other in disks_of(copyset).filter(|&other| other != disk) {
                    let partners = self.partners.entry(disk).or_default();
                    adjust(partners, other, 1, present);
                    if partners.is_empty() {
                        self.partners.remove(&disk);
                    }
                }
            }
        }
    }

    /// How many of the disk's copies have missed writes.
    pub fn behind(&self, disk: u32) -> u64 {
        self.behind.get(&disk).copied().unwrap_or(0)
    }

    pub fn partners(&self, disk: u32) -> impl Iterator<Item = u32> {
        self.partners
            .get(&disk)
            .into_iter()
            .flat_map(|it| it.keys().copied())
    }

    pub fn partner_count(&self, disk: u32) -> usize {
        self.partners.get(&disk).map_or(0, BTreeMap::len)
    }

    pub fn are_partners(&self, disk: u32, other: u32) -> bool {
        self.partners
            .get(&disk)
            .is_some_and(|it| it.contains_key(&other))
    }

    /// Each set of disks that has the current copies of extents, and how many those are.
    pub fn copysets(
        &self,
        group: u32,
    ) -> impl Iterator<Item = (impl Iterator<Item = u32> + Clone, u64)> {
        let copysets = self.copysets.range((group, [0; 3])..(group + 1, [0; 3]));
        copysets.map(|(&(_, copyset), &extents)| (disks_of(copyset), extents))
    }

    /// The group's extents, as (copies asked for, members, units of one copy).
    pub fn widths(&self, group: u32) -> impl Iterator<Item = (u32, u32, u64)> {
        let widths = self.widths.range((group, 0, 0)..(group + 1, 0, 0));
        widths.map(|(&(_, asked, members), &aus)| (asked, members, aus))
    }
}
