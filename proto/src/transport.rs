//! The one way to dial and to serve gRPC.
//!
//! Every outgoing call passes through a [`Channel`] made in [`Transport::dial`], and every incoming
//! one through [`Listener::serve`], so a tower layer added in those two places covers them all.

use std::{fmt, io, net::SocketAddr, sync::Arc, time::Duration};

use hyper::server::conn::http2;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::{service::Routes, transport::Endpoint};

use crate::{
    Env,
    network::{Acceptor, Connection, Network, Tcp},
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

/// What generated clients are built on: `FooClient::new(channel)`.
pub type Channel = tonic::transport::Channel;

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
}

/// The network, together with the clocks and randomness that go with it.
#[derive(Clone)]
pub struct Transport {
    env: Env,
    network: Arc<dyn Network>,
}

impl Transport {
    /// The operating system's TCP.
    pub fn system() -> Transport {
        Transport::new(Env::system(), Arc::new(Tcp))
    }

    /// A transport over `network`.
    pub fn new(env: Env, network: Arc<dyn Network>) -> Transport {
        Transport { env, network }
    }

    pub fn env(&self) -> &Env {
        &self.env
    }

    /// Checks that `address` has the form `host:port`, without using the network.
    pub fn check_address(address: &str) -> Result<(), TransportError> {
        endpoint(address).map(drop)
    }

    /// A gRPC channel with a connection of its own, which is made at the first call and made again
    /// after a failure. Clones share that connection.
    pub fn dial(&self, address: &str) -> Result<Channel, TransportError> {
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
            async move { transport.connect(&address).await.map(TokioIo::new) }
        });
        Ok(endpoint.connect_with_connector_lazy(connector))
    }

    /// A plain connection, for protocols other than gRPC.
    pub async fn connect(&self, address: &str) -> Result<Connection, TransportError> {
        Transport::check_address(address)?;
        tokio::time::timeout(CONNECT_TIMEOUT, self.network.connect(address))
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            .map_err(|cause| TransportError::Connect {
                address: address.to_owned(),
                cause,
            })
    }

    /// Takes the address. Port 0 picks a free port.
    pub async fn listen(&self, address: &str) -> Result<Listener, TransportError> {
        Transport::check_address(address)?;
        self.network
            .bind(address)
            .await
            .map(Listener)
            .map_err(|cause| {
                let address = address.to_owned();
                match cause.kind() {
                    io::ErrorKind::AddrInUse => TransportError::AddressInUse { address },
                    _ => TransportError::Listen { address, cause },
                }
            })
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Transport")
    }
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
pub struct Listener(Box<dyn Acceptor>);

impl Listener {
    /// The `host:port` that was taken.
    pub fn address(&self) -> String {
        self.0.address()
    }

    /// The next plain connection. A failure to accept, such as running out of file descriptors, is
    /// logged and waited out. Dropping the future loses no connection.
    pub async fn accept(&self) -> (Connection, SocketAddr) {
        loop {
            match self.0.accept().await {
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
        let service = TowerToHyperService::new(routes.prepare());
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
            let served = http.serve_connection(TokioIo::new(connection), service.clone());
            tasks.spawn(async move {
                if let Err(error) = served.await {
                    tracing::debug!(%peer, %error, "a connection ended");
                }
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
    use tokio::io::AsyncReadExt;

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
