//! Rows in memory: lists of byte strings or nulls, encoded as they are in blocks.
//!
//! A column is its length and then its bytes. The length is one byte up to 250, or `0xFE` and two
//! bytes. `0xFF` is a null. `0xFD` and four bytes occurs only in memory, since blocks hold a long
//! column in parts.

use bytes::{Buf, BufMut};

use crate::codec::take;
use crate::error::Malformed;
use crate::ids::RowId;

const SHORT_MAX: usize = 250;
const FOUR_BYTES: u8 = 0xFD;
const TWO_BYTES: u8 = 0xFE;
const NULL: u8 = 0xFF;

pub(super) fn put_column(output: &mut Vec<u8>, column: Option<&[u8]>) {
    let Some(bytes) = column else {
        return output.put_u8(NULL);
    };
    if bytes.len() <= SHORT_MAX {
        output.put_u8(bytes.len() as u8);
    } else if let Ok(length) = u16::try_from(bytes.len()) {
        output.put_u8(TWO_BYTES);
        output.put_u16_le(length);
    } else {
        // A longer value makes the row too long to store, which is checked by the row's size.
        output.put_u8(FOUR_BYTES);
        output.put_u32_le(bytes.len() as u32);
    }
    output.put_slice(bytes);
}

#[inline]
pub(super) fn take_column<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
    let length = match input.try_get_u8()? {
        NULL => return Ok(None),
        TWO_BYTES => input.try_get_u16_le()?.into(),
        FOUR_BYTES => input.try_get_u32_le()? as usize,
        short => short.into(),
    };
    take(input, length).map(Some)
}

/// A row being built, or one that was fetched.
#[derive(Clone, Debug, Default)]
pub struct Row {
    bytes: Vec<u8>,
    count: usize,
    /// Nulls that are stored only if a value follows them.
    trailing_nulls: usize,
}

impl Row {
    pub fn push(&mut self, column: Option<&[u8]>) {
        if column.is_none() {
            self.trailing_nulls += 1;
            return;
        }
        self.bytes.put_bytes(NULL, self.trailing_nulls);
        self.count += std::mem::take(&mut self.trailing_nulls) + 1;
        put_column(&mut self.bytes, column);
    }

    pub fn clear(&mut self) {
        self.set(RowRef {
            bytes: &[],
            count: 0,
        });
    }

    pub fn view(&self) -> RowRef<'_> {
        RowRef {
            bytes: &self.bytes,
            count: self.count,
        }
    }

    pub(crate) fn set(&mut self, row: RowRef<'_>) {
        self.bytes.clear();
        self.bytes.put_slice(row.bytes);
        (self.count, self.trailing_nulls) = (row.count, 0);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowRef<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) count: usize,
}

impl<'a> RowRef<'a> {
    /// The columns, without the trailing nulls.
    #[inline]
    pub fn columns(self) -> impl Iterator<Item = Option<&'a [u8]>> {
        let mut rest = self.bytes;
        (0..self.count).map_while(move |_| take_column(&mut rest).ok())
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.columns().nth(index).flatten()
    }

    pub fn to_row(self) -> Row {
        Row {
            bytes: self.bytes.to_vec(),
            count: self.count,
            trailing_nulls: 0,
        }
    }

    pub fn encoded_len(self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn column_count(self) -> usize {
        self.count
    }
}

/// Byte strings laid end to end, each with a tag.
#[derive(Debug, Default)]
struct Packed<T> {
    bytes: Vec<u8>,
    ends: Vec<(usize, T)>,
}

impl<T: Copy> Packed<T> {
    fn push(&mut self, bytes: &[u8], tag: T) {
        self.bytes.put_slice(bytes);
        self.ends.push((self.bytes.len(), tag));
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    fn get(&self, index: usize) -> (&[u8], T) {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before].0);
        let (end, tag) = self.ends[index];
        (&self.bytes[start..end], tag)
    }

    fn memory(&self) -> usize {
        self.bytes.len() + size_of_val(self.ends.as_slice())
    }
}

/// A reusable batch of rows and their ids.
#[derive(Debug, Default)]
pub struct Rows(Packed<(RowId, usize)>);

impl Rows {
    pub fn push(&mut self, row: RowRef<'_>) {
        self.push_at(RowId::default(), row);
    }

    pub(crate) fn push_at(&mut self, id: RowId, row: RowRef<'_>) {
        self.0.push(row.bytes, (id, row.count));
    }

    pub(crate) fn set_id(&mut self, index: usize, id: RowId) {
        self.0.ends[index].1.0 = id;
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn len(&self) -> usize {
        self.0.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that the rows take.
    pub fn bytes(&self) -> usize {
        self.0.memory()
    }

    #[inline]
    pub fn get(&self, index: usize) -> (RowId, RowRef<'_>) {
        let (bytes, (id, count)) = self.0.get(index);
        (id, RowRef { bytes, count })
    }

    pub fn iter(&self) -> impl Iterator<Item = (RowId, RowRef<'_>)> {
        (0..self.len()).map(|index| self.get(index))
    }
}

/// A reusable batch of index entries.
#[derive(Debug, Default)]
pub struct Entries(Packed<RowId>);

impl Entries {
    pub fn push(&mut self, key: &[u8], id: RowId) {
        self.0.push(key, id);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn len(&self) -> usize {
        self.0.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that the entries take.
    pub fn bytes(&self) -> usize {
        self.0.memory()
    }

    #[inline]
    pub fn get(&self, index: usize) -> (&[u8], RowId) {
        self.0.get(index)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], RowId)> {
        (0..self.len()).map(|index| self.get(index))
    }
}
