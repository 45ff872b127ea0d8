//! Walks an index leaf by leaf, as a scan does, and checks that its branches and entries agree.

use super::node::{Position, find, mark_at, slot_for};
use crate::block::Block;
use crate::block::row::Entries;
use crate::cache::{Attempt, Blocks};
use crate::error::{Error, Result, require};
use crate::ids::{RowId, Scn, Segment};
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
        let (leaf, cleaned, next) = reader
            .txns
            .cache
            .view(|blocks| checked_leaf(blocks, self.index, from))
            .await?;
        if cleaned > reader.scn() {
            return Err(Error::SnapshotTooOld);
        }
        for slot in slot_for(&leaf, from)..leaf.cell_count() {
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

/// The leaf for `from`, the first snapshot for which it is whole, and where the next one starts.
fn checked_leaf(
    blocks: Blocks<'_>,
    index: Segment,
    from: Position<'_>,
) -> Attempt<(Block, Scn, Option<Bound>)> {
    let spot = find(blocks, index, from)?;
    let (leaf, upper) = (spot.leaf, spot.upper);
    let positions = || (0..leaf.cell_count()).map(|slot| Position::at(leaf, slot));
    let within = |entry| {
        spot.lower.is_none_or(|lower| lower <= entry) && upper.is_none_or(|upper| entry < upper)
    };
    require(
        positions().is_sorted_by(|a, b| a < b),
        "its entries are out of order",
    )
    .and(require(
        positions().all(within),
        "it holds entries that a search would seek elsewhere",
    ))
    .map_err(|malformed| malformed.at(leaf.address()))?;
    Ok((
        leaf.clone(),
        spot.cleaned,
        upper.map(|upper| (upper.key.to_vec(), upper.id)),
    ))
}
