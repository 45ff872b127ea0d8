//! The online audit of segments, indexes and data files.
//!
//! The caller keeps out, with an exclusive lock, whoever would make or drop a table, an index or a
//! file. Rows may change meanwhile, and segments and files may grow. Damage is reported in a
//! [`Verdict`] or as [`crate::Error::Corrupt`]; any other error means that the audit could not be made.

use crate::access::btree::LeafWalk;
use crate::block::Kind;
use crate::block::row::Entries;

use crate::database::Database;
use crate::error::{Malformed, Result, require};
use crate::ids::Segment;
use crate::snapshot::Snapshot;
use crate::space::free_space::MAP_SPAN;
use crate::space::segment::Purpose;
use crate::space::{SegmentKind, Verdict};
use crate::txn::Transactions;

/// How many blocks are asked for at a time.
const READ_BLOCKS: u32 = 64;

impl Database {
    /// Checks that every block below the high water mark can be read, and is of the segment and of the right kind.
    pub async fn check_segment(&self, segment: Segment, kind: SegmentKind) -> Result<Verdict> {
        let purpose = match kind {
            SegmentKind::Table => Purpose::Table,
            SegmentKind::Index => Purpose::Index,
        };
        self.check_blocks(segment, purpose).await
    }

    /// Checks the header and the transaction table of each rollback segment, and gives its name.
    pub async fn check_rollback_segments(&self) -> Result<Vec<(String, Verdict)>> {
        let mut verdicts = Vec::new();
        for info in self.rollback_segments().await? {
            verdicts.push((
                info.name,
                self.check_blocks(info.segment, Purpose::Rollback).await?,
            ));
        }
        Ok(verdicts)
    }

    /// Checks each data file's bitmap against the extents of the rollback segments and of `segments`,
    /// which are all the tables and indexes, the root table among them. Gives each file's name.
    pub async fn check_data_files(&self, segments: &[Segment]) -> Result<Vec<(String, Verdict)>> {
        self.life()
            .guard(self.txns().space.check_files(segments))
            .await
    }

    async fn check_blocks(&self, segment: Segment, purpose: Purpose) -> Result<Verdict> {
        let mut verdict = Verdict::default();
        let reading = read_blocks(self.txns(), segment, purpose, &mut verdict.blocks);
        let outcome = self.life().guard(reading).await;
        verdict.note(outcome)?;
        Ok(verdict)
    }
}

async fn read_blocks(
    txns: &Transactions,
    segment: Segment,
    purpose: Purpose,
    size: &mut u64,
) -> Result<()> {
    let (map, cache) = (txns.space.extent_map(segment).await?, &txns.cache);
    *size = map.fields.blocks.get().into();
    let listed = map.extents.iter().take(map.fields.extents.get() as usize);
    let sound = map.fields.purpose == purpose as u8
        && map.extents[0].first == segment.header()
        && listed
            .map(|extent| u64::from(extent.blocks.get()))
            .sum::<u64>()
            == *size
        && (2..=*size).contains(&map.fields.high_water.get().into());
    require(sound, "it is not a possible header for this segment")
        .map_err(|malformed| malformed.at(segment.header()))?;
    let mut ordinal = 0;
    for (first, count) in map.used() {
        for step in 0..count {
            if step % READ_BLOCKS == 0 {
                cache.prefetch(first.plus(step), READ_BLOCKS.min(count - step));
            }
            let block = cache.read(first.plus(step)).await?;
            if block.segment() != segment.id() {
                return Err(Malformed::Shape("it belongs to another segment").at(block.address()));
            }
            block.of_kind(kind_at(purpose, ordinal + step))?;
            tokio::task::coop::consume_budget().await;
        }
        ordinal += count;
    }
    Ok(())
}

fn kind_at(purpose: Purpose, ordinal: u32) -> Kind {
    match (purpose, ordinal) {
        (_, 0) => Kind::SegmentHeader,
        (Purpose::Table, _) if ordinal % MAP_SPAN == 1 => Kind::SpaceMap,
        (Purpose::Table, _) => Kind::Heap,
        (Purpose::Temporary, _) => Kind::SpaceMap,
        (Purpose::Index, _) => Kind::Index,
        (Purpose::Rollback, _) => Kind::TransactionTable,
    }
}

/// A walk through a whole index that checks its structure.
pub struct IndexCheck {
    snapshot: Snapshot,
    walk: LeafWalk,
}

impl Snapshot {
    /// The snapshot must see the transaction that made the index.
    pub fn check_index(&self, index: Segment) -> IndexCheck {
        IndexCheck {
            snapshot: self.clone(),
            walk: LeafWalk::new(index),
        }
    }
}

impl IndexCheck {
    /// Refills `entries` with a leaf's candidates, in ascending order, or gives false at the end. For
    /// each, `settled` says whether the snapshot must see a row that has its key.
    pub async fn next(&mut self, entries: &mut Entries, settled: &mut Vec<bool>) -> Result<bool> {
        let step = self.walk.next(self.snapshot.reader(), entries, settled);
        self.snapshot.life().guard(step).await
    }
}
