//! A rollback segment's transaction table: the block after its header, as an array of slots.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::block::{BODY, Block, Kind, Op};
use crate::cache::{Attempt, Change};
use crate::error::{Malformed, Result};
use crate::ids::{Segment, UndoAddress, Xid};

pub(super) const ENDED: u8 = 0;
pub(super) const ACTIVE: u8 = 1;
/// Committed, and the segments that it dropped or truncated have yet to be dealt with.
pub(super) const DROPPING: u8 = 2;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Slot {
    /// How many transactions have used the slot. The rest describes the last of them.
    pub(super) wrap: U32,
    /// Its begin record, which leads to those of the slot's earlier transactions.
    pub(super) begin: UndoAddress,
    /// Its last undo record that has not been rolled back.
    pub(super) last: UndoAddress,
    /// When it ended. While it is active, when the one before it did.
    pub(super) ended: U64,
    pub(super) state: u8,
    pub(super) reserved: [u8; 3],
}
const _: () = assert!(size_of::<Slot>() == 40);

impl Slot {
    /// The wrap of the last transaction to end here, at `self.ended`.
    pub(super) fn ended_wrap(&self) -> u32 {
        self.wrap
            .get()
            .saturating_sub((self.state == ACTIVE).into())
    }
}

pub(super) fn slots(table: &Block, segment: Segment) -> Result<&[Slot]> {
    Ok(table.of(segment, Kind::TransactionTable)?.array(BODY))
}

pub(super) fn slot_of(table: &Block, segment: Segment, xid: Xid) -> Result<Slot> {
    let slot = slots(table, segment)?.get(usize::from(xid.slot())).copied();
    slot.ok_or_else(|| {
        Malformed::Shape("a transaction names a slot that it lacks").at(table.address())
    })
}

fn offset(xid: Xid) -> usize {
    BODY + usize::from(xid.slot()) * size_of::<Slot>()
}

pub(super) fn set_slot(change: &mut Change<'_>, segment: Segment, xid: Xid, slot: &Slot) {
    change.emit(segment.anchor(), Op::patch(offset(xid), slot));
}

pub(super) fn set_last(
    change: &mut Change<'_>,
    segment: Segment,
    xid: Xid,
    last: UndoAddress,
) -> Attempt<()> {
    change.write(segment.anchor())?;
    change.emit(
        segment.anchor(),
        Op::patch(offset(xid) + std::mem::offset_of!(Slot, last), &last),
    );
    Ok(())
}

/// The slots that have been used, each with the state of its last transaction.
pub(crate) fn explain_slots(table: &Block) -> impl Iterator<Item = (usize, String)> {
    let used = table
        .array::<Slot>(BODY)
        .iter()
        .enumerate()
        .filter(|(_, slot)| slot.wrap != 0);
    used.map(|(place, slot)| match slot.state {
        ACTIVE => (place, format!("wrap {}, active", slot.wrap)),
        _ => (
            place,
            format!("wrap {}, ended at SCN {}", slot.wrap, slot.ended),
        ),
    })
}
