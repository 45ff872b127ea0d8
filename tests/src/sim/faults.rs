//! The faults that a seed can draw, and how each is inflicted.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use ashlar_asm_client::FileType;
use tokio::time::sleep;

use super::{Cluster, Host, TICK};
use crate::{GROUP, Instances, Random};

/// The most data file extents whose writes a power cut waits for.
const WATCHED_EXTENTS: usize = 64;

#[derive(Clone, Debug)]
pub(super) enum Fault {
    Kill(Vec<Host>),
    PowerCut(Vec<Host>),
    /// Every machine loses power while data blocks are being written in place.
    PowerCutInWrite,
    Stop(Host),
    Pause(Host),
    Isolate(Host),
    /// The server hears nobody.
    Deaf(Host),
    /// Nobody hears the server.
    Mute(Host),
    /// Two servers reach everything but each other.
    Partial(Host, Host),
    OneWay(Host, Host),
    Delay(Host, Duration),
    WallClock(Host, i64),
    /// An instance's number is started on a second machine.
    Twin(usize),
    /// By node, and then disk.
    IoErrors(usize, usize),
    FailedSync(usize, usize),
    HungDisk(usize, usize),
    HungRaftStore(usize),
    FullFileSystem(usize),
    Rot(usize),
    MisdirectedWrites(usize),
}

pub(super) const KINDS: usize = 20;

fn disk(number: usize) -> PathBuf {
    format!("/disks/{number}").into()
}

impl Fault {
    /// A fault of one of the [`KINDS`].
    pub fn draw(kind: usize, random: &Random, hosts: &[Host]) -> Fault {
        let (nodes, instances): (Vec<Host>, Vec<Host>) =
            hosts.iter().partition(|host| matches!(host, Host::Node(_)));
        let (node, disk) = (random.index(nodes.len()), random.index(2));
        let instance = random.index(instances.len());
        let one = [Host::Node(node), Host::Instance(instance)][random.index(2)];
        let others: Vec<Host> = hosts.iter().copied().filter(|&host| host != one).collect();
        let other = others[random.index(others.len())];
        let victims = match random.below(8) {
            0..4 => vec![one],
            4 => vec![one, other],
            5 => instances,
            _ => hosts.to_vec(),
        };
        match kind {
            0 => Fault::Kill(victims),
            1 => Fault::PowerCut(victims),
            2 => Fault::PowerCutInWrite,
            3 => Fault::Stop(one),
            4 => Fault::Pause(one),
            5 => Fault::Isolate(one),
            6 => Fault::Deaf(one),
            7 => Fault::Mute(one),
            8 => Fault::Partial(one, other),
            9 => Fault::OneWay(one, other),
            10 => Fault::Delay(one, Duration::from_millis([30, 200, 900][random.index(3)])),
            11 => Fault::WallClock(one, [-9, 9][random.index(2)] * 3600),
            12 => Fault::Twin(instance),
            13 => Fault::IoErrors(node, disk),
            14 => Fault::FailedSync(node, disk),
            15 => Fault::HungDisk(node, disk),
            16 => Fault::HungRaftStore(node),
            17 => Fault::FullFileSystem(node),
            18 => Fault::Rot(node),
            _ => Fault::MisdirectedWrites(node),
        }
    }

    /// Whether it silently spoils copies. Until a scrub, no other node's may then be lost.
    pub fn spoils_data(&self) -> bool {
        matches!(self, Fault::Rot(_) | Fault::MisdirectedWrites(_))
    }

    /// The servers that it strikes, if commits must go on promptly on the other instances.
    pub fn victims(&self) -> Option<Vec<Host>> {
        use Fault::*;
        Some(match *self {
            Kill(ref hosts) | PowerCut(ref hosts) if hosts.len() == 1 => hosts.clone(),
            Stop(host)
            | Pause(host)
            | Isolate(host)
            | Deaf(host)
            | Mute(host)
            | WallClock(host, _) => vec![host],
            Twin(index) => vec![Host::Twin(index)],
            IoErrors(node, _)
            | FailedSync(node, _)
            | HungDisk(node, _)
            | HungRaftStore(node)
            | FullFileSystem(node) => vec![Host::Node(node)],
            Partial(one, other) | OneWay(one, other) => vec![one, other],
            Kill(_) | PowerCut(_) | PowerCutInWrite | Delay(..) | Rot(_) | MisdirectedWrites(_) => {
                return None;
            }
        })
    }

    /// Its kind, as in `PowerCut`.
    pub fn name(&self) -> String {
        format!("{self:?}").split('(').take(1).collect()
    }

    pub async fn inflict(&self, cluster: &Cluster, random: &Random) -> Result<()> {
        tracing::info!("inflicting {self:?}");
        let others = |host| {
            cluster
                .hosts()
                .into_iter()
                .filter(move |&other| other != host)
        };
        match *self {
            Fault::Kill(ref hosts) => cluster.kill(hosts).await,
            Fault::PowerCut(ref hosts) => cluster.crash(hosts).await,
            Fault::PowerCutInWrite => {
                // With another fault at work there may be no such write, nor anyone to ask for the maps.
                let _ = tokio::time::timeout(Duration::from_secs(3), await_write_in_place(cluster))
                    .await;
                cluster.crash(&cluster.hosts()).await;
            }
            Fault::Stop(host) => cluster.stop(host).await?,
            Fault::Pause(host) => cluster.pause(host),
            Fault::Isolate(host) => cluster.isolate(host),
            Fault::Deaf(host) => others(host).for_each(|other| cluster.cut_one_way(other, host)),
            Fault::Mute(host) => others(host).for_each(|other| cluster.cut_one_way(host, other)),
            Fault::Partial(one, other) => cluster.cut(one, other),
            Fault::OneWay(from, to) => cluster.cut_one_way(from, to),
            Fault::Delay(host, delay) => {
                others(host).for_each(|other| cluster.delay(host, other, delay))
            }
            Fault::WallClock(host, seconds) => cluster.set_wall_clock_error(host, seconds),
            Fault::Twin(index) => {
                // Whichever of the two starts second is refused.
                cluster.allow_failure(Host::Twin(index));
                cluster.allow_failure(Host::Instance(index));
                cluster.start(&[Host::Twin(index)]).await;
            }
            Fault::IoErrors(node, number) => cluster.storage(node).set_failing(&disk(number), true),
            Fault::FailedSync(node, number) => {
                cluster.storage(node).set_failing_sync(&disk(number), true)
            }
            Fault::HungDisk(node, number) => cluster.storage(node).set_hung(&disk(number), true),
            Fault::HungRaftStore(node) => cluster.storage(node).set_store_hung(true),
            Fault::FullFileSystem(node) => {
                cluster.allow_failure(Host::Node(node));
                cluster.storage(node).set_full(true);
            }
            Fault::Rot(node) => (0..2)
                .for_each(|number| cluster.storage(node).rot(&disk(number), random.any(), 200)),
            Fault::MisdirectedWrites(node) => (0..2).for_each(|number| {
                cluster
                    .storage(node)
                    .set_misdirecting(&disk(number), Some(random.any()))
            }),
        }
        Ok(())
    }
}

/// Ends every fault, and starts every server that is not running.
pub(super) async fn end_all(cluster: &Cluster) {
    for storage in (0..cluster.nodes().len()).map(|node| cluster.storage(node)) {
        storage.set_full(false);
        storage.set_store_hung(false);
        for path in [0, 1].map(disk) {
            storage.set_failing(&path, false);
            storage.set_failing_sync(&path, false);
            storage.set_hung(&path, false);
            storage.set_misdirecting(&path, None);
        }
    }
    let twins: Vec<Host> = (0..cluster.instance_count()).map(Host::Twin).collect();
    cluster.kill(&twins).await;
    cluster.heal();
    cluster.start(&cluster.hosts()).await;
}

/// Returns at a moment when some data block is being written on all of its copies.
async fn await_write_in_place(cluster: &Cluster) -> Result<()> {
    let admin = cluster.admin()?;
    let disks = admin.status().await?.disks;
    let mut extents = Vec::new();
    for file in admin.files(Some(GROUP)).await? {
        if file.file_type == FileType::Data {
            extents.extend(admin.file_map(&file.name).await?);
        }
    }
    extents.truncate(WATCHED_EXTENTS);
    let unsynced = || {
        let mut units = Vec::new();
        for node in 0..cluster.nodes().len() {
            for (path, offset) in cluster.storage(node).unsynced() {
                let name = Host::Node(node).to_string();
                let disk = disks
                    .iter()
                    .find(|disk| disk.node == name && path == *disk.path);
                units.extend(disk.map(|disk| (disk.number, offset >> 20)));
            }
        }
        units
    };
    loop {
        let units = unsynced();
        let is_written =
            |copy: &ashlar_asm_client::CopyPlace| units.contains(&(copy.disk, copy.offset >> 20));
        if extents.iter().any(|copies| copies.iter().all(is_written)) {
            tracing::info!("a write in place is under way");
            return Ok(());
        }
        sleep(TICK).await;
    }
}
