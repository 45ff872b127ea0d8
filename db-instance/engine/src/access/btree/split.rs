//! Makes room in a full leaf, one atomic step at a time.

use super::node::{Position, descend};
use crate::block::{Block, CELL_OVERHEAD, Kind, Op};
use crate::cache::{Attempt, Change};
use crate::error::{Result, require};
use crate::ids::{BlockAddress, Segment};
use crate::space::segment::{Fields, Header, Purpose, set_fields};
use crate::txn::Transactions;

/// How many of the following blocks are claimed from the global cache with a new one.
const CLAIM_AHEAD: u32 = 7;

/// Splits the leaf for `position`, or first the ancestor that stands in the way. The caller tries again.
pub(super) async fn make_room(
    txns: &Transactions,
    index: Segment,
    position: Position<'_>,
) -> Result<()> {
    match txns
        .cache
        .change(|change| step(change, index, position))
        .await?
    {
        Some(extents) => txns.space.extend(index, Purpose::Index, extents).await,
        None => Ok(()),
    }
}

/// If the segment has no unused block, does nothing and gives its number of extents.
fn step(change: &mut Change<'_>, index: Segment, position: Position<'_>) -> Attempt<Option<u32>> {
    let mut branches = Vec::new();
    let spot = descend(**change, index, position, |branch, slot| {
        branches.push((branch, slot))
    })?;
    if spot.leaf.free() >= position.cost() {
        return Ok(None);
    }
    let header = Header::of(change.write(index.header())?, index)?;
    let Some((new, following)) = header.locate(header.fields.high_water.get()) else {
        return Ok(Some(header.fields.extents.get()));
    };
    change.format(
        new,
        following.min(CLAIM_AHEAD),
        header.block_size,
        Kind::Index,
        index.id(),
    )?;
    set_fields(
        change,
        index,
        &Fields {
            high_water: header.fields.high_water + 1,
            ..header.fields
        },
    )?;

    let (mut node, mut appending) = (
        spot.leaf,
        spot.upper.is_none() && spot.slot == spot.leaf.cell_count(),
    );
    while let Some((parent, slot)) = branches.pop() {
        require(node.cell_count() >= 2, "it is full of one entry")
            .map_err(|malformed| malformed.at(node.address()))?;
        let at = split_point(node, appending);
        let separator = separator(node, at);
        if parent.free() >= separator.cost() {
            move_cells(change, node, at, new)?;
            change.emit(node.address(), Op::set_link(&new));
            change.write(parent.address())?;
            change.emit(
                parent.address(),
                Op::InsertCell {
                    slot: slot + 1,
                    cell: &separator.branch_cell(new),
                },
            );
            return Ok(None);
        }
        (node, appending) = (parent, appending && slot + 1 == parent.cell_count());
    }
    // The root stays where it is, one level higher, over a single child that the next step splits.
    move_cells(change, node, 0, new)?;
    change.emit(
        node.address(),
        Op::set_position(&(node.position() + 1).into()),
    );
    change.emit(
        node.address(),
        Op::InsertCell {
            slot: 0,
            cell: &Position::start_of(&[]).branch_cell(new),
        },
    );
    Ok(None)
}

/// The first slot to move: half of the bytes, or a tenth where keys only grow.
fn split_point(node: &Block, appending: bool) -> u16 {
    let costs = || node.cells().map(|cell| cell.len() + CELL_OVERHEAD);
    let mut kept = costs().sum::<usize>() * if appending { 9 } else { 5 } / 10;
    let count = costs()
        .map_while(|cost| kept.checked_sub(cost).map(|left| kept = left))
        .count();
    (count as u16).clamp(1, node.cell_count() - 1)
}

/// Between different keys the ROWID is left out, so that a search for a key goes straight to its leaf.
fn separator(node: &Block, at: u16) -> Position<'_> {
    let first = Position::at(node, at);
    if node.position() == 0 && Position::at(node, at - 1).key != first.key {
        Position::start_of(first.key)
    } else {
        first
    }
}

/// Makes the freshly formatted `new` a node like `node`, with its cells from `at` on.
fn move_cells(change: &mut Change<'_>, node: &Block, at: u16, new: BlockAddress) -> Attempt<()> {
    change.write(node.address())?;
    change.emit(new, Op::set_position(&node.position().into()));
    change.emit(new, Op::set_link(&node.link()));
    change.emit(new, Op::set_cleaned(&node.cleaned().0.into()));
    for (slot, cell) in (0..).zip(node.cells().skip(at.into())) {
        change.emit(new, Op::InsertCell { slot, cell });
    }
    change.emit(
        node.address(),
        Op::RemoveCells {
            slot: at,
            count: node.cell_count() - at,
        },
    );
    Ok(())
}
