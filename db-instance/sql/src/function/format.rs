//! TO_CHAR, TO_DATE and their kin, with the common elements of format models.

use super::{ANY, Call, FLOAT8, Function, INT8, NUMBER, TEXT, TIMESTAMP, TIMESTAMPTZ, function};
use crate::error::{Result, SqlError, error};
use crate::types::datetime::{self, DAY, HOUR, MINUTE, MONTHS, SECOND};
use crate::types::{Decimal, Kind, Type, Value};

pub static FUNCTIONS: &[Function] = &[
    function("to_char", &[ANY], TEXT, |c| Ok(c[0].clone())),
    function("to_char", &[TIMESTAMP, TEXT], TEXT, |c| {
        write_time(c[0].timestamp(), c[1].text())
    }),
    function("to_char", &[TIMESTAMPTZ, TEXT], TEXT, |c| {
        write_time(datetime::to_local(c[0].timestamp(), c.zone())?, c[1].text())
    }),
    function("to_char", &[NUMBER, TEXT], TEXT, |c| {
        write_number(c[0].number(), c[1].text())
    }),
    function("to_char", &[INT8, TEXT], TEXT, |c| {
        write_number(c[0].int().into(), c[1].text())
    }),
    function("to_char", &[FLOAT8, TEXT], TEXT, |c| {
        write_number(Decimal::from_float(c[0].float(), 15)?, c[1].text())
    }),
    function("to_number", &[TEXT], NUMBER, |c| {
        Decimal::parse(c[0].text()).map(Value::Number)
    }),
    function(
        "to_date",
        &[TEXT, TEXT],
        Type::sized(Kind::Timestamp, 0),
        |c| read_time(c).map(|local| Value::Timestamp(local - local.rem_euclid(SECOND))),
    )
    .optional(1),
    function("to_timestamp", &[TEXT, TEXT], TIMESTAMPTZ, |c| {
        datetime::to_instant(read_time(c)?, c.zone()).map(Value::Timestamp)
    }),
];

const DAYS: [&str; 7] = [
    "Sunday",
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
];

/// Longer ones first.
#[rustfmt::skip]
const ELEMENTS: [&str; 24] = [
    "month", "yyyy", "hh24", "hh12", "mon", "day", "ddd", "ff3", "ff6", "yy", "rr", "mm", "dd", "dy", "hh", "mi", "ss", "ms",
    "us", "am", "pm", "iw", "d", "q",
];

enum Piece<'a> {
    Literal(&'a str),
    /// The element, its spelling, and whether FM asks for no padding.
    Element(&'static str, &'a str, bool),
}

fn pieces(mut model: &str) -> Result<Vec<Piece<'_>>> {
    let starts = |text: &str, prefix: &str| {
        text.get(..prefix.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    let mut pieces = Vec::new();
    while let Some(first) = model.chars().next() {
        let unpadded = starts(model, "fm");
        model = &model[if unpadded { 2 } else { 0 }..];
        let (piece, length) =
            if let Some(element) = ELEMENTS.iter().find(|element| starts(model, element)) {
                (
                    Piece::Element(element, &model[..element.len()], unpadded),
                    element.len(),
                )
            } else if first == '"' {
                let quoted = model[1..].split('"').next().unwrap_or("");
                (Piece::Literal(quoted), model.len().min(quoted.len() + 2))
            } else if first.is_ascii_alphabetic() && first != 'T' {
                return Err(SqlError::unsupported(format_args!(
                    "the format element at \"{model}\""
                )));
            } else {
                (Piece::Literal(&model[..first.len_utf8()]), first.len_utf8())
            };
        pieces.push(piece);
        model = &model[length..];
    }
    Ok(pieces)
}

fn write_time(local: i64, model: &str) -> Result<Value> {
    let (civil, time) = (datetime::to_civil(local), local.rem_euclid(DAY));
    let (month, weekday) = (
        MONTHS[civil.month() as usize - 1],
        civil.weekday().to_sunday_zero_offset(),
    );
    let mut out = String::new();
    for piece in pieces(model)? {
        let (element, spelling, unpadded) = match piece {
            Piece::Element(element, spelling, unpadded) => (element, spelling, unpadded),
            Piece::Literal(text) => {
                out.push_str(text);
                continue;
            }
        };
        let number = |value: i64, width: usize| {
            format!("{value:0width$}", width = if unpadded { 0 } else { width })
        };
        let word = |word: &str, width: usize| {
            let word = format!("{word:width$}", width = if unpadded { 0 } else { width });
            match [0, 1].map(|place| spelling.as_bytes()[place].is_ascii_uppercase()) {
                [true, true] => word.to_uppercase(),
                [true, false] => word,
                _ => word.to_lowercase(),
            }
        };
        out += &match element {
            "yyyy" => number(civil.year().into(), 4),
            "yy" | "rr" => number(i64::from(civil.year()) % 100, 2),
            "q" => number((i64::from(civil.month()) + 2) / 3, 1),
            "month" => word(month, 9),
            "mon" => word(&month[..3], 3),
            "mm" => number(civil.month().into(), 2),
            "iw" => number(civil.date().iso_week_date().week().into(), 2),
            "day" => word(DAYS[weekday as usize], 9),
            "dy" => word(&DAYS[weekday as usize][..3], 3),
            "ddd" => number(civil.day_of_year().into(), 3),
            "dd" => number(civil.day().into(), 2),
            "d" => number(i64::from(weekday) + 1, 1),
            "hh24" => number(time / HOUR, 2),
            "hh12" | "hh" => number((time / HOUR + 11) % 12 + 1, 2),
            "mi" => number(time / MINUTE % 60, 2),
            "ss" => number(time / SECOND % 60, 2),
            "ms" | "ff3" => format!("{:03}", time % SECOND / 1000),
            "us" | "ff6" => format!("{:06}", time % SECOND),
            _ => word(if time < 12 * HOUR { "Am" } else { "Pm" }, 2),
        };
    }
    Ok(out.into())
}

fn read_time(call: &Call<'_>) -> Result<i64> {
    let text = call[0].text();
    let Some(model) = call.optional(1).map(Value::text) else {
        return Ok(datetime::parse(text, "timestamp")?.0);
    };
    let mismatch = || {
        error!(
            BAD_DATETIME,
            "\"{text}\" does not match the format \"{model}\" (ORA-01861)"
        )
    };
    let [
        mut year,
        mut month,
        mut day,
        mut hour,
        mut minute,
        mut second,
        mut micros,
    ] = [1, 1, 1, 0, 0, 0, 0];
    let (mut rest, mut afternoon) = (text, None);
    for piece in pieces(model)? {
        rest = rest.trim_start_matches(|c: char| !c.is_alphanumeric());
        let element = match piece {
            Piece::Literal(literal) => {
                rest = rest.strip_prefix(literal.trim()).unwrap_or(rest);
                continue;
            }
            Piece::Element(..) if rest.is_empty() => break,
            Piece::Element(element, ..) => element,
        };
        let (letters, width) = match element {
            "month" | "day" => (true, 9),
            "mon" | "dy" | "am" | "pm" => (true, 3),
            "yyyy" => (false, 4),
            "ms" | "us" | "ff3" | "ff6" => (false, 6),
            _ => (false, 2),
        };
        let fits = |byte: &u8| {
            if letters {
                byte.is_ascii_alphabetic()
            } else {
                byte.is_ascii_digit()
            }
        };
        let field;
        (field, rest) = rest.split_at(rest.bytes().take(width).take_while(fits).count());
        let number = || field.parse::<i64>().map_err(|_| mismatch());
        match element {
            "yyyy" => year = number()?,
            "yy" => year = (number()? + 30) % 100 + 1970,
            "rr" => year = (number()? + 50) % 100 + 1950,
            "month" | "mon" => month = datetime::month_number(field).ok_or_else(mismatch)?,
            "mm" => month = number()?,
            "dd" => day = number()?,
            "hh24" | "hh12" | "hh" => hour = number()?,
            "mi" => minute = number()?,
            "ss" => second = number()?,
            "ms" | "us" | "ff3" | "ff6" => micros = number()? * 10i64.pow(6 - field.len() as u32),
            "am" | "pm" if ["am", "pm"].contains(&field.to_lowercase().as_str()) => {
                afternoon = Some(field.starts_with(['p', 'P']))
            }
            "am" | "pm" => return Err(mismatch()),
            "day" | "dy" => {}
            _ => {
                return Err(SqlError::unsupported(format_args!(
                    "reading the format element {}",
                    element.to_uppercase()
                )));
            }
        }
    }
    if !rest.trim().is_empty() {
        return Err(mismatch());
    }
    let valid = hour < if afternoon.is_some() { 13 } else { 24 } && minute < 60 && second < 60;
    let start = datetime::midnight(year, month, day).filter(|_| valid);
    let start = start.ok_or_else(|| {
        error!(
            DATETIME_OVERFLOW,
            "date/time field value out of range: \"{text}\""
        )
    })?;
    let hour = afternoon.map_or(hour, |afternoon| hour % 12 + 12 * i64::from(afternoon));
    Ok(start + hour * HOUR + minute * MINUTE + second * SECOND + micros)
}

/// A model of 9, 0, commas and a point, perhaps after FM.
fn write_number(value: Decimal, model: &str) -> Result<Value> {
    let model = model
        .to_ascii_uppercase()
        .replace('G', ",")
        .replace('D', ".");
    let (unpadded, model) = model
        .strip_prefix("FM")
        .map_or((false, model.as_str()), |rest| (true, rest));
    let (whole_model, fraction_model) = model.split_once('.').unwrap_or((model, ""));
    if whole_model.contains(|c| !"09,".contains(c))
        || fraction_model.contains(|c| !"09".contains(c))
    {
        return Err(
            SqlError::unsupported(format_args!("the number format \"{model}\""))
                .with_hint("Use FM, 9, 0, commas and a point."),
        );
    }
    let rounded = value.round(fraction_model.len().min(100) as i32)?;
    let text = rounded.abs().to_string();
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let mut digits = whole
        .chars()
        .rev()
        .filter(|_| whole != "0" || fraction_model.is_empty())
        .peekable();
    let zeros_from = whole_model.find('0').unwrap_or(usize::MAX);
    let mut shown = Vec::new();
    for (place, element) in whole_model.char_indices().rev() {
        if digits.peek().is_some() || place >= zeros_from {
            shown.push(if element == ',' {
                ','
            } else {
                digits.next().unwrap_or('0')
            });
        }
    }
    if digits.next().is_some() {
        return Ok(format!(
            "{}{}",
            if value.coefficient() < 0 { "-" } else { " " },
            model.replace(['0', '9'], "#")
        )
        .into());
    }
    shown.extend((rounded.coefficient() < 0).then_some('-'));
    let kept = if unpadded {
        fraction_model.rfind('0').map_or(0, |place| place + 1)
    } else {
        fraction_model.len()
    };
    let point = if model.contains('.') { "." } else { "" };
    let number = format!(
        "{}{point}{:0<kept$}",
        shown.iter().rev().collect::<String>(),
        fraction.trim_end_matches('0')
    );
    let padding = if unpadded {
        0
    } else {
        (model.len() + 1).saturating_sub(number.len())
    };
    Ok((" ".repeat(padding) + &number).into())
}
