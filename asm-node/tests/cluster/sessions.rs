//! Leases, membership and fencing.

use std::time::Duration;

use ashlar_asm_client::{Error, Session};
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use crate::rig::{NODES, Rig, assert_all, filled, run, spec};

const LEASE: Duration = Duration::from_secs(3);

/// Waits until `session` is the only member of its database.
pub async fn alone(session: &Session) {
    let mut watch = session.membership().unwrap().watch();
    timeout(10 * LEASE, watch.wait_for(|state| state.members.len() == 1))
        .await
        .unwrap()
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn membership_and_threads_follow_the_epoch() {
    let rig = Rig::new().await;
    let one = rig.instance(1).await;
    let membership = one.membership().unwrap();
    assert_eq!(membership.watch().borrow().members[0].session, one.id());
    let two = rig.instance(2).await;
    sleep(Duration::from_millis(10)).await;
    let state = membership.watch().borrow().clone();
    assert_eq!(
        (state.epoch, state.members[1].address.as_str()),
        (2, "db2:2")
    );

    let record = Bytes::from_static(b"open");
    assert_eq!(
        membership.set_thread(1, 2, None, record.clone()).await,
        Err(Error::StaleEpoch)
    );
    assert!(matches!(
        membership.set_thread(2, 2, None, vec![0; 257].into()).await,
        Err(Error::Invalid { .. })
    ));
    assert_eq!(
        membership
            .set_thread(2, 2, None, record.clone())
            .await
            .unwrap()
            .generation,
        1
    );
    let thread = membership
        .set_thread(2, 2, Some(two.id()), record)
        .await
        .unwrap();
    assert_eq!(thread.generation, 2);
    membership.raise_epoch(2).await.unwrap();
    membership.raise_epoch(2).await.unwrap();
    membership.evict(2, two.id()).await.unwrap();
    sleep(2 * LEASE).await;
    assert!(two.lease_valid());

    let closed = Instant::now();
    two.close().await;
    assert!(!two.lease_valid());
    alone(&one).await;
    assert!(
        closed.elapsed() < Duration::from_millis(100),
        "took {:?}",
        closed.elapsed()
    );
    let state = membership.current().await.unwrap();
    assert_eq!((state.epoch, state.threads), (4, vec![thread]));
}

#[tokio::test(start_paused = true)]
async fn an_instance_number_has_one_holder() {
    let rig = Rig::new().await;
    let first = rig.instance(1).await;
    let error = rig.try_instance("twin", 1).await.unwrap_err();
    assert!(
        matches!(&error, Error::InstanceRunning { message } if message.contains("db1:2")),
        "{error}"
    );
    rig.world.cut("db1", &NODES);
    let twin = rig.try_instance("twin", 1).await.unwrap();
    assert!(twin.lease_valid() && !first.lease_valid());
}

#[tokio::test(start_paused = true)]
async fn a_cut_off_writer_is_fenced_before_its_writes_arrive() {
    let rig = Rig::new().await;
    let (old, new) = (rig.instance(1).await, rig.instance(2).await);
    let theirs = filled(&old, spec("a", 4)).await;
    rig.world.cut("db1", &NODES);
    let late = tokio::spawn(async move { theirs.write(vec![run(0..4, 2)]).await });
    alone(&new).await;
    assert!(!old.lease_valid());
    let ours = new.open_file("+DATA/a").await.unwrap();
    ours.write(vec![run(0..4, 3)]).await.unwrap();

    rig.world.heal();
    assert_eq!(late.await.unwrap(), Err(Error::SessionLost));
    old.lost().await;
    sleep(LEASE).await;
    assert_all(&ours, 3).await;
    rig.assert_sound(&ours).await;
}

#[tokio::test(start_paused = true)]
async fn an_evicted_member_stays_listed_until_its_lease_is_over() {
    let rig = Rig::new().await;
    let (one, two) = (rig.instance(1).await, rig.instance(2).await);
    rig.world.cut("db2", &NODES);
    one.membership().unwrap().evict(2, two.id()).await.unwrap();
    assert!(two.lease_valid());
    alone(&one).await;
    assert!(!two.lease_valid());
}

#[tokio::test(start_paused = true)]
async fn of_two_members_that_evict_each_other_one_survives() {
    let rig = Rig::new().await;
    let (one, two) = (rig.instance(1).await, rig.instance(2).await);
    let (first, second) = (one.membership().unwrap(), two.membership().unwrap());
    let _ = tokio::join!(first.evict(2, two.id()), second.evict(2, one.id()));
    sleep(2 * LEASE).await;
    assert_ne!(one.lease_valid(), two.lease_valid());
}

#[tokio::test(start_paused = true)]
async fn fencing_waits_for_writes_that_a_disk_is_still_doing() {
    let rig = Rig::new().await;
    let (old, new) = (rig.instance(1).await, rig.instance(2).await);
    let file = filled(&old, spec("a", 4)).await;
    let copy = &rig.copies(&file).await[0][0];
    rig.cluster.storage(copy.node).set_hung(&copy.path, true);
    assert!(
        timeout(Duration::from_millis(100), file.write(vec![run(0..4, 2)]))
            .await
            .is_err()
    );
    old.close().await;
    assert!(timeout(LEASE, alone(&new)).await.is_err());
    rig.cluster.storage(copy.node).set_hung(&copy.path, false);
    timeout(Duration::from_millis(200), alone(&new))
        .await
        .unwrap();
    assert_eq!(rig.peek(copy, 0..1)[8], 2);
}

#[tokio::test(start_paused = true)]
async fn changes_of_leader_and_slow_stores_evict_nobody() {
    let mut rig = Rig::new().await;
    let session = rig.instance(1).await;
    for round in 0..4 {
        let leader = rig.leader().await;
        if round % 2 == 0 {
            rig.cluster.crash(leader).await;
            rig.cluster.restart(leader);
        } else {
            rig.world
                .cut(NODES[leader], &["asm1", "asm2", "asm3", "db1", "admin"]);
        }
        for _ in 0..100 {
            sleep(Duration::from_millis(50)).await;
            assert!(session.lease_valid(), "round {round}");
        }
        rig.world.heal();
        rig.cluster.await_health().await;
    }
    let term = rig.cluster.admin().status().await.unwrap().term;
    (0..3).for_each(|node| rig.cluster.storage(node).set_latency(2 * LEASE));
    session.create_file(spec("slow", 0)).await.unwrap();
    assert!(session.lease_valid());
    let status = rig.cluster.admin().status().await.unwrap();
    assert!(status.healthy() && status.term == term, "{status:#?}");
}
