//! Which conversions between types exist, and what they do.

use super::datetime::{self, DAY};
use super::{Decimal, Kind, TimeZone, Type, Value, text};
use crate::error::{Result, SqlError, error};

/// How much a conversion has been asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coercion {
    /// By an operator or a function.
    Implicit,
    /// By storing a value in a column.
    Assignment,
    /// By CAST.
    Explicit,
}

/// The least that allows a conversion, if anything does.
pub fn required(from: Type, to: Type) -> Option<Coercion> {
    let (source, target) = (from.kind, to.kind);
    let is_oid = |kind: Kind| kind == Kind::Oid || kind.is_reference();
    Some(match () {
        _ if from.is(Kind::Unknown) => Coercion::Implicit,
        _ if from.array && !to.array && target.is_text() => Coercion::Assignment,
        _ if !from.array && to.array && source.is_text() => Coercion::Explicit,
        _ if from.array != to.array => return None,
        _ if source == target || source.is_text() && target.is_text() => Coercion::Implicit,
        _ if source.is_integer() && is_oid(target)
            || source.is_text() && target == Kind::RegClass =>
        {
            Coercion::Implicit
        }
        _ if source.is_numeric() && target.is_numeric()
            || source.is_datetime() && target.is_datetime() =>
        {
            if source < target {
                Coercion::Implicit
            } else {
                Coercion::Assignment
            }
        }
        _ if target.is_text() => Coercion::Assignment,
        _ if source.is_text() => Coercion::Explicit,
        _ if matches!(
            (source, target),
            (Kind::Bool, Kind::Int4) | (Kind::Int4, Kind::Bool)
        ) =>
        {
            Coercion::Explicit
        }
        _ => return None,
    })
}

/// Whether every value of one type is, as it stands, the same value of the other.
pub fn is_free(from: Type, to: Type) -> bool {
    let (source, target) = (from.kind, to.kind);
    let widens = source == target
        || source.is_text() && target.is_text() && target != Kind::Char
        || source.is_integer() && target == Kind::Int8
        || source.is_reference() && target == Kind::Oid
        || matches!(
            (source, target),
            (Kind::Int2, Kind::Int4) | (Kind::Float4, Kind::Float8)
        );
    from == to || from.array == to.array && to.precision.is_none() && widens
}

/// Checks that an integer, if there is one, fits the kind.
pub fn integer(value: Option<i64>, kind: Kind) -> Result<Value> {
    let fits = |value: &i64| match kind {
        Kind::Int8 => true,
        Kind::Int4 => i32::try_from(*value).is_ok(),
        Kind::Int2 => i16::try_from(*value).is_ok(),
        _ => u32::try_from(*value).is_ok(),
    };
    value
        .filter(fits)
        .map(Value::Int)
        .ok_or_else(|| error!(OUT_OF_RANGE, "{} out of range", kind.info().name))
}

/// Rounds a result to the kind. `finite` says that it came from finite operands.
pub fn float(value: f64, kind: Kind, finite: bool) -> Result<Value> {
    let rounded = if kind == Kind::Float4 {
        f64::from(value as f32)
    } else {
        value
    };
    if finite && rounded.is_infinite() {
        return Err(error!(OUT_OF_RANGE, "value out of range: overflow"));
    }
    Ok(Value::Float(rounded))
}

/// The date of a timestamp that has no time of day.
pub fn exact_date(local: i64) -> Result<Value> {
    if local % DAY == 0 {
        return Ok(Value::Date((local / DAY) as i32));
    }
    let shown = text::to_string(
        &Value::Timestamp(local),
        Kind::Timestamp.into(),
        &TimeZone::UTC,
    );
    Err(error!(DATETIME_OVERFLOW, "a DATE cannot hold the time of day in \"{shown}\"").with_hint(
        "Cut it with CAST(... AS date), or use a timestamp column. After SET oracle_date = on, DATE in DDL means timestamp(0).",
    ))
}

/// Converts a value, which [`required`] must allow, and applies the target's length or precision.
pub fn convert(
    value: &Value,
    from: Type,
    to: Type,
    explicit: bool,
    zone: &TimeZone,
) -> Result<Value> {
    let kind = to.kind;
    let mut converted = match value {
        Value::Null => return Ok(Value::Null),
        Value::Array(items) if to.array => {
            let items = items
                .iter()
                .map(|item| convert(item, from.element(), to.element(), explicit, zone));
            return items.collect::<Result<_>>().map(Value::Array);
        }
        Value::Text(text) if to.is(Kind::Date) && explicit => {
            Value::Date(datetime::parse(text, "date")?.0.div_euclid(DAY) as i32)
        }
        Value::Text(text) => text::read(text, to, zone)?,
        Value::Bool(value) if kind.is_text() => value.to_string().into(),
        _ if kind.is_text() => text::to_string(value, from, zone).into(),
        _ if kind == from.kind => value.clone(),
        Value::Bool(value) => Value::Int((*value).into()),
        Value::Int(value) => match kind {
            Kind::Bool => Value::Bool(*value != 0),
            Kind::Number => Decimal::from(*value).into(),
            Kind::Float4 | Kind::Float8 => float(*value as f64, kind, true)?,
            _ => integer(Some(*value), kind)?,
        },
        Value::Number(value) if kind.is_integer() => integer(value.to_int(), kind)?,
        Value::Number(value) => float(value.to_float(), kind, true)?,
        Value::Float(value) if kind.is_integer() => {
            let whole = value.round_ties_even();
            integer(
                (i64::MIN as f64..i64::MAX as f64)
                    .contains(&whole)
                    .then_some(whole as i64),
                kind,
            )?
        }
        Value::Float(value) if kind == Kind::Number => {
            Decimal::from_float(*value, if from.kind == Kind::Float4 { 6 } else { 15 })?.into()
        }
        Value::Float(value) => float(*value, kind, value.is_finite())?,
        Value::Date(days) => from_local(i64::from(*days) * DAY, kind, explicit, zone)?,
        Value::Timestamp(local) if from.kind == Kind::Timestamp => {
            from_local(*local, kind, explicit, zone)?
        }
        Value::Timestamp(instant) => {
            from_local(datetime::to_local(*instant, zone)?, kind, explicit, zone)?
        }
        _ => return Err(impossible(from, to)),
    };
    constrain(&mut converted, to, explicit)?;
    Ok(converted)
}

pub fn impossible(from: Type, to: Type) -> SqlError {
    error!(
        CANNOT_CAST,
        "cannot cast type {} to {}",
        from.plain(),
        to.plain()
    )
}

fn from_local(local: i64, kind: Kind, explicit: bool, zone: &TimeZone) -> Result<Value> {
    match kind {
        Kind::Date if explicit => Ok(Value::Date(local.div_euclid(DAY) as i32)),
        Kind::Date => exact_date(local),
        Kind::TimestampTz => datetime::to_instant(local, zone).map(Value::Timestamp),
        _ => Ok(Value::Timestamp(local)),
    }
}

/// Applies a length or precision. Only an explicit cast cuts anything but blanks off a text.
pub fn constrain(value: &mut Value, ty: Type, explicit: bool) -> Result<()> {
    let Some(precision) = ty.precision else {
        return Ok(());
    };
    let too_long = || error!(STRING_TOO_LONG, "value too long for type {ty} (ORA-12899)");
    match value {
        Value::Text(text) if text.len() > precision as usize => {
            if let Some((end, _)) = text.char_indices().nth(precision as usize) {
                if !explicit && text[end..].bytes().any(|byte| byte != b' ') {
                    return Err(too_long());
                }
                text.truncate(if ty.kind == Kind::Char {
                    text[..end].trim_end_matches(' ').len()
                } else {
                    end
                });
            }
        }
        Value::Bytes(bytes) if bytes.len() > precision as usize => return Err(too_long()),
        Value::Number(number) => {
            *number = number.round(ty.scale.into())?;
            let whole_digits = precision as i32 - i32::from(ty.scale);
            if number.coefficient() != 0 && number.magnitude() > whole_digits {
                return Err(error!(OUT_OF_RANGE, "numeric field overflow (ORA-01438)")
                    .with_detail(format!(
                        "A value of type {ty} must round to less than 10^{whole_digits}."
                    )));
            }
        }
        Value::Timestamp(micros) => {
            let unit = 10i64.pow(6 - precision.min(6));
            *micros = datetime::checked_timestamp(
                (micros.abs() + unit / 2) / unit * unit * micros.signum(),
            )?;
        }
        Value::Array(items) => items
            .iter_mut()
            .try_for_each(|item| constrain(item, ty.element(), explicit))?,
        _ => {}
    }
    Ok(())
}

/// A quick test that a text is a value of the type already.
pub fn fits_unchanged(text: &str, ty: Type) -> bool {
    let short = ty
        .precision
        .is_none_or(|length| text.len() <= length as usize);
    ty.kind.is_text() && !ty.array && short && !(ty.kind == Kind::Char && text.ends_with(' '))
}
