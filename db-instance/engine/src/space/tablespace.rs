//! Making, changing and dropping tablespaces and their files.
//!
//! An ASM file and the control file cannot change together. So a file's record is durably in
//! transit before the ASM file is made or deleted, and [`Space::sweep_files`] finishes after a crash.

use zerocopy::little_endian::{U32, U64};

use super::data_file::{DataFile, MIN_UNIT};
use super::{
    Allocation, Contents, DataFileChange, DataFileSpec, Space, TablespaceChange, TablespaceSpec,
};
use crate::block::is_block_size;
use crate::cache::{Attempt, Blocks, Change};
use crate::control::{
    self, FREE, FileRecord, IN_TRANSIT, Name, ONLINE, RollbackRecord, TablespaceRecord,
};
use crate::error::{Error, Result};
use crate::files::{NewFile, Role};
use crate::redo::double_write::{Image, write_runs};

pub(super) const CONTENTS: [Contents; 3] =
    [Contents::Permanent, Contents::Temporary, Contents::Undo];
const MAX_UNIFORM: u64 = 1 << 30;
const MAX_FILES_AT_ONCE: usize = 64;

impl TablespaceRecord {
    pub(crate) fn holds(&self, contents: Contents) -> bool {
        CONTENTS.get(usize::from(self.contents)) == Some(&contents)
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match self.read_only {
            0 => Ok(()),
            _ => Err(Error::ReadOnly(self.name.to_string())),
        }
    }
}

impl Space {
    pub(crate) async fn create_tablespace(&self, spec: &TablespaceSpec) -> Result<()> {
        let name = Name::new(&spec.name)?;
        let (number, default_block_size) = self
            .cache
            .change(|change| {
                refuse_duplicate(**change, name)?;
                control::edit_header(change, |header| {
                    header.last_tablespace += 1;
                    Ok((header.last_tablespace, header.block_size.get()))
                })
            })
            .await?;
        let block_size = spec.block_size.unwrap_or(default_block_size);
        if !is_block_size(block_size as usize) {
            return Err(Error::Invalid(format!(
                "a block size of {block_size} is not one of 2K, 4K, 8K, 16K and 32K"
            )));
        }
        let uniform_bytes = match spec.allocation {
            Allocation::Auto => 0,
            Allocation::Uniform {
                bytes: bytes @ MIN_UNIT..=MAX_UNIFORM,
            } => bytes.next_multiple_of(block_size.into()),
            Allocation::Uniform { bytes } => {
                return Err(Error::Invalid(format!(
                    "a uniform extent takes from 64K to 1G, not {bytes} bytes"
                )));
            }
        };
        let record = TablespaceRecord {
            state: ONLINE,
            contents: CONTENTS
                .iter()
                .take_while(|contents| **contents != spec.contents)
                .count() as u8,
            number,
            block_size: block_size.into(),
            uniform_bytes: uniform_bytes.into(),
            name,
            read_only: 0,
        };
        self.add_files(&record, &spec.files, |change| {
            refuse_duplicate(**change, name)?;
            control::add(change, &record).map(drop)
        })
        .await
    }

    pub(crate) async fn alter_tablespace(
        &self,
        name: &str,
        wanted: &TablespaceChange,
    ) -> Result<()> {
        let (index, record) = self
            .cache
            .view(|blocks| control::tablespace_named(blocks, name))
            .await?;
        let current = |change: &Change<'_>| control::tablespace_numbered(**change, record.number);
        match wanted {
            TablespaceChange::AddFiles(specs) => {
                record.check_writable()?;
                self.add_files(&record, specs, |change| current(change).map(drop))
                    .await
            }
            TablespaceChange::Rename(name) => {
                let name = Name::new(name)?;
                self.cache
                    .change_durably(|change| {
                        refuse_duplicate(**change, name)?;
                        let renamed = TablespaceRecord {
                            name,
                            ..current(change)?
                        };
                        control::put(change, index, &renamed)
                    })
                    .await
            }
            TablespaceChange::ReadOnly(read_only) => {
                if !record.holds(Contents::Permanent) {
                    return Err(Error::Invalid(format!(
                        "tablespace \"{name}\" is not permanent, and so is always writable"
                    )));
                }
                self.cache
                    .change_durably(|change| {
                        let record = TablespaceRecord {
                            read_only: (*read_only).into(),
                            ..current(change)?
                        };
                        if *read_only {
                            refuse_rollback_segments(**change, &record)?;
                        }
                        control::put(change, index, &record)
                    })
                    .await
            }
        }
    }

    pub(crate) async fn alter_data_file(&self, number: u16, wanted: DataFileChange) -> Result<()> {
        match wanted {
            DataFileChange::Resize(bytes) => {
                let blocks = self
                    .cache
                    .view(|blocks| Ok(writable_file(blocks, number)?.2.resized(bytes)?))
                    .await?;
                self.files
                    .get(Role::Blocks(number))
                    .await?
                    .grow(blocks.into())
                    .await?;
                self.cache
                    .change_durably(|change| DataFile::extend(change, number, blocks))
                    .await
            }
            DataFileChange::Autoextend(autoextend) => {
                self.cache
                    .change_durably(|change| {
                        writable_file(**change, number)?
                            .2
                            .set_autoextend(change, autoextend)
                    })
                    .await
            }
            DataFileChange::Drop => {
                let doomed = self.cache.change_durably(|change| {
                    let (index, record, file) = writable_file(**change, number)?;
                    let fault = if control::files_of(**change, record.tablespace)?.len() == 1 {
                        "is its tablespace's only file: drop the tablespace instead (ORA-03261)"
                    } else if !file.is_empty(**change)? {
                        "is not empty: move what DBA_EXTENTS lists in it first (ORA-03262)"
                    } else {
                        let record = FileRecord {
                            state: IN_TRANSIT,
                            session: self.session(),
                            ..record
                        };
                        return control::put(change, index, &record).map(|()| (index, record));
                    };
                    Err(Error::Invalid(format!("data file {number} {fault}")).into())
                });
                self.delete_files(&[doomed.await?]).await
            }
        }
    }

    /// Makes files, and brings them all online in one change together with `also`.
    async fn add_files(
        &self,
        tablespace: &TablespaceRecord,
        specs: &[DataFileSpec],
        also: impl Fn(&mut Change<'_>) -> Attempt<()>,
    ) -> Result<()> {
        if !(1..=MAX_FILES_AT_ONCE).contains(&specs.len()) {
            return Err(Error::Invalid(format!(
                "one statement adds 1 to {MAX_FILES_AT_ONCE} files; add more later"
            )));
        }
        let plans = specs
            .iter()
            .map(|spec| DataFile::plan(tablespace, spec))
            .collect::<Result<Vec<_>>>()?;
        let mut records = Vec::new();
        let added = async {
            for (mut file, spec) in plans.into_iter().zip(specs) {
                let (index, record) = self.reserve_file(tablespace.number).await?;
                records.push((index, record));
                file.number = record.number.get();
                self.write_new_file(&file, spec.group.as_deref(), tablespace.name)
                    .await?;
            }
            self.cache
                .change_durably(|change| {
                    also(change)?;
                    records.iter().try_for_each(|(index, record)| {
                        control::put(
                            change,
                            *index,
                            &FileRecord {
                                state: ONLINE,
                                ..*record
                            },
                        )
                    })
                })
                .await
        }
        .await;
        if added.is_err() {
            self.delete_files(&records).await?;
        }
        added
    }

    async fn reserve_file(&self, tablespace: U32) -> Result<(usize, FileRecord)> {
        self.cache
            .change_durably(|change| {
                let number = control::edit_header(change, |header| {
                    let number = header.last_file.get().checked_add(1);
                    header.last_file.set(number.ok_or_else(|| {
                        Error::Limit("the database has used all its 65,535 file numbers".to_owned())
                    })?);
                    Ok(header.last_file)
                })?;
                let record = FileRecord {
                    state: IN_TRANSIT,
                    number,
                    tablespace,
                    session: self.session(),
                };
                Ok((control::add(change, &record)?, record))
            })
            .await
    }

    async fn write_new_file(
        &self,
        file: &DataFile,
        group: Option<&str>,
        tablespace: Name,
    ) -> Result<()> {
        let label = tablespace
            .to_string()
            .chars()
            .take(30)
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })
            .collect();
        let new = NewFile {
            role: Role::Blocks(file.number),
            group,
            label,
            block_size: file.block_size,
            blocks: file.blocks().into(),
        };
        let stored = self.files.create(new).await?;
        let images: Vec<Image> = file
            .first_blocks(self.clock.now())
            .map(Image::from)
            .collect();
        write_runs(&stored, &images).await?;
        Ok(stored.complete().await?)
    }

    pub(crate) async fn drop_tablespace(&self, name: &str) -> Result<()> {
        let (number, files) = self
            .cache
            .change_durably(|change| {
                let (index, record) = control::tablespace_named(**change, name)?;
                refuse_rollback_segments(**change, &record)?;
                control::put(
                    change,
                    index,
                    &TablespaceRecord {
                        state: FREE,
                        ..record
                    },
                )?;
                let mut files = control::all::<FileRecord>(**change)?;
                files.retain(|(_, file)| file.state == ONLINE && file.tablespace == record.number);
                for (index, file) in &mut files {
                    (file.state, file.session) = (IN_TRANSIT, self.session());
                    control::put(change, *index, file)?;
                }
                Ok((record.number.get(), files))
            })
            .await?;
        self.delete_files(&files).await?;
        for quota in self
            .quotas()
            .await?
            .iter()
            .filter(|quota| quota.tablespace == number)
        {
            self.set_quota(quota.owner, number, None).await?;
        }
        Ok(())
    }

    /// Deletes the files that dead sessions left in transit.
    pub(crate) async fn sweep_files(&self) -> Result<()> {
        let mut files = self.cache.view(control::all::<FileRecord>).await?;
        let view = self.cluster.view();
        files.retain(|(_, file)| {
            file.state == IN_TRANSIT && view.member_with(file.session.get()).is_none()
        });
        for (index, file) in files {
            // Its session may have brought it online between our reading of the record and its death.
            let now: FileRecord = self
                .cache
                .view(|blocks| control::get(blocks, index))
                .await?;
            if now.state == IN_TRANSIT && now.number == file.number && now.session == file.session {
                self.delete_files(&[(index, file)]).await?;
            }
        }
        Ok(())
    }

    async fn delete_files(&self, files: &[(usize, FileRecord)]) -> Result<()> {
        for (index, file) in files {
            self.files.delete(Role::Blocks(file.number.get())).await?;
            self.cache
                .change(|change| {
                    control::put(
                        change,
                        *index,
                        &FileRecord {
                            state: FREE,
                            ..*file
                        },
                    )
                })
                .await?;
        }
        Ok(())
    }

    /// Whether `bytes` are free in the tablespace, or would be if its files grew as far as they and their disk groups allow.
    pub(super) async fn could_hold(&self, tablespace: U32, mut bytes: u64) -> Result<bool> {
        let files = self
            .cache
            .view(|blocks| data_files(blocks, tablespace))
            .await?;
        for file in &files {
            bytes = bytes.saturating_sub(self.cache.view(|blocks| file.free_bytes(blocks)).await?);
        }
        if bytes == 0 {
            return Ok(true);
        }
        let mut groups = self.files.free_bytes_by_group().await?;
        for file in &files {
            let info = self.files.get(Role::Blocks(file.number)).await?.info();
            let group = info
                .name
                .trim_start_matches('+')
                .split('/')
                .next()
                .unwrap_or_default();
            let (free, copies) = (
                groups.entry(group.to_owned()).or_default(),
                u64::from(info.copies.max(1)),
            );
            let growth = file.growth_left().min(*free / copies);
            *free -= growth * copies;
            bytes = bytes.saturating_sub(growth);
        }
        Ok(bytes == 0)
    }

    /// Extends a file of the tablespace, for an extent of `bytes`. False if none may grow.
    pub(super) async fn autoextend(&self, tablespace: U32, bytes: u64) -> Result<bool> {
        let files = self
            .cache
            .view(|blocks| data_files(blocks, tablespace))
            .await?;
        let mut outcome = Ok(false);
        for (file, size) in files
            .iter()
            .filter_map(|file| Some((file, file.extended_size(bytes)?)))
        {
            let extended = async {
                self.files
                    .get(Role::Blocks(file.number))
                    .await?
                    .grow(size.into())
                    .await?;
                self.cache
                    .change(|change| DataFile::extend(change, file.number, size))
                    .await
            };
            match extended.await {
                Ok(()) => return Ok(true),
                // It has been dropped meanwhile.
                Err(Error::NotFound(_)) => {}
                Err(full @ Error::GroupFull(_)) => outcome = Err(full),
                Err(error) => return Err(error),
            }
        }
        outcome
    }

    fn session(&self) -> U64 {
        self.cluster.view().myself().session.0.into()
    }
}

pub(super) fn data_files(blocks: Blocks<'_>, tablespace: U32) -> Attempt<Vec<DataFile>> {
    control::files_of(blocks, tablespace)?
        .into_iter()
        .map(|number| DataFile::read(blocks, number))
        .collect()
}

fn refuse_duplicate(blocks: Blocks<'_>, name: Name) -> Attempt<()> {
    if control::all::<TablespaceRecord>(blocks)?
        .iter()
        .any(|(_, record)| record.name == name)
    {
        return Err(Error::Exists(format!("tablespace \"{name}\" already exists")).into());
    }
    Ok(())
}

fn writable_file(blocks: Blocks<'_>, number: u16) -> Attempt<(usize, FileRecord, DataFile)> {
    let found = control::all::<FileRecord>(blocks)?
        .into_iter()
        .find(|(_, file)| file.state == ONLINE && file.number == number);
    let (index, record) =
        found.ok_or_else(|| Error::NotFound(format!("data file {number} does not exist")))?;
    control::tablespace_numbered(blocks, record.tablespace)?.check_writable()?;
    Ok((index, record, DataFile::read(blocks, number)?))
}

fn refuse_rollback_segments(blocks: Blocks<'_>, tablespace: &TablespaceRecord) -> Attempt<()> {
    match control::all::<RollbackRecord>(blocks)?
        .iter()
        .find(|(_, segment)| segment.tablespace == tablespace.number)
    {
        Some((_, segment)) => Err(Error::Invalid(format!(
            "tablespace \"{}\" holds rollback segment \"{}\"",
            tablespace.name, segment.name
        ))
        .into()),
        None => Ok(()),
    }
}
