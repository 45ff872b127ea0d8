//! The names of types, in PostgreSQL's and Oracle's spellings.

use super::Parser;
use crate::error::{Result, SqlError, error};
use crate::types::{KINDS, Kind, MAX_DIGITS, Type};

const MAX_LENGTH: i64 = 10 << 20;

#[rustfmt::skip]
const UNSUPPORTED: &[&str] = &[
    "bfile", "bit", "blob", "box", "cidr", "circle", "clob", "inet", "json", "jsonb", "line", "long", "macaddr", "money",
    "nclob", "point", "polygon", "rowid", "time", "timetz", "tsquery", "tsvector", "urowid", "uuid", "varbit", "xml",
    "xmltype",
];

fn kind_named(name: &str) -> Option<Kind> {
    Some(match name {
        "int" => Kind::Int4,
        "number" | "decimal" | "dec" => Kind::Number,
        "float" | "binary_double" => Kind::Float8,
        "binary_float" => Kind::Float4,
        "char" | "nchar" => Kind::Char,
        "varchar2" | "nvarchar" | "nvarchar2" => Kind::Varchar,
        "raw" => Kind::Bytes,
        _ => {
            KINDS[1..]
                .iter()
                .find(|info| info.name == name || info.internal_name == name)?
                .kind
        }
    })
}

impl Parser<'_> {
    /// Whether a type's name and a string follow, as in `DATE '2024-01-31'`.
    pub(super) fn sees_typed_string(&self) -> bool {
        let word = self.word(0);
        matches!(self.token(1).kind, super::Kind::Text(_))
            && (kind_named(word).is_some() || UNSUPPORTED.contains(&word))
            || ["timestamp with", "timestamp without", "double precision"]
                .iter()
                .any(|phrase| self.sees(phrase))
    }

    pub(super) fn data_type(&mut self) -> Result<Type> {
        self.eat("pg_catalog .");
        let at = self.at();
        let name = match self.eat_any(&["double precision", "character varying", "char varying"]) {
            Some("double precision") => "float8".to_owned(),
            Some(_) => "varchar".to_owned(),
            None => self.identifier()?,
        };
        let mut ty =
            Type::of(kind_named(&name).ok_or_else(
                || match UNSUPPORTED.contains(&name.as_str()) {
                    true => SqlError::unsupported(format_args!("type {name}")).at(at),
                    false => error!(UNDEFINED_OBJECT, "type \"{name}\" does not exist").at(at),
                },
            )?);
        if self.sees("(") {
            self.parenthesized(|parser| parser.type_modifiers(&name, &mut ty))?;
        } else if ty.kind == Kind::Char && name != "bpchar" {
            ty.precision = Some(1);
        }
        if ty.kind == Kind::Timestamp
            && self
                .eat_any(&["with time zone", "with local time zone"])
                .is_some()
        {
            ty.kind = Kind::TimestampTz;
        } else if ty.kind == Kind::Timestamp {
            self.eat("without time zone");
        } else if ty.kind == Kind::Interval
            && ["year", "month", "day", "hour", "minute", "second"].contains(&self.word(0))
        {
            return Err(self.unsupported("an interval type with fields"));
        }
        ty.array = self.eat("[ ]");
        Ok(ty)
    }

    fn type_modifiers(&mut self, name: &str, ty: &mut Type) -> Result<()> {
        let digits = i64::from(MAX_DIGITS);
        let precision = match (ty.kind, name) {
            (Kind::Char | Kind::Varchar, _) | (_, "raw") => {
                let length = self.integer("a length", 1..=MAX_LENGTH)?;
                self.eat("char");
                self.refuse(&["byte"])
                    .map_err(|error| error.with_hint("Lengths count characters."))?;
                length
            }
            (Kind::Number, _) => {
                let precision = if self.eat("*") {
                    digits
                } else {
                    self.integer("NUMBER precision", 1..=digits)?
                };
                ty.scale = self
                    .after(",", |parser| {
                        parser.integer("NUMBER scale", -digits..=digits)
                    })?
                    .unwrap_or(0) as i16;
                precision
            }
            (Kind::Timestamp | Kind::TimestampTz, _) => {
                self.integer("timestamp precision", 0..=6)?
            }
            (_, "float") => {
                ty.kind = if self.integer("float precision", 1..=53)? <= 24 {
                    Kind::Float4
                } else {
                    Kind::Float8
                };
                return Ok(());
            }
            _ => {
                return Err(
                    error!(SYNTAX, "type modifier is not allowed for type \"{name}\"")
                        .at(self.at()),
                );
            }
        };
        ty.precision = Some(precision as u32);
        Ok(())
    }
}
