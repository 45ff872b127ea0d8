//! Blocks in memory, and the only ways to change them.
//!
//! ```text
//! | header, 24 bytes | body, by kind | tail, 12 bytes: the ASM trailer, with the SCN as version |
//! ```
//!
//! - A block's content is a function of its SCN: every change is an [`Op`] in some thread's redo.
//! - A `Block` is structurally sound. Bytes from a disk or a peer are checked on the way in, and
//!   ops check what they do, so accessors need not.

mod op;
pub(crate) mod piece;
pub(crate) mod row;
mod slotted;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use ashlar_asm_client::TRAILER_LEN;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub(crate) use op::{Delta, Op, apply, starts_afresh};
pub(crate) use slotted::{CELL_OVERHEAD, INITIAL_ITLS, ITL_LEN, Itl, empty_room};

use crate::error::{Error, Malformed, Result, require, require_format};
use crate::ids::{BlockAddress, Scn, Segment};

const FORMAT: u8 = 2;
/// Where the body starts.
pub(crate) const BODY: usize = size_of::<Header>();
const _: () = assert!(BODY == 24);

/// A structure that is stored as its bytes.
pub(crate) trait Layout:
    FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned
{
}
impl<T: FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned> Layout for T {}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    format: u8,
    kind: u8,
    /// Set by recovery if changes are missing from the block, so that it is never taken as current.
    lost: u8,
    reserved: [u8; 3],
    address: BlockAddress,
    segment: U32,
    scn: U64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    /// The header of a dropped segment.
    Free = 1,
    Control = 2,
    FileHeader = 3,
    ExtentBitmap = 4,
    SegmentHeader = 5,
    SpaceMap = 6,
    Heap = 7,
    Index = 8,
    TransactionTable = 9,
    Undo = 10,
    ExtentMap = 11,
}

impl Kind {
    fn from_byte(byte: u8) -> Result<Kind, Malformed> {
        use Kind::*;
        [
            Free,
            Control,
            FileHeader,
            ExtentBitmap,
            SegmentHeader,
            SpaceMap,
            Heap,
            Index,
            TransactionTable,
            Undo,
            ExtentMap,
        ]
        .into_iter()
        .find(|kind| *kind as u8 == byte)
        .ok_or(Malformed::Shape("its kind is unknown"))
    }
}

pub(crate) fn is_block_size(size: usize) -> bool {
    size.is_power_of_two() && (2048..=32768).contains(&size)
}

/// The bytes that a block of `size` has between header and tail.
pub(crate) const fn body_len(size: usize) -> usize {
    size - BODY - TRAILER_LEN
}

/// Fills in a block of a file that is not yet part of the database, and so needs no redo.
pub(crate) fn patched<T: Layout>(mut block: Block, offset: usize, value: &T) -> Block {
    block.bytes_mut()[offset..][..size_of::<T>()].copy_from_slice(value.as_bytes());
    block
}

/// One version of a block. Clones share their bytes until one is changed.
#[derive(Clone)]
pub(crate) struct Block(Arc<[u8]>);

impl Block {
    pub(crate) fn new(
        address: BlockAddress,
        size: usize,
        kind: Kind,
        segment: u32,
        scn: Scn,
    ) -> Block {
        assert!(is_block_size(size));
        let mut block = Block(std::iter::repeat_n(0, size).collect());
        *block.at_mut(0) = Header {
            format: FORMAT,
            kind: kind as u8,
            lost: 0,
            reserved: [0; 3],
            address,
            segment: segment.into(),
            scn: scn.0.into(),
        };
        if block.is_slotted() {
            block.format_slots();
        }
        block
    }

    /// Checks bytes that claim to be the block at `address`.
    pub(crate) fn decode(address: BlockAddress, bytes: &[u8]) -> Result<Block> {
        let check = || {
            require(is_block_size(bytes.len()), "its size is impossible")?;
            let block = Block(bytes.into());
            require_format(block.header().format, FORMAT)?;
            Kind::from_byte(block.header().kind)?;
            require(block.address() == address, "it belongs elsewhere")?;
            require(
                block.header().lost == 0,
                "changes to it were lost on every copy; restore it from a backup",
            )?;
            if block.is_slotted() {
                block.check_slots()?;
            }
            Ok(block)
        };
        check().map_err(|malformed: Malformed| malformed.at(address))
    }

    /// Makes every later `decode` fail, and leaves the contents for salvage.
    pub(crate) fn mark_lost(&mut self, scn: Scn) {
        self.at_mut::<Header>(0).lost = 1;
        self.set_scn(scn);
    }

    /// The whole block. The tail means nothing in memory.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn address(&self) -> BlockAddress {
        self.header().address
    }

    pub(crate) fn scn(&self) -> Scn {
        Scn(self.header().scn.get())
    }

    pub(crate) fn segment(&self) -> u32 {
        self.header().segment.get()
    }

    pub(crate) fn kind(&self) -> Kind {
        Kind::from_byte(self.header().kind).expect("a block is checked on its way in")
    }

    pub(crate) fn is(&self, kind: Kind) -> bool {
        self.header().kind == kind as u8
    }

    /// Checks that the block is the `kind` that a structure outside any segment says it is.
    pub(crate) fn of_kind(&self, kind: Kind) -> Result<&Block> {
        require(self.is(kind), "it is of the wrong kind")
            .map_err(|malformed| malformed.at(self.address()))?;
        Ok(self)
    }

    /// Checks that the block still belongs to `segment` (D9).
    pub(crate) fn of(&self, segment: Segment, kind: Kind) -> Result<&Block> {
        if self.segment() != segment.id() {
            return Err(Error::SegmentGone);
        }
        self.of_kind(kind)
    }

    /// The structure at a fixed `offset`, which must lie inside the smallest block.
    pub(crate) fn at<T: Layout>(&self, offset: usize) -> &T {
        T::ref_from_prefix(&self.0[offset..])
            .expect("the offset is inside the block")
            .0
    }

    /// As many `T` as fit between `offset` and the tail.
    pub(crate) fn array<T: Layout>(&self, offset: usize) -> &[T] {
        <[T]>::ref_from_prefix(&self.0[offset..self.end()])
            .expect("any length will do")
            .0
    }

    fn header(&self) -> &Header {
        self.at(0)
    }

    fn end(&self) -> usize {
        self.size() - TRAILER_LEN
    }

    fn is_slotted(&self) -> bool {
        self.is(Kind::Heap) || self.is(Kind::Index)
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        Arc::make_mut(&mut self.0)
    }

    fn at_mut<T: Layout>(&mut self, offset: usize) -> &mut T {
        T::mut_from_prefix(&mut self.bytes_mut()[offset..])
            .expect("the offset is inside the block")
            .0
    }

    fn set_scn(&mut self, scn: Scn) {
        self.at_mut::<Header>(0).scn = scn.0.into();
    }
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}
