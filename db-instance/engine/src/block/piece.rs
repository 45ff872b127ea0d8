//! Row pieces: the cells of a heap block.
//!
//! ```text
//! | lock | flags | column count | next piece, 8 bytes, if flagged | columns | padding |
//!        |<------------------------------- the body ------------------------------->|
//! ```
//!
//! The lock byte is 0, or the number from 1 of the ITL entry that last changed the piece. A body
//! is padded to the size of a forwarding head, so that any row can migrate and keep its id.

use bytes::{Buf, BufMut};

use super::row::{Row, RowRef, put_column, take_column};
use crate::error::{Malformed, require};
use crate::ids::RowId;

const HEAD: u8 = 1;
const DELETED: u8 = 2;
const HAS_NEXT: u8 = 4;
/// The last column goes on in the next piece.
const SPLIT: u8 = 8;

/// The body of a piece that an open or uncleaned transaction deleted.
pub(crate) const TOMBSTONE: &[u8] = &[DELETED];
const MIN_BODY: usize = 10;
/// The lock byte, the flags, the count, the link and the length of a column that is split.
pub(crate) const MAX_OVERHEAD: usize = 1 + MIN_BODY + 3;
const MAX_COLUMNS: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece<'a> {
    pub(crate) head: bool,
    pub(crate) next: Option<RowId>,
    split: bool,
    pub(crate) columns: RowRef<'a>,
}

impl<'a> Piece<'a> {
    /// A row in one piece, if its cell would take at most `limit` bytes.
    pub(crate) fn whole(row: RowRef<'a>, limit: usize) -> Option<Piece<'a>> {
        let piece = Piece {
            head: true,
            next: None,
            split: false,
            columns: row,
        };
        (row.count <= MAX_COLUMNS && piece.cell_len() <= limit).then_some(piece)
    }

    /// What a migrated row leaves behind.
    pub(crate) fn forwarding(next: RowId) -> Piece<'a> {
        Piece {
            head: true,
            next: Some(next),
            split: false,
            columns: RowRef {
                bytes: &[],
                count: 0,
            },
        }
    }

    /// `None` for an empty slot or a tombstone.
    #[inline]
    pub(crate) fn parse(mut body: &'a [u8]) -> Result<Option<Piece<'a>>, Malformed> {
        if body.is_empty() || body == TOMBSTONE {
            return Ok(None);
        }
        let padded = body.len() <= MIN_BODY;
        let flags = body.try_get_u8()?;
        require(
            flags & !(HEAD | HAS_NEXT | SPLIT) == 0,
            "a row has unknown flags",
        )?;
        let count = body.try_get_u8()?.into();
        let next = match flags & HAS_NEXT {
            0 => None,
            _ => Some(RowId::from_bytes(body.try_get_u64()?.to_be_bytes())),
        };
        let bytes = if padded {
            &body[..columns_len(body, count)?]
        } else {
            body
        };
        Ok(Some(Piece {
            head: flags & HEAD != 0,
            next,
            split: flags & SPLIT != 0,
            columns: RowRef { bytes, count },
        }))
    }

    /// The length of the body and the lock byte.
    pub(crate) fn cell_len(&self) -> usize {
        1 + (2 + self.next.map_or(0, |_| 8) + self.columns.bytes.len()).max(MIN_BODY)
    }

    /// Appends the body.
    pub(crate) fn encode(&self, output: &mut Vec<u8>) {
        let end = output.len() + self.cell_len() - 1;
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        output.put_u8(
            flag(self.head, HEAD) | flag(self.next.is_some(), HAS_NEXT) | flag(self.split, SPLIT),
        );
        output.put_u8(self.columns.count as u8);
        if let Some(next) = self.next {
            output.put_slice(&next.to_bytes());
        }
        output.put_slice(self.columns.bytes);
        output.resize(end, 0);
    }

    pub(crate) fn body(&self) -> Vec<u8> {
        let mut body = Vec::with_capacity(self.cell_len());
        self.encode(&mut body);
        body
    }
}

fn columns_len(bytes: &[u8], count: usize) -> Result<usize, Malformed> {
    let mut rest = bytes;
    for _ in 0..count {
        take_column(&mut rest)?;
    }
    Ok(bytes.len() - rest.len())
}

/// Checks a cell of a block that has `itls` ITL entries.
pub(super) fn check(cell: &[u8], itls: usize) -> Result<(), Malformed> {
    require(
        cell.len() >= 2 && usize::from(cell[0]) <= itls,
        "a row has an impossible lock",
    )?;
    let Some(Piece { columns, .. }) = Piece::parse(&cell[1..])? else {
        return Ok(());
    };
    require(
        columns_len(columns.bytes, columns.count)? == columns.bytes.len(),
        "a row has the wrong length",
    )
}

/// One piece's share of a long row.
#[derive(Default)]
pub(crate) struct Part {
    bytes: Vec<u8>,
    count: usize,
    split: bool,
}

impl Part {
    pub(crate) fn piece(&self, head: bool, next: Option<RowId>) -> Piece<'_> {
        Piece {
            head,
            next,
            split: self.split,
            columns: RowRef {
                bytes: &self.bytes,
                count: self.count,
            },
        }
    }

    fn push(&mut self, column: Option<&[u8]>) {
        put_column(&mut self.bytes, column);
        self.count += 1;
    }
}

/// Cuts a row into parts whose cells take at most `limit` bytes each.
pub(crate) fn cut(row: RowRef<'_>, limit: usize) -> Vec<Part> {
    let room = limit - MAX_OVERHEAD;
    let mut parts = Vec::new();
    let mut part = Part::default();
    for mut column in row.columns() {
        if part.count == MAX_COLUMNS || part.bytes.len() >= room {
            parts.push(std::mem::take(&mut part));
        }
        while let Some((now, later)) =
            column.and_then(|bytes| bytes.split_at_checked(room - part.bytes.len()))
            && !later.is_empty()
        {
            part.push(Some(now));
            part.split = true;
            parts.push(std::mem::take(&mut part));
            column = Some(later);
        }
        part.push(column);
    }
    parts.push(part);
    parts
}

/// Puts a row together from its pieces, in order.
#[derive(Default)]
pub(crate) struct Assembly {
    row: Row,
    unfinished: Option<Vec<u8>>,
}

impl Assembly {
    pub(crate) fn add(&mut self, piece: &Piece<'_>) {
        for (index, column) in piece.columns.columns().enumerate() {
            let goes_on = piece.split && index + 1 == piece.columns.count;
            if !goes_on && self.unfinished.is_none() {
                self.row.push(column);
                continue;
            }
            self.unfinished
                .get_or_insert_default()
                .put_slice(column.unwrap_or_default());
            if !goes_on {
                self.row.push(self.unfinished.take().as_deref());
            }
        }
    }

    pub(crate) fn finish(self) -> Row {
        self.row
    }
}
