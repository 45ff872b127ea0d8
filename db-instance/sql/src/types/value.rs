//! Values in memory, and their order.

use std::cmp::Ordering;

use super::{Decimal, Interval};

/// One SQL value.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Number(Decimal),
    Text(String),
    Bytes(Vec<u8>),
    /// Days since 2000-01-01.
    Date(i32),
    /// Microseconds since 2000-01-01; in UTC if the type has a time zone.
    Timestamp(i64),
    Interval(Interval),
    Array(Vec<Value>),
}

/// Defines accessors for values whose type the binder has checked. NULL gives the fallback.
macro_rules! accessors {
    ($($name:ident: $variant:ident($inner:ident) -> $result:ty = $value:expr, $fallback:expr;)+) => {
        $(pub fn $name(&self) -> $result {
            match self {
                Value::$variant($inner) => $value,
                other => {
                    debug_assert!(other.is_null(), "{other:?} is no {}", stringify!($name));
                    $fallback
                }
            }
        })+
    };
}

impl Value {
    accessors! {
        int: Int(value) -> i64 = *value, 0;
        float: Float(value) -> f64 = *value, 0.0;
        number: Number(value) -> Decimal = *value, Decimal::ZERO;
        text: Text(value) -> &str = value, "";
        bytes: Bytes(value) -> &[u8] = value, &[];
        date: Date(value) -> i32 = *value, 0;
        timestamp: Timestamp(value) -> i64 = *value, 0;
        interval: Interval(value) -> Interval = *value, Interval::default();
        array: Array(value) -> &[Value] = value, &[];
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    pub fn is_true(&self) -> bool {
        matches!(self, Value::Bool(true))
    }

    /// Becomes this text, reusing the buffer.
    pub fn set_text(&mut self, text: &str) {
        match self {
            Value::Text(buffer) => text.clone_into(buffer),
            _ => *self = Value::Text(text.to_owned()),
        }
    }

    /// Becomes these bytes, reusing the buffer.
    pub fn set_bytes(&mut self, bytes: &[u8]) {
        match self {
            Value::Bytes(buffer) => bytes.clone_into(buffer),
            _ => *self = Value::Bytes(bytes.to_vec()),
        }
    }

    /// Becomes a copy of `other`, reusing the buffer.
    pub fn set(&mut self, other: &Value) {
        match other {
            Value::Text(text) => self.set_text(text),
            Value::Bytes(bytes) => self.set_bytes(bytes),
            _ => *self = other.clone(),
        }
    }

    /// Whether nothing could tell the two apart. Unlike `==`, NaN is itself and 0 is not -0.
    pub fn is_identical(&self, other: &Value) -> bool {
        match (self, other) {
            (Value::Float(a), Value::Float(b)) => a.to_bits() == b.to_bits(),
            (Value::Array(a), Value::Array(b)) => {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.is_identical(b))
            }
            _ => self == other,
        }
    }

    /// The order of two values of one family. NULL is last, and NaN is just before it.
    pub fn compare(&self, other: &Value) -> Ordering {
        match (self, other) {
            (Value::Int(a), Value::Int(b)) | (Value::Timestamp(a), Value::Timestamp(b)) => a.cmp(b),
            (Value::Text(a), Value::Text(b)) => a.cmp(b),
            (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
            (Value::Float(a), Value::Float(b)) => a
                .partial_cmp(b)
                .unwrap_or_else(|| a.is_nan().cmp(&b.is_nan())),
            (Value::Number(a), Value::Number(b)) => a.compare(*b),
            (Value::Bytes(a), Value::Bytes(b)) => a.cmp(b),
            (Value::Date(a), Value::Date(b)) => a.cmp(b),
            (Value::Interval(a), Value::Interval(b)) => a.span().cmp(&b.span()),
            (Value::Array(a), Value::Array(b)) => {
                let difference = a
                    .iter()
                    .zip(b)
                    .map(|(a, b)| a.compare(b))
                    .find(|order| order.is_ne());
                difference.unwrap_or(a.len().cmp(&b.len()))
            }
            _ => self.is_null().cmp(&other.is_null()),
        }
    }

    /// About how much memory the value takes.
    pub fn footprint(&self) -> usize {
        size_of::<Value>() + self.heap_bytes()
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Array(items) => items.iter().map(Value::footprint).sum(),
            _ => 0,
        }
    }
}

macro_rules! conversions {
    ($($from:ty => $variant:ident,)+) => {
        $(impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Value::$variant(value.into())
            }
        })+
    };
}

conversions! {
    bool => Bool,
    i64 => Int,
    i32 => Int,
    u32 => Int,
    f64 => Float,
    Decimal => Number,
    String => Text,
    &str => Text,
    Vec<u8> => Bytes,
    Interval => Interval,
}

impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Value::Int(count as i64)
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Value::Null, Into::into)
    }
}
