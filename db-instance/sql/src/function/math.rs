//! Arithmetic and the functions of numbers.

use std::sync::atomic::Ordering;

use super::{Call, FLOAT4, FLOAT8, Function, INT2, INT4, INT8, NUMBER, function};
use crate::error::{Result, error};
use crate::types::{Decimal, Kind, Value, cast, division_by_zero};

/// The operators and functions that every integer type has.
macro_rules! integers {
    ([$($ty:ident),+], $($rest:expr,)+) => {
        &[$(
            function("+", &[$ty, $ty], $ty, |c| integer(c, i64::checked_add)),
            function("-", &[$ty, $ty], $ty, |c| integer(c, i64::checked_sub)),
            function("*", &[$ty, $ty], $ty, |c| integer(c, i64::checked_mul)),
            function("/", &[$ty, $ty], $ty, |c| division(c, i64::checked_div)),
            function("% mod", &[$ty, $ty], $ty, |c| division(c, |a, b| Some(a.wrapping_rem(b)))),
            function("&", &[$ty, $ty], $ty, |c| integer(c, |a, b| Some(a & b))),
            function("|", &[$ty, $ty], $ty, |c| integer(c, |a, b| Some(a | b))),
            function("<<", &[$ty, INT4], $ty, |c| shift(c, i64::wrapping_shl)),
            function(">>", &[$ty, INT4], $ty, |c| shift(c, i64::wrapping_shr)),
            function("~", &[$ty], $ty, |c| Ok((!c[0].int()).into())),
            function("+", &[$ty], $ty, |c| Ok(c[0].clone())),
            function("-", &[$ty], $ty, |c| cast::integer(c[0].int().checked_neg(), c.result.kind)),
            function("abs @", &[$ty], $ty, |c| cast::integer(c[0].int().checked_abs(), c.result.kind)),
        )+ $($rest,)+]
    };
}

pub static FUNCTIONS: &[Function] = integers!(
    [INT2, INT4, INT8],
    function("+", &[NUMBER, NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .plus(c[1].number())?
        .into())),
    function("-", &[NUMBER, NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .plus(c[1].number().negated())?
        .into())),
    function("*", &[NUMBER, NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .times(c[1].number())?
        .into())),
    function("/", &[NUMBER, NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .divided_by(c[1].number())?
        .into())),
    function("% mod", &[NUMBER, NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .remainder(c[1].number())?
        .into())),
    function("+", &[NUMBER], NUMBER, |c| Ok(c[0].clone())),
    function("-", &[NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .negated()
        .into())),
    function("abs @", &[NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .abs()
        .into())),
    function("sign", &[NUMBER], NUMBER, |c| Ok(Decimal::from(
        c[0].number().coefficient().signum() as i64
    )
    .into())),
    function("round", &[NUMBER, INT4], NUMBER, |c| Ok(c[0]
        .number()
        .round(places(c))?
        .into()))
    .optional(1),
    function("trunc", &[NUMBER, INT4], NUMBER, |c| Ok(c[0]
        .number()
        .truncate(places(c))?
        .into()))
    .optional(1),
    function("floor", &[NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .floor()?
        .into())),
    function("ceil ceiling", &[NUMBER], NUMBER, |c| Ok(c[0]
        .number()
        .negated()
        .floor()?
        .negated()
        .into())),
    function("power pow ^", &[NUMBER, NUMBER], NUMBER, decimal_power),
    function("sqrt", &[NUMBER], NUMBER, |c| approximate(square_root(
        c[0].number().to_float()
    )?)),
    function("ln", &[NUMBER], NUMBER, |c| approximate(
        positive(c[0].number().to_float())?.ln()
    )),
    function("log log10", &[NUMBER], NUMBER, |c| approximate(
        positive(c[0].number().to_float())?.log10()
    )),
    function("log", &[NUMBER, NUMBER], NUMBER, decimal_logarithm),
    function("+", &[FLOAT4, FLOAT4], FLOAT4, |c| float(
        c,
        c[0].float() + c[1].float()
    )),
    function("-", &[FLOAT4, FLOAT4], FLOAT4, |c| float(
        c,
        c[0].float() - c[1].float()
    )),
    function("*", &[FLOAT4, FLOAT4], FLOAT4, |c| float(
        c,
        c[0].float() * c[1].float()
    )),
    function("/", &[FLOAT4, FLOAT4], FLOAT4, float_division),
    function("-", &[FLOAT4], FLOAT4, |c| float(c, -c[0].float())),
    function("abs @", &[FLOAT4], FLOAT4, |c| float(c, c[0].float().abs())),
    function("+", &[FLOAT8, FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float() + c[1].float()
    )),
    function("-", &[FLOAT8, FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float() - c[1].float()
    )),
    function("*", &[FLOAT8, FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float() * c[1].float()
    )),
    function("/", &[FLOAT8, FLOAT8], FLOAT8, float_division),
    function("+", &[FLOAT8], FLOAT8, |c| Ok(c[0].clone())),
    function("-", &[FLOAT8], FLOAT8, |c| float(c, -c[0].float())),
    function("abs @", &[FLOAT8], FLOAT8, |c| float(c, c[0].float().abs())),
    function("sign", &[FLOAT8], FLOAT8, |c| float(
        c,
        f64::from(i8::from(c[0].float() > 0.0) - i8::from(c[0].float() < 0.0))
    )),
    function("round", &[FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float().round_ties_even()
    )),
    function("trunc", &[FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float().trunc()
    )),
    function("floor", &[FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float().floor()
    )),
    function("ceil ceiling", &[FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float().ceil()
    )),
    function("sqrt", &[FLOAT8], FLOAT8, |c| float(
        c,
        square_root(c[0].float())?
    )),
    function("cbrt", &[FLOAT8], FLOAT8, |c| float(c, c[0].float().cbrt())),
    function("power pow ^", &[FLOAT8, FLOAT8], FLOAT8, |c| float(
        c,
        power(c[0].float(), c[1].float())?
    )),
    function("exp", &[FLOAT8], FLOAT8, |c| float(c, c[0].float().exp())),
    function("ln", &[FLOAT8], FLOAT8, |c| float(
        c,
        positive(c[0].float())?.ln()
    )),
    function("log log10", &[FLOAT8], FLOAT8, |c| float(
        c,
        positive(c[0].float())?.log10()
    )),
    function("sin", &[FLOAT8], FLOAT8, |c| float(c, c[0].float().sin())),
    function("cos", &[FLOAT8], FLOAT8, |c| float(c, c[0].float().cos())),
    function("tan", &[FLOAT8], FLOAT8, |c| float(c, c[0].float().tan())),
    function("asin", &[FLOAT8], FLOAT8, |c| float(
        c,
        unit_range(c[0].float())?.asin()
    )),
    function("acos", &[FLOAT8], FLOAT8, |c| float(
        c,
        unit_range(c[0].float())?.acos()
    )),
    function("bitand", &[INT8, INT8], INT8, |c| integer(c, |a, b| Some(
        a & b
    ))),
    function("div", &[NUMBER, NUMBER], NUMBER, |c| {
        let (dividend, divisor) = (c[0].number(), c[1].number());
        Ok(dividend
            .plus(dividend.remainder(divisor)?.negated())?
            .divided_by(divisor)?
            .round(0)?
            .into())
    }),
    function("atan", &[FLOAT8], FLOAT8, |c| float(c, c[0].float().atan())),
    function("atan2", &[FLOAT8, FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float().atan2(c[1].float())
    )),
    function("degrees", &[FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float().to_degrees()
    )),
    function("radians", &[FLOAT8], FLOAT8, |c| float(
        c,
        c[0].float().to_radians()
    )),
    function("pi", &[], FLOAT8, |_| Ok(std::f64::consts::PI.into())),
    function("random", &[], FLOAT8, random).volatile(),
);

fn integer(call: &Call<'_>, operation: impl Fn(i64, i64) -> Option<i64>) -> Result<Value> {
    cast::integer(operation(call[0].int(), call[1].int()), call.result.kind)
}

fn division(call: &Call<'_>, operation: impl Fn(i64, i64) -> Option<i64>) -> Result<Value> {
    if call[1].int() == 0 {
        Err(division_by_zero())
    } else {
        integer(call, operation)
    }
}

/// Bits that leave the type are lost, and the count wraps, as on the hardware.
fn shift(call: &Call<'_>, operation: fn(i64, u32) -> i64) -> Result<Value> {
    let count = call[1].int() as u32
        % if call.result.kind == Kind::Int8 {
            64
        } else {
            32
        };
    let spare = 64 - 8 * call.result.size();
    Ok((operation(call[0].int(), count) << spare >> spare).into())
}

fn places(call: &Call<'_>) -> i32 {
    call.optional(1).map_or(0, |places| places.int() as i32)
}

fn float(call: &Call<'_>, result: f64) -> Result<Value> {
    cast::float(
        result,
        call.result.kind,
        call.arguments
            .iter()
            .all(|argument| argument.float().is_finite()),
    )
}

fn float_division(call: &Call<'_>) -> Result<Value> {
    if call[1].float() == 0.0 && !call[0].float().is_nan() {
        return Err(division_by_zero());
    }
    float(call, call[0].float() / call[1].float())
}

fn square_root(value: f64) -> Result<f64> {
    if value < 0.0 {
        Err(error!(
            BAD_POWER,
            "cannot take square root of a negative number"
        ))
    } else {
        Ok(value.sqrt())
    }
}

fn unit_range(value: f64) -> Result<f64> {
    if value.abs() > 1.0 {
        Err(error!(OUT_OF_RANGE, "input is out of range"))
    } else {
        Ok(value)
    }
}

fn positive(value: f64) -> Result<f64> {
    if value <= 0.0 {
        Err(error!(
            BAD_LOGARITHM,
            "cannot take logarithm of zero or a negative number"
        ))
    } else {
        Ok(value)
    }
}

fn power(base: f64, exponent: f64) -> Result<f64> {
    if base == 0.0 && exponent < 0.0
        || base < 0.0 && exponent.is_finite() && exponent.fract() != 0.0
    {
        return Err(error!(
            BAD_POWER,
            "{base} raised to the power {exponent} is undefined"
        ));
    }
    Ok(base.powf(exponent))
}

/// A result that was computed in floating point, and is good to 15 digits.
fn approximate(value: f64) -> Result<Value> {
    cast::float(value, Kind::Float8, true)?;
    Decimal::from_float(value, 15).map(Value::Number)
}

fn decimal_logarithm(call: &Call<'_>) -> Result<Value> {
    let base = positive(call[0].number().to_float())?;
    if base == 1.0 {
        Err(division_by_zero())
    } else {
        approximate(positive(call[1].number().to_float())?.log(base))
    }
}

/// Exact for a whole exponent that is not negative.
fn decimal_power(call: &Call<'_>) -> Result<Value> {
    let (mut base, exponent) = (call[0].number(), call[1].number().trimmed());
    let Some(mut rest) = u32::try_from(exponent.coefficient())
        .ok()
        .filter(|_| exponent.scale() == 0)
    else {
        return approximate(power(base.to_float(), exponent.to_float())?);
    };
    let mut result = Decimal::from(1);
    while rest > 0 {
        if rest % 2 == 1 {
            result = result.times(base)?;
        }
        rest /= 2;
        if rest > 0 {
            base = base.times(base)?;
        }
    }
    Ok(result.into())
}

/// SplitMix64, seeded for each session from the environment.
fn random(call: &Call<'_>) -> Result<Value> {
    let mut bits = call
        .context
        .caller
        .random_state
        .fetch_add(0x9e37_79b9_7f4a_7c15, Ordering::Relaxed);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    Ok((((bits ^ bits >> 31) >> 11) as f64 / (1u64 << 53) as f64).into())
}
