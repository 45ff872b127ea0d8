//! Real files, sled and TCP.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::{
    Admin, DiskSpec, FileSpec, FileType, GroupSpec, Redundancy, Session, SessionOptions,
};
use ashlar_asm_node::storage::{Changes, Create, Queue, Records, WriteBatch};
use ashlar_asm_node::{Config, Error, LocalCluster, Peer, Storage, SystemStorage};
use ashlar_proto::Transport;
use bytes::Bytes;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::rig::{EXTENT, assert_all, filled, run, spec};

async fn open(nodes: Vec<String>) -> Session {
    Session::open(
        Transport::system(),
        SessionOptions {
            nodes,
            name: "test".into(),
            instance: None,
        },
    )
    .await
    .unwrap()
}

#[tokio::test]
async fn the_local_cluster_serves_over_loopback() {
    let cluster = LocalCluster::start().await;
    assert_all(
        &filled(&open(cluster.addresses()).await, spec("a", 2 * EXTENT)).await,
        1,
    )
    .await;
}

/// Runs `work` while a node runs.
async fn with_node(config: &Config, work: impl Future<Output = ()>) {
    let stop = CancellationToken::new();
    let node = tokio::spawn(ashlar_asm_node::run(
        Transport::system(),
        Arc::new(SystemStorage),
        config.clone(),
        stop.clone(),
    ));
    work.await;
    stop.cancel();
    node.await.unwrap().unwrap();
}

async fn refusal(config: Config) -> Error {
    ashlar_asm_node::run(
        Transport::system(),
        Arc::new(SystemStorage),
        config,
        CancellationToken::new(),
    )
    .await
    .unwrap_err()
}

async fn await_problems(admin: &Admin, wanted: impl Fn(&[String]) -> bool) {
    for _ in 0..1000 {
        let disks = admin.status().await.unwrap().disks;
        if wanted(
            &disks
                .into_iter()
                .filter_map(|disk| disk.problem)
                .collect::<Vec<_>>(),
        ) {
            return;
        }
        sleep(Duration::from_millis(50)).await;
    }
    panic!("{:#?}", admin.status().await);
}

#[tokio::test]
async fn disks_are_known_by_header_across_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let address = LocalCluster::free_addresses(1).await.remove(0);
    let nodes = vec![address.clone()];
    let peers = vec![Peer {
        name: "solo".into(),
        address: address.clone(),
    }];
    let config = Config {
        name: "solo".into(),
        listen: address,
        dir: path("raft"),
        disks: vec![path("copy")],
        snapshot_entries: Some(6),
        peers,
        advertise: None,
    };
    let admin = Admin::new(Transport::system(), &nodes, Duration::from_secs(60)).unwrap();
    let group = |names: [&str; 2]| {
        let disk = |name: &str| DiskSpec {
            node: "solo".into(),
            path: path(name).display().to_string(),
            bytes: Some(8 << 20),
            failure_group: Some(name.into()),
            ..Default::default()
        };
        GroupSpec {
            name: "DATA".into(),
            redundancy: Redundancy::Normal,
            au_bytes: 2 << 20,
            disks: names.map(disk).to_vec(),
        }
    };
    fs::write(path("precious"), vec![7; 8 << 20]).unwrap();
    with_node(&config, async {
        let error = admin
            .create_group(group(["a", "precious"]))
            .await
            .unwrap_err();
        assert!(error.to_string().contains("holds data"), "{error}");
        admin.create_group(group(["a", "b"])).await.unwrap();
        let session = open(nodes.clone()).await;
        let redo = filled(
            &session,
            FileSpec {
                file_type: FileType::Redo,
                ..spec("redo", 3 * EXTENT)
            },
        )
        .await;
        redo.write(
            (0..3 * EXTENT)
                .rev()
                .map(|block| run(block..block + 1, 2))
                .collect(),
        )
        .await
        .unwrap();
        session.close().await;
        assert!(matches!(refusal(config.clone()).await, Error::Transport(_)));
        assert!(matches!(
            refusal(Config {
                listen: "127.0.0.1:0".into(),
                ..config.clone()
            })
            .await,
            Error::Store { .. }
        ));
    })
    .await;
    assert!(fs::read(path("precious")).unwrap() == vec![7; 8 << 20]);

    for (from, to) in [("a", "swap"), ("b", "a"), ("swap", "b")] {
        fs::rename(path(from), path(to)).unwrap();
    }
    fs::copy(path("a"), path("copy")).unwrap();
    with_node(&config, async {
        await_problems(
            &admin,
            |problems| matches!(problems, [only] if only.contains("both claim")),
        )
        .await;
        fs::remove_file(path("copy")).unwrap();
        await_problems(&admin, <[String]>::is_empty).await;
        assert_all(
            &open(nodes.clone())
                .await
                .open_file("+DATA/redo")
                .await
                .unwrap(),
            2,
        )
        .await;
        let disks = admin.status().await.unwrap().disks;
        assert!(
            disks[0].path.ends_with("/b") && disks[1].path.ends_with("/a"),
            "{disks:#?}"
        );

        admin
            .resize_disk("DATA", &disks[0].name, Some(12 << 20))
            .await
            .unwrap();
        assert_eq!(fs::metadata(path("b")).unwrap().len(), 12 << 20);
        // A file that is deleted under its node goes offline, and can be rescued as the problem says.
        fs::remove_file(path("b")).unwrap();
        await_problems(
            &admin,
            |problems| matches!(problems, [only] if only.contains("was deleted")),
        )
        .await;
        if cfg!(target_os = "linux") {
            let problem = admin
                .status()
                .await
                .unwrap()
                .disks
                .remove(0)
                .problem
                .unwrap();
            let source = problem.split(' ').find(|word| word.starts_with("/proc/"));
            fs::copy(source.unwrap(), path("b")).unwrap();
            await_problems(&admin, <[String]>::is_empty).await;
        }
    })
    .await;

    let peers = vec![Peer {
        name: "other".into(),
        address: nodes[0].clone(),
    }];
    let error = refusal(Config {
        name: "other".into(),
        peers,
        ..config
    })
    .await;
    assert!(
        error.to_string().contains("Raft store of node solo"),
        "{error}"
    );
}

async fn commit(dir: &Path, changes: Changes) -> Records {
    loop {
        match SystemStorage.open_store(dir).await {
            // sled's own threads let go of it a moment after it is closed.
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                sleep(Duration::from_millis(10)).await
            }
            opened => {
                let (store, found) = opened.unwrap();
                store.commit(changes).await.unwrap();
                return found;
            }
        }
    }
}

#[tokio::test]
async fn the_store_keeps_records_of_any_size() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path();
    let record = |length: usize| (0..length).map(|at| (at % 251) as u8).collect::<Bytes>();
    let records = |sizes: &[(u64, usize)]| {
        sizes
            .iter()
            .map(|&(number, size)| (number, record(size)))
            .collect::<Records>()
    };
    let first = records(&[(0, 0), (1, 2048), (2, 600_000), (3, 5), (u64::MAX, 2049)]);
    assert_eq!(
        commit(
            dir,
            first
                .clone()
                .into_iter()
                .map(|(number, record)| (number, Some(record)))
                .collect()
        )
        .await,
        Records::new()
    );
    fs::write(dir.join("snap.0000000000000001.generating"), "half").unwrap();
    assert!(commit(dir, [(2, Some(record(3000))), (3, None)].into()).await == first);
    assert!(
        commit(dir, Changes::new()).await
            == records(&[(0, 0), (1, 2048), (2, 3000), (u64::MAX, 2049)])
    );
}

#[tokio::test]
async fn filling_a_hole_for_urgent_writes_harms_no_neighbour() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let device = SystemStorage
        .open_device(
            &path,
            Some(Create {
                bytes: 2 << 20,
                sparse: true,
            }),
        )
        .await
        .unwrap();
    assert_eq!(
        SystemStorage
            .open_device(&path, None)
            .await
            .err()
            .map(|error| error.kind()),
        Some(ErrorKind::ResourceBusy)
    );
    let mut expected = vec![0; 2 << 20];
    for (queue, offset) in [
        (Queue::Bulk, 500 << 10),
        (Queue::Urgent, 2048),
        (Queue::Urgent, 0),
        (Queue::Urgent, (2 << 20) - 2048),
    ] {
        device
            .write(WriteBatch {
                queue,
                writes: vec![(offset as u64, vec![9; 2048].into())],
                sync: true,
            })
            .await
            .unwrap();
        expected[offset..offset + 2048].fill(9);
    }
    assert!(device.read(0, 2 << 20).await.unwrap() == expected);
}
