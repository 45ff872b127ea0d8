//! Byte streams beneath [`Transport`](crate::Transport): the operating system's TCP, or whatever
//! the simulator puts in its place.

use std::{io, net::SocketAddr};

use futures::future::BoxFuture;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
};

/// A reliable, ordered stream of bytes in both directions.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

/// An open connection.
pub type Connection = Box<dyn Stream>;

/// Opens connections and listens for them. Addresses are `host:port`.
pub trait Network: Send + Sync + 'static {
    /// Connects, resolving the host's name afresh.
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Connection>>;
    /// Listens. Port 0 picks a free port.
    fn bind<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Acceptor>>>;
}

/// A listening socket.
pub trait Acceptor: Send + Sync + 'static {
    /// The `host:port` that reaches it.
    fn address(&self) -> String;
    /// The next connection and where it came from. Dropping the future loses none.
    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>>;
}

/// The operating system's TCP, without Nagle's delay.
pub(crate) struct Tcp;

impl Network for Tcp {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Connection>> {
        Box::pin(async move { configure(TcpStream::connect(address).await?) })
    }

    fn bind<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Acceptor>>> {
        Box::pin(async move {
            let listener = TcpListener::bind(address).await?;
            let address = listener.local_addr()?;
            Ok(Box::new(TcpAcceptor { listener, address }) as Box<dyn Acceptor>)
        })
    }
}

struct TcpAcceptor {
    listener: TcpListener,
    address: SocketAddr,
}

impl Acceptor for TcpAcceptor {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async move {
            let (stream, peer) = self.listener.accept().await?;
            Ok((configure(stream)?, peer))
        })
    }
}

fn configure(stream: TcpStream) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    // A SQL client that vanishes must not hold its locks for ever, and that protocol has no pings.
    let probes = socket2::TcpKeepalive::new()
        .with_time(std::time::Duration::from_secs(60))
        .with_interval(std::time::Duration::from_secs(10));
    socket2::SockRef::from(&stream).set_tcp_keepalive(&probes)?;
    Ok(Box::new(stream))
}
