//! Scrubs that the leader runs on a group's schedule.

use std::time::Duration;

use ashlar_asm_client::{Redundancy, ScrubSchedule};
use tokio::time::{Instant, sleep};

use crate::rig::{EXTENT, Rig, filled, run, spec};

const SECOND: Duration = Duration::from_secs(1);

async fn schedule(rig: &Rig) -> ScrubSchedule {
    let mut groups = rig.cluster.admin().status().await.unwrap().groups;
    groups.pop().unwrap().scrub
}

async fn await_schedule(rig: &Rig, done: impl Fn(&ScrubSchedule) -> bool) -> ScrubSchedule {
    for _ in 0..300 {
        let schedule = schedule(rig).await;
        if done(&schedule) {
            return schedule;
        }
        sleep(SECOND / 10).await;
    }
    panic!("the schedule stays at {:?}", schedule(rig).await);
}

#[tokio::test(start_paused = true)]
async fn a_scheduled_scrub_repairs_rot_and_a_lost_write() {
    let rig = Rig::new().await;
    let (admin, session) = (rig.cluster.admin(), rig.instance(1).await);
    let file = filled(&session, spec("a", 2 * EXTENT)).await;
    let copies = rig.copies(&file).await;
    let old = rig.peek(&copies[1][0], 5..6);
    file.write(vec![run(EXTENT + 5..EXTENT + 6, 2)])
        .await
        .unwrap();
    let new = rig.peek(&copies[1][0], 5..6);
    rig.poke(&copies[1][0], 5, &old);
    rig.poke(&copies[0][1], 3, b"rot");
    assert_eq!(schedule(&rig).await.interval, Some(7 * 86_400 * SECOND));

    // One that only looks is recorded, and does not put the schedule off.
    admin
        .set_scrub_interval("data", Some(15 * SECOND))
        .await
        .unwrap();
    assert_eq!(session.scrub("DATA", false).await.unwrap().bad, 2);
    assert_eq!(schedule(&rig).await.last.unwrap().1.bad, 2);
    let done = await_schedule(&rig, |it| it.last.as_ref().unwrap().1.bad == 0).await;
    let (ended, scrub) = done.last.unwrap();
    assert_eq!(
        (scrub.files, scrub.bytes, scrub.repaired, scrub.partial),
        (1, 2 << 20, 2, false)
    );
    assert_eq!(rig.peek(&copies[1][0], 5..6), new);
    rig.assert_sound(&file).await;

    let next = await_schedule(&rig, |it| it.last.as_ref().unwrap().0 != ended).await;
    let (next_ended, scrub) = next.last.unwrap();
    assert!(next_ended >= ended + 15 * SECOND && scrub.repaired == 0);

    admin.set_scrub_interval("DATA", None).await.unwrap();
    sleep(20 * SECOND).await;
    assert_eq!(schedule(&rig).await.last.unwrap().0, next_ended);
    assert_eq!(admin.status().await.unwrap().sessions.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_scheduled_scrub_keeps_its_pace_and_outlasts_its_leaders() {
    const MEGABYTES: u64 = 256;
    let mut rig = Rig::new().await;
    rig.cluster
        .create_group("WIDE", Redundancy::Normal, 128 << 20)
        .await;
    let (admin, session) = (rig.cluster.admin(), rig.instance(1).await);
    let mut wide = spec("a", MEGABYTES * EXTENT);
    wide.group = "WIDE".into();
    let file = session.create_file(wide).await.unwrap();
    file.complete().await.unwrap();
    admin
        .set_scrub_interval("WIDE", Some(SECOND))
        .await
        .unwrap();

    // No leader lasts for more than one record of progress.
    let (began, mut done, mut leaders) = (Instant::now(), 0, 0);
    let scrub = loop {
        let further = |it: &ScrubSchedule| it.running.as_ref().is_some_and(|it| it.bytes > done);
        let now = await_schedule(&rig, |it| further(it) || it.last.is_some()).await;
        if let Some((_, scrub)) = now.last {
            break scrub;
        }
        (done, leaders) = (now.running.unwrap().bytes, leaders + 1);
        let leader = rig.leader().await;
        rig.cluster.stop(leader).await.unwrap();
        rig.cluster.restart(leader);
    };
    assert_eq!(
        (scrub.files, scrub.bytes, scrub.bad),
        (1, MEGABYTES << 20, 0)
    );
    assert!(leaders >= 2 && began.elapsed() >= 8 * SECOND, "{leaders}");

    // It holds nothing, and stops when it is told to.
    await_schedule(&rig, |it| it.running.is_some()).await;
    assert_eq!(admin.files(None).await.unwrap()[0].holders, [session.id()]);
    admin.set_scrub_interval("WIDE", None).await.unwrap();
    sleep(3 * SECOND).await;
    assert!(schedule(&rig).await.running.is_none());
    assert_eq!(admin.status().await.unwrap().sessions.len(), 1);
}
