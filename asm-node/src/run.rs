//! Starting a node, running its parts together, and stopping it.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::internal::{Control, Lease};
use ashlar_proto::asm::disks_server::DisksServer;
use ashlar_proto::asm::peers_server::PeersServer;
use ashlar_proto::{Transport, program};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::consensus::{Driver, Log, PeerService, keep_talking};
use crate::disk::Disks;
use crate::leader::Leader;
use crate::mover::Mover;
use crate::node::Node;
use crate::service::{DiskService, control_server};
use crate::storage::{RaftStore, Storage, SystemStorage};
use crate::{Config, Error, Peer, heartbeat};

const SNAPSHOT_ENTRIES: u64 = 4096;
const QUEUED_MESSAGES: usize = 256;
/// How long the node's own calls look for a leader before they log that there is none.
const PATIENCE: Duration = Duration::from_secs(20);
/// How long a process that was just killed may take to let go of the Raft store.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
/// How long stopping waits to pass on the leadership and the lease.
const FAREWELL_TIMEOUT: Duration = Duration::from_millis(500);

/// Runs a node from its TOML file as the whole of this process, until SIGINT or SIGTERM.
///
/// Relative paths in the file are taken from the file's folder.
pub fn main(config: &Path) -> ExitCode {
    // Raft and leases have the calling thread, and the disks have threads of their own.
    // More workers than this only wake each other, at a cost to every small write.
    let workers =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8));
    program::run_with(workers, |stop| async move {
        let folder = config.parent().unwrap_or(Path::new(""));
        let mut config: Config = program::read_config(config)?;
        for path in config
            .disks
            .iter_mut()
            .chain([&mut config.dir])
            .filter(|path| !path.as_os_str().is_empty())
        {
            *path = folder.join(&*path);
        }
        run(Transport::system(), Arc::new(SystemStorage), config, stop).await
    })
}

/// Runs a node until `stop`, and then hands over its leadership and its lease.
///
/// Dropping the future stops the node as a crash would.
pub async fn run(
    transport: Transport,
    storage: Arc<dyn Storage>,
    config: Config,
    stop: CancellationToken,
) -> Result<(), Error> {
    let peers = config.checked_peers()?;
    let listener = transport.listen(&config.listen).await?;
    let (log, store) =
        open_log(&*storage, &config, &peers, transport.env().random().max(1)).await?;
    let identity = log.identity.clone();
    let addresses: BTreeMap<u64, String> = (1..)
        .zip(peers.into_iter().map(|peer| peer.address))
        .collect();

    let (mut outboxes, mut links) = (BTreeMap::new(), Vec::new());
    for (&id, address) in addresses.iter().filter(|(id, _)| **id != identity.node) {
        let (outbox, messages) = mpsc::channel(QUEUED_MESSAGES);
        outboxes.insert(id, outbox);
        links.push((id, transport.dial(address)?, messages));
    }
    let snapshot_entries = config.snapshot_entries.unwrap_or(SNAPSHOT_ENTRIES);
    let (driver, consensus) = Driver::new(log, store, config.dir, snapshot_entries, outboxes)?;
    let all: Vec<String> = addresses.values().cloned().collect();
    let control = || {
        Control::new(&transport, &all, PATIENCE).map_err(|error| Error::Config(error.to_string()))
    };
    let (lease_control, mover_control) = (control()?.for_leases(), control()?);
    let node = Arc::new(Node {
        address: config
            .advertise
            .or_else(|| addresses.get(&identity.node).cloned())
            .unwrap_or_default(),
        identity,
        peers: addresses,
        leader: Leader::new(consensus.clone(), transport.env().clone()),
        transport,
        consensus,
        disks: Disks::new(storage, config.disks),
        lease: Lease::default(),
        lease_began: Notify::new(),
        disks_changed: Notify::new(),
    });
    let _halt = Halt(&node);
    tracing::info!(
        node = node.identity.name,
        address = listener.address(),
        "started"
    );

    let routes = Routes::new(control_server(node.clone()))
        .add_service(DisksServer::new(DiskService::new(node.clone())))
        .add_service(PeersServer::new(PeerService {
            consensus: node.consensus.clone(),
            identity: node.identity.clone(),
        }));
    let mut talking: FuturesUnordered<_> = links
        .into_iter()
        .map(|(id, channel, messages)| {
            keep_talking(&node.consensus, &node.identity, id, channel, messages)
        })
        .collect();
    let mover = Mover::new(&node, mover_control);
    let duties = async {
        tokio::select! {
            biased;
            () = stop.cancelled() => {}
            Err(error) = heartbeat::keep_lease(&node, &lease_control) => return Err(error),
            never = heartbeat::tend_disks(&node) => match never {},
            never = mover.run() => match never {},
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
            Err(error) = driver.run() => Err(error),
            Some(never) = talking.next() => match never {},
            never = node.leader.run() => match never {},
            result = duties => result,
        }
    };
    let (result, served) = futures::join!(Box::pin(work), listener.serve(routes, closing.clone()));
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

async fn open_log(
    storage: &dyn Storage,
    config: &Config,
    peers: &[Peer],
    new_store_id: u64,
) -> Result<(Log, Arc<dyn RaftStore>), Error> {
    let failed = |cause| Error::Store {
        dir: config.dir.clone(),
        cause,
    };
    let deadline = Instant::now() + LOCK_PATIENCE;
    let (store, records) = loop {
        match storage.open_store(&config.dir).await {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
            {
                sleep(Duration::from_millis(20)).await
            }
            opened => break opened.map_err(failed)?,
        }
    };
    let mut log = Log::open(&records, &config.name, peers, new_store_id)?;
    store.commit(log.take_unsaved()).await.map_err(failed)?;
    Ok((log, store))
}
