//! Starting a node, running its parts together, and stopping it.

use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::internal::{Control, Lease};
use ashlar_proto::asm::disks_server::DisksServer;
use ashlar_proto::asm::peers_server::PeersServer;
use ashlar_proto::{Transport, health};
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::consensus::{Driver, Links, Log, PeerService, find_place, open_store};
use crate::disk::Disks;
use crate::leader::Leader;
use crate::mover::Mover;
use crate::node::Node;
use crate::rebalance::Rebalancer;
use crate::service::{DiskService, control_server};
use crate::storage::Storage;
use crate::{Config, Error, heartbeat};

const SNAPSHOT_ENTRIES: u64 = 4096;
/// How long the node's own calls look for a leader before they log that there is none.
const PATIENCE: Duration = Duration::from_secs(20);
/// How long stopping waits to pass on the leadership and the lease.
const FAREWELL_TIMEOUT: Duration = Duration::from_millis(500);

/// Runs a node until `stop`, and then hands over its leadership and its lease.
///
/// Dropping the future stops the node as a crash would.
pub async fn run(
    transport: Transport,
    storage: Arc<dyn Storage>,
    config: Config,
    stop: CancellationToken,
) -> Result<(), Error> {
    run_observed(transport, storage, config, stop, |_| {}).await
}

/// `observe` is shown the node once it has a place in a cluster.
pub(crate) async fn run_observed(
    transport: Transport,
    storage: Arc<dyn Storage>,
    config: Config,
    stop: CancellationToken,
    observe: impl FnOnce(&Arc<Node>),
) -> Result<(), Error> {
    let peers = config.checked_peers()?;
    let mut listener = transport.listen(&config.listen).await?;
    let (store, records) = open_store(&*storage, &config.dir).await?;
    let failed = |cause| Error::Store {
        dir: config.dir.clone(),
        cause,
    };
    let (log, catalog) = if Log::is_blank(&records) {
        let search = Box::pin(find_place(&transport, listener, &config.name, &peers));
        let Some(place) = stop.run_until_cancelled(search).await else {
            return Ok(());
        };
        let (mut identity, catalog) = place?;
        listener = transport.listen(&config.listen).await?;
        identity.store_id = transport.env().random().max(1);
        (
            Log::create(&*store, &records, identity, &catalog)
                .await
                .map_err(failed)?,
            catalog,
        )
    } else {
        let (mut log, catalog) = Log::load(&records, &config.name)?;
        if log.identity.disowned {
            return Err(Error::Impostor);
        }
        log.count_start();
        store.commit(log.take_unsaved()).await.map_err(failed)?;
        (log, catalog)
    };
    drop(records);
    let identity = log.identity.clone();
    let snapshot_entries = config.snapshot_entries.unwrap_or(SNAPSHOT_ENTRIES);
    let (driver, consensus) = Driver::new(
        log,
        catalog,
        store.clone(),
        config.dir.clone(),
        snapshot_entries,
    )?;
    let addresses: Vec<String> = peers.iter().map(|peer| peer.address.clone()).collect();
    let mover_control = Control::new(&transport, &addresses, PATIENCE)
        .map_err(|error| Error::Config(error.to_string()))?;
    let lease_control = mover_control.for_leases();
    let links = Links::new(
        consensus.clone(),
        identity.clone(),
        transport.clone(),
        peers,
    );
    let node = Arc::new(Node {
        address: config
            .advertise
            .or_else(|| links.configured(&identity.name))
            .unwrap_or_default(),
        identity,
        links,
        rebalancer: Rebalancer::new(consensus.clone(), transport.env().clone()),
        leader: Leader::new(consensus.clone(), transport.env().clone()),
        transport,
        consensus,
        disks: Disks::new(storage, config.disks),
        lease: Lease::default(),
        lease_began: Notify::new(),
        disks_changed: Notify::new(),
    });
    let _halt = Halt(&node);
    observe(&node);
    tracing::info!(
        node = node.identity.name,
        address = listener.address(),
        "started"
    );

    let watched = node.clone();
    let routes = Routes::new(control_server(node.clone()))
        .add_service(health::service(move || watched.readiness().is_ok()))
        .add_service(DisksServer::new(DiskService::new(node.clone())))
        .add_service(PeersServer::new(PeerService::new(node.links.clone())));
    let mover = Mover::new(&node, mover_control);
    let duties = async {
        tokio::select! {
            biased;
            () = stop.cancelled() => {}
            Err(error) = heartbeat::keep_lease(&node, &lease_control) => return Err(error),
            never = heartbeat::tend_disks(&node) => match never {},
            never = node.rebalancer.run() => match never {},
            never = heartbeat::follow_nodes(&node, &lease_control) => match never {},
            never = mover.run() => match never {},
            never = crate::scrubber::run(&node) => match never {},
        }
        let farewell = async {
            node.consensus.hand_over().await;
            heartbeat::give_back(&node, &lease_control).await;
        };
        let _ = timeout(FAREWELL_TIMEOUT, farewell).await;
        Ok(())
    };
    let closing = CancellationToken::new();
    let work = async {
        let _close = closing.drop_guard_ref();
        tokio::select! {
            biased;
            Err(error) = driver.run(&node.links) => Err(error),
            never = node.leader.run() => match never {},
            result = duties => result,
        }
    };
    let (result, served) = futures::join!(Box::pin(work), listener.serve(routes, closing.clone()));
    // A node that does not know its cluster yet may have been refused by another.
    let named = node.consensus.catalog().cluster_id != 0;
    if named && matches!(result, Err(Error::Impostor | Error::Cloned)) {
        Log::disown(&*store, node.identity.clone())
            .await
            .map_err(failed)?;
    }
    result.and(served.map_err(Error::from))
}

/// Makes sure that no task that outlives [`run`] serves or holds a disk.
struct Halt<'a>(&'a Node);

impl Drop for Halt<'_> {
    fn drop(&mut self) {
        self.0.lease.surrender();
        self.0.disks.close();
    }
}
