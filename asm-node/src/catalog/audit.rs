//! Checks a group's extent maps against its allocation, its tally and the rules of placement.

use std::collections::BTreeSet;

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::extent::{FileExtent, Role};
use ashlar_proto::asm::{self, AuditReport};

use super::space::Space;
use super::tally::Tally;
use super::{Catalog, StoredFile};

const MAX_PROBLEMS: usize = 100;
const STEP_EXTENTS: usize = 2048;

/// An audit in progress.
pub struct Auditor<'a> {
    catalog: &'a Catalog,
    group: u32,
    /// The file and extent to look at next.
    next: (u64, usize),
    /// The allocation and the tally that the extent maps imply.
    owned: Space,
    tally: Tally,
    report: AuditReport,
}

impl Catalog {
    pub fn auditor(&self, group: u32) -> Auditor<'_> {
        let mut owned = Space::default();
        owned.index(self.disks_of_group(group));
        Auditor {
            catalog: self,
            group,
            next: (0, 0),
            owned,
            tally: Tally::default(),
            report: AuditReport::default(),
        }
    }
}

impl Auditor<'_> {
    /// Does a bounded part of the work, and gives the report after the last.
    pub fn step(&mut self) -> Option<AuditReport> {
        let (catalog, (id, first)) = (self.catalog, self.next);
        let Some((&id, file)) = catalog
            .files
            .range(id..)
            .find(|(_, it)| it.record.group == self.group)
        else {
            self.check_totals();
            return Some(std::mem::take(&mut self.report));
        };
        if first == 0 {
            self.check_file(file);
        }
        for (number, extent) in
            (first as u32..).zip(file.extents.starting_at(first).take(STEP_EXTENTS))
        {
            self.check_extent(file, number, extent);
        }
        let more = first + STEP_EXTENTS < file.extents.len();
        self.next = if more {
            (id, first + STEP_EXTENTS)
        } else {
            (id + 1, 0)
        };
        None
    }

    fn problem(&mut self, problem: String) {
        if self.report.problems.len() < MAX_PROBLEMS {
            self.report.problems.push(problem);
        }
    }

    fn check_file(&mut self, file: &StoredFile) {
        let asm::File {
            name,
            blocks,
            creator,
            ..
        } = &file.record;
        self.report.files += 1;
        if file.layout.extents(*blocks) != file.extents.len() as u64 {
            self.problem(format!(
                "{name} has {} extents for {blocks} blocks",
                file.extents.len()
            ));
        }
        if *creator != 0 && !self.catalog.sessions.contains_key(creator) {
            self.problem(format!("{name} is incomplete, and its session is gone"));
        }
    }

    fn check_extent(&mut self, file: &StoredFile, number: u32, extent: &FileExtent) {
        let (catalog, record, aus) = (self.catalog, &file.record, file.layout.extent_aus(number));
        let mut faults = Vec::new();
        self.tally.count(record, number, aus, extent, true);
        for copy in extent.copies() {
            if !self.owned.set(copy.disk, copy.au, aus, true) {
                faults.push(format!(
                    "has unit {} of disk {}, which is owned twice or outside the group",
                    copy.au, copy.disk
                ));
            }
            let lagging = matches!(copy.state, CopyState::Stale | CopyState::Building);
            if lagging
                != catalog
                    .tally
                    .lagging
                    .contains(&(copy.disk, record.id, number))
            {
                faults.push(format!(
                    "is out of step with the resync list of disk {}",
                    copy.disk
                ));
            }
            self.report.allocated_aus += u64::from(aus);
            self.report.stale_copies += u64::from(lagging && copy.is_member());
        }
        // Both now and once its move is done.
        for absent in [Role::Incoming, Role::Outgoing] {
            let mirrors = extent
                .copies()
                .iter()
                .filter(|it| it.role != absent && it.state != CopyState::Leaving);
            let failure_groups = mirrors
                .clone()
                .filter_map(|it| Some(&catalog.disks.get(&it.disk)?.failure_group));
            let found = failure_groups.collect::<BTreeSet<_>>().len();
            let needed = mirrors
                .count()
                .max(catalog.groups[&record.group].copies as usize);
            if found < needed {
                faults.push(format!("is in {found} failure groups, not {needed}"));
                break;
            }
        }
        if extent.disks_in(CopyState::Current).next().is_none() {
            faults.push("has no current copy".to_owned());
        }
        if extent.is_moving() != catalog.tally.moving.contains(&(record.id, number)) {
            faults.push("is out of step with the list of moves".to_owned());
        }
        self.report.extents += 1;
        for fault in faults {
            self.problem(format!("extent {number} of {} {fault}", record.name));
        }
    }

    fn check_totals(&mut self) {
        let (catalog, group) = (self.catalog, self.group);
        for disk in catalog.disks_of_group(group) {
            let (kept, owned) = (catalog.space.bitmap(disk.id), self.owned.bitmap(disk.id));
            if kept == owned {
                continue;
            }
            let differing = (0..disk.aus).filter(|&au| kept.is_used(au) != owned.is_used(au));
            for au in differing.take(MAX_PROBLEMS).collect::<Vec<_>>() {
                let fault = if kept.is_used(au) {
                    "allocated, and no file has it"
                } else {
                    "free, and a file has it"
                };
                self.problem(format!("unit {au} of {} is {fault}", disk.name));
            }
        }
        let copysets = |tally: &Tally| -> Vec<(Vec<u32>, u64)> {
            tally
                .copysets(group)
                .map(|(disks, count)| (disks.collect(), count))
                .collect()
        };
        if copysets(&self.tally) != copysets(&catalog.tally)
            || !self.tally.widths(group).eq(catalog.tally.widths(group))
        {
            self.problem("the count of copies is out of step with the extent maps".to_owned());
        }
    }
}
