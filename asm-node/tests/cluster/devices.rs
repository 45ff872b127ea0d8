//! Mishaps with disks, and what an operator does to them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ashlar_asm_client::{DiskInfo, DiskSpec, DiskState, File, Redundancy};
use ashlar_asm_node::LocalCluster;
use tokio::time::sleep;

use crate::rig::{EXTENT, NODES, Rig, assert_all, filled, run, spec};

const SECOND: Duration = Duration::from_secs(1);
const MB: u64 = 1 << 20;
const STAMP_SLOTS: [u64; 2] = [256 << 10, 768 << 10];

fn path(disk: usize) -> PathBuf {
    LocalCluster::disk_path("DATA", disk)
}

/// The name of a node's disk at `path(0)`.
fn first_disk(node: usize) -> String {
    format!("DATA_{:04}", 2 * node)
}

fn device(node: usize, path: impl AsRef<Path>, force: bool) -> DiskSpec {
    DiskSpec {
        node: NODES[node].into(),
        path: path.as_ref().display().to_string(),
        force,
        ..DiskSpec::default()
    }
}

/// A cluster with a file that has copies on every disk.
async fn loaded() -> (Rig, File) {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 6 * EXTENT)).await;
    (rig, file)
}

async fn rewrite(file: &File, version: u64) {
    file.write(vec![run(0..file.info().blocks, version)])
        .await
        .unwrap();
}

async fn look(rig: &Rig, name: &str) -> DiskInfo {
    let status = rig.cluster.admin().status().await.unwrap();
    status.disk("data", name).unwrap().clone()
}

async fn assert_offline(rig: &Rig, name: &str, words: &str) {
    let disk = look(rig, name).await;
    let is_explained = disk.problem.as_ref().is_some_and(|it| it.contains(words));
    assert!(
        disk.state == DiskState::Offline && is_explained,
        "{disk:#?}"
    );
}

async fn refusal(rig: &Rig, disks: &[DiskSpec]) -> String {
    let outcome = rig.cluster.admin().add_disks("DATA", disks).await;
    outcome.unwrap_err().to_string()
}

#[tokio::test(start_paused = true)]
async fn disks_whose_paths_were_swapped_are_found_by_header() {
    let (mut rig, file) = loaded().await;
    rig.cluster.crash(1).await;
    let spare = PathBuf::from("/spare");
    for (from, to) in [
        (path(0), spare.clone()),
        (path(1), path(0)),
        (spare, path(1)),
    ] {
        rig.cluster.storage(1).copy_disk(&from, &to);
    }
    rewrite(&file, 2).await;
    rig.cluster.restart(1);
    rig.assert_sound(&file).await;
    assert_eq!(Path::new(&look(&rig, &first_disk(1)).await.path), path(1));
    assert_all(&file, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_device_that_holds_anything_is_written_only_by_force() {
    let rig = Rig::new().await;
    let (storage, new) = (rig.cluster.storage(0), Path::new("/new"));
    let elsewhere = Rig::with(2, Redundancy::Normal, None).await;
    let foreign_header = elsewhere
        .cluster
        .storage(0)
        .peek(&path(0), 0, 4096)
        .unwrap();
    for (offset, data, words) in [
        (1024, &b"a superblock"[..], "holds data"),
        (33 * MB - 8192, b"a RAID member", "holds data"),
        (16 * MB, b"the middle of something", "holds data"),
        (0, &foreign_header, "another cluster"),
    ] {
        storage.insert_disk(new, 33 * MB);
        storage.poke(new, offset, data);
        let error = refusal(&rig, &[device(0, new, false)]).await;
        assert!(
            error.contains(words) && error.contains("--force"),
            "{error}"
        );
        // Nor is it wiped for a command that fails on another device.
        let error = refusal(&rig, &[device(0, new, true), device(1, "/missing", true)]).await;
        assert!(error.contains("does not exist"), "{error}");
        assert_eq!(storage.peek(new, offset, data.len()).unwrap(), data);
    }
    storage.poke(new, 33 * MB - 8192, b"a RAID member");
    rig.cluster
        .admin()
        .add_disks("DATA", &[device(0, new, true)])
        .await
        .unwrap();
    assert_eq!(storage.peek(new, 33 * MB - 8192, 13).unwrap(), [0; 13]);
    assert_eq!(look(&rig, "DATA_0006").await.state, DiskState::Online);
}

#[tokio::test(start_paused = true)]
async fn a_clone_beside_its_original_is_never_used_or_wiped() {
    let (mut rig, file) = loaded().await;
    let storage = rig.cluster.storage(0).clone();
    storage.copy_disk(&path(0), "/clone".as_ref());
    let error = refusal(&rig, &[device(0, "/clone", true)]).await;
    assert!(error.contains("holds disk DATA_0000, or a copy"), "{error}");

    rig.cluster.stop(0).await.unwrap();
    storage.copy_disk(&path(1), "/kept".as_ref());
    storage.copy_disk(&path(0), &path(1));
    rig.cluster.restart(0);
    sleep(3 * SECOND).await;
    assert_offline(&rig, "DATA_0000", "both claim").await;
    rewrite(&file, 2).await;
    storage.copy_disk("/kept".as_ref(), &path(1));
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn an_old_clone_of_a_running_disk_is_refused_until_it_is_refilled() {
    for leads in [false, true] {
        let (mut rig, file) = loaded().await;
        let node = (rig.leader().await + usize::from(!leads)) % 3;
        let (storage, name) = (rig.cluster.storage(node).clone(), first_disk(node));
        storage.copy_disk(&path(0), "/clone".as_ref());
        rewrite(&file, 2).await;
        sleep(3 * SECOND).await;
        rig.cluster.crash(node).await;
        storage.copy_disk("/clone".as_ref(), &path(0));
        sleep(2 * SECOND).await;
        rig.cluster.restart(node);
        sleep(5 * SECOND).await;
        assert_offline(&rig, &name, "old copy").await;
        assert_all(&file, 2).await;

        let admin = rig.cluster.admin();
        let error = admin
            .online_disks("DATA", &[&name], false)
            .await
            .unwrap_err();
        assert!(error.to_string().contains("--force"), "{error}");
        assert_eq!(admin.online_disks("DATA", &[&name], true).await, Ok(0));
        assert_all(&file, 2).await;
        rig.assert_sound(&file).await;

        // That consent does not last.
        admin.offline_disks("DATA", &[&name]).await.unwrap();
        storage.copy_disk("/clone".as_ref(), &path(0));
        admin
            .online_disks("DATA", &[&name], false)
            .await
            .unwrap_err();
        assert_offline(&rig, &name, "old copy").await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_clone_is_refused_though_every_machine_lost_power() {
    let rig = &mut Rig::with(1, Redundancy::External, None).await;
    let file = filled(&rig.instance(1).await, spec("a", 6 * EXTENT)).await;
    let storage = rig.cluster.storage(0).clone();
    for (from, to) in [(path(0), "/clone".into()), ("/clone".into(), path(0))] {
        rewrite(&file, 2).await;
        for node in 0..3 {
            rig.cluster.crash(node).await;
        }
        storage.copy_disk(&from, &to);
        (0..3).for_each(|node| rig.cluster.restart(node));
        sleep(3 * SECOND).await;
    }
    assert_offline(rig, "DATA_0000", "old copy").await;
    // Its one extent has no mirror.
    assert_eq!(
        rig.cluster
            .admin()
            .online_disks("DATA", &["DATA_0000"], true)
            .await,
        Ok(1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_damaged_or_lost_stamp_strands_no_disk() {
    let (mut rig, file) = loaded().await;
    let storage = rig.cluster.storage(0).clone();
    let first = storage.peek(&path(0), STAMP_SLOTS[0], 4096).unwrap();
    let torn = [&first[..20], &[9; 100]].concat();
    let slots: [[&[u8]; 2]; 5] = [
        [&torn, &[]],
        [&[], &torn],
        [&torn, &torn],
        [&first, &[]],
        [&[], &first],
    ];
    for (version, slots) in (2..).zip(slots) {
        rewrite(&file, version).await;
        sleep(3 * SECOND).await;
        rig.cluster.stop(0).await.unwrap();
        for (offset, data) in STAMP_SLOTS.into_iter().zip(slots) {
            storage.poke(&path(0), offset, data);
        }
        rig.cluster.restart(0);
        rig.assert_sound(&file).await;
    }
    // Raises that are acknowledged and land elsewhere are not counted on.
    for seed in 0..12 {
        storage.set_misdirecting(&path(0), Some(seed));
        rewrite(&file, 10 + seed).await;
        sleep(3 * SECOND).await;
        rig.cluster.stop(0).await.unwrap();
        rig.cluster.restart(0);
        sleep(SECOND).await;
        rig.cluster.await_health().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_fails_under_an_idle_node_shows_in_the_status() {
    let (rig, file) = loaded().await;
    let storage = rig.cluster.storage(0);
    storage.set_failing(&path(0), true);
    sleep(3 * SECOND).await;
    assert_offline(&rig, "DATA_0000", "input/output error").await;
    assert_eq!(look(&rig, "DATA_0000").await.read_errors, 1);
    storage.set_failing(&path(0), false);
    rig.assert_sound(&file).await;

    storage.set_failing_sync(&path(0), true);
    rewrite(&file, 2).await;
    assert!(look(&rig, "DATA_0000").await.write_errors > 0);
    storage.set_failing_sync(&path(0), false);
    rig.assert_sound(&file).await;

    storage.set_hung(&path(0), true);
    sleep(18 * SECOND).await;
    assert_eq!(look(&rig, "DATA_0000").await.state, DiskState::Offline);
    storage.set_hung(&path(0), false);
    rig.assert_sound(&file).await;

    // One copy of the header is mended, and the loss of both is a failure.
    storage.poke(&path(0), 0, &[0; 512]);
    storage.poke(&path(1), 0, &vec![0; MB as usize]);
    sleep(3 * SECOND).await;
    assert_eq!(storage.peek(&path(0), 0, 8).unwrap(), b"ASHLARDK");
    assert_offline(&rig, "DATA_0001", "/disks/DATA1").await;
    assert_eq!(look(&rig, "DATA_0000").await.state, DiskState::Online);
}

#[tokio::test(start_paused = true)]
async fn an_operator_takes_a_disk_offline_only_while_it_can_be_spared() {
    let (mut rig, file) = loaded().await;
    let admin = rig.cluster.admin();
    admin
        .offline_disks("data", &["data_0000", "DATA_0001"])
        .await
        .unwrap();
    let error = admin
        .offline_disks("DATA", &["DATA_0002", "DATA_0003"])
        .await
        .unwrap_err();
    assert!(error.to_string().contains("no current copy"), "{error}");
    rewrite(&file, 2).await;
    rig.cluster.crash(0).await;
    rig.cluster.restart(0);
    sleep(10 * SECOND).await;
    assert_offline(&rig, "DATA_0000", "disk online DATA DATA_0000").await;
    assert!(!look(&rig, "DATA_0000").await.open);
    assert_eq!(
        admin
            .online_disks("DATA", &["DATA_0000", "DATA_0001"], false)
            .await,
        Ok(0)
    );
    rig.assert_sound(&file).await;
    assert_all(&file, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_dropped_disk_is_closed_and_can_be_added_again() {
    let (rig, file) = loaded().await;
    let admin = rig.cluster.admin();
    admin.drop_disks("DATA", &["DATA_0000"]).await.unwrap();
    rig.cluster.await_health().await;
    assert_eq!(admin.status().await.unwrap().disks.len(), 5);
    admin
        .add_disks("DATA", &[device(0, path(0), false)])
        .await
        .unwrap();
    rig.cluster.await_health().await;
    rig.assert_sound(&file).await;
    assert_all(&file, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_dead_disk_is_replaced_at_its_own_path() {
    let (rig, file) = loaded().await;
    let admin = rig.cluster.admin();
    let replace = async || {
        admin
            .replace_disk("DATA", "data_0000", device(0, path(0), true))
            .await
    };
    assert!(
        replace()
            .await
            .unwrap_err()
            .to_string()
            .contains("already disk")
    );
    admin.offline_disks("DATA", &["DATA_0000"]).await.unwrap();
    assert!(
        replace()
            .await
            .unwrap_err()
            .to_string()
            .contains("holds disk DATA_0000")
    );
    rig.cluster.storage(0).insert_disk(&path(0), 40 * MB);
    replace().await.unwrap();
    rig.cluster.await_health().await;
    rig.assert_sound(&file).await;
    let disks = admin.status().await.unwrap().disks;
    assert_eq!((disks.len(), disks[5].total_bytes), (6, 40 * MB));
    assert_all(&file, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_disk_grows_and_shrinks_and_keeps_its_size_over_a_restart() {
    let (mut rig, file) = loaded().await;
    let admin = rig.cluster.admin();
    for (asked, expected) in [
        (Some(64 * MB), 64 * MB),
        (Some(8 * MB), 8 * MB),
        (None, 64 * MB),
    ] {
        assert_eq!(
            admin.resize_disk("DATA", "DATA_0000", asked).await,
            Ok(expected)
        );
        rig.cluster.await_health().await;
        rig.cluster.stop(0).await.unwrap();
        rig.cluster.restart(0);
        rig.assert_sound(&file).await;
        assert_eq!(look(&rig, "DATA_0000").await.total_bytes, expected);
    }
    assert_all(&file, 1).await;
}

#[tokio::test(start_paused = true)]
async fn reads_go_to_the_preferred_failure_group_while_it_answers() {
    let mut rig = Rig::with(1, Redundancy::High, None).await;
    let session = rig.instance(1).await;
    let file = filled(&session, spec("a", 6 * EXTENT)).await;
    session.prefer_reads_from(&["ASM3".into(), "asm1".into()]);
    for preferred in [2, 0] {
        for node in 0..3 {
            let latency = if node == preferred {
                Duration::ZERO
            } else {
                SECOND / 5
            };
            rig.cluster.storage(node).set_latency(latency);
        }
        let began = tokio::time::Instant::now();
        assert_all(&file, 1).await;
        assert!(began.elapsed() < SECOND / 5, "took {:?}", began.elapsed());
        (0..3).for_each(|node| rig.cluster.storage(node).set_latency(Duration::ZERO));
        rig.cluster.stop(2).await.unwrap();
        sleep(2 * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_disk_that_has_found_another_use_is_not_wiped() {
    let (rig, _) = loaded().await;
    rig.cluster
        .admin()
        .drop_disks("DATA", &["DATA_0000", "DATA_0001"])
        .await
        .unwrap();
    rig.cluster.await_health().await;
    for (disk, offset) in [(0, 512), (1, 4096)] {
        rig.cluster
            .storage(0)
            .poke(&path(disk), offset, b"another's label");
        let error = refusal(&rig, &[device(0, path(disk), false)]).await;
        assert!(error.contains("written to since"), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_that_is_forced_online_waits_for_a_mirror_that_is_away() {
    let (rig, file) = loaded().await;
    let (admin, storage) = (rig.cluster.admin(), rig.cluster.storage(0).clone());
    storage.copy_disk(&path(0), "/clone".as_ref());
    rewrite(&file, 2).await;
    sleep(3 * SECOND).await;
    admin.offline_disks("DATA", &["DATA_0000"]).await.unwrap();
    storage.copy_disk("/clone".as_ref(), &path(0));
    let set_failing = |rig: &Rig, failing| {
        (2..6).for_each(|disk| {
            rig.cluster
                .storage(disk / 2)
                .set_failing(&path(disk % 2), failing)
        });
    };
    set_failing(&rig, true);
    sleep(3 * SECOND).await;
    assert_eq!(
        admin.online_disks("DATA", &["DATA_0000"], true).await,
        Ok(0)
    );
    set_failing(&rig, false);
    rig.assert_sound(&file).await;
    assert_all(&file, 2).await;
}
