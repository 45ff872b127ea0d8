//! The streams on which clients read and write.
//!
//! A stream's requests are admitted one by one, in order, and then run at once.
//! Only a session's newest stream on each lane is served (S5). The bytes that a
//! stream has in progress are bounded; beyond that, flow control holds the client back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::internal::MAX_IO_BYTES;
use ashlar_proto::asm::disks_server::Disks;
use ashlar_proto::asm::{
    self, DiskState, IoKind, IoReply, IoRequest, IoStatus, StreamHello, failure::Code,
};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming, async_trait};

use super::admit::{Admitted, admit, length, refusal};
use crate::catalog::{failure, names};
use crate::node::Node;

const STREAM_BYTES: usize = 8 << 20;
/// What the smallest request counts as, which bounds their number.
const REQUEST_BYTES: u64 = 32 << 10;
const QUEUED_REPLIES: usize = 8;
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a request waits for this node to apply what its client has seen.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);
/// The same for a probe, which may come to a node that has only just joined.
const PROBE_CATCH_UP: Duration = Duration::from_secs(10);
/// How often a slow request looks at whether its disk has gone offline.
const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct DiskService {
    node: Arc<Node>,
    /// The highest generation of each session and lane.
    newest: Arc<Mutex<BTreeMap<(u64, i32), u64>>>,
}

impl DiskService {
    pub fn new(node: Arc<Node>) -> DiskService {
        DiskService {
            node,
            newest: Arc::default(),
        }
    }

    fn probe_reply(
        &self,
        path: &str,
        outcome: Result<asm::ProbeReply, String>,
    ) -> Response<asm::ProbeReply> {
        Response::new(outcome.unwrap_or_else(|problem| {
            let (path, node) = (names::quoted(path), &self.node.identity.name);
            asm::ProbeReply {
                failure: Some(failure(
                    Code::Invalid,
                    format!("{path} on node {node} {problem}"),
                )),
                ..Default::default()
            }
        }))
    }

    fn register(&self, hello: &StreamHello) {
        let catalog = self.node.consensus.catalog();
        let mut newest = self.newest.lock();
        // A session's id is the log index that opened it, so a higher one is merely not known yet.
        newest.retain(|(session, _), _| {
            *session > catalog.applied || catalog.sessions.contains_key(session)
        });
        let generation = newest
            .entry((hello.session, hello.lane().into()))
            .or_default();
        *generation = hello.generation.max(*generation);
    }

    /// Admits a request. A refusal stands only if this node knows all that the client does.
    async fn admit(
        &self,
        stream: Option<&StreamHello>,
        request: &IoRequest,
    ) -> Result<Admitted, IoReply> {
        loop {
            {
                let catalog = self.node.consensus.catalog();
                let newest = self.newest.lock();
                if stream.is_some_and(|it| {
                    newest.get(&(it.session, it.lane().into())) > Some(&it.generation)
                }) {
                    return Err(refusal(
                        IoStatus::Unavailable,
                        "a newer stream has replaced this one",
                    ));
                }
                let result = admit(
                    &self.node,
                    &catalog,
                    stream.map(|hello| hello.session),
                    request,
                );
                if result.is_ok() || catalog.applied >= request.known_index {
                    return result;
                }
            }
            let mut applied = self.node.consensus.watch_applied();
            let caught_up = applied.wait_for(|&applied| applied >= request.known_index);
            if !timeout(CATCH_UP_TIMEOUT, caught_up)
                .await
                .is_ok_and(|result| result.is_ok())
            {
                return Err(refusal(
                    IoStatus::Unavailable,
                    "the node lags behind the catalog",
                ));
            }
        }
    }

    async fn serve(
        &self,
        hello: StreamHello,
        mut requests: Streaming<IoRequest>,
        replies: mpsc::Sender<Result<IoReply, Status>>,
    ) {
        let room = Arc::new(Semaphore::new(STREAM_BYTES));
        while let Ok(Some(request)) = requests.message().await {
            let bytes: u64 = request
                .pieces
                .iter()
                .map(|piece| length(request.kind(), piece))
                .sum();
            let cost = bytes.clamp(REQUEST_BYTES, MAX_IO_BYTES.into()) as u32;
            let Ok(permit) = room.clone().acquire_many_owned(cost).await else {
                return;
            };
            let admitted = self.admit(Some(&hello), &request).await;
            let (node, replies) = (self.node.clone(), replies.clone());
            let (id, disk) = (request.id, request.disk);
            let answer = async move |reply| {
                let _ = replies.send(Ok(IoReply { id, ..reply })).await;
                drop(permit);
            };
            // A task of its own, so that an admitted write ends even if its stream does.
            tokio::spawn(async move {
                let mut work = match admitted {
                    Ok(admitted) => Box::pin(admitted.run()),
                    Err(refusal) => return answer(refusal).await,
                };
                while node.consensus.catalog().disk_is(disk, DiskState::Online) {
                    if let Ok(reply) = timeout(LOOK_EVERY, &mut work).await {
                        return answer(reply).await;
                    }
                }
                // A hung disk must not keep the stream's room from the node's other disks.
                let offline = refusal(IoStatus::Unavailable, "the disk is offline");
                tokio::join!(answer(offline), work);
            });
        }
    }
}

#[async_trait]
impl Disks for DiskService {
    type IoStream = ReceiverStream<Result<IoReply, Status>>;

    async fn io(
        &self,
        request: Request<Streaming<IoRequest>>,
    ) -> Result<Response<Self::IoStream>, Status> {
        let mut requests = request.into_inner();
        let first = timeout(HELLO_TIMEOUT, requests.message())
            .await
            .unwrap_or(Ok(None))?;
        let hello = first
            .and_then(|request| request.hello)
            .ok_or_else(|| Status::invalid_argument("a hello must come first"))?;
        self.node.check_cluster(hello.cluster_id)?;
        self.register(&hello);
        let (replies, queue) = mpsc::channel(QUEUED_REPLIES);
        let service = self.clone();
        // It ends with its connection, which the server closes when it stops.
        tokio::spawn(async move { service.serve(hello, requests, replies).await });
        Ok(Response::new(ReceiverStream::new(queue)))
    }

    async fn fetch(&self, request: Request<IoRequest>) -> Result<Response<IoReply>, Status> {
        let request = request.into_inner();
        self.node
            .check_cluster(request.hello.unwrap_or_default().cluster_id)?;
        if request.kind != i32::from(IoKind::Read) {
            return Err(Status::invalid_argument("writes need a session"));
        }
        Ok(Response::new(match self.admit(None, &request).await {
            Ok(admitted) => admitted.run().await,
            Err(refusal) => refusal,
        }))
    }

    async fn ping(&self, request: Request<StreamHello>) -> Result<Response<StreamHello>, Status> {
        self.node.check_cluster(request.get_ref().cluster_id)?;
        Ok(Response::new(request.into_inner()))
    }

    async fn probe(
        &self,
        request: Request<asm::ProbeRequest>,
    ) -> Result<Response<asm::ProbeReply>, Status> {
        let request = request.into_inner();
        // A catalog that lags could take a new disk's header for a stranger's.
        let mut applied = self.node.consensus.watch_applied();
        let caught_up = applied.wait_for(|&applied| applied >= request.known_index);
        if !timeout(PROBE_CATCH_UP, caught_up)
            .await
            .is_ok_and(|it| it.is_ok())
        {
            return Err(Status::unavailable("it lags behind the catalog"));
        }
        self.node.check_cluster(request.cluster_id)?;
        let standing = |disk| self.node.consensus.catalog().standing_of(disk);
        let outcome = self.node.disks.probe(&request, standing).await;
        Ok(self.probe_reply(&request.path, outcome))
    }

    async fn grow(
        &self,
        request: Request<asm::GrowRequest>,
    ) -> Result<Response<asm::ProbeReply>, Status> {
        let asm::GrowRequest {
            cluster_id,
            disk,
            bytes,
        } = request.into_inner();
        self.node.check_cluster(cluster_id)?;
        let path = (self.node.consensus.catalog().disks.get(&disk)).map(|disk| disk.path.clone());
        let outcome = self.node.disks.grow(disk, bytes).await;
        Ok(self.probe_reply(&path.unwrap_or_default(), outcome))
    }
}
