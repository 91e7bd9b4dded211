//! The parts of a date or a time, as numbers. `wall` is always a number of seconds on the wall clock.

use tally_types::time::{SECONDS_PER_DAY as DAY, days_from_civil};
use tally_types::{DataType, Result};

use super::wall::{Wall, civil};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, Nulls, declare};
use crate::monotonic::Monotonic;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toYear", |call| part(call, DataType::UInt16, DAY, year))
        .aliases(&["year"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The year.")
        .example("toYear(toDateTime('2024-05-17 13:47:29'))", "2024"),
    declare("toQuarter", |call| part(call, DataType::UInt8, DAY, quarter))
        .aliases(&["quarter"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The quarter, from 1 to 4.")
        .example("toQuarter(toDateTime('2024-05-17 13:47:29'))", "2"),
    declare("toMonth", |call| part(call, DataType::UInt8, DAY, month))
        .aliases(&["month"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The month, from 1 to 12.")
        .example("toMonth(toDateTime('2024-05-17 13:47:29'))", "5"),
    declare("toDayOfYear", |call| part(call, DataType::UInt16, DAY, day_of_year))
        .aliases(&["DAYOFYEAR", "DAY_OF_YEAR"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The day of the year, from 1.")
        .example("toDayOfYear(toDateTime('2024-05-17 13:47:29'))", "138"),
    declare("toDayOfMonth", |call| part(call, DataType::UInt8, DAY, day_of_month))
        .aliases(&["day", "DAYOFMONTH", "DAY_OF_MONTH"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The day of the month, from 1.")
        .example("toDayOfMonth(toDateTime('2024-05-17 13:47:29'))", "17"),
    declare("toHour", |call| part(call, DataType::UInt8, 3600, hour))
        .aliases(&["hour"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The hour, from 0 to 23.")
        .example("toHour(toDateTime('2024-05-17 13:47:29'))", "13"),
    declare("toMinute", |call| part(call, DataType::UInt8, 60, minute))
        .aliases(&["minute"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The minute of the hour.")
        .example("toMinute(toDateTime('2024-05-17 13:47:29'))", "47"),
    declare("toSecond", |call| part(call, DataType::UInt8, 1, second))
        .aliases(&["second"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The second of the minute.")
        .example("toSecond(toDateTime('2024-05-17 13:47:29'))", "29"),
    declare("toISOWeek", |call| part(call, DataType::UInt8, DAY, iso_week))
        .aliases(&["WEEK_OF_YEAR"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The number of the week by ISO 8601.")
        .example("toISOWeek(toDateTime('2024-05-17 13:47:29'))", "20"),
    declare("toISOYear", |call| part(call, DataType::UInt16, DAY, iso_year))
        .aliases(&["YEAR_OF_WEEK"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The year that the ISO 8601 week belongs to.")
        .example("toISOYear(toDateTime('2024-05-17 13:47:29'))", "2024"),
    declare("toYYYYMM", |call| part(call, DataType::UInt32, DAY, yyyymm))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .harmless()
        .about("The year and the month as one number.")
        .example("toYYYYMM(toDateTime('2024-05-17 13:47:29'))", "202405"),
    declare("toYYYYMMDD", |call| part(call, DataType::UInt32, DAY, yyyymmdd))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The date as one number.")
        .example("toYYYYMMDD(toDateTime('2024-05-17 13:47:29'))", "20240517"),
    declare("toYYYYMMDDhhmmss", |call| part(call, DataType::UInt64, 1, yyyymmddhhmmss))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The date and the time as one number.")
        .example("toYYYYMMDDhhmmss(toDateTime('2024-05-17 13:47:29'))", "20240517134729"),
    declare("toDayOfWeek", day_of_week)
        .aliases(&["DAYOFWEEK", "DAY_OF_WEEK"])
        .takes("(t[, mode, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("From Monday as 1; modes 1 to 3 give Monday 0, Sunday 0 and Sunday 1.")
        .example("toDayOfWeek(toDate('2024-05-17'))", "5"),
];

/// `of_wall` changes only every `step_seconds`, which lets many rows share one computation.
fn part(call: &Call, result: DataType, step_seconds: i64, of_wall: fn(i64) -> i64) -> Bound {
    call.expect("ts")?;
    let wall = Wall::of(call, 0, call.clock(0)?)?;
    bound(result.clone(), move |args, _| wall.map(&args[0], step_seconds, &result, |at| of_wall(at.wall)))
}

fn day_of_week(call: &Call) -> Bound {
    let mode = week_mode(call)?;
    let wall = Wall::of(call, 0, call.clock(0)?)?;

    let starts_on_monday = mode & 2 == 0;
    let first_number = i64::from(matches!(mode & 3, 0 | 3));
    let number = move |wall| first_number + (weekday(wall) - i64::from(starts_on_monday)) % 7;
    bound(DataType::UInt8, move |args, _| wall.map(&args[0], DAY, &DataType::UInt8, |at| number(at.wall)))
}

/// The number that may stand between a time and its zone.
pub(super) fn week_mode(call: &Call) -> Result<i128> {
    if call.args.get(1).is_some_and(|arg| arg.data_type.is_string()) { Ok(0) } else { call.integer_or(1, 0) }
}

fn year(wall: i64) -> i64 {
    civil(wall).0
}

pub(super) fn quarter(wall: i64) -> i64 {
    (month(wall) + 2) / 3
}

fn month(wall: i64) -> i64 {
    civil(wall).1
}

fn day_of_month(wall: i64) -> i64 {
    civil(wall).2
}

pub(super) fn day_of_year(wall: i64) -> i64 {
    wall.div_euclid(DAY) - days_from_civil(year(wall), 1, 0)
}

/// From Monday as 1 to Sunday as 7.
pub(super) fn weekday(wall: i64) -> i64 {
    (wall.div_euclid(DAY) + 3).rem_euclid(7) + 1
}

pub(super) fn hour(wall: i64) -> i64 {
    wall.rem_euclid(DAY) / 3600
}

pub(super) fn minute(wall: i64) -> i64 {
    wall.rem_euclid(3600) / 60
}

pub(super) fn second(wall: i64) -> i64 {
    wall.rem_euclid(60)
}

/// An ISO week belongs to the year of its Thursday.
fn thursday(wall: i64) -> i64 {
    wall + (4 - weekday(wall)) * DAY
}

pub(super) fn iso_week(wall: i64) -> i64 {
    (day_of_year(thursday(wall)) + 6) / 7
}

pub(super) fn iso_year(wall: i64) -> i64 {
    year(thursday(wall))
}

fn yyyymm(wall: i64) -> i64 {
    yyyymmdd(wall) / 100
}

fn yyyymmdd(wall: i64) -> i64 {
    let (year, month, day) = civil(wall);
    year * 10_000 + month * 100 + day
}

fn yyyymmddhhmmss(wall: i64) -> i64 {
    yyyymmdd(wall) * 1_000_000 + hour(wall) * 10_000 + minute(wall) * 100 + second(wall)
}
