//! A logged-in client's messages, each mapped to a call on its SQL session.
//!
//! Every Query and every Sync outside COPY is answered by exactly one ReadyForQuery. After an error
//! in the extended protocol, everything up to the next Sync is skipped.

use std::pin::pin;

use ashlar_sql::{Client, Column, Flow, Session, SqlError, TransactionStatus};
use pgwire::messages::{
    PgWireFrontendMessage as Frontend,
    copy::CopyInResponse,
    data::{NoData, ParameterDescription},
    extendedquery::{
        BindComplete, CloseComplete, ParseComplete, PortalSuspended, TARGET_TYPE_BYTE_PORTAL,
        TARGET_TYPE_BYTE_STATEMENT,
    },
    response::{ReadyForQuery, TransactionStatus as WireStatus},
    startup::ParameterStatus,
};
use tokio_util::sync::CancellationToken;

use super::wire::{End, Incoming, Wire};

/// The two ways to run a statement, which differ in what follows its end.
#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Simple,
    Extended,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Normal,
    SkipToSync,
    CopyIn(Protocol),
}

pub(super) struct Conversation<'a> {
    wire: &'a mut Wire,
    session: Session,
    mode: Mode,
    is_busy: bool,
    /// It has ended a transaction, and not begun another. One that has only just logged in is
    /// about to run its first.
    is_at_rest: bool,
}

impl Conversation<'_> {
    pub(super) fn new(wire: &mut Wire, session: Session) -> Conversation<'_> {
        Conversation {
            wire,
            session,
            mode: Mode::Normal,
            is_busy: false,
            is_at_rest: false,
        }
    }

    /// Whether `run` was dropped in the middle of a message.
    pub(super) fn is_busy(&self) -> bool {
        self.is_busy
    }

    /// Answers messages until the connection ends, or until `closing` finds it between transactions.
    pub(super) async fn run(&mut self, closing: &CancellationToken) -> Result<(), End> {
        let mut closing = pin!(closing.cancelled());
        self.ready().await?;
        self.is_at_rest = false;
        loop {
            let incoming = tokio::select! {
                biased;
                () = &mut closing, if self.is_at_rest => return Ok(()),
                incoming = self.wire.receive() => incoming?,
            };
            (self.is_busy, self.is_at_rest) = (true, false);
            self.answer(incoming).await?;
            if self.wire.has_backlog() {
                self.wire.write_out().await?;
            }
            self.is_busy = false;
        }
    }

    async fn answer(&mut self, incoming: Incoming) -> Result<(), End> {
        let (message, is_utf8) = match incoming {
            Incoming::Message(message) => (message, true),
            Incoming::NotUtf8(message) => (message, false),
        };
        let protocol = match message {
            Frontend::Query(_) => Protocol::Simple,
            _ => Protocol::Extended,
        };
        match (self.mode, message) {
            (_, Frontend::Terminate(_)) => Err(End::Quiet),
            (Mode::CopyIn(protocol), message) => self.copy_in(protocol, message).await,
            (_, Frontend::Sync(_)) => {
                self.mode = Mode::Normal;
                if let Err(error) = self.session.sync().await {
                    self.report(error)?;
                }
                self.ready().await
            }
            (Mode::SkipToSync, _) => Ok(()),
            // What is left of a COPY that failed.
            (_, Frontend::CopyData(_) | Frontend::CopyDone(_) | Frontend::CopyFail(_)) => Ok(()),
            (_, Frontend::Flush(_)) => Ok(self.wire.write_out().await?),
            _ if !is_utf8 => {
                let problem =
                    "invalid byte sequence for encoding \"UTF8\"; send statements as UTF-8";
                let error = self.refuse("22021", problem).await;
                self.conclude(protocol, Err(error)).await
            }
            (_, message) => {
                let outcome = self.statement(message).await;
                self.conclude(protocol, outcome).await
            }
        }
    }

    async fn statement(&mut self, message: Frontend) -> Result<Flow, SqlError> {
        let session = &mut self.session;
        match message {
            Frontend::Query(query) => return session.query(&query.query, self.wire).await,
            Frontend::Execute(execute) => {
                let max_rows = execute.max_rows.max(0) as u32;
                return (session.execute(name(&execute.name), max_rows, self.wire)).await;
            }
            Frontend::Parse(parse) => {
                (session.parse(name(&parse.name), &parse.query, &parse.type_oids)).await?;
                self.wire.send(ParseComplete::new());
            }
            Frontend::Bind(bind) => {
                let bound = session.bind(
                    name(&bind.portal_name),
                    name(&bind.statement_name),
                    &bind.parameter_format_codes,
                    &bind.parameters,
                    &bind.result_column_format_codes,
                );
                bound.await?;
                self.wire.send(BindComplete::new());
            }
            Frontend::Describe(describe) if describe.target_type == TARGET_TYPE_BYTE_STATEMENT => {
                let description = session.describe_statement(name(&describe.name)).await?;
                (self.wire).send(ParameterDescription::new(description.parameters));
                self.describe_rows(description.columns);
            }
            Frontend::Describe(describe) if describe.target_type == TARGET_TYPE_BYTE_PORTAL => {
                let columns = session.describe_portal(name(&describe.name)).await?;
                self.describe_rows(columns);
            }
            Frontend::Close(close) if close.target_type == TARGET_TYPE_BYTE_STATEMENT => {
                session.close_statement(name(&close.name));
                self.wire.send(CloseComplete::new());
            }
            Frontend::Close(close) if close.target_type == TARGET_TYPE_BYTE_PORTAL => {
                session.close_portal(name(&close.name));
                self.wire.send(CloseComplete::new());
            }
            _ => {
                let problem = "this message is not valid here; check the client's driver";
                return Err(self.refuse("08P01", problem).await);
            }
        }
        Ok(Flow::Done)
    }

    async fn copy_in(&mut self, protocol: Protocol, message: Frontend) -> Result<(), End> {
        let outcome = match message {
            Frontend::CopyData(chunk) => match self.session.copy_data(&chunk.data).await {
                Ok(()) => return Ok(()),
                Err(error) => Err(error),
            },
            Frontend::CopyDone(_) => self.session.copy_done(self.wire).await,
            Frontend::CopyFail(fail) => Err(self.session.copy_fail(&fail.message).await),
            // Drivers send these after Execute, before they know that the statement is a COPY.
            Frontend::Flush(_) | Frontend::Sync(_) => return Ok(()),
            _ => return Err(End::violation("expected the data of a COPY, or its end")),
        };
        self.mode = Mode::Normal;
        self.conclude(protocol, outcome).await
    }

    /// Sends what follows a message's own replies.
    async fn conclude(
        &mut self,
        protocol: Protocol,
        outcome: Result<Flow, SqlError>,
    ) -> Result<(), End> {
        match outcome {
            Ok(Flow::Done) => {}
            Ok(Flow::Suspended) => self.wire.send(PortalSuspended::new()),
            Ok(Flow::CopyIn { columns }) => {
                self.mode = Mode::CopyIn(protocol);
                let formats = vec![0; columns.into()];
                (self.wire).send(CopyInResponse::new(0, columns as i16, formats));
                return Ok(self.wire.write_out().await?);
            }
            Err(error) => {
                self.report(error)?;
                if protocol == Protocol::Extended {
                    // A Flush that follows is skipped, and the client may be waiting on it.
                    self.mode = Mode::SkipToSync;
                    self.wire.write_out().await?;
                }
            }
        }
        match protocol {
            Protocol::Simple => self.ready().await,
            Protocol::Extended => Ok(()),
        }
    }

    /// Fails the transaction for a reason that the session has not seen.
    async fn refuse(&mut self, sqlstate: &'static str, problem: &str) -> SqlError {
        self.session.abort().await;
        SqlError::new(sqlstate, problem)
    }

    fn report(&mut self, error: SqlError) -> Result<(), End> {
        if error.is_fatal() {
            return Err(End::Fatal(error));
        }
        self.wire.send_error("ERROR", &error);
        Ok(())
    }

    fn describe_rows(&mut self, columns: Option<Vec<Column>>) {
        match columns {
            Some(columns) => self.wire.columns(&columns),
            None => self.wire.send(NoData::new()),
        }
    }

    async fn ready(&mut self) -> Result<(), End> {
        self.is_at_rest = self.session.status() == TransactionStatus::Idle;
        for (name, value) in self.session.changed_parameters() {
            self.wire.send(ParameterStatus::new(name.to_owned(), value));
        }
        self.wire
            .send(ReadyForQuery::new(match self.session.status() {
                TransactionStatus::Idle => WireStatus::Idle,
                TransactionStatus::InTransaction => WireStatus::Transaction,
                TransactionStatus::Failed => WireStatus::Error,
            }));
        Ok(self.wire.write_out().await?)
    }
}

/// The unnamed statement or portal is the one called "".
fn name(name: &Option<String>) -> &str {
    name.as_deref().unwrap_or_default()
}
