//! Tablespaces, data files and rollback segments. The engine makes each change atomic by itself.

use ashlar_engine::{Isolation, LockMode};

use super::{Definer, gate, tablespace_lock};
use crate::dictionary::{Identity, Object};
use crate::error::{Notice, Result, error};
use crate::parse::ast::Ddl;

pub const ROLLBACK_TABLESPACE: &str = "system";
const BUILT_IN: [&str; 5] = ["system", "sysaux", "undo", "temp", "users"];

impl Definer<'_> {
    pub(super) async fn lock_tablespace(&mut self, name: &str, mode: LockMode) -> Result<()> {
        Ok(self.transaction.lock(tablespace_lock(name), mode).await?)
    }

    /// Follows [`Definer::prepare`] with the changes that no rollback takes back. It must run to its end.
    pub async fn conclude(&mut self, ddl: &Ddl) -> Result<()> {
        let database = &self.dictionary.database;
        match ddl {
            Ddl::CreateTablespace(spec) => database.create_tablespace(spec.clone()).await?,
            Ddl::AddDataFile(name, file) => database.add_data_file(name, file.clone()).await?,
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
        let database = &self.dictionary.database;
        if self.transaction.has_changes() {
            let next = database.begin(Isolation::ReadCommitted);
            std::mem::replace(self.transaction, next).commit().await?;
            self.transaction.lock(gate(), LockMode::Shared).await?;
            self.vacate(name, false).await?;
        }
        let tablespaces = database.tablespaces().await?;
        if tablespaces.iter().any(|tablespace| tablespace.name == name) {
            database.drop_tablespace(name).await?;
        } else if if_exists {
            self.notices.push(Notice::note(format!(
                "tablespace \"{name}\" does not exist, skipping"
            )));
        } else {
            return Err(error!(
                UNDEFINED_OBJECT,
                "tablespace \"{name}\" does not exist (ORA-00959)"
            ));
        }
        Ok(())
    }

    /// Locks a tablespace, checks that it may be dropped, and then empties it if `allowed`.
    pub(super) async fn vacate(&mut self, name: &str, allowed: bool) -> Result<()> {
        let database = &self.dictionary.database;
        if BUILT_IN.contains(&name) {
            return Err(error!(
                PRIVILEGE,
                "tablespace \"{name}\" is built in, and cannot be dropped"
            ));
        }
        self.lock_tablespace(name, LockMode::Exclusive).await?;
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
        self.drop_contents(name, allowed).await
    }

    async fn drop_contents(&mut self, tablespace: &str, allowed: bool) -> Result<()> {
        let catalog = self.dictionary.catalog(self.transaction).await?;
        let tables = catalog
            .tables
            .iter()
            .filter(|table| table.placement.tablespace == tablespace)
            .map(|table| &table.identity);
        let indexes = catalog
            .indexes()
            .filter(|(_, index)| index.placement.tablespace == tablespace)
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
                Some(Object::Table(table)) if table.placement.tablespace == tablespace => {
                    self.drop_table(&table, &mut orphans).await?
                }
                Some(Object::Index(table)) => {
                    let Some(Object::Table(owner)) = self.claim(&table).await? else {
                        continue;
                    };
                    if owner.indexes.iter().any(|index| {
                        index.name() == name && index.placement.tablespace == tablespace
                    }) {
                        self.drop_plain_index(&table, name).await?;
                    }
                }
                _ => {}
            }
        }
        self.erase_sequences(&orphans).await
    }
}
