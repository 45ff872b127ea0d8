//! Packs the leaves under each branch to the left while the index is in use, and frees those left over.

use super::node::{Position, child, descend, separator};
use super::reuse::{self, Reclaimed};
use super::write::purge;
use crate::access::Obstacle;
use crate::block::{Block, CELL_OVERHEAD, Kind, Op, empty_room};
use crate::cache::{Attempt, Change};
use crate::error::Result;
use crate::ids::{BlockAddress, RowId, Segment};
use crate::space::segment::{Header, set_fields};
use crate::txn::Transactions;

type Bound = (Vec<u8>, RowId);

pub(crate) async fn coalesce(txns: &Transactions, index: Segment) -> Result<()> {
    let mut probed = false;
    loop {
        match txns
            .cache
            .change(|change| reuse::reclaim(change, txns, index, probed))
            .await?
        {
            Reclaimed::Nothing => break,
            Reclaimed::One => probed = false,
            Reclaimed::Unknown(xids) => probed = txns.probe_all(xids).await.map(|()| true)?,
        }
        tokio::task::coop::consume_budget().await;
    }
    let (mut next, mut probed) = (Some(Bound::default()), false);
    while let Some((key, id)) = &next {
        let from = Position { key, id: *id };
        match txns
            .cache
            .change(|change| step(change, txns, index, from, probed))
            .await?
        {
            Ok(bound) => (next, probed) = (bound, false),
            Err(Obstacle::Unknown(xids)) => probed = txns.probe_all(xids).await.map(|()| true)?,
            Err(_) => {}
        }
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}

/// Fills the leaf for `from` out of its right sibling, and gives where to go on.
fn step(
    change: &mut Change<'_>,
    txns: &Transactions,
    index: Segment,
    from: Position<'_>,
    probed: bool,
) -> Attempt<Result<Option<Bound>, Obstacle>> {
    let go_on =
        |position: Option<Position<'_>>| Ok(Ok(position.map(|it| (it.key.to_vec(), it.id))));
    let mut above = None;
    let spot = descend(**change, index, from, |branch, slot| {
        above = Some((branch, slot + 1))
    })?;
    let Some((parent, slot)) = above.filter(|(parent, slot)| *slot < parent.cell_count()) else {
        return go_on(spot.upper);
    };
    let (left, right) = (spot.leaf, child(**change, index, parent, slot)?);
    // A queued leaf that is still empty needs its deleted entries, by which its parent will be found.
    let awaits_reuse = |leaf: &Block| {
        leaf.link() != BlockAddress::NONE && reuse::all_deleted(leaf, 0..leaf.cell_count())
    };
    if awaits_reuse(left) || awaits_reuse(right) {
        return go_on(spot.upper);
    }
    for leaf in [left, right] {
        if let Some(obstacle) = purge(change, txns, change.write(leaf.address())?, probed) {
            return Ok(Err(obstacle));
        }
    }
    let mut fields = Header::read(**change, index)?.fields;
    let mut room = left
        .free()
        .saturating_sub(empty_room(left.size(), Kind::Index) * usize::from(fields.pct_free) / 100);
    let fitting = (0..right.cell_count()).map_while(|slot| {
        room.checked_sub(Position::at(right, slot).cost())
            .map(|rest| room = rest)
    });
    let count = fitting.count() as u16;
    // A leaf in the queue of empty ones must stay a leaf.
    if count == right.cell_count() && right.link() == BlockAddress::NONE {
        copy_left(change, left, right, count);
        change.write(parent.address())?;
        change.emit(parent.address(), Op::RemoveCells { slot, count: 1 });
        reuse::free(change, index, &mut fields, right)?;
        set_fields(change, index, &fields)?;
        return go_on(Some(from));
    }
    let count = count.min(right.cell_count().saturating_sub(1));
    let bound = (count > 0).then(|| separator(right, count));
    let Some(bound) = bound
        .filter(|bound| bound.cost() <= parent.free() + parent.cell(slot).len() + CELL_OVERHEAD)
    else {
        return go_on(spot.upper);
    };
    copy_left(change, left, right, count);
    change.emit(right.address(), Op::RemoveCells { slot: 0, count });
    change.write(parent.address())?;
    change.emit(
        parent.address(),
        Op::PutCell {
            slot,
            cell: &bound.branch_cell(right.address()),
        },
    );
    go_on(Some(bound))
}

fn copy_left(change: &mut Change<'_>, left: &Block, right: &Block, count: u16) {
    change.emit(
        left.address(),
        Op::set_cleaned(&left.cleaned().max(right.cleaned()).0.into()),
    );
    for (slot, cell) in (left.cell_count()..).zip(right.cells().take(count.into())) {
        change.emit(left.address(), Op::InsertCell { slot, cell });
    }
}
