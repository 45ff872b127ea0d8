//! A simulated host's network, clocks and randomness, and the trace of all that hosts send.

use std::{
    collections::BTreeMap,
    fmt,
    hash::Hasher,
    io,
    net::{Ipv4Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, SystemTime},
};

use ashlar_proto::{
    Env, EnvSource, Transport,
    network::{Acceptor, Connection, Network},
};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rustc_hash::FxHasher;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use turmoil::net::{TcpListener, TcpStream};

use super::SQL_PORT;
use crate::Random;

/// What the simulated wall clock shows at the start: 2030-01-01.
const WALL_CLOCK_START: Duration = Duration::from_secs(1_893_456_000);

/// A digest of every write to the network and its time. Two runs with equal traces were the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    writes: u64,
    last_write: Duration,
    digest: u64,
}

impl Trace {
    fn record(&mut self, bytes: &[u8]) {
        self.writes += 1;
        self.last_write = now();
        let mut hasher = FxHasher::default();
        hasher.write_u64(self.digest);
        hasher.write_u128(self.last_write.as_nanos());
        hasher.write(bytes);
        self.digest = hasher.finish();
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{} writes in {:.1?}, digest {:016x}",
            self.writes, self.last_write, self.digest
        )
    }
}

/// The time since the simulation began.
pub fn now() -> Duration {
    turmoil::sim_elapsed().unwrap_or_default()
}

/// The transport of one start of one host.
pub(super) fn transport(seed: u64, wires: Arc<Mutex<Wires>>) -> Transport {
    let random = Random::new(seed);
    let clocks = Clocks {
        // Hosts' monotonic clocks have nothing to do with each other.
        origin: Duration::from_secs(random.below(1_000_000)),
        random,
    };
    Transport::new(Env::new(Arc::new(clocks)), Arc::new(Simulated(wires)))
}

/// What all hosts' connections share.
#[derive(Default)]
pub(super) struct Wires {
    pub trace: Trace,
    opened: u64,
    /// While a host crashes, its connections gather here, to be closed in the order in which they
    /// were opened. tokio drops tasks in an order that depends on their ids, which the whole
    /// process shares.
    pub severed: Option<BTreeMap<u64, TcpStream>>,
}

struct Clocks {
    origin: Duration,
    random: Random,
}

impl EnvSource for Clocks {
    fn now(&self) -> Duration {
        self.origin + now()
    }

    fn wall(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + WALL_CLOCK_START + now()
    }

    fn random(&self) -> u64 {
        self.random.any()
    }
}

#[derive(Clone)]
struct Simulated(Arc<Mutex<Wires>>);

impl Simulated {
    fn traced(&self, stream: TcpStream) -> io::Result<Connection> {
        let ports = [stream.local_addr()?.port(), stream.peer_addr()?.port()];
        let mut wires = self.0.lock();
        wires.opened += 1;
        Ok(Box::new(Traced {
            number: wires.opened,
            stream: Some(stream),
            wires: self.0.clone(),
            is_sql: ports.contains(&SQL_PORT),
        }))
    }
}

impl Network for Simulated {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Connection>> {
        Box::pin(async move { self.traced(TcpStream::connect(address).await?) })
    }

    fn bind<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Acceptor>>> {
        Box::pin(async move {
            let (host, port) = (address.split_once(':')).ok_or(io::ErrorKind::InvalidInput)?;
            let port: u16 = port.parse().map_err(io::Error::other)?;
            let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await?;
            Ok(Box::new(Listening {
                address: format!("{host}:{}", listener.local_addr()?.port()),
                listener,
                network: self.clone(),
            }) as Box<dyn Acceptor>)
        })
    }
}

struct Listening {
    address: String,
    listener: TcpListener,
    network: Simulated,
}

impl Acceptor for Listening {
    fn address(&self) -> String {
        self.address.clone()
    }

    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async move {
            let (stream, peer) = self.listener.accept().await?;
            Ok((self.network.traced(stream)?, peer))
        })
    }
}

struct Traced {
    number: u64,
    stream: Option<TcpStream>,
    wires: Arc<Mutex<Wires>>,
    /// Only the times of SQL traffic are traced, since the libraries choose their own SCRAM nonces.
    is_sql: bool,
}

impl Traced {
    fn stream(&mut self) -> Pin<&mut TcpStream> {
        Pin::new(self.stream.as_mut().expect("it is taken only when dropped"))
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        if let Some(severed) = &mut self.wires.lock().severed {
            severed.extend(self.stream.take().map(|stream| (self.number, stream)));
        }
    }
}

impl AsyncRead for Traced {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for Traced {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(self.stream().poll_write(context, bytes))?;
        let traced = if self.is_sql { 0 } else { written };
        let trace = &mut self.wires.lock().trace;
        trace.record(&bytes[..traced]);
        tracing::trace!(connection = self.number, bytes = traced, %trace, "wrote");
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}
