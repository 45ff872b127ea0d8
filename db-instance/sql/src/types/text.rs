//! Values as text, in PostgreSQL's spelling.

use std::io::Write;
use std::num::IntErrorKind;

use super::datetime::{self, DAY};
use super::{Decimal, Interval, Kind, TimeZone, Type, Value, cast};
use crate::error::{Result, SqlError, error};

/// Checks bytes from a client.
pub fn utf8(bytes: &[u8]) -> Result<&str> {
    let bad = match str::from_utf8(bytes) {
        Ok(text) if !bytes.contains(&0) => return Ok(text),
        Ok(_) => 0,
        Err(error) => bytes[error.valid_up_to()],
    };
    Err(error!(
        BAD_ENCODING,
        "invalid byte sequence for encoding \"UTF8\": 0x{bad:02x}"
    )
    .with_hint("Text must be UTF-8, without zero bytes."))
}

fn invalid(kind: Kind, text: &str) -> SqlError {
    error!(
        BAD_TEXT,
        "invalid input syntax for type {}: \"{text}\"",
        kind.info().name
    )
}

fn out_of_range(kind: Kind, text: &str) -> SqlError {
    error!(
        OUT_OF_RANGE,
        "value \"{text}\" is out of range for type {}",
        kind.info().name
    )
}

/// Reads a value of the type's kind. Length and precision are left to [`cast::constrain`].
pub fn read(text: &str, ty: Type, zone: &TimeZone) -> Result<Value> {
    if ty.array {
        return read_array(text, ty.element(), zone);
    }
    let kind = ty.kind;
    Ok(match kind {
        Kind::Char => text.trim_end_matches(' ').into(),
        Kind::Unknown | Kind::Name | Kind::Varchar | Kind::Text => text.into(),
        Kind::Bool => read_bool(text).ok_or_else(|| invalid(kind, text))?.into(),
        Kind::Number => Decimal::parse(text)?.into(),
        Kind::Float4 | Kind::Float8 => read_float(text, kind)?.into(),
        Kind::Bytes if text.starts_with("\\x") => read_hex(&text[2..])?.into(),
        Kind::Bytes => read_bytes(text).ok_or_else(|| invalid(kind, text))?.into(),
        Kind::Date => cast::exact_date(datetime::parse(text, "date")?.0)?,
        Kind::Timestamp => Value::Timestamp(datetime::parse(text, "timestamp")?.0),
        Kind::TimestampTz => {
            let (local, given) = datetime::parse(text, kind.info().name)?;
            Value::Timestamp(datetime::to_instant(local, given.as_ref().unwrap_or(zone))?)
        }
        Kind::Interval => Interval::parse(text)?.into(),
        _ => match text.trim_ascii().parse::<i64>() {
            Ok(value) => cast::integer(Some(value), kind).map_err(|_| out_of_range(kind, text))?,
            Err(error)
                if matches!(
                    error.kind(),
                    IntErrorKind::PosOverflow | IntErrorKind::NegOverflow
                ) =>
            {
                return Err(out_of_range(kind, text));
            }
            Err(_) => return Err(invalid(kind, text)),
        },
    })
}

pub fn read_bool(text: &str) -> Option<bool> {
    match text.trim_ascii().to_ascii_lowercase().as_str() {
        "" => None,
        "on" | "1" => Some(true),
        "of" | "off" | "0" => Some(false),
        word if "true".starts_with(word) || "yes".starts_with(word) => Some(true),
        word => ("false".starts_with(word) || "no".starts_with(word)).then_some(false),
    }
}

fn read_float(text: &str, kind: Kind) -> Result<f64> {
    let trimmed = text.trim_ascii();
    let parsed = if kind == Kind::Float4 {
        trimmed.parse::<f32>().map(f64::from)
    } else {
        trimmed.parse()
    };
    let value = parsed.map_err(|_| invalid(kind, text))?;
    let mantissa = trimmed.split(['e', 'E']).next().unwrap_or(trimmed);
    let lost =
        (value.is_infinite() || value == 0.0) && mantissa.contains(|c| matches!(c, '1'..='9'));
    if lost {
        Err(out_of_range(kind, text))
    } else {
        Ok(value)
    }
}

pub fn read_hex(text: &str) -> Result<Vec<u8>> {
    let digit = |c: Option<char>| {
        c.and_then(|c| c.to_digit(16)).ok_or_else(|| {
            error!(
                BAD_PARAMETER,
                "invalid hexadecimal data: it takes two digits for each byte"
            )
        })
    };
    let mut digits = text.chars().filter(|c| !c.is_ascii_whitespace());
    let mut bytes = Vec::with_capacity(text.len() / 2);
    while let high @ Some(_) = digits.next() {
        bytes.push((digit(high)? << 4 | digit(digits.next())?) as u8);
    }
    Ok(bytes)
}

pub fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(
        bytes
            .iter()
            .flat_map(|byte| [byte >> 4, byte & 15])
            .map(|digit| b"0123456789abcdef"[usize::from(digit)]),
    );
}

fn read_bytes(text: &str) -> Option<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, length) = match *rest {
            [] => return Some(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 3) << 6 | (b & 7) << 3 | c & 7, 4)
            }
            [b'\\', ..] => return None,
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

fn read_array(text: &str, element: Type, zone: &TimeZone) -> Result<Value> {
    let malformed = || error!(BAD_TEXT, "malformed array literal: \"{text}\"");
    let inner = text
        .trim_ascii()
        .strip_prefix('{')
        .and_then(|rest| rest.strip_suffix('}'))
        .ok_or_else(malformed)?;
    let mut items = Vec::new();
    let mut chars = inner.trim_ascii().chars();
    let mut more = !chars.as_str().is_empty();
    while more {
        let (mut item, mut quoted, mut literal, mut kept) = (String::new(), false, false, 0);
        more = loop {
            match chars.next() {
                None if quoted => return Err(malformed()),
                None => break false,
                Some(',') if !quoted => break true,
                Some('{' | '}') if !quoted => {
                    return Err(SqlError::unsupported("an array of several dimensions"));
                }
                Some('"') => (quoted, literal) = (!quoted, true),
                Some('\\') => {
                    item.push(chars.next().ok_or_else(malformed)?);
                    literal = true;
                }
                Some(c) if c.is_ascii_whitespace() && !quoted => {
                    item.extend((!item.is_empty()).then_some(c));
                    continue;
                }
                Some(c) => item.push(c),
            }
            kept = item.len();
        };
        items.push(match &item[..kept] {
            "" if !literal => return Err(malformed()),
            word if !literal && word.eq_ignore_ascii_case("null") => Value::Null,
            item => read(item, element, zone)?,
        });
    }
    Ok(Value::Array(items))
}

/// Appends the value. NULL appends nothing.
pub fn write(value: &Value, ty: Type, zone: &TimeZone, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        Value::Bool(value) => out.push(if *value { b't' } else { b'f' }),
        Value::Int(value) => out.extend_from_slice(itoa::Buffer::new().format(*value).as_bytes()),
        Value::Float(value) => write_float(*value, ty.kind, out),
        Value::Number(value) => drop(write!(out, "{value}")),
        Value::Text(text) => write_padded(text, ty, out),
        Value::Bytes(bytes) => {
            out.extend_from_slice(b"\\x");
            write_hex(bytes, out);
        }
        Value::Date(days) => datetime::write_date(i64::from(*days) * DAY, out),
        Value::Timestamp(micros) => {
            datetime::write_timestamp(*micros, (ty.kind == Kind::TimestampTz).then_some(zone), out)
        }
        Value::Interval(interval) => interval.write(out),
        Value::Array(items) => write_array(items, ty.element(), zone, out),
    }
}

pub fn write_padded(text: &str, ty: Type, out: &mut Vec<u8>) {
    out.extend_from_slice(text.as_bytes());
    out.resize(out.len() + ty.padding(text), b' ');
}

pub fn to_string(value: &Value, ty: Type, zone: &TimeZone) -> String {
    let mut out = Vec::new();
    write(value, ty, zone, &mut out);
    String::from_utf8(out).unwrap_or_default()
}

/// The shortest digits that read back the same.
fn write_float(value: f64, kind: Kind, out: &mut Vec<u8>) {
    if !value.is_finite() {
        let word = if value.is_nan() {
            "NaN"
        } else if value > 0.0 {
            "Infinity"
        } else {
            "-Infinity"
        };
        return out.extend_from_slice(word.as_bytes());
    }
    let (single, plain) = (value as f32, value == 0.0);
    let scientific = match kind {
        Kind::Float4 if plain || (1e-4..1e6).contains(&single.abs()) => {
            return drop(write!(out, "{single}"));
        }
        Kind::Float4 => format!("{single:e}"),
        _ if plain || (1e-4..1e15).contains(&value.abs()) => return drop(write!(out, "{value}")),
        _ => format!("{value:e}"),
    };
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let _ = write!(
        out,
        "{mantissa}e{:+03}",
        exponent.parse::<i32>().unwrap_or_default()
    );
}

fn write_array(items: &[Value], element: Type, zone: &TimeZone, out: &mut Vec<u8>) {
    out.push(b'{');
    for (index, item) in items.iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        let text = to_string(item, element, zone);
        let special = |c: char| c.is_ascii_whitespace() || "{},\"\\".contains(c);
        if item.is_null() {
            out.extend_from_slice(b"NULL");
        } else if text.is_empty() || text.eq_ignore_ascii_case("null") || text.contains(special) {
            let _ = write!(
                out,
                "\"{}\"",
                text.replace('\\', "\\\\").replace('"', "\\\"")
            );
        } else {
            out.extend_from_slice(text.as_bytes());
        }
    }
    out.push(b'}');
}

/// Reads what follows a backslash in an `E''` string or in COPY's text: the byte, and the length read.
pub fn unescape(rest: &[u8]) -> (u8, usize) {
    let number = |digits: &[u8], most: usize, radix: u32| {
        let values = digits
            .iter()
            .take(most)
            .map_while(|digit| char::from(*digit).to_digit(radix));
        values.fold((0u8, 0), |(byte, length), digit| {
            ((u32::from(byte) * radix + digit) as u8, length + 1)
        })
    };
    match *rest {
        [] => (b'\\', 0),
        [b'0'..=b'7', ..] => number(rest, 3, 8),
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
            let (byte, length) = number(&rest[1..], 2, 16);
            (byte, length + 1)
        }
        [letter, ..] => (
            ESCAPES
                .iter()
                .find(|(name, _)| *name == letter)
                .map_or(letter, |(_, byte)| *byte),
            1,
        ),
    }
}

/// The letters that stand for control characters after a backslash.
pub const ESCAPES: [(u8, u8); 6] = [
    (b'b', 8),
    (b'f', 12),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'v', 11),
];
