//! One seed of the fault simulation: every workload, under a cluster and faults that the seed draws.
//!
//! An episode is a fault, perhaps a second one during its recovery, and then healing, after which
//! every instance must commit again. At the end everything is checked twice: as the caches have it,
//! and as a cold start finds it on the disks.

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep};

use super::{
    Cluster, Host, Simulation, Trace,
    faults::{self, Fault},
};
use crate::{
    GROUP, Instances, Random,
    workload::{Load, STALL_LIMIT},
};

const EPISODES: usize = 2;
/// Clients rest for up to this long, which keeps a virtual second cheap, except as a fault strikes.
const REST: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(180);

/// What a seed that passed did.
#[derive(Debug, PartialEq)]
pub struct Report {
    pub trace: Trace,
    /// For each fault that struck one server or link of a healthy cluster on a fast network: its kind, and
    /// the longest that another instance went without a commit.
    pub stalls: Vec<(String, Duration)>,
}

struct Run<'a> {
    cluster: &'a Cluster,
    load: &'a Load,
    random: &'a Random,
    /// The kinds of fault in this seed's mix.
    kinds: Vec<usize>,
    is_fast: bool,
    /// Whether a disk is dropped or added back just before each fault.
    reshapes: bool,
    stalls: &'a RefCell<Vec<(String, Duration)>>,
}

pub fn run_seed(seed: u64) -> Result<Report> {
    let random = Random::new(seed);
    let (log_bytes, log_groups) = random.pick(&[(1 << 20, 2), (2 << 20, 3)]);
    let (cache_bytes, block_size) =
        random.pick(&[(1 << 20, 2048), (1 << 20, 8192), (16 << 20, 8192)]);
    let recovery_blocks = random.pick(&[None, Some(32)]);
    let (latency_ms, disk_ms) = random.pick(&[(1, 1), (1, 1), (3, 5), (10, 1), (2, 20)]);
    let simulation = Simulation {
        seed,
        nodes: random.pick(&[3, 3, 3, 5]),
        instances: random.pick(&[2, 2, 3]),
        latency: Duration::from_millis(latency_ms),
        disk_latency: Duration::from_millis(disk_ms),
        configure: Rc::new(move |config| {
            (config.log_size, config.log_groups) = (Some(log_bytes), Some(log_groups));
            (config.cache_size, config.block_size) = (Some(cache_bytes), Some(block_size));
            config.recovery_blocks = recovery_blocks;
        }),
        ..Simulation::default()
    };
    let stalls = Rc::new(RefCell::default());
    let measured = stalls.clone();
    let trace = simulation.run(async move |cluster| {
        let load = Load::open(&cluster, &cluster.connect(0).await?, random.any(), REST).await?;
        let run = Run {
            cluster: &cluster,
            load: &load,
            random: &random,
            // Losing a process or the power is in every mix.
            kinds: (0..faults::KINDS)
                .filter(|&kind| kind < 2 || random.below(3) == 0)
                .collect(),
            is_fast: latency_ms.max(disk_ms) == 1,
            reshapes: random.below(4) == 0,
            stalls: &measured,
        };
        let episodes = async {
            load.progress(PATIENCE).await?;
            for _ in 0..EPISODES {
                let fault = run.draw();
                run.episode(&fault)
                    .await
                    .with_context(|| format!("after {fault:?}"))?;
            }
            Ok(())
        };
        load.run_during(&cluster, episodes).await?;
        let client = cluster
            .connect(random.index(cluster.instance_count()))
            .await?;
        load.rehearse(&client).await?;
        load.check(&client).await?;

        cluster.crash(&cluster.hosts()).await;
        cluster.start(&cluster.hosts()).await;
        let checked = load.check(&cluster.connect(0).await?).await;
        checked.context("after a cold start")?;
        cluster.await_healthy().await?;
        load.check_storage(&cluster).await
    })?;
    Ok(Report {
        trace,
        stalls: stalls.take(),
    })
}

impl Run<'_> {
    fn draw(&self) -> Fault {
        Fault::draw(
            self.random.pick(&self.kinds),
            self.random,
            &self.cluster.hosts(),
        )
    }

    async fn sleep_within(&self, (shortest_ms, longest_ms): (u64, u64)) {
        let span_ms = shortest_ms + self.random.below(longest_ms - shortest_ms);
        sleep(Duration::from_millis(span_ms)).await;
    }

    /// Inflicts a fault in a burst of work, and gives when.
    async fn strike(&self, fault: &Fault) -> Result<Instant> {
        self.load.rush(self.sleep_within((20, 250))).await;
        let began = Instant::now();
        fault.inflict(self.cluster, self.random).await?;
        Ok(began)
    }

    async fn episode(&self, fault: &Fault) -> Result<()> {
        let (cluster, random) = (self.cluster, self.random);
        self.sleep_within((0, 400)).await;
        let leader = cluster.leader().await?;
        if self.reshapes {
            cluster.drop_or_restore_disk(random).await?;
        }
        let began = self.strike(fault).await?;
        // Some outages end before any lease does, some as recovery begins, and some long after. A
        // few outlast the time for which I/O is retried.
        self.sleep_within(match random.below(20) {
            0..3 => (0, 300),
            3..6 => (300, 2600),
            6..12 => (2600, 4400),
            12..19 => (4400, 9000),
            _ => (29_000, 38_000),
        })
        .await;

        let second = match self.draw() {
            // Instances that start again must read the spoiled disks.
            _ if fault.spoils_data() => Some(Fault::Kill(
                cluster.hosts().split_off(cluster.nodes().len()),
            )),
            second => Some(second).filter(|second| !second.spoils_data() && random.below(3) == 0),
        };
        if let Some(second) = &second {
            if random.below(2) == 0 {
                faults::end_all(cluster).await;
                self.sleep_within(random.pick(&[(0, 500), (0, 4400)])).await;
            }
            self.strike(second).await?;
            self.sleep_within(random.pick(&[(0, 300), (300, 6000)]))
                .await;
        }
        faults::end_all(cluster).await;
        let healed = async {
            self.load.progress(PATIENCE).await?;
            cluster.await_rebalance().await?;
            cluster.await_healthy().await
        };
        healed
            .await
            .with_context(|| format!("with the second fault {second:?}"))?;
        if fault.spoils_data() {
            let scrub = crate::in_session(cluster, async |session| {
                Ok(session.scrub(GROUP, true).await?)
            })
            .await?;
            ensure!(
                scrub.bad == 0 && !scrub.partial,
                "a scrub left work undone: {scrub:?}"
            );
        }

        if let Some(victims) = fault.victims().filter(|_| self.is_fast && second.is_none()) {
            self.judge_stall(fault, &victims, leader, began)?;
        }
        Ok(())
    }

    fn judge_stall(
        &self,
        fault: &Fault,
        victims: &[Host],
        leader: Host,
        began: Instant,
    ) -> Result<()> {
        let mut stalls: Vec<_> = (0..self.cluster.instance_count())
            .map(|index| (self.load.longest_stall(index, began), Host::Instance(index)))
            .collect();
        stalls.sort();
        // An instance that is struck may be evicted, but of two only one.
        if let Some(worst) = stalls.iter().rposition(|(_, host)| victims.contains(host)) {
            stalls.remove(worst);
        }
        let role = |&host| match host {
            _ if host == leader => "the leader",
            Host::Node(_) => "a node",
            _ => "an instance",
        };
        let mut roles: Vec<_> = victims.iter().map(role).collect();
        roles.sort_unstable();
        let name = format!("{}, {}", fault.name(), roles.join(" and "));
        let (stall, host) = stalls[stalls.len() - 1];
        ensure!(
            stall <= STALL_LIMIT,
            "{host} stalled for {stall:?} ({name})"
        );
        self.stalls.borrow_mut().push((name, stall));
        Ok(())
    }
}
