//! The simulated machines: what each runs, and the orders that a scenario gives them.
//!
//! A scenario runs inside the simulation, and hosts can be crashed only from outside it, so orders
//! wait in a queue until the end of the current tick.

use std::{cell::RefCell, collections::BTreeMap, fmt, rc::Rc, sync::Arc};

use ashlar_asm_node::{MemoryStorage, Peer};
use ashlar_proto::Transport;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use turmoil::Sim;

use super::{
    Configure, DATABASE, PASSWORD, SQL_PORT, Simulation, Trace,
    network::{self, Wires},
};
use crate::Random;

const NODE_PORT: u16 = 7400;
const INTERCONNECT_PORT: u16 = 7464;
/// Small, so that scenarios evict blocks, switch logs and take Raft snapshots.
const CACHE_BYTES: u64 = 16 << 20;
const LOG_BYTES: u64 = 8 << 20;
const SNAPSHOT_ENTRIES: u64 = 50;

/// A server, by its index from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Node(usize),
    Instance(usize),
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Host::Node(index) => write!(formatter, "asm{}", index + 1),
            Host::Instance(index) => write!(formatter, "db{}", index + 1),
        }
    }
}

pub(super) enum Order {
    Crash(Host),
    Start(Host),
}

/// Held by a host's main future, which a crash drops after all of its other tasks.
struct CloseSevered(Arc<Mutex<Wires>>);

impl Drop for CloseSevered {
    fn drop(&mut self) {
        self.0.lock().severed = None;
    }
}

pub(super) struct Hosts {
    pub storage: Vec<MemoryStorage>,
    pub instances: usize,
    pub orders: RefCell<Vec<Order>>,
    /// The token that stops each running server cleanly.
    pub running: RefCell<BTreeMap<Host, CancellationToken>>,
    configure: Configure,
    random: Random,
    wires: Arc<Mutex<Wires>>,
}

impl Hosts {
    pub fn new(simulation: &Simulation) -> Hosts {
        let storage = |_| {
            let storage = MemoryStorage::new();
            storage.set_latency(simulation.disk_latency);
            storage
        };
        Hosts {
            storage: (0..simulation.nodes).map(storage).collect(),
            instances: simulation.instances,
            orders: RefCell::default(),
            running: RefCell::default(),
            configure: simulation.configure.clone(),
            random: Random::new(!simulation.seed),
            wires: Arc::default(),
        }
    }

    pub fn all(&self) -> Vec<Host> {
        let nodes = (0..self.storage.len()).map(Host::Node);
        nodes
            .chain((0..self.instances).map(Host::Instance))
            .collect()
    }

    pub fn node_addresses(&self) -> Vec<String> {
        let address = |index| format!("{}:{NODE_PORT}", Host::Node(index));
        (0..self.storage.len()).map(address).collect()
    }

    pub fn transport(&self) -> Transport {
        network::transport(self.random.any(), self.wires.clone())
    }

    pub fn trace(&self) -> Trace {
        self.wires.lock().trace
    }

    /// Adds every host. Instances stay off until a scenario starts them.
    pub fn register(self: &Rc<Self>, sim: &mut Sim<'static>) {
        for host in self.all() {
            let hosts = self.clone();
            sim.host(host.to_string(), move || hosts.clone().serve(host));
            if let Host::Instance(_) = host {
                sim.crash(host.to_string());
            }
        }
    }

    pub fn obey(&self, sim: &mut Sim<'static>) {
        for order in self.orders.take() {
            match order {
                Order::Crash(host) => self.crash(sim, host),
                Order::Start(host) => sim.bounce(host.to_string()),
            }
        }
    }

    /// Drops every server while its simulated world is still there to be used.
    pub fn crash_all(&self, sim: &mut Sim<'static>) {
        for host in self.all() {
            sim.crash(host.to_string());
        }
    }

    fn crash(&self, sim: &mut Sim<'static>, host: Host) {
        self.wires.lock().severed = Some(BTreeMap::new());
        sim.crash(host.to_string());
        self.wires.lock().severed = None;
        self.running.borrow_mut().remove(&host);
        if let Host::Node(index) = host {
            self.storage[index].power_cut(self.random.any());
        }
    }

    async fn serve(self: Rc<Self>, host: Host) -> turmoil::Result {
        let stop = CancellationToken::new();
        self.running.borrow_mut().insert(host, stop.clone());
        let transport = self.transport();
        let _last_to_go = CloseSevered(self.wires.clone());
        // As tasks of the runtime, servers are dropped inside it, as they are in production.
        let outcome = match host {
            Host::Node(index) => {
                let (storage, config) = (self.storage[index].clone(), self.node_config(index));
                let node = ashlar_asm_node::run(transport, Arc::new(storage), config, stop);
                tokio::spawn(node).await?.map_err(|error| error.to_string())
            }
            Host::Instance(index) => {
                let config = self.instance_config(index);
                let instance = ashlar_db_instance::run(transport, config, PASSWORD.into(), stop);
                tokio::spawn(instance)
                    .await?
                    .map_err(|error| error.to_string())
            }
        };
        self.running.borrow_mut().remove(&host);
        Ok(outcome.map_err(|error| format!("{host} ended: {error}"))?)
    }

    fn node_config(&self, index: usize) -> ashlar_asm_node::Config {
        let peer = |(index, address)| Peer {
            name: Host::Node(index).to_string(),
            address,
        };
        let peers: Vec<_> = self
            .node_addresses()
            .into_iter()
            .enumerate()
            .map(peer)
            .collect();
        ashlar_asm_node::Config {
            name: peers[index].name.clone(),
            listen: peers[index].address.clone(),
            dir: "/raft".into(),
            peers,
            snapshot_entries: Some(SNAPSHOT_ENTRIES),
            ..ashlar_asm_node::Config::default()
        }
    }

    fn instance_config(&self, index: usize) -> ashlar_db_instance::Config {
        let host = Host::Instance(index);
        let mut config = ashlar_db_instance::Config::new(
            DATABASE,
            index as u32 + 1,
            self.node_addresses(),
            &format!("{host}:{INTERCONNECT_PORT}"),
            &format!("{host}:{SQL_PORT}"),
        );
        config.cache_size = Some(CACHE_BYTES);
        config.log_size = Some(LOG_BYTES);
        (self.configure)(&mut config);
        config
    }
}
