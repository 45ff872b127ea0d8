//! The network seam of a simulated host, over the [`Wires`] that all hosts share.

use std::{
    future::poll_fn,
    io,
    net::{Ipv4Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use ashlar_proto::network::{Acceptor, Connection, Network};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{
    Host,
    wires::{SocketId, Wires},
};

pub(super) struct Simulated {
    pub host: Host,
    pub wires: Arc<Mutex<Wires>>,
}

fn resolve(address: &str) -> io::Result<(Host, u16)> {
    let place = address
        .split_once(':')
        .and_then(|(name, port)| Some((Host::named(name)?, port.parse().ok()?)));
    place.ok_or_else(|| io::Error::other(format!("no simulated host is at {address}")))
}

impl Network for Simulated {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Connection>> {
        Box::pin(async move {
            let id = self.wires.lock().dial(self.host, resolve(address)?);
            let stream = Stream {
                id,
                wires: self.wires.clone(),
            };
            poll_fn(|context| self.wires.lock().poll_connected(id, context)).await?;
            Ok(Box::new(stream) as Connection)
        })
    }

    fn bind<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Acceptor>>> {
        Box::pin(async move {
            let place = (self.host, resolve(address)?.1);
            self.wires.lock().listen(place)?;
            Ok(Box::new(Listening {
                place,
                wires: self.wires.clone(),
            }) as Box<dyn Acceptor>)
        })
    }
}

struct Listening {
    place: (Host, u16),
    wires: Arc<Mutex<Wires>>,
}

impl Acceptor for Listening {
    fn address(&self) -> String {
        format!("{}:{}", self.place.0, self.place.1)
    }

    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async move {
            let id = poll_fn(|context| self.wires.lock().poll_accept(self.place, context)).await;
            let stream = Stream {
                id,
                wires: self.wires.clone(),
            };
            Ok((
                Box::new(stream) as Connection,
                (Ipv4Addr::UNSPECIFIED, 0).into(),
            ))
        })
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.wires.lock().stop_listening(self.place);
    }
}

struct Stream {
    id: SocketId,
    wires: Arc<Mutex<Wires>>,
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.wires.lock().close(self.id);
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.wires.lock().poll_read(self.id, context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.wires.lock().poll_write(self.id, context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.wires.lock().finish(self.id);
        Poll::Ready(Ok(()))
    }
}
