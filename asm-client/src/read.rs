//! Verified reads, repair, and making the copies of a dead writer's blocks agree.
//!
//! Only current copies are read. A block is reported missing only when every
//! current copy has answered under one version of the map and none had it.
//! Repairs never replace a newer block: the node compares versions (S5).

use std::time::Duration;

use ashlar_proto::asm::{IoKind, Piece};
use bytes::Buf;
use futures::future::{join, join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::exchange::{Effort, Fault};
use crate::file::OpenFile;
use crate::internal::Span;
use crate::internal::extent::FileExtent;
use crate::session::PATIENCE;
use crate::{Block, CopyState, Error, File, TRAILER_LEN};

/// How many spans of one read are in flight at once.
const SPANS_IN_FLIGHT: usize = 8;
/// How long a read waits for one copy before it asks the next.
const TRY_NEXT_AFTER: Duration = Duration::from_secs(1);

type Blocks = Vec<Option<Block>>;

impl File {
    /// Reads blocks. One that fails its checksum is taken from another copy, and repaired.
    ///
    /// `None` means that every current copy was asked and none is valid: the block
    /// was never written, or is lost. That cannot be known while a current copy is
    /// offline, so the read then waits for it. [`File::reconcile`] does not.
    pub async fn read(&self, first: u64, count: u32) -> Result<Vec<Option<Block>>, Error> {
        let file = &*self.inner;
        gather(file, first, count, |span| async move {
            let effort = Effort::new(file, std::slice::from_ref(&span));
            effort
                .persist("read", || read_span(&effort, span, &[]))
                .await
        })
        .await
    }

    /// Like [`File::read`], for blocks that are rewritten in place. The other copies are asked for
    /// their versions too, so a disk that lost or misplaced a write cannot pass off the block's
    /// previous contents. A copy that is offline or silent is not waited for.
    pub async fn read_newest(&self, first: u64, count: u32) -> Result<Vec<Option<Block>>, Error> {
        let file = &*self.inner;
        gather(file, first, count, |span| async move {
            let effort = Effort::new(file, std::slice::from_ref(&span));
            let seen = Mutex::new(vec![None; span.blocks as usize]);
            effort
                .persist("read", || read_newest_span(&effort, span, &seen))
                .await
        })
        .await
    }

    /// Reads every current copy, takes the highest valid version of each block,
    /// and makes that durable on all copies that are not stale (S7).
    ///
    /// Copies on offline disks are marked stale first, so the result stands
    /// whichever disks come back later.
    pub async fn reconcile(&self, first: u64, count: u32) -> Result<Vec<Option<Block>>, Error> {
        let file = &*self.inner;
        gather(file, first, count, |span| async move {
            let effort = Effort::new(file, std::slice::from_ref(&span));
            effort
                .persist("recover", || reconcile_span(&effort, span))
                .await
        })
        .await
    }
}

async fn gather<F>(
    file: &OpenFile,
    first: u64,
    count: u32,
    fetch: impl Fn(Span) -> F,
) -> Result<Blocks, Error>
where
    F: Future<Output = Result<Blocks, Error>>,
{
    file.check_range(first, count.into()).await?;
    let spans: Vec<Span> = file.layout.spans(first, count.into()).collect();
    match spans[..] {
        [span] => fetch(span).await,
        _ => {
            Box::pin(
                stream::iter(spans)
                    .map(fetch)
                    .buffered(SPANS_IN_FLIGHT)
                    .try_concat(),
            )
            .await
        }
    }
}

/// The disks with current copies, the most promising first.
fn sources(effort: &Effort<'_>, extent: &FileExtent) -> Vec<u32> {
    let mut disks: Vec<u32> = extent.disks_in(CopyState::Current).collect();
    disks.sort_by_key(|&disk| {
        (
            effort.is_troubled(disk),
            !effort.file.shared().is_responsive(disk),
            effort.file.shared().routes.read().rank(disk),
        )
    });
    disks
}

/// `seen` keeps each block's highest version over all attempts. Nothing older is returned.
async fn read_newest_span(
    effort: &Effort<'_>,
    span: Span,
    seen: &Mutex<Vec<Option<u64>>>,
) -> Result<Blocks, Fault> {
    let extent = effort.file.extent(span.extent);
    let mirrors = sources(effort, &extent).into_iter().skip(1);
    let mirrors = mirrors
        .filter(|&disk| effort.file.shared().is_responsive(disk))
        .map(|disk| read_trailers(effort, disk, &extent, span, TRY_NEXT_AFTER));
    let (blocks, mirrors) = join(read_span(effort, span, &[]), join_all(mirrors)).await;
    for trailers in mirrors {
        match trailers {
            Ok(trailers) => {
                for (least, trailer) in seen.lock().iter_mut().zip(trailers) {
                    *least = (*least).max(trailer.map(|trailer| trailer.version));
                }
            }
            Err(Fault::Transient(_) | Fault::Unreadable(_)) => {}
            Err(fault) => return Err(fault),
        }
    }
    let (mut blocks, least) = (blocks?, seen.lock().clone());
    if !are_at_least(&blocks, &least) {
        blocks = Box::pin(read_span(effort, span, &least)).await?;
        for (block, least) in blocks.iter_mut().zip(least) {
            block.take_if(|block| Some(block.version) < least);
        }
    }
    Ok(blocks)
}

fn are_at_least(blocks: &Blocks, least: &[Option<u64>]) -> bool {
    blocks
        .iter()
        .zip(least)
        .all(|(block, least)| version(block) >= *least)
}

/// Asks one copy after another until every block is valid, and of at least the version in `least`.
async fn read_span(
    effort: &Effort<'_>,
    span: Span,
    least: &[Option<u64>],
) -> Result<Blocks, Fault> {
    let extent = effort.file.extent(span.extent);
    let suffices =
        |blocks: &Blocks| blocks.iter().all(Option::is_some) && are_at_least(blocks, least);
    let mut best: Blocks = vec![None; span.blocks as usize];
    let mut flawed = Vec::new();
    let mut unanswered = None;
    for disk in sources(effort, &extent) {
        // A copy that was passed over once gets longer, in case all are merely slow.
        let limit = if effort.is_troubled(disk) {
            TRY_NEXT_AFTER * 8
        } else {
            TRY_NEXT_AFTER
        };
        match read_copy(effort, disk, &extent, span, limit).await {
            Ok(copy) if flawed.is_empty() && suffices(&copy) => return Ok(copy),
            Ok(copy) => {
                keep_newest(&mut best, &copy);
                flawed.push((disk, copy));
                if suffices(&best) {
                    unanswered = None;
                    break;
                }
            }
            Err(Fault::Unreadable(cause)) => {
                flawed.push((disk, vec![None; span.blocks as usize]));
                unanswered = Some(cause);
            }
            Err(Fault::Transient(cause)) => unanswered = Some(cause),
            Err(fault) => return Err(fault),
        }
    }
    if let Some(cause) = unanswered {
        return Err(Fault::Transient(cause));
    }
    for (disk, copy) in flawed {
        // The read has its blocks. If this repair fails, a later read makes it.
        if let Ok(blocks @ 1..) =
            repair(effort, disk, &extent, span, &copy, &best, TRY_NEXT_AFTER).await
        {
            let file = &effort.file.record.name;
            tracing::warn!(
                file,
                disk,
                blocks,
                near_block = span.first,
                "repaired a bad copy from its mirror"
            );
        }
    }
    Ok(best)
}

async fn reconcile_span(effort: &Effort<'_>, span: Span) -> Result<Blocks, Fault> {
    let extent = effort.file.extent(span.extent);
    // A building copy may hold a write of the dead writer's that no current copy has.
    if effort.can_bypass(&extent) || extent.disks_in(CopyState::Building).next().is_some() {
        effort.file.mark_stale(vec![span.extent], true).await?;
        return Err(Fault::OldMap);
    }
    // A leaving copy is not repaired, so its node must know that it may no longer be read (S3).
    for disk in extent.disks_in(CopyState::Leaving) {
        match read_trailers(effort, disk, &extent, Span { blocks: 1, ..span }, PATIENCE).await {
            Ok(_) | Err(Fault::Unreadable(_)) => {}
            Err(fault) => return Err(fault),
        }
    }
    let disks = || extent.disks_in(CopyState::Current);
    let copies =
        try_join_all(disks().map(|disk| read_copy(effort, disk, &extent, span, PATIENCE))).await?;
    let mut best: Blocks = vec![None; span.blocks as usize];
    for copy in &copies {
        keep_newest(&mut best, copy);
    }
    // What a node returns is durable already, so only differences need writing.
    let repairs = disks()
        .zip(&copies)
        .map(|(disk, copy)| repair(effort, disk, &extent, span, copy, &best, PATIENCE));
    try_join_all(repairs).await?;
    Ok(best)
}

/// Reads every current copy that is online, and brings each up to the newest valid blocks.
pub(crate) async fn mend_span(effort: &Effort<'_>, span: Span) -> Result<(), Fault> {
    let extent = effort.file.extent(span.extent);
    let mut best: Blocks = vec![None; span.blocks as usize];
    let mut copies = Vec::new();
    for disk in effort.file.shared().online_copies(&extent) {
        let copy = match read_copy(effort, disk, &extent, span, PATIENCE).await {
            Err(Fault::Unreadable(_)) => vec![None; span.blocks as usize],
            other => other?,
        };
        keep_newest(&mut best, &copy);
        copies.push((disk, copy));
    }
    for (disk, copy) in copies {
        repair(effort, disk, &extent, span, &copy, &best, PATIENCE).await?;
    }
    Ok(())
}

/// What tells one valid state of a block from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Trailer {
    pub version: u64,
    checksum: u32,
}

/// The trailer of each block of one copy that is valid. Its node reads and verifies them.
pub(crate) async fn read_trailers(
    effort: &Effort<'_>,
    disk: u32,
    extent: &FileExtent,
    span: Span,
    limit: Duration,
) -> Result<Vec<Option<Trailer>>, Fault> {
    let pieces = vec![piece_for(effort, extent, span)];
    let mut data = effort
        .exchange(disk, IoKind::Trailers, pieces, limit)
        .await?;
    if data.len() != span.blocks as usize * TRAILER_LEN {
        return Err(Error::garbled("read reply").into());
    }
    let take = |_| {
        let (version, checksum) = (data.get_u64_le(), data.get_u32_le());
        (checksum != 0).then_some(Trailer { version, checksum })
    };
    Ok((0..span.blocks).map(take).collect())
}

fn piece_for(effort: &Effort<'_>, extent: &FileExtent, span: Span) -> Piece {
    Piece {
        extent: span.extent,
        version: extent.version,
        offset: span.offset,
        length: span.blocks * effort.file.layout.block_size() as u32,
        ..Default::default()
    }
}

async fn read_copy(
    effort: &Effort<'_>,
    disk: u32,
    extent: &FileExtent,
    span: Span,
    limit: Duration,
) -> Result<Blocks, Fault> {
    let block_size = effort.file.layout.block_size();
    let pieces = vec![piece_for(effort, extent, span)];
    let mut data = effort.exchange(disk, IoKind::Read, pieces, limit).await?;
    if data.len() != span.blocks as usize * block_size {
        return Err(Error::garbled("read reply").into());
    }
    let seal = effort.file.seal.within(extent);
    let verify = |number| {
        let data = data.split_to(block_size);
        seal.verify(number, &data)
            .map(|version| Block { version, data })
    };
    Ok((span.first..span.first + u64::from(span.blocks))
        .map(verify)
        .collect())
}

fn version(block: &Option<Block>) -> Option<u64> {
    block.as_ref().map(|block| block.version)
}

fn keep_newest(best: &mut Blocks, copy: &Blocks) {
    for (best, block) in best.iter_mut().zip(copy) {
        if version(block) > version(best) {
            best.clone_from(block);
        }
    }
}

/// Brings one copy up to `best`, and returns how many blocks it lacked.
async fn repair(
    effort: &Effort<'_>,
    disk: u32,
    extent: &FileExtent,
    span: Span,
    copy: &Blocks,
    best: &Blocks,
    limit: Duration,
) -> Result<usize, Fault> {
    let offsets = (span.offset..).step_by(effort.file.layout.block_size());
    let pieces: Vec<Piece> = offsets
        .zip(best.iter().zip(copy))
        .filter(|(_, (best, block))| version(best) > version(block))
        .filter_map(|(offset, (best, _))| {
            let data = best.as_ref()?.data.clone();
            Some(Piece {
                extent: span.extent,
                version: extent.version,
                offset,
                length: 0,
                data,
            })
        })
        .collect();
    let blocks = pieces.len();
    if blocks > 0 {
        effort.exchange(disk, IoKind::Repair, pieces, limit).await?;
    }
    Ok(blocks)
}
