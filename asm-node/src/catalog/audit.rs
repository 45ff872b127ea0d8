//! Checks a group's extent maps against its allocation and the rules of placement.

use std::collections::BTreeSet;

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::extent::FileExtent;
use ashlar_proto::asm::{self, AuditReport};

use super::Catalog;
use super::space::{HEADER_AUS, Space};

const MAX_PROBLEMS: usize = 100;

struct Auditor<'a> {
    catalog: &'a Catalog,
    /// The allocation that the extent maps imply.
    owned: Space,
    report: AuditReport,
}

impl Catalog {
    pub fn audit(&self, group: u32) -> AuditReport {
        let mut auditor = Auditor {
            catalog: self,
            owned: Space::default(),
            report: AuditReport::default(),
        };
        for disk in self.disks_of_group(group) {
            auditor.owned.add_disk(disk);
        }
        for file in self
            .files
            .values()
            .filter(|file| file.record.group == group)
        {
            let record = &file.record;
            auditor.report.files += 1;
            if file.layout.extents(record.blocks) != file.extents.len() as u64 {
                auditor.problem(format!(
                    "{} has {} extents for {} blocks",
                    record.name,
                    file.extents.len(),
                    record.blocks
                ));
            }
            if record.creator != 0 && !self.sessions.contains_key(&record.creator) {
                auditor.problem(format!(
                    "{} is incomplete, and its session is gone",
                    record.name
                ));
            }
            for (number, extent) in (0..).zip(&file.extents) {
                auditor.check_extent(record, number, extent);
            }
        }
        for disk in self.disks_of_group(group) {
            auditor.check_disk(disk);
        }
        auditor.report
    }
}

impl Auditor<'_> {
    fn problem(&mut self, problem: String) {
        if self.report.problems.len() < MAX_PROBLEMS {
            self.report.problems.push(problem);
        }
    }

    fn check_extent(&mut self, file: &asm::File, number: u32, extent: &FileExtent) {
        let catalog = self.catalog;
        let mut faults = Vec::new();
        let mut failure_groups = BTreeSet::new();
        for copy in extent.copies() {
            if !self.owned.set(copy.disk, copy.au, true) {
                faults.push(format!(
                    "has unit {} of disk {}, which is owned twice or outside the group",
                    copy.au, copy.disk
                ));
            }
            let lagging = copy.state != CopyState::Current;
            if lagging != catalog.lagging.contains(&(copy.disk, file.id, number)) {
                faults.push(format!(
                    "is out of step with the resync list of disk {}",
                    copy.disk
                ));
            }
            failure_groups.extend(
                catalog
                    .disks
                    .get(&copy.disk)
                    .map(|disk| &disk.failure_group),
            );
            self.report.allocated_aus += 1;
            self.report.stale_copies += u64::from(lagging);
        }
        if failure_groups.len() != file.copies as usize {
            faults.push(format!(
                "is in {} failure groups, not {}",
                failure_groups.len(),
                file.copies
            ));
        }
        if extent.disks_in(CopyState::Current).next().is_none() {
            faults.push("has no current copy".to_owned());
        }
        self.report.extents += 1;
        for fault in faults {
            self.problem(format!("extent {number} of {} {fault}", file.name));
        }
    }

    fn check_disk(&mut self, disk: &asm::Disk) {
        for au in HEADER_AUS..disk.aus {
            match (
                self.catalog.space.is_used(disk.id, au),
                self.owned.is_used(disk.id, au),
            ) {
                (true, false) => self.problem(format!(
                    "unit {au} of {} is allocated, and no file has it",
                    disk.name
                )),
                (false, true) => self.problem(format!(
                    "unit {au} of {} is free, and a file has it",
                    disk.name
                )),
                _ => {}
            }
        }
    }
}
