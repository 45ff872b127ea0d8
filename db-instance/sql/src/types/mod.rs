//! SQL types and values, and their text, wire, stored and key forms.
//!
//! A [`Value`] does not know its type: all integers share one variant, as do all texts, so values of
//! one family compare without conversion. A CHAR(n) value has no trailing blanks in memory; it is
//! padded when it is stored or sent.

pub mod binary;
pub mod cast;
pub mod datetime;
#[cfg(test)]
mod fuzz;
pub mod interval;
pub mod key;
mod number;
pub mod stored;
pub mod text;
mod value;

use std::fmt;

pub use interval::Interval;
pub use jiff::tz::TimeZone;
pub use number::{Decimal, MAX_DIGITS, division_by_zero};
pub use value::Value;

/// A type without its length or precision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A quoted literal, NULL or parameter that takes its type from its surroundings.
    Unknown,
    Bool,
    Int2,
    Int4,
    Oid,
    RegClass,
    RegType,
    RegNamespace,
    Int8,
    Number,
    Float4,
    Float8,
    Char,
    Name,
    Varchar,
    Text,
    Bytes,
    Date,
    Timestamp,
    TimestampTz,
    Interval,
}

/// What PostgreSQL's catalog says about a type. The dictionary stores `oid`.
pub struct KindInfo {
    pub kind: Kind,
    pub oid: u32,
    pub array_oid: u32,
    pub size: i16,
    pub internal_name: &'static str,
    pub name: &'static str,
}

const fn info(
    kind: Kind,
    oids: [u32; 2],
    size: i16,
    internal_name: &'static str,
    name: &'static str,
) -> KindInfo {
    KindInfo {
        kind,
        oid: oids[0],
        array_oid: oids[1],
        size,
        internal_name,
        name,
    }
}

/// In the order of [`Kind`].
pub const KINDS: [KindInfo; 21] = [
    info(Kind::Unknown, [705, 0], -2, "unknown", "unknown"),
    info(Kind::Bool, [16, 1000], 1, "bool", "boolean"),
    info(Kind::Int2, [21, 1005], 2, "int2", "smallint"),
    info(Kind::Int4, [23, 1007], 4, "int4", "integer"),
    info(Kind::Oid, [26, 1028], 4, "oid", "oid"),
    info(Kind::RegClass, [2205, 2210], 4, "regclass", "regclass"),
    info(Kind::RegType, [2206, 2211], 4, "regtype", "regtype"),
    info(
        Kind::RegNamespace,
        [4089, 4090],
        4,
        "regnamespace",
        "regnamespace",
    ),
    info(Kind::Int8, [20, 1016], 8, "int8", "bigint"),
    info(Kind::Number, [1700, 1231], -1, "numeric", "numeric"),
    info(Kind::Float4, [700, 1021], 4, "float4", "real"),
    info(Kind::Float8, [701, 1022], 8, "float8", "double precision"),
    info(Kind::Char, [1042, 1014], -1, "bpchar", "character"),
    info(Kind::Name, [19, 1003], 64, "name", "name"),
    info(
        Kind::Varchar,
        [1043, 1015],
        -1,
        "varchar",
        "character varying",
    ),
    info(Kind::Text, [25, 1009], -1, "text", "text"),
    info(Kind::Bytes, [17, 1001], -1, "bytea", "bytea"),
    info(Kind::Date, [1082, 1182], 4, "date", "date"),
    info(
        Kind::Timestamp,
        [1114, 1115],
        8,
        "timestamp",
        "timestamp without time zone",
    ),
    info(
        Kind::TimestampTz,
        [1184, 1185],
        8,
        "timestamptz",
        "timestamp with time zone",
    ),
    info(Kind::Interval, [1186, 1187], 16, "interval", "interval"),
];

impl Kind {
    pub fn info(self) -> &'static KindInfo {
        &KINDS[self as usize]
    }

    pub fn is_integer(self) -> bool {
        (Kind::Int2..=Kind::Int8).contains(&self)
    }

    /// An object's number that is shown as the object's name.
    pub fn is_reference(self) -> bool {
        (Kind::RegClass..=Kind::RegNamespace).contains(&self)
    }

    pub fn is_numeric(self) -> bool {
        (Kind::Int2..=Kind::Float8).contains(&self)
    }

    pub fn is_text(self) -> bool {
        (Kind::Char..=Kind::Text).contains(&self)
    }

    pub fn is_datetime(self) -> bool {
        (Kind::Date..=Kind::TimestampTz).contains(&self)
    }
}

/// A full type, such as `numeric(10,2)` or `text[]`. Arrays have one dimension.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub kind: Kind,
    pub array: bool,
    /// Characters, bytes, decimal digits or digits of a second, as suits the kind.
    pub precision: Option<u32>,
    pub scale: i16,
}

impl From<Kind> for Type {
    fn from(kind: Kind) -> Self {
        Self::of(kind)
    }
}

impl Type {
    pub const fn of(kind: Kind) -> Self {
        Self {
            kind,
            array: false,
            precision: None,
            scale: 0,
        }
    }

    pub const fn sized(kind: Kind, precision: u32) -> Self {
        Self {
            precision: Some(precision),
            ..Self::of(kind)
        }
    }

    pub const fn in_array(self) -> Self {
        Self {
            array: true,
            ..self
        }
    }

    pub fn element(self) -> Self {
        Self {
            array: false,
            ..self
        }
    }

    pub fn plain(self) -> Self {
        Self {
            precision: None,
            scale: 0,
            ..self
        }
    }

    /// Whether this is a single value of `kind`.
    pub fn is(self, kind: Kind) -> bool {
        self.kind == kind && !self.array
    }

    pub fn from_oid(oid: u32) -> Option<Self> {
        KINDS.iter().find_map(|info| match oid {
            0 => None,
            _ if oid == info.oid => Some(Self::of(info.kind)),
            _ if oid == info.array_oid => Some(Self::of(info.kind).in_array()),
            _ => None,
        })
    }

    pub fn oid(self) -> u32 {
        if self.array {
            self.kind.info().array_oid
        } else {
            self.kind.info().oid
        }
    }

    pub fn size(self) -> i16 {
        if self.array {
            -1
        } else {
            self.kind.info().size
        }
    }

    /// PostgreSQL's `atttypmod`.
    pub fn modifier(self) -> i32 {
        match (self.kind, self.precision.map(|precision| precision as i32)) {
            (Kind::Char | Kind::Varchar, Some(length)) => length + 4,
            (Kind::Number, Some(digits)) => (digits << 16 | i32::from(self.scale) & 0x7ff) + 4,
            (Kind::Timestamp | Kind::TimestampTz, Some(digits)) => digits,
            _ => -1,
        }
    }

    /// The inverse of [`Type::modifier`].
    pub fn with_modifier(self, modifier: i32) -> Self {
        let (precision, scale) = match self.kind {
            Kind::Char | Kind::Varchar if modifier >= 4 => (modifier - 4, 0),
            Kind::Number if modifier >= 4 => (
                (modifier - 4) >> 16,
                (((modifier - 4) & 0x7ff) ^ 0x400) - 0x400,
            ),
            Kind::Timestamp | Kind::TimestampTz if modifier >= 0 => (modifier, 0),
            _ => return self,
        };
        Self {
            precision: Some(precision as u32),
            scale: scale as i16,
            ..self
        }
    }

    /// How many blanks a CHAR(n) value lacks.
    pub fn padding(self, text: &str) -> usize {
        match (self.kind, self.precision) {
            (Kind::Char, Some(length)) => (length as usize).saturating_sub(text.chars().count()),
            _ => 0,
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.kind.info().name;
        match (self.kind, self.precision) {
            (_, None) => f.write_str(name)?,
            (Kind::Number, Some(digits)) => write!(f, "{name}({digits},{})", self.scale)?,
            (Kind::Timestamp | Kind::TimestampTz, Some(digits)) => {
                write!(
                    f,
                    "timestamp({digits}){}",
                    name.trim_start_matches("timestamp")
                )?;
            }
            (Kind::Bytes, Some(length)) => write!(f, "raw({length})")?,
            (_, Some(length)) => write!(f, "{name}({length})")?,
        }
        f.write_str(if self.array { "[]" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kinds_are_listed_in_order() {
        assert!(
            KINDS
                .iter()
                .enumerate()
                .all(|(index, info)| info.kind as usize == index)
        );
    }

    #[test]
    fn modifiers_are_postgresqls() {
        let money = Type {
            scale: 2,
            ..Type::sized(Kind::Number, 10)
        };
        assert_eq!(money.modifier(), 655_366);
        assert_eq!(Type::of(Kind::Number).with_modifier(655_366), money);
        assert_eq!(Type::sized(Kind::Varchar, 20).modifier(), 24);
    }
}
