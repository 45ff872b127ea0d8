//! Transactions as SQL sees them: implicit ones, BEGIN blocks, savepoints, and what a failure undoes.
//!
//! Settings take part: a rollback restores them, and SET LOCAL lasts until the transaction ends.

use std::sync::Arc;

use ashlar_engine::{Database, Isolation, Savepoint, Transaction};

use super::{Client, Session, TransactionStatus};
use crate::error::{Notice, Result, error, state};
use crate::function::Context;
use crate::parse::ast::{Control, Modes};
use crate::settings::{self, Settings};
use crate::types::datetime;

const MAX_SAVEPOINTS: usize = 100_000;
const MAX_SAVED_SETTINGS_BYTES: usize = 64 << 20;

/// A savepoint.
struct Mark {
    name: String,
    savepoint: Savepoint,
    settings: Arc<Settings>,
    lasting_settings: Arc<Settings>,
    /// What the settings of this savepoint and all earlier ones take.
    settings_bytes: usize,
    read_only: bool,
}

/// The transaction under way.
pub struct Work {
    /// Begun when first needed.
    transaction: Option<Transaction>,
    pub isolation: Isolation,
    pub read_only: bool,
    /// The DDL version just before the first snapshot. From then on the isolation level is fixed.
    pub first_version: Option<u64>,
    start: i64,
    marks: Vec<Mark>,
    /// Where the running statement began, if it changes anything.
    pub statement_start: Option<Savepoint>,
    settings_before: Arc<Settings>,
    /// The settings without SET LOCAL.
    pub lasting_settings: Arc<Settings>,
}

impl Work {
    pub fn transaction(&mut self, database: &Database) -> &mut Transaction {
        self.transaction
            .get_or_insert_with(|| database.begin(self.isolation))
    }

    pub fn started(&mut self) -> Option<&mut Transaction> {
        self.transaction.as_mut()
    }

    fn mark(&self, name: &str) -> Result<usize> {
        let place = self.marks.iter().rposition(|mark| mark.name == name);
        place.ok_or_else(|| {
            error!(
                UNDEFINED_SAVEPOINT,
                "savepoint \"{name}\" does not exist (ORA-01086)"
            )
        })
    }
}

impl Session {
    pub(super) fn work(&mut self) -> &mut Work {
        self.work.get_or_insert_with(|| Work {
            transaction: None,
            isolation: self.settings.isolation,
            read_only: self.settings.read_only,
            first_version: None,
            start: datetime::from_system(self.caller.dictionary.database.env().wall()),
            marks: Vec::new(),
            statement_start: None,
            settings_before: self.settings.clone(),
            lasting_settings: self.settings.clone(),
        })
    }

    pub(super) fn context(&mut self) -> Context {
        let (start, now) = (
            self.work().start,
            datetime::from_system(self.caller.dictionary.database.env().wall()),
        );
        Context::new(self.caller.clone(), self.settings.clone(), start, now)
    }

    pub(super) fn check_writable(&mut self) -> Result<()> {
        if self.work().read_only {
            return Err(error!(
                READ_ONLY,
                "cannot change or lock anything in a read-only transaction (ORA-01456)"
            ));
        }
        Ok(())
    }

    pub(super) fn statement_succeeded(&mut self) {
        self.work
            .iter_mut()
            .for_each(|work| work.statement_start = None);
    }

    pub(super) async fn end_implicit(&mut self) -> Result<()> {
        if self.status == TransactionStatus::Idle {
            self.commit().await
        } else {
            Ok(())
        }
    }

    async fn commit(&mut self) -> Result<()> {
        self.status = TransactionStatus::Idle;
        self.portals.clear();
        self.loading = None;
        let Some(work) = self.work.take() else {
            return Ok(());
        };
        self.settings = work.settings_before;
        if let Some(transaction) = work.transaction {
            transaction.commit().await?;
        }
        self.settings = work.lasting_settings;
        Ok(())
    }

    async fn rollback(&mut self) -> Result<()> {
        self.portals.clear();
        let Some(work) = self.work.take() else {
            return Ok(());
        };
        self.settings = work.settings_before;
        match work.transaction {
            Some(transaction) => Ok(transaction.rollback().await?),
            None => Ok(()),
        }
    }

    /// Commits what came before a DDL statement, and leaves any block open as a new transaction.
    pub(super) async fn commit_before_ddl(&mut self, client: &mut dyn Client) -> Result<()> {
        self.portals.clear();
        let work = self.work();
        (work.first_version, work.statement_start) = (None, None);
        work.marks.clear();
        work.settings_before = work.lasting_settings.clone();
        let Some(transaction) = work.transaction.take() else {
            return Ok(());
        };
        let changed = transaction.has_changes();
        transaction.commit().await?;
        if changed && self.status == TransactionStatus::InTransaction {
            self.notify(
                client,
                &Notice::warning(
                    state::WARNING,
                    "DDL has committed the changes that this transaction made before it",
                ),
            );
        }
        Ok(())
    }

    /// Has the effect of a failed statement. It is for errors that the caller finds itself.
    pub async fn abort(&mut self) {
        self.loading = None;
        if self.status == TransactionStatus::InTransaction
            && self.settings.statement_rollback
            && self.undo_statement().await.is_ok()
        {
            return;
        }
        let last_mark = self
            .work
            .as_ref()
            .and_then(|work| work.marks.len().checked_sub(1));
        if self.status != TransactionStatus::Idle {
            self.status = TransactionStatus::Failed;
            // Rolling back at once frees the locks that others wait for.
            if let Some(place) = last_mark
                && self.rollback_to(place).await.is_ok()
            {
                return;
            }
        }
        // The client hears of the first error. The engine finishes a rollback that fails here, or else recovery does.
        self.rollback().await.ok();
    }

    async fn undo_statement(&mut self) -> Result<()> {
        match &mut self.work {
            Some(Work {
                transaction: Some(transaction),
                statement_start: start @ Some(_),
                ..
            }) => match start.take() {
                Some(savepoint) => Ok(transaction.rollback_to(savepoint).await?),
                None => Ok(()),
            },
            _ => Ok(()),
        }
    }

    async fn rollback_to(&mut self, place: usize) -> Result<()> {
        let Some(work) = &mut self.work else {
            return Ok(());
        };
        work.marks.truncate(place + 1);
        let mark = &work.marks[place];
        (self.settings, work.lasting_settings) =
            (mark.settings.clone(), mark.lasting_settings.clone());
        (work.read_only, work.statement_start) = (mark.read_only, None);
        // A portal that began after the savepoint would see rows that are about to be undone.
        self.portals.retain(|_, portal| portal.predates(place));
        Ok(work
            .transaction
            .get_or_insert_with(|| self.caller.dictionary.database.begin(work.isolation))
            .rollback_to(mark.savepoint)
            .await?)
    }

    pub(super) fn savepoint_depth(&self) -> usize {
        self.work.as_ref().map_or(0, |work| work.marks.len())
    }

    /// Returns the command's tag.
    pub(super) async fn control(
        &mut self,
        control: &Control,
        client: &mut dyn Client,
    ) -> Result<&'static str> {
        let idle = self.status == TransactionStatus::Idle;
        match control {
            Control::Begin(..) if !idle => {
                self.notify(
                    client,
                    &Notice::warning(
                        state::ACTIVE_TRANSACTION,
                        "there is already a transaction in progress",
                    ),
                );
            }
            Control::Commit | Control::Rollback | Control::SetModes(_) if idle => {
                self.notify(
                    client,
                    &Notice::warning(state::NO_TRANSACTION, "there is no transaction in progress"),
                );
            }
            Control::Savepoint(_) | Control::Release(_) | Control::RollbackTo(_) if idle => {
                return Err(error!(
                    NO_TRANSACTION,
                    "savepoints can only be used in transaction blocks"
                )
                .with_hint("Start one with BEGIN."));
            }
            _ => {}
        }
        Ok(match control {
            Control::Begin(tag, modes) => {
                self.set_modes(modes)?;
                self.status = TransactionStatus::InTransaction;
                tag
            }
            Control::Commit if self.status != TransactionStatus::Failed => {
                self.commit().await.map(|()| "COMMIT")?
            }
            Control::Commit | Control::Rollback => {
                self.status = TransactionStatus::Idle;
                self.rollback().await.map(|()| "ROLLBACK")?
            }
            Control::Savepoint(name) => self.set_savepoint(name).map(|()| "SAVEPOINT")?,
            Control::Release(name) => {
                let place = self.work().mark(name)?;
                self.work().marks.truncate(place);
                self.portals
                    .values_mut()
                    .for_each(|portal| portal.outlive(place));
                "RELEASE"
            }
            Control::RollbackTo(name) => {
                let place = self.work().mark(name)?;
                // A rollback that stops part of the way must leave nothing that can be committed.
                self.status = TransactionStatus::Failed;
                self.rollback_to(place).await?;
                self.status = TransactionStatus::InTransaction;
                "ROLLBACK"
            }
            Control::SetModes(modes) => self.set_modes(modes).map(|()| "SET")?,
            Control::SetDefaultModes(Modes {
                isolation,
                read_only,
            }) => {
                isolation.iter().try_for_each(|level| {
                    self.set("default_transaction_isolation", Some(level), false)
                })?;
                read_only.iter().try_for_each(|flag| {
                    self.set(
                        "default_transaction_read_only",
                        Some(settings::on_off(*flag)),
                        false,
                    )
                })?;
                "SET"
            }
        })
    }

    fn set_savepoint(&mut self, name: &str) -> Result<()> {
        let (settings, caller) = (self.settings.clone(), self.caller.clone());
        let work = self.work();
        if work.marks.len() >= MAX_SAVEPOINTS {
            return Err(error!(
                LIMIT,
                "a transaction holds at most {MAX_SAVEPOINTS} savepoints"
            )
            .with_hint("RELEASE those that are done with."));
        }
        let (savepoint, lasting_settings) = (
            work.transaction(&caller.dictionary.database).savepoint(),
            work.lasting_settings.clone(),
        );
        let settings_bytes = match work.marks.last() {
            Some(last)
                if Arc::ptr_eq(&last.settings, &settings)
                    && Arc::ptr_eq(&last.lasting_settings, &lasting_settings) =>
            {
                last.settings_bytes
            }
            last => {
                last.map_or(0, |last| last.settings_bytes)
                    + settings.bytes()
                    + lasting_settings.bytes()
            }
        };
        if settings_bytes > MAX_SAVED_SETTINGS_BYTES {
            return Err(error!(
                LIMIT,
                "the savepoints of a transaction keep at most {MAX_SAVED_SETTINGS_BYTES} bytes of settings"
            )
            .with_hint("RELEASE those that are done with."));
        }
        work.marks.push(Mark {
            name: name.to_owned(),
            savepoint,
            settings,
            lasting_settings,
            settings_bytes,
            read_only: work.read_only,
        });
        Ok(())
    }

    pub(super) fn set_modes(&mut self, modes: &Modes) -> Result<()> {
        self.set_isolation(
            modes.isolation.map(settings::isolation_named).transpose()?,
            modes.read_only,
        )
    }

    pub(super) fn set_isolation(
        &mut self,
        isolation: Option<Isolation>,
        read_only: Option<bool>,
    ) -> Result<()> {
        let work = self.work();
        let changes = isolation.is_some_and(|isolation| isolation != work.isolation);
        if (changes || work.read_only && read_only == Some(false))
            && (work.first_version.is_some() || !work.marks.is_empty())
        {
            return Err(error!(
                ACTIVE_TRANSACTION,
                "the transaction's mode must be set before any query or savepoint (ORA-01453)"
            ));
        }
        if changes {
            // So far it has at most locked names, to prepare statements; running one locks them again.
            work.transaction = None;
        }
        (work.isolation, work.read_only) = (
            isolation.unwrap_or(work.isolation),
            read_only.unwrap_or(work.read_only),
        );
        Ok(())
    }
}
