//! An instance's life: stopping, being evicted and rejoining, and its limit on connections.

use std::{rc::Rc, time::Duration};

use anyhow::Result;
use ashlar_tests::{
    Instances, integers,
    sim::{self, Host, Simulation},
};
use tokio::time::sleep;

use crate::protocol::sqlstate;

#[test]
fn a_clean_stop_rolls_back_and_holds_nobody_up() -> Result<()> {
    sim::scenario(async |cluster| {
        let (leaving, staying) = (cluster.connect(0).await?, cluster.connect(1).await?);
        (leaving.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        leaving.batch_execute("begin; update t set n = 100").await?;

        let finishing = cluster.connect(0).await?;
        finishing
            .batch_execute("begin; insert into t values (10)")
            .await?;

        // One transaction ends within the 3 s that they are given, and the other never.
        let began = sim::now();
        let finish = async {
            sleep(Duration::from_secs(1)).await;
            finishing.batch_execute("commit").await
        };
        let (stopped, finished) = tokio::join!(cluster.stop(Host::Instance(0)), finish);
        stopped.and(finished.map_err(Into::into))?;
        staying.batch_execute("update t set n = n + 1").await?;
        assert!(sim::now() - began < Duration::from_secs(4));
        assert!(leaving.is_closed());

        cluster.start(&[Host::Instance(0)]).await;
        let returned = cluster.connect(0).await?;
        assert_eq!(
            integers(&returned, "select n from t order by n").await?,
            [[2], [11]]
        );
        Ok(())
    })
}

#[test]
fn a_clean_stop_cuts_off_a_statement_that_waits() -> Result<()> {
    sim::scenario(async |cluster| {
        let (waiter, holder) = (cluster.connect(0).await?, cluster.connect(1).await?);
        (holder.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        holder.batch_execute("begin; update t set n = 2").await?;
        let stop = async {
            sleep(Duration::from_millis(200)).await;
            cluster.stop(Host::Instance(0)).await
        };
        let (waited, stopped) = tokio::join!(waiter.batch_execute("update t set n = 3"), stop);
        stopped?;
        assert_eq!(sqlstate(waited), "08007");
        holder.batch_execute("commit").await?;
        assert_eq!(integers(&holder, "select n from t").await?, [[2]]);
        Ok(())
    })
}

#[test]
fn an_evicted_instance_drops_its_sessions_and_rejoins() -> Result<()> {
    sim::scenario(async |cluster| {
        let (cut_off, other) = (cluster.connect(0).await?, cluster.connect(1).await?);
        (cut_off.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        cluster.isolate(Host::Instance(0));
        other.batch_execute("update t set n = 2").await?;

        let mend = async {
            sleep(Duration::from_secs(5)).await;
            cluster.heal();
        };
        let (stale, ()) = tokio::join!(integers(&cut_off, "select n from t"), mend);
        assert!(stale.is_err(), "an evicted instance answered {stale:?}");

        sleep(Duration::from_secs(10)).await;
        assert!(cut_off.is_closed());
        let rejoined = cluster.connect(0).await?;
        assert_eq!(integers(&rejoined, "select n from t").await?, [[2]]);
        Ok(())
    })
}

#[test]
fn connections_are_limited_and_silent_ones_do_not_count() -> Result<()> {
    let simulation = Simulation {
        instances: 1,
        configure: Rc::new(|config| config.max_connections = Some(2)),
        ..Simulation::default()
    };
    let outcome = simulation.run(async |cluster| {
        let _silent = [cluster.socket(0).await?, cluster.socket(0).await?];
        let (first, _second) = (cluster.connect(0).await?, cluster.connect(0).await?);
        assert_eq!(sqlstate(cluster.try_connect(0).await), "53300");
        drop(first);
        sleep(Duration::from_millis(50)).await;
        cluster.try_connect(0).await.map(drop)
    });
    outcome.map(drop)
}
