//! Dates and timestamps of the years 1 to 9999: calendar, time zones, and text.

use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime, date};
use jiff::tz::{AmbiguousOffset, Offset};

use super::TimeZone;
use crate::error::{Result, SqlError, error};

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// 1970-01-01 as a timestamp.
pub const UNIX_EPOCH_MICROS: i64 = -946_684_800 * SECOND;
const EPOCH: DateTime = date(2000, 1, 1).at(0, 0, 0, 0);
const DAYS: std::ops::RangeInclusive<i64> = -730_119..=2_921_939;

pub const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

pub fn out_of_range() -> SqlError {
    error!(DATETIME_OVERFLOW, "date or timestamp out of range")
        .with_hint("Years run from 1 to 9999.")
}

pub fn checked_date(days: i64) -> Result<i32> {
    if DAYS.contains(&days) {
        Ok(days as i32)
    } else {
        Err(out_of_range())
    }
}

pub fn checked_timestamp(micros: i64) -> Result<i64> {
    checked_date(micros.div_euclid(DAY)).map(|_| micros)
}

pub fn from_system(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |elapsed| elapsed.as_micros() as i64)
        + UNIX_EPOCH_MICROS
}

pub fn to_civil(micros: i64) -> DateTime {
    EPOCH.saturating_add(SignedDuration::from_micros(micros))
}

pub fn from_civil(civil: DateTime) -> i64 {
    civil.duration_since(EPOCH).as_micros() as i64
}

/// The start of a day, if there is such a day.
pub fn midnight(year: i64, month: i64, day: i64) -> Option<i64> {
    let date = Date::new(
        year.try_into().ok()?,
        month.try_into().ok()?,
        day.try_into().ok()?,
    )
    .ok()?;
    (year > 0).then(|| from_civil(date.at(0, 0, 0, 0)))
}

/// Moves by whole months. A day that the new month lacks becomes its last.
pub fn add_months(micros: i64, months: i64) -> Result<i64> {
    let civil = to_civil(micros);
    let total = i64::from(civil.year()) * 12 + i64::from(civil.month()) - 1 + months;
    let first =
        midnight(total.div_euclid(12), total.rem_euclid(12) + 1, 1).ok_or_else(out_of_range)?;
    let day = civil.day().min(to_civil(first).days_in_month());
    Ok(first + i64::from(day - 1) * DAY + micros.rem_euclid(DAY))
}

/// A zone by its IANA name, its POSIX description, or its hours east of Greenwich.
pub fn time_zone(name: &str) -> Option<TimeZone> {
    if name.eq_ignore_ascii_case("utc") || name.eq_ignore_ascii_case("z") {
        return Some(TimeZone::UTC);
    }
    if let Ok(hours) = name.parse::<f64>() {
        return Offset::from_seconds((hours * 3600.0) as i32)
            .ok()
            .map(TimeZone::fixed);
    }
    TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok()
}

/// The zone's offset from UTC at an instant, in microseconds.
pub fn offset(instant: i64, zone: &TimeZone) -> i64 {
    let instant = jiff::Timestamp::from_microsecond(instant - UNIX_EPOCH_MICROS)
        .unwrap_or(jiff::Timestamp::MAX);
    i64::from(zone.to_offset(instant).seconds()) * SECOND
}

pub fn to_local(instant: i64, zone: &TimeZone) -> Result<i64> {
    checked_timestamp(instant + offset(instant, zone))
}

/// A local time that is skipped or repeated takes the smaller offset, as in PostgreSQL.
pub fn to_instant(local: i64, zone: &TimeZone) -> Result<i64> {
    let offset = match zone.to_ambiguous_timestamp(to_civil(local)).offset() {
        AmbiguousOffset::Unambiguous { offset } => offset,
        AmbiguousOffset::Gap { before, after } | AmbiguousOffset::Fold { before, after } => {
            before.min(after)
        }
    };
    checked_timestamp(local - i64::from(offset.seconds()) * SECOND)
}

/// The month, from 1, that an English name or its first three letters stand for.
pub fn month_number(word: &str) -> Option<i64> {
    let matches =
        |name: &&str| name.eq_ignore_ascii_case(word) || name[..3].eq_ignore_ascii_case(word);
    MONTHS
        .iter()
        .position(matches)
        .map(|index| index as i64 + 1)
}

struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    fn take(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self
            .0
            .split_at(self.0.find(|c| !wanted(c)).unwrap_or(self.0.len()));
        self.0 = rest;
        taken
    }

    fn digits(&mut self) -> &'a str {
        self.take(|c| c.is_ascii_digit())
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let found = self
            .0
            .get(..prefix.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(prefix));
        if found {
            self.0 = &self.0[prefix.len()..];
        }
        found
    }

    fn date_field(&mut self) -> &'a str {
        self.take(|c| matches!(c, '-' | '/' | '.' | ',' | ' '));
        match self.digits() {
            "" => self.take(|c| c.is_ascii_alphabetic()),
            digits => digits,
        }
    }

    fn date(&mut self) -> Option<[i64; 3]> {
        if !self.0.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            return None;
        }
        let first = self.date_field();
        let [year, month, day] = if first.len() == 8 && first.parse::<u32>().is_ok() {
            [&first[..4], &first[4..6], &first[6..]]
        } else {
            let (second, third) = (self.date_field(), self.date_field());
            match (month_number(first), month_number(second)) {
                (None, _) if first.len() > 2 => [first, second, third],
                (None, Some(_)) => [third, second, first],
                _ => [third, first, second],
            }
        };
        let year = match (year.parse().ok()?, year.len()) {
            (short @ 0..70, ..=2) => short + 2000,
            (short, ..=2) => short + 1900,
            (full, _) => full,
        };
        Some([
            year,
            month_number(month).or_else(|| month.parse().ok())?,
            day.parse().ok()?,
        ])
    }

    /// Hours, minutes and microseconds.
    fn time(&mut self) -> Option<[i64; 3]> {
        self.take(|c| c == ' ');
        if !self.eat("t") && !self.0.starts_with(|c: char| c.is_ascii_digit()) {
            return Some([0; 3]);
        }
        let hour: i64 = self.digits().parse().ok()?;
        let minute = self.eat(":").then(|| self.digits().parse().ok())??;
        let seconds: f64 = if self.eat(":") {
            self.take(|c| c.is_ascii_digit() || c == '.').parse().ok()?
        } else {
            0.0
        };
        self.take(|c| c == ' ');
        let hour = match (
            self.eat("pm"),
            self.0.len() <= 2 || self.0.as_bytes()[2] == b' ',
        ) {
            (true, _) if hour <= 12 => hour % 12 + 12,
            (true, _) => return None,
            (false, true) if hour <= 12 && self.eat("am") => hour % 12,
            _ => hour,
        };
        Some([hour, minute, (seconds * 1e6).round() as i64])
    }

    fn zone(&mut self) -> Option<Option<TimeZone>> {
        self.0 = self.0.trim_start();
        let sign = match self.0.chars().next() {
            None => return Some(None),
            Some('+') => 1,
            Some('-') => -1,
            Some(first) => {
                return time_zone(self.0)
                    .filter(|_| first.is_ascii_alphabetic())
                    .map(Some);
            }
        };
        let fields: Vec<&str> = match &self.0[1..] {
            packed if packed.len() == 4 && !packed.contains(':') => {
                vec![packed.get(..2)?, packed.get(2..)?]
            }
            separated => separated.splitn(3, ':').collect(),
        };
        let mut seconds = 0;
        for (field, unit) in fields.iter().zip([3600, 60, 1]) {
            seconds += i32::from(field.parse::<u8>().ok().filter(|value| *value < 60)?) * unit;
        }
        Some(Some(TimeZone::fixed(
            Offset::from_seconds(sign * seconds).ok()?,
        )))
    }
}

/// Reads a date with an optional time and zone. Returns the local time and the zone, if one was given.
pub fn parse(text: &str, type_name: &str) -> Result<(i64, Option<TimeZone>)> {
    let mut scanner = Scanner(text.trim_ascii());
    if scanner.0.eq_ignore_ascii_case("epoch") {
        return Ok((UNIX_EPOCH_MICROS, Some(TimeZone::UTC)));
    }
    let special = [
        "infinity",
        "-infinity",
        "now",
        "today",
        "tomorrow",
        "yesterday",
    ];
    if special
        .iter()
        .any(|word| scanner.0.eq_ignore_ascii_case(word))
    {
        return Err(SqlError::unsupported(format_args!(
            "the special {type_name} value \"{text}\""
        )));
    }
    let fields = (|| Some((scanner.date()?, scanner.time()?, scanner.zone()?)))();
    let Some(([year, month, day], [hour, minute, micros], zone)) = fields else {
        return Err(error!(
            BAD_DATETIME,
            "invalid input syntax for type {type_name}: \"{text}\""
        )
        .with_hint("Write it as 2024-12-31 23:59:59."));
    };
    let time_fits =
        (hour < 24 && minute < 60 && micros <= MINUTE) || [hour, minute, micros] == [24, 0, 0];
    match midnight(year, month, day) {
        Some(start) if time_fits => Ok((
            checked_timestamp(start + hour * HOUR + minute * MINUTE + micros)?,
            zone,
        )),
        _ => Err(error!(
            DATETIME_OVERFLOW,
            "date/time field value out of range: \"{text}\""
        )),
    }
}

pub fn write_date(micros: i64, out: &mut Vec<u8>) {
    let civil = to_civil(micros);
    let _ = write!(
        out,
        "{:04}-{:02}-{:02}",
        civil.year(),
        civil.month(),
        civil.day()
    );
}

/// Writes `HH:MM:SS` and any fraction.
pub fn write_time(micros: u64, out: &mut Vec<u8>) {
    let (seconds, fraction) = (micros / SECOND as u64, micros % SECOND as u64);
    let _ = write!(
        out,
        "{:02}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    );
    if fraction != 0 {
        let _ = write!(out, ".{fraction:06}");
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

pub fn write_timestamp(micros: i64, zone: Option<&TimeZone>, out: &mut Vec<u8>) {
    let offset = zone.map(|zone| offset(micros, zone));
    let local = micros + offset.unwrap_or(0);
    write_date(local, out);
    out.push(b' ');
    write_time(local.rem_euclid(DAY) as u64, out);
    if let Some(offset) = offset {
        out.push(if offset < 0 { b'-' } else { b'+' });
        write_time(offset.unsigned_abs(), out);
        let unneeded = [MINUTE, HOUR]
            .iter()
            .filter(|unit| offset % **unit == 0)
            .count();
        out.truncate(out.len() - 3 * unneeded);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn range_is_years_1_to_9999() {
        assert_eq!(midnight(1, 1, 1), Some(DAYS.start() * DAY));
        assert_eq!(midnight(9999, 12, 31), Some(DAYS.end() * DAY));
    }
}
