//! Files: their templates, their names, and the allocation of their extents.

use ashlar_asm_client::internal::Layout;
use ashlar_asm_client::internal::extent::{ExtentCopy, FileExtent};
use ashlar_asm_client::{CopyState, FileType};
use ashlar_proto::asm::{self, DiskState, Failure, delete_file::Which, failure::Code};
use ashlar_proto::size;

use super::disks::count_failure_groups;
use super::{Applied, Catalog, StoredFile, failure, invalid, names};

const FINE_STRIPE_BYTES: u32 = 128 << 10;
const FINE_STRIPE_WIDTH: u32 = 8;
/// The most extents that one command allocates, so that none holds up the log.
const GROWTH_STEP_EXTENTS: u64 = 8192;
const MAX_FILE_EXTENTS: u64 = 1 << 26;

fn tag_key(file: &asm::File) -> Option<(String, i32, u64)> {
    (!file.database.is_empty()).then(|| (file.database.clone(), file.file_type, file.tag))
}

fn name_keys(file: &asm::File) -> impl Iterator<Item = String> {
    [&file.name, &file.alias]
        .into_iter()
        .filter(|name| !name.is_empty())
        .map(|name| names::key(name))
}

impl Catalog {
    pub(super) fn file(&self, id: u64) -> Result<&StoredFile, Failure> {
        self.files
            .get(&id)
            .ok_or_else(|| failure(Code::NotFound, "the file has been deleted"))
    }

    pub(super) fn file_named(&self, name: &str) -> Result<&StoredFile, Failure> {
        match self.names.get(&names::key(name)) {
            Some(&id) => self.file(id),
            None => Err(failure(
                Code::NotFound,
                format!(
                    "there is no file {}; `cluster-admin ls` shows those there are",
                    names::quoted(name)
                ),
            )),
        }
    }

    pub(super) fn create_file(&mut self, session: u64, create: asm::CreateFile) -> Applied {
        self.live_session(session)?;
        let group = self.group_named(&create.group)?;
        let file_type = FileType::from(create.file_type());
        if !create.database.is_empty() {
            names::check_word("database", &create.database)?;
        }
        let database = create.database.to_ascii_lowercase();
        let folder = if database.is_empty() {
            "asm"
        } else {
            &database
        };
        let label = names::label(&create.label);
        let mut record = asm::File {
            id: self.applied,
            group: group.id,
            name: format!(
                "+{}/{folder}/{file_type}/{label}.{}.1",
                group.name, group.next_file_number
            ),
            file_type: create.file_type().into(),
            block_size: create.block_size,
            blocks: 0,
            database,
            tag: create.tag,
            alias: if create.alias.is_empty() {
                String::new()
            } else {
                names::alias(&group.name, &create.alias)?
            },
            salt: create.salt,
            copies: group.copies,
            au_bytes: group.au_bytes,
            stripe_bytes: group.au_bytes,
            stripe_width: 1,
            creator: session,
            created_unix_seconds: create.created_unix_seconds,
        };
        if file_type == FileType::Control {
            (record.stripe_bytes, record.stripe_width) = (FINE_STRIPE_BYTES, FINE_STRIPE_WIDTH);
            if group.copies > 1 {
                record.copies = count_failure_groups(self.disks_of_group(group.id)).min(3);
            }
        }
        let layout = Layout::of(&record).ok_or_else(|| {
            invalid(format!(
                "a block cannot be {} bytes; choose 2, 4, 8, 16 or 32 KB",
                create.block_size
            ))
        })?;
        let next_file_number = group.next_file_number.checked_add(1);
        let next_file_number = next_file_number
            .ok_or_else(|| invalid("the group has run out of file numbers; use a new group"))?;
        self.check_names_free(&record)?;

        self.groups
            .entry(record.group)
            .and_modify(|group| group.next_file_number = next_file_number);
        self.files.insert(
            record.id,
            StoredFile {
                record,
                layout,
                extents: Vec::new(),
            },
        );
        Ok(self.applied)
    }

    fn check_names_free(&self, file: &asm::File) -> Result<(), Failure> {
        if self.names.contains_key(&names::key(&file.alias)) {
            return Err(failure(
                Code::Exists,
                format!(
                    "{} already exists; remove it, or choose another name",
                    file.alias
                ),
            ));
        }
        match tag_key(file).and_then(|key| self.tags.get(&key)) {
            Some(other) => {
                let (database, other) = (&file.database, &self.files[other].record.name);
                Err(failure(
                    Code::Exists,
                    format!("database {database} already has this file, as {other}; open that one"),
                ))
            }
            None => Ok(()),
        }
    }

    pub(super) fn grow_file(&mut self, session: u64, grow: asm::GrowFile) -> Applied {
        self.live_session(session)?;
        let StoredFile {
            record,
            layout,
            extents,
        } = self.file(grow.file)?;
        let (group, copies, layout, had) =
            (record.group, record.copies, *layout, extents.len() as u64);
        if grow.blocks <= record.blocks {
            return Ok(record.blocks);
        }
        let wanted = layout.extents(grow.blocks) - had;
        let wanted_aus = wanted.saturating_mul(copies.into());
        if wanted_aus > self.space.free_aus_in_group(group) {
            return Err(self.group_full(group, wanted_aus, copies));
        }
        if had + wanted > MAX_FILE_EXTENTS {
            return Err(invalid(format!(
                "a file has at most {MAX_FILE_EXTENTS} extents; use several files, or a larger allocation unit"
            )));
        }
        let mut added = Vec::new();
        for number in had..had + wanted.min(GROWTH_STEP_EXTENTS) {
            let Some(extent) = self.allocate_extent(group, copies, number) else {
                self.release(&added);
                return Err(self.group_full(group, wanted_aus, copies));
            };
            added.push(extent);
        }
        let blocks = grow.blocks.min(layout.capacity(had + added.len() as u64));
        self.files.entry(grow.file).and_modify(|file| {
            // Doubling would waste too much of a large map.
            if file.extents.capacity() - file.extents.len() < added.len() {
                file.extents
                    .reserve_exact(added.len() + file.extents.len() / 4);
            }
            file.extents.extend(added);
            file.record.blocks = blocks;
        });
        Ok(blocks)
    }

    fn group_full(&self, group: u32, wanted_aus: u64, copies: u32) -> Failure {
        let free_aus = self.space.free_aus_in_group(group);
        let group = &self.groups[&group];
        let bytes = |aus: u64| size::format(aus.saturating_mul(group.au_bytes.into()));
        let spread = if free_aus < wanted_aus {
            String::new()
        } else {
            format!(", but not in {copies} failure groups")
        };
        let message = format!(
            "disk group {} is full: {} is needed, counting every copy, and {} is free{spread}; remove files or add disks (ORA-15041)",
            group.name,
            bytes(wanted_aus),
            bytes(free_aus),
        );
        failure(Code::GroupFull, message)
    }

    /// Takes a unit on the emptiest disk of each of the emptiest failure groups.
    ///
    /// Offline disks are the last resort. A copy there is as current as any
    /// other until the first write, which marks it stale.
    fn allocate_extent(&mut self, group: u32, copies: u32, number: u64) -> Option<FileExtent> {
        let (space, known) = (&self.space, &self.disks);
        let in_state = |states: &'static [DiskState]| {
            space.emptiest(group).filter_map(move |disks| {
                disks
                    .map(|disk| &known[&disk])
                    .find(|disk| states.contains(&disk.state()))
            })
        };
        let mut chosen: Vec<&asm::Disk> = in_state(&[DiskState::Online])
            .take(copies as usize)
            .collect();
        while chosen.len() < copies as usize {
            let apart = |disk: &&asm::Disk| {
                chosen
                    .iter()
                    .all(|other| other.failure_group != disk.failure_group)
            };
            let disk = in_state(&[DiskState::Closing, DiskState::Offline]).find(apart)?;
            chosen.push(disk);
        }
        let mut disks: Vec<u32> = chosen.iter().map(|disk| disk.id).collect();
        // Reads go to the first copy. Scrambling keeps that from falling in step with the choice of disks.
        disks.rotate_left(
            (number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 33) as usize % copies as usize,
        );
        let mut extent = FileExtent::default();
        for disk in disks {
            extent.push(ExtentCopy {
                disk,
                au: self.space.allocate(disk),
                state: CopyState::Current,
            });
        }
        Some(extent)
    }

    fn release(&mut self, extents: &[FileExtent]) {
        for copy in extents.iter().flat_map(FileExtent::copies) {
            self.space.release(copy.disk, copy.au);
        }
    }

    pub(super) fn complete_file(&mut self, session: u64, id: u64) -> Applied {
        self.live_session(session)?;
        let record = &self.file(id)?.record;
        if record.creator != 0 {
            if record.creator != session {
                return Err(invalid(
                    "only the session that created a file can complete it",
                ));
            }
            self.check_names_free(record)?;
            self.files
                .entry(id)
                .and_modify(|file| file.record.creator = 0);
            self.enter_names(id);
        }
        Ok(0)
    }

    pub(super) fn enter_names(&mut self, id: u64) {
        let record = &self.files[&id].record;
        self.names.extend(name_keys(record).map(|key| (key, id)));
        self.tags.extend(tag_key(record).map(|key| (key, id)));
    }

    pub(super) fn delete_file(&mut self, session: u64, delete: asm::DeleteFile) -> Applied {
        let member_of = &self.live_session(session)?.database;
        let record = match delete.which.ok_or_else(|| invalid("no file was named"))? {
            Which::Name(name) => {
                let record = &self.file_named(&name)?.record;
                if !record.database.is_empty() && record.database != *member_of {
                    return Err(invalid(format!(
                        "{} belongs to database {}, which alone may delete it; drop its tablespace instead",
                        record.name, record.database
                    )));
                }
                record
            }
            Which::Id(id) => {
                let record = &self.file(id)?.record;
                if record.creator != session {
                    return Err(invalid(format!(
                        "{} is not an incomplete file of this session; delete it by name",
                        record.name
                    )));
                }
                record
            }
        };
        self.remove_file(record.id);
        Ok(0)
    }

    /// Its units can be reused at once: a node admits a write for the next file only
    /// after it has applied this, and orders that behind writes admitted earlier.
    pub(super) fn remove_file(&mut self, id: u64) {
        let Some(StoredFile {
            record, extents, ..
        }) = self.files.remove(&id)
        else {
            return;
        };
        self.release(&extents);
        for (number, extent) in (0..).zip(&extents) {
            for copy in extent
                .copies()
                .iter()
                .filter(|copy| copy.state != CopyState::Current)
            {
                self.lagging.remove(&(copy.disk, id, number));
            }
        }
        if record.creator == 0 {
            for key in name_keys(&record) {
                self.names.remove(&key);
            }
            if let Some(key) = tag_key(&record) {
                self.tags.remove(&key);
            }
        }
    }
}
