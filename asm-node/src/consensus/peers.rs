//! Raft messages between nodes, on a connection for each pair and direction.
//!
//! A stream opens with a hello, which keeps out nodes of another cluster and
//! nodes whose Raft store is not the one that the catalog knows.

use std::convert::Infallible;
use std::time::Duration;

use ashlar_proto::Channel;
use ashlar_proto::asm::peers_client::PeersClient;
use ashlar_proto::asm::peers_server::Peers;
use ashlar_proto::asm::{PeerFrame, PeerHello, StoreIdentity};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status, Streaming, async_trait};

use super::log::encode;
use super::{Consensus, Event};
use crate::Error;

const FRAME_BYTES: usize = 1 << 20;
/// Protocol Buffers' own limit, which bounds a snapshot.
const MAX_MESSAGE_BYTES: usize = i32::MAX as usize;
const HELLO_TIMEOUT: Duration = Duration::from_secs(3);
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
const REFUSED_PAUSE: Duration = Duration::from_secs(1);

/// Sends `outbox` to node `to`, connecting again whenever that fails.
pub async fn keep_talking(
    consensus: &Consensus,
    identity: &StoreIdentity,
    to: u64,
    channel: Channel,
    mut outbox: mpsc::Receiver<Message>,
) -> Infallible {
    let mut client = PeersClient::new(channel);
    let mut last_refusal = String::new();
    loop {
        let hello = {
            let catalog = consensus.catalog();
            PeerHello {
                cluster_id: catalog.cluster_id,
                founders: identity.founders.clone(),
                from: identity.node,
                from_store_id: identity.store_id,
                to,
                to_store_id: catalog.nodes.get(&to).map_or(0, |node| node.store_id),
            }
        };
        match talk(&mut client, hello, &mut outbox).await {
            Err(status) if status.code() == Code::FailedPrecondition => {
                if status.message() != last_refusal {
                    status.message().clone_into(&mut last_refusal);
                    tracing::warn!(
                        peer = identity.founders.get(to as usize - 1),
                        "a peer refuses this node: {last_refusal}"
                    );
                }
                sleep(REFUSED_PAUSE).await;
            }
            _ => sleep(REDIAL_PAUSE).await,
        }
        while outbox.try_recv().is_ok() {}
    }
}

async fn talk(
    client: &mut PeersClient<Channel>,
    hello: PeerHello,
    outbox: &mut mpsc::Receiver<Message>,
) -> Result<(), Status> {
    let (frames, queue) = mpsc::channel(4);
    let hello = stream::iter([PeerFrame {
        hello: Some(hello),
        ..Default::default()
    }]);
    let accepted = timeout(
        HELLO_TIMEOUT,
        client.talk(hello.chain(ReceiverStream::new(queue))),
    )
    .await;
    let mut replies = accepted
        .map_err(|_| Status::deadline_exceeded("no answer"))??
        .into_inner();
    let forward = async {
        while let Some(message) = outbox.recv().await {
            let mut rest = encode(&message);
            while !rest.is_empty() {
                let part = rest.split_to(rest.len().min(FRAME_BYTES));
                if frames
                    .send(PeerFrame {
                        hello: None,
                        part,
                        more: !rest.is_empty(),
                    })
                    .await
                    .is_err()
                {
                    return;
                }
            }
        }
    };
    tokio::select! {
        biased;
        () = forward => Ok(()),
        ended = replies.message() => ended.map(drop),
    }
}

/// Receives other nodes' messages.
pub struct PeerService {
    pub consensus: Consensus,
    pub identity: StoreIdentity,
}

impl PeerService {
    fn check(&self, hello: &PeerHello) -> Result<(), Status> {
        let differ = |a: u64, b: u64| a != 0 && b != 0 && a != b;
        let catalog = self.consensus.catalog();
        let refusal = if hello.founders != self.identity.founders || hello.to != self.identity.node
        {
            format!(
                "this is node {} of {}; give all nodes the same `peers`",
                self.identity.name,
                self.identity.founders.join(", ")
            )
        } else if differ(hello.cluster_id, catalog.cluster_id) {
            "it belongs to another cluster; check the addresses in `peers`".to_owned()
        } else if catalog
            .nodes
            .get(&hello.from)
            .is_none_or(|node| differ(node.store_id, hello.from_store_id))
        {
            Error::Impostor.to_string()
        } else {
            return Ok(());
        };
        Err(Status::failed_precondition(refusal))
    }
}

#[async_trait]
impl Peers for PeerService {
    type TalkStream = BoxStream<'static, Result<PeerFrame, Status>>;

    async fn talk(
        &self,
        request: Request<Streaming<PeerFrame>>,
    ) -> Result<Response<Self::TalkStream>, Status> {
        let mut frames = request.into_inner();
        let first = timeout(HELLO_TIMEOUT, frames.message())
            .await
            .unwrap_or(Ok(None))?;
        let hello = first
            .and_then(|frame| frame.hello)
            .ok_or_else(|| Status::invalid_argument("a hello must come first"))?;
        self.check(&hello)?;
        if hello.to_store_id != 0 && hello.to_store_id != self.identity.store_id {
            self.consensus.send(Event::Fatal(Error::Impostor)).await;
            return Err(Status::unavailable("this node has lost its Raft store"));
        }
        let ended = listen(self.consensus.clone(), hello, frames);
        Ok(Response::new(
            stream::once(ended)
                .filter_map(async |ended| ended.err().map(Err))
                .boxed(),
        ))
    }
}

async fn listen(
    consensus: Consensus,
    hello: PeerHello,
    mut frames: Streaming<PeerFrame>,
) -> Result<(), Status> {
    let mut whole = Vec::new();
    while let Some(frame) = frames.message().await? {
        if whole.len() + frame.part.len() > MAX_MESSAGE_BYTES {
            return Err(Status::out_of_range("the Raft message is too large"));
        }
        whole.extend_from_slice(&frame.part);
        if frame.more {
            continue;
        }

        let message = Message::parse_from_bytes(&std::mem::take(&mut whole)).ok();
        let message =
            message.filter(|it| (it.from, it.to) == (hello.from, hello.to) && is_for_a_peer(it));
        let message =
            message.ok_or_else(|| Status::invalid_argument("the Raft message is malformed"))?;
        consensus.send(Event::Message(Box::new(message))).await;
    }
    Ok(())
}

/// raft-rs trusts a message of term 0 as its own, and commands reach the log only through the
/// leader's checks.
fn is_for_a_peer(message: &Message) -> bool {
    use MessageType::*;
    message.term != 0
        && matches!(
            message.msg_type,
            MsgAppend
                | MsgAppendResponse
                | MsgHeartbeat
                | MsgHeartbeatResponse
                | MsgRequestPreVote
                | MsgRequestPreVoteResponse
                | MsgRequestVote
                | MsgRequestVoteResponse
                | MsgSnapshot
                | MsgTimeoutNow
        )
}
