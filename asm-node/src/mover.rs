//! The mover, which makes this node's stale copies current again (S6).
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

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ashlar_asm_client::CopyState;
use ashlar_asm_client::internal::{Control, Layout, MAX_IO_BYTES, Seal};
use ashlar_proto::Channel;
use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{self, Build, DiskState, IoRequest, IoStatus, Piece, command::Action};
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::disk::OpenDisk;
use crate::node::Node;

const EXTENTS_PER_ROUND: usize = 16;
const EXTENTS_AT_ONCE: usize = 4;
const IDLE_PAUSE: Duration = Duration::from_millis(200);
/// Every attempt goes through Raft, so those that keep failing are spaced out up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Mover<'a> {
    node: &'a Node,
    control: Control,
    /// By address.
    channels: Mutex<BTreeMap<String, Channel>>,
}

/// One attempt to build a copy.
#[derive(Clone)]
struct Attempt {
    /// With the version that the map has while the attempt lasts.
    build: Build,
    au_bytes: u32,
    /// Where the copy starts on its disk.
    start: u64,
    layout: Layout,
    seal: Seal,
    /// The disks with current copies.
    sources: Vec<u32>,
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
        let mut pause = IDLE_PAUSE;
        loop {
            let disks: Vec<u32> = self
                .node
                .consensus
                .catalog()
                .disks_of_node(self.node.identity.node)
                .map(|disk| disk.id)
                .collect();
            let (mut tried, mut built) = (0, 0);
            for disk in disks {
                let pass = self.resync(disk).await;
                (tried, built) = (tried + pass.0, built + pass.1);
            }
            pause = if tried > 0 && built == 0 {
                LONGEST_PAUSE.min(pause * 2)
            } else {
                IDLE_PAUSE
            };
            sleep(pause).await;
        }
    }

    /// Makes one pass over a disk's stale copies, and returns how many it tried and how many became current.
    async fn resync(&self, id: u32) -> (usize, u32) {
        let (mut next, mut tried, mut built) = ((0, 0), 0, 0);
        while let Some(disk) = self.node.disks.get(id).filter(|_| self.node.has_lease()) {
            let attempts = self.plan(id, next);
            let Some(last) = attempts.last() else { break };
            next = (last.build.file, last.build.extent + 1);
            tried += attempts.len();
            match self.build(&disk, attempts).await {
                Ok(count) => built += count,
                Err(error) => tracing::debug!(disk = id, %error, "a round of resync failed"),
            }
            disk.stop_tracking();
        }
        if built > 0 {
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
            let sources = extent.disks_in(CopyState::Current).collect();
            catalog.may_build(extent, disk).then_some(Attempt {
                build: Build {
                    file: id,
                    extent: number,
                    disk,
                    version: extent.version + 1,
                },
                au_bytes: file.record.au_bytes,
                start: u64::from(extent.on_disk(disk)?.au) * u64::from(file.record.au_bytes),
                layout: file.layout,
                seal: Seal::of(&file.record),
                sources,
            })
        };
        catalog
            .lagging_on(disk, from)
            .filter_map(attempt)
            .take(EXTENTS_PER_ROUND)
            .collect()
    }

    async fn build(
        &self,
        disk: &Arc<OpenDisk>,
        attempts: Vec<Attempt>,
    ) -> Result<u32, ashlar_asm_client::Error> {
        self.control
            .saw_cluster(self.node.consensus.catalog().cluster_id);
        // Tracking starts before any client can know the attempt's version.
        for attempt in &attempts {
            disk.track(
                &attempt.build,
                attempt.au_bytes as usize / attempt.layout.block_size(),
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
            .control
            .change(0, Action::BeginBuilds(asm::BeginBuilds { builds }))
            .await?;
        self.catch_up().await;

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
            .control
            .change(0, Action::FinishBuilds(asm::FinishBuilds { builds }))
            .await?;
        self.catch_up().await;
        Ok(finished.count_ones())
    }

    async fn catch_up(&self) {
        let index = self.control.known_index();
        let _ = timeout(
            FETCH_TIMEOUT,
            self.node
                .consensus
                .watch_applied()
                .wait_for(|&applied| applied >= index),
        )
        .await;
    }

    async fn copy(&self, disk: &OpenDisk, attempt: &Attempt) -> Result<(), String> {
        const VOID: &str = "the attempt is void";
        let block_size = attempt.layout.block_size();
        let zeros = Bytes::from(vec![0; block_size]);
        for offset in (0..attempt.au_bytes).step_by(MAX_IO_BYTES as usize) {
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
            let overtaken = disk
                .overtaken(&attempt.build, first..first + blocks.len())
                .ok_or(VOID)?;
            let writes = (start..)
                .step_by(block_size)
                .zip(blocks.into_iter().zip(overtaken))
                .filter(|(_, (_, overtaken))| !overtaken)
                .map(|(position, (block, _))| (position, block.unwrap_or_else(|| zeros.clone())))
                .collect();
            ticket.turn().await;
            disk.write(false, writes)
                .await
                .map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    /// Reads one request's worth of blocks: the newest valid version that any source has.
    async fn gather(&self, attempt: &Attempt, offset: u32) -> Result<Vec<Option<Bytes>>, String> {
        let block_size = attempt.layout.block_size();
        let mut newest: Vec<Option<(u64, Bytes)>> = vec![None; MAX_IO_BYTES as usize / block_size];
        let mut failure = None;
        for &source in &attempt.sources {
            let online = self
                .node
                .consensus
                .catalog()
                .disk_is(source, DiskState::Online);
            let fetched = match online {
                true => self.fetch(&attempt.build, source, offset).await,
                false => Err("a source is offline".to_owned()),
            };
            let Ok(data) = fetched.map_err(|cause| failure = Some(cause)) else {
                continue;
            };
            let offsets = (offset..).step_by(block_size);
            for ((block, read), offset) in
                newest.iter_mut().zip(data.chunks(block_size)).zip(offsets)
            {
                let number = attempt.layout.block_at(attempt.build.extent, offset);
                let version = attempt.seal.verify(number, read);
                if version > block.as_ref().map(|(version, _)| *version) {
                    *block = version.map(|version| (version, data.slice_ref(read)));
                }
            }
        }
        // A block is given up only if every source has answered.
        match failure.filter(|_| newest.contains(&None)) {
            Some(cause) => Err(cause),
            None => Ok(newest.into_iter().map(|block| Some(block?.1)).collect()),
        }
    }

    async fn fetch(&self, build: &Build, source: u32, offset: u32) -> Result<Bytes, String> {
        let (node, cluster_id) = {
            let catalog = self.node.consensus.catalog();
            (
                catalog.disks.get(&source).map(|disk| disk.node),
                catalog.cluster_id,
            )
        };
        let address = node
            .and_then(|node| self.node.peers.get(&node))
            .ok_or("the source's node is unknown")?;
        let channel = match self.channels.lock().entry(address.clone()) {
            std::collections::btree_map::Entry::Occupied(known) => known.get().clone(),
            std::collections::btree_map::Entry::Vacant(new) => new
                .insert(
                    self.node
                        .transport
                        .dial(address)
                        .map_err(|error| error.to_string())?,
                )
                .clone(),
        };
        let request = IoRequest {
            disk: source,
            file: build.file,
            pieces: vec![Piece {
                extent: build.extent,
                version: build.version,
                offset,
                length: MAX_IO_BYTES,
                data: Bytes::new(),
            }],
            known_index: self.control.known_index(),
            hello: Some(asm::StreamHello {
                cluster_id,
                ..Default::default()
            }),
            ..Default::default()
        };
        let reply = timeout(FETCH_TIMEOUT, DisksClient::new(channel).fetch(request)).await;
        let reply = reply
            .map_err(|_| "the source does not answer")?
            .map_err(|status| status.to_string())?
            .into_inner();
        if reply.status() != IoStatus::Done || reply.data.len() != MAX_IO_BYTES as usize {
            return Err(format!(
                "the source answered {:?} {}",
                reply.status(),
                reply.message
            ));
        }
        Ok(reply.data)
    }
}
