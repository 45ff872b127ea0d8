//! What is promised when servers, links and disks fail, one promise at a time.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};
use ashlar_tests::{
    Instances, instance_sessions, integers,
    sim::{
        self, Cluster, GROUP,
        Host::{self, Instance, Node, Twin},
    },
    workload::{Load, STALL_LIMIT},
};
use tokio::time::{Instant, sleep, timeout};

use crate::protocol::sqlstate;

const SECOND: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(120);

/// Runs `script` under every workload, and then checks everything.
fn under_load(script: impl AsyncFnOnce(&Cluster, &Load) -> Result<()> + 'static) -> Result<()> {
    sim::scenario(async move |cluster| {
        let load = Load::open(&cluster, &cluster.connect(0).await?, 1, SECOND).await?;
        let whole = async {
            load.progress(PATIENCE).await?;
            script(&cluster, &load).await?;
            cluster.heal();
            cluster.start(&cluster.hosts()).await;
            cluster.await_healthy().await?;
            load.progress(PATIENCE).await
        };
        load.run_during(&cluster, whole).await?;
        load.check(&cluster.connect(1).await?).await?;
        load.check_storage(&cluster).await
    })
}

/// Instance 1 must go on committing, with no help.
async fn carries_on(load: &Load, since: Instant) -> Result<()> {
    sleep(SECOND).await;
    load.progress_of(1, PATIENCE).await?;
    let stall = load.longest_stall(1, since);
    assert!(stall <= STALL_LIMIT, "commits stalled for {stall:?}");
    Ok(())
}

async fn follower(cluster: &Cluster) -> Result<usize> {
    Ok(usize::from(cluster.leader().await? == Node(0)))
}

#[test]
fn commits_resume_within_five_seconds_of_any_loss() -> Result<()> {
    under_load(async |cluster, load| {
        for way in 0..3 {
            for role in 0..3 {
                let victim = [
                    cluster.leader().await?,
                    Node(follower(cluster).await?),
                    Instance(0),
                ][role];
                let began = Instant::now();
                match way {
                    0 => cluster.crash(&[victim]).await,
                    1 => cluster.pause(victim),
                    _ => cluster.isolate(victim),
                }
                carries_on(load, began).await?;
                cluster.heal();
                cluster.start(&[victim]).await;
                cluster.await_healthy().await?;
                load.progress(PATIENCE).await?;
            }
        }
        Ok(())
    })
}

#[test]
fn a_paused_instance_wakes_to_answer_nothing_and_write_nothing() -> Result<()> {
    sim::scenario(async |cluster| {
        let (reader, writer) = (cluster.connect(0).await?, cluster.connect(0).await?);
        let other = cluster.connect(1).await?;
        (reader.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        writer.batch_execute("begin; update t set n = 100").await?;
        assert_eq!(integers(&reader, "select n from t").await?, [[1]]);
        cluster.pause(Instance(0));
        other.batch_execute("update t set n = n + 1").await?;
        other.batch_execute("checkpoint").await?;

        // It wakes to these questions and to a dirty block, and for a while to no news.
        let wake = async {
            sleep(SECOND).await;
            cluster.heal();
            (0..3).for_each(|node| cluster.cut_one_way(Node(node), Instance(0)));
            sleep(2 * SECOND).await;
            cluster.heal();
        };
        let (stale, late, ()) = tokio::join!(
            integers(&reader, "select n from t"),
            writer.batch_execute("commit"),
            wake
        );
        assert!(stale.is_err() && late.is_err(), "{stale:?} {late:?}");
        assert_eq!(
            integers(&cluster.connect(0).await?, "select n from t").await?,
            [[2]]
        );

        cluster.crash(&cluster.hosts()).await;
        cluster.start(&cluster.hosts()).await;
        assert_eq!(
            integers(&cluster.connect(0).await?, "select n from t").await?,
            [[2]]
        );
        Ok(())
    })
}

#[test]
fn a_block_that_an_evicted_instance_had_sent_never_lands() -> Result<()> {
    sim::scenario(async |cluster| {
        let (muted, other) = (cluster.connect(0).await?, cluster.connect(1).await?);
        let create = "create table t (n integer); insert into t values (0); checkpoint";
        muted.batch_execute(create).await?;
        sleep(2 * SECOND).await;
        muted.batch_execute("update t set n = 1").await?;
        // Once the double write has arrived, what follows it is held up in the network.
        let mute = async {
            while (0..3).all(|node| cluster.storage(node).unsynced().is_empty()) {
                sleep(Duration::from_millis(1)).await;
            }
            for host in [Node(0), Node(1), Node(2), Instance(1)] {
                cluster.cut_one_way(Instance(0), host);
            }
            other.batch_execute("update t set n = n + 1").await?;
            other.batch_execute("checkpoint").await?;
            cluster.heal();
            anyhow::Ok(())
        };
        tokio::join!(muted.batch_execute("checkpoint"), mute).1?;
        sleep(SECOND).await;
        assert_eq!(
            integers(&restart(&cluster).await?, "select n from t").await?,
            [[2]]
        );
        Ok(())
    })
}

#[test]
fn an_instance_number_started_twice_has_one_writer() -> Result<()> {
    sim::scenario(async |cluster| {
        let first = cluster.connect(0).await?;
        (first.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        cluster.allow_failure(Twin(0));
        cluster.start(&[Twin(0)]).await;
        sleep(4 * SECOND).await;
        let refusal = cluster
            .failure(Twin(0))
            .context("the second one is running")?;
        assert!(refusal.contains("already running at db1"), "{refusal}");
        first.batch_execute("update t set n = 2").await?;

        // If the first only seems dead, the second takes its place for good.
        cluster.pause(Instance(0));
        cluster.start(&[Twin(0)]).await;
        sleep(6 * SECOND).await;
        let second = cluster.connect_at(Twin(0), &cluster.login()).await?;
        cluster.heal();
        assert!(first.batch_execute("update t set n = 100").await.is_err());
        sleep(10 * SECOND).await;
        assert!(cluster.try_connect(0).await.is_err());
        second.batch_execute("update t set n = n + 1").await?;
        assert_eq!(
            integers(&cluster.connect(1).await?, "select n from t").await?,
            [[3]]
        );
        Ok(())
    })
}

#[test]
fn new_leaders_and_wrong_wall_clocks_evict_nobody() -> Result<()> {
    under_load(async |cluster, load| {
        let members = instance_sessions(cluster).await?;
        for (round, host) in (0..).zip(cluster.hosts()) {
            cluster.set_wall_clock_error(host, [-7, 7][round % 2] * 3600);
            let leader = cluster.leader().await?;
            match round % 2 {
                0 => cluster.kill(&[leader]).await,
                _ => cluster.pause(leader),
            }
            sleep(SECOND + SECOND / 2).await;
            assert_ne!(cluster.leader().await?, leader);
            cluster.heal();
            cluster.start(&[leader]).await;
            load.progress(PATIENCE).await?;
        }
        assert_eq!(instance_sessions(cluster).await?, members);
        Ok(())
    })
}

#[test]
fn the_cluster_starts_cold_with_a_node_absent() -> Result<()> {
    under_load(async |cluster, load| {
        cluster.crash(&cluster.hosts()).await;
        cluster.start(&cluster.hosts()[1..]).await;
        load.progress(PATIENCE).await
    })
}

#[test]
fn a_resync_that_is_cut_short_finishes_by_itself() -> Result<()> {
    under_load(async |cluster, load| {
        let node = Node(follower(cluster).await?);
        cluster.crash(&[node]).await;
        let fill = "create table big as select repeat('x', 4000) as x from generate_series(1, 2500); checkpoint";
        cluster.connect(0).await?.batch_execute(fill).await?;
        let admin = cluster.admin()?;
        let stale = async || anyhow::Ok(admin.status().await?.groups[0].stale_copies);
        let (changed, all) = (stale().await?, admin.check_group(GROUP).await?.extents);
        assert!(
            0 < changed && changed < all / 3,
            "{changed} of {all} extents are stale"
        );

        cluster.delay(node, Node(2), SECOND / 20);
        cluster.start(&[node]).await;
        while stale().await? >= changed {}
        cluster.crash(&[node]).await;
        assert!(stale().await? > 0, "the resync was over");
        load.progress(PATIENCE).await
    })
}

#[test]
fn without_a_majority_work_fails_clearly_and_resumes_by_itself() -> Result<()> {
    sim::scenario(async |cluster| {
        let (reader, writer) = (cluster.connect(0).await?, cluster.connect(1).await?);
        (writer.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        cluster.crash(&[Node(0), Node(1)]).await;
        sleep(4 * SECOND).await;
        let began = Instant::now();
        let (read, written) = tokio::join!(
            reader.batch_execute("select n from t"),
            writer.batch_execute("update t set n = 2")
        );
        assert!(
            (10 * SECOND..40 * SECOND).contains(&began.elapsed()),
            "{:?}",
            began.elapsed()
        );
        for error in [read.unwrap_err(), written.unwrap_err()] {
            let message = error.as_db_error().context("no message")?.message();
            assert!(message.contains("nodes"), "{message}");
        }
        cluster.start(&[Node(0)]).await;
        assert_eq!(
            integers(&cluster.connect(1).await?, "select n from t").await?,
            [[1]]
        );
        Ok(())
    })
}

#[test]
fn a_node_that_one_instance_cannot_reach_stalls_commits_once() -> Result<()> {
    under_load(async |cluster, load| {
        let (members, began) = (instance_sessions(cluster).await?, Instant::now());
        cluster.cut(Instance(1), Node(follower(cluster).await?));
        sleep(10 * SECOND).await;
        carries_on(load, began).await?;
        let settled = Instant::now();
        sleep(15 * SECOND).await;
        assert!(load.longest_stall(1, settled) < SECOND);
        assert_eq!(instance_sessions(cluster).await?, members);
        Ok(())
    })
}

#[test]
fn a_leader_whose_raft_store_hangs_hands_over() -> Result<()> {
    under_load(async |cluster, load| {
        let leader @ Node(index) = cluster.leader().await? else {
            unreachable!()
        };
        let began = Instant::now();
        cluster.storage(index).set_store_hung(true);
        sleep(8 * SECOND).await;
        carries_on(load, began).await?;
        assert_ne!(cluster.leader().await?, leader);
        cluster.storage(index).set_store_hung(false);
        Ok(())
    })
}

/// The node, disk and offset of each copy of the first extent of the tablespace `small`.
async fn copies_of_small(cluster: &Cluster) -> Result<Vec<(usize, String, u64)>> {
    let admin = cluster.admin()?;
    let (files, disks) = (admin.files(None).await?, admin.status().await?.disks);
    let file = files
        .iter()
        .find(|file| file.name.contains("/small."))
        .context("no file")?;
    let locate = |copy: &ashlar_asm_client::CopyPlace| {
        let disk = disks.iter().find(|disk| disk.number == copy.disk).unwrap();
        let node = (0..3)
            .find(|&node| Node(node).to_string() == disk.node)
            .unwrap();
        (node, disk.path.clone(), copy.offset)
    };
    Ok(admin.file_map(&file.name).await?[0]
        .iter()
        .map(locate)
        .collect())
}

const SMALL: &str = "create tablespace small datafile size 1M;
    create table t (n integer) tablespace small; insert into t values (1); checkpoint";
const INSTANCES: &[Host] = &[Instance(0), Instance(1)];

/// Empties the caches.
async fn restart(cluster: &Cluster) -> Result<tokio_postgres::Client> {
    for &instance in INSTANCES {
        cluster.stop(instance).await?;
    }
    cluster.start(INSTANCES).await;
    cluster.connect(0).await
}

#[test]
fn a_write_that_one_disk_lost_is_never_read_as_current() -> Result<()> {
    sim::scenario(async |cluster| {
        cluster.connect(0).await?.batch_execute(SMALL).await?;
        for (value, (node, path, offset)) in (2..).zip(copies_of_small(&cluster).await?) {
            let (storage, path) = (cluster.storage(node), Path::new(&path));
            let old = storage.peek(path, offset, 1 << 20).context("no disk")?;
            let client = cluster.connect(0).await?;
            client
                .batch_execute(&format!("update t set n = {value}"))
                .await?;
            restart(&cluster).await?;
            storage.poke(path, offset, &old);
            assert_eq!(
                integers(&restart(&cluster).await?, "select n from t").await?,
                [[value]]
            );
            let scrub = ashlar_tests::in_session(&cluster, async |session| {
                Ok(session.scrub(GROUP, true).await?)
            });
            assert_eq!(scrub.await?.bad, 0);
        }
        Ok(())
    })
}

#[test]
fn with_no_current_copy_a_read_waits_and_then_names_its_block() -> Result<()> {
    sim::scenario(async |cluster| {
        cluster.connect(0).await?.batch_execute(SMALL).await?;
        let (client, copies) = (restart(&cluster).await?, copies_of_small(&cluster).await?);
        for (node, path, offset) in &copies {
            for block in (0..1 << 20).step_by(8192) {
                cluster
                    .storage(*node)
                    .make_unreadable(Path::new(path), offset + block);
            }
        }
        let read = timeout(PATIENCE, client.batch_execute("select n from t")).await?;
        let message = read
            .as_ref()
            .err()
            .and_then(|error| error.as_db_error())
            .context("no error")?
            .message()
            .to_owned();
        assert!(
            message.contains("block ") && message.contains("/small."),
            "{message}"
        );
        assert_eq!(sqlstate(read), "58030");

        let (node, path, offset) = &copies[1];
        cluster
            .storage(*node)
            .make_readable(Path::new(path), *offset..offset + (1 << 20));
        assert_eq!(
            integers(&cluster.connect(0).await?, "select n from t").await?,
            [[1]]
        );
        Ok(())
    })
}
