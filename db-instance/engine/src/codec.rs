//! Checked reading of variable-length structures, beside what `bytes::Buf` offers.

use bytes::{Buf, BufMut};
use zerocopy::FromBytes;

use crate::error::Malformed;

pub(crate) fn take<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8], Malformed> {
    input
        .split_off(..length)
        .ok_or(Malformed::Shape("it ends too soon"))
}

pub(crate) fn take_struct<T: FromBytes>(input: &mut &[u8]) -> Result<T, Malformed> {
    T::read_from_bytes(take(input, size_of::<T>())?)
        .map_err(|_| Malformed::Shape("it ends too soon"))
}

/// Reads what [`put_short`] wrote.
pub(crate) fn take_short<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let length = input.try_get_u16_le()?;
    take(input, length.into())
}

/// Writes at most a block's worth of bytes, after their length.
pub(crate) fn put_short(output: &mut Vec<u8>, bytes: &[u8]) {
    output.put_u16_le(u16::try_from(bytes.len()).expect("no more than a block"));
    output.put_slice(bytes);
}
