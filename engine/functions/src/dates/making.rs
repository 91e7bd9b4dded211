//! Dates and times from their parts. Parts that make no date give 1970-01-01, but a day runs on into the next month.

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, days_from_civil};
use tally_types::{Buffer, Column, DataType, Result, bail};

use super::wall::{limits, ticks_per_second};
use crate::call::{Bound, Call, bound};
use crate::cast::{cast, relayout};
use crate::conversion::scaled::date_time64;
use crate::declaration::{Declaration, declare};
use crate::operands::{Strings, numbers};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("makeDate", |call| make_date(call, DataType::Date))
        .takes("(year, month[, day])", 2..=3)
        .about("The Date of a year, a month and a day, or of a year and a day of that year.")
        .example("makeDate(2024, 5, 17)", "2024-05-17"),
    declare("makeDate32", |call| make_date(call, DataType::Date32))
        .takes("(year, month[, day])", 2..=3)
        .about("The Date32 of a year, a month and a day, or of a year and a day of that year.")
        .example("makeDate32(2024, 5, 17)", "2024-05-17"),
    declare("makeDateTime", |call| make_time(call, DataType::DateTime(call.zone_at(6)?), 6))
        .takes("(year, month, day, hour, minute, second[, zone])", 6..=7)
        .about("The DateTime with these parts.")
        .example("makeDateTime(2024, 5, 17, 13, 47, 29)", "2024-05-17 13:47:29"),
    declare("makeDateTime64", |call| make_time(call, date_time64(call, 7)?, call.args.len().min(7)))
        .takes("(year, month, day, hour, minute, second[, ticks, scale, zone])", 6..=9)
        .about("The DateTime64 with these parts.")
        .example("makeDateTime64(2024, 5, 17, 13, 47, 29, 5)", "2024-05-17 13:47:29.005"),
    declare("YYYYMMDDToDate", |call| unpack_date(call, DataType::Date))
        .takes("(number)", 1..=1)
        .about("The Date that `toYYYYMMDD` gives this number for.")
        .example("YYYYMMDDToDate(20240517)", "2024-05-17"),
    declare("YYYYMMDDToDate32", |call| unpack_date(call, DataType::Date32))
        .takes("(number)", 1..=1)
        .about("The Date32 that `toYYYYMMDD` gives this number for.")
        .example("YYYYMMDDToDate32(20240517)", "2024-05-17"),
    declare("YYYYMMDDhhmmssToDateTime", unpack_time)
        .takes("(number[, zone])", 1..=2)
        .about("The DateTime that `toYYYYMMDDhhmmss` gives this number for.")
        .example("YYYYMMDDhhmmssToDateTime(20240517134729)", "2024-05-17 13:47:29"),
    declare("timestamp", timestamp)
        .takes("(text[, duration])", 1..=2)
        .about("Reads a DateTime64(6), and adds a duration such as `12:30:00.5`.")
        .example("timestamp('2024-05-17', '13:47:29.5')", "2024-05-17 13:47:29.500000"),
];

/// Checks that the first `count` arguments are numbers, and hands them to `kernel` as whole ones.
fn of_parts(
    call: &Call,
    count: usize,
    result: DataType,
    make: impl Fn(&[Buffer<i64>], usize) -> i64 + Send + Sync + 'static,
) -> Bound {
    call.require(call.args[..count].iter().all(|arg| arg.data_type.is_number()))?;
    let kernel = bound(result.clone(), move |args, rows| {
        let parts = args.iter().map(whole_parts).collect::<Result<Vec<_>>>()?;
        relayout(&numbers(rows, |row| make(&parts, row))?, &result)
    });
    call.with_casts(vec![DataType::Float64; count], kernel)
}

/// What is negative or NaN becomes -1, which no part may be.
fn whole_parts(column: &Column) -> Result<Buffer<i64>> {
    Ok(column.to_numbers::<f64>()?.iter().map(|&part| if part >= 0.0 { part as i64 } else { -1 }).collect())
}

fn day_number(year: i64, month: i64, day: i64) -> Option<i64> {
    let is_valid = (0..=9999).contains(&year) && (1..=12).contains(&month) && (1..=31).contains(&day);
    is_valid.then(|| days_from_civil(year, month, day))
}

fn day_of_year_number(year: i64, day: i64) -> Option<i64> {
    let first = day_number(year, 1, 1)?;
    (1..=days_from_civil(year + 1, 1, 1) - first).contains(&day).then(|| first + day - 1)
}

fn within_or_zero(day: Option<i64>, (lowest, highest): (i64, i64)) -> i64 {
    day.filter(|day| (lowest..=highest).contains(day)).unwrap_or(0)
}

fn make_date(call: &Call, result: DataType) -> Bound {
    let limits = limits(&result);
    of_parts(call, call.args.len(), result, move |parts, row| {
        let day = match parts.get(2) {
            Some(days) => day_number(parts[0][row], parts[1][row], days[row]),
            None => day_of_year_number(parts[0][row], parts[1][row]),
        };
        within_or_zero(day, limits)
    })
}

fn unpacked_day(number: i64) -> Option<i64> {
    day_number(number / 10_000, number / 100 % 100, number % 100)
}

fn unpack_date(call: &Call, result: DataType) -> Bound {
    let limits = limits(&result);
    of_parts(call, 1, result, move |parts, row| within_or_zero(unpacked_day(parts[0][row]), limits))
}

/// Each part of the time of day may run over, up to 99.
fn wall_seconds(day: Option<i64>, [hour, minute, second]: [i64; 3]) -> Option<i64> {
    let is_valid = [hour, minute, second].iter().all(|part| (0..=99).contains(part));
    day.filter(|_| is_valid).map(|day| day * DAY + hour * 3600 + minute * 60 + second)
}

/// The first `count` arguments are parts.
fn make_time(call: &Call, result: DataType, count: usize) -> Bound {
    let clock = Clock::new(result.zone_or(&call.settings.session_timezone));
    let ticks = ticks_per_second(&result).unwrap_or(1);
    let (lowest, highest) = limits(&result);

    of_parts(call, count, result, move |parts, row| {
        let year = parts[0][row];
        if year > 9999 {
            return highest;
        }
        let day = day_number(year, parts[1][row], parts[2][row]);
        let Some(wall) = wall_seconds(day, [parts[3][row], parts[4][row], parts[5][row]]) else { return 0 };

        let fraction = parts.get(6).map_or(0, |fractions| fractions[row].clamp(0, ticks - 1));
        clock.instant(wall).saturating_mul(ticks).saturating_add(fraction).clamp(lowest, highest)
    })
}

fn unpack_time(call: &Call) -> Bound {
    let result = DataType::DateTime(call.zone_at(1)?);
    let clock = Clock::new(result.zone_or(&call.settings.session_timezone));
    of_parts(call, 1, result, move |parts, row| {
        let number = parts[0][row];
        let time = [number / 10_000 % 100, number / 100 % 100, number % 100];
        let wall = wall_seconds(unpacked_day(number / 1_000_000), time);
        wall.map_or(0, |wall| clock.instant(wall).clamp(0, u32::MAX.into()))
    })
}

fn timestamp(call: &Call) -> Bound {
    call.expect("s")?;
    let from = call.type_of(0).clone();
    let result = DataType::DateTime64(6, None);
    let zone = call.settings.session_timezone.clone();

    bound(result.clone(), move |args, _| {
        let times = cast(&args[0], &from, &result, &zone)?;
        let Some(durations) = args.get(1) else { return Ok(times) };

        let durations = Strings::of(durations)?;
        let mut times = times.to_numbers::<i64>()?.to_vec();
        for (row, time) in times.iter_mut().enumerate() {
            let text = String::from_utf8_lossy(durations.get(row));
            let Some(microseconds) = duration_microseconds(&text) else {
                bail!(CANNOT_PARSE_DATETIME, "'{text}' is not a duration such as '12:30:00.5'");
            };
            *time = time.saturating_add(microseconds);
        }
        Ok(times.into())
    })
}

/// Reads `[-]h:mm:ss[.ffffff]`.
fn duration_microseconds(text: &str) -> Option<i64> {
    let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (hours, rest) = unsigned.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':')?;

    let minutes = i64::from(hours.parse::<u16>().ok()?) * 60 + i64::from(minutes.parse::<u8>().ok()?);
    let microseconds = u32::try_from(tally_types::text::read_decimal(seconds.as_bytes(), 6)?).ok()?;
    Some(sign * (minutes * 60_000_000 + i64::from(microseconds)))
}
