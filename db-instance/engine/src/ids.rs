//! The names of things: moments, blocks, rows, segments, transactions and undo records.

use std::fmt;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// A system change number: a reading of the database's Lamport clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scn(pub u64);

/// A block of a data file, or of the control file, which is file 0. File numbers are never reused.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub(crate) struct BlockAddress {
    file: U16,
    block: U32,
}

impl BlockAddress {
    /// Stands for "no block" in links. It is the control file's header, to which nothing links.
    pub(crate) const NONE: BlockAddress = BlockAddress::new(0, 0);

    pub(crate) const fn new(file: u16, block: u32) -> BlockAddress {
        BlockAddress {
            file: U16::new(file),
            block: U32::new(block),
        }
    }

    pub(crate) fn file(self) -> u16 {
        self.file.get()
    }

    pub(crate) fn block(self) -> u32 {
        self.block.get()
    }

    pub(crate) fn plus(self, blocks: u32) -> BlockAddress {
        BlockAddress::new(self.file(), self.block().saturating_add(blocks))
    }

    pub(crate) fn to_wire(self) -> u64 {
        u64::from(self.file()) << 32 | u64::from(self.block())
    }

    pub(crate) fn from_wire(wire: u64) -> BlockAddress {
        BlockAddress::new((wire >> 32) as u16, wire as u32)
    }
}

impl fmt::Display for BlockAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.file() {
            0 => write!(f, "block {} of the control file", self.block()),
            file => write!(f, "block {} of file {file}", self.block()),
        }
    }
}

const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

/// Where a row's head lies. It stays the same for as long as the row lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowId(u64);

impl RowId {
    pub(crate) fn new(block: BlockAddress, slot: u16) -> RowId {
        RowId(block.to_wire() << 16 | u64::from(slot))
    }

    pub(crate) fn block(self) -> BlockAddress {
        BlockAddress::from_wire(self.0 >> 16)
    }

    pub(crate) fn slot(self) -> u16 {
        self.0 as u16
    }

    /// Bytes that sort as the ids do.
    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; 8]) -> RowId {
        RowId(u64::from_be_bytes(bytes))
    }

    /// The id whose [`RowId::extended`] form in `segment` is `text`.
    pub(crate) fn from_extended(text: &str, segment: Segment) -> Option<RowId> {
        let field = |range: std::ops::Range<usize>| {
            let digits = text.as_bytes().get(range)?;
            digits.iter().try_fold(0, |value, digit| {
                Some(value << 6 | DIGITS.iter().position(|it| it == digit)? as u64)
            })
        };
        let block = BlockAddress::new(field(6..9)? as u16, field(9..15)? as u32);
        Some(RowId::new(block, field(15..18)? as u16)).filter(|id| id.extended(segment) == text)
    }

    /// The extended ROWID: segment, file, block and row in 6, 3, 6 and 3 base-64 digits.
    pub fn extended(self, segment: Segment) -> String {
        let block = self.block();
        [
            (segment.id(), 6),
            (block.file().into(), 3),
            (block.block(), 6),
            (self.slot().into(), 3),
        ]
        .into_iter()
        .flat_map(|(value, width)| (0..width).rev().map(move |place| value >> (6 * place) & 63))
        .map(|digit| char::from(DIGITS[digit as usize]))
        .collect()
    }
}

impl fmt::Display for RowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "row {} in {}", self.slot(), self.block())
    }
}

/// The storage of one table, index or rollback segment. Its id is never reused.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Segment {
    id: U32,
    header: BlockAddress,
    format: U16,
    created: U64,
}

const SEGMENT_FORMAT: u16 = 1;

impl Segment {
    pub(crate) fn new(id: u32, header: BlockAddress, created: Scn) -> Segment {
        Segment {
            id: id.into(),
            header,
            format: SEGMENT_FORMAT.into(),
            created: created.0.into(),
        }
    }

    pub fn id(self) -> u32 {
        self.id.get()
    }

    /// When it was made. Its transaction committed later: see [`crate::Snapshot::sees`].
    pub(crate) fn created(self) -> Scn {
        Scn(self.created.get())
    }

    pub(crate) fn header(self) -> BlockAddress {
        self.header
    }

    /// The block after the header: a table's first space map, an index's root, or a rollback
    /// segment's transaction table.
    pub(crate) fn anchor(self) -> BlockAddress {
        self.header.plus(1)
    }

    pub fn to_bytes(self) -> [u8; 20] {
        zerocopy::transmute!(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Segment> {
        Segment::read_from_bytes(bytes)
            .ok()
            .filter(|segment| segment.format == SEGMENT_FORMAT)
    }
}

/// A transaction: the `wrap`th use of a slot in a rollback segment's transaction table.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub(crate) struct Xid(U64);

impl Xid {
    /// No transaction. Rollback segments are numbered from 1.
    pub(crate) const NONE: Xid = Xid(U64::ZERO);

    pub(crate) fn new(segment: u16, slot: u16, wrap: u32) -> Xid {
        Xid::from_wire(u64::from(segment) << 48 | u64::from(slot) << 32 | u64::from(wrap))
    }

    pub(crate) fn segment(self) -> u16 {
        (self.0.get() >> 48) as u16
    }

    pub(crate) fn slot(self) -> u16 {
        (self.0.get() >> 32) as u16
    }

    pub(crate) fn wrap(self) -> u32 {
        self.0.get() as u32
    }

    pub(crate) fn with_wrap(self, wrap: u32) -> Xid {
        Xid::new(self.segment(), self.slot(), wrap)
    }

    pub(crate) fn to_wire(self) -> u64 {
        self.0.get()
    }

    pub(crate) fn from_wire(wire: u64) -> Xid {
        Xid(wire.into())
    }
}

impl fmt::Display for Xid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.segment(), self.slot(), self.wrap())
    }
}

/// Where an undo record starts. `sequence` tells this use of the block from earlier and later ones.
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
pub(crate) struct UndoAddress {
    pub(crate) block: BlockAddress,
    pub(crate) offset: U16,
    pub(crate) sequence: U32,
}

impl UndoAddress {
    pub(crate) const NONE: UndoAddress = UndoAddress {
        block: BlockAddress::NONE,
        offset: U16::ZERO,
        sequence: U32::ZERO,
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extended_rowid_has_segment_file_block_and_row() {
        let segment = Segment::new(65, BlockAddress::new(4, 16), Scn(9));
        let id = RowId::new(BlockAddress::new(4, 4096 + 27), 63);
        assert_eq!(id.extended(segment), "AAAABBAAEAAABAbAA/");
        assert_eq!(
            RowId::from_extended("AAAABBAAEAAABAbAA/", segment),
            Some(id)
        );
        for other in [
            "",
            "AAAABCAAEAAABAbAA/",
            "AAAABB/AEAAABAbAA/",
            "AAAABBAAEAAABAbAA/A",
            "AAAABBAAEAAABAbAé",
        ] {
            assert_eq!(RowId::from_extended(other, segment), None, "{other}");
        }
    }

    #[test]
    fn segment_bytes_are_pinned() {
        let segment = Segment::new(65, BlockAddress::new(4, 16), Scn(9));
        let mut bytes = [65, 0, 0, 0, 4, 0, 16, 0, 0, 0, 1, 0, 9, 0, 0, 0, 0, 0, 0, 0];
        assert_eq!(segment.to_bytes(), bytes);
        assert_eq!(Segment::from_bytes(&bytes), Some(segment));
        bytes[10] = 2;
        assert_eq!(Segment::from_bytes(&bytes), None);
    }

    #[test]
    fn addresses_sort_by_number_not_by_bytes() {
        assert!(BlockAddress::new(1, 255) < BlockAddress::new(1, 256));
        assert!(BlockAddress::new(255, 9) < BlockAddress::new(256, 0));
    }
}
