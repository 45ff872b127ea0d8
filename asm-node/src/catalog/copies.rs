//! The states of copies: stale marks (S2) and builds (S6).
//!
//! Every change raises the extent's version. A build is named by the version
//! at which it began, so any other change to the extent voids it.

use ashlar_asm_client::CopyState::{self, Building, Current, Stale};
use ashlar_asm_client::internal::extent::{ExtentCopy, FileExtent, Role};
use ashlar_proto::asm::{self, Build, DiskState};

use super::{Applied, Catalog, invalid};

impl Catalog {
    /// The (file, extent) of the disk's copies that are stale or building, from `start` on.
    pub fn lagging_on(&self, disk: u32, start: (u64, u32)) -> impl Iterator<Item = (u64, u32)> {
        let range = (disk, start.0, start.1)..=(disk, u64::MAX, u32::MAX);
        self.tally
            .lagging
            .range(range)
            .map(|&(_, file, extent)| (file, extent))
    }

    pub(super) fn has_current_online(&self, extent: &FileExtent) -> bool {
        extent
            .disks_in(Current)
            .any(|disk| self.disk_is(disk, DiskState::Online))
    }

    pub(super) fn mark_stale(&mut self, session: u64, mark: &asm::MarkStale) -> Applied {
        self.live_session(session)?;
        self.file(mark.file)?;
        for &number in &mark.extents {
            // The last current copy is never marked, nor one that may be the last to return.
            let Some(&extent) = self.extent(mark.file, number) else {
                continue;
            };
            let dispensable = self.has_current_online(&extent);
            for copy in extent.copies() {
                let stale = match copy.state {
                    Current => dispensable && self.disk_is(copy.disk, DiskState::Offline),
                    Building => mark.void_builds,
                    _ => false,
                };
                if stale {
                    self.set_copy(mark.file, number, copy.disk, Stale);
                }
            }
        }
        Ok(0)
    }

    pub(super) fn void_builds_on(&mut self, disk: u32) {
        let is_building = |&(file, extent): &(u64, u32)| {
            self.extent(file, extent)
                .and_then(|it| it.on_disk(disk))
                .is_some_and(|copy| copy.state == Building)
        };
        let building: Vec<_> = self.lagging_on(disk, (0, 0)).filter(is_building).collect();
        for (file, extent) in building {
            self.set_copy(file, extent, disk, Stale);
        }
    }

    pub(super) fn each_build(
        &mut self,
        builds: &[Build],
        step: fn(&mut Catalog, &Build) -> bool,
    ) -> Applied {
        if builds.len() > 64 {
            return Err(invalid("a command takes at most 64 copies"));
        }
        Ok(builds
            .iter()
            .enumerate()
            .map(|(bit, build)| u64::from(step(self, build)) << bit)
            .sum())
    }

    /// One copy of an extent is built at a time, or each attempt would void the other's. But a
    /// resync, which restores redundancy, does not wait for a move.
    pub fn may_build(&self, extent: &FileExtent, disk: u32) -> bool {
        let gives_way = |copy: &ExtentCopy| {
            copy.state != Building || copy.disk == disk || copy.role == Role::Incoming
        };
        self.disk_is(disk, DiskState::Online)
            && extent
                .on_disk(disk)
                .is_some_and(|copy| matches!(copy.state, Stale | Building))
            && extent.copies().iter().all(gives_way)
            && self.has_current_online(extent)
    }

    /// The extent's map, if it is still at the build's version.
    pub fn extent_at(&self, build: &Build) -> Option<&FileExtent> {
        self.extent(build.file, build.extent)
            .filter(|extent| extent.version == build.version)
    }

    pub(super) fn begin_build(&mut self, build: &Build) -> bool {
        let allowed = self
            .extent_at(build)
            .is_some_and(|extent| self.may_build(extent, build.disk));
        if allowed {
            self.edit_extent(build.file, build.extent, |extent| {
                for copy in extent.copies_mut() {
                    if copy.disk == build.disk {
                        copy.state = Building;
                    } else if copy.state == Building {
                        copy.state = Stale;
                    }
                }
            });
        }
        allowed
    }

    pub(super) fn finish_build(&mut self, build: &Build) -> bool {
        let copy = self
            .extent_at(build)
            .and_then(|extent| extent.on_disk(build.disk));
        match copy
            .filter(|copy| copy.state == Building)
            .map(|copy| copy.role)
        {
            None => return false,
            Some(Role::Incoming) => self.finish_move(build),
            Some(_) => self.set_copy(build.file, build.extent, build.disk, Current),
        }
        true
    }

    pub(super) fn set_copy(&mut self, file: u64, number: u32, disk: u32, state: CopyState) {
        self.edit_extent(file, number, |extent| {
            for copy in extent.copies_mut().iter_mut().filter(|it| it.disk == disk) {
                copy.state = state;
            }
        });
    }
}
