//! Disks and Raft stores that are slow, hung or partly unreadable, and what must go on meanwhile.

use std::time::Duration;

use ashlar_asm_client::{DiskState, Redundancy};
use ashlar_asm_node::LocalCluster;
use tokio::time::{Instant, sleep, timeout};

use crate::rig::{BLOCK_BYTES, EXTENT, Rig, assert_all, filled, run, spec, versions};

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn a_leader_is_elected_though_every_sync_is_slower_than_the_election_timeout() {
    let mut rig = Rig::new().await;
    (0..3).for_each(|node| rig.cluster.storage(node).set_latency(SECOND));
    let old = rig.leader().await;
    rig.cluster.crash(old).await;
    assert_ne!(rig.leader().await, old);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_just_installed_a_snapshot_can_campaign() {
    // The leader is lost at every moment of the catching up, for a few places of the snapshot.
    for (files, lost_after_ms) in
        (6..10).flat_map(|files| (0..300).step_by(30).map(move |ms| (files, ms)))
    {
        let mut rig = Rig::with(1, Redundancy::Normal, Some(1)).await;
        let session = rig.instance(1).await;
        rig.cluster.stop(0).await.unwrap();
        for number in 0..files {
            session
                .create_file(spec(&format!("file{number}"), 0))
                .await
                .unwrap();
        }
        let leader = rig.leader().await;
        rig.world.cut("asm1", &["db1", "admin"]);
        rig.cluster.restart(0);
        sleep(Duration::from_millis(lost_after_ms)).await;
        rig.cluster.crash(leader).await;
        rig.world.heal();
        assert_ne!(rig.leader().await, leader);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_disk_does_not_hold_up_its_neighbour() {
    let mut rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 36 * EXTENT)).await;
    let (node, hung) = (
        (rig.leader().await + 1) % 3,
        LocalCluster::disk_path("DATA", 0),
    );
    rig.cluster.storage(node).set_hung(&hung, true);
    let began = Instant::now();
    file.write(vec![run(0..36 * EXTENT, 2)]).await.unwrap();
    assert!(began.elapsed() < 5 * SECOND, "took {:?}", began.elapsed());

    rig.cluster.crash(node).await;
    rig.cluster.restart(node);
    sleep(7 * SECOND).await;
    let disks = rig.cluster.admin().status().await.unwrap().disks;
    assert_eq!(disks[2 * node + 1].state, DiskState::Online);
    rig.cluster.storage(node).set_hung(&hung, false);
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn an_unreadable_sector_is_rewritten_by_a_read_or_a_scrub() {
    let rig = Rig::new().await;
    let session = rig.instance(1).await;
    let file = filled(&session, spec("a", 4)).await;
    for copy in rig.copies(&file).await.remove(0) {
        let sector = copy.place.offset + BLOCK_BYTES as u64;
        rig.cluster
            .storage(copy.node)
            .make_unreadable(&copy.path, sector);
        assert_all(&file, 1).await;
        let scrub = session.scrub("DATA", true).await.unwrap();
        // The read met only the first copy.
        let is_first = copy.place == rig.copies(&file).await[0][0].place;
        assert_eq!((scrub.repaired == 0, scrub.bad), (is_first, 0));
    }
    assert_eq!(session.scrub("DATA", false).await.unwrap().bad, 0);
}

#[tokio::test(start_paused = true)]
async fn a_lost_write_is_noticed_by_a_careful_read_and_by_a_scrub() {
    let rig = Rig::new().await;
    let session = rig.instance(1).await;
    let file = filled(&session, spec("a", 4)).await;
    let first = rig.copies(&file).await.remove(0).remove(0);
    let old = rig.peek(&first, 2..3);
    file.write(vec![run(0..4, 2)]).await.unwrap();
    rig.poke(&first, 2, &old);

    let scrub = session.scrub("DATA", false).await.unwrap();
    assert!(
        scrub.bad == 1 && scrub.problems[0].starts_with("block 2 of +DATA/"),
        "{scrub:?}"
    );
    assert_eq!(versions(0, &file.read_newest(0, 4).await.unwrap()), [2; 4]);
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn a_scrub_takes_no_write_in_flight_for_damage() {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 4)).await;
    let (scrubber, copies) = (rig.instance(2).await, rig.copies(&file).await.remove(0));
    rig.world.cut("db1", &[crate::rig::NODES[copies[1].node]]);
    let write = file.write(vec![run(0..4, 2)]);
    let scrub = async {
        sleep(SECOND / 10).await;
        scrubber.scrub("DATA", false).await
    };
    let heal = async {
        sleep(SECOND).await;
        assert_ne!(rig.peek(&copies[0], 0..4), rig.peek(&copies[1], 0..4));
        rig.world.heal();
    };
    let (written, scrub, ()) = timeout(30 * SECOND, async { tokio::join!(write, scrub, heal) })
        .await
        .unwrap();
    assert_eq!((written, scrub.unwrap().bad), (Ok(()), 0));
}

#[tokio::test(start_paused = true)]
async fn a_scrub_reports_a_sector_that_has_no_mirror() {
    let rig = Rig::with(1, Redundancy::External, None).await;
    let session = rig.instance(1).await;
    let only = rig
        .copies(&filled(&session, spec("a", 4)).await)
        .await
        .remove(0)
        .remove(0);
    rig.cluster
        .storage(only.node)
        .make_unreadable(&only.path, only.place.offset);
    let scrub = session.scrub("DATA", true).await.unwrap();
    assert!(
        scrub.bad == 1 && scrub.problems[0].contains("cannot be read"),
        "{scrub:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_read_that_has_seen_a_newer_version_never_settles_for_the_older() {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 1)).await;
    let copies = rig.copies(&file).await.remove(0);
    let old = rig.peek(&copies[0], 0..1);
    file.write(vec![run(0..1, 2)]).await.unwrap();
    rig.poke(&copies[0], 0, &old);
    // The good copy fails after it has told its version, while the other is still being read.
    rig.cluster.storage(copies[0].node).set_latency(SECOND / 2);
    let (good, place) = (rig.cluster.storage(copies[1].node), copies[1].place.offset);
    let fault = async {
        sleep(SECOND / 4).await;
        good.make_unreadable(&copies[1].path, place);
        sleep(2 * SECOND).await;
        good.make_readable(&copies[1].path, place..place + 1);
    };
    let (read, ()) = tokio::join!(file.read_newest(0, 1), fault);
    assert_eq!(versions(0, &read.unwrap()), [2]);
}

#[tokio::test(start_paused = true)]
async fn repairing_a_whole_extent_does_not_make_a_slow_disk_seem_hung() {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", EXTENT)).await;
    let first = rig.copies(&file).await.remove(0).remove(0);
    rig.poke(&first, 0, &vec![0; EXTENT as usize * BLOCK_BYTES]);
    rig.cluster.storage(first.node).set_latency(SECOND / 20);
    let began = Instant::now();
    file.reconcile(0, EXTENT as u32).await.unwrap();
    assert!(began.elapsed() < SECOND, "took {:?}", began.elapsed());
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn a_scrub_says_when_it_left_a_copy_out() {
    let mut rig = Rig::new().await;
    let session = rig.instance(1).await;
    let file = filled(&session, spec("a", 1)).await;
    assert!(!session.scrub("DATA", false).await.unwrap().partial);
    let node = rig.copies(&file).await[0][0].node;
    rig.cluster.stop(node).await.unwrap();
    assert!(session.scrub("DATA", false).await.unwrap().partial);
}
