//! LIKE and regular expressions.

use parking_lot::Mutex;
use regex_lite::{Regex, RegexBuilder};

use super::{BOOL, Call, Function, TEXT, check_size, function};
use crate::error::{Result, SqlError, error};
use crate::types::Value;

const CACHED_PATTERNS: usize = 8;

pub static FUNCTIONS: &[Function] = &[
    function("~~", &[TEXT, TEXT], BOOL, |c| {
        like(c[0].text(), c[1].text()).map(Value::Bool)
    }),
    function("!~~", &[TEXT, TEXT], BOOL, |c| {
        like(c[0].text(), c[1].text()).map(|found| Value::Bool(!found))
    }),
    function("~~*", &[TEXT, TEXT], BOOL, |c| {
        like(&c[0].text().to_lowercase(), &c[1].text().to_lowercase()).map(Value::Bool)
    }),
    function("like_escape", &[TEXT, TEXT], TEXT, like_escape),
    function("~ regexp_like", &[TEXT, TEXT], BOOL, |c| {
        search(c, false, true)
    }),
    function("~*", &[TEXT, TEXT], BOOL, |c| search(c, true, true)),
    function("!~", &[TEXT, TEXT], BOOL, |c| search(c, false, false)),
    function("!~*", &[TEXT, TEXT], BOOL, |c| search(c, true, false)),
    function(
        "regexp_replace",
        &[TEXT, TEXT, TEXT, TEXT],
        TEXT,
        regexp_replace,
    )
    .optional(1),
    function("regexp_substr", &[TEXT, TEXT], TEXT, |c| {
        with_regex(c, false, |regex| {
            regex.find(c[0].text()).map(|found| found.as_str()).into()
        })
    }),
    function("substring", &[TEXT, TEXT], TEXT, |c| {
        with_regex(c, false, |regex| {
            let group = regex
                .captures(c[0].text())
                .and_then(|groups| groups.get((groups.len() - 1).min(1)));
            group.map(|found| found.as_str()).into()
        })
    }),
];

/// A statement's compiled expressions, each with whether it ignores case.
#[derive(Default)]
pub struct Cache(Mutex<Vec<(Regex, bool)>>);

/// Only the last `%` is ever retried, so the time is at most the product of the lengths.
fn like(text: &str, pattern: &str) -> Result<bool> {
    let (mut text, mut pattern) = (text.chars(), pattern.chars());
    let mut retry = None;
    loop {
        let matched = match pattern.next() {
            Some('%') if pattern.as_str().is_empty() => return Ok(true),
            Some('%') => {
                retry = Some((text.clone(), pattern.clone()));
                true
            }
            Some('_') => text.next().is_some(),
            Some('\\') => {
                let escaped = pattern.next().ok_or_else(|| {
                    error!(
                        BAD_ESCAPE,
                        "LIKE pattern must not end with escape character"
                    )
                })?;
                text.next() == Some(escaped)
            }
            None if text.as_str().is_empty() => return Ok(true),
            expected => text.next() == expected,
        };
        if !matched {
            let Some((skipped, rest)) = &mut retry else {
                return Ok(false);
            };
            if skipped.next().is_none() {
                return Ok(false);
            }
            (text, pattern) = (skipped.clone(), rest.clone());
        }
    }
}

/// Rewrites a pattern so that its escape character is the backslash.
fn like_escape(call: &Call<'_>) -> Result<Value> {
    let mut escapes = call[1].text().chars();
    let (escape, None) = (escapes.next(), escapes.next()) else {
        return Err(error!(
            BAD_ESCAPE,
            "the escape string must be empty or one character"
        ));
    };
    let (mut pattern, mut escaped) = (String::new(), false);
    for character in call[0].text().chars() {
        let escapes = !escaped && Some(character) == escape;
        pattern.extend((escapes || !escaped && character == '\\').then_some('\\'));
        pattern.extend((!escapes).then_some(character));
        escaped = escapes;
    }
    Ok(pattern.into())
}

/// Runs `body` with the second argument compiled.
fn with_regex<T>(call: &Call<'_>, ignore_case: bool, body: impl FnOnce(&Regex) -> T) -> Result<T> {
    let (pattern, mut cache) = (call[1].text(), call.context.patterns.0.lock());
    if let Some((regex, _)) = cache
        .iter()
        .find(|(regex, case)| regex.as_str() == pattern && *case == ignore_case)
    {
        return Ok(body(regex));
    }
    let regex = RegexBuilder::new(pattern)
        .case_insensitive(ignore_case)
        .dot_matches_new_line(true)
        .size_limit(1 << 20)
        .build();
    let regex = regex.map_err(|cause| error!(BAD_REGEX, "invalid regular expression: {cause}"))?;
    cache.truncate(CACHED_PATTERNS - 1);
    Ok(body(&cache.push_mut((regex, ignore_case)).0))
}

fn search(call: &Call<'_>, ignore_case: bool, wanted: bool) -> Result<Value> {
    with_regex(call, ignore_case, |regex| {
        Value::Bool(regex.is_match(call[0].text()) == wanted)
    })
}

fn regexp_replace(call: &Call<'_>) -> Result<Value> {
    let (text, flags) = (call[0].text(), call.optional(3).map_or("", Value::text));
    if let Some(flag) = flags.chars().find(|flag| !"gi".contains(*flag)) {
        return Err(SqlError::unsupported(format_args!(
            "regular expression flag \"{flag}\""
        )));
    }
    with_regex(call, flags.contains('i'), |regex| {
        let (mut result, mut done) = (String::new(), 0);
        for groups in
            regex
                .captures_iter(text)
                .take(if flags.contains('g') { usize::MAX } else { 1 })
        {
            let whole = groups.get(0).map_or(done..done, |found| found.range());
            result.push_str(&text[std::mem::replace(&mut done, whole.end)..whole.start]);
            let mut template = call[2].text().chars().peekable();
            while let Some(character) = template.next() {
                match template
                    .next_if(|next| character == '\\' && matches!(next, '1'..='9' | '&' | '\\'))
                {
                    None | Some('\\') => result.push(character),
                    Some(name) => result.extend(
                        groups
                            .get(name.to_digit(10).unwrap_or(0) as usize)
                            .map(|found| found.as_str()),
                    ),
                }
                check_size(result.len())?;
            }
        }
        Ok((result + &text[done..]).into())
    })?
}
