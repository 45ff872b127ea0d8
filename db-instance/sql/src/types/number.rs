//! NUMBER: exact decimals of up to 38 digits, at most 38 of them after the point.
//!
//! A result keeps the scale that PostgreSQL would give it, as far as 38 digits allow. Digits after
//! the point that do not fit are rounded, half away from zero; digits before it are never lost.

use std::cmp::Ordering;
use std::fmt;

use ethnum::I256;

use crate::error::{Result, SqlError, error};

pub const MAX_DIGITS: i32 = 38;
const LIMIT: u128 = 10u128.pow(MAX_DIGITS as u32);

/// `coefficient / 10^scale`. Equality is of the representation: 1.0 is not 1.00.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(Rust, packed(8))]
pub struct Decimal {
    coefficient: i128,
    scale: u8,
}

fn power(exponent: i32) -> I256 {
    I256::new(10).pow(exponent as u32)
}

fn digits(value: I256) -> i32 {
    match u128::try_from(value.abs()) {
        Ok(small) => small.checked_ilog10().map_or(0, |log| log as i32 + 1),
        Err(_) => MAX_DIGITS + digits(value / power(MAX_DIGITS)),
    }
}

fn divide_rounding(dividend: I256, divisor: I256) -> I256 {
    let (quotient, remainder) = (dividend / divisor, (dividend % divisor).abs());
    if remainder >= divisor.abs() - remainder {
        quotient + dividend.signum() * divisor.signum()
    } else {
        quotient
    }
}

fn overflow() -> SqlError {
    error!(OUT_OF_RANGE, "value overflows numeric format (ORA-01426)")
        .with_hint("A NUMBER holds 38 digits. Use double precision for larger magnitudes.")
}

impl From<i64> for Decimal {
    fn from(value: i64) -> Self {
        Self {
            coefficient: value.into(),
            scale: 0,
        }
    }
}

impl Decimal {
    pub const ZERO: Decimal = Decimal {
        coefficient: 0,
        scale: 0,
    };

    pub fn new(coefficient: i128, scale: i32) -> Result<Self> {
        if coefficient.unsigned_abs() < LIMIT && (0..=MAX_DIGITS).contains(&scale) {
            return Ok(Self {
                coefficient,
                scale: scale as u8,
            });
        }
        Self::fit(coefficient.into(), scale)
    }

    fn fit(coefficient: I256, scale: i32) -> Result<Self> {
        let length = digits(coefficient);
        if length > 0 && length - scale > MAX_DIGITS {
            return Err(overflow());
        }
        if scale < 0 {
            return Self::fit(coefficient * power((-scale).min(MAX_DIGITS)), 0);
        }
        match length.max(scale) - MAX_DIGITS {
            ..=0 => Ok(Self {
                coefficient: coefficient.as_i128(),
                scale: scale as u8,
            }),
            excess if excess > length => Ok(Self {
                coefficient: 0,
                scale: MAX_DIGITS as u8,
            }),
            excess => Self::fit(divide_rounding(coefficient, power(excess)), scale - excess),
        }
    }

    pub fn coefficient(self) -> i128 {
        self.coefficient
    }

    pub fn scale(self) -> i32 {
        self.scale.into()
    }

    /// How many digits precede the point; for 0.001 it is -2.
    pub fn magnitude(self) -> i32 {
        digits(self.coefficient.into()) - self.scale()
    }

    pub fn parse(text: &str) -> Result<Self> {
        let invalid = || {
            error!(
                BAD_TEXT,
                "invalid input syntax for type numeric: \"{text}\""
            )
        };
        let trimmed = text.trim_ascii();
        let unsigned = trimmed.strip_prefix(['+', '-']).unwrap_or(trimmed);
        if ["nan", "inf", "infinity"]
            .iter()
            .any(|word| unsigned.eq_ignore_ascii_case(word))
        {
            return Err(SqlError::unsupported(format_args!(
                "{trimmed} as a numeric value"
            )));
        }
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let exponent = exponent.parse::<i32>().map_err(|_| invalid())?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        if whole.is_empty() && fraction.is_empty() {
            return Err(invalid());
        }
        let mut scale = fraction.len() as i64 - i64::from(exponent);
        let (mut coefficient, mut kept) = (I256::ZERO, 0);
        for byte in whole.bytes().chain(fraction.bytes()) {
            if !byte.is_ascii_digit() {
                return Err(invalid());
            }
            if kept > MAX_DIGITS + 1 {
                scale -= 1;
            } else if kept > 0 || byte != b'0' {
                coefficient = coefficient * 10 + I256::from(byte - b'0');
                kept += 1;
            }
        }
        let signed = if trimmed.starts_with('-') {
            -coefficient
        } else {
            coefficient
        };
        Self::fit(signed, scale.clamp(-1000, 1000) as i32)
    }

    /// The nearest decimal with at most `significant` digits, without trailing zeros.
    pub fn from_float(value: f64, significant: usize) -> Result<Self> {
        Ok(Self::parse(&format!("{value:.*e}", significant - 1))?.trimmed())
    }

    pub fn to_float(self) -> f64 {
        format!("{}e-{}", self.coefficient(), self.scale)
            .parse()
            .unwrap_or(f64::NAN)
    }

    /// The nearest integer, if it fits.
    pub fn to_int(self) -> Option<i64> {
        self.round(0).ok()?.coefficient().try_into().ok()
    }

    pub fn trimmed(mut self) -> Self {
        while self.scale > 0 && self.coefficient % 10 == 0 {
            self = Self {
                coefficient: self.coefficient / 10,
                scale: self.scale - 1,
            };
        }
        self
    }

    fn aligned(self, other: Self) -> (I256, I256, i32) {
        let scale = self.scale().max(other.scale());
        let widen = |value: Self| I256::from(value.coefficient) * power(scale - value.scale());
        (widen(self), widen(other), scale)
    }

    pub fn compare(self, other: Self) -> Ordering {
        if self.scale == other.scale {
            return self.coefficient().cmp(&other.coefficient());
        }
        let (a, b, _) = self.aligned(other);
        a.cmp(&b)
    }

    pub fn negated(self) -> Self {
        Self {
            coefficient: -self.coefficient,
            ..self
        }
    }

    pub fn abs(self) -> Self {
        Self {
            coefficient: self.coefficient().abs(),
            ..self
        }
    }

    pub fn plus(self, other: Self) -> Result<Self> {
        if self.scale == other.scale
            && let Some(sum) = self.coefficient().checked_add(other.coefficient)
        {
            return Self::new(sum, self.scale());
        }
        let (a, b, scale) = self.aligned(other);
        Self::fit(a + b, scale)
    }

    pub fn times(self, other: Self) -> Result<Self> {
        let scale = self.scale() + other.scale();
        match self.coefficient().checked_mul(other.coefficient) {
            Some(product) => Self::new(product, scale),
            None => Self::fit(
                I256::from(self.coefficient) * I256::from(other.coefficient),
                scale,
            ),
        }
    }

    /// The place and value of the first group of four digits that is not zero.
    fn leading_group(self) -> (i32, I256) {
        if self.coefficient == 0 {
            return (0, I256::ZERO);
        }
        let weight = (self.magnitude() - 1).div_euclid(4);
        let (absolute, shift) = (
            I256::from(self.coefficient).abs(),
            self.scale() + 4 * weight,
        );
        (
            weight,
            if shift >= 0 {
                absolute / power(shift)
            } else {
                absolute * power(-shift)
            },
        )
    }

    /// The quotient, with at least 16 significant digits and no less scale than either operand.
    pub fn divided_by(self, divisor: Self) -> Result<Self> {
        if divisor.coefficient == 0 {
            return Err(division_by_zero());
        }
        let ((weight, first), (divisor_weight, divisor_first)) =
            (self.leading_group(), divisor.leading_group());
        let weight = weight - divisor_weight - i32::from(first <= divisor_first);
        let wanted = (16 - 4 * weight)
            .max(self.scale())
            .max(divisor.scale())
            .min(MAX_DIGITS);
        let (dividend, offset) = (I256::from(self.coefficient), divisor.scale() - self.scale());
        let mut shift = (wanted + offset).min(2 * MAX_DIGITS - digits(dividend));
        loop {
            let quotient = divide_rounding(dividend * power(shift), divisor.coefficient.into());
            if digits(quotient) <= MAX_DIGITS {
                return Self::fit(quotient, shift - offset);
            }
            shift -= 1;
        }
    }

    pub fn remainder(self, divisor: Self) -> Result<Self> {
        let (a, b, scale) = self.aligned(divisor);
        Self::fit(a.checked_rem(b).ok_or_else(division_by_zero)?, scale)
    }

    /// Rounds to `scale` places, which may be negative.
    pub fn round(self, scale: i32) -> Result<Self> {
        self.rescale(scale, divide_rounding)
    }

    pub fn truncate(self, scale: i32) -> Result<Self> {
        self.rescale(scale, |dividend, divisor| dividend / divisor)
    }

    pub fn floor(self) -> Result<Self> {
        self.rescale(0, I256::div_euclid)
    }

    fn rescale(self, scale: i32, divide: fn(I256, I256) -> I256) -> Result<Self> {
        let (coefficient, scale) = (
            I256::from(self.coefficient),
            scale.clamp(-MAX_DIGITS - 1, MAX_DIGITS),
        );
        match scale - self.scale() {
            0 => Ok(self),
            more @ 1.. => Self::fit(coefficient * power(more), scale),
            fewer => Self::fit(
                divide(coefficient, power((-fewer).min(MAX_DIGITS + 1))),
                scale,
            ),
        }
    }
}

pub fn division_by_zero() -> SqlError {
    error!(DIVISION_BY_ZERO, "division by zero (ORA-01476)")
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (absolute, unit) = (
            self.coefficient().unsigned_abs(),
            10u128.pow(self.scale.into()),
        );
        write!(
            f,
            "{}{}",
            if self.coefficient < 0 { "-" } else { "" },
            absolute / unit
        )?;
        match usize::from(self.scale) {
            0 => Ok(()),
            width => write!(f, ".{:0width$}", absolute % unit),
        }
    }
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;

    pub fn any_decimal() -> impl Strategy<Value = Decimal> {
        (any::<i128>(), 0..=38u32, 0..=38).prop_map(|(bits, length, scale)| {
            Decimal::new(bits % 10i128.pow(length), scale).unwrap()
        })
    }

    fn number(text: &str) -> Decimal {
        Decimal::parse(text).unwrap()
    }

    #[test]
    fn keeps_38_digits_and_refuses_more() {
        let nines = "9".repeat(38);
        assert_eq!(number(&nines).to_string(), nines);
        assert!(number(&nines).plus(number("1")).is_err());
        assert!(Decimal::parse(&format!("{nines}.5")).is_err());
        assert_eq!(
            number(&format!("0.{}", "6".repeat(50))).to_string(),
            format!("0.{}7", "6".repeat(37))
        );
        assert_eq!(
            number(&nines).divided_by(number("3")).unwrap().to_string(),
            "3".repeat(38)
        );
    }

    proptest! {
        #[test]
        fn text_round_trips(value in any_decimal()) {
            prop_assert_eq!(number(&value.to_string()), value);
        }

        #[test]
        fn arithmetic_agrees_with_floats(a in any_decimal(), b in any_decimal()) {
            let (x, y) = (a.to_float(), b.to_float());
            for (exact, rough) in [(a.times(b), x * y), (a.divided_by(b), x / y), (a.abs().plus(b.abs()), x.abs() + y.abs())] {
                match exact {
                    Ok(exact) => prop_assert!((exact.to_float() - rough).abs() <= rough.abs() * 1e-14 + 1e-38),
                    Err(_) => prop_assert!(rough.is_nan() || rough.abs() > 0.999e38),
                }
            }
        }
    }
}
