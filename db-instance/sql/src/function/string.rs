//! Functions of texts, byte strings and arrays. Places count characters, from 1.

use md5::Md5;
use sha2::{Digest, Sha256};

use super::{ANY, ANY_ARRAY, BOOL, BYTES, Call, Function, INT4, INT8, TEXT, check_size, function};
use crate::error::{Result, SqlError, error};
use crate::parse::quote_name;
use crate::types::{Type, Value, text};

const TEXTS: Type = TEXT.in_array();

pub static FUNCTIONS: &[Function] = &[
    function("||", &[TEXT, TEXT], TEXT, |c| {
        join(c.arguments.iter().copied(), "")
    }),
    function("||", &[TEXT, ANY], TEXT, |c| {
        join(c.arguments.iter().copied(), "")
    }),
    function("||", &[ANY, TEXT], TEXT, |c| {
        join(c.arguments.iter().copied(), "")
    }),
    function("concat", &[ANY], TEXT, |c| {
        join(c.arguments.iter().copied(), "")
    })
    .variadic(),
    function("concat_ws", &[TEXT, ANY], TEXT, |c| {
        if c[0].is_null() {
            Ok(Value::Null)
        } else {
            join(c.arguments[1..].iter().copied(), c[0].text())
        }
    })
    .variadic(),
    function("length char_length character_length", &[TEXT], INT4, |c| {
        Ok(c[0].text().chars().count().into())
    }),
    function("octet_length lengthb", &[TEXT], INT4, |c| {
        Ok(c[0].text().len().into())
    }),
    function("lower", &[TEXT], TEXT, |c| {
        Ok(recase(c[0].text(), |_| false).into())
    }),
    function("upper", &[TEXT], TEXT, |c| {
        Ok(recase(c[0].text(), |_| true).into())
    }),
    function("initcap", &[TEXT], TEXT, |c| {
        Ok(recase(c[0].text(), |before| !before.is_alphanumeric()).into())
    }),
    function("substr substring", &[TEXT, INT4, INT4], TEXT, substring).optional(1),
    function("left", &[TEXT, INT4], TEXT, |c| {
        Ok(c[0].text()[..cut(c[0].text(), c[1].int(), c[1].int() < 0)].into())
    }),
    function("right", &[TEXT, INT4], TEXT, |c| {
        Ok(c[0].text()[cut(c[0].text(), c[1].int(), c[1].int() >= 0)..].into())
    }),
    function("btrim", &[TEXT, TEXT], TEXT, |c| {
        Ok(c[0].text().trim_matches(trimmed(c)).into())
    })
    .optional(1),
    function("ltrim", &[TEXT, TEXT], TEXT, |c| {
        Ok(c[0].text().trim_start_matches(trimmed(c)).into())
    })
    .optional(1),
    function("rtrim", &[TEXT, TEXT], TEXT, |c| {
        Ok(c[0].text().trim_end_matches(trimmed(c)).into())
    })
    .optional(1),
    function("lpad", &[TEXT, INT4, TEXT], TEXT, |c| {
        pad(c).map(|(text, filler)| (filler + text).into())
    })
    .optional(1),
    function("rpad", &[TEXT, INT4, TEXT], TEXT, |c| {
        pad(c).map(|(text, filler)| [text, &filler].concat().into())
    })
    .optional(1),
    function("position strpos instr", &[TEXT, TEXT], INT4, |c| {
        Ok(c[0]
            .text()
            .find(c[1].text())
            .map_or(0, |at| c[0].text()[..at].chars().count() + 1)
            .into())
    }),
    function("instr", &[TEXT, TEXT, INT4, INT4], INT4, occurrence).optional(1),
    function("format", &[TEXT, ANY], TEXT, format)
        .variadic()
        .optional(1),
    function("|| array_cat", &[TEXTS, TEXTS], TEXTS, |c| {
        check_size(c[0].footprint() + c[1].footprint())?;
        Ok((!c[0].is_null() || !c[1].is_null())
            .then(|| Value::Array([c[0].array(), c[1].array()].concat()))
            .into())
    })
    .lenient(),
    function("starts_with", &[TEXT, TEXT], BOOL, |c| {
        Ok(c[0].text().starts_with(c[1].text()).into())
    }),
    function("replace", &[TEXT, TEXT, TEXT], TEXT, replace),
    function("translate", &[TEXT, TEXT, TEXT], TEXT, |c| {
        let translate = |old| {
            c[1].text()
                .chars()
                .position(|from| from == old)
                .map_or(Some(old), |at| c[2].text().chars().nth(at))
        };
        Ok(c[0]
            .text()
            .chars()
            .filter_map(translate)
            .collect::<String>()
            .into())
    }),
    function("repeat", &[TEXT, INT4], TEXT, |c| {
        let times = c[1].int().max(0) as usize;
        check_size(c[0].text().len().saturating_mul(times))
            .map(|()| c[0].text().repeat(times).into())
    }),
    function("reverse", &[TEXT], TEXT, |c| {
        Ok(c[0].text().chars().rev().collect::<String>().into())
    }),
    function("split_part", &[TEXT, TEXT, INT4], TEXT, split_part),
    function("ascii", &[TEXT], INT4, |c| {
        Ok(c[0].text().chars().next().map_or(0, u32::from).into())
    }),
    function("chr", &[INT4], TEXT, |c| {
        match char::from_u32(c[0].int() as u32).filter(|code| *code != '\0') {
            Some(character) => Ok(character.to_string().into()),
            None => Err(error!(LIMIT, "no character has the code {}", c[0].int())),
        }
    }),
    function("to_hex", &[INT4], TEXT, |c| {
        Ok(format!("{:x}", c[0].int() as i32).into())
    }),
    function("to_hex", &[INT8], TEXT, |c| {
        Ok(format!("{:x}", c[0].int()).into())
    }),
    function("quote_ident", &[TEXT], TEXT, |c| {
        Ok(quote_name(c[0].text()).into_owned().into())
    }),
    function("quote_literal", &[ANY], TEXT, |c| {
        Ok(quote_literal(c[0].text()).into())
    }),
    function("md5", &[TEXT], TEXT, |c| hex(&Md5::digest(c[0].text()))),
    function("md5", &[BYTES], TEXT, |c| hex(&Md5::digest(c[0].bytes()))),
    function("sha256", &[BYTES], BYTES, |c| {
        Ok(Sha256::digest(c[0].bytes()).to_vec().into())
    }),
    function("length octet_length", &[BYTES], INT4, |c| {
        Ok(c[0].bytes().len().into())
    }),
    function("||", &[BYTES, BYTES], BYTES, |c| {
        check_size(c[0].bytes().len() + c[1].bytes().len())
            .map(|()| [c[0].bytes(), c[1].bytes()].concat().into())
    }),
    function("encode rawtohex", &[BYTES, TEXT], TEXT, |c| {
        only_hex(c).and_then(|()| hex(c[0].bytes()))
    })
    .optional(1),
    function("decode hextoraw", &[TEXT, TEXT], BYTES, |c| {
        only_hex(c)?;
        text::read_hex(c[0].text()).map(Value::Bytes)
    })
    .optional(1),
    function("array_element", &[ANY_ARRAY, INT4], ANY, |c| {
        Ok(c[0].array().get((c[1].int() - 1) as usize).cloned().into())
    }),
    function("cardinality", &[ANY_ARRAY], INT4, |c| {
        Ok(c[0].array().len().into())
    }),
    function("array_length array_upper", &[ANY_ARRAY, INT4], INT4, |c| {
        Ok(Some(c[0].array().len())
            .filter(|length| *length > 0 && c[1].int() == 1)
            .into())
    }),
    function("array_position", &[TEXTS, TEXT], INT4, |c| {
        Ok(c[0]
            .array()
            .iter()
            .position(|item| *item == c[1])
            .map(|at| at + 1)
            .into())
    }),
    function("array_to_string", &[TEXTS, TEXT], TEXT, |c| {
        join(c[0].array().iter(), c[1].text())
    }),
    function("string_to_array", &[TEXT, TEXT], TEXTS, |c| {
        let parts = || parts(c[0].text(), c[1].text()).filter(|_| !c[0].text().is_empty());
        check_size(parts().count() * size_of::<Value>())
            .map(|()| Value::Array(parts().map(Value::from).collect()))
    }),
];

/// Joins the texts that are not NULL.
fn join<'a>(values: impl Iterator<Item = &'a Value> + Clone, separator: &str) -> Result<Value> {
    let texts = values.filter(|value| !value.is_null()).map(Value::text);
    let size = texts.clone().map(|text| text.len() + separator.len()).sum();
    check_size(size)?;
    let mut joined = String::with_capacity(size);
    for (place, text) in texts.enumerate() {
        joined.push_str(if place > 0 { separator } else { "" });
        joined.push_str(text);
    }
    Ok(joined.into())
}

/// Maps each character to one, in upper case if `upper` says so of the character before it.
fn recase(text: &str, upper: impl Fn(char) -> bool) -> String {
    let recased = text.chars().scan(' ', |before, character| {
        Some(match upper(std::mem::replace(before, character)) {
            true if character.to_uppercase().len() == 1 => character.to_uppercase().next()?,
            true => character,
            false => character.to_lowercase().next()?,
        })
    });
    recased.collect()
}

/// The byte offset that lies `count` characters, whatever its sign, from the start or from the end.
fn cut(text: &str, count: i64, from_end: bool) -> usize {
    let count = count.unsigned_abs() as usize;
    let mut boundaries = text.char_indices().map(|(at, _)| at).chain([text.len()]);
    if from_end {
        boundaries.nth_back(count).unwrap_or(0)
    } else {
        boundaries.nth(count).unwrap_or(text.len())
    }
}

fn substring(call: &Call<'_>) -> Result<Value> {
    let (text, start) = (call[0].text(), call[1].int() - 1);
    let end = match call.optional(2).map(Value::int) {
        None => text.len(),
        Some(..0) => return Err(error!(SUBSTRING, "negative substring length not allowed")),
        Some(length) => cut(text, (start + length).max(0), false),
    };
    Ok(text[cut(text, start.max(0), false)..end].into())
}

fn trimmed(call: &Call<'_>) -> impl Fn(char) -> bool {
    let characters = call.optional(1).map_or(" ", Value::text);
    move |character| characters.contains(character)
}

/// The text cut to the wanted length, and the filler that it lacks.
fn pad<'a>(call: &'a Call<'_>) -> Result<(&'a str, String)> {
    let (text, length) = (call[0].text(), call[1].int().max(0));
    check_size(length as usize)?;
    let missing = (length as usize).saturating_sub(text.chars().count());
    Ok((
        &text[..cut(text, length, false)],
        call.optional(2)
            .map_or(" ", Value::text)
            .chars()
            .cycle()
            .take(missing)
            .collect(),
    ))
}

fn replace(call: &Call<'_>) -> Result<Value> {
    let (text, old, new) = (call[0].text(), call[1].text(), call[2].text());
    if old.is_empty() {
        return Ok(text.into());
    }
    check_size(text.len() + text.matches(old).count() * new.len().saturating_sub(old.len()))?;
    Ok(text.replace(old, new).into())
}

fn parts<'a>(text: &'a str, separator: &'a str) -> impl Iterator<Item = &'a str> {
    text.splitn(if separator.is_empty() { 1 } else { usize::MAX }, separator)
}

fn split_part(call: &Call<'_>) -> Result<Value> {
    let parts = || parts(call[0].text(), call[1].text());
    let place = match call[2].int() {
        0 => return Err(error!(BAD_PARAMETER, "field position must not be zero")),
        place @ 1.. => place - 1,
        from_end => parts().count() as i64 + from_end,
    };
    Ok(parts().nth(place as usize).unwrap_or("").into())
}

/// Oracle's INSTR with a start, which counts from the end and searches backwards if it is negative.
fn occurrence(call: &Call<'_>) -> Result<Value> {
    let (text, wanted, start) = (call[0].text(), call[1].text(), call[2].int());
    let skipped = usize::try_from(call.optional(3).map_or(1, Value::int) - 1).map_err(|_| {
        error!(
            BAD_PARAMETER,
            "the occurrence must be 1 or more (ORA-01428)"
        )
    })?;
    let (places, passed) = (
        text.char_indices().map(|(at, _)| at),
        start.unsigned_abs().saturating_sub(1) as usize,
    );
    let matches = |at: &usize| text[*at..].starts_with(wanted);
    let found = match start {
        0 => None,
        1.. => places.skip(passed).filter(matches).nth(skipped),
        _ => places.rev().skip(passed).filter(matches).nth(skipped),
    };
    Ok(found.map_or(0, |at| text[..at].chars().count() + 1).into())
}

fn quote_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn format(call: &Call<'_>) -> Result<Value> {
    let (mut template, mut arguments, mut result) = (
        call[0].text().chars(),
        call.arguments[1..].iter(),
        String::new(),
    );
    while let Some(character) = template.next() {
        let mut argument = || {
            arguments
                .next()
                .ok_or_else(|| error!(BAD_PARAMETER, "too few arguments for format()"))
        };
        match (character == '%').then(|| template.next()) {
            None | Some(Some('%')) => result.push(character),
            Some(Some('s')) => result.push_str(argument()?.text()),
            Some(Some('I')) => result.push_str(&quote_name(argument()?.text())),
            Some(Some('L')) => match argument()? {
                Value::Null => result.push_str("NULL"),
                value => result.push_str(&quote_literal(value.text())),
            },
            _ => {
                return Err(SqlError::unsupported(
                    "a format specifier other than %s, %I, %L and %%",
                ));
            }
        }
        check_size(result.len())?;
    }
    Ok((!call[0].is_null()).then_some(result).into())
}

fn only_hex(call: &Call<'_>) -> Result<()> {
    match call.optional(1).map(Value::text) {
        Some(other) if !other.eq_ignore_ascii_case("hex") => {
            Err(SqlError::unsupported(format_args!("encoding \"{other}\"")))
        }
        _ => Ok(()),
    }
}

fn hex(bytes: &[u8]) -> Result<Value> {
    check_size(2 * bytes.len())?;
    let mut digits = Vec::with_capacity(2 * bytes.len());
    text::write_hex(bytes, &mut digits);
    Ok(String::from_utf8(digits).unwrap_or_default().into())
}
