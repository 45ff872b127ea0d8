//! Moving a copy to another disk (S6).
//!
//! | Step    | Old copy | New copy | Taken by |
//! |---------|----------|----------|----------|
//! | Begin   | outgoing | incoming and stale | the leader |
//! | Build   | outgoing | incoming and building | the new copy's node |
//! | Finish  | leaving  | current  | the new copy's node |
//! | Release | freed    | current  | the old copy's node |
//!
//! An extent has one move at a time. Up to the finish the old copy is a mirror like any other, so a
//! move can be called off. After it, a node that lags could still serve the old copy under an old
//! map. So that copy is written until its own node lets it go, or its disk is offline (S3).

use ashlar_asm_client::CopyState::{Current, Leaving, Stale};
use ashlar_asm_client::internal::extent::{ExtentCopy, FileExtent, Role};
use ashlar_proto::asm::{self, Build, DiskState, move_copies::Move};

use super::{Applied, Catalog, StoredFile};

impl Catalog {
    /// The extents that have a copy in transit.
    pub fn moving(&self) -> impl Iterator<Item = (&StoredFile, u32, &FileExtent)> {
        self.tally.moving.iter().filter_map(|&(id, number)| {
            let file = self.files.get(&id)?;
            Some((file, number, file.extents.get(number as usize)?))
        })
    }

    pub(super) fn move_copies(&mut self, command: &asm::MoveCopies) -> Applied {
        for step in &command.moves {
            if (step.from, step.to) == (0, 0) {
                self.cancel_move(step.file, step.extent);
            } else if self.may_move(step) {
                self.begin_move(step);
            }
        }
        Ok(0)
    }

    /// Whether the move keeps the rules of placement, and costs no redundancy.
    fn may_move(&self, step: &Move) -> bool {
        let Some(extent) = self.extent(step.file, step.extent) else {
            return false;
        };
        if extent.version != step.version || extent.is_moving() {
            return false;
        }
        let StoredFile { record, layout, .. } = &self.files[&step.file];
        let staying = || extent.members().filter(|copy| copy.disk != step.from);
        let others: Vec<u32> = staying().map(|copy| copy.disk).collect();
        let wanted = self.wanted_copies(record.group, record.copies) as usize;
        if step.from != 0 && extent.on_disk(step.from).is_none() {
            return false;
        }
        if step.to == 0 {
            let sound = staying()
                .filter(|it| it.state == Current && self.disk_is(it.disk, DiskState::Online));
            return sound.count() >= wanted;
        }
        (step.from != 0 || others.len() < wanted)
            && step.to != step.from
            && self
                .disks
                .get(&step.to)
                .is_some_and(|disk| disk.group == record.group)
            && self.space.takes(step.to, layout.extent_aus(step.extent))
            && self.is_apart(step.to, &others)
    }

    fn begin_move(&mut self, step: &Move) {
        self.layout_changed();
        let aus = self.files[&step.file].layout.extent_aus(step.extent);
        let target = (step.to != 0).then(|| ExtentCopy {
            disk: step.to,
            au: self.space.allocate(step.to, aus),
            state: Stale,
            role: Role::Incoming,
        });
        let served = !self.disk_is(step.from, DiskState::Offline);
        self.edit_extent(step.file, step.extent, |extent| {
            for copy in extent
                .copies_mut()
                .iter_mut()
                .filter(|it| it.disk == step.from)
            {
                copy.role = Role::Outgoing;
            }
            match target {
                Some(target) => extent.push(target),
                None => retire(extent, served),
            }
        });
    }

    pub(super) fn finish_move(&mut self, build: &Build) {
        self.layout_changed();
        let file = &self.files[&build.file];
        let (group, aus) = (file.record.group, file.layout.extent_aus(build.extent));
        let outgoing = self
            .extent_at(build)
            .and_then(|it| it.in_role(Role::Outgoing));
        let served = outgoing.is_some_and(|copy| !self.disk_is(copy.disk, DiskState::Offline));
        self.edit_extent(build.file, build.extent, |extent| {
            let copies = extent.copies_mut();
            let [old, new] = [Role::Outgoing, Role::Incoming]
                .map(|role| copies.iter().position(|it| it.role == role));
            if let Some(new) = new {
                (copies[new].state, copies[new].role) = (Current, Role::Settled);
                // It takes over the old copy's share of the reads.
                copies.swap(new, old.unwrap_or(new));
            }
            retire(extent, served);
        });
        if let Some(rebalance) = self
            .groups
            .get_mut(&group)
            .and_then(|it| it.rebalance.as_mut())
        {
            rebalance.moved_aus += u64::from(aus);
        }
    }

    pub(super) fn release_copy(&mut self, build: &Build) -> bool {
        let copy = self.extent_at(build).and_then(|it| it.on_disk(build.disk));
        let allowed = copy.is_some_and(|copy| copy.state == Leaving);
        if allowed {
            self.edit_extent(build.file, build.extent, |extent| {
                extent.retain(|copy| copy.state != Leaving)
            });
        }
        allowed
    }

    fn cancel_move(&mut self, file: u64, number: u32) {
        if self
            .extent(file, number)
            .is_some_and(|it| it.in_role(Role::Incoming).is_some())
        {
            self.edit_extent(file, number, |extent| {
                extent.retain(|copy| copy.role != Role::Incoming);
                extent
                    .copies_mut()
                    .iter_mut()
                    .for_each(|copy| copy.role = Role::Settled);
            });
        }
    }

    /// Ends the moves to and from a disk that has gone offline, so that no write waits for them.
    pub(super) fn end_moves_on(&mut self, disk: u32) {
        let touched = self.moving().filter_map(|(file, extent, map)| {
            map.on_disk(disk)
                .filter(|copy| copy.role != Role::Settled)?;
            Some(Build {
                file: file.record.id,
                extent,
                disk,
                version: map.version,
            })
        });
        for copy in touched.collect::<Vec<_>>() {
            if !self.release_copy(&copy) {
                self.cancel_move(copy.file, copy.extent);
            }
        }
    }
}

/// Takes the outgoing copy out of reading. `served` is whether its node may be serving its disk.
fn retire(extent: &mut FileExtent, served: bool) {
    extent.retain(|copy| copy.role != Role::Outgoing || (served && copy.state == Current));
    for copy in extent
        .copies_mut()
        .iter_mut()
        .filter(|it| it.role == Role::Outgoing)
    {
        copy.state = Leaving;
    }
}
