//! Sessions: one method for each message of the protocol.
//!
//! Every method that can fail ends in [`Session::settle`], so that when the caller sees an error, the
//! transaction has already been aborted as far as the rules demand.

mod client;
mod command;
mod prepared;
mod run;
mod server;
mod transaction;

use std::collections::{BTreeMap, VecDeque};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

pub use client::{Client, Column, Description, Flow};
use prepared::{Portal, Prepared};
pub use server::{Server, ServerOptions};
use tokio::sync::Notify;
use transaction::Work;

use crate::error::{Notice, Result, SqlError, error};
use crate::execute::copy::Loader;
use crate::function::Caller;
use crate::parse::{
    self,
    ast::{Privilege, Statement},
};
use crate::settings::Settings;

/// What ReadyForQuery reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionStatus {
    /// Outside BEGIN.
    Idle,
    /// Inside BEGIN.
    InTransaction,
    /// Inside BEGIN, after a statement has failed.
    Failed,
}

/// Cancels whatever statement a session is running.
#[derive(Clone, Default)]
pub struct CancelHandle(Arc<Notify>);

impl CancelHandle {
    /// Has no effect on a session that is idle or committing.
    pub fn cancel(&self) {
        self.0.notify_waiters();
    }

    /// Runs `work`, but drops it on a cancel or when the time is up.
    async fn guard<T>(
        &self,
        timeout: Option<Duration>,
        work: Pin<&mut impl Future<Output = Result<T>>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            result = work => result,
            () = self.0.notified() => Err(error!(CANCELED, "canceling statement due to user request (ORA-01013)")),
            () = async { tokio::time::sleep(timeout.unwrap_or_default()).await }, if timeout.is_some() => {
                Err(error!(CANCELED, "canceling statement due to statement timeout"))
            }
        }
    }
}

/// A COPY FROM that waits for data, and what remains of the Query message that held it.
struct Loading {
    loader: Loader,
    script: Option<(String, VecDeque<Statement>)>,
}

/// One client's connection. Dropping it rolls back. Run each of its futures to the end, or else drop the session too.
pub struct Session {
    caller: Arc<Caller>,
    settings: Arc<Settings>,
    /// What RESET goes back to.
    initial_settings: Arc<Settings>,
    reported_settings: Option<Arc<Settings>>,
    status: TransactionStatus,
    work: Option<Work>,
    statements: BTreeMap<String, Arc<Prepared>>,
    /// Recently parsed statements by their text, for clients that parse the same ones again and again.
    recent: BTreeMap<String, Arc<Prepared>>,
    portals: BTreeMap<String, Portal>,
    loading: Option<Box<Loading>>,
    encoder: client::Encoder,
    /// The tag of the statement that has just run.
    tag: String,
    cancel: CancelHandle,
}

impl Session {
    fn new(caller: Caller, settings: Settings) -> Self {
        let settings = Arc::new(settings);
        Self {
            caller: Arc::new(caller),
            initial_settings: settings.clone(),
            settings,
            reported_settings: None,
            status: TransactionStatus::Idle,
            work: None,
            statements: BTreeMap::new(),
            recent: BTreeMap::new(),
            portals: BTreeMap::new(),
            loading: None,
            encoder: client::Encoder::default(),
            tag: String::new(),
            cancel: CancelHandle::default(),
        }
    }

    /// A Query message: runs all its statements, and commits unless inside BEGIN.
    pub async fn query(&mut self, sql: &str, client: &mut dyn Client) -> Result<Flow, SqlError> {
        self.statements.remove("");
        self.portals.remove("");
        let flow = match parse::statements(sql) {
            Ok(statements) if statements.is_empty() => self
                .end_implicit()
                .await
                .map(|()| client.empty())
                .map(|()| Flow::Done),
            Ok(statements) => self.run_script(sql, statements.into(), client).await,
            Err(error) => Err(error),
        };
        self.settle(flow.map_err(|error| error.locate(sql))).await
    }

    /// The last statement is reported complete only once the message's transaction has committed.
    async fn run_script(
        &mut self,
        sql: &str,
        mut statements: VecDeque<Statement>,
        client: &mut dyn Client,
    ) -> Result<Flow> {
        while let Some(statement) = statements.pop_front() {
            if let flow @ Flow::CopyIn { .. } = self.run_simple(&statement, client).await? {
                if let Some(loading) = &mut self.loading {
                    loading.script = Some((sql.to_owned(), statements));
                }
                return Ok(flow);
            }
            if statements.is_empty() {
                self.end_implicit().await?;
            }
            client.complete(&self.tag);
            if !statements.is_empty() {
                self.encoder.pace(client).await?;
            }
        }
        Ok(Flow::Done)
    }

    /// Sync: commits, unless inside BEGIN.
    pub async fn sync(&mut self) -> Result<(), SqlError> {
        self.end_implicit().await
    }

    /// CopyData, cut anywhere.
    pub async fn copy_data(&mut self, data: &[u8]) -> Result<(), SqlError> {
        let loaded = self.load(data, false).await;
        self.settle(loaded.map(drop)).await
    }

    /// CopyDone. If the COPY came in a Query message, this goes on with that message.
    pub async fn copy_done(&mut self, client: &mut dyn Client) -> Result<Flow, SqlError> {
        let flow = async {
            let tag = format!("COPY {}", self.load(&[], true).await?);
            let script = self.loading.take().and_then(|loading| loading.script);
            if script.as_ref().is_some_and(|(_, rest)| rest.is_empty()) {
                self.end_implicit().await?;
            }
            self.statement_succeeded();
            client.complete(&tag);
            let (sql, rest) = script.unwrap_or_default();
            Box::pin(self.run_script(&sql, rest, client))
                .await
                .map_err(|error| error.locate(&sql))
        };
        let flow = flow.await;
        self.settle(flow).await
    }

    /// CopyFail. Returns the error to send.
    pub async fn copy_fail(&mut self, message: &str) -> SqlError {
        self.abort().await;
        error!(CANCELED, "COPY from stdin failed: {message}")
    }

    async fn load(&mut self, data: &[u8], last: bool) -> Result<u64> {
        let (Some(loading), Some(transaction)) = (
            &mut self.loading,
            self.work.as_mut().and_then(Work::started),
        ) else {
            return Err(error!(PROTOCOL_VIOLATION, "no COPY is waiting for data"));
        };
        self.cancel
            .guard(
                self.settings.statement_timeout,
                pin!(loading.loader.load(transaction, data, last)),
            )
            .await
    }

    async fn settle<T>(&mut self, result: Result<T>) -> Result<T> {
        if result.is_err() {
            Box::pin(self.abort()).await;
        }
        let may_read = |table, owner: &str| {
            self.caller
                .rights
                .lock()
                .allows_on(table, owner, Privilege::Select)
        };
        result.map_err(|error| error.censored(may_read))
    }

    /// What ReadyForQuery is to report.
    pub fn status(&self) -> TransactionStatus {
        self.status
    }

    /// The ParameterStatus messages that are due: all of them at first, then those that have changed.
    pub fn changed_parameters(&mut self) -> Vec<(&'static str, String)> {
        if self
            .reported_settings
            .as_ref()
            .is_some_and(|reported| Arc::ptr_eq(reported, &self.settings))
        {
            return Vec::new();
        }
        let known = self.reported_settings.replace(self.settings.clone());
        let changed = |pair: &(&str, &str)| {
            known
                .as_ref()
                .is_none_or(|known| known.reported().all(|old| old != *pair))
        };
        self.settings
            .reported()
            .filter(changed)
            .map(|(name, value)| (name, value.to_owned()))
            .collect()
    }

    /// A handle with which another task can cancel this session's statements.
    pub fn cancel_handle(&self) -> CancelHandle {
        self.cancel.clone()
    }

    fn notify(&self, client: &mut dyn Client, notice: &Notice) {
        if if notice.severity == "WARNING" {
            self.settings.shows_warnings
        } else {
            self.settings.shows_notices
        } {
            client.notice(notice);
        }
    }
}
