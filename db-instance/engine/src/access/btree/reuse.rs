//! Takes empty leaves out of the tree, for splits to use again.
//!
//! A leaf that loses its last live entry joins a queue, and stays in the tree. When a split needs a
//! block, the first leaf of the queue leaves the tree if it is still empty and no snapshot needs its
//! entries. Blocks out of the tree wait on a stack. Both lists start in the segment's header, and run
//! through the blocks' links; the last of the queue links to itself, and a leaf outside it to nothing.

use super::node::{Position, descend, mark_at};
use crate::block::{Block, Kind, Op};
use crate::cache::{Attempt, Change};
use crate::error::require;
use crate::ids::{BlockAddress, Scn, Segment, Xid};
use crate::space::segment::{Fields, Header, set_fields};
use crate::txn::Transactions;

/// In place of its height, for a block on the stack.
pub(crate) const FREE: u16 = u16::MAX;

/// Whether none of these slots of a leaf has a live entry. Both ends are tried first, as deletions tend to go in order.
pub(super) fn all_deleted(
    leaf: &Block,
    slots: impl DoubleEndedIterator<Item = u16> + Clone,
) -> bool {
    slots
        .clone()
        .zip(slots.rev())
        .all(|(low, high)| mark_at(leaf, low).deleted != 0 && mark_at(leaf, high).deleted != 0)
}

/// Whether a leaf other than the root has no live entry but perhaps the one in `slot`.
pub(super) fn is_empty_but_for(index: Segment, leaf: &Block, slot: u16) -> bool {
    leaf.address() != index.anchor()
        && all_deleted(leaf, (0..leaf.cell_count()).filter(|other| *other != slot))
}

/// Queues a leaf that the change leaves empty. The change does nothing else to the header.
pub(super) fn enqueue(change: &mut Change<'_>, index: Segment, leaf: &Block) -> Attempt<()> {
    if leaf.link() != BlockAddress::NONE {
        return Ok(());
    }
    let mut fields = Header::of(change.write(index.header())?, index)?.fields;
    let address = change.write(leaf.address())?.address();
    change.emit(address, Op::set_link(&address));
    match std::mem::replace(&mut fields.last_empty, address) {
        BlockAddress::NONE => fields.first_empty = address,
        last => {
            change.write(last)?.of(index, Kind::Index)?;
            change.emit(last, Op::set_link(&address));
        }
    }
    set_fields(change, index, &fields)
}

/// Puts a node that has left the tree on the stack. The caller writes `fields`.
pub(super) fn free(
    change: &mut Change<'_>,
    index: Segment,
    fields: &mut Fields,
    node: &Block,
) -> Attempt<()> {
    let address = node.address();
    change.format(address, 0, node.size(), Kind::Index, index.id())?;
    change.emit(address, Op::set_position(&FREE.into()));
    change.emit(
        address,
        Op::set_link(&std::mem::replace(&mut fields.free_block, address)),
    );
    Ok(())
}

/// Takes a block off the stack, to be formatted. The caller writes `fields`.
pub(super) fn take_free(
    change: &Change<'_>,
    index: Segment,
    fields: &mut Fields,
) -> Attempt<Option<BlockAddress>> {
    if fields.free_block == BlockAddress::NONE {
        return Ok(None);
    }
    let block = change.write(fields.free_block)?.of(index, Kind::Index)?;
    require(
        block.position() == FREE,
        "it is listed as free, but is in use",
    )
    .map_err(|malformed| malformed.at(block.address()))?;
    Ok(Some(std::mem::replace(
        &mut fields.free_block,
        block.link(),
    )))
}

pub(super) enum Reclaimed {
    /// The queue is empty, or its first leaf is still needed.
    Nothing,
    /// The queue is shorter.
    One,
    /// It matters whether these transactions have ended, and we do not know.
    Unknown(Vec<Xid>),
}

/// Deals with the first leaf of the queue.
pub(super) fn reclaim(
    change: &mut Change<'_>,
    txns: &Transactions,
    index: Segment,
    probed: bool,
) -> Attempt<Reclaimed> {
    let mut fields = Header::read(**change, index)?.fields;
    if fields.first_empty == BlockAddress::NONE {
        return Ok(Reclaimed::Nothing);
    }
    let leaf = change.read(fields.first_empty)?.of(index, Kind::Index)?;
    require(
        leaf.position() == 0 && leaf.link() != BlockAddress::NONE,
        "it is wrongly listed as an empty leaf",
    )
    .map_err(|malformed| malformed.at(leaf.address()))?;
    // A leaf with no cell at all has no key to find its parent by. An insert has just purged it.
    let slots = 0..leaf.cell_count();
    let mut ended = None;
    if !slots.is_empty() && all_deleted(leaf, slots.clone()) {
        let mut xids: Vec<Xid> = slots.map(|slot| mark_at(leaf, slot).xid).collect();
        xids.sort_unstable();
        xids.dedup();
        let last = xids.iter().try_fold(leaf.cleaned(), |last, xid| {
            Some(last.max(txns.ended_by(*xid)?))
        });
        ended = last.filter(|last| *last <= txns.cluster.horizon());
        if ended.is_none() {
            xids.retain(|xid| !probed && txns.is_unknown(*xid));
            return Ok(if xids.is_empty() {
                Reclaimed::Nothing
            } else {
                Reclaimed::Unknown(xids)
            });
        }
    }
    fields.first_empty = leaf.link();
    if leaf.link() == leaf.address() {
        (fields.first_empty, fields.last_empty) = (BlockAddress::NONE, BlockAddress::NONE);
    }
    change.write(leaf.address())?;
    if !ended.map_or(Ok(false), |ended| {
        detach(change, index, &mut fields, leaf, ended)
    })? {
        change.emit(leaf.address(), Op::set_link(&BlockAddress::NONE));
    }
    set_fields(change, index, &fields).map(|()| Reclaimed::One)
}

/// Frees a leaf, and the branches that lead only to it. A neighbour gets its range. False if it is the only leaf.
fn detach(
    change: &mut Change<'_>,
    index: Segment,
    fields: &mut Fields,
    leaf: &Block,
    ended: Scn,
) -> Attempt<bool> {
    let mut path = Vec::new();
    let spot = descend(**change, index, Position::at(leaf, 0), |branch, slot| {
        path.push((branch, slot))
    })?;
    require(
        spot.leaf.address() == leaf.address(),
        "it holds entries that a search would seek elsewhere",
    )
    .map_err(|malformed| malformed.at(leaf.address()))?;
    let Some(fork) = path.iter().rposition(|(branch, _)| branch.cell_count() > 1) else {
        return Ok(false);
    };
    let (parent, slot) = path[fork];
    change.write(parent.address())?;
    change.emit(parent.address(), Op::RemoveCells { slot, count: 1 });
    change.emit(
        parent.address(),
        Op::set_cleaned(&spot.cleaned.max(ended).0.into()),
    );
    for node in path[fork + 1..]
        .iter()
        .map(|(branch, _)| *branch)
        .chain([leaf])
    {
        free(change, index, fields, node)?;
    }
    Ok(true)
}
