//! Cuts a script into statements, at the semicolons outside quotes and comments.

/// The length of the first statement with its semicolon, if `text` holds a whole one.
pub fn statement_length(text: &str) -> Option<usize> {
    let bytes = text.as_bytes();
    let mut at = 0;
    loop {
        let rest = &bytes[at..];
        at += match rest {
            [] => return None,
            [b';', ..] => return Some(at + 1),
            [b'e' | b'E', b'\'', ..] => 2 + escaped_string(&rest[2..])?,
            [quote @ (b'\'' | b'"'), ..] => 1 + past(&rest[1..], &[*quote])?,
            [b'-', b'-', ..] => past(rest, b"\n")?,
            [b'/', b'*', ..] => nested_comment(rest)?,
            [b'$', ..] => dollar_string(rest)?,
            // A whole word at once, since a name may end in `e` or hold `$`.
            [first, ..] if is_in_word(*first) => (rest.iter())
                .take_while(|&&byte| is_in_word(byte) || byte == b'$' || byte == b'#')
                .count(),
            _ => 1,
        };
    }
}

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn past(text: &[u8], ending: &[u8]) -> Option<usize> {
    let start = text.windows(ending.len()).position(|here| here == ending)?;
    Some(start + ending.len())
}

fn escaped_string(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += match text.get(at..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return Some(at + 1),
            _ => 1,
        };
    }
}

fn nested_comment(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 {
        (at, depth) = match text.get(at..at + 2)? {
            b"/*" => (at + 2, depth + 1),
            b"*/" => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

/// Passes `$tag$ ... $tag$`, or only the `$` of a parameter.
fn dollar_string(text: &[u8]) -> Option<usize> {
    let tag = 1 + text[1..].iter().take_while(|&&b| is_in_word(b)).count();
    if text.get(tag) != Some(&b'$') || text[1].is_ascii_digit() {
        return Some(1);
    }
    let (opening, rest) = text.split_at(tag + 1);
    Some(opening.len() + past(rest, opening)?)
}

#[cfg(test)]
mod tests {
    use super::statement_length;

    #[test]
    fn a_quoted_semicolon_ends_nothing() {
        for statement in [
            "select 1;",
            "select ';', \"a;\", 'it''s;';",
            r"select e'a\';''\';', date'\';",
            "select 1 -- ;\n;",
            "select /* /* ; */ ; */ 1;",
            "select $$;$$, $a$ $$; $a$, $1, v$a$b, 'é';",
        ] {
            let script = format!("{statement} select 2;");
            assert_eq!(statement_length(&script), Some(statement.len()), "{script}");
        }
        for unfinished in ["select 1", "select ';", "/* ;", "$$;", r"e'\", "$"] {
            assert_eq!(statement_length(unfinished), None, "{unfinished}");
        }
    }
}
