//! Growing and shrinking files, and keeping the bitmaps and the tally in step with their extents.

use std::collections::BTreeSet;

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::Layout;
use ashlar_asm_client::internal::extent::{ExtentCopy, FileExtent};
use ashlar_proto::asm::{self, DiskState, Failure, failure::Code};
use ashlar_proto::size;

use super::{Applied, Catalog, ExtentMap, StoredFile, failure, invalid};

/// The most extents that one command allocates or frees, so that none holds up the log.
const STEP_EXTENTS: u64 = 8192;
const MAX_FILE_EXTENTS: u64 = 1 << 26;

impl Catalog {
    pub fn extent(&self, file: u64, extent: u32) -> Option<&FileExtent> {
        self.files.get(&file)?.extents.get(extent as usize)
    }

    pub(super) fn grow_file(&mut self, session: u64, grow: asm::GrowFile) -> Applied {
        self.live_session(session)?;
        let file = self.file(grow.file)?;
        let (record, layout, had) = (file.record.clone(), file.layout, file.extents.len() as u64);
        if grow.blocks <= record.blocks {
            return Ok(record.blocks);
        }
        self.check_verified()?;
        let (group, wanted) = (record.group, layout.extents(grow.blocks));
        let copies = self.wanted_copies(group, record.copies);
        let wanted_aus = (layout.aus(wanted) - layout.aus(had)).saturating_mul(copies.into());
        if wanted_aus > self.space.open_room(group) && wanted_aus > self.room(group) {
            return Err(self.group_full(group, wanted_aus, copies));
        }
        if wanted > MAX_FILE_EXTENTS {
            return Err(invalid(format!(
                "a file has at most {MAX_FILE_EXTENTS} extents; use several files, or a larger allocation unit"
            )));
        }
        let (end, mut added) = (wanted.min(had + STEP_EXTENTS), Vec::new());
        for number in had as u32..end as u32 {
            let aus = layout.extent_aus(number);
            let Some(disks) = self.place(group, copies, number, aus) else {
                self.free_extents(&record, layout, had as u32, added.iter());
                return Err(self.group_full(group, wanted_aus, copies));
            };
            let mut extent = FileExtent::new(record.first_version);
            for disk in disks {
                let au = self.space.allocate(disk, aus);
                extent.push(ExtentCopy {
                    disk,
                    au,
                    ..ExtentCopy::default()
                });
            }
            self.tally.count(&record, number, aus, &extent, true);
            added.push(extent);
        }
        let blocks = grow.blocks.min(layout.capacity(end));
        self.files.entry(grow.file).and_modify(|file| {
            file.extents.extend(added);
            file.record.blocks = blocks;
        });
        self.layout_changed();
        Ok(blocks)
    }

    /// The free units of a group, those of offline disks included.
    pub(super) fn room(&self, group: u32) -> u64 {
        let disks = self
            .disks_of_group(group)
            .filter(|disk| disk.state() != DiskState::Unformatted);
        disks
            .map(|disk| u64::from(self.space.bitmap(disk.id).room()))
            .sum()
    }

    fn group_full(&self, group: u32, wanted_aus: u64, copies: u32) -> Failure {
        let free_aus = self.room(group);
        let group = &self.groups[&group];
        let bytes = |aus: u64| size::format(aus.saturating_mul(group.au_bytes.into()));
        let spread = match (free_aus < wanted_aus, copies) {
            (true, _) => String::new(),
            (false, 1) => ", but not in pieces as long as this file's extents".to_owned(),
            (false, _) => format!(", but not in {copies} failure groups, in whole extents"),
        };
        let message = format!(
            "disk group {} is full: {} is needed, counting every copy, and {} is free{spread}; remove files or add disks (ORA-15041)",
            group.name,
            bytes(wanted_aus),
            bytes(free_aus),
        );
        failure(Code::GroupFull, message)
    }

    pub(super) fn shrink_file(&mut self, session: u64, shrink: asm::ShrinkFile) -> Applied {
        let member_of = &self.live_session(session)?.database;
        let StoredFile {
            mut record,
            layout,
            mut extents,
            ..
        } = self.file(shrink.file)?.clone();
        if !record.database.is_empty() && record.database != *member_of {
            return Err(invalid(format!(
                "{} belongs to database {}, which alone may shrink it",
                record.name, record.database
            )));
        }
        let had = extents.len() as u64;
        let keep = layout
            .extents(shrink.blocks)
            .max(had.saturating_sub(STEP_EXTENTS));
        if keep >= had {
            return Ok(record.blocks);
        }
        let cut = || extents.starting_at(keep as usize);
        record.first_version = cut()
            .map(|it| it.version)
            .fold(record.first_version, u32::max)
            + 1;
        record.blocks = layout.capacity(keep);
        self.free_extents(&record, layout, keep as u32, cut());
        extents.truncate(keep as usize);
        self.files
            .entry(shrink.file)
            .and_modify(|file| (file.record, file.extents) = (record, extents));
        self.layout_changed();
        Ok(layout.capacity(keep))
    }

    /// Gives back the space of a file's extents, from number `first` on.
    pub(super) fn free_extents<'a>(
        &mut self,
        file: &asm::File,
        layout: Layout,
        first: u32,
        extents: impl Iterator<Item = &'a FileExtent>,
    ) {
        let mut disks = BTreeSet::new();
        for (number, extent) in (first..).zip(extents) {
            let aus = layout.extent_aus(number);
            self.tally.count(file, number, aus, extent, false);
            for copy in extent.copies() {
                self.space.release(copy.disk, copy.au, aus);
                disks.insert(copy.disk);
            }
        }
        disks.into_iter().for_each(|disk| self.space.rerank(disk));
    }

    /// The one way in which an extent changes. It raises the version, which voids any build, and
    /// frees the copies that `edit` takes out. One that it adds must have been allocated.
    ///
    /// Freed units can be reused at once: a node admits a write for their next owner only after it
    /// has applied this, and orders that behind writes admitted earlier.
    pub(super) fn edit_extent(&mut self, id: u64, number: u32, edit: impl FnOnce(&mut FileExtent)) {
        let Some(file) = self.files.get_mut(&id) else {
            return;
        };
        let Some(extent) = file.extents.get_mut(number as usize) else {
            return;
        };
        let (old, aus) = (*extent, file.layout.extent_aus(number));
        edit(extent);
        extent.version += 1;
        assert!(
            extent.disks_in(CopyState::Current).next().is_some(),
            "extent {number} of file {id} has no current copy"
        );
        self.tally.count(&file.record, number, aus, &old, false);
        self.tally.count(&file.record, number, aus, extent, true);
        for gone in old
            .copies()
            .iter()
            .filter(|it| extent.on_disk(it.disk).is_none())
        {
            self.space.release(gone.disk, gone.au, aus);
            self.space.rerank(gone.disk);
        }
    }

    /// Enters a file from a snapshot, after [`Catalog::index_disks`]. Gives `None` if it is unsound.
    pub(super) fn adopt_file(&mut self, record: asm::File) -> Option<()> {
        let layout = Layout::of(&record)?;
        let sound = (1..=3).contains(&record.copies)
            && self.groups.contains_key(&record.group)
            && !self.files.contains_key(&record.id);
        sound.then_some(())?;
        self.files.insert(
            record.id,
            StoredFile {
                record,
                layout,
                extents: ExtentMap::default(),
            },
        );
        Some(())
    }

    /// Adds extents from a snapshot to the end of a file. Gives `None` if they are unsound.
    pub(super) fn adopt_extents(&mut self, file: u64, extents: Vec<FileExtent>) -> Option<()> {
        let file = self.files.get_mut(&file)?;
        let mut disks = BTreeSet::new();
        for (number, extent) in (file.extents.len() as u32..).zip(&extents) {
            let aus = file.layout.extent_aus(number);
            for copy in extent.copies() {
                self.space
                    .set(copy.disk, copy.au, aus, true)
                    .then_some(())?;
                disks.insert(copy.disk);
            }
            self.tally.count(&file.record, number, aus, extent, true);
        }
        disks.into_iter().for_each(|disk| self.space.rerank(disk));
        file.extents.extend(extents);
        Some(())
    }
}
