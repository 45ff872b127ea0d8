//! Text to syntax trees, by recursive descent.
//!
//! The trees can hold only what the layers above implement, so a clause is either honoured or refused
//! here by name. No tree is higher than [`MAX_DEPTH`], so code that recurses over one has a bounded stack.

mod account;
pub mod ast;
mod command;
mod data_type;
mod expression;
mod keywords;
mod lexer;
mod modify;
mod query;
mod segment;
mod storage;
mod table;

use ast::{Expr, Name, Statement};
pub use keywords::quote_name;
pub use lexer::MAX_NAME_BYTES;
use lexer::{Kind, Token};

use crate::error::{Result, SqlError, error};

/// The most levels of a tree. An operator, a join or a pair of parentheses is one; a query is [`QUERY_DEPTH`].
pub const MAX_DEPTH: usize = 200;
pub const QUERY_DEPTH: usize = 4;

/// The levels of a set operation. Without ALL, its plan has another node that removes duplicates.
pub fn set_depth(all: bool) -> usize {
    if all { 1 } else { 2 }
}

pub fn too_deep() -> SqlError {
    error!(
        TOO_COMPLEX,
        "statement is nested more than {MAX_DEPTH} levels deep"
    )
    .with_hint("Use fewer nested subqueries, parentheses and chained operators.")
}

/// The statements of a text, without the empty ones.
pub fn statements(sql: &str) -> Result<Vec<Statement>> {
    let mut parser = Parser::new(sql)?;
    let mut statements = Vec::new();
    while *parser.peek() != Kind::End {
        if !parser.eat(";") {
            statements.push(parser.statement()?);
            if *parser.peek() != Kind::End {
                parser.expect(";")?;
            }
        }
    }
    Ok(statements)
}

/// A stored default or condition.
pub fn expression(sql: &str) -> Result<Expr> {
    whole(sql, Parser::expression)
}

/// An object's name that was given as a string.
pub fn name(sql: &str) -> Result<Name> {
    whole(sql, Parser::name)
}

/// A type's name that was given as a string.
pub fn data_type(sql: &str) -> Result<crate::types::Type> {
    whole(sql, Parser::data_type)
}

fn whole<'a, T>(sql: &'a str, parse: fn(&mut Parser<'a>) -> Result<T>) -> Result<T> {
    let parsed = Parser::new(sql).and_then(|mut parser| {
        let parsed = parse(&mut parser)?;
        if *parser.peek() == Kind::End {
            Ok(parsed)
        } else {
            Err(parser.unexpected())
        }
    });
    parsed.map_err(SqlError::unplaced)
}

struct Parser<'a> {
    sql: &'a str,
    tokens: Vec<Token<'a>>,
    next: usize,
    depth: usize,
    /// The greatest depth reached in the part being parsed.
    peak: usize,
}

impl<'a> Parser<'a> {
    fn new(sql: &'a str) -> Result<Self> {
        Ok(Self {
            sql,
            tokens: lexer::tokenize(sql)?,
            next: 0,
            depth: 0,
            peak: 0,
        })
    }

    fn token(&self, ahead: usize) -> &Token<'a> {
        &self.tokens[(self.next + ahead).min(self.tokens.len() - 1)]
    }

    fn peek(&self) -> &Kind<'a> {
        &self.token(0).kind
    }

    fn at(&self) -> usize {
        self.token(0).start
    }

    /// The keyword or symbol that many tokens ahead; empty for anything else.
    fn word(&self, ahead: usize) -> &str {
        match &self.token(ahead).kind {
            Kind::Word(word) => word,
            Kind::Operator(symbol) | Kind::Punctuation(symbol) => symbol,
            _ => "",
        }
    }

    /// Whether these keywords and symbols, separated by blanks, come next.
    fn sees(&self, phrase: &str) -> bool {
        phrase.as_bytes().first() == self.word(0).as_bytes().first()
            && phrase
                .split(' ')
                .enumerate()
                .all(|(ahead, word)| self.word(ahead) == word)
    }

    fn eat(&mut self, phrase: &str) -> bool {
        let found = self.sees(phrase);
        if found {
            self.next += 1 + phrase.bytes().filter(|byte| *byte == b' ').count();
        }
        found
    }

    fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    fn expect(&mut self, phrase: &str) -> Result<()> {
        phrase.split(' ').try_for_each(|word| {
            if self.eat(word) {
                Ok(())
            } else {
                Err(self.unexpected())
            }
        })
    }

    /// Parses what follows `phrase`, if that comes next.
    fn after<T>(
        &mut self,
        phrase: &str,
        parse: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        if self.eat(phrase) {
            parse(self).map(Some)
        } else {
            Ok(None)
        }
    }

    fn unsupported(&self, what: &str) -> SqlError {
        SqlError::unsupported(what).at(self.at())
    }

    /// Fails by name if one of these phrases comes next.
    fn refuse(&self, phrases: &[&str]) -> Result<()> {
        match phrases.iter().find(|phrase| self.sees(phrase)) {
            Some(phrase) => Err(self.unsupported(phrase.to_uppercase().trim_end_matches(" ("))),
            None => Ok(()),
        }
    }

    /// The error for a token that fits nowhere: a known clause is refused by name.
    fn unexpected(&self) -> SqlError {
        let token = self.token(0);
        match self.refuse(keywords::UNSUPPORTED_CLAUSES) {
            Err(error) => error,
            Ok(()) if token.kind == Kind::End => {
                error!(SYNTAX, "syntax error at end of input").at(token.start)
            }
            Ok(()) => error!(
                SYNTAX,
                "syntax error at or near \"{}\"",
                &self.sql[token.start..token.end]
            )
            .at(token.start),
        }
    }

    /// Parses something that lies `levels` below the current node.
    fn nested<T>(
        &mut self,
        levels: usize,
        parse: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer_peak = std::mem::replace(&mut self.peak, self.depth);
        self.deepen(levels)?;
        self.depth += levels;
        let parsed = parse(self);
        self.depth -= levels;
        self.peak = self.peak.max(outer_peak);
        parsed
    }

    /// Accounts for new nodes put on top of what has been parsed, as in `a + b + c`.
    fn deepen(&mut self, levels: usize) -> Result<()> {
        self.peak += levels;
        if self.peak > MAX_DEPTH {
            Err(too_deep().at(self.at()))
        } else {
            Ok(())
        }
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        loop {
            items.push(item(self)?);
            if !self.eat(",") {
                return Ok(items);
            }
        }
    }

    fn parenthesized<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let parsed = inner(self)?;
        self.expect(")")?;
        Ok(parsed)
    }

    /// A list in parentheses, or an empty one if none opens here.
    fn optional_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.sees("(") {
            self.parenthesized(|parser| parser.list(item))
        } else {
            Ok(Vec::new())
        }
    }

    fn sees_identifier(&self) -> bool {
        match self.peek() {
            Kind::Word(word) => !keywords::is_reserved(word),
            other => matches!(other, Kind::QuotedName(_)),
        }
    }

    fn identifier(&mut self) -> Result<String> {
        if self.sees_identifier() {
            self.label()
        } else {
            Err(self.unexpected())
        }
    }

    /// A name in a place where even a reserved word can be nothing else.
    fn label(&mut self) -> Result<String> {
        let label = match self.peek() {
            Kind::Word(word) => word.as_ref().to_owned(),
            Kind::QuotedName(name) => name.clone(),
            _ => return Err(self.unexpected()),
        };
        self.next += 1;
        Ok(label)
    }

    fn name(&mut self) -> Result<Name> {
        let (at, first) = (self.at(), self.identifier()?);
        Ok(match self.after(".", Self::label)? {
            Some(name) => Name {
                schema: Some(first),
                name,
                at,
            },
            None => Name {
                schema: None,
                name: first,
                at,
            },
        })
    }

    fn column_name(&mut self) -> Result<Name> {
        Ok(Name {
            at: self.at(),
            schema: None,
            name: self.identifier()?,
        })
    }

    fn optional_string(&mut self) -> Option<String> {
        let Kind::Text(text) = &mut self.tokens.get_mut(self.next)?.kind else {
            return None;
        };
        self.next += 1;
        Some(std::mem::take(text))
    }

    fn string(&mut self) -> Result<String> {
        self.optional_string().ok_or_else(|| self.unexpected())
    }

    /// A whole number that must lie in `range`.
    fn integer(&mut self, what: &str, range: std::ops::RangeInclusive<i64>) -> Result<i64> {
        let sign = self.eat_any(&["-", "+"]).unwrap_or("");
        let Kind::Number(digits) = self.peek() else {
            return Err(self.unexpected());
        };
        let value = format!("{sign}{digits}")
            .parse()
            .ok()
            .filter(|value| range.contains(value))
            .ok_or_else(|| {
                error!(
                    BAD_PARAMETER,
                    "{what} must be a whole number from {} to {}",
                    range.start(),
                    range.end()
                )
                .at(self.at())
            })?;
        self.next += 1;
        Ok(value)
    }

    /// A value of an option or a setting: a word, a string or a number.
    fn option_value(&mut self) -> Result<String> {
        let sign = self.eat_any(&["-", "+"]).unwrap_or("");
        if let Kind::Number(digits) = *self.peek() {
            self.next += 1;
            return Ok(format!("{sign}{digits}"));
        }
        self.optional_string().map_or_else(|| self.label(), Ok)
    }

    /// Checks the syntax of something and returns its text, for the dictionary.
    fn source<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<String> {
        let start = self.at();
        parse(self)?;
        Ok(self.sql[start..self.tokens[self.next - 1].end].to_owned())
    }
}
