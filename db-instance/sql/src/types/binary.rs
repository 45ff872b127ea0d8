//! Values in the binary format of PostgreSQL's protocol.

use std::fmt::Write;

use bytes::{Buf, BufMut};

use super::{Decimal, Interval, Kind, TimeZone, Type, Value, datetime, text};
use crate::error::{Result, SqlError, error};

const NEGATIVE: u16 = 0x4000;

/// Appends a field of a row or an array: its length, or -1 for NULL, and what `body` writes.
pub fn write_field(value: &Value, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    out.put_i32(-1);
    if !value.is_null() {
        let start = out.len();
        body(out);
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
}

pub fn write(value: &Value, ty: Type, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        Value::Bool(value) => out.push(u8::from(*value)),
        Value::Int(value) => out.put_int(*value, ty.size() as usize),
        Value::Float(value) if ty.kind == Kind::Float4 => out.put_f32(*value as f32),
        Value::Float(value) => out.put_f64(*value),
        Value::Number(value) => write_number(*value, out),
        Value::Text(value) => text::write_padded(value, ty, out),
        Value::Bytes(bytes) => out.extend_from_slice(bytes),
        Value::Date(days) => out.put_i32(*days),
        Value::Timestamp(micros) => out.put_i64(*micros),
        Value::Interval(interval) => {
            out.put_i64(interval.micros);
            out.put_i32(interval.days);
            out.put_i32(interval.months);
        }
        Value::Array(items) => {
            out.put_u32(u32::from(!items.is_empty()));
            out.put_u32(u32::from(items.iter().any(Value::is_null)));
            out.put_u32(ty.element().oid());
            if !items.is_empty() {
                out.put_u32(items.len() as u32);
                out.put_u32(1);
            }
            for item in items {
                write_field(item, out, |out| write(item, ty.element(), out));
            }
        }
    }
}

/// Groups of four digits, counted from the point.
fn write_number(value: Decimal, out: &mut Vec<u8>) {
    let (mut rest, scale) = (value.coefficient().unsigned_abs(), value.scale() as u32);
    let mut groups = Vec::with_capacity(11);
    if scale % 4 != 0 {
        let unit = 10u128.pow(scale % 4);
        groups.push((rest % unit * (10_000 / unit)) as u16);
        rest /= unit;
    }
    while rest > 0 {
        groups.push((rest % 10_000) as u16);
        rest /= 10_000;
    }
    let weight = groups.len() as i16 - scale.div_ceil(4) as i16 - 1;
    let groups = &groups[groups.iter().take_while(|group| **group == 0).count()..];
    out.put_u16(groups.len() as u16);
    out.put_i16(if groups.is_empty() { 0 } else { weight });
    out.put_u16(if value.coefficient() < 0 { NEGATIVE } else { 0 });
    out.put_u16(scale as u16);
    groups.iter().rev().for_each(|group| out.put_u16(*group));
}

fn invalid(ty: Type) -> SqlError {
    error!(BAD_BINARY, "incorrect binary data format for type {ty}")
}

pub fn read(mut bytes: &[u8], ty: Type) -> Result<Value> {
    if ty.array {
        return read_array(bytes, ty);
    }
    if ty.kind.is_text() {
        return text::read(text::utf8(bytes)?, ty, &TimeZone::UTC);
    }
    if ty.size() > 0 && bytes.len() != ty.size() as usize {
        return Err(invalid(ty));
    }
    Ok(match ty.kind {
        Kind::Bool => Value::Bool(bytes[0] != 0),
        Kind::Int2 | Kind::Int4 | Kind::Int8 => bytes.get_int(bytes.len()).into(),
        Kind::Oid | Kind::RegClass | Kind::RegType | Kind::RegNamespace => bytes.get_u32().into(),
        Kind::Float4 => Value::Float(bytes.get_f32().into()),
        Kind::Float8 => Value::Float(bytes.get_f64()),
        Kind::Number => Decimal::parse(&number_text(bytes).ok_or_else(|| invalid(ty))?)?.into(),
        Kind::Bytes => bytes.to_vec().into(),
        Kind::Date => Value::Date(datetime::checked_date(bytes.get_i32().into())?),
        Kind::Timestamp | Kind::TimestampTz => {
            Value::Timestamp(datetime::checked_timestamp(bytes.get_i64())?)
        }
        Kind::Interval => Interval {
            micros: bytes.get_i64(),
            days: bytes.get_i32(),
            months: bytes.get_i32(),
        }
        .into(),
        _ => return Err(invalid(ty)),
    })
}

/// Spells a binary numeric with exactly the digits that its scale asks for.
fn number_text(mut bytes: &[u8]) -> Option<String> {
    let (count, weight) = (bytes.try_get_u16().ok()?, bytes.try_get_i16().ok()?);
    let (sign, scale) = (bytes.try_get_u16().ok()?, bytes.try_get_u16().ok()?);
    let mut text = match sign {
        0 => String::from("+0"),
        NEGATIVE => String::from("-0"),
        _ => return Some("NaN".into()),
    };
    for _ in 0..count {
        write!(
            text,
            "{:04}",
            bytes.try_get_u16().ok().filter(|group| *group < 10_000)?
        )
        .ok()?;
    }
    let wanted = (4 * (i32::from(weight) + 1) + i32::from(scale)).max(0) as usize + 2;
    text.extend(std::iter::repeat_n('0', wanted.saturating_sub(text.len())));
    bytes
        .is_empty()
        .then(|| format!("{}e-{scale}", &text[..wanted]))
}

fn read_array(mut bytes: &[u8], ty: Type) -> Result<Value> {
    let word = |bytes: &mut &[u8]| bytes.try_get_i32().map_err(|_| invalid(ty));
    let (dimensions, _has_nulls, element) =
        (word(&mut bytes)?, word(&mut bytes)?, word(&mut bytes)?);
    let count = match dimensions {
        _ if element as u32 != ty.element().oid() => return Err(invalid(ty)),
        0 => 0,
        1 => (word(&mut bytes)?, word(&mut bytes)?).0,
        _ => return Err(SqlError::unsupported("an array of several dimensions")),
    };
    let mut items = Vec::new();
    for _ in 0..count {
        items.push(match usize::try_from(word(&mut bytes)?) {
            Ok(length) => read(
                bytes.split_off(..length).ok_or_else(|| invalid(ty))?,
                ty.element(),
            )?,
            Err(_) => Value::Null,
        });
    }
    if bytes.is_empty() {
        Ok(Value::Array(items))
    } else {
        Err(invalid(ty))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::KINDS;
    use super::super::number::tests::any_decimal;
    use super::*;

    #[test]
    fn numeric_matches_postgresql() {
        let mut out = Vec::new();
        write_number(Decimal::parse("-12345.670").unwrap(), &mut out);
        assert_eq!(
            out,
            [0, 3, 0, 1, 0x40, 0, 0, 3, 0, 1, 0x09, 0x29, 0x1a, 0x2c]
        );
    }

    proptest! {
        #[test]
        fn numeric_round_trips(value in any_decimal()) {
            let mut out = Vec::new();
            write_number(value, &mut out);
            prop_assert_eq!(read(&out, Kind::Number.into()).unwrap(), Value::Number(value));
        }

        #[test]
        fn bad_input_is_a_data_error(bytes: Vec<u8>, spelled in "[-+0-9:./ eTZapm{},\"\\\\é]{0,24}") {
            for ty in KINDS.iter().flat_map(|info| [Type::of(info.kind), Type::of(info.kind).in_array()]) {
                for error in [read(&bytes, ty).err(), text::read(&spelled, ty, &TimeZone::UTC).err()].into_iter().flatten() {
                    prop_assert!(matches!(&error.sqlstate()[..2], "22" | "0A"), "{error:?}");
                }
            }
        }
    }
}
