//! Reads a range of an index, a leaf at a time.

use std::ops::{Bound, RangeBounds};

use super::node::{Position, find, mark_at};
use crate::block::Kind;
use crate::block::row::Entries;
use crate::cache::Blocks;
use crate::error::{Error, Result};
use crate::ids::{BlockAddress, RowId, Segment};
use crate::txn::Reader;

enum Next {
    Start(Bound<Vec<u8>>),
    Leaf(BlockAddress),
    End,
}

pub(crate) struct RangeScan {
    index: Segment,
    next: Next,
    upper: Bound<Vec<u8>>,
}

impl RangeScan {
    pub(crate) fn new(index: Segment, lower: Bound<Vec<u8>>, upper: Bound<Vec<u8>>) -> RangeScan {
        RangeScan {
            index,
            next: Next::Start(lower),
            upper,
        }
    }

    /// Refills `entries` with those that may lead to a row that the snapshot sees. False at the end.
    pub(crate) async fn next(&mut self, reader: &Reader, entries: &mut Entries) -> Result<bool> {
        entries.clear();
        let range = (Bound::Unbounded, self.upper.as_ref().map(Vec::as_slice));
        let within = |key: &[u8]| RangeBounds::<[u8]>::contains(&range, key);
        while entries.is_empty() {
            let cache = &reader.txns.cache;
            let (leaf, first, mut more) = match &self.next {
                Next::End => return Ok(false),
                Next::Leaf(address) => {
                    tokio::task::coop::consume_budget().await;
                    (cache.read(*address).await?, 0, true)
                }
                Next::Start(lower) => {
                    let from = match lower {
                        Bound::Unbounded => Position::start_of(&[]),
                        Bound::Included(key) => Position::start_of(key),
                        Bound::Excluded(key) => Position {
                            key,
                            id: RowId::from_bytes([0xFF; 8]),
                        },
                    };
                    let start = |blocks: Blocks<'_>| {
                        let spot = find(blocks, self.index, from)?;
                        Ok((
                            spot.leaf.clone(),
                            spot.slot,
                            spot.upper.is_some_and(|upper| within(upper.key)),
                        ))
                    };
                    cache.view(start).await?
                }
            };
            if leaf.of(self.index, Kind::Index)?.cleaned() > reader.scn() {
                return Err(Error::SnapshotTooOld);
            }
            for slot in first..leaf.cell_count() {
                let (Position { key, id }, mark) =
                    (Position::at(&leaf, slot), mark_at(&leaf, slot));
                if !within(key) {
                    more = false;
                    break;
                }
                if mark.deleted == 0 || reader.knows(mark.xid) != Some(true) {
                    entries.push(key, id);
                }
            }
            self.next = if more && leaf.link() != BlockAddress::NONE {
                Next::Leaf(leaf.link())
            } else {
                Next::End
            };
        }
        Ok(true)
    }
}
