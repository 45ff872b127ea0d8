//! Mirrored writes.
//!
//! A write is cut into batches. A batch is done when, in one attempt, every copy
//! that is not stale has made it durable under one version of each extent's map
//! (S1). After any failure the whole batch is sent again, because a copy whose
//! map has changed may have been rebuilt in between (S6).

use ashlar_proto::asm::{IoKind, Piece};
use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use crate::exchange::{Effort, Fault};
use crate::file::OpenFile;
use crate::internal::extent::FileExtent;
use crate::internal::{MAX_IO_BYTES, Seal, Span};
use crate::session::PATIENCE;
use crate::{Error, File, Run};

/// How many batches of one write are in flight at once.
const BATCHES_IN_FLIGHT: usize = 8;

/// Spans, and the blocks of each with the seal that they bear.
#[derive(Default)]
struct Batch {
    spans: Vec<Span>,
    data: Vec<(Seal, Bytes)>,
}

impl File {
    /// Writes runs of blocks, in no particular order, and returns once all are durable.
    ///
    /// It rides out failed nodes and changes of leader for up to 30 seconds. If it
    /// fails or is dropped, each copy of each block may be old, new or torn, until
    /// the block is written again or passed to [`File::reconcile`].
    pub async fn write(&self, runs: Vec<Run>) -> Result<(), Error> {
        let file = &*self.inner;
        let block_size = file.layout.block_size();
        for run in &runs {
            if run.data.len() != run.versions.len() * block_size {
                return Err(Error::invalid(format!(
                    "a run of {} bytes has {} versions; give one for each block of {block_size} bytes",
                    run.data.len(),
                    run.versions.len(),
                )));
            }
            file.check_range(run.first, run.versions.len() as u64)
                .await?;
        }
        let batches = seal_into_batches(file, runs);
        if let [batch] = &batches[..] {
            return write_batch(file, batch).await;
        }
        let writes = stream::iter(batches)
            .map(Ok)
            .try_for_each_concurrent(BATCHES_IN_FLIGHT, |batch| async move {
                write_batch(file, &batch).await
            });
        Box::pin(writes).await
    }
}

fn seal_into_batches(file: &OpenFile, runs: Vec<Run>) -> Vec<Batch> {
    let block_size = file.layout.block_size();
    let (mut batches, mut batch) = (Vec::new(), Batch::default());
    let mut room = MAX_IO_BYTES as usize;
    for mut run in runs {
        for span in file.layout.spans(run.first, run.versions.len() as u64) {
            let length = span.blocks as usize * block_size;
            if length > room {
                batches.push(std::mem::take(&mut batch));
                room = MAX_IO_BYTES as usize;
            }
            let seal = file.seal.within(&file.extent(span.extent));
            let mut data = run.data.split_to(length);
            let versions = &run.versions[(span.first - run.first) as usize..];
            for (number, (block, &version)) in
                (span.first..).zip(data.chunks_exact_mut(block_size).zip(versions))
            {
                seal.apply(number, version, block);
            }
            batch.spans.push(span);
            batch.data.push((seal, data.freeze()));
            room -= length;
        }
    }
    batches.extend((!batch.spans.is_empty()).then_some(batch));
    batches
}

/// The blocks for this extent, which may have taken the place of the one that they were sealed for.
fn resealed(
    file: &OpenFile,
    extent: &FileExtent,
    span: &Span,
    (old, data): &(Seal, Bytes),
) -> Bytes {
    let seal = file.seal.within(extent);
    if seal == *old {
        return data.clone();
    }
    let mut data = data.to_vec();
    for (number, block) in (span.first..).zip(data.chunks_exact_mut(file.layout.block_size())) {
        let version = old
            .verify(number, block)
            .expect("a block that was just sealed");
        seal.apply(number, version, block);
    }
    data.into()
}

async fn write_batch(file: &OpenFile, batch: &Batch) -> Result<(), Error> {
    let effort = Effort::new(file, &batch.spans);
    effort.persist("write", || attempt(&effort, batch)).await
}

async fn attempt(effort: &Effort<'_>, batch: &Batch) -> Result<(), Fault> {
    let mut by_disk: Vec<(u32, Vec<Piece>)> = Vec::new();
    let mut to_mark = Vec::new();
    for (span, sealed) in batch.spans.iter().zip(&batch.data) {
        let extent = effort.file.extent(span.extent);
        let data = resealed(effort.file, &extent, span, sealed);
        if effort.can_bypass(&extent) {
            to_mark.push(span.extent);
        }
        for disk in extent.written_disks() {
            let piece = Piece {
                extent: span.extent,
                version: extent.version,
                offset: span.offset,
                length: 0,
                data: data.clone(),
            };
            match by_disk.iter_mut().find(|(known, _)| *known == disk) {
                Some((_, pieces)) => pieces.push(piece),
                None => by_disk.push((disk, vec![piece])),
            }
        }
    }
    if !to_mark.is_empty() {
        effort.file.mark_stale(to_mark, false).await?;
        return Err(Fault::OldMap);
    }
    // Send nothing that is sure to be sent again.
    for (disk, _) in &by_disk {
        effort.route(*disk).await?;
    }
    let send = |(disk, pieces)| effort.exchange(disk, IoKind::Write, pieces, PATIENCE);
    try_join_all(by_disk.into_iter().map(send)).await.map(drop)
}
