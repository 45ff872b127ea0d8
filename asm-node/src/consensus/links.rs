//! Sending to other nodes: a link for each, made when it is first needed.
//!
//! A link tries each address at which its node may be, until one accepts its hello. A snapshot
//! has a connection of its own, so that heartbeats never wait behind it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::asm::peers_client::PeersClient;
use ashlar_proto::asm::{PeerFrame, PeerHello, StoreIdentity};
use ashlar_proto::security::Role;
use ashlar_proto::{Channel, Transport};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use raft::eraftpb::Message;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use super::log::encode;
use super::{Consensus, Event, Outgoing};
use crate::catalog::Image;
use crate::{Error, Peer};

pub const HELLO_TIMEOUT: Duration = Duration::from_secs(3);
const FRAME_BYTES: usize = 1 << 20;
const QUEUED_MESSAGES: usize = 256;
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
const REFUSED_PAUSE: Duration = Duration::from_secs(1);
const SNAPSHOT_PAUSE: Duration = Duration::from_millis(200);

/// This node among its peers.
pub struct Links {
    pub consensus: Consensus,
    pub identity: StoreIdentity,
    /// Drawn anew by each process.
    pub run: u64,
    transport: Transport,
    configured: Vec<Peer>,
    learned: Mutex<BTreeMap<u64, Learned>>,
}

#[derive(Default)]
struct Learned {
    /// From its own hello.
    claimed: Option<String>,
    /// Where it last accepted a hello.
    answered: Option<String>,
}

fn frames(mut rest: Bytes) -> impl Iterator<Item = PeerFrame> {
    let count = rest.len().div_ceil(FRAME_BYTES).max(1);
    (0..count).map(move |_| PeerFrame {
        hello: None,
        part: rest.split_to(rest.len().min(FRAME_BYTES)),
        more: !rest.is_empty(),
    })
}

/// The parts of an image, each encoded only when it is wanted, with other work let in between.
pub fn paced(parts: impl Iterator<Item = Bytes>) -> impl Stream<Item = Bytes> {
    stream::iter(parts).then(async |part| {
        tokio::task::yield_now().await;
        part
    })
}

impl Links {
    pub fn new(
        consensus: Consensus,
        identity: StoreIdentity,
        transport: Transport,
        configured: Vec<Peer>,
    ) -> Arc<Links> {
        Arc::new(Links {
            consensus,
            identity,
            run: transport.env().random(),
            transport,
            configured,
            learned: Mutex::default(),
        })
    }

    /// Where this node reaches another. Do not hold the catalog meanwhile.
    pub fn address_of(&self, node: u64) -> Option<String> {
        let answered = self
            .learned
            .lock()
            .get(&node)
            .and_then(|it| it.answered.clone());
        let candidates = self.candidates(node);
        answered
            .filter(|it| candidates.contains(it))
            .or(candidates.into_iter().next())
    }

    /// The node's address in this node's configuration.
    pub fn configured(&self, name: &str) -> Option<String> {
        let peer = self
            .configured
            .iter()
            .find(|peer| peer.name.eq_ignore_ascii_case(name));
        peer.map(|peer| peer.address.clone())
    }

    pub(super) fn note_claim(&self, node: u64, address: &str) {
        self.learned.lock().entry(node).or_default().claimed = Some(address.to_owned());
    }

    fn candidates(&self, node: u64) -> Vec<String> {
        let known = self.consensus.catalog().nodes.get(&node).cloned();
        let configured = known.as_ref().and_then(|node| self.configured(&node.name));
        let claimed = self
            .learned
            .lock()
            .get(&node)
            .and_then(|it| it.claimed.clone());
        let mut candidates = Vec::new();
        for address in [configured, known.map(|node| node.address), claimed]
            .into_iter()
            .flatten()
        {
            if !address.is_empty() && !candidates.contains(&address) {
                candidates.push(address);
            }
        }
        candidates
    }

    /// Sends what the driver hands over.
    pub(super) async fn carry(&self, mut outgoing: mpsc::Receiver<Outgoing>) -> Infallible {
        let mut outboxes: BTreeMap<u64, mpsc::Sender<Message>> = BTreeMap::new();
        let mut tasks: FuturesUnordered<BoxFuture<()>> = FuturesUnordered::new();
        let mut views = self.consensus.watch_view();
        views.mark_changed();
        loop {
            let (mut wanted, mut message) = (Vec::new(), None);
            tokio::select! {
                biased;
                Some(()) = tasks.next() => {}
                Some(next) = outgoing.recv() => match next {
                    Outgoing::Snapshot(message, image) => tasks.push(Box::pin(self.install(message, image))),
                    Outgoing::Message(next) => {
                        wanted.push(next.to);
                        message = Some(next);
                    }
                },
                // Links to all are kept ready, so that an election waits for no connection.
                _ = views.changed() => {
                    let catalog = self.consensus.catalog();
                    outboxes.retain(|node, _| !catalog.has_retired(*node));
                    self.learned.lock().retain(|node, _| !catalog.has_retired(*node));
                    wanted.extend(catalog.nodes.keys());
                }
            }
            for to in wanted {
                if to != self.identity.node
                    && !outboxes.contains_key(&to)
                    && !self.consensus.catalog().has_retired(to)
                {
                    let (outbox, messages) = mpsc::channel(QUEUED_MESSAGES);
                    outboxes.insert(to, outbox);
                    tasks.push(Box::pin(self.keep_talking(to, messages)));
                }
            }
            // Raft copes with lost messages, so one for a peer that is not keeping up is dropped.
            if let Some(message) = message
                && let Some(outbox) = outboxes.get(&message.to)
            {
                let _ = outbox.try_send(message);
            }
        }
    }

    fn hello(&self, to: u64) -> PeerFrame {
        let (catalog, identity) = (self.consensus.catalog(), &self.identity);
        let hello = PeerHello {
            cluster_id: catalog.cluster_id,
            founders: identity.founders.clone(),
            from: identity.node,
            from_store_id: identity.store_id,
            from_boot: identity.boot,
            from_run: self.run,
            from_address: self.configured(&identity.name).unwrap_or_default(),
            to,
            to_store_id: catalog.nodes.get(&to).map_or(0, |node| node.store_id),
        };
        PeerFrame {
            hello: Some(hello),
            ..Default::default()
        }
    }

    fn dial(&self, address: &str) -> Result<PeersClient<Channel>, Status> {
        let channel = self.transport.dial(address, Role::Node);
        channel
            .map(PeersClient::new)
            .map_err(|error| Status::unavailable(error.to_string()))
    }

    /// Sends `outbox` to node `to` until it is closed, connecting again whenever that fails.
    async fn keep_talking(&self, to: u64, mut outbox: mpsc::Receiver<Message>) {
        let mut last_refusal = String::new();
        while !outbox.is_closed() {
            let mut candidates = self.candidates(to);
            let likeliest = self.address_of(to);
            candidates.sort_by_key(|address| Some(address) != likeliest.as_ref());
            let mut refusals = 0;
            for address in &candidates {
                match self.talk(to, address, &mut outbox).await {
                    Ok(()) => break,
                    Err(status) if status.code() == Code::NotFound => {
                        self.consensus.send(Event::Fatal(Error::Removed)).await
                    }
                    Err(status)
                        if matches!(
                            status.code(),
                            Code::FailedPrecondition
                                | Code::Unauthenticated
                                | Code::PermissionDenied
                        ) =>
                    {
                        refusals += 1;
                        if refusals == 1 && status.message() != last_refusal {
                            status.message().clone_into(&mut last_refusal);
                            tracing::warn!(address, "a peer refuses this node: {last_refusal}");
                        }
                    }
                    Err(_) => {}
                }
            }
            let refused = refusals > 0 && refusals == candidates.len();
            sleep(if refused { REFUSED_PAUSE } else { REDIAL_PAUSE }).await;
            while outbox.try_recv().is_ok() {}
        }
    }

    /// Fails if the hello is not accepted, and else returns when the stream ends.
    async fn talk(
        &self,
        to: u64,
        address: &str,
        outbox: &mut mpsc::Receiver<Message>,
    ) -> Result<(), Status> {
        let mut client = self.dial(address)?;
        let (sender, queue) = mpsc::channel(4);
        let request = stream::iter([self.hello(to)]).chain(ReceiverStream::new(queue));
        let accepted = timeout(HELLO_TIMEOUT, client.talk(request)).await;
        let mut replies = accepted
            .map_err(|_| Status::deadline_exceeded("no answer"))??
            .into_inner();
        self.learned.lock().entry(to).or_default().answered = Some(address.to_owned());
        let forward = async {
            while let Some(message) = outbox.recv().await {
                for frame in frames(encode(&message)) {
                    if sender.send(frame).await.is_err() {
                        return;
                    }
                }
            }
        };
        tokio::select! {
            biased;
            () = forward => {}
            _ = replies.message() => {}
        }
        Ok(())
    }

    /// Sends a snapshot, and tells the driver how that went.
    async fn install(&self, message: Message, image: Image) {
        let (to, term) = (message.to, message.term);
        let send = async {
            let mut client = self.dial(&self.address_of(to).unwrap_or_default())?;
            let request = snapshot_frames(self.hello(to), &message, image);
            client.install(request).await
        };
        let mut roles = self.consensus.watch_role();
        let arrived = tokio::select! {
            biased;
            _ = async { roles.wait_for(|role| role.term > term).await.is_ok() } => return,
            sent = send => sent.inspect_err(|status| tracing::debug!(to, %status, "a snapshot was not taken")).is_ok(),
        };
        if !arrived {
            sleep(SNAPSHOT_PAUSE).await;
        }
        self.consensus
            .send(Event::SnapshotSent { to, term, arrived })
            .await;
    }
}

/// A hello, the Raft message, the image's parts, and an empty part that ends them.
fn snapshot_frames(
    hello: PeerFrame,
    message: &Message,
    image: Image,
) -> impl Stream<Item = PeerFrame> + Send + use<> {
    let parts = [encode(message)]
        .into_iter()
        .chain(image)
        .chain([Bytes::new()]);
    let parts = paced(parts).flat_map(|part| stream::iter(frames(part)));
    stream::iter([hello]).chain(parts)
}
