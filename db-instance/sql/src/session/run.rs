//! Starts statements and sends their rows, for the simple and the extended protocol alike.

use std::fmt::Write;
use std::pin::pin;
use std::sync::Arc;

use ashlar_engine::{Isolation, Segment, Snapshot};

use super::command::{dump_outputs, text_outputs, validate_outputs};
use super::{Client, Flow, Loading, Session};
use crate::bind::tree::{Action, Output};
use crate::dictionary::{Dictionary, Index, SYS};
use crate::error::{Result, error};
use crate::execute::Execution;
use crate::execute::copy::Loader;
use crate::parse::ast::{Dml, Statement};
use crate::plan::{self, Plan};
use crate::types::{Type, Value};

/// A statement that has started, and may have rows to give.
pub enum Running {
    Planned(Box<Execution>),
    /// The rows of SHOW, EXPLAIN or VALIDATE, and the tag.
    Listed(Vec<Output>, std::vec::IntoIter<Vec<Value>>, &'static str),
}

impl Running {
    fn outputs(&self) -> Option<&[Output]> {
        match self {
            Self::Planned(execution) => client_outputs(execution.plan()),
            Self::Listed(outputs, ..) => Some(outputs),
        }
    }
}

/// The columns that the client gets as rows; COPY's travel otherwise.
pub fn client_outputs(plan: &Plan) -> Option<&[Output]> {
    plan.statement
        .outputs
        .as_deref()
        .filter(|_| !matches!(plan.statement.action, Action::CopyOut(_)))
}

pub fn explain_outputs() -> Vec<Output> {
    text_outputs(&["QUERY PLAN"])
}

/// The indexes of a plan's tables that an old snapshot must not read. Fails if it must not read a table.
async fn newer_indexes(
    dictionary: &Dictionary,
    snapshot: &Snapshot,
    plan: &Plan,
) -> Result<Vec<Segment>> {
    let mut newer = Vec::new();
    for table in plan
        .tables
        .iter()
        .filter(|table| table.identity.owner != SYS)
    {
        for segment in table.indexes.iter().map(Index::segment) {
            newer.extend((!snapshot.sees(segment).await?).then_some(segment));
        }
        let needs_indexes = matches!(plan.statement.action, Action::Insert(_, Some(_)));
        if needs_indexes && !newer.is_empty()
            || !snapshot.sees(table.segment()).await?
            || !dictionary.had_columns(snapshot, table).await?
        {
            return Err(error!(SERIALIZATION, "table \"{}\" was created, altered or truncated after this transaction's snapshot (ORA-01466)", table.name())
                .with_hint("Run the transaction again."));
        }
    }
    Ok(newer)
}

impl Session {
    pub(super) async fn compile(
        &mut self,
        dml: &Dml,
        parameters: Option<&[Type]>,
        hidden: &[Segment],
    ) -> Result<Arc<Plan>> {
        let caller = self.caller.clone();
        let transaction = self.work().transaction(&caller.dictionary.database);
        let held = transaction.lock_count();
        let plan = plan::compile(&caller, transaction, parameters, hidden, |binder| {
            binder.statement(dml)
        })
        .await;
        // Or else merely naming a table would keep its owner from changing it.
        plan.map(Arc::new)
            .inspect_err(|_| transaction.keep_locks(held))
    }

    /// A statement of a Query message. On [`Flow::Done`] the tag is set, and the caller sends it.
    pub(super) async fn run_simple(
        &mut self,
        statement: &Statement,
        client: &mut dyn Client,
    ) -> Result<Flow> {
        self.check_runnable(statement)?;
        if !statement.may_return_rows() {
            return self.command(statement, client).await.map(|()| Flow::Done);
        }
        let (cancel, timeout) = (self.cancel.clone(), self.settings.statement_timeout);
        let work = pin!(async {
            let plan = if let Statement::Dml(dml) = statement {
                Some(self.compile(dml, None, &[]).await?)
            } else {
                None
            };
            let running = self.start(statement, plan, Vec::new()).await?;
            running
                .outputs()
                .into_iter()
                .for_each(|outputs| self.encoder.columns(client, outputs));
            self.deliver(running, &[], 0, client)
                .await
                .map(|(flow, _)| flow)
        });
        cancel.guard(timeout, work).await
    }

    /// Starts a SHOW, a VALIDATE, or a planned statement whose locks are held. One that changes rows runs to its end.
    pub(super) async fn start(
        &mut self,
        statement: &Statement,
        plan: Option<Arc<Plan>>,
        parameters: Vec<Value>,
    ) -> Result<Running> {
        let (dml, mut plan) = match (statement, plan) {
            (Statement::Dml(dml), Some(plan)) => (&**dml, plan),
            (Statement::Show(name), _) => {
                return self
                    .show(name.as_deref())
                    .map(|(outputs, rows)| Running::Listed(outputs, rows.into_iter(), "SHOW"));
            }
            (&Statement::Dump(file, block), _) => {
                let rows = Box::pin(self.dump(file, block)).await?;
                return Ok(Running::Listed(
                    dump_outputs(),
                    rows.into_iter(),
                    "ALTER SYSTEM",
                ));
            }
            (Statement::Validate, _) => {
                let rows = Box::pin(self.validate()).await?;
                return Ok(Running::Listed(
                    validate_outputs(),
                    rows.into_iter(),
                    "VALIDATE",
                ));
            }
            _ => unreachable!("other statements are commands"),
        };
        if let Dml::Explain(_) = dml {
            let rows: Vec<_> = plan
                .explain()
                .into_iter()
                .map(|line| vec![line.into()])
                .collect();
            return Ok(Running::Listed(
                explain_outputs(),
                rows.into_iter(),
                "EXPLAIN",
            ));
        }
        if plan.statement.writes() {
            self.check_writable()?;
        }
        let mut context = self.context();
        let (work, dictionary) = (self.work(), &context.caller.dictionary);
        let version = dictionary.database.ddl_version();
        let after_ddl = *work.first_version.get_or_insert(version) != version;
        let transaction = work.transaction(&dictionary.database);
        let (snapshot, savepoint) = (transaction.snapshot().await?, transaction.savepoint());
        work.statement_start = plan.statement.writes().then_some(savepoint);
        if after_ddl && work.isolation == Isolation::RepeatableRead {
            let hidden = Box::pin(newer_indexes(dictionary, &snapshot, &plan)).await?;
            if !hidden.is_empty() {
                plan =
                    Box::pin(self.compile(dml, Some(&plan.statement.parameters), &hidden)).await?;
            }
        }
        let transaction = self.work().transaction(&context.caller.dictionary.database);
        context
            .load_catalog(transaction, plan.statement.needs)
            .await?;
        let mut execution = Box::new(Execution::new(&plan, parameters, context, snapshot));
        if plan.statement.writes() && !matches!(dml, Dml::CopyIn(..)) {
            execution.apply(transaction).await?;
        }
        Ok(Running::Planned(execution))
    }

    /// Sends up to `limit` rows, or all if that is 0. A statement that is suspended is handed back.
    pub(super) async fn deliver(
        &mut self,
        running: Running,
        formats: &[i16],
        limit: u32,
        client: &mut dyn Client,
    ) -> Result<(Flow, Option<Running>)> {
        let limit = if limit == 0 { u64::MAX } else { limit.into() };
        let mut execution = match running {
            Running::Planned(execution) => execution,
            Running::Listed(outputs, mut rows, tag) => {
                for row in rows.by_ref().take(limit as usize) {
                    self.encoder
                        .data_row(client, &outputs, &row, formats, &self.settings.zone)?;
                    self.encoder.pace(client).await?;
                }
                tag.clone_into(&mut self.tag);
                return Ok(if rows.len() == 0 {
                    (Flow::Done, None)
                } else {
                    (Flow::Suspended, Some(Running::Listed(outputs, rows, tag)))
                });
            }
        };
        let plan = execution.plan().clone();
        let (outputs, zone, mut sent) = (
            plan.statement.outputs.as_deref().unwrap_or_default(),
            &self.settings.zone,
            0,
        );
        match &plan.statement.action {
            Action::CopyIn(_, columns, _) => {
                self.loading = Some(Box::new(Loading {
                    loader: Loader::new(*execution),
                    script: None,
                }));
                return Ok((
                    Flow::CopyIn {
                        columns: columns.len() as u16,
                    },
                    None,
                ));
            }
            Action::CopyOut(format) => {
                client.copy_out_start(outputs.len() as u16);
                if format.header {
                    self.encoder
                        .copy_line(client, outputs, None, format, zone)?;
                }
                while let Some(slots) = execution.next().await? {
                    self.encoder
                        .copy_line(client, outputs, Some(slots), format, zone)?;
                    self.encoder.pace(client).await?;
                    sent += 1;
                }
                client.copy_out_done();
            }
            _ => {
                while sent < limit
                    && let Some(slots) = execution.next().await?
                {
                    self.encoder
                        .data_row(client, outputs, slots, formats, zone)?;
                    self.encoder.pace(client).await?;
                    sent += 1;
                }
            }
        }
        self.statement_succeeded();
        if sent == limit && client_outputs(&plan).is_some() {
            return Ok((Flow::Suspended, Some(Running::Planned(execution))));
        }
        let (verb, count) = match plan.statement.action {
            Action::Insert(..) => ("INSERT 0", execution.count),
            Action::Update(..) => ("UPDATE", execution.count),
            Action::Delete(_) => ("DELETE", execution.count),
            Action::CopyIn(..) | Action::CopyOut(_) => ("COPY", sent),
            Action::Select | Action::Lock(_) => ("SELECT", sent),
        };
        self.tag.clear();
        let _ = write!(self.tag, "{verb} {count}");
        Ok((Flow::Done, None))
    }
}
