//! Seeded faults under constant I/O, while disks and nodes come and go or stay as they are.

use std::time::Duration;

use ashlar_asm_client::{Error, File, FileSpec, FileType, GroupSettings, Redundancy};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::network::World;
use crate::rig::{EXTENT, Rig, filled, for_seeds, new_disk, node_name, read, run, spec, versions};

const SECOND: Duration = Duration::from_secs(1);
const HOSTS: [&str; 8] = [
    "asm1", "asm2", "asm3", "asm4", "asm5", "db1", "db2", "admin",
];
const EXTENTS: u64 = 6;

/// Writes and reads its own blocks at random, and checks that each read gives the last write.
async fn churn(
    world: &World,
    file: &File,
    reader: &File,
    blocks: std::ops::Range<u64>,
    until: Instant,
) {
    let mut expected = vec![1; (blocks.end - blocks.start) as usize];
    let pick = || {
        let first = blocks.start + world.below(blocks.end - blocks.start);
        let range = first..blocks.end.min(first + 1 + world.below(4));
        (
            range.clone(),
            (range.start - blocks.start) as usize..(range.end - blocks.start) as usize,
        )
    };
    for version in (2..).take_while(|_| Instant::now() < until) {
        let (range, ours) = pick();
        // Two faults can overlap and leave no current copy for a while.
        while let Err(error) = file.write(vec![run(range.clone(), version)]).await {
            assert!(matches!(error, Error::Unavailable { .. }), "{error}");
        }
        expected[ours].fill(version);
        let (range, ours) = pick();
        match reader.read(range.start, ours.len() as u32).await {
            Ok(found) => assert_eq!(versions(range.start, &found), expected[ours]),
            Err(error) => assert!(matches!(error, Error::Unavailable { .. }), "{error}"),
        }
        sleep(Duration::from_millis(world.below(40))).await;
    }
    sleep(20 * SECOND).await;
    assert_eq!(read(reader, blocks).await, expected);
}

/// One fault on one node, for a while.
async fn strike(rig: &mut Rig) {
    let world = rig.world.clone();
    let status = rig.status().await;
    let disk = &status.disks[world.below(status.disks.len() as u64) as usize];
    let (name, path) = (&disk.node, disk.path.as_ref());
    let node = HOSTS.iter().position(|host| host == name).unwrap();
    let storage = rig.cluster.storage(node).clone();
    storage.set_latency(Duration::from_millis(world.below(30)));
    let fault = world.below(6);
    println!("fault {fault} on {name}");
    match fault {
        0 => rig.cluster.crash(node).await,
        1 => rig.cluster.stop(node).await.unwrap(),
        2 => world.cut(name, &HOSTS),
        3 => world.cut(name, &HOSTS[..5]),
        4 => storage.set_failing(path, true),
        _ => storage.set_hung(path, true),
    }
    sleep(Duration::from_millis(
        world.below([6000, 6000, 14_000][world.below(3) as usize]),
    ))
    .await;
    if fault < 2 {
        rig.cluster.restart(node);
    }
    world.heal();
    storage.set_failing(path, false);
    storage.set_hung(path, false);
    sleep(Duration::from_millis(world.below(1500))).await;
}

/// One change by an operator, which is not waited for. It may well be refused.
async fn reshape(rig: &mut Rig) {
    let (world, admin, status) = (rig.world.clone(), rig.cluster.admin(), rig.status().await);
    let disk = &status.disks[world.below(status.disks.len() as u64) as usize];
    let node = world.below(rig.cluster.addresses().len() as u64) as usize;
    let new = new_disk(node, &format!("/new{}", world.below(1 << 40)), 32);
    let change = world.below(8);
    let outcome = match change {
        0 => admin.add_disks("DATA", &[new]).await,
        1 | 2 => admin.drop_disks("DATA", &[&disk.name]).await,
        3 => admin.replace_disk("DATA", &disk.name, new).await,
        4 => admin
            .resize_disk("DATA", &disk.name, Some(4 << 20))
            .await
            .map(drop),
        5 => admin.undrop_disks("DATA", &[""; 0]).await,
        6 if rig.cluster.addresses().len() < 5 => Ok(_ = rig.add_node().await),
        _ => admin.hand_over(Some(&node_name(node))).await.map(drop),
    };
    println!(
        "change {change} to {} or asm{}: {outcome:?}",
        disk.name,
        node + 1
    );
    sleep(Duration::from_millis(world.below(300))).await;
}

async fn under_faults(seed: u64, reshapes: bool) {
    let redundancy = if seed.is_multiple_of(3) {
        Redundancy::High
    } else {
        Redundancy::Normal
    };
    let mut rig = Rig::with(seed, redundancy, Some(16)).await;
    let world = rig.world.clone();
    let file_type = if seed.is_multiple_of(2) {
        FileType::Redo
    } else {
        FileType::Data
    };
    let file = filled(
        &rig.instance(1).await,
        FileSpec {
            file_type,
            ..spec("a", EXTENTS * EXTENT)
        },
    )
    .await;
    let reader = rig.instance(2).await.open_file("+DATA/a").await.unwrap();
    if reshapes {
        let settings = GroupSettings {
            power: Some(1),
            repair_time: Some(5 * SECOND),
            rebalance: false,
        };
        rig.cluster
            .admin()
            .set_group("DATA", settings)
            .await
            .unwrap();
    }
    let until = Instant::now() + 30 * SECOND;
    let writers = join_all((0..EXTENTS).map(|part| {
        let blocks = part * EXTENT + 120..(part * EXTENT + 136).min(EXTENTS * EXTENT);
        churn(&world, &file, &reader, blocks, until)
    }));
    let faults = async {
        while Instant::now() < until {
            if reshapes {
                reshape(&mut rig).await;
            }
            strike(&mut rig).await;
        }
    };
    tokio::join!(writers, faults);
    if reshapes {
        // Small disks can leave a drop with nowhere to go.
        let spares = [0, 1, 2].map(|node| new_disk(node, "/spare", 32));
        rig.cluster
            .admin()
            .add_disks("DATA", &spares)
            .await
            .unwrap();
    }
    rig.assert_sound(&file).await;
    for part in 0..EXTENTS {
        assert_eq!(
            read(&reader, part * EXTENT + 8..part * EXTENT + 120).await,
            [1; 112]
        );
    }
}

#[test]
fn random_faults_lose_no_write_and_return_no_old_block() {
    for_seeds(async |seed| under_faults(seed, false).await);
}

#[test]
fn random_faults_while_disks_and_nodes_change_lose_nothing_either() {
    for_seeds(async |seed| under_faults(seed, true).await);
}
