//! Moving dates and times, and the distance between them.
//!
//! Hours and shorter units are elapsed time; days and longer ones move the wall clock. A result stops at the ends of
//! its type.

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, days_from_civil, days_in_month};
use tally_types::{DataType, IntervalUnit, Result, error};

use super::subsecond;
use super::wall::{Wall, civil, limits, ticks_per_second};
use crate::call::{Bound, Call, bound};
use crate::cast::relayout;
use crate::declaration::{Declaration, declare};
use crate::operands::binary;
use crate::revision::Revised;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("addSeconds", |call| shift_by(call, IntervalUnit::Second, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many seconds.")
        .example("addSeconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:31"),
    declare("addMinutes", |call| shift_by(call, IntervalUnit::Minute, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many minutes.")
        .example("addMinutes(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:49:29"),
    declare("addHours", |call| shift_by(call, IntervalUnit::Hour, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many hours.")
        .example("addHours(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 15:47:29"),
    declare("addDays", |call| shift_by(call, IntervalUnit::Day, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many days, keeping the time of day.")
        .example("addDays(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-19 13:47:29"),
    declare("addWeeks", |call| shift_by(call, IntervalUnit::Week, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many weeks, keeping the time of day.")
        .example("addWeeks(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-31 13:47:29"),
    declare("addMonths", |call| shift_by(call, IntervalUnit::Month, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many months, keeping the time of day.")
        .example("addMonths(toDateTime('2024-05-17 13:47:29'), 2)", "2024-07-17 13:47:29"),
    declare("addQuarters", |call| shift_by(call, IntervalUnit::Quarter, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many quarters, keeping the time of day.")
        .example("addQuarters(toDateTime('2024-05-17 13:47:29'), 2)", "2024-11-17 13:47:29"),
    declare("addYears", |call| shift_by(call, IntervalUnit::Year, 1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves forward by that many years, keeping the time of day.")
        .example("addYears(toDateTime('2024-05-17 13:47:29'), 2)", "2026-05-17 13:47:29"),
    declare("subtractSeconds", |call| shift_by(call, IntervalUnit::Second, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many seconds.")
        .example("subtractSeconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:27"),
    declare("subtractMinutes", |call| shift_by(call, IntervalUnit::Minute, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many minutes.")
        .example("subtractMinutes(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:45:29"),
    declare("subtractHours", |call| shift_by(call, IntervalUnit::Hour, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many hours.")
        .example("subtractHours(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 11:47:29"),
    declare("subtractDays", |call| shift_by(call, IntervalUnit::Day, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many days, keeping the time of day.")
        .example("subtractDays(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-15 13:47:29"),
    declare("subtractWeeks", |call| shift_by(call, IntervalUnit::Week, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many weeks, keeping the time of day.")
        .example("subtractWeeks(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-03 13:47:29"),
    declare("subtractMonths", |call| shift_by(call, IntervalUnit::Month, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many months, keeping the time of day.")
        .example("subtractMonths(toDateTime('2024-05-17 13:47:29'), 2)", "2024-03-17 13:47:29"),
    declare("subtractQuarters", |call| shift_by(call, IntervalUnit::Quarter, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many quarters, keeping the time of day.")
        .example("subtractQuarters(toDateTime('2024-05-17 13:47:29'), 2)", "2023-11-17 13:47:29"),
    declare("subtractYears", |call| shift_by(call, IntervalUnit::Year, -1))
        .takes("(t, count[, zone])", 2..=3)
        .revised(Revised::Moves)
        .about("Moves back by that many years, keeping the time of day.")
        .example("subtractYears(toDateTime('2024-05-17 13:47:29'), 2)", "2022-05-17 13:47:29"),
    declare("dateDiff", difference)
        .aliases(&["date_diff", "timestampDiff", "timestamp_diff"])
        .takes("(unit, from, to[, zone])", 3..=4)
        .revised(Revised::CountsBoundaries)
        .about("How many boundaries of the unit lie between two times.")
        .example("dateDiff('month', toDate('2024-01-31'), toDate('2024-03-01'))", "2"),
];

pub(super) fn unit_named(name: &str) -> Result<IntervalUnit> {
    IntervalUnit::named(name)
        .ok_or_else(|| error!(BAD_ARGUMENTS, "'{name}' is not a unit; use one from 'nanosecond' to 'year'"))
}

/// `addDays` and its like. A `sign` of -1 moves back.
pub(super) fn shift_by(call: &Call, unit: IntervalUnit, sign: i64) -> Bound {
    call.expect("_ns")?;
    shift(call, 0, unit, sign)
}

/// `a + b`, where either side is a date or a time.
pub(crate) fn plus(call: &Call) -> Bound {
    let index = usize::from(call.type_of(1).is_date_or_time());
    shift_by_operand(call, index, 1)
}

/// `a - b`, where `a` is a date or a time.
pub(crate) fn minus(call: &Call) -> Bound {
    if !call.all_types(DataType::is_date_or_time) {
        return shift_by_operand(call, 0, -1);
    }

    // The distance, in days between dates and in seconds between times.
    let common = crate::common_supertype(&call.types())?;
    let result = match common {
        DataType::DateTime64(scale, _) => DataType::Decimal { precision: 18, scale },
        _ => DataType::Int32,
    };
    let kernel =
        bound(result.clone(), move |args, _| relayout(&binary(&args[0], &args[1], i64::wrapping_sub)?, &result));
    call.with_casts(vec![common; 2], kernel)
}

/// Moves the argument at `index` by the other one: an interval, or a number of days for a date and seconds for a time.
fn shift_by_operand(call: &Call, index: usize, sign: i64) -> Bound {
    let is_date = matches!(call.type_of(index), DataType::Date | DataType::Date32);
    let unit = match call.type_of(1 - index) {
        DataType::Interval(unit) => *unit,
        count if !count.is_integer() && !count.is_float() => return Err(call.refusal()),
        _ if is_date => IntervalUnit::Day,
        _ => IntervalUnit::Second,
    };
    shift(call, index, unit, sign)
}

/// More units than the calendar has seconds, and few enough that no arithmetic on them overflows.
const MOST_UNITS: i64 = 1 << 39;

/// The argument at `index`, moved by the other one. A `sign` of -1 moves it back.
fn shift(call: &Call, index: usize, unit: IntervalUnit, sign: i64) -> Bound {
    if let Some(scale) = unit.fraction_scale() {
        return subsecond::shift(call, index, scale, sign);
    }

    let mut targets = call.types();
    if targets[index] == DataType::String {
        targets[index] = DataType::DateTime64(3, None);
    }
    let result = match &targets[index] {
        DataType::Date if unit < IntervalUnit::Day => DataType::DateTime(call.named_zone(index)?),
        DataType::Date32 if unit < IntervalUnit::Day => DataType::DateTime64(3, call.named_zone(index)?),
        DataType::DateTime(_) => DataType::DateTime(call.named_zone(index)?),
        DataType::DateTime64(scale, _) if call.type_of(index).is_string() => DataType::DateTime64(*scale, None),
        DataType::DateTime64(scale, _) => DataType::DateTime64(*scale, call.named_zone(index)?),
        date @ (DataType::Date | DataType::Date32) => date.clone(),
        _ => return Err(call.refusal()),
    };

    let clock = Clock::new(result.zone_or(&call.settings.session_timezone));
    let wall = Wall { clock, ticks_per_second: ticks_per_second(&targets[index]) };
    let kernel = match (unit.seconds(), wall.ticks_per_second) {
        (Some(step), Some(ticks)) if unit < IntervalUnit::Day || wall.clock.is_utc() => {
            let step = i128::from(step * ticks);
            moving(index, sign, result, move |value, count| saturate(i128::from(value) + step * i128::from(count)))
        }
        (Some(step), None) if unit < IntervalUnit::Day => {
            let ticks = ticks_per_second(&result).unwrap_or(1);
            moving(index, sign, result, move |day, count| (wall.instant(day) + step * count).saturating_mul(ticks))
        }
        (Some(step), None) => moving(index, sign, result, move |day, count| day + step / DAY * count),
        (None, None) => {
            moving(index, sign, result, move |day, count| move_wall(wall.seconds(day), unit, count).div_euclid(DAY))
        }
        (_, Some(ticks)) => moving(index, sign, result, move |value, count| {
            // Its time on the wall clock may be one that is shown twice.
            if count == 0 {
                return value;
            }
            let second = landing(&wall.clock, move_wall(wall.seconds(value), unit, count));
            saturate(i128::from(second) * i128::from(ticks) + i128::from(value.rem_euclid(ticks)))
        }),
    };
    call.with_casts(targets, kernel)
}

#[inline]
pub(super) fn saturate(ticks: i128) -> i64 {
    ticks.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

/// The kernel that applies `moved` to each value and its signed count.
fn moving(index: usize, sign: i64, result: DataType, moved: impl Fn(i64, i64) -> i64 + Send + Sync + 'static) -> Bound {
    let (lowest, highest) = limits(&result);
    bound(result.clone(), move |args, _| {
        let values = binary(&args[index], &args[1 - index], |value: i64, count| {
            moved(value, count.clamp(-MOST_UNITS, MOST_UNITS) * sign).clamp(lowest, highest)
        });
        relayout(&values?, &result)
    })
}

/// The same time of day, some days or months later. A day that the month lacks becomes its last.
fn move_wall(wall: i64, unit: IntervalUnit, count: i64) -> i64 {
    if let Some(step) = unit.seconds() {
        return wall + step * count;
    }
    const MOST_MONTHS: i64 = 12 * 20_000;
    let (year, month, day) = civil(wall);
    let months = year * 12 + month - 1 + (unit.months() * count).clamp(-MOST_MONTHS, MOST_MONTHS);
    let (year, month) = (months.div_euclid(12), months.rem_euclid(12) + 1);
    days_from_civil(year, month, day.min(days_in_month(year, month))) * DAY + wall.rem_euclid(DAY)
}

/// The instant that a move to a time on the wall clock arrives at. As in ClickHouse, that is the earlier of a time
/// shown twice, and lies before the change for one that is skipped. But it never falls short of the day.
#[inline]
fn landing(clock: &Clock, wall: i64) -> i64 {
    clock.existing_instant(wall).unwrap_or_else(|| {
        let after_change = clock.instant(wall);
        let before_change = wall - clock.offset(after_change);
        let keeps_day = clock.wall(before_change).div_euclid(DAY) == wall.div_euclid(DAY);
        if keeps_day { before_change } else { after_change }
    })
}

fn difference(call: &Call) -> Bound {
    let unit = unit_named(call.text(0)?)?;
    if let Some(scale) = unit.fraction_scale() {
        call.expect("stts")?;
        let from = DataType::DateTime64(scale, call.named_zone(1)?);
        let to = DataType::DateTime64(scale, call.named_zone(2)?);
        let kernel = bound(DataType::Int64, |args, _| binary(&args[2], &args[1], i64::saturating_sub));
        return call.with_casts(vec![DataType::String, from, to], kernel);
    }

    let from = Wall::of(call, 1, call.clock(1)?)?;
    let to = Wall::of(call, 2, call.clock(2)?)?;
    let Some(step) = unit.seconds().filter(|_| unit < IntervalUnit::Day) else {
        let periods = move |a: i64, b| period_number(to.seconds(b), unit) - period_number(from.seconds(a), unit);
        return bound(DataType::Int64, move |args, _| binary(&args[1], &args[2], &periods));
    };

    // Elapsed time, counted at the boundaries of the zone's own hours. If those have moved in between, at UTC's.
    let boundaries = move |a: i64, b| {
        let (start, end) = (from.instant(a), to.instant(b));
        let start_phase = from.clock.offset(start).rem_euclid(step);
        let end_phase = to.clock.offset(end).rem_euclid(step);
        let phase = if start_phase == end_phase { start_phase } else { 0 };
        let number = |instant: i64| instant.saturating_add(phase).div_euclid(step);
        number(end).saturating_sub(number(start))
    };
    bound(DataType::Int64, move |args, _| binary(&args[1], &args[2], &boundaries))
}

/// Numbers days, weeks from Monday, months, quarters or years.
pub(super) fn period_number(wall: i64, unit: IntervalUnit) -> i64 {
    match unit {
        IntervalUnit::Day => wall.div_euclid(DAY),
        IntervalUnit::Week => (wall + 3 * DAY).div_euclid(7 * DAY),
        _ => {
            let (year, month, _) = civil(wall);
            (year * 12 + month - 1).div_euclid(unit.months())
        }
    }
}
