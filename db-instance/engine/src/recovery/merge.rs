//! Merges threads of redo by SCN onto the blocks on disk, in bounded memory.
//!
//! Each change names the SCN that its block had before. A change is applied only to exactly that
//! version, so a missing change is noticed, and the block is marked lost rather than made wrong.

use std::collections::BTreeMap;

use ashlar_asm_client::Block as Stored;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Interruption, Step, Survey};
use crate::block::{self, Block};
use crate::cluster::View;
use crate::error::Result;
use crate::files::{Files, Role, unless_deleted};
use crate::ids::{BlockAddress, Scn};
use crate::redo::double_write::{DoubleWrite, Image};
use crate::redo::{LogPosition, LogReader, Record};

/// How much redo is sorted by block before it is applied.
const WINDOW_BYTES: usize = 48 << 20;
/// How many blocks are read, changed and written together.
const CHUNK_BLOCKS: usize = 512;
const READS_IN_FLIGHT: usize = 32;

/// One thread's redo.
pub(super) struct Source {
    reader: LogReader,
    end: LogPosition,
    /// For a survivor, the blocks that matter.
    only: Option<FxHashSet<BlockAddress>>,
    /// What is left of the batch being read.
    records: Bytes,
}

impl Source {
    pub(super) fn new(
        reader: LogReader,
        end: LogPosition,
        only: Option<FxHashSet<BlockAddress>>,
    ) -> Source {
        Source {
            reader,
            end,
            only,
            records: Bytes::new(),
        }
    }

    async fn next_scn(&mut self) -> Result<Option<Scn>> {
        while self.records.is_empty() {
            let Some(batch) = self.reader.next_before(self.end).await? else {
                return Ok(None);
            };
            self.records = batch.into();
        }
        let record = Record::decode(&mut &self.records[..])
            .map_err(|malformed| self.reader.malformed(malformed))?;
        Ok(Some(record.scn))
    }
}

struct Pending {
    scn: Scn,
    previous: Scn,
    ops: Bytes,
}

type Window = BTreeMap<BlockAddress, Vec<Pending>>;

pub(super) struct Merge<'a> {
    pub(super) view: &'a View,
    pub(super) files: &'a Files,
    pub(super) double_write: &'a DoubleWrite,
    pub(super) survey: &'a mut Survey,
}

impl Merge<'_> {
    /// Gives the highest SCN in the redo.
    pub(super) async fn run(mut self, mut sources: Vec<Source>) -> Step<Scn> {
        let (mut window, mut bytes, mut highest) = (Window::new(), 0, Scn(0));
        loop {
            let mut first = None;
            for (index, source) in sources.iter_mut().enumerate() {
                first = first
                    .into_iter()
                    .chain(source.next_scn().await?.map(|scn| (scn, index)))
                    .min();
            }
            let Some((scn, index)) = first else { break };
            highest = highest.max(scn);
            bytes += self.take_record(&mut sources[index], &mut window)?;
            if bytes >= WINDOW_BYTES {
                self.apply(std::mem::take(&mut window)).await?;
                bytes = 0;
            }
        }
        self.apply(window).await?;
        Ok(highest)
    }

    /// Moves a source's next record into the window, and gives the memory that it takes there.
    fn take_record(&mut self, source: &mut Source, window: &mut Window) -> Result<usize> {
        let (mut rest, mut bytes) = (&source.records[..], 0);
        let mut record =
            Record::decode(&mut rest).map_err(|malformed| source.reader.malformed(malformed))?;
        while let Some(change) = record
            .next_change()
            .map_err(|malformed| source.reader.malformed(malformed))?
        {
            let wanted = source.only.as_ref().map_or_else(
                || !self.survey.adopts(change.address),
                |only| only.contains(&change.address),
            );
            if wanted {
                let pending = Pending {
                    scn: record.scn,
                    previous: change.previous,
                    ops: source.records.slice_ref(change.ops),
                };
                window.entry(change.address).or_default().push(pending);
                bytes += size_of::<Pending>();
            }
        }
        bytes += source.records.len() - rest.len();
        source.records = source.records.slice_ref(rest);
        Ok(bytes)
    }

    async fn apply(&self, window: Window) -> Step<()> {
        let addresses: Vec<_> = window.keys().copied().collect();
        for chunk in addresses.chunks(CHUNK_BLOCKS) {
            // Stop between writes, never by dropping one: it could land after the next attempt's.
            if self.view.is_over() {
                return Err(Interruption::EpochOver);
            }
            let stored = reconcile(self.files, chunk).await?;
            let changed = stored
                .into_iter()
                .filter_map(|(address, stored)| roll_forward(address, stored, &window[&address]));
            self.double_write
                .write(changed.map(Image::from).collect())
                .await?;
        }
        Ok(())
    }
}

/// The block with its changes applied, if that differs from what is stored.
fn roll_forward(
    address: BlockAddress,
    stored: Option<Stored>,
    changes: &[Pending],
) -> Option<Block> {
    let version = Scn(stored.as_ref().map_or(0, |stored| stored.version));
    let changes = &changes[changes.partition_point(|change| change.scn <= version)..];
    let last = changes.last()?.scn;
    let changes = &changes[changes
        .iter()
        .rposition(|change| block::starts_afresh(&change.ops))
        .unwrap_or(0)..];
    let mut block = stored.and_then(|stored| Block::decode(address, &stored.data).ok());
    for change in changes {
        let follows = block::starts_afresh(&change.ops)
            || block
                .as_ref()
                .is_some_and(|block| block.scn() == change.previous);
        if !follows || block::apply(&mut block, address, change.scn, &change.ops).is_err() {
            tracing::error!(%address, "the block cannot be recovered, since an earlier version of it is lost on every copy");
            block.iter_mut().for_each(|block| block.mark_lost(last));
            break;
        }
    }
    block
}

/// Reads blocks, which are in address order, making their copies agree. Those of deleted files are left out.
pub(super) async fn reconcile(
    files: &Files,
    addresses: &[BlockAddress],
) -> Result<FxHashMap<BlockAddress, Option<Stored>>> {
    let mut blocks = FxHashMap::default();
    for addresses in addresses.chunk_by(|a, b| a.file() == b.file()) {
        let Some(file) = files.find(Role::Blocks(addresses[0].file())).await? else {
            continue;
        };
        let mut reads = Vec::new();
        for run in addresses.chunk_by(|a, b| a.plus(1) == *b) {
            let file = &file;
            reads.push(async move {
                unless_deleted(
                    file.reconcile(run[0].block().into(), run.len() as u32)
                        .await,
                )
                .map(|stored| (run, stored))
            });
        }
        for (run, stored) in stream::iter(reads)
            .buffered(READS_IN_FLIGHT)
            .try_collect::<Vec<_>>()
            .await?
        {
            blocks.extend(run.iter().copied().zip(stored.unwrap_or_default()));
        }
    }
    Ok(blocks)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::{BODY, Kind, Op};

    const ADDRESS: BlockAddress = BlockAddress::new(1, 20);

    fn change(previous: u64, scn: u64, op: Op<'_>) -> Pending {
        let mut ops = Vec::new();
        op.encode(&mut ops);
        Pending {
            scn: Scn(scn),
            previous: Scn(previous),
            ops: ops.into(),
        }
    }

    /// The SCN and first body bytes of the block after recovery, if it changes and can be read.
    fn recovered(stored: Option<u64>, changes: &[Pending]) -> Option<Option<(u64, [u8; 2])>> {
        let stored = stored.map(|version| Stored {
            version,
            data: Bytes::from_owner(Block::new(ADDRESS, 2048, Kind::Undo, 1, Scn(version))),
        });
        let block = roll_forward(ADDRESS, stored, changes)?;
        Some(
            Block::decode(ADDRESS, block.bytes())
                .ok()
                .map(|block| (block.scn().0, *block.at(BODY))),
        )
    }

    #[test]
    fn only_an_unbroken_chain_of_changes_is_applied() {
        let changes = [
            change(3, 5, Op::patch(BODY, b"a")),
            change(5, 8, Op::patch(BODY + 1, b"b")),
        ];
        assert_eq!(recovered(Some(3), &changes), Some(Some((8, *b"ab"))));
        assert_eq!(recovered(Some(5), &changes), Some(Some((8, *b"\0b"))));
        assert_eq!(recovered(Some(8), &changes), None);
        assert_eq!(recovered(Some(2), &changes), Some(None));
        assert_eq!(recovered(None, &changes), None);
    }

    #[test]
    fn formatting_needs_no_earlier_version() {
        let format = Op::Format {
            size: 2048,
            kind: Kind::Undo,
            segment: 2,
        };
        let changes = [
            change(3, 5, Op::patch(BODY, b"a")),
            change(0, 6, format),
            change(6, 8, Op::patch(BODY + 1, b"b")),
        ];
        assert_eq!(recovered(None, &changes), Some(Some((8, *b"\0b"))));
        assert_eq!(recovered(Some(2), &changes), Some(Some((8, *b"\0b"))));
    }
}
