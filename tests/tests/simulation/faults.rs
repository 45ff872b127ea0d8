//! Every workload under drawn faults, and the simulator's own promises.

use std::time::Duration;

use anyhow::Result;
use ashlar_tests::sim::{self, Host, run_seed};
use tokio::time::{sleep, timeout};

#[test]
fn every_workload_survives_drawn_faults() -> Result<()> {
    for seed in sim::chosen_seed().map_or(1..=2, |seed| seed..=seed) {
        run_seed(seed)?;
    }
    Ok(())
}

#[test]
fn a_seed_replays_exactly() -> Result<()> {
    if !cfg!(tokio_unstable) {
        anyhow::bail!("seeds replay only with `--cfg tokio_unstable`; add it to RUSTFLAGS");
    }
    let seed = sim::chosen_seed().unwrap_or(3);
    let first = run_seed(seed)?;
    assert_ne!(run_seed(seed + 1)?.trace, first.trace);
    assert_eq!(run_seed(seed)?, first);
    Ok(())
}

#[cfg(target_os = "linux")]
#[test]
fn libraries_see_virtual_time_too() -> Result<()> {
    sim::storage_scenario(async |_| {
        let (began, virtually) = (std::time::Instant::now(), sim::now());
        sleep(Duration::from_millis(1500)).await;
        assert_eq!(began.elapsed(), sim::now() - virtually);
        assert!(began.elapsed().abs_diff(Duration::from_millis(1500)) <= Duration::from_millis(1));
        Ok(())
    })
}

#[test]
fn a_kill_closes_connections_and_a_power_cut_leaves_them_silent() -> Result<()> {
    sim::scenario(async |cluster| {
        let (killed, unpowered) = (cluster.connect(0).await?, cluster.connect(1).await?);
        cluster.kill(&[Host::Instance(0)]).await;
        cluster.crash(&[Host::Instance(1)]).await;
        let mut question = Box::pin(unpowered.batch_execute("select 1"));
        assert!(
            timeout(Duration::from_secs(2), &mut question)
                .await
                .is_err()
        );
        assert!(killed.is_closed());
        cluster.start(&[Host::Instance(1)]).await;
        assert!(question.await.is_err());
        Ok(())
    })
}
