//! Files and groups on a healthy cluster, and damaged copies.

use std::time::Duration;

use ashlar_asm_client::{
    DiskSpec, Error, FileSpec, FileType, GroupSpec, Redundancy, Session, SessionOptions,
};
use tokio::time::{Instant, sleep};

use crate::rig::{BLOCK_BYTES, EXTENT, Rig, assert_all, filled, read, run, spec, versions};

#[tokio::test(start_paused = true)]
async fn every_redundancy_keeps_its_copies_apart() {
    for redundancy in [Redundancy::External, Redundancy::Normal, Redundancy::High] {
        let started = Instant::now();
        let rig = Rig::with(1, redundancy, None).await;
        assert!(
            started.elapsed() < Duration::from_millis(1500),
            "took {:?}",
            started.elapsed()
        );
        let file = filled(&rig.instance(1).await, spec("a", 6 * EXTENT)).await;
        assert_all(&file, 1).await;
        for copies in rig.copies(&file).await {
            let mut nodes: Vec<usize> = copies.iter().map(|copy| copy.node).collect();
            nodes.sort_unstable();
            nodes.dedup();
            assert_eq!(nodes.len() as u32, redundancy.copies());
        }
        for disk in rig.cluster.admin().status().await.unwrap().disks {
            assert_eq!(disk.free_bytes >> 20, u64::from(31 - redundancy.copies()));
        }
        rig.assert_sound(&file).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_control_file_is_finely_striped_and_has_three_copies() {
    let rig = Rig::new().await;
    let control = FileSpec {
        file_type: FileType::Control,
        database: Some("DB".into()),
        ..spec("c", 200)
    };
    let file = filled(&rig.instance(1).await, control).await;
    assert_eq!(file.info().name, "+DATA/db/controlfile/test.256.1");
    assert_all(&file, 1).await;
    let copies = rig.copies(&file).await;
    assert_eq!((copies.len(), copies[0].len()), (8, 3));
    // 128 KB are 16 blocks, so extent 1 holds blocks 16 to 31 and then 144 to 159.
    assert_eq!(rig.peek(&copies[1][2], 0..1)[0], 16);
    assert_eq!(rig.peek(&copies[1][2], 16..17)[0], 144);
}

#[tokio::test(start_paused = true)]
async fn names_come_with_completion_and_go_with_deletion() {
    let rig = Rig::new().await;
    let (one, two) = (rig.instance(1).await, rig.instance(2).await);
    let free = rig.free_bytes().await;
    let data = || FileSpec {
        file_type: FileType::Data,
        database: Some("db".into()),
        tag: 4,
        alias: None,
        ..spec("", 10)
    };
    let (winner, loser) = (
        one.create_file(data()).await.unwrap(),
        two.create_file(data()).await.unwrap(),
    );
    let name = winner.info().name;
    assert!(matches!(
        two.open_file(&name).await,
        Err(Error::NotFound { .. })
    ));
    winner.complete().await.unwrap();
    assert!(matches!(loser.complete().await, Err(Error::Exists { .. })));
    assert_eq!(two.database_files("db").await.unwrap(), [winner.info()]);

    let theirs = two.open_file(&name.to_uppercase()).await.unwrap();
    assert!(matches!(
        theirs.read(9, 2).await,
        Err(Error::OutOfRange {
            block: 10,
            blocks: 10,
            ..
        })
    ));
    assert!(matches!(
        theirs.read(u64::MAX, 2).await,
        Err(Error::OutOfRange { .. })
    ));
    winner.grow(3 * EXTENT).await.unwrap();
    winner
        .write(vec![run(300..301, 5), run(9..10, 6)])
        .await
        .unwrap();
    assert_eq!(read(&theirs, 299..302).await, [0, 5, 0]);

    let options = SessionOptions {
        nodes: rig.cluster.addresses(),
        name: "rm".into(),
        instance: None,
    };
    let outsider = Session::open(rig.cluster.transport(), options)
        .await
        .unwrap();
    assert!(matches!(
        outsider.delete_file(&name).await,
        Err(Error::Invalid { .. })
    ));
    one.delete_file(&name).await.unwrap();
    two.close().await;
    sleep(Duration::from_millis(200)).await;
    assert!(matches!(
        winner.write(vec![run(0..1, 7)]).await,
        Err(Error::NotFound { .. })
    ));
    assert_eq!(rig.free_bytes().await, free);
}

#[tokio::test(start_paused = true)]
async fn a_full_group_refuses_and_its_space_comes_back_blank() {
    let rig = Rig::new().await;
    let session = rig.instance(1).await;
    let first = filled(&session, spec("first", 3 * EXTENT)).await;
    // Six disks have 31 units each to give, and an extent takes two.
    let error = session
        .create_file(spec("second", 91 * EXTENT))
        .await
        .unwrap_err();
    assert!(
        matches!(&error, Error::GroupFull { message } if message.contains("DATA is full")),
        "{error}"
    );
    first.grow(93 * EXTENT).await.unwrap();
    assert_eq!(rig.free_bytes().await, 0);
    assert!(matches!(
        first.grow(u64::MAX).await,
        Err(Error::GroupFull { .. })
    ));

    session.delete_file("+DATA/FIRST").await.unwrap();
    let second = session
        .create_file(spec("second", 3 * EXTENT))
        .await
        .unwrap();
    second.complete().await.unwrap();
    assert_ne!(
        rig.peek(&rig.copies(&second).await[0][0], 0..1),
        [0; BLOCK_BYTES]
    );
    assert_all(&second, 0).await;
}

#[tokio::test(start_paused = true)]
async fn bad_copies_are_repaired_and_never_returned() {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", EXTENT)).await;
    let copies = &rig.copies(&file).await[0];
    rig.poke(&copies[0], 3, b"rot");
    // A misdirected write: a good block in the wrong place.
    rig.poke(&copies[0], 5, &rig.peek(&copies[0], 6..7));
    assert_all(&file, 1).await;
    rig.assert_sound(&file).await;

    rig.poke(&copies[0], 8, b"rot");
    rig.poke(&copies[1], 8, b"rot");
    rig.poke(&copies[1], 9, b"rot");
    assert_eq!(read(&file, 7..11).await, [1, 0, 1, 1]);
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn reconciling_takes_the_highest_version_to_every_copy() {
    let rig = Rig::new().await;
    let file = filled(&rig.instance(1).await, spec("a", 4)).await;
    let copies = &rig.copies(&file).await[0];
    let old = [rig.peek(&copies[0], 0..1), rig.peek(&copies[1], 1..2)];
    file.write(vec![run(0..3, 2)]).await.unwrap();
    rig.poke(&copies[0], 0, &old[0]);
    rig.poke(&copies[1], 1, &old[1]);
    rig.poke(&copies[1], 2, b"torn");
    assert_eq!(
        versions(0, &file.reconcile(0, 4).await.unwrap()),
        [2, 2, 2, 1]
    );
    rig.assert_sound(&file).await;
}

#[tokio::test(start_paused = true)]
async fn bad_requests_name_their_cause_and_create_nothing() {
    let rig = Rig::new().await;
    let admin = rig.cluster.admin();
    let disk = |node: &str, path: &str, megabytes: u64| DiskSpec {
        node: node.into(),
        path: path.into(),
        bytes: Some(megabytes << 20),
        ..Default::default()
    };
    let good = || vec![disk("asm1", "/new", 8), disk("ASM2", "/new", 8)];
    let group = |name: &str, disks| GroupSpec {
        name: name.into(),
        redundancy: Redundancy::Normal,
        au_bytes: 1 << 20,
        disks,
    };
    for (spec, words) in [
        (group("data", good()), "already exists"),
        (group("a b", good()), "not a valid disk group name"),
        (
            GroupSpec {
                au_bytes: 3 << 20,
                ..group("B", good())
            },
            "allocation unit cannot be",
        ),
        (group("B", vec![]), "no disks"),
        (
            group(
                "B",
                vec![disk("asm1", "/new", 8), disk("asm1", "/other", 8)],
            ),
            "2 failure groups",
        ),
        (
            group("B", vec![disk("asm1", "/new", 8), disk("asm9", "/new", 8)]),
            "no node \"asm9\"",
        ),
        (
            group("B", vec![disk("asm1", "/new", 8), disk("asm2", "new", 8)]),
            "absolute path",
        ),
        (
            group("B", vec![disk("asm1", "/new", 8), disk("asm2", "/new", 1)]),
            "a disk must be from",
        ),
        (
            group(
                "B",
                vec![disk("asm1", "/new", 8), disk("asm2", "/disks/DATA0", 8)],
            ),
            "already disk DATA_0002",
        ),
    ] {
        let error = admin.create_group(spec).await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(rig.cluster.storage(0).peek("/new".as_ref(), 0, 1), None);
    admin.create_group(group("b", good())).await.unwrap();
    admin
        .add_disks("+b", &[disk("asm3", "/new", 16)])
        .await
        .unwrap();
    let added = &admin.status().await.unwrap().groups[1];
    // 29 MB are free, and the largest failure group is 16 MB.
    assert_eq!(
        (added.name.as_str(), added.disks, added.usable_file_bytes),
        ("B", 3, 13 << 19)
    );

    let session = rig.instance(1).await;
    for (spec, words) in [
        (
            FileSpec {
                block_size: 1000,
                ..spec("a", 1)
            },
            "block cannot be 1000",
        ),
        (
            FileSpec {
                group: "none".into(),
                ..spec("a", 1)
            },
            "no disk group NONE",
        ),
        (spec("../a", 1), "not a valid file name"),
    ] {
        let error = session.create_file(spec).await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    let mut short = run(0..2, 1);
    short.data.truncate(100);
    let file = session.create_file(spec("a", 2)).await.unwrap();
    assert!(matches!(
        file.write(vec![short]).await,
        Err(Error::Invalid { .. })
    ));
}
