//! A scenario's handle on the simulated cluster: its clients and its faults.

use std::{rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use ashlar_asm_client::{Admin, ClusterStatus, DiskSpec, GroupSpec, Redundancy};
use ashlar_asm_node::MemoryStorage;
use ashlar_proto::{Transport, network::Connection};
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, NoTls};

use super::{
    SQL_PORT,
    hosts::{Host, Hosts, Order},
};
use crate::Instances;

pub const GROUP: &str = "DATA";
pub const DATABASE: &str = "ashlar";
pub const USER: &str = "system";
pub const PASSWORD: &str = "simulated";

/// In virtual time.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Cluster {
    hosts: Rc<Hosts>,
    transport: Transport,
}

impl Cluster {
    pub(super) fn new(hosts: Rc<Hosts>) -> Cluster {
        Cluster {
            transport: hosts.transport(),
            hosts,
        }
    }

    pub(super) async fn bring_up(&self, disk_bytes: u64) -> Result<()> {
        let nodes = self.nodes().len();
        let all_up = |status: &ClusterStatus| status.nodes.len() == nodes && status.healthy();
        self.await_status("the nodes to start", all_up).await?;
        let disk = |number: usize| DiskSpec {
            node: Host::Node(number / 2).to_string(),
            path: format!("/disks/{}", number % 2),
            bytes: Some(disk_bytes),
            ..DiskSpec::default()
        };
        let group = GroupSpec {
            name: GROUP.to_owned(),
            redundancy: Redundancy::Normal,
            au_bytes: 1 << 20,
            disks: (0..2 * nodes).map(disk).collect(),
        };
        self.admin()?.create_group(group).await?;
        let instances = 0..self.instance_count();
        (self.order(instances.clone().map(Host::Instance).map(Order::Start))).await;
        for instance in instances {
            self.connect(instance).await?;
        }
        Ok(())
    }

    /// The network, clocks and randomness of the host `client`, on which scenarios run.
    pub fn transport(&self) -> Transport {
        self.transport.clone()
    }

    /// The storage nodes' addresses.
    pub fn nodes(&self) -> Vec<String> {
        self.hosts.node_addresses()
    }

    /// The nodes, then the instances.
    pub fn hosts(&self) -> Vec<Host> {
        self.hosts.all()
    }

    /// A node's disks, which are `/disks/0` and `/disks/1`.
    pub fn storage(&self, node: usize) -> MemoryStorage {
        self.hosts.storage[node].clone()
    }

    pub fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(self.transport(), &self.nodes(), PATIENCE)?)
    }

    /// Logs in as the administrator, waiting for an instance that is still joining.
    pub async fn connect(&self, instance: usize) -> Result<Client> {
        crate::connect_within(self, instance, PATIENCE).await
    }

    /// A bare connection to an instance's SQL port.
    pub async fn socket(&self, instance: usize) -> Result<Connection> {
        let address = format!("{}:{SQL_PORT}", Host::Instance(instance));
        Ok(self.transport.connect(&address).await?)
    }

    /// The administrator's user, password and database.
    pub fn login(&self) -> tokio_postgres::Config {
        let mut login = tokio_postgres::Config::new();
        login.user(USER).password(PASSWORD).dbname(DATABASE);
        login
    }

    /// One attempt to log in.
    pub async fn connect_as(
        &self,
        instance: usize,
        login: &tokio_postgres::Config,
    ) -> Result<Client> {
        let (client, connection) = login
            .connect_raw(self.socket(instance).await?, NoTls)
            .await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// Cuts the power of these hosts at one instant. Nodes lose or tear what they had not synced.
    pub async fn crash(&self, hosts: &[Host]) {
        tracing::info!(?hosts, "crashing");
        self.order(hosts.iter().copied().map(Order::Crash)).await;
    }

    /// Stops a server as SIGTERM does, and waits until it has ended.
    pub async fn stop(&self, host: Host) -> Result<()> {
        tracing::info!(%host, "stopping");
        if let Some(stop) = self.hosts.running.borrow().get(&host) {
            stop.cancel();
        }
        let ended = async {
            while self.is_running(host) {
                sleep(POLL).await;
            }
        };
        (timeout(PATIENCE, ended).await).with_context(|| format!("{host} did not stop"))
    }

    /// Starts those of these hosts that are not running.
    pub async fn start(&self, hosts: &[Host]) {
        tracing::info!(?hosts, "starting");
        let stopped = hosts.iter().filter(|&&host| !self.is_running(host));
        self.order(stopped.copied().map(Order::Start)).await;
    }

    /// Holds back all packets between two servers until [`Cluster::heal`], as a broken link does.
    pub fn cut(&self, one: Host, other: Host) {
        tracing::info!(%one, %other, "cutting a link");
        turmoil::hold(one.to_string(), other.to_string());
    }

    /// Cuts a server off from the others. Scenarios still reach it.
    pub fn isolate(&self, host: Host) {
        for other in self.hosts().into_iter().filter(|&other| other != host) {
            self.cut(host, other);
        }
    }

    /// Mends every link.
    pub fn heal(&self) {
        tracing::info!("mending every link");
        let hosts = self.hosts();
        for (index, one) in hosts.iter().enumerate() {
            for other in &hosts[..index] {
                turmoil::release(one.to_string(), other.to_string());
            }
        }
    }

    /// Waits until every node is up and every copy current, and audits the group.
    pub async fn await_healthy(&self) -> Result<()> {
        (self.await_status("healthy storage", ClusterStatus::healthy)).await?;
        let problems = self.admin()?.check_group(GROUP).await?.problems;
        ensure!(problems.is_empty(), "the group is not sound: {problems:?}");
        Ok(())
    }

    async fn await_status(&self, what: &str, holds: impl Fn(&ClusterStatus) -> bool) -> Result<()> {
        let admin = self.admin()?;
        let deadline = super::now() + PATIENCE;
        loop {
            let status = admin.status().await?;
            if holds(&status) {
                return Ok(());
            }
            ensure!(
                super::now() < deadline,
                "waited in vain for {what}: {status:#?}"
            );
            sleep(POLL).await;
        }
    }

    fn is_running(&self, host: Host) -> bool {
        self.hosts.running.borrow().contains_key(&host)
    }

    async fn order(&self, orders: impl Iterator<Item = Order>) {
        self.hosts.orders.borrow_mut().extend(orders);
        // One tick to obey, and one for a started host to run.
        sleep(Duration::from_millis(3)).await;
    }
}

impl Instances for Cluster {
    fn instance_count(&self) -> usize {
        self.hosts.instances
    }

    async fn try_connect(&self, instance: usize) -> Result<Client> {
        self.connect_as(instance, &self.login()).await
    }
}
