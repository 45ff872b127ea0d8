//! The bank workload under a schedule of faults that the seed draws.
//!
//! After each fault the cluster is healed and must commit on every instance again. The next fault
//! waits until all copies are current, because NORMAL redundancy survives one loss at a time.

use std::{rc::Rc, time::Duration};

use anyhow::{Context, Result};
use tokio::time::sleep;

use super::{Cluster, Host, Simulation, Trace};
use crate::{Instances, Random, bank::Bank};

const FAULTS_PER_SEED: usize = 3;
/// Tellers rest for up to this long, which keeps a virtual second cheap.
const TELLER_PAUSE: Duration = Duration::from_millis(150);
const PROGRESS_TRANSFERS: usize = 10;
const PROGRESS_LIMIT: Duration = Duration::from_secs(90);

#[derive(Clone, Debug)]
enum Fault {
    Crash(Vec<Host>),
    /// The hosts crash, and crash again while they are still recovering.
    CrashTwice(Vec<Host>),
    Stop(Host),
    Isolate(Host),
    /// Two instances reach everything but each other.
    SplitInstances,
}

/// Runs one seed.
pub fn bank_under_faults(seed: u64) -> Result<Trace> {
    let random = Random::new(seed);
    let log_bytes = [2 << 20, 8 << 20][random.index(2)];
    let simulation = Simulation {
        seed,
        latency: Duration::from_millis([1, 3, 10][random.index(3)]),
        disk_latency: Duration::from_millis([1, 5][random.index(2)]),
        configure: Rc::new(move |config| config.log_size = Some(log_bytes)),
        ..Simulation::default()
    };
    simulation.run(async move |cluster| {
        let everyone: Vec<_> = (0..cluster.instance_count()).collect();
        let bank = Bank::open(&cluster.connect(0).await?, random.any(), TELLER_PAUSE).await?;
        let progress = || bank.progress(&everyone, PROGRESS_TRANSFERS, PROGRESS_LIMIT);
        let script = async {
            progress().await?;
            for _ in 0..FAULTS_PER_SEED {
                let fault = draw(&random, &cluster.hosts());
                let survived = async {
                    inflict(&cluster, &random, &fault).await?;
                    cluster.await_healthy().await?;
                    progress().await
                };
                survived.await.with_context(|| format!("after {fault:?}"))?;
            }
            Ok(())
        };
        bank.run_during(&cluster, script).await?;
        for instance in everyone {
            let checked = bank.check(&cluster.connect(instance).await?).await;
            checked.with_context(|| format!("on instance {instance}"))?;
        }
        cluster.await_healthy().await
    })
}

fn draw(random: &Random, hosts: &[Host]) -> Fault {
    let (nodes, instances): (Vec<Host>, Vec<Host>) =
        hosts.iter().partition(|host| matches!(host, Host::Node(_)));
    let one_of = |hosts: &[Host]| hosts[random.index(hosts.len())];
    let victims = match random.below(6) {
        0 => vec![one_of(&nodes)],
        1 | 2 => vec![one_of(&instances)],
        3 => vec![one_of(&nodes), one_of(&instances)],
        4 => instances,
        _ => hosts.to_vec(),
    };
    match random.below(10) {
        0 => Fault::Stop(one_of(hosts)),
        1 | 2 => Fault::Isolate(one_of(hosts)),
        3 => Fault::SplitInstances,
        4 | 5 => Fault::CrashTwice(victims),
        _ => Fault::Crash(victims),
    }
}

async fn inflict(cluster: &Cluster, random: &Random, fault: &Fault) -> Result<()> {
    // Some outages end before any lease does, and some long after.
    let a_while = || {
        let longest_ms = [300, 3_000, 12_000][random.index(3)];
        sleep(Duration::from_millis(random.below(longest_ms)))
    };
    sleep(Duration::from_millis(random.below(500))).await;
    match fault {
        Fault::Crash(hosts) => cluster.crash(hosts).await,
        Fault::CrashTwice(hosts) => {
            cluster.crash(hosts).await;
            cluster.start(hosts).await;
            a_while().await;
            cluster.crash(hosts).await;
        }
        Fault::Stop(host) => cluster.stop(*host).await?,
        Fault::Isolate(host) => cluster.isolate(*host),
        Fault::SplitInstances => cluster.cut(Host::Instance(0), Host::Instance(1)),
    }
    a_while().await;
    cluster.heal();
    cluster.start(&cluster.hosts()).await;
    Ok(())
}
