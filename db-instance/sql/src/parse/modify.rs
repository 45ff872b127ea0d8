//! INSERT, UPDATE, DELETE and COPY.

use super::ast::{
    Action, Alias, Conflict, CopyFormat, Dml, Expr, ExprKind, Modify, Name, Query, SelectItem,
};
use super::{Kind, Parser, QUERY_DEPTH};
use crate::error::{Result, SqlError, error};
use crate::types::text;

impl Parser<'_> {
    pub(super) fn dml(&mut self) -> Result<Dml> {
        self.nested(QUERY_DEPTH, |parser| {
            let with = parser.with()?;
            let Some(verb) = parser.eat_any(&["insert", "update", "delete"]) else {
                return parser.query_after(with).map(Dml::Query);
            };
            match verb {
                "insert" => parser.expect("into")?,
                "delete" => drop(parser.eat("from")),
                _ => {}
            }
            parser.eat("only");
            let table = parser.name()?;
            let (alias, action) = if verb == "insert" {
                let alias = parser.after("as", Self::identifier)?.map(|name| Alias {
                    name,
                    columns: Vec::new(),
                });
                (alias, parser.insert()?)
            } else {
                (parser.alias()?, parser.change(verb == "update")?)
            };
            let returning = parser
                .after("returning", |parser| parser.list(Self::select_item))?
                .unwrap_or_default();
            Ok(Dml::Modify(Box::new(Modify {
                with,
                table,
                alias,
                action,
                returning,
            })))
        })
    }

    fn insert(&mut self) -> Result<Action> {
        let columns = if self.sees_query(1) {
            Vec::new()
        } else {
            self.optional_list(Self::column_name)?
        };
        let source = if columns.is_empty() && self.eat("default values") {
            None
        } else {
            Some(Box::new(self.query()?))
        };
        Ok(Action::Insert {
            columns,
            source,
            conflict: self.after("on conflict", Self::conflict)?,
        })
    }

    fn conflict(&mut self) -> Result<Conflict> {
        let constraint = self.after("on constraint", Self::identifier)?;
        let mut conflict = Conflict {
            constraint,
            columns: self.optional_list(Self::identifier)?,
            ..Conflict::default()
        };
        if !self.eat("do nothing") {
            self.expect("do update")?;
            conflict.assignments = self.assignments()?;
            conflict.filter = self.after("where", Self::expression)?;
        }
        Ok(conflict)
    }

    fn change(&mut self, update: bool) -> Result<Action> {
        let assignments = if update {
            self.assignments()?
        } else {
            Vec::new()
        };
        let from = self.tables_after(if update { "from" } else { "using" })?;
        self.refuse(&["where current of"])?;
        Ok(Action::Change {
            assignments,
            from,
            filter: self.after("where", Self::expression)?,
        })
    }

    fn assignments(&mut self) -> Result<Vec<(Name, Expr)>> {
        self.expect("set")?;
        self.list(|parser| {
            if parser.sees("(") {
                return Err(parser.unsupported("assigning to a list of columns"));
            }
            let column = parser.name()?;
            parser.expect("=")?;
            Ok((column, parser.expression()?))
        })
    }

    pub(super) fn copy(&mut self) -> Result<Dml> {
        if self.sees("(") {
            let query = self.parenthesized(Self::query)?;
            return Ok(Dml::CopyOut(query, self.copy_format("to stdout")?));
        }
        let (table, columns) = (self.name()?, self.optional_list(Self::column_name)?);
        if self.sees("from") {
            return Ok(Dml::CopyIn(table, columns, self.copy_format("from stdin")?));
        }
        let item = |column: Name| {
            SelectItem::Expr(
                Expr {
                    kind: ExprKind::Column(None, column.name),
                    at: column.at,
                },
                None,
            )
        };
        let items = if columns.is_empty() {
            vec![SelectItem::Wildcard(None)]
        } else {
            columns.into_iter().map(item).collect()
        };
        Ok(Dml::CopyOut(
            Query::of_table(table, items),
            self.copy_format("to stdout")?,
        ))
    }

    fn copy_format(&mut self, direction: &str) -> Result<CopyFormat> {
        if matches!(self.token(1).kind, Kind::Text(_)) || self.word(1) == "program" {
            return Err(self
                .unsupported("COPY with a file or a program on the server")
                .with_hint("Use psql's \\copy."));
        }
        self.expect(direction)?;
        self.eat("with");
        let mut options = self.optional_list(|parser| {
            let name = parser.label()?;
            if name.starts_with("force_") {
                return Err(parser.unsupported(&format!("COPY option {}", name.to_uppercase())));
            }
            Ok((
                name,
                if parser.sees(",") || parser.sees(")") {
                    "on".to_owned()
                } else {
                    parser.option_value()?
                },
            ))
        })?;
        while let Some(name) = self.eat_any(&[
            "csv",
            "binary",
            "header",
            "freeze",
            "delimiter",
            "null",
            "quote",
            "escape",
            "encoding",
        ]) {
            self.eat("as");
            options.push(match name {
                "csv" | "binary" => ("format".to_owned(), name.to_owned()),
                "header" | "freeze" => (name.to_owned(), "on".to_owned()),
                _ => (name.to_owned(), self.string()?),
            });
        }
        self.refuse(&["force", "where"])?;
        copy_options(&options)
    }
}

fn copy_options(options: &[(String, String)]) -> Result<CopyFormat> {
    let csv = options
        .iter()
        .any(|(name, value)| name == "format" && value == "csv");
    let (delimiter, null) = if csv { (b',', "") } else { (b'\t', "\\N") };
    let mut format = CopyFormat {
        csv,
        header: false,
        delimiter,
        quote: b'"',
        escape: 0,
        null: null.to_owned(),
    };
    for (name, value) in options {
        let flag = || {
            text::read_bool(value)
                .ok_or_else(|| SqlError::unsupported(format_args!("COPY option {name} {value}")))
        };
        let byte = || match value.as_bytes() {
            [byte] if !b"\r\n".contains(byte) => Ok(*byte),
            _ => Err(error!(
                BAD_PARAMETER,
                "COPY {name} must be a single one-byte character, and no line end"
            )),
        };
        match name.as_str() {
            "format" if value == "csv" || value == "text" => {}
            "encoding" if value.replace('-', "").eq_ignore_ascii_case("utf8") => {}
            // Rows never need freezing here, so there is nothing to do early.
            "freeze" => drop(flag()?),
            "header" => format.header = flag()?,
            "delimiter" => format.delimiter = byte()?,
            "null" => value.clone_into(&mut format.null),
            "quote" if csv => format.quote = byte()?,
            "escape" if csv => format.escape = byte()?,
            "quote" | "escape" => {
                return Err(error!(
                    UNSUPPORTED,
                    "COPY {name} is available only in CSV mode"
                ));
            }
            "format" | "encoding" => {
                return Err(SqlError::unsupported(format_args!("COPY {name} {value}")));
            }
            _ => return Err(error!(SYNTAX, "COPY option \"{name}\" not recognized")),
        }
    }
    if format.escape == 0 {
        format.escape = format.quote;
    }
    let clashes = if csv {
        delimiter_in(&[format.quote], &format)
    } else {
        delimiter_in(b"\\.abcdefghijklmnopqrstuvwxyz0123456789", &format)
    };
    if clashes || delimiter_in(format.null.as_bytes(), &format) {
        return Err(error!(
            BAD_PARAMETER,
            "COPY delimiter cannot be \"{}\"",
            char::from(format.delimiter)
        )
        .with_hint(
            "It must differ from the quote, from escape sequences and from the text for NULL.",
        ));
    }
    Ok(format)
}

fn delimiter_in(bytes: &[u8], format: &CopyFormat) -> bool {
    bytes.contains(&format.delimiter)
}
