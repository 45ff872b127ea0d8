//! The PostgreSQL protocol, version 3.0, on `pgwire`'s messages and SCRAM.
//!
//! This module admits connections and ends them. [`wire`] frames messages, [`startup`] logs a
//! client in, and [`conversation`] maps each later message to a call on its SQL session.
//!
//! Connections that have not logged in are bounded apart from sessions, so they take none of
//! `max_connections`.

mod cancel;
mod conversation;
mod startup;
mod wire;

use std::{
    convert::Infallible,
    fmt::Display,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use ashlar_engine::Database;
use ashlar_proto::{
    Listener, Transport,
    lobby::{Lobby, Seat},
    network::Connection,
};
use ashlar_sql::{Server, Session, SqlError};
use parking_lot::Mutex;
use pgwire::messages::startup::Authentication;
use tokio::{sync::Semaphore, task::JoinSet, time::timeout};
use tokio_util::{
    sync::CancellationToken,
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};

use self::{
    cancel::CancelKeys,
    conversation::Conversation,
    startup::Opening,
    wire::{End, Wire},
};

const MAX_LOGINS_IN_PROGRESS: usize = 512;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a client gets to take the error that ends its connection.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// The SQL port of an instance.
pub(crate) struct Frontend {
    transport: Transport,
    failed_logins: AtomicU64,
    state: Mutex<State>,
    max_connections: u32,
    sessions: Semaphore,
    cancel_keys: CancelKeys,
    /// Makes the salts that are shown for users who do not exist.
    decoy_secret: [u8; 16],
}

enum State {
    Open(Service),
    Closed { reason: String },
}

/// One opening of the database, and the sessions on it.
#[derive(Clone)]
struct Service {
    server: Server,
    sessions: TaskTracker,
    /// Ends sessions when they are next between transactions.
    closing: CancellationToken,
    /// Ends sessions at once.
    closed: CancellationToken,
}

impl Frontend {
    pub(crate) fn new(transport: Transport, max_connections: u32) -> Arc<Frontend> {
        let env = transport.env();
        let secret = u128::from(env.random()) << 64 | u128::from(env.random());
        Arc::new(Frontend {
            transport,
            failed_logins: AtomicU64::new(0),
            state: Mutex::new(State::Closed {
                reason: "this instance is starting up".to_owned(),
            }),
            max_connections,
            sessions: Semaphore::new(max_connections as usize),
            cancel_keys: CancelKeys::default(),
            decoy_secret: secret.to_le_bytes(),
        })
    }

    /// Lets clients in.
    pub(crate) fn open(&self, server: Server) {
        *self.state.lock() = State::Open(Service {
            server,
            sessions: TaskTracker::new(),
            closing: CancellationToken::new(),
            closed: CancellationToken::new(),
        });
    }

    /// Refuses new clients and drops every session, giving transactions in progress `grace` to end.
    pub(crate) async fn close(&self, reason: String, grace: Duration) {
        let before = std::mem::replace(&mut *self.state.lock(), State::Closed { reason });
        let State::Open(service) = before else { return };
        service.sessions.close();
        service.closing.cancel();
        if timeout(grace, service.sessions.wait()).await.is_err() {
            service.closed.cancel();
            service.sessions.wait().await;
        }
    }

    /// The database that is being served, or why there is none.
    pub(crate) fn database(&self) -> Result<Database, String> {
        match &*self.state.lock() {
            State::Open(service) => Ok(service.server.database().clone()),
            State::Closed { reason } => Err(reason.clone()),
        }
    }

    /// Each figure's name, meaning and value.
    pub(crate) fn statistics(&self) -> [(&'static str, &'static str, u64); 3] {
        let most = u64::from(self.max_connections);
        [
            (
                "sql_sessions",
                "SQL sessions that are open.",
                most - self.sessions.available_permits() as u64,
            ),
            ("sql_max_sessions", "The most SQL sessions allowed.", most),
            (
                "sql_failed_logins_total",
                "Logins with a wrong user or password.",
                self.failed_logins.load(Relaxed),
            ),
        ]
    }

    /// Says why clients are still refused.
    pub(crate) fn explain(&self, error: &dyn Display) {
        if let State::Closed { reason } = &mut *self.state.lock() {
            *reason = format!("this instance is waiting to join the database: {error}");
        }
    }

    /// Serves clients. Dropping the future closes their connections.
    pub(crate) async fn accept(self: &Arc<Self>, listener: Listener) -> Infallible {
        let mut lobby = Lobby::new(MAX_LOGINS_IN_PROGRESS, LOGIN_TIMEOUT);
        let mut connections = JoinSet::new();
        loop {
            let (connection, peer) = listener.accept().await;
            while connections.try_join_next().is_some() {}
            connections.spawn(self.clone().serve(connection, peer, lobby.enter()));
        }
    }

    async fn serve(self: Arc<Self>, connection: Connection, peer: SocketAddr, seat: Seat) {
        let mut wire = Wire::new(connection);
        let Err(end) = self.converse(&mut wire, peer, seat).await;
        if let End::Fatal(error) = end {
            tracing::debug!(%error, "closing a SQL connection");
            wire.send_error("FATAL", &error);
            // The client may be gone already, and nothing more is owed to it.
            let _ = timeout(FAREWELL_TIMEOUT, wire.finish()).await;
        }
    }

    async fn converse(
        &self,
        wire: &mut Wire,
        peer: SocketAddr,
        seat: Seat,
    ) -> Result<Infallible, End> {
        let logged_in = seat.hold(Box::pin(self.log_in(wire, peer))).await;
        drop(seat);
        let (service, _counted, session) = logged_in
            .ok_or_else(|| End::fatal("57014", "logging in took too long; connect again"))??;
        let _session_slot = self.sessions.try_acquire().map_err(|_| {
            let message = format!(
                "too many connections: this instance allows {}; close some, or raise max_connections",
                self.max_connections
            );
            End::fatal("53300", message)
        })?;

        let key = (self.cancel_keys).register(self.transport.env(), session.cancel_handle());
        // Only now, since a client tries its next host only if it is refused before this.
        wire.send(Authentication::Ok);
        wire.send(key.message());

        let mut conversation = Conversation::new(wire, session);
        let (closing, closed) = (service.closing.child_token(), service.closed.child_token());
        tokio::select! {
            biased;
            ended = conversation.run(&closing) => ended?,
            () = closed.cancelled() => {}
        }
        let reason = self.reason();
        Err(if conversation.is_busy() {
            let message = format!(
                "{reason}; the statement in progress was cut off, so if it was committing, check whether it took effect"
            );
            End::fatal("08007", message)
        } else {
            End::fatal("57P01", format!("{reason}; connect to another instance"))
        })
    }

    async fn log_in(
        &self,
        wire: &mut Wire,
        peer: SocketAddr,
    ) -> Result<(Service, TaskTrackerToken, Session), End> {
        let login = match startup::read_opening(wire, &self.transport).await? {
            Opening::Login(login) => login,
            Opening::Cancel(request) => {
                self.cancel_keys.cancel(&request);
                return Err(End::Quiet);
            }
        };
        let is_remote = !peer.ip().to_canonical().is_loopback();
        if is_remote && login.certificate.is_none() && !self.transport.security().is_insecure() {
            return Err(End::fatal(
                "28000",
                "a connection from another machine needs TLS; connect with sslmode=verify-full or sslmode=require",
            ));
        }
        let (service, counted) = self.enter().ok_or_else(|| self.refusal())?;
        let admit = startup::authenticate(wire, &service.server, &login, &self.decoy_secret);
        let session =
            (service.closing.run_until_cancelled(admit).await).ok_or_else(|| self.refusal())?;
        if matches!(&session, Err(End::Fatal(error)) if error.sqlstate() == "28P01") {
            self.failed_logins.fetch_add(1, Relaxed);
        }
        Ok((service, counted, session?))
    }

    /// The open service, which [`Frontend::close`] keeps waiting on until the token is dropped.
    fn enter(&self) -> Option<(Service, TaskTrackerToken)> {
        match &*self.state.lock() {
            State::Open(service) => Some((service.clone(), service.sessions.token())),
            State::Closed { .. } => None,
        }
    }

    fn refusal(&self) -> SqlError {
        let message = format!("{}; try again, or use another instance", self.reason());
        SqlError::new("57P03", message)
    }

    fn reason(&self) -> String {
        match &*self.state.lock() {
            State::Closed { reason } => reason.clone(),
            State::Open(_) => "this instance has rejoined the database".to_owned(),
        }
    }
}
