//! The functions of dates and times. Their parts and their text are read off the wall clock of the value's zone.

use std::io::Write;

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, days_from_civil};
use tally_types::{DataType, Result, bail};

use crate::call::{Bound, Call, Entry, bound, constant, entry};
use crate::date_rounding;
use crate::operands::strings;
use crate::wall::{Wall, civil};

pub const FUNCTIONS: &[Entry] = &[
    entry(
        "toYear toQuarter toMonth toDayOfYear toDayOfMonth toHour toMinute \
         toSecond toISOWeek toISOYear toYYYYMM toYYYYMMDD toYYYYMMDDhhmmss",
        "(t[, zone])",
        "That part of a date or a time, as a number.",
        part,
    ),
    entry(
        "toStartOfYear toStartOfQuarter toStartOfMonth toMonday toStartOfDay toStartOfHour toStartOfMinute \
         toStartOfFiveMinutes toStartOfTenMinutes toStartOfFifteenMinutes",
        "(t[, zone])",
        "Rounds down to that period.",
        date_rounding::start_of,
    ),
    entry(
        "toDayOfWeek",
        "(t[, mode, zone])",
        "From Monday as 1; modes 1 to 3 give Monday 0, Sunday 0 and Sunday 1.",
        |c| {
            let (mode, wall) = (mode(c)?, Wall::of(c, 0, c.clock(0)?)?);
            let (sunday_first, first) = (mode & 2 != 0, i64::from(matches!(mode & 3, 0 | 3)));
            let number = move |wall| first + (weekday(wall) - i64::from(!sunday_first)) % 7;
            bound(DataType::UInt8, move |args, _| wall.map(&args[0], DAY, &DataType::UInt8, |at| number(at.wall)))
        },
    ),
    entry("toStartOfWeek", "(t[, mode, zone])", "The Sunday before, or the Monday if `mode` is odd.", |c| {
        date_rounding::start_of_week(c, mode(c)? % 2 == 1)
    }),
    entry(
        "toStartOfInterval",
        "(t, interval[, origin, zone])",
        "Rounds down to a multiple of the interval; up to weeks, counted from `origin`.",
        date_rounding::start_of_interval,
    ),
    entry("dateTrunc", "(unit, t[, zone])", "Rounds down to the named unit.", date_rounding::truncate),
    entry("toTimeZone", "(t, zone)", "The same instant in another zone.", |c| match c.type_of(0) {
        DataType::DateTime(_) => bound(DataType::DateTime(c.named_zone(0)?), |args, _| Ok(args[0].clone())),
        DataType::DateTime64(scale, _) => {
            bound(DataType::DateTime64(*scale, c.named_zone(0)?), |args, _| Ok(args[0].clone()))
        }
        _ => Err(c.refusal()),
    }),
    entry("formatDateTime", "(t, format[, zone])", "Text after a format with MySQL's `%` codes.", format),
    entry("now today yesterday", "([zone])", "The time or the day when the statement was planned.", now),
    entry("timezone", "()", "The session's time zone.", |c| {
        constant(DataType::String, c.settings.session_timezone.name())
    }),
];

fn weekday(wall: i64) -> i64 {
    (wall.div_euclid(DAY) + 3).rem_euclid(7) + 1
}

fn day_of_year(wall: i64) -> i64 {
    wall.div_euclid(DAY) - days_from_civil(civil(wall).0, 1, 0)
}

/// An ISO week belongs to the year of its Thursday.
fn thursday(wall: i64) -> i64 {
    wall + (4 - weekday(wall)) * DAY
}

fn yyyymmdd(wall: i64) -> i64 {
    let (year, month, day) = civil(wall);
    year * 10_000 + month * 100 + day
}

fn hhmmss(wall: i64) -> i64 {
    wall.rem_euclid(DAY) / 3600 * 10_000 + wall.rem_euclid(3600) / 60 * 100 + wall.rem_euclid(60)
}

/// The number that may stand between a time and its zone.
fn mode(c: &Call) -> Result<i128> {
    if c.args.get(1).is_some_and(|arg| arg.data_type.is_string()) { Ok(0) } else { c.integer_or(1, 0) }
}

fn part(c: &Call) -> Bound {
    use DataType::*;
    let (result, of_wall): (_, fn(i64) -> i64) = match c.name {
        "toYear" => (UInt16, |wall| civil(wall).0),
        "toQuarter" => (UInt8, |wall| (civil(wall).1 + 2) / 3),
        "toMonth" => (UInt8, |wall| civil(wall).1),
        "toDayOfYear" => (UInt16, day_of_year),
        "toDayOfMonth" => (UInt8, |wall| civil(wall).2),
        "toHour" => (UInt8, |wall| hhmmss(wall) / 10_000),
        "toMinute" => (UInt8, |wall| hhmmss(wall) / 100 % 100),
        "toSecond" => (UInt8, |wall| wall.rem_euclid(60)),
        "toISOWeek" => (UInt8, |wall| (day_of_year(thursday(wall)) + 6) / 7),
        "toISOYear" => (UInt16, |wall| civil(thursday(wall)).0),
        "toYYYYMM" => (UInt32, |wall| yyyymmdd(wall) / 100),
        "toYYYYMMDD" => (UInt32, yyyymmdd),
        _ => (UInt64, |wall| yyyymmdd(wall) * 1_000_000 + hhmmss(wall)),
    };
    c.expect("ts")?;
    let wall = Wall::of(c, 0, c.clock(0)?)?;
    let step = match c.name {
        "toSecond" | "toYYYYMMDDhhmmss" => 1,
        "toMinute" => 60,
        "toHour" => 3600,
        _ => DAY,
    };
    bound(result.clone(), move |args, _| wall.map(&args[0], step, &result, |at| of_wall(at.wall)))
}

fn now(c: &Call) -> Bound {
    let second = std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64);
    let zone = if c.args.is_empty() { None } else { Some(tally_types::TimeZone::named(c.text(0)?)?) };
    let today = Clock::new(zone.as_ref().unwrap_or(&c.settings.session_timezone)).wall(second) / DAY;
    if c.name == "now" {
        constant(DataType::DateTime(zone), second)
    } else {
        constant(DataType::Date, today - i64::from(c.name == "yesterday"))
    }
}

fn format(c: &Call) -> Bound {
    let clock =
        if c.args.len() == 3 { c.clock(0)? } else { Clock::new(c.type_of(0).zone_or(&c.settings.session_timezone)) };
    let (wall, pattern) = (Wall::of(c, 0, clock)?, c.text(1)?.to_string());
    write_time(&pattern, 0, 0, "", &mut Vec::new())?;
    let digits = usize::from(c.type_of(0).scale());
    bound(DataType::String, move |args, rows| {
        let values = args[0].to_numbers::<i64>()?;
        let has_fraction = pattern.contains("%f");
        let fraction = |value: i64| match wall.ticks_per_second.filter(|_| has_fraction) {
            Some(unit) if digits > 0 => format!("{:0<6}", format!("{:0digits$}", value.rem_euclid(unit))),
            _ => "0".repeat(if has_fraction { 6 } else { 0 }),
        };
        strings(rows, |row, out| {
            let moment = wall.moment(values[row]);
            write_time(&pattern, moment.wall, moment.wall - moment.instant, &fraction(values[row]), out)
        })
    })
}

fn write_time(pattern: &str, wall: i64, offset: i64, fraction: &str, out: &mut Vec<u8>) -> Result<()> {
    const MONTHS: &str = "January February March April May June July August September October November December";
    const DAYS: &str = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday";
    let name = |names: &'static str, number: i64| names.split(' ').nth(number as usize - 1).unwrap_or("???");
    let ((year, month, day), hour) = (civil(wall), hhmmss(wall) / 10_000);
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        let Some(code) = (character == '%').then(|| characters.next()) else {
            write!(out, "{character}")?;
            continue;
        };
        match code.unwrap_or(' ') {
            'Y' => write!(out, "{year:04}")?,
            'y' => write!(out, "{:02}", year % 100)?,
            'C' => write!(out, "{:02}", year / 100)?,
            'G' => write!(out, "{}", civil(thursday(wall)).0)?,
            'Q' => write!(out, "{}", (month + 2) / 3)?,
            'm' | 'c' => write!(out, "{month:02}")?,
            'M' => write!(out, "{}", name(MONTHS, month))?,
            'b' => write!(out, "{:.3}", name(MONTHS, month))?,
            'V' => write!(out, "{:02}", (day_of_year(thursday(wall)) + 6) / 7)?,
            'd' => write!(out, "{day:02}")?,
            'e' => write!(out, "{day}")?,
            'j' => write!(out, "{:03}", day_of_year(wall))?,
            'u' => write!(out, "{}", weekday(wall))?,
            'w' => write!(out, "{}", weekday(wall) % 7)?,
            'W' => write!(out, "{}", name(DAYS, weekday(wall)))?,
            'a' => write!(out, "{:.3}", name(DAYS, weekday(wall)))?,
            'H' | 'k' => write!(out, "{hour:02}")?,
            'I' | 'h' | 'l' => write!(out, "{:02}", (hour + 11) % 12 + 1)?,
            'p' => write!(out, "{}", if hour < 12 { "AM" } else { "PM" })?,
            'i' => write!(out, "{:02}", hhmmss(wall) / 100 % 100)?,
            'S' | 's' => write!(out, "{:02}", wall.rem_euclid(60))?,
            'z' => write!(out, "{}{:04}", if offset < 0 { '-' } else { '+' }, hhmmss(offset.abs()) / 100)?,
            'F' => write_time("%Y-%m-%d", wall, offset, fraction, out)?,
            'D' => write_time("%m/%d/%y", wall, offset, fraction, out)?,
            'T' => write_time("%H:%i:%S", wall, offset, fraction, out)?,
            'R' => write_time("%H:%i", wall, offset, fraction, out)?,
            'r' => write_time("%I:%i %p", wall, offset, fraction, out)?,
            'g' => write!(out, "{:02}", civil(thursday(wall)).0 % 100)?,
            'f' => out.extend(fraction.bytes()),
            'n' => out.push(b'\n'),
            't' => out.push(b'\t'),
            '%' => out.push(b'%'),
            other => bail!(BAD_ARGUMENTS, "formatDateTime has no code %{other}"),
        }
    }
    Ok(())
}
