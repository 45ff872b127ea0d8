//! A rollback segment that this instance owns: its ring of extents and its free slots.
//!
//! All its transactions append at one cursor. When an extent is full the cursor moves to the one
//! used longest ago, or to a new one if that is still needed. The order lives only in memory, since
//! a segment changes hands only when it has no open transaction.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::slot::Slot;
use super::undo::Cursor;
use crate::ids::{BlockAddress, Scn, Segment};
use crate::space::segment::Header;

struct RingExtent {
    first: BlockAddress,
    blocks: u32,
    /// The cursor's sequence when it was last here.
    sequence: u64,
    /// The last end of a transaction that may have written here.
    ended: Scn,
    ended_at: Instant,
}

/// Whether the extent used longest ago may be overwritten.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Oldest {
    Free,
    /// A snapshot may need it: overwrite it only if the segment cannot grow.
    Retained,
    /// An open transaction needs it, or it is of no use.
    InUse,
}

pub(super) struct Ring {
    /// Changed only under the cache's lock, together with the blocks that it describes.
    pub(super) cursor: Cursor,
    /// The cursor's extent is last.
    extents: VecDeque<RingExtent>,
    /// Used in turn, so that an ended transaction's SCN stays in its slot for as long as possible.
    free_slots: VecDeque<u16>,
    /// For each slot in use, the sequence of its transaction's first record.
    open: BTreeMap<u16, u64>,
}

impl Ring {
    pub(super) fn new(number: u16, segment: Segment, header: &Header<'_>, slots: &[Slot]) -> Ring {
        let sequence = header.fields.undo_sequence.get().into();
        // A cursor with no blocks, so that the first record moves it to an extent.
        let cursor = Cursor {
            number,
            segment,
            block_size: header.block_size,
            first: BlockAddress::NONE,
            blocks: 0,
            sequence,
            used: 0,
        };
        let mut ring = Ring {
            cursor,
            extents: VecDeque::new(),
            free_slots: (0..slots.len() as u16).collect(),
            open: BTreeMap::new(),
        };
        ring.add_extents(header);
        let ended = Scn(slots.iter().map(|slot| slot.ended.get()).max().unwrap_or(0));
        ring.extents
            .iter_mut()
            .for_each(|extent| extent.ended = ended);
        ring
    }

    pub(super) fn extent_count(&self) -> u32 {
        self.extents.len() as u32
    }

    /// Takes in the extents that the segment has gained, to be used next.
    pub(super) fn add_extents(&mut self, header: &Header<'_>) {
        for (index, extent) in header.extents.iter().enumerate().skip(self.extents.len()) {
            // The first extent starts with the header and the transaction table.
            let reserved = if index == 0 { 2 } else { 0 };
            let (first, blocks) = (
                extent.first.plus(reserved),
                extent.blocks.get().saturating_sub(reserved),
            );
            self.extents.push_front(RingExtent {
                first,
                blocks,
                sequence: 0,
                ended: Scn(0),
                ended_at: Instant::now(),
            });
        }
    }

    pub(super) fn oldest(&self, horizon: Scn, retention: Duration) -> Oldest {
        let oldest = &self.extents[0];
        // In the largest blocks, the header and the transaction table fill the first extent.
        let is_all_we_have = self.extents.len() == 1 && oldest.blocks == 0;
        if is_all_we_have || self.open.values().any(|first| *first <= oldest.sequence) {
            Oldest::InUse
        } else if oldest.ended > horizon && oldest.ended_at.elapsed() < retention {
            Oldest::Retained
        } else {
            Oldest::Free
        }
    }

    /// Moves the cursor to the oldest extent.
    pub(super) fn advance(&mut self) {
        let sequence = self.cursor.sequence + 1;
        let extent = &mut self.extents[0];
        extent.sequence = sequence;
        self.cursor = Cursor {
            first: extent.first,
            blocks: extent.blocks,
            sequence,
            used: 0,
            ..self.cursor
        };
        self.extents.rotate_left(1);
    }

    pub(super) fn open_count(&self) -> usize {
        self.open.len()
    }

    pub(super) fn next_slot(&self) -> Option<u16> {
        self.free_slots.front().copied()
    }

    /// Takes [`Ring::next_slot`] for a transaction whose first record is at the cursor.
    pub(super) fn take_slot(&mut self) {
        self.open.extend(
            self.free_slots
                .pop_front()
                .map(|slot| (slot, self.cursor.sequence)),
        );
    }

    pub(super) fn return_slot(&mut self, slot: u16, ended: Scn) {
        let Some(first) = self.open.remove(&slot) else {
            return;
        };
        self.free_slots.push_back(slot);
        let now = Instant::now();
        for extent in self
            .extents
            .iter_mut()
            .rev()
            .take_while(|extent| extent.sequence >= first)
        {
            (extent.ended, extent.ended_at) = (extent.ended.max(ended), now);
        }
    }
}
