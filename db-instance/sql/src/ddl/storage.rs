//! Tablespaces, data files and rollback segments. The engine makes each change atomic by itself.

use ashlar_engine::{DataFileSpec, Isolation, LockMode, TablespaceSpec};

use super::{Definer, tablespace_lock};
use crate::dictionary::Object;
use crate::error::{Notice, Result, error};

const BUILT_IN: [&str; 5] = ["system", "sysaux", "undo", "temp", "users"];

impl Definer<'_> {
    pub(super) async fn create_tablespace(&mut self, spec: &TablespaceSpec) -> Result<()> {
        self.transaction
            .lock(tablespace_lock(&spec.name), LockMode::Exclusive)
            .await?;
        Ok(self
            .dictionary
            .database
            .create_tablespace(spec.clone())
            .await?)
    }

    pub(super) async fn add_data_file(
        &mut self,
        tablespace: &str,
        file: &DataFileSpec,
    ) -> Result<()> {
        self.transaction
            .lock(tablespace_lock(tablespace), LockMode::Shared)
            .await?;
        Ok(self
            .dictionary
            .database
            .add_data_file(tablespace, file.clone())
            .await?)
    }

    pub(super) async fn create_rollback_segment(
        &mut self,
        name: &str,
        tablespace: Option<&str>,
        public: bool,
    ) -> Result<()> {
        let tablespace = tablespace.unwrap_or("system");
        self.transaction
            .lock(tablespace_lock(tablespace), LockMode::Shared)
            .await?;
        Ok(self
            .dictionary
            .database
            .create_rollback_segment(name, tablespace, public)
            .await?)
    }

    /// Segments are freed only by a commit, so the contents go first, in a transaction of their own.
    pub(super) async fn drop_tablespace(
        &mut self,
        name: &str,
        if_exists: bool,
        contents: bool,
    ) -> Result<()> {
        let database = &self.dictionary.database;
        if contents {
            let mut transaction = database.begin(Isolation::ReadCommitted);
            let mut first = Definer {
                transaction: &mut transaction,
                notices: self.notices,
                ..*self
            };
            first.vacate(name, true).await?;
            transaction.commit().await?;
        }
        if self.vacate(name, false).await? {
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

    /// Locks a tablespace, checks that it may be dropped, and then empties it if `allowed`. Says whether it exists.
    async fn vacate(&mut self, name: &str, allowed: bool) -> Result<bool> {
        let database = &self.dictionary.database;
        if BUILT_IN.contains(&name) {
            return Err(error!(
                PRIVILEGE,
                "tablespace \"{name}\" is built in, and cannot be dropped"
            ));
        }
        self.transaction
            .lock(tablespace_lock(name), LockMode::Exclusive)
            .await?;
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
        self.drop_contents(name, allowed).await?;
        Ok(database
            .tablespaces()
            .await?
            .iter()
            .any(|tablespace| tablespace.name == name))
    }

    async fn drop_contents(&mut self, tablespace: &str, allowed: bool) -> Result<()> {
        let catalog = self.dictionary.catalog(self.transaction).await?;
        let tables = catalog
            .tables
            .iter()
            .filter(|table| table.placement.tablespace == tablespace)
            .map(|table| table.name());
        let indexes = catalog
            .indexes()
            .filter(|(_, index)| index.placement.tablespace == tablespace)
            .map(|(_, index)| index.name());
        let mut orphans = Vec::new();
        for name in tables.chain(indexes).collect::<Vec<_>>() {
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
