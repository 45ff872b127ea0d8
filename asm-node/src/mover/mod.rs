//! The mover, which makes this node's stale copies current (S6). A resync and a move differ only
//! in how the copy came to be stale.
//!
//! 1. The copy is marked building, which raises the map's version. From then on
//!    clients write to it too, and the disk notes which blocks they write.
//! 2. The current copies are read under that version. Their nodes therefore refuse older
//!    maps already, and order the read behind the writes that they took under them.
//! 3. Every block that no client has written meanwhile is written here: as it was
//!    read, or as zeros if no current copy of it is valid. Versions are not compared,
//!    since a stale copy may hold a higher one that was never acknowledged.
//! 4. The copy is marked current, unless the map has changed again.
//!
//! The notes are only in memory, so an attempt is finished only by the process that began it.

mod sources;

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::extent::Role;
use ashlar_asm_client::internal::{Control, Layout, MAX_IO_BYTES, Seal};
use ashlar_proto::Channel;
use ashlar_proto::asm::{self, Build, DiskState, command::Action};
use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::disk::OpenDisk;
use crate::node::Node;

/// A round ends with the extent that reaches this.
const ROUND_BYTES: u32 = 16 << 20;
const EXTENTS_AT_ONCE: usize = 4;
const RELEASES_AT_ONCE: usize = 64;
const IDLE_PAUSE: Duration = Duration::from_millis(200);
/// Every attempt goes through Raft, so those that keep failing are spaced out up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Mover<'a> {
    node: &'a Node,
    control: Control,
    /// By node, with the address that each leads to.
    channels: Mutex<BTreeMap<u64, (String, Channel)>>,
}

/// One attempt to build a copy.
#[derive(Clone)]
struct Attempt {
    /// With the version that the map has while the attempt lasts.
    build: Build,
    bytes: u32,
    /// Where the copy starts on its disk.
    start: u64,
    layout: Layout,
    seal: Seal,
    /// The disks with current copies.
    sources: Vec<u32>,
    /// The copy is the target of a move.
    incoming: bool,
    /// The disk whose copy this one replaces.
    replaces: Option<u32>,
    /// The catalog was rebuilt, so a copy that it calls stale may be the only current one.
    keeps_newer: bool,
}

impl<'a> Mover<'a> {
    pub fn new(node: &'a Node, control: Control) -> Mover<'a> {
        Mover {
            node,
            control,
            channels: Mutex::default(),
        }
    }

    pub async fn run(&self) -> Infallible {
        tokio::select! {
        biased;
        never = self.tend_disks() => never,
        never = self.release_copies() => never,
        }
    }

    /// Works on all disks at once, so that a slow one holds up no other.
    async fn tend_disks(&self) -> Infallible {
        let mut applied = self.node.consensus.watch_applied();
        let (mut busy, mut tasks) = (BTreeSet::new(), FuturesUnordered::new());
        loop {
            for disk in self.lagging_disks() {
                if busy.insert(disk) {
                    tasks.push(async move {
                        self.tend(disk).await;
                        disk
                    });
                }
            }
            tokio::select! {
            biased;
            Some(disk) = tasks.next() => { busy.remove(&disk); }
            _ = applied.changed() => {}
            }
        }
    }

    fn lagging_disks(&self) -> Vec<u32> {
        let catalog = self.node.consensus.catalog();
        let disks = catalog.disks_of_node(self.node.identity.node);
        let online = disks
            .filter(|disk| disk.state() == DiskState::Online)
            .map(|disk| disk.id);
        online
            .filter(|&disk| catalog.lagging_on(disk, (0, 0)).next().is_some())
            .collect()
    }

    /// Makes passes over a disk until one gets somewhere, or has nothing to try.
    async fn tend(&self, disk: u32) {
        let mut pause = IDLE_PAUSE;
        loop {
            match self.pass(disk).await {
                (_, 1..) => return,
                (0, _) => return sleep(IDLE_PAUSE).await,
                _ => sleep(pause).await,
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Frees this node's leaving copies. Having applied their maps, it serves no more reads of them.
    async fn release_copies(&self) -> Infallible {
        let mut applied = self.node.consensus.watch_applied();
        loop {
            applied.mark_unchanged();
            let copies = self.leaving_copies();
            if copies.is_empty() {
                let _ = applied.changed().await;
            } else if !matches!(
                self.change(Action::ReleaseCopies(asm::ReleaseCopies { copies }))
                    .await,
                Ok(1..)
            ) {
                sleep(IDLE_PAUSE).await;
            }
        }
    }

    fn leaving_copies(&self) -> Vec<Build> {
        let catalog = self.node.consensus.catalog();
        let leaving = catalog.moving().filter_map(|(file, extent, map)| {
            let disk = map.disks_in(CopyState::Leaving).next()?;
            let is_ours = catalog.disks.get(&disk)?.node == self.node.identity.node;
            is_ours.then_some(Build {
                file: file.record.id,
                extent,
                disk,
                version: map.version,
            })
        });
        leaving.take(RELEASES_AT_ONCE).collect()
    }

    /// Has a command applied, and waits a while until it is applied here too.
    async fn change(&self, action: Action) -> Result<u64, ashlar_asm_client::Error> {
        self.control
            .saw_cluster(self.node.consensus.catalog().cluster_id);
        let value = self.control.change(0, action).await?;
        let (index, mut applied) = (
            self.control.known_index(),
            self.node.consensus.watch_applied(),
        );
        let _ = timeout(
            CATCH_UP_TIMEOUT,
            applied.wait_for(|&applied| applied >= index),
        )
        .await;
        Ok(value)
    }

    /// Goes once over a disk's stale copies, and returns how many it tried and how many became current.
    async fn pass(&self, id: u32) -> (usize, u32) {
        let (mut next, mut tried, mut built, mut resyncs) = ((0, 0), 0, 0, false);
        while let Some(disk) = self.node.disks.get(id).filter(|_| self.node.has_lease()) {
            let attempts = self.plan(id, next);
            let Some(last) = attempts.last() else { break };
            next = (last.build.file, last.build.extent + 1);
            tried += attempts.len();
            resyncs |= attempts.iter().any(|attempt| !attempt.incoming);
            match self.build(&disk, attempts).await {
                Ok(count) => built += count,
                Err(error) => tracing::debug!(disk = id, %error, "a round of copying failed"),
            }
            disk.stop_tracking();
        }
        if resyncs && built > 0 {
            tracing::info!(disk = id, extents = built, "resynced");
        }
        (tried, built)
    }

    fn plan(&self, disk: u32, from: (u64, u32)) -> Vec<Attempt> {
        let catalog = self.node.consensus.catalog();
        if !catalog.disk_is(disk, DiskState::Online) {
            return Vec::new();
        }
        let attempt = |(id, number)| {
            let (file, extent) = (catalog.files.get(&id)?, catalog.extent(id, number)?);
            let copy = extent
                .on_disk(disk)
                .filter(|_| catalog.may_build(extent, disk))?;
            let incoming = copy.role == Role::Incoming;
            Some(Attempt {
                build: Build {
                    file: id,
                    extent: number,
                    disk,
                    version: extent.version + 1,
                },
                bytes: file.layout.extent_bytes(number),
                start: u64::from(copy.au) * u64::from(file.record.au_bytes),
                layout: file.layout,
                seal: Seal::of(&file.record).within(extent),
                sources: extent.disks_in(CopyState::Current).collect(),
                incoming,
                keeps_newer: catalog.unverified,
                replaces: extent
                    .in_role(Role::Outgoing)
                    .filter(|_| incoming)
                    .map(|old| old.disk),
            })
        };
        let mut bytes = 0;
        let has_room = |attempt: &Attempt| {
            bytes += attempt.bytes;
            bytes - attempt.bytes < ROUND_BYTES
        };
        catalog
            .lagging_on(disk, from)
            .filter_map(attempt)
            .take_while(has_room)
            .collect()
    }

    async fn build(
        &self,
        disk: &Arc<OpenDisk>,
        attempts: Vec<Attempt>,
    ) -> Result<u32, ashlar_asm_client::Error> {
        // Tracking starts before any client can know the attempt's version.
        for attempt in &attempts {
            disk.track(
                &attempt.build,
                attempt.bytes as usize / attempt.layout.block_size(),
            );
        }
        let builds = attempts
            .iter()
            .map(|it| Build {
                version: it.build.version - 1,
                ..it.build
            })
            .collect();
        let begun = self
            .change(Action::BeginBuilds(asm::BeginBuilds { builds }))
            .await?;

        let begun: Vec<Attempt> = (0..)
            .zip(attempts)
            .filter(|(bit, _)| begun & (1 << bit) != 0)
            .map(|(_, it)| it)
            .collect();
        let copy = |attempt: Attempt| async move {
            let copied = self.copy(disk, &attempt).await;
            copied
                .inspect_err(|cause| tracing::debug!(?attempt.build, cause, "a build failed"))
                .ok()
                .map(|()| attempt.build)
        };
        let copied: Vec<Option<Build>> = stream::iter(begun)
            .map(copy)
            .buffered(EXTENTS_AT_ONCE)
            .collect()
            .await;
        let builds: Vec<Build> = copied.into_iter().flatten().collect();
        if builds.is_empty() {
            return Ok(0);
        }
        let finished = self
            .change(Action::FinishBuilds(asm::FinishBuilds { builds }))
            .await?;
        Ok(finished.count_ones())
    }

    async fn copy(&self, disk: &OpenDisk, attempt: &Attempt) -> Result<(), String> {
        const VOID: &str = "the attempt is void";
        let block_size = attempt.layout.block_size();
        let zeros = Bytes::from(vec![0; block_size]);
        for offset in (0..attempt.bytes).step_by(MAX_IO_BYTES as usize) {
            let blocks = self.gather(attempt, offset).await?;
            let start = attempt.start + u64::from(offset);
            let mut ticket = {
                let catalog = self.node.consensus.catalog();
                catalog.extent_at(&attempt.build).ok_or(VOID)?;
                let range = start..start + u64::from(MAX_IO_BYTES);
                disk.order.enter(vec![range], true, catalog.applied)
            };
            // A client's write that is not noted by now takes a later ticket, and so lands after this.
            let first = offset as usize / block_size;
            let mut overtaken = disk
                .overtaken(&attempt.build, first..first + blocks.len())
                .ok_or(VOID)?;
            ticket.turn().await;
            if attempt.keeps_newer {
                let range = start..start + u64::from(MAX_IO_BYTES);
                let own = disk.read(range).await.map_err(|error| error.to_string())?;
                for (index, own) in own.chunks(block_size).enumerate() {
                    let number = attempt
                        .layout
                        .block_at(attempt.build.extent, offset + (index * block_size) as u32);
                    let version = |block: &[u8]| attempt.seal.verify(number, block);
                    overtaken[index] |= version(own) > blocks[index].as_deref().and_then(version);
                }
            }
            let writes = (start..)
                .step_by(block_size)
                .zip(blocks.into_iter().zip(overtaken))
                .filter(|(_, (_, overtaken))| !overtaken)
                .map(|(position, (block, _))| (position, block.unwrap_or_else(|| zeros.clone())))
                .collect();
            disk.write(false, writes)
                .await
                .map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}
