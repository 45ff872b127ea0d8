//! A whole storage cluster inside one process, for the tests of code that uses one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::{Admin, DiskSpec, GroupSpec, Redundancy};
use ashlar_proto::Transport;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::{Config, Error, MemoryStorage, Peer, run};

const PATIENCE: Duration = Duration::from_secs(60);
const DISKS_PER_NODE: usize = 2;

/// Nodes `asm1`, `asm2` and so on, running as tasks on [`MemoryStorage`].
///
/// Methods panic if the cluster does not do as asked. Dropping it stops the nodes.
///
/// ```no_run
/// # async fn example() -> Result<(), ashlar_asm_client::Error> {
/// use ashlar_asm_client::{Session, SessionOptions};
///
/// let mut cluster = ashlar_asm_node::LocalCluster::start().await;
/// let options = SessionOptions { nodes: cluster.addresses(), name: "test".into(), instance: None };
/// let session = Session::open(cluster.transport(), options).await?;
/// cluster.crash(0).await;
/// cluster.restart(0);
/// # Ok(()) }
/// ```
pub struct LocalCluster {
    transport: Transport,
    nodes: Vec<LocalNode>,
}

struct LocalNode {
    config: Config,
    transport: Transport,
    storage: MemoryStorage,
    running: Option<(CancellationToken, AbortOnDropHandle<Result<(), Error>>)>,
}

impl LocalCluster {
    /// Three nodes on free loopback ports, with the NORMAL-redundancy group `DATA`
    /// on two 2 GB disks each. Only what is written takes memory.
    pub async fn start() -> LocalCluster {
        let transport = Transport::system();
        let addresses = LocalCluster::free_addresses(3).await;
        let nodes = addresses
            .into_iter()
            .map(|address| (transport.clone(), address))
            .collect();
        let cluster = LocalCluster::form(transport, nodes, None).await;
        cluster
            .create_group("DATA", Redundancy::Normal, 2 << 30)
            .await;
        cluster
    }

    /// Loopback addresses that are free now. Their ports lie below the ephemeral
    /// range, so that no outgoing connection takes one while its server is down.
    pub async fn free_addresses(count: usize) -> Vec<String> {
        let transport = Transport::system();
        let mut taken = Vec::new();
        while taken.len() < count {
            let address = format!("127.0.0.1:{}", 10_000 + transport.env().random() % 22_000);
            taken.extend(transport.listen(&address).await);
        }
        taken.iter().map(|listener| listener.address()).collect()
    }

    /// A node for each transport and address, and no group. `transport` is the clients'.
    pub async fn form(
        transport: Transport,
        nodes: Vec<(Transport, String)>,
        snapshot_entries: Option<u64>,
    ) -> LocalCluster {
        let peer = |(number, (_, address)): (u32, &(Transport, String))| Peer {
            name: format!("asm{number}"),
            address: address.clone(),
        };
        let peers: Vec<Peer> = (1..).zip(&nodes).map(peer).collect();
        let node = |(peer, (transport, listen)): (&Peer, (Transport, String))| LocalNode {
            config: Config {
                name: peer.name.clone(),
                listen,
                dir: "/raft".into(),
                peers: peers.clone(),
                snapshot_entries,
                ..Config::default()
            },
            transport,
            storage: MemoryStorage::new(),
            running: None,
        };
        let mut cluster = LocalCluster {
            transport,
            nodes: peers.iter().zip(nodes).map(node).collect(),
        };
        (0..peers.len()).for_each(|node| cluster.restart(node));
        cluster.await_health().await;
        cluster
    }

    /// Makes room for one more node, `asm4` and so on, and returns its number. It is not started,
    /// and the cluster is not told. Its `peers` are all the nodes so far.
    pub fn prepare_node(&mut self, transport: Transport, address: String) -> usize {
        let name = format!("asm{}", self.nodes.len() + 1);
        let peer = |name: &String, address: &String| Peer {
            name: name.clone(),
            address: address.clone(),
        };
        let others = self
            .nodes
            .iter()
            .map(|it| peer(&it.config.name, &it.config.listen));
        let peers = others.chain([peer(&name, &address)]).collect();
        let config = Config {
            name,
            listen: address,
            peers,
            ..self.nodes[0].config.clone()
        };
        self.nodes.push(LocalNode {
            config,
            transport,
            storage: MemoryStorage::new(),
            running: None,
        });
        self.nodes.len() - 1
    }

    /// Adds a node with no disks, waits until it is up, and returns its number.
    pub async fn add_node(&mut self, transport: Transport, address: String) -> usize {
        let (admin, node) = (self.admin(), self.prepare_node(transport, address));
        let Config { name, listen, .. } = self.config(node).clone();
        admin.add_node(&name, &listen).await.expect("adding a node");
        self.restart(node);
        admin
            .await_node(&name, PATIENCE)
            .await
            .expect("a node that joins");
        node
    }

    pub fn config(&self, node: usize) -> &Config {
        &self.nodes[node].config
    }

    /// Whether the node was started, and has not stopped since, by itself or otherwise.
    pub fn is_running(&self, node: usize) -> bool {
        let running = self.nodes[node].running.as_ref();
        running.is_some_and(|(_, task)| !task.is_finished())
    }

    /// Creates a group with two disks on each node, at [`LocalCluster::disk_path`].
    pub async fn create_group(&self, name: &str, redundancy: Redundancy, disk_bytes: u64) {
        let disks_of = |node: &LocalNode| {
            let node = node.config.name.clone();
            (0..DISKS_PER_NODE).map(move |disk| DiskSpec {
                node: node.clone(),
                path: LocalCluster::disk_path(name, disk).display().to_string(),
                bytes: Some(disk_bytes),
                ..DiskSpec::default()
            })
        };
        let disks = self.nodes.iter().flat_map(disks_of).collect();
        let spec = GroupSpec {
            name: name.to_owned(),
            redundancy,
            au_bytes: 1 << 20,
            disks,
        };
        self.admin()
            .create_group(spec)
            .await
            .expect("creating a group");
    }

    pub fn disk_path(group: &str, disk: usize) -> PathBuf {
        format!("/disks/{group}{disk}").into()
    }

    pub fn transport(&self) -> Transport {
        self.transport.clone()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.nodes
            .iter()
            .map(|node| node.config.listen.clone())
            .collect()
    }

    pub fn admin(&self) -> Admin {
        Admin::new(self.transport(), &self.addresses(), PATIENCE)
            .expect("addresses that nodes listen on")
    }

    /// A node's disks and Raft store. Nodes are counted from 0.
    pub fn storage(&self, node: usize) -> &MemoryStorage {
        &self.nodes[node].storage
    }

    /// The folder of a node's Raft store.
    pub fn store_dir(&self, node: usize) -> &Path {
        &self.nodes[node].config.dir
    }

    /// Cuts a node's power: it stops at once, and its unsynced writes are lost or torn.
    pub async fn crash(&mut self, node: usize) {
        let node = &mut self.nodes[node];
        node.storage.power_cut(node.transport.env().random());
        if let Some((_, task)) = node.running.take() {
            task.abort();
            let _ = task.await;
        }
    }

    /// Stops a node cleanly. Fails if it had already stopped by itself, with the reason.
    pub async fn stop(&mut self, node: usize) -> Result<(), Error> {
        let Some((stop, task)) = self.nodes[node].running.take() else {
            return Ok(());
        };
        stop.cancel();
        task.await.expect("a node that does not panic")
    }

    /// Starts a node that was stopped or has crashed.
    pub fn restart(&mut self, node: usize) {
        let node = &mut self.nodes[node];
        assert!(node.running.is_none(), "{} is running", node.config.name);
        let stop = CancellationToken::new();
        let task = tokio::spawn(run(
            node.transport.clone(),
            Arc::new(node.storage.clone()),
            node.config.clone(),
            stop.clone(),
        ));
        node.running = Some((stop, AbortOnDropHandle::new(task)));
    }

    /// Waits until every node is up, every copy is current and no rebalance is due.
    pub async fn await_health(&self) {
        let (admin, deadline) = (self.admin(), Instant::now() + 2 * PATIENCE);
        loop {
            let status = admin.status().await.expect("a leader");
            if status.healthy() && status.operations.is_empty() {
                return;
            }
            assert!(
                Instant::now() < deadline,
                "the cluster did not heal: {status:#?}"
            );
            sleep(Duration::from_millis(20)).await;
        }
    }
}
