//! Arithmetic and functions of dates, timestamps and intervals.

use super::{
    Call, DATE, FLOAT8, Function, INT4, INTERVAL, NUMBER, TEXT, TIMESTAMP, TIMESTAMPTZ, function,
};
use crate::error::{Result, SqlError, error};
use crate::types::datetime::{self, DAY, HOUR, MINUTE, SECOND, UNIX_EPOCH_MICROS};
use crate::types::{Decimal, Interval, Kind, TimeZone, Type, Value, division_by_zero};

const WHOLE_SECONDS: Type = Type::sized(Kind::Timestamp, 0);

pub static FUNCTIONS: &[Function] = &[
    function(
        "now current_timestamp transaction_timestamp",
        &[],
        TIMESTAMPTZ,
        |c| Ok(Value::Timestamp(c.context.transaction_start)),
    ),
    function("statement_timestamp systimestamp", &[], TIMESTAMPTZ, |c| {
        Ok(Value::Timestamp(c.context.statement_start))
    }),
    function("clock_timestamp", &[], TIMESTAMPTZ, |c| {
        Ok(Value::Timestamp(datetime::from_system(
            c.context.caller.dictionary.database.env().wall(),
        )))
    })
    .volatile(),
    function("localtimestamp", &[], TIMESTAMP, |c| {
        datetime::to_local(c.context.transaction_start, c.zone()).map(Value::Timestamp)
    }),
    function("sysdate", &[], WHOLE_SECONDS, |c| {
        truncate(
            "second",
            datetime::to_local(c.context.statement_start, c.zone())?,
        )
        .map(Value::Timestamp)
    }),
    function("current_date", &[], DATE, |c| {
        date(datetime::to_local(c.context.transaction_start, c.zone())?.div_euclid(DAY))
    }),
    function("+", &[DATE, INT4], DATE, |c| {
        date(i64::from(c[0].date()) + c[1].int())
    }),
    function("+", &[INT4, DATE], DATE, |c| {
        date(i64::from(c[1].date()) + c[0].int())
    }),
    function("-", &[DATE, INT4], DATE, |c| {
        date(i64::from(c[0].date()) - c[1].int())
    }),
    function("-", &[DATE, DATE], INT4, |c| {
        Ok((c[0].date() - c[1].date()).into())
    }),
    function("+", &[TIMESTAMP, INTERVAL], TIMESTAMP, |c| {
        moved(c, &c[0], c[1].interval())
    }),
    function("+", &[INTERVAL, TIMESTAMP], TIMESTAMP, |c| {
        moved(c, &c[1], c[0].interval())
    }),
    function("-", &[TIMESTAMP, INTERVAL], TIMESTAMP, |c| {
        moved(c, &c[0], c[1].interval().negated()?)
    }),
    function("+", &[DATE, INTERVAL], TIMESTAMP, |c| {
        moved(c, &c[0], c[1].interval())
    }),
    function("+", &[INTERVAL, DATE], TIMESTAMP, |c| {
        moved(c, &c[1], c[0].interval())
    }),
    function("-", &[DATE, INTERVAL], TIMESTAMP, |c| {
        moved(c, &c[0], c[1].interval().negated()?)
    }),
    function("+", &[TIMESTAMPTZ, INTERVAL], TIMESTAMPTZ, |c| {
        moved(c, &c[0], c[1].interval())
    }),
    function("+", &[INTERVAL, TIMESTAMPTZ], TIMESTAMPTZ, |c| {
        moved(c, &c[1], c[0].interval())
    }),
    function("-", &[TIMESTAMPTZ, INTERVAL], TIMESTAMPTZ, |c| {
        moved(c, &c[0], c[1].interval().negated()?)
    }),
    function("-", &[TIMESTAMP, TIMESTAMP], INTERVAL, |c| {
        Ok(Interval::between(c[0].timestamp(), c[1].timestamp()).into())
    }),
    function("-", &[TIMESTAMPTZ, TIMESTAMPTZ], INTERVAL, |c| {
        Ok(Interval::between(c[0].timestamp(), c[1].timestamp()).into())
    }),
    // Oracle's arithmetic in days, as in SYSDATE - 1/24.0.
    function("+", &[TIMESTAMP, NUMBER], TIMESTAMP, |c| {
        add_days(&c[0], c[1].number())
    }),
    function("-", &[TIMESTAMP, NUMBER], TIMESTAMP, |c| {
        add_days(&c[0], c[1].number().negated())
    }),
    function("+", &[INTERVAL, INTERVAL], INTERVAL, |c| {
        Ok(c[0].interval().plus(c[1].interval())?.into())
    }),
    function("-", &[INTERVAL, INTERVAL], INTERVAL, |c| {
        Ok(c[0].interval().plus(c[1].interval().negated()?)?.into())
    }),
    function("-", &[INTERVAL], INTERVAL, |c| {
        Ok(c[0].interval().negated()?.into())
    }),
    function("*", &[INTERVAL, FLOAT8], INTERVAL, |c| {
        Ok(c[0].interval().scaled(|field| field * c[1].float())?.into())
    }),
    function("*", &[FLOAT8, INTERVAL], INTERVAL, |c| {
        Ok(c[1].interval().scaled(|field| field * c[0].float())?.into())
    }),
    function("/", &[INTERVAL, FLOAT8], INTERVAL, |c| match c[1].float() {
        0.0 => Err(division_by_zero()),
        divisor => Ok(c[0].interval().scaled(|field| field / divisor)?.into()),
    }),
    function("extract", &[TEXT, DATE], NUMBER, |c| {
        Ok(field(c, local(&c[1]), 0)?.trimmed().into())
    }),
    function("extract", &[TEXT, TIMESTAMP], NUMBER, |c| {
        Ok(field(c, local(&c[1]), 0)?.into())
    }),
    function("extract", &[TEXT, TIMESTAMPTZ], NUMBER, |c| {
        Ok(zoned_field(c)?.into())
    }),
    function("extract", &[TEXT, INTERVAL], NUMBER, |c| {
        Ok(interval_field(c)?.into())
    }),
    function("date_part", &[TEXT, TIMESTAMP], FLOAT8, |c| {
        Ok(field(c, local(&c[1]), 0)?.to_float().into())
    }),
    function("date_part", &[TEXT, TIMESTAMPTZ], FLOAT8, |c| {
        Ok(zoned_field(c)?.to_float().into())
    }),
    function("date_part", &[TEXT, INTERVAL], FLOAT8, |c| {
        Ok(interval_field(c)?.to_float().into())
    }),
    function("date_trunc", &[TEXT, TIMESTAMP], TIMESTAMP, |c| {
        truncate(c[0].text(), c[1].timestamp()).map(Value::Timestamp)
    }),
    function(
        "date_trunc",
        &[TEXT, TIMESTAMPTZ],
        TIMESTAMPTZ,
        truncate_zoned,
    ),
    function("trunc", &[TIMESTAMP, TEXT], WHOLE_SECONDS, |c| {
        truncate(c.optional(1).map_or("day", Value::text), c[0].timestamp()).map(Value::Timestamp)
    })
    .optional(1),
    function("timezone", &[TEXT, TIMESTAMP], TIMESTAMPTZ, |c| {
        datetime::to_instant(c[1].timestamp(), &zone(&c[0])?).map(Value::Timestamp)
    }),
    function("timezone", &[TEXT, TIMESTAMPTZ], TIMESTAMP, |c| {
        datetime::to_local(c[1].timestamp(), &zone(&c[0])?).map(Value::Timestamp)
    }),
    function("to_timestamp", &[FLOAT8], TIMESTAMPTZ, |c| {
        let micros = if c[0].float().is_nan() {
            i64::MAX
        } else {
            (c[0].float() * 1e6).round() as i64
        };
        datetime::checked_timestamp(micros.saturating_add(UNIX_EPOCH_MICROS)).map(Value::Timestamp)
    }),
    function("make_date", &[INT4, INT4, INT4], DATE, |c| {
        date(
            datetime::midnight(c[0].int(), c[1].int(), c[2].int())
                .ok_or_else(datetime::out_of_range)?
                / DAY,
        )
    }),
    function("age", &[TIMESTAMP, TIMESTAMP], INTERVAL, |c| {
        age(c[0].timestamp(), c[1].timestamp())
    }),
    function("age", &[TIMESTAMPTZ, TIMESTAMPTZ], INTERVAL, |c| {
        age(
            datetime::to_local(c[0].timestamp(), c.zone())?,
            datetime::to_local(c[1].timestamp(), c.zone())?,
        )
    }),
    function("age", &[TIMESTAMPTZ], INTERVAL, |c| {
        let today = truncate(
            "day",
            datetime::to_local(c.context.transaction_start, c.zone())?,
        )?;
        age(today, datetime::to_local(c[0].timestamp(), c.zone())?)
    }),
    function(
        "months_between",
        &[TIMESTAMP, TIMESTAMP],
        NUMBER,
        months_between,
    ),
    function("last_day", &[TIMESTAMP], TIMESTAMP, |c| {
        Ok(Value::Timestamp(last_day(c[0].timestamp())))
    }),
    function("add_months", &[TIMESTAMP, INT4], TIMESTAMP, |c| {
        let (start, end) = (
            c[0].timestamp(),
            datetime::add_months(c[0].timestamp(), c[1].int())?,
        );
        Ok(Value::Timestamp(if start == last_day(start) {
            last_day(end)
        } else {
            end
        }))
    }),
];

fn date(days: i64) -> Result<Value> {
    datetime::checked_date(days).map(Value::Date)
}

/// A date or a timestamp, as a timestamp.
fn local(value: &Value) -> i64 {
    if let Value::Date(days) = value {
        i64::from(*days) * DAY
    } else {
        value.timestamp()
    }
}

fn zone(name: &Value) -> Result<TimeZone> {
    let zone =
        datetime::time_zone(name.text()).filter(|_| name.text().starts_with(char::is_alphabetic));
    zone.ok_or_else(|| {
        error!(
            BAD_PARAMETER,
            "time zone \"{}\" not recognized",
            name.text()
        )
    })
}

fn moved(call: &Call<'_>, start: &Value, by: Interval) -> Result<Value> {
    by.add_to(
        local(start),
        (call.result == TIMESTAMPTZ).then(|| call.zone()),
    )
    .map(Value::Timestamp)
}

fn add_days(start: &Value, days: Decimal) -> Result<Value> {
    let seconds = days
        .times((DAY / SECOND).into())?
        .to_int()
        .ok_or_else(datetime::out_of_range)?;
    datetime::checked_timestamp(
        seconds
            .saturating_mul(SECOND)
            .saturating_add(start.timestamp()),
    )
    .map(Value::Timestamp)
}

fn last_day(micros: i64) -> i64 {
    let civil = datetime::to_civil(micros);
    micros + i64::from(civil.days_in_month() - civil.day()) * DAY
}

/// The months since year 0, and the time since the start of the month.
fn split_month(local: i64) -> (i64, i64) {
    let civil = datetime::to_civil(local);
    (
        i64::from(civil.year()) * 12 + i64::from(civil.month()),
        i64::from(civil.day() - 1) * DAY + local.rem_euclid(DAY),
    )
}

/// A month that is borrowed has the length of the earlier date's month.
fn age(later: i64, earlier: i64) -> Result<Value> {
    if later < earlier {
        return Ok(age(earlier, later)?.interval().negated()?.into());
    }
    let ((months, rest), (first_month, first_rest)) = (split_month(later), split_month(earlier));
    let borrowed = i64::from(rest < first_rest);
    let rest = rest + borrowed * i64::from(datetime::to_civil(earlier).days_in_month()) * DAY;
    Ok(Interval {
        months: (months - first_month - borrowed) as i32,
        ..Interval::between(rest, first_rest)
    }
    .into())
}

/// Whole for the same day of two months, or for their last days. Otherwise a month counts as 31 days.
fn months_between(call: &Call<'_>) -> Result<Value> {
    let times = [call[0].timestamp(), call[1].timestamp()];
    let [(months, rest), (first_month, first_rest)] = times.map(split_month);
    let whole = rest / DAY == first_rest / DAY || times.iter().all(|time| *time == last_day(*time));
    let span = (months - first_month) * 31 * DAY + if whole { 0 } else { rest - first_rest };
    Ok(Decimal::from(span)
        .divided_by((31 * DAY).into())?
        .trimmed()
        .into())
}

fn unknown_unit(unit: &str) -> SqlError {
    error!(BAD_PARAMETER, "unit \"{unit}\" not recognized")
}

/// The fields that timestamps and intervals share.
fn clock_field(unit: &str, micros: i64) -> Result<Decimal> {
    match unit {
        "hour" => Ok((micros / HOUR).into()),
        "minute" => Ok((micros / MINUTE % 60).into()),
        "second" => Decimal::new((micros % MINUTE).into(), 6),
        "millisecond" => Decimal::new((micros % MINUTE).into(), 3),
        "microsecond" => Ok((micros % MINUTE).into()),
        _ => Err(unknown_unit(unit)),
    }
}

fn unit_name(text: &str) -> String {
    text.to_ascii_lowercase().trim_end_matches('s').to_owned()
}

fn field(call: &Call<'_>, local: i64, offset: i64) -> Result<Decimal> {
    let civil = datetime::to_civil(local);
    let (year, month) = (i64::from(civil.year()), i64::from(civil.month()));
    Ok(Decimal::from(match unit_name(call[0].text()).as_str() {
        "century" => (year + 99) / 100,
        "decade" => year / 10,
        "year" => year,
        "isoyear" => civil.date().iso_week_date().year().into(),
        "quarter" => (month + 2) / 3,
        "month" => month,
        "week" => civil.date().iso_week_date().week().into(),
        "day" => civil.day().into(),
        "doy" => civil.day_of_year().into(),
        "dow" => civil.weekday().to_sunday_zero_offset().into(),
        "isodow" => civil.weekday().to_monday_one_offset().into(),
        "timezone" => offset / SECOND,
        "epoch" => return Decimal::new((local - offset - UNIX_EPOCH_MICROS).into(), 6),
        unit => return clock_field(unit, local.rem_euclid(DAY)),
    }))
}

fn zoned_field(call: &Call<'_>) -> Result<Decimal> {
    let offset = datetime::offset(call[1].timestamp(), call.zone());
    field(call, call[1].timestamp() + offset, offset)
}

fn interval_field(call: &Call<'_>) -> Result<Decimal> {
    let interval = call[1].interval();
    let years = i64::from(interval.months / 12);
    match unit_name(call[0].text()).as_str() {
        "year" => Ok(years.into()),
        "month" => Ok(i64::from(interval.months % 12).into()),
        "day" => Ok(i64::from(interval.days).into()),
        // A year has 365.25 days here, and not 12 times 30.
        "epoch" => Decimal::new(
            interval.span() + i128::from(years) * i128::from(DAY * 21 / 4),
            6,
        ),
        unit => clock_field(unit, interval.micros),
    }
}

/// Takes PostgreSQL's names of units, and Oracle's.
fn truncate(unit: &str, local: i64) -> Result<i64> {
    let civil = datetime::to_civil(local);
    let (year, month) = (i64::from(civil.year()), i64::from(civil.month()));
    let start = |year, month| datetime::midnight(year, month, 1).ok_or_else(datetime::out_of_range);
    let floor = |unit: i64| Ok(local - local.rem_euclid(unit));
    match unit_name(unit).as_str() {
        "decade" => start(year / 10 * 10, 1),
        "year" | "yyyy" | "yy" => start(year, 1),
        "quarter" | "q" => start(year, (month - 1) / 3 * 3 + 1),
        "month" | "mon" | "mm" => start(year, month),
        "week" | "iw" => Ok(floor(DAY)? - i64::from(civil.weekday().to_monday_zero_offset()) * DAY),
        "day" | "dd" => floor(DAY),
        "hour" | "hh" | "hh24" => floor(HOUR),
        "minute" | "mi" => floor(MINUTE),
        "second" => floor(SECOND),
        "millisecond" => floor(1000),
        "microsecond" => floor(1),
        _ => Err(unknown_unit(unit)),
    }
}

/// Below a day the offset is kept, so that a repeated hour stays the one that it was.
fn truncate_zoned(call: &Call<'_>) -> Result<Value> {
    let offset = datetime::offset(call[1].timestamp(), call.zone());
    let local = truncate(call[0].text(), call[1].timestamp() + offset)?;
    let within_day = clock_field(&unit_name(call[0].text()), 0).is_ok();
    Ok(Value::Timestamp(if within_day {
        local - offset
    } else {
        datetime::to_instant(local, call.zone())?
    }))
}
