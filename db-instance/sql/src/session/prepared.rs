//! The extended protocol: prepared statements, their cached plans, and portals.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ashlar_engine::LockMode;
use bytes::Bytes;
use parking_lot::Mutex;

use super::command::{dump_outputs, validate_outputs};
use super::run::{Running, client_outputs, explain_outputs};
use super::{Client, Column, Description, Flow, Session, client};
use crate::bind::tree::Output;
use crate::error::{Result, SqlError, error};
use crate::parse::{self, ast::Dml, ast::Statement};
use crate::plan::Plan;
use crate::types::{Kind, Type, Value, binary, text};

const MAX_STATEMENTS: usize = 10_000;
const MAX_PORTALS: usize = 1000;
/// How many statements, and how long ones, are remembered by their text.
const MAX_RECENT: usize = 64;
const MAX_RECENT_BYTES: usize = 2048;
/// A join is planned again after this long, since its tables may have grown.
const JOIN_PLAN_LIFE: Duration = Duration::from_secs(2);

pub struct Prepared {
    sql: String,
    /// None for an empty text.
    statement: Option<Statement>,
    declared: Vec<u32>,
    parameters: Vec<Type>,
    outputs: Option<Vec<Output>>,
    /// With the time at which it was made.
    plan: Mutex<Option<(Arc<Plan>, Duration)>>,
}

enum Progress {
    Bound(Vec<Value>),
    /// With the number of savepoints that there were when it started.
    Suspended(Running, usize),
    Finished,
}

pub struct Portal {
    prepared: Arc<Prepared>,
    formats: Vec<i16>,
    progress: Progress,
}

impl Portal {
    /// Whether it has seen nothing that was done after the savepoint at this place.
    pub fn predates(&self, savepoint: usize) -> bool {
        !matches!(self.progress, Progress::Suspended(_, depth) if depth > savepoint)
    }

    /// Notes that the savepoints from this place on are released.
    pub fn outlive(&mut self, savepoint: usize) {
        if let Progress::Suspended(_, depth) = &mut self.progress {
            *depth = savepoint.min(*depth);
        }
    }
}

fn declared_type(oid: u32) -> Result<Type> {
    let ty = if oid == 0 {
        Some(Kind::Unknown.into())
    } else {
        Type::from_oid(oid)
    };
    ty.ok_or_else(|| SqlError::unsupported(format_args!("a parameter of the type with OID {oid}")))
}

fn plan_outputs(dml: &Dml, plan: &Plan) -> Option<Vec<Output>> {
    if matches!(dml, Dml::Explain(_)) {
        Some(explain_outputs())
    } else {
        client_outputs(plan).map(<[_]>::to_vec)
    }
}

fn check_formats(codes: &[i16], count: usize, what: &str) -> Result<()> {
    if codes.len() > 1 && codes.len() != count || codes.iter().any(|code| !matches!(code, 0 | 1)) {
        return Err(error!(
            PROTOCOL_VIOLATION,
            "bind message has {} format codes for {count} {what}, and each must be 0 or 1",
            codes.len()
        ));
    }
    Ok(())
}

fn undefined_portal(name: &str) -> SqlError {
    error!(UNDEFINED_PORTAL, "portal \"{name}\" does not exist")
        .with_hint("A portal lasts until its transaction ends.")
}

impl Session {
    /// Parse. A type of 0 is inferred. The unnamed statement has the name `""`.
    pub async fn parse(
        &mut self,
        name: &str,
        sql: &str,
        type_oids: &[u32],
    ) -> Result<(), SqlError> {
        self.statements.remove("");
        let (cancel, timeout) = (self.cancel.clone(), self.settings.statement_timeout);
        let prepared = if self.statements.contains_key(name) {
            Err(error!(
                DUPLICATE_STATEMENT,
                "prepared statement \"{name}\" already exists"
            ))
        } else if self.statements.len() >= MAX_STATEMENTS {
            Err(error!(
                LIMIT,
                "a session holds at most {MAX_STATEMENTS} prepared statements"
            )
            .with_hint("Close some, or use DEALLOCATE ALL."))
        } else {
            cancel
                .guard(timeout, pin!(self.prepare(sql, type_oids)))
                .await
                .map_err(|error| error.locate(sql))
        };
        let prepared = self.settle(prepared).await?;
        self.statements.insert(name.to_owned(), prepared);
        Ok(())
    }

    async fn prepare(&mut self, sql: &str, type_oids: &[u32]) -> Result<Arc<Prepared>> {
        if let Some(known) = self
            .recent
            .get(sql)
            .filter(|known| known.declared == type_oids)
            .cloned()
        {
            known
                .statement
                .iter()
                .try_for_each(|statement| self.check_runnable(statement))?;
            if !matches!(known.statement, Some(Statement::Dml(_)))
                || self.cached_plan(&known).await?.is_some()
            {
                return Ok(known);
            }
        }
        let mut statements = parse::statements(sql)?;
        let statement = statements.pop();
        if !statements.is_empty() {
            return Err(error!(
                SYNTAX,
                "cannot insert multiple commands into a prepared statement"
            ));
        }
        statement
            .iter()
            .try_for_each(|statement| self.check_runnable(statement))?;
        let mut parameters = type_oids
            .iter()
            .copied()
            .map(declared_type)
            .collect::<Result<Vec<_>>>()?;
        let (outputs, plan) = match &statement {
            Some(Statement::Dml(dml)) => {
                let plan = self.compile(dml, Some(&parameters), &[]).await?;
                parameters.clone_from(&plan.statement.parameters);
                (
                    plan_outputs(dml, &plan),
                    Some((plan, self.caller.dictionary.database.env().now())),
                )
            }
            Some(Statement::Show(name)) => (Some(self.show(name.as_deref())?.0), None),
            Some(Statement::Dump(..)) => (Some(dump_outputs()), None),
            Some(Statement::Validate) => (Some(validate_outputs()), None),
            _ => (None, None),
        };
        let prepared = Arc::new(Prepared {
            sql: sql.to_owned(),
            statement,
            declared: type_oids.to_vec(),
            parameters,
            outputs,
            plan: plan.into(),
        });
        if sql.len() <= MAX_RECENT_BYTES {
            if self.recent.len() >= MAX_RECENT {
                self.recent.clear();
            }
            self.recent.insert(sql.to_owned(), prepared.clone());
        }
        Ok(prepared)
    }

    /// Takes the locks of a statement's plan, and returns the plan if it still holds.
    async fn cached_plan(&mut self, prepared: &Prepared) -> Result<Option<Arc<Plan>>> {
        let Some((plan, made)) = prepared.plan.lock().clone() else {
            return Ok(None);
        };
        let caller = self.caller.clone();
        let database = &caller.dictionary.database;
        let transaction = self.work().transaction(database);
        for key in &plan.locks {
            transaction.lock(*key, LockMode::Shared).await?;
        }
        let fresh = !plan.statement.joins || database.env().now() < made + JOIN_PLAN_LIFE;
        Ok((fresh && plan.version == database.ddl_version()).then_some(plan))
    }

    async fn current_plan(&mut self, prepared: &Prepared, dml: &Dml) -> Result<Arc<Plan>> {
        if let Some(plan) = self.cached_plan(prepared).await? {
            return Ok(plan);
        }
        let plan = Box::pin(self.compile(dml, Some(&prepared.parameters), &[])).await?;
        let shape = |outputs: &Option<Vec<Output>>| {
            outputs
                .as_ref()
                .map(|outputs| client::describe(outputs, &[]))
        };
        if shape(&plan_outputs(dml, &plan)) != shape(&prepared.outputs) {
            return Err(
                error!(UNSUPPORTED, "cached plan must not change result type")
                    .with_hint("Prepare the statement again."),
            );
        }
        *prepared.plan.lock() = Some((plan.clone(), self.caller.dictionary.database.env().now()));
        Ok(plan)
    }

    pub(super) fn statement(&self, name: &str) -> Result<&Arc<Prepared>> {
        self.statements.get(name).ok_or_else(|| {
            error!(
                UNDEFINED_STATEMENT,
                "prepared statement \"{name}\" does not exist"
            )
        })
    }

    /// Bind. A format is 0 for text or 1 for binary; none means text, and one counts for all.
    pub async fn bind(
        &mut self,
        portal: &str,
        statement: &str,
        parameter_formats: &[i16],
        parameters: &[Option<Bytes>],
        result_formats: &[i16],
    ) -> Result<(), SqlError> {
        let bound = self.statement(statement).and_then(|prepared| {
            if !portal.is_empty() && self.portals.contains_key(portal) {
                return Err(error!(
                    DUPLICATE_PORTAL,
                    "portal \"{portal}\" already exists"
                ));
            }
            if self.portals.len() >= MAX_PORTALS {
                return Err(
                    error!(LIMIT, "a transaction holds at most {MAX_PORTALS} portals")
                        .with_hint("Close some."),
                );
            }
            prepared
                .statement
                .iter()
                .try_for_each(|statement| self.check_runnable(statement))?;
            prepared
                .outputs
                .iter()
                .try_for_each(|outputs| check_formats(result_formats, outputs.len(), "columns"))?;
            let values =
                self.read_parameters(&prepared.parameters, parameter_formats, parameters)?;
            Ok(Portal {
                prepared: prepared.clone(),
                formats: result_formats.to_vec(),
                progress: Progress::Bound(values),
            })
        });
        let bound = self.settle(bound).await?;
        self.portals.insert(portal.to_owned(), bound);
        Ok(())
    }

    fn read_parameters(
        &self,
        types: &[Type],
        formats: &[i16],
        parameters: &[Option<Bytes>],
    ) -> Result<Vec<Value>> {
        let (given, needed) = (parameters.len(), types.len());
        if given != needed {
            return Err(error!(
                PROTOCOL_VIOLATION,
                "bind message supplies {given} parameters, but the prepared statement requires {needed}"
            ));
        }
        check_formats(formats, given, "parameters")?;
        let read = |(place, (bytes, ty)): (usize, (&Option<Bytes>, &Type))| {
            let value = match bytes {
                None => Ok(Value::Null),
                Some(bytes) if client::is_binary(formats, place) => binary::read(bytes, *ty),
                Some(bytes) => text::utf8(bytes)
                    .and_then(|spelled| text::read(spelled, *ty, &self.settings.zone)),
            };
            value.map_err(|error| error.with_context(format!("parameter ${}", place + 1)))
        };
        parameters.iter().zip(types).enumerate().map(read).collect()
    }

    /// Describe, for a statement.
    pub async fn describe_statement(&mut self, name: &str) -> Result<Description, SqlError> {
        let description = self.statement(name).map(|prepared| Description {
            parameters: prepared.parameters.iter().map(|ty| ty.oid()).collect(),
            columns: prepared
                .outputs
                .as_ref()
                .map(|outputs| client::describe(outputs, &[])),
        });
        self.settle(description).await
    }

    /// Describe, for a portal. None means that it returns no rows.
    pub async fn describe_portal(&mut self, name: &str) -> Result<Option<Vec<Column>>, SqlError> {
        let portal = self.portals.get(name).ok_or_else(|| undefined_portal(name));
        let columns = portal.map(|portal| {
            portal
                .prepared
                .outputs
                .as_ref()
                .map(|outputs| client::describe(outputs, &portal.formats))
        });
        self.settle(columns).await
    }

    /// Execute: sends up to `max_rows` rows, or all if that is 0.
    pub async fn execute(
        &mut self,
        portal: &str,
        max_rows: u32,
        client: &mut dyn Client,
    ) -> Result<Flow, SqlError> {
        let flow = self.run_portal(portal, max_rows, client).await;
        self.settle(flow).await
    }

    async fn run_portal(
        &mut self,
        name: &str,
        max_rows: u32,
        client: &mut dyn Client,
    ) -> Result<Flow> {
        let portal = self
            .portals
            .get_mut(name)
            .ok_or_else(|| undefined_portal(name))?;
        let (prepared, formats) = (portal.prepared.clone(), portal.formats.clone());
        let progress = std::mem::replace(&mut portal.progress, Progress::Finished);
        let Some(statement) = &prepared.statement else {
            client.empty();
            return Ok(Flow::Done);
        };
        self.check_runnable(statement)?;
        let flow = match progress {
            Progress::Finished if prepared.outputs.is_none() => Err(error!(
                PREREQUISITE,
                "portal \"{name}\" has been run already"
            )),
            Progress::Finished => {
                "SELECT 0".clone_into(&mut self.tag);
                Ok(Flow::Done)
            }
            _ if !statement.may_return_rows() => {
                self.command(statement, client).await.map(|()| Flow::Done)
            }
            progress => {
                let (cancel, timeout) = (self.cancel.clone(), self.settings.statement_timeout);
                let work = pin!(async {
                    let (running, depth) = self.resume(&prepared, statement, progress).await?;
                    let (flow, rest) = self.deliver(running, &formats, max_rows, client).await?;
                    if let Some((rest, portal)) = rest.zip(self.portals.get_mut(name)) {
                        portal.progress = Progress::Suspended(rest, depth);
                    }
                    Ok(flow)
                });
                cancel.guard(timeout, work).await
            }
        };
        if let Ok(Flow::Done) = flow {
            client.complete(&self.tag);
        }
        flow.map_err(|error| error.locate(&prepared.sql))
    }

    async fn resume(
        &mut self,
        prepared: &Prepared,
        statement: &Statement,
        progress: Progress,
    ) -> Result<(Running, usize)> {
        let parameters = match progress {
            Progress::Suspended(running, depth) => return Ok((running, depth)),
            Progress::Bound(parameters) => parameters,
            Progress::Finished => unreachable!("a finished portal has nothing to resume"),
        };
        let plan = if let Statement::Dml(dml) = statement {
            Some(self.current_plan(prepared, dml).await?)
        } else {
            None
        };
        Ok((
            self.start(statement, plan, parameters).await?,
            self.savepoint_depth(),
        ))
    }

    /// Close, for a statement.
    pub fn close_statement(&mut self, name: &str) {
        self.statements.remove(name);
    }

    /// Close, for a portal.
    pub fn close_portal(&mut self, name: &str) {
        self.portals.remove(name);
    }
}
