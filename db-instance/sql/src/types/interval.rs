//! Intervals: months, days and microseconds, kept apart as in PostgreSQL.

use std::io::Write;

use super::TimeZone;
use super::datetime::{self, DAY, HOUR, MINUTE, SECOND};
use crate::error::{Result, SqlError, error};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

fn overflow() -> SqlError {
    error!(DATETIME_OVERFLOW, "interval out of range")
}

/// One of the named unit.
pub fn unit(name: &str) -> Option<Interval> {
    let (months, days, micros) = match name.to_ascii_lowercase().as_str() {
        "century" | "centuries" => (1200, 0, 0),
        "decade" | "decades" => (120, 0, 0),
        "y" | "yr" | "yrs" | "year" | "years" => (12, 0, 0),
        "mon" | "mons" | "month" | "months" => (1, 0, 0),
        "w" | "week" | "weeks" => (0, 7, 0),
        "d" | "day" | "days" => (0, 1, 0),
        "h" | "hr" | "hrs" | "hour" | "hours" => (0, 0, HOUR),
        "m" | "min" | "mins" | "minute" | "minutes" => (0, 0, MINUTE),
        "s" | "sec" | "secs" | "second" | "seconds" => (0, 0, SECOND),
        "ms" | "millisecond" | "milliseconds" => (0, 0, 1000),
        "us" | "microsecond" | "microseconds" => (0, 0, 1),
        _ => return None,
    };
    Some(Interval {
        months,
        days,
        micros,
    })
}

impl Interval {
    /// The time between two timestamps, in days and a rest.
    pub fn between(later: i64, earlier: i64) -> Self {
        let span = later - earlier;
        Self {
            months: 0,
            days: (span / DAY) as i32,
            micros: span % DAY,
        }
    }

    /// The length by which intervals are ordered: a month counts as 30 days.
    pub fn span(self) -> i128 {
        (i128::from(self.months) * 30 + i128::from(self.days)) * i128::from(DAY)
            + i128::from(self.micros)
    }

    pub fn plus(self, other: Self) -> Result<Self> {
        Ok(Self {
            months: self.months.checked_add(other.months).ok_or_else(overflow)?,
            days: self.days.checked_add(other.days).ok_or_else(overflow)?,
            micros: self.micros.checked_add(other.micros).ok_or_else(overflow)?,
        })
    }

    pub fn negated(self) -> Result<Self> {
        Ok(Self {
            months: self.months.checked_neg().ok_or_else(overflow)?,
            days: self.days.checked_neg().ok_or_else(overflow)?,
            micros: self.micros.checked_neg().ok_or_else(overflow)?,
        })
    }

    /// Scales each field. Parts of a month become days, and parts of a day become time.
    pub fn scaled(self, scale: impl Fn(f64) -> f64) -> Result<Self> {
        let (months, days) = (scale(self.months.into()), scale(self.days.into()));
        let spilled = (months.fract() * 30.0 * 1e6).round() / 1e6;
        let rest = days.fract() + spilled.fract();
        let days = days.trunc() + spilled.trunc() + rest.trunc();
        let micros = (scale(self.micros as f64) + rest.fract() * DAY as f64).round();
        let fits = months.abs() < i32::MAX.into()
            && days.abs() < i32::MAX.into()
            && micros.abs() < i64::MAX as f64;
        fits.then_some(Self {
            months: months as i32,
            days: days as i32,
            micros: micros as i64,
        })
        .ok_or_else(overflow)
    }

    /// Adds this to a timestamp. With a zone, months and days move the local time.
    pub fn add_to(self, mut timestamp: i64, zone: Option<&TimeZone>) -> Result<i64> {
        if self.months != 0 || self.days != 0 {
            let utc = TimeZone::UTC;
            let zone = zone.unwrap_or(&utc);
            let local =
                datetime::add_months(datetime::to_local(timestamp, zone)?, self.months.into())?;
            let local = datetime::checked_timestamp(
                local.saturating_add(DAY.saturating_mul(self.days.into())),
            )?;
            timestamp = datetime::to_instant(local, zone)?;
        }
        datetime::checked_timestamp(timestamp.saturating_add(self.micros))
    }

    /// Reads amounts with units, and a time of day: `1 year 2 mons -3 days 04:05:06`.
    pub fn parse(text: &str) -> Result<Self> {
        let invalid = || {
            error!(
                BAD_DATETIME,
                "invalid input syntax for type interval: \"{text}\""
            )
            .with_hint("Write it as 1 year 2 months 3 days 04:05:06.")
        };
        let mut rest = text.trim_ascii().trim_start_matches('@');
        let mut total = Self::default();
        loop {
            let amount = take(&mut rest, |c| {
                c.is_ascii_digit() || matches!(c, '+' | '-' | '.' | ':')
            });
            let part = if amount.contains(':') {
                Self {
                    micros: clock_time(amount).ok_or_else(invalid)?,
                    ..Self::default()
                }
            } else {
                let amount: f64 = amount.parse().map_err(|_| invalid())?;
                let name = take(&mut rest, |c| c.is_ascii_alphabetic());
                let name = if name.is_empty() && rest.is_empty() {
                    "second"
                } else {
                    name
                };
                let name = if name.is_empty() && rest.contains(':') {
                    "day"
                } else {
                    name
                };
                let unit = unit(name).ok_or_else(invalid)?;
                unit.scaled(|field| {
                    if unit.months > 1 {
                        (field * amount).round()
                    } else {
                        field * amount
                    }
                })?
            };
            total = total.plus(part)?;
            match rest.trim_start() {
                "" => return Ok(total),
                word if word.eq_ignore_ascii_case("ago") => return total.negated(),
                _ => {}
            }
        }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        let (start, mut after_negative) = (out.len(), false);
        for (amount, name) in [
            (self.months / 12, "year"),
            (self.months % 12, "mon"),
            (self.days, "day"),
        ] {
            if amount != 0 {
                let sign = if after_negative && amount > 0 {
                    "+"
                } else {
                    ""
                };
                let _ = write!(
                    out,
                    "{sign}{amount} {name}{} ",
                    if amount == 1 { "" } else { "s" }
                );
                after_negative = amount < 0;
            }
        }
        if self.micros == 0 && out.len() > start {
            out.pop();
            return;
        }
        if self.micros < 0 || after_negative {
            out.push(if self.micros < 0 { b'-' } else { b'+' });
        }
        datetime::write_time(self.micros.unsigned_abs(), out);
    }
}

fn take<'a>(rest: &mut &'a str, wanted: impl Fn(char) -> bool) -> &'a str {
    let text = rest.trim_start();
    let taken;
    (taken, *rest) = text.split_at(text.find(|c| !wanted(c)).unwrap_or(text.len()));
    taken
}

fn clock_time(text: &str) -> Option<i64> {
    let mut fields = text.strip_prefix(['+', '-']).unwrap_or(text).splitn(3, ':');
    let hours = i64::from(fields.next()?.parse::<u32>().ok()?).checked_mul(HOUR)?;
    let minutes = i64::from(
        fields
            .next()?
            .parse::<u8>()
            .ok()
            .filter(|minutes| *minutes < 60)?,
    );
    let seconds = fields
        .next()
        .unwrap_or("0")
        .parse::<f64>()
        .ok()
        .filter(|seconds| (0.0..=60.0).contains(seconds))?;
    let micros = hours.checked_add(minutes * MINUTE + (seconds * 1e6).round() as i64)?;
    Some(if text.starts_with('-') {
        -micros
    } else {
        micros
    })
}
