//! Nodes that join, leave, are replaced or copied, and clusters that lose their Raft majority.

use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::{ClusterStatus, DiskState, File, GroupSettings, Session, SessionOptions};
use ashlar_asm_node::{Config, Error, LocalCluster, MemoryStorage, Rebuild, Storage};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::rig::{EXTENT, Rig, assert_all, assert_refused, filled, new_disk, node_name, run, spec};

const SECOND: Duration = Duration::from_secs(1);

async fn loaded() -> (Rig, Session, File) {
    let rig = Rig::new().await;
    let session = rig.instance(1).await;
    let file = filled(&session, spec("a", 3 * EXTENT)).await;
    (rig, session, file)
}

async fn rewrite(file: &File, version: u64) {
    file.write(vec![run(0..file.info().blocks, version)])
        .await
        .unwrap();
}

fn voters(status: &ClusterStatus) -> Vec<&str> {
    let voters = status.nodes.iter().filter(|node| node.voter);
    let mut names: Vec<&str> = voters.map(|node| node.name.as_str()).collect();
    names.sort_unstable();
    names
}

/// Why a node stops by itself.
async fn demise(rig: &mut Rig, node: usize) -> Error {
    let began = Instant::now();
    while rig.cluster.is_running(node) && began.elapsed() < 20 * SECOND {
        sleep(SECOND / 10).await;
    }
    rig.cluster.stop(node).await.unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn every_founder_is_swapped_for_a_new_node_under_one_session() {
    let (mut rig, session, file) = loaded().await;
    for old in 0..3 {
        let new = rig.add_node().await;
        let (admin, name) = (rig.cluster.admin(), node_name(old));
        assert_eq!(voters(&rig.status().await).len(), 3);
        admin
            .add_disks("DATA", &[new_disk(new, "/new", 32)])
            .await
            .unwrap();
        assert_refused(admin.remove_node(&name).await, "still has 2");
        let disks = [0, 1].map(|disk| format!("DATA_{:04}", 2 * old + disk));
        admin.drop_disks("DATA", &disks).await.unwrap();
        rewrite(&file, old as u64 + 2).await;
        rig.cluster.await_health().await;
        admin.hand_over(Some(&name)).await.unwrap();
        admin.remove_node(&name).await.unwrap();
        assert!(matches!(demise(&mut rig, old).await, Error::Removed));
        assert!(session.lease_valid());
    }
    assert_eq!(voters(&rig.status().await), ["asm4", "asm5", "asm6"]);

    // A removed node stays out, and the new ones start without the founders.
    for node in 3..6 {
        rig.cluster.crash(node).await;
    }
    [0, 3, 4, 5]
        .into_iter()
        .for_each(|node| rig.cluster.restart(node));
    rewrite(&file, 9).await;
    rig.assert_sound(&file).await;
    assert_eq!(rig.status().await.nodes.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn five_nodes_all_vote_and_survive_the_loss_of_two() {
    let (mut rig, session, _) = loaded().await;
    rig.add_node().await;
    rig.add_node().await;
    rig.await_status(|it| voters(it).len() == 5).await;
    rig.cluster.crash(0).await;
    rig.cluster.crash(1).await;
    session.create_file(spec("b", 0)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_learner_takes_the_vote_of_a_node_that_stays_away() {
    let (mut rig, session, _) = loaded().await;
    rig.add_node().await;
    rig.cluster.crash(0).await;
    rig.await_status(|it| voters(it) == ["asm2", "asm3", "asm4"])
        .await;
    rig.cluster.crash(1).await;
    session.create_file(spec("b", 0)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_never_added_waits_and_founds_nothing() {
    let mut rig = Rig::new().await;
    let node = rig
        .cluster
        .prepare_node(rig.world.host("asm4"), "asm4:1".into());
    rig.cluster.restart(node);
    sleep(5 * SECOND).await;
    assert_eq!(rig.status().await.nodes.len(), 3);
    let admin = rig.cluster.admin();
    assert_refused(admin.add_node("ASM1", "new:1").await, "node replace asm1");
    assert_refused(
        admin.add_node("asm4", "asm1:1").await,
        "address of node asm1",
    );
    admin.add_node("asm4", "asm4:1").await.unwrap();
    admin.await_node("asm4", 10 * SECOND).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_wiped_node_returns_only_as_a_replacement_and_keeps_its_disks() {
    let (mut rig, _, file) = loaded().await;
    let (admin, node) = (rig.cluster.admin(), rig.leader().await);
    assert_refused(
        admin.replace_node(&node_name(node), None).await,
        "is running",
    );
    rig.cluster.crash(node).await;
    rig.cluster
        .storage(node)
        .wipe_store(rig.cluster.store_dir(node));
    rewrite(&file, 2).await;
    rig.cluster.restart(node);
    assert!(matches!(demise(&mut rig, node).await, Error::Impostor));

    admin.replace_node(&node_name(node), None).await.unwrap();
    rig.cluster.restart(node);
    rig.await_status(|it| voters(it).len() == 3).await;
    rig.assert_sound(&file).await;
    rig.cluster.crash((node + 1) % 3).await;
    assert_all(&file, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_replaced_store_never_speaks_again() {
    let (mut rig, _, _) = loaded().await;
    rig.cluster.crash(2).await;
    rig.cluster
        .admin()
        .replace_node("asm3", None)
        .await
        .unwrap();
    rig.cluster.restart(2);
    assert!(matches!(demise(&mut rig, 2).await, Error::Removed));
}

#[tokio::test(start_paused = true)]
async fn a_clone_of_a_running_node_is_refused() {
    for leads in [false, true] {
        let (mut rig, session, file) = loaded().await;
        let node = (rig.leader().await + usize::from(!leads)) % 3;
        let config = Config {
            listen: "clone:1".into(),
            advertise: Some("clone:1".into()),
            ..rig.cluster.config(node).clone()
        };
        rig.cluster.stop(node).await.unwrap();
        let (_, records) = rig
            .cluster
            .storage(node)
            .open_store(&config.dir)
            .await
            .unwrap();
        let copy = MemoryStorage::new();
        let (store, _) = copy.open_store(&config.dir).await.unwrap();
        store
            .commit(
                records
                    .into_iter()
                    .map(|(number, it)| (number, Some(it)))
                    .collect(),
            )
            .await
            .unwrap();
        drop(store);
        rig.cluster.restart(node);
        rig.cluster.await_health().await;
        if leads {
            rig.cluster
                .admin()
                .hand_over(Some(&node_name(node)))
                .await
                .unwrap();
        }

        // Each start raises its count, which must not get it in.
        for _ in 0..3 {
            let clone = ashlar_asm_node::run(
                rig.world.host("clone"),
                Arc::new(copy.clone()),
                config.clone(),
                CancellationToken::new(),
            );
            let refusal = timeout(20 * SECOND, Box::pin(clone)).await.unwrap();
            assert!(
                matches!(refusal, Err(Error::Cloned | Error::Impostor)),
                "{refusal:?}"
            );
            sleep(SECOND).await;
        }
        assert!(
            rig.cluster.is_running(node) && session.lease_valid() && rig.status().await.healthy()
        );
        assert_all(&file, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_drained_node_stops_at_no_cost_and_is_not_rebuilt() {
    let (mut rig, _, file) = loaded().await;
    let (admin, node) = (rig.cluster.admin(), rig.leader().await);
    let name = node_name(node);
    let settings = GroupSettings {
        repair_time: Some(5 * SECOND),
        ..GroupSettings::default()
    };
    admin.set_group("DATA", settings).await.unwrap();
    admin.drain_node(&name).await.unwrap();
    assert_refused(
        admin.drain_node(&node_name((node + 1) % 3)).await,
        "no majority",
    );
    assert_refused(admin.hand_over(Some(&name)).await, "is drained");
    rig.cluster.crash(node).await;
    timeout(SECOND, rewrite(&file, 2)).await.unwrap();
    sleep(10 * SECOND).await;
    rig.cluster.restart(node);
    sleep(5 * SECOND).await;
    let status = rig.status().await;
    assert_eq!(status.disks[2 * node].state, DiskState::Offline);
    assert_eq!(status.groups[0].exposure.single_extents, 2);
    admin.undrain_node(&name).await.unwrap();
    rig.assert_sound(&file).await;
}

async fn rebuild(rig: &Rig, node: usize, backup: Option<&[u8]>) -> Result<(), Error> {
    let (storage, config) = (rig.cluster.storage(node), rig.cluster.config(node).clone());
    Rebuild::prepare(rig.world.host(&config.name), storage, config, backup)
        .await?
        .commit()
        .await
}

/// Starts every node after a rebuild, and scrubs.
async fn reassemble(rig: &mut Rig) {
    (0..3).for_each(|node| rig.cluster.restart(node));
    rig.await_status(|it| {
        voters(it).len() == 3 && it.disks.iter().all(|disk| disk.state == DiskState::Online)
    })
    .await;
    assert_refused(rig.try_instance("db2", 2).await, "catalog accept");
    assert_refused(rig.cluster.admin().accept_catalog(false).await, "--force");
    let options = SessionOptions {
        nodes: rig.cluster.addresses(),
        name: "scrub".into(),
        instance: None,
    };
    let scrubber = Session::open(rig.cluster.transport(), options)
        .await
        .unwrap();
    assert_eq!(scrubber.scrub("DATA", true).await.unwrap().bad, 0);
}

async fn reopen(rig: &mut Rig) -> File {
    reassemble(rig).await;
    rig.cluster.admin().accept_catalog(false).await.unwrap();
    rig.instance(2).await.open_file("+DATA/a").await.unwrap()
}

async fn lose_every_store(rig: &mut Rig) {
    for node in 0..3 {
        rig.cluster.crash(node).await;
        rig.cluster
            .storage(node)
            .wipe_store(rig.cluster.store_dir(node));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cluster_is_rebuilt_from_a_survivor_that_missed_the_last_writes() {
    let (mut rig, session, file) = loaded().await;
    rig.cluster.stop(1).await.unwrap();
    let refusal = rebuild(&rig, 1, None).await.unwrap_err();
    assert!(refusal.to_string().contains("stop every node"), "{refusal}");
    // The survivor's catalog calls its own copies current, and they are not.
    rewrite(&file, 2).await;
    for node in [0, 2] {
        rig.cluster.crash(node).await;
        rig.cluster
            .storage(node)
            .wipe_store(rig.cluster.store_dir(node));
    }
    rebuild(&rig, 1, None).await.unwrap();
    let file = reopen(&mut rig).await;
    rig.assert_sound(&file).await;
    assert_all(&file, 2).await;
    timeout(10 * SECOND, session.lost()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_cluster_with_no_store_left_is_restored_from_a_backup() {
    let (mut rig, _, file) = loaded().await;
    let backup = rig.cluster.admin().back_up_catalog().await.unwrap();
    rewrite(&file, 2).await;
    for node in 0..3 {
        rig.cluster.crash(node).await;
    }
    let refusal = rebuild(&rig, 0, Some(&backup)).await.unwrap_err();
    assert!(
        refusal.to_string().contains("holds a Raft store"),
        "{refusal}"
    );
    (0..3).for_each(|node| {
        rig.cluster
            .storage(node)
            .wipe_store(rig.cluster.store_dir(node))
    });
    rebuild(&rig, 0, Some(&backup)).await.unwrap();
    let file = reopen(&mut rig).await;
    assert_all(&file, 2).await;
    rewrite(&file, 3).await;
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn a_restored_catalog_does_not_resync_the_current_copy_from_the_stale_one() {
    let (mut rig, _, file) = loaded().await;
    rig.cluster.stop(0).await.unwrap();
    rewrite(&file, 2).await;
    let backup = rig.cluster.admin().back_up_catalog().await.unwrap();
    rig.cluster.restart(0);
    rig.cluster.await_health().await;
    rig.cluster.stop(1).await.unwrap();
    rewrite(&file, 3).await;
    lose_every_store(&mut rig).await;
    rebuild(&rig, 2, Some(&backup)).await.unwrap();
    let file = reopen(&mut rig).await;
    rig.assert_sound(&file).await;
    assert_all(&file, 3).await;

    // Stamps go on rising.
    let (storage, path) = (
        rig.cluster.storage(0).clone(),
        LocalCluster::disk_path("DATA", 0),
    );
    storage.copy_disk(&path, "/clone".as_ref());
    rewrite(&file, 4).await;
    sleep(3 * SECOND).await;
    rig.cluster.stop(0).await.unwrap();
    storage.copy_disk("/clone".as_ref(), &path);
    rig.cluster.restart(0);
    rig.await_status(|it| {
        it.disks[0]
            .problem
            .as_ref()
            .is_some_and(|it| it.contains("old copy"))
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_backup_from_before_a_rebalance_is_accepted_only_by_force() {
    let (mut rig, _, _) = loaded().await;
    let admin = rig.cluster.admin();
    let backup = admin.back_up_catalog().await.unwrap();
    admin
        .replace_disk("DATA", "DATA_0000", new_disk(0, "/new", 32))
        .await
        .unwrap();
    rig.cluster.await_health().await;
    sleep(3 * SECOND).await;
    lose_every_store(&mut rig).await;
    rebuild(&rig, 0, Some(&backup)).await.unwrap();
    reassemble(&mut rig).await;
    assert_refused(admin.accept_catalog(false).await, "moved or freed");
    assert_refused(
        admin.add_disks("DATA", &[new_disk(0, "/new", 32)]).await,
        "does not know",
    );
    admin.accept_catalog(true).await.unwrap();
    rig.instance(2).await;
}
