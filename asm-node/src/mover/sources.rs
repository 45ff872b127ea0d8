//! Reading a copy's blocks from the current copies.
//!
//! A block is given up only if no copy that will be missed may have it. So a copy that is being
//! replaced must answer, and is asked block by block if it has bad sectors.

use std::ops::Range;
use std::time::Duration;

use ashlar_asm_client::internal::MAX_IO_BYTES;
use ashlar_proto::Channel;
use ashlar_proto::asm::disks_client::DisksClient;
use ashlar_proto::asm::{self, Build, DiskState, IoRequest, IoStatus, Piece};
use ashlar_proto::security::Role;
use bytes::Bytes;
use futures::future::join_all;
use tokio::time::timeout;

use super::{Attempt, Mover};

const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

/// The newest valid version so far of each block, from `offset` of the extent on.
struct Newest<'a> {
    attempt: &'a Attempt,
    offset: u32,
    blocks: Vec<Option<(u64, Bytes)>>,
}

impl Newest<'_> {
    fn consider(&mut self, first: usize, data: &Bytes) {
        let Attempt {
            layout,
            seal,
            build,
            ..
        } = self.attempt;
        for (index, read) in (first..).zip(data.chunks(layout.block_size())) {
            let version = seal.verify(layout.block_at(build.extent, self.range(index).start), read);
            if version > self.blocks[index].as_ref().map(|(version, _)| *version) {
                self.blocks[index] = version.map(|version| (version, data.slice_ref(read)));
            }
        }
    }

    fn range(&self, index: usize) -> Range<u32> {
        let block_size = self.attempt.layout.block_size() as u32;
        let start = self.offset + index as u32 * block_size;
        start..start + block_size
    }
}

impl Mover<'_> {
    /// Reads one request's worth of blocks: the newest valid version that any source has.
    pub(super) async fn gather(
        &self,
        attempt: &Attempt,
        offset: u32,
    ) -> Result<Vec<Option<Bytes>>, String> {
        let count = MAX_IO_BYTES as usize / attempt.layout.block_size();
        let mut newest = Newest {
            attempt,
            offset,
            blocks: vec![None; count],
        };
        let sources: Vec<u32> = attempt
            .sources
            .iter()
            .copied()
            .filter(|&it| !self.is_excused(attempt, it))
            .collect();
        let fetches = sources
            .iter()
            .map(|&source| self.fetch(&attempt.build, source, offset..offset + MAX_IO_BYTES));
        let (mut answered, mut failure, mut unreadable) = (false, None, Vec::new());
        for (&source, fetched) in sources.iter().zip(join_all(fetches).await) {
            match fetched {
                Ok(Some(data)) => {
                    newest.consider(0, &data);
                    answered = true;
                }
                Ok(None) => unreadable.push(source),
                Err(cause) if attempt.replaces == Some(source) => return Err(cause),
                Err(cause) => failure = Some(cause),
            }
        }

        for index in 0..count {
            let mut read = answered;
            for &source in &unreadable {
                if newest.blocks[index].is_none() || attempt.replaces == Some(source) {
                    let data = self
                        .fetch(&attempt.build, source, newest.range(index))
                        .await?;
                    read |= data.inspect(|data| newest.consider(index, data)).is_some();
                }
            }
            if newest.blocks[index].is_none() && (!read || failure.is_some()) {
                return Err(failure.unwrap_or_else(|| "no source can read a block".to_owned()));
            }
        }
        Ok(newest
            .blocks
            .into_iter()
            .map(|block| Some(block?.1))
            .collect())
    }

    /// Whether a source that is offline need not be waited for. It is either abandoned, or keeps
    /// its copy while another one moves.
    fn is_excused(&self, attempt: &Attempt, source: u32) -> bool {
        let catalog = self.node.consensus.catalog();
        let stays = attempt.incoming && attempt.replaces != Some(source);
        catalog.disks.get(&source).is_some_and(|disk| {
            disk.state() == DiskState::Offline && (stays || catalog.is_abandoned(disk))
        })
    }

    fn channel_to(&self, source: u32) -> Result<Channel, String> {
        let disk = self
            .node
            .consensus
            .catalog()
            .disks
            .get(&source)
            .map(|disk| (disk.node, disk.state()));
        let Some((node, DiskState::Online)) = disk else {
            return Err("a source is offline".to_owned());
        };
        let address = self
            .node
            .links
            .address_of(node)
            .ok_or("the source's node is unknown")?;
        let mut channels = self.channels.lock();
        if let Some((_, channel)) = channels.get(&node).filter(|(known, _)| *known == address) {
            return Ok(channel.clone());
        }
        let channel = self
            .node
            .transport
            .dial(&address, Role::Node)
            .map_err(|error| error.to_string())?;
        channels.retain(|node, _| !self.node.consensus.catalog().has_retired(*node));
        channels.insert(node, (address, channel.clone()));
        Ok(channel)
    }

    /// Gives `None` if the source's disk cannot read that range of the extent.
    async fn fetch(
        &self,
        build: &Build,
        source: u32,
        range: Range<u32>,
    ) -> Result<Option<Bytes>, String> {
        let mut client = DisksClient::new(self.channel_to(source)?);
        let request = IoRequest {
            disk: source,
            file: build.file,
            pieces: vec![Piece {
                extent: build.extent,
                version: build.version,
                offset: range.start,
                length: range.end - range.start,
                data: Bytes::new(),
            }],
            known_index: self.control.known_index(),
            hello: Some(asm::StreamHello {
                cluster_id: self.control.cluster_id(),
                ..Default::default()
            }),
            ..Default::default()
        };
        let reply = timeout(FETCH_TIMEOUT, client.fetch(request)).await;
        let reply = reply
            .map_err(|_| "the source does not answer")?
            .map_err(|status| status.to_string())?
            .into_inner();
        match reply.status() {
            IoStatus::Done if reply.data.len() == range.len() => Ok(Some(reply.data)),
            IoStatus::Unreadable => Ok(None),
            status => Err(format!("the source answered {status:?} {}", reply.message)),
        }
    }
}
