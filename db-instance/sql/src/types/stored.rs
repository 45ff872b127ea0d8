//! Values as the fields of a stored row. The dictionary's format version covers these forms.
//!
//! | Type | Bytes |
//! |---|---|
//! | boolean, integers, date, timestamps | two's complement, little-endian, as short as it can be |
//! | NUMBER | the scale in a byte, then the coefficient like an integer |
//! | floats | IEEE 754 double, little-endian |
//! | texts | UTF-8; CHAR(n) is padded with blanks |
//! | bytea | as they are |
//! | interval | months (4), days (4), microseconds (8), little-endian |
//!
//! [`pack`] adds a tag and a length, for rows that a sort or a hash table holds.

use bytes::{Buf, BufMut};

use super::datetime;
use super::{Decimal, Interval, Kind, Type, Value, text};
use crate::error::{Result, SqlError};

fn write_integer(value: i128, out: &mut Vec<u8>) {
    let significant_bits = 129 - (value ^ (value >> 127)).leading_zeros() as usize;
    out.extend_from_slice(&value.to_le_bytes()[..significant_bits.div_ceil(8)]);
}

fn read_integer(bytes: &[u8]) -> Option<i128> {
    let (last, rest) = bytes.split_last().filter(|(_, rest)| rest.len() < 16)?;
    Some(
        rest.iter()
            .rev()
            .fold(i128::from(*last as i8), |value, byte| {
                value << 8 | i128::from(*byte)
            }),
    )
}

/// Appends a value that is not NULL.
pub fn write(value: &Value, ty: Type, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        Value::Bool(value) => out.push(u8::from(*value)),
        Value::Int(value) | Value::Timestamp(value) => write_integer((*value).into(), out),
        Value::Date(days) => write_integer((*days).into(), out),
        Value::Float(value) => out.put_f64_le(*value),
        Value::Number(value) => {
            out.push(value.scale() as u8);
            write_integer(value.coefficient(), out);
        }
        Value::Text(value) => text::write_padded(value, ty, out),
        Value::Bytes(bytes) => out.extend_from_slice(bytes),
        Value::Interval(interval) => {
            out.put_i32_le(interval.months);
            out.put_i32_le(interval.days);
            out.put_i64_le(interval.micros);
        }
        Value::Array(items) => items.iter().for_each(|item| pack(item, out)),
    }
}

/// Reads a field into `value`, reusing its buffer.
pub fn read(field: Option<&[u8]>, ty: Type, value: &mut Value) -> Result<()> {
    match field {
        None => *value = Value::Null,
        Some(bytes) => decode(bytes, ty, value)
            .ok_or_else(|| SqlError::corrupt(format_args!("a stored {ty} value")))?,
    }
    Ok(())
}

fn decode(mut bytes: &[u8], ty: Type, value: &mut Value) -> Option<()> {
    *value = match ty.kind {
        _ if ty.array => {
            let mut items = Vec::new();
            while !bytes.is_empty() {
                unpack(&mut bytes, items.push_mut(Value::Null)).ok()?;
            }
            Value::Array(items)
        }
        Kind::Unknown | Kind::Char | Kind::Name | Kind::Varchar | Kind::Text => {
            let text = str::from_utf8(bytes).ok()?;
            value.set_text(if ty.kind == Kind::Char {
                text.trim_end_matches(' ')
            } else {
                text
            });
            return Some(());
        }
        Kind::Bytes => {
            value.set_bytes(bytes);
            return Some(());
        }
        Kind::Bool => Value::Bool(read_integer(bytes)? != 0),
        Kind::Number => Decimal::new(read_integer(bytes.get(1..)?)?, bytes[0].into())
            .ok()?
            .into(),
        Kind::Float4 | Kind::Float8 => Value::Float(f64::from_le_bytes(bytes.try_into().ok()?)),
        Kind::Date => {
            Value::Date(datetime::checked_date(read_integer(bytes)?.try_into().ok()?).ok()?)
        }
        Kind::Timestamp | Kind::TimestampTz => Value::Timestamp(
            datetime::checked_timestamp(read_integer(bytes)?.try_into().ok()?).ok()?,
        ),
        Kind::Interval if bytes.len() != 16 => return None,
        Kind::Interval => Interval {
            months: bytes.get_i32_le(),
            days: bytes.get_i32_le(),
            micros: bytes.get_i64_le(),
        }
        .into(),
        _ => Value::Int(read_integer(bytes)?.try_into().ok()?),
    };
    Some(())
}

/// The type that each tag of [`pack`] stands for; tag 0 is NULL.
const TAGS: [Type; 11] = [
    Type::of(Kind::Unknown),
    Type::of(Kind::Bool),
    Type::of(Kind::Int8),
    Type::of(Kind::Float8),
    Type::of(Kind::Number),
    Type::of(Kind::Text),
    Type::of(Kind::Bytes),
    Type::of(Kind::Date),
    Type::of(Kind::Timestamp),
    Type::of(Kind::Interval),
    Type::of(Kind::Unknown).in_array(),
];
const LONG: u8 = 255;

/// Appends a tag, a length (one byte, or 255 and four), and the value.
pub fn pack(value: &Value, out: &mut Vec<u8>) {
    let tag = match value {
        Value::Null => 0,
        Value::Bool(_) => 1,
        Value::Int(_) => 2,
        Value::Float(_) => 3,
        Value::Number(_) => 4,
        Value::Text(_) => 5,
        Value::Bytes(_) => 6,
        Value::Date(_) => 7,
        Value::Timestamp(_) => 8,
        Value::Interval(_) => 9,
        Value::Array(_) => 10,
    };
    out.extend_from_slice(&[tag, LONG]);
    let start = out.len();
    write(value, TAGS[usize::from(tag)], out);
    match out.len() - start {
        short @ ..255 => out[start - 1] = short as u8,
        long => drop(out.splice(start..start, (long as u32).to_le_bytes())),
    }
}

/// Takes one packed value off the front of `bytes`.
pub fn unpack(bytes: &mut &[u8], value: &mut Value) -> Result<()> {
    let mut header = || {
        let (tag, length) = (bytes.try_get_u8().ok()?, bytes.try_get_u8().ok()?);
        let length = if length == LONG {
            bytes.try_get_u32_le().ok()?
        } else {
            length.into()
        };
        Some((
            *TAGS.get(usize::from(tag))?,
            Some(bytes.split_off(..length as usize)?).filter(|_| tag != 0),
        ))
    };
    let (ty, field) = header().ok_or_else(|| SqlError::corrupt("a packed value"))?;
    read(field, ty, value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_is_pinned() {
        let interval = Interval {
            months: 1,
            days: 2,
            micros: 3,
        };
        let cases: [(Type, Value, &[u8]); 12] = [
            (Kind::Bool.into(), true.into(), &[1]),
            (Kind::Int4.into(), 0.into(), &[0]),
            (Kind::Int4.into(), 128.into(), &[0x80, 0]),
            (Kind::Int8.into(), (-129).into(), &[0x7f, 0xff]),
            (
                Kind::Number.into(),
                Decimal::parse("-12.50").unwrap().into(),
                &[2, 0x1e, 0xfb],
            ),
            (
                Kind::Float8.into(),
                1.5.into(),
                &[0, 0, 0, 0, 0, 0, 0xf8, 0x3f],
            ),
            (Type::sized(Kind::Char, 3), "é".into(), b"\xc3\xa9  "),
            (Kind::Text.into(), "".into(), b""),
            (Kind::Bytes.into(), vec![0, 255].into(), &[0, 255]),
            (Kind::Date.into(), Value::Date(-1), &[0xff]),
            (
                Kind::Timestamp.into(),
                Value::Timestamp(1_000_000),
                &[0x40, 0x42, 0x0f],
            ),
            (
                Kind::Interval.into(),
                interval.into(),
                &[1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0],
            ),
        ];
        for (ty, value, bytes) in cases {
            let (mut written, mut decoded) = (Vec::new(), Value::Null);
            write(&value, ty, &mut written);
            read(Some(bytes), ty, &mut decoded).unwrap();
            assert_eq!((written.as_slice(), decoded), (bytes, value));
        }
    }

    #[test]
    fn packed_values_round_trip() {
        let value = Value::Array(vec![
            Value::Null,
            "x".repeat(255).into(),
            "".into(),
            i64::MIN.into(),
        ]);
        let (mut packed, mut unpacked) = (Vec::new(), Value::Null);
        pack(&value, &mut packed);
        unpack(&mut packed.as_slice(), &mut unpacked).unwrap();
        assert_eq!(unpacked, value);
    }
}
