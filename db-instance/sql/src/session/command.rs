//! Statements that are not planned: SET, SHOW, DDL and the like.

use std::pin::pin;
use std::sync::Arc;

use ashlar_engine::Isolation;

use super::{Client, Session, TransactionStatus};
use crate::bind::tree::Output;
use crate::bind::undefined_table;
use crate::ddl::{self, Definer};
use crate::dictionary::Rights;
use crate::error::{Result, error};
use crate::parse::ast::{Control, Ddl, Name, Statement};
use crate::settings;
use crate::types::{Decimal, Kind, Value};

pub fn text_outputs(names: &[&str]) -> Vec<Output> {
    names
        .iter()
        .enumerate()
        .map(|(slot, name)| Output {
            name: (*name).to_owned(),
            slot,
            ty: Kind::Text.into(),
        })
        .collect()
}

pub fn validate_outputs() -> Vec<Output> {
    let mut outputs = text_outputs(&["kind", "name", "blocks", "problem"]);
    outputs[2].ty = Kind::Number.into();
    outputs
}

pub fn dump_outputs() -> Vec<Output> {
    text_outputs(&["part", "value"])
}

impl Session {
    /// After a failure, only the statements that end a transaction or roll part of it back can run.
    pub(super) fn check_runnable(&self, statement: &Statement) -> Result<()> {
        let escapes = matches!(
            statement,
            Statement::Transaction(Control::Commit | Control::Rollback | Control::RollbackTo(_))
        );
        if self.status == TransactionStatus::Failed && !escapes {
            return Err(error!(FAILED_TRANSACTION, "current transaction is aborted, commands ignored until end of transaction block")
                .with_hint("Use ROLLBACK. After SET statement_rollback = on, a failed statement undoes only itself."));
        }
        Ok(())
    }

    /// Runs a statement that returns no rows, and sets the tag.
    pub(super) async fn command(
        &mut self,
        statement: &Statement,
        client: &mut dyn Client,
    ) -> Result<()> {
        let tag = match statement {
            Statement::Transaction(control) => self.control(control, client).await?,
            Statement::Ddl(ddl) => return Box::pin(self.ddl(ddl, client)).await,
            Statement::Set { name, value, local } => {
                self.set(name, value.as_deref(), *local).map(|()| "SET")?
            }
            Statement::Reset(Some(name)) => self.set(name, None, false).map(|()| "RESET")?,
            Statement::Reset(None) => {
                self.reset_all();
                "RESET"
            }
            Statement::Deallocate(Some(name)) => {
                self.statement(name)?;
                self.close_statement(name);
                "DEALLOCATE"
            }
            Statement::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                "DEALLOCATE ALL"
            }
            Statement::DiscardAll if self.status != TransactionStatus::Idle => {
                return Err(error!(
                    ACTIVE_TRANSACTION,
                    "DISCARD ALL cannot run inside a transaction block"
                ));
            }
            Statement::DiscardAll => {
                self.reset_all();
                self.statements.clear();
                self.portals.clear();
                self.caller.sequence_values.lock().clear();
                "DISCARD ALL"
            }
            Statement::Checkpoint => {
                self.rights().await?.require_dba("CHECKPOINT")?;
                Box::pin(self.caller.dictionary.database.checkpoint())
                    .await
                    .map(|()| "CHECKPOINT")?
            }
            Statement::Maintain(tag, tables) => {
                Box::pin(self.maintain(tables)).await.map(|()| *tag)?
            }
            Statement::Dml(_) | Statement::Show(_) | Statement::Validate | Statement::Dump(..) => {
                unreachable!("these may return rows")
            }
        };
        tag.clone_into(&mut self.tag);
        Ok(())
    }

    async fn rights(&mut self) -> Result<Arc<Rights>> {
        self.cancel
            .guard(self.settings.statement_timeout, pin!(self.caller.rights()))
            .await
    }

    async fn ddl(&mut self, ddl: &Ddl, client: &mut dyn Client) -> Result<()> {
        self.check_writable()?;
        self.commit_before_ddl(client).await?;
        let rights = self.rights().await?;
        let (context, mut notices) = (self.context(), Vec::new());
        let dictionary = &*context.caller.dictionary;
        let mut transaction = dictionary.database.begin(Isolation::ReadCommitted);
        let mut definer = Definer::new(&context, &rights, &mut transaction, &mut notices);
        let prepared = self
            .cancel
            .guard(self.settings.statement_timeout, pin!(definer.prepare(ddl)))
            .await;
        let outcome = match prepared {
            Ok(tag) => definer.conclude(ddl).await.map(|()| tag),
            failed => failed,
        };
        match outcome {
            Ok(tag) => self.tag = tag,
            Err(error) => {
                return transaction
                    .rollback()
                    .await
                    .map_err(Into::into)
                    .and(Err(error));
            }
        }
        transaction.commit().await?;
        notices
            .iter()
            .for_each(|notice| self.notify(client, notice));
        Ok(())
    }

    /// It runs in the session's transaction, so that a wait for DDL that waits for this session is a known deadlock.
    pub(super) async fn validate(&mut self) -> Result<Vec<Vec<Value>>> {
        self.caller
            .rights()
            .await?
            .require_dba("VALIDATE DATABASE")?;
        let dictionary = self.caller.dictionary.clone();
        let transaction = self.work().transaction(&dictionary.database);
        let findings = ddl::validate(&dictionary, transaction).await?;
        let rows = findings.into_iter().map(|(kind, name, verdict)| {
            let blocks = Decimal::from(verdict.blocks as i64);
            vec![
                kind.into(),
                name.into(),
                blocks.into(),
                verdict.problem.into(),
            ]
        });
        Ok(rows.collect())
    }

    pub(super) async fn dump(&mut self, file: u16, block: u32) -> Result<Vec<Vec<Value>>> {
        self.caller
            .rights()
            .await?
            .require_dba("ALTER SYSTEM DUMP")?;
        let parts = self
            .caller
            .dictionary
            .database
            .dump_block(file, block)
            .await?;
        Ok(parts
            .into_iter()
            .map(|(part, value)| vec![part.into(), value.into()])
            .collect())
    }

    /// Undo leaves nothing to vacuum, and the planner keeps no statistics, so only the names are checked.
    async fn maintain(&mut self, tables: &[Name]) -> Result<()> {
        let caller = self.caller.clone();
        let transaction = self.work().transaction(&caller.dictionary.database);
        for name in tables {
            let owner = name.schema.as_ref().unwrap_or(&caller.user);
            caller
                .dictionary
                .read(transaction, owner, &name.name)
                .await?
                .ok_or_else(|| undefined_table(name))?;
        }
        Ok(())
    }

    fn reset_all(&mut self) {
        self.work().lasting_settings = self.initial_settings.clone();
        self.settings = self.initial_settings.clone();
    }

    /// Without a value, restores the one that the session began with.
    pub(super) fn set(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<()> {
        let initial = self.initial_settings.clone();
        match (name, value) {
            ("transaction_isolation", _) => self.set_isolation(
                Some(value.map_or(Ok(self.settings.isolation), settings::isolation_named)?),
                None,
            ),
            ("transaction_read_only", _) => {
                let mut read_only = self.settings.read_only;
                value
                    .map(|value| settings::flag(&mut read_only, value))
                    .transpose()?;
                self.set_isolation(None, Some(read_only))
            }
            _ => {
                let value =
                    value.unwrap_or_else(|| initial.get(name).map_or("", |(_, value)| value));
                self.work();
                Arc::make_mut(&mut self.settings).set(name, value)?;
                if local {
                    Ok(())
                } else {
                    Arc::make_mut(&mut self.work().lasting_settings).set(name, value)
                }
            }
        }
    }

    pub(super) fn show(&mut self, name: Option<&str>) -> Result<(Vec<Output>, Vec<Vec<Value>>)> {
        let (name, value) = match name {
            None => {
                let rows = self
                    .settings
                    .all()
                    .map(|(name, value)| vec![name.into(), value.into()]);
                return Ok((text_outputs(&["name", "setting"]), rows.collect()));
            }
            Some(name @ "transaction_isolation") => {
                (name, settings::isolation_name(self.work().isolation))
            }
            Some(name @ "transaction_read_only") => (name, settings::on_off(self.work().read_only)),
            Some(name) => self.settings.get(name)?,
        };
        Ok((text_outputs(&[name]), vec![vec![value.into()]]))
    }
}
