//! The body of heap and index blocks: variable-length cells behind a directory.
//!
//! ```text
//! | fields, 24 | ITL, 32 each | table directory, 4 each | row directory, 4 each | free | cells |
//! ```
//!
//! Only heap blocks have an ITL and a table directory. A heap's slots keep their numbers, and an
//! empty one is reused but never reclaimed. An index's slots shift to stay in key order. Free space
//! is gathered only when a cell does not fit otherwise.

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{BODY, Block, Kind, Op, body_len, piece};
use crate::error::{Malformed, require};
use crate::ids::{BlockAddress, Scn, UndoAddress, Xid};

pub(crate) const ITL_LEN: usize = size_of::<Itl>();
/// A row's lock byte counts ITL entries from 1.
pub(super) const MAX_ITLS: usize = 255;
/// What a cell costs in the row directory.
pub(crate) const CELL_OVERHEAD: usize = size_of::<Slot>();
pub(crate) const INITIAL_ITLS: usize = 2;
const ITLS: usize = BODY + size_of::<Fields>();
const _: () = assert!(ITLS == 48 && ITL_LEN == 32);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Fields {
    cleaned: U64,
    link: BlockAddress,
    position: U16,
    itl_count: u8,
    table_count: u8,
    cell_count: U16,
    /// No cell lies below this offset.
    cell_start: U16,
    /// Unused bytes, gaps between cells included.
    free: U16,
}

const CLEANED: usize = BODY + std::mem::offset_of!(Fields, cleaned);
const LINK: usize = BODY + std::mem::offset_of!(Fields, link);
const POSITION: usize = BODY + std::mem::offset_of!(Fields, position);
const COUNTS: usize = BODY + std::mem::offset_of!(Fields, itl_count);

/// An entry of the interested transaction list.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub(crate) struct Itl {
    pub(crate) xid: Xid,
    /// The transaction's last undo record for this block.
    pub(crate) undo: UndoAddress,
    /// Zero until cleanout, and then an SCN by which the transaction had ended.
    pub(crate) ended_by: U64,
    /// Free bytes that the transaction needs in order to roll back (D9).
    pub(crate) credit: U16,
    pub(crate) reserved: U16,
}

impl Itl {
    /// Whether rows may still name this entry in their lock bytes.
    pub(crate) fn may_hold_locks(&self) -> bool {
        self.xid != Xid::NONE && self.ended_by == 0
    }
}

/// A table's share of the row directory.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Table {
    first_slot: U16,
    slots: U16,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Slot {
    offset: U16,
    length: U16,
}

impl Slot {
    fn range(self) -> std::ops::Range<usize> {
        let offset = usize::from(self.offset.get());
        offset..offset + usize::from(self.length.get())
    }
}

/// The free bytes of a new block.
pub(crate) fn empty_room(size: usize, kind: Kind) -> usize {
    let lists = if kind == Kind::Heap {
        INITIAL_ITLS * ITL_LEN + size_of::<Table>()
    } else {
        0
    };
    body_len(size) - size_of::<Fields>() - lists
}

impl<'a> Op<'a> {
    pub(crate) fn set_cleaned(scn: &'a U64) -> Op<'a> {
        Op::patch(CLEANED, scn)
    }

    pub(crate) fn set_link(link: &'a BlockAddress) -> Op<'a> {
        Op::patch(LINK, link)
    }

    pub(crate) fn set_position(position: &'a U16) -> Op<'a> {
        Op::patch(POSITION, position)
    }

    pub(crate) fn set_itl(index: usize, itl: &'a Itl) -> Op<'a> {
        Op::patch(ITLS + index * ITL_LEN, itl)
    }
}

impl Block {
    /// Every transaction whose marks were removed from the block had ended by this SCN.
    pub(crate) fn cleaned(&self) -> Scn {
        Scn(self.fields().cleaned.get())
    }

    /// A heap block's space map, or the next block in an index's queue of empty leaves or stack of free blocks.
    pub(crate) fn link(&self) -> BlockAddress {
        self.fields().link
    }

    /// A heap block's entry in its space map, or an index block's height above the leaves.
    pub(crate) fn position(&self) -> u16 {
        self.fields().position.get()
    }

    pub(crate) fn free(&self) -> usize {
        self.fields().free.get().into()
    }

    pub(crate) fn itls(&self) -> &[Itl] {
        &self.array(ITLS)[..self.fields().itl_count.into()]
    }

    pub(crate) fn cell_count(&self) -> u16 {
        self.fields().cell_count.get()
    }

    /// Empty if the slot is unused or does not exist.
    pub(crate) fn cell(&self, slot: u16) -> &[u8] {
        self.slots()
            .get(usize::from(slot))
            .map_or(&[], |slot| &self.0[slot.range()])
    }

    pub(crate) fn cells(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        self.slots().iter().map(|slot| &self.0[slot.range()])
    }

    fn fields(&self) -> &Fields {
        self.at(BODY)
    }

    fn fields_mut(&mut self) -> &mut Fields {
        self.at_mut(BODY)
    }

    fn tables_start(&self) -> usize {
        ITLS + usize::from(self.fields().itl_count) * ITL_LEN
    }

    fn slot_offset(&self, slot: u16) -> usize {
        self.tables_start()
            + usize::from(self.fields().table_count) * size_of::<Table>()
            + usize::from(slot) * CELL_OVERHEAD
    }

    fn directory_end(&self) -> usize {
        self.slot_offset(self.cell_count())
    }

    fn slots(&self) -> &[Slot] {
        &self.array(self.slot_offset(0))[..self.cell_count().into()]
    }

    fn set_slot(&mut self, slot: u16, offset: usize, length: usize) {
        *self.at_mut(self.slot_offset(slot)) = Slot {
            offset: (offset as u16).into(),
            length: (length as u16).into(),
        };
    }

    fn set_free(&mut self, free: usize) {
        self.fields_mut().free.set(free as u16);
    }

    fn set_cell_count(&mut self, count: u16) {
        self.fields_mut().cell_count.set(count);
        if self.fields().table_count == 1 {
            self.at_mut::<Table>(self.tables_start()).slots.set(count);
        }
    }

    pub(super) fn format_slots(&mut self) {
        if self.is(Kind::Heap) {
            self.fields_mut().itl_count = INITIAL_ITLS as u8;
            self.fields_mut().table_count = 1;
        }
        let end = self.end();
        self.fields_mut().cell_start.set(end as u16);
        self.set_free(end - self.directory_end());
    }

    pub(super) fn check_slots(&self) -> Result<(), Malformed> {
        let start = usize::from(self.fields().cell_start.get());
        require(
            self.directory_end() <= start && start <= self.end(),
            "its directory overlaps its cells",
        )?;
        require(
            self.fields().table_count == u8::from(self.is(Kind::Heap)),
            "its table directory is wrong",
        )?;
        let mut used = 0;
        for range in self.slots().iter().map(|slot| slot.range()) {
            let inside = range.start >= start && range.end <= self.end();
            require(inside || range == (0..0), "a cell lies outside it")?;
            used += range.len();
            if self.is(Kind::Heap) && !range.is_empty() {
                piece::check(&self.0[range], self.itls().len())?;
            }
        }
        require(
            self.directory_end() + used + self.free() == self.end(),
            "its free space does not add up",
        )
    }

    /// Whether a patch of these bytes leaves the structure alone.
    pub(super) fn may_patch(&self, start: usize, end: usize) -> bool {
        end <= COUNTS || (start >= ITLS && end <= self.tables_start())
    }

    /// Takes `length` free bytes, and sees that the gap after the directory has that many.
    fn claim(&mut self, length: usize) -> Result<(), Malformed> {
        require(length <= self.free(), "a change does not fit in it")?;
        if usize::from(self.fields().cell_start.get()) - self.directory_end() < length {
            let old = self.clone();
            let mut start = self.end();
            for (slot, cell) in (0..).zip(old.cells()).filter(|(_, cell)| !cell.is_empty()) {
                start -= cell.len();
                self.bytes_mut()[start..][..cell.len()].copy_from_slice(cell);
                self.set_slot(slot, start, cell.len());
            }
            self.fields_mut().cell_start.set(start as u16);
        }
        self.set_free(self.free() - length);
        Ok(())
    }

    /// Replaces the cell in `slot`, which may be one past the last.
    pub(super) fn put_cell(&mut self, slot: u16, cell: &[u8]) -> Result<(), Malformed> {
        if slot >= self.cell_count() {
            return self.insert_cell(slot, cell);
        }
        let old = self.slots()[usize::from(slot)].range();
        self.set_slot(slot, 0, 0);
        self.set_free(self.free() + old.len());
        if cell.is_empty() {
            return Ok(());
        }
        let start = if cell.len() <= old.len() {
            self.set_free(self.free() - cell.len());
            old.start
        } else {
            self.claim(cell.len())?;
            self.fields_mut().cell_start -= cell.len() as u16;
            self.fields().cell_start.get().into()
        };
        self.bytes_mut()[start..][..cell.len()].copy_from_slice(cell);
        self.set_slot(slot, start, cell.len());
        Ok(())
    }

    pub(super) fn insert_cell(&mut self, slot: u16, cell: &[u8]) -> Result<(), Malformed> {
        require(
            slot <= self.cell_count(),
            "a change names a slot that it lacks",
        )?;
        self.claim(CELL_OVERHEAD)?;
        let (start, end) = (self.slot_offset(slot), self.directory_end());
        self.bytes_mut()
            .copy_within(start..end, start + CELL_OVERHEAD);
        self.set_slot(slot, 0, 0);
        self.set_cell_count(self.cell_count() + 1);
        self.put_cell(slot, cell)
    }

    pub(super) fn remove_cells(&mut self, slot: u16, count: u16) -> Result<(), Malformed> {
        let after = slot
            .checked_add(count)
            .filter(|after| *after <= self.cell_count());
        let after = after.ok_or(Malformed::Shape("a change names a slot that it lacks"))?;
        let freed: usize = (slot..after)
            .map(|slot| self.cell(slot).len() + CELL_OVERHEAD)
            .sum();
        let (to, from, end) = (
            self.slot_offset(slot),
            self.slot_offset(after),
            self.directory_end(),
        );
        self.bytes_mut().copy_within(from..end, to);
        self.set_cell_count(self.cell_count() - count);
        self.set_free(self.free() + freed);
        Ok(())
    }

    pub(super) fn splice_cell(
        &mut self,
        slot: u16,
        delta: super::Delta<'_>,
    ) -> Result<(), Malformed> {
        let old = self
            .slots()
            .get(usize::from(slot))
            .ok_or(Malformed::Shape("a change names a slot that it lacks"))?
            .range();
        if delta.new_len() == old.len() {
            let start = old.start + usize::from(delta.prefix);
            self.bytes_mut()[start..][..delta.middle.len()].copy_from_slice(delta.middle);
            return Ok(());
        }
        let cell = delta.apply(&self.0[old])?;
        self.put_cell(slot, &cell)
    }

    pub(super) fn grow_itl(&mut self) -> Result<(), Malformed> {
        require(self.itls().len() < MAX_ITLS, "its ITL cannot grow")?;
        self.claim(ITL_LEN)?;
        let (start, end) = (self.tables_start(), self.directory_end());
        self.bytes_mut().copy_within(start..end, start + ITL_LEN);
        *self.at_mut(start) = Itl::default();
        self.fields_mut().itl_count += 1;
        Ok(())
    }

    /// Unlocks the rows of a transaction that had ended by `scn`, and frees those that it deleted.
    pub(super) fn clean_itl(&mut self, index: u8, scn: Scn) -> Result<(), Malformed> {
        require(
            usize::from(index) < self.itls().len(),
            "a change names an ITL entry that it lacks",
        )?;
        for slot in 0..self.cell_count() {
            let range = self.slots()[usize::from(slot)].range();
            match self.0[range.clone()].split_first() {
                Some((lock, _)) if *lock != index + 1 => {}
                Some((_, piece::TOMBSTONE)) => self.put_cell(slot, &[])?,
                Some(_) => self.bytes_mut()[range.start] = 0,
                None => {}
            }
        }
        let itl: &mut Itl = self.at_mut(ITLS + usize::from(index) * ITL_LEN);
        itl.ended_by.set(scn.0);
        itl.credit.set(0);
        let cleaned = self.cleaned().max(scn);
        self.fields_mut().cleaned.set(cleaned.0);
        Ok(())
    }
}
