//! How much each disk of a group should hold, and how much it will once the moves in transit end.
//!
//! Disks should be equally full. But a failure group holds at most one copy of each extent, so one
//! that is too large stays emptier, and the others share the rest.

use std::collections::{BTreeMap, BTreeSet};

use ashlar_asm_client::internal::extent::Role;
use ashlar_proto::asm::{self, DiskState, operation::Pass};

use crate::catalog::Catalog;

/// Sizes are in allocation units.
#[derive(Default)]
pub struct Share {
    /// 0 for a disk that should hold nothing.
    capacity: f64,
    target: f64,
    load: f64,
    /// What is on its way to it.
    pub incoming: u32,
    pub partners: BTreeSet<u32>,
}

pub struct Shares<'a> {
    pub catalog: &'a Catalog,
    pub group: &'a asm::Group,
    disks: BTreeMap<u32, Share>,
    /// The disks that should hold something, the neediest first.
    neediest: BTreeSet<(i64, u32)>,
    /// How many extents have a copy in transit.
    pub moving: usize,
}

impl Share {
    /// How far it would be above its target with so many more units, as a share of its size.
    pub fn excess(&self, more: f64) -> f64 {
        (self.load + more - self.target) / self.capacity.max(1.0)
    }

    fn rank(&self) -> i64 {
        (self.excess(0.5) * 1e12) as i64
    }
}

impl<'a> Shares<'a> {
    pub fn new(catalog: &'a Catalog, group: &'a asm::Group) -> Shares<'a> {
        let share = |disk: &asm::Disk| {
            let bitmap = catalog.space.bitmap(disk.id);
            let lasts = disk.state() != DiskState::Unformatted && !catalog.is_given_up(disk);
            let share = Share {
                capacity: if lasts { bitmap.capacity().into() } else { 0.0 },
                load: bitmap.used().into(),
                partners: catalog.tally.partners(disk.id).collect(),
                ..Share::default()
            };
            (disk.id, share)
        };
        let disks = catalog.disks_of_group(group.id).map(share).collect();
        let mut shares = Shares {
            catalog,
            group,
            disks,
            neediest: BTreeSet::new(),
            moving: 0,
        };
        for (file, number, extent) in catalog
            .moving()
            .filter(|(file, ..)| file.record.group == group.id)
        {
            let aus = file.layout.extent_aus(number);
            shares.moving += 1;
            if let Some(old) = extent.in_role(Role::Outgoing) {
                shares.change(old.disk, |share| share.load -= f64::from(aus));
            }
            if let Some(new) = extent.in_role(Role::Incoming) {
                let settled = extent.members().filter(|copy| copy.role == Role::Settled);
                shares.expect(
                    new.disk,
                    aus,
                    &settled.map(|copy| copy.disk).collect::<Vec<_>>(),
                );
            }
        }
        shares.set_targets();
        shares
    }

    fn set_targets(&mut self) {
        let (catalog, group) = (self.catalog, self.group.id);
        let (mut one_copy, mut left) = (0.0, 0.0);
        for (asked, _, aus) in catalog.tally.widths(group) {
            one_copy += aus as f64;
            left += aus as f64 * f64::from(catalog.wanted_copies(group, asked));
        }
        let mut capacities: BTreeMap<usize, f64> = BTreeMap::new();
        for (&disk, share) in &self.disks {
            *capacities
                .entry(catalog.space.failure_group(disk))
                .or_default() += share.capacity;
        }
        let mut largest_first = Vec::from_iter(capacities);
        largest_first.sort_by(|a, b| b.1.total_cmp(&a.1));
        let mut room: f64 = largest_first.iter().map(|(_, capacity)| capacity).sum();
        let mut fills = BTreeMap::new();
        for (failure_group, capacity) in largest_first {
            let fill = (left / room.max(1.0)).min(one_copy / capacity.max(1.0));
            (left, room) = (left - fill * capacity, room - capacity);
            fills.insert(failure_group, fill);
        }
        for (&disk, share) in &mut self.disks {
            share.target = share.capacity * fills[&catalog.space.failure_group(disk)];
        }
        let lasting = self.disks.iter().filter(|(_, share)| share.capacity > 0.0);
        self.neediest = lasting.map(|(&disk, share)| (share.rank(), disk)).collect();
    }

    fn change(&mut self, disk: u32, change: impl FnOnce(&mut Share)) {
        if let Some(share) = self.disks.get_mut(&disk) {
            let ranked = self.neediest.remove(&(share.rank(), disk));
            change(share);
            self.neediest.extend(ranked.then(|| (share.rank(), disk)));
        }
    }

    fn expect(&mut self, disk: u32, aus: u32, mirrors: &[u32]) {
        self.change(disk, |share| {
            share.incoming += aus;
            share.partners.extend(mirrors);
        });
        for &mirror in mirrors {
            self.change(mirror, |share| _ = share.partners.insert(disk));
        }
    }

    /// Takes account of a move that is about to be proposed. Either disk may be 0.
    pub fn note_move(&mut self, from: u32, to: u32, aus: u32, mirrors: &[u32]) {
        self.moving += 1;
        self.change(from, |share| share.load -= f64::from(aus));
        if to != 0 {
            self.change(to, |share| share.load += f64::from(aus));
            self.expect(to, aus, mirrors);
        }
    }

    /// Panics unless the disk is in the group.
    pub fn of(&self, disk: u32) -> &Share {
        &self.disks[&disk]
    }

    pub fn neediest(&self) -> impl Iterator<Item = u32> {
        self.neediest.iter().map(|&(_, disk)| disk)
    }

    /// How far apart the fullest and the emptiest disk are, beyond what whole units force.
    pub fn spread(&self) -> f64 {
        let fullest = self
            .neediest()
            .map(|disk| self.of(disk).excess(-0.5))
            .reduce(f64::max);
        let emptiest = self.neediest().next().map(|disk| self.of(disk).excess(0.5));
        fullest
            .zip(emptiest)
            .map_or(0.0, |(high, low)| (high - low).max(0.0))
    }

    /// Whether the catalog has work for a pass that must be done.
    pub fn owes(&self, pass: Pass) -> bool {
        let (catalog, group) = (self.catalog, self.group.id);
        let bitmap = |disk: &asm::Disk| catalog.space.bitmap(disk.id);
        let mut disks = catalog.disks_of_group(group);
        match pass {
            Pass::Rebuild => {
                let mut widths = catalog.tally.widths(group);
                widths.any(|(asked, members, _)| members < catalog.wanted_copies(group, asked))
                    || disks.any(|disk| catalog.is_abandoned(disk) && bitmap(disk).used() > 0)
            }
            Pass::Evacuate => disks.any(|disk| bitmap(disk).used_beyond_limit() > 0),
            Pass::Balance => false,
        }
    }

    /// The most urgent of those passes.
    pub fn duty(&self) -> Option<Pass> {
        [Pass::Rebuild, Pass::Evacuate]
            .into_iter()
            .find(|&pass| self.owes(pass))
    }

    /// A disk that is expected to be fully in use soon. Evening out the rest would be undone then.
    pub fn awaited_disk(&self) -> Option<&'a asm::Disk> {
        let catalog = self.catalog;
        catalog
            .disks_of_group(self.group.id)
            .find(|disk| match disk.state() {
                DiskState::Online => catalog.tally.behind(disk.id) > 0,
                _ => !catalog.is_abandoned(disk),
            })
    }

    /// About how many units have yet to be written.
    pub fn remaining_aus(&self) -> u64 {
        let (catalog, shares) = (self.catalog, self.disks.values());
        let lacking: f64 = shares
            .clone()
            .map(|share| (share.target - share.load).max(0.0).floor())
            .sum();
        let beyond = self
            .disks
            .keys()
            .map(|&disk| u64::from(catalog.space.bitmap(disk).used_beyond_limit()));
        let incoming: u64 = shares.map(|share| u64::from(share.incoming)).sum();
        (lacking as u64 + incoming).max(beyond.sum())
    }
}
