//! The seeded simulator: production nodes and instances on one thread, with virtual time, network
//! and disks.
//!
//! A scenario is an async function that runs on the host `client` and drives a [`Cluster`].
//! Everything that happens follows from the seed. A panic on any host, or a server that ends with
//! an error, fails the run.

mod clock;
mod cluster;
mod faults;
mod hosts;
mod network;

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::{Context, Result, anyhow};
use ashlar_proto::program;
pub use cluster::{Cluster, DATABASE, GROUP, PASSWORD, USER};
pub use faults::bank_under_faults;
pub use hosts::Host;
pub use network::{Trace, now};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{
    filter::Targets, fmt::format::Writer, layer::SubscriberExt, util::SubscriberInitExt,
};

use self::{clock::VirtualClock, hosts::Hosts};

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
        let mut sim = turmoil::Builder::new()
            .rng_seed(self.seed)
            .simulation_duration(TIME_LIMIT)
            .min_message_latency(Duration::ZERO)
            .max_message_latency(self.latency)
            .tcp_capacity(1024)
            .enable_random_order()
            .build();
        let hosts = Rc::new(Hosts::new(&self));
        hosts.register(&mut sim);

        let outcome = Rc::new(RefCell::new(None));
        let (cluster, result) = (Cluster::new(hosts.clone()), outcome.clone());
        sim.client("client", async move {
            let whole = async {
                cluster.bring_up(self.disk_bytes).await?;
                script(cluster).await
            };
            result.replace(Some(whole.await));
            Ok(())
        });
        let outcome = loop {
            if let Err(error) = sim.step() {
                break Err(anyhow!("{error}"));
            }
            if let Some(outcome) = outcome.take() {
                break outcome;
            }
            clock.set(sim.elapsed());
            hosts.obey(&mut sim);
        };
        let trace = hosts.trace();
        hosts.crash_all(&mut sim);
        (outcome.map(|()| trace)).with_context(|| {
            format!(
                "{SEED_VARIABLE}={} failed at {:?}",
                self.seed,
                sim.elapsed()
            )
        })
    }
}

/// Logs with virtual times and host names, through the test harness's capture.
fn start_logging() {
    let quiet = match std::thread::current().name() {
        Some("main") => LevelFilter::OFF,
        _ => LevelFilter::INFO,
    };
    let filter = program::log_filter().unwrap_or_else(|error| panic!("{error}"));
    let filter = filter.unwrap_or_else(|| Targets::new().with_target("ashlar", quiet));
    let clock: fn(&mut Writer<'_>) -> std::fmt::Result =
        |writer| write!(writer, "{:8.3}", now().as_secs_f64());
    let lines = tracing_subscriber::fmt::layer()
        .with_timer(clock)
        .with_ansi(false)
        .with_test_writer();
    // Only the first simulation in a process sets this up.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(filter.with_target("turmoil::sim", LevelFilter::INFO))
        .try_init();
}
