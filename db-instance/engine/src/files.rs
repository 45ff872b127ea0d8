//! The database's ASM files, found by type and tag so that recovery needs no control block.

use std::collections::BTreeMap;

use ashlar_asm_client::{File, FileInfo, FileSpec, FileType, Session};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::error::{Error, Result};

/// What a file is to the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    /// The control file if the number is 0, or else a data file.
    Blocks(u16),
    Log {
        thread: u32,
        group: u16,
    },
    DoubleWrite {
        thread: u32,
    },
}

impl Role {
    pub(crate) const CONTROL: Role = Role::Blocks(0);

    fn identity(self) -> (FileType, u64) {
        match self {
            Role::Blocks(0) => (FileType::Control, 0),
            Role::Blocks(number) => (FileType::Data, number.into()),
            Role::Log { thread, group } => {
                (FileType::Redo, u64::from(thread) << 16 | u64::from(group))
            }
            Role::DoubleWrite { thread } => (FileType::DoubleWrite, thread.into()),
        }
    }
}

pub(crate) struct NewFile<'a> {
    pub(crate) role: Role,
    pub(crate) group: Option<&'a str>,
    pub(crate) label: String,
    pub(crate) block_size: usize,
    pub(crate) blocks: u64,
}

pub(crate) struct Files {
    session: Session,
    database: String,
    default_group: String,
    open: Mutex<FxHashMap<Role, File>>,
}

impl Files {
    pub(crate) fn new(session: Session, database: String, default_group: String) -> Files {
        Files {
            session,
            database,
            default_group,
            open: Mutex::default(),
        }
    }

    /// The file, unless it was never completed or has been deleted.
    pub(crate) async fn find(&self, role: Role) -> Result<Option<File>> {
        if let Some(file) = self.open.lock().get(&role) {
            return Ok(Some(file.clone()));
        }
        let listed = self.session.database_files(&self.database).await?;
        let Some(info) = listed
            .iter()
            .find(|info| (info.file_type, info.tag) == role.identity())
        else {
            return Ok(None);
        };
        let file = unless_deleted(self.session.open_file(&info.name).await)?;
        Ok(file.map(|file| self.open.lock().entry(role).or_insert(file).clone()))
    }

    pub(crate) async fn get(&self, role: Role) -> Result<File> {
        self.find(role).await?.ok_or_else(|| {
            let name = match role {
                Role::Blocks(0) => "the control file".to_owned(),
                Role::Blocks(number) => format!("data file {number}"),
                Role::Log { thread, group } => format!("log {group} of redo thread {thread}"),
                Role::DoubleWrite { thread } => format!("the double-write file of thread {thread}"),
            };
            Error::NotFound(format!(
                "{name} of database {} does not exist",
                self.database
            ))
        })
    }

    /// A thread's redo logs, in the order of their groups.
    pub(crate) async fn logs(&self, thread: u32) -> Result<Vec<File>> {
        let mut listed = self.session.database_files(&self.database).await?;
        listed
            .retain(|info| info.file_type == FileType::Redo && info.tag >> 16 == u64::from(thread));
        listed.sort_by_key(|info| info.tag);
        let mut logs = Vec::new();
        for info in listed {
            logs.push(
                self.get(Role::Log {
                    thread,
                    group: info.tag as u16,
                })
                .await?,
            );
        }
        Ok(logs)
    }

    /// The data files that ASM has for the database, by their numbers.
    pub(crate) async fn data_files(&self) -> Result<BTreeMap<u64, FileInfo>> {
        let listed = self.session.database_files(&self.database).await?;
        let data = listed
            .into_iter()
            .filter(|info| info.file_type == FileType::Data);
        Ok(data.map(|info| (info.tag, info)).collect())
    }

    /// For all copies together.
    pub(crate) async fn free_bytes_by_group(&self) -> Result<BTreeMap<String, u64>> {
        let groups = self.session.admin().status().await?.groups;
        Ok(groups
            .into_iter()
            .map(|group| (group.name, group.free_bytes))
            .collect())
    }

    /// A file that nobody can find until it is completed.
    pub(crate) async fn create(&self, new: NewFile<'_>) -> Result<File> {
        let (file_type, tag) = new.role.identity();
        let spec = FileSpec {
            group: new.group.unwrap_or(&self.default_group).to_owned(),
            file_type,
            block_size: new.block_size as u32,
            blocks: new.blocks,
            database: Some(self.database.clone()),
            tag,
            label: new.label,
            alias: None,
        };
        Ok(self.session.create_file(spec).await?)
    }

    /// Creates a file that needs no contents, unless it exists.
    pub(crate) async fn ensure(&self, new: NewFile<'_>) -> Result<()> {
        if self.find(new.role).await?.is_none() {
            self.create(new).await?.complete().await?;
        }
        Ok(())
    }

    pub(crate) async fn delete(&self, role: Role) -> Result<()> {
        if let Some(file) = self.find(role).await? {
            unless_deleted(self.session.delete_file(&file.info().name).await)?;
        }
        self.open.lock().remove(&role);
        Ok(())
    }
}

/// Caches and redo may still mention the blocks of a dropped file. Work on those has nothing to do.
pub(crate) fn unless_deleted<T>(result: Result<T, ashlar_asm_client::Error>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(ashlar_asm_client::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
