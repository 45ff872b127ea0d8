//! A three-node cluster in virtual time, and what tests do with it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::{
    Block, ClusterStatus, CopyPlace, DiskSpec, Error, File, FileSpec, FileType, GroupSettings,
    InstanceIdentity, Redundancy, Run, Session, SessionOptions, TRAILER_LEN,
};
use ashlar_asm_node::LocalCluster;
use bytes::BytesMut;
use tokio::time::{Instant, sleep};

use crate::network::World;

pub const NODES: [&str; 3] = ["asm1", "asm2", "asm3"];
pub const BLOCK_BYTES: usize = 8192;
/// How many blocks an extent has.
pub const EXTENT: u64 = 128;

pub struct Rig {
    pub world: Arc<World>,
    pub cluster: LocalCluster,
}

impl Rig {
    /// With the NORMAL-redundancy group `DATA` on six disks of 32 MB.
    pub async fn new() -> Rig {
        Rig::with(1, Redundancy::Normal, None).await
    }

    pub async fn with(seed: u64, redundancy: Redundancy, snapshot_entries: Option<u64>) -> Rig {
        let world = World::new(seed);
        let nodes = NODES
            .map(|name| (world.host(name), format!("{name}:1")))
            .to_vec();
        let cluster = LocalCluster::form(world.host("admin"), nodes, snapshot_entries).await;
        cluster.create_group("DATA", redundancy, 32 << 20).await;
        Rig { world, cluster }
    }

    /// Opens instance `number` of database `db` from `host`.
    pub async fn try_instance(&self, host: &str, number: u32) -> Result<Session, Error> {
        let instance = InstanceIdentity {
            database: "db".into(),
            number,
            address: format!("{host}:2"),
        };
        let options = SessionOptions {
            nodes: self.cluster.addresses(),
            name: host.into(),
            instance: Some(instance),
        };
        Session::open(self.world.host(host), options).await
    }

    /// Opens instance `number` from the host `db<number>`.
    pub async fn instance(&self, number: u32) -> Session {
        self.try_instance(&format!("db{number}"), number)
            .await
            .unwrap()
    }

    pub async fn status(&self) -> ClusterStatus {
        self.cluster.admin().status().await.unwrap()
    }

    pub async fn await_status(&self, holds: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        let (admin, began) = (self.cluster.admin(), Instant::now());
        loop {
            let status = admin.status().await.unwrap();
            if holds(&status) {
                return status;
            }
            assert!(began.elapsed() < Duration::from_secs(120), "{status:#?}");
            sleep(Duration::from_millis(50)).await;
        }
    }

    pub async fn add_node(&mut self) -> usize {
        let name = node_name(self.cluster.addresses().len());
        self.cluster
            .add_node(self.world.host(&name), format!("{name}:1"))
            .await
    }

    pub async fn set_power(&self, power: u32) {
        let settings = GroupSettings {
            power: Some(power),
            ..GroupSettings::default()
        };
        self.cluster
            .admin()
            .set_group("DATA", settings)
            .await
            .unwrap();
    }

    pub async fn leader(&self) -> usize {
        node_number(&self.cluster.admin().status().await.unwrap().leader)
    }

    pub async fn free_bytes(&self) -> u64 {
        self.cluster.admin().status().await.unwrap().groups[0].free_bytes
    }

    /// The copies of each of the file's extents.
    pub async fn copies(&self, file: &File) -> Vec<Vec<Copy>> {
        let admin = self.cluster.admin();
        let disks = admin.status().await.unwrap().disks;
        let locate = |place: CopyPlace| {
            let disk = disks.iter().find(|disk| disk.number == place.disk).unwrap();
            Copy {
                node: node_number(&disk.node),
                path: disk.path.clone().into(),
                place,
            }
        };
        let map = admin.file_map(&file.info().name).await.unwrap();
        map.into_iter()
            .map(|extent| extent.into_iter().map(locate).collect())
            .collect()
    }

    /// The bytes of some blocks of a copy, straight from its disk.
    pub fn peek(&self, copy: &Copy, blocks: Range<u64>) -> Vec<u8> {
        let length = (blocks.end - blocks.start) as usize * BLOCK_BYTES;
        self.cluster
            .storage(copy.node)
            .peek(&copy.path, copy.offset_of(blocks.start), length)
            .unwrap()
    }

    pub fn poke(&self, copy: &Copy, block: u64, data: &[u8]) {
        self.cluster
            .storage(copy.node)
            .poke(&copy.path, copy.offset_of(block), data);
    }

    /// Waits for the cluster to heal, audits the group, and compares all copies of the file.
    pub async fn assert_sound(&self, file: &File) {
        self.cluster.await_health().await;
        assert_eq!(
            self.cluster
                .admin()
                .check_group("DATA")
                .await
                .unwrap()
                .problems,
            [""; 0]
        );
        for (number, copies) in self.copies(file).await.iter().enumerate() {
            let first = self.peek(&copies[0], 0..EXTENT);
            assert!(
                copies
                    .iter()
                    .all(|copy| self.peek(copy, 0..EXTENT) == first),
                "the copies of extent {number} differ"
            );
        }
    }
}

pub struct Copy {
    pub node: usize,
    pub path: PathBuf,
    pub place: CopyPlace,
}

impl Copy {
    fn offset_of(&self, block: u64) -> u64 {
        self.place.offset + block * BLOCK_BYTES as u64
    }
}

pub fn node_name(node: usize) -> String {
    format!("asm{}", node + 1)
}

fn node_number(name: &str) -> usize {
    name.trim_start_matches("asm").parse::<usize>().unwrap() - 1
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, words: &str) {
    let error = result.unwrap_err().to_string();
    assert!(error.contains(words), "no {words:?} in: {error}");
}

/// Runs a test for four seeds, or for those in `ASHLAR_SEEDS=100..200`.
pub fn for_seeds(test: impl AsyncFn(u64)) {
    let seeds = std::env::var("ASHLAR_SEEDS").unwrap_or_else(|_| "0..4".into());
    let (first, end) = seeds.split_once("..").expect("ASHLAR_SEEDS, as FIRST..END");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build();
        runtime.unwrap().block_on(test(seed));
    }
}

pub fn new_disk(node: usize, path: &str, megabytes: u64) -> DiskSpec {
    DiskSpec {
        node: node_name(node),
        path: path.into(),
        bytes: Some(megabytes << 20),
        ..DiskSpec::default()
    }
}

pub fn spec(alias: &str, blocks: u64) -> FileSpec {
    FileSpec {
        group: "+data".into(),
        file_type: FileType::Other,
        block_size: BLOCK_BYTES as u32,
        blocks,
        database: None,
        tag: 0,
        label: "test".into(),
        alias: Some(alias.into()),
    }
}

/// Creates a complete file whose blocks are all at version 1.
pub async fn filled(session: &Session, spec: FileSpec) -> File {
    let blocks = spec.blocks;
    let file = session.create_file(spec).await.unwrap();
    file.write(vec![run(0..blocks, 1)]).await.unwrap();
    file.complete().await.unwrap();
    file
}

fn content(block: u64, version: u64) -> Vec<u8> {
    [block.to_le_bytes(), version.to_le_bytes()]
        .concat()
        .repeat(BLOCK_BYTES / 16)
}

/// Blocks whose contents tell their number and version.
pub fn run(blocks: Range<u64>, version: u64) -> Run {
    let mut data = BytesMut::new();
    blocks
        .clone()
        .for_each(|block| data.extend_from_slice(&content(block, version)));
    Run {
        first: blocks.start,
        data,
        versions: blocks.map(|_| version).collect(),
    }
}

/// The version of each block, or 0 for a missing one. Checks the contents on the way.
pub fn versions(first: u64, blocks: &[Option<Block>]) -> Vec<u64> {
    let version = |(number, block): (u64, &Option<Block>)| {
        let Some(block) = block else { return 0 };
        let payload = ..BLOCK_BYTES - TRAILER_LEN;
        assert!(
            block.data[payload] == content(number, block.version)[payload],
            "block {number} has wrong contents"
        );
        block.version
    };
    (first..).zip(blocks).map(version).collect()
}

pub async fn read(file: &File, blocks: Range<u64>) -> Vec<u64> {
    versions(
        blocks.start,
        &file
            .read(blocks.start, (blocks.end - blocks.start) as u32)
            .await
            .unwrap(),
    )
}

pub async fn assert_all(file: &File, version: u64) {
    let blocks = file.info().blocks;
    assert_eq!(read(file, 0..blocks).await, vec![version; blocks as usize]);
}
