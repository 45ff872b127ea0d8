//! A server's HTTP port: health, metrics and pages, all read-only.
//!
//! Anyone may ask whether the server is alive or ready. The rest needs the monitor's password. A
//! connection carries one request, and never leaves the lobby, which bounds their number and time.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::{
    Method, Request, Response, StatusCode, header, server::conn::http1, service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::Semaphore,
    task::JoinSet,
};
use tonic::async_trait;

use crate::{
    Listener, Transport,
    lobby::Lobby,
    metrics::Metrics,
    network::Connection,
    security::{CredentialsError, Role, digest},
};

/// The user whose password is in a credentials folder's `monitor-password`.
pub const USER: &str = "monitor";
const READY_PATH: &str = "/health/ready";
const MAX_CONNECTIONS: usize = 128;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const REQUESTS_AT_ONCE: usize = 4;
const PATIENCE: Duration = Duration::from_secs(20);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// A server, as its HTTP port sees it.
#[async_trait]
pub trait Monitored: Send + Sync + 'static {
    /// Why it is not ready, if it is not.
    fn readiness(&self) -> Result<(), String>;

    async fn measure(&self, metrics: &mut Metrics);

    /// The HTML at a path, if there is any.
    async fn page(&self, _path: &str, _query: &str) -> Option<String> {
        None
    }
}

pub(crate) struct Monitor {
    transport: Transport,
    server: Arc<dyn Monitored>,
    /// The digest of the right `authorization` header. Without credentials there is none.
    expected: Option<Vec<u8>>,
    turns: Semaphore,
}

fn authorization(transport: &Transport) -> Result<Option<String>, CredentialsError> {
    let basic = |password| {
        format!(
            "Basic {}",
            BASE64_STANDARD.encode(format!("{USER}:{password}"))
        )
    };
    Ok(transport.security().monitor_password()?.map(basic))
}

fn respond(status: StatusCode, kind: &str, body: String) -> Response<String> {
    let mut response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, format!("{kind}; charset=utf-8"))
        .header(header::CONTENT_SECURITY_POLICY, POLICY)
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CACHE_CONTROL, "no-store");
    if status == StatusCode::UNAUTHORIZED {
        response = response.header(header::WWW_AUTHENTICATE, "Basic realm=\"Ashlar\"");
    }
    response.body(body).expect("the headers are valid")
}

fn say(status: StatusCode, text: &str) -> Response<String> {
    respond(status, "text/plain", format!("{text}\n"))
}

impl Monitor {
    pub fn new(
        transport: Transport,
        server: Arc<dyn Monitored>,
    ) -> Result<Monitor, CredentialsError> {
        let expected = authorization(&transport)?.map(|header| digest(header.as_bytes()));
        Ok(Monitor {
            transport,
            server,
            expected,
            turns: Semaphore::new(REQUESTS_AT_ONCE),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) -> Infallible {
        let (mut lobby, mut connections) = (Lobby::new(MAX_CONNECTIONS, PATIENCE), JoinSet::new());
        loop {
            let (connection, _) = listener.accept().await;
            while connections.try_join_next().is_some() {}
            let (monitor, seat) = (self.clone(), lobby.enter());
            connections.spawn(async move { seat.hold(monitor.converse(connection)).await });
        }
    }

    async fn converse(&self, mut connection: Connection) -> Option<()> {
        if self.transport.has_tls() {
            (connection, _) = self.transport.accept_tls(connection).await.ok()?;
        }
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(self.answer(request.map(drop)).await)
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false).max_buf_size(MAX_REQUEST_BYTES);
        http.serve_connection(TokioIo::new(connection), service)
            .await
            .ok()
    }

    async fn answer(&self, request: Request<()>) -> Response<String> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return say(
                StatusCode::BAD_REQUEST,
                "everything here is read-only; use GET",
            );
        }
        let given = request
            .headers()
            .get(header::AUTHORIZATION)
            .map(|it| digest(it.as_bytes()));
        let is_known = self.expected.is_none() || given == self.expected;
        let (path, query) = (
            request.uri().path(),
            request.uri().query().unwrap_or_default(),
        );
        match path {
            "/health/live" => return say(StatusCode::OK, "alive"),
            READY_PATH => {
                return match self.server.readiness() {
                    Ok(()) => say(StatusCode::OK, "ready"),
                    Err(reason) if is_known => say(
                        StatusCode::SERVICE_UNAVAILABLE,
                        &format!("not ready: {reason}"),
                    ),
                    Err(_) => say(StatusCode::SERVICE_UNAVAILABLE, "not ready"),
                };
            }
            _ if !is_known => {
                return say(
                    StatusCode::UNAUTHORIZED,
                    "log in as `monitor`, with the password that `cluster-admin certs print monitor-password` gives",
                );
            }
            _ => {}
        }
        let _turn = self.turns.acquire().await;
        if path == "/metrics" {
            return respond(
                StatusCode::OK,
                "text/plain; version=0.0.4",
                self.metrics().await.encode(),
            );
        }
        match self.server.page(path, query).await {
            Some(html) => respond(StatusCode::OK, "text/html", html),
            None => say(
                StatusCode::NOT_FOUND,
                "there is no such page; try /metrics, or / on a storage node",
            ),
        }
    }

    async fn metrics(&self) -> Metrics {
        let mut metrics = Metrics::default();
        metrics.add(
            "build_info",
            "The release that is running.",
            &[("version", env!("CARGO_PKG_VERSION"))],
            1.0,
        );
        metrics.add(
            "ready",
            "Whether the server is ready.",
            &[],
            self.server.readiness().is_ok().into(),
        );
        if let Some(certificate) = self.transport.security().certificate() {
            let expires = certificate
                .expires
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            metrics.add(
                "certificate_expiry_timestamp_seconds",
                "When the server's certificate expires.",
                &[],
                expires.as_secs_f64(),
            );
        }
        self.server.measure(&mut metrics).await;
        metrics
    }
}

/// Asks the server that listens on `address`, on this machine, whether it is ready.
pub(crate) async fn probe(transport: &Transport, address: &str, role: Role) -> Result<(), String> {
    let address = match address.rsplit_once(':') {
        Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
        Some(("[::]", port)) => format!("[::1]:{port}"),
        _ => address.to_owned(),
    };
    let ask = async {
        let mut connection = transport.connect(&address).await?;
        if transport.has_tls() {
            connection = transport.start_tls(connection, role).await?;
        }
        let login = authorization(transport)?
            .map_or(String::new(), |it| format!("authorization: {it}\r\n"));
        connection
            .write_all(format!("GET {READY_PATH} HTTP/1.0\r\n{login}\r\n").as_bytes())
            .await?;
        connection.flush().await?;
        let mut reply = String::new();
        connection
            .take(MAX_REQUEST_BYTES as u64)
            .read_to_string(&mut reply)
            .await?;
        Ok::<_, Box<dyn std::error::Error>>(reply)
    };
    let reply = tokio::time::timeout(PROBE_TIMEOUT, ask).await;
    let reply = reply
        .map_err(|_| format!("{address} does not answer"))?
        .map_err(|error| error.to_string())?;
    match reply.split(' ').nth(1) {
        Some("200") => Ok(()),
        _ => Err(reply.lines().last().unwrap_or("no answer").to_owned()),
    }
}
