//! A long-lived I/O stream to one node.
//!
//! A link replaces its stream when that breaks. The new one has a higher
//! generation, and carries nothing until the node has accepted it and thereby
//! shut out the old one. So a late write never follows its own retry (S5).

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ashlar_proto::Transport;
use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{IoReply, IoRequest, Lane, StreamHello};
use ashlar_proto::security::Role;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

const QUEUED_REQUESTS: usize = 64;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// What all the links of a session share.
pub(crate) struct Dialer {
    pub transport: Transport,
    pub cluster_id: u64,
    pub session: u64,
    pub generations: AtomicU64,
    /// Ends every stream.
    pub stop: CancellationToken,
}

pub(crate) struct Link {
    dialer: Arc<Dialer>,
    address: String,
    lane: Lane,
    stream: tokio::sync::Mutex<Option<Stream>>,
}

#[derive(Clone)]
struct Stream {
    requests: mpsc::Sender<IoRequest>,
    waiters: Arc<Mutex<Waiters>>,
}

#[derive(Default)]
struct Waiters {
    broken: bool,
    last_id: u64,
    by_id: FxHashMap<u64, oneshot::Sender<IoReply>>,
}

impl Link {
    pub fn new(dialer: Arc<Dialer>, address: &str, lane: Lane) -> Link {
        Link {
            dialer,
            address: address.to_owned(),
            lane,
            stream: Default::default(),
        }
    }

    /// Sends one request. After an error it may or may not have been carried out.
    pub async fn call(&self, mut request: IoRequest) -> Result<IoReply, String> {
        const BROKEN: &str = "the connection broke";
        let stream = self.stream().await?;
        let slot = stream.requests.reserve().await.map_err(|_| BROKEN)?;
        let (sender, reply) = oneshot::channel();
        {
            let mut waiters = stream.waiters.lock();
            if waiters.broken {
                return Err(BROKEN.into());
            }
            waiters.last_id += 1;
            request.id = waiters.last_id;
            waiters.by_id.insert(request.id, sender);
        }
        slot.send(request);
        Ok(reply.await.map_err(|_| BROKEN)?)
    }

    async fn stream(&self) -> Result<Stream, String> {
        let mut current = self.stream.lock().await;
        match &*current {
            Some(stream) if !stream.requests.is_closed() && !stream.waiters.lock().broken => {
                Ok(stream.clone())
            }
            _ => {
                *current = None;
                // Boxed, so that the rare path does not swell every request's future.
                let connecting = Box::pin(tokio::time::timeout(CONNECT_TIMEOUT, self.connect()));
                let stream = connecting
                    .await
                    .map_err(|_| "no connection could be made")??;
                Ok(current.insert(stream).clone())
            }
        }
    }

    async fn connect(&self) -> Result<Stream, String> {
        let dialer = &self.dialer;
        let channel = dialer
            .transport
            .dial(&self.address, Role::Node)
            .map_err(|error| error.to_string())?;
        let hello = StreamHello {
            cluster_id: dialer.cluster_id,
            session: dialer.session,
            lane: self.lane.into(),
            generation: dialer.generations.fetch_add(1, Ordering::Relaxed) + 1,
        };
        let (requests, queue) = mpsc::channel(QUEUED_REQUESTS);
        let hello = IoRequest {
            hello: Some(hello),
            ..Default::default()
        };
        requests
            .send(hello)
            .await
            .map_err(|error| error.to_string())?;
        let mut client = DisksClient::new(channel);
        let replies = client.io(ReceiverStream::new(queue)).await;
        let replies = replies
            .map_err(|status| status.message().to_owned())?
            .into_inner();

        let waiters = Arc::new(Mutex::new(Waiters::default()));
        let (theirs, stop) = (waiters.clone(), dialer.stop.clone());
        tokio::spawn(async move {
            stop.run_until_cancelled(deliver(replies, &theirs)).await;
            *theirs.lock() = Waiters {
                broken: true,
                ..Default::default()
            };
            drop(client);
        });
        Ok(Stream { requests, waiters })
    }
}

async fn deliver(mut replies: Streaming<IoReply>, waiters: &Mutex<Waiters>) {
    while let Ok(Some(reply)) = replies.message().await {
        let waiter = waiters.lock().by_id.remove(&reply.id);
        if let Some(waiter) = waiter {
            // The caller may have given up.
            let _ = waiter.send(reply);
        }
    }
}
