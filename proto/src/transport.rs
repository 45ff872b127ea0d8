//! The one way to dial and to serve gRPC.
//!
//! Every outgoing call passes through a [`Channel`] made in [`Transport::dial`], and every incoming
//! one through [`Listener::serve`], so the credentials that are shown and checked there cover them all.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hyper::server::conn::http2;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::{
    service::{Routes, interceptor::InterceptedService},
    transport::Endpoint,
};
use tower::Layer;

use crate::{
    Env,
    lobby::Lobby,
    network::{Acceptor, Connection, Network, Tcp},
    security::{Authenticate, Bearer, Certificate, Purpose, Role, Security, Tls},
};

/// The largest gRPC message that a peer accepts.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A connection that is silent for this long is pinged, and closed if the answer takes longer than
/// [`KEEPALIVE_TIMEOUT`].
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(8);
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
const FRAME_BYTES: u32 = 1 << 20;
const STREAMS_PER_CONNECTION: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long the port of a server that was just killed may take to come free.
const PORT_PATIENCE: Duration = Duration::from_secs(3);
/// Enough for the most sessions that the catalog allows.
const MAX_CONNECTIONS: usize = 32_768;
/// The most connections that have yet to make an authenticated call, and how long each has for that.
const MAX_STRANGERS: usize = 512;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Peers that are refused keep trying, so only one is logged in this time.
const COMPLAIN_EVERY: Duration = Duration::from_secs(30);

/// What generated clients are built on: `FooClient::new(channel)`.
pub type Channel = InterceptedService<tonic::transport::Channel, Bearer>;

/// Why an address could not be dialled or served.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    #[error("\"{address}\" is not an address; write it as host:port, such as 127.0.0.1:7400")]
    BadAddress { address: String },
    #[error("{address} is already in use; stop the program that has it, or choose another port")]
    AddressInUse { address: String },
    #[error("cannot listen on {address}: {cause}; choose an address of this machine")]
    Listen { address: String, cause: io::Error },
    #[error("cannot connect to {address}: {cause}; check that the server is running there")]
    Connect { address: String, cause: io::Error },
    #[error(
        "{address} is not on loopback, so it needs TLS; use the credentials that `cluster-admin certs create` makes, or allow plain connections with --insecure"
    )]
    Unencrypted { address: String },
    #[error(
        "TLS with {address} failed: {cause}; check that both ends have credentials from one authority, and the right time"
    )]
    Tls { address: String, cause: io::Error },
}

/// The network, together with the clocks and randomness that go with it.
#[derive(Clone)]
pub struct Transport {
    env: Env,
    network: Arc<dyn Network>,
    security: Arc<Security>,
}

impl Transport {
    /// The operating system's TCP, with no credentials.
    pub fn system() -> Transport {
        Transport::new(Env::system(), Arc::new(Tcp))
    }

    /// A transport over `network`.
    pub fn new(env: Env, network: Arc<dyn Network>) -> Transport {
        Transport {
            env,
            network,
            security: Arc::new(Security::none()),
        }
    }

    /// The same network, with these credentials.
    pub fn secured(self, security: Security) -> Transport {
        Transport {
            security: Arc::new(security),
            ..self
        }
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    pub fn has_tls(&self) -> bool {
        self.security.tls().is_some()
    }

    fn tls(&self) -> io::Result<&Tls> {
        self.security
            .tls()
            .ok_or_else(|| io::Error::other("there is no certificate"))
    }

    /// Encrypts a plain connection to a server, which must have this role.
    pub(crate) async fn start_tls(
        &self,
        connection: Connection,
        role: Role,
    ) -> io::Result<Connection> {
        self.tls()?.connect(connection, Purpose::Public, role).await
    }

    /// Encrypts a plain connection from a client, and gives the certificate that it was shown.
    pub async fn accept_tls(
        &self,
        connection: Connection,
    ) -> io::Result<(Connection, Certificate)> {
        let (connection, _, certificate) = self.tls()?.accept(connection, Purpose::Public).await?;
        Ok((connection, certificate))
    }

    pub fn env(&self) -> &Env {
        &self.env
    }

    /// Checks that `address` has the form `host:port`, without using the network.
    pub fn check_address(address: &str) -> Result<(), TransportError> {
        endpoint(address).map(drop)
    }

    /// A gRPC channel with a connection of its own, which is made at the first call and made again
    /// after a failure. Clones share that connection. With TLS, the server must have this role.
    pub fn dial(&self, address: &str, role: Role) -> Result<Channel, TransportError> {
        self.check_reach(address)?;
        let endpoint = endpoint(address)?
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true);
        let (transport, address) = (self.clone(), address.to_owned());
        let connector = tower::service_fn(move |_| {
            let (transport, address) = (transport.clone(), address.clone());
            async move {
                transport
                    .connect_grpc(address, role)
                    .await
                    .map(TokioIo::new)
            }
        });
        let channel = endpoint.connect_with_connector_lazy(connector);
        Ok(InterceptedService::new(
            channel,
            Bearer(self.security.clone()),
        ))
    }

    async fn connect_grpc(
        &self,
        address: String,
        role: Role,
    ) -> Result<Connection, TransportError> {
        let connection = self.connect(&address).await?;
        let Some(tls) = self.security.tls() else {
            return Ok(connection);
        };
        secure(&address, tls.connect(connection, Purpose::Grpc, role)).await
    }

    /// Keeps tokens and plain text on this machine.
    fn check_reach(&self, address: &str) -> Result<(), TransportError> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
        match self.security.is_confined()
            && host != "localhost"
            && !ip.is_ok_and(|ip| ip.is_loopback())
        {
            true => Err(TransportError::Unencrypted {
                address: address.to_owned(),
            }),
            false => Ok(()),
        }
    }

    /// A plain connection, for protocols other than gRPC.
    pub async fn connect(&self, address: &str) -> Result<Connection, TransportError> {
        Transport::check_address(address)?;
        self.check_reach(address)?;
        timeout(CONNECT_TIMEOUT, self.network.connect(address))
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            .map_err(|cause| TransportError::Connect {
                address: address.to_owned(),
                cause,
            })
    }

    /// A connection to an instance's SQL port. With a certificate it is encrypted, or it fails.
    pub async fn connect_sql(&self, address: &str) -> Result<Connection, TransportError> {
        /// PostgreSQL's SSLRequest.
        const REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
        let mut connection = self.connect(address).await?;
        if !self.has_tls() {
            return Ok(connection);
        }
        let negotiate = async {
            connection.write_all(&REQUEST).await?;
            match connection.read_u8().await? {
                b'S' => self.start_tls(connection, Role::Instance).await,
                _ => Err(io::Error::other("it does not offer TLS")),
            }
        };
        secure(address, negotiate).await
    }

    /// Takes the address. Port 0 picks a free port.
    pub async fn listen(&self, address: &str) -> Result<Listener, TransportError> {
        Transport::check_address(address)?;
        self.check_reach(address)?;
        let (deadline, security) = (Instant::now() + PORT_PATIENCE, self.security.clone());
        loop {
            let (bound, address) = (self.network.bind(address).await, address.to_owned());
            match bound {
                Ok(acceptor) => return Ok(Listener { acceptor, security }),
                Err(cause) if cause.kind() != io::ErrorKind::AddrInUse => {
                    return Err(TransportError::Listen { address, cause });
                }
                Err(_) if Instant::now() >= deadline => {
                    return Err(TransportError::AddressInUse { address });
                }
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Transport")
    }
}

async fn secure(
    address: &str,
    handshake: impl Future<Output = io::Result<Connection>>,
) -> Result<Connection, TransportError> {
    let secured = timeout(HANDSHAKE_TIMEOUT, handshake)
        .await
        .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    secured.map_err(|cause| {
        let address = address.to_owned();
        match cause.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::Other => {
                TransportError::Tls { address, cause }
            }
            _ => TransportError::Connect { address, cause },
        }
    })
}

fn endpoint(address: &str) -> Result<Endpoint, TransportError> {
    Endpoint::from_shared(format!("http://{address}"))
        .ok()
        .filter(|endpoint| {
            let uri = endpoint.uri();
            uri.host()
                .zip(uri.port())
                .is_some_and(|(host, port)| !host.is_empty() && format!("{host}:{port}") == address)
        })
        .ok_or_else(|| TransportError::BadAddress {
            address: address.to_owned(),
        })
}

/// An address that has been taken and is not yet served.
pub struct Listener {
    acceptor: Box<dyn Acceptor>,
    security: Arc<Security>,
}

impl Listener {
    /// The `host:port` that was taken.
    pub fn address(&self) -> String {
        self.acceptor.address()
    }

    /// The next plain connection. A failure to accept, such as running out of file descriptors, is
    /// logged and waited out. Dropping the future loses no connection.
    pub async fn accept(&self) -> (Connection, SocketAddr) {
        loop {
            match self.acceptor.accept().await {
                Ok(accepted) => return accepted,
                Err(error) => {
                    tracing::warn!(address = self.address(), %error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Serves `routes` until `stop`. When this returns, the port is free, every connection is
    /// closed and every call in progress has been dropped. Dropping the future stops them too.
    pub async fn serve(
        self,
        routes: Routes,
        stop: CancellationToken,
    ) -> Result<(), TransportError> {
        let tasks = Tasks {
            tracker: TaskTracker::new(),
            stop: stop.child_token(),
        };
        let _stop_on_drop = tasks.stop.clone().drop_guard();
        let (routes, complaints) = (routes.prepare(), Arc::new(Complaints::default()));
        let mut lobby = Lobby::new(MAX_STRANGERS, HANDSHAKE_TIMEOUT);
        let room = Arc::new(tokio::sync::Semaphore::new(MAX_CONNECTIONS));
        let mut http = http2::Builder::new(tasks.clone());
        http.timer(TokioTimer::new())
            // The date would come from a clock outside the seam.
            .auto_date_header(false)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .max_concurrent_streams(STREAMS_PER_CONNECTION)
            // Callers cancel freely; the default limit would close their connection for it.
            .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
            .keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);

        while let Some((connection, peer)) = stop.run_until_cancelled(self.accept()).await {
            let Ok(counted) = room.clone().try_acquire_owned() else {
                complaints.refused(
                    peer,
                    format_args!("there are {MAX_CONNECTIONS} already, which is the limit"),
                );
                continue;
            };
            let (security, seat) = (self.security.clone(), Arc::new(lobby.enter()));
            let (http, routes, complaints) = (http.clone(), routes.clone(), complaints.clone());
            tasks.spawn(async move {
                let converse = async {
                    let (connection, certified) = match security.tls() {
                        None => (connection, None),
                        Some(tls) => match tls.accept(connection, Purpose::Grpc).await {
                            Ok((connection, role, _)) => (connection, role),
                            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                                return complaints.refused(
                                    peer,
                                    format_args!("TLS failed ({error}); check its credentials"),
                                );
                            }
                            Err(_) => return,
                        },
                    };
                    let layer = Authenticate {
                        security: security.clone(),
                        certified,
                        seat: seat.clone(),
                    };
                    let service = TowerToHyperService::new(layer.layer(routes));
                    if let Err(error) = http
                        .serve_connection(TokioIo::new(connection), service)
                        .await
                    {
                        tracing::debug!(%peer, %error, "a connection ended");
                    }
                };
                seat.hold(converse).await;
                drop(counted);
            });
        }
        drop(self);
        tasks.tracker.close();
        tasks.tracker.wait().await;
        Ok(())
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Listener({})", self.address())
    }
}

/// When a refusal was last logged.
#[derive(Default)]
struct Complaints(Mutex<Option<Instant>>);

impl Complaints {
    fn refused(&self, peer: SocketAddr, cause: fmt::Arguments<'_>) {
        let mut last = self.0.lock();
        if last.is_none_or(|last| last.elapsed() >= COMPLAIN_EVERY) {
            *last = Some(Instant::now());
            tracing::warn!(%peer, "refused a connection: {cause}");
        }
    }
}

/// A server's connections and calls, which all end with it.
#[derive(Clone)]
struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // A token for each task, so that polling one takes no lock that the others share.
        let stop = self.stop.child_token();
        self.tracker.spawn(stop.run_until_cancelled_owned(task));
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        self.spawn(task);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_host_and_port_is_an_address() {
        for good in ["127.0.0.1:7400", "asm1:0", "[::1]:7400"] {
            assert!(Transport::check_address(good).is_ok(), "{good}");
        }
        for bad in [
            "",
            "asm1",
            ":7400",
            "asm1:70000",
            "http://asm1:1",
            "asm1:1/x",
            "a@asm1:1",
        ] {
            assert!(Transport::check_address(bad).is_err(), "{bad}");
        }
    }

    #[tokio::test]
    async fn stopping_closes_connections_and_frees_the_port() {
        let transport = Transport::system();
        let listener = transport.listen("127.0.0.1:0").await.unwrap();
        let address = listener.address();
        let taken = transport.listen(&address).await.unwrap_err();
        assert!(matches!(taken, TransportError::AddressInUse { .. }));

        let stop = CancellationToken::new();
        let server = tokio::spawn(listener.serve(Routes::default(), stop.clone()));
        let mut connection = transport.connect(&address).await.unwrap();
        // The server's first settings frame shows that it has accepted the connection.
        connection.read_u8().await.unwrap();
        stop.cancel();
        server.await.unwrap().unwrap();
        connection.read_to_end(&mut Vec::new()).await.unwrap();
        transport.listen(&address).await.unwrap();
    }
}
