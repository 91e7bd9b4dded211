//! Parts of dates and times, and rounding them down. All work on the wall clock of the value's zone.

use std::io::Write;

use tally_types::cpu::extremes;
use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, civil_from_days, days_from_civil};
use tally_types::{Column, DataType, IntervalUnit, Native, Result, bail};

use crate::call::{Bound, Call, Entry, bound, constant, entry};
use crate::cast::relayout;
use crate::date_arithmetic::unit_named;
use crate::operands::{strings, unary};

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
        start_of,
    ),
    entry(
        "toDayOfWeek",
        "(t[, mode, zone])",
        "From Monday as 1; modes 1 to 3 give Monday 0, Sunday 0 and Sunday 1.",
        |c| {
            let (mode, wall) = (mode(c)?, Wall::of(c, 0, c.clock(0)?)?);
            let (sunday_first, first) = (mode & 2 != 0, i64::from(matches!(mode & 3, 0 | 3)));
            let number = move |wall| first + (weekday(wall) - i64::from(!sunday_first)) % 7;
            bound(DataType::UInt8, move |args, _| wall.map(&args[0], DAY, &DataType::UInt8, number))
        },
    ),
    entry("toStartOfWeek", "(t[, mode, zone])", "The Sunday before, or the Monday if `mode` is odd.", |c| {
        let shift = if mode(c)? % 2 == 1 { 3 } else { 4 };
        rounded(c, 0, DAY, DataType::Date, move |wall| {
            (wall.div_euclid(DAY) - (wall.div_euclid(DAY) + shift).rem_euclid(7)) * DAY
        })
    }),
    entry(
        "toStartOfInterval",
        "(t, interval[, origin, zone])",
        "Rounds down to a multiple of the interval; up to weeks, counted from `origin`.",
        |c| match c.type_of(1) {
            DataType::Interval(unit) => floor_to(c, 0, *unit, c.integer_or(1, 1)?),
            _ => Err(c.refusal()),
        },
    ),
    entry("dateTrunc", "(unit, t[, zone])", "Rounds down to the named unit.", |c| {
        floor_to(c, 1, unit_named(c.text(0)?)?, 1)
    }),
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

/// Gives the wall-clock seconds of a date or time argument.
#[derive(Clone)]
pub(crate) struct Wall {
    pub clock: Clock,
    /// `None` for a date.
    pub ticks_per_second: Option<i64>,
}

impl Wall {
    pub fn of(c: &Call, index: usize, clock: Clock) -> Result<Wall> {
        let given = c.type_of(index);
        c.require(given.is_date_or_time())?;
        Ok(Wall {
            clock,
            ticks_per_second: (!matches!(given, DataType::Date | DataType::Date32))
                .then(|| 10i64.pow(given.scale().into())),
        })
    }

    #[inline]
    pub fn seconds(&self, value: i64) -> i64 {
        // Beyond any calendar's use, and small enough that no arithmetic on it overflows.
        const LIMIT: i64 = 1 << 44;
        self.ticks_per_second
            .map_or(value.wrapping_mul(DAY), |unit| self.clock.wall(value.div_euclid(unit)))
            .clamp(-LIMIT, LIMIT)
    }

    /// Applies a function that changes only every `step` seconds of the wall clock, and gives a column of `result`.
    fn map(&self, column: &Column, step: i64, result: &DataType, of_wall: impl Fn(i64) -> i64) -> Result<Column> {
        let steps = match column {
            Column::U16(days) => self.steps(days, DAY),
            Column::U32(seconds) => self.steps(seconds, step),
            _ => None,
        };
        if let Some((starts, numbers)) = steps {
            return Ok(relayout(&starts.into_iter().map(of_wall).collect::<Vec<_>>().into(), result)?.take(&numbers));
        }
        // Neighbouring rows often hold the same value, so the last result is kept.
        let mut last = (0, of_wall(self.seconds(0)));
        let results = unary(column, |value: i64| {
            if value != last.0 {
                last = (value, of_wall(self.seconds(value)));
            }
            last.1
        });
        relayout(&results?, result)
    }

    /// If dates or whole seconds span few steps: the wall-clock start of each step, and the number of each row's.
    fn steps<T: Native>(&self, values: &[T], step: i64) -> Option<(Vec<i64>, Vec<u32>)> {
        let (low, high) = extremes(values).map(|(low, high)| (low.convert::<i64>(), high.convert::<i64>()))?;
        let (first_wall, unit) = match self.ticks_per_second {
            Some(_) => (low + self.clock.steady_offset(low, high)?, 1),
            None => (low * DAY, DAY),
        };
        let (divisor, skipped) = ((step / unit) as u32, first_wall.rem_euclid(step));
        let count = (high - low + skipped) / i64::from(divisor) + 1;
        if count > values.len() as i64 / 2 || high - low + skipped > i32::MAX.into() {
            return None;
        }
        // Below 2^31, this multiplication and shift are an exact division, and one that vectorises.
        let shift = 31 + divisor.next_power_of_two().trailing_zeros();
        let (factor, origin) = (((1u64 << shift) / u64::from(divisor) + 1) as u32, (low - skipped) as u32);
        let number = |value: &T| (u64::from(value.convert::<u32>().wrapping_sub(origin)) * u64::from(factor)) >> shift;
        let numbers = values.iter().map(|value| number(value) as u32).collect();
        Some(((0..count).map(|index| first_wall - skipped + index * step).collect(), numbers))
    }
}

pub(crate) fn civil(wall: i64) -> (i64, i64, i64) {
    civil_from_days(wall.div_euclid(DAY))
}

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
    bound(result.clone(), move |args, _| wall.map(&args[0], step, &result, of_wall))
}

fn start_of(c: &Call) -> Bound {
    use IntervalUnit::*;
    c.expect("ts")?;
    let (unit, count) = match c.name.trim_start_matches("toStartOf") {
        "toMonday" => (Week, 1),
        "FiveMinutes" => (Minute, 5),
        "TenMinutes" => (Minute, 10),
        "FifteenMinutes" => (Minute, 15),
        unit => (unit_named(unit)?, 1),
    };
    floor_to(c, 0, unit, count)
}

fn floor_to(c: &Call, index: usize, unit: IntervalUnit, count: i128) -> Bound {
    let Some(count) = i64::try_from(count).ok().filter(|count| (1..1 << 32).contains(count)) else {
        bail!(ARGUMENT_OUT_OF_BOUND, "{} needs a positive interval", c.name);
    };
    let origin = match c.args.get(2).filter(|arg| !arg.data_type.is_string()) {
        Some(_) => {
            c.require(c.name == "toStartOfInterval" && unit.seconds().is_some())?;
            Some(Wall::of(c, 2, c.clock(0)?)?.seconds(c.integer_or(2, 0)? as i64))
        }
        None => None,
    };
    let floor = |value: i64, step: i64, origin: i64| value - (value - origin).rem_euclid(step);
    let (given, zone, gives_time) = (c.type_of(index), c.named_zone(index)?, unit <= IntervalUnit::Day);
    let is_wide = matches!(given, DataType::Date32 | DataType::DateTime64(..));
    let result = match (c.name, given) {
        ("toStartOfInterval", DataType::DateTime64(scale, _)) => DataType::DateTime64(*scale, zone),
        ("toStartOfInterval", DataType::DateTime(_)) => DataType::DateTime(zone),
        ("toStartOfInterval", _) if unit >= IntervalUnit::Day => given.clone(),
        ("dateTrunc", _) if is_wide && gives_time => DataType::DateTime64(0, zone),
        ("dateTrunc", _) if is_wide => DataType::Date32,
        _ if gives_time => DataType::DateTime(zone),
        _ => DataType::Date,
    };
    let grain = if origin.is_some() { 1 } else { unit.seconds().unwrap_or(DAY).clamp(1, DAY) };
    rounded(c, index, grain, result, move |wall| match (unit, unit.seconds()) {
        (IntervalUnit::Hour, _) => floor(wall, 3600 * count, origin.unwrap_or(floor(wall, DAY, 0))),
        (IntervalUnit::Week, _) => floor(wall, 7 * DAY * count, origin.unwrap_or(4 * DAY)),
        (_, Some(seconds)) => floor(wall, seconds * count, origin.unwrap_or(0)),
        (_, None) => {
            let origin = if unit == IntervalUnit::Year { 0 } else { 1900 * 12 };
            let months = floor(civil(wall).0 * 12 + civil(wall).1 - 1, unit.months() * count, origin);
            days_from_civil(months.div_euclid(12), months.rem_euclid(12) + 1, 1) * DAY
        }
    })
}

/// `floor` changes only every `step` seconds.
fn rounded(
    c: &Call,
    index: usize,
    step: i64,
    result: DataType,
    floor: impl Fn(i64) -> i64 + Send + Sync + 'static,
) -> Bound {
    let wall = Wall::of(c, index, c.clock(index)?)?;
    let ticks =
        matches!(result, DataType::DateTime(_) | DataType::DateTime64(..)).then(|| 10i64.pow(result.scale().into()));
    let (lowest, highest) = result.integer_range().map_or((0, 0), |range| (*range.start() as i64, *range.end() as i64));
    bound(result.clone(), move |args, _| {
        let value = |seconds| {
            let start = floor(seconds);
            ticks.map_or(start / DAY, |ticks| wall.clock.instant(start).saturating_mul(ticks)).clamp(lowest, highest)
        };
        wall.map(&args[index], step, &result, value)
    })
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
        let offset = |value: i64| wall.ticks_per_second.map_or(0, |unit| wall.seconds(value) - value.div_euclid(unit));
        let has_fraction = pattern.contains("%f");
        let fraction = |value: i64| match wall.ticks_per_second.filter(|_| has_fraction) {
            Some(unit) if digits > 0 => format!("{:0<6}", format!("{:0digits$}", value.rem_euclid(unit))),
            _ => "0".repeat(if has_fraction { 6 } else { 0 }),
        };
        strings(rows, |row, out| {
            write_time(&pattern, wall.seconds(values[row]), offset(values[row]), &fraction(values[row]), out)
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
            'e' => write!(out, "{day:2}")?,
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
