//! How a node with an empty Raft store finds its place.
//!
//! If any peer knows of a cluster, the node joins that, under the id that the catalog keeps for its
//! name, and only if no store has ever had that id. It founds one only when a majority of its peers
//! are about to found the same. So neither a new node nor a wiped one starts a cluster by mistake.

use std::time::Duration;

use ashlar_proto::asm::peers_client::PeersClient;
use ashlar_proto::asm::peers_server::{Peers, PeersServer};
use ashlar_proto::asm::{self, Fate, JoinReply, JoinRequest, PeerFrame, StoreIdentity};
use ashlar_proto::security::Role;
use ashlar_proto::{Listener, Transport};
use futures::future::join_all;
use futures::stream::Empty;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming, async_trait};

use crate::catalog::{Catalog, voters_among};
use crate::{Error, Peer};

const ASK_TIMEOUT: Duration = Duration::from_secs(1);
const ASK_EVERY: Duration = Duration::from_millis(50);
/// Founders that start together do not report that they wait for each other.
const REPORT_AFTER: Duration = Duration::from_secs(2);

/// Who a node is, and the catalog that it starts from.
type Place = (StoreIdentity, Catalog);

/// What the nodes at `addresses` know, leaving out those that do not answer.
pub async fn ask<'a>(
    transport: &Transport,
    addresses: Vec<&'a str>,
    name: &str,
) -> Vec<(&'a str, JoinReply)> {
    let ask = |address: &'a str| async move {
        let mut client = PeersClient::new(transport.dial(address, Role::Node).ok()?);
        let request = JoinRequest {
            name: name.to_owned(),
        };
        let reply = timeout(ASK_TIMEOUT, client.join(request))
            .await
            .ok()?
            .ok()?;
        Some((address, reply.into_inner()))
    };
    let asked: Vec<_> = addresses.into_iter().map(ask).collect();
    join_all(asked).await.into_iter().flatten().collect()
}

/// Waits until the node has a place, and answers other founders meanwhile. `peers` is sorted by name.
pub async fn find_place(
    transport: &Transport,
    listener: Listener,
    name: &str,
    peers: &[Peer],
) -> Result<Place, Error> {
    let founders = peers.iter().map(|peer| peer.name.clone()).collect();
    let routes = Routes::new(PeersServer::new(Unformed { founders }));
    let closing = CancellationToken::new();
    let search = async {
        let _close = closing.drop_guard_ref();
        let others = peers.iter().filter(|peer| peer.name != name);
        let others: Vec<&str> = others.map(|peer| peer.address.as_str()).collect();
        let (began, mut reported) = (Instant::now(), String::new());
        loop {
            let replies = ask(transport, others.clone(), name).await;
            let replies: Vec<_> = replies.into_iter().map(|(_, reply)| reply).collect();
            match decide(name, peers, replies) {
                Decision::Start(place) => return Ok(*place),
                Decision::Wiped => return Err(Error::Impostor),
                Decision::Wait(reason) if reason != reported && began.elapsed() > REPORT_AFTER => {
                    tracing::warn!("this node waits: {reason}");
                    reported = reason;
                }
                Decision::Wait(_) => {}
            }
            sleep(ASK_EVERY).await;
        }
    };
    let (place, served) = futures::join!(search, listener.serve(routes, closing.clone()));
    served?;
    place
}

enum Decision {
    Start(Box<Place>),
    Wait(String),
    Wiped,
}

fn decide(name: &str, peers: &[Peer], replies: Vec<JoinReply>) -> Decision {
    let start = |node, founders, catalog| {
        let identity = StoreIdentity {
            name: name.to_owned(),
            node,
            founders,
            ..Default::default()
        };
        Decision::Start(Box::new((identity, catalog)))
    };
    let formed = replies.iter().filter(|reply| reply.cluster_id != 0);
    if let Some(reply) = formed.max_by_key(|reply| reply.index) {
        return match &reply.node {
            None => Decision::Wait(format!(
                "its peers' cluster has no node {name}; run `cluster-admin node add {name} --address HOST:PORT`"
            )),
            Some(node) if node.fate() != Fate::Staying => {
                Decision::Wait(format!("the old {name} has yet to leave the cluster"))
            }
            Some(node) if node.store_id != 0 => Decision::Wiped,
            Some(node) => start(
                node.id,
                reply.founders.clone(),
                Catalog::awaiting(reply.cluster_id),
            ),
        };
    }
    let founders: Vec<String> = peers.iter().map(|peer| peer.name.clone()).collect();
    let agreeing = 1 + replies.iter().filter(|it| it.founders == founders).count();
    if 2 * agreeing <= peers.len() {
        return Decision::Wait(match replies.iter().find(|it| it.founders != founders) {
            Some(other) => format!(
                "a peer would form a cluster of {}; give all founders the same `peers`",
                other.founders.join(", ")
            ),
            None => "too few of its `peers` answer; start them, or correct their addresses".into(),
        });
    }
    // Addresses are left out, since founders may spell them differently and this must be the same on all.
    let node = |(id, name): (u64, &String)| asm::Node {
        id,
        name: name.clone(),
        voter: id <= voters_among(peers.len()) as u64,
        ..Default::default()
    };
    let catalog = Catalog::founded((1..).zip(&founders).map(node));
    let id = catalog.node_named(name).map_or(0, |node| node.id);
    start(id, founders, catalog)
}

/// What a node serves until it has a place.
struct Unformed {
    founders: Vec<String>,
}

fn unformed<T>() -> Result<T, Status> {
    Err(Status::unavailable("it has not joined a cluster yet"))
}

#[async_trait]
impl Peers for Unformed {
    type TalkStream = Empty<Result<PeerFrame, Status>>;

    async fn talk(
        &self,
        _: Request<Streaming<PeerFrame>>,
    ) -> Result<Response<Self::TalkStream>, Status> {
        unformed()
    }

    async fn install(
        &self,
        _: Request<Streaming<PeerFrame>>,
    ) -> Result<Response<PeerFrame>, Status> {
        unformed()
    }

    async fn join(&self, _: Request<JoinRequest>) -> Result<Response<JoinReply>, Status> {
        Ok(Response::new(JoinReply {
            founders: self.founders.clone(),
            ..Default::default()
        }))
    }
}
