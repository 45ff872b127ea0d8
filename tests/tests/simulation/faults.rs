//! The bank workload through crashes and partitions, and the simulator's own promise.

use std::time::Duration;

use anyhow::Result;
use ashlar_tests::{
    bank::Bank,
    sim::{self, Cluster, Host, bank_under_faults},
};

const PATIENCE: Duration = Duration::from_secs(60);

#[test]
fn the_bank_survives_drawn_faults() -> Result<()> {
    for seed in sim::chosen_seed().map_or(1..=4, |seed| seed..=seed) {
        bank_under_faults(seed)?;
    }
    Ok(())
}

#[test]
fn a_seed_replays_exactly() -> Result<()> {
    if !cfg!(tokio_unstable) {
        anyhow::bail!("seeds replay only with `--cfg tokio_unstable`; add it to RUSTFLAGS");
    }
    let seed = sim::chosen_seed().unwrap_or(5);
    let first = bank_under_faults(seed)?;
    assert_ne!(bank_under_faults(seed + 1)?, first);
    assert_eq!(bank_under_faults(seed)?, first);
    Ok(())
}

#[cfg(target_os = "linux")]
#[test]
fn libraries_see_virtual_time_too() -> Result<()> {
    sim::storage_scenario(async |_| {
        let (began, virtually) = (std::time::Instant::now(), sim::now());
        tokio::time::sleep(Duration::from_millis(1500)).await;
        let drift = began.elapsed().abs_diff(sim::now() - virtually);
        assert!(drift <= Duration::from_millis(1), "{drift:?}");
        Ok(())
    })
}

async fn open_bank(cluster: &Cluster) -> Result<Bank> {
    Bank::open(&cluster.connect(0).await?, 1, Duration::from_millis(50)).await
}

/// Crashes `victims` under load. `survivors` must go on committing before anything is restarted.
fn survives(victims: &'static [Host], survivors: &'static [usize]) -> Result<()> {
    sim::scenario(async move |cluster| {
        let bank = open_bank(&cluster).await?;
        let script = async {
            bank.progress(&[0, 1], 30, PATIENCE).await?;
            cluster.crash(victims).await;
            bank.progress(survivors, 30, PATIENCE).await?;
            cluster.start(victims).await;
            bank.progress(&[0, 1], 30, PATIENCE).await
        };
        bank.run_during(&cluster, script).await?;
        bank.check(&cluster.connect(0).await?).await?;
        bank.check(&cluster.connect(1).await?).await?;
        cluster.await_healthy().await
    })
}

#[test]
fn a_power_cut_everywhere_loses_no_commit() -> Result<()> {
    use Host::{Instance, Node};
    survives(&[Node(0), Node(1), Node(2), Instance(0), Instance(1)], &[])
}

#[test]
fn one_instance_carries_on_without_the_other() -> Result<()> {
    survives(&[Host::Instance(0)], &[1])
}

#[test]
fn both_instances_carry_on_without_a_node() -> Result<()> {
    survives(&[Host::Node(0)], &[0, 1])
}

#[test]
fn the_checker_notices_a_lost_transfer_and_stray_money() -> Result<()> {
    sim::scenario(async |cluster| {
        let bank = open_bank(&cluster).await?;
        (bank.run_during(&cluster, bank.progress(&[0, 1], 5, PATIENCE))).await?;
        let client = cluster.connect(0).await?;
        bank.check(&client).await?;
        for (damage, complaint) in [
            (
                "update accounts set balance = balance + 1 where id = 9",
                "by the ledger",
            ),
            ("delete from ledger", "is lost"),
        ] {
            client.batch_execute(damage).await?;
            let error = bank.check(&client).await.unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
        Ok(())
    })
}
