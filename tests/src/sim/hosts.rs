//! The simulated servers: what each runs, and the orders that a scenario gives them.
//!
//! A scenario runs inside a runtime, where no other can be started or dropped. So orders wait in a
//! queue until the end of the current tick.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::{Arc, atomic::AtomicI64},
};

use anyhow::{Result, bail};
use ashlar_asm_node::{MemoryStorage, Peer};
use ashlar_proto::{Env, Transport};
use futures::TryFutureExt;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::{
    Configure, DATABASE, PASSWORD, SQL_PORT, Simulation, clock::HostClocks, machine::Machine,
    network::Simulated, wires::Wires,
};
use crate::Random;

const NODE_PORT: u16 = 7400;
const INTERCONNECT_PORT: u16 = 7464;
/// Small, so that scenarios evict blocks, switch logs and take Raft snapshots.
const CACHE_BYTES: u64 = 16 << 20;
const LOG_BYTES: u64 = 8 << 20;
const SNAPSHOT_ENTRIES: u64 = 50;

thread_local! {
    /// The host whose tasks are running, for log lines.
    pub(super) static RUNNING: Cell<Host> = const { Cell::new(Host::Client) };
}

/// A machine. Indexes start at 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Node(usize),
    Instance(usize),
    /// Another machine that is set up with the same instance number, by mistake.
    Twin(usize),
    /// Where scenarios run.
    Client,
}

impl Host {
    pub(super) fn named(name: &str) -> Option<Host> {
        let index = |prefix| {
            name.strip_prefix(prefix)?
                .parse::<usize>()
                .ok()?
                .checked_sub(1)
        };
        (index("asm").map(Host::Node))
            .or_else(|| index("db").map(Host::Instance))
            .or_else(|| index("twin").map(Host::Twin))
            .or((name == "client").then_some(Host::Client))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Host::Node(index) => write!(formatter, "asm{}", index + 1),
            Host::Instance(index) => write!(formatter, "db{}", index + 1),
            Host::Twin(index) => write!(formatter, "twin{}", index + 1),
            Host::Client => formatter.write_str("client"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Order {
    Start,
    Kill,
    CutPower,
}

pub(super) struct Server {
    main: JoinHandle<Result<(), String>>,
    pub stop: CancellationToken,
    pub paused: bool,
    machine: Machine,
}

pub(super) struct Hosts {
    pub storage: Vec<MemoryStorage>,
    pub instances: usize,
    pub wires: Arc<Mutex<Wires>>,
    pub orders: RefCell<Vec<(Order, Host)>>,
    pub servers: RefCell<BTreeMap<Host, Server>>,
    /// Any other server that ends with an error fails the run.
    pub may_fail: RefCell<BTreeSet<Host>>,
    pub failures: RefCell<BTreeMap<Host, String>>,
    wall_errors: RefCell<BTreeMap<Host, Arc<AtomicI64>>>,
    configure: Configure,
    pub random: Random,
}

impl Hosts {
    pub fn new(simulation: &Simulation) -> Hosts {
        let storage = |_| {
            let storage = MemoryStorage::new();
            storage.set_latency(simulation.disk_latency);
            storage
        };
        let random = Random::new(!simulation.seed);
        Hosts {
            storage: (0..simulation.nodes).map(storage).collect(),
            instances: simulation.instances,
            wires: Arc::new(Mutex::new(Wires::new(random.any(), simulation.latency))),
            orders: RefCell::default(),
            servers: RefCell::default(),
            may_fail: RefCell::default(),
            failures: RefCell::default(),
            wall_errors: RefCell::default(),
            configure: simulation.configure.clone(),
            random,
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

    /// By how many seconds the host's wall clock is wrong.
    pub fn wall_error(&self, host: Host) -> Arc<AtomicI64> {
        self.wall_errors
            .borrow_mut()
            .entry(host)
            .or_default()
            .clone()
    }

    pub fn transport(&self, host: Host) -> Transport {
        let clocks = HostClocks::new(self.random.any(), self.wall_error(host));
        let network = Simulated {
            host,
            wires: self.wires.clone(),
        };
        Transport::new(Env::new(Arc::new(clocks)), Arc::new(network))
    }

    /// Carries out the orders, and then runs every server for one tick.
    pub fn tick(&self) -> Result<()> {
        for (order, host) in self.orders.take() {
            match order {
                Order::Start => self.start(host),
                Order::Kill => self.kill(host),
                Order::CutPower => self.cut_power(host),
            }
        }
        self.wires.lock().deliver();
        let mut ended = Vec::new();
        for (&host, server) in self
            .servers
            .borrow_mut()
            .iter_mut()
            .filter(|(_, server)| !server.paused)
        {
            RUNNING.set(host);
            let runtime = &server.machine.runtime;
            runtime.block_on(server.machine.tick());
            if server.main.is_finished() {
                ended.push((host, runtime.block_on(&mut server.main)?));
            }
        }
        RUNNING.set(Host::Client);
        for (host, outcome) in ended {
            self.kill(host);
            match outcome {
                Ok(()) => {}
                Err(error) if self.may_fail.borrow().contains(&host) => {
                    tracing::info!(%host, error, "a server has ended");
                    self.failures.borrow_mut().insert(host, error);
                }
                Err(error) => bail!("{host} ended: {error}"),
            }
        }
        Ok(())
    }

    fn kill(&self, host: Host) {
        self.wires.lock().end_process(host);
        self.servers.borrow_mut().remove(&host);
    }

    fn cut_power(&self, host: Host) {
        self.wires.lock().unpowered.insert(host);
        self.kill(host);
        if let Host::Node(index) = host {
            self.storage[index].power_cut(self.random.any());
        }
    }

    fn start(&self, host: Host) {
        if self.servers.borrow().contains_key(&host) {
            return;
        }
        self.wires.lock().power_on(host);
        let (machine, stop) = (Machine::start(self.random.any()), CancellationToken::new());
        let transport = self.transport(host);
        let main = match host {
            Host::Node(index) => {
                let (storage, config) = (self.storage[index].clone(), self.node_config(index));
                let node = ashlar_asm_node::run(transport, Arc::new(storage), config, stop.clone());
                machine
                    .runtime
                    .spawn(node.map_err(|error| error.to_string()))
            }
            Host::Instance(index) | Host::Twin(index) => {
                let config = self.instance_config(host, index);
                let instance =
                    ashlar_db_instance::run(transport, config, PASSWORD.into(), stop.clone());
                machine
                    .runtime
                    .spawn(instance.map_err(|error| error.to_string()))
            }
            Host::Client => panic!("the client is not a server"),
        };
        let server = Server {
            main,
            stop,
            paused: false,
            machine,
        };
        self.servers.borrow_mut().insert(host, server);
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

    fn instance_config(&self, host: Host, index: usize) -> ashlar_db_instance::Config {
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
