//! A scenario's handle on the simulated cluster: its clients and its faults.

use std::{rc::Rc, sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::{Context, Result, ensure};
use ashlar_asm_client::{Admin, ClusterStatus, DiskSpec, GroupSettings, GroupSpec, Redundancy};
use ashlar_asm_node::MemoryStorage;
use ashlar_proto::{Transport, network::Connection};
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, NoTls};

use super::{
    SQL_PORT,
    hosts::{Host, Hosts, Order},
};
use crate::{GROUP, Instances, Random};

pub const DATABASE: &str = "ashlar";
pub const USER: &str = "system";
pub const PASSWORD: &str = "simulated";

/// In virtual time.
const PATIENCE: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Cluster {
    hosts: Rc<Hosts>,
    transport: Transport,
}

/// Each node has two, and they are counted across the nodes.
fn disk(number: usize, bytes: Option<u64>) -> DiskSpec {
    DiskSpec {
        node: Host::Node(number / 2).to_string(),
        path: format!("/disks/{}", number % 2),
        bytes,
        ..DiskSpec::default()
    }
}

impl Cluster {
    pub(super) fn new(hosts: Rc<Hosts>) -> Cluster {
        Cluster {
            transport: hosts.transport(Host::Client),
            hosts,
        }
    }

    pub(super) async fn bring_up(&self, disk_bytes: u64) -> Result<()> {
        let nodes = self.nodes().len();
        self.order(Order::Start, &self.hosts()[..nodes]).await;
        let all_up = |status: &ClusterStatus| status.nodes.len() == nodes && status.healthy();
        self.await_status("the nodes to start", all_up).await?;
        let disk = |number| disk(number, Some(disk_bytes));
        let group = GroupSpec {
            name: GROUP.to_owned(),
            redundancy: Redundancy::Normal,
            au_bytes: 1 << 20,
            disks: (0..2 * nodes).map(disk).collect(),
        };
        self.admin()?.create_group(group).await?;
        self.order(Order::Start, &self.hosts()).await;
        for instance in 0..self.instance_count() {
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
        crate::admin(self)
    }

    /// Logs in as the administrator, waiting for an instance that is still joining.
    pub async fn connect(&self, instance: usize) -> Result<Client> {
        crate::connect_within(self, instance, PATIENCE).await
    }

    /// A bare connection to an instance's SQL port.
    pub async fn socket(&self, instance: usize) -> Result<Connection> {
        self.socket_at(Host::Instance(instance)).await
    }

    async fn socket_at(&self, host: Host) -> Result<Connection> {
        Ok(self
            .transport
            .connect(&format!("{host}:{SQL_PORT}"))
            .await?)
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
        self.connect_at(Host::Instance(instance), login).await
    }

    /// One attempt to log in to any machine that runs an instance.
    pub async fn connect_at(&self, host: Host, login: &tokio_postgres::Config) -> Result<Client> {
        let (client, connection) = login
            .connect_raw(self.socket_at(host).await?, NoTls)
            .await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// Cuts the power of these hosts at one instant. They fall silent, and nodes lose or tear what
    /// they had not synced.
    pub async fn crash(&self, hosts: &[Host]) {
        self.order(Order::CutPower, hosts).await;
    }

    /// Ends these servers as SIGKILL does. Their connections are closed.
    pub async fn kill(&self, hosts: &[Host]) {
        self.order(Order::Kill, hosts).await;
    }

    /// Does what SIGSTOP does, until [`Cluster::heal`].
    pub fn pause(&self, host: Host) {
        tracing::info!(%host, "pausing");
        if let Some(server) = self.hosts.servers.borrow_mut().get_mut(&host) {
            server.paused = true;
        }
    }

    /// Makes a host's wall clock wrong by this much.
    pub fn set_wall_clock_error(&self, host: Host, seconds: i64) {
        self.hosts.wall_error(host).store(seconds, Relaxed);
    }

    /// Lets a server end with an error without failing the run, until [`Cluster::heal`].
    pub fn allow_failure(&self, host: Host) {
        self.hosts.may_fail.borrow_mut().insert(host);
    }

    /// The error with which a server last ended.
    pub fn failure(&self, host: Host) -> Option<String> {
        self.hosts.failures.borrow().get(&host).cloned()
    }

    /// Stops a server as SIGTERM does, and waits until it has ended.
    pub async fn stop(&self, host: Host) -> Result<()> {
        tracing::info!(%host, "stopping");
        if let Some(server) = self.hosts.servers.borrow_mut().get_mut(&host) {
            server.paused = false;
            server.stop.cancel();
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
        self.order(Order::Start, hosts).await;
    }

    /// Holds back all packets between two servers until [`Cluster::heal`], as a broken link does.
    pub fn cut(&self, one: Host, other: Host) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    pub fn cut_one_way(&self, from: Host, to: Host) {
        tracing::info!(%from, %to, "cutting a link");
        self.hosts.wires.lock().cut.insert((from, to));
    }

    /// Adds to the time that packets take, until [`Cluster::heal`].
    pub fn delay(&self, from: Host, to: Host, delay: Duration) {
        self.hosts.wires.lock().delays.insert((from, to), delay);
    }

    /// Cuts a server off from the others. Scenarios still reach it.
    pub fn isolate(&self, host: Host) {
        for other in self.hosts().into_iter().filter(|&other| other != host) {
            self.cut(host, other);
        }
    }

    /// Mends every link, and lets paused servers go on.
    pub fn heal(&self) {
        tracing::info!("healing");
        let mut wires = self.hosts.wires.lock();
        wires.cut.clear();
        wires.delays.clear();
        self.hosts.may_fail.take();
        for server in self.hosts.servers.borrow_mut().values_mut() {
            server.paused = false;
        }
    }

    /// The node that leads Raft.
    pub async fn leader(&self) -> Result<Host> {
        Host::named(&self.admin()?.status().await?.leader).context("the leader has no known name")
    }

    /// Starts a slow rebalance: adds back the disk that has been dropped, or else drops one.
    pub async fn drop_or_restore_disk(&self, random: &Random) -> Result<()> {
        let admin = self.admin()?;
        let slowly = GroupSettings {
            power: Some(1),
            ..GroupSettings::default()
        };
        admin.set_group(GROUP, slowly).await?;
        let disks = admin.status().await?.disks;
        let is_missing = |spec: &DiskSpec| {
            disks
                .iter()
                .all(|it| (&it.node, &it.path) != (&spec.node, &spec.path))
        };
        let mut all = (0..2 * self.nodes().len()).map(|number| disk(number, None));
        Ok(match all.find(is_missing) {
            Some(missing) => admin.add_disks(GROUP, &[missing]).await,
            None => {
                admin
                    .drop_disks(GROUP, &[&disks[random.index(disks.len())].name])
                    .await
            }
        }?)
    }

    pub async fn await_rebalance(&self) -> Result<()> {
        self.await_status("the end of the rebalance", |status| {
            status.operations.is_empty()
        })
        .await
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
        self.hosts.servers.borrow().contains_key(&host)
    }

    async fn order(&self, order: Order, hosts: &[Host]) {
        tracing::info!(?hosts, "{order:?}");
        self.hosts
            .orders
            .borrow_mut()
            .extend(hosts.iter().map(|&host| (order, host)));
        // One tick to obey, and one for a started host to run.
        sleep(Duration::from_millis(3)).await;
    }
}

impl Instances for Cluster {
    fn instance_count(&self) -> usize {
        self.hosts.instances
    }

    fn storage_nodes(&self) -> (Transport, Vec<String>) {
        (self.transport(), self.nodes())
    }

    async fn try_connect(&self, instance: usize) -> Result<Client> {
        self.connect_as(instance, &self.login()).await
    }
}
