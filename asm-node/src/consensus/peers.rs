//! Receiving from other nodes.
//!
//! A stream opens with a hello, which keeps out nodes of another cluster, nodes that have left
//! this one, and nodes whose Raft store is not the one that the catalog knows. Only one process
//! is listened to for each node, and another takes its place only once it has fallen silent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ashlar_proto::asm::peers_server::Peers;
use ashlar_proto::asm::{JoinReply, JoinRequest, PeerFrame, PeerHello};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout};
use tonic::{Request, Response, Status, Streaming, async_trait};

use super::driver::Received;
use super::links::HELLO_TIMEOUT;
use super::{Event, Links};
use crate::Error;
use crate::catalog::{Loader, Process};

/// The largest Raft message, or part of an image.
const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// Longer than the gap between a leader's heartbeats.
const QUIET: Duration = Duration::from_millis(250);
const PART_TIMEOUT: Duration = Duration::from_secs(10);

/// Receives other nodes' messages.
#[derive(Clone)]
pub struct PeerService {
    links: Arc<Links>,
    /// For each node, the run that speaks for it and when that last did.
    speakers: Arc<Mutex<BTreeMap<u64, (u64, Instant)>>>,
    /// One snapshot at a time, since each is a whole catalog in memory.
    installing: Arc<Semaphore>,
}

impl PeerService {
    pub fn new(links: Arc<Links>) -> PeerService {
        PeerService {
            links,
            speakers: Arc::default(),
            installing: Arc::new(Semaphore::new(1)),
        }
    }

    fn check(&self, hello: &PeerHello) -> Result<(), Status> {
        let (catalog, identity) = (self.links.consensus.catalog(), &self.links.identity);
        let named = hello.cluster_id != 0 && catalog.cluster_id != 0;
        let sender = Process {
            node: hello.from,
            store_id: hello.from_store_id,
            boot: hello.from_boot,
            run: hello.from_run,
        };
        let refusal = if named && hello.cluster_id != catalog.cluster_id {
            "it belongs to another cluster; check the addresses in `peers`".to_owned()
        } else if named && catalog.has_retired(hello.from) {
            return Err(Status::not_found(Error::Removed.to_string()));
        } else if hello.founders != identity.founders || hello.to != identity.node {
            format!(
                "this is node {} of the cluster formed of {}; check the names and addresses in `peers`",
                identity.name,
                identity.founders.join(", ")
            )
        } else if catalog.has_retired(hello.from)
            || (catalog.nodes.contains_key(&hello.from) && !catalog.recognizes(sender))
        {
            Error::Impostor.to_string()
        } else {
            let mut speakers = self.speakers.lock();
            speakers.retain(|node, _| !catalog.has_retired(*node));
            if speakers
                .get(&hello.from)
                .is_some_and(|(run, heard)| *run != hello.from_run && heard.elapsed() < QUIET)
            {
                return Err(Status::unavailable("another process speaks for that node"));
            }
            speakers.insert(hello.from, (hello.from_run, Instant::now()));
            return Ok(());
        };
        Err(Status::failed_precondition(refusal))
    }

    async fn greet(&self, frames: &mut Streaming<PeerFrame>) -> Result<PeerHello, Status> {
        let first = timeout(HELLO_TIMEOUT, frames.message())
            .await
            .unwrap_or(Ok(None))?;
        let hello = first
            .and_then(|frame| frame.hello)
            .ok_or_else(|| Status::invalid_argument("a hello must come first"))?;
        self.check(&hello)?;
        if hello.to_store_id != 0 && hello.to_store_id != self.links.identity.store_id {
            self.links
                .consensus
                .send(Event::Fatal(Error::Impostor))
                .await;
            return Err(Status::unavailable("this node has lost its Raft store"));
        }
        self.links.note_claim(hello.from, &hello.from_address);
        Ok(hello)
    }

    async fn listen(
        self,
        hello: PeerHello,
        mut frames: Streaming<PeerFrame>,
    ) -> Result<(), Status> {
        while let Some(whole) = next_whole(&mut frames).await? {
            let message = parse(&whole, &hello, is_for_a_peer)?;
            match self.speakers.lock().get_mut(&hello.from) {
                Some((run, heard)) if *run == hello.from_run => *heard = Instant::now(),
                _ => return Ok(()),
            }
            self.links
                .consensus
                .send(Event::Message(Box::new(message)))
                .await;
        }
        Ok(())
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
        let hello = self.greet(&mut frames).await?;
        let ended = stream::once(self.clone().listen(hello, frames));
        Ok(Response::new(
            ended.filter_map(async |ended| ended.err().map(Err)).boxed(),
        ))
    }

    async fn install(
        &self,
        request: Request<Streaming<PeerFrame>>,
    ) -> Result<Response<PeerFrame>, Status> {
        let mut frames = request.into_inner();
        let hello = self.greet(&mut frames).await?;
        let _turn = self
            .installing
            .try_acquire()
            .map_err(|_| Status::unavailable("another snapshot is arriving"))?;
        let is_snapshot = |it: &Message| it.term != 0 && it.msg_type == MessageType::MsgSnapshot;
        let message = parse(&next_part(&mut frames).await?, &hello, is_snapshot)?;
        let unsound = |error: Error| {
            tracing::warn!("cannot load the leader's snapshot: {error}");
            Status::invalid_argument(error.to_string())
        };
        let mut loader = Loader::default();
        loop {
            let part = next_part(&mut frames).await?;
            if part.is_empty() {
                break;
            }
            loader.load(&part).map_err(unsound)?;
            tokio::task::yield_now().await;
        }
        let catalog = loader.finish().map_err(unsound)?;
        if catalog.applied != message.get_snapshot().get_metadata().index
            || catalog.nodes.values().all(|node| !node.voter)
        {
            return Err(Status::invalid_argument("the snapshot is malformed"));
        }
        let (stepped, done) = oneshot::channel();
        let received = Box::new(Received {
            message,
            catalog,
            stepped,
        });
        self.links.consensus.send(Event::Snapshot(received)).await;
        done.await
            .map_err(|_| Status::unavailable("the snapshot was given up"))?;
        Ok(Response::new(PeerFrame::default()))
    }

    async fn join(&self, request: Request<JoinRequest>) -> Result<Response<JoinReply>, Status> {
        let catalog = self.links.consensus.catalog();
        Ok(Response::new(JoinReply {
            cluster_id: catalog.cluster_id,
            founders: self.links.identity.founders.clone(),
            index: catalog.applied,
            node: catalog.node_named(&request.get_ref().name).ok().cloned(),
        }))
    }
}

async fn next_whole(frames: &mut Streaming<PeerFrame>) -> Result<Option<Vec<u8>>, Status> {
    let mut whole = Vec::new();
    while let Some(frame) = frames.message().await? {
        if whole.len() + frame.part.len() > MAX_MESSAGE_BYTES {
            return Err(Status::out_of_range("the Raft message is too large"));
        }
        whole.extend_from_slice(&frame.part);
        if !frame.more {
            return Ok(Some(whole));
        }
    }
    Ok(None)
}

async fn next_part(frames: &mut Streaming<PeerFrame>) -> Result<Vec<u8>, Status> {
    let part = timeout(PART_TIMEOUT, next_whole(frames))
        .await
        .unwrap_or(Ok(None))?;
    part.ok_or_else(|| Status::unavailable("the snapshot was cut short"))
}

fn parse(
    whole: &[u8],
    hello: &PeerHello,
    is_expected: fn(&Message) -> bool,
) -> Result<Message, Status> {
    let message = Message::parse_from_bytes(whole).ok();
    message
        .filter(|it| (it.from, it.to) == (hello.from, hello.to) && is_expected(it))
        .ok_or_else(|| Status::invalid_argument("the Raft message is malformed"))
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
                | MsgTimeoutNow
        )
}
