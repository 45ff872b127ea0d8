//! DDL. Each statement has a transaction to itself, in which it changes the dictionary and the
//! segments together, under exclusive locks on every name involved.

mod account;
mod index;
mod index_build;
mod segment;
mod sequence;
mod storage;
mod table;
mod validate;

use std::sync::Arc;

use ashlar_engine::{LockMode, Transaction};
pub use validate::validate;

use crate::bind::tree::{Rel, Statement};
use crate::bind::{self, Binder};
use crate::dictionary::{self, Dictionary, Identity, Object, Rights, SYS, Table};
use crate::error::{Notice, Result, SqlError, error};
use crate::execute::Execution;
use crate::function::Context;
use crate::parse::MAX_NAME_BYTES;
use crate::parse::ast::{Ddl, Name, ObjectKind};
use crate::plan;
use crate::views::View;

/// One DDL statement at work.
pub struct Definer<'a> {
    context: &'a Context,
    dictionary: &'a Dictionary,
    rights: &'a Rights,
    transaction: &'a mut Transaction,
    notices: &'a mut Vec<Notice>,
    /// The owner of the object at hand, and so of the names that go with it.
    schema: String,
    /// The ids of the tables and sequences that have been dropped.
    dropped: Vec<u32>,
    /// The tablespace that is being dropped, whose contents may go even if it is read-only.
    vacated: Option<u32>,
    /// What [`Definer::conclude`] is to do.
    lasting: Vec<storage::Lasting>,
}

/// Held shared by all DDL, before any other lock, and exclusively by VALIDATE DATABASE.
fn gate() -> u64 {
    dictionary::lock_key(SYS, "")
}

/// Held shared to define anything in a schema, and exclusively to drop its user.
fn schema_lock(user: &str) -> u64 {
    dictionary::lock_key(user, "")
}

/// Held shared to put a segment in a tablespace, and exclusively to drop or rename the tablespace.
fn tablespace_lock(number: u32) -> u64 {
    dictionary::lock_key("", &number.to_string())
}

fn wrong_kind(name: &Name, found: &Object, wanted: ObjectKind) -> SqlError {
    error!(
        WRONG_OBJECT_TYPE,
        "{} \"{name}\" is no {}",
        found.kind().word(),
        wanted.word()
    )
    .at(name.at)
}

impl<'a> Definer<'a> {
    pub fn new(
        context: &'a Context,
        rights: &'a Rights,
        transaction: &'a mut Transaction,
        notices: &'a mut Vec<Notice>,
    ) -> Self {
        Self {
            context,
            dictionary: &context.caller.dictionary,
            rights,
            transaction,
            notices,
            schema: rights.user.clone(),
            dropped: Vec::new(),
            vacated: None,
            lasting: Vec::new(),
        }
    }

    /// Takes the locks, and does all that a rollback takes back, so it may be dropped. Returns the
    /// command's tag. The caller goes on to [`Definer::conclude`] and commits, or after an error rolls back.
    pub async fn prepare(&mut self, ddl: &Ddl) -> Result<String> {
        if let Ddl::CreateTablespace(_)
        | Ddl::AlterTablespace(..)
        | Ddl::AlterDataFile { .. }
        | Ddl::DropTablespace { .. }
        | Ddl::CreateRollbackSegment { .. } = ddl
        {
            self.rights.require_dba("managing storage")?;
        }
        self.transaction.lock(gate(), LockMode::Shared).await?;
        let tag = self.define(ddl).await?;
        self.revoke_on_dropped().await?;
        if let Ddl::Account(_) = ddl {
            self.dictionary.announce_rights(self.transaction).await?;
        }
        Ok(tag)
    }

    async fn define(&mut self, ddl: &Ddl) -> Result<String> {
        let tag = match ddl {
            Ddl::Account(account) => self.account(account).await,
            Ddl::CreateTable(create) => return self.create_table(create).await,
            Ddl::AlterTable {
                name,
                if_exists,
                changes,
            } => self
                .alter_table(name, *if_exists, changes)
                .await
                .map(|()| "ALTER TABLE"),
            Ddl::CreateIndex(create) => self.create_index(create).await.map(|()| "CREATE INDEX"),
            Ddl::CreateSequence {
                name,
                if_not_exists,
                options,
            } => self
                .create_sequence(name, *if_not_exists, options)
                .await
                .map(|()| "CREATE SEQUENCE"),
            Ddl::Drop {
                kind,
                names,
                if_exists,
            } => {
                self.drop_objects(*kind, names, *if_exists).await?;
                return Ok(format!("DROP {}", kind.word().to_uppercase()));
            }
            Ddl::Truncate {
                names,
                reuse_storage,
            } => self
                .truncate(names, *reuse_storage)
                .await
                .map(|()| "TRUNCATE TABLE"),
            Ddl::AlterSegment {
                kind,
                name,
                if_exists,
                change,
            } => {
                self.alter_segment(*kind, name, *if_exists, change).await?;
                return Ok(format!("ALTER {}", kind.word().to_uppercase()));
            }
            Ddl::Analyze { name, computes } => {
                self.analyze(name, *computes).await.map(|()| "ANALYZE")
            }
            Ddl::CreateTablespace(_) => Ok("CREATE TABLESPACE"),
            Ddl::AlterTablespace(name, change) => self
                .lock_for_change(name, change)
                .await
                .map(|()| "ALTER TABLESPACE"),
            Ddl::AlterDataFile {
                file,
                tablespace,
                change,
            } => {
                let tag = if tablespace.is_some() {
                    "ALTER TABLESPACE"
                } else {
                    "ALTER DATABASE"
                };
                self.alter_data_file(file, tablespace.as_deref(), *change)
                    .await
                    .map(|()| tag)
            }
            Ddl::DropTablespace {
                name,
                if_exists,
                contents,
            } => self
                .vacate(name, *if_exists, *contents)
                .await
                .map(|()| "DROP TABLESPACE"),
            Ddl::CreateRollbackSegment { tablespace, .. } => self
                .lock_tablespace(
                    tablespace
                        .as_deref()
                        .unwrap_or(storage::ROLLBACK_TABLESPACE),
                    LockMode::Shared,
                )
                .await
                .map(|_| "CREATE ROLLBACK SEGMENT"),
        };
        tag.map(str::to_owned)
    }

    async fn claim(&mut self, name: &str) -> Result<Option<Object>> {
        self.dictionary
            .claim(self.transaction, &self.schema, name)
            .await
    }

    async fn claim_written(&mut self, name: &Name) -> Result<Option<Object>> {
        self.enter_schema(name).await?;
        self.claim(&name.name).await
    }

    /// Checks that the user may define things in the schema of `name`, and makes that the current one.
    async fn enter_schema(&mut self, name: &Name) -> Result<()> {
        let schema = name.schema.as_deref().unwrap_or(&self.rights.user);
        if matches!(schema, SYS | "pg_catalog" | "information_schema") {
            return Err(bind::system_object(name));
        }
        if schema != self.rights.user && self.has_user(schema).await? {
            self.rights
                .require_dba(format_args!("defining \"{name}\" in another user's schema"))?;
        }
        self.transaction
            .lock(schema_lock(schema), LockMode::Shared)
            .await?;
        if !self.has_user(schema).await? || !(self.rights.is_dba || schema == self.rights.user) {
            return Err(
                error!(UNDEFINED_SCHEMA, "schema \"{schema}\" does not exist")
                    .with_hint(format!(
                        "Each user has one schema. Leave it out, or write {}.{}.",
                        self.rights.user, name.name
                    ))
                    .at(name.at),
            );
        }
        schema.clone_into(&mut self.schema);
        Ok(())
    }

    /// Locks a name for a new object. Returns false if it is taken and that is to be let pass.
    async fn claim_free(&mut self, name: &Name, if_not_exists: bool) -> Result<bool> {
        match self.claim_written(name).await? {
            None => return Ok(true),
            Some(_) if if_not_exists => self.notices.push(Notice::note(format!(
                "relation \"{name}\" already exists, skipping"
            ))),
            Some(_) => return Err(already_exists(&name.name)),
        }
        Ok(false)
    }

    /// Locks an existing object. Returns None if there is none and that is to be let pass.
    async fn claim_existing(
        &mut self,
        kind: ObjectKind,
        name: &Name,
        if_exists: bool,
    ) -> Result<Option<Object>> {
        let found = self.claim_written(name).await?;
        self.expect_kind(found, kind, name, if_exists)
    }

    fn expect_kind(
        &mut self,
        found: Option<Object>,
        kind: ObjectKind,
        name: &Name,
        if_exists: bool,
    ) -> Result<Option<Object>> {
        match found {
            Some(object) if object.kind() == kind => return Ok(Some(object)),
            Some(object) => return Err(wrong_kind(name, &object, kind)),
            None if View::find(name.schema.as_deref(), &name.name).is_some() && !if_exists => {
                return Err(bind::system_object(name));
            }
            None if if_exists => self.notices.push(Notice::note(format!(
                "{} \"{name}\" does not exist, skipping",
                kind.word()
            ))),
            None if kind == ObjectKind::Index => {
                return Err(error!(
                    UNDEFINED_OBJECT,
                    "index \"{name}\" does not exist (ORA-01418)"
                ));
            }
            None => return Err(bind::undefined_table(name)),
        }
        Ok(None)
    }

    async fn claim_table(&mut self, name: &Name, if_exists: bool) -> Result<Option<Table>> {
        Ok(
            match self
                .claim_existing(ObjectKind::Table, name, if_exists)
                .await?
            {
                Some(Object::Table(table)) => Some(Arc::unwrap_or_clone(table)),
                _ => None,
            },
        )
    }

    /// Locks a free name made of these parts, such as `emp_pkey`, or else `emp_pkey1`.
    async fn invent_name(&mut self, table: &Table, parts: &[&str], suffix: &str) -> Result<String> {
        let stem = [&[table.name()], parts].concat().join("_");
        let stem = &stem[..stem.floor_char_boundary(MAX_NAME_BYTES - 16)];
        let (mut name, mut attempt) = (format!("{stem}_{suffix}"), 0);
        while table.has_constraint_or_index(&name) || self.claim(&name).await?.is_some() {
            attempt += 1;
            name = format!("{stem}_{suffix}{attempt}");
        }
        Ok(name)
    }

    async fn identity(&mut self, name: &str) -> Result<Identity> {
        let id = self.dictionary.database.next_object_id().await?;
        Ok(Identity {
            id,
            owner: self.schema.clone(),
            name: name.to_owned(),
            created: self.context.statement_start,
        })
    }

    async fn drop_objects(
        &mut self,
        kind: ObjectKind,
        names: &[Name],
        if_exists: bool,
    ) -> Result<()> {
        let mut orphans = Vec::new();
        for name in names {
            match self.claim_existing(kind, name, if_exists).await? {
                None => {}
                Some(Object::Table(table)) => self.drop_table(&table, &mut orphans).await?,
                Some(Object::Index(table)) => self.drop_plain_index(&table, &name.name).await?,
                Some(Object::Sequence(sequence)) => self.drop_sequence(sequence).await?,
            }
        }
        self.erase_sequences(&orphans).await
    }

    /// Readies a statement that is part of this one.
    async fn execution(
        &mut self,
        bind: impl Fn(&mut Binder<'_>) -> Result<Statement<Rel>>,
    ) -> Result<Execution> {
        let plan =
            Arc::new(plan::compile(&self.context.caller, self.transaction, None, &[], bind).await?);
        let context = self
            .context
            .for_statement(self.transaction, plan.statement.needs)
            .await?;
        Ok(Execution::new(
            &plan,
            Vec::new(),
            context,
            self.transaction.snapshot().await?,
        ))
    }
}

fn already_exists(name: &str) -> SqlError {
    error!(
        DUPLICATE_TABLE,
        "relation \"{name}\" already exists (ORA-00955)"
    )
}
