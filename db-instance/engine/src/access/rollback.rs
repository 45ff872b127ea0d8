//! Takes a transaction's changes back: for good, or in order to restart a statement.

use super::btree;
use super::heap::{body_of, edit_held, rewrite};
use crate::block::piece::TOMBSTONE;
use crate::block::{Kind, Op};
use crate::cache::{Attempt, Change};
use crate::error::{Error, Malformed, Result, require};
use crate::ids::{RowId, UndoAddress, Xid};
use crate::space::free_space;
use crate::txn::undo::{Record, RowChange, RowUndo, Undo};
use crate::txn::{Started, Transactions, Writer};

/// Undoes records until `depth` are left. Each goes off the chain in the change that undoes it, so
/// anyone can take over at any point.
pub(crate) async fn roll_back(
    txns: &Transactions,
    started: &mut Started,
    depth: u64,
) -> Result<()> {
    while started.depth > depth && started.last != UndoAddress::NONE {
        let bytes = txns.read_undo(started.xid.segment(), started.last).await?;
        let record = Record::at(started.last, &bytes)?;
        if let Undo::CreatedSegment(segment) = record.undo {
            txns.space.drop_segment(segment).await?;
        }
        let mut undo = |change: &mut Change<'_>, queues: bool| {
            match record.undo {
                Undo::Rows(undo) => restore_rows(change, started.xid, &undo)?,
                Undo::Entry {
                    index,
                    key,
                    id,
                    before,
                } => btree::restore(change, index, key, id, before, queues)?,
                Undo::Begin { .. }
                | Undo::CreatedSegment(_)
                | Undo::DroppedSegment(_)
                | Undo::TruncatedSegment { .. } => {}
            }
            started.pop(change, &record)
        };
        match txns.cache.change(|change| undo(change, true)).await {
            // Damage to an index's queue of empty leaves must not keep a transaction from ending.
            Err(Error::Corrupt(_) | Error::SegmentGone) => {
                txns.cache.change(|change| undo(change, false)).await?
            }
            undone => undone?,
        }
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}

/// Ends a transaction whose owner is dead, or has decided: one that is to `commit` keeps its changes.
pub(crate) async fn finish(txns: &Transactions, started: &mut Started, commit: bool) -> Result<()> {
    if !commit && !started.has_ended() {
        Box::pin(roll_back(txns, started, 0)).await?;
    }
    txns.end(started).await?;
    txns.retire(started).await
}

fn restore_rows(change: &mut Change<'_>, xid: Xid, undo: &RowUndo<'_>) -> Attempt<()> {
    let block = change.write(undo.block)?.of(undo.table, Kind::Heap)?;
    let damaged = |malformed: Malformed| malformed.at(undo.block);
    let held = block
        .itls()
        .get(usize::from(undo.itl))
        .is_some_and(|itl| itl.xid == xid)
        && undo
            .change
            .slots()
            .all(|slot| block.cell(slot).first() == Some(&(undo.itl + 1)));
    require(
        held,
        "it disagrees with the undo of a transaction that changed it",
    )
    .map_err(damaged)?;

    let unlocked = undo.prior.map(|_| 0);
    let mut free = block.free();
    match undo.change {
        RowChange::Inserted(_) => {
            for slot in undo.change.slots() {
                free += block.cell(slot).len();
                change.emit(undo.block, Op::PutCell { slot, cell: &[] });
            }
        }
        RowChange::Locked(slot) => rewrite(change, block, slot.get(), unlocked, None),
        RowChange::Edited(slot, delta) => {
            let now = body_of(block, slot.get());
            let restored = delta.apply(now).map_err(damaged)?;
            free = (free + now.len())
                .checked_sub(restored.len())
                .ok_or_else(|| damaged(Malformed::Shape("it has no room for a rollback")))?;
            rewrite(change, block, slot.get(), unlocked, Some(delta));
        }
    }
    change.emit(undo.block, Op::set_itl(undo.itl.into(), &undo.previous_itl));
    // The row no longer names its earlier holder, so the block must admit to that one's SCN.
    if let Some(prior) = undo.prior.filter(|prior| *prior > block.cleaned()) {
        change.emit(undo.block, Op::set_cleaned(&prior.0.into()));
    }
    free_space::record_gain(change, undo.table, block, free)
}

/// Cancels the changes above `depth` by making their opposites, so that the rows stay locked (D10).
/// False if one has no opposite: then roll back instead.
pub(crate) async fn compensate(writer: &mut Writer, depth: u64) -> Result<bool> {
    let Some(&Started {
        xid,
        mut last,
        depth: top,
        ..
    }) = writer.started.as_ref()
    else {
        return Ok(true);
    };
    for _ in depth..top {
        let bytes = writer.txns.read_undo(xid.segment(), last).await?;
        let record = Record::at(last, &bytes)?;
        match record.undo {
            Undo::Rows(undo) => {
                if !compensate_rows(writer, &undo).await? {
                    return Ok(false);
                }
            }
            Undo::Entry {
                index,
                key,
                id,
                before,
            } => {
                btree::set_deleted(
                    writer,
                    index,
                    key,
                    id,
                    before.is_none_or(|mark| mark.deleted != 0),
                )
                .await?;
            }
            Undo::Begin { .. }
            | Undo::CreatedSegment(_)
            | Undo::DroppedSegment(_)
            | Undo::TruncatedSegment { .. } => {
                return Ok(false);
            }
        }
        last = record.previous;
        tokio::task::coop::consume_budget().await;
    }
    Ok(true)
}

async fn compensate_rows(writer: &mut Writer, undo: &RowUndo<'_>) -> Result<bool> {
    for slot in undo.change.slots() {
        let body = match undo.change {
            RowChange::Locked(_) => continue,
            RowChange::Inserted(_) => TOMBSTONE.to_vec(),
            RowChange::Edited(_, delta) => {
                let block = writer.txns.cache.read(undo.block).await?;
                delta
                    .apply(body_of(&block, slot))
                    .map_err(|malformed| malformed.at(undo.block))?
            }
        };
        // A tombstone keeps a few of the bytes that its insert took, so the space may fall just short.
        if !edit_held(
            writer,
            undo.table,
            RowId::new(undo.block, slot),
            Some(&body),
        )
        .await?
        .replaced
        {
            return Ok(false);
        }
    }
    Ok(true)
}
