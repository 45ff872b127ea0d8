//! Reads a range of an index, a leaf at a time.

use std::ops::{Bound, RangeBounds};

use super::node::{Position, find, mark_at};
use crate::block::row::Entries;
use crate::error::{Error, Result};
use crate::ids::{RowId, Segment};
use crate::txn::Reader;

pub(crate) struct RangeScan {
    index: Segment,
    /// The position from which to go on.
    next: Option<(Vec<u8>, RowId)>,
    upper: Bound<Vec<u8>>,
}

impl RangeScan {
    pub(crate) fn new(index: Segment, lower: Bound<Vec<u8>>, upper: Bound<Vec<u8>>) -> RangeScan {
        let next = Some(match lower {
            Bound::Unbounded => Default::default(),
            Bound::Included(key) => (key, RowId::default()),
            Bound::Excluded(key) => (key, RowId::from_bytes([0xFF; 8])),
        });
        RangeScan { index, next, upper }
    }

    /// Refills `entries` with those that may lead to a row that the snapshot sees. False at the end.
    pub(crate) async fn next(&mut self, reader: &Reader, entries: &mut Entries) -> Result<bool> {
        entries.clear();
        let range = (Bound::Unbounded, self.upper.as_ref().map(Vec::as_slice));
        let within = |key: &[u8]| RangeBounds::<[u8]>::contains(&range, key);
        while entries.is_empty() {
            let Some((key, id)) = &self.next else {
                return Ok(false);
            };
            let found = reader.txns.cache.view(|blocks| {
                let spot = find(blocks, self.index, Position { key, id: *id })?;
                if spot.cleaned > reader.scn() {
                    return Err(Error::SnapshotTooOld.into());
                }
                let next = spot.upper.filter(|upper| within(upper.key));
                Ok((
                    spot.leaf.clone(),
                    spot.slot,
                    next.map(|next| (next.key.to_vec(), next.id)),
                ))
            });
            let (leaf, first, next) = found.await?;
            if next.is_some() {
                tokio::task::coop::consume_budget().await;
            }
            for slot in
                (first..leaf.cell_count()).take_while(|slot| within(Position::at(&leaf, *slot).key))
            {
                let (Position { key, id }, mark) =
                    (Position::at(&leaf, slot), mark_at(&leaf, slot));
                if mark.deleted == 0 || reader.knows(mark.xid) != Some(true) {
                    entries.push(key, id);
                }
            }
            self.next = next;
        }
        Ok(true)
    }
}
