//! Makes room in a full leaf, one atomic step at a time.

use super::node::{Position, descend, separator};
use super::reuse::{self, Reclaimed};
use crate::block::{Block, CELL_OVERHEAD, Kind, Op};
use crate::cache::{Attempt, Change};
use crate::error::{Result, require};
use crate::ids::{BlockAddress, Segment, Xid};
use crate::space::segment::{Header, set_fields};
use crate::txn::Transactions;

/// How many of the following blocks are claimed from the global cache with a new one.
const CLAIM_AHEAD: u32 = 7;

enum Outcome {
    /// With those halves of a split leaf that have no live entry.
    Done(Vec<BlockAddress>),
    /// The segment has no unused block in this many extents.
    Full(u32),
    /// An empty leaf could be used again, if these transactions have ended.
    Unknown(Vec<Xid>),
}

/// Splits the leaf for `position`, or first the ancestor that stands in the way. The caller tries again.
pub(super) async fn make_room(
    txns: &Transactions,
    index: Segment,
    position: Position<'_>,
) -> Result<()> {
    let mut probed = false;
    let emptied = loop {
        match txns
            .cache
            .change(|change| step(change, txns, index, position, probed))
            .await?
        {
            Outcome::Done(emptied) => break emptied,
            Outcome::Full(extents) => return txns.space.extend(index, extents).await,
            Outcome::Unknown(xids) => probed = txns.probe_all(xids).await.map(|()| true)?,
        }
    };
    for address in emptied {
        let queued =
            txns.cache.change(
                |change| match change.read(address)?.of(index, Kind::Index)? {
                    leaf if leaf.position() == 0 => reuse::enqueue(change, index, leaf),
                    _ => Ok(()),
                },
            );
        queued.await?;
    }
    Ok(())
}

fn step(
    change: &mut Change<'_>,
    txns: &Transactions,
    index: Segment,
    position: Position<'_>,
    probed: bool,
) -> Attempt<Outcome> {
    let mut branches = Vec::new();
    let spot = descend(**change, index, position, |branch, slot| {
        branches.push((branch, slot))
    })?;
    if spot.leaf.free() >= position.cost() {
        return Ok(Outcome::Done(Vec::new()));
    }
    let header = Header::of(change.write(index.header())?, index)?;
    let mut fields = header.fields;
    let (new, following) = match reuse::take_free(change, index, &mut fields)? {
        Some(address) => (address, 0),
        None => {
            match reuse::reclaim(change, txns, index, probed)? {
                Reclaimed::One => return Ok(Outcome::Done(Vec::new())),
                Reclaimed::Unknown(xids) => return Ok(Outcome::Unknown(xids)),
                Reclaimed::Nothing => {}
            }
            let Some(unused) = header.locate(**change, fields.high_water.get())? else {
                return Ok(Outcome::Full(fields.extents.get()));
            };
            fields.high_water += 1;
            unused
        }
    };
    change.format(
        new,
        following.min(CLAIM_AHEAD),
        header.block_size,
        Kind::Index,
        index.id(),
    )?;
    set_fields(change, index, &fields)?;
    let (mut node, mut appending) = (
        spot.leaf,
        spot.upper.is_none() && spot.slot == spot.leaf.cell_count(),
    );
    while let Some((parent, slot)) = branches.pop() {
        require(node.cell_count() >= 2, "it is full of one entry")
            .map_err(|malformed| malformed.at(node.address()))?;
        let at = split_point(node, if appending { fields.pct_free } else { 50 });
        let separator = separator(node, at);
        if parent.free() >= separator.cost() {
            move_cells(change, node, at, new)?;

            change.write(parent.address())?;
            change.emit(
                parent.address(),
                Op::InsertCell {
                    slot: slot + 1,
                    cell: &separator.branch_cell(new),
                },
            );
            let halves = [(node.address(), 0..at), (new, at..node.cell_count())];
            let emptied = halves.into_iter().filter(|(_, slots)| {
                node.position() == 0 && reuse::all_deleted(node, slots.clone())
            });
            return Ok(Outcome::Done(emptied.map(|(address, _)| address).collect()));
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
    Ok(Outcome::Done(Vec::new()))
}

/// The first slot to move, so that `percent` of the bytes go.
fn split_point(node: &Block, percent: u8) -> u16 {
    let costs = || node.cells().map(|cell| cell.len() + CELL_OVERHEAD);
    let mut kept = costs().sum::<usize>() * usize::from(100u8.saturating_sub(percent)) / 100;
    let count = costs()
        .map_while(|cost| kept.checked_sub(cost).map(|left| kept = left))
        .count();
    (count as u16).clamp(1, node.cell_count() - 1)
}

/// Makes the freshly formatted `new` a node like `node`, with its cells from `at` on.
fn move_cells(change: &mut Change<'_>, node: &Block, at: u16, new: BlockAddress) -> Attempt<()> {
    change.write(node.address())?;
    change.emit(new, Op::set_position(&node.position().into()));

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
