//! Nodes, disks and the network failing under I/O.

use std::time::Duration;

use ashlar_asm_client::{CopyState, DiskState, Error, File, Redundancy};
use ashlar_asm_node::LocalCluster;

use tokio::time::{Instant, sleep, timeout};

use crate::rig::{EXTENT, NODES, Rig, assert_all, filled, read, run, spec, versions};
use crate::sessions::alone;

const SECOND: Duration = Duration::from_secs(1);
const HOSTS: [&str; 6] = ["asm1", "asm2", "asm3", "db1", "db2", "admin"];

async fn write_all_within(file: &File, version: u64, limit: Duration) {
    let started = Instant::now();
    file.write(vec![run(0..file.info().blocks, version)])
        .await
        .unwrap();
    assert!(started.elapsed() < limit, "took {:?}", started.elapsed());
}

#[tokio::test(start_paused = true)]
async fn writes_go_on_without_any_one_node_which_then_resyncs() {
    let mut rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 3 * EXTENT)).await;
    let mut version = 1;
    for (leads, crashes) in [(true, true), (false, true), (true, false), (false, false)] {
        let victim = (rig.leader().await + usize::from(!leads)) % 3;
        if crashes {
            rig.cluster.crash(victim).await;
        } else {
            rig.world.cut(NODES[victim], &HOSTS);
        }
        assert_all(&file, version).await;
        version += 1;
        write_all_within(&file, version, 5 * SECOND).await;
        assert_all(&file, version).await;
        assert!(!rig.cluster.admin().status().await.unwrap().healthy());
        if crashes {
            rig.cluster.restart(victim);
        }
        rig.world.heal();
        rig.assert_sound(&file).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_clean_stop_costs_no_wait_and_only_changed_extents_go_stale() {
    let mut rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 6 * EXTENT)).await;
    let victim = rig.leader().await;
    let extent = rig
        .copies(&file)
        .await
        .iter()
        .position(|copies| copies.iter().any(|copy| copy.node == victim))
        .unwrap();
    let block = extent as u64 * EXTENT;
    let stopped = Instant::now();
    rig.cluster.stop(victim).await.unwrap();
    file.write(vec![run(block..block + 1, 2)]).await.unwrap();
    assert!(stopped.elapsed() < SECOND, "took {:?}", stopped.elapsed());
    assert_eq!(
        rig.cluster
            .admin()
            .check_group("DATA")
            .await
            .unwrap()
            .stale_copies,
        1
    );
    rig.cluster.restart(victim);
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn the_mover_never_undoes_a_write_that_overtakes_it() {
    let mut rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", EXTENT)).await;
    let copies = rig.copies(&file).await.remove(0);
    let (target, source) = (copies[0].node, copies[1].node);
    rig.cluster.stop(target).await.unwrap();
    write_all_within(&file, 2, SECOND).await;
    // While the mover's read is held up at the source, a write reaches the target.
    rig.cluster.storage(source).set_hung(&copies[1].path, true);
    rig.cluster.restart(target);
    while rig.copies(&file).await[0][0].place.state != CopyState::Building {}
    sleep(SECOND / 10).await;
    let release = async {
        sleep(SECOND / 10).await;
        assert_eq!(rig.peek(&copies[0], 5..6)[8], 3);
        rig.cluster.storage(source).set_hung(&copies[1].path, false);
    };
    tokio::join!(file.write(vec![run(5..6, 3)]), release)
        .0
        .unwrap();
    rig.assert_sound(&file).await;
    assert_eq!(read(&file, 4..7).await, [2, 3, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_everywhere_loses_nothing_and_fences_in_four_seconds() {
    for absent in [None, Some(0), Some(2)] {
        let mut rig = Rig::with(1, Redundancy::Normal, Some(5)).await;
        let file = filled(&rig.instance(1).await, spec("a", 3 * EXTENT)).await;
        rig.world.cut("db1", &NODES);
        for node in 0..3 {
            rig.cluster.crash(node).await;
        }
        let started = Instant::now();
        (0..3)
            .filter(|&node| Some(node) != absent)
            .for_each(|node| rig.cluster.restart(node));
        let session = rig.try_instance("db2", 1).await.unwrap();
        assert!(
            started.elapsed() < 4 * SECOND,
            "took {:?}",
            started.elapsed()
        );
        let file = session.open_file(&file.info().name).await.unwrap();
        assert_all(&file, 1).await;
        write_all_within(&file, 2, SECOND).await;
        absent
            .into_iter()
            .for_each(|node| rig.cluster.restart(node));
        rig.assert_sound(&file).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_far_behind_catches_up_from_a_snapshot_and_can_lead() {
    let mut rig = Rig::with(1, Redundancy::Normal, Some(8)).await;
    let session = rig.instance(1).await;
    rig.cluster.stop(0).await.unwrap();
    for number in 0..20 {
        filled(&session, spec(&format!("file{number}"), 1)).await;
    }
    rig.cluster.restart(0);
    rig.cluster.await_health().await;
    let files = rig.cluster.admin().files(None).await.unwrap();
    while let leader @ 1.. = rig.leader().await {
        rig.cluster.crash(leader).await;
        rig.cluster.restart(leader);
        rig.cluster.await_health().await;
    }
    assert_eq!(
        (
            files.len(),
            rig.cluster.admin().files(Some("data")).await.unwrap()
        ),
        (20, files)
    );
    rig.assert_sound(&session.open_file("+DATA/file19").await.unwrap())
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_stale_copy_is_never_read_and_the_last_current_one_is_waited_for() {
    let mut rig = Rig::new().await;
    let (writer, reader) = (rig.instance(1).await, rig.instance(2).await);
    let file = filled(&writer, spec("a", 4)).await;
    let with_old_map = reader.open_file("+DATA/a").await.unwrap();
    let copies = rig.copies(&file).await.remove(0);
    rig.cluster.stop(copies[0].node).await.unwrap();
    write_all_within(&file, 2, SECOND).await;
    rig.cluster.crash(copies[1].node).await;
    rig.cluster.restart(copies[0].node);

    let (read, written) = tokio::join!(with_old_map.read(0, 1), file.write(vec![run(1..2, 2)]));
    assert!(
        matches!(&read, Err(Error::Unavailable { message }) if message.contains("block 0 of +DATA/asm/file/test.256.1")),
        "{read:?}"
    );
    assert!(matches!(written, Err(Error::Unavailable { .. })));
    let marked = rig.copies(&file).await.remove(0);
    assert_ne!(marked[0].place.state, CopyState::Current);
    assert_eq!(marked[1].place.state, CopyState::Current);
    rig.cluster.restart(copies[1].node);
    assert_all(&with_old_map, 2).await;
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn without_a_majority_work_fails_clearly_and_then_resumes() {
    let mut rig = Rig::new().await;
    let session = rig.instance(1).await;
    let file = filled(&session, spec("a", 3 * EXTENT)).await;
    rig.cluster.crash(0).await;
    rig.cluster.crash(1).await;
    let error = session.open_file("+DATA/a").await.unwrap_err();
    assert!(
        matches!(&error, Error::Unavailable { message } if message.contains("majority")),
        "{error}"
    );
    assert!(!session.lease_valid());
    rig.cluster.restart(0);
    write_all_within(&file, 2, 5 * SECOND).await;
    assert!(session.lease_valid());
}

#[tokio::test(start_paused = true)]
async fn a_failing_hung_or_unreachable_disk_goes_offline_and_returns() {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 4)).await;
    // A writer that cannot reach the leader is evicted instead.
    let (copies, leader) = (rig.copies(&file).await.remove(0), rig.leader().await);
    let copy = copies.iter().find(|copy| copy.node != leader).unwrap();
    let storage = rig.cluster.storage(copy.node);
    let state = async || {
        let disks = rig.cluster.admin().status().await.unwrap().disks;
        disks
            .into_iter()
            .find(|disk| disk.number == copy.place.disk)
            .map(|disk| (disk.state, disk.problem.is_some()))
    };
    storage.set_failing(&copy.path, true);
    write_all_within(&file, 2, SECOND).await;
    assert_eq!(state().await, Some((DiskState::Offline, true)));
    storage.set_failing(&copy.path, false);
    rig.assert_sound(&file).await;
    sleep(3 * SECOND).await;

    storage.set_hung(&copy.path, true);
    write_all_within(&file, 3, 5 * SECOND).await;
    write_all_within(&file, 4, SECOND).await;
    storage.set_hung(&copy.path, false);
    rig.assert_sound(&file).await;

    rig.world.cut("db1", &[NODES[copy.node]]);
    write_all_within(&file, 5, 5 * SECOND).await;
    assert_eq!(state().await, Some((DiskState::Offline, true)));
    rig.world.heal();
    write_all_within(&file, 6, 10 * SECOND).await;
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn what_recovery_decided_stands_when_an_absent_copy_returns() {
    let mut rig = Rig::new().await;
    let (dead, survivor) = (rig.instance(1).await, rig.instance(2).await);
    let file = filled(&dead, spec("a", 1)).await;
    file.grow(2).await.unwrap();
    let copies = rig.copies(&file).await.remove(0);
    // The writer's last write reaches only the copy that then goes away.
    rig.world.cut("db1", &[NODES[copies[1].node]]);
    assert!(
        timeout(SECOND / 10, file.write(vec![run(0..2, 9)]))
            .await
            .is_err()
    );
    assert_eq!(rig.peek(&copies[0], 1..2)[8], 9);
    rig.world.cut("db1", &NODES);
    rig.cluster.crash(copies[0].node).await;
    alone(&survivor).await;

    let file = survivor.open_file("+DATA/a").await.unwrap();
    assert_eq!(versions(0, &file.reconcile(0, 2).await.unwrap()), [1, 0]);
    rig.cluster.restart(copies[0].node);
    rig.assert_sound(&file).await;
    assert_eq!(read(&file, 0..2).await, [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_wiped_node_or_a_blanked_disk_is_not_taken_for_its_old_self() {
    let mut rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 3 * EXTENT)).await;
    let [half, whole] = [0, 1].map(|disk| LocalCluster::disk_path("DATA", disk));
    rig.cluster.stop(1).await.unwrap();
    rig.cluster.storage(1).poke(&half, 0, &[0; 4096]);
    rig.cluster.storage(1).poke(&whole, 0, &vec![0; 1 << 20]);
    rig.cluster.restart(1);
    sleep(2 * SECOND).await;
    let disks = rig.cluster.admin().status().await.unwrap().disks;
    assert_eq!(
        [disks[2].state, disks[3].state],
        [DiskState::Online, DiskState::Offline]
    );
    assert!(
        disks[3].problem.as_ref().unwrap().contains("is blank"),
        "{disks:#?}"
    );
    assert_eq!(
        rig.cluster.storage(1).peek(&half, 0, 8).unwrap(),
        b"ASHLARDK"
    );

    rig.cluster.crash(1).await;
    rig.cluster.storage(1).wipe_store(rig.cluster.store_dir(1));
    rig.cluster.restart(1);
    sleep(2 * SECOND).await;
    assert!(matches!(
        rig.cluster.stop(1).await,
        Err(ashlar_asm_node::Error::Impostor)
    ));
    assert_all(&file, 1).await;
}
