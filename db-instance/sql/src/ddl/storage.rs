//! Tablespaces, data files and rollback segments. The engine makes each change atomic by itself.

use ashlar_engine::{
    DataFileChange, Isolation, LockMode, Segment, SegmentSettings, TablespaceChange, TablespaceInfo,
};

use super::{Definer, gate, tablespace_lock};
use crate::dictionary::{Identity, Object, writing_lock};
use crate::error::{Notice, Result, SqlError, error};
use crate::parse::ast::{Ddl, FileName};

pub const ROLLBACK_TABLESPACE: &str = "system";
const BUILT_IN: [&str; 5] = ["system", "sysaux", "undo", "temp", "users"];

/// A change that no rollback takes back, with its names looked up and locked.
pub(super) enum Lasting {
    Settings(Segment, SegmentSettings),
    /// With the name of its object.
    Allocate(Segment, String, Option<u64>),
    Deallocate(Segment, Option<u64>),
    File(u16, DataFileChange),
    Quota {
        user: u32,
        tablespace: u32,
        limit: Option<u64>,
    },
    /// Of a user who is being dropped.
    ForgetQuotas(u32),
}

fn undefined_tablespace(name: &str) -> SqlError {
    error!(
        UNDEFINED_OBJECT,
        "tablespace \"{name}\" does not exist (ORA-00959)"
    )
}

impl Definer<'_> {
    pub(super) async fn lock_tablespace(
        &mut self,
        name: &str,
        mode: LockMode,
    ) -> Result<TablespaceInfo> {
        self.find_tablespace(name, mode)
            .await?
            .ok_or_else(|| undefined_tablespace(name))
    }

    /// Locks whichever tablespace has this name once it is locked.
    async fn find_tablespace(
        &mut self,
        name: &str,
        mode: LockMode,
    ) -> Result<Option<TablespaceInfo>> {
        let mut locked = None;
        loop {
            let all = self.dictionary.database.tablespaces().await?;
            match all.into_iter().find(|it| it.name == name) {
                Some(found) if locked != Some(found.number) => {
                    self.transaction
                        .lock(tablespace_lock(found.number), mode)
                        .await?;
                    locked = Some(found.number);
                }
                found => return Ok(found),
            }
        }
    }

    /// READ ONLY waits for the transactions that have changed anything in the tablespace.
    pub(super) async fn lock_for_change(
        &mut self,
        name: &str,
        change: &TablespaceChange,
    ) -> Result<()> {
        let mode = if let TablespaceChange::Rename(_) = change {
            LockMode::Exclusive
        } else {
            LockMode::Shared
        };
        let number = self.lock_tablespace(name, mode).await?.number;
        match change {
            TablespaceChange::ReadOnly(_) => {
                self.transaction
                    .lock(writing_lock(number), LockMode::Exclusive)
                    .await?
            }
            TablespaceChange::AddFiles(_) => drop(
                self.dictionary
                    .lock_for_writing(self.transaction, number)
                    .await?,
            ),
            TablespaceChange::Rename(_) => {}
        }
        Ok(())
    }

    pub(super) async fn alter_data_file(
        &mut self,
        file: &FileName,
        tablespace: Option<&str>,
        change: DataFileChange,
    ) -> Result<()> {
        let files = self.dictionary.database.data_files().await?;
        let (found, shown) = match file {
            FileName::Number(number) => (
                files.iter().find(|it| it.number == *number),
                number.to_string(),
            ),
            FileName::Path(path) => (
                files.iter().find(|it| it.name.eq_ignore_ascii_case(path)),
                format!("'{path}'"),
            ),
        };
        let found = found
            .filter(|found| tablespace.is_none_or(|name| found.tablespace == name))
            .ok_or_else(|| {
                let within = tablespace
                    .map(|name| format!(" in tablespace \"{name}\""))
                    .unwrap_or_default();
                error!(
                    UNDEFINED_OBJECT,
                    "data file {shown} does not exist{within} (ORA-01516)"
                )
                .with_hint("DBA_DATA_FILES and DBA_TEMP_FILES list the files.")
            })?;
        let number = self
            .lock_tablespace(&found.tablespace, LockMode::Shared)
            .await?
            .number;
        self.dictionary
            .lock_for_writing(self.transaction, number)
            .await?;
        self.lasting.push(Lasting::File(found.number, change));
        Ok(())
    }

    async fn carry_out(&mut self, change: Lasting) -> Result<()> {
        let database = &self.dictionary.database;
        match change {
            Lasting::Settings(segment, settings) => {
                database.alter_segment(segment, settings).await?
            }
            Lasting::Allocate(segment, name, bytes) => database
                .allocate_extents(segment, bytes)
                .await
                .map_err(|error| SqlError::from_engine(error, Some(&name)))?,
            Lasting::Deallocate(segment, keep) => database.deallocate_unused(segment, keep).await?,
            Lasting::File(file, change) => database.alter_data_file(file, change).await?,
            Lasting::Quota {
                user,
                tablespace,
                limit,
            } => database.set_quota(user, tablespace, limit).await?,
            Lasting::ForgetQuotas(user) => {
                // A crash must not leave the user there and the limits gone.
                self.commit_and_go_on().await?;
                for quota in database
                    .quotas()
                    .await?
                    .iter()
                    .filter(|quota| quota.owner == user)
                {
                    database.set_quota(user, quota.tablespace, None).await?;
                }
            }
        }
        Ok(())
    }

    /// The new transaction holds no lock.
    async fn commit_and_go_on(&mut self) -> Result<()> {
        let next = self.dictionary.database.begin(Isolation::ReadCommitted);
        Ok(std::mem::replace(self.transaction, next).commit().await?)
    }

    /// Follows [`Definer::prepare`] with the changes that no rollback takes back. It must run to its end.
    pub async fn conclude(&mut self, ddl: &Ddl) -> Result<()> {
        for change in std::mem::take(&mut self.lasting) {
            self.carry_out(change).await?;
        }
        let database = &self.dictionary.database;
        match ddl {
            Ddl::CreateTablespace(spec) => database.create_tablespace(spec.clone()).await?,
            Ddl::AlterTablespace(name, change) => {
                database.alter_tablespace(name, change.clone()).await?
            }
            Ddl::CreateRollbackSegment {
                name,
                tablespace,
                public,
            } => {
                let tablespace = tablespace.as_deref().unwrap_or(ROLLBACK_TABLESPACE);
                database
                    .create_rollback_segment(name, tablespace, *public)
                    .await?
            }
            Ddl::DropTablespace {
                name, if_exists, ..
            } => self.drop_tablespace(name, *if_exists).await?,
            _ => {}
        }
        Ok(())
    }

    /// Segments are freed only by a commit, so the contents go first, in a transaction of their own.
    async fn drop_tablespace(&mut self, name: &str, if_exists: bool) -> Result<()> {
        if self.transaction.has_changes() {
            self.commit_and_go_on().await?;
            self.transaction.lock(gate(), LockMode::Shared).await?;
            self.vacate(name, if_exists, false).await?;
        }
        if self.vacated.is_some() {
            self.dictionary.database.drop_tablespace(name).await?;
        }
        Ok(())
    }

    /// Locks a tablespace, checks that it may be dropped, and then empties it if `allowed`.
    pub(super) async fn vacate(
        &mut self,
        name: &str,
        if_exists: bool,
        allowed: bool,
    ) -> Result<()> {
        let database = &self.dictionary.database;
        if BUILT_IN.contains(&name) {
            return Err(error!(
                PRIVILEGE,
                "tablespace \"{name}\" is built in, and cannot be dropped"
            ));
        }
        self.vacated = self
            .find_tablespace(name, LockMode::Exclusive)
            .await?
            .map(|it| it.number);
        let Some(number) = self.vacated else {
            self.notices.push(Notice::note(format!(
                "tablespace \"{name}\" does not exist, skipping"
            )));
            return if if_exists {
                Ok(())
            } else {
                Err(undefined_tablespace(name))
            };
        };
        if let Some(segment) = database
            .rollback_segments()
            .await?
            .iter()
            .find(|segment| segment.tablespace == name)
        {
            return Err(error!(
                DEPENDENT_OBJECTS,
                "tablespace \"{name}\" holds rollback segment \"{}\" (ORA-01548)", segment.name
            ));
        }
        self.drop_contents(name, number, allowed).await
    }

    async fn drop_contents(&mut self, tablespace: &str, number: u32, allowed: bool) -> Result<()> {
        let catalog = self.dictionary.catalog(self.transaction).await?;
        let tables = catalog
            .tables
            .iter()
            .filter(|table| table.placement.tablespace == number)
            .map(|table| &table.identity);
        let indexes = catalog
            .indexes()
            .filter(|(_, index)| index.placement.tablespace == number)
            .map(|(_, index)| &index.identity);
        let mut orphans = Vec::new();
        for Identity { owner, name, .. } in tables.chain(indexes).collect::<Vec<_>>() {
            self.schema.clone_from(owner);
            if !allowed {
                return Err(error!(
                    PREREQUISITE,
                    "tablespace \"{tablespace}\" is not empty: it holds \"{name}\" (ORA-01549)"
                )
                .with_hint("Add INCLUDING CONTENTS to drop what it holds too."));
            }
            // The object may have gone, and another have taken its name, since the catalog was read.
            match self.claim(name).await? {
                Some(Object::Table(table)) if table.placement.tablespace == number => {
                    self.drop_table(&table, &mut orphans).await?
                }
                Some(Object::Index(table)) => {
                    let Some(Object::Table(owner)) = self.claim(&table).await? else {
                        continue;
                    };
                    if owner
                        .indexes
                        .iter()
                        .any(|index| index.name() == name && index.placement.tablespace == number)
                    {
                        self.drop_plain_index(&table, name).await?;
                    }
                }
                _ => {}
            }
        }
        self.erase_sequences(&orphans).await
    }
}
