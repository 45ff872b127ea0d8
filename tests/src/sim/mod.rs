//! The seeded simulator: production nodes and instances on one thread, with virtual time, network
//! and disks.
//!
//! A scenario is an async function that runs on the host `client` and drives a [`Cluster`].
//! Everything that happens follows from the seed. A panic on any host, or a server that ends with
//! an error, fails the run.

mod campaign;
mod clock;
mod cluster;
mod faults;
mod hosts;
mod machine;
mod network;
mod wires;

use std::{panic::resume_unwind, rc::Rc, time::Duration};

use anyhow::{Context, Result, anyhow};
use ashlar_proto::program;
pub use campaign::{Report, run_seed};
pub use clock::now;
pub use cluster::{Cluster, DATABASE, PASSWORD, USER};
pub use hosts::Host;
use tokio::task::LocalSet;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{
    filter::Targets, fmt::format::Writer, layer::SubscriberExt, util::SubscriberInitExt,
};
pub use wires::Trace;

use self::{clock::VirtualClock, hosts::Hosts, machine::Machine};
pub use crate::GROUP;

/// Hosts take turns, each running for this long. It is also the least that a packet takes.
const TICK: Duration = Duration::from_millis(1);
const SQL_PORT: u16 = 5432;
const SEED_VARIABLE: &str = "ASHLAR_SEED";
/// A scenario that takes more virtual time than this is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(30 * 60);

/// Runs `script` on three nodes and two instances, once both serve SQL.
pub fn scenario<F>(script: impl FnOnce(Cluster) -> F + 'static) -> Result<()>
where
    F: Future<Output = Result<()>> + 'static,
{
    Simulation::default().run(script).map(drop)
}

/// Runs `script` on three nodes with the group `DATA`, and no instance.
pub fn storage_scenario<F>(script: impl FnOnce(Cluster) -> F + 'static) -> Result<()>
where
    F: Future<Output = Result<()>> + 'static,
{
    let simulation = Simulation {
        instances: 0,
        ..Simulation::default()
    };
    simulation.run(script).map(drop)
}

/// The seed in `ASHLAR_SEED`, if that is set.
pub fn chosen_seed() -> Option<u64> {
    let text = std::env::var(SEED_VARIABLE).ok()?;
    Some(text.parse().expect("ASHLAR_SEED must be a whole number"))
}

/// Changes an instance's configuration before it starts.
pub type Configure = Rc<dyn Fn(&mut ashlar_db_instance::Config)>;

/// What to simulate.
pub struct Simulation {
    pub seed: u64,
    pub nodes: usize,
    pub instances: usize,
    /// The size of each node's two disks.
    pub disk_bytes: u64,
    /// The longest that a packet takes.
    pub latency: Duration,
    /// How long each call to a disk takes.
    pub disk_latency: Duration,
    pub configure: Configure,
}

impl Default for Simulation {
    fn default() -> Simulation {
        Simulation {
            seed: chosen_seed().unwrap_or(1),
            nodes: 3,
            instances: 2,
            disk_bytes: 512 << 20,
            latency: Duration::from_millis(1),
            disk_latency: Duration::from_millis(1),
            configure: Rc::new(|_| {}),
        }
    }
}

impl Simulation {
    pub fn run<F>(self, script: impl FnOnce(Cluster) -> F + 'static) -> Result<Trace>
    where
        F: Future<Output = Result<()>> + 'static,
    {
        start_logging();
        let clock = VirtualClock::start();
        let hosts = Rc::new(Hosts::new(&self));
        let (client, tasks) = (Machine::start(hosts.random.any()), LocalSet::new());
        let cluster = Cluster::new(hosts.clone());
        let mut scenario = tasks.spawn_local(async move {
            cluster.bring_up(self.disk_bytes).await?;
            script(cluster).await
        });
        let outcome = loop {
            if let Err(error) = hosts.tick() {
                break Err(error);
            }
            tasks.block_on(&client.runtime, client.tick());
            if scenario.is_finished() {
                let ended = client.runtime.block_on(&mut scenario);
                break ended.unwrap_or_else(|error| resume_unwind(error.into_panic()));
            } else if now() >= TIME_LIMIT {
                break Err(anyhow!("the scenario is stuck"));
            }
            clock.set(now() + TICK);
        };
        let trace = hosts.wires.lock().trace;
        hosts.servers.take();
        let _inside = client.runtime.enter();
        drop(tasks);
        (outcome.map(|()| trace))
            .with_context(|| format!("{SEED_VARIABLE}={} failed at {:?}", self.seed, now()))
    }
}

/// Logs with virtual times and host names, through the test harness's capture.
fn start_logging() {
    // The harness names each test's thread, and shows its lines only if it fails.
    let quiet = match std::thread::current().name() {
        Some("main") | None => LevelFilter::OFF,
        _ => LevelFilter::INFO,
    };
    let filter = program::log_filter().unwrap_or_else(|error| panic!("{error}"));
    let filter = filter.unwrap_or_else(|| Targets::new().with_target("ashlar", quiet));
    let clock: fn(&mut Writer<'_>) -> std::fmt::Result = |writer| {
        write!(
            writer,
            "{:8.3} {}",
            now().as_secs_f64(),
            hosts::RUNNING.get()
        )
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_timer(clock)
        .with_ansi(false)
        .with_test_writer();
    // Only the first simulation in a process sets this up.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .try_init();
}
