//! Copies that move between disks while they are in use, and files that shrink.

use std::time::Duration;

use ashlar_asm_client::{
    ClusterStatus, DiskState, Error, File, GroupSettings, OperationState, Redundancy,
};
use tokio::time::sleep;

use crate::rig::{
    BLOCK_BYTES, EXTENT, Rig, assert_all, assert_refused, filled, new_disk, read, run, spec,
};

const SECOND: Duration = Duration::from_secs(1);

/// Rewrites and reads back the first block of each extent for as long as `work` takes.
async fn under_writes(file: &File, version: &mut u64, work: impl Future<Output = ()>) {
    let done = std::cell::Cell::new(false);
    let firsts = || (0..file.info().blocks).step_by(EXTENT as usize);
    let write = async {
        while !done.get() {
            *version += 1;
            file.write(
                firsts()
                    .map(|block| run(block..block + 1, *version))
                    .collect(),
            )
            .await
            .unwrap();
            sleep(SECOND / 10).await;
            for block in firsts() {
                assert_eq!(read(file, block..block + 2).await, [*version, 1]);
            }
        }
    };
    tokio::join!(write, async {
        work.await;
        done.set(true)
    });
}

fn used_megabytes(status: &ClusterStatus) -> Vec<u64> {
    let used = status
        .disks
        .iter()
        .map(|disk| (disk.total_bytes - disk.free_bytes) >> 20);
    used.map(|with_header| with_header - 1).collect()
}

#[tokio::test(start_paused = true)]
async fn disks_are_added_dropped_and_replaced_under_writes() {
    let rig = Rig::new().await;
    let (admin, session) = (rig.cluster.admin(), rig.instance(1).await);
    let file = filled(&session, spec("a", 21 * EXTENT)).await;
    let with_old_map = rig.instance(2).await.open_file("+DATA/a").await.unwrap();
    let mut version = 1;
    under_writes(&file, &mut version, async {
        admin
            .add_disks("DATA", &[new_disk(0, "/new", 32)])
            .await
            .unwrap();
        rig.cluster.await_health().await;
        assert_eq!(used_megabytes(&rig.status().await), [6; 7]);
        admin.drop_disks("DATA", &["DATA_0000"]).await.unwrap();
        rig.cluster.await_health().await;
        assert_eq!(used_megabytes(&rig.status().await), [7; 6]);
        for disk in rig.status().await.disks {
            let node = disk.node[3..].parse::<usize>().unwrap() - 1;
            let heir = new_disk(node, &format!("/heir{}", disk.number), 32);
            admin.replace_disk("DATA", &disk.name, heir).await.unwrap();
        }
        rig.cluster.await_health().await;
        assert_eq!(used_megabytes(&rig.status().await), [7; 6]);
    })
    .await;
    // Every disk that this map names has left.
    assert_eq!(read(&with_old_map, 0..2).await, [version, 1]);
    with_old_map
        .write(vec![run(EXTENT..EXTENT + 1, version + 1)])
        .await
        .unwrap();
    assert_eq!(read(&file, EXTENT..EXTENT + 1).await, [version + 1]);
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn a_rebalance_pauses_and_outlasts_leaders_and_a_power_cut() {
    let mut rig = Rig::new().await;
    let admin = rig.cluster.admin();
    let file = filled(&rig.instance(1).await, spec("a", 30 * EXTENT)).await;
    rig.set_power(0).await;
    admin
        .drop_disks("DATA", &["DATA_0000", "DATA_0001"])
        .await
        .unwrap();
    sleep(SECOND).await;
    let paused = rig.status().await.operations.remove(0);
    assert_eq!(
        (paused.state, paused.moved_aus, paused.remaining_aus),
        (OperationState::Paused, 0, 20)
    );

    rig.set_power(1).await;
    for (moved, everyone) in [(3, false), (9, true)] {
        let status = rig
            .await_status(|it| it.operations[0].moved_aus >= moved)
            .await;
        assert!(status.operations[0].remaining_aus > 0);
        let victims = if everyone {
            vec![0, 1, 2]
        } else {
            vec![rig.leader().await]
        };
        for &node in &victims {
            rig.cluster.crash(node).await;
        }
        victims.iter().for_each(|&node| rig.cluster.restart(node));
    }
    rig.assert_sound(&file).await;
    assert_eq!(used_megabytes(&rig.status().await), [15; 4]);
    assert_all(&file, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_lost_node_is_rebuilt_after_the_repair_time_and_a_second_loss_is_survived() {
    let mut rig = Rig::new().await;
    let admin = rig.cluster.admin();
    let file = filled(&rig.instance(1).await, spec("a", 6 * EXTENT)).await;
    let settings = GroupSettings {
        repair_time: Some(20 * SECOND),
        ..GroupSettings::default()
    };
    admin.set_group("DATA", settings).await.unwrap();
    rig.cluster.crash(0).await;
    file.write(vec![run(0..3 * EXTENT, 2)]).await.unwrap();
    sleep(12 * SECOND).await;
    let status = rig.status().await;
    assert!(status.operations.is_empty() && status.disks[0].repair_timer > Some(SECOND));
    assert_eq!(status.groups[0].exposure.single_extents, 4);

    let status = rig
        .await_status(|it| it.groups[0].exposure.degraded_extents == 0)
        .await;
    assert_eq!(used_megabytes(&status)[..2], [0, 0]);
    admin
        .offline_disks("DATA", &["DATA_0002", "DATA_0003"])
        .await
        .unwrap();
    assert_eq!(read(&file, 3 * EXTENT - 1..3 * EXTENT + 1).await, [2, 1]);
    admin
        .online_disks("DATA", &["DATA_0002", "DATA_0003"], false)
        .await
        .unwrap();

    rig.cluster.restart(0);
    rig.await_status(|it| used_megabytes(it) == [2; 6]).await;
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn a_move_takes_each_block_from_whichever_copy_has_it() {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", EXTENT)).await;
    let copies = rig.copies(&file).await.remove(0);
    for (copy, block) in copies.iter().zip([3, 5]) {
        let sector = copy.place.offset + block * BLOCK_BYTES as u64;
        rig.cluster
            .storage(copy.node)
            .make_unreadable(&copy.path, sector);
        rig.poke(copy, block + 10, b"rot");
    }
    let disks = rig.status().await.disks;
    let old = disks
        .iter()
        .find(|disk| disk.number == copies[0].place.disk)
        .unwrap();
    rig.cluster
        .admin()
        .drop_disks("DATA", &[&old.name])
        .await
        .unwrap();
    rig.cluster.await_health().await;
    rig.cluster
        .storage(copies[1].node)
        .set_failing(&copies[1].path, true);
    rig.await_status(|it| it.disks.iter().any(|disk| disk.state == DiskState::Offline))
        .await;
    assert_all(&file, 1).await;
}

#[tokio::test(start_paused = true)]
async fn the_only_copy_is_never_given_up_for_one_with_a_hole() {
    let rig = Rig::with(1, Redundancy::External, None).await;
    let file = filled(&rig.instance(1).await, spec("a", EXTENT)).await;
    let only = rig.copies(&file).await.remove(0).remove(0);
    let (storage, sector) = (rig.cluster.storage(only.node), only.place.offset);
    storage.make_unreadable(&only.path, sector);
    let name = format!("DATA_{:04}", only.place.disk - 1);
    rig.cluster
        .admin()
        .drop_disks("DATA", &[name])
        .await
        .unwrap();
    let status = rig
        .await_status(|it| it.operations[0].state == OperationState::Blocked)
        .await;
    assert!(
        status.operations[0]
            .obstacle
            .as_ref()
            .unwrap()
            .contains("cannot be copied")
    );
    storage.make_readable(&only.path, sector..sector + 1);
    rig.assert_sound(&file).await;
    assert_all(&file, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_drop_that_breaks_redundancy_or_does_not_fit_moves_nothing() {
    let rig = Rig::new().await;
    let admin = rig.cluster.admin();
    let _file = rig
        .instance(1)
        .await
        .create_file(spec("a", 70 * EXTENT))
        .await
        .unwrap();
    let before = used_megabytes(&rig.status().await);
    let four = ["DATA_0000", "DATA_0001", "DATA_0002", "DATA_0003"];
    assert_refused(admin.drop_disks("DATA", &four).await, "1 failure groups");
    assert_refused(admin.drop_disks("DATA", &four[1..3]).await, "would fit");
    sleep(SECOND).await;
    let status = rig.status().await;
    assert!(status.operations.is_empty() && used_megabytes(&status) == before);
}

#[tokio::test(start_paused = true)]
async fn a_file_that_shrinks_and_grows_again_has_none_of_its_old_blocks() {
    let rig = Rig::new().await;
    let free = rig.free_bytes().await;
    let file = filled(&rig.instance(1).await, spec("a", 3 * EXTENT)).await;
    let other = rig.instance(2).await.open_file("+DATA/a").await.unwrap();
    file.shrink(EXTENT - 1).await.unwrap();
    assert_eq!(
        (file.info().blocks, rig.free_bytes().await),
        (EXTENT, free - (2 << 20))
    );
    let late = other.write(vec![run(EXTENT..EXTENT + 1, 2)]).await;
    assert!(matches!(late, Err(Error::OutOfRange { .. })), "{late:?}");
    file.grow(3 * EXTENT).await.unwrap();
    other
        .write(vec![run(EXTENT + 1..EXTENT + 2, 3)])
        .await
        .unwrap();
    assert_eq!(read(&file, EXTENT - 1..EXTENT + 3).await, [1, 0, 3, 0]);
    assert_eq!(read(&other, 2 * EXTENT..2 * EXTENT + 1).await, [0]);
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_is_being_dropped_is_waited_for_over_a_restart() {
    let mut rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", EXTENT)).await;
    let copies = rig.copies(&file).await.remove(0);
    rig.poke(&copies[1], 3, b"rot");
    rig.set_power(0).await;
    let name = format!("DATA_{:04}", copies[0].place.disk - 1);
    rig.cluster
        .admin()
        .drop_disks("DATA", &[name])
        .await
        .unwrap();
    rig.cluster.stop(copies[0].node).await.unwrap();
    rig.set_power(8).await;
    sleep(5 * SECOND).await;
    rig.cluster.restart(copies[0].node);
    rig.cluster.await_health().await;
    assert_all(&file, 1).await;
}

#[tokio::test(start_paused = true)]
async fn files_grow_while_a_failure_group_has_all_its_disks_replaced() {
    let rig = Rig::with(1, Redundancy::High, None).await;
    let admin = rig.cluster.admin();
    admin.drop_disks("DATA", &["DATA_0001"]).await.unwrap();
    let file = filled(&rig.instance(1).await, spec("a", EXTENT)).await;
    let shrink = admin.resize_disk("DATA", "DATA_0000", Some(4 << 20));
    file.grow(5 * EXTENT).await.unwrap();
    assert_refused(shrink.await, "no other disk");
    rig.cluster.storage(0).set_latency(SECOND / 10);
    let grow = async {
        rig.await_status(|it| it.disks.len() == 6).await;
        file.grow(6 * EXTENT).await
    };
    let outcomes = tokio::join!(
        admin.replace_disk("DATA", "DATA_0000", new_disk(0, "/new", 32)),
        grow
    );
    assert_eq!(outcomes, (Ok(()), Ok(())));
}
