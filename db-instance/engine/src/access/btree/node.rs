//! The cells of index blocks, and the way down to a leaf.
//!
//! ```text
//! leaf:   | deleted | transaction, 8 | ROWID, 8 | key |
//! branch: | child, 6 | unused, 3     | ROWID, 8 | key |    the least position under that child
//! ```
//!
//! A branch's first cell takes everything below its second, whatever position it names.

use zerocopy::{FromBytes, IntoBytes};

use crate::block::{Block, CELL_OVERHEAD, Kind, empty_room};
use crate::cache::{Attempt, Blocks};
use crate::error::{Error, Result, require};
use crate::ids::{BlockAddress, RowId, Scn, Segment};
use crate::txn::undo::Mark;

pub(super) const LEAD: usize = size_of::<Mark>();
const FIXED: usize = LEAD + 8;

/// A place in an index's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position<'a> {
    pub(super) key: &'a [u8],
    pub(super) id: RowId,
}

impl<'a> Position<'a> {
    /// Before every entry that has `key`.
    pub(super) fn start_of(key: &'a [u8]) -> Position<'a> {
        Position {
            key,
            id: RowId::default(),
        }
    }

    #[inline]
    pub(super) fn at(node: &'a Block, slot: u16) -> Position<'a> {
        let cell = node
            .cell(slot)
            .get(LEAD..)
            .and_then(<[u8]>::split_first_chunk);
        cell.map_or(Position::start_of(&[]), |(id, key)| Position {
            key,
            id: RowId::from_bytes(*id),
        })
    }

    /// What its cell takes from a node's free space.
    pub(super) fn cost(self) -> usize {
        CELL_OVERHEAD + FIXED + self.key.len()
    }

    pub(super) fn leaf_cell(self, mark: Mark) -> Vec<u8> {
        [mark.as_bytes(), &self.id.to_bytes(), self.key].concat()
    }

    pub(super) fn branch_cell(self, child: BlockAddress) -> Vec<u8> {
        [child.as_bytes(), &[0; 3], &self.id.to_bytes(), self.key].concat()
    }

    /// Three cells must fit in a node, so that a split always makes room.
    pub(super) fn check_length(self, node: &Block) -> Result<()> {
        let (length, limit) = (
            self.key.len(),
            empty_room(node.size(), Kind::Index) / 3 - CELL_OVERHEAD - FIXED,
        );
        if length > limit {
            Err(Error::KeyTooLong { length, limit })
        } else {
            Ok(())
        }
    }
}

pub(super) fn mark_at(leaf: &Block, slot: u16) -> Mark {
    Mark::read_from_prefix(leaf.cell(slot))
        .map(|(mark, _)| mark)
        .unwrap_or_default()
}

/// The first slot from `from` on for which `before` is false.
fn partition(node: &Block, from: u16, before: impl Fn(Position<'_>) -> bool) -> u16 {
    let (mut low, mut high) = (from, node.cell_count());
    while low < high {
        let middle = low.midpoint(high);
        if before(Position::at(node, middle)) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    low
}

/// The slot of a leaf's first entry at or after `position`.
pub(super) fn slot_for(leaf: &Block, position: Position<'_>) -> u16 {
    partition(leaf, 0, |entry| entry < position)
}

/// Where a position belongs.
pub(super) struct Spot<'a> {
    pub(super) leaf: &'a Block,
    /// As [`slot_for`].
    pub(super) slot: u16,
    /// The leaf is for positions from `lower` on and below `upper`.
    pub(super) lower: Option<Position<'a>>,
    pub(super) upper: Option<Position<'a>>,
    /// Entries may be missing for a snapshot before this. A branch answers for the leaves that it has lost.
    pub(super) cleaned: Scn,
}

impl Spot<'_> {
    pub(super) fn holds(&self, position: Position<'_>) -> bool {
        self.slot < self.leaf.cell_count() && Position::at(self.leaf, self.slot) == position
    }
}

pub(super) fn find<'a>(
    blocks: Blocks<'a>,
    index: Segment,
    position: Position<'_>,
) -> Attempt<Spot<'a>> {
    descend(blocks, index, position, |_, _| {})
}

/// Like [`find`], and tells `passing` of each branch and the slot taken there.
pub(super) fn descend<'a>(
    blocks: Blocks<'a>,
    index: Segment,
    position: Position<'_>,
    mut passing: impl FnMut(&'a Block, u16),
) -> Attempt<Spot<'a>> {
    let mut node = blocks.read(index.anchor())?.of(index, Kind::Index)?;
    let (mut lower, mut upper, mut cleaned) = (None, None, node.cleaned());
    while node.position() > 0 {
        let next = partition(node, 1, |separator| separator <= position);
        lower = (next > 1).then(|| Position::at(node, next - 1)).or(lower);
        upper = (next < node.cell_count())
            .then(|| Position::at(node, next))
            .or(upper);
        passing(node, next - 1);
        node = child(blocks, index, node, next - 1)?;
        cleaned = cleaned.max(node.cleaned());
    }
    Ok(Spot {
        leaf: node,
        slot: slot_for(node, position),
        lower,
        upper,
        cleaned,
    })
}

fn child_address(branch: &Block, slot: u16) -> BlockAddress {
    BlockAddress::read_from_prefix(branch.cell(slot))
        .map(|(child, _)| child)
        .unwrap_or_default()
}

pub(super) fn child<'a>(
    blocks: Blocks<'a>,
    index: Segment,
    branch: &Block,
    slot: u16,
) -> Attempt<&'a Block> {
    let child = blocks
        .read(child_address(branch, slot))?
        .of(index, Kind::Index)?;
    require(
        branch.position().checked_sub(1) == Some(child.position()),
        "its child is at the wrong height",
    )
    .map_err(|malformed| malformed.at(branch.address()))?;
    Ok(child)
}

/// Between different keys the ROWID is left out, so that a search for a key goes straight to its leaf.
pub(super) fn separator(node: &Block, at: u16) -> Position<'_> {
    let first = Position::at(node, at);
    if node.position() == 0 && Position::at(node, at - 1).key != first.key {
        Position::start_of(first.key)
    } else {
        first
    }
}

/// All of a cell but its key, in words.
pub(crate) fn explain_cell(node: &Block, slot: u16) -> String {
    let (Position { key, id }, mark) = (Position::at(node, slot), mark_at(node, slot));
    let length = key.len();
    if node.position() > 0 {
        return format!(
            "key of {length} bytes, child in {}",
            child_address(node, slot)
        );
    }
    let state = if mark.deleted == 0 { "live" } else { "deleted" };
    format!(
        "{state}, key of {length} bytes, {id}, transaction {}",
        mark.xid
    )
}

/// Tells `visit` of every entry that has `key`.
pub(super) fn each_with_key(
    blocks: Blocks<'_>,
    index: Segment,
    key: &[u8],
    mut visit: impl FnMut(RowId, Mark),
) -> Attempt<()> {
    let mut from = Position::start_of(key);
    loop {
        let Spot {
            leaf, slot, upper, ..
        } = find(blocks, index, from)?;
        for slot in
            (slot..leaf.cell_count()).take_while(|slot| Position::at(leaf, *slot).key == key)
        {
            visit(Position::at(leaf, slot).id, mark_at(leaf, slot));
        }
        match upper {
            Some(upper) if upper.key == key && upper > from => from.id = upper.id,
            _ => return Ok(()),
        }
    }
}
