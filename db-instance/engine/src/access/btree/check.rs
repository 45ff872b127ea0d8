//! Walks an index leaf by leaf, and checks that its branches, links and entries agree.
//!
//! A leaf's lower bound never changes, and entries only move right. So going on from the upper bound
//! that a leaf had when it was read meets each entry once, whatever splits meanwhile.

use super::node::{Position, find, mark_at};
use crate::block::Block;
use crate::block::row::Entries;
use crate::cache::{Attempt, Blocks};
use crate::error::{Error, Result, require};
use crate::ids::{BlockAddress, RowId, Segment};
use crate::txn::Reader;

type Bound = (Vec<u8>, RowId);

pub(crate) struct LeafWalk {
    index: Segment,
    /// Where the next leaf starts, if there is one.
    next: Option<Bound>,
}

impl LeafWalk {
    pub(crate) fn new(index: Segment) -> LeafWalk {
        LeafWalk {
            index,
            next: Some(Bound::default()),
        }
    }

    /// As [`crate::IndexCheck::next`].
    pub(crate) async fn next(
        &mut self,
        reader: &Reader,
        entries: &mut Entries,
        settled: &mut Vec<bool>,
    ) -> Result<bool> {
        entries.clear();
        settled.clear();
        let Some((key, id)) = &self.next else {
            return Ok(false);
        };
        let from = Position { key, id: *id };
        let (leaf, next) = reader
            .txns
            .cache
            .view(|blocks| checked_leaf(blocks, self.index, from))
            .await?;
        if leaf.cleaned() > reader.scn() {
            return Err(Error::SnapshotTooOld);
        }
        for slot in 0..leaf.cell_count() {
            let (Position { key, id }, mark) = (Position::at(&leaf, slot), mark_at(&leaf, slot));
            let seen = reader.sees(mark.xid).await?;
            if mark.deleted == 0 || !seen {
                entries.push(key, id);
                settled.push(seen);
            }
        }
        self.next = next;
        tokio::task::coop::consume_budget().await;
        Ok(true)
    }
}

/// The leaf that starts at `from`, and where the next one starts.
fn checked_leaf(
    blocks: Blocks<'_>,
    index: Segment,
    from: Position<'_>,
) -> Attempt<(Block, Option<Bound>)> {
    let spot = find(blocks, index, from)?;
    let (leaf, upper) = (spot.leaf, spot.upper);
    let following = match upper {
        Some(upper) => find(blocks, index, upper)?.leaf.address(),
        None => BlockAddress::NONE,
    };
    let positions = || (0..leaf.cell_count()).map(|slot| Position::at(leaf, slot));
    let within = |entry| from <= entry && upper.is_none_or(|upper| entry < upper);
    require(
        positions().is_sorted_by(|a, b| a < b),
        "its entries are out of order",
    )
    .and(require(
        spot.lower.unwrap_or(Position::start_of(&[])) == from && positions().all(within),
        "it holds entries that a search would seek elsewhere",
    ))
    .and(require(
        leaf.link() == following,
        "its link does not lead to the next leaf",
    ))
    .map_err(|malformed| malformed.at(leaf.address()))?;
    Ok((
        leaf.clone(),
        upper.map(|upper| (upper.key.to_vec(), upper.id)),
    ))
}
