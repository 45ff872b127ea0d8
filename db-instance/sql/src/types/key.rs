//! Keys: bytes that sort as their values do. Indexes, sorts and hash tables all use them.
//!
//! Equal values of one family have equal keys, and no key is a prefix of another, so keys can be
//! joined into one for several columns. A key starts with `NULL_FIRST` or `NULL_LAST` for NULL, and
//! with a byte between the two otherwise. The dictionary's format version covers this form.

use super::{Decimal, Value};

const NULL_FIRST: u8 = 0x00;
pub const NULL_LAST: u8 = 0xfe;
/// Sorts after whatever column may follow a key.
pub const AFTER: u8 = 0xff;
const PRESENT: u8 = 0x80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Order {
    pub descending: bool,
    pub nulls_first: bool,
}

impl Order {
    /// With NULL as the largest value.
    pub fn new(descending: bool) -> Self {
        Self {
            descending,
            nulls_first: descending,
        }
    }

    /// Bounds that hold the first byte of every value other than NULL, the upper one exclusive.
    pub const PRESENT: [u8; 2] = [NULL_FIRST + 1, NULL_LAST];
}

pub fn write_ordered(value: &Value, order: Order, out: &mut Vec<u8>) {
    if value.is_null() {
        return out.push(if order.nulls_first {
            NULL_FIRST
        } else {
            NULL_LAST
        });
    }
    let start = out.len();
    write(value, out);
    if order.descending {
        invert(&mut out[start..]);
    }
}

fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

/// Ascending, with NULL last.
pub fn write(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL_LAST),
        Value::Bool(value) => out.push(PRESENT + u8::from(*value)),
        Value::Int(value) | Value::Timestamp(value) => write_integer((*value).into(), out),
        Value::Date(days) => write_integer((*days).into(), out),
        Value::Interval(interval) => write_integer(interval.span(), out),
        Value::Number(value) => write_number(*value, out),
        Value::Float(value) => {
            let bits = if value.is_nan() {
                0x7ff8 << 48
            } else {
                (value + 0.0).to_bits()
            };
            out.push(PRESENT);
            out.extend_from_slice(
                &(if bits >> 63 == 0 {
                    bits | 1 << 63
                } else {
                    !bits
                })
                .to_be_bytes(),
            );
        }
        Value::Text(text) => {
            // Text never holds a zero byte.
            out.push(PRESENT);
            out.extend_from_slice(text.as_bytes());
            out.push(0);
        }
        Value::Bytes(bytes) => {
            out.push(PRESENT);
            for byte in bytes {
                out.extend((*byte < 2).then_some(1));
                out.push(if *byte < 2 { byte + 1 } else { *byte });
            }
            out.push(0);
        }
        Value::Array(items) => {
            out.push(PRESENT);
            items.iter().for_each(|item| write(item, out));
            out.push(0);
        }
    }
}

/// A byte for sign and length, then the significant bytes, big-endian.
fn write_integer(value: i128, out: &mut Vec<u8>) {
    let length = 16 - (value ^ (value >> 127)).leading_zeros() as u8 / 8;
    out.push(if value < 0 {
        PRESENT - 1 - length
    } else {
        PRESENT + length
    });
    out.extend_from_slice(&value.to_be_bytes()[usize::from(16 - length)..]);
}

/// The sign, the exponent, then pairs of digits plus one, then zero; all inverted if negative.
fn write_number(value: Decimal, out: &mut Vec<u8>) {
    if value.coefficient() == 0 {
        return out.push(PRESENT);
    }
    let start = out.len();
    out.extend_from_slice(&[PRESENT + 1, (value.magnitude() + 128) as u8]);
    let mut buffer = itoa::Buffer::new();
    let digits = buffer
        .format(value.coefficient().unsigned_abs())
        .trim_end_matches('0');
    out.extend(
        digits
            .as_bytes()
            .chunks(2)
            .map(|pair| (pair[0] & 15) * 10 + pair.get(1).map_or(0, |low| low & 15) + 1),
    );
    out.push(0);
    if value.coefficient() < 0 {
        invert(&mut out[start..]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::number::tests::any_decimal;
    use super::*;

    fn key(values: &[&Value], descending: bool) -> Vec<u8> {
        let mut out = Vec::new();
        values
            .iter()
            .for_each(|value| write_ordered(value, Order::new(descending), &mut out));
        out
    }

    #[test]
    fn format_is_pinned() {
        let number = |text| Value::Number(Decimal::parse(text).unwrap());
        let cases: [(Value, &[u8]); 10] = [
            (Value::Null, &[0xfe]),
            (true.into(), &[0x81]),
            (0.into(), &[0x80]),
            (258.into(), &[0x82, 1, 2]),
            ((-2).into(), &[0x7e, 0xfe]),
            (number("12.30"), &[0x81, 130, 13, 31, 0]),
            (number("-12.3"), &[0x7e, 125, 242, 224, 255]),
            (1.5.into(), &[0x80, 0xbf, 0xf8, 0, 0, 0, 0, 0, 0]),
            ("ab".into(), b"\x80ab\0"),
            (vec![0, 1, 2].into(), &[0x80, 1, 1, 1, 2, 2, 0]),
        ];
        for (value, bytes) in cases {
            assert_eq!(key(&[&value], false), bytes, "{value:?}");
        }
    }

    fn pair<S: Strategy<Value: Into<Value>> + 'static>(
        make: fn() -> S,
    ) -> BoxedStrategy<(Value, Value)> {
        let one = || prop::option::weighted(0.9, make()).prop_map(Value::from);
        (one(), one()).boxed()
    }

    fn any_pair() -> impl Strategy<Value = (Value, Value)> {
        prop_oneof![
            pair(|| (any::<i64>(), 0..64).prop_map(|(bits, shift)| bits >> shift)),
            pair(any_decimal),
            pair(|| prop::num::f64::ANY),
            pair(|| "[ab ]{0,3}"),
            pair(|| prop::collection::vec(0..4u8, 0..4)),
        ]
    }

    proptest! {
        #[test]
        fn keys_sort_as_values_do((a, b) in any_pair(), (c, d) in any_pair()) {
            let expected = a.compare(&b).then(c.compare(&d));
            prop_assert_eq!(key(&[&a, &c], false).cmp(&key(&[&b, &d], false)), expected);
            prop_assert_eq!(key(&[&a, &c], true).cmp(&key(&[&b, &d], true)), expected.reverse());
        }
    }
}
