//! Aggregate functions: their types, and how they fold rows into a value.

use super::check_size;
use crate::error::Result;
use crate::types::{Decimal, Kind, Type, Value, cast, stored};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aggregate {
    Count,
    Sum,
    Average,
    Least,
    Greatest,
    /// Whether of a sample, and whether its square root.
    Variance {
        sample: bool,
        root: bool,
    },
    Strings,
    Array,
}

impl Aggregate {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "count" => Self::Count,
            "sum" => Self::Sum,
            "avg" => Self::Average,
            "min" | "bool_and" | "every" => Self::Least,
            "max" | "bool_or" => Self::Greatest,
            "variance" | "var_samp" | "var_pop" | "stddev" | "stddev_samp" | "stddev_pop" => {
                Self::Variance {
                    sample: !name.ends_with("pop"),
                    root: name.starts_with("stddev"),
                }
            }
            "string_agg" => Self::Strings,
            "array_agg" => Self::Array,
            _ => return None,
        })
    }

    /// For arguments of these types: the type to pass them as, and the result's.
    pub fn signature(self, arguments: &[Type]) -> Option<(Type, Type)> {
        let first = match (self, arguments) {
            (Self::Count, []) => Kind::Bool.into(),
            (Self::Strings, [first, _]) => *first,
            (Self::Strings, _) => return None,
            (_, [only]) => *only,
            _ => return None,
        };
        let first = if first.is(Kind::Unknown) {
            Kind::Text.into()
        } else {
            first
        };
        let (passed, result) = match (self, first.kind) {
            (Self::Count, _) => return Some((first, Kind::Int8.into())),
            (Self::Least | Self::Greatest, Kind::Varchar) if !first.array => {
                (Kind::Text, Kind::Text)
            }
            (Self::Least | Self::Greatest, _) => return Some((first, first)),
            _ if first.array => return None,
            (Self::Array, _) => return Some((first, first.in_array())),
            (Self::Strings, kind) if kind.is_text() => (Kind::Text, Kind::Text),
            (Self::Sum, Kind::Int2 | Kind::Int4) => (Kind::Int8, Kind::Int8),
            (Self::Sum, kind @ Kind::Float4)
            | (Self::Sum | Self::Average, kind @ Kind::Interval) => (kind, kind),
            (Self::Sum | Self::Average, Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Number) => {
                (Kind::Number, Kind::Number)
            }
            (Self::Sum | Self::Average, Kind::Float4 | Kind::Float8) => {
                (Kind::Float8, Kind::Float8)
            }
            (Self::Variance { .. }, kind) if kind.is_numeric() => (Kind::Float8, Kind::Float8),
            _ => return None,
        };
        Some((passed.into(), result.into()))
    }
}

/// One aggregate's state for one group.
#[derive(Clone, Default)]
pub struct Accumulator {
    value: Value,
    count: i64,
}

impl Accumulator {
    /// Takes in a row's value, and returns how many more bytes are held. `separator` is STRING_AGG's.
    pub fn add(&mut self, aggregate: Aggregate, value: &Value, separator: &Value) -> Result<usize> {
        if value.is_null() && aggregate != Aggregate::Array {
            return Ok(0);
        }
        self.count += 1;
        let mut grown = 0;
        match (aggregate, &mut self.value) {
            (Aggregate::Count, _) => {}
            (Aggregate::Array, state) => {
                grown = value.footprint();
                match state {
                    Value::Array(items) => items.push(value.clone()),
                    _ => *state = Value::Array(vec![value.clone()]),
                }
            }
            (Aggregate::Variance { .. }, state) => {
                // Welford's method: the mean, and the sum of squared distances from it.
                let [mean, squares] =
                    [0, 1].map(|place| state.array().get(place).map_or(0.0, Value::float));
                let next = mean + (value.float() - mean) / self.count as f64;
                *state = Value::Array(vec![
                    next.into(),
                    (squares + (value.float() - mean) * (value.float() - next)).into(),
                ]);
            }
            (_, state @ Value::Null) => {
                grown = value.heap_bytes();
                *state = value.clone();
            }
            (Aggregate::Least | Aggregate::Greatest, state) => {
                let order = value.compare(state);
                if if aggregate == Aggregate::Least {
                    order.is_lt()
                } else {
                    order.is_gt()
                } {
                    grown = value.footprint().saturating_sub(state.footprint());
                    state.set(value);
                }
            }
            (_, Value::Text(joined)) => {
                grown = separator.text().len() + value.text().len();
                check_size(joined.len() + grown)?;
                joined.extend([separator.text(), value.text()]);
            }
            (_, Value::Int(sum)) => {
                *sum = cast::integer(sum.checked_add(value.int()), Kind::Int8)?.int()
            }
            (_, Value::Number(sum)) => *sum = sum.plus(value.number())?,
            (_, Value::Interval(sum)) => *sum = sum.plus(value.interval())?,
            (_, sum) => {
                let finite = sum.float().is_finite() && value.float().is_finite();
                *sum = cast::float(sum.float() + value.float(), Kind::Float8, finite)?;
            }
        }
        Ok(grown)
    }

    pub fn heap_bytes(&self) -> usize {
        self.value.heap_bytes()
    }

    pub fn pack(&self, out: &mut Vec<u8>) {
        stored::pack(&self.value, out);
        stored::pack(&self.count.into(), out);
    }

    /// Takes a packed state off the front of `bytes`.
    pub fn unpack(bytes: &mut &[u8]) -> Result<Self> {
        let (mut value, mut count) = (Value::Null, Value::Null);
        stored::unpack(bytes, &mut value)?;
        stored::unpack(bytes, &mut count)?;
        let count = count.int();
        Ok(Self { value, count })
    }

    pub fn finish(self, aggregate: Aggregate, result: Type) -> Result<Value> {
        let count = self.count as f64;
        Ok(match (aggregate, self.value) {
            (Aggregate::Count, _) => self.count.into(),
            (Aggregate::Average, Value::Number(sum)) => {
                sum.divided_by(Decimal::from(self.count))?.into()
            }
            (Aggregate::Average, Value::Float(sum)) => (sum / count).into(),
            (Aggregate::Average, Value::Interval(sum)) => sum.scaled(|field| field / count)?.into(),
            (Aggregate::Sum, Value::Float(sum)) => cast::float(sum, result.kind, sum.is_finite())?,
            (Aggregate::Variance { sample: true, .. }, _) if self.count < 2 => Value::Null,
            (Aggregate::Variance { sample, root }, Value::Array(state)) => {
                let variance = state.get(1).map_or(0.0, Value::float) / (count - f64::from(sample));
                (if root { variance.sqrt() } else { variance }).into()
            }
            (_, value) => value,
        })
    }
}
