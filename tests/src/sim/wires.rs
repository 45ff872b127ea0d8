//! The simulated network: TCP connections over links that can be cut or slowed in each direction.
//!
//! A cut link holds its packets back, as retransmission would, and delivers them when it is mended.
//! A killed process's connections are closed. A host that loses power just falls silent, and resets
//! what reaches it once it is back.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fmt,
    hash::Hasher,
    io,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::{Buf, Bytes};
use rustc_hash::FxHasher;
use tokio::io::ReadBuf;

use super::{Host, SQL_PORT, now};
use crate::Random;

/// The most that a connection holds in one direction, sent and not yet read.
const WINDOW_BYTES: usize = 1 << 20;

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

/// One end of a connection. The dialler's is even, and the other end's is the next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SocketId(u64);

impl SocketId {
    fn peer(self) -> SocketId {
        SocketId(self.0 ^ 1)
    }
}

enum Packet {
    Dial,
    Accept,
    Data(Bytes),
    Probe,
    Finish,
    Reset,
}

struct Socket {
    /// From this end to the other.
    link: (Host, Host),
    /// The port that was dialled.
    port: u16,
    /// With the time at which each arrives.
    outbound: VecDeque<(Duration, Packet)>,
    unread_by_peer: usize,
    inbound: VecDeque<Bytes>,
    accepted: bool,
    finished: bool,
    peer_finished: bool,
    reset: bool,
    /// Its process has let go of it. It stays until its packets have arrived.
    closed: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Socket {
    fn new(link: (Host, Host), port: u16) -> Socket {
        Socket {
            link,
            port,
            outbound: VecDeque::new(),
            unread_by_peer: 0,
            inbound: VecDeque::new(),
            accepted: false,
            finished: false,
            peer_finished: false,
            reset: false,
            closed: false,
            reader: None,
            writer: None,
        }
    }
}

fn wake(waker: &mut Option<Waker>) {
    waker.take().into_iter().for_each(Waker::wake);
}

#[derive(Default)]
struct Listener {
    backlog: VecDeque<SocketId>,
    waker: Option<Waker>,
}

pub(super) struct Wires {
    pub trace: Trace,
    /// From one host to another.
    pub cut: BTreeSet<(Host, Host)>,
    pub delays: BTreeMap<(Host, Host), Duration>,
    pub unpowered: BTreeSet<Host>,
    longest_latency: Duration,
    random: Random,
    connections: u64,
    sockets: BTreeMap<SocketId, Socket>,
    /// The sockets that have packets on their way.
    sending: BTreeSet<SocketId>,
    listeners: BTreeMap<(Host, u16), Listener>,
}

impl Wires {
    pub fn new(seed: u64, longest_latency: Duration) -> Wires {
        Wires {
            trace: Trace::default(),
            cut: BTreeSet::new(),
            delays: BTreeMap::new(),
            unpowered: BTreeSet::new(),
            longest_latency,
            random: Random::new(seed),
            connections: 0,
            sockets: BTreeMap::new(),
            sending: BTreeSet::new(),
            listeners: BTreeMap::new(),
        }
    }

    /// Hands over every packet that is due.
    pub fn deliver(&mut self) {
        for id in std::mem::take(&mut self.sending) {
            while let Some(socket) = self.sockets.get_mut(&id) {
                let (link, port) = (socket.link, socket.port);
                let open = !self.cut.contains(&link) && !self.unpowered.contains(&link.1);
                if let Some((_, packet)) = socket
                    .outbound
                    .pop_front_if(|(due, _)| open && *due <= now())
                {
                    self.arrive(id.peer(), (link.1, link.0), port, packet);
                    continue;
                }
                if !socket.outbound.is_empty() {
                    self.sending.insert(id);
                } else if socket.closed {
                    self.sockets.remove(&id);
                }
                break;
            }
        }
    }

    fn arrive(&mut self, id: SocketId, link: (Host, Host), port: u16, packet: Packet) {
        if let (Packet::Dial, Some(listener)) = (&packet, self.listeners.get_mut(&(link.0, port))) {
            listener.backlog.push_back(id);
            wake(&mut listener.waker);
            self.sockets.insert(id, Socket::new(link, port));
            return self.send(id, Packet::Accept);
        }
        let Some(socket) = self.sockets.get_mut(&id).filter(|socket| !socket.closed) else {
            if !matches!(packet, Packet::Finish | Packet::Reset) {
                let closed = || Socket {
                    closed: true,
                    ..Socket::new(link, port)
                };
                self.sockets.entry(id).or_insert_with(closed);
                self.send(id, Packet::Reset);
            }
            return;
        };
        match packet {
            Packet::Dial | Packet::Accept => socket.accepted = true,
            Packet::Data(bytes) => socket.inbound.push_back(bytes),
            Packet::Probe => {}
            Packet::Finish => socket.peer_finished = true,
            Packet::Reset => {
                socket.reset = true;
                wake(&mut socket.writer);
            }
        }
        wake(&mut socket.reader);
    }

    fn send(&mut self, id: SocketId, packet: Packet) {
        let Some(socket) = self.sockets.get_mut(&id) else {
            return;
        };
        let latency = Duration::from_micros(
            self.random
                .below(self.longest_latency.as_micros() as u64 + 1),
        );
        let delay = self.delays.get(&socket.link).copied().unwrap_or_default();
        socket.outbound.push_back((now() + latency + delay, packet));
        self.sending.insert(id);
    }

    pub fn listen(&mut self, place: (Host, u16)) -> io::Result<()> {
        if self.listeners.contains_key(&place) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        self.listeners.insert(place, Listener::default());
        Ok(())
    }

    pub fn stop_listening(&mut self, place: (Host, u16)) {
        for id in self.listeners.remove(&place).unwrap_or_default().backlog {
            self.close(id);
        }
    }

    pub fn poll_accept(&mut self, place: (Host, u16), context: &Context<'_>) -> Poll<SocketId> {
        let Some(listener) = self.listeners.get_mut(&place) else {
            return Poll::Pending;
        };
        listener.waker = Some(context.waker().clone());
        listener
            .backlog
            .pop_front()
            .map_or(Poll::Pending, Poll::Ready)
    }

    pub fn dial(&mut self, from: Host, (to, port): (Host, u16)) -> SocketId {
        self.connections += 1;
        let id = SocketId(2 * self.connections);
        self.sockets.insert(id, Socket::new((from, to), port));
        self.send(id, Packet::Dial);
        id
    }

    fn socket(&mut self, id: SocketId) -> io::Result<&mut Socket> {
        let open = self.sockets.get_mut(&id).filter(|socket| !socket.closed);
        Ok(open.ok_or(io::ErrorKind::NotConnected)?)
    }

    pub fn poll_connected(&mut self, id: SocketId, context: &Context<'_>) -> Poll<io::Result<()>> {
        let socket = self.socket(id)?;
        if socket.accepted {
            return Poll::Ready(Ok(()));
        } else if socket.reset {
            return Poll::Ready(Err(io::ErrorKind::ConnectionRefused.into()));
        }
        socket.reader = Some(context.waker().clone());
        Poll::Pending
    }

    pub fn poll_read(
        &mut self,
        id: SocketId,
        context: &Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let socket = self.socket(id)?;
        if socket.inbound.is_empty() && !socket.peer_finished {
            if socket.reset {
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            }
            socket.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let room = buffer.remaining();
        while let Some(bytes) = socket
            .inbound
            .front_mut()
            .filter(|_| buffer.remaining() > 0)
        {
            let count = bytes.len().min(buffer.remaining());
            buffer.put_slice(&bytes[..count]);
            bytes.advance(count);
            socket.inbound.pop_front_if(|bytes| bytes.is_empty());
        }
        if let Ok(peer) = self.socket(id.peer()) {
            peer.unread_by_peer -= room - buffer.remaining();
            wake(&mut peer.writer);
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_write(
        &mut self,
        id: SocketId,
        context: &Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let socket = self.socket(id)?;
        if socket.reset || socket.finished {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        } else if socket.unread_by_peer == WINDOW_BYTES {
            socket.writer = Some(context.waker().clone());
            return Poll::Pending;
        }
        let bytes = &bytes[..bytes.len().min(WINDOW_BYTES - socket.unread_by_peer)];
        socket.unread_by_peer += bytes.len();
        // Only the times of SQL traffic are traced, since the libraries choose their own SCRAM nonces.
        let traced = if socket.port == SQL_PORT { &[] } else { bytes };
        self.trace.record(traced);
        tracing::trace!(socket = id.0, bytes = traced.len(), trace = %self.trace, "wrote");
        if !bytes.is_empty() {
            self.send(id, Packet::Data(Bytes::copy_from_slice(bytes)));
        }
        Poll::Ready(Ok(bytes.len()))
    }

    /// Ends one direction.
    pub fn finish(&mut self, id: SocketId) {
        if self
            .socket(id)
            .is_ok_and(|socket| !std::mem::replace(&mut socket.finished, true))
        {
            self.send(id, Packet::Finish);
        }
    }

    pub fn close(&mut self, id: SocketId) {
        let Ok(socket) = self.socket(id) else { return };
        if matches!(socket.outbound.front(), Some((_, Packet::Dial))) {
            socket.outbound.clear();
        } else if socket.inbound.is_empty() {
            self.finish(id);
        } else {
            self.send(id, Packet::Reset);
        }
        self.abandon(id);
    }

    fn abandon(&mut self, id: SocketId) {
        if let Ok(socket) = self.socket(id) {
            socket.closed = true;
            self.sending.insert(id);
        }
    }

    /// Brings a host back. TCP's keepalive then tells SQL clients that their connections are gone;
    /// servers have pings of their own.
    pub fn power_on(&mut self, host: Host) {
        if self.unpowered.remove(&host) {
            let waiting = self.sockets.iter().filter(|(_, socket)| {
                socket.link.1 == host && socket.port == SQL_PORT && socket.accepted
            });
            for id in waiting.map(|(id, _)| *id).collect::<Vec<_>>() {
                self.send(id, Packet::Probe);
            }
        }
    }

    /// Ends a host's connections in a fixed order, before its tasks are dropped in tokio's own.
    pub fn end_process(&mut self, host: Host) {
        self.listeners.retain(|(owner, _), _| *owner != host);
        let owned = self
            .sockets
            .iter()
            .filter(|(_, socket)| socket.link.0 == host);
        for id in owned.map(|(id, _)| *id).collect::<Vec<_>>() {
            match self.unpowered.contains(&host) {
                true => self.abandon(id),
                false => self.close(id),
            }
        }
    }
}
