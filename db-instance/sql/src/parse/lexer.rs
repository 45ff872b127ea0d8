//! Splits text into tokens, by PostgreSQL's rules. Names may also hold `#`.

use std::borrow::Cow;

use crate::error::{Result, SqlError, error};
use crate::types::text;

pub const MAX_NAME_BYTES: usize = 128;
const MAX_TOKENS: usize = 1_000_000;
const MAX_PARAMETERS: usize = 65_535;

#[derive(Debug, PartialEq)]
pub enum Kind<'a> {
    /// A keyword or an unquoted name, in lower case.
    Word(Cow<'a, str>),
    QuotedName(String),
    Number(&'a str),
    Text(String),
    Parameter(usize),
    Operator(&'a str),
    Punctuation(&'a str),
    End,
}

#[derive(Debug)]
pub struct Token<'a> {
    pub kind: Kind<'a>,
    pub start: usize,
    pub end: usize,
}

/// The tokens of `sql`, ending with [`Kind::End`].
pub fn tokenize(sql: &str) -> Result<Vec<Token<'_>>> {
    let mut lexer = Lexer { sql, at: 0 };
    let mut tokens = Vec::with_capacity(32);
    while tokens.len() < MAX_TOKENS {
        lexer.skip_blanks()?;
        let start = lexer.at;
        let kind = lexer.token().map_err(|error| error.at(start))?;
        if tokens
            .push_mut(Token {
                kind,
                start,
                end: lexer.at,
            })
            .kind
            == Kind::End
        {
            return Ok(tokens);
        }
    }
    Err(
        error!(LIMIT, "statement text has more than {MAX_TOKENS} tokens")
            .with_hint("Split it, or load the data with COPY."),
    )
}

struct Lexer<'a> {
    sql: &'a str,
    at: usize,
}

fn starts_name(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn is_operator(byte: u8) -> bool {
    b"+-*/<>=~!@%^&|?".contains(&byte)
}

fn check_length(name: &str) -> Result<()> {
    match name.len() {
        0 => Err(error!(SYNTAX, "zero-length delimited identifier")),
        1..=MAX_NAME_BYTES => Ok(()),
        length => Err(error!(
            NAME_TOO_LONG,
            "identifier of {length} bytes is longer than {MAX_NAME_BYTES} (ORA-00972)"
        )),
    }
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.sql.as_bytes()[self.at..]
    }

    fn take(&mut self, length: usize) -> &'a str {
        self.at += length;
        &self.sql[self.at - length..self.at]
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a str {
        self.take(self.rest().iter().take_while(|byte| wanted(**byte)).count())
    }

    fn skip_blanks(&mut self) -> Result<()> {
        let (mut depth, mut opened) = (0usize, 0);
        loop {
            match self.rest() {
                [b'/', b'*', ..] => (depth, opened, self.at) = (depth + 1, self.at, self.at + 2),
                [b'*', b'/', ..] if depth > 0 => (depth, self.at) = (depth - 1, self.at + 2),
                [] if depth > 0 => return Err(error!(SYNTAX, "unterminated /* comment").at(opened)),
                [byte, ..] if depth > 0 || byte.is_ascii_whitespace() => self.at += 1,
                [b'-', b'-', ..] => drop(self.take_while(|byte| byte != b'\n' && byte != b'\r')),
                _ => return Ok(()),
            }
        }
    }

    fn token(&mut self) -> Result<Kind<'a>> {
        Ok(match *self.rest() {
            [] => Kind::End,
            [b'\'', ..] => Kind::Text(self.quoted(b'\'', false)?),
            [prefix @ (b'e' | b'E' | b'n' | b'N'), b'\'', ..] => {
                self.at += 1;
                Kind::Text(self.quoted(b'\'', prefix.eq_ignore_ascii_case(&b'e'))?)
            }
            [b'b' | b'B' | b'x' | b'X', b'\'', ..] => {
                return Err(SqlError::unsupported("a bit string"));
            }
            [b'u' | b'U', b'&', b'\'' | b'"', ..] => {
                return Err(SqlError::unsupported("U& quoting"));
            }
            [b'"', ..] => {
                let name = self.quoted(b'"', false)?;
                check_length(&name)?;
                Kind::QuotedName(name)
            }
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => Kind::Number(self.number()),
            [b'$', b'0'..=b'9', ..] => {
                self.at += 1;
                let digits = self.take_while(|byte| byte.is_ascii_digit());
                let number = digits
                    .parse::<usize>()
                    .ok()
                    .filter(|number| (1..=MAX_PARAMETERS).contains(number));
                Kind::Parameter(
                    number.ok_or_else(|| {
                        error!(UNDEFINED_PARAMETER, "there is no parameter ${digits}")
                    })? - 1,
                )
            }
            [b'$', ..] => Kind::Text(self.dollar_quoted()?),
            [first, ..] if starts_name(first) => {
                let word = self.take_while(|byte| {
                    starts_name(byte) || matches!(byte, b'0'..=b'9' | b'$' | b'#')
                });
                check_length(word)?;
                let folds = word.bytes().any(|byte| byte.is_ascii_uppercase());
                Kind::Word(if folds {
                    word.to_ascii_lowercase().into()
                } else {
                    word.into()
                })
            }
            [b':', b':', ..] => Kind::Punctuation(self.take(2)),
            [first, ..] if is_operator(first) => Kind::Operator(self.operator()),
            _ => Kind::Punctuation(self.take(1)),
        })
    }

    fn number(&mut self) -> &'a str {
        let start = self.at;
        self.take_while(|byte| byte.is_ascii_digit());
        if self.rest().starts_with(b".") {
            self.at += 1;
            self.take_while(|byte| byte.is_ascii_digit());
        }
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] =
            self.rest()
        {
            self.at += 2;
            self.take_while(|byte| byte.is_ascii_digit());
        }
        &self.sql[start..self.at]
    }

    /// An operator stops before a comment, and `a=-1` holds two operators.
    fn operator(&mut self) -> &'a str {
        let rest = self.rest();
        let continues = |at: &usize| {
            is_operator(rest[*at]) && !matches!(rest[*at..], [b'-', b'-', ..] | [b'/', b'*', ..])
        };
        let mut length = 1 + (1..rest.len().min(4)).take_while(continues).count();
        if !rest[..length].iter().any(|byte| b"~!@%^&|?".contains(byte)) {
            while length > 1 && matches!(rest[length - 1], b'+' | b'-') {
                length -= 1;
            }
        }
        match self.take(length) {
            "!=" => "<>",
            operator => operator,
        }
    }

    fn quoted(&mut self, quote: u8, escapes: bool) -> Result<String> {
        let mut bytes = Vec::new();
        self.at += 1;
        loop {
            match *self.rest() {
                [] => {
                    return Err(error!(
                        SYNTAX,
                        "unterminated quoted {}",
                        if quote == b'"' {
                            "identifier"
                        } else {
                            "string"
                        }
                    ));
                }
                [first, second, ..] if first == quote && second == quote => {
                    bytes.push(quote);
                    self.at += 2;
                }
                [first, ..] if first == quote => {
                    self.at += 1;
                    return text::utf8(&bytes).map(str::to_owned);
                }
                [b'\\', letter @ (b'u' | b'U'), ..] if escapes => {
                    let end = self.at + if letter == b'u' { 6 } else { 10 };
                    let code = self
                        .sql
                        .get(self.at + 2..end)
                        .and_then(|hex| u32::from_str_radix(hex, 16).ok());
                    let character = code
                        .and_then(char::from_u32)
                        .ok_or_else(|| error!(BAD_ESCAPE, "invalid Unicode escape"))?;
                    bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at = end;
                }
                [b'\\', _, ..] if escapes => {
                    let (byte, length) = text::unescape(&self.rest()[1..]);
                    bytes.push(byte);
                    self.at += 1 + length;
                }
                [byte, ..] => {
                    bytes.push(byte);
                    self.at += 1;
                }
            }
        }
    }

    fn dollar_quoted(&mut self) -> Result<String> {
        let start = self.at;
        self.at += 1;
        self.take_while(|byte| starts_name(byte) || byte.is_ascii_digit());
        if !self.rest().starts_with(b"$") {
            return Err(error!(SYNTAX, "syntax error at or near \"$\""));
        }
        self.at += 1;
        let tag = &self.sql[start..self.at];
        let length = self.sql[self.at..]
            .find(tag)
            .ok_or_else(|| error!(SYNTAX, "unterminated dollar-quoted string"))?;
        let body = self.take(length);
        self.at += tag.len();
        text::utf8(body.as_bytes()).map(str::to_owned)
    }
}
