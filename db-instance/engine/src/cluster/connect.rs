//! Brings links up, feeds what arrives to the layers above, and acts when a link fails.
//!
//! A broken link may have lost messages, so it ends the epoch. If a link cannot be made, or keeps
//! breaking, the older member evicts the younger. A member that hears nothing on a link evicts the
//! other, and of two that try, the older is first.

use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::{Membership, SessionId};
use ashlar_proto::Transport;
use ashlar_proto::interconnect::interconnect_client::InterconnectClient;
use ashlar_proto::interconnect::interconnect_server::{Interconnect, InterconnectServer};
use ashlar_proto::interconnect::{Envelope, Hello, message::Body};
use ashlar_proto::security::Role;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, interval, sleep, timeout};
use tonic::{Request, Response, Status, Streaming};

use super::link::Inbound;
use super::{Cluster, View};
use crate::error::{Error, Result};
use crate::ids::Scn;
use crate::life::until;

/// Fits the report of a cache of 30 million blocks.
const MAX_ENVELOPE_BYTES: usize = 256 << 20;
const EVICT_AFTER: Duration = Duration::from_secs(4);
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);
const REDIAL_PAUSE: Duration = Duration::from_millis(25);
/// An envelope goes out at least this often, with the horizon and as a sign of life.
const PULSE: Duration = Duration::from_millis(200);
/// For a link to a younger member, and to an older. Both exceed a lease, so a stall that a member's
/// lease survives does not cost its link. Counting our own pulses leaves out our own stalls.
const SILENT_PULSES: [u32; 2] = [16, 18];

/// A link may break this often within `BREAKS_WINDOW` before its younger member is evicted.
const MAX_BREAKS: usize = 3;
const BREAKS_WINDOW: Duration = Duration::from_secs(120);

/// The recent breaks of our links to younger members, over all epochs.
#[derive(Default)]
pub(super) struct Breaks(Mutex<Vec<(SessionId, Instant)>>);

impl Breaks {
    /// Notes a break, and gives how many that member's link has had.
    fn count(&self, member: SessionId) -> usize {
        let mut breaks = self.0.lock();
        breaks.retain(|(_, at)| at.elapsed() < BREAKS_WINDOW);
        breaks.push((member, Instant::now()));
        breaks
            .iter()
            .filter(|(session, _)| *session == member)
            .count()
    }
}

/// The layers above. They must not block: what has to wait, they spawn.
pub(crate) trait Receiver: Send + Sync {
    fn receive(&self, view: &Arc<View>, from: usize, messages: Vec<Body>);
}

/// Runs the link to `peer` until the epoch ends. An error stops the instance.
pub(crate) async fn maintain_link(
    cluster: Arc<Cluster>,
    view: Arc<View>,
    peer: usize,
    transport: Transport,
    membership: Membership,
    receiver: Arc<dyn Receiver>,
) -> Result<()> {
    let member = &view.members[peer];
    let run = async {
        let inbound = if peer < view.me {
            let unreachable = |_| {
                Error::Stopped(format!(
                    "it cannot reach instance {} at {}",
                    member.instance, member.address
                ))
            };
            Some(
                timeout(GIVE_UP_AFTER, dial(&view, peer, &transport))
                    .await
                    .map_err(unreachable)?,
            )
        } else {
            timeout(EVICT_AFTER, await_dialler(&view, peer)).await.ok()
        };
        let mut worth_retrying = inbound.is_some();
        if let Some(inbound) = inbound {
            if let End::Silence = pump(&view, peer, inbound, &*receiver).await {
                worth_retrying = false;
            } else if peer > view.me
                && membership
                    .current()
                    .await
                    .is_ok_and(|state| state.epoch == view.epoch)
            {
                // A member also closes its links when it sees a new epoch before we do, and that does not count.

                worth_retrying = cluster.breaks.count(member.session) < MAX_BREAKS;
            }
        }
        loop {
            let asked = if worth_retrying {
                membership.raise_epoch(view.epoch).await
            } else {
                tracing::warn!(
                    instance = member.instance,
                    "evicting an instance whose link does not work"
                );
                membership.evict(view.epoch, member.session).await
            };
            if let Err(error) = asked {
                tracing::warn!(%error, instance = member.instance, "cannot report a failed link");
            }
            sleep(EVICT_AFTER).await;
        }
    };
    view.during(run).await.unwrap_or(Ok(()))
}

async fn dial(view: &Arc<View>, peer: usize, transport: &Transport) -> Streaming<Envelope> {
    let member = &view.members[peer];
    let hello = Hello {
        epoch: view.epoch,
        from_session: view.myself().session.0,
        to_session: member.session.0,
    };
    loop {
        if let Ok(channel) = transport.dial(&member.address, Role::Instance) {
            let (accept, accepted) = oneshot::channel();
            let mut client =
                InterconnectClient::new(channel).max_decoding_message_size(MAX_ENVELOPE_BYTES);
            match client
                .exchange(greet(view.clone(), peer, hello, accepted))
                .await
            {
                Ok(response) => {
                    accept.send(()).ok();
                    return response.into_inner();
                }
                Err(status) => tracing::debug!(%status, instance = member.instance, "cannot link"),
            }
        }
        sleep(REDIAL_PAUSE).await;
    }
}

/// Nothing leaves the outbox until the member has accepted, so a failed attempt loses nothing.
fn greet(
    view: Arc<View>,
    peer: usize,
    hello: Hello,
    accepted: oneshot::Receiver<()>,
) -> impl Stream<Item = Envelope> + Send + 'static {
    let rest = stream::once(accepted).flat_map(move |accepted| {
        stream::iter(accepted.map(|()| outbound(view.clone(), peer))).flatten()
    });
    stream::iter([Envelope {
        hello: Some(hello),
        ..Envelope::default()
    }])
    .chain(rest)
}

async fn await_dialler(view: &View, peer: usize) -> Streaming<Envelope> {
    let arrived = || {
        let mut inbound = view.links[peer].inbound.lock();
        match std::mem::replace(&mut *inbound, Inbound::Taken) {
            Inbound::Arrived(stream) => Some(*stream),
            other => {
                *inbound = other;
                None
            }
        }
    };
    until(&view.changed, arrived).await
}

fn outbound(view: Arc<View>, peer: usize) -> impl Stream<Item = Envelope> + Send + 'static {
    stream::unfold(view, move |view| async move {
        let envelope = view
            .during(view.links[peer].next_envelope(&view.clock))
            .await?;
        Some((envelope, view))
    })
}

enum End {
    Break,
    Silence,
}

async fn pump(
    view: &Arc<View>,
    peer: usize,
    mut inbound: Streaming<Envelope>,
    receiver: &dyn Receiver,
) -> End {
    let link = &view.links[peer];
    let (mut ticks, mut silent_pulses) = (interval(PULSE), 0);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let mut envelope = tokio::select! {
            biased;
            _ = ticks.tick() => {
                if silent_pulses == SILENT_PULSES[usize::from(peer < view.me)] {
                    return End::Silence;
                }
                silent_pulses += 1;
                link.pulse();
                continue;
            }
            received = inbound.message() => match received {
                Ok(Some(envelope)) if !view.is_over() => envelope,
                _ => return End::Break,
            },
        };
        silent_pulses = 0;
        view.clock.observe(Scn(envelope.clock));
        let mut messages = Vec::new();
        for body in envelope
            .messages
            .drain(..)
            .filter_map(|message| message.body)
        {
            match body {
                Body::Reply(reply) => link.deliver(reply),
                other => messages.push(other),
            }
        }
        if !messages.is_empty() {
            receiver.receive(view, peer, messages);
        }
        link.hear(&envelope);
        view.changed.notify_waiters();
    }
}

/// The gRPC service that younger members dial.
pub(crate) struct Acceptor(Arc<Cluster>);

impl Acceptor {
    pub(crate) fn routes(cluster: Arc<Cluster>) -> tonic::service::Routes {
        let watched = cluster.clone();
        tonic::service::Routes::new(
            InterconnectServer::new(Acceptor(cluster))
                .max_decoding_message_size(MAX_ENVELOPE_BYTES),
        )
        .add_service(ashlar_proto::health::service(move || {
            watched.view().is_settled()
        }))
    }
}

#[tonic::async_trait]
impl Interconnect for Acceptor {
    type ExchangeStream = BoxStream<'static, Result<Envelope, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let mut inbound = request.into_inner();
        let greeting = async {
            let hello = inbound.message().await.ok()??.hello?;
            Some((hello, self.0.view_from(hello.epoch).await))
        };
        let refusal =
            || Status::failed_precondition("no such link in this instance's current epoch");
        let (hello, view) = timeout(EVICT_AFTER, greeting)
            .await
            .ok()
            .flatten()
            .ok_or_else(refusal)?;
        let for_us =
            hello.epoch == view.epoch && view.member_with(hello.to_session) == Some(view.me);
        let peer = view
            .member_with(hello.from_session)
            .filter(|peer| for_us && *peer > view.me)
            .ok_or_else(refusal)?;
        match &mut *view.links[peer].inbound.lock() {
            awaited @ Inbound::Awaited => *awaited = Inbound::Arrived(Box::new(inbound)),
            _ => return Err(refusal()),
        }
        view.changed.notify_waiters();
        Ok(Response::new(outbound(view, peer).map(Ok).boxed()))
    }
}
